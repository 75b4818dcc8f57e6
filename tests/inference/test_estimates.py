"""The scores to report, and their intervals, against scikit-learn and a jackknife by hand."""

import numpy as np
import pytest
from scipy import stats
from scipy.special import expit, logit
from sklearn.metrics import mean_absolute_error, recall_score, roc_auc_score

from benchmarks.calibration import scores as simulated
from benchmarks.calibration.prediction import spec_of
from benchmarks.calibration.studies import Row
from fsgl_cli.design.grouping import Grouping, centred_within
from fsgl_cli.design.roles import Roles
from fsgl_cli.design.study_design import StudyDesign
from fsgl_cli.inference.agreement import Outcomes, agreement
from fsgl_cli.inference.estimates import Estimates, ScoredRepeat, with_bootstrap_intervals
from fsgl_cli.inference.headline import Predicted, Scoring
from fsgl_cli.inference.held_out import score_held_out
from fsgl_cli.inference.nested import cross_validate_nested
from fsgl_cli.inference.nested_scores import NestedScores
from fsgl_cli.inference.null import PermutationNull
from fsgl_cli.inference.outer_folds import NestedCV, NestedFolds
from fsgl_cli.model.dataset import Phenotypes
from fsgl_cli.model.levels import Levels
from fsgl_cli.model.linear import Prediction
from fsgl_cli.model.outcomes import Continuous, TwoClasses, classes_of
from fsgl_cli.tasks import in_process


def estimator(kind, predicted, y, trained_share=None, **roles):
    design = StudyDesign.of(
        **{role: Grouping(role, sets.astype(str)) for role, sets in roles.items()}
    )
    scoring = Scoring(Phenotypes(y, np.arange(len(y)), kind, design=design), np.arange(len(y)))
    found = Predicted(predicted, predicted, np.zeros_like(predicted), y)
    return Estimates(scoring, [ScoredRepeat(kind, found, found)], trained_share)


def by_name(estimates):
    ranked = [repeat.ranked for repeat in estimates.repeats]
    headline = estimates.scoring.headline(estimates.errors, ranked, (0.5, 0.9), None)
    return {each.score: each for each in estimates.of_outcome(headline)}


def by_hand(score, unit, widening=1.0, long_tailed=False):
    """Return a jackknife's interval for `score`, which takes a mask of the subjects to keep."""
    units = np.unique(unit)
    left_out = np.array([score(unit != each) for each in units])
    error = np.sqrt((len(units) - 1) * left_out.var())
    freedom = len(units) - 1
    if long_tailed:
        freedom = min(freedom, 3 * len(units) / stats.kurtosis(left_out, fisher=False) - 1)
    half_width = widening * stats.t.ppf(0.975, freedom) * error
    return score(unit >= 0) + np.array([-half_width, half_width])


@pytest.mark.parametrize("trained_share", [None, 0.8])
def test_a_scores_intervals_leave_out_whole_families(normal, trained_share):
    family = np.arange(60) // 3
    predicted = normal(60)
    y = predicted + normal(20)[family] + 0.5 * normal(60)
    found = by_name(estimator(Continuous(), predicted, y, trained_share, family=family))
    error_left = np.sum((y - predicted) ** 2) / np.sum(y**2)
    widening = np.hypot(1, error_left) if trained_share else 1.0

    def log_mae(kept):
        return np.log(mean_absolute_error(y[kept], predicted[kept]))

    def fisher_z(kept):
        return np.arctanh(stats.pearsonr(y[kept], predicted[kept]).statistic)

    mae = np.exp(by_hand(log_mae, family, widening, long_tailed=True))
    r = np.tanh(by_hand(fisher_z, family, widening))
    assert (found["mae"].interval[1], found["r"].interval[0]) == pytest.approx((mae[1], r[0]))
    better_ends = (found["mae"].interval[0], found["r"].interval[1])
    if trained_share:  # the final model has more subjects to learn from
        assert 0.9 * mae[0] < better_ends[0] < 0.99 * mae[0] and r[1] + 0.01 < better_ends[1]
    else:
        assert better_ends == pytest.approx((mae[0], r[1]))
    assert found["mae"].without_maps == pytest.approx(np.abs(y).mean())


def test_the_auc_is_within_sites_and_the_sensitivity_of_everyone(normal):
    site = np.arange(90) % 3
    y = 1.0 * (normal(90) + site > 1)
    predicted = y + site + normal(90) - 1.5
    estimates = estimator(TwoClasses(), predicted, y, site=site)
    found = by_name(estimates)
    each = [roc_auc_score(y[site == k], predicted[site == k]) for k in range(3)]
    assert found["auc"].value == pytest.approx(np.mean(each)) and found["auc"].within == "site"
    assert found["sensitivity"].value == pytest.approx(recall_score(y, predicted > 0))
    for name in ("auc", "sensitivity", "specificity"):
        low, high = found[name].interval
        assert 0 < low < found[name].value < high < 1


def test_a_perfect_sensitivity_keeps_the_binomial_margin(normal):
    y = 1.0 * (np.arange(60) < 8)
    sensitivity = by_name(estimator(TwoClasses(), 5 * y + normal(60), y))["sensitivity"]
    exact = stats.binomtest(8, 8).proportion_ci()
    assert sensitivity.interval == pytest.approx((exact.low, 1.0))


def test_a_table_that_is_sorted_by_its_errors_gets_no_narrower_interval(normal):
    errors = np.sort(np.abs(normal(2000)))
    low, high = by_name(estimator(Continuous(), normal(2000) * 1e-3, errors))["mae"].interval
    assert high - low == pytest.approx(2 * 1.96 * stats.sem(errors), rel=0.15)


def test_a_site_gets_the_intervals_of_its_own_subjects_if_it_has_enough(normal):
    site = np.repeat([0, 1, 2], [40, 30, 9])
    predicted = normal(79)
    y = predicted + normal(79)
    estimates = estimator(Continuous(), predicted, y, site=site)
    rows = estimates.scoring.site_rows(estimates.errors, [estimates.repeats[0].ranked])
    first, _, small = estimates.with_site_intervals(rows)
    alone = estimator(Continuous(), predicted[:40], y[:40]).ranking_interval()
    assert (first["r_low"], first["r_high"]) == pytest.approx(alone)
    assert first["error_removed_low"] < first["error_removed"] < first["error_removed_high"]
    assert small["r"] is not None and small["r_low"] is small["error_removed_low"] is None


def test_an_empty_model_claims_no_certainty(normal):
    assert by_name(estimator(Continuous(), np.zeros(40), normal(40)))["r"].interval is None


def test_a_mean_error_that_rests_on_a_few_subjects_has_few_degrees_of_freedom(normal):
    errors = np.exp(2 * normal(50))
    found = by_name(estimator(Continuous(), np.zeros(50), errors))["mae"].interval

    def log_mae(kept):
        return np.log(errors[kept].mean())

    subjects = np.arange(50)
    assert found == pytest.approx(np.exp(by_hand(log_mae, subjects, long_tailed=True)))
    assert found[1] > 1.05 * np.exp(by_hand(log_mae, subjects))[1]


def test_a_perfect_auc_of_a_rare_class_keeps_the_binomial_margin(normal):
    y = np.repeat([0.0, 1.0, 2.0], [40, 40, 5])
    kind = classes_of(Levels("y", ("a", "b", "c")))
    predicted = 20 * kind.quantities(y) + normal((3, 85))
    low, _ = by_name(estimator(kind, predicted, y))["auc_of_c"].interval
    assert low == pytest.approx((1 + stats.binomtest(5, 5).proportion_ci().low) / 2)


def test_a_site_is_widened_for_folds_by_its_share_of_the_study(normal):
    site = np.arange(200) // 20
    predicted = normal(200)
    y = predicted + normal(200)
    estimates = estimator(Continuous(), predicted, y, 0.8, site=site)
    rows = estimates.scoring.site_rows(estimates.errors, [estimates.repeats[0].ranked])
    first = estimates.with_site_intervals(rows)[0]
    with_maps, without_maps = estimates.errors
    error_left = with_maps.sum() / without_maps.sum()

    def fisher_z(kept):
        return np.arctanh(stats.pearsonr(y[:20][kept], predicted[:20][kept]).statistic)

    low, high = by_hand(fisher_z, np.arange(20), np.sqrt(1 + error_left**2 / 10))
    high = np.sqrt((1 + error_left / 4) * high**2 + 6 / 200)
    assert (first["r_low"], first["r_high"]) == pytest.approx(np.tanh([low, high]))


def test_the_error_at_three_new_sites_allows_for_other_sites(normal):
    site = np.arange(90) % 3
    predicted = normal(90)
    y = predicted + site + 0.3 * normal(90)
    design = StudyDesign(
        Roles(site="site", new_sites=True), {"site": Grouping("site", site.astype(str))}
    )
    data = Phenotypes(y, np.arange(90), Continuous(), design=design)
    zeros = np.zeros(90)
    found = Prediction(predicted, y, predicted, zeros, predicted)
    held_out = score_held_out(Scoring(data, data.rows), found, zeros, 0, 50, n_permutations=1)
    estimates = Estimates.of_test_set(data, data.rows, found, zeros).of_outcome(held_out.headline)
    mae = {each.score: each for each in with_bootstrap_intervals(estimates, held_out)}["mae"]
    over_sites = by_hand(lambda kept: np.log(mean_absolute_error(y[kept], predicted[kept])), site)
    assert mae.interval == pytest.approx(np.exp(over_sites))


def test_the_balanced_accuracy_takes_the_skew_of_a_low_sensitivity(normal):
    y = 1.0 * (np.arange(400) < 20)
    estimates = estimator(TwoClasses(), 1.5 * y + normal(400) - 3, y, trained_share=0.8)
    found = by_name(estimates)
    parts = [found["sensitivity"], found["specificity"]]
    below, above = np.hypot(*(np.subtract(part.interval, part.value) for part in parts)) / 2
    balanced = found["balanced_accuracy"]
    odds_factor = 1 + estimates.errors[0].sum() / estimates.errors[1].sum() / 4
    high = expit(np.sqrt(odds_factor * logit(balanced.value + above) ** 2 + 6 / 400))
    assert above > 2 * below
    assert balanced.interval == pytest.approx((balanced.value - below, high), abs=1e-3)


def test_changes_within_people_have_an_intercept_of_exactly_zero(normal):
    person = np.arange(60) // 3
    predicted, y = centred_within(normal((60, 2)), person).T
    units = estimator(Continuous(), predicted, y, person=person).scoring.jackknife(refitted=False)
    found = agreement(Continuous(), Outcomes(predicted, y, None), units)
    assert found["intercept"] == found["intercept_low"] == found["intercept_high"] == 0


@pytest.fixture(scope="module")
def cross_validated():
    """The scores of a calibrated model with a diagnosis."""
    row = Row("independent")
    studies = simulated.Studies(row, seed=0, effect=1.0, width=30, diagnosed=0.5)
    data = studies.draw(1.0)
    spec = spec_of(row, calibrate=True)
    null = PermutationNull.of(data)
    case = studies.diagnosis(data)
    nested = NestedCV(data, spec, NestedFolds(5, 3, 0), null, case, with_ridge=False)
    return NestedScores(cross_validate_nested(nested, 0, in_process))


def test_a_diagnosis_allows_for_the_threshold_that_the_final_model_learns(cross_validated):
    found = cross_validated.found
    case = found.nested.case
    (pooled,) = found.pooled
    assert np.array_equal(pooled.called, pooled.signed > pooled.signed_threshold)
    n = len(case)

    def log_odds(share):
        return logit((n * share + 0.5) / (n + 1))

    def specificity(called):
        return log_odds(recall_score(case, called, pos_label=0))

    thresholds = [fold.predictions.signed_threshold[0] for fold in found.folds]
    by_threshold = [specificity(pooled.signed > threshold) for threshold in thresholds]
    margin = stats.t.ppf(0.975, 4) * np.std(by_threshold, ddof=1) * np.sqrt(1 + 1 / 5)
    widening = np.hypot(1, 1 - cross_validated.headline.error_removed)
    low, high = by_hand(
        lambda kept: log_odds(np.mean(pooled.called[kept & (case == 0)] == 0)),
        np.arange(n),
        widening,
    )
    (estimate,) = [each for each in cross_validated.estimates if each.score == "specificity"]
    assert margin > 0.1
    assert log_odds(estimate.interval[0]) == pytest.approx(
        (low + high) / 2 - np.hypot((high - low) / 2, margin)
    )


def test_the_cross_validated_slope_and_coverage_are_widened_for_folds(cross_validated):
    units = cross_validated.found.scoring.jackknife(refitted=False)
    plain = agreement(Continuous(), cross_validated.outcomes[0], units)
    found = {each.score: each.interval for each in cross_validated.estimates}
    error_left = 1 - cross_validated.headline.error_removed
    half_width = np.hypot(1, error_left) * (plain["slope_high"] - plain["slope"])
    high = (plain["slope"] + half_width) * (1 + error_left / 4)
    assert found["slope"] == pytest.approx((plain["slope"] - half_width, high))
    margin = np.sqrt(2) * (plain["coverage"] - plain["coverage_low"])
    assert found["coverage"][0] == pytest.approx(plain["coverage"] - margin)
    assert found["intercept"] == (plain["intercept_low"], plain["intercept_high"])


def test_the_simulation_checks_the_rows_of_cross_validation_and_of_a_test_set():
    held = simulated.covered(Row("independent"), seed=0, times=0.4, diagnosed=0.5)
    for name in ("error_removed", "mae", "diagnosis_sensitivity", "slope"):
        assert {held[f"cv_{name}"], held[f"test_{name}"]} <= {0, 1}
    assert set(held) <= set(simulated.COVERAGES)
