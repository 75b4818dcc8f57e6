"""Columns of the subjects' table, one for each region, as a space."""

import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Any, ClassVar, Self

import numpy as np

from fsgl_cli.arrays import Array
from fsgl_cli.errors import InputError, Problems, counted, listing, suggestion
from fsgl_cli.io.regions.names import RegionName
from fsgl_cli.io.tables.cells import name_key
from fsgl_cli.io.tables.table import Table, rows_bytes
from fsgl_cli.notices import notify, silenced
from fsgl_cli.solver.structure import keep_edges
from fsgl_cli.spaces.base import Locate, Painter, SpaceWords
from fsgl_cli.spaces.regions.base import RegionFormat, RegionSpace, file_name, stored_table
from fsgl_cli.spaces.regions.parcellation import NO_NETWORK, Parcellation, unique_pairs

WORDS = SpaceWords(
    "column", "columns", "the columns of neighbouring regions", {}, {"column": "Peak column"}
)


@dataclass(frozen=True, eq=False)
class TableValues:
    path: Path
    names: tuple[str, ...]
    values: Array  # subjects by columns

    @property
    def files(self) -> tuple[Path, ...]:
        return (self.path,)

    @property
    def n_volumes(self) -> int:
        return len(self.values)


def _matching(table: Table, patterns: Sequence[str], used: Sequence[str]) -> tuple[str, ...]:
    found: list[str] = []
    for pattern in patterns:
        own = [name for name in table.header if name == pattern]
        own = own or [name for name in table.header if fnmatchcase(name.lower(), pattern.lower())]
        if not own:
            hint = suggestion(pattern.replace("*", ""), table.header)
            raise InputError(f"{table.path}: no column matches '{pattern}' of --columns.{hint}")
        found += own
    if taken := [name for name in dict.fromkeys(found) if name_key(name) in map(name_key, used)]:
        notify(
            f"--columns also matches {listing(taken)}, which the analysis uses otherwise. They are "
            "not taken as features."
        )
    if not (names := tuple(name for name in dict.fromkeys(found) if name not in taken)):
        raise InputError(f"{table.path}: --columns leaves no column to predict from.")
    return names


def _homologues(names: Sequence[str]) -> Array:
    where = {RegionName.of(name): k for k, name in enumerate(names)}
    pairs = ((k, where.get(n._replace(side="right"))) for n, k in where.items() if n.side == "left")
    return unique_pairs([pair for pair in pairs if pair[1] is not None])


def _described(names: tuple[str, ...], table: Parcellation, path: Path) -> Parcellation:
    """The columns as regions, each with what the table says of the region that it measures."""
    exact = {name_key(name): k for k, name in enumerate(table.names)}
    loose = {RegionName.of(name)[:2]: k for k, name in enumerate(table.names)}
    rows = [exact.get(name_key(name), loose.get(RegionName.of(name)[:2], -1)) for name in names]
    absent = [name for name, row in zip(names, rows, strict=True) if row < 0]
    if len(absent) == len(names) == len(table):
        notify(
            f"{path} names no column, so its rows are paired with them in order: '{names[0]}' is "
            f"'{table.names[0]}', and so on."
        )
        rows = list(range(len(names)))
    elif 2 * len(absent) > len(names):
        raise InputError(f"{path}: no row is named after the columns {listing(absent, 5)}.")
    elif absent:
        notify(f"{path} has no row for {listing(absent)}, which get no network or place.")
    row, neighbours = np.array(rows), None
    if table.neighbours is not None:
        touch = np.zeros((len(table) + 1,) * 2, dtype=bool)  # the last is for no row
        touch[tuple(table.neighbours.T)] = True
        neighbours = unique_pairs(np.argwhere(touch[row][:, row]))
    return replace(
        table,
        names=names,
        labels=table.labels and tuple((*table.labels, None)[k] for k in rows),
        networks=table.networks and tuple((*table.networks, NO_NETWORK)[k] for k in rows),
        positions=None
        if table.positions is None
        else np.vstack([table.positions, [np.nan] * 3])[row],
        neighbours=neighbours,
    )


@dataclass(frozen=True, eq=False, kw_only=True)
class RegionalTables(RegionFormat):
    patterns: tuple[str, ...] = ()  # empty in a stored model, whose regions are its columns
    used: tuple[str, ...] = ()  # as the outcome or a covariate, or in a role
    is_in_table: ClassVar[bool] = True

    def open(self, path: Path) -> TableValues:
        raise InputError(f"{path}: the features are columns of the table, so no image is read.")

    def in_table(self, table: Table, id_column: str) -> TableValues:
        if self.patterns:
            names = _matching(table, self.patterns, [*self.used, id_column])
        else:
            assert self.regions is not None
            names = self.regions.names
        problems, columns = Problems(), []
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

    def _entries(self) -> dict[str, Any]:
        return {"columns": True}

    @property
    def methods(self) -> list[str]:
        assert self.regions is not None
        return [
            f"The features were {counted(len(self.regions), 'regional measure')} from the table.",
            *self.regions.methods("Each"),
        ]


class RegionalTable(RegionSpace):
    words = WORDS

    @property
    def edges(self) -> Array:
        """Thickness is not fused with area."""
        if (pairs := self.regions.neighbours) is None:
            return np.empty((0, 2), dtype=np.int64)
        measure = np.array([RegionName.of(name).measure for name in self.regions.names])
        pairs = pairs[measure[pairs[:, 0]] == measure[pairs[:, 1]]]
        return keep_edges(pairs, np.isin(np.arange(len(self.regions)), self.keys))

    @property
    def n_fusion_columns(self) -> int:
        return len(self.regions)

    @property
    def groups(self) -> tuple[Array, list[str]]:
        names, code = self.regions.network_codes
        return code[self.keys], names

    def suited_to(self, images: Sequence[TableValues], mask: Any, resample: bool) -> Self:
        names, table = images[0].names, self.form.regions
        form = self.form.located(
            _described(names, table, mask.path) if table else Parcellation(names)
        )
        space = replace(self, form=form, listed=np.arange(len(names)))
        if len(pairs := _homologues(names)):
            return space.with_regions(form.regions.beside(pairs, "were left and right homologues"))
        return space

    def check(self, images: Sequence[TableValues], owner: Path, resample: bool) -> None:
        """The columns were found by their names."""

    def rows(self, image: TableValues) -> Iterator[tuple[slice, Array]]:
        yield slice(0, image.n_volumes), image.values[:, self.keys]

    def completed_by(self, X: Array, rows: Array) -> Self:
        with warnings.catch_warnings(action="ignore"):  # of columns without any data
            profiles = np.nan_to_num(X[rows] - np.nanmean(X[rows], axis=0)).T
        return self.with_regions(self.regions.completed_by(profiles, "their values"))

    def places_of_gaps(self, gaps: Array) -> list[str]:
        return [self.regions.names[key] for key in self.keys[gaps]]

    def spread(self, values: Array) -> Array:
        """A value for every region."""
        every = np.zeros((len(self.regions), *values.shape[1:]), values.dtype)
        every[self.keys] = values
        return every

    def files(self, stem: str, values: Array) -> dict[str, bytes]:
        rows = zip(self.regions.names, self.spread(values * 1), strict=True)
        return {file_name(stem): rows_bytes(["column", stem], rows)}

    def stored_values(self, stem: str, locate: Locate) -> Array:
        return stored_table(stem, locate)[self.keys, 0]

    def image(self, values: Array) -> Any:
        import pandas as pd

        kind = pd.Series if values.ndim == 1 else pd.DataFrame
        return kind(self.spread(values), list(self.regions.names))

    def place_of(self, feature: int) -> dict[str, Any]:
        return {"column": self.regions.names[self.keys[feature]]}

    def painter(self, background: Path | None = None) -> Painter:
        from fsgl_cli.spaces.regions.painters import ColumnPainter  # matplotlib is slow to import

        return ColumnPainter(self.regions, self.form.placed, background)
