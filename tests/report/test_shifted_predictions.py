"""An error within new sites says what it set aside, and cautions if that hides a shift."""

from html import unescape
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

from fsgl_cli.design.grouping import Grouping
from fsgl_cli.design.study_design import StudyDesign
from fsgl_cli.inference.headline import Scoring
from fsgl_cli.model.dataset import Dataset
from fsgl_cli.report.caution_rules import cross_validated_shift_cautions
from fsgl_cli.report.numbers import percent_or_none
from tests.commands.role_studies import BLOCK, FIXED, MAPS, ROWS
from tests.helpers import fsgl, record, tsv, write_study, write_tsv

SHIFTED = "the predictions are shifted, so they can at most rank people within a site"
SET_ASIDE = "fitting each site's own level and the covariates' slopes to the scored subjects'"
ROLES = "--site site --covariates age"
ANALYZE = (
    f"analyze {MAPS} --mask mask.nii.gz --outcome y --pair 1,0.5 --lambda 4 --outer-folds 2 "
    f"--folds 2 --n-groups 0 --direct-permutations 0 {ROLES}"
)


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
    printed = fsgl(f"{ANALYZE} --test-where site=3 --allow-new-levels --out all")
    assert SHIFTED in printed
    assert "With no site's level set aside, the mean absolute error" in printed
    methods = Path("all/methods.txt").read_text()
    assert SET_ASIDE in methods and "unchanged" not in methods
    assert "Only in the test set, errors within sites" in methods
    assert SHIFTED in fsgl("export all --out shared")


def test_sites_of_training_are_never_called_new(normal):
    write_sites(normal, 0)
    table = tsv("subjects.tsv")
    write_tsv(table.assign(split=np.where(ROWS % 4, "train", "test")))
    printed = fsgl(f"{ANALYZE} --new-sites --test-where split=test --out all")
    assert "In a test set of 60 people from 4 sites" in printed
    methods = Path("all/methods.txt").read_text()
    assert "new site" not in methods
    assert "in squared error, relative" in methods
    assert "Only in cross-validation, errors within sites were taken after" in methods

    fsgl("export all --out shared")
    printed = fsgl(f"predict --model shared {MAPS} --where site=2 --out p")
    assert "from 1 site" in printed and "share their site with training subjects" in printed


@pytest.mark.parametrize(("relative_loss", "n_cautions"), [(1.1, 0), (3.0, 1)])
def test_an_unclear_gain_draws_the_caution_only_with_a_large_loss(relative_loss, n_cautions):
    design = StudyDesign.of(site=Grouping("site", ROWS // 60), new_sites=True)
    scoring = Scoring(Dataset(np.zeros((240, 1)), ROWS % 7.0, ROWS, design=design), ROWS)
    headline = SimpleNamespace(error_removed=0.11, interval=(-0.16, 0.32))
    assert len(cross_validated_shift_cautions(scoring, headline, relative_loss)) == n_cautions
