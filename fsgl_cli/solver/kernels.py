"""The inner loops of ADMM: the penalty step, and the iteration built on it."""

from typing import NamedTuple

import numpy as np

from fsgl_cli.arrays import Array
from fsgl_cli.solver.design_matrix import ROUNDED_NORM, Rounded
from fsgl_cli.solver.jit import kernel
from fsgl_cli.solver.penalty import Terms

RELAXATION = 1.7  # the usual over-relaxation of ADMM
LONE_SWEEP_RELAXATION = 1.7  # for a penalty step that is not part of an iteration
SHRINKAGE_PACE = 2.0  # times a group's response; faster, and it overshoots as the flow follows it
NEGLIGIBLE_CHANGE = 1e-20  # relative; smaller ones would be float32's slow denormal numbers


class AdmmStep(NamedTuple):
    """The settings of one iteration."""

    lam: float
    kappa: float  # rho / lambda
    sweeps: Array  # the over-relaxation of each
    least_response: float  # see `Shrinkage`


class Shrinkage(NamedTuple):
    """The group term's part in a penalty step, which `prox` updates in place."""

    keep: Array  # the factor by which it scales each cell
    multiplier: Array  # of overlapping groups' balls
    least_response: float  # that edges expect of a voxel; 1 gives exact block ascent

    @classmethod
    def exact(cls, terms: Terms, multiplier: Array) -> "Shrinkage":
        return cls(np.zeros(len(terms.cell_start) - 1), multiplier, 1.0)


class Iterate(NamedTuple):
    """ADMM's state. Duals are in units of lambda, so they carry over along a path."""

    coef: Array  # z, with exact zeros
    subgradient: Array  # of the penalty at z
    flow: Array  # the edges' duals, inside their box
    residual: Array  # r, from the loss step
    correlation: Array  # X' r
    fitted: Array  # X z
    fitted_subgradient: Array  # X times the subgradient
    multiplier: Array  # of overlapping groups' balls

    def clone(self) -> "Iterate":
        return Iterate._make(map(np.ndarray.copy, self))


@kernel
def _continue_line(now: Array, before: Array, reach: float) -> None:
    for j in range(len(now)):
        now[j] += reach * (now[j] - before[j])


@kernel
def extrapolate(terms: Terms, state: Iterate, older: Iterate, reach: float) -> None:
    """Move all but the multipliers, which must stay positive, further from `older`."""
    _continue_line(state.coef, older.coef, reach)
    _continue_line(state.subgradient, older.subgradient, reach)
    _continue_line(state.flow, older.flow, reach)
    _continue_line(state.residual, older.residual, reach)
    _continue_line(state.correlation, older.correlation, reach)
    _continue_line(state.fitted, older.fitted, reach)
    _continue_line(state.fitted_subgradient, older.fitted_subgradient, reach)
    for e in range(len(state.flow)):
        state.flow[e] = min(max(state.flow[e], -terms.fusion[e]), terms.fusion[e])


@kernel
def _sweep_overlapping_groups(terms: Terms, squares: Array, multiplier: Array, keep: Array) -> None:
    """Improve each group's multiplier by a Newton step, and give each cell's shrinkage.

    The latent group prox scales a cell by M / (1 + M), where M sums its groups' multipliers.
    """
    start, cells = terms.group_start, terms.group_cell
    keep[:] = 1.0
    for g in range(len(multiplier)):
        if multiplier[g] > 0.0:
            for k in range(start[g], start[g + 1]):
                keep[cells[k]] += multiplier[g]
    for g in range(len(multiplier)):
        total, slope = 0.0, 0.0
        for k in range(start[g], start[g + 1]):
            inverse = 1.0 / keep[cells[k]]
            total += squares[cells[k]] * inverse * inverse
            slope += squares[cells[k]] * inverse * inverse * inverse
        change = -multiplier[g]
        if slope > 0.0:
            change = max(change, total / slope * (np.sqrt(total) / terms.group[g] - 1.0))
        if change != 0.0:
            multiplier[g] += change
            for k in range(start[g], start[g + 1]):
                keep[cells[k]] = max(keep[cells[k]] + change, 1.0)
    keep[:] = 0.0
    for g in range(len(multiplier)):
        if multiplier[g] > 0.0:
            for k in range(start[g], start[g + 1]):
                keep[cells[k]] += multiplier[g]
    for c in range(len(keep)):
        keep[c] /= 1.0 + keep[c]


@kernel
def _sum_of_squares(values: Array, first: int, end: int) -> float:
    """In four running sums, which the processor can add at once."""
    a = b = c = d = 0.0
    for k in range((end - first) // 4):
        j = first + 4 * k
        a += values[np.uint64(j)] ** 2
        b += values[np.uint64(j + 1)] ** 2
        c += values[np.uint64(j + 2)] ** 2
        d += values[np.uint64(j + 3)] ** 2
    for j in range(end - (end - first) % 4, end):
        a += values[j] ** 2
    return a + b + c + d


@kernel
def _soft_threshold(terms: Terms, free: Array, held: Array) -> None:
    """Split free + held anew, so that `held` has all that the lasso term can take."""
    lasso = terms.lasso
    for j in range(len(free)):
        value = free[j] + held[j]
        clipped = min(max(value, -lasso[j]), lasso[j])
        held[j] = clipped
        free[j] = value - clipped


@kernel
def _shrink(terms: Terms, free: Array, held: Array, groups: Shrinkage, response: Array) -> None:
    """Update each cell's shrinkage. Afterwards the prox is `free` times its cell's `response`."""
    start, keep = terms.cell_start, groups.keep
    _soft_threshold(terms, free, held)
    if len(terms.group) == 0:
        return
    squares = np.empty(len(keep))
    for c in range(len(keep)):
        squares[c] = _sum_of_squares(free, start[c], start[c + 1])
    if terms.overlapping:
        _sweep_overlapping_groups(terms, squares, groups.multiplier, keep)
    else:
        for c in range(len(keep)):
            exact = 1.0 - terms.group[c] / np.sqrt(squares[c])
            pace = min(SHRINKAGE_PACE * (keep[c] + groups.least_response), 1.0)
            keep[c] = max(keep[c] + pace * (exact - keep[c]), 0.0)
            response[c] = min(keep[c] + groups.least_response, 1.0)
    for c in range(len(keep)):
        share = keep[c] / response[c]
        for j in range(np.uint64(start[c]), np.uint64(start[c + 1])):  # type: ignore[assignment]
            held[j] += (1.0 - share) * free[j]
            free[j] *= share


@kernel
def _sweep_edges(terms: Terms, free: Array, flow: Array, response: Array, relax: float) -> None:
    """Let each edge in turn level its two voxels, as far as its box allows."""
    head, tail, cap, cell = terms.head, terms.tail, terms.fusion, terms.cell
    step = 0.5 * relax
    for e in range(np.uint64(terms.n_inner)):
        i, j, old, limit = head[e], tail[e], flow[e], cap[e]
        first, second = free[i], free[j]
        new = min(max(old + step * (first - second), -limit), limit)
        flow[e] = new
        free[i] = first - (new - old)
        free[j] = second + (new - old)
    for e in range(np.uint64(terms.n_inner), np.uint64(len(flow))):
        i, j, old, limit = head[e], tail[e], flow[e], cap[e]
        first, second, one, other = free[i], free[j], response[cell[i]], response[cell[j]]
        new = old + relax / (one + other) * (one * first - other * second)
        new = min(max(new, -limit), limit)
        flow[e] = new
        free[i] = first - (new - old)
        free[j] = second + (new - old)


@kernel
def prox(terms: Terms, target: Array, flow: Array, groups: Shrinkage, sweeps: Array) -> Array:
    """The penalty's prox at `target`, by ascent on its warm-started dual.

    A voxel of a nearly empty group barely responds to flow, since the group's ball takes the
    rest. Edges that allow for this move flow through such groups as fast as through any other.
    """
    head, tail, start = terms.head, terms.tail, terms.cell_start
    free, held, response = target.copy(), np.zeros(len(target)), np.ones(len(start) - 1)
    for e in range(len(flow)):
        free[head[e]] -= flow[e]
        free[tail[e]] += flow[e]
    _shrink(terms, free, held, groups, response)
    if len(flow) or terms.overlapping:
        for relax in sweeps:
            _sweep_edges(terms, free, flow, response, relax)
            _shrink(terms, free, held, groups, response)
    for c in range(len(response)):
        factor = response[c]
        for j in range(np.uint64(start[c]), np.uint64(start[c + 1])):
            free[j] *= factor
    return free


@kernel
def add_correlation(rounded: Rounded, change: Array, correlation: Array) -> None:
    """correlation += X' change. Integer sums are exact in any order, so they vectorise."""
    values, unit = rounded
    small = np.zeros(values.shape[1], dtype=np.int16)
    size = np.sqrt(_sum_of_squares(change, 0, len(change))) / ROUNDED_NORM
    if not 0.0 < size < np.inf:
        return
    for i in range(len(change)):
        small[i] = np.rint(change[i] / size)
    for j in range(len(values)):
        row, total = values[j], np.int32(0)
        for i in range(len(small)):
            total = np.int32(total + np.int32(row[i]) * np.int32(small[i]))
        correlation[j] += size * unit[j] * total


@kernel
def add_fitted(rounded: Rounded, change: Array, fitted: Array) -> None:
    """fitted += X change, reading only the voxels that changed, four at a time."""
    values, unit = rounded
    amount = change * unit
    size = np.sqrt(_sum_of_squares(amount, 0, len(amount)))
    if not 0.0 < size < np.inf:
        return
    voxel, weight = np.zeros(len(amount) + 4, np.uint32), np.zeros(len(amount) + 4, np.float32)
    count, inverse = 0, 1.0 / size
    for j in range(len(amount)):
        voxel[count], weight[count] = j, amount[j] * inverse
        count += abs(amount[j]) > NEGLIGIBLE_CHANGE * size
    weight[count] = 0.0
    total = np.zeros(values.shape[1], dtype=np.float32)
    for k in range(0, count, 4):
        a, b, c, d = weight[k], weight[k + 1], weight[k + 2], weight[k + 3]
        w, x = values[voxel[k]], values[voxel[k + 1]]
        y, z = values[voxel[k + 2]], values[voxel[k + 3]]
        for i in range(len(total)):
            first = a * np.float32(w[i]) + b * np.float32(x[i])
            total[i] += first + (c * np.float32(y[i]) + d * np.float32(z[i]))
    for i in range(len(fitted)):
        fitted[i] += size * total[i]


@kernel
def group_fitted(terms: Terms, rounded: Rounded, coef: Array, groups: Array) -> Array:
    """X coef over each of these groups alone, a row a group, with the rounded matrix's padding."""
    fitted = np.zeros((len(groups), rounded.values.shape[1]))
    for k, g in enumerate(groups):
        for c in terms.group_cell[terms.group_start[g] : terms.group_start[g + 1]]:
            run = slice(terms.cell_start[c], terms.cell_start[c + 1])
            add_fitted(Rounded(rounded.values[run], rounded.unit[run]), coef[run], fitted[k])
    return fitted


@kernel
def _shrinkage_at(terms: Terms, state: Iterate, step: AdmmStep) -> Shrinkage:
    """What it is at ADMM's fixed point, if the coefficients are right."""
    start, keep = terms.cell_start, np.zeros(len(terms.cell_start) - 1)
    if not len(state.flow) or not len(terms.group) or terms.overlapping:
        return Shrinkage(keep, state.multiplier, 1.0)
    for c in range(len(keep)):
        norm = step.kappa * np.sqrt(_sum_of_squares(state.coef, start[c], start[c + 1]))
        keep[c] = norm / (norm + terms.group[c])
    return Shrinkage(keep, state.multiplier, step.least_response)


@kernel
def finish_iteration(
    terms: Terms, rounded: Rounded, state: Iterate, residual: Array, shift: Array, step: AdmmStep
) -> float:
    """All of an iteration after its loss step, which gave r and `shift` = X X' r / rho.

    Products with the rounded matrix act on changes, so their error shrinks as the iteration
    converges. Returns the relative primal over dual residual.
    """
    coef, subgradient, correlation = state.coef, state.subgradient, state.correlation
    lam, kappa = step.lam, step.kappa
    add_correlation(rounded, residual - state.residual, correlation)
    target = np.empty(len(coef))
    gain = RELAXATION / lam
    for j in range(len(coef)):
        target[j] = kappa * coef[j] + (1.0 - RELAXATION) * subgradient[j] + gain * correlation[j]
    groups = _shrinkage_at(terms, state, step)
    scaled = prox(terms, target, state.flow, groups, step.sweeps)
    change = np.empty(len(coef))
    primal, dual, coef_size, dual_size = 0.0, 0.0, 0.0, 0.0
    inverse_kappa, inverse_lam = 1.0 / kappa, 1.0 / lam
    for j in range(len(coef)):
        change[j] = scaled[j] * inverse_kappa - coef[j]
        primal += (correlation[j] * inverse_lam - subgradient[j] - kappa * change[j]) ** 2
        coef[j] = scaled[j] * inverse_kappa
        subgradient[j] = target[j] - scaled[j]
        dual += (kappa * change[j]) ** 2
        coef_size += scaled[j] ** 2
        dual_size += subgradient[j] ** 2
    moved = np.zeros(len(residual))
    add_fitted(rounded, change, moved)
    for i in range(len(residual)):
        state.residual[i] = residual[i]
        state.fitted[i] += moved[i]
        state.fitted_subgradient[i] *= 1.0 - RELAXATION
        state.fitted_subgradient[i] += kappa * (RELAXATION * shift[i] - moved[i])
    return float(np.sqrt((primal * dual_size) / (dual * coef_size)))


@kernel
def least_squares_iterations(
    terms: Terms,
    rounded: Rounded,
    state: Iterate,
    y: Array,
    vectors: Array,
    values: Array,
    step: AdmmStep,
    n_iter: int,
) -> float:
    """Whole iterations for the squared loss, whose step is diagonal in X X' 's eigenvectors."""
    balance = 1.0
    for _ in range(n_iter):
        error = np.empty(len(y))
        for i in range(len(y)):
            error[i] = y[i] - state.fitted[i] + state.fitted_subgradient[i] / step.kappa
        rotated = np.dot(vectors, error)
        for k in range(len(values)):
            rotated[k] *= 1.0 / (1.0 + step.lam * step.kappa / values[k])
        shift = np.dot(rotated, vectors)
        balance = finish_iteration(terms, rounded, state, error - shift, shift, step)
    return balance
