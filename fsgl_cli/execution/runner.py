"""Runs the tasks that the cache lacks, on any back end, and stores each result as it arrives."""

import time
from collections.abc import Generator, Hashable, Iterator, Sequence
from contextlib import ExitStack, closing
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from numba.core.event import install_timer

from fsgl_cli.errors import InputError, Problems
from fsgl_cli.execution import local
from fsgl_cli.execution.cache import TaskResults, key_of
from fsgl_cli.execution.cluster import DaskWorkers
from fsgl_cli.execution.cores import usable_jobs
from fsgl_cli.execution.local import LocalWorkers
from fsgl_cli.execution.progress import TimeLeft, current_status, progress
from fsgl_cli.execution.running_sum import Checkpoint, RunningSum
from fsgl_cli.options.running import Everywhere
from fsgl_cli.tasks import FoldTask, Items, Result, Task, Workspace

# Results that arrive out of turn wait in memory, so `add_up` hands out only a few items at a time.
AHEAD_PER_WORKER = 4
AHEAD_ON_DASK = 16

Numbered = tuple[int, Any]  # an item's index, and the item


class ShardFinished(Exception):
    """This shard has done all that it can."""


class _Attempt(NamedTuple):
    number: int  # the item's index
    result: Result | InputError
    seconds: float


def _attempt(task: Task, workspace: Workspace, numbered: Numbered) -> _Attempt:
    """Run one item on a worker. Bad input is returned and not raised, so that others can go on."""
    index, item = numbered
    start = time.monotonic()
    compiling: list[float] = []  # seconds that later tasks will not spend again
    result: Result | InputError
    with install_timer("numba:compiler_lock", compiling.append):
        try:
            result = workspace.run(task, item)
        except InputError as error:
            error.__cause__ = error.__context__ = None  # a library's own error may not pickle
            result = error
    return _Attempt(index, result, max(time.monotonic() - start - sum(compiling), 0.0))


def _by_fold(task: FoldTask, todo: list[Numbered]) -> dict[Hashable, list[Numbered]]:
    by_fold: dict[Hashable, list[Numbered]] = {}
    for index, item in todo:
        by_fold.setdefault(task.fold_of(item), []).append((index, item))
    return by_fold


class TaskRunner:
    """The commands' `Runner`, which has the task cache, shards, and local or Dask workers.

    Without a `folder`, results stay in memory and nothing is reused.
    """

    def __init__(self, folder: Path | None, options: Everywhere, resources: ExitStack) -> None:
        self.folder = folder
        self.shard = getattr(options, "shard", None)
        self.jobs: int = usable_jobs(options.jobs)  # on this machine
        self.shares_folds = getattr(options, "shares_folds", True)
        address = getattr(options, "scheduler", None)
        cluster = getattr(options, "cluster", None)
        self.workers: DaskWorkers | LocalWorkers
        if address or cluster:
            self.workers = DaskWorkers(address, cluster, resources)
        else:
            self.workers = LocalWorkers(self.jobs)
            resources.callback(self.workers.close)

    def finish(self) -> None:
        """Mark the end of the tasks. A shard stops here, for it writes no result."""
        if self.shard is not None:
            raise ShardFinished

    def __call__(self, task: Task, shared: Any, items: Sequence[Any], label: str) -> list[Result]:
        return list(self.stream(task, shared, items, label))

    def stream(
        self, task: Task, shared: Any, items: Sequence[Any], label: str, keep_going: bool = False
    ) -> Iterator[Result]:
        """Run the items that have no result yet, and then return all results one at a time.

        Bad input is raised at once, or with `keep_going` as one error that lists every item's.
        """
        advised = items if isinstance(items, Items) else Items(items)
        key = key_of(shared)
        results = TaskResults(self.folder, task.__name__, key, items)
        end = self._complete(task, Workspace(shared), key, advised, results, label, keep_going)

        def result_of(index: int) -> Result:
            result = results.get(index)
            if result is not None:
                return result
            if self.shard is not None:
                raise ShardFinished
            return Workspace(shared).run(task, items[index])  # its entry was lost meanwhile

        return map(result_of, range(end))

    def _complete(
        self,
        task: Task,
        workspace: Workspace,
        key: str,
        items: Items,
        results: TaskResults,
        label: str,
        keep_going: bool,
    ) -> int:
        """Add this shard's missing results, and return the number of items up to any early stop."""
        indices = range(len(items))
        if self.shard is not None and len(items) > 1 and not items.undivided:
            indices = indices[self.shard.number - 1 :: self.shard.total]
        missing = [index for index in indices if results.get(index) is None]
        stops = items.stops.ends if items.stops else []
        # Workers that share a fold wait for it, and may outnumber its tasks.
        may_be_idle = isinstance(task, FoldTask) and task.sharing.mode == "threads"
        are_all_busy = isinstance(self.workers, LocalWorkers) and not may_be_idle
        time_left = TimeLeft(
            is_usual=[index not in items.unusual for index in missing],
            at_once=self.jobs if are_all_busy else None,
            may_end_early=bool(stops),
        )
        problems = Problems()
        start = 0
        with progress(label, len(indices), len(indices) - len(missing), time_left) as advance:
            for end in [*(stop for stop in stops if stop < len(items)), len(items)]:
                todo = [(index, items[index]) for index in missing if start <= index < end]
                with closing(self._attempts(task, workspace, key, todo)) as attempts:
                    for index, result, seconds in attempts:
                        if not isinstance(result, InputError):
                            results.put(index, result)
                        elif keep_going:
                            problems.add(str(result))
                        else:
                            raise result
                        time_left.note(seconds, index not in items.unusual)
                        current_status().task_seconds += seconds
                        advance()
                if items.stops and end < len(items):
                    so_far = results.first(end)  # None until other shards have done their part
                    if so_far is not None and items.stops.has_ended(so_far):
                        break
                start = end
        problems.raise_any()
        return end

    def _attempts(
        self, task: Task, workspace: Workspace, key: str, todo: list[Numbered]
    ) -> Generator[_Attempt, None, None]:
        """Run these items, and yield each as it finishes."""
        if not todo:
            return
        work = partial(_attempt, task)
        if not (isinstance(task, FoldTask) and self._shares_folds(task, todo)):
            yield from self.workers.run(work, workspace, key, todo)
            return
        assert isinstance(self.workers, LocalWorkers)
        for fold, fold_items in _by_fold(task, todo).items():
            self.workers.close()  # so that new workers are forked, which inherit this fold
            start = time.monotonic()
            workspace.prepare(task, fold, for_all_workers=True)
            preparing = (time.monotonic() - start) / len(fold_items)
            if task.sharing.mode == "threads":
                attempts = local.in_threads(work, workspace, fold_items, self.jobs)
            else:
                attempts = self.workers.run(work, workspace, key, fold_items)
            with closing(attempts):
                for attempt in attempts:
                    yield attempt._replace(seconds=attempt.seconds + preparing)

    def _shares_folds(self, task: FoldTask, todo: list[Numbered]) -> bool:
        """Return whether the workers can and should take one fold at a time, and share it."""
        if not isinstance(self.workers, LocalWorkers):
            return False
        can_inherit = self.jobs == 1 or local.can_fork()
        if task.sharing.mode == "forks" and not (self.shares_folds and can_inherit):
            return False
        return task.sharing.applies(self.jobs, len(todo) / len(_by_fold(task, todo)))

    def add_up(
        self, task: Task, shared: Any, items: Sequence[Any], label: str, total: RunningSum
    ) -> None:
        """Add each item's result to `total`, in the items' order, and list all bad input."""
        assert self.folder is not None
        key = key_of(shared)
        workspace = Workspace(shared)
        checkpoint = Checkpoint(self.folder / "total.npz", task.__name__ + key, items, total)
        n_workers = min(self.jobs, len(items))
        if isinstance(self.workers, LocalWorkers) and n_workers > 1:
            # Fork them before the large sum is restored, or each would hold a copy of it.
            self.workers.ensure(n_workers, workspace, key)
        n_added = checkpoint.restore()
        problems = Problems()
        with progress(label, len(items), n_added) as advance:
            for index, result, _ in self._in_order(task, workspace, key, items, n_added):
                if isinstance(result, InputError):
                    problems.add(str(result))
                elif not problems.found:
                    total.add(result)
                    checkpoint.save_if_due(index + 1)
                advance()
        problems.raise_any()

    def _in_order(
        self, task: Task, workspace: Workspace, key: str, items: Sequence[Any], first: int
    ) -> Iterator[_Attempt]:
        """Run the items from index `first` on, and yield them in their order."""
        is_local = isinstance(self.workers, LocalWorkers)
        ahead = AHEAD_PER_WORKER * self.jobs if is_local else AHEAD_ON_DASK
        waiting: dict[int, _Attempt] = {}
        next_index = first
        for start in range(first, len(items), ahead):
            todo = list(enumerate(items[start : start + ahead], start))
            if is_local:
                todo = local.dealt_in_turn(todo, self.jobs)
            with closing(self._attempts(task, workspace, key, todo)) as attempts:
                for attempt in attempts:
                    waiting[attempt.number] = attempt
                    while next_index in waiting:
                        yield waiting.pop(next_index)
                        next_index += 1
