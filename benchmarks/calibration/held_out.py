"""What predict and compare conclude from one simulated test set."""

from dataclasses import replace

import numpy as np

from benchmarks.calibration.prediction import (
    FRESH_STUDIES,
    PLANTED,
    fresh_studies,
    predicted,
    spec_of,
    true_coefficients,
    truly_removed,
)
from benchmarks.calibration.studies import Population
from fsgl_cli.inference.agreement import Outcomes, agreement
from fsgl_cli.inference.association import confound_test
from fsgl_cli.inference.headline import Scoring
from fsgl_cli.inference.held_out import score_held_out
from fsgl_cli.inference.intervals import Bootstrap
from fsgl_cli.model.calibration.learning import prediction_limits
from fsgl_cli.model.spec import RIDGE
from fsgl_cli.model.tuning.training import train

SMALL, LARGE = 0.5, 2.0  # test sets, in studies
RIDGE_LAMBDA = 20.0
DRAWS = 200  # of the bootstrap
PERMUTATIONS = 99


def _scored(model, covariate_model, test, seed):
    """Return the model's predictions for the test set, and their scores."""
    with_maps, without_maps = predicted(model, covariate_model, test)
    scoring = Scoring(test, test.rows)
    return with_maps, score_held_out(scoring, with_maps, without_maps, seed, DRAWS, PERMUTATIONS)


def _test_set(population, times):
    test = population.draw(times)
    return replace(test, design=replace(test.design, roles=replace(test.design.roles, folds=None)))


def alarms(row, seed, times):
    """Return whether a null study's p, and that of an unrelated confound, are at most 0.05."""
    population = Population(row, true_coefficients(planted=False), [seed, 1])
    data = population.draw()
    test = _test_set(population, times)
    model = train(data, spec_of(row), []).model
    predictions, held_out = _scored(model, data.without_images(), test, seed)
    scores = np.atleast_2d(predictions.image_score)
    confound = population.unrelated_column(test)
    p_values = {"confound": confound_test(scores, confound, test.design, seed, PERMUTATIONS)[1]}
    if "p" in held_out.scores:
        p_values["p"] = held_out.headline.p or 1.0
    return {name: p <= 0.05 for name, p in p_values.items()}


def _errors(data, predictions, are_within):
    """Return each subject's error, within sites or people if the claim is about those."""
    if are_within:
        return Scoring(data, data.rows).within.errors(predictions.image_score, data.y)[0]
    return data.kind.errors(predictions.predicted, predictions.observed)


def covered(row, seed, times):
    """Return whether each interval holds what the models achieve in a great many new subjects."""
    population = Population(row, PLANTED, [seed, 2])
    data = population.draw()
    test = _test_set(population, times)
    fresh = _test_set(population, fresh_studies(row))
    kind = data.kind
    covariate_model = data.without_images()
    model = train(data, spec_of(row), []).model
    ridge = train(data, replace(spec_of(row), methods=(RIDGE,), lams=(RIDGE_LAMBDA,)), []).model
    model_in_test, held_out = _scored(model, covariate_model, test, seed)
    ridge_in_test = predicted(ridge, covariate_model, test)[0]
    model_in_fresh = predicted(model, covariate_model, fresh)[0]
    ridge_in_fresh = predicted(ridge, covariate_model, fresh)[0]

    results = {}
    are_within = bool(held_out.scoring.within.sets)
    if are_within:
        errors = [_errors(test, in_test, are_within) for in_test in (model_in_test, ridge_in_test)]
        paired = held_out.scoring.jackknife(True).difference(*errors)[1]
    else:
        differences = Bootstrap(held_out.resampler, DRAWS, seed).differences(
            kind, model_in_test.predicted, ridge_in_test.predicted, model_in_test.observed
        )
        paired = differences[kind.error_score][1]
        low, high = held_out.intervals[kind.ranking_score]
        true_scores = kind.scores(model_in_fresh.predicted, model_in_fresh.observed)
        results["ranking"] = low <= true_scores[kind.ranking_score] <= high
    true_difference = np.mean(
        _errors(fresh, model_in_fresh, are_within) - _errors(fresh, ridge_in_fresh, are_within)
    )
    truth = truly_removed(model, covariate_model, fresh)
    low, high = held_out.headline.interval or (np.nan, np.nan)
    return results | {
        "bias": held_out.headline.error_removed - truth,
        "interval": low <= truth <= high,
        "paired": paired[0] <= true_difference <= paired[1],
    }


def calibrated(row, seed):
    """Return the share of new subjects that 90% prediction intervals hold.

    Beside it is whether the intervals of a test set's calibration slope and intercept hold their
    values in a great many subjects.
    """
    population = Population(row, PLANTED, [seed, 4])
    data = population.draw()
    trained = train(data, spec_of(row, calibrate=True), data.folds(5, seed))

    def scores(test):
        predictions = predicted(trained.model, trained.without_images, test)[0].whole(data.kind)
        intervals = trained.calibrated.intervals
        limits = prediction_limits(intervals, trained.model, test, test.rows, predictions, 0.9)
        units = Scoring(test, test.rows).jackknife(False)
        return agreement(data.kind, Outcomes(predictions, test.y, limits), units)

    in_test = scores(_test_set(population, 1.0))
    truth = scores(_test_set(population, FRESH_STUDIES))
    results = {"coverage": truth["coverage"]}
    for name in ("slope", "intercept"):
        low, high = in_test[f"{name}_low"], in_test[f"{name}_high"]
        results[name] = low is None or low - 1e-9 <= truth[name] <= high + 1e-9
    roles = data.design.roles
    if roles.site_is_covariate and not (roles.new_sites or roles.within_person):
        results["new_site"] = scores(population.draw(5, elsewhere=True))["coverage"]
    return results
