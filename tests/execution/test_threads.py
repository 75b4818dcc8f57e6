import numpy as np
import pytest

from fsgl_cli.model.preparation import pipeline
from fsgl_cli.model.tuning import prepared
from tests.helpers import FIT, contents, fsgl, load


def test_large_maps_stay_float32_and_threads_share_each_fold(study, monkeypatch):
    command = f"{FIT} --pair 1,0.5 --covariates age --adjust both --harmonize site --search full"
    fsgl(command, "--out=small")
    built, build = [], prepared.Preparation.learn
    monkeypatch.setattr(pipeline, "LARGE", 10)
    monkeypatch.setattr(prepared, "KEPT_VALUES", 20)

    def learn(*given):
        preparation, values = build(*given)
        built.append(values.dtype)
        return preparation, values

    monkeypatch.setattr(prepared.Preparation, "learn", learn)
    fsgl(command, "--out=two", "--jobs=2")
    # Five folds, and the whole set for the paths and the final fit.
    assert built == [np.float32] * 7
    fsgl(command, "--out=one")
    assert contents("one") == contents("two")
    assert load("one/coef.nii.gz") == pytest.approx(load("small/coef.nii.gz"), abs=1e-4)
