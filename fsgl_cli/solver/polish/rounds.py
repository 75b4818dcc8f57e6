"""Solve by contraction: optimise a few tied levels exactly, then certify them or split them.

A solution with few distinct levels is the hard case for ADMM and the easy one here. At the
contracted optimum, a penalty step shows which voxels should leave their level. Where it shows
little, or following it gains nothing, a maximum flow either certifies the point or finds the cut.
Neither touches the data.
"""

import numpy as np

from fsgl_cli.arrays import Array
from fsgl_cli.solver import certificate
from fsgl_cli.solver.jit import kernel
from fsgl_cli.solver.kernels import LONE_SWEEP_RELAXATION, Iterate, Shrinkage, prox
from fsgl_cli.solver.penalty import Terms
from fsgl_cli.solver.polish import maxflow
from fsgl_cli.solver.polish.contract import solve_contracted
from fsgl_cli.solver.polish.routing import dual_box, roomy_flow
from fsgl_cli.solver.problem import Candidate, Problem

STIFFNESS = 10.0  # coefficients outweigh subgradients, so the penalty step keeps their order
SWEEPS, SWEEPS_GROWTH = 20, 3  # of a penalty step, which is made more exact after each stall
MAX_ROUNDS, MAX_STALLS = 25, 4  # then ADMM takes over again
CLEAR_PROGRESS, NO_PROGRESS = 10, 1e-7  # falls of the objective, in tolerances
NODE_ACCURACY, ACCURACY_RANGE = 1e-5, (1e-12, 1e-8)  # ties only show far below the tolerance
GOOD_DESCENT = 0.5  # a penalty step that gains less of what it promised calls for the exact cut
FAR_GAP = 0.1  # so far from the optimum, even a poor step's pieces help
NEW_NODES = 40  # a round frees this many pieces, and half as many as there are nodes
LEAST_MOVE = 1e-6  # relative to the largest; less is rounding
CUT_FLOOR = 1e-3  # of the largest load, so that every piece of a cut has a score
ROOMY_TOL = 1e-3  # from this gap up, a round's optimum is usually good enough as it is

# Measured costs, in the units of `Problem.sweep_cost`.
ROUND_OVERHEAD = 3e6
ROUND_SWEEPS, STEP_SWEEPS, CUT_SWEEPS = 120, 20, 80  # the graph's work, in sweeps
ROUTING_SWEEPS = 20
NEWTON_STEPS = 10
CHOLESKY_SPEED, GRAM_SPEED = 80, 25  # products in a unit of cost
ASSEMBLY_COST, CONE_COST = 9, 2000  # for each pair of nodes, and for each node
LATENT_GROWTH = 1.5  # variables a node under overlapping groups
ROUND_PASSES = 1.5  # over the data
NODE_GROWTH = 1.2  # of the small problem's cost over the rounds
FEWEST_ROUNDS, NODES_A_ROUND, FUSED_ROUNDS, UNFUSED_ROUNDS = 2, 80, 5, 3


@kernel
def _renumber(label: Array) -> Array:
    """Number the labels from 0, leaving -1 as it is."""
    number, count = np.full(label.max() + 2, -1), 0
    renumbered = np.full(len(label), -1)
    for j in range(len(label)):
        if label[j] >= 0:
            if number[label[j]] < 0:
                number[label[j]] = count
                count += 1
            renumbered[j] = number[label[j]]
    return renumbered


@kernel
def _differs(terms: Terms, values: Array) -> Array:
    """For each edge, whether its voxels' values differ."""
    differs = np.empty(len(terms.head), dtype=np.bool_)
    for e in range(len(differs)):
        differs[e] = values[terms.head[e]] != values[terms.tail[e]]
    return differs


@kernel
def _inside_nodes(terms: Terms, flow: Array, node: Array) -> Array:
    """The flow, with the edges between nodes marked as full."""
    marked = flow.copy()
    for e in range(len(flow)):
        if node[terms.head[e]] != node[terms.tail[e]]:
            marked[e] = terms.fusion[e]
    return marked


class Polisher:
    """`node` is the current contraction: a label a voxel, and -1 for those held at zero."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self.terms = problem, problem.terms
        self.node = np.full(problem.design.n_voxels, -1)
        self.n_nodes = 0
        self.spent = 0.0  # in the units of `Problem.sweep_cost`

    def start_from(self, coef: Array) -> None:
        """Make a node of each connected level of `coef`."""
        terms = self.terms
        zone = certificate.flat_zones(terms, terms.fusion * _differs(terms, coef))
        self._set_nodes(np.where((coef != 0) | self.problem.penalty.pure_fusion, zone, -1))

    def _set_nodes(self, label: Array) -> None:
        if self.terms.overlapping:
            held = label >= 0
            code = label[held] * len(label) + self.problem.cell[held]
            label[held] = np.unique(code, return_inverse=True)[1]
        self.node = _renumber(label)
        self.n_nodes = int(self.node.max()) + 1

    def _contracted_cost(self) -> float:
        design, k = (
            self.problem.design,
            self.n_nodes * (LATENT_GROWTH if self.terms.overlapping else 1.0),
        )
        step = k**3 / CHOLESKY_SPEED + ASSEMBLY_COST * k**2 + CONE_COST * k
        dense = NEWTON_STEPS * step + ROUND_OVERHEAD + design.n_subjects * k**2 / GRAM_SPEED
        return dense + ROUND_PASSES * design.voxels.size

    @property
    def least_cost(self) -> float:
        return FEWEST_ROUNDS * (ROUND_OVERHEAD + ROUND_SWEEPS * self.problem.sweep_cost)

    def expected_cost(self) -> float:
        most = FUSED_ROUNDS if len(self.terms.fusion) else UNFUSED_ROUNDS
        rounds = min(FEWEST_ROUNDS + self.n_nodes / NODES_A_ROUND, most)
        return rounds * (
            NODE_GROWTH * self._contracted_cost() + ROUND_SWEEPS * self.problem.sweep_cost
        )

    def _penalty_step(
        self, lam: float, coef: Array, state: Iterate, sweeps: int
    ) -> tuple[Array, Array, float]:
        """A prox-gradient step from `coef`: its pieces, their scores, and its share of descent."""
        terms, gradient = self.terms, state.correlation / lam
        size = np.linalg.norm(coef)
        centre = coef * (STIFFNESS * np.linalg.norm(gradient[coef != 0]) / size if size else 0.0)
        if terms.overlapping:
            norms = certificate.group_norms(terms, centre, state.multiplier)
            state.multiplier[:] = norms / terms.group
        level = certificate.penalty_value(terms, centre, state.multiplier)
        groups = Shrinkage.exact(terms, state.multiplier)
        moved = prox(
            terms, centre + gradient, state.flow, groups, np.full(sweeps, LONE_SWEEP_RELAXATION)
        )
        state.subgradient[:] = centre + gradient - moved
        self.spent += (sweeps * (len(state.flow) > 0) + STEP_SWEEPS) * self.problem.sweep_cost
        flat = certificate.flatten(moved, certificate.flat_zones(terms, state.flow))
        penalty = certificate.penalty_value(terms, flat, state.multiplier)
        gain = level - penalty + float((flat - centre) @ (gradient - (flat - centre) / 2))
        allowed = 0.5 * float(np.sum((moved - centre) ** 2))
        piece = certificate.flat_zones(terms, _inside_nodes(terms, state.flow, self.node))
        move = certificate.flatten(moved, piece) - centre
        drift = np.bincount(self.node + 1, move) / np.maximum(np.bincount(self.node + 1), 1)
        drift[0] = 0.0
        return piece, move - drift[self.node + 1], gain / allowed if allowed else 1.0

    def _cut(
        self, lam: float, best: Candidate, state: Iterate, optimal_flow: Array, tol: float
    ) -> tuple[float, Array, Array]:
        """Route the gradient exactly. Returns the gap, and the pieces of a minimum cut."""
        terms, problem = self.terms, self.problem
        self.spent += CUT_SWEEPS * problem.sweep_cost
        tied = ~_differs(terms, best.coef)
        flow = np.where(tied, state.flow, optimal_flow)
        centre, slack = dual_box(problem, best, state, tol / 2)
        load = certificate.remainder(terms, state.correlation / lam, flow) - centre
        cap = terms.fusion * (1 + tol / 2)
        flow, side, left = maxflow.balance(terms.head, terms.tail, cap, tied, flow, load, slack)
        gap = problem.gap(best.objective, problem.lower_bound(lam, state._replace(flow=flow)))
        state.flow[:] = np.clip(flow, -terms.fusion, terms.fusion)
        return gap, *self._pieces_of_cut(side, left)

    def _pieces_of_cut(self, side: Array, left: Array) -> tuple[Array, Array]:
        apart = self.terms.fusion * _differs(self.terms, side)
        piece = certificate.flat_zones(self.terms, _inside_nodes(self.terms, apart, self.node))
        return piece, side * (np.abs(left) + CUT_FLOOR * np.abs(left).max())

    def _loose_round(self, lam: float, best: Candidate, state: Iterate, tol: float) -> float:
        """Certify by a roomy flow, or else split by its cut and by a penalty step."""
        terms, problem = self.terms, self.problem
        self.spent += ROUTING_SWEEPS * problem.sweep_cost
        flow, side, left = roomy_flow(problem, lam, best, state, tol)
        gap = problem.gap(best.objective, problem.lower_bound(lam, state._replace(flow=flow)))
        boxed = np.clip(flow, -terms.fusion, terms.fusion)
        np.copyto(state.flow, boxed, where=~_differs(terms, best.coef))
        state.subgradient[:] = state.correlation / lam
        if gap > tol:
            piece, move, _ = self._penalty_step(lam, best.coef, state, SWEEPS)
            self._free(*self._pieces_of_cut(side, left))
            self._free(piece, move)
        return gap

    def _free(self, piece: Array, move: Array) -> None:
        """Give a node each to the pieces that move the most."""
        score = np.abs(np.bincount(piece, move)) / np.sqrt(np.maximum(np.bincount(piece), 1))
        moving = score[score > LEAST_MOVE * score.max()]
        if len(moving):
            room = min(NEW_NODES + self.n_nodes // 2, len(moving))
            freed = (score >= np.partition(moving, -room)[-room])[piece]
            label = self.node.copy()
            code = piece[freed] * (self.n_nodes + 1) + label[freed] + 1
            label[freed] = self.n_nodes + np.unique(code, return_inverse=True)[1]
            self._set_nodes(label)

    def anticipate(self, lam: float, last: Array, state: Iterate) -> None:
        """Nodes for a new lambda: the last levels, split as the extrapolated residual asks."""
        self.start_from(last)
        self._free(*self._penalty_step(lam, last, state, SWEEPS)[:2])

    def _solve_nodes(self, lam: float, state: Iterate, tol: float) -> bool:
        problem = self.problem
        self.spent += self._contracted_cost()
        if self.n_nodes:
            found = solve_contracted(
                problem, lam, self.node, state.coef, state.flow, state.multiplier > 0, tol
            )
            if found is None:
                return False
            state.coef[:], state.fitted[:], state.flow[:] = found.coef, found.fitted, found.flow
            state.residual[:] = problem.loss.balanced(found.residual)
            if found.latent_norms is not None:
                state.multiplier[:] = found.latent_norms / self.terms.group
        else:
            state.coef[:], state.fitted[:], state.residual[:] = 0.0, 0.0, problem.null_residual
        state.correlation[:] = problem.design.correlations(state.residual)
        return True

    def run(
        self, lam: float, state: Iterate, tol: float, max_rounds: int, budget: float
    ) -> tuple[Candidate | None, float, int]:
        """Rounds from the current nodes and `state`, which ends at the last round's solution."""
        problem, best, gap, previous = self.problem, None, np.inf, np.inf
        stalls, done, accuracy = 0, 0, float(np.clip(NODE_ACCURACY * tol, *ACCURACY_RANGE))
        while done < min(max_rounds, MAX_ROUNDS) and stalls < MAX_STALLS and self.spent < budget:
            done += 1
            if not self._solve_nodes(lam, state, accuracy):
                break
            best = problem.candidate(
                lam, state.coef.copy(), state.fitted.copy(), state.multiplier.copy()
            )
            if best.objective < previous * (1 - CLEAR_PROGRESS * tol):
                self.start_from(best.coef)  # with progress this good, dropping nodes cannot cycle
            stalls += best.objective > previous * (1 - NO_PROGRESS * tol)
            previous = best.objective
            if tol >= ROOMY_TOL and len(state.flow) and not stalls:
                if (gap := self._loose_round(lam, best, state, tol)) <= tol:
                    break
                continue
            optimal_flow = state.flow.copy()
            piece, move, share = self._penalty_step(
                lam, best.coef, state, SWEEPS * SWEEPS_GROWTH**stalls
            )
            gap = problem.gap(best.objective, problem.lower_bound(lam, state))
            if gap <= tol:
                break
            if len(state.flow) and (share < GOOD_DESCENT or stalls):
                gap, *cut = self._cut(lam, best, state, optimal_flow, tol)
                if gap <= tol:
                    break
                self._free(*cut)
            if share > 0 or stalls or gap > FAR_GAP:
                self._free(piece, move)
        return best, gap, done
