"""The sections of a report on --check-confounds, and on noise in the covariates."""

import math

import numpy as np
from matplotlib.axes import Axes

from fsgl_cli.design.grouping import set_means
from fsgl_cli.errors import listing
from fsgl_cli.figures import COLOURS, literal, panels, rendered
from fsgl_cli.inference.adjustment import CovariateCheck
from fsgl_cli.inference.association import PERMUTATIONS
from fsgl_cli.inference.confounds import ConfoundCheck
from fsgl_cli.report.blocks import Role
from fsgl_cli.report.caution_rules import LEAST_USUAL_RELIABILITY, covariate_cautions
from fsgl_cli.report.methods.statements import statement
from fsgl_cli.report.numbers import two_decimals
from fsgl_cli.report.page import Page
from fsgl_cli.report.results import Performance, Verdict
from fsgl_cli.text import shown

PANELS_IN_A_ROW = 3
MOST_NAMED_LEVELS = 25
MOST_NAMED_COLUMNS = 99
_HEADINGS = {"column": "Column", "n": "Subjects", "r2": "R²", "p": "p"}


def _draw_check(axes: Axes, check: ConfoundCheck) -> None:
    """Plot the maps' part of each prediction against a column, with each level's mean."""
    x = check.confound.values
    if check.confound.categorical and len(x):
        levels, code = np.unique(x, return_inverse=True)
        x = code + np.random.default_rng(0).uniform(-0.25, 0.25, len(x))
        places = np.arange(len(levels))
        axes.hlines(set_means(check.score, code), places - 0.4, places + 0.4, COLOURS[1], zorder=3)
        names = levels.tolist() if len(levels) <= MOST_NAMED_LEVELS else []
        rotation = 90 if len(names) > 4 else 0
        axes.set_xticks(range(len(names)), map(literal, names), rotation=rotation, size=7)
    axes.scatter(x, check.score, s=10, c=COLOURS[0], alpha=0.6, linewidths=0)
    axes.set(xlabel=literal(check.confound.name), ylabel="Images' part of the prediction")
    axes.set_title(f"R² = {shown(check.r2, 2)}, p = {shown(check.p, 2)}", size=10)


def _in_words(check: ConfoundCheck) -> str:
    """Return a phrase such as 'motion 12% (p = 0.01)'."""
    test = f"p = {shown(check.p, 2)}"
    if not check.can_reach_level:
        test = "too few sets to test"
    elif check.within:
        test += f" for its part within each {' and '.join(check.within)}"
    return f"{check.confound.name} {check.r2:.0%} ({test})"


def add_confound_section(
    page: Page, checks: list[ConfoundCheck], title: str, figure_name: str
) -> None:
    """Add a section on the checks, and their statement of the methods, if there are any."""
    if not checks:
        return
    page.section(title)
    tested = [_in_words(check) for check in checks if check.r2 is not None]
    shares = listing(tested, MOST_NAMED_COLUMNS) if tested else "no column could be tested"
    page.text(f"Share of the images' part of the prediction explained by: {shares}.", Role.CAVEAT)

    figure, axes = panels(PANELS_IN_A_ROW, math.ceil(len(checks) / PANELS_IN_A_ROW), height=3.2)
    for panel, check in zip(axes, checks, strict=False):
        _draw_check(panel, check)
    for unused in axes[len(checks) :]:
        unused.set_axis_off()
    caption = (
        "The images' part of each prediction against other columns. A column that is related to "
        "the outcome will also be related to a true prediction; to learn whether the images add "
        "to it, make it a covariate."
    )
    page.figure(figure_name, rendered(figure), caption, Role.CAVEAT)

    rows = [check.row for check in checks]
    page.table(rows, _HEADINGS, "Each column alone (confounds.tsv).", Role.CAVEAT)
    method = statement(
        "confounds",
        "The images' part of the prediction was regressed on each of {columns}, with uncorrected "
        "p values from {n_permutations:,} permutations of that column that respected the study "
        "design.",
        columns=listing((check.confound.name for check in checks), MOST_NAMED_COLUMNS),
        n_permutations=PERMUTATIONS,
    )
    page.add_methods([method])


def _noise_sentence(check: CovariateCheck) -> str:
    """Return whether noise in one covariate could explain the gain."""
    if check.is_needed:
        return (
            f"The link appears only once {check.column} is held fixed; without that, r = "
            f"{two_decimals(check.r_without or 0)}."
        )
    if check.reliability is None:
        return f"No reliability of {check.column} would explain the whole gain."
    sentence = (
        f"Noise in {check.column} would explain the whole gain at a reliability of "
        f"{two_decimals(check.reliability)} or less"
    )
    if check.is_exact:
        return f"{sentence}, but it is taken to be exact."
    if check.reliability < LEAST_USUAL_RELIABILITY:
        return f"{sentence}, which is lower than that of usual measures."
    if not covariate_cautions([check]):
        return f"{sentence}, but only if it held little beyond the other covariates except noise."
    return f"{sentence}, which real measures can have."


def add_covariate_section(
    page: Page, checks: list[CovariateCheck], result: Performance, title: str
) -> None:
    """Add a section on what noise in each covariate could do, if there is a gain to explain."""
    checked = [check for check in checks if check.r_without is not None]
    if not checked or result.verdict in (None, Verdict.NOT_SHOWN):
        return
    page.section(title)
    where = "the test set" if result.is_test_set else "cross-validation"
    opening = (
        "A covariate that is measured with noise is only partly adjusted for, and the maps can be "
        f"credited with the rest. These estimates are from {where} (covariates.tsv)."
    )
    page.text(" ".join([opening, *map(_noise_sentence, checked)]), Role.CAVEAT)
