"""What all painters share: a figure that is laid out in inches, colour bars and outlines."""

from abc import abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colorbar import Colorbar
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from matplotlib.image import BboxImage
from matplotlib.transforms import Bbox, TransformedBbox

from fsgl_cli.arrays import Array
from fsgl_cli.figures import literal, rendered
from fsgl_cli.spaces.base import Layer, Style
from fsgl_cli.spaces.colours import N_COLOURS, colouring, painted_over, values_of_colours
from fsgl_cli.spaces.look import IN_REPORT, Look

TITLE_INCHES = 0.28
NAME_INCHES = 0.2  # for the name under a slice or a view
MARGIN_INCHES = 0.08
BAR_INCHES = (0.11, 1.5)  # a colour bar's width, and its greatest height
THIN_LINE_DPI = 300  # at which two pixels make a line of half a point
LABEL_POINTS = 8
TITLE_POINTS = 10


class FigurePainter:
    """A painter whose pictures for a report are its figures with the default look."""

    @property
    def is_line_art(self) -> bool:
        """Whether a report's folder also keeps the pictures as PDF."""
        return False

    @abstractmethod
    def figure(
        self,
        layers: Sequence[Layer],
        style: Style,
        focus: Layer | None,
        outlines: Sequence[Layer] | None,
        look: Look,
    ) -> Figure:
        """Draw a figure with a row for each layer. See `Painter.picture`."""

    def picture(
        self,
        layers: Sequence[Layer],
        style: Style,
        focus: Layer | None = None,
        outline: Layer | None = None,
    ) -> Mapping[str, bytes]:
        """Draw a figure for a report, and return its files by suffix."""
        outlines = None if outline is None else [outline for _ in layers]
        return rendered(self.figure(layers, style, focus, outlines, IN_REPORT), self.is_line_art)


def add_colour_bar(layer: Layer, style: Style, look: Look, axes: Axes, beside: bool) -> None:
    """Add a layer's colour bar, which is white where values are hidden by the threshold.

    It ends in a point where values lie beyond it. It fills the axes, or stands `beside` them.
    """
    colours, norm = colouring(layer.values, style, look)
    assert norm.vmin is not None and norm.vmax is not None
    steps = values_of_colours(norm.vmin, norm.vmax)
    shown = np.where(np.abs(steps) < look.threshold, 0, steps)
    on_white = ListedColormap(painted_over(np.ones(N_COLOURS), shown, colours, norm))
    values = layer.values[layer.values != 0]
    ends = {(False, False): "neither", (True, False): "min", (False, True): "max"}
    beyond = (bool(values.min() < norm.vmin), bool(values.max() > norm.vmax))
    where: dict[str, Any] = {"ax": axes, "shrink": 0.7} if beside else {"cax": axes}
    bar = axes.figure.colorbar(
        ScalarMappable(norm, on_white), extend=ends.get(beyond, "both"), **where
    )
    label_colour_bar(bar, look.quantity)


def label_colour_bar(bar: Colorbar, quantity: str) -> None:
    """Give a colour bar its label, and numbers that are short enough to fit beside it."""
    bar.ax.ticklabel_format(axis="y", scilimits=(-3, 5), useOffset=False)
    bar.ax.yaxis.set_offset_position("left")
    bar.ax.yaxis.get_offset_text().set_fontsize(LABEL_POINTS)
    bar.ax.tick_params(labelsize=LABEL_POINTS)
    bar.set_label(literal(quantity), size=LABEL_POINTS, rotation=90 if len(quantity) > 1 else 0)


def thickened(line: Array, dpi: int) -> Array:
    """Return a (rows, columns) mask of a line two pixels wide, widened to stay visible at `dpi`."""
    line = line.copy()
    for _ in range(dpi // THIN_LINE_DPI - 1):
        line[1:] |= line[:-1].copy()
        line[:-1] |= line[1:].copy()
        line[:, 1:] |= line[:, :-1].copy()
        line[:, :-1] |= line[:, 1:].copy()
    return line


def title_height(layers: Sequence[Layer]) -> float:
    """Return the inches that each layer's row needs above its pictures."""
    return TITLE_INCHES if any(layer.title for layer in layers) else MARGIN_INCHES


class Sheet:
    """A figure on which pictures and text are placed, in inches from its top left corner."""

    def __init__(self, look: Look, height: float) -> None:
        self.look = look
        self.height = height
        self.figure = Figure((look.width, height), look.dpi)
        # Joined into one image, slices have transparent gaps, which some PDF readers draw in grey.
        self.figure.suppressComposite = True

    def image(self, pixels: Array, left: float, top: float) -> None:
        """Place a (rows, columns, 3) image of bytes, pixel for pixel at the look's resolution."""
        dpi = self.look.dpi
        rows, columns, _ = pixels.shape
        corner = round(left * dpi), round((self.height - top) * dpi) - rows
        inches = Bbox.from_bounds(corner[0] / dpi, corner[1] / dpi, columns / dpi, rows / dpi)
        box = TransformedBbox(inches, self.figure.dpi_scale_trans)
        image = BboxImage(box, interpolation="nearest", origin="upper")
        image.set_data(pixels)
        self.figure.add_artist(image)

    def label(self, text: str, centre: float, top: float) -> None:
        """Write a small label."""
        x = centre / self.look.width
        self.figure.text(x, 1 - top / self.height, text, ha="center", va="top", size=LABEL_POINTS)

    def head_row(self, layer: Layer, style: Style, top: float, height: float) -> None:
        """Add a layer's title above the pictures that start at `top`, and any colour bar."""
        width = self.look.width
        y = 1 - (top - MARGIN_INCHES) / self.height
        self.figure.text(MARGIN_INCHES / width, y, literal(layer.title), size=TITLE_POINTS)
        if style == "labels" or not layer.values.any():
            return
        bar_width, tallest = BAR_INCHES
        bar_height = min(tallest, 0.85 * height)
        left = (self.look.map_width + MARGIN_INCHES) / width
        bottom = 1 - (top + (height + bar_height) / 2) / self.height
        axes = self.figure.add_axes((left, bottom, bar_width / width, bar_height / self.height))
        add_colour_bar(layer, style, self.look, axes, beside=False)
