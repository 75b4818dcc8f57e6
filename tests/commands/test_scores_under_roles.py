"""What scores, p values and confound checks allow for, once the roles are stated."""

from pathlib import Path

import numpy as np
import pytest
from sklearn.metrics import roc_auc_score

from tests.commands.role_studies import BLOCK, CLASSES, FIXED, MAPS, MODEL, ROWS, TUNED, result
from tests.helpers import fsgl, record, refused, tsv, write_study


def test_a_scanner_that_drifts_where_people_decline_fastest_is_not_credited(normal):
    person, years = np.divmod(ROWS, 3)
    site = person % 4
    X = normal((240, 32)) + years[:, None] * normal((4, 32))[site]
    write_study(X, y=years * site + 0.5 * normal(240), person=person, site=site, years=years)
    roles = "--person person --within-person --site site --covariates years"
    output = fsgl(f"evaluate {TUNED} {roles} --check-confounds site --out e")
    assert result("e")["error_removed"] < 0.03
    assert "'site' never changes within a person" in output
    assert tsv("e/confounds.tsv").r2.isna().all()


def test_within_people_a_confound_counts_by_its_change(normal):
    person, change = ROWS // 4, normal(240)
    X = normal((240, 32)) + 2 * np.outer(change, BLOCK)
    write_study(X, y=change + normal(240), person=person, motion=change + 9 * normal(60)[person])
    fsgl(f"evaluate {FIXED} --person person --within-person --check-confounds motion --out e")
    assert tsv("e/confounds.tsv").r2[0] > 0.8


def test_a_diagnosis_is_scored_within_sites(normal):
    site, signal = ROWS // 60, normal(240)
    case = 1 * (normal(240) + 2 * (site % 2) > 1)
    X = normal((240, 32)) + np.outer(signal + 4 * (site % 2), BLOCK)
    write_study(X, y=signal + 2 * (site % 2) + 0.5 * normal(240), site=site, dx=case)
    fsgl(f"fit {FIXED} --site site --new-sites --diagnosis dx --where site<2 --out m")
    fsgl(f"predict {MAPS} --model m --where site>1 --out p")
    scores, predicted = record("p/metrics.json"), tsv("p/predictions.tsv").predicted.to_numpy()
    each = [roc_auc_score(case[120 + k :][:60], predicted[k:][:60]) for k in (0, 60)]
    assert scores["auc_within_sites"] == pytest.approx(np.mean(each))
    assert scores["auc_within_sites"] < 0.65 < scores["auc"]
    assert "for the diagnosis within sites" in Path("p/report.html").read_text()


def test_four_people_cannot_give_a_small_p_however_often_they_were_scanned(normal):
    person, signal = ROWS // 30, normal(240)
    write_study(normal((240, 32)) + np.outer(signal, BLOCK), y=signal, person=person)
    roles = "--person person --within-person"
    fsgl(f"fit {FIXED} {roles} --where person<4 --out m")
    fsgl(f"predict {MAPS} --model m --where person>3 --out p")
    assert result("p")["p"] == pytest.approx(2 / 2**4, abs=0.02)
    error = refused(f"localize {MODEL} {roles} --where person<4 --out l")
    assert "only 16 distinct" in error and "--site person" in error


def test_a_conversion_cannot_be_told_from_time_within_people(normal):
    person, years = np.divmod(ROWS, 4)
    write_study(normal((240, 32)), y=1 * (years > person % 3), person=person, years=years)
    roles = "--person person --within-person --covariates years"
    assert "Leave out --within-person" in refused(f"evaluate {FIXED} {CLASSES} {roles} --out e")


def test_a_trials_arm_gets_its_own_slope_on_time(normal):
    person, visit = np.divmod(ROWS, 2)
    treated = visit * (person % 2)
    X = normal((240, 32)) + 2 * np.outer(treated, BLOCK)
    write_study(X, y=3 * treated + normal(240), person=person, visit=visit, arm=person % 2)
    roles = "--person person --within-person --covariates"
    fsgl(f"evaluate {TUNED} {roles} visit --out credited")
    fsgl(f"evaluate {TUNED} {roles} visit,arm --out e")
    assert result("e")["error_removed"] < 0.02 < 0.3 < result("credited")["error_removed"]
    assert "add time or the visit" in fsgl(f"fit {FIXED} {roles} arm --out timeless")
    fsgl(f"fit {FIXED} {roles} visit,arm --adjust both --test-fraction 0.5 --out m")
    fsgl(f"predict {MAPS} --model m --test-fraction 0.5 --out p")
    assert result("p")["p"] > 0.05
    fsgl(f"localize {MODEL} {roles} visit,arm --permutations 19 --out l")
    assert tsv("l/regions.tsv").empty


def test_a_drug_that_works_against_the_link_does_not_hide_it(normal):
    (person, visit), signal = np.divmod(ROWS, 2), normal(240)
    treated = 2.5 * visit * (person % 2)
    X = normal((240, 32)) + np.outer(signal + treated, BLOCK)
    arm = np.array(["placebo", "drug"])[person % 2]
    y = signal - treated + normal(240)
    write_study(X, y=y, person=person, visit=visit, arm=arm, product=treated)
    for k, columns in enumerate(["visit,arm", "visit,product"]):
        roles = f"--person person --within-person --covariates {columns}"
        fsgl(f"fit {FIXED} {roles} --where person<80 --out m{k}")
        fsgl(f"predict {MAPS} --model m{k} --where person>79 --out p{k}")
    assert result("p0")["error_removed"] == pytest.approx(result("p1")["error_removed"], abs=1e-4)
    assert result("p0")["error_removed"] > 0.25


def test_scanner_offsets_do_not_hide_a_confound(normal):
    site, motion = ROWS // 60, normal(240)
    X = normal((240, 32)) + np.outer(motion + 5 * site, BLOCK)
    write_study(X, y=motion + 0.5 * normal(240), site=site, motion=motion)
    output = fsgl(f"evaluate {FIXED} --site site --new-sites --check-confounds motion,site --out e")
    assert tsv("e/confounds.tsv").r2[0] > 0.7
    assert "explained by motion" in output and "site (" not in output.split("Caution")[1]


def test_covariates_that_interact_are_named_until_their_product_is_added(normal):
    age, sex = normal(240), ROWS % 2
    write_study(normal((240, 32)), y=age * sex + normal(240), age=age, sex=sex, both=age * sex)
    assert "'age' on 'y' depends on 'sex'" in fsgl(f"fit {FIXED} --covariates age,sex --out a")
    assert "Warning" not in fsgl(f"fit {FIXED} --covariates age,sex,both --out b")


def test_a_test_sets_r_leaves_out_the_covariates_whatever_their_slope_was_in_training(normal):
    age, is_test = normal(240), ROWS >= 120
    signal = normal(240) * ~is_test
    X = normal((240, 32)) + np.outer(signal + 2 * age * is_test, BLOCK)
    write_study(X, y=signal + 2 * age * is_test + normal(240), age=age, test=1 * is_test)
    fsgl(f"fit {FIXED} --covariates age --where test=0 --out m")
    fsgl(f"predict {MAPS} --model m --where test=1 --out p")
    found, lines = tsv("p/predictions.tsv"), np.c_[age, np.ones(240)][is_test]
    left = [v - lines @ np.linalg.lstsq(lines, v)[0] for v in (found.predicted, found.observed)]
    assert result("p")["value"] == pytest.approx(np.corrcoef(left)[0, 1])
    assert abs(result("p")["value"]) < 0.25 < 0.7 < record("p/metrics.json")["r"]


def test_a_sites_own_result_does_not_depend_on_other_sites_maps(normal):
    site, (age, signal) = ROWS // 60, normal((2, 240))
    X = normal((240, 32)) + np.outer(signal + age, BLOCK)
    write_study(X, y=signal + age * site + normal(240), age=age, site=site)
    fsgl(f"fit {FIXED} --site site --new-sites --covariates age --where site<2 --out m")
    for name, rows in (("both", "site>1"), ("alone", "site>0")):
        fsgl(f"predict {MAPS} --model m --where {rows} --out {name}")
    assert tsv("both/sites.tsv").error_removed.tolist() == pytest.approx(
        tsv("alone/sites.tsv").error_removed.tolist()[1:]
    )


def test_a_classifier_is_not_blamed_for_a_site_that_it_adjusts_for(normal):
    site, y = ROWS // 60, ROWS % 2
    X = normal((240, 32)) + np.outer(y + 3 * site, BLOCK)
    write_study(X, y=y, site=site, motion=X[:, :8].mean(axis=1) - 3 * site)
    fsgl(f"evaluate {FIXED} {CLASSES} --site site --check-confounds site,motion --out found")
    shares = tsv("found/confounds.tsv").set_index("column").r2
    assert shares["site"] < 0.01 and shares["motion"] > 0.7


def test_scanners_that_drift_with_the_class_do_not_raise_the_auc(normal):
    person, visit = ROWS // 4, ROWS % 4
    drift = (visit - 1.5) * (person % 2 - 0.5) * 2
    X = normal((240, 32)) + np.outer(drift, BLOCK)
    write_study(X, y=1 * (drift + normal(240) > 0), person=person, visit=visit, site=person % 2)
    roles = "--person person --within-person --covariates visit --site site"
    fsgl(f"evaluate {FIXED} {CLASSES} {roles} --out found")
    assert record("found/metrics.json")["auc"] > 0.75
    assert result("found")["value"] == pytest.approx(0.5, abs=0.1)
