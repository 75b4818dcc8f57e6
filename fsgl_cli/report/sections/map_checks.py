"""Each subject's map at a glance."""

import numpy as np

from fsgl_cli.figures import COLOURS, literal, panels, rendered
from fsgl_cli.model.map_profile import MapCheck
from fsgl_cli.report.page import Page

MOST_NAMED = 8


def map_check_section(page: Page, checks: dict[str, MapCheck], title: str) -> None:
    if not checks:
        return
    figure, axes = panels(3, len(checks), height=2.3)
    for row, (name, (ids, profile, usual)) in enumerate(checks.items()):
        odd = sorted({*usual.out_of_line(profile), *usual.zero_filled(profile.zeros).tolist()})
        shown = {"Size": profile.size, "Mean": profile.level, "Share of zeros": profile.zeros}
        for panel, (label, values) in zip(axes[3 * row :], shown.items(), strict=False):
            panel.plot(np.arange(len(ids)) + 1, values, ".", color=COLOURS[0], ms=4)
            panel.plot(np.add(odd, 1), values[odd], "o", color=COLOURS[1])
            for k in odd[:MOST_NAMED]:
                panel.annotate(
                    literal(ids[k]), (k + 1, values[k]), (4, 0), textcoords="offset points", size=7
                )
            panel.set_title(literal(f"{label}: {name}" if name else label), size=10)
            panel.set_xlabel("Subject")
    page.section(title)
    page.figure(
        title.lower().replace(" ", "_"),
        rendered(figure),
        "Each dot is a subject's map, in the table's order. Its size is the root mean square of "
        "its values other than zero. Maps that are out of line with the training maps are named.",
    )
