"""Draws from the posterior of which features the outcome needs."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fsgl_cli.arrays import Array
from fsgl_cli.inference.direct.residual_maps import ResidualMaps
from fsgl_cli.inference.localization.independence import IndependentRows
from fsgl_cli.inference.localization.outlines import OutlinePrior
from fsgl_cli.inference.localization.rotation import Rotation
from fsgl_cli.inference.localization.sampler import (
    RIDGE_RATIOS,
    WHITENING,
    Candidates,
    EffectSampler,
    RotatedStudy,
    State,
)

PILOT_SWEEPS = 6  # over all patches, to choose the shortlist
SHORTLIST = 1500  # of the patches on which an effect may start
FEWEST_CHAINS = 8
MOST_CHAINS = 24
SAMPLING_ERROR = 0.07  # chains are added until no feature's probability has a larger standard error
BURN_IN = 15  # sweeps of each chain
N_SWEEPS = 20  # that are kept of each chain
SWEEPS_WITHOUT_RIDGE = 3  # at the start of every second chain
N_MOVES = 400  # of each outline in a sweep
NEGLIGIBLE_Z = 1.5  # an effect of fewer standard errors has no certain sign, and marks no feature


@dataclass(frozen=True)
class PosteriorDraws:
    """Draws from the posterior for one outcome."""

    effects: Array  # draws by features: the signed number of the strongest focal effect there, or 0
    explained: Array  # in each draw, the outcome's product with all that is fitted to it
    focal: Array  # and its product with the focal effects alone

    @classmethod
    def pooled(cls, chains: list["PosteriorDraws"]) -> "PosteriorDraws":
        """Return the draws of several chains together."""
        return cls(
            np.concatenate([chain.effects for chain in chains]),
            np.concatenate([chain.explained for chain in chains]),
            np.concatenate([chain.focal for chain in chains]),
        )

    def has_sign(self, features: Array, sign: int) -> Array:
        """Return, as draws by these features, whether a focal effect there has this sign."""
        effects = self.effects[:, features]
        return effects > 0 if sign > 0 else effects < 0

    @cached_property
    def probability(self) -> Array:
        """Each feature's chance of its likelier sign, times that sign."""
        positive = np.mean(self.effects > 0, axis=0)
        negative = np.mean(self.effects < 0, axis=0)
        return np.where(positive >= negative, positive, -negative)

    @cached_property
    def sizes(self) -> Array:
        """The number of features in each draw's focal effects."""
        return np.asarray(np.count_nonzero(self.effects, axis=1))


@dataclass(frozen=True)
class PatchModel:
    """The model of a study, with a problem for its score or for each of its classes."""

    candidates: Candidates
    problems: tuple[RotatedStudy, ...]

    @classmethod
    def of(cls, maps: ResidualMaps) -> "PatchModel":
        """Whiten and rotate the maps and the outcomes."""
        rows = IndependentRows.of(maps)
        design_effect = max(rows.design_effect(outcome) for outcome in rows.outcomes)
        rotation = Rotation.of(rows.values)
        rotation.apply(rows.values)
        rotation.apply(rows.outcomes)
        weights = 1 / (1 + np.outer(RIDGE_RATIOS, rotation.eigenvalues / design_effect))
        filters = 1 / (1 + np.outer(WHITENING, rotation.eigenvalues))
        prior = OutlinePrior.of(maps.patches)
        dof = rows.dof / design_effect
        problems = tuple(
            RotatedStudy(rows.values, weights, filters, prior, y, dof, design_effect)
            for y in rows.outcomes
        )
        return cls(Candidates.of(rows.values, maps.patches.members, weights, filters), problems)

    def draws(self, problem: RotatedStudy, rng: np.random.Generator) -> PosteriorDraws:
        """Pool short chains until they agree, since one seldom leaves its own set of outlines."""
        if not problem.y.any():
            return PosteriorDraws(
                np.zeros((1, len(problem.maps)), np.int8), np.zeros(1), np.zeros(1)
            )
        sampler = EffectSampler(problem, self.candidates.only(self._shortlist(problem, rng)))
        chains: list[PosteriorDraws] = []
        while len(chains) < MOST_CHAINS and not _agree(chains):
            # Effects and the ridge term can stand in for each other, so they take turns to start.
            for n_without_ridge in (0, SWEEPS_WITHOUT_RIDGE):
                chain = sampler.chain(BURN_IN + N_SWEEPS, N_MOVES, n_without_ridge, rng)
                chains.append(_summarised(sampler, list(chain)[BURN_IN:]))
        return PosteriorDraws.pooled(chains)

    def _shortlist(self, problem: RotatedStudy, rng: np.random.Generator) -> Array:
        """Return the candidates that had the best chances in a short chain over them all."""
        pilot = EffectSampler(problem, self.candidates)
        list(pilot.chain(PILOT_SWEEPS, 0, SWEEPS_WITHOUT_RIDGE, rng))
        pilot.products.cache_clear()  # which is large, and would outlive the pilot
        pilot.chances.cache_clear()
        return np.sort(np.argsort(-pilot.best_chance, kind="stable")[:SHORTLIST])


def _agree(chains: list[PosteriorDraws]) -> bool:
    """Return whether the chains' spread leaves every feature's probability precise enough."""
    if len(chains) < FEWEST_CHAINS:
        return False
    spread = np.std([chain.probability for chain in chains], axis=0, ddof=1)
    return bool(spread.max() / np.sqrt(len(chains)) <= SAMPLING_ERROR)


def _summarised(sampler: EffectSampler, states: list[State]) -> PosteriorDraws:
    """Return the states as draws. An effect is focal unless it covers most of the features."""
    problem = sampler.problem
    n_features, y = len(problem.maps), problem.y
    effects = np.zeros((len(states), n_features), np.int8)
    explained = np.zeros(len(states))
    focal = np.zeros(len(states))
    for number, state in enumerate(states):
        fit, weights = sampler.regression(state), problem.weights[state.ridge]
        noise = fit.squares / problem.dof
        coef = np.zeros(n_features)
        largest = np.zeros(n_features)
        strongest = np.zeros(n_features, np.int8)
        for label, (effect, slope) in enumerate(zip(state.effects, fit.coef, strict=True), 1):
            if len(effect.features) > max(n_features / 2, 1):
                continue
            focal[number] += slope * effect.mean @ y
            if slope**2 * (weights @ effect.mean**2) >= NEGLIGIBLE_Z**2 * noise:
                each = slope / effect.spread
                coef[effect.features] += each
                surpassed = effect.features[largest[effect.features] < abs(each)]
                largest[surpassed] = abs(each)
                strongest[surpassed] = label
        # An effect may only trim the outline of another, by cancelling it there.
        effects[number] = np.where(np.abs(coef) > largest / 2, np.sign(coef) * strongest, 0)
        # Weighting the residual takes the ridge term's posterior mean out of it.
        explained[number] = y @ (y - weights * fit.residual)
    return PosteriorDraws(effects, explained, focal)
