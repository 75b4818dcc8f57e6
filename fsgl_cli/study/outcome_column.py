"""A column of the table as an outcome or a diagnosis."""

import unicodedata
from dataclasses import dataclass, replace

import numpy as np

from fsgl_cli.arrays import Array
from fsgl_cli.errors import InputError, counted, listing
from fsgl_cli.io.tables.cells import level_key, number
from fsgl_cli.io.tables.table import Table
from fsgl_cli.model.levels import Levels, TwoLevels
from fsgl_cli.notices import notify

_CONTROL_AND_CASE = (("0", "1"), ("no", "yes"), ("false", "true"))


def _obvious_case(keys: set[str]) -> str | None:
    """Return the case level of a pair such as no and yes, which needs no --positive."""
    for control, case in _CONTROL_AND_CASE:
        if keys == {control, case}:
            return case
    return None


def two_levels(table: Table, column: str, positive: str | None) -> TwoLevels:
    """Return a column's control level and case level. `positive` names the case level."""
    table.check_codes(column)
    levels = {level_key(level): str(level) for level in table.levels(column) if level}
    if len(levels) != 2:
        raise InputError(
            f"{table.path}: column '{column}' has {counted(len(levels), 'level')} "
            f"({listing(levels.values(), 6)}); expected two. Choose rows with --where."
        )
    key = _obvious_case(set(levels)) if positive is None else level_key(positive)
    if key not in levels:
        found = "" if positive is None else f", not '{positive}'"
        raise InputError(
            f"{table.path}: column '{column}' has the levels {listing(levels.values())}{found}. "
            "Name the case level with --positive."
        )
    case = levels.pop(key)
    (control,) = levels.values()
    return TwoLevels(column, control, case)


def cases(table: Table, levels: TwoLevels) -> Array:
    """Return 1 for the positive level, 0 for the other and NaN for none, shape (rows,)."""
    code = {level_key(levels.positive): 1.0, level_key(levels.negative): 0.0, "": np.nan}
    keys = table.level_keys(levels.column)
    for row, key in enumerate(keys):
        if key not in code:
            raise InputError(
                f"{table.where(row, levels.column)}: found "
                f"'{table.text(levels.column)[row]}', expected {levels.negative} or "
                f"{levels.positive}."
            )
    return np.array([code[key] for key in keys])


def _cased_key(cell: str) -> str:
    """Return a key like `level_key` in which capitals count, as in the genotypes AA, Aa and aa."""
    key = level_key(cell)
    if number(key) is not None:
        return key
    return " ".join(unicodedata.normalize("NFKC", cell).split())


def _spellings(table: Table, column: str) -> list[str]:
    """Return each level as it is first spelt: numbers by size, and then text by the alphabet."""
    first: dict[str, str] = {}
    for cell in table.plain(column):
        if not table.is_missing(cell):
            first.setdefault(_cased_key(cell), str(cell))

    keys = sorted(first, key=lambda key: (key.casefold(), key))
    numeric = [key for key in keys if number(key) is not None]
    numeric.sort(key=lambda key: number(key) or 0.0)
    text = [key for key in keys if number(key) is None]
    return [first[key] for key in numeric + text]


@dataclass(frozen=True)
class OutcomeColumn:
    """The column that an outcome kind reads."""

    table: Table
    name: str
    positive: str | None = None

    def numbers(self) -> Array:
        """Return the column as numbers, shape (rows,), unless it looks like classes."""
        table = self.table
        levels = set(table.levels(self.name))
        is_text = not (table.is_numeric(self.name) or table.has_codes(self.name))
        if is_text and 2 <= len(levels) <= max(2, len(table.lines) / 4):
            count = "two" if len(levels) == 2 else len(levels)
            raise InputError(
                f"{table.path}: column '{self.name}' holds {count} text levels, not numbers. "
                "To classify, add --loss logistic. If they are three or more grades, list them "
                "from the lowest in --order."
            )
        return table.numbers(self.name)

    def numbers_for_logarithm(self) -> Array:
        """Return the column as numbers, shape (rows,), unless one of them is negative."""
        values = self.numbers()
        negative = np.flatnonzero(values < 0)
        if len(negative):
            raise InputError(
                f"{self.table.path}, line {self.table.lines[negative[0]]}, column '{self.name}': "
                f"found {values[negative[0]]:g}, but --transform log takes no negative values "
                f"({counted(len(negative), 'row')}). Fit with --transform rank, or give "
                "--na-values if they are codes for missing values."
            )
        return values

    def grades(self, order: tuple[str, ...]) -> Array:
        """Return each row's position in the order, or NaN for none, shape (rows,)."""
        table = self.table
        position_of = {level_key(grade): position for position, grade in enumerate(order)}
        keys = table.level_keys(self.name)
        unknown = [row for row, key in enumerate(keys) if key and key not in position_of]
        if unknown:
            found = listing(dict.fromkeys(repr(table.text(self.name)[row]) for row in unknown), 6)
            raise InputError(
                f"{table.path}, line {table.lines[unknown[0]]}, column '{self.name}': found "
                f"{found}, but --order has only {listing(order, len(order))}. Fit with every grade "
                "in --order, or leave such rows out with --where or --na-values."
            )
        return np.array([position_of[key] if key else np.nan for key in keys], dtype=float)

    def classes(self) -> TwoLevels | Levels:
        """Return the column's classes: a control and a case level, or three levels or more."""
        table = self.table
        name = self.name
        spelt = _spellings(table, name)
        keys = [level_key(level) for level in spelt]
        alike = listing(level for level in spelt if keys.count(level_key(level)) > 1)
        has_case = self.positive is not None or _obvious_case(set(keys)) is not None
        if len(spelt) < 3 or (len(set(keys)) == 2 and has_case):
            if alike:
                notify(
                    f"{table.path}: in '{name}', capitals are ignored in the levels {alike}. They "
                    "count as one class. If they should differ, rename one."
                )
            return two_levels(table, name, self.positive)
        table.check_codes(name)
        if self.positive is not None:
            raise InputError(
                f"{table.path}: --positive names one of two levels, but column '{name}' has "
                f"{len(spelt)} ({listing(spelt, 6)}). Drop it to tell them all apart, or choose "
                "two with --where."
            )
        if alike:
            notify(
                f"{table.path}: '{name}' has the levels {alike}, which count as different classes. "
                "If they are one, spell them alike."
            )
        return Levels(name, tuple(spelt))

    def cases(self, levels: TwoLevels) -> Array:
        """Return 1 for the positive level, 0 for the other and NaN for none, shape (rows,)."""
        return cases(self.table, replace(levels, column=self.name))

    def codes(self, levels: Levels) -> Array:
        """Return each row's index among the levels, or NaN for none, shape (rows,).

        A level may be spelt with other capitals, unless capitals tell levels apart.
        """
        table = self.table
        keys = [level_key(level) for level in levels.levels]
        loose = {key: k for k, key in enumerate(keys) if keys.count(key) == 1}
        exact = {_cased_key(level): k for k, level in enumerate(levels.levels)}
        found = np.full(len(table.lines), np.nan)
        for row, cell in enumerate(table.plain(self.name)):
            if table.is_missing(cell):
                continue
            found[row] = exact.get(_cased_key(cell), loose.get(level_key(cell), np.nan))
            if np.isnan(found[row]):
                raise InputError(
                    f"{table.where(row, self.name)}: found '{cell}', "
                    f"but the training subjects had only {listing(levels.levels)}. Leave such "
                    "rows out with --where."
                )
        return found
