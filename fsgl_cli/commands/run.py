"""`fsgl run`: every step of a config, then one report and the resolved config."""

from dataclasses import replace
from typing import Any

from fsgl_cli.commands import run_step
from fsgl_cli.io.config import config_bytes
from fsgl_cli.io.files import checksum
from fsgl_cli.io.hemispheres import files_to_write
from fsgl_cli.notices import collected, log
from fsgl_cli.options.commands import RunConfig
from fsgl_cli.options.declare import Given, Ready, settings
from fsgl_cli.pipeline.preflight import Plan, preflight
from fsgl_cli.pipeline.recording import CommandContext, Summary, produce_folder
from fsgl_cli.pipeline.wiring import Pipeline
from fsgl_cli.stored.results import RECORD, ResultFolder, read_record


def _resolved(
    pipeline: Pipeline, step: str, options: Any, typed: dict[str, Given]
) -> dict[str, Any]:
    """All of a step's settings but the links to earlier steps, which follow --out."""
    links = pipeline.links(step, typed)
    return {
        key: value for key, value in settings(options, pipeline.out).items() if key not in links
    }


def _claim_folder(options: RunConfig, pipeline: Pipeline) -> tuple[RunConfig, list[Any]]:
    """Each step guards its own result, so an earlier run's report and config may be replaced."""
    old = read_record(options.out / RECORD)
    ours = old is not None and old["command"] == "run"
    source = pipeline.config.path
    resolved = (
        ours
        and old is not None
        and source
        and checksum(source) == old["outputs"].get("config.yaml")
    )
    inputs = [] if resolved else [source]
    options = replace(options, overwrite=options.overwrite or ours, scheduler=None, cluster=None)
    record: dict[str, Any] = {"key": None, "command": "run", "settings": {}, "inputs": {}}
    ResultFolder(options.out, record, options.overwrite, [p for p in inputs if p]).reusable(
        ("report.html",)
    )
    return options, inputs


def checked(options: RunConfig, pipeline: Pipeline, typed: dict[str, Given]) -> Plan:
    with pipeline.config.problems.caught():
        _claim_folder(options, pipeline)
    return preflight(pipeline, typed)


def run(options: RunConfig, pipeline: Pipeline, typed: dict[str, Given]) -> Summary:
    typed = {key: value for key, value in typed.items() if key not in ("out", "check")}
    plan = checked(options, pipeline, typed).lines
    if options.check:
        return Summary([*plan, "No problem found."])
    log.info("\n  ".join(["Plan:", *plan]))
    return carry_out(options, pipeline, typed)


def carry_out(options: RunConfig, pipeline: Pipeline, typed: dict[str, Given]) -> Summary:
    options, inputs = _claim_folder(options, pipeline)
    done: dict[str, tuple[Any, Summary]] = {}
    with collected() as notices:
        for step in pipeline.steps:
            chosen = pipeline.options(step, typed)
            outcome = run_step(chosen)
            log.info("%s: %s", step, "up to date" if outcome.reused else "done")
            done[step] = (chosen, outcome)
    config = config_bytes(
        {"out": "."} | {s: _resolved(pipeline, s, done[s][0], typed) for s in done}
    )

    def make(context: CommandContext) -> list[str]:
        from fsgl_cli.report.page import write_report
        from fsgl_cli.report.pages.run import run_page

        page, lines = run_page(
            {step: (chosen.out, outcome.summary) for step, (chosen, outcome) in done.items()}
        )
        if not any(isinstance(given, Ready) for given in pipeline.config.given):
            context.write("config.yaml", config)  # it cannot name what was in memory
        write_report(page, notices, context.write, standalone_files=False)
        return lines

    places = [outcome.location for _, outcome in done.values() if outcome.location]
    results = [checksum(file) for place in places for file in files_to_write(place)]
    key = config.decode(), results
    return produce_folder(options, inputs, ("report.html",), make, [], key, writes_config=False)
