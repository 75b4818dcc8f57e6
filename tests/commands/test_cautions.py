"""Findings that undermine a result stand in its headline, and honest studies have none."""

from pathlib import Path

import numpy as np
import pytest

import fsgl_cli
from tests.commands.role_studies import BLOCK, CLASSES, FIXED, MAPS, ROWS, TUNED
from tests.helpers import fsgl, record, tsv, write_study

EVALUATE = f"evaluate {TUNED} --direct-permutations 199 --out found"
ANALYZE = f"analyze {FIXED} --no-blend --n-groups 4 --direct-permutations 199 --out all"
SPLIT = np.where(ROWS % 3 == 0, "test", "train")
PREDICT = f"predict {MAPS} --model model --out tested"


def cautions_of(folder):
    """Return the kinds of a step's cautions."""
    stored = record(f"{folder}/figures/result.json")["result"]
    return [caution["kind"] for caution in stored["cautions"]]


def verdict_of(folder):
    return record(f"{folder}/figures/result.json")["result"]["verdict"]


def motion_study(normal, n=240, name="motion", effect=0.0, **columns):
    """Write a study in which true motion shapes maps and outcome. Its reliability is 0.7."""
    motion, trait, noise, error = normal((4, n))
    X = normal((n, 32)) + np.outer(motion, BLOCK) + np.outer(trait, BLOCK[::-1])
    measured = np.sqrt(0.7) * motion + np.sqrt(0.3) * error
    y = motion + effect * trait + 0.5 * noise
    return write_study(X, y=y, **{name: measured}, **columns)


@pytest.mark.parametrize("options", ["--adjust both", "--adjust outcome", "--site site"])
def test_the_reliability_that_explains_the_gain_is_the_true_one(options, normal):
    motion_study(normal, 600, site=np.arange(600) % 5)
    printed = fsgl(f"{EVALUATE} --covariates motion {options}")
    (row,) = tsv("found/covariates.tsv").itertuples()
    assert (row.column, row.explained_at_reliability) == ("motion", pytest.approx(0.7, abs=0.05))
    assert f"reliability of {row.explained_at_reliability:.2f} or less" in printed
    assert cautions_of("found") == ["noisy_covariate"] and verdict_of("found") == "undermined"


@pytest.mark.parametrize("n_classes", [2, 3])
def test_classes_give_the_true_reliability_too(n_classes, normal):
    table = motion_study(normal, 600)
    grade = np.searchsorted(np.quantile(table.y, np.arange(1, n_classes) / n_classes), table.y)
    table.assign(y=grade).to_csv("subjects.tsv", sep="\t", index=False)
    fsgl(f"evaluate {FIXED} {CLASSES} --covariates motion --direct-permutations 0 --out found")
    assert tsv("found/covariates.tsv").explained_at_reliability[0] == pytest.approx(0.7, abs=0.06)


def test_the_reliability_is_of_the_whole_covariate_and_not_of_what_others_leave(normal):
    age, own, noise, error = normal((4, 800))
    motion = np.sqrt(0.5) * (age + own)
    X = normal((800, 32)) + np.outer(motion, BLOCK)
    measured = np.sqrt(0.7) * motion + np.sqrt(0.3) * error
    write_study(X, y=motion + 0.5 * noise, motion=measured, age=age)
    fsgl(f"{EVALUATE} --covariates motion,age --adjust both")
    row = tsv("found/covariates.tsv").iloc[0]
    assert row.explained_at_reliability == pytest.approx(0.7, abs=0.05)
    assert row.partial_reliability == pytest.approx(0.35 / 0.65, abs=0.06)


@pytest.mark.parametrize(("name", "effect"), [("motion", 1.0), ("Age", 0.0)])
def test_a_real_effect_or_an_exact_covariate_draws_no_caution(name, effect, normal):
    motion_study(normal, name=name, effect=effect)
    assert "Caution" not in fsgl(f"{EVALUATE} --covariates {name} --adjust both")
    assert verdict_of("found") == "yes"
    assert f"Noise in {name} would explain" in Path("found/report.html").read_text()


@pytest.mark.parametrize("true_change", [0, 1])
def test_a_change_that_needs_its_baseline_is_named(true_change, normal):
    level, change, first_error, second_error = normal((4, 240))
    X = normal((240, 32)) + np.outer(level, BLOCK) + np.outer(change, BLOCK[::-1])
    y = true_change * change + second_error - first_error
    write_study(X, y=y, baseline=level + first_error, split=np.where(ROWS % 2, "test", "train"))
    printed = fsgl(f"{EVALUATE} --covariates baseline --adjust both")
    fsgl(f"fit {TUNED} --covariates baseline --adjust both --where split=train --out model")
    fsgl(f"{PREDICT} --where split=test")
    assert ("only once baseline is held fixed" in printed) == (not true_change)
    assert verdict_of("found") == ("yes" if true_change else "undermined")
    assert ("needs_covariate" in cautions_of("tested")) == (not true_change)
    assert tsv("found/covariates.tsv").explained_at_reliability.isna().all()


def test_analyze_gives_the_caution_in_the_terminal_also_when_it_is_up_to_date(normal):
    X = normal((240, 32))
    is_ill = ROWS % 2
    X[:, :4] = np.where((is_ill & (ROWS % 8 != 1))[:, None], 0, X[:, :4] + 5)
    write_study(X, y=is_ill)
    caution = "Caution: having a value of zero is related to the outcome at 4 voxels"
    first = fsgl(ANALYZE)
    Path("all/report.html").unlink()
    written = Path("all/evaluate/provenance.json").stat().st_mtime_ns
    again = fsgl(ANALYZE)
    assert Path("all/evaluate/provenance.json").stat().st_mtime_ns == written
    for printed in (first, again, fsgl(ANALYZE)):
        assert caution in printed and "holds for these places too" in printed
    report = Path("all/report.html").read_text()
    assert "Perhaps. In subjects" in report and "That holds for the places too." in report
    assert caution in fsgl("localize --config all/config.yaml")


def test_a_site_without_a_role_is_a_caution_only_if_the_outcome_differs_by_it(normal):
    site = ROWS % 4
    X = normal((240, 32)) + np.outer(site, BLOCK)
    write_study(X, y=site + normal(240), site=site, z=X[:, -1] + normal(240))
    caution = "Caution: the outcome differs by site"
    assert caution in fsgl(f"{ANALYZE} --direct-permutations 0")
    assert caution not in fsgl("run all/config.yaml --out plain")
    assert caution in fsgl(f"{ANALYZE} --direct-permutations 0 --out plain")
    assert "Caution" not in fsgl(f"{ANALYZE} --direct-permutations 0 --outcome z --out other")


def test_duplicated_cases_undermine_a_result_unless_a_role_keeps_them_together(normal):
    source = np.where(ROWS < 120, ROWS // 4, ROWS)
    write_study(normal((240, 32))[source], y=1 * (ROWS < 120), source=source)
    with pytest.warns(fsgl_cli.AnalysisWarning, match="same map"):
        found = fsgl_cli.evaluate(
            subjects="subjects.tsv",
            images="maps.nii.gz",
            mask="mask.nii.gz",
            outcome="y",
            loss="logistic",
            pair="1,0.5",
            lambda_=4,
            direct_permutations=0,
            jobs=1,
        )
    assert "120 subjects have the same map as another" in found.summary
    fsgl(f"evaluate {FIXED} {CLASSES} --person source --direct-permutations 0 --out found")
    assert "duplicated_maps" not in cautions_of("found")


def test_subjects_on_both_sides_undermine_only_the_test_set(normal):
    X = normal((240, 32))
    write_study(X, y=X[:, 0] + 0.5 * normal(240), family=ROWS // 2, split=SPLIT)
    model = f"{FIXED} --family family --test-where split=test"
    fsgl(f"fit {model} --out model")
    fsgl(f"{PREDICT} --where split=test")
    assert cautions_of("tested") == ["divided_sets"] and verdict_of("tested") == "undermined"
    assert "share their family" in fsgl(f"compare {model} --resamples 20 --out compared")
    assert "Caution" not in fsgl(f"evaluate {model} --direct-permutations 0 --out found")
    assert "160 test subjects have the ID of a training" in fsgl(f"{PREDICT} --overwrite")


def test_repeated_people_without_a_role_undermine_the_places(normal):
    X = normal((240, 32))
    write_study(X, y=X[:, 0] + normal(240), subject_id=ROWS // 2)
    command = f"localize {MAPS} --mask mask.nii.gz --outcome y --direct-permutations 199"
    assert "Caution: the repeated scans of 120 people" in fsgl(f"{command} --out found")


@pytest.mark.parametrize(("bend", "effect"), [(1.0, 0.0), (0.4, 2.0)])
def test_a_bend_is_a_caution_only_if_it_could_be_most_of_the_gain(bend, effect, normal):
    age, trait, noise = normal((3, 240))
    X = normal((240, 32)) + np.outer(age**2, BLOCK) + np.outer(trait, BLOCK[::-1])
    write_study(X, y=bend * age**2 + effect * trait + 0.5 * noise, age=age)
    assert "in a straight line" in fsgl(f"{EVALUATE} --covariates age")
    assert cautions_of("found") == ([] if effect else ["unmodelled_covariates"])
