"""The tables of a model's selected groups and clusters, and of the regions that were found."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from fsgl_cli.arrays import Array
from fsgl_cli.io.tables.writing import table_bytes
from fsgl_cli.model.interpretation import clusters, plateau
from fsgl_cli.model.tuning.trained import Trained
from fsgl_cli.spaces.anatomical import Geometry
from fsgl_cli.spaces.base import Space
from fsgl_cli.spaces.features import Features
from fsgl_cli.spaces.place_names import PlaceNames

NEGLIGIBLE_SHARE = 1e-30  # of the largest group norm: the solver's stand-in for a zero share
_CENTRE_HEADINGS = {"centre_x": "Centre: x", "centre_y": "y", "centre_z": "z"}


@dataclass(frozen=True)
class MapTable:
    """A table that is both written as a file and shown in the report."""

    rows: list[dict[str, Any]]
    headings: dict[str, str]  # for the report, by the file's column
    places: PlaceNames  # from which the rows were named

    @property
    def shown_headings(self) -> dict[str, str]:
        """The columns that the report shows, in its order.

        A name follows the number. A cluster is described by its composition and its centre, and
        not by the name and the coordinates of its peak, which may be anywhere on a plateau.
        """
        first = ("level", "map", "cluster", "group", "name", "composition", *_CENTRE_HEADINGS)
        hidden = ("region", "x", "y", "z", "region_1", "region_2")
        shown = [column for column in first if column in self.headings]
        if "name" in shown and all(row["name"] == row["group"] for row in self.rows):
            shown.remove("name")  # a network's label is its name already
        shown += [column for column in self.headings if column not in (*first, *hidden)]
        return {column: self.headings[column] for column in shown}

    @property
    def naming_caption(self) -> str:
        """Sentences that say where a table of clusters has its names and its centres from."""
        space = self.places.space
        atlas = self.places.atlas
        if not isinstance(space, Geometry):
            if self.places.names is not None and self.places.names.shape[1] > 1:
                return "The composition is each region's share of the connections' ends."
            return ""
        centres = "Centres are in millimetres, in the space of the mask or mesh."
        if atlas is not None:
            return f"{centres} Names are from {atlas.title}. {atlas.caveat}".strip()
        return f"{centres} No atlas named them; --atlas takes one that is in the maps' space."

    def as_bytes(self) -> bytes:
        """Return the table's TSV file."""
        return table_bytes(self.rows, list(self.headings))


def class_and_map_headings(features: Features) -> dict[str, str]:
    """Return the columns that tell several classes or several kinds of map apart."""
    headings = {}
    if features.levels:
        headings["level"] = "Class"
    if len(features.maps) > 1:
        headings["map"] = "Map"
    return headings


def _group_rows(
    trained: Trained,
    groups: Array,
    identities: list[dict[str, str]],
    coef: Array,
    latent_norms: Array,
) -> list[dict[str, Any]]:
    """Return a row for each group that one class's (features,) `coef` selects, largest first."""
    features = trained.setup.features
    rows: list[dict[str, Any]] = []
    for index, group in enumerate(features.group_ids):
        members = groups == group if groups.ndim == 1 else groups[:, group]
        group_coef = coef[members]
        if features.structure.overlapping and len(latent_norms):
            norm = latent_norms[index]
            is_selected = norm > NEGLIGIBLE_SHARE * latent_norms.max()
        else:
            norm = np.linalg.norm(group_coef)
            is_selected = norm > 0
        if is_selected:
            rows.append(
                {
                    **identities[group],
                    "n_voxels": len(group_coef),
                    "n_nonzero": np.count_nonzero(group_coef),
                    "norm": norm,
                    "mean_coef": group_coef.mean(),
                }
            )
    return sorted(rows, key=lambda row: -row["norm"])


def group_table(
    features: Features,
    groups: Array | None,
    labels: list[tuple[str, str]],
    names: list[str],
    trained: Trained,
    places: PlaceNames,
) -> MapTable:
    """Return groups.tsv, which lists the groups that a model selected.

    `groups` is (features,) labels or (features, groups) membership. `labels` has each group's
    map and label, and `names` its name. An overlapping group is selected by its own latent share
    of the coefficients.
    """
    headings = class_and_map_headings(features) | {
        "group": "Group",
        "n_voxels": features.words.count_heading,
        "n_nonzero": "Selected",
        "norm": "Norm",
        "mean_coef": "Mean coefficient",
        "name": "Name",
    }
    if groups is None:
        return MapTable([], headings, places)
    identities = [
        {"map": map_name, "group": label, "name": name}
        for (map_name, label), name in zip(labels, names, strict=True)
    ]
    latent_norms = features.by_level(trained.group_norms)
    rows = []
    for level, coef in features.by_level(trained.coef).items():
        for row in _group_rows(trained, groups, identities, coef, latent_norms[level]):
            rows.append({"level": level} | row)
    return MapTable(rows, headings, places)


class AtPeak(NamedTuple):
    """A column of a cluster table that gives a map's value at each cluster's peak."""

    column: str
    heading: str
    values: Array | None  # (features,) or (classes, features); None leaves the column empty


def _centre_of(space: Space, members: Array) -> dict[str, float]:
    """Return the mean position of a cluster's features, or nothing if they have no positions."""
    if not isinstance(space, Geometry):
        return {}
    centre = space.positions[members].mean(axis=0).round(1) + 0.0  # which turns -0.0 into 0.0
    return dict(zip(_CENTRE_HEADINGS, centre.tolist(), strict=True))


def _members_of_rows(values: Array, edges: Array, numbers: Array | None) -> list[Array]:
    if numbers is None:
        return clusters(values, edges)
    return [np.flatnonzero(numbers == number) for number in np.unique(numbers[numbers > 0])]


def table_of_clusters(
    features: Features,
    signed: AtPeak,
    places: PlaceNames,
    others: Sequence[AtPeak],
    numbers: Array | None = None,
) -> MapTable:
    """Return a row for each connected set of features where `signed` has one sign.

    `places` names the features of the union of the maps. If `numbers` is given, in the shape of
    the signed values, the features with the same number above 0 share a row, connected or not.
    """
    assert signed.values is not None
    words = features.words
    union = features.union
    headings = class_and_map_headings(features) | {
        "cluster": "Cluster",
        "n_voxels": words.count_heading,
        **words.cluster_columns,
        "sign": "Sign",
        signed.column: signed.heading,
        **words.peak_columns,
        "region": "Region at peak",
        **{other.column: other.heading for other in others},
        "composition": "Composition",
    }
    if isinstance(union, Geometry):
        headings |= _CENTRE_HEADINGS
    other_values = {
        other.column: features.by_level(other.values)
        for other in others
        if other.values is not None
    }
    rows: list[dict[str, Any]] = []
    for level, all_values in features.by_level(signed.values).items():
        for map_name, space, columns in features.split(np.arange(len(features))):
            values = all_values[columns]
            in_union = space.index_in(union)
            own_numbers = None if numbers is None else features.by_level(numbers)[level][columns]
            for members in _members_of_rows(values, features.edges_in(space), own_numbers):
                peak = space.middle_of(plateau(members, values))
                row = {
                    "level": level,
                    "map": map_name,
                    "cluster": len(rows) + 1,
                    "n_voxels": len(members),
                    **space.size_of(members),
                    "sign": "positive" if values[peak] > 0 else "negative",
                    signed.column: values[peak],
                    **space.place_of(peak),
                    "region": places.atlas_region(in_union[peak]),
                    "composition": places.composition(in_union[members]),
                    **_centre_of(space, members),
                }
                for column, by_level in other_values.items():
                    row[column] = by_level[level][columns[peak]]
                rows.append(row)
    return MapTable(rows, headings, places)


def cluster_table(
    features: Features, coef: Array, frequency: Array | None, places: PlaceNames
) -> MapTable:
    """Return clusters.tsv, which lists the connected coefficients of one sign.

    `coef` and the bootstrap's selection `frequency` are (features,), or (classes, features).
    `places` names the features of the union of the maps.
    """
    peak_frequency = AtPeak("peak_frequency", "Selection frequency at peak", frequency)
    return table_of_clusters(features, AtPeak("peak_coef", "Peak", coef), places, [peak_frequency])
