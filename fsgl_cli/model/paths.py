"""One training set's solutions along a path of lambdas, for any method."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from fsgl_cli.arrays import Array
from fsgl_cli.errors import InputError
from fsgl_cli.model.covariates import separates
from fsgl_cli.model.data import Layout, Sample, TrainingSet
from fsgl_cli.model.recipe import Method, Solver
from fsgl_cli.model.weights import adaptive_weights
from fsgl_cli.solver import admm, elastic, reference
from fsgl_cli.solver.ceiling import lambda_ceiling
from fsgl_cli.solver.penalty import Penalty, Weights
from fsgl_cli.solver.problem import Problem, Solution

PATH_DECADES = 3


@dataclass(frozen=True)
class Pilot:
    """The scalars that a training set shares with its folds and bootstrap samples."""

    ridge_lambda: float
    scale: float
    coef: Array | None = None  # shared too only under the optimistic scope


@dataclass
class Context:
    """What every fit on a training set's rows has in common."""

    sample: Sample
    layout: Layout
    standardize: bool
    solver: Solver
    pilot: Pilot | None = None
    _last: "Fitter | None" = field(default=None, compare=False, init=False)

    def fitter(self, rows: Array) -> "Fitter":
        """Successive tasks on one fold share its matrix and eigenvectors."""
        if self._last is None or not np.array_equal(self._last.data.sample.rows, rows):
            self.release()
            data = TrainingSet(self.sample.subset(rows), self.layout.columns, self.standardize)
            self._last = Fitter(data, self.layout, self.solver, self.pilot)
        return self._last

    def release(self) -> None:
        self._last = None

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        return Context, (self.sample, self.layout, self.standardize, self.solver, self.pilot)

    def with_pilot(self, pilot: Pilot) -> "Context":
        other = replace(self, pilot=pilot)
        if self._last is not None:
            other._last = Fitter(self._last.data, self.layout, self.solver, pilot)
        return other


class Fitter:
    def __init__(self, data: TrainingSet, layout: Layout, solver: Solver, pilot: Pilot | None):
        self.data, self.structure, self.solver, self.pilot = data, layout.structure, solver, pilot

    def ridge_coef(self, lam: float) -> Array:
        return next(elastic.ridge_path(self.data.loss, [lam])).coef

    @cached_property
    def _adaptive_weights(self) -> Weights:
        assert self.pilot is not None
        coef = self.pilot.coef
        if coef is None:
            coef = self.ridge_coef(self.pilot.ridge_lambda)
        return adaptive_weights(coef, self.structure, self.pilot.scale)

    def _penalty(self, method: Method) -> Penalty:
        weights = self._adaptive_weights if method.adaptive else Weights.plain(self.structure)
        penalty = Penalty.build(self.structure, weights, method.alpha, method.gamma)
        if self.data.sample.logistic and penalty.pure_fusion:
            loss = self.data.loss
            levels = self.structure.part_sums(loss.design.voxels).T
            if separates(np.hstack([loss.free, levels]), loss.y):
                raise InputError(
                    "at gamma = 0 each connected part of the mask has an unpenalised level, and "
                    "these levels separate the classes, so the logistic model has no finite "
                    "optimum. Use gamma above 0."
                )
        return penalty

    def default_lams(self, method: Method, n_lams: int) -> Array:
        """From where the model turns empty. Ridge never does, so it spans the data's scale."""
        loss, voxels = self.data.loss, self.data.design.voxels
        if method.kind == "ridge":
            curvature = 0.25 if self.data.sample.logistic else 1.0
            typical = curvature * float(np.vdot(voxels, voxels)) / min(voxels.shape) or 1.0
            return np.asarray(typical * np.logspace(3, -3, 31))
        if method.kind == "elastic net":
            top = float(np.abs(voxels @ loss.null_residual()).max()) / method.alpha
        else:
            problem = Problem(loss, self._penalty(method))
            top = lambda_ceiling(problem, voxels @ problem.null_residual, 0.01)[0]
        return np.asarray((top * (1 + 1e-9) or 1.0) * np.logspace(0, -PATH_DECADES, n_lams))

    def path(self, method: Method, lams: Sequence[float], tol: float) -> Iterator[Solution]:
        loss, solver = self.data.loss, self.solver
        if method.kind == "ridge":
            return elastic.ridge_path(loss, lams)
        if method.kind == "elastic net":
            return elastic.elastic_net_path(loss, method.alpha, lams)
        penalty = self._penalty(method)
        if solver.name == "reference":
            return reference.solve_path(
                loss, penalty, lams, solver.eps_abs, solver.eps_rel, solver.max_iter
            )
        return admm.solve_path(loss, penalty, lams, tol, solver.max_iter)
