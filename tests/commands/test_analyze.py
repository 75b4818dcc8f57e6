"""One command from a table to a report."""

import re
from functools import partial
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
import yaml

import fsgl_cli
from tests.helpers import (
    AFFINE,
    DATA,
    PUBLIC,
    SHAPE,
    contents,
    fsgl,
    load,
    make_runs,
    needs_public_data,
    record,
    refused,
    save,
    tsv,
    write_study,
    write_tsv,
)

QUICK = "--n-groups 4 --pair 0.2,0.8 --n-lambdas 4 --outer-folds 2 --folds 2"
ANALYZE = f"analyze --subjects subjects.tsv {QUICK} --direct-permutations 0"


def settings(step, folder="all"):
    return yaml.safe_load(Path(folder, "config.yaml").read_text())[step]


def test_one_command_gives_the_answers_in_order_and_a_config_that_repeats_them(study):
    write_tsv(study[0].drop(columns=["family", "split"]))
    command = f"analyse --subjects subjects.tsv {QUICK} --outcome score --site site --out all"
    printed = fsgl(command, "--covariates=age")
    without_progress = re.sub(r"(?m)^(After \d|At the pace).*", "", printed)  # of a busy machine
    assert len(without_progress.split()) < 150
    assert "score as a score" in printed and "1 region is needed" in printed
    html, lead = Path("all/report.html").read_text(), re.search("In 40 people.*", printed)[0]
    asked = ["Do the maps predict?", "How well?", "Where?", "What could be wrong?"]
    assert re.findall(r"<h2[^>]*>(.*?)<", html) == [
        *asked,
        "Who was studied?",
        "Methods",
        "Details",
    ]
    first_screen = html[: html.index("<nav>")]
    assert first_screen.count("<img") == 2 and lead in first_screen
    assert "The mask held the voxels with data in at least 90% of 40 scans" in html
    chosen = settings("evaluate")
    assert all(chosen[key] for key in ("blend", "calibrate", "stop-early"))
    assert load("all/localize/regions.nii.gz")[1:3, 3:5, :2].mean() > 0.5
    fsgl("run all/config.yaml --out again")
    assert contents("again") == contents("all")
    assert "Up to date" in fsgl(command, "--covariates=age")


def test_no_effect_is_not_answered_with_yes(normal):
    write_study(normal((40, 32)), score=normal(40))
    fsgl(f"{ANALYZE} --images maps.nii.gz --outcome score --direct-permutations 99 --out all")
    html = Path("all/report.html").read_text()
    assert "does not show that they do" in html and "Yes." not in html
    assert "oefficient" not in html[html.index("<h1>") : html.index("<nav>")]


@pytest.mark.parametrize(
    ("values", "more", "loss"),
    [
        (["no", "yes"], "", "logistic"),
        ([0, 1], "", "logistic"),
        ([0, 1], "--loss squared", "squared"),
        ([1, 2], "--positive 1", "logistic"),
        (["a", "b", "c", "d"], "", "logistic"),
        ([1, 2, 3, 4], "", "squared"),
    ],
)
def test_the_loss_follows_the_outcome(study, values, more, loss):
    write_tsv(study[0].assign(y=np.resize(values, 40)))
    printed = fsgl(f"{ANALYZE} --outcome y {more} --out all")
    assert f"({loss} loss" in printed and settings("fit")["loss"] == loss
    assert ("give --loss logistic" in printed) == (values == [1, 2, 3, 4])
    assert "leaves the probabilities" not in Path("all/report.html").read_text()


def test_undeclared_roles_are_named_before_the_work_and_never_guessed(study):
    table = study[0].drop(columns="split").rename(columns={"site": "SITE_ID"})
    write_tsv(table.assign(patient=np.arange(40) // 2))
    before = fsgl(f"{ANALYZE} --outcome score --out all").partition("Plan:")[0]
    for advice in ("--site SITE_ID", "--family family", "--person patient"):
        assert advice in before and advice in Path("all/report.html").read_text()
    assert not {"site", "family", "person"} & settings("evaluate").keys()
    assert "Warning" not in fsgl(
        f"{ANALYZE} --outcome score --site SITE_ID --family family --out b"
    )


def test_slips_are_refused_with_the_nearest_name(study):
    assert "'score'" in refused(f"{ANALYZE} --outcome scroe")
    assert "'age'" in refused(f"{ANALYZE} --outcome score --covariates agee")
    assert "subjects.tsv" in refused("analyze --subjects subjcts.tsv --outcome score")
    assert "mask.nii.gz" in refused(f"{ANALYZE} --outcome score --mask maks.nii.gz")
    assert "'maps'" in refused(f"{ANALYZE} --outcome score --images mpas/{{participant_id}}.nii.gz")
    assert "--positive" in refused(f"{ANALYZE} --outcome dx")
    assert "--smooth is for BOLD runs" in refused(f"{ANALYZE} --outcome score --smooth 6")


def test_reversed_predictions_are_not_called_better_than_chance(normal):
    X, is_test = normal((80, 32)), np.arange(80) >= 50
    write_study(X, score=X[:, 0] * (1 - 2 * is_test) + 0.1 * normal(80), test=1 * is_test)
    fsgl(f"{ANALYZE} --images maps.nii.gz --outcome score --test-where test=1 --out all")
    found = record("all/predict/metrics.json")["result"]
    assert found["value"] < 0 and found["p"] < 0.05
    assert "does not show that they do" in Path("all/predict/report.html").read_text()


def test_with_a_test_set_the_first_question_has_one_answer(study):
    fsgl(f"{ANALYZE} --outcome score --test-where split=test --out all")
    html = Path("all/report.html").read_text()
    assert (
        len(re.findall(r"Yes\. In subjects|Not clearly\.|Perhaps\.|study does not show", html)) == 1
    )
    assert "This answer is the test set" in html and "In cross-validation: In 30" in html


def test_an_unused_split_and_an_earlier_runs_steps_are_named(study):
    command = f"{ANALYZE} --outcome score --out all --overwrite"
    assert "looks like a split" not in fsgl(command, "--test-where=split=test")
    printed = fsgl(command)
    assert "add --test-where split=test" in printed
    assert "predict is from an earlier run" in printed


def test_an_empty_model_gets_no_interval_in_a_test_set(study):
    fsgl(f"fit {DATA} --where split=train --pair 1,1 --lambda 1e6 --out empty")
    said = fsgl("predict --model empty --subjects subjects.tsv --where split=test --out tested")
    assert "no better than" in said
    assert "selected no voxels" in said
    assert "interval" not in said
    assert record("tested/metrics.json")["result"]["interval"] is None


def test_a_test_set_leads_and_shapes_neither_mask_nor_groups(study):
    printed = fsgl(f"{ANALYZE} --outcome score --test-where split=test --out all")
    assert "In a test set of 10" in printed
    assert "of 30 scans" in record("all/make-mask/mask.nii.gz.json")["details"]["rule"]
    assert record("all/cluster-groups/groups.nii.gz.json")["details"]["n_subjects"] == 30
    assert "In cross-validation: In 30" in Path("all/report.html").read_text()


@pytest.mark.parametrize("runs", ["", "--bold func/{participant_id}.nii.gz", "--bids derived"])
def test_from_runs(runs, normal):
    series = make_runs(14)[0]
    for k, run in enumerate(series):
        run[6] /= 20  # the scalp
        save(f"func/s{k}.nii.gz", run)
        save(f"derived/sub-s{k}/func/sub-s{k}_task-rest_space-MNI_desc-denoised_bold.nii.gz", run)
    write_tsv(tsv("subjects.tsv").assign(score=normal(14)))
    fsgl(f"{ANALYZE} --outcome score --seed seed.nii.gz {runs} --out all")
    assert np.array_equal(load("all/seedmap/mask.nii.gz").any(axis=(1, 2)), np.arange(7) < 6)
    assert record("all/cluster-groups/groups.nii.gz.json")["details"]["source"] == "time series"
    assert "The mask held" in Path("all/report.html").read_text()


def test_columns_need_no_mask_or_groups(study, normal):
    write_tsv(study[0].assign(**{f"lh_{name}_thickness": normal(40) for name in "abcdef"}))
    fsgl(f"{ANALYZE} --outcome score --columns lh_* --out all")
    assert {p.name for p in Path("all").glob("[!.]*") if p.is_dir()} == {"fit", "evaluate"}


def test_python_gives_what_the_command_gives(study):
    table, maps = study[0].drop(columns=["site", "family"]), study[1]
    write_tsv(table)
    fsgl(f"{ANALYZE} --outcome score --out all")
    found = fsgl_cli.analyze(
        subjects=table.drop(columns="image"),
        images=[nib.Nifti1Image(each, AFFINE) for each in maps],
        outcome="score", n_groups=4, pair=[(0.2, 0.8)], n_lambdas=4, outer_folds=2, folds=2,
        direct_permutations=0, jobs=1, quiet=True, out="python",
    )  # fmt: skip
    assert found.metrics["result"] == record("all/evaluate/metrics.json")["result"]
    assert np.allclose(found.model.coef_img.get_fdata(), load("all/fit/coef.nii.gz"))
    assert len(found.predictions) == 40 and found.regions.empty and found.report.exists()
    assert found.summary.startswith("In 40 subjects")
    assert not Path("python/config.yaml").exists()


def test_python_does_not_give_an_earlier_runs_regions(study):
    write_tsv(study[0].drop(columns=["site", "family"]))
    analyze = partial(
        fsgl_cli.analyze, subjects="subjects.tsv", outcome="score", n_groups=0, pair=[(1, 1)],
        lambda_=[5.0, 2.0], outer_folds=2, folds=2, jobs=1, quiet=True, overwrite=True, out="all",
    )  # fmt: skip
    assert len(analyze().regions) == 1
    assert analyze(direct_permutations=0).regions.empty


def mask_of(maps):
    save("maps.nii.gz", np.moveaxis(maps, 0, 3).astype(np.float32))
    Path("subjects.tsv").write_text("participant_id\n" + "".join(f"s{k}\n" for k in range(40)))
    fsgl("make-mask --from-maps --subjects subjects.tsv --images maps.nii.gz --out m.nii.gz")
    return load("m.nii.gz") > 0


@pytest.mark.parametrize("background", ["zero", "NaN", "moved", "rim"])
def test_the_mask_of_ordinary_maps(background, normal):
    brain = np.zeros(SHAPE, bool)
    brain[1:6, 1:5, 1:] = True
    values = normal((40, *SHAPE))
    values[0, 2], values[np.arange(40), 3, 2, np.arange(40) % 4 + 1] = 0, 1e-3
    outside = {"zero": 0, "NaN": np.nan, "moved": normal((40, 1, 1, 1)), "rim": abs(values) / 100}
    values = values + 5 if background in ("rim", "moved") else values
    assert np.array_equal(mask_of(np.where(brain, values, outside[background])), brain)


def test_places_that_the_mask_leaves_out_are_counted(normal):
    X = normal((40, 32))
    X[::2, :6] = 0
    write_study(X, score=normal(40))
    printed = fsgl(f"{ANALYZE} --images maps.nii.gz --outcome score --out all")
    assert "26 voxels, masked from the data (leaving out 6 with some data)" in printed
    assert "left out 6 that had some data" in Path("all/report.html").read_text()


def test_the_mask_of_lesions():
    lesions = np.random.default_rng(0).random((40, *SHAPE)) < 0.08
    lesions[:, 3, 3, 3] = True
    assert np.array_equal(mask_of(lesions), lesions.sum(axis=0) >= 3)


@needs_public_data
def test_the_mask_of_real_maps_is_the_published_one():
    fsgl("make-mask --from-maps --out m.nii.gz --subjects", PUBLIC / "pain/subjects.tsv")
    found, published = load("m.nii.gz") > 0, load(PUBLIC / "pain/mask.nii.gz") > 0
    assert 2 * np.sum(found & published) / (found.sum() + published.sum()) > 0.95
