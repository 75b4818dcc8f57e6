"""What evaluate concludes from one simulated study."""

from itertools import count, islice

import numpy as np

from benchmarks.calibration.studies import Population
from fsgl_cli.errors import DataError
from fsgl_cli.inference.headline import Predicted, Scoring
from fsgl_cli.inference.nested import cross_validate_nested, relative_loss
from fsgl_cli.inference.nested_scores import NestedScores
from fsgl_cli.inference.null import PermutationNull
from fsgl_cli.inference.outer_folds import NestedCV, NestedFolds, fold_errors
from fsgl_cli.inference.stopping import permutation_p
from fsgl_cli.model.linear import prediction, without_images
from fsgl_cli.model.spec import Method, ModelSpec, methods_of, pairs_of
from fsgl_cli.model.tuning.training import train
from fsgl_cli.tasks import in_process

FRESH_STUDIES = 20
PERMUTATIONS = 19  # then p is at most 0.05 exactly when none does as well as the real outcome
PLANTED = np.pad(np.full((2, 2), 0.5), ((1, 3), (1, 2))).ravel()
TUNED = {"lams": (64.0, 24.0, 9.0, 3.0)}


def true_coefficients(planted):
    """Return the planted effect, or zeros for a null study."""
    return PLANTED if planted else np.zeros_like(PLANTED)


def spec_of(row, **changes):
    """Return a model with a weak, fixed penalty, or with the default search if `search` is given.

    Under a strong penalty empty models would tie, and hide any excess of false alarms.
    """
    settings = {"lams": (6.0,), "tol": 1e-2, "cv_tol": 1e-2, "preparation": row.settings} | changes
    if "search" in changes:
        settings["lams"] = None
        return ModelSpec(methods_of(pairs_of((), (), False), False), **settings)
    if row.outcome != "score":
        settings["lams"] = tuple(lam / 2 for lam in settings["lams"])
    return ModelSpec((Method("fsgl", 1.0, 0.5),), **settings)


def refit_statistics(data, spec, folds):
    """Yield the refits' statistic for the real outcome, and then for each usable permutation."""
    nested = NestedCV(data, spec, folds, PermutationNull.of(data))
    scoring = Scoring(data, data.rows)
    for number in count():
        items = folds.items(data, range(number, number + 1))
        statistic = -relative_loss([fold_errors(nested, item) for item in items], scoring.refitting)
        if not np.isnan(statistic):
            yield statistic
        elif number == 0:
            raise DataError("the command would refuse this study")


def is_significant(data, spec, folds, permutations=PERMUTATIONS):
    """Return whether the refits' p is at most 0.05.

    It stops as soon as enough permutations have done as well as the real outcome to settle that.
    """
    statistics = refit_statistics(data, spec, folds)
    real = next(statistics)
    n_as_good = 0
    for permuted in islice(statistics, permutations):
        if permutation_p(real, np.array([permuted])) == 1:
            n_as_good += 1
        if (1 + n_as_good) / (1 + permutations) > 0.05:
            return False
    return True


def evaluated(row, seed, planted, repeats=1, **changes):
    """Return whether the refits' p of one study is at most 0.05."""
    data = Population(row, true_coefficients(planted), [seed, 0]).draw()
    spec = spec_of(row, **changes)
    return is_significant(data, spec, NestedFolds.suited_to(data, spec, 2, 2, seed, repeats))


def predicted(model, covariate_model, data):
    """Return the predictions with and without the maps.

    They are those of `LinearModel.predict`, but made for all subjects at once.
    """
    score = model.coef @ model.preparation.apply(data, data.rows)
    with_maps = prediction(model.baseline, score, data, data.rows)
    return with_maps, without_images(data, data.rows, covariate_model).beside(with_maps, data.kind)


def fresh_studies(row):
    """Return how many studies' worth of new subjects the truth is taken from.

    Within people, each new site has its own slope, and refitting hundreds for classes is slow.
    """
    is_slow = row.design == "within people, 8 new sites" and row.outcome != "score"
    return 5 if is_slow else FRESH_STUDIES


def truly_removed(model, covariate_model, fresh):
    """Return the share of the covariate model's error that the model removes in fresh subjects."""
    with_maps, without_maps = predicted(model, covariate_model, fresh)
    both = Predicted(with_maps.predicted, with_maps.image_score, without_maps, with_maps.observed)
    errors, errors_without_maps = Scoring(fresh, fresh.rows).errors(both)
    return 1 - errors.sum() / errors_without_maps.sum()


def nested_headline(data, spec, seed, repeats=1):
    """Return the result of a tuned evaluate."""
    folds = NestedFolds.suited_to(data, spec, 5, 3, seed, repeats)
    nested = NestedCV(data, spec, folds, PermutationNull.of(data), with_ridge=False)
    return NestedScores(cross_validate_nested(nested, 0, in_process)).headline


def headline(row, seed, planted, repeats=1, **changes):
    """Return a tuned evaluate's result, beside what fit's model achieves in many new subjects."""
    population = Population(row, true_coefficients(planted), [seed, 3])
    data = population.draw()
    spec = spec_of(row, **changes | TUNED)
    result = nested_headline(data, spec, seed, repeats)
    if not planted:
        return {"null": result.error_removed}
    trained = train(data, spec, data.folds(3, seed))
    fresh = population.draw(fresh_studies(row))
    truth = truly_removed(trained.model, trained.without_images, fresh)
    low, high = result.interval
    return {"headline": result.error_removed, "truth": truth, "interval": low <= truth <= high}
