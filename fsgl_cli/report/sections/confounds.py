"""The section of a report for --check-confounds."""

import numpy as np
from matplotlib.axes import Axes

from fsgl_cli.design.grouping import NOTABLE_SHARE, set_means
from fsgl_cli.errors import in_prose, listing
from fsgl_cli.figures import COLOURS, literal, panels, rendered
from fsgl_cli.inference.association import PERMUTATIONS
from fsgl_cli.inference.confounds import ConfoundCheck
from fsgl_cli.report.page import Page
from fsgl_cli.text import shown

ACROSS, MOST_NAMED_LEVELS = 3, 25
_HEADINGS = {"column": "Column", "n": "Subjects", "r2": "R²", "p": "p"}


def _panel(axes: Axes, check: ConfoundCheck) -> None:
    x = check.confound.values
    if check.confound.categorical and len(x):
        levels, code = np.unique(x, return_inverse=True)
        x, places = (
            code + np.random.default_rng(0).uniform(-0.25, 0.25, len(x)),
            np.arange(len(levels)),
        )
        axes.hlines(set_means(check.score, code), places - 0.4, places + 0.4, COLOURS[1], zorder=3)
        named = levels.tolist() if len(levels) <= MOST_NAMED_LEVELS else []
        axes.set_xticks(
            range(len(named)), map(literal, named), rotation=90 * (len(named) > 4), size=7
        )
    axes.scatter(x, check.score, s=10, c=COLOURS[0], alpha=0.6, linewidths=0)
    axes.set(xlabel=literal(check.confound.name), ylabel="Images' part of the prediction")
    axes.set_title(f"R² = {shown(check.r2, 2)}, p = {shown(check.p, 2)}", size=10)


def _in_words(check: ConfoundCheck) -> str:
    tested = f"p = {shown(check.p, 2)}"
    if not check.can_reach_level:
        tested = "too few sets to test"
    elif check.within:
        tested += f" for its part within each {' and '.join(check.within)}"
    return f"{check.confound.name} {check.r2:.0%} ({tested})"


def confounded(checks: list[ConfoundCheck]) -> list[str]:
    """A clause for the cautions, if a column explains a notable share that chance does not."""
    notable = [
        f"{check.confound.name} ({check.r2:.0%})"
        for check in checks
        if (check.r2 or 0) > NOTABLE_SHARE and not (check.can_reach_level and (check.p or 0) > 0.05)
        if not check.is_set_aside
    ]
    return [f"part of the prediction is explained by {in_prose(notable)}"] * bool(notable)


def confound_section(page: Page, checks: list[ConfoundCheck], title: str) -> None:
    if not checks:
        return
    found = (_in_words(check) for check in checks if check.r2 is not None)
    page.section(title)
    shares = listing(found, 99) or "no column could be tested"
    page.text(f"Share of the images' part of the prediction explained by: {shares}.")
    figure, axes = panels(ACROSS, -(-len(checks) // ACROSS), height=3.2)
    for place, check in zip(axes, checks, strict=False):
        _panel(place, check)
    for unused in axes[len(checks) :]:
        unused.set_axis_off()
    caption = (
        "The images' part of each prediction against other columns. A column that is related to "
        "the outcome will also be related to a true prediction; to learn whether the images add "
        "to it, make it a covariate."
    )
    page.figure(title.lower().replace(" ", "_"), rendered(figure), caption)
    page.table([check.row for check in checks], _HEADINGS, "Each column alone (confounds.tsv).")
    page.methods.append(
        f"The images' part of the prediction was regressed on each of "
        f"{listing((check.confound.name for check in checks), 99)}, with uncorrected p values from "
        f"{PERMUTATIONS:,} permutations of that column that respected the study design."
    )
