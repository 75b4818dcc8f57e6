"""ADMM's settings, adapted to the iterations so far. They change effort, and never the proof."""

import math
from functools import cache, cached_property

import numpy as np

from fsgl_cli.arrays import Array
from fsgl_cli.solver.kernels import AdmmStep, Iterate
from fsgl_cli.solver.problem import Problem

BALANCE_AIM = 0.5  # a primal residual twice the dual one converges fastest
YOUNG_ITERATIONS, YOUNG_CHANGE = 5, (0.1, 3.0)  # a guessed rho can be a hundred times too large
REBALANCE_EVERY = 10  # iterations that the residuals need to settle after a change of rho
RHO_CHANGE = 0.3, 3.0  # wider steps overshoot
LAST_BLOCK_WEIGHT = 0.25  # for each iteration since the last change, when a solve ends
EMPTY_PATIENCE = 50  # iterations for which rho rises while the model is still empty
REBALANCE_FADES_AFTER = 200  # iterations; ADMM converges once rho settles
# Once every sign is settled the balance asks for an ever smaller rho, which magnifies rounding.
RHO_FLOOR = 1e-6  # of the least that the rounded matrix allows
TALL_RHO_FLOOR = 1e-3  # of X' X's least eigenvalue; below it the loss step no longer changes

FIRST_SWEEPS = 6
EDGE_SHARE = 0.4  # of the gap; while the edges hold more, sweeps gain more than iterations
SWEEPS_RANGE, SWEEPS_CHANGE = (4, 16), (0.8, 1.4)  # in all, and at one check
SWEEPS_GROW_EVERY, MOST_SWEEPS = 25, 30  # ever more exact penalty steps ensure convergence
SWEEP_RELAXATION, CALMING_SWEEPS = 1.5, 4  # it carries flow further, and leaves ripples to calm

STALL_WINDOW, STALL_FALL = 15, 0.7  # the best gap must fall so far within so many iterations
RESPONSE_GROWTH = 10  # at a stall: the quick sweeps can oscillate, and exact ones cannot


@cache
def _relaxations(n_sweeps: int) -> Array:
    return np.interp(np.arange(n_sweeps)[::-1], [0, CALMING_SWEEPS], [1.0, SWEEP_RELAXATION])


class Steering:
    """`done` counts the iterations at the current lambda."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.kappa = 0.0  # rho / lambda; zero while ADMM has no scale
        self.young = self.done = 0
        self.balance, self.sweeps = 1.0, float(FIRST_SWEEPS)
        self.least_response = problem.least_response
        self.progress = 0, np.inf  # the iteration and the gap when that last fell clearly

    def forget_scale(self) -> None:
        self.kappa = 0.0

    def start(self, lam: float, state: Iterate) -> None:
        self.done, self.progress = 0, (0, np.inf)
        relaxed = self.least_response / RESPONSE_GROWTH
        self.least_response = max(relaxed, self.problem.least_response)
        if not self.kappa:
            self.kappa, self.young = self._first_kappa(lam, state), YOUNG_ITERATIONS

    def _first_kappa(self, lam: float, state: Iterate) -> float:
        """The ratio of subgradient to coefficients, or a guess at it from the data's scale."""
        if state.coef.any() and state.subgradient.any():
            return float(np.linalg.norm(state.subgradient) / np.linalg.norm(state.coef))
        values, _, rest = self.problem.design.metric
        return float(np.sqrt(values.max() * (rest or values[len(values) // 2]))) / lam

    @cached_property
    def _rho_floor(self) -> float:
        design = self.problem.design
        values, _, rest = design.metric
        tall = self.problem.loss.quadratic and not rest and len(values) == design.n_voxels
        return max(RHO_FLOOR * design.least_rho, TALL_RHO_FLOOR * values.min() if tall else 0.0)

    def advance(self, lam: float, state: Iterate, count: int) -> None:
        problem, end = self.problem, self.done + count
        while self.done < end:
            block = 1 if self.young else REBALANCE_EVERY - self.done % REBALANCE_EVERY
            block = min(block, end - self.done)
            self.kappa = max(self.kappa, self._rho_floor / lam)
            sweeps = round(min(self.sweeps + self.done / SWEEPS_GROW_EVERY, MOST_SWEEPS))
            step = AdmmStep(lam, self.kappa, _relaxations(sweeps), self.least_response)
            exact = self._needs_exact_products(lam * self.kappa, state)
            iterate = problem.loss.iterate_exactly if exact else problem.loss.iterate
            self.balance = iterate(problem.terms, state, step, block)
            self.done += block
            if self.young:
                self.young -= 1
                if self.balance > 0:
                    self._rebalance(state, YOUNG_CHANGE, 1.0)
            elif self.done % REBALANCE_EVERY == 0:
                self._rebalance(state, RHO_CHANGE, 1.0)

    def _needs_exact_products(self, rho: float, state: Iterate) -> bool:
        """Only far below the usual lambdas. A loss with little curvature damps the error."""
        least, loss = self.problem.design.least_rho, self.problem.loss
        return rho < least and rho < least * loss.predictor_of(state.residual)[1].max()

    def note(self, gap: float, edge_share: float) -> None:
        """Respond to a gap that is still too wide, of which the edges hold `edge_share`."""
        change = _within(edge_share / EDGE_SHARE, SWEEPS_CHANGE)
        self.sweeps = _within(self.sweeps * change, SWEEPS_RANGE)
        then, best = self.progress
        if gap < STALL_FALL * best:
            self.progress = self.done, gap
        elif self.done - then >= STALL_WINDOW:
            self.progress = self.done, best
            self.least_response = min(RESPONSE_GROWTH * self.least_response, 1.0)

    def finish(self, state: Iterate) -> None:
        self._rebalance(state, RHO_CHANGE, self.done % REBALANCE_EVERY * LAST_BLOCK_WEIGHT)

    def _rebalance(self, state: Iterate, limits: tuple[float, float], weight: float) -> None:
        """Even out the relative residuals."""
        change = math.sqrt(BALANCE_AIM * self.balance) if math.isfinite(self.balance) else 1.0
        if not self.balance > 0 and not state.coef.any():
            change = math.inf if self.done <= EMPTY_PATIENCE else 1.0
        fading = (REBALANCE_FADES_AFTER / self.done) ** 2
        self.kappa *= _within(change, limits) ** min(1.0, weight, fading)


def _within(value: float, limits: tuple[float, float]) -> float:
    return min(max(value, limits[0]), limits[1])
