"""The columns that a training set keeps, with their edges and groups, as the solver wants them."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from fsgl_cli.arrays import Array
from fsgl_cli.model.dataset import Dataset
from fsgl_cli.model.preparation.pipeline import varying_columns
from fsgl_cli.solver.structure import Structure, keep_edges, membership_from_labels


@dataclass(frozen=True)
class Layout:
    """The columns that vary in a training set, in the solver's order, and their structure."""

    columns: Array
    structure: Structure
    group_ids: Array  # a label, or a column of the membership matrix; one past it for "no group"

    @classmethod
    def of(cls, data: Dataset, like: "Layout | None" = None) -> "Layout":
        """`like` is that of other subjects of the same maps, which will often do."""
        keep, groups, edges = varying_columns(data.X, data.rows), data.groups, data.edges
        keep[0] |= not keep.any()  # one column of zeros gives the intercept-only model
        if like and keep.sum() == len(like.columns) and keep[like.columns].all():
            return like
        if groups is None or groups.ndim == 1:
            labels = np.flatnonzero(keep) if groups is None else groups[keep]
            membership, ids = membership_from_labels(labels), np.unique(labels)
        else:
            stack = np.column_stack([groups[keep], ~groups[keep].any(axis=1)])
            ids = np.flatnonzero(stack.any(axis=0))
            membership = sparse.csr_array(stack[:, ids])
        edges = np.empty((0, 2), dtype=int) if edges is None else keep_edges(edges, keep)
        structure = Structure.build(membership, edges)
        return cls(np.flatnonzero(keep)[structure.order], structure, ids)
