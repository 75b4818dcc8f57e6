"""Whether the intervals of scores.tsv and sites.tsv hold the truth in one simulated study.

The model is trained anew in every fold. The truth is what the model of the whole study achieves in
many new subjects. At a new site, it is what the model that lacked that site achieves.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import brentq
from scipy.special import expit
from sklearn.linear_model import LogisticRegression

from benchmarks.calibration.held_out import DRAWS
from benchmarks.calibration.prediction import FRESH_STUDIES, PLANTED, TUNED, predicted, spec_of
from benchmarks.calibration.studies import Population
from fsgl_cli import defaults, grid_edges
from fsgl_cli.design.grouping import centred_within
from fsgl_cli.inference.agreement import Outcomes, agreement
from fsgl_cli.inference.estimates import Estimates, calibration_estimates, with_bootstrap_intervals
from fsgl_cli.inference.headline import Predicted, Scoring, error_removed
from fsgl_cli.inference.held_out import score_held_out
from fsgl_cli.inference.nested import cross_validate_nested
from fsgl_cli.inference.nested_scores import NestedScores
from fsgl_cli.inference.null import PermutationNull
from fsgl_cli.inference.outer_folds import NestedCV, NestedFolds
from fsgl_cli.model.calibration.learning import prediction_limits
from fsgl_cli.model.diagnosis import Threshold, diagnosis_scores
from fsgl_cli.model.tuning.trained import Trained
from fsgl_cli.model.tuning.training import train
from fsgl_cli.tasks import in_process

# "ranking" is r, the AUC or the concordance, and "error" the mean squared error or deviance.
DECISIONS = ("accuracy", "balanced_accuracy", "sensitivity", "specificity")
SCORES = (
    "error_removed", "ranking", "error", "mae", "mae_in_units", "brier", *DECISIONS,
    "auc_of_a", "auc_of_b", "auc_of_c",
    *(f"diagnosis_{name}" for name in ("auc", *DECISIONS)),
    "slope", "intercept", "coverage", "site_removed", "site_ranking",
)  # fmt: skip
COVERAGES = (
    *(f"cv_{name}" for name in SCORES),
    "cv_sparse_alone",
    *(f"test_{name}" for name in SCORES),
)


class Studies:
    """Draws studies with `width` features, at the same sites unless asked otherwise."""

    def __init__(self, row, seed, effect, width, diagnosed):
        truth = np.pad(effect * PLANTED, (0, width - len(PLANTED)))
        self.population = Population(row, truth, [seed, 11])
        design = self.population.design
        self.are_sites_new = design.roles.new_sites
        self.population.design = replace(design, roles=replace(design.roles, new_sites=False))
        self.edges = grid_edges(np.ones((width // 5, 5)))
        self.diagnosed = diagnosed

    def draw(self, times, elsewhere=False):
        """Draw so many `times` the people of one study."""
        data = self.population.draw(times, elsewhere and self.are_sites_new)
        design = data.design
        if self.are_sites_new:
            design = replace(design, roles=replace(design.roles, new_sites=True))
        return replace(data, design=design, edges=self.edges)

    def diagnosis(self, data):
        """Return 1 where the outcome and some noise exceed `diagnosed`, if there is such a limit.

        A person keeps one diagnosis at all visits, unless the study is about change.
        """
        if self.diagnosed is None:
            return None
        liability = data.y + 0.5 * self.population.rng.standard_normal(len(data.y))
        person = data.design.person
        if person and not data.design.roles.within_person:
            liability -= centred_within(liability, person.code)
        return (liability > self.diagnosed).astype(float)


@dataclass(frozen=True)
class Model:
    """What `fit` would store."""

    trained: Trained
    cut: object  # at which it calls classes or grades
    threshold: Threshold | None  # at which it calls a diagnosis

    def applied(self, data):
        """Return the data set with this model's cut, and the predictions with maps and without."""
        data = replace(data, kind=data.kind.with_cut(self.cut))
        return data, *predicted(self.trained.model, self.trained.without_images, data)

    def outcomes(self, data, found):
        """Return the whole predictions, with their intervals if the model is calibrated."""
        limits = None
        if self.trained.calibrated:
            intervals = self.trained.calibrated.intervals
            whole = found.whole(data.kind)
            limits = prediction_limits(
                intervals, self.trained.model, data, data.rows, whole, defaults.COVERAGE
            )
        return Outcomes.of(data, data.rows, found, limits)


def _scored(trained, data):
    """Return the scoring of all the subjects of a data set, and a model's predictions of them."""
    found, without = predicted(trained.model, trained.without_images, data)
    return Scoring(data, data.rows), Predicted(
        found.predicted, found.image_score, without, found.observed
    )


def _truly_removed(trained, fresh):
    scoring, found = _scored(trained, fresh)
    return error_removed(*scoring.errors(found))


def _true_sites(trained, fresh):
    scoring, found = _scored(trained, fresh)
    return {row["site"]: row for row in scoring.site_rows(scoring.errors(found), [found])}


def _true_calibration(kind, outcomes):
    """Return the calibration slope and intercept, and the coverage of any prediction intervals."""
    whole = outcomes.predicted
    y = outcomes.y
    if kind.is_binary:
        regression = LogisticRegression(C=1e9).fit(whole[:, None], y)
        intercept = brentq(lambda shift: np.mean(expit(whole + shift) - y), -20, 20)
        return {"slope": regression.coef_[0, 0], "intercept": intercept}
    if not kind.has_residuals:
        return {}
    truth = {"slope": np.polyfit(whole, y, 1)[0], "intercept": np.mean(y - whole)}
    if outcomes.limits is not None:
        truth["coverage"] = outcomes.is_covered.mean()
    return truth


def _true_scores(model, fresh, case):
    """Return what the model achieves in many new subjects, by the names in scores.tsv."""
    fresh, found, _ = model.applied(fresh)
    kind = fresh.kind
    truth = kind.scores(found.predicted, found.observed)
    truth[kind.ranking_score] = Scoring(fresh, fresh.rows).ranking(found.predicted)
    truth["error_removed"] = _truly_removed(model.trained, fresh)
    if kind.is_transformed:
        in_units = found.in_units(fresh, fresh.rows)
        truth["mae_in_units"] = np.mean(np.abs(in_units.predicted - in_units.observed))
    if model.threshold:
        signed = model.threshold.signed(found.predicted)
        called = model.threshold.calls(found.predicted)
        truth |= diagnosis_scores(signed, called, case, fresh.design.site)
    return truth | _true_calibration(kind, model.outcomes(fresh, found))


def _tested(model, test, case, seed):
    """Return the rows of scores.tsv and of sites.tsv, as `predict` makes them."""
    test, found, without = model.applied(test)
    scoring = Scoring(test, test.rows)
    held_out = score_held_out(scoring, found, without, seed, DRAWS, n_permutations=1)
    estimator = Estimates.of_test_set(test, test.rows, found, without)
    estimates = with_bootstrap_intervals(estimator.of_outcome(held_out.headline), held_out)
    if model.threshold:
        calls = [(model.threshold.signed(found.predicted), model.threshold.calls(found.predicted))]
        estimates += estimator.of_diagnosis(scoring, case, calls)
    outcomes = model.outcomes(test, found)
    calibration = agreement(test.kind, outcomes, scoring.jackknife(refitted=False))
    estimates += calibration_estimates(calibration)
    return estimates, estimator.with_site_intervals(held_out.sites)


def _label(score, kind):
    """Return the name in `SCORES` of a row of scores.tsv."""
    if score == kind.ranking_score:
        return "ranking"
    if score == kind.error_score:
        return "error"
    if kind.has_residuals and score in ("auc", "auc_within_sites", *DECISIONS):
        return f"diagnosis_{score.removesuffix('_within_sites')}"
    return score


def _holds(interval, truth):
    """Return whether an interval holds the truth, or NaN if there is no interval.

    Nor does one without width count, such as that of the intercept of changes within people.
    """
    if interval is None or None in (*interval, truth) or interval[0] == interval[1]:
        return np.nan
    return float(interval[0] <= truth <= interval[1])


def _held(estimates, truth, kind):
    """Return whether each row of scores.tsv holds the truth."""
    held = {_label(row.score, kind): _holds(row.interval, truth[row.score]) for row in estimates}
    if not set(held) <= set(SCORES):
        raise ValueError(f"the table has no column for {set(held) - set(SCORES)}")
    return held


def _held_at_sites(rows, truths, kind):
    """Return the share of the sites' intervals that hold the truth, for both scores."""
    shares = {}
    for label, name in (("site_removed", "error_removed"), ("site_ranking", kind.ranking_score)):
        held = [
            _holds((row[f"{name}_low"], row[f"{name}_high"]), truths[row["site"]][name])
            for row in rows
        ]
        shares[label] = np.nan if np.isnan(held).all() else np.nanmean(held)
    return shares


def _spec(row, kind, tuned=False, **changes):
    """Return the row's model. A blend of a score is calibrated, as it is in `analyze`."""
    if tuned:
        changes |= TUNED
    calibrate = "blend" in changes and kind.has_residuals
    return spec_of(row, learns_cut=kind.learns_cut, calibrate=calibrate, **changes)


def covered(
    row, seed, times=1.0, effect=1.0, width=30, repeats=1, diagnosed=None, threshold=None, **changes
):
    """Return, for each of `COVERAGES` that the study has, whether its interval holds the truth."""
    studies = Studies(row, seed, effect, width, diagnosed)
    data = studies.draw(times)
    case = studies.diagnosis(data)
    kind = data.kind
    spec = _spec(row, kind, **changes)
    folds = NestedFolds.suited_to(data, spec, 5, 3, seed, repeats)
    null = PermutationNull.of(data)
    nested = NestedCV(data, spec, folds, null, case, with_ridge=False, threshold=threshold)
    scores = NestedScores(cross_validate_nested(nested, 0, in_process))

    def fitted(rows):
        training = data.subset(rows)
        splits = folds.inner_splits(training, nested.is_tuned)
        return train(training, spec, splits, validate=case is not None)

    final = fitted(data.rows)
    model = Model(final, final.cut(threshold), None if case is None else final.threshold(case))
    fresh = studies.draw(FRESH_STUDIES, elsewhere=True)
    truth = _true_scores(model, fresh, studies.diagnosis(fresh))
    test = studies.draw(times, elsewhere=True)
    test_estimates, test_sites = _tested(model, test, studies.diagnosis(test), seed)
    in_folds = _held(scores.estimates, truth, kind)
    in_test = _held(test_estimates, truth, kind)

    if scores.sparse_alone:
        sparse = final.sparse.with_calibration() if spec.calibrate else final.sparse
        removed = _truly_removed(sparse, fresh)
        in_folds["sparse_alone"] = _holds(scores.sparse_alone.interval, removed)
    if studies.are_sites_new:
        at_own_sites = studies.draw(FRESH_STUDIES)
        truths = {}
        for training_rows, held_out in folds.outer_splits(data):
            of_fold = _true_sites(fitted(training_rows), at_own_sites)
            truths |= {name: of_fold[name] for name in data.design.site.take(held_out).set_names}
        in_folds |= _held_at_sites(scores.sites(), truths, kind)
    elif data.design.site:
        truths = _true_sites(final, fresh)
        in_folds |= _held_at_sites(scores.sites(), truths, kind)
        in_test |= _held_at_sites(test_sites, truths, kind)
    held = {f"cv_{name}": value for name, value in in_folds.items()}
    return held | {f"test_{name}": value for name, value in in_test.items()}
