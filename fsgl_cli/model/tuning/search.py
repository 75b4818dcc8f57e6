"""The staged search: solve every candidate loosely, and then exactly those that could win."""

import numpy as np

from fsgl_cli.arrays import Array
from fsgl_cli.design.folds import Split
from fsgl_cli.model.spec import Method, ModelSpec
from fsgl_cli.model.tuning.cross_validation import Curve, cross_validate
from fsgl_cli.model.tuning.paths import FitSetup
from fsgl_cli.tasks import Runner

LOOSE_TOL = 1e-2
MARGIN = 0.02  # of the best error; fits at the loose gap were seen to misjudge theirs by as much


def _could_win(rivals: list[Curve], select: str) -> list[Array]:
    """For each of these curves, of which one will be chosen, the lambdas that matter."""
    best = min(rivals, key=lambda curve: curve.error.min())
    found = [curve.error <= best.error.min() * (1 + MARGIN) for curve in rivals]
    if select == "1se":
        bound = best.error.min() + best.se[best.error.argmin()]
        near = best.error <= bound * (1 + MARGIN)
        near[best.chosen(select) + 1 :] = False
        found = [rows | (near & (curve is best)) for curve, rows in zip(rivals, found, strict=True)]
    return found


def search(
    setup: FitSetup,
    paths: list[tuple[Method, Array]],
    splits: list[Split],
    spec: ModelSpec,
    run: Runner,
    each_wins: bool = False,
) -> list[Curve]:
    """A curve for each path. With `each_wins`, a lambda will be chosen from every one."""
    if not spec.is_staged or spec.cv_tol >= LOOSE_TOL:
        return cross_validate(setup, paths, splits, spec.cv_tol, run)
    curves = cross_validate(setup, paths, splits, LOOSE_TOL, run)
    exact = [(c.worst_gap <= spec.cv_tol) | (c.method.kind != "fsgl") for c in curves]
    while True:
        ours = [k for k, curve in enumerate(curves) if curve.method.kind == "fsgl"]
        wanted = {
            k: rows & ~exact[k]
            for contest in ([[k] for k in ours] if each_wins else [ours])
            for k, rows in zip(
                contest, _could_win([curves[k] for k in contest], spec.select), strict=True
            )
            if np.any(rows & ~exact[k])
        }
        if not wanted:
            return curves
        again = [(curves[k].method, curves[k].lams[rows]) for k, rows in wanted.items()]
        found = cross_validate(setup, again, splits, spec.cv_tol, run, again=True)
        for (k, rows), curve in zip(wanted.items(), found, strict=True):
            curves[k], exact[k] = curves[k].with_points(rows, curve), exact[k] | rows
