"""Files with a row for each volume: tables with a header, and bare numbers such as motion files."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np

from fsgl_cli.arrays import Array
from fsgl_cli.errors import InputError, counted
from fsgl_cli.io.files import decode
from fsgl_cli.io.tables.reading import TableFile, parse_table
from fsgl_cli.io.tables.table import Table
from fsgl_cli.options.values import Input

FD = "framewise_displacement"
FILTERED_FD = f"{FD}_filtered"  # without breathing; XCP-D censors by it
TRANSLATIONS = ["trans_x", "trans_y", "trans_z"]
ROTATIONS = ["rot_x", "rot_y", "rot_z"]
HEAD_RADIUS = 50  # mm, on which Power et al. (2012) turn rotations into distances
# The displacement from rotations over that from shifts. The wrong unit is out by a factor of 57.
LEAST_TURNING, MOST_TURNING = 0.03, 10.0
RESTLESS_MM = 0.3  # from rotations alone, in the median volume
_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)(e[+-]?\d+)?|nan|n/?a", re.IGNORECASE | re.ASCII)


@dataclass(frozen=True)
class MotionFormat:
    """How one program writes its motion parameters in a file without a header."""

    program: str
    file_name: str  # a pattern, since the numbers alone do not show their order or units
    columns: list[str]
    degrees: bool
    names_columns: bool = True  # or else they are column_1 and so on, as in any bare file


_AFNI_NAME = r"(?!.*deriv).*(dfile|motion|volreg).*\.1D"
_AFNI_COLUMNS = ["rot_z", "rot_x", "rot_y", "trans_z", "trans_x", "trans_y"]
_HCP_NAME = r".*Movement_Regressors(_dt)?\.txt"
_HCP_COLUMNS = [name + end for end in ("", "_derivative1") for name in TRANSLATIONS + ROTATIONS]
_MOTION_FORMATS = (
    MotionFormat("SPM", r"rp_.*\.txt", TRANSLATIONS + ROTATIONS, degrees=False),
    MotionFormat("FSL", r".*\.par", ROTATIONS + TRANSLATIONS, degrees=False),
    MotionFormat("AFNI", _AFNI_NAME, _AFNI_COLUMNS, degrees=True),
    MotionFormat("AFNI", _AFNI_NAME, ["volume", *_AFNI_COLUMNS, "rmsold", "rmsnew"], degrees=True),
    MotionFormat("the HCP", _HCP_NAME, _HCP_COLUMNS, degrees=True, names_columns=False),
    MotionFormat("the HCP", _HCP_NAME, _HCP_COLUMNS[:6], degrees=True, names_columns=False),
)


def _key(name: str) -> str:
    """Return what spellings share, as fMRIPrep's FramewiseDisplacement and its later name do."""
    return re.sub(r"[\s_-]", "", name.casefold())


@dataclass(frozen=True)
class ConfoundColumns:
    """The named columns of a file that has a row for each volume."""

    path: Path
    names: Sequence[str]
    lines: Sequence[int]  # of each row in the file
    numbers: Callable[[str], Array]  # of the column with that name; NaN where missing
    motion: MotionFormat | None = None

    def find(self, name: str) -> str | None:
        """Return a column's name as this file spells it, or None if it has no such column."""
        if name in self.names:
            return name
        return next((found for found in self.names if _key(found) == _key(name)), None)

    def starting_with(self, prefix: str) -> list[str]:
        """Return the names that start with a prefix, however it is spelt."""
        return [name for name in self.names if _key(name).startswith(_key(prefix))]

    def _steps(self) -> tuple[Array, Array]:
        """Return the mm moved since the last volume by shifts and by rotations, each (n_rows,)."""
        assert self.motion is not None
        own = dict(zip(self.motion.columns, self.names, strict=True))
        shifts, turns = (
            np.abs(np.diff([self.numbers(own[n]) for n in names], prepend=np.nan)).sum(axis=0)
            for names in (TRANSLATIONS, ROTATIONS)
        )
        return shifts, HEAD_RADIUS * (np.deg2rad(turns) if self.motion.degrees else turns)

    def displacement(self) -> Array | None:
        """Return the framewise displacement in mm, shape (n_rows,), or None if it is unknown.

        It is computed from a motion file's six parameters, or else taken as the table states it.
        """
        if self.motion:
            shifts, turns = self._steps()
            return np.asarray(shifts + turns)
        name = self.find(FILTERED_FD) or self.find(FD)
        return self.numbers(name) if name else None

    @property
    def unit_fault(self) -> str | None:
        """Why a motion file's rotations cannot be in the unit that its name implies."""
        if self.motion is None or len(self.lines) < 2:
            return None
        shifts, turns = (float(np.median(np.nan_to_num(steps[1:]))) for steps in self._steps())
        too_small = self.motion.degrees and 0 < turns < LEAST_TURNING * shifts
        if not too_small and turns <= max(MOST_TURNING * shifts, RESTLESS_MM):
            return None
        if not self.motion.degrees:
            unit = "radians"
            likely = "in degrees, or in other columns"
        else:
            unit = "degrees"
            likely = "in radians, or in other columns" if too_small else "in other columns"
        return (
            f"its name makes it a motion file of {self.motion.program}, with rotations in "
            f"{unit}, but they seem to be {likely}. Use the file under the name that its "
            "program gave it, or convert it"
        )


def _not_a_number(path: Input, line: int, cell: str) -> InputError:
    return InputError(f"{path}, line {line}: found '{cell}', expected a number. Mend the file.")


def _table_numbers(table: Table, name: str) -> Array:
    # The table's own message would advise options that apply only to subjects' tables.
    for line, cell in zip(table.lines, table.text(name), strict=True):
        if not (_NUMBER.fullmatch(cell.replace("\u2212", "-")) or table.is_missing(cell)):
            raise _not_a_number(table.path, line, cell)
    return table.numbers(name)


def _cells(line: str) -> list[str]:
    """Split a line. Commas separate cells only if nothing else does, and else mark decimals."""
    if line.startswith('"'):
        return re.findall(r'"\s*([^"]*?)\s*"', line) or [line]
    cells = re.split(r"\s*;\s*|\s*,\s+|\s+,?\s*", line.strip(" \t,;"))
    return cells if len(cells) > 1 else cells[0].split(",")


def _is_one_column_of_decimals(lines: list[str]) -> bool:
    """Return whether each line is one number, as 0,25 is. 0,1 may be two columns of flags."""
    return all(re.fullmatch(r"[+-]?\d+(,\d+)?", line) for line in lines) and any(
        re.search(r",\d\d", line) for line in lines
    )


def _values(path: Path, rows: dict[int, list[str]], width: int) -> Array:
    for line, cells in rows.items():
        if len(cells) != width:
            raise InputError(
                f"{path}, line {line}: {counted(len(cells), 'value')}, but the first row has "
                f"{width}. Mend the file."
            )
        for cell in cells:
            if not _NUMBER.fullmatch(cell):
                raise _not_a_number(path, line, cell)
    return np.array(
        [
            [np.nan if cell[0] in "nN" else float(cell.replace(",", ".")) for cell in cells]
            for cells in rows.values()
        ]
    )


def _bare_numbers(path: Path, text: str, n_volumes: int) -> ConfoundColumns | None:
    """Read a file of numbers alone, or return None if it has a header. # starts a comment."""
    lines = {k: line.strip() for k, line in enumerate(text.splitlines(), 1) if line.strip()}
    numbered = [k for k, line in lines.items() if line[0] != "#"]
    first = _cells(lines[numbered[0]]) if numbered else []
    if not first or not all(_NUMBER.fullmatch(cell) for cell in first):
        return None
    width = len(first)
    is_count = first in ([str(k + start) for k in range(width)] for start in (0, 1))
    if width > 1 and is_count and len(numbered) == n_volumes + 1:
        return None  # columns that are named by their numbers, as pandas writes them
    rows = {k: _cells(lines[k]) for k in numbered}
    if _is_one_column_of_decimals([lines[k] for k in numbered]):
        rows = {k: [lines[k]] for k in numbered}
        width = 1
    values = _values(path, rows, width)
    known = (f for f in _MOTION_FORMATS if re.fullmatch(f.file_name, path.name, re.IGNORECASE))
    motion = next((found for found in known if len(found.columns) == width), None)
    names = _cells(lines.get(numbered[0] - 1, "").lstrip("#"))  # NumPy's header is a comment
    if motion and motion.names_columns:
        names = motion.columns
    elif not all(names) or not len(names) == len(set(names)) == width:
        names = [f"column_{k + 1}" for k in range(width)]
    return ConfoundColumns(
        path, names, numbered, lambda name: values[:, names.index(name)].copy(), motion
    )


def read_columns(path: Path, n_volumes: int) -> ConfoundColumns:
    """Read a confound table or a motion file. `n_volumes` tells a header of numbers from a row."""
    file = TableFile.read(path)
    data = file.data
    is_workbook = data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0"))
    bare = None if is_workbook else _bare_numbers(path, decode(path, data), n_volumes)
    if bare:
        return bare
    table = parse_table(file)
    return ConfoundColumns(path, table.header, table.lines, partial(_table_numbers, table))
