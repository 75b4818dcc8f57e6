"""Writes tables as TSV files that are safe to open in a spreadsheet."""

import csv
import io
import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from fsgl_cli.io.tables.cells import NUMBER


def _written(value: Any) -> str:
    if isinstance(value, str):  # a leading apostrophe keeps a spreadsheet from running it
        formula = value.lstrip("'")[:1] in ("=", "+", "-", "@") and not NUMBER.fullmatch(value)
        return f"'{value}" if formula else value
    if isinstance(value, bool | np.bool_):
        return str(bool(value)).lower()
    if value is None or math.isnan(value):
        return "n/a"
    return str(int(value)) if isinstance(value, int | np.integer) else repr(float(value))


def rows_bytes(header: Sequence[str], rows: Iterable[Iterable[Any]]) -> bytes:
    """Return a header and rows as a TSV file, with n/a for None and NaN, and numbers in full."""
    buffer = io.StringIO()
    writer = csv.writer(buffer, delimiter="\t", lineterminator="\n")
    writer.writerows(map(_written, row) for row in (header, *rows))
    return buffer.getvalue().encode()


def table_bytes(rows: Sequence[Mapping[str, Any]], header: Sequence[str] = ()) -> bytes:
    """Return rows that map names to values as a TSV file. The first row's names are the default."""
    names = list(header or rows[0])
    return rows_bytes(names, ([row.get(name) for name in names] for row in rows))


def as_rows(columns: Mapping[str, Any]) -> list[dict[str, Any]]:
    """Turn columns of equal length into a dictionary for each row."""
    return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]
