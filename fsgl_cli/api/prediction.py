"""`predict`: apply a model to subjects, each on their own."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from fsgl_cli import defaults
from fsgl_cli.api import signature_scoring
from fsgl_cli.api.jobs import Job, Output, table_files
from fsgl_cli.arrays import Array, selected
from fsgl_cli.errors import listing
from fsgl_cli.execution.progress import progress
from fsgl_cli.execution.runner import TaskRunner
from fsgl_cli.inference.adjustment import check_covariates
from fsgl_cli.inference.agreement import Outcomes, agreement, with_coverage
from fsgl_cli.inference.confounds import check_confounds
from fsgl_cli.inference.estimates import (
    Estimate,
    Estimates,
    calibration_estimates,
    error_in_units,
    with_bootstrap_intervals,
)
from fsgl_cli.inference.headline import Predicted, Scoring
from fsgl_cli.inference.held_out import HeldOut, score_held_out
from fsgl_cli.inference.subgroups import subgroup_rows
from fsgl_cli.inference.versus import HeldOutPredictions
from fsgl_cli.io.files import json_bytes
from fsgl_cli.io.tables.cells import name_key
from fsgl_cli.io.tables.writing import as_rows, table_bytes
from fsgl_cli.model.calibration.learning import prediction_limits
from fsgl_cli.model.covariates import Covariate
from fsgl_cli.model.dataset import Dataset, Phenotypes
from fsgl_cli.model.diagnosis import diagnosis_scores
from fsgl_cli.model.fingerprints import Fingerprints
from fsgl_cli.model.gap import corrected_gap, gap_columns
from fsgl_cli.model.linear import Prediction, without_images
from fsgl_cli.model.map_profile import MapCheck
from fsgl_cli.model.rescaling import on_known_scale
from fsgl_cli.model.within_person import as_changes, centre_within_people
from fsgl_cli.notices import notify
from fsgl_cli.options.commands import Predict
from fsgl_cli.report.cautions import (
    DividedSets,
    NoCovariateModel,
    TestedOnTraining,
    stored_cautions,
    warned_cautions,
)
from fsgl_cli.report.results import Performance
from fsgl_cli.stored.model_folder import StoredModel, fingerprint
from fsgl_cli.stored.scoring import SCORING, StoredScoring, scoring_bytes
from fsgl_cli.study import maps
from fsgl_cli.study.checks import new_cohort
from fsgl_cli.study.checks.maps import check_gaps, check_maps, duplicated_maps
from fsgl_cli.study.checks.run_lengths import warn_of_run_lengths
from fsgl_cli.study.description import description
from fsgl_cli.study.map_covariates import measured_again
from fsgl_cli.study.plans.prediction import PredictPlan, plan_predict
from fsgl_cli.study.study import Study


def _covariates(plan: PredictPlan, X: Array) -> tuple[Covariate, ...]:
    """Return the model's covariates, with those of --map-covariates measured on the new maps."""
    covariates = []
    for covariate in plan.covariates:
        if covariate.of_map:
            values = measured_again(
                covariate.of_map, X, plan.model.features, plan.sources, plan.cohort.ids
            )
            covariates.append(replace(covariate, values=values))
        else:
            covariates.append(covariate)
    new_cohort.warn_of_columns(plan.model, plan.cohort, [c for c in covariates if c.of_map])
    return tuple(covariates)


def _read(plan: PredictPlan, jobs: int) -> tuple[Dataset, dict[str, MapCheck]]:
    """Read and check the new maps, and return the data set with each map's checks."""
    model = plan.model
    cohort = plan.cohort
    n = len(cohort)
    with progress("Reading maps", n * len(plan.sources)) as advance:
        X = maps.read_matrix(plan.sources, list(model.features.maps.values()), n, advance, jobs)
    keys = maps.scan_keys(X, Fingerprints.of(X), plan.design.person)
    maps.warn_of_twins(cohort.ids, keys, duplicated_maps(keys, plan.design))
    new_cohort.warn_of_training_scans(model, X, cohort.ids, plan.sources)
    check_gaps(X, model.features, cohort.ids, cohort.table.path, selected(model.coef))
    # An older model leaves the new maps only each other to compare with.
    usual = model.usual_maps or np.arange(n)
    checks = check_maps(X, model.features, cohort.ids, usual, selected(model.coef))
    new_cohort.warn_of_holes(model, X, cohort.ids, checks)
    y = np.full(n, np.nan) if plan.y is None else plan.y
    subjects = as_changes(
        on_known_scale(
            Phenotypes(y, np.arange(n), model.deciding_kind, _covariates(plan, X), plan.design)
        )
    )
    with_outcome = subjects.subset(np.flatnonzero(~np.isnan(y)))
    warn_of_run_lengths(plan.sources, model.features.first.image_format, with_outcome)
    centre_within_people(X, subjects)
    return Dataset.of(X, subjects), checks


def _outcomes(model: StoredModel, data: Dataset, found: Prediction) -> Outcomes:
    """Return the predictions on the outcome's own scale, with their intervals if there are any."""
    limits = None
    if model.intervals:
        whole = found.whole(data.kind)
        limits = prediction_limits(
            model.intervals, model.linear, data, data.rows, whole, model.coverage
        )
    return Outcomes.of(data, data.rows, found, limits)


def _columns(
    plan: PredictPlan, data: Dataset, found: Prediction, outcomes: Outcomes
) -> dict[str, Any]:
    """Return the columns of predictions.tsv."""
    model = plan.model
    columns: dict[str, Any] = plan.cohort.identifying()
    observed = None if plan.y is None else data.y
    columns |= data.kind.prediction_columns(found.predicted, found.effect, observed)
    columns |= outcomes.interval_columns(found.linear)
    in_units = found.in_units(data, data.rows)
    columns = data.kind.restated(columns, in_units)
    if model.diagnosis and model.threshold:
        called = model.threshold.calls(found.predicted)
        columns["predicted_diagnosis"] = model.diagnosis.names(called)
        if plan.case is not None:
            columns["diagnosis"] = model.diagnosis.names(plan.case)
    if plan.y is not None:
        corrected = corrected_gap(model.gap_trend, found, data, data.rows)
        columns |= gap_columns(data.kind, in_units.predicted, in_units.observed, corrected)
    return columns


def _without_images(plan: PredictPlan, data: Dataset) -> Prediction:
    """Return what the covariates alone predict."""
    model = plan.model
    is_needed = plan.y is not None and model.kind.has_covariates_in_loss and plan.covariates
    if is_needed and model.without_images is None:
        notify(
            "This model was saved without its model of the covariates alone. Its own predictions "
            "for the mean image stand in, which may flatter the images. Fit it again to be sure.",
            NoCovariateModel(),
        )
    baseline = model.without_images or model.linear.baseline
    return without_images(data, data.rows, baseline)


def _held_out(
    plan: PredictPlan, data: Dataset, found: Prediction, without: Array, seed: int
) -> HeldOut | None:
    """Score the subjects whose outcome is known, or return None if the table has none."""
    if plan.y is None:
        return None
    rows = np.flatnonzero(~np.isnan(plan.y))
    unknown = np.delete(plan.cohort.ids, rows).tolist()
    if unknown:
        notify(
            f"{plan.cohort.counted(np.isnan(plan.y))} without '{data.kind.name}' are not scored: "
            f"{listing(unknown)}. They still get a prediction. To score them, fill in their cells."
        )
    scoring = Scoring(data, rows)
    scored = score_held_out(scoring, found.take(rows), without[..., rows], seed, defaults.RESAMPLES)
    return scored if plan.design_is_known else scored.without_inference()


def _warn_of_training_subjects(plan: PredictPlan) -> None:
    """Warn of subjects, families or sites that the model was trained on."""
    model = plan.model
    ids = set(plan.cohort.ids)
    seen = {fingerprint(name) for name in ids} & set(model.training_ids)
    if seen:
        notify(
            f"{len(seen)} of these {len(ids)} subjects have the ID of a training subject, so the "
            "scores are optimistic. Choose other test subjects, unless these are different people "
            "with the same IDs.",
            TestedOnTraining(len(seen), "ID"),
        )
    for sets in plan.design.kept_whole:
        trained_on = set(model.training_sets.get(name_key(sets.name), ()))
        each = zip(np.unique(sets.labels), sets.set_names, strict=True)
        shared = [name for label, name in each if fingerprint(label) in trained_on]
        if shared:
            notify(
                f"'{sets.name}' {listing(shared, 5)} also had training subjects, so the scores "
                "may be optimistic. Keep each one wholly in training or wholly in the test set.",
                DividedSets(sets.name),
            )
    site = plan.design.site
    if site and model.roles and model.roles.new_sites and not plan.design.sites_are_unseen:
        notify(
            f"The model was tuned for new sites, but it was trained on a '{site.name}' of these "
            "subjects, so the scores do not show how it does at a new one. To learn that, test it "
            "only at sites that were not in training.",
            DividedSets(site.name),
        )


def _scores(plan: PredictPlan, found: Prediction, held_out: HeldOut | None) -> dict[str, Any]:
    """Return the scores of the outcome and of the diagnosis, as metrics.json holds them."""
    scores: dict[str, Any] = dict(held_out.scores) if held_out else {}
    threshold = plan.model.threshold
    if plan.case is not None and threshold:
        signed = threshold.signed(found.predicted)
        called = threshold.calls(found.predicted)
        scores |= diagnosis_scores(signed, called, plan.case, plan.design.site)
        scores["threshold"] = threshold.value
    if held_out is None:
        return scores
    intervals = {name: ends for name, ends in held_out.intervals.items() if not np.isnan(ends[0])}
    return {
        "result": held_out.headline.as_stored(),
        **scores,
        "baselines": {"mean": held_out.without_images},
        "relative_loss": held_out.relative_loss,
        "within": held_out.within,
        "headline": "within" if held_out.within["column"] else "pooled",
        "intervals": intervals,
    }


def _agreement(
    plan: PredictPlan, held_out: HeldOut, found: Prediction, without: Array, outcomes: Outcomes
) -> tuple[dict[str, Any], list[dict[str, Any]]]:
    """Return the `calibration` of metrics.json, and the rows of subgroups.tsv.

    Their intervals are left empty unless the study design is known.
    """
    scoring = held_out.scoring
    rows = scoring.rows
    found = found.take(rows)
    outcomes = outcomes.take(rows)
    predicted = Predicted(found.predicted, found.image_score, without[..., rows], found.observed)
    scores = agreement(scoring.data.kind, outcomes, scoring.jackknife(refitted=False))
    if plan.model.intervals:
        scores["nominal_coverage"] = plan.model.coverage
    whole_error = scoring.errors(predicted)[1].sum()
    subgroups = subgroup_rows(scoring, plan.by, whole_error, [(predicted, outcomes)])
    if not plan.design_is_known:
        for row in (scores, *subgroups):
            row |= {name: None for name in row if name.endswith(("_low", "_high"))}
    return scores, subgroups


def _scoring_file(
    plan: PredictPlan, scoring: Scoring, found: Prediction, without: Array, result: Performance
) -> bytes:
    """Return scoring.json, from which `compare-results` works."""
    everyone = Predicted(found.predicted, found.image_score, without, found.observed)
    labels = plan.cohort.row_labels().take(scoring.rows)
    training_ids = set(plan.model.training_ids)
    stored = StoredScoring(
        labels,
        scoring.data.only(scoring.rows),
        HeldOutPredictions([everyone], [found.predicted], None).take(scoring.rows),
        stored_cautions(result.cautions),
        n_trained=plan.model.facts["n_subjects"],
        trained_on=tuple(
            k for k, name in enumerate(labels.ids) if fingerprint(name) in training_ids
        ),
        design_is_known=plan.design_is_known,
    )
    return scoring_bytes(stored)


def _estimates(
    plan: PredictPlan, data: Dataset, found: Prediction, without: Array, held_out: HeldOut
) -> tuple[list[Estimate], list[dict[str, Any]]]:
    """Return the scores to report, and the rows of sites.tsv with their intervals.

    There are no intervals unless the study design is known.
    """
    estimator = Estimates.of_test_set(data, held_out.scoring.rows, found, without)
    estimates = with_bootstrap_intervals(estimator.of_outcome(held_out.headline), held_out)
    threshold = plan.model.threshold
    if plan.case is not None and threshold:
        calls = [(threshold.signed(found.predicted), threshold.calls(found.predicted))]
        estimates += estimator.of_diagnosis(Scoring(data, data.rows), plan.case, calls)
    if not plan.design_is_known:
        return [replace(estimate, interval=None) for estimate in estimates], held_out.sites
    return estimates, estimator.with_site_intervals(held_out.sites)


def _compute(plan: PredictPlan, seed: int, run: TaskRunner) -> Output:
    """Predict the subjects, and score the predictions against whatever the table knows."""
    model = plan.model
    data, map_checks = _read(plan, run.jobs)
    found = model.linear.predict(data, data.rows)
    outcomes = _outcomes(model, data, found)
    new_cohort.warn_of_other_scale(model, data, plan.cohort.ids, map_checks)
    new_cohort.warn_of_predictions(
        model, found.in_units(data, data.rows).predicted, plan.cohort.ids
    )
    rows = as_rows(_columns(plan, data, found, outcomes))
    files = {"predictions.tsv": table_bytes(rows), "left_out.tsv": plan.cohort.left_out_table()}

    from fsgl_cli.report.pages.test_set import PredictFindings, predict_page, tested_performance
    from fsgl_cli.report.sections.predictions import Scored
    from fsgl_cli.report.sections.scores import score_rows

    without = _without_images(plan, data).beside(found, data.kind)
    held_out = _held_out(plan, data, found, without, seed)
    scores = _scores(plan, found, held_out)
    subgroups: list[dict[str, Any]] = []
    covariates = []
    estimates: list[Estimate] = []
    if held_out:
        scores["calibration"], subgroups = _agreement(plan, held_out, found, without, outcomes)
        scoring = held_out.scoring
        sites = with_coverage(held_out.sites, scoring.design.site, [outcomes.take(scoring.rows)])
        estimates, sites = _estimates(plan, data, found, without, replace(held_out, sites=sites))
        held_out = replace(held_out, sites=sites)
        estimates += calibration_estimates(scores["calibration"])
        scores |= error_in_units(estimates)
        if plan.covariates:
            score = model.linear.unadjusted_score(data, scoring.rows)
            covariates = check_covariates(scoring, score)
        files |= table_files({"covariates.tsv": [check.row for check in covariates]})
    if scores:
        _warn_of_training_subjects(plan)
        files["metrics.json"] = json_bytes(scores)

    design = data.design if plan.design_is_known else None
    image_score = data.given_covariates(found.image_score, data.rows)
    checks = check_confounds(image_score[None], plan.confounds, design, seed)
    if held_out:
        files |= table_files({"confusion.tsv": held_out.confusion, "sites.tsv": held_out.sites})
    confound_rows = [check.row for check in checks]
    files |= table_files({"confounds.tsv": confound_rows, "subgroups.tsv": subgroups})

    scored = Scored(
        kind=data.kind,
        predicted=found.predicted,
        observed=found.observed,
        without=without if plan.covariates else None,
        diagnosis=model.diagnosis,
        case=plan.case,
        signed=model.threshold.signed(found.predicted) if model.threshold else None,
        within=data.design.columns.get(held_out.within["column"]) if held_out else None,
        ranked=held_out.ranked if held_out else None,
        sites=data.design.site,
        covariates=tuple(covariate.name for covariate in data.covariates),
    )
    findings = PredictFindings(
        model,
        rows,
        scored,
        scores,
        held_out,
        checks,
        map_checks,
        data.design,
        subgroups,
        covariates,
        warned_cautions(has_test_set=True),
        estimates,
        description(
            plan.cohort,
            plan.design,
            model.kind,
            plan.y,
            [*data.covariates, *plan.by, *plan.confounds],
            model.diagnosis,
        ),
    )
    if held_out:
        result = tested_performance(findings, held_out)
        files |= table_files({"scores.tsv": score_rows(result)})
        files[SCORING] = _scoring_file(plan, held_out.scoring, found, without, result)
    return Output(files, partial(predict_page, findings))


def plan(options: Predict, study: Study) -> Job:
    """Check the inputs of predict from tables and headers, and return the work to do."""
    if options.weights:
        return signature_scoring.plan(options, study)
    planned = plan_predict(options, study)
    main_files = ("predictions.tsv", "report.html")
    return Job(planned.files, main_files, partial(_compute, planned, options.random_seed))
