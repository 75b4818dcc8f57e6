"""Confounds without a header, as SPM, FSL and AFNI write them."""

from pathlib import Path

import numpy as np
import pytest

from tests.helpers import fsgl, refused, tsv
from tests.io.bids.derivatives import SEEDMAP, assert_map, write_columns, write_run, z_of

COMMAND = f"{SEEDMAP} --subjects t.csv --confounds"
MOTION = np.random.default_rng(1).normal(0, [0.01] * 3 + [1e-4] * 3, (40, 6))  # mm and radians
MOTION[0] = 0
MOTION[20:, 3] += 0.012  # 0.6 mm at 50 mm from the centre
MOTION[30:, 1] += 0.7
AFNI = np.column_stack([np.rad2deg(MOTION[:, [5, 3, 4]]), MOTION[:, [2, 0, 1]]])


@pytest.fixture
def series():
    Path("t.csv").write_text("participant_id,bold\nsub-01,run.nii\n")
    return write_run("run.nii")


@pytest.mark.parametrize(
    ("name", "values"),
    [
        ("rp_run.txt", MOTION),
        ("run_mcf.par", MOTION[:, [3, 4, 5, 0, 1, 2]]),
        ("dfile.r01.1D", AFNI),
        ("motion.1D", np.column_stack([np.arange(40), AFNI, np.ones((40, 2))])),
    ],
)
def test_each_programs_order_and_units(series, name, values):
    np.savetxt(name, values, "%18.10e")
    said = fsgl(f"{COMMAND} {name} --confound-columns trans_x,rot_? --scrub-fd 0.5 --out out")
    assert "Warning" not in said
    keep = ~np.isin(np.arange(40), [20, 30])
    assert_map(z_of(series[keep], MOTION[keep][:, [0, 3, 4, 5]]))
    steps = np.abs(np.diff(MOTION, axis=0)) @ [1, 1, 1, 50, 50, 50]
    assert tsv("out/qc.tsv").mean_fd[0] == pytest.approx(steps.mean())


@pytest.mark.parametrize("width", [1, 6])
@pytest.mark.parametrize(
    ("start", "row", "encoding"),
    [
        ("", lambda cells: "  " + "   ".join(cells) + "  \n", "ascii"),
        ("# 3dvolreg output\n#\n", lambda cells: " ".join(cells) + "\n", "ascii"),
        ("", lambda cells: ",".join(cells) + "\r\n", "utf-8-sig"),
        ("", lambda cells: "\t".join(cells) + "\r\n\r\n", "utf-16"),
        ("", lambda cells: ";".join(cells).replace(".", ",") + "\n", "ascii"),
        ("", lambda cells: ",".join(f'"{cell}"' for cell in cells) + "\n", "ascii"),
    ],
)
def test_a_star_takes_all_columns_however_they_were_saved(series, start, row, encoding, width):
    values = MOTION[:, :width].round(8)
    text = start + "".join(row([f"{value:.8f}" for value in volume]) for volume in values)
    Path("noise.txt").write_bytes(text.encode(encoding))
    fsgl(f"{COMMAND} noise.txt --confound-columns * --out out")
    assert_map(z_of(series, values))


@pytest.mark.parametrize(("header", "column"), [("0,1", "1"), ("# a,b", "b"), ("", "column_2")])
def test_column_names(series, header, column):
    np.savetxt("noise.csv", MOTION[:, :2], delimiter=",", header=header, comments="")
    fsgl(f"{COMMAND} noise.csv --confound-columns {column} --out out")
    assert_map(z_of(series, MOTION[:, 1]))


def test_advice_about_a_motion_file_works(series):
    np.savetxt("noise.txt", MOTION)
    assert "--confound-columns ('*' for all)" in refused(f"{COMMAND} noise.txt")
    assert "--confound-columns ('*' for all)" in refused(f"{COMMAND} noise.txt --denoise simple")
    assert "It has column_1" in refused(f"{COMMAND} noise.txt --confound-columns x")
    message = refused(f"{COMMAND} noise.txt --confound-columns * --scrub-fd 0.5")
    assert "rp_*.txt" in message
    assert "leave out --scrub-fd" in message
    fsgl(f"{COMMAND} noise.txt --confound-columns * --out out")
    assert_map(z_of(series, MOTION))


@pytest.mark.usefixtures("series")
@pytest.mark.parametrize(
    ("text", "said"),
    [
        ("1.5 2\n" * 39, "has 39 rows of values, but"),
        ("1.5 2\n" * 41, "--drop-first"),
        ("1.5 2\n" * 39 + "1\n", "line 40: 1 value, but the first row has 2"),
        ("1.5 2\n" * 39 + "1 x\n", "line 40: found 'x'"),
        ("1.5 2\n" * 39 + "1 NaN\n", "line 40: confound 'column_2' has no value"),
        ("a b\n" + "1.5 2\n" * 39 + "1 x\n", "line 41: found 'x', expected a number. Mend the"),
    ],
)
def test_damaged_files(text, said):
    Path("noise.txt").write_text(text)
    assert said in refused(f"{COMMAND} noise.txt --confound-columns *")


def test_advice_about_filters_works(series):
    write_columns("noise.tsv", a=MOTION[:, 0])
    command = f"{COMMAND} noise.tsv --confound-columns a --tr 2"
    assert "Lower --low-pass" in refused(f"{command} --low-pass 0.3")
    assert "there are 30. Leave out" in refused(f"{command} --low-pass 0.2 --drop-first 10")
    assert "0 of 40 volumes are kept" in refused(f"{command} --drop-first 40")
    fsgl(f"{command} --drop-first 10 --out out")
    assert_map(z_of(series[10:], MOTION[10:, 0]))


def test_the_hcps_regressors_are_in_degrees_and_keep_their_numbered_names(series):
    six = np.column_stack([MOTION[:, :3], np.rad2deg(MOTION[:, 3:])])
    np.savetxt("Movement_Regressors.txt", np.hstack([six, np.diff(six, axis=0, prepend=0)]))
    fsgl(f"{COMMAND} Movement_Regressors.txt --confound-columns column_4 --scrub-fd 0.5 --out out")
    keep = ~np.isin(np.arange(40), [20, 30])
    assert_map(z_of(series[keep], MOTION[keep][:, [3]]))


@pytest.mark.parametrize(
    ("name", "values", "unit"),
    [
        ("rp_run.txt", MOTION * np.repeat([1, 57.3], 3), "in degrees"),
        ("run.par", AFNI, "in degrees"),
        ("dfile.1D", AFNI / np.repeat([57.3, 1], 3), "in radians"),
    ],
)
def test_rotations_in_the_wrong_unit_give_no_displacement(series, name, values, unit):
    np.savetxt(name, values)
    for option in ("--scrub-fd 0.5", "--max-mean-fd 0.2"):
        assert f"seem to be {unit}" in refused(f"{COMMAND} {name} {option}")
    assert f"seem to be {unit}" in fsgl(f"{COMMAND} {name} --confound-columns * --out out")
    assert tsv("out/qc.tsv").mean_fd.isna().all()


def test_xcp_ds_filtered_displacement_comes_first(series):
    rows = "0.6\t0.1\n" * 40
    Path("motion.tsv").write_text(
        f"framewise_displacement\tframewise_displacement_filtered\n{rows}"
    )
    fsgl(f"{COMMAND} motion.tsv --max-mean-fd 0.2 --scrub-fd 0.5 --out out")
    found = tsv("out/qc.tsv")
    assert (found.mean_fd[0], found.volumes_kept[0]) == (pytest.approx(0.1), 40)
