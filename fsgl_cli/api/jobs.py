"""An analysis that is planned, and what it gives."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

from fsgl_cli.arrays import Array
from fsgl_cli.execution.runner import TaskRunner
from fsgl_cli.io.tables.writing import table_bytes
from fsgl_cli.options.values import Input
from fsgl_cli.spaces.features import Features
from fsgl_cli.stored.model_folder import StoredModel
from fsgl_cli.study.study import Study

if TYPE_CHECKING:
    from fsgl_cli.report.page import Page


class ResultMaps(NamedTuple):
    """The maps of a result, each with a value for every feature."""

    features: Features
    values: dict[str, Array]  # by the stem of their files


@dataclass(frozen=True)
class Output:
    """What an analysis gives: its files, its report, and any maps and model."""

    files: dict[str, bytes]  # all but the report and the record
    make_page: Callable[[], "Page"]  # a page without sections has a summary but no report
    maps: ResultMaps | None = None
    model: StoredModel | None = None

    @cached_property
    def page(self) -> "Page":
        """The report, which is made when first needed, since its figures take seconds."""
        return self.make_page()


class Job(NamedTuple):
    """An analysis whose tables and headers have been checked, before any map is read."""

    inputs: Sequence[Input | None]
    main_files: tuple[str, ...]  # the last is the one to point the user to
    compute: Callable[[TaskRunner], Output]


Planner = Callable[[Any, Study], Job]  # from a command's options


def table_files(tables: Mapping[str, Sequence[Mapping[str, Any]]]) -> dict[str, bytes]:
    """Return the contents of a TSV file for each of the tables that has rows."""
    return {name: table_bytes(rows) for name, rows in tables.items() if rows}
