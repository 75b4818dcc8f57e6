"""What evaluate concludes from one simulated study."""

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


def spec_of(row, **changes):
    """A weak, fixed penalty: empty models would tie, and hide any excess of false alarms.

    With a `search`, it is the default pairs and lambdas instead.
    """
    fixed = {"lams": (6.0,), "tol": 1e-2, "cv_tol": 1e-2, "preparation": row.settings} | changes
    if "search" in changes:
        return ModelSpec(methods_of(pairs_of((), (), False), False), **fixed | {"lams": None})
    fixed["lams"] = tuple(lam / (1 if row.outcome == "score" else 2) for lam in fixed["lams"])
    return ModelSpec((Method("fsgl", 1.0, 0.5),), **fixed)


def is_significant(data, spec, folds):
    """Stops at the first permutation that does as well, which settles it."""
    nested, scoring = (
        NestedCV(data, spec, folds, PermutationNull.of(data)),
        Scoring(data, data.rows),
    )

    def statistic(number):
        errors = [fold_errors(nested, at) for at in folds.items(data, range(number, number + 1))]
        return -relative_loss(errors, scoring.refitting)

    real, fitted, number = statistic(0), 0, 0
    if np.isnan(real):
        raise DataError("the command would refuse this study")
    while fitted < PERMUTATIONS:
        number += 1
        other = statistic(number)
        if permutation_p(real, np.array([other])) == 1 and not np.isnan(other):
            return False
        fitted += not np.isnan(other)
    return True


def evaluated(row, seed, planted, repeats=1, **changes):
    data = Population(row, PLANTED * planted, [seed, 0]).draw()
    spec = spec_of(row, **changes)
    return is_significant(data, spec, NestedFolds.suited_to(data, spec, 2, 2, seed, repeats))


def predicted(model, alone, data):
    """As `LinearModel.predict`, but for all subjects at once."""
    score = model.coef @ model.preparation.apply(data, data.rows)
    found = prediction(model.baseline, score, data, data.rows)
    return found, without_images(data, data.rows, alone).beside(found, data.kind)


def truly_removed(model, alone, fresh):
    found, without = predicted(model, alone, fresh)
    each = Predicted(found.predicted, found.image_score, without, found.observed)
    own, other = Scoring(fresh, fresh.rows).errors(each)
    return 1 - own.sum() / other.sum()


def headline(row, seed, planted, repeats=1, **changes):
    """The result of a tuned evaluate, beside what fit's model achieves in many new subjects."""
    population = Population(row, PLANTED * planted, [seed, 3])
    data, spec = population.draw(), spec_of(row, **changes | TUNED)
    nested = NestedCV(
        data,
        spec,
        NestedFolds.suited_to(data, spec, 5, 3, seed, repeats),
        PermutationNull.of(data),
        with_ridge=False,
    )
    found = NestedScores(cross_validate_nested(nested, 0, in_process)).headline
    if not planted:
        return {"null": found.error_removed}
    trained = train(data, spec, data.folds(3, seed))
    truth = truly_removed(trained.model, trained.without_images, population.draw(FRESH_STUDIES))
    low, high = found.interval
    return {"headline": found.error_removed, "truth": truth, "interval": low <= truth <= high}
