"""The tables of a map's selected groups and clusters."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from fsgl_cli.arrays import Array
from fsgl_cli.inference.localization.significance import Localization
from fsgl_cli.io.tables.table import table_bytes
from fsgl_cli.model.interpretation import clusters, plateau
from fsgl_cli.model.tuning.layout import Layout
from fsgl_cli.model.tuning.trained import Trained
from fsgl_cli.spaces.features import Features

NEGLIGIBLE_SHARE = 1e-30  # of the largest group norm: the solver's stand-in for a zero share


@dataclass(frozen=True)
class MapTable:
    rows: list[dict[str, Any]]
    headings: dict[str, str]  # by column

    def as_bytes(self) -> bytes:
        return table_bytes(self.rows, list(self.headings))


def _map_heading(features: Features) -> dict[str, str]:
    level = {"level": "Class"} if features.levels else {}
    return level | ({"map": "Map"} if len(features.maps) > 1 else {})


def _group_rows(
    layout: Layout, groups: Array, names: list[tuple[str, str]], whole: Array, shares: Array
) -> Iterator[dict[str, Any]]:
    for k, group in enumerate(layout.group_ids):
        coef = whole[groups == group if groups.ndim == 1 else groups[:, group]]
        norm = np.linalg.norm(coef)
        if layout.structure.overlapping and len(shares):
            norm = shares[k] * (shares[k] > NEGLIGIBLE_SHARE * shares.max())
        if norm > 0:
            map_name, label = names[group]
            yield {
                "map": map_name,
                "group": label,
                "n_voxels": len(coef),
                "n_nonzero": np.count_nonzero(coef),
                "norm": norm,
                "mean_coef": coef.mean(),
            }


def group_table(
    features: Features, groups: Array | None, names: list[tuple[str, str]], trained: Trained
) -> MapTable:
    """Overlapping groups are selected by their own share of the coefficients."""
    headings = _map_heading(features) | {
        "group": "Group",
        "n_voxels": features.words.count_heading,
        "n_nonzero": "Selected",
        "norm": "Norm",
        "mean_coef": "Mean coefficient",
    }
    if groups is None:
        return MapTable([], headings)
    rows, shares = [], features.by_level(trained.group_norms)
    for level, coef in features.by_level(trained.coef).items():
        found = _group_rows(trained.setup.layout, groups, names, coef, shares[level])
        rows += [{"level": level} | row for row in sorted(found, key=lambda row: -row["norm"])]
    return MapTable(rows, headings)


class _AtPeak(NamedTuple):
    column: str
    heading: str
    values: Array | None


def _clusters_of(
    features: Features, signed: _AtPeak, regions: list[str] | None, *others: _AtPeak
) -> MapTable:
    """`regions` names the features of the maps' union."""
    assert signed.values is not None
    words, union = features.words, features.union
    headings = _map_heading(features) | {
        "cluster": "Cluster",
        "n_voxels": words.count_heading,
        **words.cluster_columns,
        "sign": "Sign",
        signed.column: signed.heading,
        **words.peak_columns,
        "region": "Region at peak",
        **{other.column: other.heading for other in others},
    }
    rows: list[dict[str, Any]] = []
    read = {o.column: features.by_level(o.values) for o in others if o.values is not None}
    parts = product(
        features.by_level(signed.values).items(), features.split(np.arange(len(features)))
    )
    for (level, vector), (name, space, index) in parts:
        values, in_union = vector[index], space.index_in(union)
        for members in clusters(values, features.edges_in(space)):
            top = space.middle_of(plateau(members, values))
            rows.append(
                {
                    "level": level,
                    "map": name,
                    "cluster": len(rows) + 1,
                    "n_voxels": len(members),
                    **space.size_of(members),
                    "sign": "positive" if values[top] > 0 else "negative",
                    signed.column: values[top],
                    **space.place_of(top),
                    "region": regions and regions[in_union[top]],
                    **{column: maps[level][index[top]] for column, maps in read.items()},
                }
            )
    return MapTable(rows, headings)


def cluster_table(
    features: Features, coef: Array, frequency: Array | None, regions: list[str] | None
) -> MapTable:
    selected = _AtPeak("peak_frequency", "Selection frequency at peak", frequency)
    return _clusters_of(features, _AtPeak("peak_coef", "Peak", coef), regions, selected)


def region_table(
    features: Features, found: Localization, level: float, regions: list[str] | None
) -> MapTable:
    """By falling mass."""
    peaks = _AtPeak("peak_stability", "Peak stability", found.stability * (found.p <= level))
    tested = _AtPeak("mass", "Mass", found.mass), _AtPeak("p", "Corrected p", found.p)
    table = _clusters_of(features, peaks, regions, *tested)
    rows = sorted(table.rows, key=lambda row: -row["mass"])
    numbered = [row | {"cluster": k} for k, row in enumerate(rows, 1)]
    return MapTable(numbered, table.headings | {"cluster": "Number", "region": "Name at peak"})
