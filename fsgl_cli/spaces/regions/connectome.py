"""The space whose features are the connections between regions."""

import warnings
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import cache
from itertools import chain
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np

from fsgl_cli.arrays import Array
from fsgl_cli.errors import InputError, counted, listing, suggestion
from fsgl_cli.io.regions.files import RegionFile
from fsgl_cli.io.regions.values import Names
from fsgl_cli.io.tables.cells import name_key
from fsgl_cli.io.tables.writing import rows_bytes
from fsgl_cli.model.connectivity_measures import (
    CORRELATION,
    FEWEST_REGIONS,
    CorrelationMatrices,
)
from fsgl_cli.notices import notify
from fsgl_cli.options.values import Input
from fsgl_cli.spaces.base import Locate, Painter, SpaceWords
from fsgl_cli.spaces.regions.base import (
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

WORDS = SpaceWords(
    "connection",
    "connections",
    "connections that share a region and whose other ends are neighbours",
    {"n_regions": "Regions", "networks": "Mostly between"},
    {"region_1": "Peak: from", "region_2": "to"},
)


@cache
def region_pairs(n_regions: int) -> Array:
    """Return the two regions of every possible connection, as (n_connections, 2), by its key."""
    return np.column_stack(np.triu_indices(n_regions, 1))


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


def matrix_table(names: Sequence[str], matrix: Array) -> bytes:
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


class Connectome(RegionSpace):
    """A space of connections. Their keys count along the rows of the matrix's upper triangle."""

    words = WORDS

    @property
    def ends(self) -> Array:
        """Each connection's two regions, as (n_features, 2)."""
        return np.asarray(region_pairs(len(self.regions))[self.keys])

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
        return len(region_pairs(len(self.regions)))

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
        ends = region_pairs(len(regions))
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
        return self.with_keys(np.arange(len(region_pairs(len(self.regions)))))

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
        return {file_name(stem): matrix_table(self.regions.names, self.matrix(as_numbers(values)))}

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
        first, second = region_pairs(len(self.regions))[self.keys[feature]]
        return {"region_1": self.regions.names[first], "region_2": self.regions.names[second]}

    def painter(self, background: Path | None = None) -> Painter:
        from fsgl_cli.spaces.regions.painters import MatrixPainter  # matplotlib is slow to import

        return MatrixPainter(self.regions)
