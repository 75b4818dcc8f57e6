"""The penalty at lambda = 1, laid out for the kernels."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fsgl_cli.arrays import Array
from fsgl_cli.solver.structure import Structure


@dataclass(frozen=True)
class Weights:
    """One positive weight for each voxel, edge and group, in the solver's order."""

    voxel: Array
    edge: Array
    group: Array

    @classmethod
    def plain(cls, structure: Structure) -> "Weights":
        ones = np.ones(structure.n_voxels)
        return cls(ones, np.ones(len(structure.edges)), np.sqrt(structure.group_sums(ones)))


class Terms(NamedTuple):
    """The three sums of the penalty. A sum whose share is zero has no edges or groups."""

    lasso: Array
    head: Array
    tail: Array
    fusion: Array
    cell_start: Array
    group_start: Array  # group g is cells group_cell[group_start[g]:group_start[g + 1]]
    group_cell: Array
    group: Array
    overlapping: bool


@dataclass(frozen=True)
class Penalty:
    structure: Structure
    terms: Terms
    pure_fusion: bool  # then each connected part has one unpenalised level

    @classmethod
    def build(cls, structure: Structure, weights: Weights, alpha: float, gamma: float) -> "Penalty":
        edges = structure.edges if gamma < 1 else structure.edges[:0]
        lasso = alpha * gamma * weights.voxel
        group = (1 - alpha) * gamma * weights.group
        cells, cell_start = structure.group_cells, structure.cell_start
        if not structure.overlapping and cells.shape[1] == structure.n_voxels:
            lasso = lasso + cells.T @ group  # a group of one voxel is a lasso term
            group = group[:0]
        if not group.any():
            group, cells, cell_start = group[:0], cells[:0], cell_start[[0, -1]]
        terms = Terms(
            lasso=np.array(lasso, dtype=np.float64),
            head=edges[:, 0].astype(np.uint32),
            tail=edges[:, 1].astype(np.uint32),
            fusion=np.array((1 - gamma) * weights.edge[: len(edges)], dtype=np.float64),
            cell_start=cell_start.astype(np.int64),
            group_start=cells.indptr.astype(np.int64),
            group_cell=cells.indices.astype(np.int64),
            group=np.array(group, dtype=np.float64),
            overlapping=structure.overlapping and len(group) > 0,
        )
        return cls(structure, terms, gamma == 0)
