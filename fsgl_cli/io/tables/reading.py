"""The table reader, for delimited text, workbooks, and the files of SPSS and Stata."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import chain

from fsgl_cli.errors import InputError
from fsgl_cli.io.files import checksum_of, read_bytes
from fsgl_cli.io.tables import dialects
from fsgl_cli.io.tables.cells import (
    AMBIGUOUS,
    DECIMAL_COMMA,
    NUMBER,
    Notation,
    na_keys_of,
    notation_of,
    plain_numbers,
)
from fsgl_cli.io.tables.labelled import is_labelled, labelled_rows
from fsgl_cli.io.tables.layout import text_layout, width
from fsgl_cli.io.tables.table import Table
from fsgl_cli.io.tables.workbook import sheet_layout
from fsgl_cli.options.values import InMemory, Input

_XLSX = b"PK\x03\x04"
_OLD_EXCEL = b"\xd0\xcf\x11\xe0"


def _has_decimal_commas(
    rows: Sequence[Sequence[str]], notations: list[Notation], delimiter: str
) -> bool:
    """Return whether the file as a whole marks decimals by commas.

    This decides for the columns that show no notation. `notations` are those of the others.
    """
    decimal_marks = {notation.decimal for notation in notations if notation.thousands in ".,"}
    if "." in decimal_marks:
        return False
    with_commas = chain.from_iterable(row for row in rows if "," in "".join(row))
    numbers = [cell for cell in with_commas if "," in cell and DECIMAL_COMMA.fullmatch(cell)]
    is_likely = any(delimiter == ";" or not AMBIGUOUS.fullmatch(cell) for cell in numbers)
    if not is_likely and "," not in decimal_marks:
        return False
    has_decimal_point = any(
        "." in cell and NUMBER.fullmatch(cell) and not AMBIGUOUS.fullmatch(cell)
        for cell in chain.from_iterable(rows)
    )
    return not has_decimal_point


@dataclass(frozen=True)
class TableFile:
    """The bytes of a table's file as they were at one moment, which can be parsed in many ways."""

    path: Input
    data: bytes = field(repr=False)
    checksum: str

    @classmethod
    def read(cls, path: Input) -> "TableFile":
        """Open the file once. A table in memory has no bytes, and brings its own checksum."""
        if isinstance(path, InMemory):
            return cls(path, b"", path.checksum)
        data = read_bytes(path, dialects.MAX_BYTES)
        return cls(path, data, checksum_of([data]))


def read_table(
    path: Input,
    na_values: Sequence[str] = (),
    expected: Sequence[str] = (),
    sheet: str | None = None,
    encoding: str | None = None,
) -> Table:
    """Read a table in any format, with the options of `parse_table`."""
    return parse_table(TableFile.read(path), na_values, expected, sheet, encoding)


def parse_table(
    file: TableFile,
    na_values: Sequence[str] = (),
    expected: Sequence[str] = (),
    sheet: str | None = None,
    encoding: str | None = None,
) -> Table:
    """Return the table in delimited text, a workbook, or a file of SPSS or Stata.

    `expected` holds names that the header may have, to tell it from a title or a cover.
    Text has no sheets and ignores `sheet`, for a run hands seedmap's table to its later steps.
    """
    path = file.path
    data = file.data
    delimiter = ""
    if data.startswith(_OLD_EXCEL):
        raise InputError(f"{path}: an old or protected Excel file. Save it as xlsx or CSV.")
    na_keys = na_keys_of(na_values)
    codes: dict[str, dict[str, float]] = {}
    non_answers: dict[str, dict[float, str]] = {}
    if isinstance(path, InMemory):
        header = path.value[0]
        body = list(enumerate(path.value[1:], 2))
    elif data.startswith(_XLSX):
        header, body = sheet_layout(path, data, expected, sheet)
    elif is_labelled(data):
        header, body, codes, non_answers = labelled_rows(path, data, encoding, na_keys)
    else:
        text = dialects.text_rows(path, data, encoding)
        header, body = text_layout(path, text, expected)
        delimiter = text.delimiter
    if not body:
        raise InputError(f"{path}: expected a header and at least one row.")
    header = header[: width(header)]
    rows = tuple(tuple(cells + [""] * len(header))[: len(header)] for _, cells in body)
    notations = []
    respelt = {}
    uses = Counter(header)
    for name, column in zip(header, zip(*rows, strict=True), strict=True):
        notation = notation_of(column) if uses[name] == 1 else None
        if notation:
            notations.append(notation)
            respelt[name] = plain_numbers(column, notation)
    decimal_comma = _has_decimal_commas(rows, notations, delimiter)
    lines = tuple(line for line, _ in body)
    return Table(
        path,
        tuple(header),
        rows,
        lines,
        na_keys,
        decimal_comma,
        respelt,
        codes,
        non_answers,
        file.checksum,
    )
