"""The solver alone on real maps: strong fusion, warm points, cold fits and growth with size."""

import time
import timeit

import numpy as np
from scipy import ndimage

from benchmarks import real_maps
from benchmarks.data import Cohort
from benchmarks.measure import measure, record, record_figure
from fsgl_cli import grid_edges
from fsgl_cli.solver.admm import solve_path
from fsgl_cli.solver.design_matrix import DesignMatrix
from fsgl_cli.solver.lambda_max import lambda_max_bound
from fsgl_cli.solver.losses import LogisticLoss, SquaredLoss
from fsgl_cli.solver.penalty import Penalty, Weights
from fsgl_cli.solver.problem import Problem
from fsgl_cli.solver.structure import Structure, membership_from_labels
from fsgl_cli.solver.warmup import compile_kernels

ALPHA = 0.2
WEAK_FUSION, STRONG_FUSION = 0.8, 0.2  # gammas
N_LAMS = 30
MAX_ITER = 10_000
ROUNDS = 2  # of a path; the quicker one counts


class Task:
    """A cohort's standardised maps, on which the solver is timed."""

    def __init__(self, cohort):
        self.cohort = cohort
        edges = grid_edges(cohort.mask)
        self.structure = Structure.build(membership_from_labels(cohort.groups), edges)
        X = cohort.X[:, self.structure.order].astype(np.float64)
        X -= X.mean(axis=0)
        X /= np.maximum(X.std(axis=0, ddof=1), 1e-300)
        self.voxels = np.ascontiguousarray(X.T)

    def _loss_and_penalty(self, gamma):
        """Return them with a new design matrix, so that each run pays for its eigenvectors."""
        design = DesignMatrix(self.voxels)
        y = self.cohort.y
        penalty = Penalty.build(self.structure, Weights.plain(self.structure), ALPHA, gamma)
        if self.cohort.has_classes:
            return LogisticLoss(design, y == y[0], np.ones((len(y), 1))), penalty
        return SquaredLoss(design, y - y.mean()), penalty

    def _lams(self, gamma):
        problem = Problem(*self._loss_and_penalty(gamma))
        lambda_max, _ = lambda_max_bound(problem, self.voxels @ problem.null_residual, 0.01)
        return lambda_max * np.logspace(0, -3, N_LAMS)

    def _solve(self, gamma, lams, tol):
        """Return the measurement of one path, with the seconds of each of its `points`."""
        path = solve_path(*self._loss_and_penalty(gamma), lams, tol, MAX_ITER)
        solutions = []
        clock = [time.perf_counter()]
        for solution in path:
            clock.append(time.perf_counter())
            solutions.append(solution)
        return {
            "seconds": clock[-1] - clock[0],
            "points": np.diff(clock).tolist(),
            "gap": max(solution.gap for solution in solutions),
            "note": f"{sum(solution.n_iter for solution in solutions)} iterations",
        }

    def time_path(self, gamma):
        """Time the default path to a gap of 1e-4."""
        lams = self._lams(gamma)
        rounds = [self._solve(gamma, lams, 1e-4) for _ in range(ROUNDS)]
        return min(rounds, key=lambda measurement: measurement["seconds"])

    def time_cold_fit(self, gamma):
        """Time a fit from scratch to a gap of 1e-6, at the path's middle lambda."""
        return self._solve(gamma, [self._lams(gamma)[N_LAMS // 2]], 1e-6)

    def time_product(self):
        """Return the median seconds of one product X' r in float64."""
        residual = np.ones(len(self.cohort.y))
        seconds = timeit.repeat(lambda: self.voxels @ residual, number=1, repeat=21)
        return float(np.median(seconds))


def fewer_subjects(cohort):
    """Return a random tenth of the subjects."""
    rows = np.random.default_rng(0).permutation(len(cohort.y))[: round(len(cohort.y) / 10)]
    return Cohort(cohort.X[rows], cohort.y[rows], cohort.mask, cohort.groups)


def fewer_voxels(cohort):
    """Return the same maps and groups, sampled on a grid with about a tenth of the voxels."""
    number = np.zeros(cohort.mask.shape, dtype=int)
    number[cohort.mask] = np.arange(cohort.X.shape[1]) + 1
    number = ndimage.zoom(number, 0.1 ** (1 / 3), order=0, mode="nearest", grid_mode=True)
    kept = number[number > 0] - 1
    return Cohort(cohort.X[:, kept], cohort.y, number > 0, cohort.groups[kept])


def _time_all(cohort):
    """Return the seconds of one product, and the measurement of each of the `runs`."""
    compile_kernels()  # which loads them
    task = Task(cohort)
    runs = {
        "path": task.time_path(WEAK_FUSION),
        "path under strong fusion": task.time_path(STRONG_FUSION),
        "cold fit under strong fusion": task.time_cold_fit(STRONG_FUSION),
        "a tenth of the subjects": Task(fewer_subjects(cohort)).time_path(WEAK_FUSION),
        "a tenth of the voxels": Task(fewer_voxels(cohort)).time_path(WEAK_FUSION),
    }
    return {"seconds": task.time_product(), "runs": runs}


def run(public):
    """Record the time of paths, of single fits, and of ten times the subjects or the voxels."""
    for name, read in real_maps.SETS.items():
        cohort = read(public)
        n_subjects, n_voxels = cohort.X.shape
        product = measure(f"{name}, {n_subjects} x {n_voxels:,}: X' r", _time_all, cohort)
        runs = product["runs"]
        for label, measurement in runs.items():
            record(f"{name}: {label}", measurement | {"peak_mb": product["peak_mb"]})
        path = runs["path"]
        strong = runs["path under strong fusion"]
        record_figure(f"{name}: strong over weak fusion", strong["seconds"] / path["seconds"])
        warm_point = np.mean(path["points"][2:])  # the first two include the set-up
        record_figure(f"{name}: one point in products X' r", warm_point / product["seconds"])
        for size in ("subjects", "voxels"):
            growth = path["seconds"] / runs[f"a tenth of the {size}"]["seconds"]
            record_figure(f"{name}: time for ten times the {size}", growth)
