"""95% intervals for summed errors, from leaving out one independent unit or site at a time."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import stdtrit

from fsgl_cli.arrays import Array
from fsgl_cli.design.grouping import Grouping
from fsgl_cli.inference.intervals import TAIL, Interval

FEWEST_SITES = 3  # from which an interval can reach to other sites
HIDDEN_GAIN = 6.0  # over n, the R² that two useless predictors exceed in 5% of studies
NO_ERROR = 1e-6  # a summed deviance that is only what Newton's method left of a perfect fit
Statistic = Callable[[Array, Array], Array]  # of two sums


def _reach(
    statistic: Statistic, first: Array, second: Array, code: Array, spent: int, most: float = np.inf
) -> float:
    """Student's t times the standard error. Sets of unequal size count as fewer.

    It has at `most` so many degrees of freedom.
    """
    sizes = np.bincount(code)
    if (freedom := len(sizes) - max(spent, 1)) < 1:
        return np.nan
    with np.errstate(all="ignore"):
        each = statistic(*(v.sum() - np.bincount(code, v) for v in (first, second)))
        error = each.std() * (len(sizes) - 1) / np.sqrt(freedom)
    like_sized = sizes.sum() ** 2 / (sizes @ sizes) / len(sizes)
    return float(stdtrit(min(max(freedom * like_sized, min(freedom, 2)), most), 1 - TAIL) * error)


@dataclass(frozen=True)
class Jackknife:
    unit: Array  # a code for each subject
    site: Array | None  # given if the interval is to hold for other sites
    spent: int  # levels and slopes that were fitted to these subjects
    of_classes: bool

    @classmethod
    def of(
        cls, unit: Array, sites: Grouping | None, spent: int = 0, of_classes: bool = False
    ) -> "Jackknife":
        site = sites.code if sites and sites.n_sets >= FEWEST_SITES else None
        return cls(unit, site, spent, of_classes)

    @property
    def n_units(self) -> int:
        return int(self.unit.max()) + 1

    def _most_freedom(self, errors: Array) -> float:
        """A class that is rare, or nearly certain, leaves the deviance to a handful of units."""
        if not self.of_classes:
            return np.inf
        each = np.bincount(self.unit, errors)
        return max(float(each.sum() ** 2 / (each @ each or 1.0)) - 1, 1.0)

    def _reach(
        self, statistic: Statistic, first: Array, second: Array, rival: Array, widening: float
    ) -> float:
        """A few sites can agree by chance, so the units' own spread is the least that counts."""
        reach = widening * _reach(
            statistic, first, second, self.unit, self.spent, self._most_freedom(rival)
        )
        if self.site is None:
            return reach
        return float(np.fmax(reach, _reach(statistic, first, second, self.site, 0)))

    def ratio(
        self, errors: Array, without: Array, widening: float = 1.0, least: float = 0.0
    ) -> Interval:
        if min(errors.sum(), without.sum()) <= NO_ERROR * self.of_classes:
            return np.nan, np.nan
        reach = np.hypot(
            self._reach(lambda a, b: np.log(a / b), errors, without, without, widening), least
        )
        with np.errstate(over="ignore"):
            low, high = errors.sum() / without.sum() * np.exp([-reach, reach])
        return float(low), float(high)

    def difference(self, errors: Array, others: Array) -> tuple[float, Interval]:
        """Of the subjects' mean error under two models.

        Fitted levels absorb part of both errors, so the interval also allows for larger sites.
        """
        apart = np.where(np.isclose(errors, others, 1e-9, 0), 0.0, errors - others)
        reach = self._reach(np.divide, apart, np.ones(len(apart)), others, 1.0)
        ends = np.outer(
            apart.mean() + np.array([-reach, reach]),
            [1, len(apart) / max(len(apart) - self.spent, 1)],
        )
        return float(apart.mean()), (float(ends.min()), float(ends.max()))

    def cross_validated_ratio(
        self, errors: Array, without: Array, trained_share: float, n_effective: float
    ) -> Interval:
        """For a model of all the subjects, from models of `trained_share` of them.

        Folds share training subjects, so their errors vary more than the subjects show (Bates et
        al. 2024): twice as much if the fits are all noise, and no more if they leave no error.
        Empty models agree exactly, yet leave room for a gain that chance can hide. And more
        subjects raise the odds of the error removed, the more so the more error is left.
        """
        left = min(errors.sum() / without.sum(), 1.0) if without.sum() > 0 else 1.0
        low, high = self.ratio(errors, without, np.hypot(1, left), HIDDEN_GAIN / n_effective)
        growth = 1 + left * (1 / trained_share - 1)
        return (low / (low + (1 - low) * growth) if low < 1 else low), high
