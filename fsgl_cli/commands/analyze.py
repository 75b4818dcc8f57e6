"""`fsgl analyze`: settle the study and its steps, say what will be done, and do it."""

from contextlib import nullcontext
from dataclasses import replace
from typing import NamedTuple

from fsgl_cli.commands.run import carry_out, check, tell_memory
from fsgl_cli.errors import counted
from fsgl_cli.execution.cores import granted_cores
from fsgl_cli.io.config import Config
from fsgl_cli.io.tables.table import Table
from fsgl_cli.notices import briefly, collected, for_every_step, log, silenced
from fsgl_cli.options.commands import Analyze
from fsgl_cli.pipeline.image_names import image_names
from fsgl_cli.pipeline.preflight import Forecast
from fsgl_cli.pipeline.recording import StepResult
from fsgl_cli.pipeline.steps import Settings
from fsgl_cli.pipeline.usual_config import table_of, usual_config
from fsgl_cli.pipeline.wiring import Pipeline, Run, SharedSteps
from fsgl_cli.report.cautions import Caution, warned_cautions
from fsgl_cli.study.checks.undeclared import warn_of_undeclared_roles, warn_of_unused_split
from fsgl_cli.study.checks.zeros import n_following_beyond_mask
from fsgl_cli.study.study import Study

MOST_CODES = 5  # so few different numbers may stand for classes
ONE_OF_SEVERAL = (
    "This is one of several outcomes, and nothing on this page is corrected for that. The report "
    "in the folder above has the corrected p and verdict."
)


class Analyzed(NamedTuple):
    """A finished analysis, whose steps have each written their folder."""

    result: StepResult
    warnings: list[str]
    run: Run
    cautions: list[Caution]  # that the checks found before any step ran


def _outcome_in_words(options: Analyze, loss: str, table: Table | None) -> str:
    outcome = options.outcome
    if loss == "logistic":
        return f"{outcome} as classes (logistic loss)"
    if options.order:
        return f"{outcome} as ordered grades (squared loss)"
    if options.transform:
        return f"{outcome} as a score on the {options.transform} scale (squared loss)"
    has_few_values = table and table.has(outcome) and len({*table.levels(outcome)}) <= MOST_CODES
    if has_few_values and options.loss is None:
        advice = "for classes, give --loss logistic, and for grades --order"
        return f"{outcome} as a score (squared loss; {advice})"
    return f"{outcome} as a score (squared loss)"


def _announce(run: Run, forecast: Forecast, options: Analyze, table: Table | None) -> None:
    evaluate = run.steps["evaluate"].options
    features = forecast.words.count(forecast.needs["evaluate"].n_features)
    if forecast.mask:
        features += ", masked from the data"
        if forecast.mask.n_left_out:
            features += f" (leaving out {forecast.mask.n_left_out:,} with some data)"
    log.info("Predicting %s from %s.", _outcome_in_words(options, evaluate.loss, table), features)

    plan = "cross-validate, fit"
    if "seedmap" in run.steps:
        plan = f"make seed maps, then {plan}"
    if "localize" in run.steps:
        plan += ", find regions"
    else:
        plan += " (no regions)"
    if options.permutations:
        plan += f"; refit on {counted(options.permutations, 'permutation')}"
    log.info("Plan: %s.", plan)


def _n_lost_to_mask(run: Run, forecast: Forecast, jobs: int | None) -> int:
    """Count the features that the automatic mask excludes, whose zeros follow the outcome."""
    mask = forecast.mask
    if not (mask and mask.n_left_out and forecast.inputs) or "seedmap" in run.steps:
        return 0
    inputs = replace(forecast.inputs, space=mask.space)
    with silenced():
        return n_following_beyond_mask(inputs, mask.plan.whole, jobs or granted_cores())


def settle(
    options: Analyze,
    settings: Settings,
    source: Config,
    table: Table | None,
    study: Study,
    shared: SharedSteps | None,
) -> Run:
    """Return the steps of one outcome's analysis, with their options."""
    config = replace(
        usual_config(options, settings, table), path=source.path, version=source.version
    )
    if "cluster" in source.sections:
        config.sections["cluster"] = source.sections["cluster"]
    pipeline = replace(Pipeline.of(config, options.out), shared=shared)
    if pipeline.mesh:
        pipeline = replace(pipeline, names=image_names(config, {}, study))
    return pipeline.plan_run(pipeline.options("run", command_line={}), command_line={})


def analyze(
    options: Analyze,
    settings: Settings,
    source: Config,
    study: Study,
    shared: SharedSteps | None = None,
) -> Analyzed:
    """Analyse one outcome. `settings` are those that the user stated, perhaps in `source`.

    With `shared`, the outcome is one of several.
    """
    table = table_of(options, study)
    run = settle(options, settings, source, table, study, shared)
    with for_every_step() as notify, collected() as notices:
        if table:
            warn_of_unused_split(table, options, notify)
        checked = check(run, study, regions_are_optional=True)
        run = checked.run
        forecast = checked.forecast
        if forecast.obstacle_to_regions:
            notify(
                f"No regions are sought, because {forecast.obstacle_to_regions} "
                "Draw no conclusion about where an effect is."
            )
        if table:
            inputs = forecast.inputs
            analysed = (inputs.cohort.table, inputs.subjects) if inputs else None
            warn_of_undeclared_roles(table, options, analysed, notify)
        if n_lost := _n_lost_to_mask(run, forecast, options.jobs):
            notify(
                f"The mask leaves out {forecast.words.count(n_lost)} where having a value of 0 is "
                "related to the outcome. If 0 is a real value, an effect may be lost. Then give a "
                "--mask."
            )
        for step in ("predict", "localize"):
            if step not in run.steps and (options.out / step).is_dir():
                notify(
                    f"{options.out / step} is from an earlier run, and is no part of this one. "
                    "Delete it, so that it is not mistaken for a current result."
                )
        _announce(run, forecast, options, table)
        if not shared:  # or else it was told for all outcomes
            tell_memory(checked.allocation)
        cautions = warned_cautions(has_test_set=False)
        with nullcontext() if options.quiet else briefly():
            result = carry_out(checked, study, remarks=[ONE_OF_SEVERAL] if shared else [])
    if notices and not options.quiet:
        which = "warning" if len(notices) == 1 else f"{len(notices):,} warnings"
        reminder = f"Read the {which} in the report."
        result = replace(result, summary=[*result.summary, reminder])
    return Analyzed(result, notices, run, cautions)
