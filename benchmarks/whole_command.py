"""The default `fsgl fit`, report included: beside nilearn, and its memory and evaluate's."""

import json
import time
import warnings

import nibabel as nib
import numpy as np

from benchmarks import data, real_maps
from benchmarks.measure import measure, ratio, record, run_command
from benchmarks.product import test_score

TEST_EVERY = 4  # pairs of maps, of which one is held out
RUNS = {
    "default": [],
    "no groups": [],
    "blend": ["--blend"],
}
MORE_RUNS = {"pain": ("blend",), "stroke": ("blend",)}
LARGE = 5_400, 100_000  # subjects and voxels: 2.16 GB as float32


def write_with_test(cohort, folder):
    """With a test set. The pain maps' rows are sorted by condition, and then by person."""
    data.write_cohort(cohort, folder)
    header, *rows = (folder / "subjects.tsv").read_text().splitlines()
    order = np.zeros(len(rows), dtype=int)
    for part in [cohort.y == y for y in set(cohort.y)] if len(set(cohort.y)) == 2 else [order == 0]:
        order[part] = np.arange(part.sum())
    test = order % TEST_EVERY == 0
    lines = [f"{row}\t{'test' if held else 'train'}" for row, held in zip(rows, test, strict=True)]
    (folder / "subjects.tsv").write_text("\n".join([f"{header}\tsplit", *lines, ""]))
    return test


def _fit(cohort, folder, name, *more):
    loss = ["--loss=logistic", f"--positive={max(cohort.y)}"] * (cohort.y.dtype.kind == "U")
    images = ["mask"] + ["groups"] * (name != "no groups")
    inputs = [f"--{key}={folder / key}.nii.gz" for key in images]
    table, out = f"--subjects={folder}/subjects.tsv", folder / name
    found = run_command(
        "fit", *inputs, table, "--where=split=train", "--outcome=score", *loss, "--quiet",
        f"--out={out}", "--jobs=1", *more,
    )  # fmt: skip
    return found | {"gap": json.loads((out / "model.json").read_text())["duality_gap"]}


def _scored(cohort, test, model):
    weights = nib.load(model / "weights.nii.gz").get_fdata()[cohort.mask]
    intercept = json.loads((model / "model.json").read_text())["intercept"]
    return {"note": test_score(cohort.X[test] @ weights + intercept, cohort.y[test])}


def nilearn_decoder(name, folder, y, test):
    """At its defaults, with five folds for the ridge; reading the maps is on the clock."""
    from nilearn import decoding

    classes, mask = y.dtype.kind == "U", str(folder / "mask.nii.gz")
    if name == "FREM":
        model = (decoding.FREMClassifier if classes else decoding.FREMRegressor)(mask=mask)
    elif classes:
        model = decoding.Decoder("ridge_classifier", mask, 5, screening_percentile=100)
    else:
        model = decoding.DecoderRegressor("ridge", mask, 5, screening_percentile=100)
    files, start = np.array([f"{folder}/{k}.nii.gz" for k in range(len(y))]), time.perf_counter()
    with warnings.catch_warnings(action="ignore"):
        model.fit(files[~test].tolist(), y[~test])
        seconds = time.perf_counter() - start
        if not test.any():
            return {"seconds": seconds}
        score = (model.decision_function if classes else model.predict)(files[test].tolist())
    score = score.ravel()
    return {"seconds": seconds, "note": test_score(score, y[test])}


def against_nilearn(public, scratch):
    run_command(module="fsgl_cli.solver.warmup")
    for name, make in real_maps.SETS.items():
        cohort, folder = make(public), scratch / name
        test, ours = write_with_test(cohort, folder), {}
        for label in ("default", "no groups", *MORE_RUNS.get(name, ())):
            options = RUNS[label]
            found = _fit(cohort, folder, label, *options) | _scored(cohort, test, folder / label)
            ours[label] = record(f"{name}: fsgl fit, {label}", found)["seconds"]
        frem = measure(f"{name}: FREM", nilearn_decoder, "FREM", folder, cohort.y, test)
        measure(f"{name}: ridge Decoder", nilearn_decoder, "ridge", folder, cohort.y, test)
        for label in ("default", "no groups"):
            ratio(f"{name}: {label} over FREM", ours[label] / frem["seconds"], "at most 0.3")
        if "blend" in ours:
            ratio(f"{name}: blend over default", ours["blend"] / ours["default"], "at most 1.3")


def analysis(public, scratch):
    """The default `fsgl analyze` of the pain maps on two cores, over one FREM fit to them all."""
    cohort, folder = real_maps.SETS["pain"](public), scratch / "pain"
    test = np.arange(len(cohort.y)) < 0
    data.write_cohort(cohort, folder)
    found = run_command(
        "analyze", f"--subjects={public}/pain/subjects.tsv", "--outcome=condition",
        "--where=condition=heat", "--where=condition=warmth", "--positive=heat", "--person=person",
        "--quiet", "--jobs=2", f"--out={scratch}/analysis",
    )  # fmt: skip
    record("pain: fsgl analyze, two jobs", found)
    frem = measure("pain: FREM", nilearn_decoder, "FREM", folder, cohort.y, test)
    ratio("CPU time of analyze over FREM's", found["cpu"] / frem["seconds"], "at most 30")


def memory(public, folder):
    """The pain maps are too few, so random mixtures of them fill a larger mask."""
    rng, (n_subjects, n_voxels) = np.random.default_rng(0), LARGE
    real = real_maps.read(public / "pain", "condition", ("heat",))[0]
    real = np.hstack([real, real[::-1]])[:, :n_voxels] / real.std()
    X = rng.standard_normal((n_subjects, len(real)), np.float32) @ real
    X += 4 * rng.standard_normal(X.shape, np.float32)
    signal = X[:, :500].mean(axis=1)
    mask = (np.arange(50**2 * -(-n_voxels // 50**2)) < n_voxels).reshape(-1, 50, 50)
    y = signal / signal.std() + rng.standard_normal(n_subjects)
    data.write_cohort(data.Cohort(X, y, mask, 1 + np.arange(n_voxels) // 2000), folder, "nii")
    size = X.nbytes
    del X
    for command, more in (("fit", []), ("evaluate", ["--permutations=1", "--shard=2/2"])):
        found = run_command(
            command, f"--subjects={folder}/subjects.tsv", f"--mask={folder}/mask.nii.gz", "--quiet",
            "--outcome=score", "--gamma=0.8,1", "--lambda=1500", "--folds=3", "--cv-tol=0.01",
            "--tol=0.01", "--jobs=2", f"--out={folder}/{command}", *more,
        )  # fmt: skip
        record(f"{size / 1e9:.2f} GB of maps: fsgl {command}, two jobs", found)
        ratio(
            "peak memory over 3 x the maps + 1 GB", found["peak_mb"] * 2**20 / (3 * size + 1e9), "1"
        )
