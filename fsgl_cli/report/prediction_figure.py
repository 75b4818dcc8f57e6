"""A figure of predictions as plain data, which a result stores so that `plot` can draw it again."""

import math
import textwrap
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.typing import ColorType

from fsgl_cli.arrays import Array
from fsgl_cli.errors import in_prose
from fsgl_cli.figures import COLOURS, literal, shortened
from fsgl_cli.spaces.look import IN_REPORT, Look
from fsgl_cli.text import shown

STORED_PREDICTIONS = "figures/predictions.json"
MOST_COUNTED_CLASSES = 15  # beyond them the numbers in a confusion matrix overlap
MOST_SITES = 36  # that get a symbol of their own
MANY_POINTS = 2000  # beyond which they make a cloud, which a PDF or an SVG holds as one image
FEW_POINTS = 200  # that seldom cover each other
LONGEST_LINE = 40  # characters, of an axis's label
N_PASSES = 10  # in which many points are drawn, so that no site covers the others
MARKERS = "o^sDv"
GREY = "#999999"
PANEL_INCHES = (3.9, 3.6)
NARROWEST_PANEL_INCHES = 2.6
LEGEND_ROWS = 18  # beside a panel
LEGEND_POINTS = 8
LONGEST_SITE_NAME = 20


@dataclass(frozen=True)
class Classified:
    """The set that each point belongs to, such as its site."""

    column: str
    names: list[str]
    code: list[int]  # (points,), indices into `names`


@dataclass(frozen=True)
class ScatterPlot:
    """Predicted against observed scores."""

    kind: ClassVar[str] = "scatter"
    description: str  # for the caption
    target: str
    observed: list[float]
    predicted: list[float]
    sites: Classified | None
    diagnosis: Classified | None  # whose names are the controls', the cases' and the unknown's

    @property
    def has_site_means(self) -> bool:
        """Whether the points are too many for their sites to be told apart without lines."""
        return self.sites is not None and len(self.observed) > MANY_POINTS


@dataclass(frozen=True)
class RocCurve:
    """The false and the true positive rates of one score."""

    false_rate: list[float]
    true_rate: list[float]

    @property
    def area(self) -> float:
        return float(np.trapezoid(self.true_rate, self.false_rate))


@dataclass(frozen=True)
class RocPlot:
    """The ROC curves with and without the maps. A curve is None if a class is absent."""

    kind: ClassVar[str] = "roc"
    description: str
    case: str  # as in "dx = ill"
    within: str | None  # the column within whose sets the curves were found
    curve: RocCurve | None
    without: RocCurve | None


@dataclass(frozen=True)
class CalibrationPlot:
    """How often a class occurred, in bins of its predicted probability."""

    kind: ClassVar[str] = "calibration"
    description: str
    probability: list[float]
    share: list[float]


@dataclass(frozen=True)
class ConfusionPlot:
    """How many subjects of each class were predicted to be of each."""

    kind: ClassVar[str] = "confusion"
    description: str
    column: str
    levels: list[str]
    counts: list[list[int]]  # (observed, predicted)


PredictionPlot = ScatterPlot | RocPlot | CalibrationPlot | ConfusionPlot


@dataclass(frozen=True)
class PredictionFigure:
    """The panels of a figure of predictions."""

    title: str  # as in "Test set"
    subjects: str  # whose predictions they are, for the caption
    plots: list[PredictionPlot]
    covariates: tuple[str, ...] = ()
    are_adjusted: bool = False  # whether the covariates' part was subtracted from what is drawn

    @property
    def caption(self) -> str:
        """The sentences that say what the figure shows."""
        text = f"For {self.subjects}: {' and '.join(plot.description for plot in self.plots)}."
        names = in_prose(self.covariates)
        if names and self.are_adjusted:
            text += (
                f" The scores are adjusted, which means that the part predicted from {names} "
                "has been subtracted."
            )
        elif names:
            text += f" The model also allows for {names}."
        for plot in self.plots:
            if isinstance(plot, ScatterPlot) and plot.sites:
                text += f" Colours and symbols mark each {plot.sites.column}."
                if plot.has_site_means:
                    text += " Lines join its means in each third of its observed scores."
        return text


@dataclass(frozen=True)
class _Symbol:
    """How one set of points is drawn, and its name in the legend."""

    name: str
    colour: ColorType
    marker: str
    is_filled: bool = True

    def points(self, x: Array, y: Array, size: float, opacity: float) -> Line2D:
        """Return the points as an artist. `size` is their width in points of type."""
        return Line2D(
            x,
            y,
            linestyle="none",
            marker=self.marker,
            markersize=size,
            color=self.colour,
            markerfacecolor=self.colour if self.is_filled else "none",
            markeredgewidth=0 if self.is_filled else size / 6,
            alpha=opacity,
            label=self.name,
        )


def _site_symbols(sites: Classified) -> list[_Symbol]:
    """Return a symbol for each site. Beyond `MOST_SITES`, the smallest sites share a grey one."""
    palette: list[ColorType] = list(COLOURS[:7])
    if len(sites.names) > len(palette):
        # The strong colours and then the pale ones, without grey. As 18 and 5 have no common
        # factor, no pair of colour and marker repeats.
        hues = [hue for hue in range(0, 20, 2) if hue != 14]
        palette = [colormaps["tab20"](hue + shade) for shade in (0, 1) for hue in hues]
    largest = np.sort(np.argsort(-np.bincount(sites.code), kind="stable")[:MOST_SITES])
    others = _Symbol(f"{len(sites.names) - len(largest)} smaller", GREY, "o")
    symbols = [others for _ in sites.names]
    for number, site in enumerate(largest):
        name = shortened(sites.names[site], LONGEST_SITE_NAME)
        marker = MARKERS[number % len(MARKERS)]
        symbols[site] = _Symbol(name, palette[number % len(palette)], marker)
    return symbols


def _series(plot: ScatterPlot) -> tuple[list[tuple[_Symbol, Array]], list[_Symbol]]:
    """Return each symbol with the (points,) mask of its points, and the symbols of the legend.

    With both sites and a diagnosis, the sites have the symbols, and those of the cases are filled.
    """
    if plot.sites is not None:
        classified = plot.sites
        symbols = _site_symbols(classified)
    elif plot.diagnosis is not None:
        classified = plot.diagnosis
        each = zip(classified.names, COLOURS, MARKERS, strict=False)
        symbols = [_Symbol(literal(name), colour, marker) for name, colour, marker in each]
    else:
        return [(_Symbol("", COLOURS[0], "o"), np.ones(len(plot.observed), dtype=bool))], []
    code = np.array(classified.code)
    series = [(symbol, code == number) for number, symbol in enumerate(symbols)]
    present = [symbol for symbol, members in series if members.any()]
    legend = sorted(dict.fromkeys(present), key=lambda symbol: symbol.colour == GREY)
    if plot.sites is None or plot.diagnosis is None:
        return series, legend

    controls, cases, unknown = plot.diagnosis.names
    is_case = np.array(plot.diagnosis.code) == 1
    if 2 in plot.diagnosis.code:
        controls += f" or {unknown}"
    filled = [(symbol, members & is_case) for symbol, members in series]
    hollow = [(replace(symbol, is_filled=False), members & ~is_case) for symbol, members in series]
    legend.append(_Symbol(literal(f"Filled: {cases}"), "black", "o"))
    legend.append(_Symbol(literal(f"Open: {controls}"), "black", "o", is_filled=False))
    return filled + hollow, legend


def _draw_site_means(axes: Axes, x: Array, y: Array, sites: Classified) -> None:
    """Draw a line for each site, through its means in each third of the (points,) values `x`."""
    code = np.array(sites.code)
    for site, symbol in enumerate(_site_symbols(sites)):
        members = np.flatnonzero(code == site)
        thirds = np.array_split(members[np.argsort(x[members])], min(3, len(members)))
        mean_x, mean_y = np.transpose([(x[third].mean(), y[third].mean()) for third in thirds])
        line = symbol.points(mean_x, mean_y, size=5, opacity=1)
        line.set(linestyle="-", linewidth=1, markeredgecolor="black", markeredgewidth=0.4)
        axes.add_line(line)


def _draw_scatter(axes: Axes, plot: ScatterPlot) -> None:
    x = np.array(plot.observed)
    y = np.array(plot.predicted)
    are_many = len(x) > MANY_POINTS
    size = float(np.clip(5 * (FEW_POINTS / len(x)) ** 0.25, 1.2, 5))
    turn = np.arange(len(x)) % (N_PASSES if len(x) > FEW_POINTS else 1)
    opacity = 0.75 * min(1, (MANY_POINTS / len(x)) ** 0.5)
    series, _ = _series(plot)
    for this_turn in np.unique(turn):
        for symbol, members in series:
            chosen = members & (turn == this_turn)
            if chosen.any():
                points = symbol.points(x[chosen], y[chosen], size, opacity)
                axes.add_line(points).set_rasterized(are_many)
    if plot.sites and plot.has_site_means:
        _draw_site_means(axes, x, y, plot.sites)
    axes.autoscale_view()
    centre = float(x.mean())
    axes.axline((centre, centre), slope=1, linestyle=":", color="grey")
    axes.set_xlabel(literal(textwrap.fill(f"Observed {plot.target}", LONGEST_LINE)))
    axes.set_ylabel(literal(textwrap.fill(f"Predicted {plot.target}", LONGEST_LINE)))


def _draw_roc(axes: Axes, plot: RocPlot) -> None:
    axes.plot([0, 1], [0, 1], ":", color="grey")
    if plot.curve is not None:
        axes.plot(plot.curve.false_rate, plot.curve.true_rate, color=COLOURS[0])
    if plot.without is not None:
        label = f"Covariates alone: AUC {plot.without.area:.2f}"
        rates = plot.without.false_rate, plot.without.true_rate
        axes.plot(*rates, "--", color=COLOURS[1], label=label)
        axes.legend(frameon=False, loc="lower right", fontsize=LEGEND_POINTS)
    title = f"{plot.case}: AUC {shown(plot.curve.area if plot.curve else None, 2)}"
    if plot.within:
        title += f" within {plot.within}"
    axes.set(xlabel="1 - specificity", ylabel="Sensitivity", aspect=1)
    axes.set_title(literal(title), size=10)


def _draw_calibration(axes: Axes, plot: CalibrationPlot) -> None:
    axes.plot([0, 1], [0, 1], ":", color="grey")
    axes.plot(plot.probability, plot.share, "o-", color=COLOURS[0])
    axes.set(xlabel="Predicted probability", ylabel="Observed share", aspect=1)
    axes.set_title("Calibration", size=10)


def _draw_confusion(axes: Axes, plot: ConfusionPlot) -> None:
    counts = np.array(plot.counts)
    names = [literal(level) for level in plot.levels]
    share = counts / np.maximum(counts.sum(axis=1, keepdims=True), 1)
    axes.imshow(share, cmap="Blues", vmin=0, vmax=1)
    for (row, column), count in np.ndenumerate(counts):
        if count and len(names) <= MOST_COUNTED_CLASSES:
            colour = "white" if share[row, column] > 0.5 else "black"
            axes.text(column, row, str(count), ha="center", va="center", size=8, color=colour)
    axes.set_xticks(range(len(names)), names, rotation=45, ha="right", size=8)
    axes.set_yticks(range(len(names)), names, size=8)
    axes.set(xlabel="Predicted", ylabel="Observed")
    axes.set_title(literal(plot.column), size=10)


def _draw(axes: Axes, plot: PredictionPlot) -> None:
    axes.spines[["top", "right"]].set_visible(False)
    axes.tick_params(labelsize=9)
    axes.xaxis.label.set_fontsize(9)
    axes.yaxis.label.set_fontsize(9)
    match plot:
        case ScatterPlot():
            _draw_scatter(axes, plot)
        case RocPlot():
            _draw_roc(axes, plot)
        case CalibrationPlot():
            _draw_calibration(axes, plot)
        case ConfusionPlot():
            _draw_confusion(axes, plot)


def draw_predictions(contents: PredictionFigure, look: Look = IN_REPORT) -> Figure:
    """Draw the panels side by side, or one above the other if the figure is too narrow for that.

    A legend stands beside a single panel if there is room, and otherwise below the panels. In a
    report the figure is only as wide as it needs to be.
    """
    plots = contents.plots
    symbols = [each for plot in plots if isinstance(plot, ScatterPlot) for each in _series(plot)[1]]
    longest_name = max((len(symbol.name) for symbol in symbols), default=0)
    entry_width = (2.5 + 0.62 * longest_name) * LEGEND_POINTS / 72
    legend_columns = math.ceil(len(symbols) / LEGEND_ROWS)
    beside = legend_columns * entry_width if len(plots) == 1 else 0.0
    panel_width, panel_height = PANEL_INCHES
    width = len(plots) * panel_width + beside if look is IN_REPORT else look.width
    below = 0.0
    if symbols and (not beside or width - beside < 0.8 * panel_width):
        beside = 0.0
        legend_columns = min(len(symbols), max(1, int(width / entry_width)))
        below = 0.1 + math.ceil(len(symbols) / legend_columns) * 1.5 * LEGEND_POINTS / 72

    n_columns = len(plots) if width >= len(plots) * NARROWEST_PANEL_INCHES else 1
    n_rows = len(plots) // n_columns
    row_height = (width - beside) / n_columns * panel_height / panel_width
    text = below + 0.7 * n_rows  # with the titles and the axes' labels
    pictures = n_rows * max(row_height - 0.7, 0.5)
    height = look.stretch(pictures, text) * pictures + text
    figure = Figure((width, height), look.dpi, layout="constrained")
    for axes, plot in zip(
        figure.subplots(n_rows, n_columns, squeeze=False).flat, plots, strict=True
    ):
        _draw(axes, plot)
    if contents.title:
        figure.suptitle(contents.title, x=0.01, ha="left", size=10, weight="bold")
    if symbols:
        figure.legend(
            handles=[symbol.points(np.empty(0), np.empty(0), 5, 1) for symbol in symbols],
            loc="outside right center" if beside else "outside lower center",
            ncols=legend_columns,
            fontsize=LEGEND_POINTS,
            frameon=False,
            handlelength=1,
            handletextpad=0.3,
            columnspacing=0.8,
        )
    return figure
