"""A smooth, rising curve from the linear prediction to the score.

Its slope changes linearly between four knots. The slopes' departures from 1 are averaged over
priors of several widths, of which one is zero, so chance seldom bends a straight line.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from fsgl_cli.arrays import Array
from fsgl_cli.design.grouping import centred_within

# Chosen on other splits than those that docs/accuracy.md reports.
N_KNOTS, LEAST_SLOPE = 4, 0.05
PRIOR_WIDTHS, PRIOR_SHARES = (0.0, 0.25, 0.5, 1.0), (3, 1, 1, 1)
LEAST_SPREAD = 0.1  # of the outcome's; narrower predictions hold little but the folds' means


def _rises(x: Array, knots: Array) -> Array:
    """The rise from the first knot to each x, for a slope of 1 at each knot alone."""
    rises, widths = np.zeros((len(x), len(knots))), np.diff(knots)
    done = np.clip((x[:, None] - knots[:-1]) / widths, 0, 1)
    rises[:, :-1] += widths * (done - done**2 / 2)
    rises[:, 1:] += widths * done**2 / 2
    rises[:, 0] += np.minimum(x - knots[0], 0)
    rises[:, -1] += np.maximum(x - knots[-1], 0)
    return rises


def _shrunk_slopes(columns: Array, left: Array, freedom: int, rows_a_unit: float) -> Array:
    """The posterior mean. A unit's rows together count as one."""
    gram, product = columns.T @ columns, columns.T @ left
    unexplained = left - columns @ np.linalg.lstsq(columns, left, None)[0]
    noise = rows_a_unit * max(float(unexplained @ unexplained) / freedom, 1e-12 * gram.trace())
    means, evidence = [], np.log(PRIOR_SHARES)
    for k, width in enumerate(PRIOR_WIDTHS):
        scaled = np.eye(len(gram)) + width**2 * gram / noise
        means.append(width**2 * np.linalg.solve(scaled, product / noise))
        evidence[k] += (product @ means[-1] / noise - np.linalg.slogdet(scaled)[1]) / 2
    return np.asarray(np.average(means, axis=0, weights=np.exp(evidence - evidence.max())))


@dataclass(frozen=True)
class CalibrationCurve:
    knots: tuple[float, ...]
    slopes: tuple[float, ...]
    start: float  # the value at the first knot

    @classmethod
    def learn(cls, linear: Array, y: Array, code: Array, n_units: int) -> Self | None:
        """From held-out predictions, compared within the sets of `code`. None is the straight line.

        Beyond them the slope returns to 1 if it was steeper, so no odd map is magnified.
        """
        freedom = len(y) - code.max() - 1 - N_KNOTS
        if freedom < N_KNOTS or linear.std() <= LEAST_SPREAD * y.std():
            return None
        even = np.linspace(linear.min(), linear.max(), N_KNOTS)
        knots = (even + np.quantile(linear, np.linspace(0, 1, N_KNOTS))) / 2
        columns, left = (centred_within(v, code) for v in (_rises(linear, knots), y - linear))
        if not columns.any():
            return None
        slopes = 1 + _shrunk_slopes(columns, left, freedom, len(y) / n_units)
        slopes, margin = np.maximum(slopes, LEAST_SLOPE), (even[1] - even[0]) / 2
        knots = np.r_[knots[0] - margin, knots, knots[-1] + margin]
        slopes = np.r_[min(slopes[0], 1), slopes, min(slopes[-1], 1)]
        start = np.mean(linear - _rises(linear, knots) @ slopes)
        return cls(tuple(knots.tolist()), tuple(slopes.tolist()), float(start))

    def __call__(self, linear: Array) -> Array:
        rises = _rises(linear, np.array(self.knots))
        return np.asarray(self.start + np.sum(rises * np.array(self.slopes), axis=1))
