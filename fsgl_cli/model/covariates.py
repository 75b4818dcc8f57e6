"""Covariates as centred columns, and least squares on such columns.

A numeric covariate gives one column, or those of a spline if it is curved. A categorical one gives
a column for each level. All are centred on the training subjects, so a level that training lacked
gets the mean effect.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from statistics import mode
from typing import Any, NamedTuple

import numpy as np

from fsgl_cli.arrays import Array
from fsgl_cli.design.grouping import centred_within, codes
from fsgl_cli.errors import DataError, listing
from fsgl_cli.model.splines import spline_basis, spline_knots
from fsgl_cli.solver.losses import unit_columns

VOLUME = "volume"
MEAN = "mean"
LENGTH = "length"
_NAMES_IN_REPORTS = {VOLUME: "lesion volume", MEAN: "map mean", LENGTH: "run length"}


class MapMeasure(NamedTuple):
    """Says how a covariate is measured on each subject's own map."""

    measure: str  # VOLUME, MEAN or LENGTH
    map: str  # the map's name, which is empty if there is only one

    def covariate(self, values: Array) -> "Covariate":
        """Return these measurements, of shape (subjects,), under the name that reports use."""
        name = _NAMES_IN_REPORTS[self.measure]
        if self.map:
            name += f" ({self.map})"
        return Covariate(name, values, curved=self.measure == VOLUME, of_map=self)


def _on_spline_scale(values: Array, of_map: MapMeasure | None) -> Array:
    """Return a curved covariate's values on the scale of its knots.

    Lesion volumes span orders of magnitude. In their cube root, a spline can follow the volume
    itself, its root and its logarithm alike.
    """
    if of_map and of_map.measure == VOLUME:
        return np.asarray(np.cbrt(values))
    return values


@dataclass(frozen=True)
class Covariate:
    """Holds a column of the table or a measure of the maps, with a value for each subject."""

    name: str
    values: Array  # numbers, or text if categorical
    person: Array | None = None  # a code for each row, if its columns are centred within people
    # Under --within-person it never changes in anyone, so it can only modify the others' slopes.
    time_invariant: bool = False
    curved: bool = False  # it acts as a spline
    of_map: MapMeasure | None = None

    @property
    def categorical(self) -> bool:
        return self.values.dtype.kind == "U"

    @property
    def has_value(self) -> Array:
        """Mark the subjects whose value is not missing."""
        return np.asarray(self.values != "" if self.categorical else ~np.isnan(self.values))

    def take(self, rows: Array) -> "Covariate":
        """Return the covariate of these rows only."""
        person = None if self.person is None else codes(self.person[rows])
        return replace(self, values=self.values[rows], person=person)

    def with_means_of(self, groups: list[Array]) -> "Covariate":
        """Append one row for each group of rows, with their mean or their commonest level."""
        samples = [self.values[rows].tolist() for rows in groups]
        typical = [mode(sample) if self.categorical else np.mean(sample) for sample in samples]
        person = self.person
        if person is not None:
            person = np.append(person, person[[rows[0] for rows in groups]])
        return replace(self, values=np.append(self.values, typical), person=person)

    def columns(self, coding: "Coding", rows: Array) -> Array:
        """Return the coded columns, of shape (rows, columns), centred within people if asked."""
        if self.person is None:
            return coding.encode(self.values[rows])
        coded = coding.encode(self.values)
        # Less each person's first row, a column that never changes is exactly zero.
        first_rows = np.unique(self.person, return_index=True)[1]
        coded = coded - coded[first_rows][self.person]
        return np.asarray(centred_within(coded, self.person)[rows])


@dataclass(frozen=True)
class Coding:
    """Turns one covariate's values into columns that are centred on the training subjects."""

    name: str
    levels: tuple[str, ...] | None  # None for a numeric covariate
    centre: tuple[float, ...]  # each column's training mean, which for a level is its share
    time_invariant: bool = False
    knots: tuple[float, ...] = ()  # of a spline
    of_map: MapMeasure | None = None

    @classmethod
    def learn(cls, covariate: Covariate, rows: Array) -> "Coding":
        """Learn the coding from the training `rows`."""
        values = covariate.values[rows]
        coding = cls(covariate.name, None, (), covariate.time_invariant, of_map=covariate.of_map)
        if covariate.categorical:
            levels, counts = np.unique(values, return_counts=True)
            shares = tuple((counts / len(rows)).tolist())
            return replace(coding, levels=tuple(levels.tolist()), centre=shares)
        scaled = _on_spline_scale(values, covariate.of_map)
        knots = spline_knots(scaled) if covariate.curved else ()
        if knots:
            means = spline_basis(scaled, knots).mean(axis=0)
            return replace(coding, centre=tuple(means.tolist()), knots=knots)
        # The mean of a constant could differ from it by rounding error.
        return replace(coding, centre=(float(values.mean() if np.ptp(values) else values[0]),))

    def covariate(self, values: Array) -> Covariate:
        """Return new subjects' values as the covariate that this coding was learnt from."""
        return Covariate(
            self.name,
            values,
            time_invariant=self.time_invariant,
            curved=bool(self.knots),
            of_map=self.of_map,
        )

    def encode(self, values: Array) -> Array:
        """Return the columns, of shape (values, columns). An unknown level gets a row of zeros."""
        if self.knots:
            basis = spline_basis(_on_spline_scale(values, self.of_map), self.knots)
            return np.asarray(basis - np.array(self.centre))
        if self.levels is None:
            return np.asarray(values[:, None] - self.centre[0])
        indicators = values[:, None] == np.array(self.levels)
        is_known = indicators.any(axis=1, keepdims=True)
        return np.where(is_known, indicators - np.array(self.centre), 0.0)


def learn_codings(covariates: tuple[Covariate, ...], rows: Array) -> tuple[Coding, ...]:
    """Learn each covariate's coding from the training `rows`."""
    return tuple(Coding.learn(covariate, rows) for covariate in covariates)


def encode(codings: tuple[Coding, ...], covariates: tuple[Covariate, ...], rows: Array) -> Array:
    """Return the covariates' design matrix, of shape (rows, columns). Its first column is ones.

    A time-invariant covariate has no columns of its own. It enters last, as its products with the
    covariates that change.
    """
    changing = []
    invariant = []
    for coding, covariate in zip(codings, covariates, strict=True):
        if coding.time_invariant:
            invariant.append(coding.encode(covariate.values[rows]))
        else:
            changing.append(covariate.columns(coding, rows))
    interactions = [products(first, second) for first in invariant for second in changing]
    return np.hstack([np.ones((len(rows), 1)), *changing, *interactions])


def products(first: Array, second: Array) -> Array:
    """Multiply each column of `first`, (n, a), by each of `second`, (n, b), to give (n, a * b)."""
    if first.shape[1] == 0:
        return second[:, :0].copy()
    return np.hstack([column[:, None] * second for column in first.T])


def left_inverse(columns: Array) -> Array:
    """Return the pseudo-inverse, of shape (columns, subjects), which gives least-squares slopes.

    The columns must have a length of 1 or less, since small singular values are dropped on an
    absolute scale. A column that centring has reduced to rounding error thus gets no slope.
    """
    u, singular_values, vt = np.linalg.svd(columns, full_matrices=False)
    kept = singular_values > 1e-8
    return np.asarray((vt[kept].T / singular_values[kept]) @ u[:, kept].T)


def unexplained_by(columns: Array) -> Callable[[Array], Array]:
    """Return a function that gives the least-squares residuals of (subjects,) or (subjects, k).

    `columns` has shape (subjects, columns), and each has a length of 1 or less.
    """
    inverse = left_inverse(columns)
    return lambda values: values - columns @ (inverse @ values)


def explained_share(values: Array, by: Covariate) -> Array:
    """Return the R² of `values`, (..., subjects), on one covariate. A constant has an R² of 0."""
    coding = Coding.learn(by, np.arange(len(by.values)))
    columns = unit_columns(coding.encode(by.values))[0]
    centred = values - values.mean(axis=-1, keepdims=True)
    fitted = centred @ left_inverse(columns).T @ columns.T
    total = np.sum(centred**2, axis=-1)
    return np.asarray(np.sum(fitted**2, axis=-1) / np.where(total > 0, total, np.inf))


def adjusted_share(values: Array, by: Covariate) -> float:
    """Return the adjusted R² of `values`, (subjects,), on one covariate: about 0 by chance."""
    n = len(values)
    n_columns = len(Coding.learn(by, np.arange(n)).centre)
    n_slopes = n_columns - 1 if by.categorical else n_columns
    return float(1 - (1 - explained_share(values, by)) * (n - 1) / max(n - 1 - n_slopes, 1))


@dataclass(frozen=True)
class Adjustment:
    """Gives the covariates' part of a prediction. Without covariates that part is zero."""

    codings: tuple[Coding, ...] = ()
    # A number for each column of `encode`, or a list of such for each coefficient map.
    coef: tuple[Any, ...] = (0.0,)

    @classmethod
    def regress(cls, covariates: tuple[Covariate, ...], y: Array, rows: Array) -> "Adjustment":
        """Regress `y` on an intercept and the covariates in the `rows`, by least squares."""
        if not covariates:
            return cls()
        codings = learn_codings(covariates, rows)
        columns, norms = unit_columns(encode(codings, covariates, rows))
        coef = np.linalg.lstsq(columns, y[rows], rcond=1e-11)[0] / norms
        return cls(codings, tuple(coef.tolist()))

    def effect(self, covariates: tuple[Covariate, ...], rows: Array) -> Array:
        """Return the covariates' effect, of shape (rows,) or (coefficient maps, rows)."""
        coef = np.array(self.coef)[..., None, :]
        return np.asarray((encode(self.codings, covariates, rows) * coef).sum(axis=-1))


def unseen_levels(covariates: tuple[Covariate, ...], train: Array, test: Array) -> list[str]:
    """List the levels that occur in the `test` rows but not in `train`, each as "name=level"."""
    return [
        f"{covariate.name}={level}"
        for covariate in covariates
        if covariate.categorical
        for level in np.setdiff1d(covariate.values[test], covariate.values[train])
    ]


def check_independent(covariates: tuple[Covariate, ...], y: Array, rows: Array) -> None:
    """Refuse covariates that are constant, repeat each other, or leave nothing to predict."""
    columns = np.ones((len(rows), 1))
    n_coefficients = 1
    for k, covariate in enumerate(covariates):
        name = covariate.name
        coded = covariate.columns(Coding.learn(covariate, rows), rows)
        if not coded.any():
            raise DataError(f"covariate '{name}' has one value for all subjects. Drop it.")
        coded = unit_columns(coded)[0]
        columns = np.hstack([columns, coded])
        n_coefficients += np.linalg.matrix_rank(coded, 1e-8)
        if n_coefficients >= len(rows) - 1:
            raise DataError(
                f"covariates up to '{name}' take {n_coefficients} coefficients, too many for "
                f"{len(rows)} subjects. Drop some, or merge levels."
            )
        if np.linalg.matrix_rank(columns, 1e-8) < n_coefficients:
            earlier = listing(f"'{other.name}'" for other in covariates[:k])
            raise DataError(f"covariate '{name}' is collinear with {earlier}. Drop one.")
    residuals = y[rows] - Adjustment.regress(covariates, y, rows).effect(covariates, rows)
    if covariates and residuals.std() < 1e-9 * y[rows].std():
        raise DataError("the covariates reproduce the outcome exactly. Drop the one that does.")
