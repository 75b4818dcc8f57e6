"""How many different people stand behind a model's means, which its count of scans cannot tell."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from fsgl_cli.arrays import Array
from fsgl_cli.design.grouping import codes
from fsgl_cli.model.dataset import Dataset
from fsgl_cli.model.outcomes import OutcomeKind


@dataclass(frozen=True)
class Headcount:
    """Counts of training subjects, by which `export` judges a model. A model stores the fields.

    A unit is a family, or else a person.
    """

    units_by_level: Mapping[str, int]  # as in {"site = A": 12}
    most_scans: int  # of one person
    n_lone_features: int  # at which only one unit's maps are not zero
    # For each numeric covariate, the share of its sum of squares that comes from just two units.
    share_of_two: Mapping[str, float] = field(default_factory=dict)

    @classmethod
    def of(cls, data: Dataset, ids: Sequence[str], has_intervals_by_site: bool) -> "Headcount":
        """Count the training subjects. `ids` has the ID of each row of the data."""
        design = data.design
        rows = data.rows
        person = codes((design.person.code if design.person else np.array(ids))[rows])
        unit = design.unit_codes(rows) if design.units else person
        units_by_level = {
            f"{name} = {level}": len(np.unique(unit[labels == level]))
            for name, labels in _levels(data, has_intervals_by_site).items()
            for level in np.unique(labels)
        }
        most_scans = int(np.bincount(person).max())
        share_of_two = {
            covariate.name: _share_of_two(covariate.values[rows], unit)
            for covariate in data.covariates
            if covariate.values.dtype.kind != "U" and len(np.unique(covariate.values[rows])) > 2
        }
        n_lone_features = _count_lone_features(data.X, rows, unit)
        return cls(units_by_level, most_scans, n_lone_features, share_of_two)


def _share_of_two(values: Array, unit: Array) -> float:
    """Return the two most extreme units' share of the sum of squares. Both arrays are (rows,)."""
    squares = np.sort(np.bincount(unit, (values - values.mean()) ** 2))
    return round(float(squares[-2:].sum() / squares.sum()), 3)


def _class_name(kind: OutcomeKind, value: float) -> str:
    """Return the name of the class that has this code."""
    sizes = kind.class_sizes(np.array([value]))
    return next(name for name, size in sizes.items() if size)


def _levels(data: Dataset, has_intervals_by_site: bool) -> dict[str, Array]:
    """Return the training rows' labels, for each column whose levels a model tells apart."""
    rows = data.rows
    levels = {}
    for sets in (data.design.harmonized, data.design.site if has_intervals_by_site else None):
        if sets:
            levels[sets.name] = sets.spelt[rows]
    columns = {covariate.name: covariate.values[rows] for covariate in data.covariates}
    if data.kind.is_discrete:
        values, code = np.unique(data.y[rows], return_inverse=True)
        names = np.array([_class_name(data.kind, value) for value in values])
        columns[data.kind.name] = names[code]
    else:
        columns[data.kind.name] = data.as_measured[rows]
    for name, values in columns.items():
        if values.dtype.kind == "U":
            levels[name] = values
        elif len(np.unique(values)) == 2:
            levels[name] = np.array([f"{value:g}" for value in values])
    return levels


def _count_lone_features(X: Array, rows: Array, unit: Array) -> int:
    """Count the columns of X that are not zero in just one unit. `unit` is (rows,)."""
    n_units = np.zeros(X.shape[1], dtype=int)
    for number in range(unit.max() + 1):
        is_present = np.zeros(X.shape[1], dtype=bool)
        for row in rows[unit == number]:
            is_present |= X[row] != 0
        n_units += is_present
        if n_units.min() > 1:  # as dense maps are after two units
            break
    return int(np.sum(n_units == 1))
