"""Worker processes on this machine. joblib maps large arrays, so they share one copy."""

import os
import signal
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import joblib


def granted_cores() -> int:
    """Those that affinity, the container's quota and SLURM all allow."""
    slurm = os.environ.get("SLURM_CPUS_PER_TASK", "")
    cores = int(joblib.cpu_count())
    return max(1, min(cores, int(slurm)) if slurm.isdecimal() else cores)


def _follow_parent(parent: int) -> None:
    """Leave Ctrl-C to the parent, and do not outlive it if it is killed outright."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(0.5)
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()


def run_locally(
    work: Callable[[Any, Any], Any], shared: Any, items: Sequence[Any], jobs: int
) -> Iterator[Any]:
    """`work(shared, item)` for each item, in the order in which they finish."""
    if jobs == 1 or len(items) == 1:
        yield from (work(shared, item) for item in items)
        return
    with joblib.parallel_config("loky", inner_max_num_threads=1):
        pool = joblib.Parallel(
            jobs,
            return_as="generator_unordered",
            batch_size=1,
            initializer=_follow_parent,
            initargs=(os.getpid(),),
        )
        yield from pool(joblib.delayed(work)(shared, item) for item in items)
