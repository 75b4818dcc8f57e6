"""tests/stored/v3 was written by format version 3. Never regenerate it: add a folder instead."""

import shutil

import pandas as pd
import pytest

from tests.helpers import ROOT, fsgl, record, tsv

pytestmark = pytest.mark.parametrize(
    ("name", "who"), [("sites", "12 people in 6 families from 2 sites"), ("changes", "12 people,")]
)


@pytest.fixture(autouse=True)
def _stored():
    shutil.copytree(ROOT / "tests/stored/v3", ".", dirs_exist_ok=True)


def test_saved_models_predict_the_same_and_keep_their_roles(name, who):
    output = fsgl(f"predict --model {name} --subjects subjects.tsv --images maps.nii.gz --out p")
    found, expected = tsv("p/predictions.tsv"), tsv(f"{name}.tsv")
    pd.testing.assert_frame_equal(found[expected.columns], expected, rtol=1e-12)
    assert f"24 scans of {who}" in output


def test_saved_configs_give_the_saved_models(name, who):
    assert who in fsgl(f"run {name}/config.yaml --out again")
    again, saved = record("again/fit/model.json"), record(f"{name}/model.json")
    assert again["objective"] == pytest.approx(saved["objective"], rel=2e-6)
