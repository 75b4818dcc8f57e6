"""Result folders and files: what made them, whether they may be replaced, and how they appear.

Each result has a record, with the command, settings, inputs and code that made it, a key that
hashes those, and the checksums of its outputs.

A folder's files are written to a staging folder, which is then renamed to ``.fsgl/ready``. That
rename commits the result: whoever next opens the folder finishes moving the files in. Until then
the earlier result stays complete. Files that fsgl did not write are never removed.
"""

import contextlib
import os
import platform
import shutil
import unicodedata
import uuid
from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from fsgl_cli.errors import InputError, listing
from fsgl_cli.io.files import check_version, checksum, json_bytes, read_json, write_atomically
from fsgl_cli.notices import notify
from fsgl_cli.options.values import absolute
from fsgl_cli.stored.locks import lock_in
from fsgl_cli.stored.software import differences, software

RECORD = "provenance.json"
RECORD_VERSION = 1
PRIVATE = ".fsgl"  # the folder, inside a result, for its lock and for files on their way in


def versions() -> dict[str, str]:
    """Return the versions that a record lists: fsgl's, its libraries' and Python's."""
    return software() | {"python": platform.python_version()}


def read_record(path: Path) -> dict[str, Any] | None:
    """Return the record in a file, or None if the file is missing, unreadable or not a record."""
    try:
        record = read_json(path)
    except InputError:
        return None
    if not {"key", "command", "outputs"} <= record.keys():
        return None
    check_version(path, record.get("format_version"), RECORD_VERSION)
    return record


def check_writable(folder: Path) -> None:
    """Refuse an output folder that cannot be created or written to."""
    existing = next(path for path in (folder, *folder.parents) if os.path.lexists(path))
    if not existing.is_dir():
        raise InputError(f"{existing}: a file stands where a folder must go. Choose another --out.")
    if not os.access(existing, os.W_OK | os.X_OK):
        raise InputError(f"{existing}: the folder is not writable. Choose another --out.")


def current_file(folder: Path, name: str) -> Path:
    """Return the path of a result's file, also while a committed result is being moved in."""
    waiting = folder / PRIVATE / "ready" / name
    return waiting if waiting.exists() else folder / name


def folders_of_steps(run: Path, steps: Iterable[str]) -> dict[str, Path]:
    """Return the folders of those of the `steps` that belong to the last run into a folder.

    A run's record lists its steps, since an earlier run may have left others. Without that list,
    as in older releases, they are the subfolders that have the steps' names.
    """
    record = read_record(current_file(run, RECORD)) or {}
    if record.get("command") == "analyze":  # of several outcomes, which each have their own run
        return {}
    listed = record.get("details", {}).get("steps")
    if listed is None:
        return {step: run / step for step in steps}
    return {step: absolute(run, listed[step]) for step in steps if step in listed}


def _how_it_was_made(old: dict[str, Any], new: dict[str, Any]) -> str:
    """Say how the old record differs from the new one, in words that follow "was made"."""
    if old["command"] != new["command"]:
        return f"by 'fsgl {old['command']}'"
    before, after = old.get("settings", {}), new["settings"]
    changed = [name for name in after | before if before.get(name) != after.get(name)]
    old_checksums = set(old.get("inputs", {}).values())
    changed += [name for name, digest in new["inputs"].items() if digest not in old_checksums]
    other_inputs = "from other inputs or settings"
    if changed:
        other_inputs += f" ({listing(changed, 6)})"
    code_changes = differences(old.get("versions", {}), software())
    if not code_changes:
        return other_inputs
    other_code = f"before the code changed (with {listing(code_changes)})"
    return f"{other_code}, and {other_inputs}" if changed else other_code


def _foreign_file_error(path: Path) -> InputError:
    return InputError(
        f"{path} exists, and fsgl did not write it. Add --overwrite to replace it, or choose "
        "another --out."
    )


def _other_result_error(path: Path, old: dict[str, Any], new: dict[str, Any]) -> InputError:
    return InputError(
        f"{path} was made {_how_it_was_made(old, new)}. Add --overwrite to replace it, or choose "
        "another --out."
    )


def _folded_path(path: Path) -> str:
    return unicodedata.normalize("NFC", os.path.realpath(path)).casefold()


def _is_same_file(first: Path, second: Path) -> bool:
    try:
        return os.path.samefile(first, second)
    except OSError:  # one of them does not exist yet
        return os.path.realpath(first) == os.path.realpath(second)


def _inputs_among(targets: list[Path], inputs: list[Path]) -> list[Path]:
    """Return the targets that are also inputs.

    This also works where the file system ignores case and the form of accents, as macOS does.
    """
    candidates = defaultdict(list)
    for path in inputs:
        candidates[_folded_path(path)].append(path)
    return [
        target
        for target in targets
        if any(_is_same_file(target, path) for path in candidates[_folded_path(target)])
    ]


def _refuse_to_replace_inputs(targets: list[Path], inputs: list[Path]) -> None:
    if clashes := _inputs_among(targets, inputs):
        raise InputError(f"{clashes[0]} is an input, and would be replaced. Choose another --out.")


def _output_names(record: dict[str, Any] | None) -> set[str]:
    return set() if record is None else set(record["outputs"])


@dataclass
class ResultFile:
    """A result that is one file, or one for each hemisphere."""

    paths: list[Path]
    record: dict[str, Any]

    @property
    def sidecar(self) -> Path:
        """The path of the record: the first file's, with ".json" added."""
        return self.paths[0].with_name(f"{self.paths[0].name}.json")

    def reusable(self, overwrite: bool, inputs: list[Path]) -> dict[str, Any] | None:
        """Return the stored record if this same result is here and intact, and otherwise None.

        Refuse to go on if writing would replace an input, or without `overwrite` anything else.
        """
        check_writable(self.sidecar.parent)
        _refuse_to_replace_inputs(self.paths, inputs)
        for path in self.paths:
            if path.is_dir():
                raise InputError(f"{path} is a folder. This command's --out names a file.")
        present = [path for path in self.paths if path.exists()]
        if not present:
            return None
        old = read_record(self.sidecar)
        if old is None:
            foreign = present
        else:
            foreign = [path for path in present if checksum(path) not in old["outputs"].values()]
        if old is None or foreign:
            if not overwrite:
                raise _foreign_file_error(foreign[0])
            return None
        if old["key"] != self.record["key"]:
            if not overwrite:
                raise _other_result_error(present[0], old, self.record)
            return None
        return old if present == self.paths else None

    def publish(self, files: dict[Path, bytes]) -> None:
        """Write the files under temporary names, then the record, and then rename the files."""
        partial = {path: path.with_name(f".{path.name}.{os.getpid()}.partial") for path in files}
        try:
            for path, data in files.items():
                write_atomically(partial[path], data)
            self.record["outputs"] = {path.name: checksum(partial[path]) for path in files}
            write_atomically(self.sidecar, json_bytes(self.record))
            for path in files:
                partial[path].replace(path)
        finally:
            for path in partial.values():
                path.unlink(missing_ok=True)


class ResultFolder:
    """A result that is a folder of files.

    Inside `locked`, ask whether it is `reusable`. If not, `write` each file and `publish` them.
    """

    def __init__(self, path: Path, record: dict[str, Any], overwrite: bool, inputs: list[Path]):
        self.path = path
        self.record = record
        self.overwrite = overwrite
        self.inputs = inputs
        self.private = path / PRIVATE
        # A stage of its own keeps a run that has lost its lock out of another run's files.
        self.stage = self.private / "stage" / uuid.uuid4().hex
        self.ready = self.private / "ready"
        self.written: set[str] = set()

    @contextlib.contextmanager
    def locked(self) -> Iterator[None]:
        """Keep other runs out of the folder during the block.

        If bad input ends the block before anything is made, the folders made here are removed.
        """
        check_writable(self.path)
        new_folders = [path for path in (self.private, *self.private.parents) if not path.exists()]
        self.private.mkdir(parents=True, exist_ok=True)
        self.lock = lock_in(self.private)
        self.lock.acquire(self.path)
        try:
            try:
                self._finish_moving()
                shutil.rmtree(self.stage.parent, ignore_errors=True)  # left by runs that died
                yield
            finally:
                shutil.rmtree(self.stage, ignore_errors=True)
                with contextlib.suppress(OSError):
                    self.stage.parent.rmdir()
        except InputError:
            if new_folders and set(self.private.iterdir()) <= {self.lock.path}:
                self._remove_lock_file()
                for folder in new_folders:
                    with contextlib.suppress(OSError):
                        folder.rmdir()
            raise
        finally:
            self.lock.release()

    def reusable(self, main_files: tuple[str, ...]) -> dict[str, Any] | None:
        """Return the stored record if this same result is here and intact, and otherwise None.

        Without `overwrite`, refuse to go on if another result is here, or if a file that fsgl did
        not write has the name of one of `main_files`.
        """
        old = read_record(self.path / RECORD)
        if old is None or old["key"] != self.record["key"]:
            if old is not None and not self.overwrite:
                raise _other_result_error(self.path, old, self.record)
            self._check_replaceable([*main_files, RECORD, "config.yaml"], old)
            return None
        is_complete = all((self.path / name).exists() for name in old["outputs"])
        if self._edited_outputs(old) or not is_complete:
            return None
        return old

    @staticmethod
    def owns(name: str) -> bool:
        """Return whether a name stays inside the folder. One in an edited record may not."""
        return not Path(name).is_absolute() and ".." not in Path(name).parts

    def write(self, name: str, data: bytes) -> None:
        """Write a file to the stage. It appears in the folder when the result is published."""
        write_atomically(self.stage / name, data)
        self.written.add(name)

    def publish(self) -> None:
        """Add the record to the staged files, commit them, and move them into the folder."""
        staged = sorted(path for path in self.stage.rglob("*") if path.is_file())
        outputs = {path.relative_to(self.stage).as_posix(): checksum(path) for path in staged}
        old = read_record(self.path / RECORD)
        self._check_replaceable(list(outputs), old)
        self._back_up_users_files(list(outputs), old)
        self.record["outputs"] = outputs
        self.write(RECORD, json_bytes(self.record))
        # Where a lock holds within one node only, another run shows itself by clearing our stage.
        is_stage_intact = all((self.stage / name).exists() for name in self.written)
        if not (self.lock.is_held() and is_stage_intact):
            raise OSError(f"another run took over {self.path} before this one had finished")
        self.stage.rename(self.ready)
        self._finish_moving()

    def _remove_lock_file(self) -> None:
        """Remove the lock's file while it is held, so that no other run can have it.

        Windows allows that only after the lock is released.
        """
        try:
            self.lock.path.unlink(missing_ok=True)
        except OSError:
            self.lock.release()
            with contextlib.suppress(OSError):
                self.lock.path.unlink(missing_ok=True)

    def _edited_outputs(self, old: dict[str, Any]) -> list[str]:
        """Return the names of the old result's files that have changed since it was written."""
        return [
            name
            for name, digest in old["outputs"].items()
            if self.owns(name)
            and (self.path / name).is_file()
            and checksum(self.path / name) != digest
        ]

    def _check_replaceable(self, names: list[str], old: dict[str, Any] | None) -> None:
        """Refuse a name that is an input's, a folder's, or without `overwrite` a foreign file's."""
        _refuse_to_replace_inputs([self.path / name for name in names], self.inputs)
        written_by_fsgl = set() if old is None else {*old["outputs"], RECORD}
        for name in names:
            path = self.path / name
            if path.is_dir():
                raise InputError(f"{path} is a folder. Choose another --out.")
            if name not in written_by_fsgl and path.exists() and not self.overwrite:
                raise _foreign_file_error(path)

    def _back_up_users_files(self, names: list[str], old: dict[str, Any] | None) -> None:
        """Keep a copy of each output that the user edited, and of their files with these names."""
        edited = [] if old is None else self._edited_outputs(old)
        old_names = _output_names(old)
        foreign = [name for name in names if name not in old_names]
        for name in edited + foreign:
            path = self.path / name
            if path.is_file():
                copy = self.private / "replaced" / name
                write_atomically(copy, path.read_bytes())
                notify(f"{path} was not as fsgl had left it. A copy is in {copy}.")

    def _finish_moving(self) -> None:
        """Replace the old result's files by those of a committed result, if one is waiting."""
        new = read_record(self.ready / RECORD)
        if new is not None:
            old = read_record(self.path / RECORD)
            stale_names = _output_names(old) - _output_names(new)
            stale = [self.path / name for name in stale_names if self.owns(name)]
            for path in set(stale) - set(_inputs_among(stale, self.inputs)):
                path.unlink(missing_ok=True)
            # The record goes last, so that an interrupted move can be finished later.
            for name in [*new["outputs"], RECORD]:
                if self.owns(name) and (self.ready / name).exists():
                    (self.path / name).parent.mkdir(parents=True, exist_ok=True)
                    (self.ready / name).replace(self.path / name)
        shutil.rmtree(self.ready, ignore_errors=True)
