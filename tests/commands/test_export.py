"""An exported model predicts as the original does, and holds nothing of a single subject."""

import gzip
import io
import json
import re
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import fsgl_cli
from fsgl_cli.model import coarsening
from fsgl_cli.model.calibration.intervals import HeldOutErrors, PredictionIntervals
from fsgl_cli.model.covariates import Adjustment, Covariate
from fsgl_cli.model.outcomes.scales import RankScale
from fsgl_cli.stored.model_folder import fingerprint, load_model
from tests.helpers import (
    DATA,
    QUICK_FIT,
    ROOT,
    fsgl,
    record,
    refused,
    save,
    tsv,
    write_tsv,
)

STORED = ROOT / "tests/stored"
MAPS = "--images maps.nii.gz"


def unpacked(data):
    """Yield a file's bytes, or those of all that is packed in it."""
    if data.startswith(b"\x1f\x8b"):
        yield gzip.decompress(data)
    elif data.startswith(b"PK"):
        archive = zipfile.ZipFile(io.BytesIO(data))
        yield from map(archive.read, archive.namelist())
    else:
        yield data


def all_bytes(folder):
    files = [path for path in Path(folder).rglob("*") if path.is_file()]
    return b"\n".join(part for path in files for part in unpacked(path.read_bytes()))


def found_in(folder, words, numbers):
    """Return the words and numbers that a folder holds, as text or in binary."""
    data = all_bytes(folder)
    found = [word for word in words if word.encode() in data]
    written = np.array(re.findall(rb"-?\d+\.\d{4,}(?:e-?\d+)?", data), dtype=float)
    for number in numbers:
        if np.isclose(written, number, rtol=1e-9, atol=0).any() or number.tobytes() in data:
            found.append(number)
    return found


def test_no_subject_is_left_in_any_byte(study, normal):
    table, maps, mask, _ = study
    table["participant_id"] = [f"patient-{k:02d}" for k in range(40)]
    table["family"] = [f"household-{k // 2:02d}" for k in range(40)]
    table["age"] += normal(40) / 10
    table["score"] = np.exp(table.score / 4 + table.age / 30)
    write_tsv(table, "secret.tsv")
    data = DATA.replace("subjects.tsv", "secret.tsv")
    fsgl(
        f"fit {data} --pair 1,0.8 --lambda 1 --transform rank --spline age --site site --family "
        "family --harmonize site --calibrate --folds 3 --out private_folder"
    )
    fsgl("export private_folder --out shared")

    original = record("private_folder/model.json")
    errors = original["calibration"]["errors"]["usual"]
    names = [*table.participant_id, *table.family]
    words = [*names, *map(fingerprint, names), *table.image, "secret", "private_folder"]
    words += [str(Path.cwd()), *record("private_folder/provenance.json")["inputs"].values()]
    words.remove(record("private_folder/provenance.json")["inputs"]["../mask.nii.gz"])
    numbers = np.r_[
        table.score,
        table.age,
        maps[:, mask][:, :3].ravel(),
        errors["quantiles"],
        errors["predictions"],
        original["calibration"]["curve"]["knots"],
        original["covariates"]["terms"][0]["knots"],
        original["usual_maps"][""]["level"],
        original["cv_error"],
    ]
    assert len(found_in("private_folder", words, numbers)) > 300
    assert found_in("shared", words, numbers) == []
    assert not list(Path("shared").glob("fingerprints*")) and not Path("shared/.fsgl").exists()
    assert "is not known here" in Path("shared/report.html").read_text()

    printed = fsgl("predict --model shared --subjects secret.tsv --out after")
    fsgl("predict --model private_folder --subjects secret.tsv --out before")
    assert "not checked that these are other people" in printed
    before, after = tsv("before/predictions.tsv"), tsv("after/predictions.tsv")
    assert np.abs(after.predicted_transformed - before.predicted_transformed).max() < 0.02
    assert np.median(np.abs(after.predicted / before.predicted - 1)) < 0.1
    stated = re.search(r"score by up to (.+)\.$", record("shared/provenance.json")["summary"][-1])
    change = np.abs(after.predicted - before.predicted)[before.predicted <= table.score.max()]
    assert 0 < change.max() <= float(stated[1].replace(",", ""))


def test_every_entry_of_a_model_has_been_looked_at(study):
    """If this fails, decide in stored/shareable.py whether the new entry can tell of a subject."""
    fsgl(f"{QUICK_FIT} --out m")
    fsgl_cli.export(fsgl_cli.load("m"), "shared")
    assert " ".join(sorted(record("shared/model.json"))) == (
        "adaptive adjust alpha calibration checksums class_shares class_threshold classes "
        "converged covariates design diagnosis exported format_version gamma gap_trend harmonize "
        "headcount intercept lambda level loss maps n_nonzero n_subjects n_voxels outcome "
        "preparation preparation_terms roles space standardize test_seed threshold training_ids "
        "training_sets usual_columns usual_maps without_images"
    )
    assert "This model predicts score" in fsgl_cli.load("shared").summary
    assert "Up to date" in fsgl("export m --out shared")
    assert "can be shared as it is" in refused("export shared")
    assert "is not empty" in fsgl("export m --out maps --overwrite", code=2)


@pytest.mark.parametrize(
    ("model", "data", "tolerance"),
    [
        ("v1/classifier", "--images a=maps.nii.gz --images b=maps.nii.gz", 1e-9),
        ("v2/surfaces/cifti", "--images maps.dscalar.nii", 1e-9),
        ("v3/changes", MAPS, 0.02),
        ("v3-regions/connectome", "--connectomes stack.npy", 0.02),
        ("v4/splines", MAPS, 0.02),
    ],
)
def test_models_of_every_version(model, data, tolerance, tmp_path, monkeypatch):
    """Those with a spline or a calibration curve have the wider tolerance."""
    monkeypatch.chdir((STORED / model).parent)
    fsgl("export", STORED / model, "--out", tmp_path / "shared")
    predictions = []
    for number, folder in enumerate((STORED / model, tmp_path / "shared")):
        out = tmp_path / str(number)
        fsgl(f"predict --subjects subjects.tsv {data} --model", folder, "--out", out)
        numbers = tsv(out / "predictions.tsv").select_dtypes(float)
        predictions.append(numbers.drop(columns=["lower", "upper"], errors="ignore").dropna(axis=1))
    before, after = predictions
    assert ((after - before).abs() <= tolerance * before.std()).all(axis=None)


def test_the_reference_of_a_measure_goes_along(normal):
    series = [normal((40, 5)) for _ in range(12)]
    data = {"subjects": pd.DataFrame({"y": normal(12)}), "region_series": series, "quiet": True}
    model = fsgl_cli.fit(**data, outcome="y", measure="tangent", pair=[(1, 1)], lambda_=0.1, jobs=1)
    data["subjects"] = data["subjects"].rename(columns={"y": "other"})
    before = model.predict(**data).predictions.predicted
    after = fsgl_cli.predict(fsgl_cli.export(model, "shared"), **data).predictions.predicted
    assert before.std() > 0 and after.tolist() == before.tolist()


def test_the_page_gives_only_scores_of_this_model(study):
    Path("c.yaml").write_text(
        "subjects: subjects.tsv\noutcome: score\nmask: mask.nii.gz\npair: [[1, 0.8]]\nlambda: 5\n"
        "test-where: split=test\nfit:\nevaluate: {outer-folds: 2, direct-permutations: 0}\n"
    )
    fsgl("run c.yaml --out r")
    sentences = [
        record(f"r/{step}/provenance.json")["summary"][0] for step in ("predict", "evaluate")
    ]
    fsgl("export r --out shared")
    assert all(line[:40] in Path("shared/report.html").read_text() for line in sentences)
    methods = " ".join(record("shared/figures/page.json")["methods"])
    assert "2-fold" in methods and "applied unchanged" in methods
    assert "split" in Path("r/methods.txt").read_text() and "split" not in methods
    fsgl("predict --config r/config.yaml --where age>55 --overwrite")
    assert "Nested cross-validation" in Path(fsgl_cli.export("r", "few"), "report.html").read_text()
    assert b"the predicted score is" not in all_bytes("few")
    fsgl("fit --config r/config.yaml --lambda 6 --overwrite")
    assert "is not known here" in fsgl("export r/fit --out other")
    assert b"2-fold" not in all_bytes("other")


def test_what_the_coefficients_would_give_away(study):
    table = study[0]
    table.loc[0, "site"] = "D"
    write_tsv(table)
    fsgl(f"{QUICK_FIT} --covariates site --out m")
    assert "fewer than 3 people in training have site = D" in refused("export m")
    for path, volume in zip(table.image, study[1], strict=True):
        save(path, volume > 1.7)
    n_lone = np.sum(((study[1] > 1.7).sum(axis=0) == 1) & study[2])
    fsgl(f"{QUICK_FIT} --out lesions")
    assert f"At {n_lone} voxels, only one" in fsgl("export lesions --out shared")
    page = Path("shared/report.html").read_text()
    assert "as lesion maps are. Their largest absolute value was about 1." in page


def with_one_frequent_visitor(table):
    """Return the table with its first five rows as one person, who alone is at site Z."""
    is_visitor = table.index < 5
    return table.assign(
        person=np.where(is_visitor, 0, table.index),
        place=np.where(is_visitor, "Z", table.site),
        flag=1 * is_visitor,
        group=np.where(is_visitor, "Z", np.resize(["x", "y"], len(table))),
    )


@pytest.mark.parametrize(
    ("options", "level"),
    [
        ("--person person --site place", "people in training have place = Z"),
        ("--person person --harmonize place", "people in training have place = Z"),
        ("--family person --covariates flag", "families in training have flag = 1"),
        ("--person person --outcome group --loss logistic", "people in training have group = Z"),
    ],
)
def test_one_persons_five_scans_are_one_person(study, options, level):
    write_tsv(with_one_frequent_visitor(study[0]))
    fsgl(f"{QUICK_FIT} {options} --out m")
    assert f"fewer than 3 {level}" in refused("export m")


def test_an_older_model_is_refused_or_says_what_it_did_not_count(study):
    table = with_one_frequent_visitor(study[0])
    table.loc[5, "place"] = "Z"
    for n_rows, outcome in [(39, "has 5 training scans"), (40, "people it saw with place = Z")]:
        write_tsv(table if n_rows == 40 else table.drop(5))
        fsgl(f"{QUICK_FIT} --person person --site place --out m --overwrite")
        Path("m/model.json").write_text(json.dumps(record("m/model.json") | {"headcount": None}))
        assert outcome in fsgl("export m --out shared", code=0 if n_rows == 40 else 2)


def test_one_persons_scans_fill_no_rank_and_hide_no_lesion(study):
    table = with_one_frequent_visitor(study[0])
    table.loc[:4, "score"] = -77.0
    write_tsv(table)
    lesions = study[1] > 1.7
    lesions[:5] = lesions[0]
    for path, volume in zip(table.image, lesions, strict=True):
        save(path, volume)
    fsgl(f"{QUICK_FIT} --person person --transform rank --map-covariates volume --out m")
    n_lone = np.sum((lesions[4:].sum(axis=0) == 1) & study[2])
    assert f"At {n_lone} voxels, only one" in fsgl("export m --out shared")
    assert "-77.0" in Path("m/model.json").read_text()
    assert "-77.0" not in Path("shared/model.json").read_text()
    page = Path("shared/report.html").read_text()
    assert "must be lesion maps" in page and "lesion volume in ml</td>" in page


def test_a_rank_scale_that_would_shrink_to_one_point_is_refused(study):
    table = study[0]
    table["score"] = np.where(table.index < 4, 20 + table.index, 30)  # nearly all at the ceiling
    write_tsv(table)
    fsgl(f"{QUICK_FIT} --transform rank --out m")
    assert "would give everyone the same prediction" in refused("export m")


def test_a_rank_scale_keeps_only_the_values_that_many_share():
    values = np.r_[np.zeros(7), 1.5, 2.5, 3, 3, 4.5, np.full(6, 6.0), 8, 9, 10, 11, 12, 40]
    coarse = coarsening.coarse_ranks(RankScale.learn(values), len(values))
    assert coarse.values[:4] == pytest.approx([0, 2.9, 6, 15]) and len(coarse.values) == 5


def test_the_bound_on_a_rank_scale_covers_its_tail_and_is_round(normal):
    values = np.exp(normal(48))
    old = RankScale.learn(values)
    new = coarsening.coarse_ranks(old, 48)
    scores = np.linspace(old.scores[0], old.scores[-1], 1000)
    largest = np.abs(new.inverse(scores) - old.inverse(scores)).max()
    assert largest < coarsening.rank_difference(old, new) <= largest + np.ptp(values) / 10


def test_rounded_knots_keep_an_interaction_within_the_stated_bound(normal):
    rows = np.arange(200)
    age = Covariate("age", 50 + 10 * normal(200), curved=True)
    arm = Covariate("arm", np.resize(["drug", "placebo"], 200), time_invariant=True)
    y = np.sin(age.values / 10) * (1 + rows % 2)
    for covariates in [(age,), (age, arm)]:
        old = Adjustment.regress(covariates, y, rows)
        new = coarsening.coarse_adjustment(old)
        before = old.effect(covariates, rows)
        change = np.abs(new.effect(covariates, rows) - before)
        knots = old.codings[0].knots
        is_between = (knots[0] <= age.values) & (age.values <= knots[-1])
        bound = coarsening.spline_difference(old.codings[0]) * np.ptp(before)
        assert 0 < change[is_between].max() <= bound and change.max() < 0.05 * before.std()


def test_held_out_errors_are_rounded_outwards(normal):
    old = HeldOutErrors.learn(normal(50), normal(50), 50, vary=False)
    new = coarsening.coarse_intervals(PredictionIntervals(old, None, None)).usual
    growth = np.abs(new.quantiles) - np.abs(old.quantiles)
    assert growth.min() >= 0 and growth.max() <= coarsening.ERROR_STEP


@pytest.mark.parametrize(
    ("doses", "code", "said"),
    [
        ([2.5, 37.5], 2, "nearly all the variation in 'dose' comes from one or two people"),
        ([5, 5, 5, 5, 15], 0, "Most of the variation in 'dose' comes from one or two people"),
        ([10, 10, 10, 10, 10, 10, 13], 0, ""),
    ],
)
def test_a_covariate_that_singles_out_two_people(study, doses, code, said):
    table = study[0].assign(dose=0.0)
    table.loc[: len(doses) - 1, "dose"] = doses
    write_tsv(table)
    fsgl(f"{QUICK_FIT} --covariates dose --adjust both --out m")
    printed = " ".join(fsgl("export m --out shared", code=code).split())
    assert said in printed and ("variation" in printed) == bool(said)
    if code == 0:  # the largest dose is one person's
        assert max(doses) in codes_of_dose("m") and not codes_of_dose("shared")


def codes_of_dose(folder):
    return load_model(Path(folder))[0].usual_columns["dose"].codes
