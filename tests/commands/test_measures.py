"""--measure, through every command."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from nilearn.connectome import ConnectivityMeasure
from sklearn.covariance import ShrunkCovariance

import fsgl_cli
from tests.helpers import fsgl, record, refused, tsv, write_tsv

N, SIZE = 60, 7
UPPER = np.triu_indices(SIZE, 1)
TABLE = "--subjects subjects.tsv"
MATRICES = f"{TABLE} --connectomes r.npy"
FIXED = "--outcome y --pair 0.2,0.5 --lambda 2"


@pytest.fixture(autouse=True)
def series(normal):
    """Standardised series, in which the outcome couples the first two regions."""
    y = normal(N)
    series = normal((N, 80, SIZE)) + normal((N, 80, 1))
    series[..., 1] += 0.4 * y[:, None] * (series[..., 0] - series[..., 2:].mean(axis=2))
    series = (series - series.mean(axis=1, keepdims=True)) / series.std(axis=1, keepdims=True)
    np.save("series.npy", series)
    np.save("r.npy", [np.corrcoef(run.T) for run in series])
    k = np.arange(N)
    columns = {"y": y, "age": normal(N), "fold": k // 20, "site": k % 2, "pair": k // 2}
    write_tsv(pd.DataFrame({"participant_id": k, **columns}))
    return series


def matrix(path):
    return pd.read_csv(path, sep="\t", index_col=0).to_numpy()


def predicted(folder):
    return tsv(f"{folder}/predictions.tsv").predicted.to_numpy()


@pytest.mark.parametrize(("measure", "seed"), [("partial", "--seed 2"), ("tangent", "")])
def test_a_stored_model_weighs_nilearns_values_from_series_r_or_z(series, measure, seed):
    fit = f"fit {TABLE} --region-series series.npy {FIXED} --test-where fold=2"
    fsgl(f"{fit} --measure {measure} {seed} --out model")
    model = record("model/model.json")
    estimator = ShrunkCovariance(shrinkage=model["space"]["connectomes"]["shrinkage"])
    kind = "tangent" if measure == "tangent" else "partial correlation"
    oracle = ConnectivityMeasure(estimator, kind=kind).fit(list(series[:40]))
    weights = matrix("model/weights.tsv")[UPPER]
    expected = oracle.transform(list(series))[:, *UPPER] @ weights + model["intercept"]
    assert np.ptp(expected) > 1

    with np.errstate(divide="ignore"):
        np.save("z.npy", np.arctanh(np.load("r.npy")))
    for maps in ("region-series series.npy", "connectomes r.npy", "connectomes z.npy"):
        stated = "--connectome-values z" if "z.npy" in maps else ""
        said = fsgl(f"predict {TABLE} --model model --{maps} {stated} --overwrite --out p")
        assert predicted("p") == pytest.approx(expected, abs=0.02 if kind == "tangent" else 1e-5)
        assert "must hold z" not in said


@pytest.mark.parametrize(
    "more",
    ["", "--harmonize site --covariates age --adjust both", "--person pair --within-person"],
)
def test_an_outer_fold_is_a_model_that_never_saw_its_held_out_matrices(more):
    stack = np.load("r.npy")
    stack[::7, 3] = stack[::7, :, 3] = np.nan
    stack[40:] = (stack[40:] + 1) / 2  # the held-out subjects would move the reference far
    np.save("r.npy", stack)
    Path("regions.tsv").write_text(
        "name\tnetwork\tneighbours\n" + "".join(f"r{k}\t{k % 2}\tr{k // 2}\n" for k in range(SIZE))
    )
    model = f"{MATRICES} {FIXED} --regions regions.tsv --measure tangent {more}"
    fsgl(f"evaluate {model} --fold-column fold --direct-permutations 0 --out nested")
    fsgl(f"fit {model} --test-where fold=2 --out model")
    fsgl(f"predict {MATRICES} --model model --where fold=2 --out p")
    assert predicted("nested")[40:] == pytest.approx(predicted("p"), abs=1e-4)


def test_analyze_finds_the_connection_and_says_how_to_read_it():
    quick = "--direct-permutations 99 --outer-folds 2 --test-where fold=2 --map-covariates mean"
    fsgl(f"analyze {MATRICES} {FIXED} --measure tangent {quick} --out all")
    assert np.abs(matrix("all/localize/association.tsv")[UPPER]).argmax() == 0
    assert "not the two regions&#39; correlation" in Path("all/report.html").read_text()
    assert "in tangent space" in Path("all/methods.txt").read_text()
    assert "groups of connections came from Ward" in Path("all/methods.txt").read_text()
    assert "shrunk toward the identity" in Path("all/methods_supplement.txt").read_text()
    assert record("all/predict/metrics.json")["r"] > 0.6


def test_networks_come_from_the_correlations_and_a_model_in_memory_keeps_its_measure():
    given = {"subjects": "subjects.tsv", "connectomes": np.load("r.npy")}
    fsgl(f"fit {MATRICES} {FIXED} --test-where fold=2 --out plain")
    fsgl(f"fit {MATRICES} {FIXED} --test-where fold=2 --measure tangent --out model")
    assert tsv("model/parcellation.tsv").equals(tsv("plain/parcellation.tsv"))
    fixed = {"outcome": "y", "pair": [(0.2, 0.5)], "lambda_": 2}
    model = fsgl_cli.fit(**given, **fixed, measure="tangent", test_where="fold=2")
    in_memory = model.predict(**given, where="fold=2").predictions
    fsgl(f"predict {MATRICES} --model model --where fold=2 --out p")
    assert in_memory.predicted.to_numpy() == pytest.approx(predicted("p"))
    wrong = refused(f"predict {MATRICES} --model model --measure partial")
    assert "fitted with --measure tangent" in wrong


def indefinite(r):
    r[:, :3, :3] = [[1, 0.9, 0.9], [0.9, 1, -0.9], [0.9, -0.9, 1]]
    return r


@pytest.mark.parametrize(
    ("spoil", "more", "cause"),
    [
        (lambda r: np.arctanh(r * 0.99), "", "give --connectome-values z"),
        (lambda r: r / 3, "", "If they are covariances"),
        (lambda r: r / 1e6, "", "If they are covariances"),
        (lambda r: np.where(r > 0.5, r, 0), "", "thresholded"),
        (lambda r: np.rint(100 * r), "", "is no correlation"),
        (lambda r: np.rint(100 * r), "--connectome-values z", "too large for Fisher's z"),
        (indefinite, "", "no time series have these correlations"),
    ],
)
def test_matrices_of_another_kind_are_refused(spoil, more, cause):
    np.save("r.npy", spoil(np.load("r.npy")))
    message = " ".join(refused(f"fit {MATRICES} {FIXED} --measure partial {more}").split())
    assert "r.npy, number 1" in message
    assert cause in message


def test_options_that_would_be_ignored_are_refused():
    assert "--measure goes with" in refused(f"fit {TABLE} {FIXED} --columns age --measure tangent")
    assert "nothing is converted" in refused(f"fit {MATRICES} {FIXED} --connectome-values z")


def test_short_runs_rounding_and_single_gaps_are_handled(series):
    np.save("series.npy", series[:, :5])
    fit = f"fit {TABLE} {FIXED} --measure tangent"
    fsgl(f"{fit} --region-series series.npy --out a")

    stack = np.array([np.corrcoef(run.T) for run in series[:, :5]]).round(2)
    stack[0, 4, [5, 6]] = stack[0, [5, 6], 4] = np.nan
    np.save("r.npy", stack)
    assert "mean: region 5 in 1" in " ".join(fsgl(f"{fit} --connectomes r.npy --out b").split())
    assert matrix("b/reference.tsv") == pytest.approx(matrix("a/reference.tsv"), abs=0.03)
    assert "ones on the diagonal" in fsgl(
        f"{fit} --connectomes r.npy --connectome-values z --out c"
    )
