"""Draw connections as matrices and in a glass brain, and columns as bars or on an atlas."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine

from fsgl_cli.arrays import Array
from fsgl_cli.figures import literal, shortened
from fsgl_cli.spaces.base import Layer, Painter, Style
from fsgl_cli.spaces.colours import colour_note, colouring
from fsgl_cli.spaces.drawing import (
    LABEL_POINTS,
    TITLE_POINTS,
    FigurePainter,
    add_colour_bar,
    label_colour_bar,
)
from fsgl_cli.spaces.look import IN_REPORT, Look
from fsgl_cli.spaces.regions.in_atlas import RegionsInAtlas
from fsgl_cli.spaces.regions.parcellation import Parcellation

MOST_CONNECTIONS = 100  # that the brain shows
MOST_BARS = 30
MOST_NAMED_NETWORKS = 25  # beyond which the axes of a matrix have no names
LONGEST_NAME = 40  # characters
LONGEST_NETWORK_NAME = 16
NARROWEST_PANEL_INCHES = 2.9  # beyond which panels stand one above the other
WIDEST_PANEL_INCHES = 5.0
MATRIX_HEIGHT = 0.85  # times a panel's width
BRAIN_HEIGHT = 0.27  # times the figure's width
BAR_INCHES = 0.135  # of height, for each bar
ONE_CHART_INCHES = 6.5  # a report's width for one chart of bars
FEWEST_BARS = 8  # that a panel has room for
AXIS_INCHES = 0.75  # of a panel's height, for its title and its labels


def _opaque(style: Style) -> Style:
    """Return the style for a picture of the largest values alone, which need not fade."""
    return "signed" if style == "dense" else style


def _largest(values: Array, count: int) -> Array:
    """Return the indices of the values that are largest in size, from the largest down."""
    return np.argsort(-np.abs(values), kind="stable")[:count]


@dataclass(frozen=True)
class MatrixPainter(FigurePainter):
    """The painter of a connectome. Its layers' spaces are `Connectome`s."""

    regions: Parcellation

    has_slices = False

    def _has_means(self, style: Style) -> bool:
        return style != "labels" and len(self.regions.numbered_networks.names) > 1

    def _has_brain(self, layers: Sequence[Layer], style: Style, look: Look) -> bool:
        if self.regions.positions is None or style == "labels" or len(layers) > 1:
            return False
        return bool(layers[0].visible(look).values.any())

    def describe(self, layers: Sequence[Layer], style: Style, look: Look = IN_REPORT) -> str:
        """Return the sentences that say how to read the figure of these layers."""
        text = "Each row and column of the matrix is a region, ordered by network."
        if style == "labels":
            text += " White connections are not used."
        elif style != "dense":
            text += " White connections have no value to show."
        text += colour_note(layers, style)
        if self._has_means(style):
            text += " The second panel is the matrix's mean in each pair of networks"
            text += ", with the hidden values." if look.threshold or look.limits else "."
        if self._has_brain(layers, style, look):
            n_shown = np.count_nonzero(layers[0].visible(look).values)
            which = f"the {MOST_CONNECTIONS} largest" if n_shown > MOST_CONNECTIONS else "them all"
            text += f" Of the connections, the brain shows {which}, with its left on the left."
        return text

    def _name_networks(self, axes: Axes, ticks: Array) -> None:
        """Label both axes with the networks' names, at the (n_networks,) positions `ticks`."""
        networks = self.regions.numbered_networks
        names = [shortened(name, LONGEST_NETWORK_NAME) for name in networks.names]
        if len(names) > MOST_NAMED_NETWORKS:
            ticks = np.empty(0)
            names = []
        axes.set_xticks(ticks, names, rotation=90, size=7)
        axes.set_yticks(ticks, names, size=7)
        axes.tick_params(length=0)

    def _draw_matrix(
        self, axes: Axes, layer: Any, style: Style, outline: Layer | None, look: Look
    ) -> None:
        network_of_region = self.regions.numbered_networks.of_region
        order = np.argsort(network_of_region, kind="stable")
        matrix = layer.space.matrix(layer.values.astype(float))[np.ix_(order, order)]
        colours, norm = colouring(layer.values, style, look)
        shown = np.ma.masked_equal(matrix, 0)
        axes.imshow(shown, cmap=colours, norm=norm, interpolation="nearest")
        if outline is not None:
            marked = layer.space.matrix(outline.values.astype(float))[np.ix_(order, order)]
            rows, columns = np.nonzero(marked)
            axes.scatter(columns, rows, 22, facecolors="none", edgecolors="black", linewidths=0.6)
        sizes = np.bincount(network_of_region)
        for border in np.cumsum(sizes)[:-1] - 0.5:
            axes.axhline(border, color="grey", linewidth=0.3)
            axes.axvline(border, color="grey", linewidth=0.3)
        self._name_networks(axes, np.cumsum(sizes) - (sizes + 1) / 2)
        axes.set_title(literal(layer.title), size=TITLE_POINTS)
        if style != "labels" and layer.values.any():
            add_colour_bar(layer, style, look, axes, beside=True)

    def _draw_network_means(self, axes: Axes, layer: Any, style: Style, look: Look) -> None:
        networks = self.regions.numbered_networks
        membership = np.eye(len(networks.names))[networks.of_region]  # (n_regions, n_networks)
        sums = membership.T @ layer.space.matrix(layer.values.astype(float)) @ membership
        counts = membership.T @ layer.space.matrix(np.ones(len(layer.values))) @ membership
        means = sums / np.maximum(counts, 1)
        limit = float(np.abs(means).max()) or 1.0
        is_signed = style in ("signed", "dense")
        colours = colormaps[look.colours or ("RdBu_r" if is_signed else "Reds")]
        norm = Normalize(-limit if is_signed else 0.0, limit)
        image = axes.imshow(means, cmap=colours, norm=norm, interpolation="nearest")
        self._name_networks(axes, np.arange(len(means)))
        axes.set_title("Mean by pair of networks", size=TITLE_POINTS)
        if means.any():
            label_colour_bar(axes.figure.colorbar(image, ax=axes, shrink=0.7), "")

    def _draw_brain(
        self, figure: Figure, height: float, layer: Any, style: Style, look: Look
    ) -> None:
        """Draw the largest connections at the bottom, in this share of the figure's height."""
        from nilearn.plotting import plot_connectome  # slow to import

        assert self.regions.positions is not None
        has_position = np.isfinite(self.regions.positions).all(axis=1)
        largest = _largest(layer.values, MOST_CONNECTIONS)
        shown = np.zeros(len(layer.values))
        shown[largest] = layer.values[largest]
        colours, norm = colouring(layer.values, _opaque(style), look)
        with warnings.catch_warnings(action="ignore"):
            display = plot_connectome(
                layer.space.matrix(shown)[np.ix_(has_position, has_position)],
                self.regions.positions[has_position],
                node_color="grey",
                node_size=4,
                edge_cmap=colours,
                edge_vmin=norm.vmin,
                edge_vmax=norm.vmax,
                edge_kwargs={"linewidth": 1.0},
                colorbar=False,
                annotate=False,
                figure=figure,
                axes=figure.add_axes((0.08, 0, 0.84, 0.95 * height)),
            )
            display.annotate(size=LABEL_POINTS)

    def figure(
        self,
        layers: Sequence[Layer],
        style: Style,
        focus: Layer | None,
        outlines: Sequence[Layer] | None,
        look: Look,
    ) -> Figure:
        """Draw each layer's matrix and its means by network. A single layer also gets a brain."""
        n_panels = 2 if self._has_means(style) else 1
        n_columns = n_panels if look.width >= 2 * NARROWEST_PANEL_INCHES else 1
        n_rows = len(layers) * n_panels // n_columns
        matrices = n_rows * MATRIX_HEIGHT * min(look.width / n_columns, WIDEST_PANEL_INCHES)
        brain = BRAIN_HEIGHT * look.width if self._has_brain(layers, style, look) else 0.0
        height = look.stretch(matrices + brain, 0) * (matrices + brain)
        brain_share = brain / (matrices + brain)
        layout = ConstrainedLayoutEngine(
            rect=(0, brain_share, 1, 1 - brain_share), compress=True, w_pad=0.08
        )
        figure = Figure((look.width, height), look.dpi, layout=layout)
        panels = figure.subplots(n_rows, n_columns, squeeze=False).reshape(len(layers), n_panels)
        for row, layer in enumerate(layers):
            outline = outlines[row] if outlines else None
            self._draw_matrix(panels[row, 0], layer.visible(look), style, outline, look)
            if n_panels == 2:
                self._draw_network_means(panels[row, 1], layer, style, look)
        if brain:
            self._draw_brain(figure, brain_share, layers[0].visible(look), style, look)
        return figure

    def viewer(self, layer: Layer, style: Style = "signed") -> str:
        """Return "", because a connectome has no interactive page."""
        return ""


@dataclass(frozen=True)
class ColumnPainter(FigurePainter):
    """The painter of regions' values: on their atlas if they have one, and otherwise as bars."""

    regions: Parcellation
    in_atlas: RegionsInAtlas | None
    background: Path | None

    @cached_property
    def _atlas_painter(self) -> Painter | None:
        return self.in_atlas.space.painter(self.background) if self.in_atlas else None

    @property
    def has_slices(self) -> bool:
        """Whether the columns are drawn on an atlas with voxels."""
        return self._atlas_painter is not None and self._atlas_painter.has_slices

    @property
    def is_line_art(self) -> bool:
        """Whether the columns are drawn as bars."""
        return self.in_atlas is None

    def describe(self, layers: Sequence[Layer], style: Style, look: Look = IN_REPORT) -> str:
        """Return the sentences that say how to read the figure of these layers."""
        if self._atlas_painter is not None:
            on_atlas = self._atlas_painter.describe(list(map(self._on_atlas, layers)), style, look)
            return f"Each column fills its region of the atlas. {on_atlas}"
        if style == "labels":
            return "Each bar counts the columns of one network."
        most = max(np.count_nonzero(layer.visible(look).values) for layer in layers)
        if most > MOST_BARS:
            return f"Each bar is a column, and only the {MOST_BARS} largest are shown."
        return "Each bar is a column." if most else ""

    def _on_atlas(self, layer: Any) -> Layer:
        assert self.in_atlas is not None
        values = layer.space.for_all_regions(layer.values.astype(float))
        return self.in_atlas.painted(layer.title, values)

    def _draw_bars(
        self, axes: Axes, layer: Layer, style: Style, outline: Layer | None, look: Look
    ) -> int:
        """Draw the largest values, or for labels each network's size. Return how many bars."""
        if style == "labels":
            names, network_of_region = self.regions.numbered_networks
            lengths = np.bincount(network_of_region[layer.space.keys], minlength=len(names))
            bar_colours = None
            axes.set_xlabel("Columns", size=LABEL_POINTS)
        else:
            largest = _largest(layer.values, MOST_BARS)
            largest = largest[layer.values[largest] != 0]
            if outline is not None:
                marked = np.flatnonzero(outline.values)[:MOST_BARS]
                largest = np.append(marked, largest[~np.isin(largest, marked)])[:MOST_BARS]
                axes.plot(np.zeros(len(marked)), range(len(marked)), "o", color="black", ms=4)
            names = [self.regions.names[key] for key in layer.space.keys[largest]]
            lengths = layer.values[largest]
            colours, norm = colouring(layer.values, _opaque(style), look)
            bar_colours = colours(norm(lengths)) if names else None
            axes.set_xlabel(literal(look.quantity), size=LABEL_POINTS)
        axes.barh(range(len(names)), lengths, color=bar_colours)
        axes.axvline(0, color="grey", linewidth=0.6)
        labels = [shortened(name, LONGEST_NAME) for name in names]
        axes.set_yticks(range(len(names)), labels, size=7)
        axes.tick_params("x", labelsize=LABEL_POINTS)
        axes.set_ylim(max(len(names), FEWEST_BARS) - 0.5, -0.5)
        axes.set_title(literal(layer.title), size=TITLE_POINTS)
        axes.spines[["top", "right", "left"]].set_visible(False)
        return len(names)

    def figure(
        self,
        layers: Sequence[Layer],
        style: Style,
        focus: Layer | None,
        outlines: Sequence[Layer] | None,
        look: Look,
    ) -> Figure:
        """Draw the layers on the atlas, or else as bar charts, side by side if there is room."""
        if self._atlas_painter is not None:
            painted = [self._on_atlas(layer.visible(look)) for layer in layers]
            painted_focus = None if focus is None else self._on_atlas(focus)
            marked = [self._on_atlas(outline) for outline in outlines] if outlines else None
            return self._atlas_painter.figure(painted, style, painted_focus, marked, look)
        n_rows = 1 if look.width >= len(layers) * NARROWEST_PANEL_INCHES else len(layers)
        figure = Figure(dpi=look.dpi, layout="constrained")
        panels = figure.subplots(n_rows, len(layers) // n_rows, squeeze=False).flat
        n_bars = FEWEST_BARS
        for row, layer in enumerate(each.visible(look) for each in layers):
            outline = outlines[row] if outlines else None
            n_bars = max(n_bars, self._draw_bars(panels[row], layer, style, outline, look))
        bars = n_rows * n_bars * BAR_INCHES
        text = n_rows * AXIS_INCHES
        width = ONE_CHART_INCHES if look is IN_REPORT and len(layers) == 1 else look.width
        figure.set_size_inches(width, look.stretch(bars, text) * bars + text)
        return figure

    def viewer(self, layer: Layer, style: Style = "signed") -> str:
        """Return the interactive page of the atlas, or "" if there is no atlas."""
        if self._atlas_painter is None:
            return ""
        return self._atlas_painter.viewer(self._on_atlas(layer), style)
