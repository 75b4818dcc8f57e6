"""Draw maps on meshes, with slices for the subcortex."""

import math
from collections.abc import Sequence
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

import numpy as np
from matplotlib.colors import Colormap, Normalize
from matplotlib.figure import Figure

from fsgl_cli.arrays import Array
from fsgl_cli.io.hemispheres import Side
from fsgl_cli.io.images.grid import Region
from fsgl_cli.io.surfaces.meshes import Mesh
from fsgl_cli.spaces.base import Layer, Style
from fsgl_cli.spaces.colours import border, colour_note, colouring, painted_over
from fsgl_cli.spaces.drawing import NAME_INCHES, FigurePainter, Sheet, thickened, title_height
from fsgl_cli.spaces.look import IN_REPORT, Look
from fsgl_cli.spaces.surface.grayordinates import Grayordinates
from fsgl_cli.spaces.surface.raster import Raster, opposite_views
from fsgl_cli.spaces.surface.shapes import Shape, shape_of
from fsgl_cli.spaces.surface.viewer import Panel, viewer_page
from fsgl_cli.spaces.volume.painter import Anatomy, SliceGrid, best_cuts

NARROWEST_PAIR_INCHES = 2.0  # of two views, whose names must fit under them
VIEW_HEIGHT = 0.75  # times the width of a hemisphere's view
FILL = 0.95  # the largest share of its cell that a view takes
# For a viewer on the positive side of each axis: right, up, and towards the viewer.
VIEW_AXES = {
    "x": np.array([[0, 1, 0], [0, 0, 1], [1, 0, 0]]),
    "y": np.array([[-1, 0, 0], [0, 0, 1], [0, 1, 0]]),
    "z": np.eye(3),
}


class View(NamedTuple):
    """One named picture of a mesh, ready to take any map's colours."""

    name: str
    mesh: Mesh
    raster: Raster


class ViewPair(NamedTuple):
    """A mesh, or a piece of one, that is to be shown from both ends of an axis."""

    mesh: Mesh
    shape: Shape
    axis: str
    name: str
    is_hemisphere: bool = False

    @property
    def view_names(self) -> list[str]:
        """The names of the views from the negative and from the positive end."""
        if not self.is_hemisphere:
            ends = [f"from \N{MINUS SIGN}{self.axis}", f"from +{self.axis}"]
        elif self.mesh.side is Side.LEFT:
            ends = ["lateral", "medial"]
        else:
            ends = ["medial", "lateral"]
        return [f"{self.name} {end}".strip().capitalize() for end in ends]


def _thinnest_axis(shape: Shape) -> str:
    return "xyz"[np.ptp(shape.used_points, axis=0).argmin()]


def _row_of_views(pairs: list[ViewPair], row_width: int, height: int) -> list[View]:
    """Return the views that fill one row of a figure, all at one scale. Sizes are in pixels."""
    width = row_width // (2 * len(pairs))
    spans = [np.ptp(pair.shape.used_points @ VIEW_AXES[pair.axis][:2].T, axis=0) for pair in pairs]
    millimetres_per_pixel = float((np.max(spans, axis=0) / (width, height)).max())
    scale = FILL / (millimetres_per_pixel or 1)
    views = []
    for pair in pairs:
        front, back = opposite_views(pair.shape, VIEW_AXES[pair.axis], scale, width, height)
        back_name, front_name = pair.view_names
        views += [View(back_name, pair.mesh, back), View(front_name, pair.mesh, front)]
    return views


def _on_mesh(layer: Layer, mesh: Mesh) -> Array:
    """Return a layer's values as (n_vertices,) of one mesh, with 0 outside the layer's space."""
    assert isinstance(layer.space, Grayordinates)
    values = np.zeros(len(mesh))
    for part in layer.space.parts:
        if not part.is_volume and part.structure == mesh.structure:
            values[part.numbers] = layer.values[part.where]
    return values


def _border_in(views: list[View], outline: Layer) -> Array:
    """Return the pixels around the vertices where a layer is not zero, in views side by side."""
    cells = []
    for view in views:
        is_marked = np.append(_on_mesh(outline, view.mesh) != 0, False)  # vertex -1 is no mesh
        cells.append(border(is_marked[view.raster.vertex]))
    return np.hstack(cells)


def _subcortex(layer: Layer) -> tuple[Region, Array]:
    assert isinstance(layer.space, Grayordinates)
    return layer.space.subcortex(layer.values.astype(float))


def _subcortical_cuts(layers: Sequence[Layer], look: Look) -> list[float]:
    """Return the places of the slices that show the first layer with values in the subcortex.

    If none has any, the slices are spread evenly through it.
    """
    regions = []
    for layer in layers:
        region, values = _subcortex(layer)
        if values.any():
            return best_cuts(region, values, look)
        if len(region):
            regions.append(region)
    if not regions:
        return []
    heights = np.unique(regions[0].millimetres[:, look.axis].round(2))
    slabs = np.array_split(heights, look.n_slices)
    return [float(slab[len(slab) // 2]) for slab in slabs if len(slab)]


class Views(FigurePainter):
    """The painter of a surface."""

    def __init__(self, space: Grayordinates, background: Path | None) -> None:
        self.space = space
        self.background = background
        self.meshes = space.surfaces.meshes
        # A flat mesh has no lateral or medial side.
        self.are_hemispheres = all(
            mesh.side and np.ptp(mesh.coordinates, axis=0).all() for mesh in self.meshes
        )
        self._rows_by_size: dict[tuple[int, int, int], list[list[View]]] = {}

    @property
    def has_slices(self) -> bool:
        """Whether the data have subcortical voxels."""
        return self.space.frame.grid is not None

    @cached_property
    def _anatomy(self) -> Anatomy | None:
        """The background of the subcortical slices, or None if the data have no voxels."""
        frame = self.space.frame
        if frame.grid is None:
            return None
        whole = Grayordinates(self.space.surfaces, frame, np.sort(frame.keys))
        region, _ = whole.subcortex(np.ones(len(frame.keys)))
        return Anatomy.behind(region, self.background)

    @cached_property
    def _shapes(self) -> dict[Mesh, Shape]:
        return {mesh: shape_of(mesh) for mesh in self.meshes}

    def _pairs_by_row(self, most_in_a_row: int) -> list[list[ViewPair]]:
        """Return rows for the whole meshes, and more for their pieces, which hide each other."""
        axes = "x" if self.are_hemispheres else "xyz"
        whole = []
        pieces = []
        for mesh, shape in self._shapes.items():
            for axis in axes:
                whole.append(
                    ViewPair(mesh, shape, axis, f"{mesh.side or ''}", self.are_hemispheres)
                )
            if shape.piece.any():
                for number, piece in enumerate(shape.pieces, 1):
                    name = f"{mesh.side or 'piece'} {number}"
                    pieces.append(ViewPair(mesh, piece, _thinnest_axis(piece), name))
        rows = []
        for pairs in (whole, pieces):
            n_rows = math.ceil(len(pairs) / most_in_a_row)
            for row in range(n_rows):  # of nearly equal lengths, so that their scales are alike
                rows.append(pairs[row * len(pairs) // n_rows : (row + 1) * len(pairs) // n_rows])
        return rows

    def _rows(self, most_in_a_row: int, width: int, height: int) -> list[list[View]]:
        """Return the rows of views of this size in pixels. A report's figures share them."""
        key = (most_in_a_row, width, height)
        if key not in self._rows_by_size:
            rows = self._pairs_by_row(most_in_a_row)
            self._rows_by_size[key] = [_row_of_views(pairs, width, height) for pairs in rows]
        return self._rows_by_size[key]

    def describe(self, layers: Sequence[Layer], style: Style, look: Look = IN_REPORT) -> str:
        """Return the sentences that say how to read the figure of these layers."""
        if self.are_hemispheres:
            text = "Lateral and medial views."
        else:
            text = "Views from both ends of each axis."
        if any(shape.piece.any() for shape in self._shapes.values()):
            text += " The mesh's pieces are moved apart, and each is also shown by itself."
        if any(np.ptp(shape.grey) for shape in self._shapes.values()):
            text += " The cortex is inflated for display, and its sulci are darker."
        if self._anatomy and self._slice_grid(layers, look):
            text += f" For the subcortex: {self._anatomy.describe_slices(look)}"
        return text + colour_note(layers, style)

    def _slice_grid(self, layers: Sequence[Layer], look: Look) -> SliceGrid | None:
        """Return the slices through the subcortex, or None if the layers have no voxels."""
        if self._anatomy is None:
            return None
        cuts = list(look.cuts) or _subcortical_cuts(layers, look)
        return self._anatomy.slice_grid(cuts, look) if cuts else None

    def _strip(self, views: list[View], layer: Layer, colours: Colormap, norm: Normalize) -> Array:
        """Return the views of a layer side by side, as one (height, width, 3) image."""
        vertex_colours = {}
        for mesh, shape in self._shapes.items():
            values = np.append(_on_mesh(layer, mesh), 0)
            grey = np.append(shape.grey, 1)  # the vertex -1, where there is no mesh, is white
            vertex_colours[mesh] = 255 * painted_over(grey, values, colours, norm)
        cells = [
            vertex_colours[view.mesh][view.raster.vertex] * view.raster.light[..., None]
            for view in views
        ]
        return np.hstack(cells).clip(0, 255).round().astype(np.uint8)

    def figure(
        self,
        layers: Sequence[Layer],
        style: Style,
        focus: Layer | None,
        outlines: Sequence[Layer] | None,
        look: Look,
    ) -> Figure:
        """Draw each layer's views, above its subcortical slices if it has any."""
        layers = [layer.visible(look) for layer in layers]
        grid = self._slice_grid([focus or layers[0], *layers], look)
        most_in_a_row = max(1, int(look.map_width / NARROWEST_PAIR_INCHES))
        n_rows = len(self._pairs_by_row(most_in_a_row))
        view_height = VIEW_HEIGHT * look.map_width / (2 * min(most_in_a_row, 2))
        above = title_height(layers)
        pictures = n_rows * view_height
        text = above + n_rows * NAME_INCHES
        if grid:
            pictures += grid.n_rows * grid.cell_height
            text += grid.n_rows * NAME_INCHES
        stretch = look.stretch(len(layers) * pictures, len(layers) * text)
        view_height *= stretch
        layer_height = stretch * pictures + text
        width = int(look.map_width * look.dpi)
        height = max(1, int(view_height * look.dpi))
        rows = self._rows(most_in_a_row, width, height)

        sheet = Sheet(look, len(layers) * layer_height)
        for position, layer in enumerate(layers):
            outline = outlines[position] if outlines else None
            top = above + position * layer_height
            sheet.head_row(layer, style, top, layer_height - above - NAME_INCHES)
            colours = colouring(layer.values, style, look)
            for views in rows:
                strip = self._strip(views, layer, *colours)
                if outline is not None:
                    strip[thickened(_border_in(views, outline), look.dpi)] = 0
                sheet.image(strip, 0, top)
                for column, view in enumerate(views):
                    centre = (column + 0.5) * look.map_width / len(views)
                    sheet.label(view.name, centre, top + view_height + 0.02)
                top += view_height + NAME_INCHES
            if self._anatomy and grid:
                stretched = grid._replace(cell_height=stretch * grid.cell_height)
                region, values = _subcortex(layer)
                marked = None if outline is None else _subcortex(outline)[1]
                self._anatomy.draw_slices(sheet, top, stretched, region, values, colours, marked)
        return sheet.figure

    def viewer(self, layer: Layer, style: Style = "signed") -> str:
        """Return an interactive page with a panel for each mesh, and one for any subcortex."""
        panels = [
            Panel(
                f"{mesh.side} hemisphere".capitalize() if mesh.side else "Mesh",
                shape.points,
                _on_mesh(layer, mesh),
                shape,
                mirrored=mesh.side is Side.RIGHT,
            )
            for mesh, shape in self._shapes.items()
        ]
        if self.space.frame.grid:
            region, values = _subcortex(layer)
            if len(region):
                size = float(region.grid.spacing.max())
                panels.append(Panel("Subcortex", region.millimetres, values, voxel_size=size))
        return viewer_page(panels, *colouring(layer.values, style))
