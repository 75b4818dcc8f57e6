"""Pictures of connections and of regions' values."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

from fsgl_cli.arrays import Array
from fsgl_cli.figures import DPI, literal, rendered
from fsgl_cli.spaces.base import Layer, Painter, Style
from fsgl_cli.spaces.colours import WIDTH_INCHES, colouring
from fsgl_cli.spaces.regions.in_atlas import RegionsInAtlas
from fsgl_cli.spaces.regions.parcellation import Parcellation

MOST_DRAWN, MOST_BARS, MOST_NAMED = 100, 30, 25  # connections in the brain, columns, and networks
LONGEST_NAME = 40


def _short(name: str, most: int = LONGEST_NAME) -> str:
    return literal(name if len(name) <= most else f"{name[: most - 1]}…")


@dataclass(frozen=True)
class MatrixPainter:
    regions: Parcellation

    @property
    def caption(self) -> str:
        brain = f" The brain shows the {MOST_DRAWN} largest at most, with its left on the left."
        return (
            "Regions are ordered by network, and white is zero. The second panel is the mean over "
            f"the connections of each pair of networks.{brain * self._has_places}"
        )

    @property
    def _has_places(self) -> bool:
        return self.regions.positions is not None

    def _name_networks(self, axes: Axes, places: Array) -> None:
        names = [_short(name, 16) for name in self.regions.network_codes[0]]
        places, names = (places, names) if len(names) <= MOST_NAMED else (places[:0], [])
        axes.set_xticks(places, names, rotation=90, size=7)
        axes.set_yticks(places, names, size=7)
        axes.tick_params(length=0)

    def _matrix(self, axes: Axes, layer: Any, style: Style) -> None:
        code, (colours, norm) = self.regions.network_codes[1], colouring(layer.values, style)
        order, sizes = np.argsort(code, kind="stable"), np.bincount(code)
        shown = np.ma.masked_equal(layer.space.matrix(layer.values * 1.0)[order][:, order], 0)
        drawn = axes.imshow(shown, cmap=colours, norm=norm, interpolation="nearest")
        for border in np.cumsum(sizes)[:-1] - 0.5:
            axes.axhline(border, color="grey", linewidth=0.3)
            axes.axvline(border, color="grey", linewidth=0.3)
        self._name_networks(axes, np.cumsum(sizes) - (sizes + 1) / 2)
        axes.set_title(literal(layer.title), size=10)
        if style != "labels" and layer.values.any():
            axes.figure.colorbar(drawn, ax=axes, shrink=0.7, format="%.2g").ax.tick_params(
                labelsize=8
            )

    def _by_network(self, axes: Axes, layer: Any, style: Style) -> None:
        member = np.eye(len(self.regions.network_codes[0]))[self.regions.network_codes[1]]
        sums, counts = (
            member.T @ layer.space.matrix(values * 1.0) @ member
            for values in (layer.values, np.ones(len(layer.values)))
        )
        means = sums / np.maximum(counts, 1)
        limit = float(np.abs(means).max()) or 1.0
        colours, least = ("RdBu_r", -limit) if style == "signed" else ("Reds", 0.0)
        drawn = axes.imshow(means, cmap=colormaps[colours], norm=Normalize(least, limit))
        self._name_networks(axes, np.arange(len(means)))
        axes.set_title("Mean by pair of networks", size=10)
        if means.any():
            axes.figure.colorbar(drawn, ax=axes, shrink=0.7, format="%.2g").ax.tick_params(
                labelsize=8
            )

    def _in_brain(self, figure: Figure, height: float, layer: Any, style: Style) -> None:
        from nilearn.plotting import plot_connectome  # slow to import

        assert self.regions.positions is not None
        known, (colours, norm) = (
            np.isfinite(self.regions.positions).all(axis=1),
            colouring(layer.values, style),
        )
        largest = np.argsort(-np.abs(layer.values), kind="stable")[:MOST_DRAWN]
        kept = layer.values * np.isin(np.arange(len(layer.values)), largest)
        with warnings.catch_warnings(action="ignore"):
            plot_connectome(
                layer.space.matrix(kept * 1.0)[known][:, known],
                self.regions.positions[known],
                node_color="grey",
                node_size=4,
                edge_cmap=colours,
                edge_vmin=norm.vmin,
                edge_vmax=norm.vmax,
                edge_kwargs={"linewidth": 1.0},
                colorbar=False,
                figure=figure,
                axes=figure.add_axes((0.08, 0, 0.84, height)),
            )

    def picture(
        self, layers: Sequence[Layer], style: Style, focus: Layer | None = None
    ) -> Mapping[str, bytes]:
        has_brain = (
            self._has_places and style != "labels" and len(layers) == 1 and layers[0].values.any()
        )
        matrices, brain = 4.2 * len(layers), 2.6 * has_brain
        figure, share = Figure((WIDTH_INCHES, matrices + brain), DPI), brain / (matrices + brain)
        grid = figure.subplots(len(layers), 1 if style == "labels" else 2, squeeze=False)
        for row, layer in zip(grid, layers, strict=True):
            for axes, draw in zip(row, (self._matrix, self._by_network), strict=False):
                draw(axes, layer, style)
        with warnings.catch_warnings(action="ignore"):  # glyphs that the font lacks
            figure.tight_layout(rect=(0, share, 1, 1))
        if has_brain:
            self._in_brain(figure, share, layers[0], style)
        return rendered(figure, vector=False)

    def viewer(self, layer: Layer) -> str:
        return ""


@dataclass(frozen=True)
class ColumnPainter:
    regions: Parcellation
    placed: RegionsInAtlas | None
    background: Path | None

    @cached_property
    def _on_atlas(self) -> Painter | None:
        return self.placed.space.painter(self.background) if self.placed else None

    @property
    def caption(self) -> str:
        if self._on_atlas:
            return f"Each column's value fills its region of the atlas. {self._on_atlas.caption}"
        return f"The {MOST_BARS} largest columns at most are shown."

    def _painted(self, layer: Any) -> Layer:
        assert self.placed is not None
        return self.placed.painted(layer.title, layer.space.spread(layer.values * 1.0))

    def _bars(self, axes: Axes, layer: Layer, style: Style) -> None:
        if style == "labels":
            names, code = self.regions.network_codes
            values, colours = np.bincount(code[layer.space.keys], minlength=len(names)), None
            axes.set_xlabel("Columns")
        else:
            largest = np.argsort(-np.abs(layer.values), kind="stable")[:MOST_BARS]
            largest = largest[layer.values[largest] != 0]
            names, values = (
                [self.regions.names[k] for k in layer.space.keys[largest]],
                layer.values[largest],
            )
            scale, norm = colouring(layer.values, style)
            colours = scale(norm(values))
        axes.barh(range(len(names)), values, color=colours if len(names) else None)
        axes.axvline(0, color="grey", linewidth=0.6)
        axes.set_yticks(range(len(names)), list(map(_short, names)), size=7)
        axes.set_ylim(max(len(names), 8) - 0.5, -0.5)
        axes.set_title(literal(layer.title), size=10)
        axes.spines[["top", "right", "left"]].set_visible(False)

    def picture(
        self, layers: Sequence[Layer], style: Style, focus: Layer | None = None
    ) -> Mapping[str, bytes]:
        if self._on_atlas:
            painted = list(map(self._painted, layers))
            return self._on_atlas.picture(painted, style, focus and self._painted(focus))
        figure = Figure((WIDTH_INCHES, 4.4), DPI, layout="constrained")
        for axes, layer in zip(
            figure.subplots(1, len(layers), squeeze=False)[0], layers, strict=True
        ):
            self._bars(axes, layer, style)
        return rendered(figure)

    def viewer(self, layer: Layer) -> str:
        return self._on_atlas.viewer(self._painted(layer)) if self._on_atlas else ""
