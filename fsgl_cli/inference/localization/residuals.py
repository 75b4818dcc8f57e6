"""Images and outcomes, less the covariates and all that no permutation changes.

Differences between sites or people that permutations keep would fill the real map and every
permuted one alike, and so hide what lies within them. Covariates leave the images too, or fits
would pick voxels only to cancel them.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from fsgl_cli.arrays import Array, blocks
from fsgl_cli.design.exchangeability import ExchangeabilityBlocks
from fsgl_cli.model.covariates import left_inverse
from fsgl_cli.model.dataset import Phenotypes
from fsgl_cli.solver.losses import unit_columns

VANISHED = 1e-5  # of a row's length: what is left is rounding error, also in float32


@dataclass(frozen=True)
class Nuisance:
    place: Array  # each subject's; permutations keep the sum of the outcomes in each
    columns: Array  # the covariates, centred within places
    inverse: Array

    @classmethod
    def of(cls, data: Phenotypes, exchange: ExchangeabilityBlocks) -> "Nuisance":
        place = exchange.expanded(exchange.places)
        columns = _centred(unit_columns(data.nuisance_columns(data.rows))[0].T, place).T
        return cls(place, columns, left_inverse(columns))

    def removed_from(self, values: Array) -> Array:
        """Each row's residual, which is exactly zero if only rounding error is left of it."""
        left = _centred(values, self.place)
        left -= left @ self.inverse.T @ self.columns.T
        spread = values.std(axis=1, dtype=np.float64)
        return np.asarray(left * (left.std(axis=1) > VANISHED * spread)[:, None])

    def outcomes(self, data: Phenotypes) -> Array:
        """A row of unit variance for each of the outcome's maps."""
        left = self.removed_from(data.kind.quantities(data.y))
        return left * _inverse(left.std(axis=1))[:, None]

    def remove_from_images(self, values: Array, each_alone: bool) -> None:
        """In place. Features get back their spread, or else share one scale with a mean variance
        of 1, so that a lambda means the same however much was removed."""
        squares = 0.0
        for part in blocks(*values.shape):
            left = self.removed_from(values[part])
            if each_alone:
                left *= (values[part].std(axis=1) * _inverse(left.std(axis=1)))[:, None]
            values[part] = left
            squares += float(np.vdot(left, left))
        if squares and not each_alone:
            values /= np.sqrt(squares / values.size)


def _centred(values: Array, place: Array) -> Array:
    member = sparse.csr_array((np.ones(len(place)), (np.arange(len(place)), place)))
    return np.asarray(values - (values @ member / np.bincount(place))[:, place])


def _inverse(spread: Array) -> Array:
    return np.asarray(1 / np.where(spread > 0, spread, np.inf))
