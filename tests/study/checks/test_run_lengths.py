"""Runs whose lengths follow the outcome."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from fsgl_cli.design.grouping import Grouping
from fsgl_cli.design.roles import Roles
from fsgl_cli.design.study_design import StudyDesign
from fsgl_cli.model.dataset import Phenotypes
from fsgl_cli.report.caution_rules import bears_on_gain
from fsgl_cli.report.cautions import LengthFollowsOutcome
from fsgl_cli.study.checks.run_lengths import length_caution
from tests.helpers import fsgl, refused, tsv, write_tsv

N = 60
SERIES = "--subjects subjects.tsv --region-series series.npy"
MODEL = "--outcome y --pair 0.2,0.5 --lambda 0.5"
FIT = f"fit {SERIES} {MODEL} --overwrite --out model"
PREDICT = "predict --model model --overwrite --out p"
WARNING = "usable volumes, and that number is related to 'y'"
CAUTION = "the length of the runs is related to the outcome"


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture
def lengths(rng):
    """Save series whose last volumes are blank, and an outcome that follows only their length."""
    lengths = rng.integers(8, 60, N)
    series = rng.normal(size=(N, 60, 8)) + 2 * rng.normal(size=(N, 60, 1))
    series[np.arange(60) >= lengths[:, None]] = np.nan
    np.save("series.npy", series)
    np.save("r.npy", [np.corrcoef(run[:n].T) for run, n in zip(series, lengths, strict=True)])
    y = lengths / 10 + 0.5 * rng.normal(size=N)
    write_tsv(pd.DataFrame({"participant_id": range(N), "y": y, "n": lengths}))
    return lengths


def said(command):
    return " ".join(fsgl(command).split())


def test_lengths_are_named_in_training_and_in_a_test_set(lengths):
    assert WARNING not in said(FIT)
    assert f"{lengths.min()} to {lengths.max()} {WARNING}" in said(f"{FIT} --measure tangent")
    printed = said(f"{PREDICT} {SERIES}")
    assert WARNING in printed and CAUTION in printed


def test_the_advice_gives_the_model_of_a_column_of_lengths(lengths):
    assert WARNING not in said(f"{FIT} --measure partial --covariates n")
    fsgl(f"{PREDICT} {SERIES}")
    expected = tsv("p/predictions.tsv").predicted.to_numpy()
    assert WARNING not in said(f"{FIT} --measure partial --map-covariates length")
    assert WARNING not in said(f"{PREDICT} {SERIES} --where n>20")
    assert tsv("p/predictions.tsv").predicted.to_numpy() == pytest.approx(expected[lengths > 20])
    assert "matrices do not show" in refused(
        f"{PREDICT} --subjects subjects.tsv --connectomes r.npy"
    )


def test_cut_runs_give_the_model_of_their_first_volumes(lengths):
    series = np.load("series.npy")
    np.save("cut.npy", series[:, :8])
    np.save("series.npy", np.concatenate([np.full((N, 2, 8), np.nan), series], axis=1))
    assert WARNING not in said(f"{FIT} --measure partial --max-volumes 8")
    fsgl(f"{PREDICT} --subjects subjects.tsv --region-series cut.npy")
    expected = tsv("p/predictions.tsv").predicted.to_numpy()
    fsgl(f"{PREDICT} {SERIES}")
    assert np.ptp(expected) > 0.1
    assert tsv("p/predictions.tsv").predicted.to_numpy() == pytest.approx(expected)


def test_matrices_have_no_length_and_their_report_says_so(lengths):
    fit = f"fit --subjects subjects.tsv --connectomes r.npy {MODEL} --measure partial --out model"
    assert "needs --region-series" in refused(f"{fit} --map-covariates length")
    assert "goes with --region-series" in refused(f"{fit} --max-volumes 8")
    fsgl(fit)
    assert "which a matrix does not show" in Path("model/report.html").read_text()


def test_sites_of_other_lengths_neither_raise_the_caution_nor_hide_it(rng):
    site = np.arange(120) % 3
    y = site + rng.normal(size=120)
    design = StudyDesign(Roles(site="site"), {"site": Grouping("site", site.astype(str))})
    in_sites = Phenotypes(y, np.arange(120), design=design)
    of_site = np.array([120.0, 300.0, 1200.0])[site]
    assert length_caution(of_site, in_sites) is None
    assert length_caution(of_site * rng.uniform(0.7, 1, 120), in_sites) is None
    assert length_caution(of_site * (1 - 0.05 * (y - site)), in_sites)

    caution = length_caution(of_site, Phenotypes(y, np.arange(120)))
    assert caution.share == pytest.approx(stats.pearsonr(np.log(of_site), y).statistic ** 2)


def test_a_slight_relation_does_not_undermine_a_large_gain():
    assert bears_on_gain(LengthFollowsOutcome(0.3), 0.4, has_link=True)
    assert not bears_on_gain(LengthFollowsOutcome(0.03), 0.4, has_link=True)
