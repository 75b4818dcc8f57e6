"""The processor time of each method, measured in its tasks, wherever those run."""

import time
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from fsgl_cli.model.spec import Method
from fsgl_cli.model.tuning.paths import FitSetup
from fsgl_cli.tasks import Result, Runner, Task


@dataclass(frozen=True)
class _Timed:
    task: Task

    @property
    def __name__(self) -> str:
        """The task cache knows a task by its name."""
        return f"timed {self.task.__name__}"

    def __call__(self, setup: FitSetup, item: Any) -> Result:
        # All methods share a fold's preparation, so the first to need it should not pay for it.
        setup.fitter(item.split[0] if hasattr(item, "split") else setup.data.rows)
        start = time.thread_time()  # a Dask worker may run other tasks in other threads
        return self.task(setup, item) | {"seconds": np.array(time.thread_time() - start)}


@dataclass(frozen=True)
class Stopwatch:
    """A runner of tuning and final fits that adds up their time."""

    run: Runner
    seconds: dict[Method, float] = field(default_factory=lambda: defaultdict(float))

    def __call__(self, task: Task, shared: Any, items: Sequence[Any], label: str) -> list[Result]:
        results = self.run(_Timed(task), shared, items, label)
        for item, result in zip(items, results, strict=True):
            self.seconds[item.method] += float(result.pop("seconds"))
        return results
