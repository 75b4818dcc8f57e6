"""What went into a model: the seed, the mask, the groups and the seed maps' quality."""

from pathlib import Path
from typing import Any

import numpy as np

from fsgl_cli.arrays import Array
from fsgl_cli.errors import InputError
from fsgl_cli.figures import COLOURS, literal, panels, rendered
from fsgl_cli.io.tables.table import as_rows, read_table
from fsgl_cli.report.page import Page
from fsgl_cli.spaces.base import ImageFormat, Layer, Painter, Space
from fsgl_cli.spaces.features import map_stem

_QUALITY = {
    "volumes_kept": "Volumes kept",
    "mean_fd": "Mean FD (mm)",
    "coverage": "Mask coverage",
    "seed_coverage": "Seed coverage",
    "seed_variance_explained": "Seed variance explained",
}


def mask_figure(page: Page, painter: Painter, space: Space, groups: Array | None) -> None:
    title = "Mask"
    labels: Array = np.ones(len(space))
    if groups is not None and groups.ndim == 2:
        title, labels = (
            f"Mask, by each {space.words.feature}'s smallest group",
            1 + np.argmax(groups / (1 + groups.sum(axis=0)), axis=1),
        )
    elif groups is not None:
        title, labels = "Mask, by group", 1 + np.unique(groups, return_inverse=True)[1]
    figure = painter.picture([Layer(title, space, labels)], "labels", Layer("", space, labels > 0))
    page.figure(
        "mask", figure, f"{title}{'; colours repeat' * bool(labels.max() > 21)}. {painter.caption}"
    )


def seed_figures(
    page: Page, painter: Painter, image_format: ImageFormat, folder: Path, record: dict[str, Any]
) -> None:
    """`record` is that of the seedmap that wrote `folder`."""
    names = sorted(record["details"]["seed_voxels"])
    for number, name in enumerate(names, 1):
        seed = image_format.stored_space(map_stem("seed", name, len(names)), folder.joinpath)
        title = f"Seed{f' {name}' * (len(names) > 1)} ({seed.words.count(len(seed))})"
        figure = painter.picture([Layer(title, seed, np.full(len(seed), 2))], "labels")
        page.figure(f"seed_{number}", figure, f"{title}.")


def quality_section(page: Page, folder: Path) -> None:
    try:
        table = read_table(folder / "qc.tsv")
    except InputError:  # the report can do without it
        return
    headings = {
        name: heading + name.removeprefix(key).replace("_", " ", 1)
        for key, heading in _QUALITY.items()
        for name in table.header
        if name.startswith(key) and table.present(name).any()
    }
    values = {name: table.numbers(name) for name in headings}
    page.section("Seed-map quality")
    plotted = [name for name in headings if not name.startswith("seed_coverage")][:4]
    figure, axes = panels(len(plotted), height=2.5)
    for panel, name in zip(axes, plotted, strict=True):
        panel.plot(np.arange(len(table)) + 1, values[name], ".", color=COLOURS[0])
        panel.set(xlabel="Subject", ylim=(0, 1.08 * np.nanmax(values[name]) or 1))
        panel.set_title(literal(headings[name]), size=10)
    page.figure("quality", rendered(figure), "Each dot is a subject, in the table's order.")
    rows = as_rows(
        {
            "id": table.text("participant_id"),
            **values,
            "excluded": [v == "true" or None for v in table.text("excluded")],
        }
    )
    rows.sort(key=lambda row: (row["coverage"], row[plotted[-1]]))
    page.table(
        rows,
        {"id": "Subject", **headings, "excluded": "Excluded"},
        "Each subject, poorest first (qc.tsv).",
    )
