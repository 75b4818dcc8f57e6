"""Maps on given meshes: one file, or a left and a right one that are read as one."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from fsgl_cli.arrays import Array
from fsgl_cli.errors import InputError, counted, listing
from fsgl_cli.io import hemispheres
from fsgl_cli.io.files import checksum
from fsgl_cli.io.hemispheres import HEMI, Side
from fsgl_cli.io.memory import held
from fsgl_cli.io.surfaces import cifti, freesurfer, gifti
from fsgl_cli.io.surfaces.brain_models import BrainModels, every_vertex
from fsgl_cli.io.surfaces.formats import Format, format_of
from fsgl_cli.io.surfaces.map_file import LabelNames, MapFile
from fsgl_cli.io.surfaces.meshes import Mesh, check_side


@dataclass(frozen=True, eq=False)
class SurfaceImage:
    path: Path  # with {hemi} for a pair
    parts: tuple[MapFile, ...]
    models: BrainModels

    @property
    def files(self) -> tuple[Path, ...]:
        return tuple(file for part in self.parts for file in (part.path, *part.other_files))

    @property
    def n_volumes(self) -> int:
        return self.parts[0].n_maps

    @property
    def tr(self) -> float | None:
        return self.parts[0].tr

    @property
    def is_cifti(self) -> bool:
        return self.parts[0].models is not None

    @property
    def fits_float32(self) -> bool:
        return all(part.fits_float32 for part in self.parts)

    def contents_key(self) -> list[str]:
        return [checksum(path) for path in self.files]

    @property
    def right_shift(self) -> int:
        """What is added to the right's labels if the hemispheres name a number differently."""
        if len(self.parts) == 1 or not all(part.label_names for part in self.parts):
            return 0
        left, right = (part.label_names[0] for part in self.parts)
        clash = any(left[label] != right[label] for label in left.keys() & right if label > 0)
        return max(left) if clash else 0

    @property
    def label_names(self) -> tuple[LabelNames, ...]:
        """A table for each map of a label file."""
        shifts = (0, self.right_shift)
        return tuple(
            {
                label + shift: name
                for table, shift in zip(tables, shifts, strict=False)
                for label, name in table.items()
                if label > 0
            }
            for tables in zip(*(part.label_names for part in self.parts), strict=False)
        )

    def read(self) -> Array:
        """Maps by the keys of `models`."""
        parts = [part.read() for part in self.parts]
        if self.label_names:  # converted annotations have -1 for no label
            shifts = zip(parts, (0, self.right_shift), strict=False)
            parts = [np.where(labels > 0, labels + shift, 0) for labels, shift in shifts]
        return parts[0] if len(parts) == 1 else np.hstack(parts)


def _check_count(path: Path, count: int, mesh: Mesh, what: str = "it has") -> None:
    if count != len(mesh):
        raise InputError(
            f"{path}: {what} {count:,} vertices, but the mesh {mesh.path} has {len(mesh):,}. "
            "Resample every file to one template, and use that template's mesh."
        )


def _open_file(path: Path, kind: Format, mesh: Mesh) -> MapFile:
    if kind is Format.GEOMETRY:
        raise InputError(f"{path}: a mesh, not values on one. It belongs to --mesh.")
    if kind is Format.CIFTI:
        raise InputError(f"{path}: a CIFTI file holds both hemispheres, so it takes no {HEMI}.")
    if kind is Format.LABEL:
        return freesurfer.open_label(path, len(mesh), mesh.path)
    openers = {
        Format.GIFTI: gifti.open_gifti,
        Format.MORPHOMETRY: freesurfer.open_morphometry,
        Format.ANNOTATION: freesurfer.open_annotation,
        Format.OTHER: freesurfer.open_flat_volume,
    }
    return openers[kind](path)


def on_meshes(path: Path, parts: Sequence[MapFile], meshes: Sequence[Mesh]) -> SurfaceImage:
    for part, mesh in zip(parts, meshes, strict=True):
        check_side(part.path, part.structure, mesh.side, mesh.path)
        _check_count(part.path, part.n_values, mesh)
        if part.n_maps != parts[0].n_maps:
            raise InputError(
                f"{parts[0].path} has {counted(parts[0].n_maps, 'map')}, but {part.path} has "
                f"{part.n_maps}. Both hemispheres need as many."
            )
    return SurfaceImage(path, tuple(parts), every_vertex(*((m.structure, len(m)) for m in meshes)))


def _mesh_for(path: Path, kind: Format, meshes: Sequence[Mesh]) -> Mesh:
    """Of two hemispheres, the one that a single file belongs to."""
    structure = "" if kind is Format.LABEL else _open_file(path, kind, meshes[0]).structure
    side = Side.of_structure(structure) or Side.in_name(path)
    if side is None:
        raise InputError(
            f"{path}: the mesh has two hemispheres, and neither this file's metadata nor its "
            f"name says which it is for. Name both files with {HEMI}, or start the name with "
            "lh. or rh."
        )
    return next(mesh for mesh in meshes if mesh.side is side)


def _held_image(path: Path, meshes: Sequence[Mesh]) -> SurfaceImage:
    """nilearn's SurfaceImage, whose parts are vertices, or vertices by maps."""
    if not hasattr(held(path), "mesh"):
        raise InputError(f"{path}: a volume, but this analysis is on a surface.")
    given, parts, used = held(path).data.parts, [], []
    for mesh in meshes:
        name = str(mesh.side) if mesh.side or len(given) > 1 else next(iter(given))
        if name in given:
            values = np.asarray(given[name])
            maps = values.reshape(len(values), -1).T
            maps = maps.astype(np.uint8) if maps.dtype == bool else maps
            is_single = np.can_cast(maps.dtype, np.float32)
            parts.append(MapFile(path, len(values), len(maps), maps.view, is_single))
            used.append(mesh)
    if len(parts) < len(given):
        raise InputError(
            f"{path}: it has the parts {listing(given)}, but the mesh {meshes[0].path} has "
            f"{listing(mesh.side or 'no hemisphere' for mesh in meshes)}."
        )
    return on_meshes(path, parts, used)


def open_surface_image(path: Path, meshes: Sequence[Mesh]) -> SurfaceImage:
    if held(path) is not None:
        return _held_image(path, meshes)
    if hemispheres.is_pair(path):
        files = hemispheres.pair_of(path)
        if len(meshes) == 1:
            raise InputError(
                f"{path} names two hemispheres, but {meshes[0].path} is one mesh. Put {HEMI} in "
                "both paths or in neither."
            )
        pairs = zip(files.values(), meshes, strict=True)
        return on_meshes(path, [_open_file(f, format_of(f), mesh) for f, mesh in pairs], meshes)
    if (kind := format_of(path)) is not Format.CIFTI:
        mesh = meshes[0] if len(meshes) == 1 else _mesh_for(path, kind, meshes)
        return on_meshes(path, [_open_file(path, kind, mesh)], [mesh])
    part = cifti.open_cifti(path)
    assert part.models is not None
    for mesh in meshes:
        if count := part.models.n_vertices.get(mesh.structure):
            _check_count(path, count, mesh, f"its {mesh.structure} is for a mesh of")
    return SurfaceImage(path, (part,), part.models)
