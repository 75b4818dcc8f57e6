from pathlib import Path

import numpy as np
import pytest

from tests.helpers import fsgl, load, refused, write_study

MAPS = "--subjects subjects.tsv --images maps.nii.gz"
FIT = f"fit {MAPS} --mask mask.nii.gz --outcome y --pair 1,1 --lambda 8"


def maps(kind):
    rng = np.random.default_rng(0)
    if kind == "lesions":
        return 1.0 * (rng.random((30, 160)) < rng.uniform(0.03, 0.7, (30, 1)))
    return rng.standard_normal((30, 160)) + 5 * (kind == "positive")


@pytest.mark.parametrize(
    ("kind", "change", "words"),
    [
        ("lesions", lambda x: 255 * x, "255 times the usual"),
        ("signed", lambda x: x / 100, "times the usual"),
        ("positive", lambda x: x - 5, "out of line"),
        ("signed", lambda x: np.where(np.arange(160) == 3, -9999, x), "out of line"),
        ("positive", lambda x: x * (np.arange(160) < 80), "exactly 0"),
        ("signed", lambda x: x * (np.arange(160) < 120), "exactly 0"),
    ],
)
def test_an_odd_map_is_named_in_fit_and_even_alone_in_predict(kind, change, words):
    X = maps(kind)
    y = 3 * (X[:, 0] - X[:, 1]) + np.arange(30) % 3
    write_study(X, y=y)
    assert "Warning" not in fsgl(FIT, "--out=m")
    X[7] = change(X[7])
    write_study(X, y=y)
    alone = f"predict {MAPS} --model m --where participant_id=s007"
    for command in (FIT, alone):
        lines = [line for line in fsgl(command, "--out", command[:3]).splitlines() if words in line]
        assert len(lines) == 1
        assert lines[0].count("s0") == lines[0].count("s007") == 1
        assert "Each dot is a subject" in Path(command[:3], "report.html").read_text()


def test_gaps_count_among_the_voxels_that_the_model_selected():
    X = maps("positive")
    y = 5 * X[:, :3].sum(axis=1)
    write_study(X, y=y)
    fsgl(FIT, "--lambda=40", "--out=m")
    selected = load("m/coef.nii.gz").ravel() != 0
    assert 0 < selected.mean() < 0.1
    X[7, selected] = 0
    write_study(X, y=y)
    assert "s007 (100%)" in fsgl(f"predict {MAPS} --model m --out p")
    X[7, selected] = np.nan
    write_study(X, y=y)
    assert "s007 (100%)" in refused(f"predict {MAPS} --model m")
