"""A set of regions, with whatever is known of them: labels, networks, centres and neighbours."""

import csv
import io
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np

from fsgl_cli.arrays import Array
from fsgl_cli.errors import InputError, listing, suggestion
from fsgl_cli.io.regions.label_tables import label_column, name_column, networks_in
from fsgl_cli.io.tables.cells import name_key
from fsgl_cli.io.tables.reading import read_table
from fsgl_cli.io.tables.table import Table
from fsgl_cli.io.tables.writing import as_rows, table_bytes

N_NEAREST = 3  # which gives a connection about as many neighbours as a voxel has
MOST_NETWORKS = 10  # which make 55 pairs, near the paper's 50 groups
REGIONS_PER_NETWORK = 5
NO_NETWORK = "none"
_CLUSTERED = "came from Ward's clustering"  # how `networks_from` starts for learnt networks


def unique_pairs(pairs: Any) -> Array:
    """Return pairs as sorted (n_pairs, 2) integers, each once, and none of a region with itself."""
    pairs = np.sort(np.asarray(pairs, dtype=np.int64).reshape(-1, 2), axis=1)
    return np.unique(pairs[pairs[:, 0] != pairs[:, 1]], axis=0)


def nearest_pairs(points: Array) -> Array:
    """Pair each row of (n_points, n_dimensions) with its `N_NEAREST` nearest, as (n_pairs, 2).

    A row that has a NaN is in no pair.
    """
    from scipy.spatial.distance import cdist

    known = np.flatnonzero(np.isfinite(points).all(axis=1))
    distances = cdist(points[known], points[known])
    np.fill_diagonal(distances, np.inf)
    n_nearest = min(N_NEAREST, len(known) - 1)
    nearest = np.argsort(distances, axis=1, kind="stable")[:, :n_nearest]
    first = np.repeat(known, nearest.shape[1])
    second = known[nearest].ravel()
    return unique_pairs(np.column_stack([first, second]))


def _listed_labels(table: Table) -> tuple[int | None, ...] | None:
    """Return each row's label in an atlas, or None if the table has no column of them."""
    column = label_column(table, ("label", "index"))
    if column is None:
        return None
    labels = tuple(None if np.isnan(label) else int(label) for label in table.numbers(column))
    repeated = {label for label in labels if label is not None and labels.count(label) > 1}
    if repeated:
        raise InputError(f"{table.path}: several regions have the {column} {listing(repeated)}.")
    return labels


def _spaced_alike(name: str) -> str:
    """Return a name's key, whether or not it has spaces around its commas."""
    return ",".join(name_key(part) for part in name.split(","))


def _names_in(cell: str, known: Collection[str]) -> list[str]:
    """Split a list of names at its commas. `known` holds the keys of the regions' names.

    A name with a comma stands in quotation marks, or else is recognised as a whole.
    """
    parts = next(csv.reader([cell], skipinitialspace=True), [])
    parts = [part for part in parts if part.strip()]
    if all(_spaced_alike(part) in known for part in parts):
        return parts
    names = []
    while parts:
        lengths = range(len(parts), 1, -1)
        length = next((n for n in lengths if _spaced_alike(",".join(parts[:n])) in known), 1)
        names.append(",".join(parts[:length]))
        parts = parts[length:]
    return names


def _as_list(names: Sequence[str]) -> str:
    """Return names as one cell, which `_names_in` splits again."""
    buffer = io.StringIO()
    csv.writer(buffer, lineterminator="").writerow(names)
    return buffer.getvalue()


def _listed_neighbours(table: Table, names: list[str]) -> Array | None:
    """Return the (n_pairs, 2) neighbours, or None if the table has no column of them."""
    column = "neighbours" if table.has("neighbours") else "neighbors"
    if not table.has(column):
        return None
    rows_named: dict[str, list[int]] = {}
    for row, name in enumerate(names):
        rows_named.setdefault(_spaced_alike(name), []).append(row)

    def row_of(name: str, line: int) -> int:
        rows = rows_named.get(_spaced_alike(name), [])
        where = f"{table.path}, line {line}: the neighbour '{name}'"
        if not rows:
            raise InputError(f"{where} is no region's name.{suggestion(name, names)}")
        if len(rows) > 1:
            raise InputError(f"{where} names several regions. Rename them.")
        return rows[0]

    pairs = []
    for row, cell in enumerate(table.text(column)):  # as typed, since 2,10 is no number here
        if table.is_missing(cell) and _spaced_alike(cell) not in rows_named:
            continue
        for name in _names_in(cell, rows_named):
            pairs.append((row, row_of(name.strip(), table.lines[row])))
    return unique_pairs(pairs)


class Networks(NamedTuple):
    """The networks of a set of regions, numbered from 0."""

    names: list[str]
    of_region: Array  # (n_regions,), each region's index in `names`


@dataclass(frozen=True, eq=False)
class Parcellation:
    """Named regions. The fields' names are keys of a stored model, so they cannot change."""

    names: tuple[str, ...]
    labels: tuple[int | None, ...] | None = None  # in an atlas
    networks: tuple[str, ...] | None = None  # each region's
    positions: Array | None = None  # (n_regions, 3) in millimetres, with NaN where unknown
    neighbours: Array | None = None  # (n_pairs, 2)
    in_files: tuple[str, ...] | None = None  # their names in the training files, if those differ
    # How the methods text ends the sentences on where the networks and neighbours came from:
    networks_from: str = ""
    neighbours_from: str = ""

    def __len__(self) -> int:
        return len(self.names)

    @classmethod
    def read(cls, path: Path) -> Self:
        """Read the table that --regions names."""
        table = read_table(path, expected=("name", "label"))
        names = table.text(name_column(table))
        if "" in names:
            line = table.lines[names.index("")]
            raise InputError(f"{path}, line {line}: '{name_column(table)}' is blank.")
        source = f"were listed in {path.name}"
        regions = cls(tuple(names), _listed_labels(table))
        if table.has("cifti_label"):  # what XCP-D's CIFTI files call them
            regions = replace(regions, in_files=tuple(table.text("cifti_label")))
        listed_networks = networks_in(table)
        if listed_networks is not None:
            networks = tuple(network or NO_NETWORK for network in listed_networks)
            regions = replace(regions, networks=networks, networks_from=source)
        if any(table.has(axis) for axis in "xyz"):
            positions = np.column_stack([table.numbers(axis) for axis in "xyz"])
            regions = replace(regions, positions=positions)
        neighbours = _listed_neighbours(table, names)
        if neighbours is not None:
            regions = regions.with_default_neighbours(neighbours, source)
        return regions

    def with_default_neighbours(self, pairs: Array, source: str) -> Self:
        """Return these regions with the (n_pairs, 2) neighbours, unless they have some already."""
        if self.neighbours is not None:
            return self
        return replace(self, neighbours=pairs, neighbours_from=source)

    def with_nearest_as_neighbours(self) -> Self:
        """Return these regions with neighbours from their positions, unless they have some."""
        if self.positions is None or np.isfinite(self.positions).all(axis=1).sum() < 2:
            return self
        pairs = nearest_pairs(self.positions)
        return self.with_default_neighbours(pairs, f"were each one's {N_NEAREST} nearest")

    def completed_by(self, profiles: Array, what: str) -> Self:
        """Return these regions with networks and neighbours learnt from data, where they had none.

        Regions are alike if their rows of the (n_regions, n_values) `profiles` are correlated.
        `what` says in the methods text what the profiles hold.
        """
        from scipy.cluster.hierarchy import fcluster, ward

        profiles = profiles - profiles.mean(axis=1, keepdims=True)
        profiles /= np.maximum(np.linalg.norm(profiles, axis=1, keepdims=True), 1e-300)
        basis = f"{what} in the training subjects, without the outcome"
        regions = self.with_default_neighbours(
            nearest_pairs(profiles), f"were each one's {N_NEAREST} most similar in {basis}"
        )
        if self.networks is not None:
            return regions
        n_networks = min(MOST_NETWORKS, max(len(self) // REGIONS_PER_NETWORK, 2))
        numbers = fcluster(ward(profiles), n_networks, "maxclust") if len(self) > 1 else [1]
        networks = tuple(f"network {number}" for number in numbers)
        return replace(regions, networks=networks, networks_from=f"{_CLUSTERED} of {basis}")

    @property
    def has_learnt_networks(self) -> bool:
        """Whether the networks came from clustering, so that their names are only numbers."""
        return self.networks_from.startswith(_CLUSTERED)

    @property
    def numbered_networks(self) -> Networks:
        """The networks in the order in which they first appear, or learnt ones by their numbers."""
        networks = self.networks or (NO_NETWORK,) * len(self)
        names = list(dict.fromkeys(networks))
        if self.has_learnt_networks:
            names.sort(key=lambda name: (len(name), name))  # so that 10 follows 9
        return Networks(names, np.array([names.index(name) for name in networks]))

    def methods(self, each_group: str) -> list[str]:
        """Return the sentences that say where the neighbours and the networks came from.

        `each_group` is "Each" if a network is a group, and "Each pair" if two of them are.
        """
        return [
            f"Neighbouring regions {self.neighbours_from}.",
            f"{each_group} of the {len(self.numbered_networks.names)} networks was a group, and "
            f"the networks {self.networks_from}.",
        ]

    def as_table(self) -> bytes:
        """Return the contents of a table that `read` accepts."""
        columns: dict[str, Any] = {"name": self.names}
        if self.labels is not None:
            columns["label"] = self.labels
        if self.networks is not None:
            columns["network"] = self.networks
        if self.positions is not None:
            columns.update(zip("xyz", self.positions.T.round(2), strict=True))
        neighbours_of: list[list[str]] = [[] for _ in self.names]
        if self.neighbours is not None:
            for first, second in self.neighbours:
                neighbours_of[first].append(self.names[second])
        columns["neighbours"] = [_as_list(names) for names in neighbours_of]
        return table_bytes(as_rows(columns))

    def stored(self) -> dict[str, Any]:
        """Return the fields in a form that JSON can hold."""
        entries = dict(vars(self))
        if self.positions is not None:
            positions = self.positions.astype(object)
            positions[np.isnan(self.positions)] = None
            entries["positions"] = positions.tolist()
        if self.neighbours is not None:
            entries["neighbours"] = self.neighbours.tolist()
        return entries

    @classmethod
    def from_stored(cls, entries: dict[str, Any]) -> Self:
        """Rebuild the regions from what `stored` gave."""
        fields: dict[str, Any] = {
            name: tuple(value) if isinstance(value, list) else value
            for name, value in entries.items()
        }
        if entries["positions"] is not None:
            fields["positions"] = np.array(entries["positions"], dtype=float)
        if entries["neighbours"] is not None:
            fields["neighbours"] = unique_pairs(entries["neighbours"])
        return cls(**fields)
