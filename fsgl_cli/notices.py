"""Things that the user must be told. They reach the terminal, the record and the report."""

import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

log = logging.getLogger("fsgl")
log.addHandler(logging.NullHandler())
_standing: list[str] = []
is_brief = ContextVar("is_brief", default=False)


def notify(message: str) -> None:
    log.warning("%s", message)


class _Collector(logging.Handler):
    def __init__(self) -> None:
        super().__init__(logging.WARNING)
        self.messages: list[str] = []

    def emit(self, record: logging.LogRecord) -> None:
        if record.getMessage() not in self.messages:
            self.messages.append(record.getMessage())


@contextmanager
def collected() -> Iterator[list[str]]:
    """The notices given inside the block, each once."""
    collector = _Collector()
    collector.messages += _standing
    log.addHandler(collector)
    try:
        yield collector.messages
    finally:
        log.removeHandler(collector)


@contextmanager
def standing() -> Iterator[Callable[[str], None]]:
    """Yields a `notify` whose notices belong to every result that is made inside the block."""

    def notify_all(message: str) -> None:
        log.warning("%s", message)
        _standing.append(message)

    n_before = len(_standing)
    try:
        yield notify_all
    finally:
        del _standing[n_before:]


@contextmanager
def briefly() -> Iterator[None]:
    """Inside it the terminal gets only progress, and leaves the warnings to the report."""
    token = is_brief.set(True)
    try:
        yield
    finally:
        is_brief.reset(token)


@contextmanager
def silenced() -> Iterator[None]:
    """For a look ahead at inputs whose notices will be given when they are read in earnest."""
    before, log.disabled = log.disabled, True
    try:
        yield
    finally:
        log.disabled = before
