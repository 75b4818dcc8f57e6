"""Result folders and files: what made them, whether they may be replaced, and how they appear.

A folder's files are written aside and then renamed to ``.fsgl/ready``. That rename commits the
result: whoever next opens the folder finishes moving the files in. Until then the earlier result
stays whole. Files that fsgl did not write are never removed.
"""

import contextlib
import os
import platform
import shutil
import unicodedata
import uuid
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from fsgl_cli.errors import InputError, listing
from fsgl_cli.io.files import check_version, checksum, json_bytes, read_json, write_atomically
from fsgl_cli.notices import notify
from fsgl_cli.stored.locks import lock_in
from fsgl_cli.stored.software import differences, software

RECORD, RECORD_VERSION, PRIVATE = "provenance.json", 1, ".fsgl"


def versions() -> dict[str, str]:
    return software() | {"python": platform.python_version()}


def read_record(path: Path) -> dict[str, Any] | None:
    try:
        record = read_json(path)
    except InputError:
        return None
    if not {"key", "command", "outputs"} <= record.keys():
        return None
    check_version(path, record.get("format_version"), RECORD_VERSION)
    return record


def check_writable(folder: Path) -> None:
    existing = next(p for p in (folder, *folder.parents) if os.path.lexists(p))
    if not existing.is_dir():
        raise InputError(f"{existing}: a file stands where a folder must go. Choose another --out.")
    if not os.access(existing, os.W_OK | os.X_OK):
        raise InputError(f"{existing}: the folder is not writable. Choose another --out.")


def _differences(old: dict[str, Any], new: dict[str, Any]) -> str:
    if old["command"] != new["command"]:
        return f"by 'fsgl {old['command']}'"
    before, after = old.get("settings", {}), new["settings"]
    changed = [k for k in after | before if before.get(k) != after.get(k)]
    sums = set(old.get("inputs", {}).values())
    changed += [name for name, digest in new["inputs"].items() if digest not in sums]
    inputs = "from other inputs or settings" + (f" ({listing(changed, 6)})" if changed else "")
    if code := differences(old.get("versions", {}), software()):
        before_change = f"before the code changed (with {listing(code)})"
        return f"{before_change}, and {inputs}" if changed else before_change
    return inputs


def _needs_overwrite(path: Path, old: dict[str, Any] | None, new: dict[str, Any]) -> InputError:
    what = (
        "exists, and fsgl did not write it" if old is None else f"was made {_differences(old, new)}"
    )
    return InputError(f"{path} {what}. Add --overwrite to replace it, or choose another --out.")


def _inputs_among(targets: list[Path], inputs: list[Path]) -> list[Path]:
    """Also where the file system ignores case and the form of accents, as macOS does."""

    def folded(path: Path) -> str:
        return unicodedata.normalize("NFC", os.path.realpath(path)).casefold()

    def are_one(first: Path, second: Path) -> bool:
        with contextlib.suppress(OSError):
            return os.path.samefile(first, second)
        return os.path.realpath(first) == os.path.realpath(second)

    alike = defaultdict(list)
    for path in inputs:
        alike[folded(path)].append(path)
    return [t for t in targets if any(are_one(t, path) for path in alike[folded(t)])]


def _refuse_inputs(targets: list[Path], inputs: list[Path]) -> None:
    for target in _inputs_among(targets, inputs):
        raise InputError(f"{target} is an input, and would be replaced. Choose another --out.")


@dataclass
class ResultFile:
    """One file, or one for each hemisphere, with the record beside the first in FILE.json."""

    paths: list[Path]
    record: dict[str, Any]

    @property
    def sidecar(self) -> Path:
        return self.paths[0].with_name(f"{self.paths[0].name}.json")

    def reusable(self, overwrite: bool, inputs: list[Path]) -> dict[str, Any] | None:
        check_writable(self.sidecar.parent)
        _refuse_inputs(self.paths, inputs)
        if folders := [path for path in self.paths if path.is_dir()]:
            raise InputError(f"{folders[0]} is a folder. This command's --out names a file.")
        if not (present := [path for path in self.paths if path.exists()]):
            return None
        old = read_record(self.sidecar)
        foreign = [p for p in present if old is None or checksum(p) not in old["outputs"].values()]
        if old is not None and not foreign and old["key"] == self.record["key"]:
            return old if present == self.paths else None
        if not overwrite:
            raise _needs_overwrite((foreign or present)[0], None if foreign else old, self.record)
        return None

    def publish(self, files: dict[Path, bytes]) -> None:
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


def current_file(folder: Path, name: str) -> Path:
    """A result's file, also while a committed result is still being moved in."""
    waiting = folder / PRIVATE / "ready" / name
    return waiting if waiting.exists() else folder / name


class ResultFolder:
    def __init__(self, path: Path, record: dict[str, Any], overwrite: bool, inputs: list[Path]):
        self.path, self.record, self.overwrite, self.inputs = path, record, overwrite, inputs
        self.private = path / PRIVATE
        # A stage of its own keeps a run that has lost its lock out of another run's files.
        self.stage, self.ready = self.private / "stage" / uuid.uuid4().hex, self.private / "ready"
        self.written: set[str] = set()

    @contextlib.contextmanager
    def locked(self) -> Iterator[None]:
        """Hold the folder against other runs. If nothing is made, nothing is left."""
        check_writable(self.path)
        created = [p for p in (self.private, *self.private.parents) if not p.exists()]
        self.private.mkdir(parents=True, exist_ok=True)
        self.lock = lock_in(self.private)
        self.lock.acquire(self.path)
        try:
            try:
                self._finish_moving()
                shutil.rmtree(self.stage.parent, ignore_errors=True)
                yield
            finally:
                shutil.rmtree(self.stage, ignore_errors=True)
                with contextlib.suppress(OSError):
                    self.stage.parent.rmdir()
        except InputError:
            if created and set(self.private.iterdir()) <= {self.lock.path}:
                self._remove_lock()
                for folder in created:
                    with contextlib.suppress(OSError):
                        folder.rmdir()
            raise
        finally:
            self.lock.release()

    def _remove_lock(self) -> None:
        """While it is held, so that no other run has it. Windows allows that only afterwards."""
        try:
            self.lock.path.unlink(missing_ok=True)
        except OSError:
            self.lock.release()
            with contextlib.suppress(OSError):
                self.lock.path.unlink(missing_ok=True)

    def reusable(self, main_files: tuple[str, ...]) -> dict[str, Any] | None:
        """The record of the same result, if it is here and intact. Raises if another one is."""
        old = read_record(self.path / RECORD)
        if old is None or old["key"] != self.record["key"]:
            if old is not None and not self.overwrite:
                raise _needs_overwrite(self.path, old, self.record)
            self._check_room([*main_files, RECORD, "config.yaml"], old)
            return None
        changed = self._changed(old)
        missing = any(not (self.path / name).exists() for name in old["outputs"])
        return None if changed or missing else old

    def _changed(self, old: dict[str, Any]) -> list[str]:
        return [
            name
            for name, digest in old["outputs"].items()
            if self.owns(name)
            and (self.path / name).is_file()
            and checksum(self.path / name) != digest
        ]

    @staticmethod
    def owns(name: str) -> bool:
        return not Path(name).is_absolute() and ".." not in Path(name).parts

    def _check_room(self, names: list[str], old: dict[str, Any] | None) -> None:
        _refuse_inputs([self.path / name for name in names], self.inputs)
        ours = {*old["outputs"], RECORD} if old else set()
        for name in names:
            if (self.path / name).is_dir():
                raise InputError(f"{self.path / name} is a folder. Choose another --out.")
            if name not in ours and (self.path / name).exists() and not self.overwrite:
                raise _needs_overwrite(self.path / name, None, self.record)

    def write(self, name: str, data: bytes) -> None:
        write_atomically(self.stage / name, data)
        self.written.add(name)

    def publish(self) -> None:
        files = sorted(p for p in self.stage.rglob("*") if p.is_file())
        outputs = {p.relative_to(self.stage).as_posix(): checksum(p) for p in files}
        old = read_record(self.path / RECORD)
        self._check_room(list(outputs), old)
        foreign = [name for name in outputs if name not in (old["outputs"] if old else ())]
        for name in [*(self._changed(old) if old else ()), *foreign]:
            if (self.path / name).is_file():
                kept = self.private / "replaced" / name
                write_atomically(kept, (self.path / name).read_bytes())
                notify(f"{self.path / name} was not as fsgl had left it. A copy is in {kept}.")
        self.record["outputs"] = outputs
        self.write(RECORD, json_bytes(self.record))
        # Where a lock holds within one node only, the other run shows by clearing our stage.
        if not (self.lock.is_held() and all((self.stage / n).exists() for n in self.written)):
            raise OSError(f"another run took over {self.path} before this one had finished")
        self.stage.rename(self.ready)
        self._finish_moving()

    def _finish_moving(self) -> None:
        new = read_record(self.ready / RECORD)
        if new is not None:
            old = read_record(self.path / RECORD)
            names = old["outputs"].keys() - new["outputs"].keys() if old else ()
            stale = [self.path / name for name in names if self.owns(name)]
            for path in {*stale} - {*_inputs_among(stale, self.inputs)}:
                path.unlink(missing_ok=True)
            for name in [*new["outputs"], RECORD]:
                if self.owns(name) and (self.ready / name).exists():
                    (self.path / name).parent.mkdir(parents=True, exist_ok=True)
                    (self.ready / name).replace(self.path / name)
        shutil.rmtree(self.ready, ignore_errors=True)
