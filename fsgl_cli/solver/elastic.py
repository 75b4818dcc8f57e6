"""Ridge and the elastic net for either loss, by Newton's method on the dual.

The objective is loss + l1 * |b|_1 + l2 * |b|^2. The dual has one variable a subject, the
residual r, and b = soft(X' r, l1) / (2 l2). Unlike scikit-learn's solvers, this leaves the
loss's unpenalised columns unpenalised.
"""

from collections.abc import Iterable, Iterator

import numpy as np

from fsgl_cli.arrays import Array
from fsgl_cli.solver.design_matrix import DesignMatrix, Metric, ScaledDesignMatrix
from fsgl_cli.solver.losses import Loss
from fsgl_cli.solver.newton_systems import Factorised, Iterative
from fsgl_cli.solver.problem import Solution

TOL = 1e-9
CONVERGED = 1e-6  # the gap that counts as converged when rounding stops Newton's method early
MAX_STEPS = 200
RIDGE_EXTRA_STEPS = 2  # adaptive weights magnify the pilot's error; the gap only shows its square
SUFFICIENT_RISE, BACKTRACK, SHORTEST_STEP = 1e-4, 0.6, 1e-12  # Armijo's line search
# Subjects beyond which no matrix of subjects by subjects is formed.
MANY_SUBJECTS = 8_000  # the copies of that matrix would take 2 GB
MANY_IF_FEW_VOXELS = 1_000  # with under half as many voxels, iterating is the quicker way


def _has_many_subjects(design: DesignMatrix) -> bool:
    few_voxels = 2 * design.n_voxels < design.n_subjects
    return design.n_subjects > (MANY_IF_FEW_VOXELS if few_voxels else MANY_SUBJECTS)


def _soft(values: Array, threshold: float) -> Array:
    return np.asarray(values - np.clip(values, -threshold, threshold))


class _DualNewton:
    """`design` is the loss's, or for ridge any other with the same Gram matrix."""

    def __init__(self, loss: Loss, design: DesignMatrix, iterative: bool) -> None:
        self.loss, self.design = loss, design
        self.residual = loss.null_residual()
        self.last: Array | None = None  # the solution before this one
        self.system = (Iterative if iterative else Factorised)(design, loss.basis)

    def _dual(self, residual: Array, correlation: Array, l1: float, l2: float) -> float:
        return self.loss.dual_value(residual) - np.sum(_soft(correlation, l1) ** 2) / (4 * l2)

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
            move = self.system.move(coef != 0, predictor - fitted, curvature, l2)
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
    loss: Loss, lam: float, coef: Array, fitted: Array, objective: float, gap: float, n: int
) -> Solution:
    free = loss.free_coefficients(fitted)
    return Solution(lam, coef, free, np.empty(0), objective, gap, gap <= CONVERGED, n)


_Dual = tuple[Array, float, float, int]  # d with b = X' d, and the objective, gap and iterations


def _least_squares_ridge(loss: Loss, design: DesignMatrix, lams: list[float]) -> list[_Dual]:
    values, vectors = design.spectrum
    rotated = vectors @ loss.y
    duals = rotated / (values + 2 * np.array(lams)[:, None])
    objectives = (loss.y @ loss.y - duals @ (rotated * values)) / 2
    return [(d, o, 0.0, 1) for d, o in zip(duals @ vectors, objectives.tolist(), strict=True)]


def _newton_ridge(loss: Loss, design: DesignMatrix, lams: list[float]) -> list[_Dual]:
    compact = design
    if not _has_many_subjects(design):
        values, vectors = design.spectrum
        compact = DesignMatrix(np.sqrt(values)[:, None] * vectors)
    newton = _DualNewton(loss, compact, _has_many_subjects(design))
    extra_steps = RIDGE_EXTRA_STEPS * (len(lams) == 1)  # a path is only for tuning
    solved = ((lam, *newton.solve(0.0, lam, extra_steps)) for lam in lams)
    return [
        (residual / (2 * lam), objective, gap, n) for lam, residual, objective, gap, n in solved
    ]


def ridge_path(
    loss: Loss, lams: Iterable[float], freedom: Array | None = None
) -> Iterator[Solution]:
    """The penalty is lam * sum(b^2 / freedom). A voxel with no freedom stays at zero."""
    path = [float(lam) for lam in lams]
    design = loss.design if freedom is None else ScaledDesignMatrix(loss.design, np.sqrt(freedom))
    direct = loss.quadratic and not loss.free.size and min(design.voxels.shape) <= MANY_SUBJECTS
    found = (_least_squares_ridge if direct else _newton_ridge)(loss, design, path)
    duals = np.array([each[0] for each in found])
    coefs = loss.design.correlations_of_each(duals)
    if freedom is not None:
        coefs *= freedom
    if not loss.free.size:  # only the unpenalised coefficients need the fitted values
        fitted = np.zeros_like(duals)
    elif _has_many_subjects(design):
        fitted = loss.design.fitted_of_each(coefs)
    else:
        fitted = np.array([Metric(*design.spectrum, 0.0).times(dual) for dual in duals])
    for lam, coef, fit, (_, objective, gap, n) in zip(path, coefs, fitted, found, strict=True):
        yield _solution(loss, lam, coef, fit, objective, gap, n)


def elastic_net_path(loss: Loss, l1_share: float, lams: Iterable[float]) -> Iterator[Solution]:
    """The penalty is lam * (l1_share * |b|_1 + (1 - l1_share) * |b|^2 / 2)."""
    newton = _DualNewton(loss, loss.design, _has_many_subjects(loss.design))
    for lam in lams:
        l1, l2 = lam * l1_share, lam * (1 - l1_share) / 2
        residual, objective, gap, n_iter = newton.solve(l1, l2)
        coef = _soft(loss.design.correlations(residual), l1) / (2 * l2)
        yield _solution(loss, lam, coef, loss.design.fitted(coef), objective, gap, n_iter)
