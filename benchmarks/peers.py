"""Other tools on the same problems. Their gaps are computed here, from their coefficients."""

import subprocess
import tempfile
import warnings
from pathlib import Path

import nibabel as nib
import numpy as np
from scipy import sparse, stats

from benchmarks.measure import timed
from benchmarks.product import test_score
from fsgl_cli import grid_edges

ADELIE = Path(".venv-adelie/bin/python")
warnings.simplefilter("ignore")


def _standardised(cohort):
    """Columns sorted by group, as the group solvers want them, and the groups' sizes."""
    order = np.argsort(cohort.groups, kind="stable")
    X = np.asfortranarray(stats.zscore(cohort.X.astype(float), ddof=1)[:, order])
    return X, cohort.y - cohort.y.mean(), np.unique(cohort.groups, return_counts=True)[1], order


def _gap(X, y, sizes, lam, coef):
    starts, residual = np.cumsum(sizes) - sizes, y - X @ coef
    primal = residual @ residual / 2 + lam * np.sqrt(sizes * np.add.reduceat(coef**2, starts)).sum()
    worst = np.sqrt(np.add.reduceat((residual @ X) ** 2, starts) / sizes).max()
    dual = residual * min(lam / worst, residual @ y / (residual @ residual))
    return 1 - dual @ (y - dual / 2) / primal


def cvxpy_fit(cohort, lam, bound):
    import cvxpy as cp

    X, y, sizes, order = _standardised(cohort)
    i, j = np.argsort(order)[grid_edges(cohort.mask)].T
    identity, b = sparse.eye_array(X.shape[1], format="csr"), cp.Variable(X.shape[1])
    groups = sum(
        np.sqrt(n) * cp.norm(b[end - n : end])
        for n, end in zip(sizes, np.cumsum(sizes), strict=True)
    )
    penalty = 0.16 * cp.norm1(b) + 0.2 * cp.norm1((identity[i] - identity[j]) @ b) + 0.64 * groups
    problem = cp.Problem(cp.Minimize(cp.sum_squares(y - X @ b) / 2 + lam * penalty))
    seconds, _ = timed(
        lambda: problem.solve("CLARABEL", tol_gap_rel=1e-6, tol_feas=1e-6, max_threads=1)
    )
    note = f"{problem.solver_stats.solve_time:.1f} s in Clarabel"
    return {"seconds": seconds, "gap": 1 - bound / problem.value, "note": note}


def spacenet(cohort, test=None):
    from nilearn.decoding import SpaceNetClassifier, SpaceNetRegressor

    def image(X):
        volumes = np.zeros((*cohort.mask.shape, len(X)), np.float32)
        volumes[cohort.mask] = X.T
        return nib.Nifti1Image(volumes, affine)

    affine, classes = np.diag([3.0, 3.0, 3.0, 1.0]), cohort.y.dtype.kind == "U"
    mask, maps = nib.Nifti1Image(cohort.mask.astype(np.uint8), affine), image(cohort.X)
    model = (SpaceNetClassifier if classes else SpaceNetRegressor)(
        penalty="tv-l1", mask=mask, cv=5, verbose=0
    )
    found = {"seconds": timed(lambda: model.fit(maps, cohort.y))[0]}
    if test is not None:
        score = (
            model.decision_function(model.masker_.transform(image(test[0])))
            if classes
            else model.predict(image(test[0]))
        )
        found["note"] = test_score(np.ravel(score), test[1])
    return found


def l2_model(cohort, test):
    from sklearn.linear_model import LogisticRegressionCV, RidgeCV
    from sklearn.pipeline import make_pipeline
    from sklearn.preprocessing import StandardScaler

    classes = cohort.y.dtype.kind == "U"
    logistic = LogisticRegressionCV(
        Cs=np.logspace(-6, -1, 10), scoring="neg_log_loss", max_iter=1000
    )
    model = make_pipeline(StandardScaler(), logistic if classes else RidgeCV(np.logspace(1, 7, 25)))
    seconds, _ = timed(lambda: model.fit(cohort.X, cohort.y))
    score = (model.decision_function if classes else model.predict)(test[0])
    return {"seconds": seconds, "note": test_score(score, test[1])}


def skglm_path(cohort, grouped, lams, patience=40):
    """Each point is tightened until its gap is 1e-4. After `patience` seconds the path is cut."""
    from skglm import GroupLasso, Lasso

    X, y, sizes, _ = _standardised(cohort)
    options = {"fit_intercept": False, "warm_start": True}
    model = (
        GroupLasso(sizes.tolist(), weights=np.sqrt(sizes), **options)
        if grouped
        else Lasso(**options)
    )
    sizes = sizes if grouped else np.ones(X.shape[1], dtype=int)
    model.set_params(alpha=0.9 * lams[0] / len(y)).fit(X, y)  # compiles
    total, gaps = 0.0, []
    for lam in lams:
        for tol in 3e-3 / 3.0 ** np.arange(10):
            model.set_params(alpha=lam / len(y), tol=tol * lam / len(y))
            total += timed(lambda: model.fit(X, y))[0]
            gap = _gap(X, y, sizes, lam, model.coef_)
            if gap <= 1e-4:
                break
        gaps.append(gap)
        if total > patience:
            break
    return {"seconds": total, "gap": max(gaps), "note": f"{len(gaps)} of {len(lams)} points"}


_ADELIE = """
import sys, time, numpy as np, adelie
d = np.load(sys.argv[1]); X, y, sizes = np.asfortranarray(d["X"]), d["y"], d["sizes"]
start = time.perf_counter()
fit = adelie.grpnet(X, adelie.glm.gaussian(y), groups=np.cumsum(sizes) - sizes, intercept=False,
    lmda_path=d["lams"] / len(y), tol=float(sys.argv[2]), early_exit=False, adev_tol=1, ddev_tol=0,
    max_iters=10**7, progress_bar=False)
peak = int(open("/proc/self/status").read().split("VmHWM:")[1].split()[0]) / 1024
np.savez(sys.argv[3], seconds=time.perf_counter() - start, coef=fit.betas.toarray(), peak=peak)
"""


def adelie_path(cohort, grouped, lams, patience=10):
    """The loosest tolerance whose whole path has gaps of 1e-4, or the last that was affordable."""
    X, y, sizes, _ = _standardised(cohort)
    sizes = sizes if grouped else np.ones(X.shape[1], dtype=int)
    with tempfile.TemporaryDirectory() as folder:
        np.savez(f"{folder}/in.npz", X=X, y=y, sizes=sizes, lams=lams)
        for tol in 10.0 ** -np.arange(10, 19):
            subprocess.run(
                [ADELIE, "-c", _ADELIE, f"{folder}/in.npz", str(tol), f"{folder}/out.npz"],
                check=True,
            )
            found = dict(np.load(f"{folder}/out.npz"))
            gap = max(_gap(X, y, sizes, *point) for point in zip(lams, found["coef"], strict=False))
            if gap <= 1e-4 or found["seconds"] > patience:
                break
    note = f"{len(found['coef'])} of {len(lams)} points"
    return {
        "seconds": float(found["seconds"]),
        "gap": gap,
        "peak_mb": float(found["peak"]),
        "note": note,
    }


def nilearn_seed_map(folder):
    from nilearn.maskers import NiftiMasker, NiftiSpheresMasker

    def spec():
        run, options = str(folder / "0.nii.gz"), {"standardize": "zscore_sample"}
        seed = NiftiSpheresMasker(
            [(11, -11, 11), (-11, -11, 12)], radius=4.3, **options
        ).fit_transform(run)
        masker = NiftiMasker(str(folder / "mask.nii.gz"), **options)
        series = masker.fit_transform(run)
        z = np.arctanh(seed.mean(axis=1) @ series / len(series))
        masker.inverse_transform(z).to_filename(folder / "z.nii.gz")

    return {"seconds": timed(spec)[0]}


def inflate(folder):
    from isal import igzip

    def read():
        with igzip.open(folder / "0.nii.gz") as stream:
            while stream.read(2**20):
                pass

    return {"seconds": timed(read, 3)[0]}
