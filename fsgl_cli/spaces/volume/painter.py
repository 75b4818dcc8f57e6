"""Maps on anatomy. Slices are drawn in millimetres, with the subject's left on the left."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cache, cached_property
from importlib.util import find_spec
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

from fsgl_cli.arrays import Array
from fsgl_cli.figures import DPI, rendered
from fsgl_cli.io.images.grid import Grid, Region, nearest
from fsgl_cli.io.images.volumes import open_volume
from fsgl_cli.spaces.base import Layer, Style
from fsgl_cli.spaces.colours import MAP_SHARE, WIDTH_INCHES, Band, colouring, label_row
from fsgl_cli.spaces.viewers import filled_page, packed
from fsgl_cli.spaces.volume.sections import Plane, section

N_SLICES, ROW_INCHES = 6, 2.15
MNI_BOUNDS = np.array([[-80, -124, -74], [80, 80, 86]])
MNI_IN_NILEARN = "datasets/data/mni_icbm152_t1_tal_nlin_sym_09a_converted.nii.gz"
VIEWER_VOXELS = 128  # of the anatomy along an axis, at most
_LEVELS = np.linspace(0, 1, 256)
SHADES = np.rint(255 * np.where(_LEVELS < 0.12, 1, 0.4 + 0.55 * _LEVELS)).astype(np.uint8)


def mni_path() -> Path:
    """Importing nilearn to ask it takes longer than drawing a whole report."""
    spec = find_spec("nilearn")
    if spec and spec.origin and (path := Path(spec.origin).parent / MNI_IN_NILEARN).exists():
        return path
    from nilearn.datasets import MNI152_FILE_PATH

    return Path(MNI152_FILE_PATH)


@cache
def mni_template() -> tuple[Grid, Array]:
    """As the bytes that the file stores, since only proportions are drawn."""
    image = open_volume(mni_path(), "the template")
    ((_, stored),) = image.chunks()
    return image.grid, image.grid.from_stored(stored.reshape(image.grid.stored_shape, order="F"))


def _region_of(layer: Layer) -> Region:
    space: Any = layer.space
    region: Region = space.region
    return region


def _for_viewer(affine: Array, volume: Array, dtype: str) -> dict[str, Any]:
    return {
        "shape": volume.shape,
        "toMillimetres": affine[:3].tolist(),
        "toVoxel": np.linalg.inv(affine)[:3].tolist(),
        "values": packed(volume, dtype),
    }


@dataclass(frozen=True)
class Anatomy:
    grid: Grid
    volume: Array
    name: str
    oriented: bool  # whether left and right are known
    bounds: Array | None = None  # the lowest and the highest corner to draw
    white: float = 1.0  # the brightest grey, as a multiple of the largest value
    _drawn: dict[Plane, Array] = field(default_factory=dict, compare=False)

    @classmethod
    def behind(cls, mask: Region, path: Path | None = None) -> "Anatomy":
        oriented = mask.grid.has_transform
        if path is not None:
            image = open_volume(path, "a background")
            return cls(image.grid, np.nan_to_num(image.volume()), path.name, oriented)
        if mask.grid.could_be_template:
            grid, template = mni_template()
            at = nearest(mask.coordinates_in(grid))
            under = template[tuple(at[grid.contains(at)].T)]
            if np.sum(under > 0.1 * template.max()) > 0.75 * len(mask):
                # Headers seldom say, and a subject's own space can overlap the template too.
                name = "the MNI152 template (give --background if the maps are in another space)"
                return cls(grid, template, name, True, MNI_BOUNDS)
        return cls(mask.grid, mask.inside.astype(np.float32), "the mask", oriented, white=3.0)

    @property
    def caption(self) -> str:
        sides = (
            "The subject's left is on the left." if self.oriented else "Left and right are unknown."
        )
        return f"Axial slices on {self.name}. {sides}"

    @cached_property
    def _box(self) -> Array:
        if self.bounds is not None:
            return self.bounds
        corners = np.array(list(product((0, 1), repeat=3))) * self.grid.shape - 0.5
        placed = self.grid.millimetres(corners)
        return np.array([placed.min(axis=0), placed.max(axis=0)])

    @cached_property
    def _brightest(self) -> float:
        return float(self.volume.max()) * self.white or 1.0

    def _levels(self, values: Array) -> Array:
        """Indices into SHADES."""
        return np.asarray(np.clip(values * (255 / self._brightest) + 0.5, 0, 255), np.uint8)

    def _shaded(self, plane: Plane) -> Array:
        """Kept, for a report shows several maps on the same slices."""
        if plane not in self._drawn:
            self._drawn[plane] = SHADES[self._levels(section(self.grid, self.volume, plane, True))]
        return self._drawn[plane]

    def slices(
        self,
        figure: Figure,
        band: Band,
        region: Region,
        values: Array,
        cuts: list[float],
        colours: Any,
        norm: Normalize,
    ) -> None:
        """They are sampled at the figure's own pixels, so matplotlib need not resample them."""
        (low, high), page = self._box[:, :2], figure.get_size_inches() * DPI
        cell = page * (MAP_SHARE / N_SLICES, band[1])
        step = float(((high - low) / cell).max())  # millimetres a pixel
        size = np.maximum(np.rint((high - low) / step), 1).astype(int)
        shape, volume = (int(size[1]), int(size[0])), region.volume(values.astype(float))
        x, y = low[0] + step / 2, high[1] - step / 2
        for column, z in enumerate(cuts):
            plane = Plane((x, y, z), step, *shape)
            picture = np.full((*shape, 4), 255, np.uint8)
            picture[..., :3] = self._shaded(plane)[..., None]
            overlay = section(region.grid, volume, plane, smooth=False)
            picture[overlay != 0] = colours(norm(overlay[overlay != 0]), bytes=True)
            corner = np.rint((column * cell[0], band[0] * page[1]) + (cell - size) / 2)
            figure.figimage(picture, corner[0], corner[1], origin="upper")
            labels = [((0.5, -0.01), f"z = {z:.0f}", "bottom", 8)]
            labels += [((0.1, 0.93), "L", "top", 9), ((0.9, 0.93), "R", "top", 9)] * self.oriented
            for place, text, edge, points in labels:
                across, up = (corner + size * place) / page
                figure.text(across, up, text, ha="center", va=edge, size=points)

    def picture(
        self, layers: Sequence[Layer], style: Style, focus: Layer | None = None
    ) -> Mapping[str, bytes]:
        focus = focus or layers[0]
        cuts = best_cuts(_region_of(focus), focus.values)
        figure, height = Figure((WIDTH_INCHES, ROW_INCHES * len(layers)), DPI), 1 / len(layers)
        for row, layer in enumerate(layers):
            bottom, (colours, norm) = 1 - (row + 1) * height, colouring(layer.values, style)
            band = (bottom, 0.88 * height)
            self.slices(figure, band, _region_of(layer), layer.values, cuts, colours, norm)
            label_row(figure, (bottom, height), layer, style)
        return rendered(figure, vector=False)

    @cached_property
    def _in_viewer(self) -> dict[str, Any]:
        i, j, k = (-(-length // VIEWER_VOXELS) for length in self.grid.shape)
        levels = self._levels(self.volume[::i, ::j, ::k])
        return _for_viewer(self.grid.affine @ np.diag([i, j, k, 1]), levels, "u1")

    def viewer(self, layer: Layer) -> str:
        """Three views through one voxel, at first the largest."""
        region, size = _region_of(layer), np.abs(layer.values)
        top, places = np.flatnonzero(size >= size.max() * (1 - 1e-6)), region.millimetres
        shown = np.vstack([self._box, places[size > 0]])
        data = {
            "anatomy": self._in_viewer,
            "shades": SHADES.tolist(),
            "map": _for_viewer(region.grid.affine, region.volume(layer.values), "<f4"),
            "low": shown.min(axis=0).tolist(),
            "high": shown.max(axis=0).tolist(),
            "start": places[top[len(top) // 2]].tolist(),
            "oriented": self.oriented,
        }
        return filled_page(__package__, data, *colouring(layer.values, "signed"))


def best_cuts(region: Region, values: Array) -> list[float]:
    """Heights that hold most of the map, kept apart so that they show different things."""
    spacing, z = float(region.grid.spacing[2]), region.millimetres[:, 2]
    level = np.rint((z - z.min()) / spacing).astype(int)
    mass = np.bincount(level, np.abs(values) + 1e-9 * (np.abs(values).max() or 1))
    apart = max(1, len(mass) // (2 * N_SLICES))
    chosen: list[int] = []
    while len(chosen) < N_SLICES and mass.max() > 0:
        chosen.append(int(mass.argmax()))
        mass[max(chosen[-1] - apart + 1, 0) : chosen[-1] + apart] = 0
    return [float(z.min() + k * spacing) for k in sorted(chosen)]
