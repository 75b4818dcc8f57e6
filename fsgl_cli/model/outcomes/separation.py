"""Classes that unpenalised columns separate: then the logistic loss has no finite optimum."""

import numpy as np

from fsgl_cli.arrays import Array
from fsgl_cli.errors import DataError, listing
from fsgl_cli.model.covariates import Covariate, encode, learn_codings
from fsgl_cli.solver.losses import unit_columns

PROOF_ROUNDS, PROOF_FLOOR = 12, 0.2


def separates(columns: Array, y: Array) -> bool:
    """Whether some combination is never on a subject's wrong side, and somewhere on the right."""
    signed = unit_columns(columns)[0] * (2 * y - 1)[:, None]
    # Positive weights under which the signed rows cancel prove overlap, and are quick to try.
    weights = np.ones(len(y))
    for _ in range(PROOF_ROUNDS):
        weights = np.maximum(weights, PROOF_FLOOR)
        weights -= signed @ np.linalg.lstsq(signed, weights, None)[0]
        if weights.min() > PROOF_FLOOR / 10:
            return False
    from scipy.optimize import linprog  # slow to import

    best = linprog(-signed.sum(axis=0), -signed, np.zeros(len(y)), bounds=(-1, 1))
    return bool(best.status == 0 and -best.fun > 1e-5)


def _pure_levels(name: str, pure: list[str], of_several: tuple[str, str] | None) -> tuple[str, str]:
    """What is wrong with these levels of a covariate, and what to do."""
    wheres = " ".join(f"--where '{name}!={level}'" for level in pure)
    advice = f"Leave those subjects out with {wheres}, or merge levels."
    fault = f"level {listing(pure)} has one class only"
    if of_several:
        fault = f"level {listing(pure)} has none of that class, or no other"
        advice += " Or leave the class out with --where '{}!={}'.".format(*of_several)
    return fault, f"{advice} If these are sites, give --site {name} in place of the covariate."


def check_overlap(
    covariates: tuple[Covariate, ...],
    y: Array,
    rows: Array,
    of_several: tuple[str, str] | None = None,
) -> None:
    """Refuse a logistic model whose covariates would need infinite coefficients.

    `of_several` names the outcome and the class, if `y` tells one class from the rest.
    """
    if np.ptp(y[rows]) == 0:
        raise DataError("a training set holds one class only. Use fewer folds or more subjects.")
    codings = learn_codings(covariates, rows)
    if not covariates or not separates(encode(codings, covariates, rows), y[rows]):
        return
    classes = f"'{of_several[1]}' from the other classes" if of_several else "the classes"
    cause = f"covariates {listing(repr(c.name) for c in codings)} together separate {classes}"
    advice = "Drop the covariate, or merge its levels."
    for coding, covariate in zip(codings, covariates, strict=True):
        if separates(encode((coding,), (covariate,), rows), y[rows]):
            cause, values = f"covariate '{coding.name}' separates {classes}", covariate.values[rows]
            if pure := [v for v in coding.levels or () if np.ptp(y[rows][values == v]) == 0]:
                fault, advice = _pure_levels(coding.name, pure, of_several)
                cause += f" ({fault})"
            break
    raise DataError(
        f"{cause} in a training set of {len(rows)} subjects, so the logistic model has no "
        f"finite optimum. {advice}"
    )
