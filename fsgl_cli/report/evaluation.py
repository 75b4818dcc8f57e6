"""The report of `evaluate`."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from fsgl_cli.errors import counted
from fsgl_cli.figures import COLOURS, panels, rendered
from fsgl_cli.inference.confounds import ConfoundCheck
from fsgl_cli.inference.nested import Evaluation, Nested
from fsgl_cli.inference.null import Null
from fsgl_cli.model.levels import TwoLevels
from fsgl_cli.report import methods
from fsgl_cli.report.confounds import confound_section
from fsgl_cli.report.page import Page
from fsgl_cli.report.predictions import Scored, prediction_figure
from fsgl_cli.report.procedure import Procedure
from fsgl_cli.report.scores import (
    NO_IMAGES,
    SCORE_HEADINGS,
    WITH_IMAGES,
    capitalised,
    in_words,
    pooled_over_sites,
    what_images_add,
    within_sites,
)
from fsgl_cli.text import shown

_CHOSEN = {
    "repeat": "Repeat", "fold": "Fold", "n": "Subjects", "alpha": "alpha", "gamma": "gamma",
    "lambda": "lambda", "n_nonzero": "Selected", "duality_gap": "Gap",
    "ridge_share": "The ridges' share",
}  # fmt: skip


@dataclass(frozen=True)
class EvaluateResult:
    done: Procedure
    nested: Nested
    null: Null
    found: Evaluation
    scores: dict[str, Any]  # as in metrics.json
    folds: list[dict[str, Any]]
    diagnosis: TwoLevels | None
    confounds: list[ConfoundCheck]


def _pooled_summary(result: EvaluateResult) -> list[str]:
    scores, data = result.scores, result.nested.data
    kind, adjusted, without = data.kind, bool(data.covariates), scores["baselines"]["mean"]
    added = what_images_add(kind, scores, without, scores["relative_loss"], None, adjusted)
    added += f" Ridge had {shown(scores['baselines']['ridge'][kind.error_score])}."
    plain = in_words(kind, scores, without if adjusted else None)
    first, second = (added, plain) if adjusted else (plain, added)
    opening = f"In nested cross-validation of {methods.cohort(data)}, "
    return [opening + first, capitalised(second)]


def _within_summary(result: EvaluateResult) -> list[str]:
    scores, data = result.scores, result.nested.data
    kind, within = data.kind, scores["within"]
    first, second = within_sites(kind, within, None, bool(data.covariates))
    return [
        f"In nested cross-validation of {methods.cohort(data)}, with each "
        f"{within['column']} held out whole, {first}",
        capitalised(second),
        pooled_over_sites(kind, scores, scores["baselines"]["mean"], within["column"]),
    ]


def _scored(result: EvaluateResult) -> Scored:
    """The first repeat."""
    found, nested = result.found, result.nested
    return Scored(
        nested.data.kind,
        found.pooled("predicted")[0],
        found.pooled("observed")[0],
        found.pooled("no_images")[0] if nested.data.covariates else None,
        result.diagnosis,
        nested.case,
        found.pooled("signed")[0] if result.diagnosis else None,
        found.within.code if found.within else None,
    )


def _score_tables(page: Page, result: EvaluateResult) -> None:
    scores, main = result.scores, result.nested.data.kind.main_scores
    tables = [
        (scores, scores["baselines"], "Scores of all folds' predictions (metrics.json). "
         "Differences between the folds' means enter r and AUC, even without images."),
        (scores["within_fold"], scores["within_fold_baselines"], "The mean over folds of each "
         "fold's own scores (within_fold in metrics.json)."),
    ]  # fmt: skip
    for ours, baselines, caption in tables[:: -1 if result.found.within else 1]:
        named = {WITH_IMAGES: ours, "Ridge": baselines["ridge"], NO_IMAGES: baselines["mean"]}
        page.table([{"model": k} | row for k, row in named.items()], SCORE_HEADINGS, caption)
    headings = _CHOSEN | {key: SCORE_HEADINGS[key] for key in main}
    caption = "What each outer fold chose, and its scores (folds.tsv)."
    caption += " The pair and lambda are its best single fit's." * result.done.recipe.blend
    page.table(result.folds, headings, caption)


def _permutation_section(page: Page, result: EvaluateResult) -> None:
    found, scores, exchange = result.found, result.scores, result.null.exchange
    count = counted(scores["n_permutations"], "permutation")
    is_least = found.p < min(1, 1.5 / (1 + scores["n_permutations"]))
    page.summary.append(
        f"The permutation p value is {shown(scores['permutation_p'])}, from {count} that "
        f"{methods.exchanged(exchange)}."
        + " No permutation did as well, so more of them could give a smaller p."
        * is_least
    )
    loss = "out-of-fold loss" + (
        f" within each {scores['within']['column']}" if found.within else ""
    )
    figure, (axes,) = panels(height=2.8)
    null = found.null[~np.isnan(found.null)]
    axes.hist(null.round(9), bins=25, color=COLOURS[7], label="Permuted")
    axes.axvline(found.statistic, color=COLOURS[1], label="Observed")
    axes.set(xlabel=f"{capitalised(loss)}, relative to no images", ylabel="Permutations")
    axes.legend(frameon=False)
    caption = "The permutation test (permutations.tsv). Lower is better."
    page.figure("permutations", rendered(figure), caption)
    page.methods += [
        f"The whole procedure was repeated on {count}, with the {loss} relative to the model "
        "without images as the statistic.",
        methods.permutation(result.nested.data, result.null),
    ]


def evaluate_page(result: EvaluateResult) -> Page:
    done, nested, scores = result.done, result.nested, result.scores
    data, repeats = nested.data, nested.repeats
    summarise = _within_summary if result.found.within else _pooled_summary
    page = Page(f"Nested cross-validation of {data.kind.name}", summarise(result))
    if repeats > 1:
        spread = " and ".join(
            f"{shown(scores['repeat_sd'][key], 2)} for {SCORE_HEADINGS[key]}"
            for key in data.kind.main_scores
        )
        page.summary.append(
            f"These are means over {repeats} repeats, whose pooled scores have a standard "
            f"deviation of {spread}. That shows the luck of the folds, not the scores' uncertainty."
        )
    page.section("Nested cross-validation")
    whose = "each subject while held out of all fitting and tuning"
    whose += ", in the first repeat" * (repeats > 1)
    prediction_figure(page, "nested_predictions", _scored(result), whose)
    _score_tables(page, result)
    outer = methods.folds(data, len(result.found.repeats[0]))
    nesting = "nested " * done.recipe.needs_folds
    page.methods = [
        *methods.model(done),
        f"Performance was estimated by {nesting}cross-validation with an outer loop of {outer}"
        f"{f', repeated {repeats} times' * (repeats > 1)}, in each of which the scaling and "
        "everything that depends on the outcome was refitted.",
        *methods.tuning(done, f"up to {methods.folds(data, nested.inner_folds, drawn=True)}"),
        *[methods.blend(done, " in each outer fold")] * done.recipe.blend,
        *([methods.THRESHOLD] if result.diagnosis else []),
    ]
    if result.found.within:
        page.methods.append(methods.within(bool(data.covariates), scores["within"]["column"]))
    if result.found.permuted:
        _permutation_section(page, result)
    confound_section(page, result.confounds, "Confounds in cross-validation")
    return page
