"""`evaluate`: nested cross-validation, baselines and the permutation tests."""

from functools import partial
from typing import Any

import numpy as np

from fsgl_cli import defaults
from fsgl_cli.api.association import residual_maps, shared_direct_test
from fsgl_cli.api.jobs import Job, Output, table_files
from fsgl_cli.errors import DataError, about, counted
from fsgl_cli.execution.memory_limits import returning_freed_memory
from fsgl_cli.execution.runner import ShardFinished, TaskRunner
from fsgl_cli.inference.confounds import check_confounds
from fsgl_cli.inference.direct.significance import DirectTest
from fsgl_cli.inference.estimates import error_in_units
from fsgl_cli.inference.nested import Evaluation, cross_validate_nested, relative_loss
from fsgl_cli.inference.nested_scores import NestedScores
from fsgl_cli.inference.outer_folds import NestedCV
from fsgl_cli.inference.stopping import NEVER, StoppingRule
from fsgl_cli.inference.versus import HeldOutPredictions
from fsgl_cli.io.files import json_bytes
from fsgl_cli.io.tables.writing import as_rows
from fsgl_cli.model.gap import gap_columns
from fsgl_cli.notices import notify
from fsgl_cli.options.commands import Evaluate
from fsgl_cli.report.cautions import stored_cautions, warned_cautions
from fsgl_cli.report.methods.record import MethodsRecord
from fsgl_cli.report.results import Performance
from fsgl_cli.stored.scoring import SCORING, StoredScoring, scoring_bytes
from fsgl_cli.study import specs
from fsgl_cli.study.inputs import StudyInputs
from fsgl_cli.study.loading import LoadedStudy, load_study
from fsgl_cli.study.plans.analyses import EvaluatePlan, plan_evaluate
from fsgl_cli.study.sources import sources_of
from fsgl_cli.study.study import Study

Row = dict[str, Any]


def _warn_of_fits(found: Evaluation) -> None:
    of_all = f"of {len(found.folds)} outer folds"
    if found.n_unconverged:
        notify(
            f"{counted(found.n_unconverged, 'fit')} did not converge, so the scores may be "
            "inexact. Raise --max-iter."
        )
    n_empty = sum(not fold.model.n_nonzero for fold in found.folds)
    if n_empty:
        notify(
            f"Nothing was selected in {n_empty} {of_all}. Constant predictions pull a pooled r or "
            "AUC below chance. That is no reversed effect, so read the error removed instead."
        )
    n_at_end = sum(fold.model.at_end for fold in found.folds)
    if n_at_end:
        notify(
            f"The best lambda was at the end of the path (its smallest) in {n_at_end} {of_all}. A "
            "smaller one may predict better. To try that, give a wider range in --lambda."
        )
    n_failed = int(np.isnan(found.null).sum())
    if n_failed:
        notify(
            f"{counted(n_failed, 'permutation')} had separated classes, and do not count. The "
            "covariates predicted the class perfectly there. If they are many, merge rare "
            "categories or drop that covariate."
        )


def _fold_labels(found: Evaluation) -> list[Any]:
    """Return the names of the user's own folds, or else the folds' numbers."""
    given = found.nested.data.design.given_folds
    return given.set_names if given else list(range(1, len(found.repeats[0]) + 1))


def _repeat_column(found: Evaluation, repeat: int) -> dict[str, int]:
    return {"repeat": repeat + 1} if len(found.repeats) > 1 else {}


def _prediction_rows(inputs: StudyInputs, scores: NestedScores) -> list[Row]:
    """Return predictions.tsv, which has a row for each subject in each repeat."""
    found = scores.found
    data = found.nested.data
    case = found.nested.case
    diagnosis = inputs.columns.diagnosis
    labels = _fold_labels(found)
    rows = []
    for repeat, pooled in enumerate(found.pooled):
        kind = data.kind.with_cut(pooled.cut)
        columns: dict[str, Any] = inputs.cohort.identifying()
        columns |= kind.prediction_columns(pooled.predicted, pooled.effect, pooled.y_on_scale)
        columns |= scores.outcomes[repeat].interval_columns(pooled.linear)
        columns = kind.restated(columns, pooled.in_units)
        columns["fold"] = [labels[fold] for fold in found.fold_of[repeat]]
        if diagnosis and case is not None:
            columns["predicted_diagnosis"] = diagnosis.names(pooled.called)
            columns["diagnosis"] = diagnosis.names(case)
        columns |= gap_columns(kind, pooled.whole_in_units, pooled.y_in_units, pooled.corrected_gap)
        rows += [row | _repeat_column(found, repeat) for row in as_rows(columns)]
    return rows


def _fold_rows(scores: NestedScores) -> list[Row]:
    """Return folds.tsv, which gives what each outer fold chose and how it did."""
    found = scores.found
    rows = []
    for repeat, folds in enumerate(found.repeats):
        for label, fold in zip(_fold_labels(found), folds, strict=True):
            n_subjects = len(fold.predictions.rows)
            row = {
                "fold": label,
                "n": n_subjects,
                "alpha": fold.model.alpha,
                "gamma": fold.model.gamma,
                "lambda": fold.model.lam,
                "n_nonzero": fold.model.n_nonzero,
                "duality_gap": fold.model.duality_gap,
            }
            if found.nested.spec.blend:
                row["ridge_share"] = fold.model.ridge_share
            row["error"] = fold.errors.error / n_subjects
            rows.append(row | scores.of(fold.predictions) | _repeat_column(found, repeat))
    return rows


def _confusion_rows(found: Evaluation) -> list[Row]:
    data = found.nested.data
    rows = []
    for repeat, pooled in enumerate(found.pooled):
        confusion = data.kind.with_cut(pooled.cut).confusion(pooled.predicted, data.y)
        rows += [row | _repeat_column(found, repeat) for row in confusion]
    return rows


def _permutation_rows(found: Evaluation, direct: DirectTest | None) -> list[Row]:
    """Return permutations.tsv: the refits' if there were any, and otherwise the direct test's."""
    rows: list[Row] = []
    if found.permuted:
        for index, folds in enumerate(found.permuted):
            row = {"permutation": index + 1, "relative_loss": relative_loss(folds)}
            if found.scoring.is_within:
                row["within_relative_loss"] = found.null[index]
            rows.append(row)
    elif direct is not None:
        no_losses: Row = {"relative_loss": None}
        if found.scoring.is_within:
            no_losses["within_relative_loss"] = None
        for number, p in enumerate(direct.smallest_p[1:], 1):
            rows.append({"permutation": number, **no_losses, "smallest_p": p})
    return rows


def _metrics(scores: NestedScores, direct: DirectTest | None) -> dict[str, Any]:
    """Return metrics.json. Its p is the refits' if there were any, and else the direct test's."""
    metrics = scores.all()
    metrics.update(error_in_units(scores.estimates))
    if scores.found.permuted:
        metrics["permutation_test"] = "refit"
    elif direct is not None:
        metrics["result"]["p"] = direct.p
        metrics["permutation_p"] = direct.p
        metrics["n_permutations"] = direct.n_permutations
        metrics["permutation_test"] = "direct"
    if direct is not None:
        metrics["association_p"] = direct.p
    return metrics


def _scoring_file(inputs: StudyInputs, scores: NestedScores, result: Performance) -> bytes:
    """Return scoring.json, from which `compare-results` works."""
    scoring = scores.found.scoring
    ranked = [repeat.predicted for repeat in scores.ranked]
    stored = StoredScoring(
        inputs.cohort.row_labels().take(scoring.rows),
        scoring.data.only(scoring.rows),
        HeldOutPredictions(scores.repeats, ranked, scores.trained_share),
        stored_cautions(result.cautions),
        n_trained=scores.trained_share * len(scoring.rows),
    )
    return scoring_bytes(stored)


def _direct_test(
    plan: EvaluatePlan, loaded: LoadedStudy, options: Evaluate, study: Study, run: TaskRunner
) -> DirectTest | None:
    """Return the direct test, or None if there is none or this is a shard that did its share."""
    if not plan.n_direct_permutations:
        return None
    maps = partial(residual_maps, loaded, plan.null, options)
    try:
        return shared_direct_test(study, loaded, options, plan.n_direct_permutations, maps, run)
    except ShardFinished:
        return None
    except DataError as error:
        notify(
            f"There is no direct test, because {error} The prediction is still scored, without "
            "that test."
        )
        return None


def nested_cv(plan: EvaluatePlan, loaded: LoadedStudy, options: Evaluate) -> NestedCV:
    """Return what the outer folds of an evaluation have in common."""
    return NestedCV(
        loaded.data,
        plan.spec,
        plan.folds,
        plan.null,
        plan.inputs.columns.case,
        coverage=options.coverage or defaults.COVERAGE,
        threshold=options.threshold,
    )


def _compute(plan: EvaluatePlan, options: Evaluate, study: Study, run: TaskRunner) -> Output:
    loaded = load_study(plan.inputs, options, study, run.jobs)
    cohort = plan.inputs.cohort
    columns = plan.inputs.columns
    data = loaded.data
    specs.warn_of_missing_groups(plan.spec, loaded)
    rule = StoppingRule(defaults.USUAL_LEVEL) if options.stop_early else NEVER
    with about(cohort.table.path):
        with returning_freed_memory():
            direct = _direct_test(plan, loaded, options, study, run)
        nested = nested_cv(plan, loaded, options)
        found = cross_validate_nested(nested, options.permutations, run, rule)
    run.finish()
    from fsgl_cli.report.pages.evaluation import (
        EvaluateFindings,
        evaluate_page,
        evaluated_performance,
    )
    from fsgl_cli.report.sections.scores import score_rows

    _warn_of_fits(found)
    scores = NestedScores(found)
    metrics = _metrics(scores, direct)
    folds = _fold_rows(scores)
    sites = scores.sites()
    subgroups = scores.subgroups(plan.by)
    image_scores = [data.given_covariates(pooled.image_score, data.rows) for pooled in found.pooled]
    checks = check_confounds(
        np.array(image_scores), plan.confounds, data.design, options.random_seed
    )
    covariates = scores.covariate_checks()
    tables = {
        "predictions.tsv": _prediction_rows(plan.inputs, scores),
        "folds.tsv": folds,
        "sites.tsv": sites,
        "permutations.tsv": _permutation_rows(found, direct),
        "confusion.tsv": _confusion_rows(found),
        "subgroups.tsv": subgroups,
        "confounds.tsv": [check.row for check in checks],
        "covariates.tsv": [check.row for check in covariates],
    }
    if options.repeats > 1:
        repeats = enumerate(scores.each_repeat(), 1)
        tables["repeats.tsv"] = [{"repeat": number} | row for number, row in repeats]
    files = table_files(tables)
    files["metrics.json"] = json_bytes(metrics)
    files["left_out.tsv"] = cohort.left_out_table()

    steps = frozenset(step for fold in found.folds for step in fold.model.steps)
    sources = sources_of(plan.inputs, options)
    record = MethodsRecord(data, loaded.features, plan.spec, sources, steps, had_folds=True)
    findings = EvaluateFindings(
        record,
        scores,
        metrics,
        folds,
        sites,
        columns.diagnosis,
        checks,
        subgroups,
        direct,
        covariates,
        warned_cautions(has_test_set=False),
    )
    result = evaluated_performance(findings)
    files |= table_files({"scores.tsv": score_rows(result)})
    files[SCORING] = _scoring_file(plan.inputs, scores, result)
    return Output(files, partial(evaluate_page, findings))


def plan(options: Evaluate, study: Study) -> Job:
    """Check the inputs, and return the work that is left."""
    planned = plan_evaluate(options, study)
    main_files = ("predictions.tsv", "metrics.json", "report.html")
    return Job(planned.inputs.files, main_files, partial(_compute, planned, options, study))
