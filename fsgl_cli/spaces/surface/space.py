"""Vertices on meshes, with or without the subcortical voxels of CIFTI, as a space."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from nibabel import Cifti2Image

from fsgl_cli.arrays import Array
from fsgl_cli.errors import InputError, listing
from fsgl_cli.io import hemispheres
from fsgl_cli.io.hemispheres import HEMI
from fsgl_cli.io.images.masks import without_noise
from fsgl_cli.io.surfaces.brain_models import CORTEX, OTHER, BrainModels, Part, covering, parts_of
from fsgl_cli.io.surfaces.images import SurfaceImage
from fsgl_cli.notices import notify
from fsgl_cli.solver.structure import grid_edges, keep_edges
from fsgl_cli.spaces import fusion_file
from fsgl_cli.spaces.anatomical import AnatomicalSpace, Seed, Spheres
from fsgl_cli.spaces.base import ImageFile, Locate, Mask, Painter, SpaceWords
from fsgl_cli.spaces.surface import checks, outputs
from fsgl_cli.spaces.surface.grayordinates import Grayordinates, MeshFormat

PICKED_AT_ONCE = 2**17  # values; CIFTI runs are stored the other way round, and this fits the cache
SPHERE_SLACK_MM = 1e-3  # for the rounding of coordinates
FEWEST_MIRRORED = 10  # vertices; fewer could be equal by chance
_PLACE = {"vertex": "Vertex", "x": "x", "y": "y", "z": "z"}
_ALONG_MESH = "vertices that share an edge of the mesh"
MESH_WORDS = SpaceWords(
    "vertex", "vertices", _ALONG_MESH, {"area_mm2": "mm²"}, {"hemisphere": "Hemisphere"} | _PLACE
)
PIECE_WORDS = replace(
    MESH_WORDS, peak_columns={"hemisphere": "Hemisphere", "piece": "Piece"} | _PLACE
)
CIFTI_WORDS = SpaceWords(
    "grayordinate",
    "grayordinates",
    f"cortical {_ALONG_MESH} and voxels of one subcortical structure that share a face",
    {"area_mm2": "mm²", "volume_mm3": "mm³"},
    {"structure": "Structure"} | _PLACE,
)


@dataclass(frozen=True, eq=False)
class Surface(Grayordinates, AnatomicalSpace):
    masked: bool = True  # else it stands for whatever the images hold

    @property
    def image_format(self) -> MeshFormat:
        return self.surfaces

    @property
    def words(self) -> SpaceWords:
        if self.surfaces.writes_cifti:
            return CIFTI_WORDS
        return PIECE_WORDS if any(mesh.piece.any() for mesh in self.surfaces.meshes) else MESH_WORDS

    def contents_key(self) -> list[Any]:
        stored = (
            [mesh.gifti_structure for mesh in self.surfaces.meshes],
            self.surfaces.writes_cifti,
        )
        return [self.keys, self.frame, stored, [len(mesh) for mesh in self.surfaces.meshes]]

    @property
    def keys(self) -> Array:
        return self.listed

    def with_keys(self, keys: Array) -> "Surface":
        return Surface(self.surfaces, self.frame, keys)

    def check_meshes(self, source: Path) -> None:
        known = {mesh.structure for mesh in self.surfaces.meshes}
        parts = (part for part in self.parts if not (part.is_volume or part.structure in known))
        if lacking := [self.frame.name_of(part) for part in parts]:
            remedy = "Give meshes whose GIFTI metadata name that structure"
            if len(known) == 1 and {*lacking} <= {*CORTEX.values(), *self.frame.names.values()}:
                remedy = f"Name both hemispheres with {HEMI} in --mesh"
            raise InputError(
                f"{source}: it has vertices of {listing(lacking)}, for which {self.surfaces.path} "
                f"is not the mesh. {remedy}, or leave those vertices out with --mask."
            )

    def _edges_of(self, part: Part) -> Array:
        if part.is_volume:
            voxels = self._voxels(part)
            voxels -= voxels.min(axis=0)
            inside = np.zeros(voxels.max(axis=0) + 1, dtype=bool)
            inside[tuple(voxels.T)] = True
            return grid_edges(inside)
        inside = np.zeros(len(self.mesh_of(part)), dtype=bool)
        inside[part.numbers] = True
        return keep_edges(self.mesh_of(part).edges, inside)

    @property
    def edges(self) -> Array:
        return np.concatenate([self._edges_of(part) + part.where.start for part in self.parts])

    @property
    def mirrored(self) -> tuple[Array, Array] | None:
        sides = [p for p in self.parts if p.structure in CORTEX.values() and not p.is_volume]
        if len(sides) < 2:
            return None
        left, right = sides
        _, a, b = np.intersect1d(left.numbers, right.numbers, return_indices=True)
        return (left.where.start + a, right.where.start + b) if len(a) >= FEWEST_MIRRORED else None

    @cached_property
    def positions(self) -> Array:
        return np.concatenate(
            [
                self.grid.millimetres(self._voxels(part))
                if self.grid and part.is_volume
                else self.mesh_of(part).coordinates[part.numbers].astype(np.float64)
                for part in self.parts
            ]
        )

    def in_spheres(self, spheres: Spheres, source: Path) -> Array:
        if any(mesh.is_deformed for mesh in self._meshes):
            raise InputError(
                f"{self.surfaces.path} is inflated, spherical or flat, so a sphere's "
                "coordinates mean nothing on it. Use a midthickness, pial or white mesh."
            )
        inside = np.zeros(len(self), dtype=bool)
        for *centre, radius in spheres:
            distance = np.linalg.norm(self.positions - centre, axis=1)
            if distance.min() > radius + SPHERE_SLACK_MM:
                raise InputError(
                    f"{source}: the sphere at {tuple(centre)} holds no {self.words.feature}; the "
                    f"nearest is {distance.min():.1f} mm from its centre. Move or enlarge it."
                )
            inside |= distance <= radius + SPHERE_SLACK_MM
        return inside

    def seed(self, given: Seed, run: SurfaceImage) -> "Surface":
        meshed = {mesh.structure for mesh in self.surfaces.meshes}
        parts = [p for p in parts_of(self.frame.keys) if p.is_volume or p.structure in meshed]
        keys = np.sort(np.concatenate([self.frame.keys[part.where] for part in parts]))
        whole = Surface(self.surfaces, self.frame, keys)
        if isinstance(given, Mask):
            assert isinstance(given.space, Surface)
            checks.check_grid(given.image.path, given.space.grid, whole.grid, run.path)
            if not (inside := np.isin(keys, given.space.keys)).any():
                raise InputError(f"{given.image.path}: none of this seed lies in {run.path}.")
            return whole.keep(inside)
        if not isinstance(given, str):
            return whole.keep(whole.in_spheres(given, run.path))
        names = [given.upper() + side for side in ("", "_LEFT", "_RIGHT")]
        if not (chosen := [keys[p.where] for p in whole.parts if self.frame.name_of(p) in names]):
            raise InputError(
                f"{run.path} has no structure '{given}' for the seed; it has "
                f"{listing(map(self.frame.name_of, whole.parts), 30)}. Give --seed as one of "
                "these or as a file, or use --seed-sphere."
            )
        return Surface(self.surfaces, self.frame, np.concatenate(chosen))

    def covered_by(self, image: SurfaceImage) -> Array:
        return np.asarray(self._columns(image) >= 0)

    def size_of(self, features: Array) -> dict[str, Any]:
        sizes: dict[str, Any] = dict.fromkeys(self.words.cluster_columns)
        for part in parts_of(self.keys[np.sort(features)]):
            if self.grid and part.is_volume:
                column, size = "volume_mm3", len(part.numbers) * np.linalg.det(self.grid.affine)
            else:
                column, size = "area_mm2", self.mesh_of(part).areas[part.numbers].sum()
            sizes[column] = round((sizes[column] or 0) + abs(float(size)), 3)
        return sizes

    def place_of(self, feature: int) -> dict[str, Any]:
        (part,) = parts_of(self.keys[[feature]])
        known = {
            "structure": self.frame.name_of(part),
            "hemisphere": None
            if part.structure == OTHER
            else part.structure.split("_")[-1].lower(),
            "piece": None if part.is_volume else int(self.mesh_of(part).piece[part.numbers[0]]) + 1,
            "vertex": None if part.is_volume else int(part.numbers[0]),
            **dict(zip("xyz", self.positions[feature].round(2), strict=True)),
        }
        return {column: known[column] for column in self.words.peak_columns}

    def suited_to(self, images: Sequence[SurfaceImage], mask: Any, resample: bool) -> "Surface":
        as_cifti = any(image.is_cifti for image in images)
        if self.masked or not as_cifti:
            self.check(images, mask.path, resample)
        with_voxels = [image for image in images if image.models.grid]
        for image in with_voxels:
            first = with_voxels[0]
            checks.check_grid(image.path, image.models.grid, first.models.grid, first.path)
        frame = covering([image.models for image in images])
        keys = self.keys[frame.find(self.keys) >= 0] if self.masked else np.sort(frame.keys)
        space = Surface(replace(self.surfaces, writes_cifti=as_cifti), frame, keys)
        if not self.masked:
            space.check_meshes(images[0].path)
            space.check(images, max(images, key=lambda i: len(i.models.keys)).path, resample)
        elif not len(space):
            raise InputError(f"{mask.path}: none of it lies where {images[0].path} has values.")
        elif lost := len(self) - len(space):
            notify(f"Left out {space.words.count(lost)} of {mask.path} that no image lists.")
        if (
            self.masked
            and not self.surfaces.writes_cifti
            and len(self._meshes) < len(self.surfaces.meshes)
        ):
            notify(f"{mask.path} covers one hemisphere, so the other is left out.")
        return space

    def check(self, images: Sequence[SurfaceImage], owner: Path, resample: bool) -> None:
        checks.check_images(images, self._meshes, self.grid, owner, resample)
        checks.mention_names(images, self.surfaces.meshes)

    @cached_property
    def _found(self) -> dict[BrainModels, Array]:
        return {}

    def _columns(self, image: SurfaceImage) -> Array:
        if image.models not in self._found:
            self._found[image.models] = image.models.find(self.keys)
        return self._found[image.models]

    def _pick(self, maps: Array, image: SurfaceImage) -> Array:
        """Maps by features, with NaN where the file lists none."""
        columns = self._columns(image)
        dtype = np.float32 if image.fits_float32 else np.float64
        values = np.empty((len(maps), len(columns)), dtype)
        step = max(PICKED_AT_ONCE // len(maps), 1)
        for start in range(0, len(columns), step):
            values[:, start : start + step] = maps[:, columns[start : start + step]]
        values[:, columns < 0] = np.nan
        return values

    def fits_float32(self, image: SurfaceImage) -> bool:
        return image.fits_float32

    def rows(self, image: SurfaceImage) -> Iterator[tuple[slice, Array]]:
        yield slice(0, image.n_volumes), self._pick(image.read(), image)

    def series(self, run: Any) -> Array:
        return self._pick(run.image.read(), run.image)

    def atlas_rows(self, image: SurfaceImage) -> Iterator[Array]:
        checks.check_grid(image.path, image.models.grid, self.grid, "the data")
        checks.mention_names([image], self.surfaces.meshes)
        for mesh in checks.missing_meshes(image, self._meshes):
            notify(f"{image.path} has no values for the mesh {mesh.path}, which stays unlabelled.")
        if shift := image.right_shift:
            notify(
                f"{image.path}: the hemispheres give the same label different names, so {shift} "
                "is added to the labels of the right one."
            )
        maps = image.read()
        checks.mention_key_zero(image, maps)
        for values in maps:
            yield np.nan_to_num(self._pick(without_noise(values)[None], image)[0])

    def file_names(self, stem: str) -> list[str]:
        if self.surfaces.writes_cifti:
            return [stem + outputs.SCALARS]
        return outputs.gifti_names(stem, outputs.FUNC, self.surfaces.meshes)

    def joint_name(self, stem: str, labels: bool = False) -> str:
        return outputs.joint_name(
            stem, len(self.surfaces.meshes), self.surfaces.writes_cifti, labels
        )

    def _contents(
        self, as_cifti: bool, values: Array, title: str, labels: dict[int, str] | None = None
    ) -> list[bytes]:
        if as_cifti:
            return [outputs.cifti_file(self.frame, self.keys, values, title, labels)]
        return outputs.gifti_files(self.surfaces.meshes, self.keys, values, title, labels)

    def files(self, stem: str, values: Array) -> dict[str, bytes]:
        contents = self._contents(self.surfaces.writes_cifti, values, stem)
        return dict(zip(self.file_names(stem), contents, strict=True))

    def image(self, values: Array) -> Any:
        if self.surfaces.writes_cifti:
            return Cifti2Image.from_bytes(outputs.cifti_file(self.frame, self.keys, values, "map"))
        return outputs.nilearn_image(self.surfaces.meshes, self.keys, values)

    def check_output_name(self, path: Path) -> None:
        outputs.check_name(path, self.surfaces.meshes, self.grid is not None)

    def named_files(
        self, path: Path, values: Array, labels: Mapping[int, str] | None = None
    ) -> dict[Path, bytes]:
        self.check_output_name(path)
        table, title = None, "mask" if values.dtype == bool and values.ndim == 1 else "groups"
        if path.name.endswith((outputs.CIFTI_LABELS, outputs.GIFTI_LABELS)):
            used = np.unique(values[values != 0]).astype(int).tolist()
            default = "inside" if values.dtype == bool else "group {}"
            table = {label: (labels or {}).get(label) or default.format(label) for label in used}
        contents = self._contents(outputs.is_cifti_name(path), values, title, table)
        return dict(zip(hemispheres.files_to_write(path), contents, strict=True))

    def stored_values(self, stem: str, locate: Locate) -> Array:
        ((_, rows),) = self.rows(
            outputs.open_stored(stem, locate, self.surfaces.meshes, self.surfaces.writes_cifti)
        )
        return np.asarray(rows[0], dtype=np.float64)

    @property
    def fusion_members(self) -> dict[str, Array]:
        """Which vertex or voxel each column of the matrix is."""
        return {
            "structures": np.array([part.structure for part in self.parts]),
            "counts": np.array([len(part.numbers) for part in self.parts]),
            "numbers": np.concatenate([part.numbers for part in self.parts]),
        }

    def fusion_columns(self, path: Path, saved: Mapping[str, Array], mask_path: Path) -> Array:
        columns = super().fusion_columns(path, saved, mask_path)
        if saved and not all(np.array_equal(saved[k], v) for k, v in self.fusion_members.items()):
            theirs = self.words.count(len(saved["numbers"]))
            raise fusion_file.other_mask(path, theirs, mask_path, f"{len(self):,}")
        return columns

    @property
    def is_left(self) -> Array:
        """A hemisphere's mesh need not lie on its own side of x = 0."""
        is_left = super().is_left
        for part in (part for part in self.parts if part.structure in CORTEX.values()):
            is_left[part.where] = part.structure == CORTEX[hemispheres.Side.LEFT]
        return is_left

    def check_background(self, background: ImageFile) -> None:
        if self.frame.grid is None:
            raise InputError(
                f"{background.path}: --background lies behind slices, and these data have no "
                "voxels to slice. Leave it out."
            )

    def painter(self, background: Path | None = None) -> Painter:
        from fsgl_cli.spaces.surface.painter import Views  # matplotlib is slow to import

        return Views(self, background)
