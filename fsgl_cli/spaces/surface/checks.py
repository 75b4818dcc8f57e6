"""Whether subjects' files and atlases fit a surface space."""

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from fsgl_cli.arrays import Array
from fsgl_cli.errors import InputError, Problems, counted
from fsgl_cli.io.hemispheres import HEMI, Side
from fsgl_cli.io.images.grid import Grid
from fsgl_cli.io.surfaces.images import SurfaceImage
from fsgl_cli.io.surfaces.map_file import is_region
from fsgl_cli.io.surfaces.meshes import Mesh
from fsgl_cli.notices import notify

_OUTSIDE = re.compile(r"^(label|roi)?[\W_]*0+$|outside|^no[nt]?\b|false|empty", re.IGNORECASE)


def check_grid(path: Path, found: Grid | None, grid: Grid | None, owner: object) -> None:
    if found and grid and not found.matches(grid):
        raise InputError(
            f"{path}: its voxels ({found}) are not on the grid of {owner} ({grid}). Resample it, "
            "as with 'wb_command -cifti-resample'."
        )


def missing_meshes(image: SurfaceImage, meshes: Sequence[Mesh]) -> list[Mesh]:
    return [mesh for mesh in meshes if mesh.structure not in image.models.n_vertices]


def mention_names(images: Sequence[SurfaceImage], meshes: Sequence[Mesh]) -> None:
    """A name is weaker evidence than metadata: right data may be mirrored onto a left mesh."""
    if len(meshes) > 1 or (side := meshes[0].side) is None:
        return
    odd = [i for i in images if not i.is_cifti and Side.in_name(i.path) not in (None, side)]
    if odd:
        others = f" (and {counted(len(odd) - 1, 'more file')})" if len(odd) > 1 else ""
        notify(
            f"{odd[0].path}{others} is named for the other hemisphere than the mesh "
            f"{meshes[0].path}, which is the {side} one. Check whether left and right are swapped."
        )


def mention_key_zero(image: SurfaceImage, maps: Array) -> None:
    """With no other name for the background, nothing shows whether key 0 is meant as a region."""
    names = image.parts[0].label_names[0] if image.parts[0].label_names else {}
    name = names.get(0, "")
    if is_region(name) and not _OUTSIDE.search(name) and np.any(maps[0] == 0):
        notify(
            f"{image.path}: '{name}' has the key 0, and is treated as background. If it is a "
            "region, give it another key, or add a label named ??? for the background."
        )


def check_images(
    images: Sequence[SurfaceImage],
    needed: Sequence[Mesh],
    grid: Grid | None,
    owner: Path,
    resample: bool,
) -> None:
    """`needed` are the meshes that hold features, and `grid` is that of any voxels."""
    if resample:
        raise InputError(
            "--resample interpolates volumes, and has no meaning on a surface. Leave it out, and "
            "bring every file onto one mesh first."
        )
    problems = Problems()
    for image in images:
        with problems.caught():
            check_grid(image.path, image.models.grid, grid, owner)
            if absent := missing_meshes(image, needed):
                remedy = "" if image.is_cifti else f" Name both hemispheres' files with {HEMI}."
                raise InputError(
                    f"{image.path}: it has no values for the mesh {absent[0].path}, which {owner} "
                    f"includes.{remedy}"
                )
            if grid and not image.models.grid:
                raise InputError(f"{image.path}: it has no subcortical voxels, but {owner} has.")
    problems.raise_any()
