"""Cross-validation. A fold refits all but the path, the ridge penalty and the weights' scale."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fsgl_cli.arrays import Array, selected
from fsgl_cli.design.folds import Split
from fsgl_cli.model.linear import prediction
from fsgl_cli.model.spec import Method
from fsgl_cli.model.tuning.paths import FitSetup
from fsgl_cli.tasks import Result, Runner


@dataclass(frozen=True)
class FoldPath:
    split: Split
    method: Method
    lams: tuple[float, ...]
    tol: float


def fold_path(setup: FitSetup, item: FoldPath) -> Result:
    """Held-out predictions at every lambda."""
    train, test = item.split
    fitter = setup.fitter(train)
    held_out, stacked = fitter.training.held_out(setup.data, test), setup.data.kind.stacked
    points, solutions = [], list(fitter.path(item.method, item.lams, item.tol))
    scores = held_out.fitted_of_each(np.vstack([solution.coef for solution in solutions]))
    for solution, score in zip(solutions, np.split(scores, len(solutions)), strict=True):
        baseline = fitter.training.baseline(solution.free_coef)
        found = prediction(baseline, stacked(list(score)), setup.data, test)
        points.append(
            {
                "predicted": found.predicted,
                "gap": solution.gap,
                "converged": solution.converged,
                "n_nonzero": selected(solution.coef).sum(),
            }
        )
    along_path = {name: np.array([point[name] for point in points]) for name in points[0]}
    return along_path | {"observed": found.observed}


@dataclass(frozen=True)
class Curve:
    """One method's cross-validated error, at the lambdas of its path that were tried."""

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
    fold_sizes: tuple[int, ...]

    def with_points(self, other: "Curve") -> "Curve":
        """With the other curve's lambdas added, or in place of its own."""
        at = np.unique(-np.append(other.lams, self.lams), return_index=True)[1]
        names = "lams", "error", "se", "n_nonzero", "worst_gap", "n_unconverged", "predicted"
        joined: dict[str, Any] = {
            n: np.concatenate([getattr(other, n), getattr(self, n)])[at] for n in names
        }
        return replace(self, **joined)

    def chosen(self, select: str) -> int:
        best = int(np.argmin(self.error))
        if select == "1se":
            return int(np.argmax(self.error <= self.error[best] + self.se[best]))
        return best


def error_and_se(losses: Array, fold_sizes: tuple[int, ...]) -> tuple[Array, Array]:
    """`losses` has a column for each held-out subject, fold after fold."""
    by_fold = [part.mean(axis=-1) for part in np.split(losses, np.cumsum(fold_sizes)[:-1], axis=-1)]
    spread = np.std(by_fold, axis=0, ddof=int(len(by_fold) > 1))
    return losses.mean(axis=-1), spread / np.sqrt(len(by_fold))


def cross_validate(
    setup: FitSetup,
    paths: list[tuple[Method, Array]],
    splits: list[Split],
    tol: float,
    run: Runner,
    again: bool = False,
) -> list[Curve]:
    """`again` marks the few fits of a later stage."""
    each = [
        FoldPath(s, method, tuple(lams.tolist()), tol) for s in splits for method, lams in paths
    ]
    items = setup.fold_items(each, again)
    results = run(fold_path, setup, items, "More candidates" if again else "Cross-validation")
    curves, sizes = [], tuple(len(test) for _, test in splits)
    rows = np.concatenate([test for _, test in splits])
    for k, (method, lams) in enumerate(paths):
        folds = results[k :: len(paths)]
        predicted, observed = (
            np.concatenate([f[name] for f in folds], axis=-1) for name in ("predicted", "observed")
        )
        losses = np.array([setup.data.tuning_errors(each, observed, rows) for each in predicted])
        curves.append(
            Curve(
                method,
                lams,
                *error_and_se(losses, sizes),
                n_nonzero=np.mean([f["n_nonzero"] for f in folds], axis=0),
                worst_gap=np.max([f["gap"] for f in folds], axis=0),
                n_unconverged=np.sum([f["converged"] == 0 for f in folds], axis=0),
                rows=rows,
                predicted=predicted,
                observed=observed,
                fold_sizes=sizes,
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
