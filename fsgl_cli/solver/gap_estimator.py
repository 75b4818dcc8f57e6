"""Estimate an iterate's gap, spending on better bounds only when they are likely to close it.

The estimates use the rounded matrix, so they prove nothing: `Problem.certify` has the last word.
"""

from collections.abc import Iterator

import numpy as np

from fsgl_cli.arrays import Array
from fsgl_cli.solver import certificate
from fsgl_cli.solver.kernels import Iterate
from fsgl_cli.solver.problem import LOOSEST_PRUNED, Candidate, Problem
from fsgl_cli.solver.repair import Repair

REPAIR_ATTEMPTS, SECOND_ATTEMPT_GAIN = 2, 3  # a second attempt shrinks the gap by at most this
FIRST_OPTIMISM = 1.15  # a repaired gap over the foreseen one, until it is measured
OPTIMISM_RANGE = 1.0, 3.0
RIPPLE_LEFT = 0.25  # of the edges' part of the gap, after flattening
FLATTEN_REACH = 1.3  # tolerances; a gap foreseen to stay above this is not worth flattening for


class GapEstimator:
    def __init__(self, problem: Problem, lone: bool) -> None:
        """A `lone` fit reports its map, so it is given exact ties wherever the tolerance allows."""
        self.problem, self.lone = problem, lone
        self.repairs = len(problem.terms.group) > 0 and problem.large
        self.optimism = FIRST_OPTIMISM
        self.edge_share = 0.0  # of the last gap, from edges whose flow is not yet right

    def restart(self) -> None:
        self.optimism = FIRST_OPTIMISM

    def estimate(
        self, lam: float, state: Iterate, rho: float, tol: float
    ) -> tuple[Candidate, float]:
        """The best candidate and its gap. The state's residual may be replaced by a better one."""
        problem = self.problem
        best = problem.candidate(lam, state.coef, state.fitted, state.multiplier)
        repair = Repair(problem, lam, state) if self.repairs else None
        if repair is not None and repair.possible:
            lower, optimism = repair.foreseen_bound(), self.optimism
        else:
            repair, lower, optimism = None, problem.lower_bound(lam, state), 1.0
        gap = optimism * problem.gap(best.objective, lower)
        if len(state.flow):
            ripple = lam * certificate.edge_gap(problem.terms, state.coef, state.flow)
            self.edge_share = optimism * ripple / (gap * best.objective) if gap else 0.0
            hoped = gap * (1 - (1 - RIPPLE_LEFT) * min(self.edge_share, 1.0))
            if hoped > FLATTEN_REACH * tol:
                return best, hoped
            for zone in self._zones(state, tol, needed=gap > tol):
                flat = problem.flattened(lam, state, zone)
                flat_gap = optimism * problem.gap(flat.objective, lower)
                if flat_gap <= max(gap, tol):
                    best, gap = flat, flat_gap
                    if gap <= tol:
                        break
        if repair is None or gap > tol:
            return best, gap
        return best, self._repaired_gap(repair, best, rho, tol, gap / optimism)

    def _zones(self, state: Iterate, tol: float, needed: bool) -> Iterator[Array]:
        """Ways to tie voxels, the most thorough first."""
        terms, wants_ties = self.problem.terms, self.lone or tol <= LOOSEST_PRUNED
        if wants_ties:
            yield certificate.flat_zones(terms, state.flow)
        if wants_ties or (needed and self.edge_share > 0):
            yield certificate.ripple_zones(terms, state.coef, state.flow)

    def _repaired_gap(
        self, repair: Repair, best: Candidate, rho: float, tol: float, foreseen: float
    ) -> float:
        problem, lam, state = self.problem, repair.lam, repair.state
        kept, gap = state, np.inf
        if repair.overshoot <= tol:
            gap = problem.gap(best.objective, problem.lower_bound(lam, state))
            if gap <= tol:
                return gap
        for repaired in repair.attempts(rho, REPAIR_ATTEMPTS):
            found = problem.gap(best.objective, problem.lower_bound(lam, repaired))
            if found < gap:
                kept, gap = repaired, found
            if not tol < found < SECOND_ATTEMPT_GAIN * tol:
                break
        if gap > tol:
            plain = problem.gap(best.objective, problem.lower_bound(lam, state))
            kept, gap = (state, plain) if plain < gap else (kept, gap)
        self.optimism = float(np.clip(gap / max(foreseen, 1e-300), *OPTIMISM_RANGE))
        if gap <= tol:
            state.residual[:], state.correlation[:] = kept.residual, kept.correlation
        return gap
