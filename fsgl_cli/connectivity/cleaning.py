"""Denoise one run's time series, by least squares on the volumes that are kept."""

from dataclasses import dataclass

import numpy as np

from fsgl_cli.arrays import Array

BLOCK = 4096  # voxels cleaned at once
FILTER_ORDER = 5
FILTER_PADDING = 33  # SciPy's, for a band-pass of that order; a run must be longer
# Over a longer gap a spline swings far beyond the data, and the filter spreads that into the kept
# volumes, where it causes false correlations.
LONGEST_SPLINE_GAP = 5
ROUNDING = 1e-12  # what is left of a series, below this share of its size, is rounding error


def _unit_columns(columns: Array) -> Array:
    """Return the columns that vary, centred and of length 1 so that their units do not matter."""
    centred = columns - columns.mean(axis=0)
    length = np.linalg.norm(centred, axis=0)
    varies = length > ROUNDING * np.linalg.norm(columns, axis=0)
    return np.asarray(centred[:, varies] / length[varies])


def _basis(columns: Array) -> Array:
    """Return an orthonormal basis of the centred columns, (n_volumes, rank).

    The rank is judged by an absolute threshold, so the columns must have had length 1 before any
    filter.
    """
    left, singular_values, _ = np.linalg.svd(columns - columns.mean(axis=0), full_matrices=False)
    return np.asarray(left[:, singular_values > ROUNDING])


def _residuals(values: Array, basis: Array) -> Array:
    centred = values - values.mean(axis=0)
    return np.asarray(centred - basis @ (basis.T @ centred))


def _fill_gaps(values: Array, times: Array) -> Array:
    """Return `values`, which has a row for each of the `times`, with a row for every time.

    A cubic spline fills short gaps, and a straight line long ones.
    """
    from scipy.interpolate import CubicSpline, make_interp_spline

    filled = np.empty((times[-1] + 1, values.shape[1]))
    filled[times] = values
    missing = np.setdiff1d(np.arange(len(filled)), times)
    gap_length = np.diff(times)[np.searchsorted(times, missing) - 1] - 1
    in_short_gap = missing[gap_length <= LONGEST_SPLINE_GAP]
    in_long_gap = missing[gap_length > LONGEST_SPLINE_GAP]
    if len(in_short_gap):
        filled[in_short_gap] = CubicSpline(times, values)(in_short_gap)
    if len(in_long_gap):
        filled[in_long_gap] = make_interp_spline(times, values, k=1)(in_long_gap)
    return filled


@dataclass(frozen=True)
class Cleaning:
    """What is done to one run: dropping volumes, filtering, and regressing out confounds."""

    keep: Array  # (n_volumes,), boolean
    regressors: Array  # (n_volumes, n_confounds)
    detrend: bool = False
    high_pass: float | None = None  # Hz
    low_pass: float | None = None  # Hz
    tr: float | None = None  # the repetition time in seconds, which a filter needs
    acquired: Array | None = None  # each volume's place in the scan, if some are gone already

    @property
    def filters(self) -> bool:
        """Whether the series are filtered."""
        return self.high_pass is not None or self.low_pass is not None

    @property
    def changes_values(self) -> bool:
        """Whether the cleaning does more than drop volumes."""
        return self.filters or self.detrend or bool(self.regressors.size)

    @property
    def times(self) -> Array:
        """When each kept volume was acquired, in repetitions since the first of them."""
        places = np.flatnonzero(self.keep) if self.acquired is None else self.acquired[self.keep]
        return np.asarray(places - places[0])

    @property
    def span(self) -> int:
        """The number of repetitions from the first kept volume to the last."""
        return int(self.times[-1]) + 1

    @property
    def degrees_of_freedom(self) -> int:
        """The kept volumes times the share of frequencies that pass, less the fitted columns."""
        if not self.keep.any():
            return 0
        passed_share = 1.0
        if self.filters and self.tr:
            highest = self.low_pass or 0.5 / self.tr  # the Nyquist frequency
            lowest = self.high_pass or 0.0
            passed_share = 2 * self.tr * (highest - lowest)
        n_fitted = _basis(self._design()).shape[1] + 1  # with the mean
        return int(passed_share * self.keep.sum()) - n_fitted

    def _design(self) -> Array:
        trend = [self.times] if self.detrend else []
        return _unit_columns(np.column_stack([self.regressors[self.keep], *trend]))

    def _filtered(self, kept: Array) -> Array:
        """Return the kept volumes after a Butterworth filter, forwards and backwards.

        Dropped volumes are interpolated first, so that the filter does not spread their artefacts.
        """
        from scipy import signal

        if not kept.size:
            return kept
        assert self.tr is not None
        whole = _fill_gaps(kept, self.times) if self.span > len(kept) else kept
        if self.detrend:
            whole = _residuals(whole, _unit_columns(np.arange(self.span)[:, None]))
        if self.high_pass and self.low_pass:
            kind, cutoffs = "bandpass", np.array([self.high_pass, self.low_pass])
        elif self.high_pass:
            kind, cutoffs = "highpass", np.array(self.high_pass)
        else:
            kind, cutoffs = "lowpass", np.array(self.low_pass)
        sections = signal.butter(FILTER_ORDER, cutoffs, kind, output="sos", fs=1 / self.tr)
        return np.asarray(signal.sosfiltfilt(sections, whole, axis=0)[self.times])

    def apply(self, series: Array) -> Array:
        """Clean finite `series`, (n_volumes, n_voxels), and return (n_kept, n_voxels).

        If the cleaning only drops volumes, the others keep their values and their type.
        """
        kept = series if self.keep.all() else series[self.keep]
        if not self.changes_values:
            return kept
        values = kept - kept.mean(axis=0, dtype=np.float64)
        if not self.filters:
            return _residuals(values, _basis(self._design()))
        # Confounds pass through the same filter, or regressing them would undo it.
        confounds = self._filtered(_unit_columns(self.regressors[self.keep]))
        return _residuals(self._filtered(values), _basis(confounds))


def unit_series(series: Array, cleaning: Cleaning) -> tuple[Array, Array]:
    """Clean `series`, (n_volumes, n_voxels), centre them and scale them to length 1.

    Returns the series, (n_kept, n_voxels), and their lengths before scaling, (n_voxels,). Both
    are zero for a voxel without data, which is one that is constant or not finite.
    """
    kept = series if cleaning.keep.all() else series[cleaning.keep]
    high, low = kept.max(axis=0), kept.min(axis=0)
    has_data = np.isfinite(high) & np.isfinite(low) & (high > low)
    if not has_data.all():
        series = np.where(has_data, series, 0)
    values = cleaning.apply(series).astype(np.float64)
    values -= values.mean(axis=0)
    length = np.sqrt(np.einsum("tv,tv->v", values, values))
    # What is left of a voxel that the confounds explain in full is rounding error.
    magnitude = np.where(has_data, np.maximum(np.abs(high), np.abs(low)), 0)
    has_data &= length > ROUNDING * magnitude
    values *= np.divide(1.0, length, out=np.zeros_like(length), where=has_data)
    return values, np.where(has_data, length, 0.0)
