from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest
from scipy import ndimage

from benchmarks.calibration import localization
from benchmarks.calibration.__main__ import outcomes, shares
from benchmarks.calibration.studies import EDGES, THREE_CLASSES, TWO_CLASSES, Row
from fsgl_cli import grid_edges
from fsgl_cli.design.study_design import StudyDesign
from fsgl_cli.inference.localization.ensemble import STRENGTHS, Ensemble
from fsgl_cli.inference.localization.regions import candidates, votes
from fsgl_cli.inference.localization.significance import localize
from fsgl_cli.inference.null import PermutationNull
from fsgl_cli.model.dataset import Dataset
from fsgl_cli.tasks import in_process
from tests.inference.test_calibration import SOME


def ensemble_of(data, n_pairs=2):
    return Ensemble.of(data, PermutationNull.of(data), localization.SPEC, 0, n_pairs)


@pytest.mark.parametrize("row", SOME, ids=lambda row: row.design)
def test_false_alarms_are_rare_and_a_planted_region_is_found(row):
    assert sum(outcomes(localization.alarm, row, 60, 0)) <= 8
    found = shares(outcomes(localization.recovered, row, 4, 0))
    assert found["power"] >= 0.5 and found["stray"] <= 0.25


def test_a_local_site_difference_gives_regions_unless_the_sites_are_declared():
    declared = ignored = 0
    for seed in range(12):
        data = localization.study(Row("--fold-column site", age=False), seed, False)
        level = data.design.given_folds.code
        data = replace(data, X=data.X + np.outer(level, 3 * localization.PLANTED), y=data.y + level)
        declared += bool(localization.found_regions(data, seed))
        ignored += bool(localization.found_regions(replace(data, design=StudyDesign()), seed))
    assert declared <= 2 and ignored >= 8


@pytest.mark.parametrize("outcome", ["score", TWO_CLASSES])
@pytest.mark.parametrize("design", [row.design for row in SOME])
def test_a_permutation_is_treated_exactly_as_a_real_outcome_would_be(design, outcome):
    data = localization.study(Row(design, outcome), 0, True)
    ensemble = ensemble_of(data)
    as_if_real = ensemble_of(ensemble.null.applied_to(data, 0, 3)).evidence((0,))[0]
    permuted = ensemble.evidence((2, 3))[1]
    assert np.array_equal(as_if_real.stability, permuted.stability)
    assert as_if_real.largest_mass == permuted.largest_mass > 0


def test_the_null_holds_the_largest_mass_of_any_class():
    data = localization.study(Row("independent", THREE_CLASSES, age=False), 0, False)
    ensemble = ensemble_of(data)
    by_class = np.array(
        [
            [max(region.mass for region in regions) for regions in evidence.regions]
            for evidence in ensemble.evidence(tuple(range(1, 10)))
        ]
    )
    assert len(set(by_class.argmax(axis=1))) > 1
    assert localize(ensemble, data.X.shape[1], 9, in_process).null == pytest.approx(by_class.max(1))


@pytest.mark.parametrize("design", [row.design for row in SOME])
def test_halves_are_complementary_and_divide_no_family(design):
    data = localization.study(Row(design), 0, False)
    halves, units = ensemble_of(data, 8).halves, data.design.units
    assert len({first.tobytes() for first, _ in halves}) == 8
    for first, second in halves:
        assert (
            sorted([*first, *second]) == list(data.rows) and 0.35 < len(first) / len(data.y) < 0.65
        )
        assert units is None or not {*units.labels[first]} & {*units.labels[second]}


def test_stability_is_the_mean_vote_of_exact_fits_to_least_squares_residuals(monkeypatch):
    monkeypatch.setattr("fsgl_cli.inference.localization.ensemble.TOL", 1e-10)
    data = localization.study(Row("--fold-column site"), 0, True)
    sites = data.design.given_folds.code
    nuisance = np.column_stack([np.eye(4)[sites], data.covariates[0].values])
    both = np.column_stack([data.X, data.y])
    both -= nuisance @ np.linalg.lstsq(nuisance, both)[0]
    X, y = both[:, :-1] / both[:, :-1].std(axis=0, ddof=1), both[:, -1] / both[:, -1].std()
    ensemble, expected = ensemble_of(data), []
    for pair, strength in zip(ensemble.halves, STRENGTHS, strict=False):
        for rows in pair:
            coef = exact(
                X[rows] - X[rows].mean(axis=0),
                y[rows] - y[rows].mean(),
                strength * len(rows) ** 0.5,
            )
            expected.append(np.clip(2 * coef * np.abs(coef).sum() / (coef @ coef), -1, 1))
    assert np.allclose(
        ensemble.evidence((0,))[0].stability[0], np.mean(expected, axis=0), atol=1e-3
    )


def exact(X, y, lam):
    coef, (head, tail) = cp.Variable(X.shape[1]), EDGES.T
    penalty = (cp.norm1(coef) + cp.norm1(coef[head] - coef[tail])) / 2
    cp.Problem(cp.Minimize(cp.sum_squares(y - X @ coef) / 2 + lam * penalty)).solve(cp.CLARABEL)
    return coef.value


def test_an_empty_fit_has_no_vote_and_no_region():
    nothing = np.zeros(9)
    assert not votes(nothing).any()
    assert candidates(nothing, nothing, 10, grid_edges(np.ones((3, 3)))) == []


@pytest.mark.parametrize("side", [2, 5, 14])
def test_a_region_follows_the_size_of_the_truth_and_drags_in_no_other(side):
    """From 0.4% to 22% of the mask, explaining 90% of the variance."""
    rng, truth = np.random.default_rng(side), np.zeros((30, 30), dtype=bool)
    truth[4 : 4 + side, 6 : 6 + side] = True
    X = ndimage.gaussian_filter(rng.standard_normal((150, 30, 30)), (0, 1, 1), mode="wrap")
    signal = X[:, truth].sum(axis=1)
    data = Dataset(
        X.reshape(150, -1), 3 * signal / signal.std() + rng.standard_normal(150), np.arange(150)
    )
    data, spec = replace(data, edges=grid_edges(np.ones((30, 30)))), localization.SPEC
    real, *others = Ensemble.of(data, PermutationNull.of(data), spec, 0, 4).evidence(
        tuple(range(10))
    )
    bar = max(other.largest_mass for other in others)
    (found,) = [region.features for region in real.regions[0] if region.mass > bar]
    assert 2 * truth.ravel()[found].sum() / (len(found) + truth.sum()) > 0.65
