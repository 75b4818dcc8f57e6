"""Covariates as centred columns. A level that training lacked gets the mean effect."""

from dataclasses import dataclass

import numpy as np

from fsgl_cli.arrays import Array
from fsgl_cli.errors import InputError, listing
from fsgl_cli.solver.losses import unit_columns


@dataclass(frozen=True)
class Covariate:
    name: str
    values: Array  # numbers, or text if categorical

    @property
    def categorical(self) -> bool:
        return self.values.dtype.kind == "U"


@dataclass(frozen=True)
class Term:
    """One covariate's coding: its mean, or each level's share, among training subjects."""

    name: str
    levels: tuple[str, ...] | None
    centre: tuple[float, ...]

    @classmethod
    def learn(cls, covariate: Covariate, rows: Array) -> "Term":
        values = covariate.values[rows]
        if not covariate.categorical:
            return cls(
                covariate.name, None, (float(values.mean() if np.ptp(values) else values[0]),)
            )
        levels, counts = np.unique(values, return_counts=True)
        return cls(covariate.name, tuple(levels.tolist()), tuple((counts / len(rows)).tolist()))

    def encode(self, values: Array) -> Array:
        if self.levels is None:
            return np.asarray(values[:, None] - self.centre[0])
        indicator = values[:, None] == np.array(self.levels)
        return np.asarray((indicator - np.array(self.centre)) * indicator.any(axis=1)[:, None])


def encode(terms: tuple[Term, ...], covariates: tuple[Covariate, ...], rows: Array) -> Array:
    """A column of ones, then each term's columns."""
    blocks = [term.encode(c.values[rows]) for term, c in zip(terms, covariates, strict=True)]
    return np.hstack([np.ones((len(rows), 1)), *blocks])


@dataclass(frozen=True)
class Adjustment:
    """The covariates' part of the predictor. Without covariates it is zero."""

    terms: tuple[Term, ...] = ()
    coef: tuple[float, ...] = (0.0,)

    @classmethod
    def regress(cls, covariates: tuple[Covariate, ...], y: Array, rows: Array) -> "Adjustment":
        if not covariates:
            return cls()
        terms = tuple(Term.learn(covariate, rows) for covariate in covariates)
        columns, norms = unit_columns(encode(terms, covariates, rows))
        return cls(terms, tuple((np.linalg.lstsq(columns, y[rows], 1e-11)[0] / norms).tolist()))

    def effect(self, covariates: tuple[Covariate, ...], rows: Array) -> Array:
        return np.asarray((encode(self.terms, covariates, rows) * self.coef).sum(axis=1))


def unseen_levels(covariates: tuple[Covariate, ...], train: Array, test: Array) -> list[str]:
    return [
        f"{covariate.name}={level}"
        for covariate in covariates
        if covariate.categorical
        for level in np.setdiff1d(covariate.values[test], covariate.values[train])
    ]


def check_independent(covariates: tuple[Covariate, ...], y: Array, rows: Array) -> None:
    """Refuse covariates that are constant, repeat each other, or leave nothing to predict."""
    columns, rank = np.ones((len(rows), 1)), 1
    for k, covariate in enumerate(covariates):
        term = Term.learn(covariate, rows)
        block = term.encode(covariate.values[rows])
        if not block.any():
            raise InputError(f"covariate '{term.name}' has one value for all subjects. Drop it.")
        columns = np.hstack([columns, unit_columns(block)[0]])
        rank += block.shape[1] - covariate.categorical
        if rank >= len(rows) - 1:
            raise InputError(
                f"covariates up to '{term.name}' take {rank} coefficients, too many for "
                f"{len(rows)} subjects. Drop some, or merge levels."
            )
        if np.linalg.matrix_rank(columns, 1e-8) < rank:
            earlier = listing(f"'{other.name}'" for other in covariates[:k])
            raise InputError(f"covariate '{term.name}' is collinear with {earlier}. Drop one.")
    left = y[rows] - Adjustment.regress(covariates, y, rows).effect(covariates, rows)
    if covariates and left.std() < 1e-9 * y[rows].std():
        raise InputError("the covariates reproduce the outcome exactly. Drop the one that does.")


def separates(columns: Array, y: Array) -> bool:
    """Whether some combination is never on a subject's wrong side, and somewhere on the right."""
    from scipy.optimize import linprog  # slow to import, and only classifiers need it

    signed = unit_columns(columns)[0] * (2 * y - 1)[:, None]
    best = linprog(-signed.sum(axis=0), -signed, np.zeros(len(y)), bounds=(-1, 1))
    return bool(best.status == 0 and -best.fun > 1e-5)


def check_overlap(covariates: tuple[Covariate, ...], y: Array, rows: Array) -> None:
    """Refuse a logistic model whose covariates would need infinite coefficients."""
    if np.ptp(y[rows]) == 0:
        raise InputError("a training set holds one class only. Use fewer folds or more subjects.")
    terms = tuple(Term.learn(covariate, rows) for covariate in covariates)
    if not covariates or not separates(encode(terms, covariates, rows), y[rows]):
        return
    cause = f"covariates {listing(repr(term.name) for term in terms)} together separate the classes"
    for term, covariate in zip(terms, covariates, strict=True):
        if separates(encode((term,), (covariate,), rows), y[rows]):
            cause = f"covariate '{term.name}' separates the classes"
            pure = [
                v for v in term.levels or () if np.ptp(y[rows][covariate.values[rows] == v]) == 0
            ]
            cause += f" (level {listing(pure)} has one class only)" if pure else ""
            break
    raise InputError(
        f"{cause} in a training set of {len(rows)} subjects, so the logistic model has no "
        "finite optimum. Drop the covariate, or merge its levels."
    )
