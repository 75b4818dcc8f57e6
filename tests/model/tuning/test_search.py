import numpy as np
import pytest

from fsgl_cli import FusedSparseGroupLassoClassifierCV, FusedSparseGroupLassoCV
from tests.oracle import make_case


@pytest.mark.parametrize("select", ["min", "1se"])
@pytest.mark.parametrize("seed", range(4))
def test_the_staged_search_solves_the_winner_exactly_and_few_others(seed, select):
    case, binary = make_case(seed, 40, (6, 5, 4), binary=seed > 1), seed > 1
    kind = FusedSparseGroupLassoClassifierCV if binary else FusedSparseGroupLassoCV
    staged, full = (
        kind(search=search, select=select, n_lams=12, cv=3, **case.structure).fit(case.X, case.y)
        for search in ("staged", "full")
    )
    rows, exact = staged.cv_results_, full.cv_results_
    chosen = (rows["lambda"] == staged.lam_) & (rows["gamma"] == staged.gamma_)
    assert (staged.gamma_, staged.lam_) == (full.gamma_, full.lam_)
    assert rows["max_gap"][chosen] <= 1e-4 and rows["max_gap"][rows["cv_error"].argmin()] <= 1e-4
    assert rows["cv_error"][chosen] == pytest.approx(exact["cv_error"][chosen], rel=0.005)
    assert exact["max_gap"].max() <= 1e-4 < np.median(rows["max_gap"]) <= 1e-2
    assert np.array_equal(staged.coef_, full.coef_)
