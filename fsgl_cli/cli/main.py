"""The `fsgl` command, generated from the option declarations. Steps load only when they run."""

import atexit
import errno
import gc
import io
import logging
import os
import re
import signal
import sys
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from fsgl_cli.cli.help import SectionedCommand, completer
from fsgl_cli.commands import run_step
from fsgl_cli.errors import InputError
from fsgl_cli.notices import for_every_step, is_brief, log, shown_to
from fsgl_cli.options.commands import COMMANDS
from fsgl_cli.options.declare import (
    FOR_OUTCOME,
    LIST,
    PLURAL,
    Arity,
    Entry,
    Given,
    Raw,
    accepted,
    entries,
)
from fsgl_cli.options.topics import described
from fsgl_cli.options.values import absolute
from fsgl_cli.version import __version__

if TYPE_CHECKING:
    from fsgl_cli.pipeline.recording import StepResult

RESUME = "Finished tasks are kept: the same command goes on from them."
# How a library or a thread fails to load once ulimit has no address space left.
_NO_ROOM = re.compile("failed to map segment|cannot map zero-fill pages|can't start new thread")
_ADVICE_IF_REPEATED = {
    "subjects": " To use both tables, give the other to --join.",
    "outcome": " In analyze, separate several outcomes by commas.",
}


class _Terminal(logging.Handler):
    """Shows progress, and each notice once, on whatever stderr is now."""

    def __init__(self) -> None:
        super().__init__()
        self.seen: set[str] = set()

    def emit(self, record: logging.LogRecord) -> None:
        """Show one notice or one line of progress."""
        message = record.getMessage()
        if is_brief.get() and not getattr(record, "is_due", False):
            return
        if record.levelno < logging.WARNING:
            print(message, file=sys.stderr, flush=True)
        elif message not in self.seen:
            self.seen.add(message)
            print(f"Warning: {message}", file=sys.stderr, flush=True)


def _click_option(entry: Entry, hidden: bool) -> click.Option:
    """Return click's option for a declared one. It only gathers text, which is parsed later."""
    declared = entry.declared
    key = entry.key
    if declared.arity is Arity.SWITCH:
        names = [f"--{key}/--no-{key}", entry.attribute]
        return click.Option(names, default=None, multiple=True, help=entry.help, hidden=hidden)
    names = [*(f"--{name}" for name in (key, *declared.aliases)), entry.attribute]
    return click.Option(
        names,
        metavar=declared.metavar,
        multiple=True,
        help=entry.help,
        hidden=hidden,
        shell_complete=completer(declared.metavar),
    )


def _last(key: str, given: Any, notify: Callable[[str], None]) -> str | None:
    """Return the last value of an option that takes one, and warn if it was given others.

    click gives an argument alone, and the values of an option in a tuple.
    """
    if given in (None, ()):
        return None
    if not isinstance(given, tuple):
        return str(given)
    values = [str(value) for value in given]
    if len(set(values)) > 1:
        as_switch = {"True": f"--{key}", "False": f"--no-{key}"}
        shown = [as_switch.get(value, repr(value)) for value in values]
        advice = _ADVICE_IF_REPEATED.get(key, "")
        notify(
            f"--{key} takes one value but was given {', '.join(shown)}. The last one is used."
            f"{advice}"
        )
    return values[-1]


def _raw_value(entry: Entry, given: Any, notify: Callable[[str], None]) -> Raw | None:
    """Return what was typed for an option as a config would hold it, or None if nothing was."""
    arity = entry.declared.arity
    is_per_outcome = entry.declared.metavar.startswith(FOR_OUTCOME)
    if is_per_outcome and given and len(given) > 1 and any("=" in value for value in given):
        return list(given)
    if arity not in PLURAL:
        tell = log.warning if entry.declared.neutral else notify  # results must not depend on it
        return _last(entry.key, given, tell)
    if not given:
        return None
    if arity is not LIST:
        return list(given)
    if len(given) == 1:
        return str(given[0])
    items = [item.strip() for item in ",".join(given).split(",")]
    return ",".join(dict.fromkeys(items))


def _typed(name: str, values: dict[str, Any], notify: Callable[[str], None]) -> dict[str, Given]:
    """Return the options that were typed on the command line, by key."""
    typed = {}
    for key, entry in accepted(COMMANDS[name]).items():
        given = values.get(entry.attribute)
        argument = values.get(f"{entry.attribute}_argument")
        if argument is not None:
            given = (*(given or ()), argument)
        raw = _raw_value(entry, given, notify)
        if raw is not None:
            typed[key] = Given(raw, Path.cwd(), f"--{key}")
    return typed


def _execute(
    name: str, values: dict[str, Any], terminal: _Terminal, notify: Callable[[str], None]
) -> "StepResult":
    """Settle the options from the command line and any config, and run the command."""
    from fsgl_cli.io.config import Config, read_config
    from fsgl_cli.pipeline.image_names import image_names
    from fsgl_cli.pipeline.wiring import Pipeline
    from fsgl_cli.study.study import Study

    source = _last("config", values.get("config"), notify)
    command_line = _typed(name, values, notify)
    config = read_config(absolute(Path.cwd(), source)) if source else Config()
    if name == "plot":  # the keys at the top, such as threshold and out, are the analysis's
        config = replace(config, top={}, sections={name: config.sections.get(name, {})})
    pipeline = Pipeline.of(config)
    if source and name != "analyze" and (pipeline.mesh or "mesh" in command_line):
        # With a study of its own, since it may look at files that a step is about to replace.
        pipeline = replace(pipeline, names=image_names(config, command_line, Study()))
    if name != "run":  # which lists these with the problems of its steps
        config.problems.raise_any()
    if name == "analyze":
        from fsgl_cli.commands.several_outcomes import analyze_outcomes
        from fsgl_cli.pipeline.outcome_settings import OutcomeRequest

        settings = pipeline.settings(name, command_line)
        request = OutcomeRequest(settings, partial(pipeline.typed, name))
        terminal.setLevel(logging.WARNING if request.common.quiet else logging.INFO)
        return analyze_outcomes(request, config).result

    step = pipeline.step(name, command_line)
    terminal.setLevel(logging.WARNING if step.options.quiet else logging.INFO)
    if name == "run":
        from fsgl_cli.commands.run import run

        for_steps = {key: given for key, given in command_line.items() if key != "out"}
        pipeline = replace(pipeline, out=step.options.out, runs_all_steps=True)
        return run(pipeline.plan_run(step.options, for_steps))
    pipeline.check_earlier_outputs(step)
    return run_step(step.options, Study())


def _print(result: "StepResult") -> None:
    """Print a result's summary, and where the result is."""
    for line in result.summary:
        click.echo(line)
    if result.location is not None:
        click.echo(f"{'Up to date' if result.reused else 'Wrote'}: {result.location}")


def _stop(number: int, frame: Any) -> None:
    """Treat a signal as Ctrl-C, and pass on its number for the exit status."""
    raise KeyboardInterrupt(number)


def _chain_of(error: BaseException | None) -> Iterator[BaseException]:
    """Yield an error, and then those that led to it."""
    while error is not None:
        yield error
        error = error.__cause__ or error.__context__


def _is_out_of_memory(error: BaseException) -> bool:
    """Return whether this error, or one that led to it, comes from a lack of memory."""
    return any(
        isinstance(each, MemoryError)
        or getattr(each, "errno", None) == errno.ENOMEM
        or _NO_ROOM.search(str(each))
        for each in _chain_of(error)
    )


def _failure_in_words(error: Exception) -> str:
    """Return what went wrong with the machine, and what to do next."""
    cause = str(error).strip().partition("\n")[0]
    if not _is_out_of_memory(error):
        return f"{cause}\n{RESUME}"
    from fsgl_cli.execution.memory_limits import advice_after_running_out

    detail = f" ({cause})" if cause else ""
    return f"out of memory{detail}.\n{advice_after_running_out()} Finished tasks are kept."


def _guarded(name: str, values: dict[str, Any]) -> None:
    """Run a command, and turn a failure into a message and an exit status.

    The status is 2 for bad input, 1 for a failing machine, and 128 plus the number for a signal.
    """
    terminal = _Terminal()
    earlier = signal.signal(signal.SIGTERM, _stop)
    if isinstance(sys.stdout, io.TextIOWrapper):  # batch jobs may run in an ASCII locale
        sys.stdout.reconfigure(errors="backslashreplace")
    gc.set_threshold(400_000)  # the libraries' objects are fewer, and scanning them frees nothing
    logging.getLogger("matplotlib").setLevel(logging.ERROR)  # it remarks on a read-only home
    try:
        from fsgl_cli.execution.heartbeat import heartbeat

        with shown_to(terminal), heartbeat(), for_every_step() as notify:
            result = _execute(name, values, terminal, notify)
            _print(result)
        if result.status:
            sys.exit(result.status)
    except InputError as error:
        click.echo(f"Error: {error}", err=True)
        sys.exit(2)
    except (KeyboardInterrupt, SystemError) as error:
        # numba turns an interrupt into a SystemError if it comes while a kernel returns.
        stop = next((e for e in _chain_of(error) if isinstance(e, KeyboardInterrupt)), None)
        if stop is None:
            raise
        click.echo(f"Stopped. {RESUME}", err=True)
        signal_number = stop.args[0] if stop.args else signal.SIGINT
        sys.exit(128 + signal_number)
    except (OSError, MemoryError, ImportError, RuntimeError) as error:
        if not (isinstance(error, OSError) or _is_out_of_memory(error)):
            raise
        click.echo(f"Error: {_failure_in_words(error)}", err=True)
        sys.exit(1)
    finally:
        signal.signal(signal.SIGTERM, earlier)


def _command(name: str) -> click.Command:
    """Return click's command for one of `COMMANDS`."""
    summary, example = described(name)
    options = accepted(COMMANDS[name])
    used = entries(COMMANDS[name])
    files = completer("FILE")
    params: list[click.Parameter] = []
    if name == "make-sample":
        params.append(click.Argument(["out"], metavar="DIR", shell_complete=files))
        del options["out"]
    for key, metavar in getattr(COMMANDS[name], "arguments", ()):
        params.append(
            click.Argument(
                [f"{key}_argument"], metavar=metavar, required=False, shell_complete=files
            )
        )
    for key, entry in options.items():
        params.append(_click_option(entry, hidden=key not in used))
    if name == "run":
        params.append(click.Argument(["config"], shell_complete=files))
    else:
        help = "Take options from a YAML file. Those on the command line win."
        params.append(
            click.Option(
                ["--config"], metavar="FILE", multiple=True, help=help, shell_complete=files
            )
        )
    return SectionedCommand(
        name,
        params=params,
        callback=lambda **values: _guarded(name, values),
        help=f"{summary}\n\n\b\nExample:\n  {example}",
        short_help=summary.split("\n\n")[0],
    )


class _InOrder(click.Group):
    """The group of all commands."""

    def list_commands(self, ctx: click.Context) -> list[str]:
        """Return the commands in the order of their declaration, and not by the alphabet."""
        return list(self.commands)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        """Return the command of this name, where `analyse` means `analyze`."""
        return super().get_command(ctx, {"analyse": "analyze"}.get(cmd_name, cmd_name))


@click.group(
    cls=_InOrder,
    commands=[_command(name) for name in COMMANDS],
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
@click.version_option(__version__, prog_name="fsgl")
def main() -> None:
    """Predict a clinical score from brain maps with the fused sparse group lasso.

    \b
    Example:
      fsgl analyze --subjects participants.csv --outcome srs --site site --out results

    'fsgl COMMAND --help' explains a command, and lists its main options first.
    """
    # Before NumPy loads: macOS's Accelerate cannot be limited later, as other libraries are.
    os.environ.setdefault("VECLIB_MAXIMUM_THREADS", "1")
    atexit.unregister(gc.freeze)
    atexit.register(gc.freeze)  # else Python spends a fifth of a second taking its modules apart
