"""Matrices and regions' time series. Each file is handed to the reader of its format."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from io import BytesIO
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple, Self

import nibabel as nib
import numpy as np
from numpy.lib import format as npy

from fsgl_cli.arrays import Array
from fsgl_cli.errors import InputError
from fsgl_cli.io.bids.confounds import read_outliers
from fsgl_cli.io.bids.layout import outliers_beside
from fsgl_cli.io.files import check_readable, decode, open_readable, read_at_most, read_bytes
from fsgl_cli.io.images.streams import Compression, open_file
from fsgl_cli.io.regions import afni, variables
from fsgl_cli.io.regions.matrices import subjects_first
from fsgl_cli.io.regions.text import read_grid, text_cells
from fsgl_cli.io.regions.values import NamedValues
from fsgl_cli.io.regions.vectors import TRIANGLES, unfolded
from fsgl_cli.io.selectors import split_selector
from fsgl_cli.io.surfaces.cifti import is_cifti
from fsgl_cli.io.tables.dialects import MAX_BYTES
from fsgl_cli.notices import notify
from fsgl_cli.options.values import InMemory, Input

_OF_ARRAYS = (".npy", ".npz", ".mat")


class _Wanted(NamedTuple):
    """What to read from a file. The last two come from the brackets of FILE[NAME]."""

    square: bool  # matrices, or else time series
    name: str | None = None  # of a variable, a matrix or a statistic
    triangle: str | None = None  # which one each row holds

    @classmethod
    def of(cls, square: bool, selector: str | None) -> Self:
        """Parse a selector such as Z, upper or r,upper."""
        parts = [part.strip() for part in (selector or "").split(",")]
        triangle = parts.pop() if square and parts[-1] in TRIANGLES else None
        return cls(square, ",".join(parts) or None, triangle)


@contextmanager
def _reading(path: Path, kind: str) -> Iterator[None]:
    try:
        yield
    except (InputError, MemoryError):
        raise
    except NotImplementedError:
        raise InputError(f"{path}: MATLAB's format 7.3. Save it again with '-v7'.") from None
    except Exception as error:  # anything can be wrong with a foreign file
        raise InputError(f"{path}: cannot be read as {kind} ({error}).") from None


def _as_stack(path: Input, found: NamedValues, wanted: _Wanted) -> NamedValues:
    """Return what a reader found with the shape (n_subjects, n_rows, n_columns)."""
    values = found.values
    if wanted.square and values.ndim == 1:
        values = values[None]
    if not variables.is_numeric(values) or values.ndim not in (2, 3) or not values.size:
        raise InputError(
            f"{path}: expected numbers in two or three dimensions, but found "
            f"{values.dtype} of shape {values.shape}."
        )
    if values.ndim == 2 and wanted.square:
        return unfolded(path, found._replace(values=values), wanted.triangle)
    if values.ndim == 2:
        return found._replace(values=values[None])
    if wanted.square:
        return found._replace(values=subjects_first(path, values))
    return found


def _only_array(path: Input, found: NamedValues, wanted: _Wanted) -> NamedValues:
    """Return the stack of a format that has nothing to choose from."""
    if wanted.name is not None:
        raise InputError(f"{path}: it holds one array, so [{wanted.name}] chooses nothing.")
    return _as_stack(path, found, wanted)


def _cifti(path: Path, square: bool) -> NamedValues:
    """Read a pconn file if `square`, and else a ptseries file."""
    with open_file(path) as file, _reading(path, "CIFTI"):
        if not is_cifti(file.contents(nib.Nifti2Header.sizeof_hdr)):
            nib.load(path)  # raises if it is no image at all
            raise InputError(f"{path}: a volume, and not a file of regions. Give it to --images.")
        file.stream.seek(0)
        is_plain = file.compression is Compression.NONE
        image = nib.Cifti2Image.from_stream(file.stream if is_plain else BytesIO(file.contents()))
        rows, columns = (image.header.get_axis(k) for k in (0, 1))
        are_parcels = [isinstance(axis, nib.cifti2.ParcelsAxis) for axis in (rows, columns)]
        if are_parcels != [square, True]:
            raise InputError(f"{path}: expected a CIFTI {'pconn' if square else 'ptseries'} file.")
        row_names = tuple(map(str, rows.name)) if square else None
        return NamedValues(image.get_fdata(), tuple(map(str, columns.name)), row_names)


def _in_memory(value: Any, square: bool) -> NamedValues:
    """Return an array, or the values of a DataFrame with its names."""
    if not hasattr(value, "columns"):
        return NamedValues(np.asarray(value))
    columns = tuple(map(str, value.columns))
    rows = tuple(map(str, value.index))
    is_named = square and rows != tuple(map(str, range(len(rows))))
    return NamedValues(value.to_numpy(dtype=float), columns, rows if is_named else None)


def _mapped_array(stream: BinaryIO) -> Array:
    """Map a .npy file into memory, since a stack of all subjects' matrices can be large.

    `np.load` can map only a file that it is given by name, which it then opens three times.
    """
    if npy.read_magic(stream) == (1, 0):
        shape, is_fortran, dtype = npy.read_array_header_1_0(stream)
    else:
        shape, is_fortran, dtype = npy.read_array_header_2_0(stream)
    if dtype.hasobject:
        raise ValueError("it holds Python objects, and not numbers")
    return np.memmap(stream, dtype, "r", stream.tell(), shape, "F" if is_fortran else "C")


def _from_variables(path: Path, found: variables.Variables, wanted: _Wanted) -> NamedValues:
    if wanted.name in (None, "Z") and variables.is_conn_result(found):
        if not wanted.square:
            raise InputError(f"{path}: CONN's matrices, not time series. Give it to --connectomes.")
        return variables.conn_matrices(path, found)
    is_one_matrix_each = wanted.square and not wanted.triangle
    array = variables.chosen_array(path, found, wanted.name, is_one_matrix_each)
    stack = _as_stack(path, NamedValues(np.asarray(array)), wanted)
    return variables.with_names(stack, found)


def _from_text(path: Path, data: bytes, wanted: _Wanted) -> NamedValues:
    text = decode(path, data)
    if afni.is_netcc(text):
        if not wanted.square:
            raise InputError(f"{path}: AFNI's matrices, not time series. Give it to --connectomes.")
        return _as_stack(path, afni.read_netcc(path, text, wanted.name), wanted)
    cells = text_cells(path, text)
    if not wanted.square and afni.is_netts(path, text):
        return _only_array(path, afni.read_netts(path, cells), wanted)
    if afni.roistats_headings(cells) and not wanted.square:
        return _as_stack(path, afni.read_roistats(path, cells, wanted.name), wanted)
    return _only_array(path, read_grid(path, cells, wanted.square), wanted)


def _matlab_or_text(path: Path, wanted: _Wanted) -> NamedValues:
    """Read a .mat file, which is binary if MATLAB wrote it and text if FSL did."""
    with open_readable(path) as stream:
        is_binary = b"\0" in stream.read(256)
        stream.seek(0)
        if not is_binary:
            return _from_text(path, read_at_most(path, stream, MAX_BYTES), wanted)
        with _reading(path, "a MATLAB file"):
            found = variables.matlab_variables(stream)
    return _from_variables(path, found, wanted)


def _read_stack(source: Input, wanted: _Wanted) -> NamedValues:
    if isinstance(source, InMemory):
        return _only_array(source, _in_memory(source.value, wanted.square), wanted)
    name = source.name.lower()
    if name.endswith((".nii", ".nii.gz")):
        return _only_array(source, _cifti(source, wanted.square), wanted)
    if name.endswith(".npy"):
        with open_readable(source) as stream, _reading(source, "a NumPy array"):
            array = _mapped_array(stream)
        return _only_array(source, NamedValues(array), wanted)
    if name.endswith(".npz"):
        with open_readable(source) as stream, _reading(source, "NumPy arrays"):
            found = variables.numpy_variables(stream)
        return _from_variables(source, found, wanted)
    if name.endswith(".mat"):
        return _matlab_or_text(source, wanted)
    return _from_text(source, read_bytes(source, MAX_BYTES), wanted)


def _without_outliers(series: NamedValues, path: Path, outlier_file: Path) -> NamedValues:
    """Drop the volumes that XCP-D filled in by interpolation, as its own matrices do."""
    n_volumes = series.values.shape[1]
    outliers = read_outliers(outlier_file, path, n_volumes)
    if len(outliers) != n_volumes or not outliers.any():  # it removed them, or there are none
        return series
    notify(
        "The volumes that XCP-D's _outliers.tsv files mark were interpolated, and are left out of "
        "the correlations. They are not real data, so nothing needs doing."
    )
    return series._replace(values=series.values[:, ~outliers])


@dataclass(frozen=True)
class RegionFile:
    """One subject's matrix or time series, or a stack of them for all subjects."""

    path: Input  # without the brackets of FILE[NAME]
    wanted: _Wanted
    outlier_file: Path | None = None  # XCP-D's, beside its series
    n_volumes: int = 1  # the number of subjects, under the name that all formats share
    titles: tuple[str, ...] = ()  # of each subject's matrix, if the file names them
    parsed: NamedValues | None = field(default=None, compare=False, repr=False)
    n_bytes: int = field(default=0, compare=False)  # of a stack, which is read whole
    # The usable volumes of each series, once they were read, so that text is not parsed again.
    run_lengths: list[int] = field(default_factory=list, compare=False, repr=False)

    @classmethod
    def open(cls, path: Input, square: bool, is_for_all: bool = False) -> Self:
        """Open a file of matrices if `square`, and else of time series.

        One subject's text is parsed only when it is read. Text that `is_for_all` the subjects is
        parsed now to count them, and is kept because parsing it is slow.
        """
        if isinstance(path, InMemory):
            file = cls(path, _Wanted(square))
            is_text = False
        else:
            path, selector = split_selector(path)
            may_be_of_xcpd = not square and "_timeseries." in path.name
            outlier_file = outliers_beside(path) if may_be_of_xcpd else None
            file = cls(path, _Wanted.of(square, selector), outlier_file)
            is_text = not path.name.lower().endswith(_OF_ARRAYS)
            if is_text and not is_for_all:
                check_readable(path)
                return file
        stack = file._read()
        parsed = stack if is_text else None
        values = stack.values
        return replace(
            file, n_volumes=len(values), titles=stack.titles, parsed=parsed, n_bytes=values.nbytes
        )

    @property
    def files(self) -> tuple[Input, ...]:
        """Every file that the values depend on."""
        return (self.path, self.outlier_file) if self.outlier_file else (self.path,)

    def _read(self) -> NamedValues:
        stack = _read_stack(self.path, self.wanted)
        if self.outlier_file and isinstance(self.path, Path):
            return _without_outliers(stack, self.path, self.outlier_file)
        return stack

    def stack(self) -> NamedValues:
        """Return the values, shape (n_subjects, n_rows, n_columns), with their names."""
        stack = self.parsed or self._read()
        if len(stack.values) != self.n_volumes:
            raise InputError(
                f"{self.path}: it holds {len(stack.values)} matrices, and not {self.n_volumes}. "
                "Give one file for all subjects by a path without a {COLUMN}."
            )
        return stack
