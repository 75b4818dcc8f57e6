"""`compare-results`: is one prediction of the same subjects better than another?"""

from functools import partial
from typing import Any

from fsgl_cli.api.jobs import Job, Output
from fsgl_cli.execution.runner import TaskRunner
from fsgl_cli.inference.headline import Scoring
from fsgl_cli.inference.versus import Versus, compare_predictions
from fsgl_cli.io.files import json_bytes
from fsgl_cli.io.tables.writing import rows_bytes
from fsgl_cli.options.commands import CompareResults
from fsgl_cli.report.pages.versus import VersusFindings, versus_page
from fsgl_cli.study.plans.versus import VersusPlan, plan_versus
from fsgl_cli.study.study import Study


def _metrics(plan: VersusPlan, found: Versus) -> dict[str, Any]:
    """Return metrics.json."""
    return {
        **found.lead.as_stored(),
        "score": found.first.score,
        "n": len(plan.subjects.y),
        "names": plan.names,
        "first": found.first.as_stored(),
        "second": found.second.as_stored(),
        "average": found.average.as_stored(),
        "average_over_first": found.average_over_first.as_stored(),
        "average_over_second": found.average_over_second.as_stored(),
    }


def _compute(plan: VersusPlan, run: TaskRunner) -> Output:
    scoring = Scoring(plan.subjects, plan.subjects.rows)
    found = compare_predictions(scoring, plan.first.predictions, plan.second.predictions)
    files = {
        "metrics.json": json_bytes(_metrics(plan, found)),
        "left_out.tsv": rows_bytes(("participant_id", "reason"), plan.left_out),
    }
    findings = VersusFindings(plan.names, (plan.first, plan.second), found)
    return Output(files, partial(versus_page, findings))


def plan(options: CompareResults, study: Study) -> Job:
    """Check that the two can be compared, and return the work that is left."""
    planned = plan_versus(options, study)
    return Job(planned.files, ("metrics.json", "report.html"), partial(_compute, planned))
