"""The report of `simulate`."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from fsgl_cli.arrays import Array
from fsgl_cli.errors import counted
from fsgl_cli.figures import COLOURS, panels, rendered
from fsgl_cli.report.page import Page

Rows = list[dict[str, Any]]
_ERRORS = {"cv_error": "CV error", "mse_beta": "MSE of beta", "mse_test": "Test MSE"}


def _pair_axis(axes: Axes, rows: Rows) -> None:
    axes.set_xticks(
        range(len(rows)), [f"{r['alpha']:g}, {r['gamma']:g}" for r in rows], rotation=90, size=7
    )
    axes.set_xlabel("alpha, gamma")


def _layouts(page: Page, layouts: dict[str, tuple[str, Array, Array]]) -> None:
    structures = {name[1]: groups for name, (_, groups, _) in layouts.items()}
    pictures = [(f"Groups {name}", groups, "tab20") for name, groups in sorted(structures.items())]
    pictures += [(f"Coefficients {name}", beta, "Greys") for name, (_, _, beta) in layouts.items()]
    figure, axes = panels(6, -(-len(pictures) // 6), height=1.9)
    for panel in axes[len(pictures) :]:
        panel.set_axis_off()
    for panel, (title, values, colours) in zip(axes, pictures, strict=False):
        panel.imshow(values.reshape(20, 20), cmap=colours, origin="lower")
        panel.set(xticks=[], yticks=[])
        panel.set_title(title, size=9)
        panel.spines[:].set_visible(True)
    page.figure(
        "layouts", rendered(figure), "Group structures, and true coefficients (black is 3)."
    )


def _scenario(
    page: Page, name: str, results: list[dict[str, Array]], rows: Rows, winners: dict[str, Any]
) -> None:
    figure, axes = panels(2, 2, height=3.0)
    places, pairs = range(len(rows)), [(row["alpha"], row["gamma"]) for row in rows]
    for panel, (key, label) in zip(axes, _ERRORS.items(), strict=False):
        place = pairs.index((winners[f"{key}_alpha"], winners[f"{key}_gamma"]))
        panel.axvline(place, color=COLOURS[1], alpha=0.25, lw=9)
        panel.boxplot(
            np.array([r[key] for r in results]),
            positions=places,
            flierprops={"ms": 2},
            medianprops={"color": COLOURS[0]},
        )
        panel.set_ylabel(label)
    bias, variance = ([row[key] for row in rows] for key in ("squared_bias", "variance"))
    axes[3].bar(places, bias, color=COLOURS[0], label="Squared bias")
    axes[3].bar(places, variance, bottom=bias, color=COLOURS[4], label="Variance")
    axes[3].legend(frameon=False, ncols=2, loc="lower center", bbox_to_anchor=(0.5, 1))
    for panel in axes:
        _pair_axis(panel, rows)
    caption = (
        "Errors over the repeats, with the most frequent winner shaded; and bias and "
        "variance in 100 further subjects."
    )
    page.figure(f"scenario_{name}", rendered(figure), caption)


def study_page(
    layouts: dict[str, tuple[str, Array, Array]],
    results: dict[str, list[dict[str, Array]]],
    summary: dict[str, Rows],
    winners: Rows,
    repeats: int,
) -> Page:
    table = [
        {"scenario": f"{row['scenario']}. {layouts[row['scenario']][0]}"}
        | {
            k: f"({row[f'{k}_alpha']:g}, {row[f'{k}_gamma']:g}) in {row[f'{k}_wins']}"
            for k in _ERRORS
        }
        for row in winners
    ]
    page = Page("Simulation study")
    found = "; ".join(f"{name} {row['mse_test']}" for name, row in zip(layouts, table, strict=True))
    page.summary = [
        f"In {counted(repeats, 'repeat')}, the (alpha, gamma) that most often had the lowest "
        f"test error was: {found}."
    ]
    page.section("Winners and layouts")
    page.table(
        table,
        {"scenario": "Scenario", **_ERRORS},
        "The most frequent winner by each error, with its wins (table2.tsv).",
    )
    _layouts(page, layouts)
    for (name, (title, _, _)), row in zip(layouts.items(), winners, strict=True):
        page.section(f"{name}. {title}")
        _scenario(page, name, results[name], summary[name], row)
    page.methods = [
        f"Following Beer et al. 2019, each of {counted(repeats, 'repeat')} drew 50 training and "
        "50 test images of 20 x 20 independent standard normal pixels, and noise of variance 4. "
        "For each of 21 pairs, lambda was chosen from 50 values between 1000 and 0.001 by "
        "five-fold cross-validation, with centred, unscaled pixels. Bias and variance were taken "
        "over the repeats in 100 further subjects."
    ]
    return page
