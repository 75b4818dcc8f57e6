"""Draw maps on slices of an anatomical image.

Slices are laid out in millimetres, with the subject's left on the left.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from matplotlib.colors import Colormap, Normalize
from matplotlib.figure import Figure

from fsgl_cli.arrays import Array
from fsgl_cli.errors import InputError
from fsgl_cli.io.images.grid import Grid, Region
from fsgl_cli.io.images.volumes import open_volume
from fsgl_cli.spaces.base import Layer, Style
from fsgl_cli.spaces.colours import border, colour_note, colouring, painted_over
from fsgl_cli.spaces.drawing import NAME_INCHES, FigurePainter, Sheet, thickened, title_height
from fsgl_cli.spaces.look import IN_REPORT, Look
from fsgl_cli.spaces.viewers import filled_page, packed
from fsgl_cli.spaces.volume.sections import IN_PLANE, Plane, section
from fsgl_cli.spaces.volume.template import lies_in_template, mni_template

NARROWEST_SLICE_INCHES = 0.7  # beyond which the slices take another row
TALLEST_SLICE = 1.35  # times its width
PLANE_NAMES = ("Sagittal", "Coronal", "Axial")
MNI_BOUNDS = np.array([[-80, -112, -74], [80, 80, 86]])  # the lowest and highest corner to draw
VIEWER_VOXELS = 128  # of the anatomy along an axis, at most
# The grey that is drawn for each of 256 intensities. The darkest are air, and are left white.
_INTENSITIES = np.linspace(0, 1, 256)
SHADES = np.rint(255 * np.where(_INTENSITIES < 0.12, 1, 0.4 + 0.55 * _INTENSITIES)).astype(np.uint8)


def best_cuts(region: Region, values: Array, look: Look) -> list[float]:
    """Return the millimetres along the look's axis of the slices that hold most of a map.

    `values` is (n_voxels,). The slices are kept apart, so that they show different things.
    """
    spacing = float(region.grid.spacing[look.axis])
    along = region.millimetres[:, look.axis]
    slice_of_voxel = np.rint((along - along.min()) / spacing).astype(int)
    # Every voxel has a tiny weight, so that the fullest slices come next where the map is zero.
    weights = np.abs(values) + 1e-9 * (np.abs(values).max() or 1)
    mass = np.bincount(slice_of_voxel, weights)
    gap = max(1, len(mass) // (2 * look.n_slices))
    chosen: list[int] = []
    while len(chosen) < look.n_slices and mass.max() > 0:
        best = int(mass.argmax())
        chosen.append(best)
        mass[max(best - gap + 1, 0) : best + gap] = 0
    return [float(along.min() + number * spacing) for number in sorted(chosen)]


class SliceGrid(NamedTuple):
    """Where one map's slices are cut, and the cells that they fill. Lengths are in inches."""

    cuts: list[float]
    n_columns: int
    cell_width: float
    cell_height: float

    @property
    def n_rows(self) -> int:
        return math.ceil(len(self.cuts) / self.n_columns)

    @property
    def height(self) -> float:
        """The height of all the rows, with the slices' labels."""
        return self.n_rows * (self.cell_height + NAME_INCHES)


def _region_of(layer: Layer) -> Region:
    space: Any = layer.space  # a Volume, whose module imports this one
    region: Region = space.region
    return region


def _viewer_entry(affine: Array, volume: Array, dtype: str) -> dict[str, Any]:
    """Return a 3D volume as viewer.html reads it."""
    return {
        "shape": volume.shape,
        "toMillimetres": affine[:3].tolist(),
        "toVoxel": np.linalg.inv(affine)[:3].tolist(),
        "values": packed(volume, dtype),
    }


@dataclass(frozen=True)
class Anatomy(FigurePainter):
    """The painter of volumes: a grey background image, on whose slices maps are drawn."""

    grid: Grid
    volume: Array  # of the grid's shape
    name: str  # for the caption
    oriented: bool  # whether left and right are known
    bounds: Array | None = None  # (2, 3): the lowest and the highest corner to draw
    white: float = 1.0  # the intensity of the brightest grey, as a multiple of the largest value
    is_assumed: bool = False  # whether it is a template that the user did not ask for
    _sections: dict[Plane, Array] = field(default_factory=dict, compare=False)

    has_slices = True

    @classmethod
    def behind(cls, mask: Region, path: Path | None = None) -> "Anatomy":
        """Choose the background: the image at `path`, or the MNI template, or the mask itself."""
        oriented = mask.grid.has_transform
        if path is not None:
            image = open_volume(path, "a background")
            return cls(image.grid, np.nan_to_num(image.volume()), path.name, oriented)
        if mask.grid.could_be_template and lies_in_template(mask):
            grid, template = mni_template()
            # Headers seldom name the space, and a subject's own can overlap the template too.
            name = "the MNI152 template"
            return cls(grid, template, name, oriented=True, bounds=MNI_BOUNDS, is_assumed=True)
        return cls(mask.grid, mask.inside.astype(np.float32), "the mask", oriented, white=3.0)

    def describe_slices(self, look: Look) -> str:
        """Return sentences that name the background, and say which side is which."""
        if not self.oriented:
            sides = "Left and right are unknown."
        elif look.axis == 0:
            sides = "The front is on the right, and the subject's left has a negative x."
        else:
            sides = "The subject's left is on the left."
        background = self.name
        if self.is_assumed and look is IN_REPORT:  # `plot` says so apart from its caption
            background += ", assuming that the maps are in its space"
        return f"{PLANE_NAMES[look.axis]} slices on {background}. {sides}"

    def describe(self, layers: Sequence[Layer], style: Style, look: Look = IN_REPORT) -> str:
        """Return the sentences that say how to read the figure of these layers."""
        return self.describe_slices(look) + colour_note(layers, style)

    @cached_property
    def _box(self) -> Array:
        """The lowest and the highest corner to draw, as (2, 3) millimetres."""
        if self.bounds is not None:
            return self.bounds
        corner_voxels = np.array(list(product((0, 1), repeat=3))) * self.grid.shape - 0.5
        corners = self.grid.millimetres(corner_voxels)
        return np.array([corners.min(axis=0), corners.max(axis=0)])

    @cached_property
    def _brightest(self) -> float:
        return float(self.volume.max()) * self.white or 1.0

    def _shade_indices(self, intensities: Array) -> Array:
        """Return the index into `SHADES` of each of the background's intensities."""
        return np.asarray(np.clip(intensities * (255 / self._brightest) + 0.5, 0, 255), np.uint8)

    def _grey_section(self, plane: Plane) -> Array:
        """Return the background's greys on a plane, as (rows, columns).

        They are cached, because a report shows several maps on the same slices.
        """
        if plane not in self._sections:
            intensities = section(self.grid, self.volume, plane, smooth=True)
            self._sections[plane] = SHADES[self._shade_indices(intensities)]
        return self._sections[plane]

    def slice_grid(self, cuts: list[float], look: Look) -> SliceGrid:
        """Arrange slices in as few rows as the figure's width allows."""
        low, high = self._box[:, look.axis]
        for cut in look.cuts:
            if not low <= cut <= high:
                raise InputError(
                    f"--slices {cut:g} lies outside the image, whose {'xyz'[look.axis]} runs from "
                    f"{low:g} to {high:g} mm."
                )
        n_cells = len(look.cuts) or look.n_slices
        n_rows = math.ceil(n_cells / max(1, look.map_width // NARROWEST_SLICE_INCHES))
        n_columns = math.ceil(n_cells / n_rows)
        cell_width = look.map_width / n_columns
        across, up = np.ptp(self._box, axis=0)[IN_PLANE[look.axis]]
        return SliceGrid(cuts, n_columns, cell_width, cell_width * min(up / across, TALLEST_SLICE))

    def draw_slices(
        self,
        sheet: Sheet,
        top: float,
        grid: SliceGrid,
        region: Region,
        values: Array,
        colours: tuple[Colormap, Normalize],
        outline: Array | None = None,
    ) -> None:
        """Draw an (n_voxels,) map of a region on a grid of slices, from `top` inches down.

        The voxels where the (n_voxels,) `outline` is not zero get a black border. The slices are
        sampled at the figure's own pixels.
        """
        look = sheet.look
        low, high = self._box[:, IN_PLANE[look.axis]]
        cell = np.array([grid.cell_width, grid.cell_height])
        step = float(((high - low) / (cell * look.dpi)).max())  # millimetres a pixel
        pixels = np.maximum(np.rint((high - low) / step), 1).astype(int)
        width, height = pixels / look.dpi
        volume = region.volume(values.astype(float))
        for number, cut in enumerate(grid.cuts):
            first = (low[0] + step / 2, high[1] - step / 2, cut)
            plane = Plane(first, step, int(pixels[1]), int(pixels[0]), look.axis)
            overlay = section(region.grid, volume, plane, smooth=False)
            rgb = painted_over(self._grey_section(plane) / 255, overlay, *colours)
            if outline is not None:
                marked = section(region.grid, region.volume(outline.astype(float)), plane, False)
                rgb[thickened(border(marked != 0), look.dpi)] = 0
            row, column = divmod(number, grid.n_columns)
            centre = (column + 0.5) * grid.cell_width
            upper = top + row * (grid.cell_height + NAME_INCHES) + (grid.cell_height - height) / 2
            sheet.image(np.rint(255 * rgb).astype(np.uint8), centre - width / 2, upper)
            name = f"{'xyz'[look.axis]} = {round(cut, 1) + 0:g}".replace("-", "\N{MINUS SIGN}")
            sheet.label(name, centre, upper + height + 0.02)
            if self.oriented:
                left, right = "PA" if look.axis == 0 else "LR"
                sheet.label(left, centre - 0.4 * width, upper + 0.02)
                sheet.label(right, centre + 0.4 * width, upper + 0.02)

    def figure(
        self,
        layers: Sequence[Layer],
        style: Style,
        focus: Layer | None,
        outlines: Sequence[Layer] | None,
        look: Look,
    ) -> Figure:
        """Draw a row of slices for each layer, all through the largest values of `focus`."""
        focus = focus or layers[0].visible(look)
        cuts = list(look.cuts) or best_cuts(_region_of(focus), focus.values, look)
        grid = self.slice_grid(cuts, look)
        above = title_height(layers)
        stretch = look.stretch(
            pictures=len(layers) * grid.n_rows * grid.cell_height,
            text=len(layers) * (above + grid.n_rows * NAME_INCHES),
        )
        grid = grid._replace(cell_height=stretch * grid.cell_height)
        sheet = Sheet(look, len(layers) * (above + grid.height))
        for row, layer in enumerate(each.visible(look) for each in layers):
            top = above + row * (above + grid.height)
            colours = colouring(layer.values, style, look)
            marked = outlines[row].values if outlines else None
            self.draw_slices(sheet, top, grid, _region_of(layer), layer.values, colours, marked)
            sheet.head_row(layer, style, top, grid.height - NAME_INCHES)
        return sheet.figure

    @cached_property
    def _background_in_viewer(self) -> dict[str, Any]:
        """The background for viewer.html, thinned to at most `VIEWER_VOXELS` along each axis."""
        i, j, k = [math.ceil(length / VIEWER_VOXELS) for length in self.grid.shape]
        shades = self._shade_indices(self.volume[::i, ::j, ::k])
        return _viewer_entry(self.grid.affine @ np.diag([i, j, k, 1]), shades, "u1")

    def viewer(self, layer: Layer, style: Style = "signed") -> str:
        """Return a page with three views through one voxel, which starts at the map's peak."""
        region = _region_of(layer)
        positions = region.millimetres
        magnitude = np.abs(layer.values)
        plateau = np.flatnonzero(magnitude >= magnitude.max() * (1 - 1e-6))
        visible = np.vstack([self._box, positions[magnitude > 0]])
        data = {
            "anatomy": self._background_in_viewer,
            "shades": SHADES.tolist(),
            "map": _viewer_entry(region.grid.affine, region.volume(layer.values), "<f4"),
            "low": visible.min(axis=0).tolist(),
            "high": visible.max(axis=0).tolist(),
            "start": positions[plateau[len(plateau) // 2]].tolist(),
            "oriented": self.oriented,
        }
        colours, norm = colouring(layer.values, style)
        return filled_page(__package__, data, colours, norm)
