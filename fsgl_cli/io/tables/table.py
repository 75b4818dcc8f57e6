"""A table that was read. Cells stay as typed until a column is asked for as something."""

import re
import shlex
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

import numpy as np

from fsgl_cli.arrays import Array
from fsgl_cli.errors import InputError, counted, listing, suggestion
from fsgl_cli.io.tables.cells import (
    AMBIGUOUS,
    DECIMAL_COMMA,
    UNCOMPUTED,
    is_bound,
    is_missing,
    is_separated,
    level_key,
    name_key,
    number,
)
from fsgl_cli.io.tables.columns import ParsedColumn, parse_column
from fsgl_cli.io.tables.outliers import false_zeros, far_out, negative_codes
from fsgl_cli.notices import notify
from fsgl_cli.options.values import InMemory, Input, Template

_CODE = re.compile(r"-?9{3,}")
_NINES = [10**n_digits - 1 for n_digits in range(3, 16)]
_MEASURED = re.compile(r"\W{0,2}\d[\d.,'\u2019\s]*(%|\s\D*)?$")  # as in 12 y, 5% or <0.1
_NUMBERS_PER_WORD = 5  # distinct ones; with as many, the words stand for missing values
OF_TABLE = "@"  # in age@sessions, the name of a column in which joined tables differ


def _positions_of(names: Iterable[str]) -> dict[str, list[int]]:
    positions = defaultdict(list)
    for position, name in enumerate(names):
        positions[name].append(position)
    return dict(positions)


def _are_nines(values: Array) -> Array:
    """Return which values are 999, -9999 or the like, to 15 digits."""
    are_nines = np.isin(np.rint(np.abs(values)), _NINES)
    are_nines[are_nines] = [bool(_CODE.fullmatch(f"{value:.15g}")) for value in values[are_nines]]
    return are_nines


class Place(NamedTuple):
    """The file and the line that a cell was read from."""

    path: Input
    line: int


class JoinedColumns(NamedTuple):
    """The columns that came into a table from another."""

    names: frozenset[str]
    places: Sequence[Place | None]  # for each row; None if the other table had no such row
    decimal_comma: bool


@dataclass(frozen=True)
class Table:
    """The cells of a table as they were typed, with what the file says of their notation.

    A table never changes, so all the steps of an analysis can share one.
    """

    path: Input
    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    lines: Sequence[int]  # where each row stands in the file
    na_keys: frozenset[str]  # the `level_key` of each code of --na-values
    decimal_comma: bool  # whether the file shows that its commas mark decimals
    # For each column that shows its own notation: its numbers as typed, and written plainly.
    respelt: Mapping[str, Mapping[str, str]] = field(default_factory=dict)
    codes: Mapping[str, Mapping[str, float]] = field(default_factory=dict)  # of SPSS's labels
    non_answers: Mapping[str, Mapping[float, str]] = field(default_factory=dict)  # among them
    checksum: str = ""  # of the very bytes that were parsed; empty if no file was
    id_column: str = ""  # if it is a table of subjects
    joins: Sequence[JoinedColumns] = ()
    joined_files: Sequence[Input] = ()
    # `replace` leaves these two behind, since the new table may have other cells.
    _parsed: dict[int, ParsedColumn] = field(
        default_factory=dict, init=False, repr=False, compare=False
    )
    _taken_from: tuple["Table", Array] | None = field(
        default=None, init=False, repr=False, compare=False
    )

    def __len__(self) -> int:
        return len(self.rows)

    @property
    def folder(self) -> Path:
        """The folder that paths in the cells start from. For a table in memory, the working one."""
        return Path() if isinstance(self.path, InMemory) else self.path.parent

    @property
    def files(self) -> list[Input]:
        """The table's own file, and those that were joined to it."""
        return [self.path, *self.joined_files]

    def _join_of(self, name: str) -> JoinedColumns | None:
        spelt = self.header[self.positions_of(name)[0]]
        return next((join for join in self.joins if spelt in join.names), None)

    def place(self, row: int, name: str) -> Place:
        """Return where a cell was read, which may be in a joined file."""
        join = self._join_of(name)
        joined_place = join.places[row] if join else None
        return joined_place or Place(self.path, self.lines[row])

    def folder_for(self, template: Template, row: int) -> Path:
        """Return the folder from which the path starts, if a template is one cell of this row."""
        if not (template.is_cell and self.has(template.columns[0])):
            return self.folder
        path = self.place(row, template.columns[0]).path
        return Path() if isinstance(path, InMemory) else path.parent

    def has_decimal_commas(self, name: str) -> bool:
        """Return whether the file that a column came from shows that its commas mark decimals."""
        join = self._join_of(name)
        return join.decimal_comma if join else self.decimal_comma

    def take(self, rows: Iterable[int]) -> "Table":
        """Return a table of these rows, which shares the parsing of its columns with this one."""
        positions = np.fromiter(rows, dtype=np.intp)
        subset = replace(
            self,
            rows=tuple(self.rows[k] for k in positions.tolist()),
            lines=tuple(self.lines[k] for k in positions.tolist()),
            joins=tuple(
                join._replace(places=tuple(join.places[k] for k in positions.tolist()))
                for join in self.joins
            ),
        )
        source, rows_in_source = self._source()
        object.__setattr__(subset, "_taken_from", (source, rows_in_source[positions]))
        return subset

    def _source(self) -> tuple["Table", Array]:
        """Return the table that keeps the parsed columns, and where this one's rows are in it."""
        return self._taken_from or (self, np.arange(len(self)))

    @cached_property
    def _columns_by_name(self) -> dict[str, list[int]]:
        return _positions_of(self.header)

    @cached_property
    def _columns_by_key(self) -> dict[str, list[int]]:
        return _positions_of(map(name_key, self.header))

    def positions_of(self, name: str) -> list[int]:
        """Return the positions of the columns with this name, or else with another spelling."""
        if self._of_each_table(name):  # then neither table's spelling may win
            return self._columns_by_key.get(name_key(name), [])
        return self._columns_by_name.get(name) or self._columns_by_key.get(name_key(name), [])

    @cached_property
    def _qualified_names(self) -> dict[str, list[str]]:
        """The names such as age@sessions, by the `name_key` of their first part."""
        found = defaultdict(list)
        for name in self.header:
            if OF_TABLE in name:
                found[name_key(name.rpartition(OF_TABLE)[0])].append(name)
        return dict(found)

    def _of_each_table(self, name: str) -> list[str]:
        """Return the names under which each table's values stand, if joined tables differ here."""
        return self._qualified_names.get(name_key(name), []) if self._qualified_names else []

    def has(self, name: str) -> bool:
        """Return whether a column has this name, whatever its case and spacing."""
        return bool(self.positions_of(name))

    def index(self, name: str) -> int:
        """Return the position of a column. Refuse a name that no column has, or that several do."""
        found = self.positions_of(name)
        if not found:
            hint = suggestion(name, self.header) or f" It has {listing(self.header, 20)}."
            if self.id_column:
                hint += " If it is in another table, add that one with --join."
            raise InputError(f"{self.path}: no column '{name}'.{hint}")
        if len(found) > 1 and len(set(self._of_each_table(name))) > 1:
            raise InputError(
                f"{self.path}: the joined tables differ in '{name}'. In its place, name one of "
                f"{listing(self._of_each_table(name))}, or delete it from one table."
            )
        if len(found) > 1:
            raise InputError(f"{self.path}: {len(found)} columns are named '{name}'. Rename one.")
        return found[0]

    def _uncomputed_error(self, name: str, rows: Sequence[int]) -> InputError:
        return InputError(
            f"{self.where(rows[0], name)}: a formula with no stored value "
            f"({counted(len(rows), 'row')}). Open the workbook in a spreadsheet "
            "program, recalculate it and save it."
        )

    def text(self, name: str) -> list[str]:
        """Return a column's cells as they were typed."""
        column = self.index(name)
        cells = [row[column] for row in self.rows]
        if UNCOMPUTED in cells:
            rows = [row for row, cell in enumerate(cells) if cell == UNCOMPUTED]
            raise self._uncomputed_error(name, rows)
        return cells

    def _respell(self, column: int, cells: list[str]) -> list[str]:
        respelt = self.respelt.get(self.header[column])
        return [respelt.get(cell, cell) for cell in cells] if respelt else cells

    def plain(self, name: str) -> list[str]:
        """Return a column's cells, with its numbers in plain notation, as in 1234.5."""
        return self._respell(self.index(name), self.text(name))

    def _plain_cells(self, name: str, rows: Array) -> list[str]:
        column = self.index(name)
        return self._respell(column, [self.rows[row][column] for row in rows.tolist()])

    def _column(self, name: str) -> ParsedColumn:
        """Return a copy of the parsed column. It is parsed once for a table and all its subsets."""
        column = self.index(name)
        source, rows = self._source()
        if column not in source._parsed:
            cells = source._respell(column, [row[column] for row in source.rows])
            codes = self.codes.get(self.header[column], {})
            source._parsed[column] = parse_column(cells, self.na_keys, codes)
        parsed = source._parsed[column].take(rows)
        if parsed.is_uncomputed.any():
            raise self._uncomputed_error(name, np.flatnonzero(parsed.is_uncomputed).tolist())
        return parsed

    def is_missing(self, cell: str) -> bool:
        """Return whether a cell, as `plain` gives it, stands for a missing value."""
        return is_missing(cell, self.na_keys)

    def present(self, name: str) -> Array:
        """Return which rows have a value in a column, shape (n_rows,)."""
        return ~self._column(name).is_missing

    def where(self, row: int, name: str) -> str:
        """Return the file, the line and the column of a cell, for a message."""
        path, line = self.place(row, name)
        return f"{path}, line {line}, column '{name}'"

    def has_codes(self, name: str) -> bool:
        """Return whether a column's cells are the labels that SPSS or Stata gives to numbers."""
        return bool(self.codes.get(self.header[self.index(name)]))

    def _declaring(self, codes: Iterable[float]) -> str:
        """Return the option that makes these codes missing, beside those that it names already."""
        named = [*sorted(self.na_keys), *(f"{code:.15g}" for code in codes)]
        return f"--na-values={shlex.quote(','.join(named))}"

    def check_codes(self, name: str) -> None:
        """Refuse -9999, and 999 or the like far from the rest. Warn of other far-out values."""
        values = self._column(name).values
        labels = self.non_answers.get(self.header[self.index(name)], {})
        used = {code: label for code, label in labels.items() if code in values}
        if used:
            shown = listing(f"{code:g} ({label})" for code, label in used.items())
            notify(
                f"{self.path}: '{name}' has {shown}, which the file does not declare missing. If "
                f"it is, give {self._declaring(used)}. Otherwise it is used as a real value."
            )
        elif not self.has_codes(name):
            self._refuse_nines(name, values)
            zeros = false_zeros(values)
            self._mention_zeros(name, values, zeros)
            self._mention_far_values(name, np.where(zeros, np.nan, values))

    def _mention_zeros(self, name: str, values: Array, zeros: Array) -> None:
        if not zeros.any():
            return
        rows = np.flatnonzero(zeros)
        whose = counted(len(rows), "row")
        if self.id_column:
            whose = listing(np.array(self.text(self.id_column))[rows])
        rest = values[~zeros]
        notify(
            f"{self.where(rows[0], name)}: found 0 for {whose}, while the other values run from "
            f"{np.nanmin(rest):.7g} to {np.nanmax(rest):.7g}. FreeSurfer and others write 0 for a "
            "measure that they lack, but it is used as a value. If it is none, write n/a there, or "
            f"give --where {shlex.quote(f'{name}!=0')}."
        )

    def _refuse_nines(self, name: str, values: Array) -> None:
        coded = _are_nines(values)
        others = values[~coded & ~np.isnan(values)]
        largest = np.abs(others).max() if len(others) else np.inf
        for row in np.flatnonzero(coded).tolist():
            value = values[row]
            if value <= -9999 or abs(value) > 4 * largest:
                raise InputError(
                    f"{self.where(row, name)}: found {value:.0f} "
                    f"({counted(int(np.sum(values == value)), 'row')}), which looks like a code "
                    f"for a missing value. If it is, give {self._declaring([value])}."
                )

    def _mention_far_values(self, name: str, values: Array) -> None:
        is_far = far_out(values) | negative_codes(values)
        if not is_far.any():
            return
        rows = np.flatnonzero(is_far)
        found = np.unique(values[is_far])
        rest = values[~is_far]
        notify(
            f"{self.where(rows[0], name)}: found {listing(f'{v:.15g}' for v in found)} "
            f"({counted(len(rows), 'row')}), far from the other values, which run from "
            f"{np.nanmin(rest):g} to {np.nanmax(rest):g}. One wrong value can distort the model. "
            "Check for a slip; if it is a code for a missing value, give "
            f"{self._declaring(found)}."
        )

    def has_only_numbers(self, name: str) -> bool:
        """Return whether each of a column's cells is a plain number or is missing."""
        parsed = self._column(name)
        return bool(np.all(parsed.is_plain_number | parsed.is_missing))

    def is_numeric(self, name: str) -> bool:
        """Return whether most values begin as numbers do, so that the others count as slips."""
        parsed = self._column(name)
        if 2 * parsed.is_plain_number.sum() >= np.sum(~parsed.is_missing):
            return True
        cells = self._plain_cells(name, np.flatnonzero(~parsed.is_missing))
        numeric = [cell for cell in cells if number(cell) is not None]
        measured = sum(bool(_MEASURED.match(cell)) for cell in cells)
        if 2 * len(numeric) >= len(cells) or 2 * measured > len(cells):
            return True
        return len(set(numeric)) >= _NUMBERS_PER_WORD * len(set(cells) - set(numeric))

    def numbers(self, name: str) -> Array:
        """Return a column's values, shape (n_rows,), with NaN where one is missing.

        A cell that is no number, or whose marks could be read in two ways, is refused.
        """
        parsed = self._column(name)
        values = parsed.values
        if self.has_codes(name):
            cells = self.plain(name)
            codes, first_rows = np.unique(values, return_index=True)
            shown = listing(
                f"{code:g} ({cells[row]})"
                for code, row in zip(codes, first_rows, strict=True)
                if not np.isnan(code)
            )
            notify(
                f"{self.path}: the labels of '{name}' count as their codes: {shown}. The result "
                "depends on these numbers, so check that they are in the order that you mean."
            )
            return values
        to_check = ~parsed.is_missing
        if not self.has_decimal_commas(name):  # otherwise a point, too, may separate thousands
            to_check &= ~parsed.is_plain_number
        rows = np.flatnonzero(to_check)
        cells = self._plain_cells(name, rows)
        doubtful = self._doubtful(name, cells)
        cell_of_row = dict(zip(rows.tolist(), cells, strict=True))
        words = {
            row: cell
            for row, cell in cell_of_row.items()
            if np.isnan(values[row]) and not is_separated(cell)
        }
        if words:
            raise self._no_number_error(name, words)
        for row, cell in cell_of_row.items():
            if np.isnan(values[row]) or cell in doubtful:
                raise InputError(
                    f"{self.where(row, name)}: the marks in '{cell}' may be thousands or a "
                    "decimal. Save the table with decimal points and no thousands separators."
                )
        return values

    def _no_number_error(self, name: str, cell_of_row: dict[int, str]) -> InputError:
        """Return the error for all the cells of a column that are no numbers."""
        cells = list(dict.fromkeys(cell_of_row.values()))
        found = listing((f"'{cell}'" for cell in cells), 5)
        if len(cell_of_row) > 1:
            found += f" ({len(cell_of_row):,} rows, of which this is the first)"
        advice = "Mend it, add it to --na-values, or name a covariate in --categorical."
        if bounds := list(filter(is_bound, cells)):
            advice = (
                f"'{bounds[0]}' is a bound, so put a number in its place, such as the bound "
                "itself. With --na-values, everyone beyond the bound would be left out."
            )
        where = self.where(min(cell_of_row), name)
        return InputError(f"{where}: found {found}, expected a number. {advice}")

    def _doubtful(self, name: str, cells: list[str]) -> set[str]:
        """Return those of a column's cells, such as 1,234, whose mark the file does not explain."""
        if self.header[self.index(name)] in self.respelt:
            return set()
        ambiguous = set(filter(AMBIGUOUS.fullmatch, cells))
        if not self.has_decimal_commas(name):
            return {cell for cell in ambiguous if "," in cell}
        if any("." in cell and not AMBIGUOUS.fullmatch(cell) for cell in self.plain(name)):
            return set()
        return {cell for cell in ambiguous if "." in cell}

    def _levels_and_keys(self, name: str) -> tuple[Array, Array]:
        """Return `levels` and `level_keys`. Each distinct cell is looked at once."""
        cells = self.plain(name)
        key_of = {
            cell: level_key(cell) for cell in dict.fromkeys(cells) if not self.is_missing(cell)
        }
        first_spelling: dict[str, str] = {}
        for cell, key in key_of.items():
            first_spelling.setdefault(key, cell)
        levels = [first_spelling[key_of[cell]] if cell in key_of else "" for cell in cells]
        keys = [key_of.get(cell, "") for cell in cells]
        return np.array(levels, dtype=str), np.array(keys, dtype=str)

    def levels(self, name: str) -> Array:
        """Return each row's level as it is first spelt, shape (n_rows,), or "" where missing."""
        return self._levels_and_keys(name)[0]

    def level_keys(self, name: str) -> Array:
        """Return each row's `level_key`, shape (n_rows,), or "" where it is missing."""
        return self._levels_and_keys(name)[1]

    def portable_rows(self, as_typed: int) -> list[list[str]]:
        """Return rows that mean the same without this file's notation and missing-value codes.

        The column at `as_typed`, which holds the IDs, is left as it is.
        """
        with_commas = {name for name in self.header if self.has_decimal_commas(name)}
        # A column of two notations keeps both, so that it is still refused if used.
        mixed = {
            name
            for k, name in enumerate(self.header)
            if name in with_commas and any(is_separated(row[k]) for row in self.rows)
        }

        def portable(cell: str, name: str) -> str:
            cell = self.respelt.get(name, {}).get(cell, cell)
            if cell and self.is_missing(cell):
                return "n/a"
            if name in self.respelt or name not in with_commas:
                return cell
            if AMBIGUOUS.fullmatch(cell) and "." in cell:
                return cell.replace(".", ",")  # stays ambiguous, so it is still refused if used
            is_decimal = name not in mixed and DECIMAL_COMMA.fullmatch(cell)
            return cell.replace(",", ".") if is_decimal else cell

        rows = []
        for row in self.rows:
            cells = list(map(portable, row, self.header))
            cells[as_typed] = row[as_typed]
            rows.append(cells)
        return rows
