"""The format of connectivity matrices and of the regions' time series: how their files are read."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from fsgl_cli.arrays import Array
from fsgl_cli.errors import InputError, counted, in_prose
from fsgl_cli.io.regions.correlations import MOST_ZEROS, as_correlations
from fsgl_cli.io.regions.files import RegionFile
from fsgl_cli.io.regions.matrices import diagonal_of, symmetric
from fsgl_cli.io.regions.values import NamedValues
from fsgl_cli.model.connectivity_measures import (
    CORRELATION,
    PARTIAL,
    TANGENT,
    LearntMeasure,
)
from fsgl_cli.notices import notify
from fsgl_cli.options.values import Input
from fsgl_cli.spaces.base import Locate, StoredFormat
from fsgl_cli.spaces.regions.base import (
    RegionFormat,
    file_name,
    stored_table,
)
from fsgl_cli.spaces.regions.connectome import Connectome, FileMatrices, matrix_table, region_pairs
from fsgl_cli.spaces.regions.matching import (
    are_serial_numbers,
)
from fsgl_cli.spaces.regions.parcellation import Parcellation
from fsgl_cli.spaces.regions.series import fisher_z_matrix, is_usable_volume

REFERENCE = "reference"  # the stem of the file that holds a learnt measure's reference
HOW_TO_READ = {
    PARTIAL: "A connection here is a partial correlation: what two regions share once all the "
    "other regions are accounted for. It changes with the set of regions, and need not have the "
    "sign of their plain correlation.",
    TANGENT: "A connection here is in tangent space: it is positive where two regions are coupled "
    "more strongly than in the training subjects' mean, and negative where more weakly. It depends "
    "on the whole matrix, so it is not the two regions' correlation, which may not differ at all.",
}
UNKNOWN_LENGTHS = (
    "It also depends on the number of volumes in the run, which a matrix does not show. If that "
    "number is related to the outcome, as it can be after scrubbing, it must be a covariate."
)


def _without_empty_regions(matrix: Array) -> Array:
    """Set to NaN the rows and columns that hold only zeros, unless the matrix is sparse.

    Some programs give a flat region correlations of 0, but in a sparse matrix 0 is a value.
    """
    is_zero = matrix == 0
    is_empty = (is_zero | np.isnan(matrix)).all(axis=1)
    has_data = ~is_empty
    if 1 < has_data.sum() < len(matrix) and is_zero[np.ix_(has_data, has_data)].mean() < MOST_ZEROS:
        matrix[is_empty] = np.nan
        matrix[:, is_empty] = np.nan
    return matrix


@dataclass(frozen=True, eq=False, kw_only=True)
class Connectomes(RegionFormat):
    """The format of connectivity matrices, or of the regions' time series that give them."""

    from_series: bool
    seeds: tuple[str, ...] = ()  # if any, only these regions' connections are features
    unnamed: Parcellation | None = None  # the regions of new files that have no names
    measure: str = CORRELATION
    holds_z: bool = False  # whether matrices must be turned back from Fisher's z for the measure
    max_volumes: int | None = None  # to which longer series are cut
    learnt: LearntMeasure | None = None  # until a measure is learnt, files give their correlations

    @classmethod
    def from_stored(cls, regions: Parcellation, settings: dict[str, Any], locate: Locate) -> Self:
        """Rebuild the format from what `stored` gave."""
        measure = settings.get("measure", CORRELATION)
        learnt = None
        if measure != CORRELATION:
            learnt = LearntMeasure(measure, settings["shrinkage"], stored_table(REFERENCE, locate))
        return cls(
            regions=regions,
            from_series=settings["from_series"],
            seeds=tuple(settings["seeds"]),
            measure=measure,
            holds_z=settings.get("holds_z", False),
            max_volumes=settings.get("max_volumes"),
            learnt=learnt,
        )

    def open(self, path: Input) -> RegionFile:
        return RegionFile.open(path, square=not self.from_series, is_for_all=True)

    def open_map(self, path: Input, role: str) -> RegionFile:
        file = RegionFile.open(path, square=not self.from_series)
        if file.n_volumes > 1:
            raise InputError(f"{path}: a stack of {file.n_volumes}, but {role} must be one.")
        return file

    def titles(self, image: RegionFile) -> Sequence[str]:
        return image.titles

    def space(self, keys: Array) -> Connectome:
        return Connectome(self, keys)

    def stored_space(self, stem: str, locate: Locate) -> Connectome:
        inside = stored_table(stem, locate)
        first, second = region_pairs(len(inside)).T
        return self.space(np.flatnonzero(inside[first, second]))

    def _stored_entries(self) -> dict[str, Any]:
        settings = {"from_series": self.from_series, "seeds": self.seeds, "measure": self.measure}
        if self.learnt:
            settings |= {"shrinkage": self.learnt.shrinkage, "holds_z": self.holds_z}
        if self.max_volumes:
            settings["max_volumes"] = self.max_volumes
        return {"connectomes": settings}

    def stored(self) -> StoredFormat:
        if self.learnt is None:
            return super().stored()
        assert self.regions is not None
        reference = matrix_table(self.regions.names, self.learnt.reference)
        return super().stored()._replace(files={file_name(REFERENCE): reference})

    def _time_by_regions(self, series: NamedValues) -> NamedValues:
        """Return a stack of series as (n_subjects, n_volumes, n_regions), however it lies.

        Where neither the format nor names tell, the rows are time unless only they are as many as
        the regions. Numbers at the start of the rows may count either.
        """
        if series.is_oriented or (series.columns and not are_serial_numbers(series.columns)):
            return series
        _, n_rows, n_columns = series.values.shape
        n_expected = len(self.unnamed or self.regions or ())
        has_named_rows = series.rows is not None and not all(map(str.isdecimal, series.rows))
        has_a_row_each = n_rows == n_expected and n_columns != n_expected
        if not series.columns and (has_named_rows or has_a_row_each):
            return NamedValues(series.values.transpose(0, 2, 1), series.rows)
        if n_rows < n_columns and not n_expected:
            notify(
                "Each file of time series has more columns than rows, and its columns are taken "
                "for the regions. If they are time, give --regions, which says how many there are."
            )
        return NamedValues(series.values, series.columns)

    def _series(self, file: RegionFile) -> NamedValues:
        """Read a file's time series, and note their lengths in it."""
        stack = self._time_by_regions(file.stack())
        file.run_lengths[:] = [int(is_usable_volume(series).sum()) for series in stack.values]
        return stack

    def _matrix(self, where: str, found: NamedValues) -> Array:
        """Return one subject's matrix. For a measure that is learnt, it holds correlations."""
        if self.from_series:
            z = fisher_z_matrix(where, found.values, self.max_volumes)
            return z if self.measure == CORRELATION else np.tanh(z)
        matrix = _without_empty_regions(symmetric(where, found))
        if self.measure == CORRELATION:
            return matrix
        return as_correlations(where, matrix, diagonal_of(where, found), self.holds_z)

    def matrices(self, file: RegionFile) -> FileMatrices:
        """Read a file's matrices, or compute them from its time series."""
        stack = self._series(file) if self.from_series else file.stack()

        def each_matrix() -> Iterator[Array]:
            for number, values in enumerate(stack.values, 1):
                where = f"{file.path}, number {number}" if file.n_volumes > 1 else str(file.path)
                yield self._matrix(where, stack._replace(values=values))

        names = stack.columns
        if names is None or (stack.rows and are_serial_numbers(names)):
            names = stack.rows
        return FileMatrices(each_matrix(), names, stack.values.shape[2], stack.labels)

    @property
    def has_run_lengths(self) -> bool:
        return self.from_series

    @property
    def depends_on_run_length(self) -> bool:
        return self.measure != CORRELATION

    def run_lengths(self, image: RegionFile) -> list[int]:
        if not image.run_lengths:
            self._series(image)
        return [min(length, self.max_volumes or length) for length in image.run_lengths]

    @property
    def how_to_read(self) -> str:
        if self.measure == CORRELATION:
            return ""
        meaning = HOW_TO_READ[self.measure]
        return meaning if self.from_series else f"{meaning} {UNKNOWN_LENGTHS}"

    @property
    def _cutting_methods(self) -> list[str]:
        """The sentence on --max-volumes, if it was given."""
        if not (self.from_series and self.max_volumes):
            return []
        return [f"Runs were cut to their first {self.max_volumes:,} usable volumes."]

    @property
    def short_methods(self) -> str:
        return " ".join([*self._cutting_methods, self._short_measure])

    @property
    def _short_measure(self) -> str:
        if self.measure == PARTIAL:
            return "Connections were partial correlations, from shrunk correlation matrices."
        if self.measure == TANGENT:
            return (
                "Connections were in tangent space (Varoquaux et al. 2010), as deviations of "
                "shrunk correlation matrices from the training subjects' mean."
            )
        return "Connections were Fisher z-transformed correlations." if self.from_series else ""

    @property
    def _measure_methods(self) -> list[str]:
        """The sentence on what a measure has learnt, if anything."""
        if self.learnt is None:
            return []
        learning = (
            "Each correlation matrix was shrunk toward the identity, by the summed variance of the "
            "correlations between training subjects over their summed mean square "
            f"({self.learnt.shrinkage:.2f} in the whole training set)"
        )
        if self.measure == TANGENT:
            learning += (
                ", and projected at the geometric mean of those subjects' arithmetic and harmonic "
                "mean matrices, so that a connection is a deviation from that mean and depends on "
                "all regions"
            )
        return [f"{learning}; this was learnt without the outcome, and again in any outer fold."]

    @property
    def methods(self) -> list[str]:
        assert self.regions is not None
        values = "the Fisher z of the correlations" if self.from_series else "the connections"
        if self.measure == PARTIAL:
            values = "the partial correlations"
        elif self.measure == TANGENT:
            values = "the tangent-space connections (Varoquaux et al. 2010)"
        features = f"{values} between {counted(len(self.regions), 'region')}"
        if self.seeds:
            features += f", of which those of {in_prose(self.seeds)} were kept"
        return [
            f"The features were {features}.",
            *self._cutting_methods,
            *self._measure_methods,
            *self.regions.methods("Each pair"),
        ]
