"""Real processes, killed part-way. Everything listens on 127.0.0.1 only."""

import os
import shutil
import signal
import subprocess
import sys
import threading
import time
from pathlib import Path

import psutil
import pytest
from distributed import LocalCluster

from tests.helpers import FIT, FSGL, ROOT, contents, fsgl, make_runs, make_study

SEEDMAP = "seedmap --subjects many.tsv --mask mask.nii.gz --seed seed.nii.gz --smooth 4"
GROUPS = "cluster-groups --subjects many.tsv --mask mask.nii.gz --n-groups 9"


@pytest.fixture
def undisturbed():
    make_runs(40, volumes=10)
    Path("subjects.tsv").rename("many.tsv")
    fsgl(SEEDMAP, "--out=calm")
    return contents("calm")


def finished(folder="out"):
    return len(list(Path(folder, ".fsgl").rglob("*.npz")))


def wait_until(condition):
    deadline = time.monotonic() + 180
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.005)


def start(*more):
    command = [*FSGL, *SEEDMAP.split(), "--out=out", *more]
    return subprocess.Popen(
        command,
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
        # A shell's background job ignores Ctrl-C, and would pass that on.
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )


def test_killed_three_ways_it_goes_on_to_the_same_result(undisturbed):
    for number, code, jobs in (
        (signal.SIGKILL, -9, 2),
        (signal.SIGTERM, 143, 1),
        (signal.SIGINT, 130, 2),
    ):
        before, process = finished(), start(f"--jobs={jobs}")
        wait_until(lambda before=before: finished() > before)
        workers = psutil.Process(process.pid).children(recursive=True)
        (os.killpg if number == signal.SIGINT else os.kill)(process.pid, number)
        errors = process.communicate(timeout=60)[1]
        assert (process.returncode, "Traceback" in errors, "\x1b" in errors) == (
            code,
            False,
            False,
        ), errors
        alive = psutil.wait_procs(workers, 1)[1]
        assert all(worker.status() == psutil.STATUS_ZOMBIE for worker in alive)
        assert not contents("out")
    assert f"{finished()} of 40 reused" in fsgl(SEEDMAP, "--out=out")
    assert contents("out") == undisturbed


def test_two_runs_and_a_shard_at_once(undisturbed):
    processes = [start("--jobs=1"), start("--jobs=1"), start("--jobs=1", "--shard=2/2")]
    errors = [process.communicate()[1] for process in processes]
    assert [process.returncode for process in processes] == [0, 0, 0], errors
    assert contents("out") == undisturbed


@pytest.mark.filterwarnings("ignore")
def test_dask_gives_the_same_result_though_its_only_worker_is_killed(undisturbed):
    options = {"n_workers": 1, "threads_per_worker": 2, "dashboard_address": None}
    with LocalCluster(host="127.0.0.1", **options) as cluster:
        victim = cluster.workers[0].pid

        def kill():
            wait_until(finished)
            os.kill(victim, signal.SIGKILL)

        killer = threading.Thread(target=kill)
        killer.start()
        fsgl(SEEDMAP, "--out=out", "--scheduler", cluster.scheduler_address)
        killer.join()
        assert cluster.workers[0].pid != victim
        assert contents("out") == undisturbed
        fsgl(GROUPS, "--out=dask.nii.gz", "--scheduler", cluster.scheduler_address)
        fsgl(GROUPS, "--out=serial.nii.gz")
        assert Path("dask.nii.gz").read_bytes() == Path("serial.nii.gz").read_bytes()
        make_study()
        fsgl(FIT, "--adaptive", "--out=dask", "--scheduler", cluster.scheduler_address)
    fsgl(FIT, "--adaptive", "--out=serial")
    fsgl(FIT, "--adaptive", "--out=workers", "--jobs=2")
    assert contents("dask") == contents("serial") == contents("workers")


def test_kernels_are_cached_in_scratch_when_install_and_home_are_not_writable(tmp_path):
    # Files stand where the folders would go, which stops root too.
    shutil.copytree(ROOT / "fsgl_cli", "fsgl_cli", ignore=shutil.ignore_patterns("__pycache__"))
    Path("fsgl_cli/solver/__pycache__").touch()
    Path("home").touch()
    Path("scratch").mkdir()
    environment = {"HOME": str(tmp_path / "home"), "TMPDIR": str(tmp_path / "scratch")}
    code = (
        "import numpy; from fsgl_cli.solver.design_matrix import DesignMatrix; "
        "DesignMatrix(numpy.eye(2)).products(*numpy.eye(2))"
    )
    subprocess.run([sys.executable, "-c", code], env=environment, check=True)
    assert list(Path("scratch").rglob("*.nbi"))
