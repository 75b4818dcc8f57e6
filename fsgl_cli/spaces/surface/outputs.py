"""The names and contents of the surface files that fsgl writes."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from fsgl_cli.arrays import Array
from fsgl_cli.errors import InputError
from fsgl_cli.io.hemispheres import HEMI, Side
from fsgl_cli.io.surfaces import cifti, gifti
from fsgl_cli.io.surfaces.brain_models import OTHER, BrainModels, parts_of
from fsgl_cli.io.surfaces.images import SurfaceImage, on_meshes, open_surface_image
from fsgl_cli.io.surfaces.map_file import LabelNames
from fsgl_cli.io.surfaces.meshes import Mesh
from fsgl_cli.spaces.base import Locate

SCALARS, CIFTI_LABELS = ".dscalar.nii", ".dlabel.nii"
FUNC, SHAPE, GIFTI_LABELS = ".func.gii", ".shape.gii", ".label.gii"


def joint_name(stem: str, n_meshes: int, as_cifti: bool, labels: bool = False) -> str:
    if as_cifti:
        return stem + (CIFTI_LABELS if labels else SCALARS)
    return stem + f"_hemi-{HEMI}" * (n_meshes > 1) + (GIFTI_LABELS if labels else FUNC)


def gifti_names(stem: str, suffix: str, meshes: Sequence[Mesh]) -> list[str]:
    return [f"{stem}_hemi-{s.value}{suffix}" for s in Side] if len(meshes) > 1 else [stem + suffix]


def open_stored(stem: str, locate: Locate, meshes: Sequence[Mesh], as_cifti: bool) -> SurfaceImage:
    if as_cifti:
        return open_surface_image(locate(stem + SCALARS), meshes)
    parts = [gifti.open_gifti(locate(name)) for name in gifti_names(stem, FUNC, meshes)]
    return on_meshes(parts[0].path, parts, meshes)


def is_cifti_name(path: Path) -> bool:
    return path.name.endswith((SCALARS, CIFTI_LABELS))


def check_name(path: Path, meshes: Sequence[Mesh], has_voxels: bool) -> None:
    if HEMI in str(path.parent):
        raise InputError(f"{path}: in --out, {HEMI} belongs in the file's name, not its folder's.")
    if is_cifti_name(path):
        if HEMI in path.name:
            raise InputError(f"{path}: a CIFTI file holds both hemispheres, so it takes no {HEMI}.")
        if meshes[0].structure == OTHER and not has_voxels:
            raise InputError(f"{path}: the mesh is no hemisphere, so --out must end in {FUNC}.")
    elif has_voxels:
        raise InputError(f"{path}: for CIFTI, --out must end in {CIFTI_LABELS} or {SCALARS}.")
    elif not path.name.endswith((FUNC, SHAPE, GIFTI_LABELS)):
        raise InputError(
            f"{path}: on a surface, --out must end in {GIFTI_LABELS}, {FUNC} or {SHAPE}, or for "
            f"CIFTI in {CIFTI_LABELS} or {SCALARS}."
        )
    elif (HEMI in path.name) != (len(meshes) > 1):
        example = joint_name("NAME", len(meshes), False, path.name.endswith(GIFTI_LABELS))
        raise InputError(f"{path}: GIFTI takes a file for each mesh. Name --out as in '{example}'.")


def _titles(title: str, n_maps: int) -> list[str]:
    return [title] if n_maps == 1 else [f"{title} {k + 1}" for k in range(n_maps)]


def cifti_file(
    frame: BrainModels, keys: Array, values: Array, title: str, labels: LabelNames | None = None
) -> bytes:
    """With every grayordinate of `frame`, so that other tools can combine it with the inputs."""
    columns = values.reshape(len(keys), -1)
    maps = np.zeros((columns.shape[1], len(frame.keys)), values.dtype)
    maps[:, frame.find(keys)] = columns.T
    return cifti.maps_bytes(maps, _titles(title, len(maps)), frame, labels)


def _on_each_mesh(meshes: Sequence[Mesh], keys: Array, values: Array) -> Iterator[Array]:
    """Maps by vertices."""
    columns, parts = values.reshape(len(keys), -1), {p.structure: p for p in parts_of(keys)}
    for mesh in meshes:
        maps = np.zeros((columns.shape[1], len(mesh)), values.dtype)
        if part := parts.get(mesh.structure):
            maps[:, part.numbers] = columns[part.where].T
        yield maps


def gifti_files(
    meshes: Sequence[Mesh], keys: Array, values: Array, title: str, labels: LabelNames | None = None
) -> list[bytes]:
    return [
        gifti.maps_bytes(maps, _titles(title, len(maps)), mesh.gifti_structure, labels)
        for mesh, maps in zip(meshes, _on_each_mesh(meshes, keys, values), strict=True)
    ]


def nilearn_image(meshes: Sequence[Mesh], keys: Array, values: Array) -> Any:
    """nilearn knows only hemispheres, so a mesh that is neither is called the left."""
    from nilearn import surface  # slow to import

    sides = [str(mesh.side or Side.LEFT) for mesh in meshes]
    parts = (surface.InMemoryMesh(mesh.coordinates, mesh.triangles) for mesh in meshes)
    data = (maps.T if values.ndim > 1 else maps[0] for maps in _on_each_mesh(meshes, keys, values))
    return surface.SurfaceImage(
        dict(zip(sides, parts, strict=True)), dict(zip(sides, data, strict=True))
    )
