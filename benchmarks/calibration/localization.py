"""What localize concludes from one simulated study."""

import numpy as np

from benchmarks.calibration.prediction import PERMUTATIONS, PLANTED
from benchmarks.calibration.studies import Population
from fsgl_cli.inference.localization.ensemble import Ensemble
from fsgl_cli.inference.null import PermutationNull
from fsgl_cli.inference.stopping import permutation_p
from fsgl_cli.model.spec import Method, ModelSpec

N_PAIRS = 1  # of half-samples; more would only make the same test steadier, and slower
SPEC = ModelSpec((Method("fsgl", 1.0, 0.5),))


def study(row, seed, planted):
    data = Population(row, PLANTED * planted, [seed, 2]).draw()
    data.check_training()
    return data


def found_regions(data, seed):
    """The features of each. It stops once permutations have ruled them all out."""
    ensemble = Ensemble.of(data, PermutationNull.of(data), SPEC, seed, N_PAIRS)
    left = [region for each in ensemble.evidence((0,))[0].regions for region in each]
    for number in range(1, PERMUTATIONS + 1):
        if left:
            largest = np.array([ensemble.evidence((number,))[0].largest_mass])
            left = [region for region in left if permutation_p(region.mass, largest) < 1]
    return [ensemble.layout.columns[region.features] for region in left]


def alarm(row, seed):
    return bool(found_regions(study(row, seed, False), seed))


def recovered(row, seed):
    """Whether a region overlaps the planted one, and whether any does not."""
    touches = [PLANTED[each].any() for each in found_regions(study(row, seed, True), seed)]
    return {"power": any(touches), "stray": not all(touches)}
