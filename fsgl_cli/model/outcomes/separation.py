"""Separation: when unpenalised columns tell the classes apart, a logistic fit is infinite."""

import numpy as np

from fsgl_cli.arrays import Array
from fsgl_cli.errors import DataError, listing
from fsgl_cli.model.covariates import LENGTH, Coding, Covariate, encode, learn_codings
from fsgl_cli.solver.losses import unit_columns

PROOF_ROUNDS = 12  # of the quick search for weights that prove an overlap
PROOF_FLOOR = 0.2  # to which that search raises the weights in each round


def _has_proof_of_overlap(signed: Array) -> bool:
    """Look for positive weights under which the rows of `signed` sum to zero.

    Such weights prove that nothing separates the classes. The search alternates two projections.
    It is quick, but finding none proves nothing.
    """
    weights = np.ones(len(signed))
    for _ in range(PROOF_ROUNDS):
        weights = np.maximum(weights, PROOF_FLOOR)
        weights -= signed @ np.linalg.lstsq(signed, weights, rcond=None)[0]
        if weights.min() > PROOF_FLOOR / 10:
            return True
    return False


def separates(columns: Array, y: Array) -> bool:
    """Return whether the columns separate two classes, completely or quasi-completely.

    They do if some b has (2 y - 1) (columns @ b) >= 0 for every subject, and > 0 for some. A linear
    program decides that. `columns` has shape (subjects, columns), and `y` holds 0 and 1.
    """
    signed = unit_columns(columns)[0] * (2 * y - 1)[:, None]
    if _has_proof_of_overlap(signed):
        return False
    from scipy.optimize import linprog  # slow to import

    solution = linprog(-signed.sum(axis=0), A_ub=-signed, b_ub=np.zeros(len(y)), bounds=(-1, 1))
    return bool(solution.status == 0 and -solution.fun > 1e-5)


def _explain_pure_levels(
    name: str, pure_levels: list[str], of_several: tuple[str, str] | None
) -> tuple[str, str]:
    """Return what is wrong with a covariate's levels that hold one class only, and what to do."""
    wheres = " ".join(f"--where '{name}!={level}'" for level in pure_levels)
    advice = f"Leave those subjects out with {wheres}, or merge levels."
    if of_several:
        outcome, outcome_class = of_several
        fault = f"level {listing(pure_levels)} has none of that class, or no other"
        advice += f" Or leave the class out with --where '{outcome}!={outcome_class}'."
    else:
        fault = f"level {listing(pure_levels)} has one class only"
    return fault, f"{advice} If these are sites, give --site {name} in place of the covariate."


def _explain_separation(
    codings: tuple[Coding, ...],
    covariates: tuple[Covariate, ...],
    y: Array,
    rows: Array,
    of_several: tuple[str, str] | None,
) -> tuple[str, str]:
    """Return the cause of a separation and what to do, blaming one covariate if it suffices."""
    classes = f"'{of_several[1]}' from the other classes" if of_several else "the classes"
    advice = "Drop the covariate, or merge its levels."
    for coding, covariate in zip(codings, covariates, strict=True):
        if not separates(encode((coding,), (covariate,), rows), y[rows]):
            continue
        cause = f"covariate '{coding.name}' separates {classes}"
        if covariate.of_map and covariate.of_map.measure == LENGTH:
            return cause, "In place of that covariate, cut the runs alike with --max-volumes."
        if covariate.curved:
            cause += " when it acts as a curve, in all or some of the training subjects"
            return cause, (
                "Keep it, but as a line: give a column with its values, or with their root, to "
                "--covariates."
            )
        values = covariate.values[rows]
        pure_levels = [
            level for level in coding.levels or () if np.ptp(y[rows][values == level]) == 0
        ]
        if pure_levels:
            fault, advice = _explain_pure_levels(coding.name, pure_levels, of_several)
            cause += f" ({fault})"
        return cause, advice
    names = listing(repr(coding.name) for coding in codings)
    return f"covariates {names} together separate {classes}", advice


def check_overlap(
    covariates: tuple[Covariate, ...],
    y: Array,
    rows: Array,
    of_several: tuple[str, str] | None = None,
) -> None:
    """Refuse a logistic model of the `rows` whose covariates would need infinite coefficients.

    `y` holds 0 and 1. If it tells one class from the rest, `of_several` names the outcome and that
    class.
    """
    if np.ptp(y[rows]) == 0:
        raise DataError("a training set holds one class only. Use fewer folds or more subjects.")
    codings = learn_codings(covariates, rows)
    if covariates and separates(encode(codings, covariates, rows), y[rows]):
        cause, advice = _explain_separation(codings, covariates, y, rows, of_several)
        raise DataError(
            f"{cause} in a training set of {len(rows)} subjects, so the logistic model has no "
            f"finite optimum. {advice}"
        )
