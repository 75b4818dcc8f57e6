from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from scipy import stats

from fsgl_cli.connectivity.cleaning import Cleaning
from fsgl_cli.connectivity.seeds import seed_signal, z_maps
from tests.helpers import (
    PUBLIC,
    contents,
    fsgl,
    load,
    needs_public_data,
    save,
    tsv,
    write_tsv,
    z_map,
)

SEEDMAP = "seedmap --subjects subjects.tsv --mask mask.nii.gz --seed seed.nii.gz"


@pytest.mark.parametrize("sign", [1, -1])
def test_maps_equal_numpy_whatever_sign_the_svd_returns(runs, sign, monkeypatch):
    series, mask, seed = runs
    svd = np.linalg.svd

    def signed(*args, **options):
        left, values, right = svd(*args, **options)
        return sign * left, values, sign * right

    monkeypatch.setattr(np.linalg, "svd", signed)
    fsgl(SEEDMAP, "--out", "out")
    table = tsv("out/subjects.tsv")
    for run, image, bold in zip(series, table.image, table.bold, strict=True):
        found = load(f"out/{image}")
        assert found[mask] == pytest.approx(z_map(run[mask].T, run[seed].T), abs=1e-6)
        assert not found[~mask].any()
        assert nib.load(f"out/{image}").get_data_dtype() == np.float32
        assert Path("out", bold).exists()


@pytest.mark.parametrize("seed_baseline", [0, 2**30])
def test_a_large_baseline_costs_no_digits(seed_baseline):
    rng = np.random.default_rng(0)
    variation = np.round(1024 * rng.standard_normal((50, 9000))) / 1024  # adds to baselines exactly
    variation[:, :10] = 0
    series = variation + np.resize([0, 900, 1100, 2**20 + 0.125, 2**36], 9000)
    series[3, 10:12] = np.inf, np.nan
    cleaning = Cleaning(np.ones(50, dtype=bool), np.empty((50, 0)))
    signal = seed_signal(variation[:, 20:24] + seed_baseline, cleaning, "mean").signal
    (z,) = z_maps(series, cleaning, signal[None])
    r = stats.zscore(variation[:, 20:24].mean(axis=1)) @ stats.zscore(variation[:, 12:]) / 50
    assert np.isnan(z[:12]).all()
    assert z[12:] == pytest.approx(np.arctanh(r), abs=1e-8)


@needs_public_data
@pytest.mark.parametrize("name", ["sub-0050048", "sub-0051479"])
def test_real_runs(name):
    bold, mask_path = (PUBLIC / "abide" / f"{name}_{kind}.nii.gz" for kind in ("bold", "mask"))
    write_tsv(pd.DataFrame({"participant_id": [name], "bold": [bold]}))
    fsgl("seedmap --subjects subjects.tsv --seed-sphere 0,-50,26,6 --out out --mask", mask_path)
    run, mask, seed = load(bold), load(mask_path) > 0, load("out/seed.nii.gz") > 0
    expected = np.where(np.ptp(run[mask], axis=1) > 0, z_map(run[mask].T, run[seed].T), np.nan)
    assert np.isnan(expected).any()
    assert load(f"out/maps/{name}_z.nii.gz")[mask] == pytest.approx(expected, abs=1e-6, nan_ok=True)


def test_mean_signal_and_variance_explained(runs):
    (run, *_), mask, seed = runs
    fsgl(SEEDMAP, "--seed-signal=mean", "--out=mean")
    r = np.corrcoef(run[seed].mean(axis=0, dtype=float), run[mask])[0, 1:]
    assert load("mean/maps/s0_z.nii.gz")[mask] == pytest.approx(np.arctanh(r), abs=1e-6)
    fsgl(SEEDMAP, "--out=out")
    values = np.linalg.eigvalsh(np.cov(run[seed]))
    assert tsv("out/qc.tsv").seed_variance_explained[0] == pytest.approx(values[-1] / values.sum())


def test_voxels_without_data_and_a_subject_who_lacks_many(runs):
    series, mask, _ = runs
    series[0][2, 2, 2], series[0][3, 3, 3, 7], series[1][4:] = 5.0, np.inf, 0
    for k in (0, 1):
        save(f"func/s{k}.nii.gz", series[k])
    assert "s1 (50%)" in fsgl(SEEDMAP, "--out=out")
    assert np.isnan(load("out/maps/s0_z.nii.gz")).sum() == 2
    assert load("out/mask.nii.gz").sum() == mask.sum() / 2 - 2
    assert tsv("out/qc.tsv").coverage[1] == 0.5
    fsgl(SEEDMAP, "--min-coverage=0.9", "--out=strict")
    assert load("strict/mask.nii.gz").sum() == mask.sum() - 2
    assert list(tsv("strict/left_out.tsv").participant_id) == ["s1"]
    assert list(tsv("strict/subjects.tsv").participant_id) == ["s0", "s2", "s3"]


def test_a_seed_without_data_is_refused(runs):
    runs[0][2][0] = 0
    save("func/s2.nii.gz", runs[0][2])
    assert "func/s2.nii.gz" in fsgl(SEEDMAP, "--out=out", code=2)
    assert not contents("out")


def test_a_tiny_sphere_inside_the_mask_gives_finite_z(runs):
    fsgl(
        "seedmap --subjects subjects.tsv --mask mask.nii.gz "
        "--seed-sphere=-27,-23,46.5,0.1 --out out"
    )
    assert np.argwhere(load("out/seed.nii.gz")).tolist() == [[2, 2, 2]]
    assert 8 < load("out/maps/s0_z.nii.gz")[2, 2, 2] < 9


def test_the_thalamus_preset_on_the_papers_grid():
    affine = np.array([[-3.0, 0, 0, 90], [0, 3, 0, -126], [0, 0, 3, -72], [0, 0, 0, 1]])
    save(
        "run.nii",
        np.random.default_rng(0).integers(99, size=(61, 73, 61, 5), dtype=np.uint8),
        affine,
    )
    save("mask.nii", np.pad(np.ones((1, 1, 1), bool), [(30, 30), (36, 36), (30, 30)]), affine)
    Path("t.csv").write_text("participant_id,bold\n1,run.nii\n")
    fsgl("seedmap --subjects t.csv --mask mask.nii --out out")
    seed = load("out/seed.nii.gz")
    assert (seed[:30].sum(), seed[30:].sum()) == (11, 14)  # right, then left


def test_several_seeds_give_the_maps_of_separate_runs(runs):
    base = "seedmap --subjects subjects.tsv --mask mask.nii.gz"
    fsgl(f"{base} --seed a=seed.nii.gz --seed-sphere b=-26,-24,46,4 --out both")
    fsgl(f"{base} --seed-sphere=-26,-24,46,4 --out b")
    fsgl(f"{base} --seed a=seed.nii.gz --out a")
    fsgl(SEEDMAP, "--out=unnamed")
    assert contents("a") == contents("unnamed")
    for name in "ab":
        path = tsv("both/subjects.tsv")[f"image_{name}"][1]
        assert load(f"both/{path}") == pytest.approx(load(f"{name}/maps/s1_z.nii.gz"), abs=1e-7)


def test_hostile_ids_stay_text(runs, tmp_path):
    table = tsv("subjects.tsv")
    table["participant_id"] = ["../../x", "<b>", "=1+1", "<B>"]
    write_tsv(table)
    before = set(tmp_path.parent.iterdir()) | set(tmp_path.iterdir())
    fsgl(SEEDMAP, "--out=out")
    assert set(tmp_path.iterdir()) - before == {tmp_path / "out"}
    assert len({p.name.casefold() for p in Path("out/maps").iterdir()}) == 4
    assert list(tsv("out/qc.tsv").participant_id) == ["../../x", "<b>", "'=1+1", "<B>"]
    fsgl(
        "seedmap --subjects out/subjects.tsv --where participant_id==1+1 --mask mask.nii.gz "
        "--seed seed.nii.gz --out again"
    )
    assert list(tsv("again/qc.tsv").participant_id) == ["'=1+1"]
