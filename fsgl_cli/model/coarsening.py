"""Summaries that stand in for the single subjects' values which a model has learnt.

Each function takes one part of a model, and returns a part of the same kind in which no number is
a minimum, a maximum, a median or another order statistic of the training subjects.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag
from scipy.special import ndtr

from fsgl_cli.arrays import Array
from fsgl_cli.model.calibration.curve import CalibrationCurve
from fsgl_cli.model.calibration.intervals import HeldOutErrors, PredictionIntervals
from fsgl_cli.model.column_profile import UsualValues
from fsgl_cli.model.covariates import Adjustment, Coding
from fsgl_cli.model.map_profile import UsualMaps
from fsgl_cli.model.outcomes.scales import RankScale
from fsgl_cli.model.preparation.combat import ComBat
from fsgl_cli.model.preparation.covariate_removal import CovariateRemoval
from fsgl_cli.model.preparation.pipeline import Preparation
from fsgl_cli.model.splines import spline_basis

FEWEST_AVERAGED = 5  # subjects behind each point of a rank scale
# A knot moves to the middle of its bin, and there are at least so many bins between two knots. A
# spline's knots are values in the table. A curve's are only held-out predictions, known to nobody.
BINS_OF_SPLINE = 5
BINS_OF_CURVE = 50
BINS_IN_RANGE = 10  # at least; a range is rounded outwards to whole bins
ERROR_STEP = 0.1  # of the mean absolute error, to which its quantiles are rounded outwards
N_COMPARED = 200  # points at which a curve is compared with its stand-in


def _round_step(largest: float) -> float:
    """Return the largest number such as 0.1, 0.2, 0.5, 1 or 2 that is at most `largest`."""
    power = 10.0 ** math.floor(math.log10(largest))
    return max(factor * power for factor in (1, 2, 5) if factor == 1 or factor * power <= largest)


def _tidy(values: Sequence[float] | Array) -> tuple[float, ...]:
    """Return multiples of a round step without the error of floating point."""
    return tuple(float(f"{value:.12g}") for value in values)


def _bin_middles(values: Sequence[float], widest: float) -> tuple[float, ...]:
    """Move each value to the middle of its bin, whose width is round and at most `widest`."""
    step = _round_step(widest)
    return _tidy((np.floor(np.array(values) / step) + 0.5) * step)


def _coarse_knots(knots: tuple[float, ...], n_bins: int) -> tuple[float, ...]:
    return _bin_middles(knots, np.diff(knots).min() / n_bins)


def _widened(low: float, high: float) -> tuple[float, float]:
    """Return round numbers that lie strictly outside a range. A range never widens past 0."""
    step = _round_step((high - low or abs(high) or 1.0) / BINS_IN_RANGE)
    below, above = _tidy([(math.ceil(low / step) - 1) * step, (math.floor(high / step) + 1) * step])
    if below == low:  # by the rounding of the quotient, and likewise above
        below -= step
    if above == high:
        above += step
    return (max(below, 0.0) if low >= 0 else below), above


# What new subjects are checked against


def coarse_column(usual: UsualValues) -> UsualValues:
    """Return a column's profile with a rounded range. Codes stay if they are no one's measure.

    Those are two whole numbers, whose people were counted, or whole numbers without a gap.
    """
    are_whole = bool(usual.codes) and all(float(code).is_integer() for code in usual.codes)
    are_codes = are_whole and (len(usual.codes) == 2 or np.all(np.diff(usual.codes) == 1))
    if are_codes or usual.low is None or usual.high is None:
        return usual
    return UsualValues(usual.mean, *_widened(usual.low, usual.high))


def coarse_maps(usual: UsualMaps) -> UsualMaps:
    """Return the maps' profile with rounded ranges, whose middles were one subject's values."""
    return replace(
        usual,
        log_size=_widened(*usual.log_size),
        log_peak=_widened(*usual.log_peak),
        level=_widened(*usual.level),
        zeros=round(usual.zeros, 2),
    )


# The outcome's scale


def _tied_counts(scale: RankScale, n_subjects: int) -> Array:
    """Return how many training subjects had each value, from the mean ranks behind the scores."""
    counts = []
    n_below = 0
    for mean_rank in ndtr(scale.scores) * (n_subjects + 1):
        counts.append(round(2 * (mean_rank - n_below) - 1))
        n_below += counts[-1]
    return np.array(counts)


def _groups_of_neighbours(counts: Array, fewest: int) -> Array:
    """Return a group's number for each value, such that every group has `fewest` subjects."""
    group = np.zeros(len(counts), dtype=int)
    number = 0
    size = 0
    for position, count in enumerate(counts):
        group[position] = number
        size += count
        if size >= fewest:
            number += 1
            size = 0
    return np.minimum(group, max(number - 1, 0))  # any rest joins the last full group


def coarse_ranks(scale: RankScale, n_subjects: int, fewest: int = FEWEST_AVERAGED) -> RankScale:
    """Return a scale through the means of neighbouring subjects, in place of every subject.

    Each mean is of at least `fewest` subjects, so a value that so many share may stay as it is. The
    ends go on to the old scale's lowest and highest scores, along the lines by which `inverse`
    extrapolates.
    """
    counts = _tied_counts(scale, n_subjects)
    group = _groups_of_neighbours(counts, fewest)
    sizes = np.bincount(group, counts)
    values = np.bincount(group, counts * np.array(scale.values)) / sizes
    scores = np.bincount(group, counts * np.array(scale.scores)) / sizes
    means = RankScale(tuple(values.tolist()), tuple(scores.tolist()))
    all_scores = np.r_[scale.scores[0], scores, scale.scores[-1]]
    all_values = means.inverse(all_scores)
    is_kept = np.ones(len(all_scores), dtype=bool)
    is_kept[0] = all_values[0] < values[0] and not np.isclose(all_scores[0], scores[0])
    is_kept[-1] = all_values[-1] > values[-1] and not np.isclose(all_scores[-1], scores[-1])
    return RankScale(tuple(all_values[is_kept].tolist()), tuple(all_scores[is_kept].tolist()))


def rank_difference(old: RankScale, new: RankScale) -> float:
    """Return how far two scales' values can differ over the range of training.

    The difference is largest at an extreme subject, so it is rounded up as coarsely as a range.
    """
    scores = np.r_[old.scores, new.scores]  # both scales are straight between these
    difference = np.abs(new.inverse(scores) - old.inverse(scores)).max()
    step = _round_step(np.ptp(old.values) / BINS_IN_RANGE)
    return _tidy([math.ceil(difference / step) * step])[0]


# Calibration


def coarse_curve(curve: CalibrationCurve | None) -> CalibrationCurve | None:
    """Return nearly the same curve on rounded knots. The old ones held the extreme predictions."""
    if curve is None:
        return None
    knots = _coarse_knots(curve.knots, BINS_OF_CURVE)
    slopes = tuple(np.interp(knots, curve.knots, curve.slopes).tolist())
    moved = replace(curve, knots=knots, slopes=slopes)
    points = np.linspace(knots[0], knots[-1], N_COMPARED)
    return replace(moved, start=curve.start + float(np.mean(curve(points) - moved(points))))


def curve_difference(first: CalibrationCurve, second: CalibrationCurve) -> float:
    """Return the largest difference of two curves, over the range of training and a bit beyond."""
    points = np.linspace(first.knots[0], first.knots[-1], N_COMPARED)
    return float(np.abs(first(points) - second(points)).max())


def _coarse_errors(errors: HeldOutErrors) -> HeldOutErrors:
    """Return the errors as a histogram. Their 201 quantiles were single subjects' errors."""
    steps = np.array(errors.quantiles) / ERROR_STEP
    quantiles = np.where(steps < 0, np.floor(steps), np.ceil(steps)) * ERROR_STEP
    predictions = _bin_middles(errors.predictions, ERROR_STEP * min(errors.sizes))
    return replace(errors, predictions=predictions, quantiles=_tidy(quantiles))


def coarse_intervals(intervals: PredictionIntervals | None) -> PredictionIntervals | None:
    """Return prediction intervals whose ends are rounded outwards."""
    if intervals is None:
        return None
    at_new_sites = intervals.at_new_sites and _coarse_errors(intervals.at_new_sites)
    by_site = intervals.at_known_sites
    at_known_sites = by_site and replace(by_site, errors=_coarse_errors(by_site.errors))
    return PredictionIntervals(_coarse_errors(intervals.usual), at_new_sites, at_known_sites)


# Splines


class _Recoded(NamedTuple):
    """A coding on rounded knots. Its columns times `to_old` are nearly the old coding's."""

    coding: Coding
    to_old: Array  # (columns, columns)


def _recoded(coding: Coding) -> _Recoded:
    """Move a spline's knots, and let the new spline pass through the old one at the new knots."""
    if not coding.knots:
        return _Recoded(coding, np.eye(len(coding.centre)))
    knots = _coarse_knots(coding.knots, BINS_OF_SPLINE)
    heights = spline_basis(np.array(knots), coding.knots)
    to_old = heights[1:] - heights[0]
    centre = np.linalg.solve(to_old.T, np.array(coding.centre) - heights[0])
    return _Recoded(replace(coding, knots=knots, centre=tuple(centre.tolist())), to_old)


def _recoded_design(codings: tuple[Coding, ...]) -> tuple[tuple[Coding, ...], Array]:
    """Return the new codings, and `to_old` for all the columns of `encode`."""
    recoded = [_recoded(coding) for coding in codings]
    changing = [each.to_old for each in recoded if not each.coding.time_invariant]
    invariant = [each.to_old for each in recoded if each.coding.time_invariant]
    interactions = [np.kron(first, second) for first in invariant for second in changing]
    to_old = block_diag(np.eye(1), *changing, *interactions)
    return tuple(each.coding for each in recoded), to_old


def coarse_adjustment(adjustment: Adjustment) -> Adjustment:
    """Return nearly the same effect of the covariates, on rounded knots."""
    if not any(coding.knots for coding in adjustment.codings):
        return adjustment
    codings, to_old = _recoded_design(adjustment.codings)
    return Adjustment(codings, tuple((np.array(adjustment.coef) @ to_old.T).tolist()))


def coarse_preparation(preparation: Preparation) -> Preparation:
    """Return nearly the same preparation of the maps, on the covariates' rounded knots."""
    if not any(coding.knots for coding in preparation.codings):
        return preparation
    codings, to_old = _recoded_design(preparation.codings)
    steps = dict(preparation.steps)
    for name, step in steps.items():
        if isinstance(step, ComBat | CovariateRemoval):
            steps[name] = replace(step, slopes=step.slopes @ to_old[1:, 1:].T)
    return replace(preparation, steps=steps, codings=codings)


def spline_difference(coding: Coding) -> float:
    """Return how far rounding can move a spline between its outer knots, as a share of its rise."""
    new, to_old = _recoded(coding)
    points = np.linspace(coding.knots[0], coding.knots[-1], N_COMPARED)
    old_columns = spline_basis(points, coding.knots) - np.array(coding.centre)
    new_columns = spline_basis(points, new.knots) - np.array(new.centre)
    return float(np.abs(old_columns - new_columns @ to_old).sum(axis=1).max())
