"""What the text of a cell means: a name, a level, a missing value or a number."""

import math
import re
import string
import unicodedata
from collections.abc import Collection
from dataclasses import dataclass
from functools import cached_property

# Stands in for a formula that was never calculated, also in tables that are copied from this one.
UNCOMPUTED = "(formula with no stored value)"
_MARKER = re.compile(
    r"""
    | n/?a | n\.a\. | [+-]?nan | null | \\n | (?-i:NaT)   # R, pandas, SQL; and the blank cell
    | <(na|missing|undefined)>                            # R and MATLAB
    | \.[a-z_]?                                           # Stata and SAS
    | -?1\.\#(ind|qnan)0*                                 # C on Windows
    | \#[¡¿]?[^\W\d][\w/]*[!?]                            # SPSS; Excel's errors in any language
    | \#(n/?[abdv]|n/a\ n/a|\u043d/\u0434|i/t|saknas|puuttuu|getting_data|\#\#+)
    | err:\d{3}                                           # LibreOffice
    """,
    re.IGNORECASE | re.VERBOSE,
)
NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?", re.IGNORECASE | re.ASCII)
DECIMAL_COMMA = re.compile(r"[+-]?\d*,\d+(e[+-]?\d+)?", re.IGNORECASE | re.ASCII)
AMBIGUOUS = re.compile(r"[+\u2212-]?[1-9]\d{0,2}[.,]\d{3}")  # thousands, or three decimals
_BOUND = re.compile(
    r"""
    ([<>\u2264\u2265]=? | over | under | above | below) \s* -?[\d.,]+
    | [\d.,]+ \s* (\+ | (or|and) \s (older|over|above|more|under|below|less))
    """,
    re.IGNORECASE | re.VERBOSE,
)
_SEPARATED = re.compile(r"\d[,'\u2019\s]\d|\.\d{3}\.")
_TWO_POINTS = re.compile(r"\.\d{3}\.")
_WITHOUT_PLAIN_CHARACTERS = str.maketrans("", "", string.ascii_letters + string.digits + ".+-/#|")
_LOOKALIKES = str.maketrans("\u2212\u2019\u00a0\u202f\u2009", "-'   ")


def is_marker(cell: str) -> bool:
    """Return whether some program writes this cell for a missing value or an error."""
    return bool(_MARKER.fullmatch(cell))


def is_bound(cell: str) -> bool:
    """Return whether a cell says only that its value lies beyond a number, as 89+ and <5 do."""
    return bool(_BOUND.fullmatch(cell))


def _folded(text: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", text).casefold().split())


def name_key(name: str) -> str:
    """Return what the spellings of one column name share, whatever their case and spacing."""
    return re.sub(r"[\s_-]+", "_", _folded(name))


def number(cell: str) -> float | None:
    """Return the value of a finite number without thousands separators, or else None."""
    cell = cell.replace("\u2212", "-")
    if NUMBER.fullmatch(cell) or DECIMAL_COMMA.fullmatch(cell):
        value = float(cell.replace(",", "."))
        return value if math.isfinite(value) else None
    return None


@dataclass(frozen=True)
class Notation:
    """The marks with which numbers are written, such as the comma and the point of 1,234.5."""

    thousands: str
    decimal: str

    @cached_property
    def _pattern(self) -> re.Pattern[str]:
        group = re.escape(self.thousands)
        point = re.escape(self.decimal)
        indian = r"|[1-9]\d?(,\d\d)+,\d{3}" if self.thousands == "," else ""
        whole = rf"\d+|[1-9]\d{{0,2}}({group}\d{{3}})+{indian}"
        return re.compile(rf"[+-]?(({whole})({point}\d*)?|{point}\d+)([eE][+-]?\d+)?", re.ASCII)

    def plain(self, cell: str) -> str | None:
        """Return the cell with a decimal point and no separators, or None if it is no number."""
        cell = cell.translate(_LOOKALIKES)
        if not self._pattern.fullmatch(cell):
            return None
        return cell.replace(self.thousands, "").replace(self.decimal, ".")


NOTATIONS = [Notation(*marks) for marks in (",.", ".,", " .", " ,", "'.", "',")]


def _readings(cell: str) -> list[str]:
    """Return the cell's plain spelling under each notation in which it is a number."""
    spellings = (notation.plain(cell) for notation in NOTATIONS)
    return [spelling for spelling in spellings if spelling]


def is_separated(cell: str) -> bool:
    """Return whether a cell can only be a number with thousands separators."""
    return bool(_SEPARATED.search(cell) and number(cell) is None and _readings(cell))


def level_key(cell: str) -> str:
    """Return what the spellings of one level share, such as `TRUE` and `true`, or `1` and `1.0`."""
    if is_separated(cell):
        cell = _readings(cell)[0]
    if cell.isascii() and cell.isdigit():
        return cell.lstrip("0") or "0"
    value = number(cell)
    return _folded(cell) if value is None else f"{value:.15g}"


def na_keys_of(na_values: Collection[str]) -> frozenset[str]:
    """Return the `level_key` of each code of --na-values."""
    return frozenset(level_key(code.strip()) for code in na_values)


def is_missing(cell: str, na_keys: Collection[str]) -> bool:
    """Return whether a cell is a marker of a missing value, or has one of these `level_key`s."""
    return is_marker(cell) or bool(na_keys and level_key(cell) in na_keys)


def _may_have_separators(column: Collection[str]) -> bool:
    """Rule out a column of plain numbers and words in one search, instead of one for each cell."""
    text = "|".join(column)
    return bool(text.translate(_WITHOUT_PLAIN_CHARACTERS)) or bool(_TWO_POINTS.search(text))


def notation_of(column: Collection[str]) -> Notation | None:
    """Return the notation that a column shows beyond doubt, or None if it may be the plain one."""
    if not _may_have_separators(column):
        return None
    cells = set(column)
    telling = [cell for cell in cells if _SEPARATED.search(cell) and not AMBIGUOUS.fullmatch(cell)]
    if any(map(is_separated, telling)):
        possible = NOTATIONS
    elif telling and all(map(_readings, telling)):  # and not lists, as 1,2 is beside 1,2,3
        # Without a cell like 1.234,5, the 1.234 beside 0,5 may have been typed as a decimal.
        possible = [Notation(" ", ",")]
    else:
        return None
    numeric = [cell for cell in cells if _readings(cell)]
    for notation in possible:
        if all(notation.plain(cell) for cell in numeric):
            return notation
    return None


def plain_numbers(column: Collection[str], notation: Notation) -> dict[str, str]:
    """Return the plain spelling of each cell that this notation spells in another way."""
    respelt = {}
    for cell in set(column):
        plain = notation.plain(cell)
        if plain and plain != cell:
            respelt[cell] = plain
    # A further zero keeps the decimal 1,234 apart from a 1.234 that stands for 1234.
    return {cell: plain + "0" if plain in respelt else plain for cell, plain in respelt.items()}
