"""Benchmark data: smooth maps with a few strong shared components, as real ones have."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage
from sklearn.cluster import KMeans

SIZES = {"paper": (175, 8_000), "brain": (250, 55_000), "tenth": (250, 5_500)}


@dataclass
class Cohort:
    X: np.ndarray
    y: np.ndarray
    mask: np.ndarray
    groups: np.ndarray


def shell_mask(n_voxels):
    """A thick ellipsoidal shell, like grey matter, with exactly `n_voxels` voxels."""
    radius = (n_voxels / 2.6) ** (1 / 3)
    half = np.ceil(1.15 * radius * np.array([1.0, 1.2, 0.85])).astype(int)
    grid = np.mgrid[tuple(slice(-h, h + 1) for h in half)]
    distance = np.sqrt(grid[0] ** 2 + (grid[1] / 1.2) ** 2 + (grid[2] / 0.85) ** 2) / radius
    nearest = np.argsort(np.abs(distance - 0.86).ravel(), kind="stable")[:n_voxels]
    mask = np.zeros(distance.shape, dtype=bool)
    mask.flat[nearest] = True
    return mask


def smooth_fields(rng, mask, count, sigma):
    fields = np.array(
        [
            ndimage.gaussian_filter(rng.standard_normal(mask.shape), sigma)[mask]
            for _ in range(count)
        ]
    )
    return fields / fields.std()


def make_cohort(size, seed=0):
    n_subjects, n_voxels = SIZES[size]
    rng = np.random.default_rng(seed)
    mask = shell_mask(n_voxels)
    components = smooth_fields(rng, mask, 12, 4.0)
    components[0] += 2.0  # a global signal
    strength = 0.6 / np.arange(1, 13) ** 0.6
    X = (rng.standard_normal((n_subjects, 12)) * strength) @ components
    X += smooth_fields(rng, mask, n_subjects, 1.3)
    X += 0.15 * rng.standard_normal(X.shape)
    field = smooth_fields(rng, mask, 1, 3.0)[0]
    signal = X @ (np.sign(field) * (np.abs(field) > np.quantile(np.abs(field), 0.96)))
    y = signal / signal.std() + rng.standard_normal(n_subjects)
    profiles = np.linalg.svd((X - X.mean(0)) / X.std(0), full_matrices=False)
    scores = profiles[2][:30].T * profiles[1][:30]
    groups = KMeans(50, n_init=1, random_state=seed).fit_predict(scores) + 1
    return Cohort(X.astype(np.float32), 10 * y, mask, groups)
