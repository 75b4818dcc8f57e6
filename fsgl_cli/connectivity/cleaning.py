"""Denoising one run's time series with nilearn."""

import warnings
from dataclasses import dataclass

import numpy as np

from fsgl_cli.arrays import Array

BLOCK = 4096  # voxels cleaned at once
FILTER_PADDING = 33  # SciPy's, for nilearn's fifth-order band-pass; a run must be longer


@dataclass(frozen=True)
class Cleaning:
    keep: Array  # for each volume
    regressors: Array  # volumes by confounds
    detrend: bool = False
    high_pass: float | None = None
    low_pass: float | None = None
    tr: float | None = None

    @property
    def filters(self) -> bool:
        return self.high_pass is not None or self.low_pass is not None

    @property
    def changes_values(self) -> bool:
        return self.filters or self.detrend or bool(self.regressors.size)

    @property
    def span(self) -> slice:
        """From the first kept volume to the last."""
        kept = np.flatnonzero(self.keep)
        return slice(int(kept[0]), int(kept[-1]) + 1)

    @property
    def degrees_of_freedom(self) -> int:
        """Kept volumes, in the share of frequencies that pass, less all that is fitted."""
        band = 1.0
        if self.filters and self.tr:
            band = 2 * self.tr * ((self.low_pass or 0.5 / self.tr) - (self.high_pass or 0.0))
        return int(band * self.keep.sum()) - self.regressors.shape[1] - self.detrend - 1

    def _bridged(self, values: Array) -> Array:
        """Dropped volumes replaced by a spline, so that filtering does not spread them."""
        from scipy.interpolate import CubicSpline

        values, keep = values[self.span].astype(np.float64), self.keep[self.span]
        if values.size and not keep.all():
            values[~keep] = CubicSpline(np.flatnonzero(keep), values[keep])(np.flatnonzero(~keep))
        return values

    def apply(self, series: Array) -> Array:
        """The kept volumes of finite series, cleaned; as they are if there is nothing to do."""
        if not self.changes_values:
            return series if self.keep.all() else series[self.keep]
        from nilearn.signal import clean

        prepare = self._bridged if self.filters else lambda v: v[self.span].astype(np.float64)
        keep, regressors = self.keep[self.span], prepare(self.regressors)
        with warnings.catch_warnings(action="ignore"):
            cleaned = clean(
                prepare(series),
                detrend=self.detrend,
                standardize=None,
                sample_mask=None if keep.all() else np.flatnonzero(keep),
                confounds=regressors if regressors.size else None,
                high_pass=self.high_pass,
                low_pass=self.low_pass,
                t_r=self.tr if self.filters else None,
                extrapolate=False,
                butterworth__copy=True,  # filters all voxels in one call
            )
        return np.asarray(cleaned)


def unit_series(series: Array, cleaning: Cleaning) -> tuple[Array, Array]:
    """Cleaned, centred series of length 1, and their lengths before: 0 for a voxel with no data."""
    kept = series if cleaning.keep.all() else series[cleaning.keep]
    high, low = kept.max(axis=0), kept.min(axis=0)
    has_data = np.isfinite(high) & np.isfinite(low) & (high > low)
    if not has_data.all():
        series = np.where(has_data, series, 0)
    values = cleaning.apply(series).astype(np.float64)
    values -= values.mean(axis=0)
    length = np.sqrt(np.einsum("tv,tv->v", values, values))
    # What is left of a voxel that the confounds explain in full is rounding error.
    has_data &= length > 1e-12 * np.where(has_data, np.maximum(np.abs(high), np.abs(low)), 0)
    values *= has_data / np.where(has_data, length, 1.0)
    return values, length * has_data
