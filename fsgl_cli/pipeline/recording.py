"""What every command does around its work: record, reuse, lock, cache and publish."""

import shutil
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

from fsgl_cli.execution.keys import key_of
from fsgl_cli.execution.runner import ShardFinished, TaskRunner
from fsgl_cli.io.config import config_bytes
from fsgl_cli.io.files import checksum
from fsgl_cli.io.hemispheres import files_to_write
from fsgl_cli.io.memory import held
from fsgl_cli.notices import notify
from fsgl_cli.options.commands import command_of
from fsgl_cli.options.declare import settings
from fsgl_cli.options.running import Everywhere
from fsgl_cli.options.values import relative
from fsgl_cli.stored import results
from fsgl_cli.stored.results import ResultFile, ResultFolder
from fsgl_cli.tasks import single_threaded

if TYPE_CHECKING:
    from fsgl_cli.report.page import Page

Inputs = Sequence[Path | None] | Mapping[Path, str]  # or with checksums that were taken earlier
Made = tuple[dict[Path, bytes], str, dict[str, Any]]  # files, a summary and details for the record


@dataclass(frozen=True)
class Summary:
    """What to tell the user."""

    summary: list[str]
    location: Path | None = None
    reused: bool = False
    details: dict[str, Any] = field(default_factory=dict)  # of a file's record


@dataclass
class CommandContext:
    """What a command works with: its result folder, the runner of its tasks, and its notices."""

    folder: ResultFolder
    run: TaskRunner
    notices: list[str]
    details: dict[str, Any] = field(default_factory=dict)  # for the record

    def write(self, name: str, data: bytes) -> None:
        self.folder.write(name, data)

    def write_all(self, files: Mapping[str, bytes], page: "Page") -> list[str]:
        """With the page's report if it has one. Returns its summary."""
        for name, data in files.items():
            self.write(name, data)
        if page.sections:
            self.write_report(page)
        return page.summary

    def write_report(self, page: "Page") -> None:
        from fsgl_cli.report.page import write_report

        write_report(page, self.notices, self.write)


def _record(options: Everywhere, base: Path, inputs: Inputs, extra: Any) -> dict[str, Any]:
    command, files = command_of(options), [path for path in inputs if path is not None]
    sums = [inputs[path] if isinstance(inputs, Mapping) else checksum(path) for path in files]
    names = [str(path) if held(path) is not None else relative(path, base) for path in files]
    return {
        "format_version": results.RECORD_VERSION,
        "command": command,
        "key": key_of(command, settings(options, None), sums, extra),
        "settings": settings(options, base),
        "inputs": dict(zip(names, sums, strict=True)),
        "versions": results.versions(),
    }


def _reuse(record: dict[str, Any], location: Path) -> Summary:
    for notice in record.get("notices", []):
        notify(notice)
    return Summary(record.get("summary", []), location, True, record.get("details", {}))


def check_room(
    options: Everywhere, inputs: Mapping[Path, str], main_files: tuple[str, ...]
) -> None:
    """Refuse now what `produce_folder` would refuse after the work."""
    results.check_writable(options.out)
    record = _record(options, options.out, inputs, None)
    ResultFolder(options.out, record, options.overwrite, [*inputs]).reusable(main_files)


def produce_folder(
    options: Everywhere,
    inputs: Inputs,
    main_files: tuple[str, ...],
    make: Callable[[CommandContext], list[str]],
    notices: list[str],
    extra_key: Any = None,
    writes_config: bool = True,
) -> Summary:
    """`make` returns the summary. The last of `main_files` is the one to point the user to."""
    out, files = options.out, [path for path in inputs if path is not None]
    shard = getattr(options, "shard", None)
    record = {} if shard else _record(options, out, inputs, extra_key)
    folder = ResultFolder(out, record, options.overwrite, files)
    with ExitStack() as resources, single_threaded():
        context = CommandContext(
            folder, TaskRunner(folder.private / "tasks", options, resources), notices
        )
        if shard:
            results.check_writable(out)
            try:
                make(context)
            except ShardFinished:
                return Summary([f"Shard {shard} is done. Run without --shard to write the result."])
        with folder.locked():
            if old := folder.reusable(main_files):
                return _reuse(old, out / main_files[-1])
            summary = make(context)
            # A config cannot name what was in memory.
            can_repeat = all(held(path) is None for path in files) and not any(
                named.value.listed for named in getattr(options, "map_paths", ())
            )
            if can_repeat and writes_config:
                context.write("config.yaml", config_bytes({record["command"]: record["settings"]}))
            record |= {"summary": summary, "notices": list(notices), "details": context.details}
            folder.publish()
    return Summary(summary, out / main_files[-1])


def _tasks_beside(file: Path) -> Path:
    return file.with_name(f".{file.name}.tasks")


@contextmanager
def file_runner(options: Everywhere) -> Iterator[TaskRunner]:
    """For `produce_file`'s `make`. Its cache lasts until the file is written."""
    with ExitStack() as resources:
        yield TaskRunner(_tasks_beside(options.out), options, resources)


def produce_file(
    options: Everywhere,
    inputs: Iterable[Path | None],
    make: Callable[[], Made],
    notices: list[str],
    extra_key: Any = None,
) -> Summary:
    """{hemi} in --out makes it two files."""
    files = [path for path in inputs if path is not None]
    record = _record(options, options.out.parent, files, extra_key)
    result = ResultFile(files_to_write(options.out), record)
    if old := result.reusable(options.overwrite, files):
        return _reuse(old, options.out)
    with single_threaded():
        data, summary, details = make()
    result.record |= {"summary": [summary], "notices": list(notices), "details": details}
    result.publish(data)
    shutil.rmtree(_tasks_beside(options.out), ignore_errors=True)
    return Summary([summary], options.out, details=details)
