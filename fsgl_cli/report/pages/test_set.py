"""The report of `predict`."""

from typing import Any, NamedTuple

from fsgl_cli import defaults
from fsgl_cli.design.study_design import StudyDesign
from fsgl_cli.errors import in_prose
from fsgl_cli.inference.adjustment import CovariateCheck
from fsgl_cli.inference.confounds import ConfoundCheck
from fsgl_cli.inference.estimates import Estimate
from fsgl_cli.inference.held_out import HeldOut
from fsgl_cli.model.map_profile import MapCheck
from fsgl_cli.report.blocks import Topic
from fsgl_cli.report.caution_rules import (
    confound_cautions,
    covariate_cautions,
    held_out_cautions,
    subgroup_cautions,
)
from fsgl_cli.report.cautions import Caution, EmptyModel, caution_sentences
from fsgl_cli.report.methods import design_methods, model_methods, outcome_methods, short_statements
from fsgl_cli.report.methods.statements import Statement, statement
from fsgl_cli.report.page import Page
from fsgl_cli.report.results import Performance
from fsgl_cli.report.sections import headline, individuals
from fsgl_cli.report.sections.calibration import add_agreement_table, add_subgroup_section
from fsgl_cli.report.sections.confounds import add_confound_section, add_covariate_section
from fsgl_cli.report.sections.inputs import add_map_check_section
from fsgl_cli.report.sections.maps import coefficient_section
from fsgl_cli.report.sections.predictions import Scored, add_prediction_figure, keep_for_plot
from fsgl_cli.report.sections.scores import (
    add_diagnosis_table,
    add_estimate_table,
    add_site_table,
    diagnosis_sentences,
)
from fsgl_cli.report.subjects import SubjectCounts
from fsgl_cli.report.table1 import Description
from fsgl_cli.stored.model_folder import StoredModel

_GAP_CORRECTION = statement(
    "gap_correction",
    "The gap between the predicted and the observed value was corrected by its linear regression "
    "on the observed value and on any covariates' part of the prediction, as fitted to the "
    "training subjects' out-of-fold predictions.",
)
_NOT_CHECKED = (
    "An exported model does not know its training subjects, so it was not checked that these are "
    "other people."
)


class PredictFindings(NamedTuple):
    """All that `predict` computed for its report."""

    model: StoredModel
    rows: list[dict[str, Any]]  # of predictions.tsv
    scored: Scored
    scores: dict[str, Any]  # as in metrics.json
    held_out: HeldOut | None  # None if the outcome is unknown
    confounds: list[ConfoundCheck]
    map_checks: dict[str, MapCheck]
    design: StudyDesign
    subgroups: list[dict[str, Any]]  # the rows of subgroups.tsv
    covariates: list[CovariateCheck]
    warned: list[Caution]  # the cautions behind the warnings
    estimates: list[Estimate]  # the rows of scores.tsv
    subjects: Description


def tested_performance(findings: PredictFindings, held_out: HeldOut) -> Performance:
    """Return the result, with its verdict and its cautions."""
    cautions = [
        *findings.warned,
        *held_out_cautions(held_out),
        *covariate_cautions(findings.covariates),
        *subgroup_cautions(findings.subgroups, held_out.headline),
    ]
    if not findings.model.coef.any():
        cautions.append(EmptyModel(findings.model.features.words.features))
    cautions += confound_cautions(findings.confounds)
    return Performance.of(
        held_out.scoring,
        held_out.headline,
        cautions,
        is_test_set=True,
        estimates=findings.estimates,
    )


def _add_score_tables(page: Page, scores: dict[str, Any], held_out: HeldOut) -> None:
    assert isinstance(page.result, Performance)
    add_estimate_table(page, page.result)
    add_agreement_table(page, scores["calibration"])
    add_site_table(page, held_out.sites)


def _application(findings: PredictFindings) -> Statement:
    """State to whom the model was applied, and what it had learnt in training."""
    model = findings.model
    learnt = ["scaling"]
    if "combat" in model.linear.preparation.steps:
        learnt.append("harmonisation (at the sites that it knew)")
    if model.linear.preparation.codings:
        learnt.append("covariate effects")
    if model.intervals:
        learnt.append("calibration curve")
    return statement(
        "application",
        "The fitted model (Beer et al. 2019) was applied to {subjects}, with the {learnt} learnt "
        "from its {n_training} training {rows}.",
        subjects=SubjectCounts.of(findings.design, len(findings.rows)).in_words(),
        learnt=in_prose(learnt),
        n_training=model.facts["n_subjects"],
        rows="scans" if findings.design.person else "subjects",
    )


def _methods(findings: PredictFindings) -> list[Statement]:
    model = findings.model
    statements = [
        _application(findings),
        *outcome_methods.scale(model.kind),
        *outcome_methods.use_of_scale(model.kind, findings.design),
    ]
    if model.roles and model.roles.within_person:
        statements.append(design_methods.centring(["maps"]))
    if model.intervals:
        by_site = model.intervals.at_known_sites is not None
        statements.append(model_methods.prediction_intervals(model.coverage, by_site))
    statements += model_methods.class_threshold(model.class_threshold)
    if model.threshold:
        statements.append(model_methods.DIAGNOSIS_THRESHOLD)
    if model.gap_trend and "gap" in findings.rows[0]:
        statements.append(_GAP_CORRECTION)
    return statements


def _add_subject_table(page: Page, findings: PredictFindings) -> None:
    headings = {column: column.replace("_", " ") for column in findings.rows[0]}
    gap = individuals.gap_sentences(findings.rows, findings.model)
    page.table(findings.rows, headings, " ".join(["Each subject (predictions.tsv).", *gap]))


def _add_figure(page: Page, findings: PredictFindings) -> None:
    subjects = "the subjects of the test set"
    contents = add_prediction_figure(page, "predictions", findings.scored, subjects, "Test set")
    keep_for_plot(page, contents)


def _add_performance(page: Page, findings: PredictFindings, held_out: HeldOut) -> None:
    """Lead with how well the model did in a test set."""
    page.result = tested_performance(findings, held_out)
    page.summary = headline.summary(page.result)
    if page.result.verdict is not None:
        page.section(f"Do the maps predict {findings.model.kind.name} in these subjects?")
        headline.add_verdict(page, page.result)
    if findings.model.is_exported:
        page.summary.append(_NOT_CHECKED)
    page.section("Predictions", Topic.TEST_SET)
    for sentence in diagnosis_sentences(findings.scores, findings.subjects.everyone.counts):
        page.text(sentence)
    _add_figure(page, findings)
    _add_score_tables(page, findings.scores, held_out)


def _add_individuals(page: Page, findings: PredictFindings) -> None:
    """Lead with the predictions themselves, since too few subjects have an outcome to score."""
    model = findings.model
    scores = findings.scores
    page.summary = individuals.summary(findings.rows, model)
    page.section("Predictions", Topic.TEST_SET)
    individuals.add_interval_figure(page, findings.rows, model)
    if findings.held_out is None and scores.get("n_diagnosed", 0) >= individuals.FEWEST_SCORED:
        page.summary = [
            *diagnosis_sentences(scores, findings.subjects.everyone.counts),
            *page.summary,
        ]
        _add_figure(page, findings)
        add_diagnosis_table(page, scores)
    n_known = len(findings.held_out.scoring.rows) if findings.held_out else 0
    page.summary.append(individuals.why_unscored(n_known, model.kind.name))
    if model.gap_trend is None:
        page.summary += individuals.gap_sentences(findings.rows, model)
    page.summary += caution_sentences(findings.warned)


def predict_page(findings: PredictFindings) -> Page:
    """Return the report of `predict`, whose result is a `Performance` if enough can be scored."""
    model = findings.model
    held_out = findings.held_out
    page = Page(f"Predictions of {model.kind.name}")
    page.add_methods(_methods(findings))
    page.subjects = findings.subjects
    if held_out and len(held_out.scoring.rows) >= individuals.FEWEST_SCORED:
        page.add_methods(design_methods.held_out_scoring(held_out, defaults.RESAMPLES))
        if held_out.intervals and held_out.only_jackknife_spans_sites:
            page.add_methods([design_methods.jackknife_for_few_sites()])
        scored = SubjectCounts.of(held_out.scoring.design, len(held_out.scoring.rows))
        page.short_methods = short_statements.in_test_set(scored, held_out)
        _add_performance(page, findings, held_out)
    else:
        everyone = SubjectCounts.of(findings.design, len(findings.rows))
        page.short_methods = short_statements.in_test_set(everyone, None)
        _add_individuals(page, findings)
    _add_subject_table(page, findings)
    if findings.scores or findings.confounds:  # it takes longer to draw than to predict
        coefficient_section(page, model.features.union.painter(), model.features, model.coef)
    if isinstance(page.result, Performance):
        add_subgroup_section(page, findings.subgroups, model.kind, "Subgroups in the test set")
        add_covariate_section(page, findings.covariates, page.result, "Covariates in the test set")
    add_confound_section(
        page, findings.confounds, "Confounds in the test set", "confounds_in_the_test_set"
    )
    add_map_check_section(page, findings.map_checks, "New subjects' maps", "new_subjects'_maps")
    return page
