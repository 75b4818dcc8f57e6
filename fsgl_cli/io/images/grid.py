"""Voxel grids and sets of voxels.

In memory every volume has its axes in RAS order, however its file stores them. So voxel order,
and with it every result, is the same for all orientations of the same data.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import product

import numpy as np
from nibabel import orientations
from nibabel.affines import apply_affine, voxel_sizes

from fsgl_cli.arrays import Array

TOLERANCE_MM = 0.02  # an error of 1e-4 in each affine entry stays below this at typical sizes
TEMPLATE_CODES = {3, 4, 5}  # NIfTI's, for Talairach, MNI and any other


@dataclass(frozen=True, eq=False)
class Grid:
    stored_shape: tuple[int, ...]
    stored_affine: Array
    qform: Array
    qform_code: int = 2
    sform_code: int = 2
    is_native: bool = False  # the file says that it is in its subject's own space

    @property
    def has_transform(self) -> bool:
        return bool(self.qform_code or self.sform_code)

    @property
    def could_be_template(self) -> bool:
        """Few headers name their template, but a scanner's own grid gives itself away.

        It is oblique, or has the origin at its corner or at the centre of its slices.
        """
        if not self.has_transform or self.is_native:
            return False
        if {self.qform_code, self.sform_code} & TEMPLATE_CODES:
            return True
        is_oblique = np.abs(self.affine[:3, :3] / self.spacing - np.eye(3)).max() > 0.01
        centre = self.millimetres((np.array(self.shape) - 1) / 2)[:2]
        is_centred = np.all(np.abs(centre) < 0.1 * self.spacing[:2])
        return not (is_oblique or is_centred or not self.stored_affine[:3, 3].any())

    @cached_property
    def _orientation(self) -> Array:
        return np.asarray(orientations.io_orientation(self.stored_affine))

    @cached_property
    def _to_stored(self) -> Array:
        return np.asarray(orientations.inv_ornt_aff(self._orientation, self.stored_shape))

    @cached_property
    def affine(self) -> Array:
        return np.asarray(self.stored_affine @ self._to_stored)

    @cached_property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.stored_shape[k] for k in np.argsort(self._orientation[:, 0]))

    @property
    def spacing(self) -> Array:
        return np.asarray(voxel_sizes(self.affine))

    def __str__(self) -> str:
        shape, size = " x ".join(map(str, self.shape)), " x ".join(f"{s:.4g}" for s in self.spacing)
        corner = ", ".join(f"{value:.5g}" for value in self.affine[:3, 3])
        return f"{shape} voxels of {size} mm from ({corner})"

    def distance(self, other: "Grid") -> float:
        """How far apart the grids' corners lie at most, in millimetres."""
        corners = np.array(list(product((0, 1), repeat=3)))
        here, there = (g.millimetres(corners * (np.array(g.shape) - 1)) for g in (self, other))
        return float(np.linalg.norm(here - there, axis=1).max())

    def matches(self, other: "Grid") -> bool:
        rounding = 1e-4 * np.sqrt(3) * (sum(self.shape) - 2)
        return self.shape == other.shape and self.distance(other) <= max(TOLERANCE_MM, rounding)

    def millimetres(self, voxels: Array) -> Array:
        return np.asarray(apply_affine(self.affine, voxels))

    def voxel_coordinates(self, millimetres: Array) -> Array:
        return np.asarray(apply_affine(np.linalg.inv(self.affine), millimetres))

    def contains(self, voxels: Array) -> Array:
        return np.asarray(((voxels >= 0) & (voxels < self.shape)).all(axis=-1))

    def file_offsets(self, voxels: Array) -> Array:
        """Where these voxels lie within one volume of the file."""
        strides = np.cumprod([1, *self.stored_shape[:2]]) @ self._to_stored[:3].astype(np.int64)
        return np.asarray(voxels @ strides[:3] + strides[3])

    def from_stored(self, volume: Array) -> Array:
        return np.asarray(orientations.apply_orientation(volume, self._orientation))

    def to_stored(self, volume: Array) -> Array:
        back = orientations.ornt_transform(orientations.axcodes2ornt("RAS"), self._orientation)
        return np.asarray(orientations.apply_orientation(volume, back))


def nearest(coordinates: Array) -> Array:
    """The nudge sends exact halves the same way whatever the affines' rounding."""
    return np.floor(coordinates + 0.505).astype(np.int64)


@dataclass(frozen=True, eq=False)
class Region:
    grid: Grid
    inside: Array  # boolean

    @classmethod
    def whole(cls, grid: Grid) -> "Region":
        return cls(grid, np.ones(grid.shape, dtype=bool))

    @cached_property
    def voxels(self) -> Array:
        return np.argwhere(self.inside)

    def __len__(self) -> int:
        return len(self.voxels)

    @property
    def millimetres(self) -> Array:
        return self.grid.millimetres(self.voxels)

    def keep(self, chosen: Array) -> "Region":
        return Region(self.grid, self.volume(chosen))

    def volume(self, values: Array) -> Array:
        """One value, or one row, a voxel; zero outside."""
        volume = np.zeros(self.grid.shape + values.shape[1:], dtype=values.dtype)
        volume[self.inside] = values
        return volume

    def coordinates_in(self, other: Grid) -> Array:
        if self.grid.matches(other):
            return self.voxels
        return other.voxel_coordinates(self.millimetres)


@dataclass(frozen=True, eq=False)
class Reordered(Region):
    """For reading only: a region whose voxels are listed in another order."""

    order: Array

    @cached_property
    def voxels(self) -> Array:
        return np.argwhere(self.inside)[self.order]


def spheres(grid: Grid, given: list[tuple[float, ...]]) -> Array:
    """Voxels whose centre lies in a sphere, or for an empty one the voxel that holds its centre."""
    whole = Region.whole(grid)
    positions, inside = whole.millimetres, np.zeros(grid.shape, dtype=bool)
    for *centre, radius in given:
        within = whole.volume(np.linalg.norm(positions - centre, axis=1) <= radius + 1e-3)
        holder = nearest(grid.voxel_coordinates(np.array(centre)))
        if not within.any() and grid.contains(holder):
            within[tuple(holder)] = True
        if not within.any():
            raise ValueError(f"the sphere at {tuple(centre)} lies outside the grid, {grid}")
        inside |= within
    return inside
