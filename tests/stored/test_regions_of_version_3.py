"""tests/stored/v3-regions was written by release 1.2.0. Never regenerate it."""

import shutil

import pandas as pd
import pytest

from tests.helpers import ROOT, fsgl, record, tsv


@pytest.mark.parametrize(
    ("name", "maps"), [("connectome", "--connectomes stack.npy"), ("columns", "")]
)
def test_saved_models_keep_their_intervals_and_thresholds_and_their_configs_repeat(name, maps):
    shutil.copytree(ROOT / "tests/stored/v3-regions", ".", dirs_exist_ok=True)
    fsgl(f"predict --model {name} --subjects subjects.tsv {maps} --out p")
    found, expected = tsv("p/predictions.tsv"), tsv(f"{name}.tsv")
    pd.testing.assert_frame_equal(found[expected.columns], expected, rtol=1e-9)
    assert "test set" not in fsgl(f"run {name}/config.yaml --out again")
    again, saved = record("again/fit/model.json"), record(f"{name}/model.json")
    assert again["objective"] == pytest.approx(saved["objective"], rel=2e-6)
