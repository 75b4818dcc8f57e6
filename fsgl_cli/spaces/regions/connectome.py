"""The space whose features are the connections between regions."""

import warnings
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache
from itertools import chain
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np

from fsgl_cli.arrays import Array
from fsgl_cli.errors import InputError, counted, in_prose, listing, suggestion
from fsgl_cli.io.regions.correlations import MOST_ZEROS, as_correlations
from fsgl_cli.io.regions.files import RegionFile
from fsgl_cli.io.regions.matrices import diagonal_of, symmetric
from fsgl_cli.io.regions.values import NamedValues, Names
from fsgl_cli.io.tables.cells import name_key
from fsgl_cli.io.tables.writing import rows_bytes
from fsgl_cli.model.connectivity_measures import (
    CORRELATION,
    FEWEST_REGIONS,
    PARTIAL,
    TANGENT,
    CorrelationMatrices,
    LearntMeasure,
)
from fsgl_cli.notices import notify
from fsgl_cli.options.values import Input
from fsgl_cli.spaces.base import Locate, Painter, SpaceWords, StoredFormat
from fsgl_cli.spaces.regions.base import (
    RegionFormat,
    RegionSpace,
    as_numbers,
    file_name,
    stored_table,
)
from fsgl_cli.spaces.regions.in_atlas import labels_in
from fsgl_cli.spaces.regions.matching import (
    are_renamed,
    are_serial_numbers,
    columns_of_regions,
    names_to_match,
    rows_of_labels,
)
from fsgl_cli.spaces.regions.parcellation import Parcellation
from fsgl_cli.spaces.regions.series import fisher_z_matrix, is_usable_volume

REFERENCE = "reference"  # the stem of the file that holds a learnt measure's reference
WORDS = SpaceWords(
    "connection",
    "connections",
    "connections that share a region and whose other ends are neighbours",
    {"n_regions": "Regions", "networks": "Mostly between"},
    {"region_1": "Peak: from", "region_2": "to"},
)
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


@cache
def _region_pairs(n_regions: int) -> Array:
    """Return the two regions of every possible connection, as (n_connections, 2), by its key."""
    return np.column_stack(np.triu_indices(n_regions, 1))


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


def _seed_regions(seeds: Sequence[str], regions: Parcellation) -> Array:
    """Return the indices of the regions that --seed names, by their names or their labels."""
    spellings = []
    for names in (regions.names, regions.in_files or (), regions.labels or ()):
        spellings.append([name_key(str(name)) for name in names])

    def regions_named(name: str) -> list[int]:
        for keys in spellings:
            if name_key(name) in keys:
                return [region for region, key in enumerate(keys) if key == name_key(name)]
        return []

    chosen = []
    for seed in seeds:
        seed_names = [seed] if regions_named(seed) else seed.split(",")  # a name may hold a comma
        for name in seed_names:
            if not regions_named(name):
                hint = suggestion(name, regions.names) or f" They are {listing(regions.names)}."
                raise InputError(f"--seed {name.strip()}: no region has that name.{hint}")
            chosen += regions_named(name)
    return np.array(chosen, dtype=int)


def _in_words(name: str) -> str:
    """Return a region's name for a sentence, in which a bare number could be taken for a count."""
    return f"region {name}" if name.isdecimal() else name


def _matrix_table(names: Sequence[str], matrix: Array) -> bytes:
    """Return an (n_regions, n_regions) matrix as a table, with the regions' names on both sides."""
    rows = []
    for name, row in zip(names, matrix.tolist(), strict=True):
        cells = [0 if value == 0 else value for value in row]  # "0" is shorter than "0.0"
        rows.append([name, *cells])
    return rows_bytes(["region", *names], rows)


class FileMatrices(NamedTuple):
    """The connectivity matrices of one file."""

    matrices: Iterator[Array]  # each (n_regions, n_regions), computed when it is asked for
    names: Names  # of the regions, if the file has any
    n_regions: int
    labels: tuple[int, ...] | None  # in an atlas, if the file has them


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

    def space(self, keys: Array) -> "Connectome":
        return Connectome(self, keys)

    def stored_space(self, stem: str, locate: Locate) -> "Connectome":
        inside = stored_table(stem, locate)
        first, second = _region_pairs(len(inside)).T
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
        reference = _matrix_table(self.regions.names, self.learnt.reference)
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
        stack = file.stack()
        if self.from_series:
            stack = self._time_by_regions(stack)

        def each_matrix() -> Iterator[Array]:
            for number, values in enumerate(stack.values, 1):
                where = f"{file.path}, number {number}" if file.n_volumes > 1 else str(file.path)
                if self.from_series:
                    file.run_lengths[number - 1] = int(is_usable_volume(values).sum())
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
        if len(image.run_lengths) < image.n_volumes:
            for position, series in enumerate(self._time_by_regions(image.stack()).values):
                image.run_lengths[position] = int(is_usable_volume(series).sum())
        lengths = [image.run_lengths[position] for position in range(image.n_volumes)]
        return [min(length, self.max_volumes or length) for length in lengths]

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


class Connectome(RegionSpace):
    """A space of connections. Their keys count along the rows of the matrix's upper triangle."""

    words = WORDS

    @property
    def ends(self) -> Array:
        """Each connection's two regions, as (n_features, 2)."""
        return np.asarray(_region_pairs(len(self.regions))[self.keys])

    def matrix(self, values: Array, blank: float = 0) -> Array:
        """Return (n_features, ...) values as a symmetric (n_regions, n_regions, ...) matrix.

        The diagonal, and the connections that are not features, hold `blank`.
        """
        n_regions = len(self.regions)
        matrix = np.full((n_regions, n_regions, *values.shape[1:]), blank, values.dtype)
        first, second = self.ends.T
        matrix[first, second] = values
        matrix[second, first] = values
        return matrix

    @property
    def _feature_indices(self) -> Array:
        """Each pair of regions' feature index, as (n_regions, n_regions), or -1 if it has none."""
        return self.matrix(np.arange(len(self)), -1)

    @property
    def edges(self) -> Array:
        """The pairs of connections that share a region, and whose other ends are neighbours."""
        if self.regions.neighbours is None:
            return np.empty((0, 2), dtype=np.int64)
        pairs = self._feature_indices[:, self.regions.neighbours].reshape(-1, 2)
        return np.asarray(pairs[(pairs >= 0).all(axis=1)])

    @property
    def n_fusion_columns(self) -> int:
        return len(_region_pairs(len(self.regions)))

    @property
    def groups(self) -> tuple[Array, list[str]]:
        """A group for each pair of networks."""
        names, network_of_region = self.regions.numbered_networks
        low, high = np.sort(network_of_region[self.ends], axis=1).T
        pair_names = [f"{first} to {second}" for first in names for second in names]
        return low * len(names) + high, pair_names

    @property
    def places(self) -> Array:
        """The names of each connection's two regions."""
        names = [_in_words(name) for name in self.regions.names]
        return np.asarray(np.array(names, dtype=object)[self.ends])

    def reading(self, options: Any) -> Self:
        from_series = bool(options.region_series)
        if bool(options.connectomes) == from_series:
            raise InputError("The model is of connectomes. Give --connectomes or --region-series.")
        measure = self.region_format.measure
        options.check_measure(of_model=measure)
        if from_series != self.region_format.from_series and measure == CORRELATION:
            notify(
                "Time series give Fisher's z, and matrices count as they stand. The model was "
                "fitted to the one and is given the other, so the matrices must hold z, and not r."
            )
        unnamed = Parcellation.read(options.regions) if options.regions else None
        region_format = replace(self.region_format, from_series=from_series, unnamed=unnamed)
        if options.max_volumes:
            region_format = replace(region_format, max_volumes=options.max_volumes)
        if options.connectome_values:
            region_format = replace(region_format, holds_z=options.connectome_values == "z")
        return replace(self, region_format=region_format)

    def _regions_in(self, file: RegionFile, table_path: Input) -> Parcellation:
        """Return the regions of --regions at `table_path`, or else those of the first file."""
        matrices, names, n_regions, labels = self.region_format.matrices(file)
        listed: Parcellation | None = self.region_format.regions
        if listed is not None:
            names = names_to_match(names, labels, listed)
            if not (names and are_renamed(names, listed)):
                return listed
            notify(
                f"{file.path} names its regions otherwise than {table_path}, so they are paired in "
                f"order: '{names[0]}' is '{listed.names[0]}', and so on. In another order, "
                "connections would get the wrong names, so check the order."
            )
            return replace(listed, in_files=names)
        if names is not None and (labels or not are_serial_numbers(names)):
            return Parcellation(names, labels)
        if self.region_format.atlas is not None:
            labels = labels_in(self.region_format.atlas)
            if labels and rows_of_labels(next(matrices), labels) is not None:
                return Parcellation(tuple(map(str, labels)), labels)
        return Parcellation(tuple(str(number) for number in range(1, n_regions + 1)))

    def suited_to(self, images: Sequence[RegionFile], mask: Any, resample: bool) -> Self:
        """Return the space of all the connections in the subjects' files, or of the seeds'."""
        regions = self._regions_in(images[0], mask.path)
        if len(regions) < FEWEST_REGIONS:
            raise InputError(f"{images[0].path}: {counted(len(regions), 'region')} are too few.")
        region_format = self.region_format.with_located_regions(regions)
        ends = _region_pairs(len(regions))
        keys = np.arange(len(ends))
        if region_format.seeds:
            seeds = _seed_regions(region_format.seeds, region_format.regions)
            keys = keys[np.isin(ends, seeds).any(axis=1)]
        space = replace(self, region_format=region_format, sorted_keys=keys)
        space.check(images, mask.path, resample)
        return space

    def check(self, images: Sequence[RegionFile], owner: Input, resample: bool) -> None:
        """Check the first file only. The others are checked as they are read."""
        next(self.rows(images[0]))

    def _columns_in(self, path: Input, found: FileMatrices, first: Array) -> Array:
        """Return each region's column in a file, or -1. `first` is the file's first matrix."""
        names = names_to_match(found.names, found.labels, self.regions)
        if names is None or are_serial_numbers(names):
            unnamed = self.region_format.unnamed
            if unnamed and len(unnamed) == found.n_regions:
                names = unnamed.names
            elif self.regions.labels:
                columns = rows_of_labels(first, self.regions.labels)
                if columns is not None:
                    notify(
                        "The files have empty rows for the labels that no region has. The other "
                        "rows are matched with the regions by their labels. Check that the atlas "
                        "is the one that made the matrices."
                    )
                    return columns
        columns = columns_of_regions(path, names, found.n_regions, self.regions)
        used_columns = columns[columns >= 0]
        if np.any(np.diff(used_columns) < 0):
            notify(
                "Some files have their regions in another order, and are matched by name. Nothing "
                "needs doing."
            )
        if found.n_regions > len(used_columns):
            notify(
                f"Some files have more regions than the {len(columns)} that are used. --regions "
                "lists the ones to use."
            )
        return columns

    def rows(self, image: RegionFile) -> Iterator[tuple[slice, Array]]:
        found = self.region_format.matrices(image)
        first_matrix = next(found.matrices)
        first, second = self._columns_in(image.path, found, first_matrix)[self.as_read.ends].T
        learnt = self.region_format.learnt
        is_absent = (first < 0) | (second < 0)
        for position, matrix in enumerate(chain([first_matrix], found.matrices)):
            values = np.where(is_absent, np.nan, matrix[first, second])
            if self.region_format.measure != CORRELATION:
                values = values.astype(np.float32)  # as the training subjects' are held
                values = (learnt.of(values) if learnt else values)[self.keys]
            yield slice(position, position + 1), values[None]

    def fits_float32(self, image: RegionFile) -> bool:
        return bool(self.region_format.measure != CORRELATION)

    @property
    def as_read(self) -> Self:
        """This space, or for a measure that needs the whole matrix, that of all connections."""
        if self.region_format.measure == CORRELATION:
            return self
        return self.with_keys(np.arange(len(_region_pairs(len(self.regions)))))

    def measured(
        self, X: Array, rows: Array, advance: Callable[[], None]
    ) -> tuple[Self, Array, CorrelationMatrices | None]:
        if self.region_format.measure == CORRELATION:
            return self, X, None
        matrices = CorrelationMatrices(self.region_format.measure, X, self.keys)
        learnt, features = matrices.measured(rows, advance)
        # Networks come from the correlations, since the mean of a tangent connection is zero.
        region_format = replace(self.as_read.completed_by(X, rows).region_format, learnt=learnt)
        return replace(self, region_format=region_format), features, matrices

    def _seed_profiles(self, training: Array) -> Array:
        """Return the standardised connections to the seeds, as (n_regions, n_seeds, n_subjects)."""
        sd = np.nanstd(training, axis=0)
        standardised = (training - np.nanmean(training, axis=0)) / np.where(sd > 0, sd, 1)
        seeds = _seed_regions(self.region_format.seeds, self.regions)
        features = self._feature_indices[:, seeds]
        return np.where(features[..., None] < 0, np.nan, standardised.T[features])

    def _mean_profiles(self, X: Array, rows: Array) -> Array:
        """Return the mean connectome of some rows of X, as (n_regions, n_regions)."""
        n_observed = sum(np.isfinite(X[row]) for row in rows)  # row by row, so as not to copy X
        total = sum(np.nan_to_num(X[row]) for row in rows)
        profiles = self.matrix(np.divide(total, n_observed), np.nan)
        np.fill_diagonal(profiles, np.nanmax(profiles, axis=1))
        return profiles

    def completed_by(self, X: Array, rows: Array) -> Self:
        """Return this space with any networks and neighbours that must be learnt from the maps.

        Regions are alike if their mean connections are, or with seeds, their connections to those.
        """
        regions = self.regions
        if regions.networks is not None and regions.neighbours is not None:
            return self
        with warnings.catch_warnings(action="ignore"):  # of regions without any data
            if self.region_format.seeds:
                profiles = self._seed_profiles(X[rows])
                what = "their connections to the seeds"
            else:
                profiles = self._mean_profiles(X, rows)
                what = "their mean connections"
        profiles = np.nan_to_num(profiles.astype(float)).reshape(len(regions), -1)
        return self.with_regions(regions.completed_by(profiles, what))

    def places_of_gaps(self, gaps: Array) -> list[str]:
        """Name the regions that have no data at all, or else blame single connections."""
        n_connections = np.bincount(self.ends.ravel(), minlength=len(self.regions))
        n_lacking = np.bincount(self.ends[gaps].ravel(), minlength=len(self.regions))
        empty = np.flatnonzero((n_lacking == n_connections) & (n_connections > 0))
        if not len(empty):
            return ["single connections"]
        return [_in_words(self.regions.names[region]) for region in empty]

    def files(self, stem: str, values: Array) -> dict[str, bytes]:
        return {file_name(stem): _matrix_table(self.regions.names, self.matrix(as_numbers(values)))}

    def stored_values(self, stem: str, locate: Locate) -> Array:
        first, second = self.ends.T
        return np.asarray(stored_table(stem, locate)[first, second])

    def image(self, values: Array) -> Any:
        import pandas as pd

        matrix = self.matrix(values)
        names = list(self.regions.names)
        return pd.DataFrame(matrix, names, names) if matrix.ndim == 2 else matrix

    def size_of(self, features: Array) -> dict[str, Any]:
        cluster = self.with_keys(self.keys[features])
        groups, names = cluster.groups
        commonest, _ = Counter(groups.tolist()).most_common(1)[0]
        return {"n_regions": len(np.unique(cluster.ends)), "networks": names[commonest]}

    def place_of(self, feature: int) -> dict[str, Any]:
        first, second = _region_pairs(len(self.regions))[self.keys[feature]]
        return {"region_1": self.regions.names[first], "region_2": self.regions.names[second]}

    def painter(self, background: Path | None = None) -> Painter:
        from fsgl_cli.spaces.regions.painters import MatrixPainter  # matplotlib is slow to import

        return MatrixPainter(self.regions)
