"""The volume as a space."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from fsgl_cli.arrays import Array
from fsgl_cli.errors import InputError, Problems, counted, listing
from fsgl_cli.io import hemispheres
from fsgl_cli.io.bids.names import own_spaces
from fsgl_cli.io.bids.runs import BoldRun
from fsgl_cli.io.images import masks
from fsgl_cli.io.images.grid import Grid, Region, Reordered, nearest
from fsgl_cli.io.images.volumes import (
    Image,
    check_image_name,
    image_bytes,
    nifti_image,
    open_image,
    open_run,
    open_volume,
)
from fsgl_cli.model.comparators.decoders import Lattice
from fsgl_cli.notices import notify
from fsgl_cli.options.seeds import THALAMUS
from fsgl_cli.solver.structure import grid_edges
from fsgl_cli.spaces.anatomical import AnatomicalFormat, AnatomicalSpace, Seed, Spheres
from fsgl_cli.spaces.base import (
    Locate,
    Mask,
    Painter,
    SpaceWords,
)
from fsgl_cli.spaces.fusion_file import other_mask

SUFFIX = ".nii.gz"
FEWEST_VERTICES = 642  # of fsaverage3, the coarsest template
FOLDED_FSAVERAGE = (42, 47, 83)


def _named(images: Sequence[Image]) -> str:
    others = f" (and {counted(len(images) - 1, 'more image')})" * (len(images) > 1)
    return f"{images[0].path}{others}"


def _native(images: Sequence[Image]) -> list[Image]:
    """Those whose header or BIDS name puts them in their subject's own space."""
    return [image for image in images if image.grid.is_native or own_spaces([image.path])]


def _mention_caveats(images: Sequence[Image]) -> None:
    if odd := [image for image in images if image.caveat]:
        notify(f"{_named(odd)}: {odd[0].caveat}")
    for number in {image.chosen for image in images} - {None}:
        labels = [title for image in images if image.chosen == number for title in image.titles]
        # Labels that are all different name the subjects, and not the statistic.
        if 1 < len(set(labels)) <= len(labels) / 2:
            notify(
                f"Sub-brick [{number}] has different labels in different files: "
                f"{listing(dict.fromkeys(labels))}. If they are different maps, choose by label."
            )
    if native := _native(images):
        notify(
            f"{_named(native)} is in its subject's own space, where the same voxel is not the same "
            "place in different brains. Unless all maps are of one person, register them to a "
            "template first."
        )


def _check_grids(images: Sequence[Image], grid: Grid, owner: Path, resample: bool) -> None:
    _mention_caveats(images)
    odd = [image for image in images if not image.grid.matches(grid)]
    if odd and resample and grid.has_transform and all(image.grid.has_transform for image in odd):
        notify(f"{counted(len(odd), 'image')} interpolated linearly onto the grid of {owner}.")
        return
    problems = Problems()
    remedy = (
        "One has no usable transform." if resample else "If both are in one space, add --resample."
    )
    for image in odd:
        problems.add(
            f"{image.path} ({image.grid}) is not on the grid of {owner} ({grid}): they are up to "
            f"{image.grid.distance(grid):.3g} mm apart. {remedy}"
        )
    problems.raise_any()


@contextmanager
def _naming_surfaces(path: Path) -> Iterator[None]:
    """Where a file fails as a volume because it belongs to a surface, say so."""
    try:
        yield
    except InputError:
        from fsgl_cli.io.surfaces.formats import surface_kind

        if kind := surface_kind(path):
            raise _not_a_volume(path, kind) from None
        raise


def _not_a_volume(path: Path, kind: str) -> InputError:
    return InputError(
        f"{path}: {kind}, but this analysis is of volumes. Volumes and surfaces cannot be mixed. "
        "If all the data are on a surface, give --mesh; predict follows its model."
    )


def _in_three_dimensions(image: Image) -> Image:
    """FreeSurfer stores values on a mesh as one long row of voxels."""
    *short, longest = sorted(image.grid.shape)
    if short == [1, 1] and longest >= FEWEST_VERTICES and ".mg" in image.path.name.lower():
        raise _not_a_volume(
            image.path, f"a row of {longest:,} values, as FreeSurfer has for a mesh"
        )
    if image.grid.stored_shape == FOLDED_FSAVERAGE:
        raise _not_a_volume(
            image.path, "fsaverage's vertices, as FreeSurfer's --reshape3d folds them"
        )
    return image


class Volumes(AnatomicalFormat):
    run_endings = ("_bold.nii", "_bold.nii.gz")
    places_thalamus_by_coordinates = True

    def open(self, path: Path) -> Image:
        with _naming_surfaces(path):
            image = open_image(path)
        return _in_three_dimensions(image)

    def open_map(self, path: Path, role: str) -> Image:
        with _naming_surfaces(path):
            image = open_volume(path, role)
        return _in_three_dimensions(image)

    def titles(self, image: Image) -> Sequence[str]:
        return image.titles

    def open_run(self, path: Path, smooth: float | None) -> Image:
        with _naming_surfaces(path):
            image = open_run(path)
        return _in_three_dimensions(image)

    def open_mask(self, path: Path | None, role: str = "a mask") -> Mask["Volume"]:
        if path is None:
            raise InputError(
                "This command needs --mask ('mask:' in a config) for volumes, or --mesh for "
                "surface and CIFTI data."
            )
        with _naming_surfaces(path):
            image, region = masks.read_mask(path, role)
        return Mask(_in_three_dimensions(image), Volume(region))

    def whole(self, image: Image) -> "Volume":
        image.mention_caveat()
        return Volume(Region.whole(image.grid))

    def stored_space(self, stem: str, locate: Locate) -> "Volume":
        image = open_volume(locate(stem + SUFFIX), "a result's image")
        return Volume(Region(image.grid, image.volume() != 0))


VOLUMES = Volumes()


@dataclass(frozen=True, eq=False)
class Volume(AnatomicalSpace):
    region: Region
    resampled: bool = False  # from the grid of its mask

    image_format = VOLUMES
    words = SpaceWords(
        "voxel",
        "voxels",
        "voxels that share a face",
        {"volume_mm3": "mm³"},
        {"x": "x", "y": "y", "z": "z"},
    )

    @cached_property
    def keys(self) -> Array:
        return np.flatnonzero(self.region.inside)

    def with_keys(self, keys: Array) -> "Volume":
        inside = np.zeros(self.region.grid.shape, dtype=bool)
        inside.flat[keys] = True
        return Volume(Region(self.region.grid, inside))

    @property
    def edges(self) -> Array:
        return grid_edges(self.region.inside)

    @cached_property
    def positions(self) -> Array:
        return self.region.millimetres

    @property
    def lattice(self) -> Lattice:
        return Lattice(self.region.voxels, self.region.grid.affine)

    def in_spheres(self, spheres: Spheres, source: Path) -> Array:
        found = masks.sphere_region(self.region.grid, spheres, source)
        return np.asarray(found.inside[self.region.inside])

    def seed(self, given: Seed, run: Image) -> "Volume":
        grid = self.region.grid
        if isinstance(given, Mask):
            assert isinstance(given.image, Image) and isinstance(given.space, Volume)
            return Volume(Region(grid, masks.on_grid(given.image, given.space.region, grid).inside))
        if isinstance(given, str) and given != THALAMUS:
            raise InputError(
                f"--seed {given} is a CIFTI structure, but {run.path} is a volume. Give the seed "
                "as an image, or with --seed-sphere."
            )
        spheres: Spheres = list(masks.THALAMUS) if isinstance(given, str) else given
        grid = grid if run.grid.has_transform else run.grid
        return Volume(masks.sphere_region(grid, spheres, run.path))

    def covered_by(self, image: Image) -> Array:
        return image.grid.contains(nearest(self.region.coordinates_in(image.grid)))

    def size_of(self, features: Array) -> dict[str, Any]:
        return {"volume_mm3": round(len(features) * abs(np.linalg.det(self.region.grid.affine)), 3)}

    def place_of(self, feature: int) -> dict[str, Any]:
        position = self.region.grid.millimetres(self.region.voxels[feature])
        return dict(zip("xyz", position.round(2), strict=True))

    def suited_to(self, images: Sequence[Image], mask: Image, resample: bool) -> "Volume":
        target = images[0]
        if resample:
            target = next((i for i in images if i.grid.matches(self.region.grid)), target)
        _check_grids(images, target.grid, target.path, resample)
        region = masks.on_grid(mask, self.region, target.grid)
        resampled = region is not self.region
        if _native(images):
            region = replace(region, grid=replace(region.grid, is_native=True))
        return self if region is self.region else Volume(region, resampled)

    def check(self, images: Sequence[Image], owner: Path, resample: bool) -> None:
        _check_grids(images, self.region.grid, owner, resample)

    def interpolates(self, image: Image) -> bool:
        return not image.grid.matches(self.region.grid)

    def fits_float32(self, image: Image) -> bool:
        return image.exact_dtype is np.float32 and not self.interpolates(image)

    def rows(self, image: Image) -> Iterator[tuple[slice, Array]]:
        return image.sample(self.region, interpolate=True)

    def series(self, run: BoldRun) -> Array:
        return run.series(self.region)

    def series_as_stored(self, run: BoldRun) -> tuple[Array, Array]:
        """Picking voxels in the order of the file is several times faster."""
        assert isinstance(run.image, Image)
        grid, inside = self.region.grid, self.region.inside
        order = np.argsort(run.image.grid.file_offsets(self.region.voxels))
        return run.series(Reordered(grid, inside, order)), np.argsort(order)

    def atlas_rows(self, image: Image) -> Iterator[Array]:
        return masks.atlas_rows(image, self.region)

    def file_names(self, stem: str) -> list[str]:
        return [stem + SUFFIX]

    def files(self, stem: str, values: Array) -> dict[str, bytes]:
        return {stem + SUFFIX: image_bytes(self.region.grid, self.region.volume(values))}

    def image(self, values: Array) -> Any:
        return nifti_image(self.region.grid, self.region.volume(values))

    def joint_name(self, stem: str, labels: bool = False) -> str:
        return stem + SUFFIX

    def check_output_name(self, path: Path) -> None:
        check_image_name(path)
        if hemispheres.HEMI in path.name:
            raise InputError(f"{path}: a volume is one file, so {hemispheres.HEMI} needs --mesh.")

    def named_files(
        self, path: Path, values: Array, labels: Mapping[int, str] | None = None
    ) -> dict[Path, bytes]:
        return {path: image_bytes(self.region.grid, self.region.volume(values), path.name)}

    def stored_values(self, stem: str, locate: Locate) -> Array:
        volume = open_volume(locate(stem + SUFFIX), "a result's image").volume()
        return np.asarray(volume[self.region.inside])

    def edges_among(self, n_neighbours: int) -> tuple[Array, str]:
        """In the order of the mask's file, as a fusion matrix has its rows."""
        edges = grid_edges(self.region.grid.to_stored(self.region.inside), n_neighbours)
        shared = {6: "a face", 18: "a face or an edge", 26: "a face, an edge or a corner"}
        return np.argsort(self.in_fusion_order)[edges], f"voxels that share {shared[n_neighbours]}"

    @property
    def fusion_members(self) -> dict[str, Array]:
        grid = self.region.grid
        return {"mask": grid.to_stored(self.region.inside), "affine": grid.stored_affine}

    @property
    def in_fusion_order(self) -> Array:
        return self._numbered(self.region.grid, self.fusion_members["mask"])

    def _numbered(self, grid: Grid, stored: Array) -> Array:
        """Each voxel's place among those of a mask as its file has them."""
        number = np.cumsum(stored).reshape(stored.shape) - 1
        return np.asarray(grid.from_stored(number)[self.region.inside])

    def fusion_columns(self, path: Path, saved: Mapping[str, Array], mask_path: Path) -> Array:
        """fsgl's own file may have the mask in any order of its axes."""
        if self.resampled:
            raise InputError(
                f"{path} cannot be used: {mask_path} had to be resampled to the data's grid, "
                "which changes its voxels. Leave out --fusion."
            )
        if "mask" not in saved or "affine" not in saved:
            return super().fusion_columns(path, saved, mask_path)
        stored, ours = saved["mask"], self.region
        grid = Grid(stored.shape, saved["affine"], saved["affine"])
        if not (grid.matches(ours.grid) and np.array_equal(grid.from_stored(stored), ours.inside)):
            theirs = f"{int(stored.sum()):,} voxels on {grid}"
            raise other_mask(path, theirs, mask_path, f"{len(ours):,} on {ours.grid}")
        return self._numbered(grid, stored)

    def painter(self, background: Path | None = None) -> Painter:
        from fsgl_cli.spaces.volume.painter import Anatomy  # matplotlib is slow to import

        return Anatomy.behind(self.region, background)
