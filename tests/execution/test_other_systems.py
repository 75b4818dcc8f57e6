"""What Windows and macOS do differently, imitated on Linux."""

import ntpath
import os
import shutil
from contextlib import closing
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import psutil
import pytest

from fsgl_cli.errors import InputError
from fsgl_cli.execution import local
from fsgl_cli.options import values
from fsgl_cli.stored.results import ResultFile, ResultFolder


@pytest.mark.parametrize(
    ("target", "expected"),
    [("C:\\study\\maps\\a.nii", "../maps/a.nii"), ("D:\\maps\\a.nii", "D:/maps/a.nii")],
)
def test_a_path_on_another_drive_stays_absolute(monkeypatch, target, expected):
    monkeypatch.setattr(values, "os", SimpleNamespace(path=ntpath))
    assert values.relative(target, "C:\\study\\out") == expected


def test_a_lock_that_cannot_be_deleted_while_held_hides_no_error(monkeypatch):
    folder, unlink = ResultFolder(Path("out").absolute(), {}, False, []), Path.unlink

    def as_on_windows(path, missing_ok=False):
        if path.name == "lock" and folder.lock.is_held():
            raise PermissionError("the file is being used by another process")
        unlink(path, missing_ok)

    monkeypatch.setattr(Path, "unlink", as_on_windows)
    with pytest.raises(InputError, match="the real one"), folder.locked():
        raise InputError("the real one")
    assert not Path("out").exists()


def test_spawned_workers_start_with_one_thread_and_leave_no_file(monkeypatch, tmp_path):
    monkeypatch.setattr(local, "can_fork", lambda: False)
    monkeypatch.delenv("VECLIB_MAXIMUM_THREADS", raising=False)
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    with closing(local.LocalWorkers(2)) as workers:
        with monkeypatch.context() as while_mapped:
            while_mapped.setattr(shutil, "rmtree", lambda *_, **__: None)
            assert list(workers.run(np.take, np.ones(9), "key", [0, 1])) == [1, 1]
        assert list(tmp_path.glob("fsgl-*/shared"))
        at_start = psutil.Process(workers.workers[0].process.pid).environ()
        assert at_start["VECLIB_MAXIMUM_THREADS"] == "1"
    assert not list(tmp_path.glob("fsgl-*"))


def test_an_input_is_guarded_under_another_case_only_if_it_is_the_same_file():
    for name in ("mask.nii", "Mask.nii"):
        Path(name).write_bytes(b"voxels")
    os.link("mask.nii", "MASK.nii")
    assert ResultFile([Path("Mask.nii")], {}).reusable(True, [Path("mask.nii")]) is None
    with pytest.raises(InputError, match="is an input"):
        ResultFile([Path("MASK.nii")], {}).reusable(True, [Path("mask.nii")])
