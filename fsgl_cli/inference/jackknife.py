"""95% intervals for summed errors, from leaving out one independent unit or site at a time.

Errors have shape (subjects,).
"""

from collections.abc import Callable, Collection
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.special import stdtrit

from fsgl_cli.arrays import Array, blocks
from fsgl_cli.design.grouping import Grouping
from fsgl_cli.inference.intervals import TAIL, Interval, difference_beyond_rounding
from fsgl_cli.model.metrics import as_divisor

FEWEST_SITES = 3  # that it takes for an interval to hold for other sites
HIDDEN_GAIN = 6.0  # divided by n, it is the R² that two useless predictors exceed in 5% of studies
NO_DEVIANCE = 1e-6  # a summed deviance that is only what Newton's method left of a perfect fit
MOST_LEFT_OUT = 200  # with more units than this, random groups of them are left out
# Named scores, each of shape (resamples,), from counts of shape (resamples, subjects).
Statistics = Callable[[Array], dict[str, Array]]
Statistic = Callable[[Array, Array], Array]  # a function of two sums over subjects


def _log_ratio(numerator: Array, denominator: Array) -> Array:
    return np.asarray(np.log(numerator / denominator))


def sets_to_leave_out(code: Array, seed: int | list[int]) -> Array:
    """Return each subject's set, after merging the sets at random if they exceed MOST_LEFT_OUT.

    In a table that is sorted by outcome, groups in row order would be too much alike.
    """
    n_sets = code.max() + 1
    if n_sets <= MOST_LEFT_OUT:
        return code
    group_of_set = np.random.default_rng(seed).permutation(n_sets) % MOST_LEFT_OUT
    return np.asarray(group_of_set[code])


def jackknife_half_width(
    without_each_set: Array, sizes: Array, n_fitted: int = 0, most_freedom: float = np.inf
) -> float:
    """Return Student's t times the standard error of a statistic.

    The arrays have shape (sets,), and hold the statistic without each set, and the sets' sizes.
    Sets of unequal size give t fewer degrees of freedom.
    """
    n_sets = len(sizes)
    freedom = n_sets - max(n_fitted, 1)
    if freedom < 1:
        return np.nan
    standard_error = without_each_set.std() * (n_sets - 1) / np.sqrt(freedom)
    evenness = sizes.sum() ** 2 / (sizes @ sizes) / n_sets  # Kish's effective number over n_sets
    effective_freedom = max(freedom * evenness, min(freedom, 2))
    return float(stdtrit(min(effective_freedom, most_freedom), 1 - TAIL) * standard_error)


def _half_width_over_sets(
    statistic: Statistic,
    first: Array,
    second: Array,
    code: Array,
    n_fitted: int = 0,
    most_freedom: float = np.inf,
) -> float:
    """Return the half width for `statistic(first.sum(), second.sum())`, over the sets of `code`."""
    with np.errstate(all="ignore"):
        without_each_set = statistic(
            first.sum() - np.bincount(code, first), second.sum() - np.bincount(code, second)
        )
        return jackknife_half_width(without_each_set, np.bincount(code), n_fitted, most_freedom)


def _freedom_of_spread(without_each_set: Array) -> float:
    """Return Satterthwaite's degrees of freedom for the variance of these jackknife values.

    They are about the number of sets if the values are normal, and fewer if a few stand out.
    """
    squares = (without_each_set - without_each_set.mean()) ** 2
    return float(3 * squares.sum() ** 2 / (squares @ squares) - 1) if squares.any() else np.inf


def _half_widths_over_sets(
    statistics: Statistics, code: Array, long_tailed: Collection[str], n_fitted: int = 0
) -> dict[str, float]:
    """Return the half width of each of the statistics, over the sets of `code`."""
    sizes = np.bincount(code)
    sets = np.arange(len(sizes))
    batches = [
        statistics((code != sets[block, None]).astype(float))
        for block in blocks(len(sets), len(code))
    ]
    half_widths = {}
    for name in batches[0]:
        without_each_set = np.concatenate([batch[name] for batch in batches])
        most_freedom = _freedom_of_spread(without_each_set) if name in long_tailed else np.inf
        half_widths[name] = jackknife_half_width(without_each_set, sizes, n_fitted, most_freedom)
    return half_widths


@dataclass(frozen=True)
class FoldAllowance:
    """Holds what makes a cross-validated interval wider than a test set's, in three ways.

    The interval is for a model of all the subjects, and comes from models of only some of them.
    """

    error_left: float  # the ratio of the errors with the maps and without, but at most 1
    trained_share: float  # of the subjects, in an outer fold
    n_effective: float
    scored_share: float = 1.0  # of the subjects, if the interval is for only some, such as one site

    @classmethod
    def of(cls, errors: Array, without: Array, trained_share: float, n_effective: float) -> Self:
        """Return the allowance for these errors with the maps and without them."""
        error_left = min(errors.sum() / without.sum(), 1.0) if without.sum() > 0 else 1.0
        return cls(float(error_left), trained_share, n_effective)

    @property
    def widening(self) -> float:
        """The factor of the standard error.

        Folds share training subjects, so their errors vary more than the subjects show (Bates et
        al. 2024). The variance is taken to be twice as large if the fits are all noise, and the
        same if they leave no error. The added part is the covariance of two subjects' errors. It
        is the same in a part of the study, and so counts for less beside that part's own variance.
        """
        return float(np.hypot(1, self.error_left * np.sqrt(self.scored_share)))

    @property
    def hidden_gain(self) -> float:
        """The R² that chance can hide, although empty models agree exactly."""
        return HIDDEN_GAIN / self.n_effective

    @property
    def odds_factor(self) -> float:
        """The factor by which more subjects may raise the odds of the share of error removed."""
        return 1 + self.error_left * (1 / self.trained_share - 1)


@dataclass(frozen=True)
class Jackknife:
    """Gives intervals for the errors of one set of scored subjects."""

    unit: Array  # each subject's independent unit, numbered from 0
    site: Array | None  # each subject's site, if the interval is to hold for other sites
    n_fitted: int  # the levels and slopes that were fitted to these subjects
    errors_are_deviances: bool

    @classmethod
    def of(
        cls,
        unit: Array,
        sites: Grouping | None,
        n_fitted: int = 0,
        errors_are_deviances: bool = False,
    ) -> "Jackknife":
        """Return the jackknife of these units, and also of the sites if there are enough."""
        site = sites.code if sites and sites.n_sets >= FEWEST_SITES else None
        return cls(unit, site, n_fitted, errors_are_deviances)

    @property
    def n_units(self) -> int:
        """Return the number of independent units."""
        return int(self.unit.max()) + 1

    def _most_freedom(self, errors: Array) -> float:
        """Return the degrees of freedom of the units that in effect carry a deviance.

        A class that is rare, or nearly certain, leaves the deviance to a handful of units.
        """
        if not self.errors_are_deviances:
            return np.inf
        by_unit = np.bincount(self.unit, errors)
        n_effective = float(by_unit.sum() ** 2 / as_divisor(float(by_unit @ by_unit)))
        return max(n_effective - 1, 1.0)

    def _half_width(
        self,
        statistic: Statistic,
        first: Array,
        second: Array,
        most_freedom: float,
        widening: float = 1.0,
    ) -> float:
        """Return the half width over units, times `widening`, or that over sites if it is larger.

        A few sites can agree by chance, so the units' own spread is the least that counts.
        """
        over_units = widening * _half_width_over_sets(
            statistic, first, second, self.unit, self.n_fitted, most_freedom
        )
        if self.site is None:
            return over_units
        over_sites = _half_width_over_sets(statistic, first, second, self.site)
        return float(np.fmax(over_units, over_sites))

    def half_widths(
        self, statistics: Statistics, widening: float = 1.0, long_tailed: Collection[str] = ()
    ) -> dict[str, float]:
        """Return `_half_width` for any statistics, which need not be functions of two sums.

        `long_tailed` names those whose variance may rest on a few units, as a mean error's does.
        """
        sets = sets_to_leave_out(self.unit, seed=0)
        n_fitted = self.n_fitted * min(self.n_units, MOST_LEFT_OUT) // self.n_units
        over_units = _half_widths_over_sets(statistics, sets, long_tailed, n_fitted)
        half_widths = {name: widening * width for name, width in over_units.items()}
        if self.site is not None:
            for name, width in _half_widths_over_sets(statistics, self.site, long_tailed).items():
                half_widths[name] = float(np.fmax(half_widths[name], width))
        return half_widths

    def ratio(
        self, errors: Array, without: Array, widening: float = 1.0, added_width: float = 0.0
    ) -> Interval:
        """Return the interval of errors.sum() / without.sum(), which is symmetric in logarithms.

        `added_width` adds to the half width in squares. The ends are NaN if either sum is 0.
        """
        no_error = NO_DEVIANCE if self.errors_are_deviances else 0.0
        if min(errors.sum(), without.sum()) <= no_error:
            return np.nan, np.nan
        most_freedom = self._most_freedom(without)
        half_width = self._half_width(_log_ratio, errors, without, most_freedom, widening)
        half_width = np.hypot(half_width, added_width)
        with np.errstate(over="ignore"):
            low, high = errors.sum() / without.sum() * np.exp([-half_width, half_width])
        return float(low), float(high)

    def difference(self, errors: Array, others: Array) -> tuple[float, Interval]:
        """Return the difference between two models' mean errors, and its interval.

        Fitted levels absorb part of both errors, and would absorb less in larger sites. So the
        interval also spans its own ends times n / (n - n_fitted).
        """
        differences = difference_beyond_rounding(errors, others)
        n = len(differences)
        mean = differences.mean()
        # The sum of the differences over the sum of ones is their mean.
        half_width = self._half_width(
            np.divide, differences, np.ones(n), self._most_freedom(others)
        )
        ends = mean + np.array([-half_width, half_width])
        ends = np.append(ends, ends * (n / max(n - self.n_fitted, 1)))
        return float(mean), (float(ends.min()), float(ends.max()))

    def half_width_of_share(self, part: Array, without: Array, widening: float = 1.0) -> float:
        """Return the half width of the interval of part.sum() / without.sum(), of either sign."""
        return self._half_width(np.divide, part, without, self._most_freedom(without), widening)

    def cross_validated_ratio(
        self, errors: Array, without: Array, allowance: FoldAllowance
    ) -> Interval:
        """Return `ratio` for a model of all the subjects, from the errors of the folds' models."""
        low, high = self.ratio(errors, without, allowance.widening, allowance.hidden_gain)
        if low < 1:
            low = low / (low + (1 - low) * allowance.odds_factor)
        return low, high
