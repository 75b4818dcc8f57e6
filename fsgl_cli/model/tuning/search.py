"""Which tuning fits to solve, and how exactly: first loosely, and then those that could win."""

from collections.abc import Callable, Sequence

import numpy as np

from fsgl_cli.arrays import Array
from fsgl_cli.design.folds import Split
from fsgl_cli.model.spec import Method, ModelSpec
from fsgl_cli.model.tuning.cross_validation import Curve, cross_validate
from fsgl_cli.model.tuning.paths import FitSetup
from fsgl_cli.model.tuning.quick import QuickSearch
from fsgl_cli.tasks import Runner

LOOSE_TOL = 1e-2
MARGIN = 0.02  # of the best error; fits at the loose gap were seen to misjudge theirs by as much


def _could_win(rivals: list[Curve], select: str, margin: float) -> list[Array]:
    """For each of these curves, of which one will be chosen, the lambdas that matter."""
    best = min(rivals, key=lambda curve: curve.error.min())
    found = [curve.error <= best.error.min() * (1 + margin) for curve in rivals]
    if select == "1se":
        bound = best.error.min() + best.se[best.error.argmin()]
        near = best.error <= bound * (1 + margin)
        near[best.chosen(select) + 1 :] = False
        found = [rows | near if c is best else rows for c, rows in zip(rivals, found, strict=True)]
    return found


def search(
    setup: FitSetup,
    methods: Sequence[Method],
    path_of: Callable[[Method], Array],
    splits: list[Split],
    spec: ModelSpec,
    run: Runner,
    each_wins: bool = False,
) -> list[Curve]:
    """A curve for each method that was tried. With `each_wins`, each will have its own lambda."""
    tol = max(LOOSE_TOL, spec.cv_tol) if spec.is_staged else spec.cv_tol
    partly = [method for method in methods if spec.is_quick and method.kind == "fsgl"]
    paths = [(method, path_of(method)) for method in methods if method not in partly]
    curves = cross_validate(setup, paths, splits, tol, run) if paths else []
    if partly:
        curves += QuickSearch(setup, path_of, splits, spec, tol, run).find(partly, each_wins)
    curves.sort(key=lambda curve: methods.index(curve.method))
    exact = [(c.worst_gap <= spec.cv_tol) | (c.method.kind != "fsgl") for c in curves]
    margin = 0.0 if spec.is_quick else MARGIN
    while tol > spec.cv_tol:
        ours = [k for k, curve in enumerate(curves) if curve.method.kind == "fsgl"]
        wanted = {
            k: rows & ~exact[k]
            for contest in ([[k] for k in ours] if each_wins else [ours])
            for k, rows in zip(
                contest, _could_win([curves[k] for k in contest], spec.select, margin), strict=True
            )
            if np.any(rows & ~exact[k])
        }
        if not wanted:
            break
        again = [(curves[k].method, curves[k].lams[rows]) for k, rows in wanted.items()]
        found = cross_validate(setup, again, splits, spec.cv_tol, run, again=True)
        for (k, rows), curve in zip(wanted.items(), found, strict=True):
            curves[k], exact[k] = curves[k].with_points(curve), exact[k] | rows
    return curves
