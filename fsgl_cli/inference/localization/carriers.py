"""Finds the places that alone carry the signal, where the rest of the map only cancels their noise.

If an outcome changes one part of smooth maps sharply, the best predictor compares the two sides of
that part's border. The patch model then sees bits of the border, or a diffuse effect. But once the
part is taken out of the maps nothing is left to predict from, and that shows it to be needed.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import expit, logsumexp

from fsgl_cli.arrays import Array
from fsgl_cli.inference.localization.marginal import LEAST_Z, Marginal
from fsgl_cli.inference.localization.rotation import Rotation
from fsgl_cli.inference.localization.sampler import RIDGE_PRIOR, RIDGE_RATIOS, RotatedStudy
from fsgl_cli.model.interpretation import clusters

# Log Bayes factors of a ridge model over noise alone:
STRONG = 20  # the least, with all the features
NOTHING = 3  # the most, without the carriers
LEFT_SHARE = 0.5  # the most that the patch model may leave of what the carriers' means leave
MOST_CARRIERS = 5
LARGEST_SHARE = 0.5  # of the features, in the carriers and their neighbours


class Carriers(NamedTuple):
    """The clusters without which the maps say nothing of the outcome."""

    clusters: list[Array]
    probability: Array  # for each feature, of carrying the signal, with its sign


def carriers_of(marginal: Marginal, edges: Array, explained: float) -> Carriers | None:
    """Return the fewest of the strongest clusters that hold all the signal, if there are such.

    `explained` is the sum of squares that the patch model explains. Unless it leaves far less than
    the clusters' plain means do, it owes little to cancelled noise, and its outlines are better.
    """
    problem = marginal.problem
    if _evidence(problem.y, problem.weights, problem.dof) < STRONG:
        return None
    z = marginal.feature_z
    found = clusters(np.where(np.abs(z) >= LEAST_Z, z, 0), edges)[:MOST_CARRIERS]
    if not found:
        return None
    total = problem.y @ problem.y
    if total - explained > LEFT_SHARE * (total - _explained_by_means(problem, found)):
        return None
    surroundings = [_with_neighbours(cluster, edges) for cluster in found]
    if not _holds_all_signal(marginal, surroundings):
        return None
    while len(surroundings) > 1 and _holds_all_signal(marginal, surroundings[:-1]):
        surroundings.pop()
    found = found[: len(surroundings)]

    probability = np.zeros(len(z))
    for cluster, around in zip(found, surroundings, strict=True):
        # A feature's z is normal about the cluster's typical one, or else about zero.
        typical = np.median(z[cluster])
        chance = np.sign(typical) * expit(typical * (z[around] - typical / 2))
        is_likelier = np.abs(chance) > np.abs(probability[around])
        probability[around[is_likelier]] = chance[is_likelier]
    return Carriers(found, probability)


def _with_neighbours(features: Array, edges: Array) -> Array:
    return np.union1d(features, edges[np.isin(edges, features).any(axis=1)])


def _explained_by_means(problem: RotatedStudy, found: list[Array]) -> float:
    means = np.column_stack([problem.mean_of(cluster) for cluster in found])
    return float(problem.y @ means @ np.linalg.lstsq(means, problem.y, rcond=None)[0])


def _holds_all_signal(marginal: Marginal, places: list[Array]) -> bool:
    problem = marginal.problem
    rest = np.setdiff1d(np.arange(len(problem.maps)), np.concatenate(places))
    if len(rest) < (1 - LARGEST_SHARE) * len(problem.maps):
        return False
    # With the whole map's mean fixed, the mean of the rest mirrors that of the places.
    level = problem.mean_of(rest) if marginal.is_mean_fixed else None
    rotation = Rotation.of(problem.maps, rest, level)
    y = problem.y[None].copy()
    rotation.apply(y)
    weights = 1 / (1 + np.outer(RIDGE_RATIOS, rotation.eigenvalues / problem.design_effect))
    return _evidence(y[0], weights, problem.dof) < NOTHING


def _evidence(y: Array, weights: Array, dof: float) -> float:
    """Return the log Bayes factor of a ridge term. `weights` is ridge ratios by subjects."""
    if not y.any():
        return 0.0
    log_factors = (np.log(weights).sum(axis=1) - dof * np.log(weights @ y**2 / (y @ y))) / 2
    return float(logsumexp(log_factors[1:], b=RIDGE_PRIOR[1:] / RIDGE_PRIOR[1:].sum()))
