"""`fsgl analyze`: choose a config, say what will be done, and run it."""

from contextlib import nullcontext
from dataclasses import replace

from fsgl_cli.commands import run_step
from fsgl_cli.commands.run import carry_out, checked
from fsgl_cli.errors import counted
from fsgl_cli.execution.cores import granted_cores
from fsgl_cli.io.config import Config
from fsgl_cli.io.tables.table import Table
from fsgl_cli.notices import briefly, collected, log, silenced, standing
from fsgl_cli.options.commands import Analyze, Evaluate
from fsgl_cli.options.declare import Given
from fsgl_cli.pipeline.image_names import image_names
from fsgl_cli.pipeline.preflight import Plan
from fsgl_cli.pipeline.recording import Summary
from fsgl_cli.pipeline.usual_config import FEWEST_TO_LOCALIZE, table_of, usual_config
from fsgl_cli.pipeline.wiring import Pipeline
from fsgl_cli.study.checks.undeclared import warn_of_undeclared_roles, warn_of_unused_split
from fsgl_cli.study.checks.zeros import n_following_beyond_mask
from fsgl_cli.study.inputs import Upstream
from fsgl_cli.study.plans.analyses import plan_evaluate
from fsgl_cli.study.plans.mask import plan_mask

# CPU seconds of one permutation, as timed on real maps: a fixed part, one for each million values
# of the maps, and one for a thousand subjects that grows with their square.
SECONDS_FIXED = 0.4
SECONDS_PER_MILLION = {"squared": 0.9, "logistic": 1.6}
SECONDS_OF_A_THOUSAND = {"squared": 8, "logistic": 40}
OTHER_WORK, SHORTEST_TEST = 8, 20  # in permutations
MOST_CODES = 5  # so few different numbers may stand for classes


def _minutes(plan: Plan, chosen: Evaluate) -> str:
    each = SECONDS_FIXED + SECONDS_PER_MILLION[chosen.loss] * plan.n_values / 1e6
    each += SECONDS_OF_A_THOUSAND[chosen.loss] * min(plan.n_subjects**2, plan.n_values) / 1e6
    each *= chosen.repeats * plan.n_fitted / (chosen.jobs or granted_cores()) / 60
    counts = chosen.permutations, SHORTEST_TEST if chosen.stop_early else chosen.permutations
    low, high = (max(round(each * (OTHER_WORK + n)), 1) for n in (min(counts), counts[0]))
    return counted(high, "minute") if low == high else f"{low} to {high} minutes"


def _outcome(chosen: Evaluate, is_stated: bool, table: Table | None) -> str:
    if chosen.loss == "logistic":
        return f"{chosen.outcome} as classes (logistic loss)"
    has_few = (
        table and table.has(chosen.outcome) and len({*table.levels(chosen.outcome)}) <= MOST_CODES
    )
    other = "; for classes, give --loss logistic" * bool(has_few and not is_stated)
    return f"{chosen.outcome} as a score (squared loss{other})"


def _announce(
    pipeline: Pipeline, plan: Plan, of_mask: str, options: Analyze, table: Table | None
) -> None:
    chosen = pipeline.options("evaluate", {})
    no_regions = f" (regions need {FEWEST_TO_LOCALIZE} permutations)"
    log.info(
        "Predicting %s from %s%s.",
        _outcome(chosen, options.loss is not None, table),
        plan.words.count(plan.n_features),
        of_mask,
    )
    log.info(
        "Plan: %scross-validate, fit%s; %s%s.",
        "make seed maps, then " * ("seedmap" in pipeline.steps),
        ", find regions" if "localize" in pipeline.steps else no_regions,
        counted(options.permutations, "permutation"),
        "" if options.scheduler or options.cluster else f"; roughly {_minutes(plan, chosen)}",
    )


def _with_mask(pipeline: Pipeline, plan: Plan) -> tuple[Plan, str, int]:
    """The mask is made first, since the time depends on its size.

    Also returns words for it, and how many places it leaves out whose zeros follow the outcome.
    """
    if "make-mask" not in pipeline.steps:
        return plan, "", 0
    masking, n_lost = pipeline.options("make-mask", {}), 0
    made = run_step(masking).details
    if made["n_left_out"] and "seedmap" not in pipeline.steps:
        chosen = replace(pipeline.options("evaluate", {}), groups=None)  # they are still to be made
        with silenced():
            inputs, whole = plan_evaluate(chosen, Upstream()).inputs, plan_mask(masking).whole
            n_lost = n_following_beyond_mask(inputs, whole, chosen.jobs or granted_cores())
    others = f" (leaving out {made['n_left_out']:,} with some data)" * bool(made["n_left_out"])
    return replace(plan, n_features=made["n_voxels"]), f", masked from the data{others}", n_lost


def run(options: Analyze, given: dict[str, Given], source: Config) -> tuple[Summary, list[str]]:
    """Returns the warnings too. `source` is the user's own config, if there is one."""
    table = table_of(options)
    config = replace(usual_config(options, given, table), path=source.path)
    config.sections |= {name: keys for name, keys in source.sections.items() if name == "cluster"}
    pipeline = Pipeline(config, options.out, whole=True)
    if pipeline.mesh:
        pipeline = replace(pipeline, names=image_names(config, {}))
    whole, rest = pipeline.options("run", {}), nullcontext if options.quiet else briefly
    with standing() as notify, collected() as notices:
        if table:
            warn_of_undeclared_roles(table, options, options.outcome, notify)
            warn_of_unused_split(table, options, notify)
        plan = checked(whole, pipeline, {})
        with rest():
            plan, of_mask, n_lost = _with_mask(pipeline, plan)
        if n_lost:
            notify(
                f"The mask leaves out {plan.words.count(n_lost)} whose being 0 follows the "
                "outcome. If 0 is a real value, an effect may be lost. Then give a --mask."
            )
        for step in ("predict", "localize"):
            if step not in pipeline.steps and (folder := options.out / step).is_dir():
                notify(f"{folder} is from an earlier run, and is no part of this one.")
        _announce(pipeline, plan, of_mask, options, table)
        with rest():
            done = carry_out(whole, pipeline, {})
    if notices and not options.quiet:
        line = f"Read the {counted(len(notices), 'warning')} in the report."
        done = replace(done, summary=[*done.summary, line])
    return done, notices
