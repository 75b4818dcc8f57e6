"""`predict --weights`: apply a published signature, and relate its score to an outcome."""

from functools import partial
from typing import Any

import numpy as np

from fsgl_cli.api.jobs import Job, Output, table_files
from fsgl_cli.arrays import Array
from fsgl_cli.design.grouping import centred_within
from fsgl_cli.execution.runner import TaskRunner
from fsgl_cli.inference.confounds import check_confounds
from fsgl_cli.inference.headline import Scoring
from fsgl_cli.inference.signature import SignatureScores, adjusted_score, score_signature
from fsgl_cli.inference.versus import HeldOutPredictions
from fsgl_cli.io.files import json_bytes
from fsgl_cli.io.tables.row_labels import RowLabels
from fsgl_cli.io.tables.writing import as_rows, table_bytes
from fsgl_cli.model.outcomes import TwoClasses
from fsgl_cli.options.commands import Predict
from fsgl_cli.report.caution_rules import confound_cautions
from fsgl_cli.report.cautions import Caution, stored_cautions, warned_cautions
from fsgl_cli.spaces.signature import place_signature
from fsgl_cli.stored.scoring import SCORING, StoredScoring, scoring_bytes
from fsgl_cli.study.plans.signature import SignaturePlan, plan_signature
from fsgl_cli.study.signature_maps import SignatureResponses, check_overlap, signature_responses
from fsgl_cli.study.study import Study


def _rows(plan: SignaturePlan, responses: SignatureResponses) -> list[dict[str, Any]]:
    """Return predictions.tsv."""
    columns: dict[str, Any] = plan.cohort.identifying()
    columns["score"] = responses.score
    columns["weight_covered"] = responses.covered
    if plan.known:
        observed = np.full(len(plan.cohort), np.nan)
        observed[plan.known.rows] = plan.known.observed
        kind = plan.known.phenotypes.kind
        columns["observed"] = (
            kind.levels.names(observed) if isinstance(kind, TwoClasses) else observed
        )
    return as_rows(columns)


def _metrics(
    responses: SignatureResponses, scores: SignatureScores, in_common: SignatureScores | None
) -> dict[str, Any]:
    """Return metrics.json. The score's scale is arbitrary, so it has no error."""
    scoring = scores.scoring
    name = scoring.data.kind.ranking_score
    metrics = {
        "result": {
            "error_removed": None,
            "interval": None,
            "score": name,
            "value": scores.value,
            "p": scores.p,
            "n_units": scoring.jackknife(refitted=False).n_units,
        },
        "n": len(scoring.rows),
        name: scores.value,
        "intervals": {name: scores.interval} if scores.interval else {},
        "weight_covered": float(np.median(responses.covered)),
    }
    if in_common:
        metrics["in_common"] = {"weight_covered": responses.common_share, name: in_common.value}
    return metrics


def _scoring_file(
    labels: RowLabels, scoring: Scoring, score: Array, cautions: list[Caution]
) -> bytes:
    """Return scoring.json, from which `compare-results` works."""
    if scoring.data.kind.is_binary:
        score = adjusted_score(score, scoring.y, scoring.within.code, scoring.within.columns)
    predictions = HeldOutPredictions(repeats=[], ranked=[score], trained_share=None)
    return scoring_bytes(
        StoredScoring(labels, scoring.data, predictions, stored_cautions(cautions))
    )


def _compute(plan: SignaturePlan, options: Predict, run: TaskRunner) -> Output:
    """Compute each subject's score, and relate it to whatever the table knows."""
    from fsgl_cli.report.pages.signature import SignatureFindings, signature_page

    seed = options.random_seed
    has_mask = options.mask is not None
    signature = place_signature(plan.weights, plan.space)
    check_overlap(plan, signature.shares.sum(), has_mask)
    responses = signature_responses(plan, signature, has_mask, run.jobs)
    rows = _rows(plan, responses)
    files = {"predictions.tsv": table_bytes(rows), "left_out.tsv": plan.cohort.left_out_table()}

    scores = None
    in_common = None
    known_score = np.empty(0)
    if plan.known:
        scoring = Scoring(plan.known.phenotypes, plan.known.phenotypes.rows)
        known_score = responses.score[plan.known.rows]
        scores = score_signature(scoring, known_score, seed)
        if responses.common_score is not None:
            in_common = score_signature(scoring, responses.common_score[plan.known.rows], seed)
        files["metrics.json"] = json_bytes(_metrics(responses, scores, in_common))

    confound_score = responses.score
    if plan.design.roles.within_person and plan.design.person:
        confound_score = centred_within(confound_score, plan.design.person.code)
    checks = check_confounds(confound_score[None], plan.confounds, plan.design, seed)
    files |= table_files({"confounds.tsv": [check.row for check in checks]})
    findings = SignatureFindings(
        name=plan.weights.path.name,
        outcome=options.outcome,
        signature=signature,
        has_mask=has_mask,
        zero_is_no_data=responses.zero_is_no_data,
        rows=rows,
        known_score=known_score,
        scores=scores,
        in_common=in_common,
        common_share=responses.common_share,
        confounds=checks,
        warned=warned_cautions(has_test_set=False),
    )
    if plan.known and scores:
        cautions = [*findings.warned, *confound_cautions(checks)]
        labels = plan.cohort.row_labels().take(plan.known.rows)
        files[SCORING] = _scoring_file(labels, scores.scoring, known_score, cautions)
    return Output(files, partial(signature_page, findings))


def plan(options: Predict, study: Study) -> Job:
    """Check the inputs from tables and headers, and return the work to do."""
    planned = plan_signature(options, study)
    return Job(
        planned.files, ("predictions.tsv", "report.html"), partial(_compute, planned, options)
    )
