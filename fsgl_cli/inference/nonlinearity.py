"""Covariates whose effect on the outcome is clearly not the straight line that is removed."""

import numpy as np
from scipy.special import chdtrc

from fsgl_cli.arrays import Array
from fsgl_cli.design.grouping import centred_within, codes
from fsgl_cli.model.dataset import Phenotypes
from fsgl_cli.solver.losses import unit_columns

NONLINEAR = 0.001  # the p of the likelihood ratio
FEWEST_FOR_TEST = 20  # subjects beyond the covariates' coefficients, for chi squared to hold


def _curves(values: Array) -> Array:
    """The square finds a U, and the rank finds an effect that levels off."""
    curves = np.column_stack([(values - values.mean()) ** 2, np.sort(values).searchsorted(values)])
    return np.asarray(curves - curves.mean(axis=0))


def nonlinear_covariates(data: Phenotypes) -> list[str]:
    """The names of such covariates, among the data set's own rows."""
    kind, y, design = data.kind, data.y[data.rows], data.design.take(data.rows)
    units, person = design.units, design.person if design.roles.within_person else None
    code = person.code if person else codes(0 * y)
    numeric = [c.take(data.rows) for c in data.covariates if not c.categorical]
    if not numeric:
        return []

    def fitted(columns: Array) -> tuple[float, int]:
        columns = centred_within(unit_columns(columns)[0], code)
        errors = kind.refitted_errors(np.zeros(len(y)), y, code, columns)
        return float(errors.sum()), int(np.linalg.matrix_rank(columns, 1e-8))

    lines, found = data.coded_covariates(data.rows), []
    straight, n_straight = fitted(lines)
    n_slopes = max(len(np.atleast_2d(kind.quantities(y))) - 1, 1)  # for each column
    for covariate in numeric:
        curved, n_curved = fitted(np.hstack([lines, _curves(covariate.values)]))
        freedom = len(y) - code.max() - 1 - n_curved
        if n_curved == n_straight or freedom < FEWEST_FOR_TEST:
            continue
        noise = max(kind.dispersion(curved, freedom), 1e-12 * straight)
        independent = units.n_sets / len(y) if units else 1.0
        ratio = max(straight - curved, 0) / noise * independent
        if chdtrc(n_slopes * (n_curved - n_straight), ratio) < NONLINEAR:
            found.append(covariate.name)
    return found
