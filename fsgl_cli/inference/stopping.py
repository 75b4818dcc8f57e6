"""Permutation p values, and Besag and Clifford's (1991) rule for ending a test early."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from fsgl_cli.arrays import Array
from fsgl_cli.tasks import Result, Stops

ENOUGH = 10  # permutations that do as well as the real outcome; a null study needs about twenty
FIRST_LOOK, LOOK_GROWTH = 15, 1.4  # permutations; looks decide only how much work is wasted


def _as_extreme(observed: float, null: Array) -> Array:
    """Larger is more extreme. Ties count against it, so rounding error cannot win."""
    return np.asarray(null >= observed - 1e-9 * abs(observed))


def permutation_p(observed: float, null: Array) -> float:
    null = null[~np.isnan(null)]
    return float(1 + _as_extreme(observed, null).sum()) / (1 + len(null))


@dataclass(frozen=True)
class StoppingRule:
    """A test ends only while its p would be above `level`, so a small p is as exact as ever.

    In `null`, NaN is a permutation that could not be fitted.
    """

    level: float

    def end(self, observed: float, null: Array) -> int | None:
        """The number of permutations after which the test ends, if it ends early."""
        beaten = np.flatnonzero(_as_extreme(observed, null))
        if len(beaten) < ENOUGH:
            return None
        end = int(beaten[ENOUGH - 1]) + 1
        return end if self.level * np.sum(~np.isnan(null[:end])) < ENOUGH else None

    def p(self, observed: float, null: Array) -> float:
        if (end := self.end(observed, null)) is None:
            return permutation_p(observed, null)
        return ENOUGH / int(np.sum(~np.isnan(null[:end])))

    def looks(self, permutations: int) -> list[int]:
        """The numbers of permutations after which to see whether the test has ended."""
        looks, last = [FIRST_LOOK], min(permutations, ENOUGH / self.level)
        while looks[-1] < last:
            looks.append(round(LOOK_GROWTH * looks[-1]))
        return [look for look in looks if look < permutations and self.level < 1]

    def stops(self, ends: list[int], statistics: Callable[[list[Result]], Array]) -> Stops:
        """`statistics` gives the real outcome's and then the permutations', from tasks' results."""

        def has_ended(results: list[Result]) -> bool:
            found = statistics(results)
            return self.end(found[0], found[1:]) is not None

        return Stops(ends, has_ended)


NEVER = StoppingRule(1.0)
