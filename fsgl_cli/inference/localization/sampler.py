"""A Markov chain over the effects that the outcome needs.

The outcome is a sum of effects, a ridge term and noise. An effect is a coefficient times the
standardised mean of the features in its outline. The coefficients, the ridge term and the noise's
variance are integrated out, so a state is only the outlines and the ridge term's variance.
Fine-mapping treats correlated genetic variants in a similar way (Wang et al. 2020).

An effect's mean may first pass a *filter*, (I + strength * K)^-1 with the subjects' Gram matrix K,
which takes out the noise that the outline shares with the rest of the map. That is the best
predictor where the outcome changes the maps, as a task or a disease does. Without it, the places
that cancel this noise would need effects of their own.

All vectors over subjects are in the coordinates of `Rotation`.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import sparse

from fsgl_cli.arrays import Array, blocks
from fsgl_cli.inference.localization.outlines import (
    CONSTANT,
    NONE,
    Conditional,
    OutlinePrior,
    Tree,
    reshape,
)
from fsgl_cli.solver.jit import kernel

MAX_EFFECTS = 10
CACHED_VALUES = 2**23  # of candidates' products, beyond those that one sweep needs
EXPECTED_EFFECTS = 2.5  # before the outcome is seen
EFFECT_VARIANCE = 0.5  # of a coefficient, over the noise's variance
RIDGE_RATIOS = np.array([0, 0.03, 0.1, 0.3, 1, 3, 10])  # of the ridge term's variance to noise's
RIDGE_PRIOR = np.array([6, 1, 1, 1, 1, 1, 1]) / 12
WHITENING = np.array([0, 1, 100])  # each filter's strength; the first leaves a mean as it is
FILTER_PRIOR = np.array([0.9, 0.05, 0.05])


@kernel
def _sums_of_members(start: Array, member: Array, values: Array) -> Array:
    """Return a boolean CSR matrix, given by its two indices, times `values`.

    SciPy's product would copy the whole matrix as numbers each time.
    """
    sums = np.zeros((len(start) - 1, values.shape[1]), dtype=values.dtype)
    for patch in range(len(sums)):
        for feature in member[start[patch] : start[patch + 1]]:
            for column in range(values.shape[1]):
                sums[patch, column] += values[feature, column]
    return sums


@dataclass(frozen=True)
class Candidates:
    """The filtered patches on which a new effect may start. Nothing here reads the outcome.

    A candidate's number is its patch's times the number of filters, plus its filter's.
    """

    numbers: Array  # sorted
    maps: Array  # features by subjects
    members: sparse.csr_array  # patches by features
    filters: Array  # filters by subjects
    inverse_spread: Array  # of each candidate's filtered sum, or 0 if that is constant
    squares: Array  # ridge ratios by candidates: the standardised mean's weighted sum of squares

    @classmethod
    def of(
        cls, maps: Array, members: sparse.csr_array, weights: Array, filters: Array
    ) -> "Candidates":
        """Return every patch under every filter. `weights` is ridge ratios by subjects."""
        n_patches, n_subjects = members.shape[0], maps.shape[1]
        factors = (weights[:, :, None] * filters.T**2).astype(maps.dtype)
        by_patch = np.empty((len(weights), n_patches, len(filters)), dtype=maps.dtype)
        for part in blocks(n_patches, n_subjects // 16):
            by_patch[:, part] = np.square(members[part] @ maps) @ factors
        squares = by_patch.reshape(len(weights), -1)
        variance = squares[0] / n_subjects  # the first ratio is 0, and weights nothing
        inverse_spread = 1 / np.sqrt(np.where(variance > CONSTANT, variance, np.inf))
        squares *= inverse_spread**2
        return cls(np.arange(len(variance)), maps, members, filters, inverse_spread, squares)

    def products(self, vector: Array) -> Array:
        """Return each candidate's standardised mean times a vector over subjects."""
        by_feature = self.maps @ (self.filters * vector).T.astype(self.maps.dtype)
        sums = _sums_of_members(self.members.indptr, self.members.indices, by_feature).ravel()
        return np.asarray(sums * self.inverse_spread)

    def only(self, chosen: Array) -> "Candidates":
        """Return these candidates alone. Each becomes one row of `maps`, which is far quicker."""
        patches, filters = np.divmod(chosen, len(self.filters))
        sums = self.members[patches] @ self.maps
        sums *= self.filters[filters]
        return Candidates(
            self.numbers[chosen],
            sums,
            sparse.eye_array(len(chosen), dtype=bool, format="csr"),
            np.ones_like(self.filters[:1]),
            self.inverse_spread[chosen],
            self.squares[:, chosen],
        )


class RotatedStudy(NamedTuple):
    """One outcome with its maps and the prior."""

    maps: Array  # float32, features by subjects
    weights: Array  # ridge ratios by subjects: the inverse of each coordinate's variance
    filters: Array  # filters by subjects: the factor of each coordinate of an effect's mean
    prior: OutlinePrior
    y: Array
    dof: float  # the degrees of freedom that covariates, sites and dependent rows have left
    design_effect: float  # this many rows hold the information of one independent row

    @property
    def penalty(self) -> float:
        """The prior precision of a coefficient, in units of one row's."""
        return self.design_effect / EFFECT_VARIANCE

    def sum_of(self, features: Array, scales: Array | None = None) -> Array:
        """Return each subject's sum of these features, each times its entry of `scales`.

        The features are not copied, since they can be most of the maps.
        """
        weights = np.zeros((1, len(self.maps)), dtype=self.maps.dtype)
        weights[0, features] = 1 if scales is None else scales[features]
        return np.asarray(sparse.csr_array(weights) @ self.maps)[0]

    def mean_of(self, features: Array, scales: Array | None = None) -> Array:
        """Return that sum over the number of features."""
        return self.sum_of(features, scales) / len(features)


@dataclass(frozen=True, eq=False)
class Effect:
    """An outline, with the standardised mean of its features."""

    tree: Tree
    filter: int  # an index of `WHITENING`
    features: Array
    mean: Array
    spread: float  # of the features' sum

    @classmethod
    def of(cls, tree: Tree, filter: int, features: Array, total: Array) -> "Effect":
        """Return the effect whose features' filtered sum is `total`, a vector over subjects."""
        total = total.astype(np.float64)
        spread = float(np.sqrt(total @ total / len(total)))
        return cls(tree, filter, features, total / spread, spread)

    @property
    def patches(self) -> Array:
        """The numbers of its patches."""
        return np.asarray(self.tree.patches[self.tree.patches != NONE])


class State(NamedTuple):
    """One draw from the posterior."""

    effects: tuple[Effect, ...]
    ridge: int  # an index of `RIDGE_RATIOS`


class Regression(NamedTuple):
    """The posterior of the coefficients in one state."""

    means: Array  # effects by subjects
    coef: Array  # the posterior mean, for each effect
    root: Array  # the inverse of their precision's Cholesky factor, in units of the noise
    residual: Array  # the outcome less the effects, so with the ridge term in it
    squares: float  # the weighted sum of squared residuals, plus the prior's penalty


def _draw(probability: Array, rng: np.random.Generator) -> int:
    cumulative = np.cumsum(probability)
    return int(np.searchsorted(cumulative, rng.random() * cumulative[-1], side="right"))


class EffectSampler:
    """Updates one effect at a time, and then the ridge ratio.

    An effect that is absent, or is one of the candidates, is drawn anew from all those choices.
    After that its outline is reshaped.
    """

    def __init__(self, problem: RotatedStudy, candidates: Candidates) -> None:
        self.problem = problem
        self.candidates = candidates
        self.best_chance = np.zeros(len(candidates.numbers))  # that each has had in any draw
        patches, filters = np.divmod(candidates.numbers, len(WHITENING))
        prior = problem.prior.single[patches] * FILTER_PRIOR[filters]
        prior[candidates.inverse_spread == 0] = 0
        with np.errstate(divide="ignore"):
            self._log_odds = np.log(prior * EXPECTED_EFFECTS / (MAX_EFFECTS - EXPECTED_EFFECTS))
        self._is_candidate = np.zeros((len(problem.prior.single), len(WHITENING)), dtype=bool)
        self._is_candidate[patches, filters] = True
        self._log_weights = np.log(problem.weights).sum(axis=1)
        # A chain keeps returning to the same few effects.
        self.single = lru_cache(4 * MAX_EFFECTS)(self._single)
        n_that_fit = CACHED_VALUES // max(len(candidates.numbers), 1)
        n_cached = min(max(n_that_fit, MAX_EFFECTS + 2), 4 * MAX_EFFECTS)
        self.products = lru_cache(n_cached)(self._products)
        self.chances = lru_cache(n_cached // 4)(self._chances)
        self.regression = lru_cache(MAX_EFFECTS)(self._regression)

    def chain(
        self, n_sweeps: int, n_moves: int, n_without_ridge: int, rng: np.random.Generator
    ) -> Iterator[State]:
        """Yield the state after each sweep of a chain that starts without effects.

        Each outline gets `n_moves` in a sweep. The first `n_without_ridge` have no ridge term.
        """
        slots: list[Effect | None] = [None] * MAX_EFFECTS
        ridge = 0
        for sweep in range(n_sweeps):
            if sweep >= n_without_ridge:
                ridge = self._draw_ridge(_filled(slots), rng)
            for slot in range(MAX_EFFECTS):
                effect = slots[slot]
                slots[slot] = None
                others = State(_filled(slots), ridge)
                if effect is None or self._is_single_candidate(effect):
                    effect = self._draw_single(others, rng)
                if n_moves and effect and self.problem.prior.can_grow[effect.patches[0]]:
                    effect = self._reshaped(effect, others, n_moves, rng)
                slots[slot] = effect
            yield State(_filled(slots), ridge)

    def _regression(self, state: State) -> Regression:
        y, weights = self.problem.y, self.problem.weights[state.ridge]
        means = np.array([effect.mean for effect in state.effects]).reshape(-1, len(y))
        precision = means * weights @ means.T + self.problem.penalty * np.eye(len(means))
        root = np.linalg.inv(np.linalg.cholesky(precision))
        coef = root.T @ (root @ (means @ (weights * y)))
        residual = y - coef @ means
        return Regression(
            means, coef, root, residual, weights @ residual**2 + self.problem.penalty * coef @ coef
        )

    def _is_single_candidate(self, effect: Effect) -> bool:
        return len(effect.patches) == 1 and bool(
            self._is_candidate[effect.patches[0], effect.filter]
        )

    def _single(self, candidate: int) -> Effect:
        patch, filter = divmod(candidate, len(WHITENING))
        features = self.problem.prior.features(patch)
        total = self.problem.sum_of(features) * self.problem.filters[filter]
        return Effect.of(Tree.of(patch), filter, features, total)

    def _draw_single(self, others: State, rng: np.random.Generator) -> Effect | None:
        choice = _draw(self.chances(others), rng)
        return self.single(self.candidates.numbers[choice - 1]) if choice else None

    def _products(self, effect: Effect | None, ridge: int) -> Array:
        """Return every candidate's weighted product with an effect, or else with the outcome."""
        vector = self.problem.y if effect is None else effect.mean
        return self.candidates.products(self.problem.weights[ridge] * vector)

    def _chances(self, others: State) -> Array:
        """Return the chance that one more effect is absent, and then that it is each candidate."""
        fit = self.regression(others)
        with_outcome = self.products(None, others.ridge)
        with_others = [self.products(effect, others.ridge) for effect in others.effects]
        log_odds = np.concatenate([[0], self._log_odds])
        for part in blocks(len(with_outcome), 1 + len(with_others)):
            products = with_outcome[part].astype(np.float64)
            squares = self.candidates.squares[others.ridge, part].astype(np.float64)
            if with_others:  # only what lies beyond them counts
                shared = np.array([row[part] for row in with_others], dtype=np.float64)
                products -= fit.coef @ shared
                shared = fit.root @ shared
                squares -= np.einsum("ij,ij->j", shared, shared)
            log_odds[1:][part] += self._log_factors(products, squares.clip(min=0), fit)
        log_odds -= log_odds.max()
        chances = np.exp(log_odds, out=log_odds)
        chances /= chances.sum()
        np.maximum(self.best_chance, chances[1:], out=self.best_chance)
        return np.asarray(chances)

    def _log_factors(self, products: Array, squares: Array, fit: Regression) -> Array:
        """Return log Bayes factors for adding candidates to the effects of `fit`.

        Each has a product with the outcome, and a sum of squares, beyond those effects.
        """
        penalty = self.problem.penalty
        precision = squares + penalty
        unexplained = (1 - products**2 / (precision * fit.squares)).clip(min=1e-12)
        deviance = np.log(precision / penalty) + self.problem.dof * np.log(unexplained)
        return np.asarray(-deviance / 2)

    def conditional(self, others: State, filter: int) -> Conditional:
        """Return what the likelihood of one more effect with this filter needs."""
        problem, fit = self.problem, self.regression(others)
        weights, factors = problem.weights[others.ridge], problem.filters[filter]
        vectors = np.vstack([fit.residual, fit.root @ fit.means])
        return Conditional(
            gains=(factors**2).astype(np.float32),
            weights=(factors**2 * weights).astype(np.float32),
            vectors=(factors * weights * vectors).astype(np.float32),
            squares=float(fit.squares),
            penalty=problem.penalty,
            dof=problem.dof,
        )

    def _reshaped(
        self, effect: Effect, others: State, n_moves: int, rng: np.random.Generator
    ) -> Effect:
        problem = self.problem
        given = self.conditional(others, effect.filter)
        tree = Tree(effect.tree.patches.copy(), effect.tree.links.copy())
        features, total = reshape(tree, problem.prior, problem.maps, given, n_moves, rng)
        return Effect.of(tree, effect.filter, features, total * problem.filters[effect.filter])

    def _draw_ridge(self, effects: tuple[Effect, ...], rng: np.random.Generator) -> int:
        problem, n_effects = self.problem, len(effects)
        vectors = np.array([*(effect.mean for effect in effects), problem.y])
        grams = (problem.weights[:, None] * vectors) @ vectors.T
        grams[:, range(n_effects), range(n_effects)] += problem.penalty
        # The factor's last pivot is the residual's sum of squares, and the rest the determinant.
        log_pivots = 2 * np.log(np.linalg.cholesky(grams).diagonal(axis1=1, axis2=2))
        log_determinant = log_pivots[:, :-1].sum(axis=1)
        deviance = log_determinant - self._log_weights + problem.dof * log_pivots[:, -1]
        return _draw(RIDGE_PRIOR * np.exp((deviance.min() - deviance) / 2), rng)


def _filled(slots: list[Effect | None]) -> tuple[Effect, ...]:
    return tuple(effect for effect in slots if effect is not None)
