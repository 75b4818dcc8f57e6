import cvxpy as cp
import numpy as np
import pytest
from sklearn.model_selection import KFold

from fsgl_cli import (
    FusedSparseGroupLasso,
    FusedSparseGroupLassoClassifierCV,
    FusedSparseGroupLassoCV,
)
from fsgl_cli.model.outcomes import Continuous, TwoClasses
from fsgl_cli.model.tuning.blend import best_shares
from tests.oracle import make_case, ridge


@pytest.mark.parametrize("kind", [Continuous(), TwoClasses()], ids=["squared", "logistic"])
def test_the_learnt_shares_are_optimal(kind):
    rng = np.random.default_rng(0)
    truth = rng.standard_normal(200)
    predicted = truth + rng.standard_normal((4, 200)) * np.array([[0.5], [1], [1], [1]])
    predicted[3] = -truth
    shares = cp.Variable(4, nonneg=True)
    if kind == Continuous():
        y = truth + rng.standard_normal(200)
        loss = cp.sum_squares(y - shares @ predicted)
    else:
        y = 1.0 * (truth > rng.logistic(size=200))
        loss = cp.sum(cp.logistic(cp.multiply(1 - 2 * y, shares @ predicted)))
    cp.Problem(cp.Minimize(loss), [cp.sum(shares) == 1]).solve("CLARABEL")
    found = best_shares(lambda mixed: kind.errors(mixed, y), predicted, np.full(4, 0.25))
    assert found == pytest.approx(shares.value, abs=1e-3)


def weighted_ridge(Z, y, lam, logistic=False):
    freedom = np.corrcoef(Z.T, y)[-1, :-1] ** 4
    root = np.sqrt(freedom / freedom.mean())
    return root * ridge(Z * root, y, lam, logistic)


def test_a_blend_is_the_average_of_separate_fits_and_keeps_the_sparse_one():
    case = make_case(0, 40)
    X, y, tuned = case.X, case.y, {"n_lams": 8, "tol": 1e-10, **case.structure}
    blend = FusedSparseGroupLassoCV(blend=True, **tuned).fit(X, y)
    plain, weighted, *pairs = blend.members_
    scale = X.std(axis=0, ddof=1)
    Z = (X - X.mean(axis=0)) / scale
    total = plain["share"] * ridge(Z, y, plain["lambda"]) / scale
    total += weighted["share"] * weighted_ridge(Z, y, weighted["lambda"]) / scale
    for member in pairs:
        pair = {"alpha": member["alpha"], "gamma": member["gamma"], "tol": 1e-10}
        alone = FusedSparseGroupLasso(member["lambda"], **pair, **case.structure).fit(X, y)
        total += member["share"] * alone.coef_
    assert sum(member["share"] for member in blend.members_) == pytest.approx(1)
    assert blend.coef_ == pytest.approx(total)
    assert blend.predict(X).mean() == pytest.approx(y.mean())
    single = FusedSparseGroupLassoCV(**tuned).fit(X, y)
    assert np.array_equal(blend.sparse_coef_, single.coef_)
    assert np.array_equal(blend.cv_results_["cv_error"], single.cv_results_["cv_error"])


@pytest.mark.parametrize("n_classes", [2, 3])
def test_classifiers_blend_log_odds(n_classes):
    case = make_case(1, 45)
    y = np.argsort(np.argsort(case.y)) * n_classes // 45
    pairs = {"pairs": [(0.2, 0.8)], "n_lams": 6, **case.structure}
    blend = FusedSparseGroupLassoClassifierCV(blend=True, **pairs).fit(case.X, y)
    *dense, sparse = blend.members_
    scale = case.X.std(axis=0, ddof=1)
    Z = (case.X - case.X.mean(axis=0)) / scale
    classes = range(3) if n_classes == 3 else [1]
    expected = sparse["share"] * blend.sparse_coef_
    for member, oracle in zip(dense, (ridge, weighted_ridge), strict=True):
        each = [oracle(Z, 1.0 * (y == k), member["lambda"], True) / scale for k in classes]
        expected += member["share"] * np.squeeze(each)
    assert blend.coef_ == pytest.approx(expected, abs=1e-7)


@pytest.mark.parametrize("n_subjects", [15, 200], ids=["wide", "tall"])
def test_the_weighted_ridge_learns_its_weights_inside_each_fold(n_subjects):
    case = make_case(2, n_subjects)
    splits = list(KFold(3).split(case.X))
    model = FusedSparseGroupLassoCV(blend=True, pairs=[(1, 1)], n_lams=2, cv=splits)
    member, errors = model.fit(case.X, case.y).members_[1], []
    for rows, held_out in splits:
        Z = (case.X - case.X[rows].mean(axis=0)) / case.X[rows].std(axis=0, ddof=1)
        coef = weighted_ridge(Z[rows], case.y[rows], member["lambda"])
        errors += list(case.y[held_out] - case.y[rows].mean() - Z[held_out] @ coef)
    assert member["method"] == "weighted ridge"
    assert member["cv_error"] == pytest.approx(np.mean(np.square(errors)))
