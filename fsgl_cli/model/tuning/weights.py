"""Weights that a training set gives its own penalty: adaptive ones, and weighted ridge's."""

import numpy as np

from fsgl_cli.arrays import Array
from fsgl_cli.solver.losses import Loss
from fsgl_cli.solver.penalty import Weights
from fsgl_cli.solver.structure import Structure

FLOOR = 1e-8  # of the largest pilot coefficient; lesion maps have many zeros and ties
CORRELATION_POWER = 4  # a high one sets the weighted ridge well apart from the plain one


def weight_scale(pilot: Array) -> float:
    """The harmonic mean of the pilot's sizes, which makes the voxels' weights average one."""
    size = np.abs(pilot)
    size = size[size > FLOOR * size.max()]
    return float(len(size) / np.sum(1 / size)) if len(size) else 1.0


def adaptive_weights(pilot: Array, structure: Structure, scale: float) -> Weights:
    floor = FLOOR * np.abs(pilot).max() or 1.0
    differences = pilot[structure.edges[:, 0]] - pilot[structure.edges[:, 1]]
    sizes = (np.abs(pilot), np.abs(differences), np.sqrt(structure.group_sums(pilot**2)))
    return Weights(*(scale / np.maximum(size, floor) for size in sizes))


def ridge_freedom(loss: Loss) -> Array:
    """Each voxel's prior variance, from its correlation with what the covariates leave.

    The weighted maps keep their sum of squares, so ridge's lambdas suit them.
    """
    squares = loss.design.squared_norms
    size = np.abs(loss.design.correlations(loss.null_residual()))
    size = np.divide(size, np.sqrt(squares), out=np.zeros_like(size), where=squares > 0)
    if not size.any():
        return np.ones_like(size)
    freedom = (size / size.max()) ** CORRELATION_POWER
    return np.asarray(freedom * squares.sum() / (freedom @ squares))
