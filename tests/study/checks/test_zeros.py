"""Zeros that follow the outcome."""

from pathlib import Path

import numpy as np
import pytest

from fsgl_cli.model.dataset import Phenotypes
from fsgl_cli.model.outcomes import KINDS
from fsgl_cli.study.checks.zeros import follows_outcome
from tests.helpers import DATA, fsgl, make_study, save, write_tsv

FIT = f"fit {DATA} --pair 1,1 --lambda 5 --out m --overwrite"
COVERAGE, SIZE = "are exactly 0 follows the outcome", "their size alone follows"


def with_holes(who):
    """Eight voxels are zero in the subjects that `who` picks from the table."""
    table, maps, _, _ = make_study(n=80)
    maps[who(table), 4:6, :2, :2] = 0
    for path, volume in zip(table.image, maps, strict=True):
        save(path, volume)
    return table


def test_a_small_hole_that_follows_the_outcome_is_named():
    with_holes(lambda table: table.score > table.score.median())
    assert f"At 8 voxels, whether the maps {COVERAGE}" in fsgl(FIT)


def test_a_sites_hole_is_named_only_until_the_site_is_declared():
    table = with_holes(lambda table: table.site == "B")
    write_tsv(table.assign(score=table.score + 30 * (table.site == "B")))
    assert COVERAGE in fsgl(FIT)
    assert COVERAGE not in fsgl(FIT, "--site=site")
    assert COVERAGE not in fsgl(FIT, "--site=site", "--new-sites")


@pytest.mark.parametrize("column", ["score", "fold"])
def test_analyze_says_if_its_mask_leaves_out_such_places(column):
    with_holes(lambda table: table[column] > table[column].median())
    printed = fsgl(
        "analyze --subjects subjects.tsv --outcome score --n-groups 0 --pair 1,1 --lambda 5 "
        "--folds 2 --outer-folds 2 --permutations 0 --out all"
    )
    assert "leaving out 8 with some data" in printed
    for text in (printed, Path("all/report.html").read_text()):
        assert ("The mask leaves out 8 voxels" in text) == (column == "score")


def test_lesions_whose_size_follows_the_outcome_are_named_until_it_is_a_covariate(normal):
    table, maps, mask, _ = make_study(n=80)
    lesions = 1.0 * (maps > np.linspace(0.5, 2, 80)[:, None, None, None])
    for path, volume in zip(table.image, lesions, strict=True):
        save(path, volume)
    size = lesions[:, mask].sum(axis=1)
    write_tsv(table.assign(size=size, score=size / size.std() + 0.5 * normal(80)))
    assert SIZE in fsgl(FIT)
    assert SIZE not in fsgl(FIT, "--covariates=size")


@pytest.mark.parametrize("loss", ["squared", "logistic"])
def test_unrelated_zeros_are_seldom_named(loss):
    rng, alarms = np.random.default_rng(0), 0
    for _ in range(100):
        y = rng.lognormal(size=100) if loss == "squared" else 1.0 * (rng.random(100) < 0.25)
        zeros = rng.random((100, 200)) < rng.uniform(0.03, 0.5, 200)
        alarms += follows_outcome(zeros, Phenotypes(y, np.arange(100), KINDS[loss]())).any()
    assert alarms <= 4
