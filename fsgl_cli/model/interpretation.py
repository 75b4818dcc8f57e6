"""What a fitted model's map means: its forward pattern and its clusters."""

from dataclasses import replace

import numpy as np

from fsgl_cli.arrays import Array, blocks
from fsgl_cli.model.dataset import Dataset
from fsgl_cli.model.linear import LinearModel
from fsgl_cli.solver.certificate import components


def forward_pattern(model: LinearModel, data: Dataset) -> Array:
    """Haufe et al.'s pattern: each feature's slope on the model's score, in the images' units.

    Where the model holds the covariates fixed, so does the slope.
    """
    preparation, rows = model.preparation, data.rows
    linear = replace(model, baseline=model.baseline._replace(curve=None))
    score = data.given_covariates(linear.predict(data, rows).image_score, rows)
    score, pattern = score - score.mean(axis=-1, keepdims=True), np.zeros(model.coef.shape)
    if score.any():
        squares = np.sum(score**2, axis=-1, keepdims=True)
        weight = score / np.where(squares > 0, squares, np.inf)
        for part in blocks(len(rows), len(preparation.columns)):
            pattern += weight[..., part] @ preparation.apply(data, rows[part]).T
    inverse = preparation.scaling.inverse_scale
    return preparation.spread(pattern / np.where(inverse > 0, inverse, np.inf), data.X.shape[1])


def clusters(coef: Array, edges: Array) -> list[Array]:
    """Connected voxels of one sign, by falling sum of coefficients."""
    sign = np.sign(coef)
    joined = edges[sign[edges[:, 0]] == sign[edges[:, 1]]]
    selected = np.flatnonzero(coef)
    label = components(joined[:, 0], joined[:, 1], len(coef))[selected]
    order = np.argsort(label, kind="stable")
    found = np.split(selected[order], np.flatnonzero(np.diff(label[order])) + 1)
    return sorted((voxels for voxels in found if len(voxels)), key=lambda v: -abs(coef[v].sum()))


def plateau(voxels: Array, coef: Array) -> Array:
    """Those with the largest coefficient, of which fusion makes many."""
    size = np.abs(coef[voxels])
    return np.asarray(voxels[size >= size.max() * (1 - 1e-6)])
