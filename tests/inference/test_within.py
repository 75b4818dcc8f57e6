from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest
from scipy import stats

from fsgl_cli.design.grouping import Grouping
from fsgl_cli.design.study_design import StudyDesign
from fsgl_cli.inference.association import correlation_test, partial_p
from fsgl_cli.inference.intervals import Bootstrap
from fsgl_cli.inference.null import PermutationNull
from fsgl_cli.inference.within import WithinSetScores
from fsgl_cli.model.covariates import Covariate
from fsgl_cli.model.dataset import Dataset
from fsgl_cli.model.levels import Levels
from fsgl_cli.model.outcomes import Continuous, SeveralClasses, TwoClasses
from fsgl_cli.model.outcomes.separation import separates

SITE = Grouping("site", np.arange(90) // 30)


@pytest.mark.parametrize("kind", [Continuous(), TwoClasses()], ids=["squared", "logistic"])
def test_levels_and_slopes_are_refitted_with_the_images_and_without(kind):
    score, age, noise = np.random.default_rng(0).standard_normal((3, 90))
    y = score + age + SITE.code - 1 + noise
    y = y if kind == Continuous() else 1.0 * (y > 0)
    columns = np.column_stack([age, SITE.code[:, None] == range(3)])
    found = WithinSetScores(kind, SITE, age[:, None], 1).errors(score, y)
    for errors, offset in zip(found, (score, 0), strict=True):
        fitted = offset + columns @ cp.Variable(4)
        logistic = 2 * cp.sum(cp.logistic(cp.multiply(1 - 2 * y, fitted)))
        loss = cp.sum_squares(y - fitted) if kind == Continuous() else logistic
        assert errors.sum() == pytest.approx(cp.Problem(cp.Minimize(loss)).solve("CLARABEL"))


def test_a_tiny_site_has_little_weight():
    site = Grouping("site", 1 * (np.arange(63) >= 60))
    y = np.random.default_rng(0).standard_normal(63)
    found = WithinSetScores(Continuous(), site, np.empty((63, 0)), 0).scores(
        y * (1 - 2 * site.code), y, y
    )
    assert (found["r"], found["lowest_r"]) == pytest.approx((57 / 63, -1))


def test_the_partial_p_is_that_of_a_slope_with_its_jackknife_error():
    predicted, age, noise = np.random.default_rng(0).standard_normal((3, 40))
    predicted, observed = predicted + age, 0.3 * predicted + age + noise * np.exp(age / 2)
    design = np.column_stack([predicted, age, np.ones(40)])
    slopes = [
        np.linalg.lstsq(design[kept], observed[kept], None)[0][0]
        for kept in np.arange(-1, 40)[:, None] != np.arange(40)
    ]
    t = slopes[0] / np.linalg.norm(np.array(slopes[1:]) - slopes[0])  # which is HC3
    found = partial_p(predicted, observed, (age - age.mean())[:, None])
    assert found == pytest.approx(2 * stats.t.sf(abs(t), 37))


def test_a_subject_alone_in_a_level_leaves_the_partial_p_as_it_was():
    predicted, age, observed = np.random.default_rng(0).standard_normal((3, 30))
    columns = np.column_stack([age, np.arange(30) == 0])
    found = partial_p(predicted, observed, columns - columns.mean(axis=0))
    assert found == pytest.approx(
        partial_p(predicted[1:], observed[1:], (age[1:] - age[1:].mean())[:, None])
    )


def test_unrelated_personal_trends_give_few_false_alarms():
    rng, person, visit = np.random.default_rng(0), np.arange(150) // 5, np.arange(150) % 5
    design, alarms = StudyDesign.of(person=Grouping("person", person)), 0
    for seed in range(100):
        predicted, y = rng.standard_normal((2, 30))[:, person] * (visit - 2)
        alarms += correlation_test(predicted, y, np.empty((150, 0)), design, y, seed, 99).p <= 0.05
    assert alarms <= 10


def test_five_cases_all_found_get_the_binomial_interval():
    y = 1.0 * (np.arange(50) < 5)
    bootstrap = Bootstrap(StudyDesign().resampler(y), 200, 0)
    found = bootstrap.intervals(TwoClasses(), 2 * y - 1, y)
    assert found["sensitivity"] == pytest.approx(stats.binomtest(5, 5).proportion_ci())
    assert found["specificity"] == pytest.approx(stats.binomtest(45, 45).proportion_ci())
    assert found["balanced_accuracy"][0] < 0.75


@pytest.mark.parametrize("seed", range(20))
def test_one_covariate_separates_exactly_when_the_ranges_do_not_overlap(seed):
    y = 1.0 * (np.arange(12) < 5)
    age = np.random.default_rng(seed).standard_normal(12) + 2.5 * y
    assert separates(np.column_stack([np.ones(12), age]), y) == (age[:5].min() > age[5:].max())


def test_residuals_stay_within_sites_that_differ_in_spread():
    noise, site = np.random.default_rng(0).standard_normal(90), SITE.labels.astype(str)
    for gain, within in ((1, ()), (1 + SITE.code, ("site",))):
        data = Dataset(np.empty((90, 0)), noise * gain, np.arange(90))
        data = replace(data, covariates=(Covariate("site", site),))
        assert PermutationNull.of(data).exchange.within == within


def test_paired_intervals_follow_a_skewed_difference():
    rng, missed = np.random.default_rng(0), 0
    bootstrap = Bootstrap(StudyDesign().resampler(np.zeros(30)), 200, 0)
    for _ in range(200):  # the other model's error is chi-squared, with a mean of 1
        found = bootstrap.differences(Continuous(), *np.outer([0, 1, 0], rng.standard_normal(30)))
        low, high = found["mse"][1]
        missed += not low < -1 < high
    assert missed <= 14


def test_two_methods_that_agree_on_a_lone_subject_may_still_differ_in_its_class():
    y, kind = np.append(np.arange(60) % 2, 2.0), SeveralClasses(Levels("y", ("a", "b", "c")))
    right = 4 * kind.quantities(y) - 2
    found = Bootstrap(StudyDesign().resampler(y), 200, 0).differences(kind, right, 2 * right, y)
    difference, (low, high) = found["balanced_accuracy"]
    assert difference == 0 and low < -1 / 3 and high > 1 / 3
