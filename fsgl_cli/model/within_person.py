"""--within-person: each scan as its difference from that person's mean."""

from dataclasses import replace

import numpy as np

from fsgl_cli.arrays import Array
from fsgl_cli.design.grouping import codes
from fsgl_cli.model.dataset import Dataset


def _centre(values: Array, person: Array) -> None:
    """In place. A gap stays one, and does not count in the mean."""
    order = np.argsort(person, kind="stable")
    for rows in np.split(order, np.flatnonzero(np.diff(person[order])) + 1):
        own = values[rows].astype(np.float64)
        known = np.isfinite(own)
        own -= own[known.argmax(axis=0), np.arange(own.shape[1])]  # so a constant gives exactly 0
        values[rows] = own - np.sum(own, axis=0, where=known) / np.maximum(known.sum(axis=0), 1)


def centred_within_people(data: Dataset) -> Dataset:
    """If the design asks for it. X is changed in place.

    Rows that may be learnt from are centred apart from the rest, so no test outcome reaches them.
    """
    if not (data.design.roles.within_person and (people := data.design.person)):
        return data
    person, y = codes(people.code, np.isin(np.arange(len(data.y)), data.rows)), data.y.copy()
    with np.errstate(invalid="ignore"):
        _centre(data.X, person)
        if not data.kind.is_classes:
            _centre(y[:, None], person)
    covariates = tuple(replace(covariate, person=person) for covariate in data.covariates)
    return replace(data, y=y, covariates=covariates)
