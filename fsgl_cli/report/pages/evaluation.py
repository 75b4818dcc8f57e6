"""The report of `evaluate`."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from fsgl_cli.errors import counted
from fsgl_cli.figures import COLOURS, panels, rendered
from fsgl_cli.inference.adjustment import CovariateCheck
from fsgl_cli.inference.confounds import ConfoundCheck
from fsgl_cli.inference.direct.significance import DirectTest
from fsgl_cli.inference.nested import Evaluation
from fsgl_cli.inference.nested_scores import NestedScores
from fsgl_cli.inference.outer_folds import NestedCV
from fsgl_cli.model.calibration.learning import has_sizes_by_site
from fsgl_cli.model.levels import TwoLevels
from fsgl_cli.report.blocks import Role, Topic
from fsgl_cli.report.caution_rules import (
    confound_cautions,
    covariate_cautions,
    cross_validated_shift_cautions,
    subgroup_cautions,
)
from fsgl_cli.report.cautions import Caution
from fsgl_cli.report.methods import (
    design_methods,
    localization_methods,
    model_methods,
    short_statements,
)
from fsgl_cli.report.methods.record import MethodsRecord
from fsgl_cli.report.methods.statements import Statement, statement
from fsgl_cli.report.page import Page
from fsgl_cli.report.results import Performance, RidgeBaseline
from fsgl_cli.report.sections import association, headline
from fsgl_cli.report.sections.calibration import add_agreement_table, add_subgroup_section
from fsgl_cli.report.sections.confounds import add_confound_section, add_covariate_section
from fsgl_cli.report.sections.predictions import Scored, add_prediction_figure, keep_for_plot
from fsgl_cli.report.sections.scores import (
    SCORE_HEADINGS,
    add_estimate_table,
    add_site_table,
    diagnosis_sentences,
)
from fsgl_cli.text import shown

_FOLD_HEADINGS = {
    "repeat": "Repeat",
    "fold": "Fold",
    "n": "Subjects",
    "alpha": "alpha",
    "gamma": "gamma",
    "lambda": "lambda",
    "n_nonzero": "Selected",
    "duality_gap": "Duality gap",
    "ridge_share": "The ridges' share",
}


@dataclass(frozen=True)
class EvaluateFindings:
    """All that `evaluate` computed for its report."""

    record: MethodsRecord
    scoring: NestedScores
    scores: dict[str, Any]  # as in metrics.json
    folds: list[dict[str, Any]]  # the rows of folds.tsv
    sites: list[dict[str, Any]]  # of sites.tsv
    diagnosis: TwoLevels | None
    confounds: list[ConfoundCheck]
    subgroups: list[dict[str, Any]]  # of subgroups.tsv
    direct_test: DirectTest | None
    covariates: list[CovariateCheck]
    warned: list[Caution]  # the cautions behind the warnings

    @property
    def evaluation(self) -> Evaluation:
        """The held-out predictions and the permutations."""
        return self.scoring.found

    @property
    def nested(self) -> NestedCV:
        """The data and the folds that they came from."""
        return self.evaluation.nested


def evaluated_performance(findings: EvaluateFindings) -> Performance:
    """Return the result, with its verdict and its cautions."""
    ridge = None
    removed_by_ridge = findings.scoring.removed_by_ridge
    if removed_by_ridge is not None:
        ridge = RidgeBaseline(
            removed_by_ridge, findings.record.spec.calibrate, findings.scoring.lead_over_ridge
        )
    direct_test = None
    if findings.direct_test is not None:
        direct_test = association.result_with_draws(findings.direct_test)
    scoring = findings.evaluation.scoring
    relative_loss = findings.scores["relative_loss"]
    return Performance.of(
        scoring,
        findings.scoring.headline,
        [
            *findings.warned,
            *cross_validated_shift_cautions(scoring, findings.scoring.headline, relative_loss),
            *covariate_cautions(findings.covariates),
            *subgroup_cautions(findings.subgroups, findings.scoring.headline),
            *confound_cautions(findings.confounds),
        ],
        is_test_set=False,
        ridge=ridge,
        association=direct_test,
        estimates=findings.scoring.estimates,
        sparse=findings.scoring.sparse_alone,
        subtracted_for_ranking=design_methods.subtracted_for_ranking(findings.nested),
    )


def _add_spread_over_repeats(page: Page, findings: EvaluateFindings) -> None:
    spread = " and ".join(
        f"{shown(findings.scores['repeat_sd'][key], 2)} for {SCORE_HEADINGS[key]}"
        for key in findings.nested.data.kind.main_scores
    )
    page.text(
        f"The scores are means over {findings.nested.folds.repeats} repeats, whose pooled scores "
        f"have a standard deviation of {spread}. That shows the luck of the folds, not the "
        "scores' uncertainty."
    )


def _add_predictions(page: Page, findings: EvaluateFindings) -> None:
    """Add the figure of the first repeat's held-out predictions."""
    nested = findings.nested
    repeats = findings.evaluation.pooled
    first = repeats[0]
    within = findings.evaluation.scoring.within
    scored = Scored(
        kind=nested.data.kind.with_cut(first.cut),
        predicted=first.predicted,
        observed=first.observed,
        without=first.no_images if nested.data.covariates else None,
        diagnosis=findings.diagnosis,
        case=nested.case,
        signed=np.array([repeat.signed for repeat in repeats]) if findings.diagnosis else None,
        within=within.sets,
        ranked=(
            np.array([within.comparable(repeat.ranked) for repeat in repeats]),
            np.array([within.comparable(repeat.ranked_without) for repeat in repeats]),
        ),
        sites=nested.data.design.site,
        covariates=tuple(covariate.name for covariate in nested.data.covariates),
    )
    subjects = "each subject while held out of all fitting and tuning"
    if nested.folds.repeats > 1:
        subjects += ", in the first repeat"
    contents = add_prediction_figure(
        page, "nested_predictions", scored, subjects, "Cross-validation"
    )
    keep_for_plot(page, contents)


def _add_score_tables(page: Page, findings: EvaluateFindings, result: Performance) -> None:
    add_estimate_table(page, result)
    headline.add_model_table(page, result)
    add_agreement_table(page, findings.scores["calibration"])
    add_site_table(page, findings.sites)
    main_scores = findings.nested.data.kind.main_scores
    headings = _FOLD_HEADINGS | {key: SCORE_HEADINGS[key] for key in main_scores}
    caption = "What each outer fold chose, and its scores (folds.tsv)."
    if findings.record.spec.blend:
        caption += " The pair and lambda are its best single fit's."
    page.table(findings.folds, headings, caption)


def _permutation_p_text(findings: EvaluateFindings) -> str:
    evaluation = findings.evaluation
    n_permutations = findings.scores["n_permutations"]
    scheme = design_methods.permutation_scheme(findings.nested.null.exchange)
    text = (
        f"The permutation p value is {shown(findings.scores['permutation_p'])}, from "
        f"{counted(n_permutations, 'permutation')} that {scheme}."
    )
    # p is a multiple of 1 / (1 + n), so this asks whether it is the smallest that is possible.
    if evaluation.p < min(1, 1.5 / (1 + n_permutations)):
        text += " No permutation did as well, so more of them could give a smaller p."
    if evaluation.has_ended_early:
        text += " They were ended early, because p could no longer be small."
    return text


def _add_permutation_test(page: Page, findings: EvaluateFindings) -> None:
    """Add the p value, the figure of the null distribution, and their methods."""
    evaluation = findings.evaluation
    page.text(_permutation_p_text(findings), Role.PERMUTATION_TEST)
    loss = "out-of-fold loss"
    if evaluation.scoring.is_within:
        loss += f" within each {findings.scores['within']['column']}"

    figure, (axes,) = panels(height=2.8)
    null = evaluation.null[~np.isnan(evaluation.null)]
    axes.hist(null.round(9), bins=25, color=COLOURS[7], label="Permuted")
    axes.axvline(evaluation.statistic, color=COLOURS[1], label="Observed")
    axes.set(xlabel=f"{loss[0].upper()}{loss[1:]}, relative to no maps", ylabel="Permutations")
    axes.legend(frameon=False)
    caption = "The permutation test (permutations.tsv). Lower is better."
    page.figure("permutations", rendered(figure), caption, Role.NULL_DISTRIBUTION)

    refits = statement(
        "permuted_refits",
        "The whole procedure was repeated on {permutations}, with the {loss} relative to the "
        "model without images as the statistic.",
        permutations=counted(findings.scores["n_permutations"], "permutation"),
        loss=loss,
    )
    page.add_methods(
        [refits, design_methods.permutation(findings.nested.data, findings.nested.null)]
    )
    page.add_methods(design_methods.stopping(evaluation.rule, evaluation.has_ended_early))
    page.short_methods.append(short_statements.refits(findings.scores["n_permutations"]))


def _add_direct_test(
    page: Page, findings: EvaluateFindings, test: DirectTest, result: Performance
) -> None:
    """Add the direct test's p value and methods, and its figure if there were no refits."""
    assert result.association is not None
    page.text(association.meaning(result.association, result.outcome), Role.PERMUTATION_TEST)
    if not findings.evaluation.permuted:
        association.add_null_figure(page, test)
    page.add_methods(localization_methods.direct_test(findings.record.data, test))
    page.short_methods.append(short_statements.direct_test(findings.record.data, test))


def _methods(findings: EvaluateFindings) -> list[Statement]:
    record = findings.record
    nested = findings.nested
    folds = nested.folds
    n_outer = len(findings.evaluation.repeats[0])
    outer = design_methods.folds(nested.data, n_outer, stratified=folds.stratified)
    inner = design_methods.folds(nested.data, folds.inner, drawn=True, stratified=folds.stratified)
    statements = [
        *model_methods.model(record),
        statement(
            "outer_loop",
            "Performance was estimated by {procedure} with an outer loop of {folds}{repeats}, in "
            "each of which the scaling and everything that depends on the outcome was refitted.",
            procedure="nested cross-validation" if record.spec.needs_folds else "cross-validation",
            folds=outer,
            repeats=f", repeated {folds.repeats} times" if folds.repeats > 1 else "",
        ),
        *model_methods.tuning(record, f"up to {inner}"),
        *model_methods.folds_used(folds.n_tuning, folds.inner, is_nested=True),
    ]
    if record.spec.blend:
        statements.append(model_methods.blend(record, is_nested=True))
    if record.spec.calibrate:
        statements.append(model_methods.calibration(record))
        by_site = has_sizes_by_site(nested.data.design)
        statements.append(model_methods.prediction_intervals(nested.coverage, by_site))
    statements += model_methods.class_threshold(nested.threshold)
    if findings.diagnosis:
        statements.append(model_methods.DIAGNOSIS_THRESHOLD)
    statements += design_methods.headline(findings.evaluation.scoring)
    statements += design_methods.ranking_over_folds(nested)
    statements.append(design_methods.cross_validated_interval(findings.evaluation.scoring))
    statements.append(
        statement(
            "difference_from_ridge",
            "The difference from ridge regression in the same folds had a paired jackknife "
            "interval, whose variance was multiplied by 1 + K / (K - 1) for K folds (Nadeau and "
            "Bengio 2003).",
        )
    )
    statements.append(design_methods.CROSS_VALIDATED_SCORES)
    statements += design_methods.jackknife_groups(findings.evaluation.scoring)
    if record.spec.blend:
        statements.append(design_methods.SPARSE_ALONE)
    return statements


def _short_methods(findings: EvaluateFindings) -> list[Statement]:
    evaluation = findings.evaluation
    n_outer = len(evaluation.repeats[0])
    return [
        *short_statements.model(findings.record, findings.nested.threshold),
        *short_statements.cross_validation(findings.nested, evaluation.scoring, n_outer),
    ]


def evaluate_page(findings: EvaluateFindings) -> Page:
    """Return the report of `evaluate`, whose result is a `Performance`."""
    result = evaluated_performance(findings)
    page = Page(f"Nested cross-validation of {result.outcome}", headline.summary(result), result)
    page.add_methods(_methods(findings))
    page.subjects = findings.record.sources.subjects
    page.short_methods = _short_methods(findings)
    page.section("Nested cross-validation", Topic.NESTED_CROSS_VALIDATION)
    headline.add_verdict(page, result)
    for sentence in diagnosis_sentences(findings.scores, result.subjects):
        page.text(sentence)
    if findings.nested.folds.repeats > 1:
        _add_spread_over_repeats(page, findings)
    _add_predictions(page, findings)
    _add_score_tables(page, findings, result)
    if findings.evaluation.permuted:
        _add_permutation_test(page, findings)
    if findings.direct_test is not None:
        _add_direct_test(page, findings, findings.direct_test, result)
    kind = findings.nested.data.kind
    add_subgroup_section(page, findings.subgroups, kind, "Subgroups in cross-validation")
    add_covariate_section(page, findings.covariates, result, "Covariates in cross-validation")
    add_confound_section(
        page, findings.confounds, "Confounds in cross-validation", "confounds_in_cross-validation"
    )
    return page
