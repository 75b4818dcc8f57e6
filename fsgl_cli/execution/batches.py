"""Tasks that should share one copy of a large matrix, in threads or in freshly forked workers."""

from collections.abc import Callable, Generator, Hashable, Sequence
from multiprocessing.pool import ThreadPool
from typing import Any

from fsgl_cli.execution.local import can_fork
from fsgl_cli.tasks import Batches, single_threaded

Numbered = tuple[int, Any]
BUSY_ENOUGH = 4  # workers; a batch that occupies so many is worth leaving other cores idle for


def grouped(numbered: Sequence[Numbered], batches: Batches) -> list[list[Numbered]]:
    found: dict[Hashable, list[Numbered]] = {}
    for each in numbered:
        found.setdefault(batches.key(each[1]), []).append(each)
    return list(found.values())


def pays(numbered: Sequence[Numbered], batches: Batches, jobs: int) -> bool:
    """Whether to fork workers for one batch after another."""
    busy = min(jobs, len(numbered) / len(grouped(numbered, batches)))
    return (jobs == 1 or can_fork()) and busy >= max(batches.fewest_workers, min(jobs, BUSY_ENOUGH))


def in_threads(
    work: Callable[[Numbered], Any], numbered: Sequence[Numbered], batches: Batches, jobs: int
) -> Generator[Any, None, None]:
    """One batch after another. The solver's kernels release the interpreter's lock."""
    runs = grouped(numbered, batches)
    # Unlike an executor's, this pool's threads do not hold up the exit after Ctrl-C.
    with ThreadPool(min(jobs, max(map(len, runs)))) as pool, single_threaded():
        for batch in runs:
            batches.get_ready(batch[0][1])
            yield from pool.imap_unordered(work, batch)
        pool.close()
        pool.join()
