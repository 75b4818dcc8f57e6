"""Seed signals and Fisher-z maps."""

from dataclasses import dataclass

import numpy as np

from fsgl_cli.arrays import Array
from fsgl_cli.connectivity.cleaning import BLOCK, Cleaning, unit_series

LARGEST_R = 1 - 1e-7


@dataclass(frozen=True)
class SeedSignal:
    signal: Array  # centred and of length 1; NaN if the seed has no data
    variance_explained: float
    coverage: float


def seed_signal(series: Array, cleaning: Cleaning, kind: str) -> SeedSignal:
    """The eigenvariate's sign is SPM's: the voxels' weights sum to a positive number."""
    units, length = unit_series(series, cleaning)
    centred = (units * length)[:, length > 0]
    signal = centred.sum(axis=1)
    if kind == "eigenvariate" and centred.size:
        left, _, right = np.linalg.svd(centred, full_matrices=False)
        weights = right[0]
        if abs(weights.sum()) < 1e-9:  # an exact balance must not leave the sign to the SVD
            weights = weights[np.abs(weights) > 1e-6][:1]
        signal = left[:, 0] * np.sign(weights.sum())
    if not signal.any():
        return SeedSignal(np.full(len(units), np.nan), np.nan, 0.0)
    signal = signal / np.linalg.norm(signal)
    explained = np.sum((signal @ centred) ** 2) / np.sum(centred**2)
    return SeedSignal(signal, float(explained), float(np.mean(length > 0)))


def _plain_correlations(series: Array, signals: Array) -> Array:
    """In three passes. Counting from the first volume keeps the sums of squares accurate."""
    with np.errstate(invalid="ignore", divide="ignore"):  # no data gives NaN by itself
        change = series.astype(np.float64)
        change -= series[0].astype(np.float64)
        sums = np.vstack([signals, np.ones(len(series))]) @ change
        squares = np.einsum("tv,tv->v", change, change) - sums[-1] ** 2 / len(series)
        return np.asarray(sums[:-1] / np.sqrt(squares))


def z_maps(series: Array, cleaning: Cleaning, signals: Array) -> Array:
    """Seeds by voxels; NaN where a voxel has no data."""
    r = np.empty((len(signals), series.shape[1]))
    step = BLOCK if cleaning.changes_values else 384  # few enough to stay in the cache
    for start in range(0, series.shape[1], step):
        part = slice(start, start + step)
        if cleaning.changes_values:
            units, length = unit_series(series[:, part], cleaning)
            r[:, part] = np.where(length > 0, signals @ units, np.nan)
        else:
            r[:, part] = _plain_correlations(cleaning.apply(series[:, part]), signals)
    return np.asarray(np.arctanh(np.clip(r, -LARGEST_R, LARGEST_R)))
