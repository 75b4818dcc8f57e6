"""A primal-dual interior-point method for a loss plus a sum of norms, in few variables.

Its iteration count barely depends on the weights' range or the columns' correlation, which is
where ADMM stalls. Nothing relies on its success: the caller certifies whatever it returns.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from fsgl_cli.arrays import Array
from fsgl_cli.solver import cones as cone
from fsgl_cli.solver.cones import Cones
from fsgl_cli.solver.losses import Loss


@dataclass(frozen=True)
class InteriorPoint:
    x: Array
    predictor: Array
    dual: Array  # each row's subgradient
    vanishes: Array  # for each cone, whether its norm is zero at the optimum


def _rows(cones: Cones, x: Array) -> Array:
    return np.asarray(cones.coef * (x[cones.plus] - x[cones.minus]))


def _norms(cones: Cones, rows: Array) -> Array:
    return np.sqrt(np.add.reduceat(rows**2, cones.start[:-1]))


def _factorise(hessian: Array) -> Array | None:
    """Cholesky's factor. Duplicate columns and free levels need a ridge at rounding level."""
    diagonal = hessian.diagonal().copy()
    for ridge in (1e-14, 1e-11, 1e-8):
        np.fill_diagonal(hessian, diagonal * (1 + ridge) + 1e-300)
        factor, failed = lapack.dpotrf(hessian.T, lower=1, clean=0)
        if not failed:
            return np.asarray(factor) if np.isfinite(factor[-1, -1]) else None
    return None


def minimise(
    loss: Loss,
    columns: Array,
    cones: Cones,
    x: Array,
    tol: float,
    basis: sparse.csr_array | None = None,
) -> InteriorPoint:
    """Minimise loss(x @ columns) + the cones' norms from `x`, whose last entry stays zero.

    With `basis`, x stays in the span of its columns.
    """
    first, n_cones, n_columns = cones.start[:-1], len(cones.start) - 1, len(columns)
    x = x.copy()
    predictor = x[:n_columns] @ columns
    primal = _rows(cones, x)
    norms = _norms(cones, primal)
    scale = (norms.sum() + 0.1 * loss.value(predictor)) / n_cones
    centre = 0.03 * scale
    bounds = centre + np.hypot(centre, norms)
    dual = -primal / np.repeat(bounds, np.diff(cones.start))
    primal[first], dual[first] = bounds, 1.0
    residual, curvature = loss.derivatives(predictor)
    gram = np.zeros((len(x), len(x)))
    no_aim, imbalance = np.zeros(len(dual)), 1.0
    for iteration in range(60):
        total = float(primal @ dual)
        if total <= tol * (primal[first].sum() + loss.value(predictor)) and imbalance <= 100 * tol:
            break
        if iteration == 0 or curvature is not None:
            scaled = columns if curvature is None else columns * np.sqrt(curvature)
            gram[:n_columns, :n_columns] = scaled @ scaled.T
        hessian = gram.copy()
        point, factor = cone.scale_and_assemble(cones, primal, dual, hessian)
        cholesky = _factorise(hessian[:-1, :-1] if basis is None else basis.T @ hessian @ basis)
        if cholesky is None:
            break
        descent = np.zeros(len(x))
        descent[:n_columns] = columns @ residual
        aim = no_aim
        for predicting in (True, False):
            step = descent.copy()
            cone.add_pull(cones, point, aim, step)
            if basis is None:
                step[:-1], step[-1] = lapack.dpotrs(cholesky, step[:-1], lower=1)[0], 0.0
            else:
                step = basis @ lapack.dpotrs(cholesky, basis.T @ step, lower=1)[0]
            primal_move, dual_move, reach = cone.moves(
                cones, point, factor, primal, dual, aim, step
            )
            if predicting:
                length = min(reach, 1.0)
                left = (primal + length * primal_move) @ (dual + length * dual_move) / total
                centre = left**3 * total / n_cones
                aim = cone.corrector(cones, point, factor, dual, primal_move, dual_move, centre)
        length, move = min(0.99 * reach, 1.0), step[:n_columns] @ columns
        if not (np.isfinite(move).all() and length > 1e-6):
            break
        if curvature is not None:  # stay where the loss's quadratic model holds
            length = min(length, 1 / max((np.abs(move) / (2 + np.abs(predictor) / 2)).max(), 1e-9))
        x += length * step
        predictor = predictor + length * move
        primal += length * primal_move
        dual += length * dual_move
        imbalance *= 1 - length
        expected = None if curvature is None else residual - length * curvature * move
        residual, curvature = loss.derivatives(predictor)
        if expected is not None:
            imbalance += float(np.linalg.norm(residual - expected) / np.linalg.norm(residual))
    dual[first] = 0.0
    # Of a norm and its dual's slack, one tends to zero and the other does not.
    vanishes = _norms(cones, _rows(cones, x)) < 3 * scale * (1 - _norms(cones, dual))
    return InteriorPoint(x, predictor, -dual, vanishes)
