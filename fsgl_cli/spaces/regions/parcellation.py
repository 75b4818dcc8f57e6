"""Regions with whatever is known of them: labels, networks, places and neighbours."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Self

import numpy as np

from fsgl_cli.arrays import Array
from fsgl_cli.errors import InputError, listing, suggestion
from fsgl_cli.io.tables.cells import name_key
from fsgl_cli.io.tables.table import Table, as_rows, read_table, table_bytes

N_NEAREST = 3  # which gives a connection about as many neighbours as a voxel has
MOST_NETWORKS, REGIONS_A_NETWORK = 10, 5  # ten make 55 pairs, near the paper's 50 groups
NO_NETWORK = "none"


def unique_pairs(pairs: Any) -> Array:
    pairs = np.sort(np.asarray(pairs, dtype=np.int64).reshape(-1, 2), axis=1)
    return np.unique(pairs[pairs[:, 0] != pairs[:, 1]], axis=0)


def nearest_pairs(points: Array) -> Array:
    """Each point with its nearest few. A point with a NaN has no place."""
    from scipy.spatial.distance import cdist

    known = np.flatnonzero(np.isfinite(points).all(axis=1))
    distance = cdist(points[known], points[known]) + np.diag(np.full(len(known), np.inf))
    nearest = np.argsort(distance, axis=1, kind="stable")[:, : min(N_NEAREST, len(known) - 1)]
    return unique_pairs(np.dstack(np.broadcast_arrays(known[:, None], known[nearest])))


def _listed_neighbours(table: Table, names: list[str]) -> Array:
    places: dict[str, list[int]] = {}
    for k, name in enumerate(names):
        places.setdefault(name_key(name), []).append(k)
    pairs = []
    for k, cell in enumerate(table.levels("neighbours")):
        is_one = name_key(cell) in places  # a name may hold a comma
        for name in filter(str.strip, [cell] if is_one else cell.split(",")):
            found, where = places.get(name_key(name), []), f"{table.path}, line {table.lines[k]}"
            if len(found) != 1:
                fault = "names several regions. Rename them." if found else "is no region's name."
                hint = "" if found else suggestion(name.strip(), names)
                raise InputError(f"{where}: the neighbour '{name.strip()}' {fault}{hint}")
            pairs.append((k, found[0]))
    return unique_pairs(pairs)


@dataclass(frozen=True, eq=False)
class Parcellation:
    names: tuple[str, ...]
    labels: tuple[int | None, ...] | None = None  # in an atlas
    networks: tuple[str, ...] | None = None
    positions: Array | None = None  # in millimetres, with NaN where unknown
    neighbours: Array | None = None  # pairs
    in_files: tuple[str, ...] | None = None  # as the training files call them, if otherwise
    networks_from: str = ""  # these two are for the methods
    neighbours_from: str = ""

    def __len__(self) -> int:
        return len(self.names)

    @classmethod
    def read(cls, path: Path) -> Self:
        """BIDS atlases have the number in `index`, and XCP-D's the name in `label`."""
        table = read_table(path, expected=("name", "label"))
        naming = "name" if table.has("name") or not table.has("label") else "label"
        names = table.text(naming)
        if "" in names:
            raise InputError(f"{path}, line {table.lines[names.index('')]}: '{naming}' is blank.")
        found = cls(tuple(names))
        numbering = (c for c in ("label", "index") if table.has(c) and table.is_numeric(c))
        if column := next(numbering, None):
            labels = [None if np.isnan(k) else int(k) for k in table.numbers(column)]
            if repeated := {k for k in labels if k is not None and labels.count(k) > 1}:
                raise InputError(f"{path}: several regions have the {column} {listing(repeated)}.")
            found = replace(found, labels=tuple(labels))
        if column := next(filter(table.has, ("network", "network_label")), None):
            networks = tuple(str(name) or NO_NETWORK for name in table.levels(column))
            found = replace(found, networks=networks, networks_from=f"were listed in {path.name}")
        if any(map(table.has, "xyz")):
            found = replace(found, positions=np.column_stack([table.numbers(c) for c in "xyz"]))
        if table.has("neighbors") and not table.has("neighbours"):
            header = list(table.header)
            header[table.index("neighbors")] = "neighbours"
            table = replace(table, header=header)
        if table.has("neighbours"):
            found = found.beside(_listed_neighbours(table, names), f"were listed in {path.name}")
        return found

    def beside(self, pairs: Array, source: str) -> Self:
        """With these neighbours, unless it has some already."""
        if self.neighbours is not None:
            return self
        return replace(self, neighbours=pairs, neighbours_from=source)

    def by_coordinates(self) -> Self:
        if self.positions is None or np.isfinite(self.positions).all(axis=1).sum() < 2:
            return self
        return self.beside(nearest_pairs(self.positions), f"were each one's {N_NEAREST} nearest")

    def completed_by(self, profiles: Array, what: str) -> Self:
        """With networks and neighbours from a row for each region, where none are known."""
        from scipy.cluster.hierarchy import fcluster, ward

        profiles = profiles - profiles.mean(axis=1, keepdims=True)
        profiles /= np.maximum(np.linalg.norm(profiles, axis=1, keepdims=True), 1e-300)
        basis = f"{what} in the training subjects, without the outcome"
        found = self.beside(
            nearest_pairs(profiles), f"were each one's {N_NEAREST} most similar in {basis}"
        )
        if self.networks is not None:
            return found
        count = min(MOST_NETWORKS, max(len(self) // REGIONS_A_NETWORK, 2))
        cut = fcluster(ward(profiles), count, "maxclust") if len(self) > 1 else [1]
        networks = tuple(f"network {k}" for k in cut)
        return replace(
            found, networks=networks, networks_from=f"came from Ward's clustering of {basis}"
        )

    @property
    def network_codes(self) -> tuple[list[str], Array]:
        """The networks in the order in which they first appear, and each region's."""
        networks = self.networks or (NO_NETWORK,) * len(self)
        names = list(dict.fromkeys(networks))
        if self.networks_from.startswith("came"):
            names.sort(key=lambda name: (len(name), name))
        return names, np.array([names.index(name) for name in networks])

    def methods(self, each_group: str) -> list[str]:
        """Where the neighbours and the networks came from."""
        return [
            f"Neighbouring regions {self.neighbours_from}.",
            f"{each_group} of the {len(self.network_codes[0])} networks was a group, and the "
            f"networks {self.networks_from}.",
        ]

    def as_table(self) -> bytes:
        beside: list[list[str]] = [[] for _ in self.names]
        for first, second in () if self.neighbours is None else self.neighbours:
            beside[first].append(self.names[second])
        places = () if self.positions is None else self.positions.T.round(2)
        columns: dict[str, Any] = {
            "name": self.names,
            "label": self.labels,
            "network": self.networks,
        }
        columns |= dict(zip("xyz", places, strict=False))
        columns["neighbours"] = tuple(map(",".join, beside))
        return table_bytes(as_rows({name: v for name, v in columns.items() if v is not None}))

    def stored(self) -> dict[str, Any]:
        entries = dict(vars(self))
        if self.positions is not None:
            entries["positions"] = np.where(np.isnan(self.positions), None, self.positions).tolist()  # type: ignore[call-overload]
        return entries | {
            "neighbours": None if self.neighbours is None else self.neighbours.tolist()
        }

    @classmethod
    def from_stored(cls, entries: dict[str, Any]) -> Self:
        held: dict[str, Any] = {k: tuple(v) if type(v) is list else v for k, v in entries.items()}
        if held["positions"] is not None:
            held["positions"] = np.array(entries["positions"], dtype=float)
        if held["neighbours"] is not None:
            held["neighbours"] = unique_pairs(entries["neighbours"])
        return cls(**held)
