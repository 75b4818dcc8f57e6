"""Nested cross-validation. An outer fold's model is trained as if its subjects did not exist."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from fsgl_cli.arrays import Array
from fsgl_cli.design.folds import Split
from fsgl_cli.design.study_design import StudyDesign
from fsgl_cli.errors import DataError
from fsgl_cli.inference.headline import Scoring
from fsgl_cli.inference.null import PermutationNull, permutation_p
from fsgl_cli.inference.within import WithinSetScores
from fsgl_cli.model.dataset import Dataset
from fsgl_cli.model.linear import without_images
from fsgl_cli.model.spec import RIDGE, RIDGES, ModelSpec
from fsgl_cli.model.tuning.trained import Trained
from fsgl_cli.model.tuning.training import train
from fsgl_cli.tasks import Result, Runner

_OF_PERMUTATIONS = ("error", "error_without", "n_unconverged", "rows", "image_score", "y")


class OuterFold(NamedTuple):
    permutation: int  # 0 is the real outcome
    repeat: int
    fold: int


@dataclass(frozen=True)
class NestedCV:
    data: Dataset
    spec: ModelSpec
    outer_folds: int
    inner_folds: int
    seed: int
    case: Array | None = None  # diagnosis as 1, 0 or NaN
    repeats: int = 1
    with_ridge: bool = True  # else the model stands in for it, which saves simulations time

    def _seed_of(self, repeat: int) -> int:
        return self.seed + (repeat << 32)  # beyond every seed that a user can give

    def outer_splits(self, data: Dataset, repeat: int = 0) -> list[Split]:
        return data.folds(self.outer_folds, self._seed_of(repeat))

    def inner_splits(self, training: Dataset, needed: bool, repeat: int = 0) -> list[Split]:
        if not needed:
            return []
        if training.most_folds < 2:
            raise DataError(
                "an outer fold leaves one person or family to train on, but tuning needs two. "
                "Fix one pair and one lambda."
            )
        return training.drawn_folds(
            min(self.inner_folds, training.most_folds), self._seed_of(repeat)
        )

    def items(self, permutations: range) -> list[OuterFold]:
        folds = range(len(self.outer_splits(self.data)))
        return [
            OuterFold(p, r, k) for p in permutations for r in range(self.repeats) for k in folds
        ]

    @property
    def scoring(self) -> Scoring:
        return Scoring(self.data, self.data.rows)


def _fit_outer(
    nested: NestedCV, data: Dataset, at: OuterFold, validate: bool
) -> tuple[Trained, Result]:
    rows, held_out = nested.outer_splits(data, at.repeat)[at.fold]
    training, kind = data.subset(rows), data.kind
    splits = nested.inner_splits(training, nested.spec.needs_folds or validate, at.repeat)
    trained = train(training, nested.spec, splits, validate=validate)
    found, alone = trained.model.predict(data, held_out), without_images(training, held_out)
    totals = {
        "error": kind.errors(found.predicted, found.observed).sum(),
        "error_without": kind.errors(alone.predicted, found.observed).sum(),
        "n_unconverged": trained.n_unconverged_tuning + (not trained.converged),
    }
    each = found._asdict() | {"rows": held_out, "no_images": alone.predicted, "y": data.y[held_out]}
    return trained, each | {name: np.array(value) for name, value in totals.items()}


def _less_site_means(trained: Trained, result: Result) -> Result:
    """Predictions that can be ranked within a site although they come from different folds.

    A fold's estimate of a site's level is low just where its held-out subjects are high.
    """
    training, site = trained.setup.data, trained.setup.data.design.site
    ranked = {"ranked": result["predicted"].copy(), "ranked_without": result["no_images"].copy()}
    if site and not training.design.sites_are_unseen and not training.design.roles.within_person:
        rows = training.rows
        fitted = trained.model.predict(training, rows), without_images(training, rows)
        for values, own in zip(ranked.values(), fitted, strict=True):
            for label in np.unique(site.code[rows]):
                level = own.predicted[..., site.code[rows] == label].mean(axis=-1, keepdims=True)
                values[..., site.code[result["rows"]] == label] -= level
    return ranked


def outer_fold(nested: NestedCV, at: OuterFold) -> Result:
    """A fold of the real outcome, with ridge beside it and all that the report shows."""
    trained, result = _fit_outer(nested, nested.data, at, nested.case is not None)
    training, method = trained.setup.data, trained.choice.method
    if not nested.with_ridge:
        ridge = trained
    elif trained.blend and nested.spec.select == "min":
        ridge = trained.blend.members[0]
    else:
        spec = ModelSpec((RIDGE,), preparation=nested.spec.preparation)
        unblocked = training if training.most_folds > 1 else replace(training, design=StudyDesign())
        ridge = train(training, spec, nested.inner_splits(unblocked, True, at.repeat))
    of_ridge = ridge.model.predict(nested.data, result["rows"])
    result |= {"ridge": of_ridge.predicted, "ridge_score": of_ridge.image_score}
    result |= _less_site_means(trained, result)
    chosen = {
        "alpha": method.alpha,
        "gamma": method.gamma,
        "lambda": trained.choice.lam,
        "n_nonzero": trained.n_nonzero,
        "n_trained": len(training.rows),
        "duality_gap": trained.gap,
        "at_end": trained.curve is not None and 0 < trained.index == len(trained.curve.lams) - 1,
        "steps": list(trained.model.preparation.steps),
    }
    if trained.blend:
        chosen["ridge_share"] = trained.blend.shares[: len(RIDGES)].sum()
    result |= {name: np.array(value) for name, value in chosen.items()}
    if nested.case is not None:
        threshold = trained.threshold(nested.case)
        result["signed"] = threshold.signed(result["predicted"])
        result["called"] = threshold.calls(result["predicted"])
    return result


def fold_errors(nested: NestedCV, null: PermutationNull, at: OuterFold) -> Result:
    """Only what the permutation test needs of a fold."""
    data = null.applied_to(nested.data, nested.seed, at.permutation)
    try:
        result = _fit_outer(nested, data, at, False)[1]
    except DataError:  # these permuted classes have no finite fit
        return {"error": np.array(np.nan), "n_unconverged": np.array(0)}
    return {name: result[name] for name in _OF_PERMUTATIONS}


def nested_task(shared: tuple[NestedCV, PermutationNull], at: OuterFold) -> Result:
    """Real and permuted folds are one list, so that shards can share it out."""
    return fold_errors(*shared, at) if at.permutation else outer_fold(shared[0], at)


def _pooled(folds: list[Result], name: str) -> Array:
    """Repeats by subjects, in the order of the data set's rows."""
    rows, values = (np.hstack([fold[key] for fold in folds]) for key in ("rows", name))
    order = np.argsort(rows, kind="stable").reshape(len(np.unique(rows)), -1).T
    return np.array([values[..., at] for at in order])


def relative_loss(folds: list[Result], within: WithinSetScores | None = None) -> float:
    """The out-of-fold error over that of the model without images.

    The raw error would not do: refitting covariates to permuted residuals lowers it by itself.
    """
    if any(np.isnan(fold["error"]) for fold in folds):
        return np.nan
    if within is None:
        error, without = (sum(fold[key] for fold in folds) for key in ("error", "error_without"))
    else:
        repeats = zip(_pooled(folds, "image_score"), _pooled(folds, "y"), strict=True)
        error, without = np.sum([within.errors(*repeat) for repeat in repeats], axis=(0, 2))
    return float(error / without) if without else np.nan


@dataclass(frozen=True)
class Evaluation:
    repeats: list[list[Result]]  # of the real outcome, each fold by fold
    permuted: list[list[Result]]
    scoring: Scoring

    @property
    def within(self) -> WithinSetScores | None:
        """If errors set each site's or person's level aside."""
        return self.scoring.within if self.scoring.is_within else None

    @property
    def folds(self) -> list[Result]:
        return [fold for repeat in self.repeats for fold in repeat]

    def pooled(self, name: str) -> Array:
        return _pooled(self.folds, name)

    @property
    def fold_of(self) -> Array:
        """Repeats by subjects."""
        fold_of = np.empty(self.pooled("rows").shape, dtype=int)
        for repeat, folds in enumerate(self.repeats):
            for number, fold in enumerate(folds):
                fold_of[repeat, fold["rows"]] = number
        return fold_of

    @property
    def n_unconverged(self) -> int:
        return int(sum(f["n_unconverged"] for folds in (self.folds, *self.permuted) for f in folds))

    @property
    def statistic(self) -> float:
        return relative_loss(self.folds, self.within)

    @cached_property
    def null(self) -> Array:
        """NaN for a permutation that could not be fitted."""
        return np.array([relative_loss(folds, self.within) for folds in self.permuted])

    @property
    def p(self) -> float:
        return permutation_p(-self.statistic, -self.null)


def _pieces(results: list[Result], count: int) -> list[list[Result]]:
    size = len(results) // count
    return [results[k * size : (k + 1) * size] for k in range(count)]


def evaluate(nested: NestedCV, null: PermutationNull, permutations: int, run: Runner) -> Evaluation:
    """Each permutation goes through all the repeats, as the real outcome does."""
    items = nested.items(range(permutations + 1))
    real, *permuted = _pieces(
        run(nested_task, (nested, null), items, "Outer folds"), permutations + 1
    )
    return Evaluation(_pieces(real, nested.repeats), permuted, nested.scoring)
