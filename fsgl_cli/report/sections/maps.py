"""Maps in a report, drawn by their space's painter."""

from fsgl_cli.arrays import Array
from fsgl_cli.report.page import Page
from fsgl_cli.spaces.base import Layer, Painter, Style
from fsgl_cli.spaces.features import Features

MOST_LAYERS = 3  # in one figure; a page shrinks a taller one


def titled(title: str, features: Features, values: Array) -> list[Layer]:
    """A layer for each level and map, named after them if there are several."""
    several = len(features.maps) > 1
    return [
        layer._replace(title=": ".join(filter(None, (title, level, layer.title * several))))
        for level, vector in features.by_level(values).items()
        for layer in features.split(vector)
    ]


def figures(
    page: Page,
    painter: Painter,
    name: str,
    layers: list[Layer],
    style: Style,
    focus: Layer,
    caption: str,
) -> None:
    """As many as these layers need, numbered if there are several."""
    for number, start in enumerate(range(0, len(layers), MOST_LAYERS), 1):
        picture = painter.picture(layers[start : start + MOST_LAYERS], style, focus)
        page.figure(name + f"_{number}" * (len(layers) > MOST_LAYERS), picture, caption)


def coefficient_section(page: Page, painter: Painter, features: Features, coef: Array) -> None:
    page.section("Coefficient map")
    layers = titled("Coefficients", features, coef)
    raised = "this class's probability" if features.levels else "the prediction"
    for number, layer in enumerate(layers, 1):
        suffix = f"_{number}" if len(layers) > 1 else ""
        page.figure(
            f"coefficients{suffix}",
            painter.picture([layer], "signed"),
            f"{layer.title}. Red raises {raised} and blue lowers it. {painter.caption}",
        )
        if layer.values.any():
            page.viewer(f"viewer{suffix}", painter.viewer(layer))
