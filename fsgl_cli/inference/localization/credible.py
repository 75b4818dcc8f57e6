"""From the posterior's draws to regions that probably hold an effect."""

from typing import NamedTuple

import numpy as np

from fsgl_cli.arrays import Array
from fsgl_cli.inference.localization.posterior import PosteriorDraws
from fsgl_cli.model.interpretation import clusters

CONTOURS = np.arange(2, 16) / 20  # the probabilities at which a region's border may lie
CREDIBLE = 0.6  # the least probability of a region
FRAGMENT = 0.2  # the largest size of a fragment, as a share of the region that it joins


class NeededRegion(NamedTuple):
    """Features that are probably needed, with one sign. They are connected, but for fragments."""

    features: Array  # columns of X
    sign: int
    probability: float  # that at least one of them is needed, with this sign
    map_index: int = 0  # which class's map it lies in; 0 for a score or two classes


def credible_regions(draws: PosteriorDraws, edges: Array) -> list[NeededRegion]:
    """Return the credible regions, at the contour that has the best expected Dice overlap.

    A place that is not credible at that contour is taken at the highest lower one at which it is,
    so an effect whose position is uncertain gets a wider region.
    """
    best: list[NeededRegion] = []
    best_dice = 0.0
    regions: list[NeededRegion] = []
    for contour in CONTOURS:
        inner = _credible_clusters(draws, contour, edges)
        is_inner = np.zeros(len(draws.probability), dtype=bool)
        for region in inner:
            is_inner[region.features] = True
        regions = inner + [region for region in regions if not is_inner[region.features].any()]
        dice = _expected_dice(draws, regions)
        if dice > best_dice:
            best = regions
            best_dice = dice
    joined = _with_fragments_joined(draws, best)
    return sorted(joined, key=lambda region: -abs(draws.probability[region.features].sum()))


def _region(draws: PosteriorDraws, features: Array) -> NeededRegion:
    sign = int(np.sign(draws.probability[features[0]]))
    probability = float(np.mean(draws.has_sign(features, sign).any(axis=1)))
    return NeededRegion(features, sign, probability)


def _credible_clusters(draws: PosteriorDraws, contour: float, edges: Array) -> list[NeededRegion]:
    above_contour = np.where(np.abs(draws.probability) >= contour, draws.probability, 0)
    regions = (_region(draws, features) for features in clusters(above_contour, edges))
    return [region for region in regions if region.probability >= CREDIBLE]


def _expected_dice(draws: PosteriorDraws, regions: list[NeededRegion]) -> float:
    if not regions:
        return 0.0
    shared = sum(draws.has_sign(each.features, each.sign).sum(axis=1) for each in regions)
    size = sum(len(region.features) for region in regions)
    return float(np.mean(2 * shared / (size + draws.sizes)))


def _with_fragments_joined(
    draws: PosteriorDraws, regions: list[NeededRegion]
) -> list[NeededRegion]:
    """Join each fragment to its region, so that one effect is not counted as several findings.

    A contour can cut a few features off an effect, and a group need not be connected.
    """
    joined: list[NeededRegion] = []
    for region in sorted(regions, key=lambda each: -len(each.features)):
        for index, larger in enumerate(joined):
            if _is_fragment(draws, region, larger):
                joined[index] = _region(draws, np.union1d(larger.features, region.features))
                break
        else:
            joined.append(region)
    return joined


def _is_fragment(draws: PosteriorDraws, small: NeededRegion, large: NeededRegion) -> bool:
    """Return whether the effect in `small` is more often than not one that also lies in `large`."""
    if small.sign != large.sign or len(small.features) > FRAGMENT * len(large.features):
        return False
    n_shared = 0
    for effects in draws.effects:
        in_small = effects[small.features]
        with_sign = in_small[np.sign(in_small) == small.sign]
        n_shared += bool(np.isin(with_sign, effects[large.features]).any())
    return n_shared / len(draws.effects) > small.probability / 2
