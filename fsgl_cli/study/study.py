"""One study: all that a command reads, read once and shared by its steps."""

from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

from fsgl_cli.errors import InputError
from fsgl_cli.io.files import checksum
from fsgl_cli.io.tables.carry_over import carried_over
from fsgl_cli.io.tables.joins import with_joins
from fsgl_cli.io.tables.reading import TableFile
from fsgl_cli.io.tables.subjects import Cohort, cohort_of, parse_subjects, person_column
from fsgl_cli.io.tables.table import Table
from fsgl_cli.notices import notify, silenced
from fsgl_cli.options.model import Meshed
from fsgl_cli.options.subjects import Subjects
from fsgl_cli.options.values import Input
from fsgl_cli.spaces.anatomical import AnatomicalFormat
from fsgl_cli.spaces.formats import anatomical_format

Value = TypeVar("Value")


class InputFile(NamedTuple):
    """An input of a result, with its checksum.

    A table's is that of the bytes that were parsed. Any other is taken when it is first needed.
    """

    path: Input
    checksum: str


@dataclass(frozen=True, eq=False)
class SeedmapForecast:
    """What seedmap will write: a map for each subject, and this table if it can be foreseen."""

    table: Table | None = None


@dataclass(frozen=True)
class Pending:
    """What earlier steps of a run have still to make, while a later step is being checked."""

    outputs: frozenset[Path] = frozenset()  # files and folders
    seedmap: SeedmapForecast | None = None

    def includes(self, path: Path | None) -> bool:
        """Return whether a step will write this file."""
        return isinstance(path, Path) and not self.outputs.isdisjoint([path, *path.parents])

    def includes_mask(self, mask: Path | None) -> bool:
        """Return whether a step will write this mask. Without one, seedmap's will be used."""
        return self.seedmap is not None if mask is None else self.includes(mask)


NOTHING_PENDING = Pending()


class _Remembered(NamedTuple):
    value: Any
    warnings: list[str]


class Study:
    """The table, the files and the maps that the steps of one command work from.

    Each is read when a step first asks for it, and is then remembered. So all steps see the same
    subjects, even if a file is saved again meanwhile. A config may still give a step inputs of its
    own. Only one sample's maps are kept at a time.
    """

    def __init__(self) -> None:
        self._remembered: dict[tuple[Hashable, ...], _Remembered] = {}
        self._checksums: dict[Input, str] = {}

    def once(self, make: Callable[..., Value], *arguments: Any, **neutral: Any) -> Value:
        """Return `make(*arguments)`, which is computed only the first time that it is asked for.

        The arguments are the key, and must be hashable. Keywords are passed on too, but are no
        part of the key, so they must not affect the result. The warnings of `make` are repeated
        on every call, since each step's report must list them.
        """
        key = (make, *arguments)
        warnings: list[str] = []
        try:
            if key not in self._remembered:
                with silenced() as warnings:
                    self._remembered[key] = _Remembered(make(*arguments, **neutral), warnings)
            value: Value = self._remembered[key].value
            warnings = self._remembered[key].warnings
        finally:
            for message in warnings:
                notify(message)
        return value

    def forget(self, make: Callable[..., Any]) -> None:
        """Free all that `once` has kept of this function's results."""
        self._remembered = {key: kept for key, kept in self._remembered.items() if key[0] != make}

    def table_file(self, path: Input) -> TableFile:
        """Return the bytes of a table, whose checksum is then the one that results record."""
        file = self.once(TableFile.read, path)
        self._checksums[path] = file.checksum
        return file

    def table(self, options: Subjects, path: Path | None = None) -> Table:
        """Return the whole table of subjects with its joins, from `path` or else --subjects."""
        path = path or options.subjects
        if path is None:
            raise InputError(
                "--subjects ('subjects:' in a config) must name the table of subjects."
            )
        how_to_read = Subjects(
            join=options.join,
            sheet=options.sheet,
            encoding=options.encoding,
            id_column=options.id_column,
            na_values=options.na_values,
        )
        file = self.table_file(path)
        table = self.once(self._joined_table, file, how_to_read)
        if not options.carry_over:
            return table
        person = person_column(table, options) or table.id_column
        return self.once(self._carried_over, file, how_to_read, options.carry_over, person)

    def _joined_table(self, file: TableFile, options: Subjects) -> Table:
        table = parse_subjects(file, options)
        return with_joins(table, options, self.table_file) if options.join else table

    def _carried_over(
        self, file: TableFile, options: Subjects, columns: Sequence[str], person: str
    ) -> Table:
        return carried_over(self.once(self._joined_table, file, options), columns, person)

    def cohort(
        self,
        options: Subjects,
        seedmap: SeedmapForecast | None = None,
        people: Sequence[str] = (),
    ) -> Cohort:
        """Return the rows that match --where. An ID may repeat within the sets of `people`."""
        if seedmap is not None and seedmap.table is not None:
            return cohort_of(seedmap.table, options, people)
        return cohort_of(self.table(options), options, people)

    def anatomical_format(self, options: Meshed) -> AnatomicalFormat:
        """Return the format of volumes, or that of the surfaces on the options' mesh."""
        return self.once(anatomical_format, Meshed(mesh=options.mesh))

    def inputs(self, paths: Iterable[Input | None]) -> list[InputFile]:
        """Return these files with their checksums, passing over any that is None."""
        files = []
        for path in paths:
            if path is None:
                continue
            if path not in self._checksums:
                self._checksums[path] = checksum(path)
            files.append(InputFile(path, self._checksums[path]))
        return files
