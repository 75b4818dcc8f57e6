import numpy as np
import pytest

from fsgl_cli.model import dataset
from fsgl_cli.model.preparation import pipeline
from tests.helpers import FIT, contents, fsgl, load


def test_large_maps_stay_float32_and_threads_share_each_fold(study, monkeypatch):
    command = f"{FIT} --pair 1,0.5 --covariates age --adjust both --harmonize site --search full"
    fsgl(command, "--out=small")
    built, build = [], dataset.DesignMatrix
    monkeypatch.setattr(pipeline, "LARGE", 10)
    monkeypatch.setattr(
        dataset,
        "DesignMatrix",
        lambda values: built.extend([values.dtype] * bool(values.size)) or build(values),
    )
    fsgl(command, "--out=two", "--jobs=2")
    # Five folds, and the whole set for the paths and the final fit.
    assert built == [np.float32] * 7
    fsgl(command, "--out=one")
    assert contents("one") == contents("two")
    assert load("one/coef.nii.gz") == pytest.approx(load("small/coef.nii.gz"), abs=1e-4)
