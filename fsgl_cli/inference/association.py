"""Whether a prediction goes with another column, tested by permutations that the design allows."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import betainc

from fsgl_cli.arrays import Array
from fsgl_cli.design.exchangeability import ExchangeabilityBlocks
from fsgl_cli.design.grouping import Grouping, codes, set_means
from fsgl_cli.design.study_design import StudyDesign
from fsgl_cli.inference.stopping import permutation_p
from fsgl_cli.model.covariates import Covariate, explained_share, left_inverse, unexplained_by
from fsgl_cli.model.metrics import pearson, varies
from fsgl_cli.solver.losses import unit_columns

PERMUTATIONS = 1999
FEWEST_FLIPPED = 8  # sets that are only guessed to be people; 128 patterns of signs reach p = 0.01


def _p(
    statistic: Callable[[Array], float],
    values: Array,
    exchange: ExchangeabilityBlocks,
    seed: int,
    n: int,
) -> float:
    rng = np.random.default_rng([seed, 4])
    null = [statistic(exchange.shuffled(values, rng)) for _ in range(n)]
    return permutation_p(statistic(values), np.array(null))


def partial_p(predicted: Array, observed: Array, covariates: Array) -> float | None:
    """Of the prediction's slope given the covariates, in independent subjects.

    Slopes learnt in other subjects leave some of the covariates' effect in the adjusted outcome,
    and a prediction that follows the covariates would be credited with it. The standard error is
    HC3, since a covariate such as lesion volume can widen the spread of both.
    """
    columns = unit_columns(covariates)[0]
    score, values = (unexplained_by(columns)(v - v.mean()) for v in (predicted, observed))
    freedom = len(observed) - 2 - np.linalg.matrix_rank(columns, 1e-8)
    if pearson(score, values)[0] is None or freedom < 1 or not varies(predicted):
        return None
    score = score / np.linalg.norm(score)
    slope = score @ values
    leverage = 1 / len(score) + score**2 + np.sum(columns * left_inverse(columns).T, axis=1)
    # A subject who is alone in a level has a leverage of 1, and says nothing about the slope.
    left_out = (values - slope * score) / np.maximum(1 - leverage, 1e-8)
    variance = np.sum((score * left_out) ** 2)
    return float(betainc(freedom / 2, 0.5, freedom * variance / (freedom * variance + slope**2)))


class Tested(NamedTuple):
    p: float
    exchange: ExchangeabilityBlocks
    flipped: str | None  # the column whose sets changed sign, in place of permutations


def correlation_test(
    predicted: Array,
    observed: Array,
    covariates: Array,
    design: StudyDesign,
    y: Array,
    seed: int,
    n: int = PERMUTATIONS,
) -> Tested:
    """Two-sided, for dependent subjects, and given the `covariates`' columns.

    Visits that follow each person's own trend cannot be shuffled, so each unit's
    whole part of the correlation changes sign instead.
    """
    exchange, units = design.exchange(y), design.units
    columns = exchange.movable_part(exchange.collapsed(unit_columns(covariates)[0]))
    unexplained = unexplained_by(columns)
    score, values = (
        unexplained(exchange.movable_part(exchange.collapsed(v))) for v in (predicted, observed)
    )
    shuffles_visits = design.person or (units and units.name in exchange.within)
    if units and shuffles_visits and exchange.stages[-1].column is None:
        parts = np.bincount(units.code, score * values)
        if np.count_nonzero(parts) >= (2 if design.stated(design.person) else FEWEST_FLIPPED):
            # Centring m units on their mean makes their parts alike, which flips would hide.
            m = Grouping("", exchange.places).distinct(units.code)[exchange.places]
            widened = np.bincount(units.code, score * values * np.sqrt(m / np.maximum(m - 1, 1)))
            signs = np.random.default_rng([seed, 4]).choice([-1, 1], (n, len(parts)))
            p = permutation_p(abs(parts.sum()), np.abs(signs @ widened))
            return Tested(p, exchange, units.name)

    def correlation(moved: Array) -> float:
        return abs(float(score @ moved)) / (float(np.linalg.norm(unexplained(moved))) or 1.0)

    def studentised(moved: Array) -> float:
        """Whose null hardly changes when the spread of both differs with the covariates."""
        moved = unexplained(moved)
        product = float(score @ moved)
        left = moved - score * product / (float(score @ score) or 1.0)
        error = np.linalg.norm(np.bincount(exchange.movers, score * left))
        return abs(product) / max(float(error), 1e-9 * abs(product), 1e-300)

    statistic = studentised if columns.any() else correlation
    return Tested(_p(statistic, values, exchange, seed, n), exchange, None)


def confound_test(
    scores: Array, confound: Covariate, design: StudyDesign, seed: int, n: int = PERMUTATIONS
) -> tuple[float, float, ExchangeabilityBlocks]:
    """The share of the images' score that a column explains, its p value, and what was permuted.

    `scores` has a row for each repeat. A test of sites cannot keep the sites as they are.
    """
    if confound.categorical:
        design = design.without(confound.values)
    values = codes(confound.values) * 1.0 if confound.categorical else confound.values
    exchange, centred = design.exchange(values), (scores - scores.mean(axis=1)[:, None]).T
    centred = centred / np.where(centred.any(axis=0), np.linalg.norm(centred, axis=0), 1.0)

    def share(moved: Array) -> float:
        moved = exchange.expanded(moved)
        if confound.categorical:
            level = np.rint(moved).astype(int)
            return float(np.sum(np.bincount(level) @ set_means(centred, level) ** 2))
        return float(np.sum(((moved - moved.mean()) @ centred) ** 2) / (moved.var() or 1.0))

    p = _p(share, exchange.collapsed(values), exchange, seed, n)
    return float(explained_share(scores, confound).mean()), p, exchange
