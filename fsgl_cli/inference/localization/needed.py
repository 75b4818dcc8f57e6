"""Which places the outcome needs, given the rest of the map, as posterior probabilities.

The probabilities rest on a model, and were checked only by simulation. What has a proved error
rate is the gate: without any association, regions are reported in at most `level` of studies.
"""

from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np
from scipy import sparse

from fsgl_cli.arrays import Array
from fsgl_cli.inference.direct.residual_maps import ResidualMaps
from fsgl_cli.inference.direct.significance import DirectTest
from fsgl_cli.inference.localization.carriers import carriers_of
from fsgl_cli.inference.localization.credible import NeededRegion, credible_regions
from fsgl_cli.inference.localization.everywhere import is_everywhere
from fsgl_cli.inference.localization.marginal import Marginal
from fsgl_cli.inference.localization.posterior import PatchModel, PosteriorDraws
from fsgl_cli.inference.localization.sampler import RotatedStudy
from fsgl_cli.tasks import single_threaded

Extent = Literal["none", "focal", "widespread", "both"]

LEAST_STRENGTH = 10  # for a class without a region to have an extent
MOST = 0.75  # of all that the maps explain


@dataclass(frozen=True)
class NeededPlaces:
    """The places that the outcome needs, given the rest of the map.

    The features' arrays are over X's columns, with a leading axis if there are several classes.
    """

    probability: Array  # of lying in a focal effect, with the effect's sign
    regions: tuple[NeededRegion, ...]  # map by map, and by falling total probability
    extents: tuple[Extent, ...]  # one for each map

    @property
    def extent(self) -> Extent:
        """How the effect is spread over all the maps together."""
        found = set(self.extents) - {"none"}
        if len(found) > 1:
            return "both"
        return found.pop() if found else "none"

    @property
    def numbers(self) -> Array:
        """The number of each feature's region, from 1, or else 0. It is shaped as `probability`."""
        numbers = np.zeros(self.probability.shape, dtype=np.int32)
        for number, region in enumerate(self.regions, 1):
            np.atleast_2d(numbers)[region.map_index, region.features] = number
        return numbers

    @property
    def signs(self) -> Array:
        """The sign of each feature in a region, and else 0. It is shaped as `probability` is."""
        return np.array([0, *(region.sign for region in self.regions)], np.int8)[self.numbers]


def needed_places(
    maps: ResidualMaps, test: DirectTest, level: float, seed: int = 0
) -> NeededPlaces:
    """Return the needed places, given the direct test of the same `maps` and its level.

    If the test's p is above the level, there is no region and the extent is `none`.
    """
    with single_threaded():
        model = PatchModel.of(maps)
        posteriors = [
            model.draws(problem, np.random.default_rng([seed, index, 11]))
            for index, problem in enumerate(model.problems)
        ]
        if test.p <= level:
            answers = _answers(maps, model, posteriors)
        else:
            answers = [_Answer(draws.probability, [], "none") for draws in posteriors]
    columns = np.flatnonzero(maps.is_kept)
    regions = tuple(
        region._replace(features=columns[region.features], map_index=index)
        for index, answer in enumerate(answers)
        for region in answer.regions
    )
    probability = maps.subjects.kind.stacked([maps.in_columns(a.probability) for a in answers])
    return NeededPlaces(probability, regions, tuple(answer.extent for answer in answers))


class _Answer(NamedTuple):
    """The answer for one map, over the features that vary."""

    probability: Array
    regions: list[NeededRegion]
    extent: Extent


def _answers(
    maps: ResidualMaps, model: PatchModel, posteriors: list[PosteriorDraws]
) -> list[_Answer]:
    """Return each map's answer, given that at least one of them is related to its outcome."""
    edges = np.transpose(sparse.triu(maps.patches.adjacency).nonzero())
    strengths = [_strength(*pair) for pair in zip(model.problems, posteriors, strict=True)]
    least_strength = min(LEAST_STRENGTH, max(strengths))
    of_maps = [covariate.of_map for covariate in maps.subjects.covariates if covariate.of_map]
    is_mean_fixed = any(each.measure == "mean" for each in of_maps)
    answers = []
    for problem, draws, strength in zip(model.problems, posteriors, strengths, strict=True):
        answer = _answer(draws, Marginal.of(problem, is_mean_fixed), edges, maps.spread)
        if not answer.regions and strength < least_strength:
            answer = answer._replace(extent="none")
        answers.append(answer)
    return answers


def _strength(problem: RotatedStudy, draws: PosteriorDraws) -> float:
    """Return the explained sum of squares, in units of the outcome's variance."""
    if not problem.y.any():
        return 0.0
    return float(draws.explained.mean() / (problem.y @ problem.y) * problem.dof)


def _answer(draws: PosteriorDraws, marginal: Marginal, edges: Array, spread: Array) -> _Answer:
    """Return the regions and the extent of an outcome that is related to the maps.

    A region must carry signal of its own, or it would only cancel the noise of another.
    """
    credible = credible_regions(draws, edges)
    regions = [region for region in credible if marginal.has_signal(region.features, region.sign)]
    explained = draws.explained.mean()
    if not marginal.is_mean_fixed and is_everywhere(marginal.problem, spread, regions, explained):
        return _Answer(np.zeros(len(spread)), [], "widespread")

    is_focal = draws.focal.mean() >= MOST * explained
    if not is_focal or len(regions) < len(credible):
        carriers = carriers_of(marginal, edges, explained)
        if carriers is not None:
            probability = carriers.probability
            regions = [
                NeededRegion(
                    each, int(np.sign(probability[each].sum())), max(np.abs(probability[each]))
                )
                for each in carriers.clusters
            ]
            return _Answer(probability, regions, "focal")

    if regions:
        return _Answer(draws.probability, regions, "focal" if is_focal else "both")
    is_global = marginal.explained_by_mask >= MOST * explained
    return _Answer(draws.probability, [], "focal" if is_focal and not is_global else "widespread")
