"""Cut sections from a volume, for pictures. Beyond the volume all values are zero."""

from typing import NamedTuple

import numpy as np

from fsgl_cli.arrays import Array
from fsgl_cli.io.images.grid import Grid

# For a cut across x, y and z: the axes that run to the right and upwards.
IN_PLANE = ([1, 2], [0, 2], [0, 1])


class Plane(NamedTuple):
    """A plane of square pixels. If axial, its columns run towards +x, and its rows towards -y."""

    first: tuple[float, float, float]  # the top left pixel's centre in mm: right, up and across
    step: float  # a pixel's width, in millimetres
    rows: int
    columns: int
    axis: int = 2  # that it cuts across: 0, 1 or 2 for x, y or z


def _take_weighted(volume: Array, axis: int, indices: Array, weights: Array) -> Array:
    """Return the volume's slices at `indices` along an axis, each times its weight.

    An index beyond the volume gives a slice of zeros.
    """
    length = volume.shape[axis]
    weights = np.where((indices >= 0) & (indices < length), weights, 0.0)
    slices = np.moveaxis(volume, axis, 0)[indices.clip(0, length - 1)]
    other_axes = [other for other in range(volume.ndim) if other != axis]
    return np.asarray(np.moveaxis(slices, 0, axis) * np.expand_dims(weights, other_axes))


def _resample_axis(volume: Array, axis: int, coordinates: Array, smooth: bool) -> Array:
    """Sample a volume at these voxel coordinates of one axis, linearly if `smooth` is true."""
    if not smooth:
        nearest = np.floor(coordinates + 0.5).astype(int)
        return _take_weighted(volume, axis, nearest, np.ones(len(coordinates)))
    below = np.floor(coordinates).astype(int)
    fraction = coordinates - below
    lower = _take_weighted(volume, axis, below, 1 - fraction)
    upper = _take_weighted(volume, axis, below + 1, fraction)
    return np.asarray(lower + upper)


def section(grid: Grid, volume: Array, plane: Plane, smooth: bool) -> Array:
    """Return a 3D volume's values at the plane's pixels, as (rows, columns).

    They are interpolated linearly if `smooth` is true, and otherwise taken from the nearest voxel.
    """
    pixel_to_millimetres = np.diag([plane.step, -plane.step, 1, 1])
    pixel_to_millimetres[:3, 3] = plane.first
    pixel_to_millimetres[[*IN_PLANE[plane.axis], plane.axis]] = pixel_to_millimetres[:3].copy()
    pixel_to_voxel = np.linalg.solve(grid.affine, pixel_to_millimetres)
    shape = (plane.columns, plane.rows, 1)
    steps = pixel_to_voxel.diagonal()[:3]
    is_oblique = np.abs(pixel_to_voxel[:3, :3] - np.diag(steps)).max() > 1e-6
    if is_oblique:
        from scipy import ndimage

        volume = ndimage.affine_transform(
            volume,
            pixel_to_voxel,
            output_shape=shape,
            output=float,
            order=1 if smooth else 0,
            mode="grid-constant",
        )
    else:  # one axis at a time is much faster
        for axis in (2, 1, 0):
            coordinates = pixel_to_voxel[axis, 3] + steps[axis] * np.arange(shape[axis])
            volume = _resample_axis(volume, axis, coordinates, smooth)
    return volume[..., 0].T
