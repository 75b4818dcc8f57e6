"""tests/stored/results-1.3.0 was written by release 1.3.0. Never regenerate it.

Its results are of the subjects in tests/stored/v4. They keep only what other commands read.
"""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import fsgl_cli
from tests.helpers import ROOT, fsgl, record, refused, tsv, write_tsv

pytestmark = pytest.mark.filterwarnings("ignore::fsgl_cli.AnalysisWarning")
# The error removed that `evaluate` gave when it wrote each folder.
REMOVED = {
    "fused": 0.328044168,
    "lasso": 0.177623743,
    "classes": 0.111389633,
    "grades": -0.006255664,
}


@pytest.fixture(autouse=True)
def _stored():
    shutil.copytree(ROOT / "tests/stored/results-1.3.0", ".", dirs_exist_ok=True)
    shutil.copytree(ROOT / "tests/stored/v4", "v4")


@pytest.mark.parametrize(
    ("first", "second"), [("fused", "lasso"), ("classes", "classes"), ("grades", "grades")]
)
def test_stored_predictions_are_scored_as_they_were(first, second):
    metrics = fsgl_cli.compare_results(first, second).metrics
    assert metrics["first"]["error_removed"] == pytest.approx(REMOVED[first], abs=1e-8)
    assert metrics["second"]["error_removed"] == pytest.approx(REMOVED[second], abs=1e-8)
    assert metrics["difference"] == pytest.approx(REMOVED[first] - REMOVED[second], abs=1e-8)


def test_predictions_of_a_newer_format_are_refused():
    newer = record("lasso/scoring.json") | {"format_version": 99}
    Path("lasso/scoring.json").write_text(json.dumps(newer))
    assert "scoring.json: format version 99 is newer" in refused("compare-results fused lasso")


def test_stored_predictions_are_drawn_again():
    (scatter,) = fsgl_cli.plot("fused").axes
    points = np.concatenate([line.get_xydata() for line in scatter.lines[:-1]])
    (stored,) = record("fused/figures/predictions.json")["plots"]
    assert sorted(map(tuple, points)) == sorted(
        zip(stored["observed"], stored["predicted"], strict=True)
    )
    roc, calibration = fsgl_cli.plot("classes").axes
    assert roc.get_title() == "grade = severe: AUC 0.79"
    assert calibration.get_title() == "Calibration"
    (confusion,) = fsgl_cli.plot("grades", map="confusion").axes
    assert sum(int(text.get_text()) for text in confusion.texts) == len(points)


def test_stored_places_are_drawn_again():
    caption = fsgl_cli.plot("regions", dpi=50, n_slices=1).get_label()
    assert "related to score" in caption and "point to a higher score" in caption
    assert "no voxel to show" not in caption


def test_an_exported_model_predicts_the_same():
    fsgl("predict --model exported --subjects v4/subjects.tsv --images v4/maps.nii.gz --out p")
    expected = tsv("exported.tsv")
    pd.testing.assert_frame_equal(tsv("p/predictions.tsv")[expected.columns], expected, rtol=1e-9)
    assert "can be shared as it is" in refused("export exported")


def test_stored_fingerprints_know_the_training_maps_under_other_ids():
    table = tsv("v4/subjects.tsv")
    write_tsv(table.assign(participant_id="new" + table.participant_id))
    shutil.copy("v4/maps.nii.gz", "copy.nii.gz")
    printed = fsgl("predict --model v4/bent --subjects subjects.tsv --images copy.nii.gz --out p")
    assert "the scans of 48 subjects under other IDs" in printed
