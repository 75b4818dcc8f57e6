"""Whether the quick search predicts as well as the staged one, and finds weak effects as often."""

import time

import numpy as np
from scipy.stats import binomtest

from benchmarks import real_maps
from benchmarks.measure import ratio
from benchmarks.search import TASKS, real_set
from fsgl_cli import grid_edges
from fsgl_cli.inference.nested import relative_loss
from fsgl_cli.inference.null import PermutationNull
from fsgl_cli.inference.outer_folds import NestedCV, NestedFolds, fold_errors
from fsgl_cli.model.dataset import Dataset
from fsgl_cli.model.outcomes import KINDS
from fsgl_cli.model.spec import ModelSpec, methods_of, pairs_of
from fsgl_cli.model.tuning.training import train
from fsgl_cli.tasks import single_threaded

SEARCHES = ("quick", "staged")
N_PROBLEMS, N_STUDIES = 64, 150
REAL = [name for name in TASKS if name not in ("synthetic", "three Haxby classes")]
MAPS = (("pain", 0.0), ("pain", 12.0), ("stroke", 0.0), ("pain", 6.0))  # with their smoothing
SHAPES = ("two voxels", "blob", "wide", "dense", "masked")
WEAK = 0.12  # of the outcome's variance


def _ball(X, mask, n_voxels, rng):
    places = np.argwhere(mask)
    distance = np.linalg.norm(places - rng.choice(places), axis=1)
    near, part = distance <= np.sort(distance)[:n_voxels][-1], mask.copy()
    part[mask] = near
    return X[:, near], part


def _planted(X, mask, shape, share, rng):
    """A masked effect is a blob less its surroundings, whose error is lowest late on the path."""
    places, coef = np.argwhere(mask), np.zeros(X.shape[1])
    nearest = np.argsort(np.linalg.norm(places - rng.choice(places), axis=1))
    if shape == "dense":
        coef = rng.standard_normal(len(coef))
    elif shape == "masked":
        coef[nearest[:30]], coef[nearest[30:300]] = 9, -1
    else:
        chosen = {"blob": nearest[:60], "wide": nearest[: len(coef) // 3]}
        coef[chosen.get(shape, rng.choice(len(coef), 2))] = 1
    signal = (X - X.mean(axis=0)) / np.maximum(X.std(axis=0), 1e-12) @ coef
    return np.sqrt(share) * signal / signal.std() + np.sqrt(1 - share) * rng.normal(size=len(X))


def _spec(data, search):
    pairs = pairs_of((), (), data.groups is not None)
    return ModelSpec(methods_of(pairs, False), search=search)


def _problem(folder, number, seed):
    """Half have a real outcome. The rows that are not trained on are for testing."""
    rng, size = np.random.default_rng([seed, number]), 1_000 + 40 * number
    if number % 2:
        name = SHAPES[number // 2 % len(SHAPES)]
        X, _, mask = real_set(folder, *MAPS[rng.integers(len(MAPS))])
        X, mask = _ball(X, mask, size, rng)
        y = _planted(X, mask, name, rng.choice([0.08, 0.15, 0.25, 0.5]), rng)
    else:
        whole = TASKS[name := REAL[number // 2 % len(REAL)]](folder)
        (X, mask), y = _ball(whole.X, whole.mask, size, rng), whole.y
    classes = y.dtype.kind == "U"
    rows = np.sort(rng.permutation(len(y))[: min(rng.integers(60, 160), int(0.7 * len(y)))])
    groups = real_maps.with_groups(X[rows], None, mask).groups if rng.random() < 0.5 else None
    y, kind = 1.0 * (y == max(y)) if classes else y, KINDS["logistic" if classes else "squared"]()
    return name, Dataset(X, y, rows, kind, groups=groups, edges=grid_edges(mask))


def test_errors(folder, seed=2):
    ratios, seconds = [], dict.fromkeys(SEARCHES, 0.0)
    for number in range(N_PROBLEMS):
        name, data = _problem(folder, number, seed)
        test, errors = np.setdiff1d(np.arange(len(data.y)), data.rows), []
        for search in SEARCHES:
            start = time.process_time()
            model = train(data, _spec(data, search), data.folds(5, number)).model
            seconds[search] += time.process_time() - start
            errors.append(data.kind.errors(*model.predict(data, test)[:2]).mean())
        ratios.append(errors[0] / errors[1])
        print(f"{name}, {len(data.rows)} x {data.X.shape[1]}: {ratios[-1]:.3f}", flush=True)
    ratio("quick over staged test error, in percent", 100 * np.mean(ratios), "at most 100.5")
    ratio("its standard error", 100 * np.std(ratios, ddof=1) / np.sqrt(N_PROBLEMS))
    ratio("the worst problem", 100 * max(ratios))
    ratio("CPU time of staged over quick searches", seconds["staged"] / seconds["quick"])


def _statistics(folder, number, share, seed):
    """The permutation test's, under each search, in a small study with three folds."""
    rng = np.random.default_rng([seed, number, int(share > 0)])
    X, _, mask = real_set(folder, *MAPS[number % len(MAPS)])
    X, mask = _ball(X, mask, 400, rng)
    X = X[rng.permutation(len(X))[: rng.choice([90, 120])]]
    y = _planted(X, mask, SHAPES[number % len(SHAPES)], share, rng)
    data, found = Dataset(X, y, np.arange(len(y)), edges=grid_edges(mask)), []
    for search in SEARCHES:
        spec = _spec(data, search)
        folds = NestedFolds.suited_to(data, spec, 3, 3, number, 1)
        nested = NestedCV(data, spec, folds, PermutationNull.of(data))
        found.append(relative_loss([fold_errors(nested, at) for at in folds.items(data, range(1))]))
    return found


def power(folder, seed=2):
    """Null studies take the place of each study's own permutations, which would cost far more."""
    with single_threaded():
        null, weak = (
            np.array([_statistics(folder, k, share, seed) for k in range(N_STUDIES)])
            for share in (0.0, WEAK)
        )
    found = weak < np.quantile(null, 0.05, axis=0)
    for search, each, others in zip(SEARCHES, weak.T, null.T, strict=True):
        ratio(f"{search}: power in percent", 100 * np.mean(each < np.quantile(others, 0.05)))
        ratio(f"{search}: weak studies that beat a null one", 100 * np.mean(each[:, None] < others))
    alone = found[found[:, 0] != found[:, 1], 0]
    ratio("McNemar's p", binomtest(int(alone.sum()), max(len(alone), 1)).pvalue)
