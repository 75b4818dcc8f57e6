"""The report of `evaluate`."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from fsgl_cli.errors import counted
from fsgl_cli.figures import COLOURS, panels, rendered
from fsgl_cli.inference.confounds import ConfoundCheck
from fsgl_cli.inference.nested import Evaluation
from fsgl_cli.inference.nested_scores import NestedScores
from fsgl_cli.inference.outer_folds import NestedCV
from fsgl_cli.model.levels import TwoLevels
from fsgl_cli.report.methods import design_methods, model_methods
from fsgl_cli.report.methods.record import MethodsRecord
from fsgl_cli.report.page import Page
from fsgl_cli.report.sections.calibration import agreement_table, subgroup_section
from fsgl_cli.report.sections.confounds import confound_section, confounded
from fsgl_cli.report.sections.headline import answer, caution, percent, sentence
from fsgl_cli.report.sections.predictions import Scored, prediction_figure
from fsgl_cli.report.sections.scores import (
    NO_IMAGES,
    SCORE_HEADINGS,
    WITH_IMAGES,
    of_diagnosis,
    pooled_caption,
    score_table,
    site_table,
)
from fsgl_cli.text import shown

_CHOSEN = {
    "repeat": "Repeat", "fold": "Fold", "n": "Subjects", "alpha": "alpha", "gamma": "gamma",
    "lambda": "lambda", "n_nonzero": "Selected", "duality_gap": "Gap",
    "ridge_share": "The ridges' share",
}  # fmt: skip


@dataclass(frozen=True)
class EvaluateFindings:
    done: MethodsRecord
    scoring: NestedScores
    scores: dict[str, Any]  # as in metrics.json
    folds: list[dict[str, Any]]
    sites: list[dict[str, Any]]
    diagnosis: TwoLevels | None
    confounds: list[ConfoundCheck]
    subgroups: list[dict[str, Any]]

    @property
    def nested(self) -> NestedCV:
        return self.found.nested

    @property
    def found(self) -> Evaluation:
        return self.scoring.found


def _summary(result: EvaluateFindings) -> list[str]:
    scoring, headline = result.found.scoring, result.scoring.headline
    lines, ridge = [sentence(scoring, headline)], result.scoring.removed_by_ridge
    if ridge is not None:
        share = f"{percent(ridge)}%" if ridge > 0 else "none"
        curved = ", with a curve of its own," * result.done.spec.calibrate
        lines.append(f"Ridge regression on the same folds{curved} removed {share}.")
    return [*lines, *caution(scoring, headline, confounded(result.confounds))]


def _scored(result: EvaluateFindings) -> Scored:
    """The first repeat."""
    found, nested, first = result.found, result.nested, result.found.pooled[0]
    comparable = found.scoring.within.comparable
    return Scored(
        nested.data.kind.with_cut(first.cut),
        first.predicted,
        first.observed,
        first.no_images if nested.data.covariates else None,
        result.diagnosis,
        nested.case,
        first.signed if result.diagnosis else None,
        found.scoring.within.sets,
        (comparable(first.ranked), comparable(first.ranked_without)),
    )


def _score_tables(page: Page, result: EvaluateFindings) -> None:
    scores, main = result.scores, result.nested.data.kind.main_scores
    site_table(page, result.sites)
    tables = [
        (scores, scores["baselines"], f"{pooled_caption(result.found.scoring)} Differences "
         "between the folds' means enter r and AUC, even without the maps."),
        (scores["within_fold"], scores["within_fold_baselines"], "The mean over folds of each "
         "fold's own scores (within_fold in metrics.json)."),
    ]  # fmt: skip
    for ours, baselines, caption in tables:
        named = {WITH_IMAGES: ours, "Ridge": baselines["ridge"], NO_IMAGES: baselines["mean"]}
        score_table(page, named, caption)
    agreement_table(page, scores["calibration"])
    headings = _CHOSEN | {key: SCORE_HEADINGS[key] for key in main}
    caption = "What each outer fold chose, and its scores (folds.tsv)."
    caption += " The pair and lambda are its best single fit's." * result.done.spec.blend
    page.table(result.folds, headings, caption)


def _permutation_section(page: Page, result: EvaluateFindings) -> None:
    found, scores, exchange = result.found, result.scores, result.nested.null.exchange
    count = counted(scores["n_permutations"], "permutation")
    is_least = found.p < min(1, 1.5 / (1 + scores["n_permutations"]))
    with page.about("test"):
        page.text(
            f"The permutation p value is {shown(scores['permutation_p'])}, from {count} that "
            f"{design_methods.exchanged(exchange)}."
            + " No permutation did as well, so more of them could give a smaller p." * is_least
            + " They were ended early, because p could no longer be small." * found.has_ended_early
        )
    loss = "out-of-fold loss" + (
        f" within each {scores['within']['column']}" if found.scoring.is_within else ""
    )
    figure, (axes,) = panels(height=2.8)
    null = found.null[~np.isnan(found.null)]
    axes.hist(null.round(9), bins=25, color=COLOURS[7], label="Permuted")
    axes.axvline(found.statistic, color=COLOURS[1], label="Observed")
    axes.set(xlabel=f"{loss[:1].upper()}{loss[1:]}, relative to no maps", ylabel="Permutations")
    axes.legend(frameon=False)
    caption = "The permutation test (permutations.tsv). Lower is better."
    with page.about("null"):
        page.figure("permutations", rendered(figure), caption)
    page.methods += [
        f"The whole procedure was repeated on {count}, with the {loss} relative to the model "
        "without images as the statistic.",
        design_methods.permutation(result.nested.data, result.nested.null),
        *design_methods.stopping(found.rule, found.has_ended_early),
    ]


def evaluate_page(result: EvaluateFindings) -> Page:
    done, nested, scores = result.done, result.nested, result.scores
    data, repeats = nested.data, nested.folds.repeats
    page = Page(f"Nested cross-validation of {data.kind.name}", _summary(result))
    page.section("Nested cross-validation")
    answer(page, result.found.scoring, result.scoring.headline, result.scoring.removed_by_ridge)
    for line in of_diagnosis(scores):
        page.text(line)
    if repeats > 1:
        spread = " and ".join(
            f"{shown(scores['repeat_sd'][key], 2)} for {SCORE_HEADINGS[key]}"
            for key in data.kind.main_scores
        )
        page.text(
            f"The scores are means over {repeats} repeats, whose pooled scores have a standard "
            f"deviation of {spread}. That shows the luck of the folds, not the scores' uncertainty."
        )
    whose = "each subject while held out of all fitting and tuning"
    whose += ", in the first repeat" * (repeats > 1)
    with page.about("predictions"):
        prediction_figure(page, "nested_predictions", _scored(result), whose)
    _score_tables(page, result)
    stratified = nested.folds.stratified
    outer = design_methods.folds(data, len(result.found.repeats[0]), stratified=stratified)
    inner = design_methods.folds(data, nested.folds.inner, drawn=True, stratified=stratified)
    nesting = "nested " * done.spec.needs_folds
    page.methods = [
        *model_methods.model(done),
        f"Performance was estimated by {nesting}cross-validation with an outer loop of {outer}"
        f"{f', repeated {repeats} times' * (repeats > 1)}, in each of which the scaling and "
        "everything that depends on the outcome was refitted.",
        *model_methods.tuning(done, f"up to {inner}"),
        *[model_methods.blend(done, " in each outer fold")] * done.spec.blend,
        *model_methods.calibration(done),
        *[model_methods.intervals(nested.coverage)] * done.spec.calibrate,
        *model_methods.class_threshold(nested.threshold),
        *([model_methods.THRESHOLD] if result.diagnosis else []),
        *design_methods.headline(result.found.scoring),
        design_methods.cross_validated_interval(result.found.scoring),
    ]
    if result.found.permuted:
        _permutation_section(page, result)
    subgroup_section(page, result.subgroups, "Subgroups in cross-validation")
    with page.about("doubt"):
        confound_section(page, result.confounds, "Confounds in cross-validation")
    return page
