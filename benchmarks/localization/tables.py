"""Balls planted in real maps, as the stability method and its peers find them."""

import time
from dataclasses import replace
from itertools import groupby, product
from typing import NamedTuple

import numpy as np

from benchmarks.localization import methods, planted
from benchmarks.localization.planted import Truth
from fsgl_cli.model.interpretation import clusters
from fsgl_cli.solver.structure import grid_edges

TRUTHS = [
    Truth(3, 80, 0.6),
    Truth(3, 15, 0.6),
    Truth(2, 500, 0.6),
    Truth(3, 80, 0.3),
    Truth(6, 80, 0.7),
    Truth(1, 15, 0.4),
    Truth(1, 80, 0.9),
]
# The defaults were settled on the maps of seed 0, with regions from seeds 0 to 8.
MAPS_SEED, FIRST_SEED = 1, 100
MAIN_STUDIES, OTHER_STUDIES = 6, 3  # of the first truth, and of each other one
STUDIES = [
    (truth, FIRST_SEED + k)
    for k in range(MAIN_STUDIES)
    for truth in (TRUTHS if k < OTHER_STUDIES else TRUTHS[:1])
]
OWN_PERMUTATIONS = 2  # that each study adds to the null distribution of its maps
SLOW = {"fit": methods.fit, "hidimstat": methods.hidimstat}


class Score(NamedTuple):
    maps: str
    truth: Truth
    seed: int
    method: str
    dice: float
    far: float
    stray: bool  # whether some region does not touch the truth


def _score(name, maps, truth, seed, method, found):
    signs = planted.plant(maps, truth, seed)[0]
    stray = any(not signs[part].any() for part in clusters(found, grid_edges(maps.mask)))
    far = planted.far_share(found, signs, maps.voxels)
    return Score(name, truth, seed, method, planted.dice(found, signs), far, stray)


def quick_scores(name, maps):
    """Studies of the same maps pool their permutations, which would otherwise take hours."""
    outcomes = [planted.plant(maps, *study)[1] for study in STUDIES]
    found = [methods.localized(maps, y, OWN_PERMUTATIONS) for y in outcomes]
    null, scores = np.concatenate([each.null for each in found]), []
    for study, y, each in zip(STUDIES, outcomes, found, strict=True):
        regions = replace(each, null=null).regions(methods.LEVEL)
        scores.append(_score(name, maps, *study, "localize", regions))
        scores.append(_score(name, maps, *study, "voxel-wise", methods.voxelwise(maps, y)))
    return scores


def slow_score(name, maps, truth, seed, method):
    """With its CPU seconds."""
    y, start = planted.plant(maps, truth, seed)[1], time.process_time()
    found = SLOW[method](maps, y)
    return _score(name, maps, truth, seed, method, found), time.process_time() - start


def _cell(scores):
    far = [score.far for score in scores if not np.isnan(score.far)]
    return f"{np.mean([s.dice for s in scores]):.2f} ({f'{np.mean(far):.0%}' if far else 'none'})"


def print_table(title, scores, rows, columns):
    """Each cell is the mean Dice, and the mean share of found voxels that are far."""
    heads = list(dict.fromkeys(map(columns, scores)))
    print(f"\n{title}\n\n| | {' | '.join(map(str, heads))} |\n{'|---' * (len(heads) + 1)}|")
    for row in dict.fromkeys(map(rows, scores)):
        cells = [_cell([s for s in scores if (rows(s), columns(s)) == (row, h)]) for h in heads]
        print(f"| {row} | {' | '.join(cells)} |", flush=True)


def print_quick(scores):
    for method, own in groupby(sorted(scores, key=lambda s: s.method), lambda s: s.method):
        own = list(own)
        print_table(method, own, lambda s: s.truth, lambda s: s.maps)
        print(f"\n{sum(s.stray for s in own)} of {len(own)} studies had a stray region.")


def run(data, peer_studies=1):
    """`data` holds the folders of real maps. Without it, only synthetic ones are used.

    The slow peers get only the first `peer_studies` of `STUDIES`.
    """
    sets = {name: planted.synthetic_maps(name, MAPS_SEED) for name in planted.SYNTHETIC}
    sets |= {name: planted.real_maps(data / name, MAPS_SEED) for name in planted.REAL if data}
    scores = [score for name, maps in sets.items() for score in quick_scores(name, maps)]
    print_quick(scores)
    seconds = {method: [] for method in SLOW}
    for truth in dict.fromkeys(truth for truth, _ in STUDIES[:peer_studies]):
        seeds = [seed for each, seed in STUDIES[:peer_studies] if each == truth]
        beside = [score for score in scores if score.truth == truth and score.seed in seeds]
        for (name, maps), seed, method in product(sets.items(), seeds, SLOW):
            score, spent = slow_score(name, maps, truth, seed, method)
            beside.append(score)
            seconds[method].append(spent)
        print_table(f"All methods at {truth}", beside, lambda s: s.maps, lambda s: s.method)
    for method, spent in seconds.items():
        print(f"{method}: {np.mean(spent):.0f} CPU seconds a study")
