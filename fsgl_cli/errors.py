"""Bad input, and how messages list things."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from difflib import get_close_matches


class InputError(ValueError):
    """Bad input, which the user can mend. Commands print it and exit with status 2."""


class AnalysisWarning(UserWarning):
    """Something about the data or the analysis that the user must know."""


class DataError(InputError):
    """An input error from code that knows no files. `about` adds the file's name."""


@contextmanager
def about(path: object) -> Iterator[None]:
    try:
        yield
    except DataError as error:
        raise InputError(f"{path}: {error}") from None


class Problems:
    """Gathers input errors so that one message can list them all."""

    def __init__(self) -> None:
        self.found: list[str] = []

    def add(self, message: str) -> None:
        if message not in self.found:
            self.found.append(message)

    @contextmanager
    def caught(self) -> Iterator[None]:
        try:
            yield
        except ManyProblems as error:
            for message in error.messages:
                self.add(message)
        except InputError as error:
            self.add(str(error))

    def raise_any(self) -> None:
        if self.found:
            raise ManyProblems(self.found)


class ManyProblems(InputError):
    def __init__(self, messages: list[str]) -> None:
        super().__init__(messages)
        self.messages = messages

    def __str__(self) -> str:
        if len(self.messages) == 1:
            return self.messages[0]
        return "\n".join([f"{len(self.messages)} problems:", *(f"- {m}" for m in self.messages)])


def listing(items: Iterable[object], most: int = 12, separator: str = ", ") -> str:
    names = [str(item) for item in items]
    rest = f" and {len(names) - most} more" if len(names) > most else ""
    return separator.join(names[:most]) + rest


def in_prose(items: Iterable[object]) -> str:
    """As in 'age, sex and site'."""
    *first, last = [str(item) for item in items] or [""]
    return f"{', '.join(first)} and {last}" if first else last


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def suggestion(name: str, valid: Iterable[str], cutoff: float = 0.6) -> str:
    by_case = {candidate.casefold(): candidate for candidate in valid}
    near = get_close_matches(name.casefold(), by_case, 1, cutoff)
    return f" Did you mean '{by_case[near[0]]}'?" if near else ""
