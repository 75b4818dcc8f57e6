"""A column that sorts subjects into sets, such as sites, families or people."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fsgl_cli.arrays import Array
from fsgl_cli.solver.certificate import components

FEW_SETS = 10
NOTABLE_SHARE = 0.05  # of a variance that lies between sets
SMALL_SET = 5  # subjects, on average: smaller sets cannot be scored on their own


def codes(*labels: Array) -> Array:
    """A number from 0 for each combination of labels that occurs."""
    each = [np.unique(column, return_inverse=True)[1] for column in labels]
    return np.asarray(np.unique(np.column_stack(each), axis=0, return_inverse=True)[1]).ravel()


def set_means(values: Array, code: Array) -> Array:
    """The mean of each set's values, or of each set's rows."""
    sums = np.zeros((code.max() + 1, *values.shape[1:]))
    np.add.at(sums, code, values)
    return np.asarray((sums.T / np.bincount(code)).T)


def spread_within(values: Array, code: Array) -> float:
    """The sum of squares about each set's mean, with rounding error counted as none."""
    left = float(np.sum((values - set_means(values, code)[code]) ** 2))
    return left if left > 1e-24 * float(values @ values) else 0.0


@dataclass(frozen=True)
class Grouping:
    name: str
    labels: Array

    def take(self, rows: Array) -> "Grouping":
        return Grouping(self.name, self.labels[rows])

    @cached_property
    def code(self) -> Array:
        return np.asarray(np.unique(self.labels, return_inverse=True)[1])

    @property
    def n_sets(self) -> int:
        return int(self.code.max()) + 1

    @property
    def is_like_families(self) -> bool:
        """Many small sets, as families and people are, and not few large ones, as sites are."""
        return self.n_sets > max(FEW_SETS, len(self.labels) / self.n_sets)

    @property
    def is_small(self) -> bool:
        return len(self.labels) < SMALL_SET * self.n_sets

    def share_between(self, values: Array) -> float:
        """The largest R² of a row of values on the sets, less what chance would give."""
        n, totals = len(self.labels), np.atleast_2d(values).var(axis=1)
        left = [spread_within(row, self.code) for row in np.atleast_2d(values)]
        unexplained = np.array(left)[totals > 0] / totals[totals > 0]
        return float(1 - unexplained.min(initial=n) / n * (n - 1) / max(n - self.n_sets, 1))

    def is_constant(self, values: Array) -> bool:
        """Whether each set has one value."""
        return not spread_within(values, self.code)

    def is_divided_by(self, labels: Array) -> bool:
        return bool(codes(self.labels, labels).max() >= self.n_sets)

    def is_same_as(self, labels: Array) -> bool:
        return not self.is_divided_by(labels) and self.n_sets == len(np.unique(labels))


def joined(groupings: list[Grouping]) -> Grouping | None:
    """The smallest sets that divide no set of any of these."""
    if not groupings:
        return None
    coarsest, *others = sorted(groupings, key=lambda grouping: grouping.n_sets)
    for other in others:
        if other.is_divided_by(coarsest.labels):
            n = coarsest.n_sets
            part = components(coarsest.code, n + other.code, n + other.n_sets)
            coarsest = Grouping(f"{coarsest.name} and {other.name}", part[coarsest.code])
    return coarsest
