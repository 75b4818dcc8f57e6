"""The quick and the staged search beside slower ones, on varied parts of real maps."""

import time
from dataclasses import replace
from functools import cache

import nibabel as nib
import numpy as np

from benchmarks import real_maps
from benchmarks.data import Cohort, make_cohort
from benchmarks.measure import ratio
from fsgl_cli import FusedSparseGroupLassoClassifierCV, FusedSparseGroupLassoCV, grid_edges
from fsgl_cli.solver.warmup import compile_kernels

N_PROBLEMS, SUBJECTS, VOXELS = 30, (50, 130), (1_000, 4_000)
ALLOWED_EXCESS = 0.005


@cache
def real_set(data, name, fwhm=0.0):
    folder = data / name
    if not (folder / "maps.nii.gz").exists():
        return real_maps.read(folder, fwhm=fwhm)
    table = np.genfromtxt(folder / "subjects.tsv", None, delimiter="\t", names=True)
    mask = nib.load(folder / "mask.nii.gz").get_fdata() > 0
    return nib.load(folder / "maps.nii.gz").get_fdata()[mask].T, table, mask


def _task(name, column, levels=(), fwhm=0.0):
    def load(data):
        X, table, mask = real_set(data, name, fwhm)
        y = table[column].astype(str)
        rows = np.isin(y, levels) if levels else slice(None)
        return Cohort(X[rows], y[rows] if levels else y.astype(float), mask, None)

    return load


TASKS = {
    "heat or warmth": _task("pain", "condition", ("heat", "warmth")),
    "stroke scale": _task("stroke", "nihss"),
    "lesions": _task("lesions", "behavior"),
    "heat or warmth, 12 mm": _task("pain", "condition", ("heat", "warmth"), 12.0),
    "age from fALFF": _task("sites", "age"),
    "severe stroke": _task("stroke", "severe", ("no", "yes")),
    "synthetic": lambda data: make_cohort("tenth"),
    "rejection or friend": _task("pain", "condition", ("rejection", "friend")),
    "three Haxby classes": _task("haxby", "category", ("face", "house", "cat")),
    "autism from fALFF": _task("sites", "autism", ("0", "1")),
}


def problem(data, number, seed):
    """Random subjects and a random ball of voxels, with or without groups, 1se and adaptivity."""
    rng, name = np.random.default_rng([seed, number]), list(TASKS)[number % len(TASKS)]
    whole = TASKS[name](data)
    places = np.argwhere(whole.mask)
    distance = np.linalg.norm(places - rng.choice(places), axis=1)
    near = distance <= np.sort(distance)[: rng.integers(*VOXELS)][-1]
    rows = rng.permutation(len(whole.y))[: rng.integers(*SUBJECTS)]
    mask = whole.mask.copy()
    mask[whole.mask] = near
    part = replace(whole, X=whole.X[rows][:, near], y=whole.y[rows], mask=mask)
    options = {"edges": grid_edges(mask), "select": "1se" if number % 3 == 2 else "min"}
    options["adaptive"] = number % 7 == 6
    if rng.random() < 0.5:
        options["groups"] = real_maps.with_groups(part.X, part.y, mask).groups
    classes = part.y.dtype.kind == "U"
    kind = FusedSparseGroupLassoClassifierCV if classes else FusedSparseGroupLassoCV
    return name, part, kind(**options)


def staged_against_full(data, seed=1):
    compile_kernels()
    excesses, seconds = [], {"staged": 0.0, "full": 0.0}
    for number in range(N_PROBLEMS):
        name, part, model = problem(data, number, seed)
        chosen = {}
        for search in seconds:
            start = time.process_time()
            rows = model.set_params(search=search).fit(part.X, part.y).cv_results_
            seconds[search] += time.process_time() - start
            chosen[search] = (rows["gamma"] == model.gamma_) & (rows["lambda"] == model.lam_)
        errors = [rows["cv_error"][row].item() for row in chosen.values()]  # the full search's
        excesses.append(errors[0] / errors[1] - 1)
        print(f"{name}, {part.X.shape}, {model.select}: {excesses[-1]:+.3%}", flush=True)
    apart = np.abs(excesses)
    ratio(f"of {N_PROBLEMS} problems, the same model", float(np.sum(apart == 0)))
    ratio("within 0.5% of its error", float(np.sum(apart <= ALLOWED_EXCESS)), str(N_PROBLEMS))
    ratio("the largest difference, in percent", 100 * apart.max())
    ratio("CPU time of full over staged searches", seconds["full"] / seconds["staged"])
