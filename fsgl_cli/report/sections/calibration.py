"""The calibration curve, the predictions' agreement with the outcome, and subgroups."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from fsgl_cli.arrays import Array
from fsgl_cli.figures import COLOURS, literal, panels, rendered
from fsgl_cli.model.calibration.learning import Calibrated
from fsgl_cli.model.outcomes import OutcomeKind
from fsgl_cli.report.blocks import Role
from fsgl_cli.report.numbers import percent_cell, three_digits
from fsgl_cli.report.page import Page
from fsgl_cli.text import shown

CALIBRATION_HEADINGS = {
    "slope": "Calibration slope",
    "intercept": "Calibration intercept",
    "coverage": "Coverage of the prediction intervals",
}
_ON_AVERAGE = (
    "Coverage is an average over subjects like those of training, and is not a promise for any "
    "one kind of subject."
)
_ADJUSTED_GAP = (
    "The adjusted gap is how much higher a level is predicted than other subjects with the same "
    "outcome, covariates and site. Raw gaps would differ through regression to the mean. It "
    "belongs to this model, whose chance weights can give a gap between any groups whose maps "
    "differ. A column that is also a covariate or the site has none, and nor has a level whose "
    "outcomes hardly overlap with the others'."
)
_SUBGROUP_HEADINGS = {
    "column": "Column",
    "level": "Level",
    "n": "n",
    "error_removed": "Error removed",
    "r": "r",
    "auc": "AUC",
    "concordance": "Concordance",
    "mae": "MAE",
    "sensitivity": "Sensitivity",
    "specificity": "Specificity",
    "coverage": "Coverage",
    "adjusted_gap": "Adjusted gap",
}


def _with_interval(scores: dict[str, Any], name: str, write: Callable[[float], str]) -> str | None:
    """Return a score for a table's cell, with its interval in brackets if it has one."""
    if scores.get(name) is None:
        return None
    value = write(scores[name])
    low, high = scores.get(f"{name}_low"), scores.get(f"{name}_high")
    if low is None or high is None:
        return value
    return f"{value} ({write(low)} to {write(high)})"


def add_curve_section(
    page: Page, calibrated: Calibrated, y: Array, outcome: str, coverage: float
) -> None:
    """Add a section that draws the calibration curve and the prediction intervals.

    `y` is the (subjects,) outcome of those from whom they were learnt.
    """
    page.section("Calibration curve")
    held_out = calibrated.linear
    margin = 0.1 * np.ptp(held_out)
    linear = np.linspace(held_out.min() - margin, held_out.max() + margin, 200)
    curve = calibrated.model.baseline.curve
    predicted = curve(linear) if curve else linear
    figure, (axes,) = panels()
    limits = calibrated.intervals.usual.limits(predicted, coverage)
    band = f"{100 * coverage:g}% prediction interval"
    if calibrated.intervals.at_known_sites:
        band += ", over all sites"
    axes.fill_between(linear, *limits, color=COLOURS[5], alpha=0.25, linewidth=0, label=band)
    axes.scatter(held_out, y, s=14, c=COLOURS[0], alpha=0.6, linewidths=0)
    axes.plot(linear, linear, ":", color="grey", label="Linear prediction")
    axes.plot(linear, predicted, color=COLOURS[1], label="After the curve")
    axes.set(xlabel="Linear prediction, while held out", ylabel=literal(f"Observed {outcome}"))
    axes.legend(frameon=False)
    caption = (
        "The curve and the intervals, with the training subjects from whom they were learnt. The "
        f"maps in this report are those of the linear model. {_ON_AVERAGE}"
    )
    if curve and curve.share_through < 1:
        caption += (
            f" The curve is that of the covariates alone. Of the image score, "
            f"{curve.share_through:.0%} passes through it, {curve.share_beside:.0%} is added after "
            "it, and any rest is left out."
        )
    page.figure("calibration_curve", rendered(figure), caption)


def add_agreement_table(page: Page, scores: dict[str, Any]) -> None:
    """Add a table of `calibration` in metrics.json, with each measure's ideal value."""
    ideals = {"slope": 1, "intercept": 0, "coverage": scores.get("nominal_coverage")}
    rows = [
        {
            "measure": heading,
            "value": _with_interval(scores, name, three_digits),
            "ideal": ideals[name],
        }
        for name, heading in CALIBRATION_HEADINGS.items()
        if scores.get(name) is not None
    ]
    if not rows:
        return
    caption = (
        "Agreement with the outcome (calibration in metrics.json). A slope below 1 means that "
        "the predictions are too extreme, and an intercept above 0 that they are too low."
    )
    if "coverage" in scores:
        caption += f" {_ON_AVERAGE}"
    headings = {"measure": "Figure", "value": "Found (95% interval)", "ideal": "Ideal"}
    page.table(rows, headings, caption, Role.SCORES)


def _subgroup_cells(row: dict[str, Any]) -> dict[str, Any]:
    """Return a row of subgroups.tsv with its intervals written into their scores' cells."""
    error_removed = percent_cell(
        row.get("error_removed"), row.get("error_removed_low"), row.get("error_removed_high")
    )
    gap = _with_interval(row, "adjusted_gap", partial(shown, digits=2))
    return row | {"error_removed": error_removed, "adjusted_gap": gap}


def add_subgroup_section(
    page: Page, rows: list[dict[str, Any]], kind: OutcomeKind, title: str
) -> None:
    """Add a section with the rows of subgroups.tsv, if there are any."""
    if not rows:
        return
    page.section(title)
    caption = (
        "Each subgroup, with 95% intervals that are not corrected for their number (subgroups.tsv)."
        " The error removed is that which the subgroup's own mean, covariates and sites leave, so "
        "telling the subgroups apart earns the maps nothing. The maps' part of the prediction is "
        "shrunk if it is too large for the subgroup, so the share is never below zero."
    )
    if "mae" in rows[0]:
        caption += f" {_ADJUSTED_GAP}"
        if kind.is_transformed:
            caption += f" The MAE and the gap are of {kind.scored_name}, and not in its own units."
    if "sensitivity" in rows[0]:
        caption += " Sensitivity and specificity include what the covariates and sites predict."
    page.table([_subgroup_cells(row) for row in rows], _SUBGROUP_HEADINGS, caption, Role.SCORES)
