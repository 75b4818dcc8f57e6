"""The dense statistic: how much of an outcome ridge regression fits, at a few strengths."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import linalg, sparse

from fsgl_cli.arrays import Array
from fsgl_cli.inference.direct.residual_maps import ResidualMaps, standardized
from fsgl_cli.inference.gram import leading_factor, whole_gram
from fsgl_cli.inference.localization.residuals import Nuisance

STRENGTHS = (0.3, 3.0, 30.0)  # ridge's lambda over the mean eigenvalue
LARGEST_EXACT = 1000  # subjects or features; with more of both, only leading components are kept
N_LEADING = 500
BLOCK_FEATURES = 256
ROUNDING = 1e-10  # of the largest eigenvalue
WEIGHTING_ROUNDS = 3
LARGEST_WEIGHT = 5.0  # over the median weight, for a map that hardly differs from the mean map


@dataclass(frozen=True)
class WeightedNuisance:
    """An orthonormal basis of the nuisance, after each subject's row is multiplied by a weight."""

    places: sparse.csr_array  # subjects by places
    covariates: Array  # subjects by columns

    @classmethod
    def of(cls, nuisance: Nuisance, weights: Array) -> "WeightedNuisance":
        """Build the basis for `weights`, of shape (subjects,)."""
        place = nuisance.place
        lengths = np.sqrt(np.bincount(place, weights**2))
        places = sparse.csr_array((weights / lengths[place], (np.arange(len(place)), place)))
        columns = weights[:, None] * nuisance.columns
        columns -= places @ (places.T @ columns)
        if not columns.size:
            return cls(places, columns)
        basis, sizes, _ = linalg.svd(columns, full_matrices=False)
        return cls(places, basis[:, sizes > 1e-8])

    @property
    def leverage(self) -> Array:
        """Each subject's diagonal element of the projection on the nuisance."""
        return np.asarray(self.places.sum(axis=1) ** 2 + np.sum(self.covariates**2, axis=1))

    def explained_squares(self, rows: Array) -> Array:
        """Return the sum of squares that the nuisance explains of each row over the subjects."""
        of_places = np.sum((rows @ self.places) ** 2, axis=1)
        return np.asarray(of_places + np.sum((rows @ self.covariates) ** 2, axis=1))

    def removed_from(self, columns: Array) -> Array:
        """Return the residuals of an array of subjects by columns."""
        residuals = columns - self.places @ (self.places.T @ columns)
        return np.asarray(residuals - self.covariates @ (self.covariates.T @ residuals))


@dataclass(frozen=True)
class WeightedMaps:
    """Maps times a weight for each subject, less the nuisance, with features standardised again."""

    values: Array  # features by subjects, before all that; the result is never held whole
    weights: Array
    nuisance: WeightedNuisance

    @classmethod
    def of(cls, values: Array, nuisance: Nuisance, weights: Array) -> "WeightedMaps":
        """Give the subjects these `weights`, of shape (subjects,)."""
        return cls(values, weights, WeightedNuisance.of(nuisance, weights))

    def blocks(self) -> Iterator[Array]:
        """Yield the maps as features by subjects, a few features at a time."""
        for start in range(0, len(self.values), BLOCK_FEATURES):
            block = np.ascontiguousarray(self.values[start : start + BLOCK_FEATURES].T)
            yield standardized(self.nuisance.removed_from(self.weights[:, None] * block).T)

    def better_weights(self) -> Array:
        """Return weights under which the subjects' residuals are nearer to having one variance.

        It takes a few rounds, because the residuals are from a mean that depends on the weights.
        """
        of_rows = np.sum([np.einsum("ij,ij->j", block, block) for block in self.blocks()], axis=0)
        squares = of_rows / self.weights**2
        freedom = 1 - self.nuisance.leverage
        varies = (freedom > 1e-6) & (squares > 1e-12 * squares.max())
        spread = np.sqrt(squares[varies] / freedom[varies])
        weights = np.ones(len(squares))
        weights[varies] = np.minimum(np.median(spread) / spread, LARGEST_WEIGHT)
        return weights

    def principal_components(self) -> Array:
        """Return the scores, as subjects by components, from the smaller side of the matrix."""
        n_features, n_subjects = self.values.shape
        if min(n_features, n_subjects) > LARGEST_EXACT:
            factor = leading_factor(self.blocks, n_subjects, N_LEADING, ROUNDING)
        elif n_features < n_subjects:
            factor = np.vstack(list(self.blocks())).T
        else:
            eigenvalues, vectors = _positive_eigenpairs(whole_gram(self.blocks, n_subjects))
            return np.asarray(vectors * np.sqrt(eigenvalues))
        return np.asarray(factor @ _positive_eigenpairs(factor.T @ factor)[1])


def _positive_eigenpairs(gram: Array) -> tuple[Array, Array]:
    eigenvalues, vectors = linalg.eigh(gram, driver="evd")
    is_positive = eigenvalues > ROUNDING * eigenvalues[-1]
    return eigenvalues[is_positive], vectors[:, is_positive]


@dataclass(frozen=True)
class RidgeFit:
    """The share r'K(K + lambda)^-1 r / r'r of an outcome r, where K is the maps' Gram matrix.

    At one lambda, it orders outcomes as the marginal likelihood of the ridge model does.
    """

    scores: Array  # subjects by principal components of the weighted maps
    shrinkage: Array  # strengths by components: 1 / (eigenvalue + lambda)
    nuisance: WeightedNuisance

    @classmethod
    def of(cls, maps: ResidualMaps) -> "RidgeFit":
        """Decompose the maps, after scaling all of them to one length.

        Otherwise a class with more spread would have leading components to itself, and ridge
        would fit that class well although its mean map is like the others'.
        """
        n_subjects = maps.values.shape[1]
        weighted = WeightedMaps.of(maps.values, maps.nuisance, np.ones(n_subjects))
        for _ in range(WEIGHTING_ROUNDS):
            weighted = WeightedMaps.of(maps.values, maps.nuisance, weighted.better_weights())
        scores = weighted.principal_components()
        eigenvalues = np.sum(scores**2, axis=0)
        lambdas = eigenvalues.mean() * np.array(STRENGTHS)
        return cls(scores, 1 / (eigenvalues + lambdas[:, None]), weighted.nuisance)

    def shares(self, outcomes: Array) -> Array:
        """Return strengths by draws, for draws by rows by subjects. The rows' shares are added."""
        n_draws, n_rows, n_subjects = outcomes.shape
        rows = outcomes.reshape(-1, n_subjects)
        # The scores are orthogonal to the nuisance, so only the total needs it removed.
        total = np.einsum("ij,ij->i", rows, rows) - self.nuisance.explained_squares(rows)
        fitted = self.shrinkage @ (rows @ self.scores).T ** 2
        shares = fitted / np.where(total > 1e-9 * n_subjects, total, np.inf)
        return np.asarray(shares.reshape(-1, n_draws, n_rows).sum(axis=2))
