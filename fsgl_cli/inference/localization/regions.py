"""From coefficients to votes, and from the mean vote to connected regions with a mass.

Every threshold is relative to a map's own typical height, so none assumes how large the truth is.
"""

from typing import NamedTuple

import numpy as np

from fsgl_cli.arrays import Array
from fsgl_cli.model.interpretation import clusters

# Settled on the tuning seeds of benchmarks/localization.
FULL_VOTE = 0.5  # of a fit's typical height; fusion's wide, low plateaus then count for little
MAP_CUT, OWN_CUT = 0.5, 0.55  # of the typical height of the whole map, and of a region's own
CREDIT = 2.0  # standard errors of correlation, which a feature gets however little it has


class CandidateRegion(NamedTuple):
    features: Array
    mass: float


def typical_height(sizes: Array) -> float:
    """The mean size, weighted by size, which is the height of a plateau of any width."""
    return float(sizes @ sizes / sizes.sum()) if sizes.any() else 0.0


def votes(coef: Array) -> Array:
    """From -1 to 1."""
    return np.clip(coef / (FULL_VOTE * typical_height(np.abs(coef)) or 1.0), -1, 1)


def candidates(
    stability: Array, correlation: Array, n_subjects: int, edges: Array
) -> list[CandidateRegion]:
    """Connected features of one sign, by falling mass.

    Chance too gives features that every fit selects, so the mass also weighs how well each
    follows the outcome. Thanks to the credit, a region that others mask can still count.
    """
    height, sign = stability**2, np.sign(stability)
    kept = np.zeros(len(height))
    for part in clusters(sign * (height >= MAP_CUT * typical_height(height)), edges):
        kept[part] = sign[part] * (height[part] >= OWN_CUT * typical_height(height[part]))
    weight = height * (np.maximum(sign * correlation, 0) + CREDIT / np.sqrt(n_subjects))
    found = (CandidateRegion(part, float(weight[part].sum())) for part in clusters(kept, edges))
    return sorted(found, key=lambda region: -region.mass)
