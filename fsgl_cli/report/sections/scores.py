"""The scores below the headline, in tables and words."""

from collections.abc import Mapping
from typing import Any

from fsgl_cli.inference.headline import Scoring
from fsgl_cli.report.page import Page
from fsgl_cli.report.sections.headline import in_percent
from fsgl_cli.text import shown

SCORE_HEADINGS = {
    "n": "n", "mse": "MSE", "mae": "MAE", "r": "r", "p": "p", "r2": "R²",
    "partial_p": "p given the covariates",
    "auc_within_sites": "AUC within sites",
    "auc": "AUC", "accuracy": "Accuracy", "balanced_accuracy": "Balanced accuracy",
    "sensitivity": "Sensitivity", "specificity": "Specificity", "brier": "Brier score",
    "deviance": "Deviance",
}  # fmt: skip
WITH_IMAGES, NO_IMAGES = "With the maps", "Without the maps"


def score_table(
    page: Page, models: Mapping[str, Mapping[str, Any]], caption: str, p: str = "p"
) -> None:
    """A column for each model, so that any number of scores fits the page."""
    first = next(iter(models.values()))
    of_classes = {key: f"AUC of {key[7:]}" for key in first if key.startswith("auc_of_")}
    rows = [
        {"score": heading} | {name: scores.get(key) for name, scores in models.items()}
        for key, heading in (SCORE_HEADINGS | of_classes | {"p": p}).items()
        if first.get(key) is not None
    ]
    page.table(rows, {"score": "Score"} | {name: name for name in models}, caption)


def pooled_caption(scoring: Scoring) -> str:
    if (sets := scoring.within.sets) is None:
        return "Scores (metrics.json)."
    return (
        "Scores of all the subjects pooled (metrics.json). They also compare rows that differ in "
        f"'{sets.name}', which can mislead, so report the result at the top."
    )


def site_table(page: Page, rows: list[dict[str, Any]]) -> None:
    if len(rows) > 1:
        headings = {"site": "Site", "n": "n", "error_removed": "Error removed"}
        rows = [row | {"error_removed": in_percent(row["error_removed"])} for row in rows]
        caption = "Each site by itself (sites.tsv). One site can fail while the whole looks good."
        with page.about("scores"):
            page.table(rows, headings | {"r": "r", "auc": "AUC"}, caption)


def of_diagnosis(scores: Mapping[str, Any]) -> list[str]:
    if "n_diagnosed" not in scores:
        return []
    found = f"AUC {shown(scores['auc'])} and accuracy {shown(scores['accuracy'])} for the diagnosis"
    if "auc_within_sites" in scores:
        found = (
            f"AUC {shown(scores['auc_within_sites'])} for the diagnosis within sites. Pooled over "
            f"sites, which can mislead, it had {found}"
        )
    n = scores["n_diagnosed"]
    return [f"In the {n:,} subjects with a diagnosis, the predicted score had {found}."]
