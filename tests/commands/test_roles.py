"""Studies that once led to a wrong conclusion, declared by their roles, and the one result."""

from pathlib import Path

import numpy as np
import pytest
from sklearn.metrics import roc_auc_score

from tests.helpers import fsgl, load, methods_of, record, refused, tsv, write_study, write_tsv

MAPS = "--subjects subjects.tsv --images maps.nii.gz"
MODEL = f"{MAPS} --mask mask.nii.gz --outcome y --pair 1,0.5"
FIXED, TUNED, CLASSES = f"{MODEL} --lambda 4", f"{MODEL} --n-lambdas 6", "--loss logistic"
ROWS, BLOCK = np.arange(240), np.arange(32) < 8


@pytest.fixture
def normal():
    return np.random.default_rng(0).standard_normal


def result(folder):
    return record(f"{folder}/metrics.json")["result"]


def said(output):
    return [line for line in output.splitlines() if not line.startswith(("Warning", "Wrote"))]


def centred(table, column, by):
    return table[column] - table[column].groupby(by).transform("mean")


def test_the_result_is_one_sentence_and_at_most_two_more(normal):
    signal, age = normal((2, 240))
    X = normal((240, 32)) + np.outer(signal, BLOCK)
    write_study(X, y=signal + age + normal(240), age=age, sex=ROWS % 2, site=ROWS // 60)
    options = f"{FIXED} --covariates age,sex --site site --quiet"
    first, *more = said(fsgl(f"evaluate {options} --permutations 4 --out e"))
    found, scores = result("e"), record("e/metrics.json")
    assert list(found) == ["error_removed", "interval", "score", "value", "p", "n_units"]
    assert found["error_removed"] == pytest.approx(
        1 - scores["mse"] / scores["baselines"]["mean"]["mse"]
    )
    low, high = found["interval"]
    assert first == (
        f"In 240 people from 4 sites, the maps removed {found['error_removed']:.0%} of the error "
        f"in y that age, sex and site leave (95% interval {100 * low:.0f} to {high:.0%}; "
        f"r = {found['value']:.2f}; p = 0.2)."
    )
    assert 0 < low < found["error_removed"] < high < 0.7 and found["n_units"] == 240
    assert len(more) == 1 and more[0].startswith("Ridge")
    assert tsv("e/sites.tsv").n.tolist() == [60] * 4
    assert "stratified on site" in methods_of("e") and "and the images" in methods_of("e")


def test_a_site_is_a_categorical_covariate_of_outcome_and_maps(normal):
    site = ROWS // 60
    write_study(normal((240, 32)) + site[:, None], y=site + normal(240), site=site)
    fsgl(f"fit {FIXED} --site site --out a")
    fsgl(f"fit {FIXED} --covariates site --categorical site --adjust both --out b")
    fsgl(f"fit {FIXED} --site site --covariates site --adjust outcome --out c")
    assert load("a/coef.nii.gz") == pytest.approx(load("b/coef.nii.gz"), abs=1e-6)
    assert [record(f"{out}/model.json")["adjust"] for out in "ac"] == ["both", "outcome"]


def test_repeated_lists_join_and_other_repeats_warn(normal):
    age = normal(240)
    write_study(normal((240, 32)) + age[:, None], y=2 * age + normal(240), age=age, sex=ROWS % 2)
    output = fsgl(f"evaluate {FIXED} --covariates age --adjust both --covariates sex,age --out e")
    assert result("e")["error_removed"] < 0.02 and "that age and sex leave" in output
    assert "Warning" not in output
    output = fsgl(f"fit {FIXED} --outcome age --blend --no-blend --folds 3 --folds 3 --out m")
    assert "--outcome takes one value but was given 'y', 'age'" in output
    assert "given --blend, --no-blend" in output and "--folds" not in output
    assert "--outcome takes one value" in Path("m/report.html").read_text()


@pytest.mark.parametrize(
    "options", ["--family family --person person", "--keep-together family --keep-together person"]
)
def test_twins_who_were_scanned_twice_are_not_recognised(normal, options):
    family, person = ROWS // 4, ROWS // 2
    X = normal((60, 144))[family] + 0.3 * normal((240, 144))
    write_study(X, y=normal(60)[family] + 0.3 * normal(120)[person], family=family, person=person)
    fsgl(f"evaluate {FIXED} {options} --out e")
    assert result("e")["error_removed"] < 0 and result("e")["n_units"] == 60


@pytest.mark.parametrize(
    "options", ["--site site --new-sites", "--fold-column site --keep-together site"]
)
def test_scanner_offsets_do_not_hide_an_effect_at_new_sites(normal, options):
    site, signal = ROWS // 48, normal(240)
    X = normal((240, 32)) + np.outer(signal + 4 * normal(5)[site], BLOCK)
    write_study(X, y=signal + 0.7 * normal(240), site=np.array(list("ABCDE"))[site])
    fsgl(f"evaluate {TUNED} {options} --out e")
    found = tsv("e/predictions.tsv")
    predicted, observed = (centred(found, name, site) for name in ("predicted", "observed"))
    assert result("e")["error_removed"] == pytest.approx(
        1 - ((observed - predicted) ** 2).sum() / (observed**2).sum()
    )
    assert result("e")["value"] == pytest.approx(np.corrcoef(predicted, observed)[0, 1])
    assert (
        result("e")["value"] > (0.6 if "--site" in options else 0.3)
        and tsv("e/folds.tsv").n_nonzero.min() > 0
    )
    assert tsv("e/sites.tsv").site.tolist() == list("ABCDE")


def test_a_site_with_a_constant_prediction_counts_as_chance(normal):
    site, signal = ROWS // 48, normal(240)
    write_study(
        normal((240, 32)) + np.outer(signal * (site == 0), BLOCK),
        y=signal * (1 + 9 * (site == 0)),
        site=site,
    )
    fsgl(f"evaluate {MODEL} --lambda 200 --site site --new-sites --out e")
    scores, each = record("e/metrics.json"), tsv("e/sites.tsv").r
    assert tsv("e/folds.tsv").n_nonzero.min() == 0 == each[0] and each[1:].abs().min() > 0
    assert scores["within"]["r"] == pytest.approx(each.mean()) == scores["within_fold"]["r"]


def test_centres_that_share_only_their_level_with_the_outcome(normal):
    site, level = ROWS // 4, normal(60)[ROWS // 4]
    write_study(normal((240, 32)) + level[:, None], y=level + normal(240), site=site)
    fsgl(f"evaluate {FIXED} --site site --new-sites --out e")
    assert result("e")["error_removed"] < 0.01 and abs(result("e")["value"]) < 0.2
    output = fsgl(f"evaluate {FIXED} --keep-together site --out f")
    assert "taken for people" in output and "--site site --new-sites" in output


@pytest.mark.parametrize(
    "options",
    ["--site site", "--covariates site --categorical site --adjust both --permute-within site"],
)
def test_many_small_sites_are_not_held_out_unless_asked(normal, options):
    site, signal = ROWS // 12, normal(240)
    X = normal((240, 32)) + np.outer(signal, BLOCK) + 3 * normal((20, 32))[site]
    write_study(X, y=signal + normal(20)[site] + 0.7 * normal(240), site=site)
    assert "Warning" not in fsgl(f"evaluate {FIXED} {options} --harmonize site --out e")
    assert result("e")["error_removed"] > 0.35


@pytest.mark.parametrize("options", ["--person person", "--keep-together person"])
def test_predict_splits_as_the_model_did_and_takes_people_for_people(normal, options):
    person, trait = ROWS // 6, normal(40)[ROWS // 6]
    X = 0.5 * normal((240, 32)) + np.outer(trait, BLOCK)
    write_study(X, y=trait + 0.4 * normal(240), person=person)
    fsgl(f"fit {FIXED} {options} --test-fraction 0.25 --random-seed 3 --out m")
    assert "Warning" not in fsgl(f"predict {MAPS} --model m --test-fraction 0.25 --out p")
    assert result("p")["n_units"] == 10 and result("p")["value"] > 0.7
    assert result("p")["p"] == record("p/metrics.json")["p"] < 0.05
    assert "the ID of a training subject" in fsgl(
        f"predict {MAPS} --model m --test-fraction 0.5 --out q"
    )
    assert tsv("q/predictions.tsv").equals(tsv("p/predictions.tsv"))
    fsgl(f"compare {FIXED} {options} --test-fraction 0.25 --random-seed 3 --no-blend --out c")
    assert tsv("c/comparison.tsv").test_relative_loss[2] == pytest.approx(
        1 - result("p")["error_removed"]
    )


@pytest.fixture
def visits(normal):
    """The first voxels follow change in `y`, and the last ones people's level of `trait`."""
    person, change, level = ROWS // 4, normal(240), 3 * normal(60)[ROWS // 4]
    X = 0.5 * normal((240, 32)) + 3 * normal((60, 32))[person] + np.outer(change, BLOCK)
    X += 2 * np.outer(level, BLOCK[::-1])
    y, trait = change + 0.6 * normal(240) + 3 * normal(60)[person], level + normal(240)
    return X, write_study(X, y=y, trait=trait, person=person, sex=person % 2, visit=ROWS % 4)


def test_change_within_people_is_told_from_differences_between_them(visits):
    within = "--person person --within-person"
    output = fsgl(f"evaluate {TUNED} {within} --covariates sex,visit --out e")
    assert result("e")["value"] > 0.75 and "240 scans of 60 people" in output
    assert "within people that sex and visit leave" in output
    fsgl(f"evaluate {FIXED} {within} --outcome trait --out f")
    fsgl(f"evaluate {FIXED} --person person --outcome trait --out g")
    assert result("f")["error_removed"] < 0.01 and result("g")["error_removed"] > 0.5
    assert "--person person --within-person" in fsgl(f"fit {FIXED} --permute-within person --out m")


def test_a_within_person_model_is_the_plain_model_of_centred_data(visits):
    X, table = visits
    fsgl(f"fit {FIXED} --person person --within-person --where person<40 --out m")
    fsgl(f"predict {MAPS} --model m --where person>39 --out p")
    write_tsv(table.assign(y=-table.y, person=np.where(ROWS == 239, 99, table.person)))
    assert "no second scan" in fsgl(f"predict {MAPS} --model m --where person>39 --out flipped")
    assert (
        tsv("flipped/predictions.tsv")
        .predicted[:76]
        .equals(tsv("p/predictions.tsv").predicted[:76])
    )
    X = X.astype(np.float32).astype(float).reshape(60, 4, 32)
    write_study(
        (X - X.mean(axis=1, keepdims=True)).reshape(240, 32),
        y=centred(table, "y", table.person),
        person=table.person,
    )
    fsgl(f"fit {FIXED} --where person<40 --out plain")
    fsgl(f"predict {MAPS} --model plain --where person>39 --out q")
    for name in ("predicted", "observed"):
        assert tsv("p/predictions.tsv")[name].tolist() == pytest.approx(
            tsv("q/predictions.tsv")[name].tolist(), abs=1e-3
        )
    assert "fitted without --within-person" in refused(
        f"predict {MAPS} --model plain --person person --within-person"
    )


def test_a_long_table_names_its_people_in_the_id_column(visits):
    write_tsv(visits[1].assign(participant_id=visits[1].person))
    assert "give --person participant_id" in refused(f"fit {FIXED}")
    fsgl(f"fit {FIXED} --person participant_id --test-fraction 0.25 --out m")
    assert "Warning" not in fsgl(f"predict {MAPS} --model m --test-fraction 0.25 --out p")
    found = tsv("p/predictions.tsv")
    assert found.observed.tolist() == pytest.approx(visits[1].y[found.row - 1].tolist())
    assert (len(found), result("p")["n_units"]) == (60, 15)


@pytest.mark.parametrize("options", ["--site site", "--covariates site --categorical site"])
def test_new_sites_with_other_shares_of_cases_are_compared_within(normal, options):
    site = ROWS // 60
    y = np.array([30, 30, 10, 50])[site] > ROWS % 60
    write_study(normal((240, 32)) + np.outer(0.4 * y + 2 * (site == 3), BLOCK), y=y, site=site)
    fsgl(f"fit {FIXED} {CLASSES} {options} --where site<2 --out m")
    predict = f"predict {MAPS} --model m --where site>1"
    assert "--allow-new-levels" in refused(predict)
    assert "the interval holds for these two" in fsgl(f"{predict} --allow-new-levels --out p")
    found = tsv("p/predictions.tsv")
    each = [roc_auc_score(part.observed, part.probability) for _, part in found.groupby(site[120:])]
    assert result("p")["value"] == pytest.approx(np.mean(each))
    assert record("p/metrics.json")["auc"] > result("p")["value"] + 0.1


@pytest.mark.parametrize("claim", ["", "--new-sites"])
@pytest.mark.parametrize("n_classes", [2, 3])
def test_small_sites_that_lack_a_class_are_ordinary(normal, n_classes, claim):
    site, signal = ROWS // 6, normal(240)
    y = np.digitize(signal + normal(40)[site], [0] if n_classes == 2 else [-0.6, 0.6])
    X = normal((240, 32)) + np.outer(signal, BLOCK) + normal((40, 32))[site]
    write_study(X, y=y, site=site, noise=np.random.default_rng(1).integers(2, size=240))
    fsgl(f"evaluate {FIXED} {CLASSES} --site site {claim} --outer-folds 3 --out e")
    assert result("e")["error_removed"] > 0.1 and result("e")["value"] > 0.7
    fsgl(f"evaluate {FIXED} {CLASSES} --outcome noise --site site {claim} --outer-folds 3 --out f")
    assert result("f")["error_removed"] < 0.01 and 0.38 < result("f")["value"] < 0.62


@pytest.mark.parametrize(
    "claim", ["", "--new-sites", "--within-person", "--new-sites --within-person"]
)
@pytest.mark.parametrize("outcome", ["", f"--outcome dx {CLASSES}"])
def test_all_roles_mix_with_combat_and_the_blend(normal, claim, outcome):
    site, signal = np.where(ROWS % 40 == 0, (ROWS // 60 + 1) % 4, ROWS // 60), normal(240)
    X = normal((240, 32)) + np.outer(signal, BLOCK) + normal((4, 32))[site]
    y, family = signal + 0.5 * normal(240), np.where(ROWS < 12, "", (ROWS // 6).astype(str))
    write_study(X, y=y, dx=y > 0, site=site, person=ROWS // 3, family=family, age=normal(240))
    options = f"{FIXED} {outcome} --site site --person person --family family {claim}"
    options += " --covariates age --harmonize site --folds 2 --test-fraction 0.25"
    fsgl(f"evaluate {options} --blend --outer-folds 2 --permutations 1 --out e")
    fsgl(f"fit {options} --blend --bootstrap 2 --out m")
    output = fsgl(f"predict {MAPS} --model m --test-fraction 0.25 --out p")
    assert "training subject" not in output.replace("fewer than two subjects", "")
    assert min(result(out)["error_removed"] for out in "ep") > 0.15
    assert "Left out" not in output or "--new-sites" in claim
    fsgl(f"localize {options} --permutations 19 --out l")
    assert load("l/regions.nii.gz").ravel()[BLOCK].mean() > 0.5


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (
            "--person person --family other",
            "the person '0' is in the families '0' (line 2) and '1' (line 3)",
        ),
        ("--site participant_id", "no site in 'participant_id' has two subjects to compare"),
        ("--site person --person person", "cannot name both"),
        ("--site y", "--site names the outcome"),
        ("--new-sites", "--new-sites needs --site"),
        ("--within-person", "--within-person needs --person"),
        ("--person participant_id --within-person", "no person in 'participant_id' has two scans"),
        ("--person person --within-person --outcome sex", "'sex' never changes within a person"),
        ("--site sex --outcome twice", "'twice' never varies within a site"),
        ("--site sex --where sex=1 --new-sites", "'sex' has one site"),
        ("--person persn", "Did you mean 'person'"),
    ],
)
def test_roles_that_contradict_the_table_are_named(visits, options, message):
    write_tsv(visits[1].assign(other=ROWS % 2, twice=2 * visits[1].sex))
    assert message in refused(f"evaluate {FIXED} {options}")


def test_a_lone_subject_at_a_site_is_named(visits):
    write_tsv(visits[1].assign(site=np.where(ROWS == 0, "Lone", visits[1].sex)))
    assert "'site' Lone has one subject only" in fsgl(f"fit {FIXED} --site site --out m")


def test_a_run_gives_every_step_the_roles_and_prints_one_result(visits):
    Path("c.yaml").write_text(
        "out: o\nsubjects: subjects.tsv\nimages: maps.nii.gz\nmask: mask.nii.gz\n"
        "split: {test-fraction: 0.25}\ncluster-groups: {n-groups: 3}\n"
        "fit: {outcome: trait, gamma: 1, lambda: 2}\nevaluate: {person: person}\n"
    )
    lines = said(fsgl("run c.yaml --quiet"))
    assert len(lines) <= 3 and lines[0].startswith("In a test set of 60 scans of 15 people")
    assert record("o/cluster-groups/groups.nii.gz.json")["details"]["n_subjects"] == 180
    assert "In 180 scans of 45 people" in Path("o/report.html").read_text()
    assert "fit: up to date" in fsgl("run o/config.yaml")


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
