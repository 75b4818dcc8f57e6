"""Covariates whose effect on the outcome is clearly not the straight line that is removed."""

from dataclasses import dataclass
from functools import cached_property
from itertools import combinations

import numpy as np
from scipy.special import chdtrc

from fsgl_cli.arrays import Array
from fsgl_cli.design.grouping import centred_within, codes
from fsgl_cli.design.study_design import StudyDesign
from fsgl_cli.model.covariates import Coding, products
from fsgl_cli.model.dataset import Phenotypes
from fsgl_cli.solver.losses import unit_columns

NONLINEAR = 0.001  # the p of the likelihood ratio
INTERACTING = 0.005  # the same for all pairs of covariates together
MOST_PAIRED, ROWS_A_PRODUCT = 12, 20  # covariates; and for chi squared to hold with classes
FEWEST_FOR_TEST = 20  # subjects beyond the covariates' coefficients, for chi squared to hold


def _curves(values: Array) -> Array:
    """The square finds a U, and the rank finds an effect that levels off."""
    curves = np.column_stack([(values - values.mean()) ** 2, np.sort(values).searchsorted(values)])
    return np.asarray(curves - curves.mean(axis=0))


@dataclass(frozen=True)
class LinearityTest:
    """Of the data set's own rows."""

    data: Phenotypes

    @cached_property
    def _design(self) -> StudyDesign:
        return self.data.design.take(self.data.rows)

    @cached_property
    def _lines(self) -> Array:
        return self.data.nuisance_columns(self.data.rows)

    @cached_property
    def _code(self) -> Array:
        person = self._design.person if self._design.roles.within_person else None
        return person.code if person else codes(0 * self.data.rows)

    def _fitted(self, *more: Array) -> tuple[float, int]:
        data, y = self.data, self.data.y[self.data.rows]
        columns = unit_columns(np.hstack([self._lines, *more]))[0]
        columns = centred_within(columns, self._code)
        errors = data.kind.refitted_errors(np.zeros(len(y)), y, self._code, columns)
        return float(errors.sum()), int(np.linalg.matrix_rank(columns, 1e-8))

    @cached_property
    def _straight(self) -> tuple[float, int]:
        return self._fitted()

    def _p(self, more: Array) -> float:
        """That these columns add nothing to the straight lines."""
        kind, y = self.data.kind, self.data.y[self.data.rows]
        (straight, n_straight), (curved, n_curved) = self._straight, self._fitted(more)
        freedom = len(y) - self._code.max() - 1 - n_curved
        if n_curved == n_straight or freedom < FEWEST_FOR_TEST:
            return 1.0
        units = self._design.units
        independent = units.n_sets / len(y) if units else 1.0
        noise = max(kind.dispersion(curved, freedom), 1e-12 * straight)
        n_slopes = max(len(np.atleast_2d(kind.quantities(y))) - 1, 1)  # for each column
        ratio = max(straight - curved, 0) / noise * independent
        return float(chdtrc(n_slopes * (n_curved - n_straight), ratio))

    def bends(self) -> list[str]:
        numeric = [c.take(self.data.rows) for c in self.data.covariates if not c.categorical]
        return [c.name for c in numeric if self._p(_curves(c.values)) < NONLINEAR]

    def interactions(self) -> list[tuple[str, str]]:
        """Pairs of covariates of which one changes the other's effect."""
        rows = self.data.rows
        coded = {c.name: Coding.learn(c, rows).encode(c.values[rows]) for c in self.data.covariates}
        pairs = [
            (first, second)
            for first, second in combinations(list(coded)[:MOST_PAIRED], 2)
            if coded[first].shape[1] * coded[second].shape[1] * ROWS_A_PRODUCT <= len(rows)
        ]
        each = (self._p(products(coded[first], coded[second])) for first, second in pairs)
        return [pair for pair, p in zip(pairs, each, strict=True) if p < INTERACTING / len(pairs)]
