"""What long work looks like to those who cut it up: a function, shared data and items."""

import threading
from collections.abc import Callable, Hashable, Sequence
from functools import cached_property
from typing import Any, NamedTuple, Protocol

import scipy.linalg  # noqa: F401  (its BLAS must be loaded before the pools are listed)
from threadpoolctl import ThreadpoolController

from fsgl_cli.arrays import Array

Result = dict[str, Array]
Task = Callable[[Any, Any], Result]


class Runner(Protocol):
    def __call__(self, task: Task, shared: Any, items: Sequence[Any], label: str) -> list[Result]:
        """`task(shared, item)` for each item. A result may depend on nothing else."""


class ForkSafeThread(threading.Thread):
    """A thread that takes no lock which a task could need, so workers may be forked beside it."""


class _OneThread:
    """The limit is global, so it lasts until the last thread that wants it has left."""

    def __init__(self) -> None:
        self.lock, self.users = threading.Lock(), 0
        self.limiter: Any = None

    @cached_property
    def pools(self) -> ThreadpoolController:
        return ThreadpoolController()

    def __enter__(self) -> None:
        with self.lock:
            self.users += 1
            if self.users == 1:
                self.limiter = self.pools.limit(limits=1)

    def __exit__(self, *error: object) -> None:
        with self.lock:
            self.users -= 1
            if self.users == 0:
                self.limiter.restore_original_limits()


_ONE_THREAD = _OneThread()


def single_threaded() -> _OneThread:
    """One BLAS thread: workers do not oversubscribe, and rounding ignores the number of jobs."""
    return _ONE_THREAD


def call(task: Task, shared: Any, item: Any) -> Result:
    with single_threaded():
        return task(shared, item)


def in_process(task: Task, shared: Any, items: Sequence[Any], label: str) -> list[Result]:
    return [call(task, shared, item) for item in items]


class Batches(NamedTuple):
    """Items with one `key` need the same data, which is too large for each worker to copy."""

    key: Callable[[Any], Hashable]
    get_ready: Callable[[Any], None]  # builds that data, given one of the items
    fewest_workers: int = 0  # that must be forked for it to pay; with 0, threads share it


class Stops(NamedTuple):
    """Places at which a runner may end early, and give only the results before them."""

    ends: list[int]
    has_ended: Callable[[list[Result]], bool]


class Items(list[Any]):
    """With advice on how to share them out, which cannot change a result."""

    undivided: bool = False  # any shard does them all, because later tasks wait for them all
    batches: Batches | None = None
    stops: Stops | None = None
    unusual: frozenset[int] = frozenset()  # the places of items whose time foretells no other's
