"""A column that sorts subjects into sets, such as sites, families or people."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fsgl_cli.arrays import Array
from fsgl_cli.solver.certificate import components

NOTABLE_SHARE = 0.05  # of a variance that lies between sets


def codes(*labels: Array) -> Array:
    """A number from 0 for each combination of labels that occurs."""
    code = np.unique(labels[0], return_inverse=True)[1]
    for column in labels[1:]:
        own = np.unique(column, return_inverse=True)[1]
        code = np.unique(code * (own.max(initial=0) + 1) + own, return_inverse=True)[1]
    return np.asarray(code)


def set_means(values: Array, code: Array) -> Array:
    """The mean of each set's values, or of each set's rows."""
    sums = np.zeros((code.max() + 1, *values.shape[1:]))
    np.add.at(sums, code, values)
    return np.asarray((sums.T / np.bincount(code)).T)


def centred_within(values: Array, code: Array) -> Array:
    """Each value, or each row, less the mean of its set."""
    return np.asarray(values - set_means(values, code)[code])


def spread_within(values: Array, code: Array) -> float:
    """The sum of squares about each set's mean, with rounding error counted as none."""
    left = float(np.sum(centred_within(values, code) ** 2))
    return left if left > 1e-24 * float(values @ values) else 0.0


@dataclass(frozen=True)
class Grouping:
    name: str
    labels: Array  # alike for all spellings of one level
    spelling: Array | None = None  # as the table has them

    def take(self, rows: Array) -> "Grouping":
        return Grouping(self.name, self.labels[rows], self.spelt[rows])

    @property
    def spelt(self) -> Array:
        return self.labels if self.spelling is None else self.spelling

    @cached_property
    def code(self) -> Array:
        return codes(self.labels)

    @property
    def n_sets(self) -> int:
        return int(self.code.max(initial=-1)) + 1

    @property
    def first_rows(self) -> Array:
        """Each set's, in the order of `code`."""
        return np.asarray(np.unique(self.code, return_index=True)[1])

    @property
    def set_names(self) -> list[str]:
        """In the order of `code`."""
        return [str(name) for name in self.spelt[self.first_rows]]

    def share_between(self, values: Array) -> float:
        """The largest R² of a row of values on the sets, less what chance would give."""
        n, totals = len(self.labels), np.atleast_2d(values).var(axis=1)
        left = [spread_within(row, self.code) for row in np.atleast_2d(values)]
        unexplained = np.array(left)[totals > 0] / totals[totals > 0]
        return float(1 - unexplained.min(initial=n) / n * (n - 1) / max(n - self.n_sets, 1))

    def is_constant(self, values: Array) -> bool:
        """Whether each set has one value."""
        return not spread_within(values, self.code)

    def distinct(self, labels: Array) -> Array:
        """How many different labels each set has."""
        first = np.unique(codes(self.code, labels), return_index=True)[1]
        return np.bincount(self.code[first])

    def is_divided_by(self, labels: Array) -> bool:
        return bool(codes(self.code, labels).max() >= self.n_sets)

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
