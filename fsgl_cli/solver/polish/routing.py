"""What a maximum flow must achieve in order to certify a contracted optimum."""

import math

import numpy as np

from fsgl_cli.arrays import Array
from fsgl_cli.solver import certificate
from fsgl_cli.solver.kernels import Iterate
from fsgl_cli.solver.polish import maxflow
from fsgl_cli.solver.problem import Candidate, Problem

BOX_WIDTH = 1e-4  # relative; a flow cannot hit an interval of no width
MARGIN_RANGE, BISECTIONS = (0.5, 20.0), 8  # in tolerances
USED_TOLERANCE = 0.98  # the rest is left for rounding


def dual_box(
    problem: Problem, best: Candidate, state: Iterate, margin: float
) -> tuple[Array, Array]:
    """Centres and half-widths of a box within (1 + margin) times the dual ball.

    It is tight at nonzero voxels. An empty group's ball is shared out as the last penalty
    step shared it, and what that left unused is shared evenly.
    """
    terms, coef, structure = problem.terms, best.coef, problem.penalty.structure
    centre, slack = terms.lasso * np.sign(coef), terms.lasso * (coef == 0)
    if len(terms.group):
        cell, cells = problem.cell, structure.group_cells
        share = certificate.group_norms(terms, coef, best.multiplier) / terms.group
        total = (share @ cells)[cell]
        empty = total <= 1e-50 * total.max()
        centre += coef / np.where(empty, 1.0, total)
        used = np.abs(certificate.remainder(terms, state.subgradient, state.flow))
        used = np.maximum(used - terms.lasso, 0.0)
        count, mass = structure.group_sums(empty * 1.0), structure.group_sums(used * empty)
        spare = np.maximum(terms.group**2 - structure.group_sums(used**2), 0.0)
        even = (np.sqrt(mass**2 + count * spare) - mass) / np.maximum(count, 1)
        least = np.full(cells.shape[1], np.inf)
        np.minimum.at(least, cells.indices, np.repeat(even, np.diff(cells.indptr)))
        slack += np.where(empty, used + least[cell], 0.0)
    return centre * (1 + margin - BOX_WIDTH), slack * (1 + margin) + BOX_WIDTH * np.abs(centre)


def _widest_margin(problem: Problem, best: Candidate, residual: Array, tol: float) -> float:
    """How far outside the dual ball the residual may lie, and still prove the tolerance."""
    low, high = (tol * multiple for multiple in MARGIN_RANGE)
    for _ in range(BISECTIONS):
        middle = math.sqrt(low * high)
        gap = problem.gap(best.objective, problem.loss.lower_bound(residual, 1 / (1 + middle)))
        low, high = (middle, high) if gap < USED_TOLERANCE * tol else (low, middle)
    return low


def roomy_flow(
    problem: Problem, lam: float, best: Candidate, state: Iterate, tol: float
) -> tuple[Array, Array, Array]:
    """`maxflow.balance` over every edge, with all the room that the tolerance gives.

    It certifies points that an exact cut would split further.
    """
    terms, margin = problem.terms, _widest_margin(problem, best, state.residual, tol)
    centre, slack = dual_box(problem, best, state, margin)
    load = certificate.remainder(terms, state.correlation / lam, state.flow)
    cap, every = terms.fusion * (1 + margin), np.ones(len(state.flow), dtype=bool)
    return maxflow.balance(
        terms.head, terms.tail, cap, every, state.flow, load, np.abs(centre) + slack
    )
