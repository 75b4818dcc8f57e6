"""Nested cross-validation of the real outcome and of its permutations."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TypeVar

import numpy as np

from fsgl_cli.arrays import Array
from fsgl_cli.inference.headline import Scoring
from fsgl_cli.inference.null import permutation_p
from fsgl_cli.inference.outer_folds import (
    FoldErrors,
    FoldPredictions,
    NestedCV,
    RealFold,
    nested_task,
)
from fsgl_cli.inference.within import WithinSetScores
from fsgl_cli.tasks import Runner

Item = TypeVar("Item")


def _in_row_order(rows: Sequence[Array], parts: Sequence[Array]) -> Array:
    """Repeats by subjects, from each fold's part."""
    every, values = np.hstack(rows), np.hstack(parts)
    order = np.argsort(every, kind="stable").reshape(len(np.unique(every)), -1).T
    return np.array([values[..., at] for at in order])


def relative_loss(folds: list[FoldErrors], within: WithinSetScores | None = None) -> float:
    """The out-of-fold error over that of the model without images.

    The raw error would not do: refitting covariates to permuted residuals lowers it by itself.
    """
    rows, y, image_score, own, other, _ = zip(*folds, strict=True)
    error, without = sum(own), sum(other)
    if within is not None and not np.isnan(error):
        repeats = zip(_in_row_order(rows, image_score), _in_row_order(rows, y), strict=True)
        error, without = np.sum([within.errors(*repeat) for repeat in repeats], axis=(0, 2))
    return float(error / without) if without else np.nan


@dataclass(frozen=True)
class Evaluation:
    nested: NestedCV
    repeats: list[list[RealFold]]  # each fold by fold
    permuted: list[list[FoldErrors]]

    @cached_property
    def scoring(self) -> Scoring:
        return Scoring(self.nested.data, self.nested.data.rows)

    @property
    def folds(self) -> list[RealFold]:
        return [fold for repeat in self.repeats for fold in repeat]

    @cached_property
    def pooled(self) -> list[FoldPredictions]:
        """Each repeat's, in the order of the data set's rows."""
        fields = list(zip(*(fold.predictions for fold in self.folds), strict=True))
        ordered = (_in_row_order(fields[0], parts) for parts in fields)
        return [FoldPredictions(*repeat) for repeat in zip(*ordered, strict=True)]

    @property
    def fold_of(self) -> Array:
        """Repeats by subjects."""
        fold_of = np.empty((len(self.repeats), len(self.scoring.rows)), dtype=int)
        for repeat, folds in enumerate(self.repeats):
            for number, fold in enumerate(folds):
                fold_of[repeat, fold.errors.rows] = number
        return fold_of

    @property
    def errors(self) -> list[FoldErrors]:
        return [fold.errors for fold in self.folds]

    @property
    def n_unconverged(self) -> int:
        return int(sum(f.n_unconverged for folds in (self.errors, *self.permuted) for f in folds))

    @property
    def statistic(self) -> float:
        return relative_loss(self.errors, self.scoring.refitting)

    @cached_property
    def null(self) -> Array:
        """NaN for a permutation that could not be fitted."""
        return np.array([relative_loss(folds, self.scoring.refitting) for folds in self.permuted])

    @property
    def p(self) -> float:
        return permutation_p(-self.statistic, -self.null)


def _pieces(items: list[Item], count: int) -> list[list[Item]]:
    size = len(items) // count
    return [items[k * size : (k + 1) * size] for k in range(count)]


def cross_validate_nested(nested: NestedCV, permutations: int, run: Runner) -> Evaluation:
    """Each permutation goes through all the repeats, as the real outcome does."""
    items = nested.folds.items(nested.data, range(permutations + 1))
    real, *permuted = _pieces(run(nested_task, nested, items, "Outer folds"), permutations + 1)
    return Evaluation(
        nested,
        _pieces([RealFold.from_task(result) for result in real], nested.folds.repeats),
        [[FoldErrors(**result) for result in results] for results in permuted],
    )
