"""Turns the time series of regions into a matrix of their correlations."""

import numpy as np

from fsgl_cli.arrays import Array
from fsgl_cli.connectivity.seeds import z_of
from fsgl_cli.errors import InputError, counted

FEWEST_VOLUMES = 3


def is_usable_volume(series: Array) -> Array:
    """Mark the volumes of (n_volumes, n_regions) series that have data. Censored ones are blank."""
    return np.asarray(np.isfinite(series).any(axis=1))


def fisher_z_matrix(where: str, series: Array, max_volumes: int | None) -> Array:
    """Return the Fisher z of the correlations among (n_volumes, n_regions) time series.

    It is (n_regions, n_regions), with NaN on the diagonal and for a region that does not vary.
    """
    series = np.array(series, dtype=float)
    series = series[is_usable_volume(series)][:max_volumes]
    if len(series) < FEWEST_VOLUMES:
        raise InputError(f"{where}: {counted(len(series), 'volume')} cannot give correlations.")
    if series.shape == series.T.shape and np.allclose(series, series.T, equal_nan=True):
        raise InputError(f"{where}: a symmetric matrix, not time series. Give it to --connectomes.")
    with np.errstate(all="ignore"):
        varies = np.ptp(series, axis=0) > 0
        r = np.corrcoef(np.where(varies, series, np.nan), rowvar=False)
        matrix = z_of(r)
    if _is_doubled(r):
        raise InputError(
            f"{where}: its columns come in pairs with the same signal, as '3dROIstats -quiet "
            "-nzmean' writes them. Keep one for each region, or leave out -quiet."
        )
    return np.where(np.eye(len(matrix), dtype=bool), np.nan, matrix)


def _is_doubled(r: Array) -> bool:
    """Return whether the correlations show that each region has two neighbouring columns."""
    if len(r) % 2:
        return False
    is_copy = np.diagonal(r, 1) > 1 - 1e-6
    return bool(np.mean(is_copy[::2]) > 0.5 and not is_copy[1::2].any())
