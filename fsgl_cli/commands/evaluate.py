"""`fsgl evaluate`: nested cross-validation, baselines and a permutation test."""

from dataclasses import replace
from typing import Any

import numpy as np

from fsgl_cli.errors import about, counted
from fsgl_cli.inference.confounds import check_confounds
from fsgl_cli.inference.nested import Evaluation, NestedCV, evaluate, relative_loss
from fsgl_cli.inference.nested_scores import NestedScores
from fsgl_cli.io.files import json_bytes
from fsgl_cli.io.tables.table import as_rows, table_bytes
from fsgl_cli.notices import collected, notify
from fsgl_cli.options.commands import Evaluate
from fsgl_cli.pipeline.recording import CommandContext, Summary, produce_folder
from fsgl_cli.report.methods.record import MethodsRecord
from fsgl_cli.study import specs
from fsgl_cli.study.inputs import StudyInputs, Upstream
from fsgl_cli.study.loading import load_study
from fsgl_cli.study.plans.analyses import EvaluatePlan, plan_evaluate
from fsgl_cli.study.sources import sources_of

CHOSEN = ("alpha", "gamma", "lambda", "n_nonzero", "duality_gap", "ridge_share")


def _warn(found: Evaluation) -> None:
    of_all = f"of {len(found.folds)} outer folds"
    if found.n_unconverged:
        notify(f"{counted(found.n_unconverged, 'fit')} did not converge. Raise --max-iter.")
    if empty := sum(not fold["n_nonzero"] for fold in found.folds):
        notify(
            f"Nothing was selected in {empty} {of_all}. Constant predictions pull a pooled r or "
            "AUC below chance."
        )
    if at_end := sum(bool(fold["at_end"]) for fold in found.folds):
        notify(f"The best lambda was at the end of the path (its smallest) in {at_end} {of_all}.")
    if failed := int(np.isnan(found.null).sum()):
        notify(f"{counted(failed, 'permutation')} had separated classes, and do not count.")


def _fold_labels(nested: NestedCV, found: Evaluation) -> list[Any]:
    own = nested.data.design.given_folds
    return own.set_names if own else list(range(1, len(found.repeats[0]) + 1))


def _repeat_column(found: Evaluation, repeat: int) -> dict[str, int]:
    return {"repeat": repeat + 1} if len(found.repeats) > 1 else {}


def _prediction_rows(
    inputs: StudyInputs, nested: NestedCV, found: Evaluation
) -> list[dict[str, Any]]:
    data, diagnosis, rows = nested.data, inputs.columns.diagnosis, []
    labels, predicted, effect = (
        _fold_labels(nested, found),
        *map(found.pooled, ("predicted", "effect")),
    )
    for repeat, fold in enumerate(found.fold_of):
        table: dict[str, Any] = inputs.cohort.identifying()
        table |= data.kind.prediction_columns(predicted[repeat], effect[repeat], data.y)
        table["fold"] = [labels[k] for k in fold]
        if diagnosis and nested.case is not None:
            table["predicted_diagnosis"] = diagnosis.names(found.pooled("called")[repeat])
            table["diagnosis"] = diagnosis.names(nested.case)
        rows += [row | _repeat_column(found, repeat) for row in as_rows(table)]
    return rows


def _fold_rows(scores: NestedScores) -> list[dict[str, Any]]:
    found, labels = scores.found, _fold_labels(scores.nested, scores.found)
    return [
        {"fold": label, "n": len(fold["rows"])}
        | {name: fold[name].item() for name in CHOSEN if name in fold}
        | {"error": fold["error"] / len(fold["rows"])}
        | scores.of([fold])
        | _repeat_column(found, repeat)
        for repeat, folds in enumerate(found.repeats)
        for label, fold in zip(labels, folds, strict=True)
    ]


def _permutation_rows(found: Evaluation) -> list[dict[str, Any]]:
    return [
        {"permutation": k + 1, "relative_loss": relative_loss(folds)}
        | ({"within_relative_loss": found.null[k]} if found.within else {})
        for k, folds in enumerate(found.permuted)
    ]


def _make(context: CommandContext, plan: EvaluatePlan, options: Evaluate) -> list[str]:
    study, cohort = load_study(plan.inputs, options, context.run.jobs), plan.inputs.cohort
    data, spec = study.data, specs.for_study(plan.nested.spec, study)
    with about(cohort.table.path):
        nested = replace(plan.nested, data=data, spec=spec)
        found = evaluate(nested, plan.null, options.permutations, context.run)
    context.computed()
    from fsgl_cli.report.pages.evaluation import EvaluateResult, evaluate_page

    _warn(found)
    scoring = NestedScores(nested, found)
    scores, folds = scoring.all(), _fold_rows(scoring)
    sites = found.scoring.site_rows(scoring.errors, scoring.ranked)
    checks = check_confounds(found.pooled("image_score"), plan.confounds, data.design, nested.seed)
    tables = {
        "predictions.tsv": _prediction_rows(plan.inputs, nested, found),
        "folds.tsv": folds,
        "sites.tsv": sites,
        "permutations.tsv": _permutation_rows(found),
        "confusion.tsv": [
            row | _repeat_column(found, repeat)
            for repeat, predicted in enumerate(found.pooled("predicted"))
            for row in data.kind.confusion(predicted, data.y)
        ],
        "confounds.tsv": [check.row for check in checks],
    }
    if options.repeats > 1:
        tables["repeats.tsv"] = [{"repeat": k} | r for k, r in enumerate(scoring.each_repeat(), 1)]
    for name, rows in tables.items():
        if rows:
            context.write(name, table_bytes(rows))
    context.write("metrics.json", json_bytes(scores))
    context.write("left_out.tsv", cohort.left_out_table())
    steps = frozenset(step for fold in found.folds for step in fold["steps"].tolist())
    done = MethodsRecord(data, study.features, spec, sources_of(plan.inputs, options), steps, True)
    diagnosis = plan.inputs.columns.diagnosis
    page = evaluate_page(
        EvaluateResult(done, scoring, plan.null, scores, folds, sites, diagnosis, checks)
    )
    context.write_report(page)
    return page.summary


def run(options: Evaluate) -> Summary:
    with collected() as notices:
        plan = plan_evaluate(options, Upstream())
        main_files = ("predictions.tsv", "metrics.json", "report.html")
        return produce_folder(
            options,
            plan.inputs.files,
            main_files,
            lambda context: _make(context, plan, options),
            notices,
        )
