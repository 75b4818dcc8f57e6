"""Connections between regions as a space. A key counts along the rows of the upper triangle."""

import warnings
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path
from typing import Any, Self

import numpy as np

from fsgl_cli.arrays import Array
from fsgl_cli.connectivity.seeds import z_of
from fsgl_cli.errors import InputError, counted, in_prose, listing, suggestion
from fsgl_cli.io.regions.files import RegionFile, symmetric
from fsgl_cli.io.regions.text import NamedValues, Names
from fsgl_cli.io.tables.cells import name_key
from fsgl_cli.io.tables.table import rows_bytes
from fsgl_cli.notices import notify
from fsgl_cli.spaces.base import Locate, Painter, SpaceWords
from fsgl_cli.spaces.regions.base import RegionFormat, RegionSpace, file_name, stored_table
from fsgl_cli.spaces.regions.matching import are_other_words, only_counts, places_in
from fsgl_cli.spaces.regions.parcellation import Parcellation

FEWEST_REGIONS = FEWEST_VOLUMES = 3
MOST_ZEROS = 0.1  # of a dense matrix, in which a row of zeros is a region without data
WORDS = SpaceWords(
    "connection",
    "connections",
    "connections that share a region and whose other ends are neighbours",
    {"n_regions": "Regions", "networks": "Mostly between"},
    {"region_1": "Peak: from", "region_2": "to"},
)


@cache
def _upper(n_regions: int) -> Array:
    """The two regions of each key."""
    return np.column_stack(np.triu_indices(n_regions, 1))


def _from_series(where: str, series: Array) -> Array:
    series = np.array(series, dtype=float)
    series = series[np.isfinite(series).any(axis=1)]  # censored volumes may be blank
    if len(series) < FEWEST_VOLUMES:
        raise InputError(f"{where}: {counted(len(series), 'volume')} cannot give correlations.")
    if series.shape == series.T.shape and np.allclose(series, series.T, equal_nan=True):
        raise InputError(f"{where}: a symmetric matrix, not time series. Give it to --connectomes.")
    with np.errstate(all="ignore"):
        varies = np.ptp(series, axis=0) > 0
        matrix = z_of(np.corrcoef(np.where(varies, series, np.nan), rowvar=False))
    return np.where(np.eye(len(matrix), dtype=bool), np.nan, matrix)


def _without_empty_regions(matrix: Array) -> Array:
    """Some programs give a flat region correlations of 0. In a sparse matrix 0 is a value."""
    is_zero = matrix == 0
    empty = (is_zero | np.isnan(matrix)).all(axis=1)
    if 1 < np.sum(~empty) < len(empty) and is_zero[~empty][:, ~empty].mean() < MOST_ZEROS:
        matrix[empty], matrix[:, empty] = np.nan, np.nan
    return matrix


@dataclass(frozen=True, eq=False, kw_only=True)
class Connectomes(RegionFormat):
    from_series: bool
    seeds: tuple[str, ...] = ()
    unnamed: Parcellation | None = None  # the regions of new files that have no names

    def open(self, path: Path) -> RegionFile:
        return RegionFile.open(path, square=not self.from_series)

    def open_map(self, path: Path, role: str) -> RegionFile:
        if (file := self.open(path)).n_volumes > 1:
            raise InputError(f"{path}: a stack of {file.n_volumes}, but {role} must be one.")
        return file

    def space(self, keys: Array) -> "Connectome":
        return Connectome(self, keys)

    def stored_space(self, stem: str, locate: Locate) -> "Connectome":
        inside = stored_table(stem, locate)
        return self.space(np.flatnonzero(inside[tuple(_upper(len(inside)).T)]))

    def _entries(self) -> dict[str, Any]:
        return {"connectomes": {"from_series": self.from_series, "seeds": self.seeds}}

    def matrices(self, file: RegionFile) -> tuple[Iterator[Array], Names, int]:
        """With their regions' names and number."""
        stack, columns, rows = file.stack()
        expected = len(self.unnamed or self.regions or ())
        is_turned = not columns and (rows or stack.shape[1] == expected != stack.shape[2])
        if self.from_series and is_turned:
            stack = stack.transpose(0, 2, 1)

        def each() -> Iterator[Array]:
            for k, values in enumerate(stack, 1):
                where = f"{file.path}" + f", number {k}" * (len(stack) > 1)
                if self.from_series:
                    yield _from_series(where, values)
                else:
                    yield _without_empty_regions(
                        symmetric(where, NamedValues(values, columns, rows))
                    )

        is_counted = columns is None or (rows and only_counts(columns))
        return each(), rows if is_counted else columns, stack.shape[2]

    @property
    def methods(self) -> list[str]:
        assert self.regions is not None
        values = "the Fisher z of the correlations" if self.from_series else "the connections"
        seeds = f", of which those of {in_prose(self.seeds)} were kept" * bool(self.seeds)
        return [
            f"The features were {values} between {counted(len(self.regions), 'region')}{seeds}.",
            *self.regions.methods("Each pair"),
        ]


class Connectome(RegionSpace):
    words = WORDS

    @property
    def ends(self) -> Array:
        """Each connection's two regions."""
        return np.asarray(_upper(len(self.regions))[self.keys])

    def matrix(self, values: Array, blank: float = 0) -> Array:
        matrix = np.full((len(self.regions),) * 2 + values.shape[1:], blank, values.dtype)
        first, second = self.ends.T
        matrix[first, second] = matrix[second, first] = values
        return matrix

    @property
    def edges(self) -> Array:
        if self.regions.neighbours is None:
            return np.empty((0, 2), dtype=np.int64)
        number = self.matrix(np.arange(len(self)), -1)
        pairs = number[:, self.regions.neighbours].reshape(-1, 2)
        return np.asarray(pairs[pairs.min(axis=1, initial=0) >= 0])

    @property
    def n_fusion_columns(self) -> int:
        return len(_upper(len(self.regions)))

    @property
    def groups(self) -> tuple[Array, list[str]]:
        names, code = self.regions.network_codes
        low, high = np.sort(code[self.ends], axis=1).T
        return low * len(names) + high, [f"{a} to {b}" for a in names for b in names]

    def reading(self, options: Any) -> Self:
        if bool(options.connectomes) == bool(options.region_series):
            raise InputError("The model is of connectomes. Give --connectomes or --region-series.")
        if (from_series := bool(options.region_series)) != self.form.from_series:
            notify(
                "Time series give Fisher's z, and matrices count as they stand. The model was "
                "fitted to the one and is given the other, so the matrices must hold z, and not r."
            )
        unnamed = Parcellation.read(options.regions) if options.regions else None
        return replace(self, form=replace(self.form, from_series=from_series, unnamed=unnamed))

    def _seeds(self, regions: Parcellation) -> Array:
        known = [regions.names, regions.in_files or (), regions.labels or ()]
        found = []
        for given in self.form.seeds:
            keys = [list(map(name_key, map(str, each))) for each in known]
            is_one = any(name_key(given) in each for each in keys)  # a name may hold a comma
            for name in [given] if is_one else given.split(","):
                own = next((each for each in keys if name_key(name) in each), None)
                if own is None:
                    hint = suggestion(name, regions.names) or f" They are {listing(regions.names)}."
                    raise InputError(f"--seed {name.strip()}: no region has that name.{hint}")
                found += [k for k, key in enumerate(own) if key == name_key(name)]
        return np.array(found, dtype=int)

    def suited_to(self, images: Sequence[RegionFile], mask: Any, resample: bool) -> Self:
        first, regions = images[0], self.form.regions
        _, names, size = self.form.matrices(first)
        if regions is None:
            is_named = names is not None and not only_counts(names)
            regions = Parcellation(names if is_named else tuple(map(str, range(1, size + 1))))
            if self.form.from_series and not is_named and first.stack()[0].shape[1] < size:
                notify(
                    f"{first.path} has more columns than rows, and its columns are taken for the "
                    "regions. If they are time, give --regions, which says how many there are."
                )
        elif names and are_other_words(names, regions):
            notify(
                f"{first.path} names its regions otherwise than {mask.path}, so they are paired "
                f"in order: '{names[0]}' is '{regions.names[0]}', and so on."
            )
            regions = replace(regions, in_files=names)
        if len(regions) < FEWEST_REGIONS:
            raise InputError(f"{first.path}: {counted(len(regions), 'region')} are too few.")
        form = self.form.located(regions)
        seeds, ends = self._seeds(form.regions), _upper(len(regions))
        is_kept = np.isin(ends, seeds).any(axis=1) | (not len(seeds))
        space = replace(self, form=form, listed=np.flatnonzero(is_kept))
        space.check(images, mask.path, resample)
        return space

    def check(self, images: Sequence[RegionFile], owner: Path, resample: bool) -> None:
        """The first file only. The others are checked as they are read."""
        next(self.rows(images[0]))

    def rows(self, image: RegionFile) -> Iterator[tuple[slice, Array]]:
        (matrices, names, size), unnamed = self.form.matrices(image), self.form.unnamed
        if unnamed and len(unnamed) == size and (names is None or only_counts(names)):
            names = unnamed.names
        place = places_in(image.path, names, size, self.regions)
        if np.any(np.diff(place[place >= 0]) < 0):
            notify("Some files have their regions in another order, and are matched by name.")
        if size > np.sum(place >= 0):
            notify(
                f"Some files have more regions than the {len(place)} that are used. --regions "
                "lists the ones to use."
            )
        first, second = place[self.ends].T
        for k, matrix in enumerate(matrices):
            yield (
                slice(k, k + 1),
                np.where(np.minimum(first, second) < 0, np.nan, matrix[first, second])[None],
            )

    def completed_by(self, X: Array, rows: Array) -> Self:
        """Regions are alike if their mean connections are, or their connections to the seeds."""
        regions = self.regions
        if regions.networks is not None and regions.neighbours is not None:
            return self
        with warnings.catch_warnings(action="ignore"):  # of regions without any data
            if len(seeds := self._seeds(regions)):
                spread = np.nanstd(X[rows], axis=0)
                scaled = (X[rows] - np.nanmean(X[rows], axis=0)) / np.where(spread > 0, spread, 1)
                number = self.matrix(np.arange(len(self)), -1)[:, seeds]
                profiles = np.where(number[..., None] < 0, np.nan, scaled.T[number])
                what = "their connections to the seeds"
            else:
                count = sum(np.isfinite(X[row]) for row in rows)
                total = sum(np.nan_to_num(X[row]) for row in rows)
                profiles = self.matrix(np.divide(total, count), np.nan)
                np.fill_diagonal(profiles, np.nanmax(profiles, axis=1))
                what = "their mean connections"
        profiles = np.nan_to_num(profiles).reshape(len(regions), -1)
        return self.with_regions(regions.completed_by(profiles, what))

    def places_of_gaps(self, gaps: Array) -> list[str]:
        """The regions that have no data at all, if that is the cause."""
        n_lacking, n_all = (
            np.bincount(ends.ravel(), minlength=len(self.regions))
            for ends in (self.ends[gaps], self.ends)
        )
        empty = np.flatnonzero((n_lacking == n_all) & (n_all > 0))
        return [self.regions.names[k] for k in empty] or ["single connections"]

    def files(self, stem: str, values: Array) -> dict[str, bytes]:
        names, matrix = self.regions.names, self.matrix(values * 1)
        rows = (
            [name, *(value or 0 for value in row)]
            for name, row in zip(names, matrix.tolist(), strict=True)
        )
        return {file_name(stem): rows_bytes(["region", *names], rows)}

    def stored_values(self, stem: str, locate: Locate) -> Array:
        return np.asarray(stored_table(stem, locate)[tuple(self.ends.T)])

    def image(self, values: Array) -> Any:
        import pandas as pd

        matrix, names = self.matrix(values), list(self.regions.names)
        return pd.DataFrame(matrix, names, names) if matrix.ndim == 2 else matrix

    def size_of(self, features: Array) -> dict[str, Any]:
        own = self.with_keys(self.keys[features])
        code, names = own.groups
        commonest = Counter(code.tolist()).most_common(1)[0][0]
        return {"n_regions": len(np.unique(own.ends)), "networks": names[commonest]}

    def place_of(self, feature: int) -> dict[str, Any]:
        first, second = _upper(len(self.regions))[self.keys[feature]]
        return {"region_1": self.regions.names[first], "region_2": self.regions.names[second]}

    def painter(self, background: Path | None = None) -> Painter:
        from fsgl_cli.spaces.regions.painters import MatrixPainter  # matplotlib is slow to import

        return MatrixPainter(self.regions)
