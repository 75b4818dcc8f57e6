"""Cross-validation. A fold refits all but the path, the ridge penalty and the weights' scale."""

from dataclasses import dataclass

import numpy as np

from fsgl_cli.arrays import Array
from fsgl_cli.model.folds import Split
from fsgl_cli.model.metrics import errors
from fsgl_cli.model.paths import Context
from fsgl_cli.model.recipe import Method
from fsgl_cli.tasks import Result, Runner


@dataclass(frozen=True)
class FoldPath:
    split: Split
    method: Method
    lams: tuple[float, ...]
    tol: float


def fold_path(context: Context, item: FoldPath) -> Result:
    """Held-out predictions at every lambda."""
    (train, test), sample = item.split, context.sample
    fitter = context.fitter(train)
    data = fitter.data
    held_out = (sample.X[test].take(data.columns, axis=1) - data.mean) * data.inverse_scale
    predicted, facts, base = [], [], None
    for solution in fitter.path(item.method, item.lams, item.tol):
        if base is None or sample.logistic:
            base, observed = data.without_images(solution.free_coef, test)
        predicted.append(base + held_out @ solution.coef)
        facts.append((solution.gap, solution.converged, np.count_nonzero(solution.coef)))
    gap, converged, n_nonzero = np.array(facts).T
    return {
        "predicted": np.array(predicted),
        "observed": observed,
        "gap": gap,
        "converged": converged,
        "n_nonzero": n_nonzero,
    }


@dataclass(frozen=True)
class Curve:
    """One method's cross-validated error along its path."""

    method: Method
    lams: Array
    error: Array  # the mean over held-out subjects
    se: Array  # the folds' standard deviation over the root of their number
    n_nonzero: Array  # the mean over folds
    worst_gap: Array
    n_unconverged: Array
    rows: Array  # held-out subjects, fold after fold
    predicted: Array  # lambdas by rows
    observed: Array
    n_folds: int

    def chosen(self, select: str) -> int:
        best = int(np.argmin(self.error))
        if select == "1se":
            return int(np.argmax(self.error <= self.error[best] + self.se[best]))
        return best


def cross_validate(
    context: Context,
    paths: list[tuple[Method, Array]],
    splits: list[Split],
    tol: float,
    run: Runner,
) -> list[Curve]:
    items = [
        FoldPath(split, method, tuple(lams.tolist()), tol)
        for split in splits
        for method, lams in paths
    ]
    results = run(fold_path, context, items, "Cross-validation")
    curves = []
    for k, (method, lams) in enumerate(paths):
        folds = results[k :: len(paths)]
        losses = [errors(f["predicted"], f["observed"], context.sample.logistic) for f in folds]
        by_fold = np.array([loss.mean(axis=1) for loss in losses])
        spread = by_fold.std(axis=0, ddof=1) if len(folds) > 1 else np.zeros(len(lams))
        curves.append(
            Curve(
                method,
                lams,
                error=np.hstack(losses).mean(axis=1),
                se=spread / np.sqrt(len(folds)),
                n_nonzero=np.mean([f["n_nonzero"] for f in folds], axis=0),
                worst_gap=np.max([f["gap"] for f in folds], axis=0),
                n_unconverged=np.sum([f["converged"] == 0 for f in folds], axis=0),
                rows=np.concatenate([test for _, test in splits]),
                predicted=np.hstack([f["predicted"] for f in folds]),
                observed=np.concatenate([f["observed"] for f in folds]),
                n_folds=len(folds),
            )
        )
    return curves


def cv_table(curves: list[Curve]) -> dict[str, Array]:
    """A row for each pair and lambda."""
    parts = [
        {
            "alpha": np.full(len(curve.lams), curve.method.alpha),
            "gamma": np.full(len(curve.lams), curve.method.gamma),
            "lambda": curve.lams,
            "cv_error": curve.error,
            "cv_se": curve.se,
            "mean_nonzero": curve.n_nonzero,
            "max_gap": curve.worst_gap,
            "n_unconverged": curve.n_unconverged,
        }
        for curve in curves
    ]
    names = parts[0] if parts else ()
    return {name: np.concatenate([part[name] for part in parts]) for name in names}
