"""What every command does around its work: record, reuse, lock, cache and publish."""

import shutil
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar

from fsgl_cli.execution.cache import key_of
from fsgl_cli.execution.runner import ShardFinished, TaskRunner
from fsgl_cli.io.config import config_bytes
from fsgl_cli.io.hemispheres import files_to_write
from fsgl_cli.notices import notify
from fsgl_cli.options.commands import command_of
from fsgl_cli.options.declare import fits_in_a_config, settings
from fsgl_cli.options.running import Everywhere, WholeRun
from fsgl_cli.options.values import InMemory, relative
from fsgl_cli.stored import results
from fsgl_cli.stored.results import ResultFile, ResultFolder
from fsgl_cli.study.study import InputFile
from fsgl_cli.tasks import single_threaded

if TYPE_CHECKING:
    from fsgl_cli.report.page import Page

RunOptions = TypeVar("RunOptions", bound=WholeRun)


@dataclass(frozen=True)
class StepResult:
    """What a command has written, or has found to be up to date."""

    summary: list[str]
    location: Path | None = None  # the file to point the user to
    reused: bool = False
    status: int = 0  # the exit status, which is not 0 if a part of the work failed


class MadeFiles(NamedTuple):
    """The result of a command whose --out is a file."""

    files: dict[Path, bytes]
    summary: str
    details: dict[str, Any]  # for the record


@dataclass
class CommandContext:
    """What a command works with: its result folder, the runner of its tasks, and its warnings."""

    folder: ResultFolder
    run: TaskRunner
    notices: list[str]
    details: dict[str, Any] = field(default_factory=dict)  # for the record

    def write(self, name: str, data: bytes) -> None:
        self.folder.write(name, data)

    def write_all(self, files: Mapping[str, bytes], page: "Page") -> list[str]:
        """Write the files, and the page's report if it has one. Return the page's summary."""
        for name, data in files.items():
            self.write(name, data)
        if page.sections:
            self.write_report(page)
        return page.summary

    def write_report(self, page: "Page") -> None:
        from fsgl_cli.report.page import write_report

        write_report(page, self.notices, self.write)


MakeFolder = Callable[[CommandContext], list[str]]  # writes the files, and returns the summary


def _record(
    options: Everywhere, base: Path, inputs: Sequence[InputFile], extra_key: Any
) -> dict[str, Any]:
    """Return what a result is made from, with a key that changes whenever the result could."""
    command = command_of(options)
    checksums = [file.checksum for file in inputs]
    return {
        "format_version": results.RECORD_VERSION,
        "command": command,
        "key": key_of(command, settings(options, None), checksums, extra_key),
        "settings": settings(options, base),
        "inputs": {_name(file, base): file.checksum for file in inputs},
        "versions": results.versions(),
    }


def _name(file: InputFile, base: Path) -> str:
    return file.path.name if isinstance(file.path, InMemory) else relative(file.path, base)


def _paths(inputs: Sequence[InputFile]) -> list[Path]:
    """Return the files that a result must not replace."""
    return [file.path for file in inputs if not isinstance(file.path, InMemory)]


def _reuse(record: dict[str, Any], location: Path) -> StepResult:
    for notice in record.get("notices", []):
        notify(notice)
    return StepResult(record.get("summary", []), location, reused=True)


def check_room(
    options: Everywhere, inputs: Sequence[InputFile], main_files: tuple[str, ...]
) -> None:
    """Refuse now what `produce_folder` would refuse after the work."""
    results.check_writable(options.out)
    record = _record(options, options.out, inputs, None)
    ResultFolder(options.out, record, options.overwrite, _paths(inputs)).reusable(main_files)


def claim_folder(
    options: RunOptions, inputs: list[Path], main_files: tuple[str, ...]
) -> RunOptions:
    """Return the options for writing a joint report, or refuse a folder that is in other use.

    Each step guards its own result, so an earlier report of the same command may be replaced.
    """
    command = command_of(options)
    earlier = results.read_record(options.out / results.RECORD)
    overwrite = options.overwrite or (earlier is not None and earlier["command"] == command)
    record: dict[str, Any] = {"key": None, "command": command, "settings": {}, "inputs": {}}
    ResultFolder(options.out, record, overwrite, inputs).reusable(main_files)
    return replace(options, overwrite=overwrite, scheduler=None, cluster=None)


def task_cache(result: Path) -> Path:
    """Return the folder in which a result folder keeps its finished tasks."""
    return result / results.PRIVATE / "tasks"


@contextmanager
def _context(
    options: Everywhere, folder: ResultFolder, notices: list[str]
) -> Iterator[CommandContext]:
    with ExitStack() as resources, single_threaded():
        runner = TaskRunner(task_cache(folder.path), options, resources)
        yield CommandContext(folder, runner, notices)


def _do_shard(options: Everywhere, make: MakeFolder, notices: list[str]) -> None:
    """Do one share of the tasks, whose results go into the folder's cache."""
    results.check_writable(options.out)
    folder = ResultFolder(options.out, {}, options.overwrite, [])
    with _context(options, folder, notices) as context, suppress(ShardFinished):
        make(context)


def produce_folder(
    options: Everywhere,
    inputs: Callable[[], Sequence[InputFile]],
    main_files: tuple[str, ...],
    make: MakeFolder,
    notices: list[str],
    extra_key: Any = None,
    writes_config: bool = True,
) -> StepResult:
    """Make the result folder, unless the same result is there already.

    A shard never asks for `inputs`, whose checksums take a pass over every file. The last of
    `main_files` is the one to point the user to.
    """
    if shard := getattr(options, "shard", None):
        _do_shard(options, make, notices)
        return StepResult([f"Shard {shard} is done. Run without --shard to write the result."])
    files = inputs()
    record = _record(options, options.out, files, extra_key)
    folder = ResultFolder(options.out, record, options.overwrite, _paths(files))
    location = options.out / main_files[-1]
    with _context(options, folder, notices) as context, folder.locked():
        if earlier := folder.reusable(main_files):
            return _reuse(earlier, location)
        summary = make(context)
        if writes_config and fits_in_a_config(options):
            context.write("config.yaml", config_bytes({record["command"]: record["settings"]}))
        record |= {"summary": summary, "notices": list(notices), "details": context.details}
        folder.publish()
    return StepResult(summary, location)


def _tasks_beside(file: Path) -> Path:
    return file.with_name(f".{file.name}.tasks")


@contextmanager
def file_runner(options: Everywhere) -> Iterator[TaskRunner]:
    """Yield a runner for `produce_file`'s `make`, whose cache lasts until the file is written."""
    with ExitStack() as resources:
        yield TaskRunner(_tasks_beside(options.out), options, resources)


def produce_file(
    options: Everywhere,
    inputs: Sequence[InputFile],
    make: Callable[[], MadeFiles],
    notices: list[str],
    extra_key: Any = None,
) -> StepResult:
    """Make the result file, or two if --out has {hemi}, unless the same result is there."""
    record = _record(options, options.out.parent, inputs, extra_key)
    result = ResultFile(files_to_write(options.out), record)
    if earlier := result.reusable(options.overwrite, _paths(inputs)):
        return _reuse(earlier, options.out)
    with single_threaded():
        made = make()
    result.record |= {"summary": [made.summary], "notices": list(notices), "details": made.details}
    result.publish(made.files)
    shutil.rmtree(_tasks_beside(options.out), ignore_errors=True)
    return StepResult([made.summary], options.out)
