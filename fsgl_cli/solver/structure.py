"""Which voxels are neighbours and which share a group.

The solver works on voxels sorted into *cells*: runs of voxels that belong to the same groups.
For disjoint groups a cell is a group.
"""

from dataclasses import dataclass
from itertools import product

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from fsgl_cli.arrays import Array
from fsgl_cli.solver.jit import kernel

NEIGHBOURHOODS = {6: 1, 18: 2, 26: 3}  # the axes along which a neighbour may lie apart
_OVERLAP = {-1: slice(None, -1), 0: slice(None), 1: slice(1, None)}
LAST_COLOUR = 62  # a voxel's colours are the bits of one integer


def grid_edges(mask: Array, neighbours: int = 6) -> Array:
    """Pairs of voxels of a boolean array that share a face, each pair once.

    With 18 `neighbours` they may share only an edge, and with 26 only a corner.
    Voxels are numbered in the order of ``data[mask]``. The result has shape (m, 2).
    """
    if neighbours not in NEIGHBOURHOODS:
        raise ValueError(f"neighbours must be 6, 18 or 26, got {neighbours!r}.")
    inside = np.asarray(mask) != 0
    number = np.full(inside.shape, -1, dtype=np.int64)
    number[inside] = np.arange(np.count_nonzero(inside))
    pairs = [np.empty((0, 2), dtype=np.int64)]
    for axis in range(inside.ndim):
        along = np.swapaxes(number, 0, axis)
        both = (along[:-1] >= 0) & (along[1:] >= 0)
        found = np.column_stack([along[:-1][both], along[1:][both]])
        pairs.append(found[np.argsort(found[:, 0])])
    for step in product((-1, 0, 1), repeat=inside.ndim) if neighbours > 6 else ():
        if step > (0,) * inside.ndim and 1 < np.count_nonzero(step) <= NEIGHBOURHOODS[neighbours]:
            here, there = (number[tuple(_OVERLAP[sign * s] for s in step)] for sign in (-1, 1))
            both = (here >= 0) & (there >= 0)
            pairs.append(np.column_stack([here[both], there[both]]))
    return np.concatenate(pairs)


def keep_edges(edges: Array, keep: Array) -> Array:
    """The edges between kept voxels, renumbered for those voxels alone."""
    return (np.cumsum(keep) - 1)[edges[keep[edges].all(axis=1)]]


def membership_from_labels(labels: Array) -> sparse.csr_array:
    """A voxels-by-groups indicator matrix, with groups in the order of their sorted labels."""
    group = np.unique(labels, return_inverse=True)[1]
    return sparse.csr_array((np.ones(len(group), dtype=bool), (np.arange(len(group)), group)))


@kernel
def _edge_colours(edges: Array, n_voxels: int) -> Array:
    """Greedy colours under which edges that meet mostly differ."""
    used = np.zeros(n_voxels, dtype=np.int64)
    colours = np.zeros(len(edges), dtype=np.int64)
    for e in range(len(edges)):
        i, j = edges[e, 0], edges[e, 1]
        while colours[e] < LAST_COLOUR and (used[i] | used[j]) >> colours[e] & 1:
            colours[e] += 1
        used[i] |= 1 << colours[e]
        used[j] |= 1 << colours[e]
    return colours


@kernel
def label_sums(rows: Array, label: Array, n_labels: int) -> Array:
    """The float64 sum of the rows with each label, leaving out those labelled -1."""
    sums = np.zeros((n_labels, rows.shape[1]))
    for j in range(len(label)):
        k = label[j]
        if k >= 0:
            for i in range(rows.shape[1]):
                sums[k, i] += rows[j, i]
    return sums


@dataclass(frozen=True)
class Structure:
    """Edges and groups in the solver's voxel order."""

    order: Array  # the caller's index of each of the solver's voxels
    edges: Array  # (m, 2)
    cell_start: Array  # cell c is voxels cell_start[c]:cell_start[c + 1]
    group_cells: sparse.csr_array  # groups by cells

    @classmethod
    def build(cls, membership: sparse.csr_array, edges: Array) -> "Structure":
        """From a voxels-by-groups matrix in which every voxel has at least one group."""
        n_voxels = membership.shape[0]
        if membership.nnz == n_voxels:
            cell = np.unique(membership.indices, return_inverse=True)[1]
        else:
            patterns = np.packbits(membership.toarray(), axis=1)
            cell = np.unique(patterns, axis=0, return_inverse=True)[1].ravel()
        order = np.argsort(cell, kind="stable")
        cell_start = np.concatenate([[0], np.cumsum(np.bincount(cell))])
        group_cells = sparse.csr_array(membership[order[cell_start[:-1]]].T, dtype=np.float64)
        edges = np.ascontiguousarray(np.argsort(order)[edges], dtype=np.int64)
        # Successive edges that share no voxel can be in the processor's pipeline together.
        edges = edges[np.lexsort((edges[:, 0], _edge_colours(edges, n_voxels)))]
        return cls(order, edges, cell_start, group_cells)

    @property
    def n_voxels(self) -> int:
        return len(self.order)

    @property
    def overlapping(self) -> bool:
        return bool(self.group_cells.nnz > self.group_cells.shape[1])

    @property
    def cell_of_voxel(self) -> Array:
        return np.repeat(np.arange(len(self.cell_start) - 1), np.diff(self.cell_start))

    def group_sums(self, values: Array) -> Array:
        return np.asarray(self.group_cells @ np.add.reduceat(values, self.cell_start[:-1]))

    def part_sums(self, rows: Array) -> Array:
        """Sums of a matrix's rows over each connected part."""
        part = self.connected_parts().astype(np.int64)
        return label_sums(rows, part, int(part.max()) + 1)

    def connected_parts(self) -> Array:
        graph = sparse.coo_array(
            (np.ones(len(self.edges)), tuple(self.edges.T)), shape=(self.n_voxels,) * 2
        )
        return np.asarray(connected_components(graph, directed=False)[1])
