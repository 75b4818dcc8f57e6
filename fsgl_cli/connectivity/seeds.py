"""Seed signals and Fisher-z maps."""

from dataclasses import dataclass

import numpy as np

from fsgl_cli.arrays import Array
from fsgl_cli.connectivity.cleaning import BLOCK, Cleaning, unit_series

LARGEST_R = 1 - 1e-7
CACHED_VOXELS = 384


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


def _moments(series: Array, weights: Array) -> tuple[Array, Array]:
    """Weighted sums and sums of squares, in blocks that stay in the cache."""
    sums, squares = np.empty((len(weights), series.shape[1])), np.empty(series.shape[1])
    for start in range(0, series.shape[1], CACHED_VOXELS):
        part = slice(start, start + CACHED_VOXELS)
        block = series[:, part].astype(np.float64)
        sums[:, part], squares[part] = weights @ block, np.einsum("tv,tv->v", block, block)
    return sums, squares


def _plain_correlations(series: Array, signals: Array) -> Array:
    """Against centred signals, the series need no centring of their own."""
    n = len(series)
    weights = np.vstack([signals - signals.mean(axis=1, keepdims=True), np.ones(n)])
    with np.errstate(invalid="ignore", divide="ignore"):  # no data gives NaN by itself
        sums, squares = _moments(series, weights)
        # Where the mean dwarfs the variation, counting from the first volume keeps the digits.
        flat = np.flatnonzero(sums[-1] ** 2 / n > (1 - 1e-6) * squares)
        for start in range(0, len(flat), BLOCK):
            part = flat[start : start + BLOCK]
            change = series.take(part, axis=1) - series[0, part].astype(np.float64)
            sums[:, part], squares[part] = _moments(change, weights)
        return np.asarray(sums[:-1] / np.sqrt(squares - sums[-1] ** 2 / n))


def z_maps(series: Array, cleaning: Cleaning, signals: Array) -> Array:
    """Seeds by voxels; NaN where a voxel has no data."""
    if cleaning.changes_values:
        r = np.empty((len(signals), series.shape[1]))
        for start in range(0, series.shape[1], BLOCK):
            part = slice(start, start + BLOCK)
            units, length = unit_series(series[:, part], cleaning)
            r[:, part] = np.where(length > 0, signals @ units, np.nan)
    else:
        r = _plain_correlations(cleaning.apply(series), signals)
    return z_of(r)


def z_of(r: Array) -> Array:
    return np.asarray(np.arctanh(np.clip(r, -LARGEST_R, LARGEST_R)))
