"""Two ways to find the step of `elastic`'s Newton method, which has an unknown for each subject.

The step solves (1 / curvature + X X' / (2 l2)) move = gradient over the active voxels, among the
moves that are orthogonal to `basis`, the unpenalised columns.
"""

import numpy as np
from scipy import linalg
from scipy.sparse.linalg import LinearOperator, cg

from fsgl_cli.arrays import Array
from fsgl_cli.solver.design_matrix import DesignMatrix

STEP_ACCURACY, MOST_PRODUCTS = 1e-3, 500  # Newton's next step mends what is left


class Factorised:
    """By Cholesky's method, on a matrix of subjects by subjects."""

    def __init__(self, design: DesignMatrix, basis: Array) -> None:
        self.design, self.basis = design, basis
        self.active = np.zeros(design.n_voxels, dtype=bool)
        self.gram = np.zeros((design.n_subjects,) * 2)

    def move(self, active: Array, gradient: Array, curvature: Array, l2: float) -> Array:
        for sign, changed in ((1, active & ~self.active), (-1, ~active & self.active)):
            for rows in self.design.blocks(np.flatnonzero(changed)):
                self.gram += sign * (rows.T @ rows)
        self.active = active
        root, basis = np.sqrt(curvature), self.basis
        system = self.gram * root
        system *= root[:, None] / (2 * l2)
        system.flat[:: len(root) + 1] += 1
        factor = linalg.cho_factor(system.T, lower=True, overwrite_a=True, check_finite=False)
        both = root[:, None] * np.column_stack([gradient, basis])
        solved = root[:, None] * linalg.cho_solve(factor, both, check_finite=False)
        move, spread = solved[:, 0], solved[:, 1:]
        if basis.size:
            move = move - spread @ np.linalg.lstsq(basis.T @ spread, move @ basis, None)[0]
        return np.asarray(move)


class Iterative:
    """By conjugate gradients, preconditioned with the design's leading eigenvectors."""

    def __init__(self, design: DesignMatrix, basis: Array) -> None:
        self.design, self.basis = design, basis

    def move(self, active: Array, gradient: Array, curvature: Array, l2: float) -> Array:
        design, root = self.design, np.sqrt(curvature)
        barred = linalg.orth(root[:, None] * self.basis) if self.basis.size else self.basis
        values, vectors, rest = design.metric
        weight = design.squared_norms @ active / (design.sum_of_squares or 1.0) / (2 * l2)
        diagonal = 1 + weight * rest * curvature
        leading = np.sqrt(weight * values)[:, None] * vectors * (root / np.sqrt(diagonal))
        inverse = np.linalg.inv(np.eye(len(values)) + leading @ leading.T)
        leading /= np.sqrt(diagonal)

        def allowed(step: Array) -> Array:
            return np.asarray(step - barred @ (step @ barred))

        def times(step: Array) -> Array:
            fitted = design.fitted(active * design.correlations(root * step))
            return allowed(step + root * fitted / (2 * l2))

        def nearly_solved(right: Array) -> Array:
            return allowed(right / diagonal - (inverse @ (leading @ right)) @ leading)

        system, guide = (
            LinearOperator((len(root),) * 2, each, dtype=np.float64)
            for each in (times, nearly_solved)
        )
        right = allowed(root * gradient)
        step, _ = cg(system, right, rtol=STEP_ACCURACY, maxiter=MOST_PRODUCTS, M=guide)
        return np.asarray(root * step)
