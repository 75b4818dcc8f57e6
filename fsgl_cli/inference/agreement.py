"""Calibration: whether predictions have the right level and size, and their intervals hold."""

import math
from typing import Any, NamedTuple, Self

import numpy as np
from scipy.special import stdtrit

from fsgl_cli.arrays import Array
from fsgl_cli.design.grouping import Grouping, set_means
from fsgl_cli.inference.intervals import ROUNDING, TAIL, Interval, largest_unseen_share
from fsgl_cli.inference.jackknife import FoldAllowance, Jackknife
from fsgl_cli.model.dataset import Phenotypes
from fsgl_cli.model.linear import Prediction
from fsgl_cli.model.metrics import as_divisor, defined, varies
from fsgl_cli.model.outcomes import OutcomeKind
from fsgl_cli.model.outcomes.separation import separates
from fsgl_cli.solver.design_matrix import DesignMatrix
from fsgl_cli.solver.losses import LogisticLoss, SquaredLoss


class Outcomes(NamedTuple):
    """Holds the scored subjects' predictions and outcomes. Subjects lie along the last axis."""

    predicted: Array  # the score itself or log odds, with the covariates' effect
    y: Array
    limits: (
        Array | None
    )  # (2, subjects): the ends of the prediction intervals, in the table's units
    cut: Array | None = None  # each subject's decision threshold, if not the outcome kind's own
    measured: Array | None = None  # the outcome in the units of the limits, if `y` is not

    @classmethod
    def of(cls, data: Phenotypes, rows: Array, found: Prediction, limits: Array | None) -> Self:
        """Join one model's predictions of `rows` to their outcomes. `limits` are on its scale."""
        whole = found.whole(data.kind)
        if limits is not None:
            limits = data.kind.limits_in_units(limits, whole)
        return cls(whole, data.y[rows], limits, measured=found.in_units(data, rows).observed)

    def take(self, rows: Array) -> "Outcomes":
        """Return the subjects at these positions only."""
        return Outcomes._make(None if values is None else values[..., rows] for values in self)

    def interval_columns(self, linear: Array) -> dict[str, Array]:
        """Return the columns that prediction intervals add to predictions.tsv."""
        if self.limits is None:
            return {}
        return {"linear": linear, "lower": self.limits[0], "upper": self.limits[1]}

    @property
    def is_covered(self) -> Array | None:
        """Return 1 for each outcome that lies in its prediction interval, and 0 for the others."""
        if self.limits is None:
            return None
        lower, upper = self.limits
        y = self.y if self.measured is None else self.measured
        return np.asarray((lower <= y) & (y <= upper), dtype=float)


def _half_width(X: Array, residuals: Array, weights: Array, code: Array) -> float:
    """Return half the width of the last coefficient's interval, by a jackknife of `code`'s sets.

    `X` has shape (subjects, columns), and `weights` are the loss's second derivatives. The fit
    without a set is taken to be one Newton step away from the fit to all sets.
    """
    n_subjects, n_columns = X.shape
    sizes = np.bincount(code)
    n_sets = len(sizes)
    hessians = (weights[:, None, None] * X[:, :, None] * X[:, None, :]).reshape(n_subjects, -1)
    set_hessians = (set_means(hessians, code) * sizes[:, None]).reshape(-1, n_columns, n_columns)
    set_gradients = set_means(X * residuals[:, None], code) * sizes[:, None]
    hessian = set_hessians.sum(axis=0)
    steps = (np.linalg.pinv(hessian - set_hessians, 1e-10) @ set_gradients[:, :, None])[:, -1, 0]
    standard_error = np.sqrt(steps @ steps * (n_sets - 1) / n_sets)

    # A few sets can hold all that is known of a coefficient, as of a small group's.
    variance_parts = np.bincount(code, weights * (X @ np.linalg.pinv(hessian)[-1]) ** 2)
    sum_of_squares = float(variance_parts @ variance_parts)
    freedom = min(n_sets - 1, 3 * variance_parts.sum() ** 2 / as_divisor(sum_of_squares) - 1)
    return float(stdtrit(freedom, 1 - TAIL) * standard_error) if freedom >= 1 else np.nan


def last_coefficient(
    name: str,
    columns: list[Array],
    y: Array,
    units: Jackknife,
    logistic_offset: Array | None = None,
) -> dict[str, Any]:
    """Regress `y` on a constant and the columns, and return the last coefficient and its interval.

    The keys are `name`, `name_low` and `name_high`, and a value that cannot be estimated is None.
    Each array has shape (subjects,). With an offset the regression is logistic. With no columns,
    the last coefficient is the constant's.
    """
    standardised = [np.ones(len(y))]
    last_scale = 1.0
    for column in columns:
        last_scale = as_divisor(column.std())
        standardised.append((column - column.mean()) / last_scale)
    X = np.column_stack(standardised)

    unknown = {name: None, f"{name}_low": None, f"{name}_high": None}
    if columns and np.linalg.matrix_rank(X, 1e-7) == np.linalg.matrix_rank(X[:, :-1], 1e-7):
        return unknown
    no_maps = DesignMatrix(np.empty((0, len(y))))
    loss: SquaredLoss | LogisticLoss
    if logistic_offset is None:
        loss = SquaredLoss(no_maps, y, X)
        offset = np.zeros(len(y))
    elif separates(X, y):
        return unknown
    else:
        loss = LogisticLoss(no_maps, y, X)
        offset = logistic_offset

    coef = loss.free_coefficients(offset)
    residuals, curvature = loss.derivatives(offset + X @ coef)
    weights = np.ones(len(y)) if curvature is None else curvature
    half_width = _half_width(X, residuals, weights, units.unit)
    if units.site is not None:
        half_width = np.fmax(half_width, _half_width(X, residuals, weights, units.site))
    found = coef[-1] + np.array([0, -half_width, half_width])
    # Changes within people have a mean of exactly 0, which rounding must not seem to exclude.
    found[np.abs(found) <= ROUNDING * y.std()] = 0.0
    return {key: defined(value / last_scale) for key, value in zip(unknown, found, strict=True)}


def _coverage(is_covered: Array, units: Jackknife) -> dict[str, Any]:
    """Return the share of outcomes that lie in their prediction intervals, with its interval."""
    scores = last_coefficient("coverage", [], is_covered, units)
    if scores["coverage"] is not None and scores["coverage_low"] is not None:
        # A sample without a miss has no spread, yet other subjects could be missed.
        with_unseen_misses = scores["coverage"] * (1 - largest_unseen_share(units.n_units))
        scores["coverage_low"] = max(min(scores["coverage_low"], with_unseen_misses), 0.0)
        scores["coverage_high"] = min(scores["coverage_high"], 1.0)
    return scores


def with_coverage(
    site_rows: list[dict[str, Any]], site: Grouping | None, repeats: list[Outcomes]
) -> list[dict[str, Any]]:
    """Add each site's coverage and mean width to the rows of sites.tsv, if there are intervals."""
    limits = [found.limits for found in repeats if found.limits is not None]
    if not (site_rows and site and limits):
        return site_rows
    is_covered = np.array([found.is_covered for found in repeats]).mean(axis=0)
    coverages = set_means(is_covered, site.code)
    widths = set_means(np.mean([upper - lower for lower, upper in limits], axis=0), site.code)
    return [
        row | {"coverage": float(coverage), "mean_width": float(width)}
        for row, coverage, width in zip(site_rows, coverages, widths, strict=True)
    ]


def agreement(kind: OutcomeKind, found: Outcomes, units: Jackknife) -> dict[str, Any]:
    """Return `calibration` of metrics.json, which only a score or a binary outcome has.

    The slope is that of the outcome on the prediction. The intercept is calibration in the large,
    which holds the slope at 1.
    """
    if not (kind.has_residuals or kind.is_binary):
        return {}
    predicted = found.predicted
    y = found.y
    zeros = np.zeros_like(predicted)
    predictor = predicted if varies(predicted) else zeros  # rounding error must get no slope
    if kind.is_binary:
        scores = last_coefficient("slope", [predictor], y, units, logistic_offset=zeros)
        return scores | last_coefficient("intercept", [], y, units, logistic_offset=predicted)
    scores = last_coefficient("slope", [predictor], y, units)
    scores |= last_coefficient("intercept", [], y - predicted, units)
    is_covered = found.is_covered
    if found.limits is not None and is_covered is not None:
        scores |= _coverage(is_covered, units)
        scores["mean_width"] = float(np.diff(found.limits, axis=0).mean())
    return scores


def _widened(scores: dict[str, Any], name: str, factor: float) -> Interval:
    """Return the named score's interval, with both ends `factor` times as far from the score."""
    value = scores[name]
    low = value - factor * (value - scores[f"{name}_low"])
    high = value + factor * (scores[f"{name}_high"] - value)
    return low, high


def widened_for_folds(scores: dict[str, Any], allowance: FoldAllowance) -> dict[str, Any]:
    """Return a cross-validated result of `agreement`, with intervals for the final model.

    The intercept's interval stays as it is. Over the folds the mean error is nearly 0, so all that
    is uncertain is the final model's own mean, which that interval already describes.
    """
    scores = dict(scores)
    if scores.get("slope_low") is not None:
        low, high = _widened(scores, "slope", allowance.widening)
        # Noise in the predictions lowers their slope, and the final model has less than a fold's.
        scores |= {"slope_low": low, "slope_high": max(high, high * allowance.odds_factor)}
    if scores.get("coverage_low") is not None:
        # The final model learns its limits from as many errors as were counted here. So its true
        # coverage varies as much as this count does, and the two variances add.
        low, high = _widened(scores, "coverage", math.sqrt(2))
        scores |= {"coverage_low": max(low, 0.0), "coverage_high": min(high, 1.0)}
    return scores
