import numpy as np
import pytest
from sklearn.exceptions import ConvergenceWarning

from fsgl_cli import FusedSparseGroupLasso, FusedSparseGroupLassoClassifier, grid_edges
from fsgl_cli.solver import kernels
from tests.oracle import Oracle, make_case

pytestmark = pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
PAIRS = [(1, 1), (0, 1), (0.2, 1), (1, 0.5), (0, 0.8), (0, 0), (1, 0), (0.2, 0.8), (0.5, 0.2)]
ORACLE_ERROR = 3e-8


def check(case, lam, alpha, gamma, ridge_lambda=None, logistic=False, **options):
    kind = FusedSparseGroupLassoClassifier if logistic else FusedSparseGroupLasso
    fit = kind(lam, alpha=alpha, gamma=gamma, **case.structure, **options)
    fit.set_params(adaptive=ridge_lambda is not None, ridge_lambda=ridge_lambda).fit(case.X, case.y)
    oracle = Oracle(case, lam, alpha, gamma, ridge_lambda, logistic)
    assert fit.objective_ >= oracle.optimum * (1 - ORACLE_ERROR)
    assert 1 - oracle.attained / fit.objective_ <= fit.dual_gap_ + ORACLE_ERROR
    if not options:
        assert fit.objective_ == pytest.approx(oracle.optimum, rel=1e-6)
        assert fit.converged_
        assert fit.dual_gap_ <= 1e-6
        assert oracle.value_at(fit.coef_) == pytest.approx(fit.objective_, rel=1e-6)
        assert not fit.coef_[~oracle.keep].any()
    return fit, oracle


@pytest.mark.parametrize("ridge_lambda", [None, 5.0])
@pytest.mark.parametrize(("alpha", "gamma"), PAIRS)
@pytest.mark.parametrize(
    "options",
    [{}, {"holes": 0.5, "awkward": True, "shape": (6, 5, 3)}, {"n": 90, "shape": (4, 3, 2)}],
    ids=["wide", "islands", "tall"],
)
def test_every_corner_and_the_inside(options, alpha, gamma, ridge_lambda):
    check(make_case(1, **options), 3.0, alpha, gamma, ridge_lambda)


@pytest.mark.parametrize("lam", [1e-4, 1e-2, 1e5])
@pytest.mark.parametrize(("alpha", "gamma"), [(1, 1), (0, 1), (0, 0), (1, 0.5), (0.2, 0.8)])
def test_lambda_far_from_the_useful_range(lam, alpha, gamma):
    check(make_case(2), lam, alpha, gamma)


@pytest.mark.parametrize("ridge_lambda", [None, 2.0])
@pytest.mark.parametrize("lam", [0.02, 1.0])  # at both, the voxels separate the classes
@pytest.mark.parametrize(("alpha", "gamma"), [(1, 1), (0, 1), (0, 0), (1, 0.5), (0.2, 0.8)])
def test_logistic_loss(alpha, gamma, lam, ridge_lambda):
    check(make_case(3, n=30, binary=True), lam, alpha, gamma, ridge_lambda, logistic=True)


@pytest.mark.parametrize("logistic", [False, True])
@pytest.mark.parametrize("ridge_lambda", [None, 5.0])
@pytest.mark.parametrize(("alpha", "gamma"), [(0, 1), (0.2, 1), (0, 0.8), (0.5, 0.5)])
def test_nested_and_identical_groups(alpha, gamma, ridge_lambda, logistic):
    case = make_case(4, overlap=True, binary=logistic)
    check(case, 0.5 if logistic else 3.0, alpha, gamma, ridge_lambda, logistic)


@pytest.mark.parametrize("seed", range(30))
def test_random_problems(seed):
    rng = np.random.default_rng(seed)
    alpha, gamma = rng.choice([0, 1, rng.random(), rng.random()], 2)
    logistic = gamma > 0 and rng.random() < 0.3
    case = make_case(
        seed,
        n=int(rng.integers(20, 70)),
        holes=rng.choice([0, 0.3]),
        awkward=rng.random() < 0.5,
        binary=logistic,
        overlap=rng.random() < 0.3,
    )
    ridge_lambda = 10 ** rng.uniform(0, 2) if rng.random() < 0.5 else None
    check(case, 10 ** rng.uniform(-1.5, 2), alpha, gamma, ridge_lambda, logistic)


@pytest.mark.parametrize("max_iter", [1, 4, 12])
@pytest.mark.parametrize(("alpha", "gamma"), [(1, 1), (0, 0), (0.2, 0.8)])
def test_an_early_stop_warns_and_its_gap_still_holds(alpha, gamma, max_iter):
    with pytest.warns(ConvergenceWarning):
        fit, _ = check(make_case(5), 1.0, alpha, gamma, max_iter=max_iter)
    assert not fit.converged_
    assert fit.n_iter_ <= max_iter


@pytest.mark.parametrize(("alpha", "gamma"), PAIRS)
def test_reference_solver(alpha, gamma):
    options = {"solver": "reference", "eps_abs": 1e-9, "eps_rel": 1e-9}
    fit, oracle = check(make_case(6), 8.0, alpha, gamma, **options)
    assert fit.converged_
    assert fit.objective_ == pytest.approx(oracle.optimum, rel=1e-6)


@pytest.mark.parametrize("solver", ["auto", "reference"])
def test_zeros_are_exact(solver):
    fit, oracle = check(make_case(2), 45.0, 0.8, 0.8, solver=solver, eps_abs=1e-10, eps_rel=1e-10)
    assert 0 < np.count_nonzero(fit.coef_) < 50
    assert np.array_equal(fit.coef_ == 0, np.abs(oracle.coef) < 1e-7)


def test_disjoint_groups_as_a_stack_give_the_ordinary_model():
    case = make_case(7)
    fits = [
        FusedSparseGroupLasso(3.0, groups=groups, edges=case.edges).fit(case.X, case.y)
        for groups in (case.groups, case.groups[:, None] == np.arange(5))
    ]
    assert np.array_equal(fits[0].coef_, fits[1].coef_)


@pytest.mark.parametrize("unit", [1e-12, 1e12])
def test_units_do_not_matter(unit):
    case = make_case(8)
    options = {"standardize": False, **case.structure}
    plain = FusedSparseGroupLasso(3.0, **options).fit(case.X, case.y)
    scaled = FusedSparseGroupLasso(3.0 * unit**2, **options).fit(case.X * unit, case.y * unit)
    assert scaled.converged_
    assert scaled.objective_ == pytest.approx(plain.objective_ * unit**2, rel=2e-6, abs=0)


def test_a_cube_has_the_papers_twelve_edges():
    expected = {(0, 2), (1, 3), (4, 6), (5, 7), (0, 1), (2, 3), (4, 5), (6, 7)}
    expected |= {(0, 4), (1, 5), (2, 6), (3, 7)}
    edges = grid_edges(np.ones((2, 2, 2), dtype=bool))
    assert len(edges) == 12
    assert set(map(tuple, edges.tolist())) == expected


def test_kernels_keep_strict_arithmetic():
    """Otherwise a first run, which compiles, would differ from later ones."""
    assert not kernels.prox.targetoptions.get("fastmath")
