"""An error within new sites says what it set aside, and cautions if that hides a shift."""

from html import unescape
from pathlib import Path

import numpy as np
import pytest

from fsgl_cli.report.numbers import percent_or_none
from tests.commands.role_studies import BLOCK, FIXED, MAPS, ROWS
from tests.helpers import fsgl, record, write_study

SHIFTED = "the predictions are shifted, so they rank people within a site but cannot be used"
SET_ASIDE = "fitting each site's own level and the covariates' slopes to the scored subjects'"
ROLES = "--site site --covariates age"


def write_sites(normal, shift):
    """Write four sites, of which the last has outcomes that are higher by `shift`."""
    signal = normal(240)
    site = ROWS // 60
    y = signal + 0.5 * normal(240) + shift * (site == 3)
    write_study(normal((240, 32)) + np.outer(signal, BLOCK), y=y, site=site, age=normal(240))


@pytest.mark.parametrize("shift", [0, 4])
def test_cross_validation_over_sites(normal, shift):
    write_sites(normal, shift)
    printed = fsgl(f"evaluate {FIXED} {ROLES} --new-sites --direct-permutations 0 --out e")
    assert (SHIFTED in printed) == (shift > 0)
    if shift:
        metrics = record("e/metrics.json")
        as_they_are = 1 - metrics["mse"] / metrics["baselines"]["mean"]["mse"]
        assert f"they removed {percent_or_none(as_they_are)} of the error" in printed
    page = unescape(Path("e/report.html").read_text())
    assert f"{SET_ASIDE} outcomes. So the error removed" in page
    assert "out-of-sample R²" not in page


def test_a_new_test_site_and_the_exported_page(normal):
    write_sites(normal, 6)
    printed = fsgl(
        f"analyze {MAPS} --mask mask.nii.gz --outcome y --pair 1,0.5 --lambda 4 --outer-folds 2 "
        f"--folds 2 --n-groups 0 --direct-permutations 0 {ROLES} --test-where site=3 "
        "--allow-new-levels --out all"
    )
    assert SHIFTED in printed
    assert "With no site's level set aside, the mean absolute error" in printed
    methods = Path("all/methods.txt").read_text()
    assert SET_ASIDE in methods and "unchanged" not in methods
    assert SHIFTED in fsgl("export all --out shared")
