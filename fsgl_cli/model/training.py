"""From a sample and a recipe to a fitted model: pilot, paths, tuning and the final fit."""

from dataclasses import dataclass

import numpy as np

from fsgl_cli.arrays import Array
from fsgl_cli.errors import InputError
from fsgl_cli.model.data import Layout, LinearModel, Sample
from fsgl_cli.model.folds import Split
from fsgl_cli.model.paths import Context, Pilot
from fsgl_cli.model.recipe import RIDGE, Method, Recipe
from fsgl_cli.model.tuning import Curve, cross_validate
from fsgl_cli.model.weights import weight_scale
from fsgl_cli.tasks import Result, Runner, in_process, single_threaded


@dataclass(frozen=True)
class Choice:
    method: Method
    lam: float
    tol: float


@dataclass(frozen=True)
class Trained:
    context: Context
    choice: Choice
    model: LinearModel
    coef: Array  # on standardised columns, in X's order
    mean: Array  # of the columns that were kept, in the layout's order
    group_norms: Array
    objective: float
    gap: float
    converged: bool
    n_iter: int
    curves: list[Curve]  # empty without cross-validation
    curve: Curve | None

    @property
    def index(self) -> int:
        assert self.curve is not None
        return int(np.flatnonzero(self.curve.lams == self.choice.lam)[0])

    @property
    def cv_error(self) -> float | None:
        return None if self.curve is None else float(self.curve.error[self.index])

    @property
    def n_unconverged_tuning(self) -> int:
        return int(sum(curve.n_unconverged.sum() for curve in self.curves))


def prepare(sample: Sample, recipe: Recipe, splits: list[Split]) -> Context:
    """The layout, and for adaptive weights the pilot, that all fits of this sample share."""
    layout = Layout.build(sample, recipe.groups, recipe.edges)
    if recipe.solver.name == "reference" and (sample.logistic or layout.structure.overlapping):
        raise InputError("the reference solver takes the squared loss and disjoint groups only.")
    context = Context(sample, layout, recipe.standardize, recipe.solver)
    if not recipe.adaptive:
        return context
    fitter, ridge_lambda = context.fitter(sample.rows), recipe.ridge_lambda
    if ridge_lambda is None:
        lams = fitter.default_lams(RIDGE, 0)
        del fitter
        curve = cross_validate(context, [(RIDGE, lams)], splits, 0.0, in_process)[0]
        ridge_lambda = float(lams[curve.chosen("min")])
    coef = context.fitter(sample.rows).ridge_coef(ridge_lambda)
    shared = coef if recipe.adaptive_scope == "training-set" else None
    return context.with_pilot(Pilot(ridge_lambda, weight_scale(coef), shared))


def _paths(context: Context, recipe: Recipe) -> list[tuple[Method, Array]]:
    given = None if recipe.lams is None else np.unique(recipe.lams)[::-1]
    return [
        (method, given)
        if given is not None and method.kind == "fsgl"
        else (method, context.fitter(context.sample.rows).default_lams(method, recipe.n_lams))
        for method in recipe.methods
    ]


def final_fit(context: Context, choice: Choice) -> Result:
    fitter = context.fitter(context.sample.rows)
    found = next(fitter.path(choice.method, [choice.lam], choice.tol))
    facts = np.array([found.objective, found.gap, found.converged, found.n_iter])
    return {"coef": found.coef, "free": found.free_coef, "norms": found.group_norms, "facts": facts}


def _fit_choices(
    context: Context, recipe: Recipe, chosen: list[Curve], curves: list[Curve], run: Runner
) -> list[Trained]:
    choices = [Choice(c.method, float(c.lams[c.chosen(recipe.select)]), recipe.tol) for c in chosen]
    if not chosen:
        assert recipe.lams is not None
        choices = [Choice(recipe.methods[0], recipe.lams[0], recipe.tol)]
    results = run(final_fit, context, choices, "Final fit")
    data = context.fitter(context.sample.rows).data
    trained = []
    for k, (choice, result) in enumerate(zip(choices, results, strict=True)):
        coef = np.zeros(context.sample.X.shape[1])
        coef[data.columns] = result["coef"]
        objective, gap, converged, n_iter = result["facts"].tolist()
        model = data.linear_model(result["coef"], result["free"])
        trained.append(
            Trained(
                context, choice, model, coef, data.mean, result["norms"], objective, gap,
                bool(converged), int(n_iter), curves, chosen[k] if chosen else None,
            )
        )  # fmt: skip
    context.release()
    return trained


def train(
    sample: Sample,
    recipe: Recipe,
    splits: list[Split],
    run: Runner = in_process,
    *,
    validate: bool = False,
) -> Trained:
    """The best of the recipe's methods. `validate` cross-validates even a single candidate."""
    with single_threaded():
        context, curves = prepare(sample, recipe, splits), []
        if recipe.has_choice or validate:
            paths = _paths(context, recipe)
            context.release()
            curves = cross_validate(context, paths, splits, recipe.cv_tol, run)
        best = sorted(curves, key=lambda curve: curve.error.min())[:1]
        return _fit_choices(context, recipe, best, curves, run)[0]


def train_each(
    sample: Sample, recipe: Recipe, splits: list[Split], run: Runner = in_process
) -> list[Trained]:
    """Every one of the recipe's methods, each at its own best lambda."""
    with single_threaded():
        context = prepare(sample, recipe, splits)
        paths = _paths(context, recipe)
        context.release()
        curves = cross_validate(context, paths, splits, recipe.cv_tol, run)
        return _fit_choices(context, recipe, curves, curves, run)
