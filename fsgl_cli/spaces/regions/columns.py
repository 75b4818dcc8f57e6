"""The space whose features are columns of the subjects' table, one for each region."""

import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Any, ClassVar, Self

import numpy as np

from fsgl_cli.arrays import Array
from fsgl_cli.errors import InputError, Problems, counted, listing, suggestion
from fsgl_cli.io.regions.names import RegionName, homologues, is_summary
from fsgl_cli.io.tables.cells import name_key
from fsgl_cli.io.tables.table import Table
from fsgl_cli.io.tables.writing import rows_bytes
from fsgl_cli.notices import notify, silenced
from fsgl_cli.options.values import Input
from fsgl_cli.solver.structure import keep_edges
from fsgl_cli.spaces.atlas import Atlas
from fsgl_cli.spaces.base import Locate, Painter, SpaceWords
from fsgl_cli.spaces.regions.base import (
    RegionFormat,
    RegionSpace,
    as_numbers,
    file_name,
    stored_table,
)
from fsgl_cli.spaces.regions.in_atlas import RegionsInAtlas
from fsgl_cli.spaces.regions.parcellation import NO_NETWORK, Parcellation, unique_pairs

WORDS = SpaceWords(
    "column", "columns", "the columns of neighbouring regions", {}, {"column": "Peak column"}
)


@dataclass(frozen=True, eq=False)
class TableValues:
    """The columns of the subjects' table that are the features. They stand in for an image."""

    path: Input
    names: tuple[str, ...]
    values: Array  # (n_subjects, n_columns)

    @property
    def files(self) -> tuple[Input, ...]:
        return (self.path,)

    @property
    def n_volumes(self) -> int:
        return len(self.values)


def feature_columns(
    table: Table, patterns: Sequence[str], reserved: Sequence[str]
) -> tuple[str, ...]:
    """Return the names of the columns that match --columns, other than the `reserved` ones."""
    matched: list[str] = []
    for pattern in patterns:
        if pattern in table.header:
            names = [pattern]
        else:
            names = [name for name in table.header if fnmatchcase(name.lower(), pattern.lower())]
        if not names:  # as elsewhere, spaces, dashes and underscores in a name are alike
            key = name_key(pattern)
            names = [name for name in table.header if fnmatchcase(name_key(name), key)]
        if not names:
            hint = suggestion(pattern.replace("*", ""), table.header)
            raise InputError(
                f"{table.path}: no column matches '{pattern}' of --columns.{hint} If they are in "
                "another table, add that one with --join."
            )
        matched += names
    matched = list(dict.fromkeys(matched))
    reserved_keys = {name_key(name) for name in reserved}
    taken = [name for name in matched if name_key(name) in reserved_keys]
    if taken:
        notify(
            f"--columns also matches {listing(taken)}, which the analysis uses otherwise. They are "
            "not taken as features."
        )
    features = tuple(name for name in matched if name not in taken)
    if not features:
        raise InputError(f"{table.path}: --columns leaves no column to predict from.")
    return _without_summaries(features, patterns)


def _without_summaries(names: tuple[str, ...], patterns: Sequence[str]) -> tuple[str, ...]:
    """Leave out the totals and means that a wildcard matches among the regions."""
    named_in_full = {pattern.lower() for pattern in patterns}
    summaries = [name for name in names if is_summary(name) and name.lower() not in named_in_full]
    if not summaries or all(map(is_summary, names)):
        return names
    notify(
        f"Left out {listing(summaries)}, which --columns matches: a measure of a whole hemisphere "
        "or head is no region. To use one, name it in full in --columns or in --covariates."
    )
    return tuple(name for name in names if name not in summaries)


def _with_homologues(regions: Parcellation, warn: bool) -> Parcellation:
    """Return the regions with their homologues as neighbours, if the two sides match throughout."""
    pairs, unpaired, sides = homologues(regions.names)
    # A measure that was taken on one side only is fused with nothing, and casts no doubt on others.
    measures = {"", *(RegionName.of(regions.names[left]).measure for left, _ in pairs)}
    unpaired = [name for name in unpaired if RegionName.of(name).measure in measures]
    if not unpaired and 4 * len(pairs) >= len(regions):  # and so most columns are in a pair
        return regions.with_default_neighbours(
            unique_pairs(pairs), "were left and right homologues"
        )
    if not pairs:
        reason = "no left and right pairs were found among their names"
    elif unpaired:
        reason = f"no homologue was found for {listing(unpaired, 3)}"
    else:
        reason = f"only {2 * len(pairs)} of {len(regions)} are left and right pairs"
    if warn and len(sides) != 1:  # of one hemisphere, nobody expects pairs
        notify(
            f"Columns are fused with those whose values are most alike, since {reason}. "
            "--regions or --atlas can give their neighbours."
        )
    return regions


def _side_and_place(name: str) -> tuple[str, str]:
    side, place, _ = RegionName.of(name)
    return side, place


def _rows_of_columns(names: tuple[str, ...], listed: Parcellation, path: Path) -> list[int]:
    """Return the row of --regions that describes each column, or -1 where there is none."""
    row_by_name = {name_key(name): row for row, name in enumerate(listed.names)}
    row_by_place = {_side_and_place(name): row for row, name in enumerate(listed.names)}
    rows = []
    for name in names:
        if name_key(name) in row_by_name:
            rows.append(row_by_name[name_key(name)])
        else:
            rows.append(row_by_place.get(_side_and_place(name), -1))
    absent = [name for name, row in zip(names, rows, strict=True) if row < 0]
    if len(absent) == len(names) == len(listed):
        notify(
            f"{path} names no column, so its rows are paired with them in order: '{names[0]}' is "
            f"'{listed.names[0]}', and so on. In another order, networks and places would be "
            "wrong, so check the order."
        )
        return list(range(len(names)))
    if 2 * len(absent) > len(names):
        raise InputError(f"{path}: no row is named after the columns {listing(absent, 5)}.")
    if absent:
        notify(
            f"{path} has no row for {listing(absent)}, which get no network or place. They are "
            "still used. To place them, add their rows."
        )
    return rows


def _columns_as_regions(names: tuple[str, ...], listed: Parcellation, path: Path) -> Parcellation:
    """Return a region for each column, with what --regions says of the place that it measures."""
    rows = _rows_of_columns(names, listed, path)
    regions = replace(listed, names=names)
    # Each description gets a blank last entry, which the row -1 selects.
    if listed.labels is not None:
        labels = (*listed.labels, None)
        regions = replace(regions, labels=tuple(labels[row] for row in rows))
    if listed.networks is not None:
        networks = (*listed.networks, NO_NETWORK)
        regions = replace(regions, networks=tuple(networks[row] for row in rows))
    if listed.positions is not None:
        positions = np.vstack([listed.positions, np.full(3, np.nan)])
        regions = replace(regions, positions=positions[rows])
    if listed.neighbours is not None:
        adjacent = np.zeros((len(listed) + 1, len(listed) + 1), dtype=bool)
        first, second = listed.neighbours.T
        adjacent[first, second] = True
        pairs = np.argwhere(adjacent[np.ix_(rows, rows)])
        regions = replace(regions, neighbours=unique_pairs(pairs))
    return regions


@dataclass(frozen=True, eq=False, kw_only=True)
class RegionalTables(RegionFormat):
    """The format of regions' values that stand in the subjects' table."""

    patterns: tuple[str, ...] = ()  # of --columns; a stored model's regions name its columns
    reserved: tuple[str, ...] = ()  # the outcome, the covariates and the columns that have a role
    has_fusion_file: bool = False  # which then decides what is fused
    is_in_table: ClassVar[bool] = True

    def open(self, path: Input) -> TableValues:
        raise InputError(f"{path}: the features are columns of the table, so no image is read.")

    def in_table(self, table: Table, id_column: str) -> TableValues:
        if self.patterns:
            names = feature_columns(table, self.patterns, [*self.reserved, id_column])
        else:
            assert self.regions is not None
            names = self.regions.names
        problems = Problems()
        columns = []
        for name in names:
            with problems.caught():
                with silenced():  # far-out values are reported for whole subjects
                    table.check_codes(name)
                columns.append(table.numbers(name))
        problems.raise_any()
        return TableValues(table.path, names, np.column_stack(columns))

    def space(self, keys: Array) -> "RegionalTable":
        return RegionalTable(self, keys)

    def stored_space(self, stem: str, locate: Locate) -> "RegionalTable":
        return self.space(np.flatnonzero(stored_table(stem, locate)))

    def _stored_entries(self) -> dict[str, Any]:
        return {"columns": True}

    @property
    def methods(self) -> list[str]:
        assert self.regions is not None
        return [
            f"The features were {counted(len(self.regions), 'regional measure')} from the table.",
            *self.regions.methods("Each"),
        ]


class RegionalTable(RegionSpace):
    """A space of columns. A column's key is its position among all the columns that were chosen."""

    words = WORDS

    @property
    def edges(self) -> Array:
        """The neighbours that measure the same thing, so that thickness is not fused with area."""
        pairs = self.regions.neighbours
        if pairs is None:
            return np.empty((0, 2), dtype=np.int64)
        measures = np.array([RegionName.of(name).measure for name in self.regions.names])
        pairs = pairs[measures[pairs[:, 0]] == measures[pairs[:, 1]]]
        is_kept = np.isin(np.arange(len(self.regions)), self.keys)
        return keep_edges(pairs, is_kept)

    @property
    def n_fusion_columns(self) -> int:
        return len(self.regions)

    @property
    def groups(self) -> tuple[Array, list[str]]:
        networks = self.regions.numbered_networks
        return networks.of_region[self.keys], networks.names

    @property
    def places(self) -> Array:
        """Each column's own name."""
        return np.asarray(np.array(self.regions.names, dtype=object)[self.keys, None])

    def suited_to(self, images: Sequence[TableValues], mask: Any, resample: bool) -> Self:
        """Return the space of all the columns, with what is known of their regions."""
        names = images[0].names
        listed = self.region_format.regions
        regions = _columns_as_regions(names, listed, mask.path) if listed else Parcellation(names)
        region_format = self.region_format.with_located_regions(regions)
        space = replace(self, region_format=region_format, sorted_keys=np.arange(len(names)))
        if space.regions.neighbours is not None:
            return space
        warn = not region_format.has_fusion_file
        return space.with_regions(_with_homologues(space.regions, warn))

    def check(self, images: Sequence[TableValues], owner: Input, resample: bool) -> None:
        """Accept the table, whose columns were found by their names when it was read."""

    def rows(self, image: TableValues) -> Iterator[tuple[slice, Array]]:
        yield slice(0, image.n_volumes), image.values[:, self.keys]

    def completed_by(self, X: Array, rows: Array) -> Self:
        with warnings.catch_warnings(action="ignore"):  # of columns without any data
            profiles = np.nan_to_num(X[rows] - np.nanmean(X[rows], axis=0)).T
        return self.with_regions(self.regions.completed_by(profiles, "their values"))

    def places_of_gaps(self, gaps: Array) -> list[str]:
        return [self.regions.names[key] for key in self.keys[gaps]]

    def for_all_regions(self, values: Array) -> Array:
        """Return (n_features, ...) values as (n_regions, ...), with 0 for dropped columns."""
        every = np.zeros((len(self.regions), *values.shape[1:]), values.dtype)
        every[self.keys] = values
        return every

    def files(self, stem: str, values: Array) -> dict[str, bytes]:
        rows = zip(self.regions.names, self.for_all_regions(as_numbers(values)), strict=True)
        return {file_name(stem): rows_bytes(["column", stem], rows)}

    def stored_values(self, stem: str, locate: Locate) -> Array:
        return stored_table(stem, locate)[self.keys, 0]

    def image(self, values: Array) -> Any:
        import pandas as pd

        kind = pd.Series if values.ndim == 1 else pd.DataFrame
        return kind(self.for_all_regions(values), list(self.regions.names))

    def place_of(self, feature: int) -> dict[str, Any]:
        return {"column": self.regions.names[self.keys[feature]]}

    def on_atlas(self, atlas: Atlas) -> "RegionalTable":
        """Return this space of a stored result, with its regions found in an atlas for drawing."""
        in_atlas = RegionsInAtlas.of(atlas, self.regions)
        return replace(self, region_format=replace(self.region_format, in_atlas=in_atlas))

    def painter(self, background: Path | None = None) -> Painter:
        from fsgl_cli.spaces.regions.painters import ColumnPainter  # matplotlib is slow to import

        return ColumnPainter(self.regions, self.region_format.in_atlas, background)
