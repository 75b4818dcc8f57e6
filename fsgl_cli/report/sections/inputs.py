"""What went into a model: the seed, the mask, the groups, and the quality of each subject's map."""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from fsgl_cli.arrays import Array
from fsgl_cli.errors import InputError
from fsgl_cli.figures import COLOURS, literal, panels, rendered
from fsgl_cli.io.tables.reading import read_table
from fsgl_cli.io.tables.writing import as_rows
from fsgl_cli.model.map_profile import MapCheck
from fsgl_cli.report.blocks import Role
from fsgl_cli.report.page import Page
from fsgl_cli.report.sections.maps import add_map_figure
from fsgl_cli.spaces.base import ImageFormat, Layer, Painter, Space
from fsgl_cli.spaces.features import map_stem

MOST_NAMED = 8  # outlying subjects in one panel
MOST_QUALITY_PANELS = 4
_QUALITY_HEADINGS = {
    "volumes_kept": "Volumes kept",
    "mean_fd": "Mean FD (mm)",
    "coverage": "Mask coverage",
    "seed_coverage": "Seed coverage",
    "seed_variance_explained": "Seed variance explained",
}


def add_mask_figure(page: Page, painter: Painter, space: Space, groups: Array | None) -> None:
    """Add a figure of the mask, coloured by group if there are groups.

    `groups` is (features,) labels, or (features, groups) membership if the groups may overlap.
    """
    labels: Array
    if groups is None:
        title = "Mask"
        labels = np.ones(len(space))
    elif groups.ndim == 2:
        title = f"Mask, by each {space.words.feature}'s smallest group"
        labels = 1 + np.argmax(groups / (1 + groups.sum(axis=0)), axis=1)
    else:
        title = "Mask, by group"
        labels = 1 + np.unique(groups, return_inverse=True)[1]
    layers = [Layer(title, space, labels)]
    figure = painter.picture(layers, "labels", Layer("", space, labels > 0))
    page.figure("mask", figure, f"{title}. {painter.describe(layers, 'labels')}", Role.MASK)


def add_seed_figures(
    page: Page, painter: Painter, image_format: ImageFormat, folder: Path, record: dict[str, Any]
) -> None:
    """Add a figure of each seed. `record` is the provenance of the seedmap that wrote `folder`."""
    names = sorted(record["details"]["seed_voxels"])
    for number, name in enumerate(names, 1):
        seed = image_format.stored_space(map_stem("seed", name, len(names)), folder.joinpath)
        label = f"Seed {name}" if len(names) > 1 else "Seed"
        title = f"{label} ({seed.words.count(len(seed))})"
        layer = Layer(title, seed, np.full(len(seed), 2))
        add_map_figure(page, painter, f"seed_{number}", layer, "labels", f"{title}.")


def add_quality_section(page: Page, folder: Path) -> None:
    """Add a section on the qc.tsv of the seedmap that wrote `folder`, if it can be read."""
    try:
        table = read_table(folder / "qc.tsv")
    except InputError:  # the report can do without it
        return
    headings = {}
    for measure, heading in _QUALITY_HEADINGS.items():
        for column in table.header:
            if column.startswith(measure) and table.present(column).any():
                # With several seeds, a column's name ends in _SEED.
                headings[column] = heading + column.removeprefix(measure).replace("_", " ", 1)
    values = {column: table.numbers(column) for column in headings}
    page.section("Seed-map quality")

    plotted = [column for column in headings if not column.startswith("seed_coverage")]
    plotted = plotted[:MOST_QUALITY_PANELS]
    figure, axes = panels(len(plotted), height=2.5)
    for panel, column in zip(axes, plotted, strict=True):
        panel.plot(np.arange(len(table)) + 1, values[column], ".", color=COLOURS[0])
        panel.set_ylim(0, 1.08 * np.nanmax(values[column]) or 1)
        _number_subjects(panel)
        panel.set_title(literal(headings[column]), size=10)
    page.figure("quality", rendered(figure), "Each dot is a subject, in the table's order.")

    # With None for those who were kept, the column is left out unless someone was excluded.
    excluded = [True if cell == "true" else None for cell in table.text("excluded")]
    rows = as_rows({"id": table.text("participant_id"), **values, "excluded": excluded})
    rows.sort(key=lambda row: (row["coverage"], row[plotted[-1]]))
    page.table(
        rows,
        {"id": "Subject", **headings, "excluded": "Excluded"},
        "Each subject, poorest first (qc.tsv).",
    )


def _number_subjects(axes: Axes) -> None:
    """Label the x axis as the subjects' places in the table, which are whole numbers."""
    axes.set_xlabel("Subject")
    axes.locator_params(axis="x", integer=True, min_n_ticks=1)


def _draw_map_measure(axes: Axes, values: Array, outliers: list[int], ids: list[str]) -> None:
    """Plot (subjects,) `values` in the table's order, and mark the rows in `outliers`."""
    axes.plot(np.arange(len(ids)) + 1, values, ".", color=COLOURS[0], ms=4)
    axes.plot(np.add(outliers, 1), values[outliers], "o", color=COLOURS[1])
    for row in outliers[:MOST_NAMED]:
        place = (row + 1, values[row])
        axes.annotate(literal(ids[row]), place, (4, 0), textcoords="offset points", size=7)
    _number_subjects(axes)


def add_map_check_section(
    page: Page, checks: dict[str, MapCheck], title: str, figure_name: str
) -> None:
    """Add a section that plots each subject's map as three numbers, in a row for each check."""
    if not checks:
        return
    figure, axes = panels(3, len(checks), height=2.3)
    for row, (map_name, (ids, profile, usual)) in enumerate(checks.items()):
        outliers = sorted({*usual.out_of_line(profile), *usual.zero_filled(profile.zeros).tolist()})
        measures = {"Size": profile.size, "Mean": profile.level, "Share of zeros": profile.zeros}
        for panel, (label, values) in zip(axes[3 * row :], measures.items(), strict=False):
            _draw_map_measure(panel, values, outliers, ids)
            panel.set_title(literal(f"{label}: {map_name}" if map_name else label), size=10)
    page.section(title)
    page.figure(
        figure_name,
        rendered(figure),
        "Each dot is a subject's map, in the table's order. Its size is the root mean square of "
        "its values other than zero. Maps that are out of line with the training maps are named.",
    )
