"""Small, seeded versions of `make calibrate`."""

from dataclasses import replace

import numpy as np
import pytest

from benchmarks.calibration import differences, prediction
from benchmarks.calibration.__main__ import outcomes, shares
from benchmarks.calibration.studies import DESIGNS, Population, Row
from fsgl_cli.design.study_design import StudyDesign
from fsgl_cli.inference.nested import Nested
from fsgl_cli.inference.null import Null

SOME = [
    Row(design, loss, adjustment)
    for design, loss, adjustment in zip(
        DESIGNS,
        ["logistic", "squared", "squared", "logistic", "squared", "squared", "logistic"],
        ["covariates", "harmonize", "covariates", "covariates", "none", "both", "harmonize"],
        strict=True,
    )
]


@pytest.mark.parametrize("row", SOME, ids=lambda row: row.design)
def test_false_alarms_are_rare_and_a_planted_effect_is_found(row):
    assert sum(outcomes(prediction.evaluated, row, 24, 0, planted=False)) <= 4
    assert sum(outcomes(prediction.evaluated, row, 3, 0, planted=True)) >= 2


@pytest.mark.parametrize("row", SOME, ids=lambda row: row.design)
def test_test_set_p_values_and_intervals_hold(row):
    assert max(shares(outcomes(prediction.test_set_alarms, row, 40, 0)).values()) <= 0.15
    assert min(shares(outcomes(prediction.covered, row, 40, 0)).values()) >= 0.85


@pytest.mark.parametrize("row", SOME[3:6], ids=lambda row: row.design)
def test_intervals_hold_the_difference_from_ridge(row):
    assert min(shares(outcomes(differences.covered, row, 40, 0)).values()) >= 0.85


def test_the_simulation_catches_permutations_that_ignore_the_design():
    row, alarms = Row("sites as folds", "squared", "none"), 0
    for seed in range(12):
        data = Population(row, np.zeros(12), seed).draw(96)
        data = replace(data, design=StudyDesign())
        alarms += prediction.is_significant(Nested(data, prediction.recipe_of(row), 2, 2, seed))
    assert alarms >= 5


@pytest.mark.parametrize("loss", ["squared", "logistic"])
@pytest.mark.parametrize("design", DESIGNS)
def test_permuted_outcomes_keep_the_covariates_effect(design, loss):
    data = Population(Row(design, loss, "harmonize"), np.zeros(12), 0).draw(1200)
    null, age = Null.of(data), data.covariates[0].values
    drawn = [age @ null.applied_to(data, 0, number).y for number in range(1, 13)]
    shuffled = replace(null, effect=0 * null.effect).applied_to(data, 0, 1).y
    assert abs(np.mean(drawn) - age @ data.y) < 1.5 * np.std(drawn) < abs(age @ (shuffled - data.y))
