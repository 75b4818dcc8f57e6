"""Tables, images and models that a Python user hands over in place of files."""

from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

if TYPE_CHECKING:
    _ConcretePath = Path
else:
    _ConcretePath = type(Path())  # before Python 3.12, Path itself cannot be subclassed


class InMemory(_ConcretePath):
    """It stands where a path would, so messages name it, and each reader finds its value."""

    value: Any = None  # and so in any path that is derived from it
    checksum: str = ""

    @classmethod
    def of(cls, name: str, value: Any, checksum: str) -> Self:
        made = cls(f"<{name}>")
        made.value, made.checksum = value, checksum
        return made

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (str(self),), vars(self)


def held(path: Path | str) -> Any:
    """The value that it stands for, or None for a file."""
    return getattr(path, "value", None)
