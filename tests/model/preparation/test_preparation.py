import numpy as np
import pandas as pd
import pytest
from neuroCombat import neuroCombat
from sklearn.preprocessing import StandardScaler

from fsgl_cli.design.grouping import Grouping
from fsgl_cli.design.study_design import StudyDesign
from fsgl_cli.model.covariates import Covariate
from fsgl_cli.model.dataset import Dataset
from fsgl_cli.model.preparation.pipeline import Preparation, varying_columns
from fsgl_cli.model.preparation.step import PreparationOptions


def test_new_subjects_get_the_training_scaling_and_gaps_the_training_mean():
    X = np.random.default_rng(0).normal(5, 3, (30, 6))
    X[:20, 2], X[25, 4] = 1.0, np.nan
    train, new = np.arange(20), np.arange(20, 30)
    data, columns = Dataset(X, np.zeros(30), train), np.flatnonzero(varying_columns(X, train))
    assert columns.tolist() == [0, 1, 3, 4, 5]
    preparation, values = Preparation.learn(data, columns, PreparationOptions())
    assert np.array_equal(values, preparation.apply(data, train))
    expected = StandardScaler().fit(X[:20, columns]).transform(X[20:, columns]) * np.sqrt(19 / 20)
    assert pytest.approx(np.nan_to_num(expected)) == preparation.apply(data, new).T


def multisite(n=90, p=40):
    rng = np.random.default_rng(0)
    site, age = rng.choice(["a", "b", "c"], n, p=[0.2, 0.3, 0.5]), rng.normal(40, 10, n)
    code = np.unique(site, return_inverse=True)[1]
    X = rng.standard_normal((n, p)) * rng.uniform(0.5, 2, (3, p))[code]
    X += rng.normal(0, 2, (3, p))[code] + np.outer(age + 5 * code, rng.normal(0, 0.05, p))
    return X, site, age + 5 * code


def harmonised(X, site, covariates, train, rows, map_sizes=()):
    design = StudyDesign.of(harmonized=Grouping("site", site))
    data = Dataset(
        X, np.full(len(X), np.nan), train, covariates=covariates, design=design, map_sizes=map_sizes
    )
    preparation = Preparation.learn(
        data, np.arange(X.shape[1]), PreparationOptions(standardize=False)
    )[0]
    return preparation.apply(data, rows).T + preparation.scaling.mean


def test_combat_equals_neurocombat_and_ignores_a_covariate_that_repeats_the_site():
    X, site, age = multisite()
    table, rows = pd.DataFrame({"site": site, "age": age}), np.arange(90)
    expected = neuroCombat(X.T, table, "site", continuous_cols=["age"])["data"].T
    for more in ((), (Covariate("site", site),), (Covariate("tesla", 1.5 * (site == "a")),)):
        found = harmonised(X, site, (Covariate("age", age), *more), rows, rows)
        assert found == pytest.approx(expected, abs=1e-4)


def test_combat_of_new_subjects_follows_combatlearn():
    """combatlearn pools its priors over sites, not features; large sites hide that."""
    from combatlearn import ComBat

    X, site, age = multisite(3000, 12)
    frame, train, new = pd.DataFrame(X), np.arange(2400), np.arange(2400, 3000)
    peer = ComBat(
        pd.Series(site), continuous_covariates=pd.DataFrame({"age": age}), method="fortin"
    )
    expected = peer.fit(frame.iloc[train]).transform(frame.iloc[new]).to_numpy()
    found = harmonised(X, site, (Covariate("age", age),), train, new)
    assert np.std(found - expected) < 0.01 * np.std(found - X[new])


def test_combat_keeps_maps_apart_and_leaves_lone_and_new_sites_as_they_are():
    X, site, _ = multisite()
    site[0], site[-1], X[:, 3], X[:, 4] = "x", "y", 7.0, site == "a"
    train, rows = np.arange(89), np.arange(90)
    found = harmonised(X, site, (), train, rows, (25, 15))
    assert found[[0, -1], 5:] == pytest.approx(X[[0, -1], 5:])
    assert found[:, 25:] == pytest.approx(harmonised(X[:, 25:], site, (), train, rows))
    assert np.isfinite(found).all()
    assert np.ptp(found[1:-1, 3:5], axis=0).max() < 1e-12


@pytest.mark.parametrize("tail", ["spike", "noise"])
def test_a_feature_that_barely_varies_is_not_scaled_without_bound(tail):
    rng = np.random.default_rng(0)
    X = rng.random((21, 10))
    X[:20, 0] = 1e-7 * (rng.random(20) if tail == "noise" else np.arange(20) == 3)
    data = Dataset(X, np.zeros(21), np.arange(20))
    preparation, values = Preparation.learn(data, np.arange(10), PreparationOptions())
    assert np.abs(preparation.apply(data, np.array([20]))).max() < 20
    assert values[1:].std(axis=1, ddof=1) == pytest.approx(1)
    in_own_units = Preparation.learn(data, np.arange(10), PreparationOptions(one_unit=False))[1]
    assert (in_own_units[0].std(ddof=1) == pytest.approx(1)) == (tail == "noise")
