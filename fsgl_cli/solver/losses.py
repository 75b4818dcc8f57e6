"""Losses of the linear predictor, each with optional unpenalised columns profiled out."""

from abc import ABC, abstractmethod
from functools import cached_property

import numpy as np
from scipy import linalg
from scipy.special import entr, expit, logit, xlog1py

from fsgl_cli.arrays import Array
from fsgl_cli.solver import kernels
from fsgl_cli.solver.design import Design
from fsgl_cli.solver.kernels import Iterate
from fsgl_cli.solver.penalty import Terms


def unit_columns(columns: Array) -> tuple[Array, Array]:
    norms = np.linalg.norm(columns, axis=0)
    norms[norms == 0] = 1.0
    return columns / norms, norms


class Loss(ABC):
    """A loss on one data set. `free` holds unpenalised columns, a row a subject."""

    def __init__(self, design: Design, y: Array, free: Array | None = None) -> None:
        self.design = design
        self.y = np.array(y, dtype=np.float64)
        self.free = np.empty((len(y), 0)) if free is None else free
        self.basis = self.free
        if self.free.size:
            self.basis = linalg.orth(unit_columns(self.free)[0], rcond=1e-11)

    def with_free(self, columns: Array) -> "Loss":
        return type(self)(self.design, self.y, np.hstack([self.free, columns]))

    def restarted(self) -> "Loss":
        """This loss without the warm start that earlier iterations left in it."""
        return self

    def free_coefficients(self, fitted: Array) -> Array:
        if not self.free.size:
            return np.empty(0)
        columns, norms = unit_columns(self.free)
        return np.asarray(linalg.lstsq(columns, self.offset(fitted), cond=1e-11)[0] / norms)

    def null_residual(self) -> Array:
        """The residual when every penalised coefficient is zero."""
        return self.balanced(self.derivatives(self.offset(np.zeros(len(self.y))))[0])

    def profiled(self, fitted: Array) -> float:
        """The loss at X b = `fitted`, at the best unpenalised coefficients."""
        return self.value(fitted + self.offset(fitted) if self.basis.size else fitted)

    @abstractmethod
    def value(self, predictor: Array) -> float: ...

    @abstractmethod
    def derivatives(self, predictor: Array) -> tuple[Array, Array | None]:
        """The residual (minus the gradient), and the curvature unless it is 1."""

    @abstractmethod
    def offset(self, fitted: Array) -> Array:
        """The best addition to `fitted` from the unpenalised columns."""

    @abstractmethod
    def predictor_of(self, residual: Array) -> tuple[Array, Array]:
        """The predictor that has this residual, and the curvature there."""

    @abstractmethod
    def dual_value(self, residual: Array) -> float:
        """Minus the conjugate at minus `residual`."""

    @abstractmethod
    def lower_bound(self, residual: Array, largest_scale: float) -> float:
        """The dual objective at a multiple of `residual`, which is orthogonal to `free`."""

    @abstractmethod
    def iterate(
        self, terms: Terms, state: Iterate, lam: float, kappa: float, sweeps: int, n_iter: int
    ) -> float:
        """Run ADMM iterations in place, and return the last balance of residuals."""

    @abstractmethod
    def balanced(self, residual: Array) -> Array:
        """A nearby residual that is orthogonal to the unpenalised columns."""


class SquaredLoss(Loss):
    """Half the sum of squared errors."""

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
        """Of X X' + infinity times the projection on the unpenalised columns."""
        values, vectors = self.design.spectrum
        if not self.basis.size:
            return values, vectors
        factor = np.sqrt(values)[:, None] * (vectors - (vectors @ self.basis) @ self.basis.T)
        _, singular, vectors = linalg.svd(factor, full_matrices=False)
        keep = singular**2 > 1e-14 * values.max(initial=0.0)
        return (
            np.concatenate([singular[keep] ** 2, np.full(self.basis.shape[1], np.inf)]),
            np.ascontiguousarray(np.vstack([vectors[keep], self.basis.T])),
        )

    def iterate(
        self, terms: Terms, state: Iterate, lam: float, kappa: float, sweeps: int, n_iter: int
    ) -> float:
        values, vectors = self._spectrum
        single, unit = self.design.single
        return kernels.least_squares_iterations(
            terms, single, unit, state, self.y, vectors, values, lam, kappa, sweeps, n_iter
        )


class LogisticLoss(Loss):
    """The summed negative log-likelihood of y in {0, 1}."""

    def value(self, predictor: Array) -> float:
        return float(np.logaddexp(0.0, (1 - 2 * self.y) * predictor).sum())

    def derivatives(self, predictor: Array) -> tuple[Array, Array]:
        sign = 2 * self.y - 1
        wrong = expit(-sign * predictor)
        return sign * wrong, wrong * expit(sign * predictor)

    def offset(self, fitted: Array) -> Array:
        offset = np.zeros(len(fitted))
        for _ in range(100):
            residual, curvature = self.derivatives(fitted + offset)
            move = self._free_direction(residual, curvature)
            offset += self._damping(fitted + offset, move, float(residual @ move)) * move
            if np.abs(move).max() < 1e-6:  # and the error is its square
                break
        return offset

    def _free_direction(self, residual: Array, curvature: Array) -> Array:
        hessian = (self.basis.T * curvature) @ self.basis
        if len(hessian) == 1:  # the intercept alone
            return np.asarray(self.basis @ (residual @ self.basis / (hessian[0] + 1e-300)))
        return np.asarray(self.basis @ np.linalg.lstsq(hessian, residual @ self.basis, None)[0])

    def _damping(
        self, predictor: Array, move: Array, gain: float, linear: float = 0, square: float = 0
    ) -> float:
        """Backtrack on the loss plus a quadratic in the step's length."""
        longest = float(np.abs(move).max())
        length = min(1.0, 50 / longest) if longest else 1.0
        while length * longest > 0.1:  # so short a step cannot overshoot
            fall = self.value(predictor) - self.value(predictor + length * move)
            if fall - length * linear - length**2 * square >= 0.1 * length * gain:
                break
            length /= 2
        return length

    def balanced(self, residual: Array) -> Array:
        weight = np.abs(residual * (1 - np.abs(residual)))  # keeps probabilities inside (0, 1)
        return residual - weight * self._free_direction(residual, weight)

    def predictor_of(self, residual: Array) -> tuple[Array, Array]:
        wrong = np.clip(np.abs(residual), 1e-300, 1 - 1e-16)
        return (1 - 2 * self.y) * logit(wrong), wrong * (1 - wrong)

    def dual_value(self, residual: Array) -> float:
        wrong = (2 * self.y - 1) * residual
        if wrong.min() < -1e-14 * wrong.max() or wrong.max() > 1:
            return -np.inf
        wrong = np.maximum(wrong, 0.0)
        return float((entr(wrong) - xlog1py(1 - wrong, -wrong)).sum())

    def lower_bound(self, residual: Array, largest_scale: float) -> float:
        return max(self.dual_value(residual * min(1.0, largest_scale)), 0.0)

    def restarted(self) -> "Loss":
        return LogisticLoss(self.design, self.y, self.free)

    @cached_property
    def _step(self) -> "_LogisticStep":
        return _LogisticStep(self)

    def iterate(
        self, terms: Terms, state: Iterate, lam: float, kappa: float, sweeps: int, n_iter: int
    ) -> float:
        balance = 1.0
        single, unit = self.design.single
        for _ in range(n_iter):
            centre = state.fitted - state.fitted_subgradient / kappa
            residual, shift = self._step(self, centre, lam * kappa)
            balance = kernels.finish_iteration(
                terms, single, unit, state, residual, shift, lam, kappa, sweeps
            )
        return balance


class _LogisticStep:
    """ADMM's loss step by Newton's method in X's row space, reusing a Hessian while it holds.

    It keeps no reference to its loss: the cycle would keep every finished fold's matrix alive.
    """

    def __init__(self, loss: LogisticLoss) -> None:
        values, vectors = loss.design.spectrum
        self.rank = len(values)
        self.rows = np.vstack([np.sqrt(values)[:, None] * vectors, loss.basis.T])
        self.inverse_values = np.concatenate([1 / values, np.ones(loss.basis.shape[1])])
        self.weights = np.zeros(len(self.rows))
        self.predictor = np.zeros(len(loss.y))
        self.rho = 0.0
        self.curvature = np.zeros(len(loss.y))
        self.factor = np.empty((0, 0))

    def _factorise(self, curvature: Array, ridge: Array) -> None:
        scaled = self.rows * np.sqrt(curvature)
        hessian = scaled @ scaled.T
        hessian[np.diag_indices_from(hessian)] *= 1 + 1e-13
        hessian[np.diag_indices_from(hessian)] += ridge + 1e-200
        self.factor = linalg.cho_factor(hessian.T, overwrite_a=True, check_finite=False)[0]
        self.curvature = curvature

    def _stale(self, curvature: Array) -> bool:
        floor = 1e-3 * curvature.mean()
        ratio = (curvature + floor) / (self.curvature + floor + 1e-300)
        return bool(ratio.max() > 1.6 or ratio.min() < 0.3)

    def __call__(self, loss: LogisticLoss, centre: Array, rho: float) -> tuple[Array, Array]:
        rows, rank = self.rows, self.rank
        ridge = np.where(np.arange(len(rows)) < rank, rho, 0.0)
        # Start from the last predictor, which moves far less than the centre does.
        free = loss.basis @ self.weights[rank:]
        self.weights[:rank] = (rows[:rank] @ (self.predictor - centre - free)) * (
            self.inverse_values[:rank]
        )
        predictor = centre + self.weights @ rows
        for _ in range(50):
            residual, curvature = loss.derivatives(predictor)
            if rho != self.rho or self._stale(curvature):
                self._factorise(curvature, ridge)
                self.rho = rho
            gradient = rows @ residual - ridge * self.weights
            half = linalg.blas.dtrsv(self.factor, gradient, trans=1)
            change = linalg.blas.dtrsv(self.factor, half)
            move = change @ rows
            length = loss._damping(
                predictor,
                move,
                float(gradient @ change),
                float(ridge * self.weights @ change),
                0.5 * float(ridge @ change**2),
            )
            self.weights += length * change
            predictor += length * move
            # The linearised residual meets the step's optimality condition exactly.
            residual = residual - self.curvature * move
            if np.abs(move).max() < 0.1:
                if loss.dual_value(residual) > -np.inf:
                    break
                self.rho = 0.0  # it left the dual's domain, which a fresh Hessian prevents
        self.predictor = predictor
        return residual, predictor - centre - loss.basis @ self.weights[rank:]
