import os
import signal
import threading
from contextlib import closing

import numpy as np
import psutil
import pytest

from fsgl_cli.execution import local
from fsgl_cli.execution.cores import granted_cores
from fsgl_cli.execution.local import LocalWorkers, can_fork
from tests.helpers import FIT, contents, fsgl

# Other tests leave threads behind, which hold no lock that these tasks need.
pytestmark = pytest.mark.filterwarnings("ignore:.*use of fork")


@pytest.fixture
def workers(monkeypatch):
    monkeypatch.setattr(local, "can_fork", lambda: True)
    with closing(LocalWorkers(2)) as workers:
        yield workers


def remember(seen, item):
    seen.append(item)
    return os.getpid(), list(seen)


def private_bytes(maps, item):
    assert maps.sum() == maps.size
    return psutil.Process().memory_full_info().uss


def fail(shared, item):
    if item == "killed":
        os.kill(os.getpid(), signal.SIGKILL)
    if item == "raises":
        raise MemoryError("too large")
    signal.pause()


def test_workers_keep_their_data_until_it_changes(workers):
    first = dict(workers.run(remember, [], "one", "ab"))
    assert sorted(first.values()) == [["a"], ["b"]]
    second = dict(workers.run(remember, [], "one", "cd"))
    assert (second.keys(), sorted(second.values())) == (first.keys(), [["a", "c"], ["b", "d"]])
    third = dict(workers.run(remember, ["new"], "two", "ef"))
    assert sorted(third.values()) == [["new", "e"], ["new", "f"]]
    assert not any(map(psutil.pid_exists, first))


def test_each_item_is_done_once_and_neighbours_stay_together(workers):
    results = list(workers.run(remember, [], "key", range(20)))
    assert sorted(seen[-1] for _, seen in results) == list(range(20))
    for seen in dict(results).values():
        own = [item for item in seen if item // 10 == seen[0] // 10]
        assert own == list(range(seen[0], seen[0] + len(own)))


@pytest.mark.parametrize("forked", [True, False])
def test_workers_share_one_copy_of_the_maps(workers, monkeypatch, forked):
    monkeypatch.setattr(local, "can_fork", lambda: forked)
    maps = np.ones(2**24)
    assert list(workers.run(np.take, maps, "key", [0, 1])) == [1, 1]
    if forked:
        assert max(workers.run(private_bytes, maps, "key", "ab")) < maps.nbytes / 2
    else:
        for worker in workers.workers:
            files = psutil.Process(worker.process.pid).memory_maps()
            mapped = [f for f in files if "/shared" in f.path and f.size >= maps.nbytes]
            assert [f.anonymous for f in mapped] == [0]


@pytest.mark.parametrize(
    ("item", "error", "words"),
    [("killed", ChildProcessError, "--jobs"), ("raises", MemoryError, "too large")],
)
def test_a_failure_stops_the_other_workers(workers, item, error, words):
    pids = dict(workers.run(remember, [], "key", "ab"))
    with pytest.raises(error, match=words):
        list(workers.run(fail, None, "key", ["endless", item]))
    assert not any(map(psutil.pid_exists, pids))


def test_nothing_is_forked_beside_a_foreign_thread():
    done = threading.Event()
    threading.Thread(target=done.wait).start()
    try:
        assert not can_fork()
    finally:
        done.set()


@pytest.mark.parametrize("forked", [True, False])
def test_results_do_not_depend_on_the_workers(study, monkeypatch, forked):
    monkeypatch.setattr(local, "can_fork", lambda: forked)
    fsgl(FIT, "--adaptive", "--bootstrap=2", "--out=serial")
    fsgl(FIT, "--adaptive", "--bootstrap=2", "--out=workers", "--jobs=2")
    assert contents("workers") == contents("serial")


@pytest.mark.parametrize(
    ("environment", "cores"),
    [
        ({}, 64),
        ({"SLURM_CPUS_PER_TASK": "2", "SLURM_CPUS_ON_NODE": "8"}, 2),
        ({"SLURM_CPUS_PER_TASK": "4000"}, 64),
        ({"SLURM_CPUS_ON_NODE": "8"}, 8),
        ({"NCPUS": "3"}, 3),
        ({"PBS_NUM_PPN": "4"}, 4),
        ({"NSLOTS": "5"}, 5),
        ({"NSLOTS": "16", "PE_HOSTFILE": "hosts"}, 6),
        ({"NSLOTS": "", "PE_HOSTFILE": "absent"}, 64),
        ({"LSB_DJOB_NUMPROC": "7"}, 7),
        ({"LSB_DJOB_NUMPROC": "12", "LSB_MCPU_HOSTS": "a 9 b 3 "}, 9),
    ],
)
def test_granted_cores(monkeypatch, tmp_path, environment, cores):
    (tmp_path / "hosts").write_text("a 6 all.q@a UNDEFINED\nb 10 all.q@b UNDEFINED\n")
    with monkeypatch.context() as patch:
        patch.setattr("joblib.cpu_count", lambda: 64)
        patch.setattr(os, "environ", environment)
        assert granted_cores() == cores


def test_granted_cores_follow_affinity():
    allowed = os.sched_getaffinity(0)
    os.sched_setaffinity(0, {min(allowed)})
    try:
        assert granted_cores() == 1
    finally:
        os.sched_setaffinity(0, allowed)
