"""What all figures share. No pyplot, so no window and no global state."""

import io
import struct
import warnings
from collections.abc import Iterator, Mapping
from functools import cached_property

import numpy as np
from isal import isal_zlib
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.ticker import FormatStrFormatter, LogLocator, MaxNLocator

DPI = 170
COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#000000", "#999999")
_PNG_RGBA, _PNG_UP_FILTER = 6, 2


def literal(text: str) -> str:
    """Users' text, kept from being read as mathematics or as a hidden label."""
    text = text.replace("$", r"\$")
    return f" {text}" if text.startswith("_") else text


def panels(columns: int = 1, rows: int = 1, height: float = 3.8) -> tuple[Figure, list[Axes]]:
    figure = Figure((9.6, height * rows), DPI, layout="constrained")
    axes = figure.subplots(rows, columns, squeeze=False).ravel().tolist()
    for panel in axes:
        panel.spines[["top", "right"]].set_visible(False)
    return figure, axes


def log_x(axes: Axes) -> None:
    """For data already plotted. Plain numbers, as matplotlib's powers are slow to typeset."""
    axes.set_xscale("log")
    low, high = axes.get_xlim()
    steps = (1,) if high > 300 * low else (1, 2, 5)
    axes.xaxis.set_major_locator(LogLocator(subs=steps) if high > 10 * low else MaxNLocator(5))
    axes.xaxis.set_major_formatter(FormatStrFormatter("%g"))
    axes.minorticks_off()


class _Files(Mapping[str, bytes]):
    """Drawn when first read, so that a notebook draws only the figure that it shows."""

    def __init__(self, figure: Figure, vector: bool) -> None:
        self.figure, self.vector = figure, vector

    def __iter__(self) -> Iterator[str]:
        return iter(("png", "pdf")[: len(self)])

    def __len__(self) -> int:
        return 1 + self.vector

    def __getitem__(self, suffix: str) -> bytes:
        return self._drawn[suffix]

    @cached_property
    def _drawn(self) -> dict[str, bytes]:
        with warnings.catch_warnings(action="ignore"):  # glyphs that the font lacks
            return _draw(self.figure, self.vector)


def _png(canvas: FigureCanvasAgg) -> bytes:
    """Pillow tries five filters on each row, which takes as long as drawing. One does as well."""

    def chunk(kind: bytes, data: bytes) -> bytes:
        check = isal_zlib.crc32(kind + data)
        return struct.pack(">I", len(data)) + kind + data + struct.pack(">I", check)

    pixels = np.asarray(canvas.buffer_rgba())
    (height, width, _), per_metre = pixels.shape, round(DPI / 0.0254)
    rows = np.diff(pixels.reshape(height, -1), axis=0, prepend=np.uint8(0))
    filtered = np.hstack([np.full((height, 1), _PNG_UP_FILTER, np.uint8), rows])
    return b"".join(
        [
            b"\x89PNG\r\n\x1a\n",
            chunk(b"IHDR", struct.pack(">IIBB3x", width, height, 8, _PNG_RGBA)),
            chunk(b"pHYs", struct.pack(">IIB", per_metre, per_metre, 1)),
            chunk(b"IDAT", isal_zlib.compress(filtered.tobytes(), 2)),
            chunk(b"IEND", b""),
        ]
    )


def _draw(figure: Figure, vector: bool) -> dict[str, bytes]:
    figure.set_dpi(DPI)
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    files = {"png": _png(canvas)}
    if vector:
        figure.set_layout_engine(None)  # with one, saving draws the figure twice
        buffer = io.BytesIO()
        figure.savefig(buffer, format="pdf", dpi=DPI, metadata={"CreationDate": None})
        files["pdf"] = buffer.getvalue()
    return files


def rendered(figure: Figure, vector: bool = True) -> Mapping[str, bytes]:
    """PNG, and PDF for line art, without dates so that reruns are identical."""
    return _Files(figure, vector)
