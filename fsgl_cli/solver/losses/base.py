"""What the solver asks of a loss."""

from abc import ABC, abstractmethod

import numpy as np
from scipy import linalg

from fsgl_cli.arrays import Array
from fsgl_cli.solver import kernels
from fsgl_cli.solver.design_matrix import DesignMatrix
from fsgl_cli.solver.kernels import AdmmStep, Iterate
from fsgl_cli.solver.penalty import Terms

COLLINEAR = 1e-11  # unpenalised columns with a smaller singular value repeat each other


def unit_columns(columns: Array) -> tuple[Array, Array]:
    norms = np.linalg.norm(columns, axis=0)
    norms[norms == 0] = 1.0
    return columns / norms, norms


class Loss(ABC):
    """A loss on one data set. `free` holds unpenalised columns, a row a subject."""

    quadratic = False  # whether the curvature is 1 everywhere, which gives ridge a closed form

    def __init__(self, design: DesignMatrix, y: Array, free: Array | None = None) -> None:
        self.design = design
        self.y = np.array(y, dtype=np.float64)
        self.free = np.empty((len(y), 0)) if free is None else free
        self.basis = self.free
        if self.free.size:
            self.basis = linalg.orth(unit_columns(self.free)[0], rcond=COLLINEAR)

    def with_free(self, columns: Array) -> "Loss":
        return type(self)(self.design, self.y, np.hstack([self.free, columns]))

    def restarted(self) -> "Loss":
        """This loss without the warm start that earlier iterations left in it."""
        return self

    def free_coefficients(self, fitted: Array) -> Array:
        if not self.free.size:
            return np.empty(0)
        columns, norms = unit_columns(self.free)
        return np.asarray(linalg.lstsq(columns, self.offset(fitted), cond=COLLINEAR)[0] / norms)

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
    def loss_step(self, centre: Array, rho: float) -> tuple[Array, Array]:
        """The residual r at the predictor centre + M r / rho, and M r / rho.

        M is the design's metric, and the unpenalised columns are at their best.
        """

    @abstractmethod
    def response(self, rows: Array, rho: float) -> Array:
        """How far the last step's residual falls when its centre rises by each of `rows`."""

    def iterate(self, terms: Terms, state: Iterate, step: AdmmStep, n_iter: int) -> float:
        """Run ADMM iterations in place, and return the last balance of residuals."""
        rounded, metric = self.design.rounded, self.design.metric
        rho, balance = step.lam * step.kappa, 1.0
        for _ in range(n_iter):
            if metric.rest:  # the step then keeps near the last residual, where M exceeds X X'
                centre = state.fitted - metric.times(state.residual) / rho
                mismatch = state.correlation / step.lam - state.subgradient
                kernels.add_fitted(rounded, mismatch / step.kappa, centre)
            else:
                centre = state.fitted - state.fitted_subgradient / step.kappa
            residual, shift = self.loss_step(centre, rho)
            balance = kernels.finish_iteration(terms, rounded, state, residual, shift, step)
        return balance

    def iterate_exactly(self, terms: Terms, state: Iterate, step: AdmmStep, n_iter: int) -> float:
        """The same with float64 products, at several times the cost."""
        design, rho, balance = self.design, step.lam * step.kappa, 1.0
        for _ in range(n_iter):
            if design.metric.rest:
                ahead = state.coef + (state.correlation / step.lam - state.subgradient) / step.kappa
                centre = design.fitted(ahead) - design.metric.times(state.residual) / rho
            else:
                centre = design.fitted(state.coef - state.subgradient / step.kappa)
            residual, shift = self.loss_step(centre, rho)
            state.residual[:], state.correlation[:] = residual, design.correlations(residual)
            balance = kernels.finish_iteration(terms, design.rounded, state, residual, shift, step)
        state.fitted[:] = design.fitted(state.coef)
        state.fitted_subgradient[:] = design.fitted(state.subgradient)
        return balance

    def within_domain(self, residual: Array) -> Array:
        """A nearby residual that has a dual objective, given one that is balanced."""
        return residual

    @abstractmethod
    def balanced(self, residual: Array) -> Array:
        """A nearby residual that is orthogonal to the unpenalised columns."""
