"""The scores below the headline, in tables and words."""

from collections.abc import Mapping
from typing import Any

from fsgl_cli.errors import counted
from fsgl_cli.inference.estimates import CALIBRATION_SCORES, FEWEST_UNITS_OF_A_SITE, Estimate
from fsgl_cli.inference.held_out import HeldOut
from fsgl_cli.report.blocks import Role
from fsgl_cli.report.numbers import percent_cell, percent_range, three_digits, two_decimals
from fsgl_cli.report.page import Page
from fsgl_cli.report.results import Performance
from fsgl_cli.report.sections.calibration import CALIBRATION_HEADINGS
from fsgl_cli.report.subjects import SubjectCounts

SCORE_HEADINGS = {
    "n": "n",
    "mse": "MSE",
    "mae": "MAE",
    "r": "r",
    "p": "p",
    "r2": "R²",
    "partial_p": "p given the covariates",
    "auc_within_sites": "AUC within sites",
    "auc": "AUC",
    "concordance": "Concordance",
    "accuracy": "Accuracy",
    "balanced_accuracy": "Balanced accuracy",
    "sensitivity": "Sensitivity",
    "specificity": "Specificity",
    "brier": "Brier score",
    "deviance": "Deviance",
}
_ESTIMATE_HEADINGS = {
    "error_removed": "Error removed",
    "mse": "Mean squared error",
    "mae": "Mean absolute error",
    "mae_in_units": "Mean absolute error",
    "auc_within_sites": "AUC",
    "deviance": "Mean deviance",
    **CALIBRATION_HEADINGS,
}
_WITH_THREE_DIGITS = ("mse", "mae", "mae_in_units", "brier", "deviance", *CALIBRATION_SCORES)
_OF_CLASSES = (
    "auc", "auc_within_sites", "accuracy", "balanced_accuracy", "sensitivity", "specificity",
)  # fmt: skip
_RANKING_NAMES = {"r": "correlation r", "auc": "AUC", "concordance": "concordance"}
WITH_MAPS = "With the maps"
WITHOUT_MAPS = "Without the maps"
_SITE_HEADINGS = {
    "site": "Site",
    "n": "n",
    "error_removed": "Error removed",
    "r": "r",
    "auc": "AUC",
    "concordance": "Concordance",
}


def _heading(estimate: Estimate, result: Performance) -> str:
    """Return the name of a score, with whom it compares and on which scale."""
    score = estimate.score
    if score.startswith("auc_of_"):
        return f"AUC of {score.removeprefix('auc_of_')} against the rest"
    heading = _ESTIMATE_HEADINGS.get(score) or SCORE_HEADINGS[score]
    is_transformed = result.scored_as not in ("", result.outcome)
    if score in ("mse", "mae", "mae_in_units") and result.is_of_changes and not estimate.within:
        heading += " of the changes"
    if score in ("mse", "mae") and is_transformed:
        heading += f" in {result.scored_as}"
        if result.are_normal_scores:
            heading += " (as normal scores)"
    elif score in ("mae", "mae_in_units"):
        heading += f" ({result.units})"
    if score in _OF_CLASSES and result.ranking_score != "auc":
        heading += " for the diagnosis"
    if estimate.within and result.within and estimate.within == result.within.column:
        heading += f" {result.within.in_words()}"
    elif estimate.within:
        heading += f" within each {estimate.within}"
    return heading


def _cells(estimate: Estimate) -> dict[str, str | None]:
    """Return a score's value, its interval, and its value without the maps, as text."""
    if estimate.score == "error_removed":
        interval = percent_range(*estimate.interval) if estimate.interval else None
        return {"value": percent_cell(estimate.value), "interval": interval}
    write = three_digits if estimate.score in _WITH_THREE_DIGITS else two_decimals
    return {
        "value": write(estimate.value),
        "interval": " to ".join(map(write, estimate.interval)) if estimate.interval else None,
        "without": None if estimate.without_maps is None else write(estimate.without_maps),
    }


def score_rows(result: Performance) -> list[dict[str, Any]]:
    """Return the rows of scores.tsv: each score in full, and then as the report shows it."""
    rows = []
    for estimate in result.estimates:
        cells = _cells(estimate)
        formatted = cells["value"]
        if cells["interval"]:
            formatted = f"{formatted} ({cells['interval']})"
        for_a_paper = {
            "label": _heading(estimate, result),
            "formatted": formatted,
            "formatted_without_maps": cells.get("without"),
        }
        rows.append(estimate.row | for_a_paper)
    return rows


def _estimate_caption(result: Performance) -> str:
    where = "in the test set" if result.is_test_set else "in cross-validation"
    caption = (
        f"The scores to report, {where} (scores.tsv). The error removed is the share of the "
        f"{result.loss} of the model without maps: no gain gives 0%, and a perfect prediction 100%."
    )
    if result.within and result.is_error_within:
        caption += (
            f" Both errors were taken after {result.within.refitting()}. So the error removed "
            f"ignores any shift in a {result.within.noun}'s predictions."
        )
    elif result.loss == "squared error":
        caption += " It is an out-of-sample R²."
    if result.covariates and not result.ranking_includes_covariates:
        caption += (
            " The correlation r is for the part of the outcome that the covariates do not predict."
        )
    if result.subtracted_for_ranking:
        caption += (
            f" For the {_RANKING_NAMES[result.ranking_score]}, {result.subtracted_for_ranking} was "
            "first subtracted from each prediction, so that the folds can be pooled without bias. "
            "It can therefore differ from the value that predictions.tsv gives."
        )
    if result.within:
        caption += (
            " A score that does not say 'within' takes all the subjects together, so differences "
            f"in '{result.within.column}' can help or harm it."
        )
    return caption


def add_estimate_table(page: Page, result: Performance) -> None:
    """Add the rows of scores.tsv, apart from those of the table of calibration."""
    rows = [
        {"score": _heading(estimate, result)} | _cells(estimate)
        for estimate in result.estimates
        if estimate.score not in CALIBRATION_SCORES
    ]
    headings = {
        "score": "Score",
        "value": WITH_MAPS,
        "interval": "95% interval",
        "without": WITHOUT_MAPS,
    }
    page.table(rows, headings, _estimate_caption(result), Role.SCORES)


def add_diagnosis_table(page: Page, scores: Mapping[str, Any]) -> None:
    """Add the scores of a diagnosis, for subjects whose outcome is not known."""
    misleading = "auc" if "auc_within_sites" in scores else None
    rows = [
        {"score": heading, "value": two_decimals(scores[key])}
        for key, heading in SCORE_HEADINGS.items()
        if scores.get(key) is not None and key != misleading
    ]
    page.table(rows, {"score": "Score", "value": WITH_MAPS}, "Scores (metrics.json).")


def heading_of_p(held_out: HeldOut) -> str:
    """Return the heading of a test set's p value.

    Permutations within sets test another correlation than the pooled one, even in its sign.
    """
    if held_out.tested and held_out.tested.exchange.within:
        return f"p of r within each {' and '.join(held_out.tested.exchange.within)}"
    return "p"


def _site_cells(row: dict[str, Any]) -> dict[str, Any]:
    """Return a row of sites.tsv with its intervals written into their scores' cells."""
    cells = {
        "error_removed": percent_cell(
            row["error_removed"], row.get("error_removed_low"), row.get("error_removed_high")
        )
    }
    for name in ("r", "auc", "concordance"):
        if row.get(name) is not None:
            ends: list[Any] = [row.get(f"{name}_low"), row.get(f"{name}_high")]
            cells[name] = two_decimals(row[name])
            if None not in ends:
                cells[name] = f"{cells[name]} ({' to '.join(map(two_decimals, ends))})"
    return row | cells


def add_site_table(page: Page, rows: list[dict[str, Any]]) -> None:
    """Add the rows of sites.tsv, if there are several."""
    if len(rows) < 2:
        return
    page.table(
        [_site_cells(row) for row in rows],
        _SITE_HEADINGS | {"coverage": "Coverage", "mean_width": "Width of prediction intervals"},
        "Each site by itself (sites.tsv). One site can fail while the whole looks good. Sites with "
        f"at least {FEWEST_UNITS_OF_A_SITE} unrelated people have 95% intervals, which are not "
        "corrected for the number of sites.",
        Role.SCORES,
    )


def diagnosis_sentences(scores: Mapping[str, Any], subjects: SubjectCounts) -> list[str]:
    """Return a sentence on how the predicted score separates a diagnosis, if one was given."""
    if "n_diagnosed" not in scores:
        return []
    auc = scores.get("auc_within_sites", scores["auc"])
    claim = "no AUC" if auc is None else f"an AUC of {two_decimals(auc)}"
    claim += " for the diagnosis"
    if "auc_within_sites" in scores:
        claim += " within sites"
    diagnosed = counted(scores["n_diagnosed"], subjects.row_noun)
    return [f"In the {diagnosed} with a diagnosis, the predicted score had {claim}."]
