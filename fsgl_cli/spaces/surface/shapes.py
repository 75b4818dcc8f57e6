"""Meshes as they are shown: hemispheres are inflated, and separate pieces are moved apart."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse, special

from fsgl_cli.arrays import Array
from fsgl_cli.io.surfaces.meshes import Mesh

# Steps of averaging with neighbours, for each vertex of the mesh. A step reaches as far as an edge
# is long, so these shares smooth a coarse and a fine mesh over the same distance.
INFLATION, DEPTH_SMOOTHING = 1 / 150, 1 / 1000
SPREAD = 0.9  # pieces move away from the common centre by this share of their distance
GYRUS_GREY, SULCUS_GREY = 0.92, 0.72
NEGLIGIBLE_TERM = 1e-6


@dataclass(frozen=True)
class Shape:
    points: Array
    triangles: Array
    normals: Array
    grey: Array  # for each vertex
    piece: Array  # of each vertex; 0 throughout for a mesh in one piece

    @property
    def used_points(self) -> Array:
        return np.asarray(
            self.points[np.bincount(self.triangles.ravel(), minlength=len(self.points)) > 0]
        )

    @property
    def pieces(self) -> list["Shape"]:
        owner = self.piece[self.triangles[:, 0]]
        return [replace(self, triangles=self.triangles[owner == k]) for k in np.unique(owner)]


def _diffused(points: Array, average: Any, steps: float) -> Array:
    """exp(steps (average - 1)) by Chebyshev's series, whose length is only the root of `steps`."""
    previous, current, order = points, average @ points, 1
    total = float(special.ive(0, steps)) * points
    while (weight := 2 * float(special.ive(order, steps))) > NEGLIGIBLE_TERM:
        total += weight * current
        previous, current, order = current, 2 * (average @ current) - previous, order + 1
    return total


def _normals(points: Array, triangles: Array) -> Array:
    """Of length 1, and outward on a closed mesh whichever way its triangles are wound."""
    a, b, c = points[triangles.T]
    faces = np.cross(b - a, c - a)
    sums = np.column_stack(
        [np.bincount(triangles.ravel(), np.repeat(axis, 3), len(points)) for axis in faces.T]
    )
    sums *= -1 if np.sum(faces * a) < 0 else 1
    length = np.linalg.norm(sums, axis=1, keepdims=True)
    return np.asarray(sums / np.where(length > 0, length, 1), dtype=np.float32)


def shape_of(mesh: Mesh) -> Shape:
    points, adjacency = mesh.coordinates - mesh.coordinates.mean(axis=0), mesh.adjacency
    grey = np.full(len(mesh), GYRUS_GREY, dtype=np.float32)
    piece, n_pieces = mesh.piece, mesh.piece.max() + 1
    if n_pieces > 1:
        centres = np.array([points[piece == k].mean(axis=0) for k in range(n_pieces)])
        points = points + SPREAD * centres[piece]
    elif mesh.gifti_structure.startswith("Cortex") and not mesh.is_deformed:
        average = sparse.diags_array(1 / adjacency.sum(axis=1)) @ adjacency
        smooth = _diffused(points, average, DEPTH_SMOOTHING * len(mesh))
        height = np.sum((points - smooth) * _normals(smooth, mesh.triangles), axis=1)
        raised = np.clip(0.5 + (height - np.median(height)) / (height.std() or 1), 0, 1)
        grey = SULCUS_GREY + (GYRUS_GREY - SULCUS_GREY) * raised
        points = _diffused(points, average, INFLATION * len(mesh))
    return Shape(points, mesh.triangles, _normals(points, mesh.triangles), grey, piece)
