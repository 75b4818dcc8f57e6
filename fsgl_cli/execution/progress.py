"""Progress on stderr: a bar in a terminal, plain lines anywhere else."""

import logging
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from fsgl_cli.notices import log


@contextmanager
def progress(label: str, total: int, reused: int = 0) -> Iterator[Callable[[], None]]:
    """Yields the function to call after each finished piece."""
    if reused:
        log.info("%s: %d of %d reused", label, reused, total)
    if reused < total and sys.stderr.isatty() and log.isEnabledFor(logging.INFO):
        from rich.console import Console
        from rich.progress import MofNCompleteColumn, Progress

        columns = (*Progress.get_default_columns(), MofNCompleteColumn())
        # Without a thread to refresh it, since workers cannot be forked beside one.
        with Progress(*columns, console=Console(stderr=True), auto_refresh=False) as bar:
            task = bar.add_task(f"{label:<18}", total=total, completed=reused)
            yield lambda: bar.update(task, advance=1, refresh=True)
        return
    if reused < total:
        log.info("%s: %d/%d", label, reused, total)  # the first piece may take minutes
    done, start, shown = reused, time.monotonic(), time.monotonic()

    def advance() -> None:
        nonlocal done, shown
        done, now = done + 1, time.monotonic()
        if done in (total, reused + 1) or now - shown >= 10:
            shown = now
            log.info("%s: %d/%d (%.0f s)", label, done, total, now - start)

    yield advance
