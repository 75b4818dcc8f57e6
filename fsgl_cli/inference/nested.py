"""Nested cross-validation of the real outcome and of its permutations."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise

import numpy as np

from fsgl_cli.arrays import Array
from fsgl_cli.inference.headline import Scoring
from fsgl_cli.inference.outer_folds import (
    FoldErrors,
    FoldPredictions,
    NestedCV,
    OuterFold,
    RealFold,
    nested_task,
    shared_folds,
)
from fsgl_cli.inference.stopping import NEVER, StoppingRule
from fsgl_cli.inference.within import WithinSetScores
from fsgl_cli.tasks import Items, Result, Runner

SHARING = 20  # permutations that go through one fold before any goes through the next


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
    rule: StoppingRule = NEVER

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
        return self.rule.p(-self.statistic, -self.null)

    @property
    def has_ended_early(self) -> bool:
        return self.rule.end(-self.statistic, -self.null) is not None


def _by_outcome(items: list[OuterFold], results: list[Result]) -> list[list[Result]]:
    """The real outcome's and each permutation's, fold by fold. The results may end early."""
    found: dict[int, list[Result]] = {}
    for at, result in zip(items, results, strict=False):
        found.setdefault(at.permutation, []).append(result)
    return [found[number] for number in sorted(found)]


def _errors_in(results: list[Result]) -> list[FoldErrors]:
    return [FoldErrors(*map(result.__getitem__, FoldErrors._fields)) for result in results]


def _items(nested: NestedCV, permutations: int, rule: StoppingRule) -> Items:
    data, looks = nested.data, [1 + look for look in rule.looks(permutations)]
    starts = [0, *looks, *range(max(looks, default=0), permutations + 1, SHARING)[1:]]
    blocks = [range(*ends) for ends in pairwise([*starts, permutations + 1])]
    items = Items(at for block in blocks for at in nested.folds.items(data, block))
    within, size = Scoring(data, data.rows).refitting, len(items) // (permutations + 1)

    def statistics(results: list[Result]) -> Array:
        each = _by_outcome(items, results)
        return -np.array([relative_loss(_errors_in(folds), within) for folds in each])

    items.stops = rule.stops([size * look for look in looks], statistics)
    items.batches = shared_folds(nested)
    items.unusual = frozenset(
        k for k, at in enumerate(items) if permutations and not at.permutation
    )
    return items


def cross_validate_nested(
    nested: NestedCV, permutations: int, run: Runner, rule: StoppingRule = NEVER
) -> Evaluation:
    """Each permutation goes through all the repeats, as the real outcome does."""
    items = _items(nested, permutations, rule)
    real, *permuted = _by_outcome(items, run(nested_task, nested, items, "Outer folds"))
    nested.last.clear()
    folds, size = list(map(RealFold.from_task, real)), len(real) // nested.folds.repeats
    repeats = [folds[start : start + size] for start in range(0, len(folds), size)]
    found = Evaluation(nested, repeats, list(map(_errors_in, permuted)), rule)
    end = rule.end(-found.statistic, -found.null)
    return found if end is None else replace(found, permuted=found.permuted[:end])
