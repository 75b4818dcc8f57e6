"""The calibration curve, the predictions' agreement with the outcome, and subgroups."""

from typing import Any

import numpy as np

from fsgl_cli.arrays import Array
from fsgl_cli.figures import COLOURS, literal, panels, rendered
from fsgl_cli.model.calibration.learning import Calibrated
from fsgl_cli.report.page import Page
from fsgl_cli.report.sections.headline import in_percent
from fsgl_cli.text import shown

ON_AVERAGE = (
    "Coverage is an average over subjects like those of training, and is not a promise for any "
    "one kind of subject."
)
_REMOVED = ("error_removed", "error_removed_low", "error_removed_high")
_SUBGROUPS = {
    "column": "Column", "level": "Level", "n": "n", "error_removed": "Error removed",
    "r": "r", "auc": "AUC", "mae": "MAE", "sensitivity": "Sensitivity",
    "specificity": "Specificity", "coverage": "Coverage", "adjusted_gap": "Adjusted gap",
}  # fmt: skip


def _with_interval(scores: dict[str, Any], name: str, digits: int = 2) -> str | None:
    if scores.get(name) is None:
        return None
    ends = [scores.get(f"{name}_{end}") for end in ("low", "high")]
    interval = "" if None in ends else f" ({' to '.join(shown(end, digits) for end in ends)})"
    return f"{shown(scores[name], digits)}{interval}"


def curve_section(page: Page, found: Calibrated, y: Array, name: str, coverage: float) -> None:
    page.section("Calibration curve")
    curve, margin = found.model.baseline.curve, 0.1 * np.ptp(found.linear)
    linear = np.linspace(found.linear.min() - margin, found.linear.max() + margin, 200)
    predicted = curve(linear) if curve else linear
    figure, (axes,) = panels()
    limits = found.intervals.usual.limits(predicted, coverage)
    band = f"{100 * coverage:g}% prediction interval"
    axes.fill_between(linear, *limits, color=COLOURS[5], alpha=0.25, linewidth=0, label=band)
    axes.scatter(found.linear, y, s=14, c=COLOURS[0], alpha=0.6, linewidths=0)
    axes.plot(linear, linear, ":", color="grey", label="Linear prediction")
    axes.plot(linear, predicted, color=COLOURS[1], label="After the curve")
    axes.set(xlabel="Linear prediction, while held out", ylabel=literal(f"Observed {name}"))
    axes.legend(frameon=False)
    page.figure(
        "calibration_curve",
        rendered(figure),
        "The curve and the intervals, with the training subjects from whom they were learnt. The "
        f"maps in this report are those of the linear model. {ON_AVERAGE}",
    )


def agreement_table(page: Page, scores: dict[str, Any]) -> None:
    figures = [
        ("Calibration slope", "slope", 1),
        ("Calibration intercept", "intercept", 0),
        ("Coverage of the prediction intervals", "coverage", scores.get("nominal_coverage")),
    ]
    rows = [
        {"figure": heading, "found": found, "ideal": ideal}
        for heading, name, ideal in figures
        if (found := _with_interval(scores, name, 3))
    ]
    if rows:
        page.table(
            rows,
            {"figure": "Figure", "found": "Found (95% interval)", "ideal": "Ideal"},
            "Agreement with the outcome (calibration in metrics.json). A slope below 1 means that "
            "the predictions are too extreme, and an intercept above 0 that they are too low."
            + f" {ON_AVERAGE}"
            * ("coverage" in scores),
        )


def subgroup_section(page: Page, rows: list[dict[str, Any]], title: str) -> None:
    if not rows:
        return
    page.section(title)
    written = [
        r
        | {"error_removed": in_percent(*map(r.get, _REMOVED))}
        | {"adjusted_gap": _with_interval(r, "adjusted_gap")}
        for r in rows
    ]
    gap = (
        " The adjusted gap is how much higher a level is predicted than other subjects with the "
        "same outcome, covariates and site. Raw gaps would differ through regression to the mean."
        " It belongs to this model, whose chance weights can give a gap between any groups whose "
        "maps differ. A column that is also a covariate or the site has none, and nor has a level "
        "whose outcomes hardly overlap with the others'."
    )
    calls = " Sensitivity and specificity include what the covariates and sites predict."
    with page.about("scores"):
        page.table(
            written,
            _SUBGROUPS,
            "Each subgroup, with 95% intervals that are not corrected for their number "
            f"(subgroups.tsv).{gap * ('mae' in rows[0])}{calls * ('sensitivity' in rows[0])}",
        )
