"""What a place says of the outcome by itself, with no other place in the model."""

from dataclasses import dataclass

import numpy as np

from fsgl_cli.arrays import Array
from fsgl_cli.inference.direct.residual_maps import standardized
from fsgl_cli.inference.localization.sampler import RotatedStudy

LEAST_Z = 3.0  # of a place that carries signal of its own


@dataclass(frozen=True)
class Marginal:
    """The outcome's association with means of features, and the part that all features share."""

    problem: RotatedStudy
    whole_mask: Array  # its standardised mean, over subjects
    shared_slope: float  # the typical feature's product with the outcome, over that with the mask
    is_mean_fixed: bool = False  # each map's mean is a covariate

    @classmethod
    def of(cls, problem: RotatedStudy, is_mean_fixed: bool = False) -> "Marginal":
        """Take the shared slope as a weighted median, which a focal effect hardly moves.

        If each map's mean is a covariate, the features share nothing. What is then left of their
        mean only reflects how they were scaled.
        """
        if is_mean_fixed:
            return cls(problem, np.zeros(len(problem.y)), 0.0, is_mean_fixed)
        whole_mask = standardized(problem.maps.mean(axis=0, dtype=np.float64))
        vectors = np.column_stack([problem.y, whole_mask]).astype(problem.maps.dtype)
        with_outcome, with_mask = (problem.maps @ vectors).T
        if not with_mask.any():
            return cls(problem, whole_mask, 0.0)
        slopes = with_outcome / np.where(with_mask == 0, np.inf, with_mask)
        order = np.argsort(slopes, kind="stable")
        cumulative = np.cumsum(np.abs(with_mask[order]), dtype=np.float64)
        median = slopes[order[np.searchsorted(cumulative, cumulative[-1] / 2)]]
        return cls(problem, whole_mask, float(median))

    @property
    def explained_by_mask(self) -> float:
        """The outcome's sum of squares that the whole mask's mean explains."""
        return float((self.whole_mask @ self.problem.y) ** 2 / len(self.whole_mask))

    @property
    def feature_z(self) -> Array:
        """Each feature's z score: the one of its two that is further from zero."""
        plain, beyond = self._z(self.problem.maps)
        return np.where(np.abs(plain) >= np.abs(beyond), plain, beyond)

    def has_signal(self, features: Array, sign: int) -> bool:
        """Return whether these features' mean has a z of `LEAST_Z` in the direction `sign`."""
        mean = self.problem.mean_of(features)[None]
        return bool(np.max(sign * self._z(mean)) >= LEAST_Z)

    def _z(self, rows: Array) -> Array:
        """Return two z scores for each row: as it is, and beyond what all features share.

        The second is needed where a global level makes all features follow the strongest effect.
        """
        problem, n_subjects = self.problem, len(self.whole_mask)
        squares = np.einsum("ij,ij->i", rows, rows).astype(np.float64)
        scale = np.sqrt(n_subjects * np.where(squares > 0, squares, np.inf))
        with_outcome = rows @ problem.y.astype(rows.dtype) / scale
        with_mask = rows @ self.whole_mask.astype(rows.dtype) / scale
        beyond = with_outcome - self.shared_slope * with_mask
        beyond /= np.sqrt((1 - with_mask**2).clip(min=1e-4))
        standard_error = np.sqrt(np.mean(problem.y**2) / problem.dof)
        return np.asarray(np.array([with_outcome, beyond]) / standard_error)
