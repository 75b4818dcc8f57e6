"""What each command does. Its module loads only when it runs."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from fsgl_cli.options.commands import command_of

if TYPE_CHECKING:
    from fsgl_cli.pipeline.recording import Summary

ANALYSES = {
    "fit": "fitting",
    "predict": "prediction",
    "evaluate": "evaluation",
    "localize": "localization",
    "compare": "comparison",
}


def run_step(options: Any) -> "Summary":
    if (name := command_of(options)) in ANALYSES:
        plan = import_module(f"fsgl_cli.api.{ANALYSES[name]}").plan
        return import_module("fsgl_cli.commands.analyses").run(options, plan)
    return import_module(f"fsgl_cli.commands.{name.replace('-', '_')}").run(options)
