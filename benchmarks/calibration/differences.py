"""Whether the intervals of `compare` hold a method's true difference from ridge."""

from dataclasses import replace

import numpy as np

from benchmarks.calibration.prediction import N_FRESH, N_SUBJECTS, N_TEST, PLANTED, recipe_of
from benchmarks.calibration.studies import Population
from fsgl_cli.inference.intervals import Bootstrap
from fsgl_cli.inference.within import Within
from fsgl_cli.model.linear import prediction
from fsgl_cli.model.recipe import RIDGE
from fsgl_cli.model.training import train

RIDGE_LAMBDA = 10.0


def _predicted(model, data):
    score = model.coef @ model.preparation.apply(data, data.rows)
    return prediction(model.baseline, score, data, data.rows)


def _within_errors(models, data):
    within = Within.of(data, data.rows, data.design.site_sets(data.y))
    return [within.errors(_predicted(model, data).image_score, data.y)[0] for model in models]


def covered(row, seed, n_test=N_TEST):
    """The truth is the two fitted models' difference in a great many new subjects."""
    population = Population(row, PLANTED, [seed, 2])
    data, test, fresh = map(population.draw, (N_SUBJECTS, n_test, N_FRESH))
    recipes = recipe_of(row), replace(recipe_of(row), methods=(RIDGE,), lams=(RIDGE_LAMBDA,))
    models, kind = [train(data, recipe, []).model for recipe in recipes], data.kind
    ours, ridge = (_predicted(model, test) for model in models)
    bootstrap = Bootstrap(test.design.resampler(test.y), 200, seed)
    found = bootstrap.differences(kind, ours.predicted, ridge.predicted, ours.observed)
    first, second = (
        kind.resampled_scores(*_predicted(model, fresh)[:2], np.ones(N_FRESH)) for model in models
    )
    within, truth = (_within_errors(models, subjects) for subjects in (test, fresh))
    low, high = bootstrap.error_difference(*within)[1]
    return {"within": low <= np.mean(truth[0] - truth[1]) <= high} | {
        heading: found[key][1][0] <= first[key] - second[key] <= found[key][1][1]
        for heading, key in {"error": kind.error_score, "ranking": kind.ranking_score}.items()
    }
