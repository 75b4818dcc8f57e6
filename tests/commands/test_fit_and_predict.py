import shutil
from pathlib import Path

import numpy as np
import pytest
from scipy import ndimage, stats

from fsgl_cli import (
    FusedSparseGroupLasso,
    FusedSparseGroupLassoClassifier,
    FusedSparseGroupLassoCV,
    grid_edges,
)
from tests.helpers import (
    AFFINE,
    DATA,
    FIT,
    QUICK_FIT,
    fsgl,
    load,
    record,
    refused,
    same_partition,
    save,
    tsv,
    write_tsv,
)
from tests.oracle import Case, Oracle

PREDICT = "predict --model m --subjects subjects.tsv"


def design(table):
    return np.column_stack([np.ones(len(table)), table.age, table.site == "B", table.site == "C"])


def test_fit_and_predict_follow_the_definitions(study):
    table, maps, mask, groups = study
    maps[3, 5, 5, 3], maps[:, 4, 4, 1] = np.nan, 2.0
    for path, volume in zip(table.image, maps, strict=True):
        save(path, volume)
    assert "1 with no data" in fsgl(
        QUICK_FIT, "--covariates=age,site", "--where=split=train", "--out=m"
    )
    mask[5, 5, 3] = mask[4, 4, 1] = False
    assert np.array_equal(load("m/mask.nii.gz"), mask)
    effect = design(table) @ np.linalg.lstsq(design(table)[:30], table.score[:30], None)[0]
    adjusted, X = table.score.to_numpy() - effect, maps[:, mask].astype(float)
    oracle = Oracle(Case(X[:30], adjusted[:30], groups[mask], grid_edges(mask)), 5, 0.2, 0.8)
    model, weights = record("m/model.json"), load("m/weights.nii.gz")[mask]
    assert model["objective"] == pytest.approx(oracle.optimum, rel=1e-6)
    assert weights == pytest.approx(oracle.coef, abs=1e-3)
    assert load("m/coef.nii.gz")[mask] == pytest.approx(weights * X[:30].std(axis=0, ddof=1))
    assert (model["n_subjects"], model["n_voxels"], model["n_nonzero"]) == (
        30,
        mask.sum(),
        np.sum(weights != 0),
    )
    assert "cv_error" not in model
    score = X[:30] @ weights
    assert load("m/pattern.nii.gz")[mask] == pytest.approx(
        np.cov(score, X[:30].T)[0, 1:] / score.var(ddof=1)
    )

    shutil.move("m", "moved")
    fsgl(PREDICT, "--model=moved", "--where=split=test", "--out=p")
    found, scores = tsv("p/predictions.tsv"), record("p/metrics.json")
    predicted = model["intercept"] + X[30:] @ weights
    assert found.predicted_adjusted.to_numpy() == pytest.approx(predicted)
    assert found.predicted.to_numpy() == pytest.approx(predicted + effect[30:])
    assert found.observed_adjusted.to_numpy() == pytest.approx(adjusted[30:])
    assert scores["r2"] == pytest.approx(
        1 - np.mean((predicted - adjusted[30:]) ** 2) / adjusted[30:].var()
    )
    assert scores["p"] == pytest.approx(stats.pearsonr(predicted, adjusted[30:]).pvalue)


def test_the_command_tunes_like_the_estimator(study):
    table, maps, mask, groups = study
    fsgl(FIT, "--adaptive", "--out=m")
    peer = FusedSparseGroupLassoCV(
        pairs=[(0.2, 0.8)], n_lams=6, adaptive=True, groups=groups[mask], edges=grid_edges(mask)
    )
    peer.fit(maps[:, mask], table.score)
    assert tsv("m/cv.tsv").cv_error.to_numpy() == pytest.approx(
        peer.cv_results_["cv_error"], rel=0.03
    )
    assert record("m/model.json")["lambda"] == pytest.approx(peer.lam_, rel=0.02)


def test_covariates_are_refitted_in_folds_and_a_left_out_site_gets_the_mean_effect(study):
    table = study[0]
    output = fsgl(FIT, "--lambda=1e6,1e7", "--covariates=site", "--fold-column=site", "--out=m")
    errors = [
        table.score[table.site == site] - table.score[table.site != site].mean() for site in "ABC"
    ]
    assert record("m/model.json")["cv_error"] == pytest.approx(np.mean(np.concatenate(errors) ** 2))
    assert "mean effect" in output
    assert "Nothing was selected" in output


def test_a_prediction_does_not_depend_on_the_others(study):
    table = study[0]
    fsgl(QUICK_FIT, "--covariates=age,site", "--out=m")
    assert "training subject" in fsgl(PREDICT, "--out=all")
    write_tsv(table[7:8].drop(columns="score").assign(site=table.site[7].lower()))
    fsgl(PREDICT, "--out=one")
    assert tsv("one/predictions.tsv").predicted[0] == tsv("all/predictions.tsv").predicted[7]
    assert not Path("one/metrics.json").exists()


def test_new_levels_and_missing_voxels_in_predict(study):
    table, maps, *_ = study
    fsgl(QUICK_FIT, "--covariates=site", "--out=m")
    write_tsv(table[:3].assign(site=["A", "Z", "C"]))
    assert "'site' has Z" in refused(PREDICT)
    mean = maps[:, 1, 3, 0].mean(dtype=float)
    maps[0, 1, 3, 0] = np.nan
    save(table.image[0], maps[0])
    assert "training mean: 001 (1)" in fsgl(PREDICT, "--allow-new-levels", "--out=p")
    found = tsv("p/predictions.tsv")
    assert found.predicted[1] - found.predicted_adjusted[1] == pytest.approx(table.score.mean())
    expected = np.sum(load("m/weights.nii.gz") * np.nan_to_num(maps[0], nan=mean))
    assert found.predicted_adjusted[0] == pytest.approx(
        expected + record("m/model.json")["intercept"]
    )
    maps[0, :3] = np.nan
    save(table.image[0], maps[0])
    assert "no data in over 10%" in refused(PREDICT, "--allow-new-levels")


def test_a_missed_tolerance_is_said_and_stored(study):
    assert "not converged" in fsgl(QUICK_FIT, "--max-iter=2", "--out=m")
    assert record("m/model.json")["converged"] is False
    assert "not converged" in Path("m/report.html").read_text()


def test_fusion_files(study):
    fsgl("build-fusion --mask mask.nii.gz --out d.npz")
    fsgl(QUICK_FIT, "--out=a")
    fsgl(QUICK_FIT, "--fusion=d.npz", "--out=b")
    assert np.array_equal(load("a/coef.nii.gz"), load("b/coef.nii.gz"))
    save("mirror.nii.gz", study[2][::-1])
    assert "another mask" in refused(QUICK_FIT, "--fusion=d.npz", "--mask=mirror.nii.gz")


def test_clusters_groups_and_bootstrap(study):
    _, _, mask, groups = study
    Path("names.csv").write_text("index,name\n4,hand\n")
    fsgl(
        QUICK_FIT,
        "--lambda=30",
        "--bootstrap=12",
        "--atlas=groups.nii.gz",
        "--atlas-labels=names.csv",
        "--out=m",
    )
    coef, clusters = load("m/coef.nii.gz"), tsv("m/clusters.tsv")
    assert len(clusters) == ndimage.label(coef > 0)[1] + ndimage.label(coef < 0)[1]
    assert clusters.n_voxels.sum() == np.count_nonzero(coef)
    top = clusters.iloc[0]
    peak = tuple(np.rint(np.linalg.solve(AFFINE, [top.x, top.y, top.z, 1])[:3]).astype(int))
    assert (coef[peak], top.region, top.sign) == (pytest.approx(coef.max()), "hand", "positive")
    assert set(tsv("m/groups.tsv").group) == set(groups[coef != 0])
    frequency = load("m/selection_frequency.nii.gz")
    assert frequency[1:3, 3:5, :2].min() > 0.8 > 0.5 > frequency[mask].mean()
    assert load("m/sign_consistency.nii.gz")[1:3, 3:5, :2].min() == 1


def test_diagnosis_threshold_comes_from_training_subjects(study):
    table = study[0]
    for positive in ("ill", "WELL"):
        fsgl(
            FIT,
            "--diagnosis=dx",
            f"--positive={positive}",
            "--where=split=train",
            "--out=m",
            "--overwrite",
        )
        fsgl(PREDICT, "--where=split=test", f"--out={positive}")
    first, second = record("ill/metrics.json"), record("WELL/metrics.json")
    assert first["auc"] == pytest.approx(second["auc"])
    found = tsv("ill/predictions.tsv")
    called, ill = found.predicted_adjusted > first["threshold"], table.dx[30:].to_numpy() == "ill"
    assert (first["sensitivity"], first["specificity"]) == (
        called[ill].mean(),
        (~called[~ill]).mean(),
    )


def test_classification(study):
    table, maps, mask, groups = study
    options = ("--outcome=dx", "--loss=logistic", "--positive=ill", "--lambda=1")
    fsgl(QUICK_FIT, *options, "--bootstrap=2", "--out=m")
    fsgl(PREDICT, "--out=p")
    peer = FusedSparseGroupLassoClassifier(1.0, groups=groups[mask], edges=grid_edges(mask))
    found = tsv("p/predictions.tsv")
    peer.fit(maps[:, mask], table.dx)
    assert found.probability.to_numpy() == pytest.approx(
        peer.predict_proba(maps[:, mask])[:, 0], abs=1e-3
    )
    assert list(found.predicted) == list(peer.predict(maps[:, mask]))
    assert {"auc", "balanced_accuracy", "brier"} <= record("p/metrics.json").keys()
    write_tsv(table.assign(dx=np.where(table.site == "C", "ill", table.dx)))
    assert "'site' separates the classes (level C" in refused(
        QUICK_FIT, *options, "--covariates=age,site"
    )
    write_tsv(table.assign(dx=np.where(stats.zscore(maps[:, mask]).sum(axis=1) > 0, "ill", "well")))
    assert "unpenalised level" in refused(f"fit {DATA} --pair 0,0", *options)


@pytest.mark.parametrize("scope", ["map", "across"])
def test_several_maps_fuse_apart(study, scope):
    table, maps, mask, groups = study
    other = np.random.default_rng(1).standard_normal(maps.shape)
    other[:, 5, 5, 0] = 0
    save("other.nii.gz", np.moveaxis(other, 0, 3))
    images = ("--images=a={image}", "--images=b=other.nii.gz")
    fsgl(QUICK_FIT, *images, f"--group-scope={scope}", "--out=m")
    edges = grid_edges(mask)
    X = np.hstack([maps[:, mask], other[:, mask]])
    labels = np.append(groups[mask], groups[mask] + 10 * (scope == "map"))
    oracle = Oracle(
        Case(X, table.score.to_numpy(), labels, np.vstack([edges, edges + mask.sum()])), 5, 0.2, 0.8
    )
    assert record("m/model.json")["objective"] == pytest.approx(oracle.optimum, rel=1e-6)
    weights = np.append(load("m/weights_a.nii.gz")[mask], load("m/weights_b.nii.gz")[mask])
    fsgl(PREDICT, *images[::-1], "--out=p")
    assert tsv("p/predictions.tsv").predicted.to_numpy() == pytest.approx(
        X @ weights + record("m/model.json")["intercept"]
    )
    assert "takes the maps a, b" in refused(PREDICT)


def test_overlapping_groups(study):
    table, maps, mask, groups = study
    stack = np.stack([groups <= 2, (groups >= 2) & (groups <= 4), groups == 4], axis=3)
    save("stack.nii.gz", stack)
    fsgl(QUICK_FIT, "--groups=stack.nii.gz", "--out=m")
    peer = FusedSparseGroupLasso(5.0, groups=stack[mask], edges=grid_edges(mask)).fit(
        maps[:, mask], table.score
    )
    assert record("m/model.json")["objective"] == pytest.approx(peer.objective_, rel=2e-6)
    assert str(tsv("m/groups.tsv").group[0]) == "3"


def test_evaluate(study):
    table = study[0]
    command = FIT.replace("fit", "evaluate", 1) + " --n-lambdas 3 --covariates age --folds 3"
    fsgl(f"{command} --fold-column fold --permutations 3 --diagnosis dx --positive ill --out e")
    found, scores = tsv("e/predictions.tsv"), record("e/metrics.json")
    assert scores["mse"] == pytest.approx(np.mean((found.predicted - table.score) ** 2))
    assert scores["mse"] < scores["baselines"]["ridge"]["mse"] < scores["baselines"]["mean"]["mse"]
    assert (scores["permutation_p"], "p" in scores, list(found.fold)) == (
        0.25,
        False,
        list(table.fold),
    )
    write_tsv(table.assign(score=np.where(table.fold == 2, -table.score, table.score)))
    fsgl(f"{command} --fold-column fold --out changed")
    assert list(tsv("changed/predictions.tsv").predicted == found.predicted) == list(
        table.fold == 2
    )
    fsgl(
        f"{command} --outcome dx --loss logistic --positive ill --keep-together site "
        "--outer-folds 3 --out sites"
    )
    assert same_partition(tsv("sites/predictions.tsv").fold, table.site)


@pytest.mark.parametrize("options", ["--diagnosis dx", "--outcome dx --loss logistic"])
def test_compare(study, options):
    options = f"{DATA} --groups groups.nii.gz --n-lambdas 3 --folds 3 --positive ill {options}"
    fsgl(f"compare {options} --test-where split=test --resamples 50 --out c")
    table = tsv("c/comparison.tsv").set_index("method")
    assert (len(table), list(table.index[:3]), table.converged.all()) == (
        11,
        ["ridge", "elastic net", "lasso"],
        True,
    )
    fsgl(f"fit {options} --where split=train --pair 0.2,0.8 --adaptive --out m")
    fsgl(PREDICT, "--where=split=test", "--out=p")
    row, key = (
        table.loc["adaptive fused sparse group lasso"],
        "brier" if "logistic" in options else "mse",
    )
    assert row.cv_error == pytest.approx(record("m/model.json")["cv_error"])
    assert (
        row[f"test_{key}_low"] < row[f"test_{key}"] == pytest.approx(record("p/metrics.json")[key])
    )
    assert row.test_auc == record("p/metrics.json")["auc"]
