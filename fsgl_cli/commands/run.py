"""`fsgl run`: every step of a config, then one report and the resolved config."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

from fsgl_cli.commands import run_step
from fsgl_cli.execution.cores import usable_jobs
from fsgl_cli.execution.memory_limits import gigabytes, returning_freed_memory
from fsgl_cli.execution.progress import current_status, duration
from fsgl_cli.io.config import config_bytes
from fsgl_cli.io.files import checksum
from fsgl_cli.io.hemispheres import files_to_write
from fsgl_cli.notices import collected, log
from fsgl_cli.options.commands import RunConfig
from fsgl_cli.options.declare import fits_in_a_config, settings
from fsgl_cli.options.values import relative
from fsgl_cli.pipeline.allocation import Allocation
from fsgl_cli.pipeline.memory_needs import EvaluateNeed
from fsgl_cli.pipeline.preflight import Forecast, preflight
from fsgl_cli.pipeline.recording import CommandContext, StepResult, claim_folder, produce_folder
from fsgl_cli.pipeline.wiring import Run
from fsgl_cli.report.cautions import in_words, warned_cautions
from fsgl_cli.stored.results import RECORD, read_record
from fsgl_cli.study.study import Study


class CheckedRun(NamedTuple):
    """A run whose steps have passed their checks, and whose folder may be written."""

    run: Run
    forecast: Forecast
    allocation: Allocation
    report_options: RunConfig
    report_inputs: list[Path]


def _report_inputs(run: Run) -> list[Path]:
    """Return the run's config, unless it is the one that an earlier run wrote into the folder."""
    if run.config_path is None:
        return []
    earlier = read_record(run.options.out / RECORD)
    written = earlier["outputs"] if earlier and earlier["command"] == "run" else {}
    is_its_own = "config.yaml" in written and checksum(run.config_path) == written["config.yaml"]
    return [] if is_its_own else [run.config_path]


def check(run: Run, study: Study, regions_are_optional: bool = False) -> CheckedRun:
    """Check the folder and every step, and raise one error that lists every problem.

    If `regions_are_optional`, a study that is too small for `localize` only loses that step.
    """
    with run.problems.caught():
        report_inputs = _report_inputs(run)
        report_options = claim_folder(run.options, report_inputs, ("report.html",))
    forecast, allocation = preflight(run, study, regions_are_optional)
    run = allocation.applied_to(run)
    if forecast.obstacle_to_regions:
        run = run.without("localize")
    return CheckedRun(run, forecast, allocation, report_options, report_inputs)


def _resolved_config(run: Run) -> bytes:
    """Return a config of every setting but the links between steps, which follow --out."""
    content: dict[str, Any] = {"out": "."}
    for name, step in run.steps.items():
        every_setting = settings(step.options, run.options.out)
        content[name] = {
            key: value for key, value in every_setting.items() if key not in step.links
        }
    return config_bytes(content)


def _tell_time_left(checked: CheckedRun, fit_seconds: float) -> None:
    """Say how long `evaluate` will take, since each of its outer folds repeats the work of fit."""
    steps = checked.run.steps
    need = checked.forecast.needs.get("evaluate")
    if not isinstance(need, EvaluateNeed) or steps["fit"].options.bootstrap:
        return
    options = steps["evaluate"].options
    n_folds = need.n_outer_folds
    fold_seconds = fit_seconds * need.n_training / need.n_subjects
    is_on_dask = checked.allocation.steps["evaluate"].is_on_dask
    at_once = 1 if is_on_dask else usable_jobs(options.jobs)

    def time_of(n_outcomes: int) -> str:
        return duration(fold_seconds * math.ceil(n_outcomes * n_folds / at_once))

    estimate = f"about {time_of(1)}"
    if options.permutations:  # which are quicker to fit, and may stop early
        estimate += f", or up to {time_of(1 + options.permutations)} with its permutations"
    if is_on_dask:
        estimate += ", divided among Dask's workers"
    log.info("At the pace of fit, evaluate will take %s.", estimate, extra={"is_due": True})


def carry_out(checked: CheckedRun, study: Study, remarks: Sequence[str] = ()) -> StepResult:
    """Run the steps in their order, and write the joint report, whose summary `remarks` end."""
    steps = checked.run.steps
    results: dict[str, StepResult] = {}
    status = current_status()
    with collected() as notices:
        # A step that is up to date may have run without the checks that only analyze makes.
        cautions = warned_cautions(has_test_set=False)
        for name, step in steps.items():
            status.begin(name)
            with returning_freed_memory():
                results[name] = run_step(step.options, study)
            log.info("%s: %s", name, "up to date" if results[name].reused else "done")
            if name == "fit" and status.task_seconds and not status.has_reused_tasks:
                _tell_time_left(checked, status.task_seconds)
    status.begin("the report")
    config = _resolved_config(checked.run)

    def make(context: CommandContext) -> list[str]:
        from fsgl_cli.report.page import write_report
        from fsgl_cli.report.pages.run import run_page

        page, summary = run_page(
            {name: (step.options.out, results[name].summary) for name, step in steps.items()},
            cautions,
        )
        page.summary += remarks
        if all(fits_in_a_config(step.options) for step in steps.values()):
            context.write("config.yaml", config)
        context.details["steps"] = {
            name: relative(step.options.out, checked.run.options.out)
            for name, step in steps.items()
        }
        write_report(page, notices, context.write, standalone_files=False)
        return summary

    locations = [result.location for result in results.values() if result.location]
    checksums = [checksum(file) for location in locations for file in files_to_write(location)]
    return produce_folder(
        checked.report_options,
        lambda: study.inputs(checked.report_inputs),
        ("report.html",),
        make,
        notices=[],
        extra_key=(config.decode(), checksums, in_words(cautions), *remarks),
        writes_config=False,
    )


def tell_memory(allocation: Allocation) -> None:
    """Say what the run needs, and warn if it may not fit.

    The warnings are no part of the result, which must not depend on the machine.
    """
    for line in allocation.lines:
        log.info("%s", line)
    for warning in allocation.warnings:
        log.warning("%s", warning)


def _plan_lines(checked: CheckedRun) -> list[str]:
    lines = []
    for name, work in checked.forecast.work.items():
        memory = checked.allocation.steps.get(name)
        needed = f"; about {gigabytes(memory.total)} of memory" if memory else ""
        lines.append(f"{name}: {work}{needed}")
    return lines


def run(settled: Run) -> StepResult:
    """Check the run, and carry it out unless --check asks for the plan alone."""
    study = Study()
    checked = check(settled, study)
    if settled.options.check:
        verdict = checked.allocation.warnings or ["No problem found."]
        return StepResult([*_plan_lines(checked), *checked.allocation.lines, *verdict])
    log.info("\n  ".join(["Plan:", *_plan_lines(checked)]))
    tell_memory(checked.allocation)
    return carry_out(checked, study)
