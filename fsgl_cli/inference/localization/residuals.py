"""Maps and outcomes, less the covariates and all that no permutation changes.

Differences between sites or people that permutations keep would fill the real result and every
permuted one alike, and so hide what lies within them. The covariates are removed from the maps too,
or fits would pick voxels only to cancel them.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from fsgl_cli.arrays import Array, blocks
from fsgl_cli.design.exchangeability import ExchangeabilityBlocks
from fsgl_cli.model.covariates import left_inverse
from fsgl_cli.model.dataset import Phenotypes
from fsgl_cli.solver.losses import unit_columns
from fsgl_cli.solver.structure import membership_from_labels

VANISHED = 1e-5  # a residual with less of the values' spread is rounding error, also in float32


@dataclass(frozen=True)
class Nuisance:
    """Removes the covariates, and the mean of each set within which outcomes are permuted."""

    place: Array  # (subjects,): a code for those sets, in each of which the outcomes' sum is fixed
    columns: Array  # (subjects, columns): the covariates, centred within the sets
    inverse: Array  # (columns, subjects): their pseudo-inverse

    @classmethod
    def of(cls, data: Phenotypes, exchange: ExchangeabilityBlocks) -> "Nuisance":
        """Return the nuisance of the data set's subjects under these permutations."""
        place = exchange.expanded(exchange.places)
        covariates = unit_columns(data.nuisance_columns(data.rows))[0]
        columns = _centred(covariates.T, place, _members_of(place)).T
        return cls(place, columns, left_inverse(columns))

    @cached_property
    def _members(self) -> sparse.csc_array:
        """Kept, since building it takes longer than centring a batch of null outcomes."""
        return _members_of(self.place)

    def removed_from(self, values: Array) -> Array:
        """Return the residuals of `values`, (variables, subjects).

        A variable of which only rounding error is left gets exact zeros.
        """
        residuals = _centred(values, self.place, self._members)
        residuals -= residuals @ self.inverse.T @ self.columns.T
        has_spread = residuals.std(axis=1) > VANISHED * values.std(axis=1, dtype=np.float64)
        residuals[~has_spread] = 0
        return residuals

    def outcomes(self, data: Phenotypes) -> Array:
        """Return the outcome's residuals with a variance of 1, as (coefficient maps, subjects)."""
        residuals = self.removed_from(data.kind.quantities(data.y))
        return residuals * _reciprocal(residuals.std(axis=1))[:, None]

    def remove_from_images(self, values: Array, each_alone: bool) -> None:
        """Replace the maps, (features, subjects), by their rescaled residuals, in place.

        With `each_alone`, each feature gets back its own spread. Otherwise all share one scale,
        with a mean variance of 1. Either way, a lambda means the same however much was removed.
        """
        sum_of_squares = 0.0
        for part in blocks(*values.shape):
            residuals = self.removed_from(values[part])
            if each_alone:
                factors = values[part].std(axis=1) * _reciprocal(residuals.std(axis=1))
                residuals *= factors[:, None]
            values[part] = residuals
            sum_of_squares += float(np.vdot(residuals, residuals))
        if sum_of_squares > 0 and not each_alone:
            values /= np.sqrt(sum_of_squares / values.size)


def _members_of(place: Array) -> sparse.csc_array:
    """Return the indicator matrix of sets by subjects."""
    return sparse.csc_array(membership_from_labels(place).T, dtype=float)


def _centred(values: Array, place: Array, members: sparse.csc_array) -> Array:
    """Return `values`, (variables, subjects), less their means in each set of `place`."""
    means = (members @ values.T).T / np.bincount(place)
    return np.asarray(values - means[:, place])


def _reciprocal(spread: Array) -> Array:
    """Return 1 / spread, and 0 where the spread is 0."""
    return np.asarray(1 / np.where(spread > 0, spread, np.inf))
