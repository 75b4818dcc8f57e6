"""What localize concludes from one simulated study."""

from dataclasses import replace

import numpy as np

from benchmarks.calibration.studies import AWKWARD_DESIGNS, DESIGNS, Population
from fsgl_cli import grid_edges
from fsgl_cli.inference.localization.ensemble import Ensemble
from fsgl_cli.inference.null import Null, permutation_p
from fsgl_cli.model.levels import Levels
from fsgl_cli.model.outcomes import classes_of
from fsgl_cli.model.recipe import Method, Recipe

N_SUBJECTS, SHAPE = 96, (6, 5)
N_PAIRS = 1  # of half-samples; more would only make the same test steadier, and slower
PERMUTATIONS = 19  # then p is at most 0.05 exactly for a mass that none of them reaches
PLANTED = np.pad(np.full((2, 2), 0.8), ((1, 3), (1, 2))).ravel()
RECIPE = Recipe((Method("fsgl", 1.0, 0.5),), edges=grid_edges(np.ones(SHAPE)))


def study(row, seed, planted, classes=2):
    """More than two classes are cut from the score at fixed points."""
    drawn = row if classes == 2 else replace(row, loss="squared")
    # Where a person's scans share one outcome, it takes twice the scans to have as many outcomes.
    n = N_SUBJECTS * (2 if planted and (DESIGNS | AWKWARD_DESIGNS)[row.design].shared == 1 else 1)
    data = Population(drawn, PLANTED * planted, [seed, 2]).draw(n)
    if classes > 2:
        kind = classes_of(Levels("y", tuple(map(str, range(classes)))))
        y = 1.0 * np.digitize(data.y, np.linspace(-0.5, 0.5, classes - 1))
        data = replace(data, y=y, kind=kind)
    data.kind.check_training(data.covariates, data.y, data.rows)
    return data


def found_regions(data, seed):
    """The features of each. It stops once permutations have ruled them all out."""
    ensemble = Ensemble.of(data, Null.of(data), RECIPE, seed, N_PAIRS)
    left = [region for each in ensemble.evidence((0,))[0].regions for region in each]
    for number in range(1, PERMUTATIONS + 1):
        if left:
            largest = np.array([ensemble.evidence((number,))[0].largest_mass])
            left = [region for region in left if permutation_p(region.mass, largest) < 1]
    return [ensemble.layout.columns[region.features] for region in left]


def alarm(row, seed, classes=2):
    return bool(found_regions(study(row, seed, False, classes), seed))


def recovered(row, seed, classes=2):
    """Whether a region overlaps the planted one, and whether any does not."""
    touches = [PLANTED[each].any() for each in found_regions(study(row, seed, True, classes), seed)]
    return {"power": any(touches), "stray": not all(touches)}
