"""Patches: sets of features that may act together, from the fusion graph and the groups.

Neither the maps nor the outcome is read, so the same patches serve every permutation.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from fsgl_cli.arrays import Array
from fsgl_cli.solver.jit import kernel
from fsgl_cli.solver.structure import membership_from_labels

# Each is about 2.5 times the last. In a volume, 7 and 19 are a voxel with its 6 and 18 neighbours.
SIZES = (1, 3, 7, 19, 50, 125, 300, 750, 2000)
CORE = 1 / 6  # of a patch, around its centre; no other patch of that size is centred there
GROUP, WHOLE_MASK = -1, -2  # in `Patches.scale`


@dataclass(frozen=True)
class Patches:
    """Neighbourhoods by rising size, then the groups in their order, and last the whole mask."""

    members: sparse.csr_array  # patches by features, True for a member
    scale: Array  # each patch's entry of `SIZES`, or `GROUP`, or `WHOLE_MASK`
    centre: Array  # the feature from which a neighbourhood grew, and -1 for other patches
    adjacency: sparse.csr_array  # of the graph, features by features

    def __len__(self) -> int:
        return len(self.scale)

    @property
    def sizes(self) -> Array:
        """The number of features in each patch."""
        return np.diff(self.members.indptr)


def patches_of(edges: Array | None, n_features: int, groups: Array | None = None) -> Patches:
    """Return the patches of a graph whose `edges` have shape (n_edges, 2).

    `groups` has a label for each feature, or is features by groups. Groups keep the order of their
    sorted labels or their columns, and one without a feature is left out. Without edges, the only
    neighbourhoods are the single features.
    """
    adjacency = adjacency_of(edges, n_features)
    neighbourhoods, scale, centre = _neighbourhoods(adjacency)
    group_members = _group_members(groups, n_features)
    whole_mask = sparse.csr_array(np.ones((1, n_features), dtype=bool))
    # With 64-bit indices in one part, the whole would have them, and be nearly twice as large.
    group_members.indices = group_members.indices.astype(np.int32)
    group_members.indptr = group_members.indptr.astype(np.int32)
    members = sparse.vstack([neighbourhoods, group_members, whole_mask], "csr", bool)
    scale = np.concatenate([scale, np.full(group_members.shape[0], GROUP), [WHOLE_MASK]])
    centre = np.concatenate([centre, np.full(len(scale) - len(centre), -1)])
    return Patches(sparse.csr_array(members), scale, centre, adjacency)


def adjacency_of(edges: Array | None, n_features: int) -> sparse.csr_array:
    """Return the symmetric boolean matrix, features by features, of which are neighbours."""
    if edges is None:
        edges = np.empty((0, 2), dtype=int)
    ends = np.concatenate([edges, edges[:, ::-1]]).T
    return sparse.csr_array((np.ones(ends.shape[1], dtype=bool), tuple(ends)), (n_features,) * 2)


def _group_members(groups: Array | None, n_features: int) -> sparse.csr_array:
    if groups is None:
        return sparse.csr_array((0, n_features), dtype=bool)
    if groups.ndim == 1:
        return sparse.csr_array(membership_from_labels(groups).T)
    return sparse.csr_array(groups[:, groups.any(axis=0)].T != 0)


def _neighbourhoods(adjacency: sparse.csr_array) -> tuple[sparse.csr_array, Array, Array]:
    """Return the distinct neighbourhoods, as patches by features, and their scales and centres.

    None holds more than half of the features, for that would only imitate the whole mask.
    """
    n_features = adjacency.shape[0]
    first_edge = adjacency.indptr.astype(np.int64)
    neighbour = adjacency.indices.astype(np.int64)
    largest = max(n_features // 2, 1)
    # Sums of random numbers tell the sets apart. Whole numbers add up alike in any order.
    keys = np.random.default_rng(0).integers(2**63, size=n_features, dtype=np.uint64)
    matrices, scales, centres, fingerprints = [], [], [], []
    for size, next_size in zip(SIZES, (*SIZES[1:], n_features + 1), strict=True):
        if size > largest:
            break
        # Ties can make a neighbourhood so large that it belongs to the next size.
        start, features = _grow(first_edge, neighbour, size, min(next_size - 1, largest))
        centres.append(features[start[:-1]])
        fingerprints.append(np.add.reduceat(keys[features], start[:-1]))
        ones = np.ones(len(features), dtype=bool)
        matrices.append(sparse.csr_array((ones, features, start), (len(start) - 1, n_features)))
        scales.append(np.full(len(start) - 1, size))
    members = sparse.vstack(matrices, "csr")
    matrices.clear()
    distinct = np.sort(np.unique(np.concatenate(fingerprints), return_index=True)[1])
    return members[distinct], np.concatenate(scales)[distinct], np.concatenate(centres)[distinct]


@kernel
def _grow(first_edge: Array, neighbour: Array, size: int, largest: int) -> tuple[Array, Array]:
    """Return neighbourhoods of one size that cover the graph, as a CSR matrix's two indices."""
    n_features = len(first_edge) - 1
    is_in_core = np.zeros(n_features, dtype=np.bool_)
    n_paths = np.zeros(n_features)
    start = np.zeros(n_features + 1, dtype=np.int32)
    features = np.empty(n_features, dtype=np.int32)
    n_patches = 0
    for centre in range(n_features):
        if is_in_core[centre]:
            continue
        patch = _nearest(first_edge, neighbour, centre, size, n_paths)
        is_in_core[patch[: int(CORE * len(patch))]] = True
        if len(patch) > largest:
            continue
        end = start[n_patches] + len(patch)
        if end > len(features):
            features = np.concatenate((features, np.empty_like(features)))
        features[start[n_patches] : end] = patch
        n_patches += 1
        start[n_patches] = end
    return start[: n_patches + 1], features[: start[n_patches]]


@kernel
def _nearest(first_edge: Array, neighbour: Array, centre: int, size: int, n_paths: Array) -> Array:
    """Return the `size` features nearest a centre, and any that tie with the last, ring by ring.

    Among features equally many edges away, one that more shortest paths reach counts as nearer.
    On a grid that prefers diagonals, and so rounds the patch. `n_paths` is working space, which
    is zero before and after.
    """
    reached = [centre]
    n_paths[centre] = 1.0
    ring_start = 0
    while ring_start < len(reached) < size:
        ring_end = len(reached)
        for inner in reached[ring_start:ring_end]:
            for outer in neighbour[first_edge[inner] : first_edge[inner + 1]]:
                if n_paths[outer] == 0:
                    reached.append(outer)
                # Counts are negative while their ring is being found, to tell it from inner ones.
                if n_paths[outer] <= 0:
                    n_paths[outer] -= n_paths[inner]
        for outer in reached[ring_end:]:
            n_paths[outer] = -n_paths[outer]
        ring_start = ring_end
    features = np.array(reached)
    ring = features[ring_start:]
    ring_paths = n_paths[ring]
    n_paths[features] = 0.0
    if len(features) <= size:
        return features
    fewest = np.sort(ring_paths)[len(features) - size]
    return np.concatenate((features[:ring_start], ring[ring_paths >= fewest]))
