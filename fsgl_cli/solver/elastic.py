"""Ridge and the elastic net for either loss, by Newton's method on the dual.

The objective is loss + l1 * |b|_1 + l2 * |b|^2. The dual has one variable a subject, the
residual r, and b = soft(X' r, l1) / (2 l2). Unlike scikit-learn's solvers, this leaves the
loss's unpenalised columns unpenalised.
"""

from collections.abc import Iterable, Iterator

import numpy as np
from scipy import linalg

from fsgl_cli.arrays import Array
from fsgl_cli.solver.design import Design
from fsgl_cli.solver.losses import Loss
from fsgl_cli.solver.problem import Solution

TOL = 1e-9
CONVERGED = 1e-6  # the gap that counts as converged when rounding stops Newton's method early
MAX_STEPS = 200
RIDGE_EXTRA_STEPS = 2  # adaptive weights magnify the pilot's error; the gap only shows its square
SUFFICIENT_RISE, BACKTRACK, SHORTEST_STEP = 1e-4, 0.6, 1e-12  # Armijo's line search


def _soft(values: Array, threshold: float) -> Array:
    return np.asarray(values - np.clip(values, -threshold, threshold))


class _DualNewton:
    """`design` is the loss's, or for ridge any other with the same Gram matrix."""

    def __init__(self, loss: Loss, design: Design) -> None:
        self.loss, self.design = loss, design
        self.residual = loss.null_residual()
        self.last: Array | None = None  # the solution before this one
        self.active = np.zeros(design.n_voxels, dtype=bool)
        self.gram = np.zeros((len(loss.y), len(loss.y)))

    def _dual(self, residual: Array, correlation: Array, l1: float, l2: float) -> float:
        return self.loss.dual_value(residual) - np.sum(_soft(correlation, l1) ** 2) / (4 * l2)

    def _direction(self, coef: Array, gradient: Array, curvature: Array, l2: float) -> Array:
        for sign, changed in ((1, (coef != 0) & ~self.active), (-1, (coef == 0) & self.active)):
            for rows in self.design.blocks(np.flatnonzero(changed)):
                self.gram += sign * (rows.T @ rows)
        self.active = coef != 0
        root, basis = np.sqrt(curvature), self.loss.basis
        system = self.gram * root
        system *= root[:, None] / (2 * l2)
        system.flat[:: len(root) + 1] += 1
        factor = linalg.cho_factor(system.T, lower=True, overwrite_a=True, check_finite=False)
        both = root[:, None] * np.column_stack([gradient, basis])
        solved = root[:, None] * linalg.cho_solve(factor, both, check_finite=False)
        move, spread = solved[:, 0], solved[:, 1:]
        if basis.size:  # r stays orthogonal to the unpenalised columns
            move = move - spread @ np.linalg.lstsq(basis.T @ spread, move @ basis, None)[0]
        return np.asarray(move)

    def _extrapolate(self, l1: float, l2: float) -> None:
        """Continue the last two solutions in a straight line, if that raises the dual."""
        older, self.last = self.last, self.residual
        if older is not None:
            starts = self.residual, 2 * self.residual - older
            self.residual = max(
                starts, key=lambda r: self._dual(r, self.design.correlations(r), l1, l2)
            )

    def solve(self, l1: float, l2: float, extra_steps: int = 0) -> tuple[Array, float, float, int]:
        """The optimal residual, the objective, the relative gap and the iterations."""
        self._extrapolate(l1, l2)
        loss, correlation = self.loss, self.design.correlations(self.residual)
        final_steps = 0
        for n_iter in range(MAX_STEPS):
            coef = _soft(correlation, l1) / (2 * l2)
            fitted = self.design.fitted(coef)
            predictor, curvature = loss.predictor_of(self.residual)
            fitted += loss.basis @ ((predictor - fitted) @ loss.basis)
            primal = loss.value(fitted) + l1 * np.abs(coef).sum() + l2 * coef @ coef
            dual = self._dual(self.residual, correlation, l1, l2)
            gap = max(primal - dual, 0.0) / primal if primal else 0.0
            final_steps += gap <= TOL
            if final_steps > extra_steps or n_iter == MAX_STEPS - 1:
                break
            move = self._direction(coef, predictor - fitted, curvature, l2)
            change, length = self.design.correlations(move), 1.0
            while length > SHORTEST_STEP and not (
                self._dual(self.residual + length * move, correlation + length * change, l1, l2)
                > dual
                + (
                    -TOL * primal
                    if gap <= TOL
                    else SUFFICIENT_RISE * length * (predictor - fitted) @ move
                )
            ):
                length *= BACKTRACK
            if length <= SHORTEST_STEP:
                break
            self.residual = self.residual + length * move
            correlation = correlation + length * change
        return self.residual, float(primal), float(gap), n_iter


def _solution(
    loss: Loss, lam: float, coef: Array, objective: float, gap: float, n: int
) -> Solution:
    free = loss.free_coefficients(loss.design.fitted(coef)) if loss.free.size else np.empty(0)
    return Solution(lam, coef, free, np.empty(0), objective, gap, gap <= CONVERGED, n)


def ridge_path(
    loss: Loss, lams: Iterable[float], freedom: Array | None = None
) -> Iterator[Solution]:
    """The penalty is lam * sum(b^2 / freedom). A voxel with no freedom stays at zero."""
    design, scale = loss.design, 1.0 if freedom is None else freedom
    values, vectors = design.spectrum if freedom is None else design.weighted_spectrum(freedom)
    if loss.quadratic and not loss.free.size:
        rotated, path = vectors @ loss.y, np.fromiter(lams, float)
        duals = rotated / (values + 2 * path[:, None])
        objectives = (loss.y @ loss.y - duals @ (rotated * values)) / 2
        residuals = duals @ vectors
        coefs = scale * np.hstack([residuals @ rows.T for rows in design.blocks()])
        for lam, coef, objective in zip(path.tolist(), coefs, objectives.tolist(), strict=True):
            yield _solution(loss, lam, coef, objective, 0.0, 1)
        return
    newton = _DualNewton(loss, Design(np.sqrt(values)[:, None] * vectors))
    lams = list(lams)
    extra_steps = RIDGE_EXTRA_STEPS * (len(lams) == 1)  # a path is only for tuning
    for lam in lams:
        residual, objective, gap, n_iter = newton.solve(0.0, lam, extra_steps)
        coef = scale * design.correlations(residual) / (2 * lam)
        yield _solution(loss, lam, coef, objective, gap, n_iter)


def elastic_net_path(loss: Loss, l1_share: float, lams: Iterable[float]) -> Iterator[Solution]:
    """The penalty is lam * (l1_share * |b|_1 + (1 - l1_share) * |b|^2 / 2)."""
    newton = _DualNewton(loss, loss.design)
    for lam in lams:
        l1, l2 = lam * l1_share, lam * (1 - l1_share) / 2
        residual, objective, gap, n_iter = newton.solve(l1, l2)
        yield _solution(
            loss,
            lam,
            _soft(loss.design.correlations(residual), l1) / (2 * l2),
            objective,
            gap,
            n_iter,
        )
