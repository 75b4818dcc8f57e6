"""Recognises an outcome that shifts the whole map by one amount.

Such an effect shows best wherever the noise is least, so the model of patches finds regions there.
But they are no finding: once each map has lost its own mean, nothing is left of the effect.
"""

import numpy as np
from scipy.special import ndtri

from fsgl_cli.arrays import Array
from fsgl_cli.inference.localization.credible import NeededRegion
from fsgl_cli.inference.localization.marginal import LEAST_Z
from fsgl_cli.inference.localization.sampler import RotatedStudy

LEAST_SHARE = 0.5  # of all that the maps explain, by the shift outside the regions
FEATURE_LEVEL = 0.05  # of the test for any feature that differs from its map's mean, by Bonferroni


def is_everywhere(
    problem: RotatedStudy, spread: Array, regions: list[NeededRegion], explained: float
) -> bool:
    """Return whether one shift of all features explains the outcome, and no place differs from it.

    `spread` is each feature's standard deviation in the maps' own units, and `explained` is the
    outcome's sum of squares that the model of patches explains.
    """
    if _explained_by_shift(problem, spread, regions) < LEAST_SHARE * explained:
        return False
    maps = problem.maps
    spread = (spread / spread.max()).astype(maps.dtype)
    map_mean = spread @ maps / len(maps)
    feature_limit = -ndtri(FEATURE_LEVEL / 2 / len(maps))
    if _largest_z(problem, maps, spread, map_mean) >= feature_limit:
        return False
    if not regions:
        return True
    means = [problem.mean_of(each.features, spread) for each in regions]
    return _largest_z(problem, np.array(means), np.ones(len(means)), map_mean) < LEAST_Z


def _explained_by_shift(problem: RotatedStudy, spread: Array, regions: list[NeededRegion]) -> float:
    """Return the sum of squares that a shift explains, as the features outside the regions show it.

    A standardised feature moves by the shift over its spread, so that is its weight.
    """
    weights = spread.max() / np.where(spread > 0, spread, np.inf)
    for region in regions:
        weights[region.features] = 0
    shifts = problem.filters * (weights.astype(problem.maps.dtype) @ problem.maps)
    squares = np.sum(shifts**2, axis=1)
    return float(np.max((shifts @ problem.y) ** 2 / np.where(squares > 0, squares, np.inf)))


def _largest_z(problem: RotatedStudy, rows: Array, scales: Array, map_mean: Array) -> float:
    """Return the largest |z| of scale * row - `map_mean` with the outcome. No row is copied."""
    y = problem.y.astype(rows.dtype)
    products = scales * (rows @ y) - map_mean @ y
    own_squares = scales**2 * np.einsum("ij,ij->i", rows, rows).astype(np.float64)
    squares = own_squares - 2 * scales * (rows @ map_mean) + map_mean @ map_mean
    squares[squares <= 1e-4 * own_squares] = np.inf  # such a row is the mean, but for rounding
    return float(np.max(np.abs(products) * np.sqrt(problem.dof / (squares * (y @ y)))))
