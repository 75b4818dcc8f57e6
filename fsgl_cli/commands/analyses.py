"""`fit`, `predict`, `evaluate`, `localize` and `compare`: they call `api`, and write its output."""

from collections.abc import Callable
from typing import Any

from fsgl_cli.api.jobs import Job
from fsgl_cli.notices import collected
from fsgl_cli.options.running import Everywhere
from fsgl_cli.pipeline.recording import CommandContext, Summary, produce_folder


def run(options: Everywhere, plan: Callable[[Any], Job]) -> Summary:
    def make(context: CommandContext) -> list[str]:
        output = job.compute(context.run)
        return context.write_all(output.files, output.page)

    with collected() as notices:
        job = plan(options)
        return produce_folder(options, job.inputs, job.main_files, make, notices)
