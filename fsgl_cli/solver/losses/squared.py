"""The squared loss, whose ADMM step is a linear solve."""

from functools import cached_property

import numpy as np
from scipy import linalg

from fsgl_cli.arrays import Array
from fsgl_cli.solver import kernels
from fsgl_cli.solver.design_matrix import RANK_TOL
from fsgl_cli.solver.kernels import AdmmStep, Iterate
from fsgl_cli.solver.losses.base import Loss
from fsgl_cli.solver.penalty import Terms


class SquaredLoss(Loss):
    """Half the sum of squared errors."""

    quadratic = True

    def value(self, predictor: Array) -> float:
        error = self.y - predictor
        return 0.5 * float(error @ error)

    def derivatives(self, predictor: Array) -> tuple[Array, None]:
        return self.y - predictor, None

    def offset(self, fitted: Array) -> Array:
        return np.asarray(self.basis @ ((self.y - fitted) @ self.basis))

    def balanced(self, residual: Array) -> Array:
        return residual - self.basis @ (residual @ self.basis) if self.basis.size else residual

    def predictor_of(self, residual: Array) -> tuple[Array, Array]:
        return self.y - residual, np.ones(len(residual))

    def dual_value(self, residual: Array) -> float:
        return float(residual @ (self.y - residual / 2))

    def lower_bound(self, residual: Array, largest_scale: float) -> float:
        inner, square = float(residual @ self.y), float(residual @ residual)
        scale = min(largest_scale, max(inner, 0.0) / square) if square else 0.0
        return scale * inner - 0.5 * scale**2 * square

    @cached_property
    def _spectrum(self) -> tuple[Array, Array]:
        """Of the metric's leading part + infinity times the projection on unpenalised columns."""
        values, vectors, _ = self.design.metric
        if not self.basis.size:
            return values, vectors
        factor = np.sqrt(values)[:, None] * (vectors - (vectors @ self.basis) @ self.basis.T)
        _, singular, vectors = linalg.svd(factor, full_matrices=False)
        keep = singular**2 > RANK_TOL * values.max(initial=0.0)
        return (
            np.concatenate([singular[keep] ** 2, np.full(self.basis.shape[1], np.inf)]),
            np.ascontiguousarray(np.vstack([vectors[keep], self.basis.T])),
        )

    def response(self, rows: Array, rho: float) -> Array:
        (values, vectors), rest = self._spectrum, self.design.metric.rest
        shift = ((rows @ vectors.T) / (1 + (rho + rest) / values)) @ vectors
        return np.asarray((rows - shift) / (1 + rest / rho))

    def loss_step(self, centre: Array, rho: float) -> tuple[Array, Array]:
        residual = self.response(self.y - centre, rho)
        return residual, self.y - centre - residual

    def iterate(self, terms: Terms, state: Iterate, step: AdmmStep, n_iter: int) -> float:
        if self.design.metric.rest:
            return super().iterate(terms, state, step, n_iter)
        values, vectors = self._spectrum  # one compiled loop, which small problems need
        return kernels.least_squares_iterations(
            terms, self.design.rounded, state, self.y, vectors, values, step, n_iter
        )
