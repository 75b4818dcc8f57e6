"""Vertices of meshes, and any subcortical voxels: what a surface and its painter share."""

from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np

from fsgl_cli.arrays import Array
from fsgl_cli.io.images.grid import Grid, Region
from fsgl_cli.io.surfaces.brain_models import BrainModels, Part, parts_of
from fsgl_cli.io.surfaces.meshes import Mesh
from fsgl_cli.spaces.anatomical import AnatomicalFormat


@dataclass(frozen=True, eq=False)
class MeshFormat(AnatomicalFormat):
    path: Path  # of the meshes
    meshes: tuple[Mesh, ...]
    writes_cifti: bool = False


@dataclass(frozen=True, eq=False)
class Grayordinates:
    surfaces: MeshFormat
    frame: BrainModels  # all that a CIFTI output lists; it holds every key
    listed: Array  # the keys, sorted

    @cached_property
    def parts(self) -> list[Part]:
        return list(parts_of(self.listed))

    def mesh_of(self, part: Part) -> Mesh:
        return next(mesh for mesh in self.surfaces.meshes if mesh.structure == part.structure)

    @property
    def _meshes(self) -> list[Mesh]:
        return [self.mesh_of(part) for part in self.parts if not part.is_volume]

    @property
    def grid(self) -> Grid | None:
        """Of its voxels, if it has any."""
        return self.frame.grid if any(part.is_volume for part in self.parts) else None

    def _voxels(self, part: Part) -> Array:
        assert self.grid is not None
        return np.column_stack(np.unravel_index(part.numbers, self.grid.shape))

    def subcortex(self, values: Array) -> tuple[Region, Array]:
        """Its voxels in the frame's grid, and their values."""
        assert self.frame.grid is not None
        volume = np.zeros(self.frame.grid.shape, values.dtype)
        inside = np.zeros(volume.shape, dtype=bool)
        for part in self.parts:
            if part.is_volume:
                inside.flat[part.numbers], volume.flat[part.numbers] = True, values[part.where]
        return Region(self.frame.grid, inside), volume[inside]
