"""Covariates, ComBat and the older design options, where right numbers could still mislead."""

import shutil
from pathlib import Path

import numpy as np
import pytest
from scipy import stats
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import roc_auc_score

from fsgl_cli import grid_edges
from tests.helpers import (
    ROOT,
    fsgl,
    load,
    methods_of,
    record,
    refused,
    save,
    tsv,
    write_study,
    write_tsv,
)
from tests.oracle import Case, Oracle

MAPS = "--subjects subjects.tsv --images maps.nii.gz"
MODEL = f"{MAPS} --mask mask.nii.gz --outcome y --pair 1,0.5"
FIXED, CLASSES = f"{MODEL} --lambda 2", "--loss logistic"
PREDICT = f"predict {MAPS} --model m --where split=test"
PERSON, SITE = np.arange(120) // 4, np.arange(120) // 30
SPLIT = np.where(np.arange(120) % 30 < 20, "train", "test")


def test_permutations_stay_within_the_folds_column(normal):
    write_study(normal((120, 32)) + SITE[:, None], y=3 * SITE + normal(120), site=SITE)
    output = fsgl(f"evaluate {FIXED} --fold-column site --permutations 19 --out e")
    scores = record("e/metrics.json")
    assert scores["r2"] > 0.5  # from the sites alone, as in every permutation
    assert tsv("e/permutations.tsv").relative_loss.max() < 0.5
    assert scores["permutation_p"] > 0.05
    assert "stayed within each site" in methods_of("e") and "does not show" in output


@pytest.mark.parametrize("option", ["permute-blocks", "permute-within", "keep-together"])
def test_a_persons_scans_are_never_on_both_sides(normal, option):
    X = normal((30, 64))[PERSON] + 0.2 * normal((120, 64))
    write_study(X, y=normal(30)[PERSON], person=PERSON)
    fsgl(f"evaluate {FIXED} --{option} person --out e")
    assert record("e/metrics.json")["r2"] < 0.1
    fsgl(f"fit {MODEL} --lambda 1,2 --{option} person --test-fraction 0.3 --out m")
    assert record("m/model.json")["cv_error"] > 0.5
    fsgl(f"predict {MAPS} --model m --{option} person --test-fraction 0.3 --out p")
    assert (
        tsv("p/predictions.tsv").participant_id.str[1:].astype(int) // 4
    ).value_counts().min() == 4


def test_in_a_run_every_step_keeps_whole_what_evaluate_permutes_whole(normal):
    write_study(normal((120, 16)), y=normal(120), person=PERSON)
    Path("c.yaml").write_text(
        "out: o\nsubjects: subjects.tsv\nimages: maps.nii.gz\nmask: mask.nii.gz\n"
        "split: {test-fraction: 0.3}\nfit: {outcome: y, gamma: 1, lambda: 2}\n"
        "evaluate: {permute-blocks: person, repeats: 2}\ncheck-confounds: [person]\n"
    )
    assert "also had training" not in fsgl("run c.yaml")
    assert record("o/fit/model.json")["design"] == {"blocks": "person"}
    assert Path("o/predict/confounds.tsv").exists()
    assert "fit: up to date" in fsgl("run o/config.yaml")


def test_an_outcome_that_is_constant_in_a_person_is_permuted_between_people(normal):
    y = normal(30)[PERSON]
    write_study(
        normal((120, 16)) + y[:, None], y=y, person=PERSON, few=PERSON < 8, pair=SITE % 2, site=SITE
    )
    output = fsgl(
        f"evaluate {FIXED} --keep-together person --permutations 19 --outer-folds 2 --out e"
    )
    assert record("e/metrics.json")["permutation_p"] == 0.05
    assert "p = 0.05" in output and "Warning" not in output  # here no guess matters
    assert (
        "moved each person whole. No permutation did as well" in Path("e/report.html").read_text()
    )
    few = "--outcome pair --keep-together site --permutations 3 --outer-folds 4"
    output = fsgl(f"evaluate {FIXED} {few} --out f")
    assert "Only 6 distinct permutations" in output
    assert "--permutations 19 or more" in output


@pytest.fixture
def age_alone(normal):
    """Age decides the class, the first 16 voxels follow age, and the last 8 add to it."""
    age, extra = normal(120), normal(120)
    X = normal((120, 64)) + np.outer(age, np.arange(64) < 16) + np.outer(extra, np.arange(64) >= 56)
    classes = {"y": 2 * age + normal(120) > 0, "both": 2 * age + 2 * extra + normal(120) > 0}
    return X, write_study(X, **classes, score=2 * age + extra, age=age, site=SITE, split=SPLIT)


def test_what_the_images_add_leads_when_covariates_predict(age_alone):
    table, train = age_alone[1], SPLIT == "train"
    options = f"{MODEL} {CLASSES} --lambda 8 --covariates age --quiet"
    fsgl(f"fit {options} --where split=train --out m")
    first = fsgl(f"{PREDICT} --quiet --out p").splitlines()[0]
    assert "predicted y no better than age alone" in first
    assert "AUC = 0.93, against 0.93 without the maps" in first
    peer = LogisticRegression(C=1e12, tol=1e-10).fit(table[["age"]][train], table.y[train])
    probability, alone = (
        peer.predict_proba(table[["age"]][~train])[:, 1],
        record("p/metrics.json")["baselines"]["mean"],
    )
    assert alone["brier"] == pytest.approx(np.mean((probability - table.y[~train]) ** 2), rel=1e-5)
    assert alone["auc"] > 0.85
    for command in (
        f"evaluate {options} --outer-folds 2",
        f"compare {options} --test-where split=test --folds 2",
    ):
        lines = fsgl(command, "--out", command[:4]).splitlines()
        assert "than age alone" in next(line for line in lines if "Warning" not in line)
    assert tsv("comp/comparison.tsv").no_images_test_brier[0] == pytest.approx(alone["brier"])
    assert "train_p in that file has no meaning" in Path("comp/report.html").read_text()


@pytest.mark.parametrize("options", [f"--outcome both {CLASSES}", "--outcome score --adjust both"])
def test_the_pattern_is_given_the_covariates(age_alone, options):
    X, table = age_alone
    X[:, 56:] += 2 * table.age.to_numpy()[:, None]
    save("maps.nii.gz", X.T.reshape(4, 4, 4, 120))
    fsgl(f"fit {MODEL} {options} --lambda 4 --covariates age --out m")
    design = np.column_stack([X @ load("m/weights.nii.gz").ravel(), np.ones(120), table.age])
    pattern = load("m/pattern.nii.gz").ravel()
    assert pattern == pytest.approx(np.linalg.lstsq(design, X, None)[0][0])
    assert abs(pattern[:16].mean()) < 0.15 * pattern[56:].mean()


def test_sites_as_folds_lead_with_scores_within_folds(normal):
    y = np.arange(120) % 30 < np.array([4, 8, 22, 26])[SITE]
    write_study(
        normal((120, 16))
        + (0.8 * y - 0.45 * np.array([0, 0, 3, 3])[SITE])[:, None] * (np.arange(16) < 8),
        y=y,
        site=SITE,
    )
    output = fsgl(f"evaluate {FIXED} {CLASSES} --fold-column site --quiet --out e")
    scores, found = record("e/metrics.json"), tsv("e/predictions.tsv")
    each = [roc_auc_score(part.observed, part.probability) for _, part in found.groupby("fold")]
    assert tsv("e/folds.tsv").auc.tolist() == pytest.approx(each)
    assert scores["within_fold"]["auc"] == pytest.approx(np.mean(each))
    assert scores["headline"] == "within"
    assert f"AUC = {np.mean(each):.2f}" in output and "within each site" in output


def test_the_model_remembers_who_belongs_together(normal):
    X, y = normal((30, 32))[PERSON], normal(30)[PERSON]
    table = write_study(X, y=y, person=PERSON, split=np.where(PERSON < 15, "train", "test"))
    fsgl(f"fit {FIXED} --keep-together person --where split=train --out m")
    fsgl(f"{PREDICT} --out p")
    fsgl(f"compare {FIXED} --keep-together person --test-where split=test --out c")
    people = tsv("p/predictions.tsv")[::4]
    expected = stats.pearsonr(people.predicted, people.observed).pvalue
    assert record("p/metrics.json")["p"] == pytest.approx(expected, abs=0.04)
    assert tsv("c/comparison.tsv").test_p[2] == pytest.approx(expected, abs=0.04)
    write_tsv(table.drop(columns="person"))
    assert "no column 'person'" in fsgl(f"{PREDICT} --out q")
    assert record("q/metrics.json")["p"] is None
    fsgl(f"{PREDICT} --keep-together participant_id --out r")
    assert record("r/metrics.json")["p"] < expected - 0.08
    write_tsv(table.assign(person=PERSON % 20))
    assert "also had training subjects" in fsgl(f"{PREDICT} --out s")


def test_a_covariate_of_a_few_whole_numbers_is_queried(normal):
    write_study(normal((120, 16)), y=normal(120), code=SITE + 1, sex=SITE % 2, age=PERSON + 20)
    assert "'code' has only the whole numbers 1, 2, 3, 4" in fsgl(
        f"fit {FIXED} --covariates code --out a"
    )
    assert "Warning" not in fsgl(f"fit {FIXED} --covariates code,age --categorical code --out b")
    assert "Warning" not in fsgl(f"fit {FIXED} --covariates sex --out c")


def test_few_sites_are_held_fixed_in_the_bootstrap_and_the_reports_say_so(normal):
    write_study(normal((120, 16)), y=normal(120), site=SITE, split=SPLIT)
    options = f"{FIXED} --keep-together site --folds 2 --test-where split=test"
    assert "too few sets of 'site'" in fsgl(f"fit {options} --bootstrap 3 --out m")
    fsgl(f"compare {options} --out c")
    assert all("within each site, whose sets were too few" in methods_of(out) for out in "mc")


def test_the_methods_say_only_what_happened(runs):
    seedmap = "seedmap --subjects subjects.tsv --mask mask.nii.gz --seed seed.nii.gz --out s"
    write_tsv(tsv("subjects.tsv").assign(y=[1, 5, 2, 4], age=[1.5, 2, 4, 3]))
    fsgl(seedmap)
    fit = "fit --subjects s/subjects.tsv --mask mask.nii.gz --outcome y"
    fit += " --groups mask.nii.gz --lambda 3"
    fsgl(f"{fit} --pair 1,1 --covariates age --out a")
    assert "Fisher z" in methods_of("a")
    assert not any(word in methods_of("a") for word in ("fus", "Groups were", "fold", "in tuning"))
    save("others.nii.gz", np.moveaxis(np.array([run[..., 0] for run in runs[0]]), 0, 3))
    fsgl(f"{fit} --pair 0.2,0.8 --images others.nii.gz --out b")
    assert "Fisher z" not in methods_of("b")
    assert all(words in methods_of("b") for words in ("fused sparse group lasso", "Groups were"))


def test_adjusting_both_is_the_model_with_unpenalised_covariates(age_alone):
    X, table = age_alone
    X, train = X.astype(np.float32).astype(float), SPLIT == "train"
    both = "--covariates age,site --categorical site --adjust both"
    fsgl(f"fit {FIXED} --outcome score {both} --where split=train --tol 1e-9 --out m")
    free = np.column_stack([table.age, SITE[:, None] == np.arange(4)])
    case = Case(
        X[train], table.score[train].to_numpy(), np.arange(64), grid_edges(np.ones((4, 4, 4)))
    )
    oracle = Oracle(case, 2, 1, 0.5, free=free[train])
    assert record("m/model.json")["objective"] == pytest.approx(oracle.optimum, rel=1e-6)
    fsgl(f"{PREDICT} --out p")
    left = np.linalg.lstsq(free[train], case.y - case.X @ oracle.coef, None)[0]
    assert tsv("p/predictions.tsv").predicted.to_numpy() == pytest.approx(
        (X @ oracle.coef + free @ left)[~train], abs=1e-3
    )
    fsgl(f"predict {MAPS} --model m --where split=train --out t")
    assert free[train].T @ tsv("t/predictions.tsv").predicted_adjusted.to_numpy() == pytest.approx(
        0, abs=1e-8
    )


def test_harmonising_is_stored_in_the_model_and_has_a_rule_for_new_sites(normal):
    y = normal(120)
    X = normal((120, 32)) + y[:, None] * (np.arange(32) < 8)
    site_means = np.array([X[(k == SITE) & (SPLIT == "train")].mean(axis=0) for k in range(4)])
    write_study(X - site_means[SITE], y=y, split=SPLIT, site=np.array(list("ABCD"))[SITE])
    fsgl(f"fit {FIXED} --where split=train --out one_site")
    fsgl(f"predict {MAPS} --model one_site --where split=test --check-confounds site --out ideal")
    X += 5 * normal((4, 32))[SITE]
    table = write_study(X, y=y, site=np.array(list("ABCD"))[SITE], split=SPLIT, tied=SITE + 0.3 * y)
    fsgl(f"fit {FIXED} --harmonise site --where split=train --out first")
    shutil.move("first", "m")
    assert "Warning" not in fsgl(f"{PREDICT} --check-confounds site --out p")
    assert record("p/metrics.json")["r2"] > record("ideal/metrics.json")["r2"] - 0.05 > 0.5
    assert tsv("p/confounds.tsv").r2[0] < tsv("ideal/confounds.tsv").r2[0] + 0.05 < 0.5
    assert "ComBat" in methods_of("m")
    write_tsv(table.assign(site=table.site.str.lower().replace("d", "New")))
    assert "'site' New are not harmonised" in fsgl(f"{PREDICT} --out q")
    assert tsv("q/predictions.tsv").predicted[:30].equals(tsv("p/predictions.tsv").predicted[:30])
    assert np.isfinite(tsv("q/predictions.tsv").predicted).all()
    write_tsv(table.drop(columns="site"))
    assert "no column 'site'" in refused(PREDICT)
    write_tsv(table.assign(site=["lone", *table.site[1:]]))
    output = fsgl(f"fit {FIXED} --outcome tied --harmonize site --out n")
    assert "'site' lone are not harmonised" in output
    assert "nearly confounded" in output


def test_repeats_redraw_the_folds_and_are_not_more_subjects(age_alone):
    command = f"evaluate {FIXED} --outcome score --outer-folds 2"
    command += " --check-confounds age,site --categorical site"
    fsgl(f"{command} --out once")
    fsgl(f"{command} --repeats 3 --permutations 2 --out e")
    scores, found = record("e/metrics.json"), tsv("e/predictions.tsv")
    each = ((found.predicted - found.observed) ** 2).groupby(found["repeat"]).mean()
    assert (scores["n"], scores["n_permutations"], len(found), each.nunique()) == (120, 2, 360, 3)
    assert (scores["mse"], scores["repeat_sd"]["mse"]) == pytest.approx((each.mean(), each.std()))
    assert each[1] == pytest.approx(record("once/metrics.json")["mse"])
    confounds, once = tsv("once/confounds.tsv").set_index("column"), tsv("once/predictions.tsv")
    assert confounds.r2.age == pytest.approx(
        np.corrcoef(once.predicted, age_alone[1].age)[0, 1] ** 2, abs=0.01
    )
    assert confounds.p.age < 0.001 < 0.05 < confounds.p.site


def test_a_model_of_the_first_release_is_scored_beside_a_stand_in_for_its_covariates():
    shutil.copytree(ROOT / "tests/stored/v1", ".", dirs_exist_ok=True)
    images = "--images a=maps.nii.gz --images b=maps.nii.gz"
    output = fsgl(f"predict --model classifier --subjects subjects.tsv {images} --out p")
    assert "saved without its model of the covariates alone" in output
    assert record("p/metrics.json")["baselines"]["mean"]["n"] == 16


def sites_alone(normal, n_sites, size, **columns):
    """Images and outcome follow the site, and nothing within it."""
    site = np.arange(n_sites * size) // size
    level = np.resize([-2, 2, 1, -1], n_sites)[site]
    X = normal((len(site), 16)) + level[:, None]
    return write_study(X, y=level + normal(len(site)), site=site, **columns)


@pytest.mark.parametrize(("n_sites", "option"), [(16, "fold-column"), (10, "keep-together")])
def test_many_sites_or_several_to_a_fold_are_still_compared_within(normal, n_sites, option):
    sites_alone(normal, n_sites, 12)
    output = fsgl(f"evaluate {FIXED} --{option} site --permutations 1 --out e")
    scores = record("e/metrics.json")
    assert scores["r"] > 0.7 and abs(scores["within"]["r"]) < 0.2
    assert "no better than" in output and "stayed within each site" in methods_of("e")
    assert "taken for sites" in output and "--site site --new-sites" in output


def test_sets_that_are_taken_for_people_are_announced(normal):
    sites_alone(normal, 16, 8)
    assert "taken for people" in fsgl(f"evaluate {FIXED} --keep-together site --out e")
    fsgl(f"evaluate {FIXED} --keep-together site --permute-within site --out f")
    assert record("f/metrics.json")["headline"] == "within"


def test_recognising_a_test_site_is_not_prediction(normal):
    sites_alone(normal, 8, 20)
    fsgl(f"fit {FIXED} --keep-together site --where site<4 --out m")
    predict = f"predict {MAPS} --model m --quiet"
    assert "within each site" in fsgl(f"{predict} --where site>3 --out p").splitlines()[0]
    assert abs(record("p/metrics.json")["within"]["r"]) < 0.25
    assert "all reported intervals came from the jackknife" in methods_of("p")
    assert "holds for this level of site only" in fsgl(f"{predict} --where site=5 --out q")
    fsgl(f"fit {FIXED} --where site<4 --out plain")
    assert "as a whole differs" in fsgl(f"predict {MAPS} --model plain --where site=5 --out r")
    output = fsgl(f"compare {FIXED} --keep-together site --folds 2 --test-where site>3 --out c")
    assert "within each site" in output and "holds for these sets of site only" in methods_of("c")


def test_images_get_no_credit_for_mending_a_slope_learnt_across_sites(normal):
    within, between = normal(120), np.array([-3, -1, 1, 3])[SITE]
    X = normal((120, 16)) / 2 + within[:, None]
    write_study(X, y=within - between + normal(120) / 2, age=within + between, site=SITE)
    fsgl(f"evaluate {FIXED} --covariates age --adjust both --fold-column site --out e")
    scores = record("e/metrics.json")
    assert scores["relative_loss"] < 0.6 and scores["within"]["relative_loss"] > 0.95


def test_a_site_of_one_class_gets_advice_that_works(normal):
    y = (np.arange(120) % 2 == 0) & (SITE > 0)
    write_study(normal((120, 16)), y=y, site=np.array(list("ABCD"))[SITE])
    command = f"fit {FIXED} {CLASSES} --covariates site"
    assert "--where 'site!=A'" in refused(command)
    fsgl(f"{command} --where site!=A --out m")


def test_a_diagnosis_that_differs_in_a_covariate_is_warned_of(age_alone):
    command = f"fit {FIXED} --outcome score --diagnosis y --covariates age --folds 2"
    assert "may come from that alone" in fsgl(f"{command} --out a")
    assert "may come from that alone" not in fsgl(f"{command} --adjust both --out b")


def test_a_bend_is_warned_of_and_a_growing_spread_is_in_the_methods(normal):
    volume = normal(120)
    y = 2 * volume**2 + np.exp(volume) * normal(120)
    write_study(normal((120, 32)), y=y, volume=volume)
    output = fsgl(f"evaluate {FIXED} --covariates volume --outer-folds 2 --permutations 2 --out e")
    assert "'y' does not follow 'volume' in a straight line" in " ".join(output.split())
    assert "spread changed with volume" in methods_of("e")


def test_a_new_scanners_offset_hides_neither_the_model_nor_its_lead_over_ridge(normal):
    signal, block = normal(120), np.arange(64) < 8
    X = normal((120, 64)) + np.outer(signal + np.array([0, 0, 3, -3])[SITE], block)
    y = signal + 0.3 * normal(120)
    y -= y.reshape(4, 30).mean(axis=1)[SITE]
    write_study(X, y=y, site=SITE, split=np.where(SITE < 2, "train", "test"))
    fsgl(f"fit {FIXED} --keep-together site --where split=train --out m")
    first = fsgl(f"{PREDICT} --quiet --out p").splitlines()[0]
    scores = record("p/metrics.json")
    assert scores["r2"] < 0 and scores["headline"] == "within" and scores["within"]["r"] > 0.8
    assert "within each site" in first

    output = fsgl(f"compare {MODEL} --permute-within site --test-where split=test --out c")
    table, alone = tsv("c/comparison.tsv"), np.mean(y[60:] ** 2)
    within = table.test_within_relative_loss * alone
    difference = table.test_within_mse_minus_ridge[1:]
    assert difference.tolist() == pytest.approx((within[1:] - within[0]).tolist(), abs=1e-6)
    assert (table.test_within_mse_minus_ridge_low[1:] < difference).all()
    assert "within each site" in output
    page = Path("c/report.html").read_text()
    assert "p of r within each site" in page and "Pooled r" in page


def test_the_methods_say_who_was_analysed(normal):
    y, age = np.where(PERSON % 2, "well", "ill"), np.where(np.arange(120) == 5, np.nan, normal(120))
    write_study(normal((120, 16)), y=y, age=age, person=PERSON, visit=np.arange(120) % 4)
    design = "--keep-together person --where visit!=3 --require age --test-fraction 0.2"
    output = fsgl(f"fit {FIXED} {CLASSES} --positive ill {design} --random-seed 4 --out m")
    tested = fsgl(f"predict {MAPS} --model m {design} --random-seed 4 --out p")
    found, methods = tsv("p/predictions.tsv"), methods_of("m")
    n_ill = 45 - np.sum(y[found.participant_id.str[1:].astype(int)] == "ill")
    assert f"From {89 - len(found)} observations (24 sets of person)" in output
    assert f"of {len(found)} observations (6 sets of person)" in tested
    assert "120 rows, those left out were 30 with no match for visit!=3" in methods
    assert "1 with no value for" in methods
    assert f"The test set was {len(found)} rows, drawn at random (seed 4)" in methods
    assert f"ill (n = {n_ill} observations)" in methods
    assert "the first was the case" in methods
    low, high = record("p/metrics.json")["intervals"]["auc"]
    assert f"{low:.2f} to {high:.2f}" in Path("p/report.html").read_text()


def test_a_class_that_is_one_site_is_named_and_is_not_said_to_have_no_region(normal):
    y = np.where(SITE == 3, "rare", np.where(np.arange(120) % 2, "ill", "well"))
    write_study(normal((120, 64)) + np.outer(y == "ill", np.arange(64) < 8), y=y, site=SITE)
    options = f"{MAPS} --mask mask.nii.gz --outcome y {CLASSES} --permutations 19"
    options += " --method stability"
    output = fsgl(f"localize {options} --permute-within site --harmonize site --out l")
    assert output.count("could not be tested") == 1 and "'rare' could not be tested" in output
    assert output.count("nearly confounded") == 1
    assert "100% of the variance of 'rare' against the rest" in output
    assert "rare&#39; could not be tested.</p>" in Path("l/report.html").read_text()
    assert "may come or go with the random seed" in output
