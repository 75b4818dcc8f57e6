"""Who is who, and whether new subjects are like those of training."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from fsgl_cli.io.tables.outliers import false_zeros
from fsgl_cli.model.column_profile import UsualValues
from fsgl_cli.model.fingerprints import Fingerprints
from tests.helpers import QUICK_FIT, fsgl, make_study, refused, save, tsv, write_study, write_tsv

MAPS = "--subjects subjects.tsv --images maps.nii.gz"
FIT = f"fit {MAPS} --mask mask.nii.gz --outcome y --pair 1,0.5 --lambda 1"
PREDICT = f"predict {MAPS} --model m --where new=1"


@pytest.fixture
def study():
    """Maps like thickness, a table, and a model of the first 40 subjects."""
    rng = np.random.default_rng(0)
    X = 2.5 + 0.2 * rng.standard_normal((60, 64))
    y = 20 * X[:, :4].mean(axis=1) + 0.3 * rng.standard_normal(60)
    columns = {"age": rng.uniform(8, 18, 60).round(1), "sex": np.arange(60) % 2}
    table = write_study(X, y=y, new=1 * (np.arange(60) >= 40), **columns)
    fsgl(f"{FIT} --covariates age,sex --where new=0 --out m")
    return X, table


def as_in_version_2():
    described = json.loads(Path("m/model.json").read_text())
    del described["usual_columns"], described["checksums"]["fingerprints.npz"]
    Path("m/model.json").write_text(json.dumps(described))


@pytest.mark.parametrize("is_old", [False, True])
@pytest.mark.parametrize(
    ("column", "change"),
    [("age", lambda v: 12 * v), ("age", lambda v: v / 10), ("sex", lambda v: 2 - v)],
)
def test_other_units_and_codes_are_named_before_the_score(study, column, change, is_old):
    if is_old:
        as_in_version_2()
    assert "Warning" not in fsgl(f"{PREDICT} --out same")
    write_tsv(study[1].assign(**{column: change(study[1][column])}))
    first, rest = fsgl(f"{PREDICT} --quiet --out other").split("\n", 1)
    assert f"'{column}' has" in first and "where training had" in first and "predicted" in rest


def test_the_outcomes_unit_one_subjects_slip_and_letters_for_numbers(study):
    table = study[1]
    write_tsv(table.assign(y=table.y / 10, age=table.age.where(table.index != 50, 150)))
    output = fsgl(f"{PREDICT} --out p")
    assert "'y' has" in output and "s050 (150)" in output
    write_tsv(table.assign(sex=np.resize(["F", "M"], 60)))
    assert "trained with numbers" in refused(f"{PREDICT} --categorical sex")


def test_random_splits_of_one_population_seldom_look_unlike():
    rng, alarms = np.random.default_rng(0), []
    draws = rng.standard_normal, lambda n: rng.lognormal(0, 1, n), lambda n: 1.0 * rng.poisson(3, n)
    for draw in draws * 100:
        usual, new = UsualValues.of(draw(rng.integers(30, 200))), draw(rng.integers(1, 60))
        alarms.append(usual.is_unlike(new) or usual.far_out(new).any())
    assert np.mean(alarms) <= 0.01


@pytest.mark.parametrize("is_old", [False, True])
def test_a_few_zeros_where_the_model_looks(study, is_old):
    X, table = study
    if is_old:
        as_in_version_2()
    X[43, 0] = -1 * is_old
    write_study(X, **table.iloc[:, 1:])
    assert "far from that: s043 (1)" in fsgl(f"{PREDICT} --out p")


@pytest.mark.parametrize("decimals", [9, 2])
def test_a_scan_is_known_again_in_one_table_and_by_a_model(study, decimals):
    X, table = study
    X[45] = X[3].round(decimals)
    write_study(X, **table.iloc[:, 1:])
    assert "under other IDs, so their scores are optimistic: s045." in fsgl(f"{PREDICT} --out p")
    assert "optimistic: s003 = s045." in fsgl(f"{FIT} --out all")


def test_lesions_that_graze_the_mask_alike_are_no_copies():
    X = 1.0 * (np.random.default_rng(0).random((30, 64)) < 0.45)
    X[[2, 25]] = np.arange(64) < 2
    write_study(X, y=X[:, :9].sum(axis=1), new=1 * (np.arange(30) >= 20))
    fsgl(f"{FIT} --where new=0 --out m")
    assert "other IDs" not in fsgl(f"{PREDICT} --out p")
    assert "same map" not in fsgl(f"{FIT} --out all")


def test_an_older_model_knows_a_training_file_by_its_checksum():
    table = make_study()[0]
    fsgl(f"{QUICK_FIT} --where split=train --out m")
    as_in_version_2()
    table.loc[35, "image"] = table.image[2]
    write_tsv(table)
    output = fsgl("predict --subjects subjects.tsv --model m --where split=test --out p")
    assert "are optimistic: 036." in output


def _lesions(rng):
    start, size = rng.permutation(900)[:80, None], rng.integers(2, 90, (80, 1))
    return 1.0 * ((np.arange(1000) >= start) & (np.arange(1000) < start + size))


@pytest.mark.parametrize(
    "draw",
    [
        lambda rng: rng.standard_normal((80, 500)) + 50 * rng.standard_normal(500),
        lambda rng: (
            rng.standard_normal((80, 500)) + 20 * rng.standard_normal((4, 500)).repeat(20, 0)
        ),
        lambda rng: rng.standard_normal((80, 500)) * np.r_[1e4, np.ones(79)][:, None],
        lambda rng: rng.standard_normal((80, 3)),
        _lesions,
    ],
    ids=["shared anatomy", "sites", "one outlier", "three voxels", "lesions"],
)
def test_different_scans_are_not_taken_for_copies(draw):
    X = draw(np.random.default_rng(0))
    X[7] = X[5]
    prints = Fingerprints.of(X)
    assert {k: rows for k, rows in enumerate(prints.copies_in(prints)) if rows} == {5: [7], 7: [5]}


def test_a_models_fingerprints_are_short_hashes(study):
    with np.load("m/fingerprints.npz") as stored:
        assert {name: stored[name].shape for name in stored} == {
            "centre": (256,),
            "hashes": (40, 17),
        }


def test_people_who_repeat_are_named_until_they_are_declared():
    X, person = np.random.default_rng(0).standard_normal((30, 32)), np.arange(30) // 3
    table = write_study(X, y=X[:, 0], PTID=person, patient=person % 2, family=person // 2)
    assert "give --person PTID" in fsgl(f"{FIT} --out a")
    for k, role in enumerate(["--person PTID", "--family family", "--site PTID"]):
        assert "several" not in fsgl(f"{FIT} {role} --out declared{k}")
    table["participant_id"] = [f"sub-{p}_ses-{k % 3}" for k, p in enumerate(person)]
    write_tsv(table.drop(columns="PTID"))
    assert "10 subjects have several scans" in fsgl(f"{FIT} --out b")


def _afni(prefix, maps, view, labels):
    """Subjects by voxels on the grid of `write_study`, with the attributes that nibabel needs."""
    numbers = {
        "DATASET_RANK": [3, len(maps)],
        "DATASET_DIMENSIONS": [4, 4, 2],
        "BRICK_TYPES": [3] * len(maps),
        "DELTA": [3.0, -3.0, 3.0],
        "IJK_TO_DICOM_REAL": [3.0, 0, 0, 20, 0, -3, 0, 30, 0, 0, 3, 40],
    }
    texts = {"BYTEORDER_STRING": "LSB_FIRST", "BRICK_LABS": "~".join(labels)}
    texts["TEMPLATE_SPACE"] = "ORIG" if view == "orig" else "MNI"
    blocks = [
        f"type = {'float' if isinstance(v[0], float) else 'integer'}-attribute\nname = {name}\n"
        f"count = {len(v)}\n{' '.join(map(str, v))}"
        for name, v in numbers.items()
    ]
    blocks += [
        f"type = string-attribute\nname = {k}\ncount = {len(v) + 1}\n'{v}~"
        for k, v in texts.items()
    ]
    Path(f"{prefix}+{view}.HEAD").write_text("\n" + "\n\n".join(blocks) + "\n")
    volumes = maps.T.reshape(4, 4, 2, -1).astype("<f4")
    Path(f"{prefix}+{view}.BRIK").write_bytes(volumes.tobytes("F"))


@pytest.fixture
def plain():
    X = np.random.default_rng(0).standard_normal((12, 32))
    ids = write_study(X, y=X[:, 0]).participant_id.tolist()
    fsgl(f"{FIT} --out plain")
    return X, ids


def fit_of(images, out):
    output = fsgl(f"{FIT.replace('maps.nii.gz', images)} --out {out}")
    assert tsv(f"{out}/clusters.tsv").equals(tsv("plain/clusters.tsv"))
    return output


def test_sub_bricks_by_number_and_label(plain):
    for name, values in zip(plain[1], plain[0], strict=True):
        _afni(name, np.array([values[::-1], values]), "tlrc", ["Full_Fstat", "Faces#0_Coef"])
        save(f"{name}.nii.gz", np.float32([values[::-1], values]).T.reshape(4, 4, 2, 2))
    for k, ending in enumerate(["+tlrc[1]", "+tlrc.HEAD[Faces#0_Coef]", ".nii.gz[1]"]):
        assert "Warning" not in fit_of(f"{{participant_id}}{ending}", f"m{k}")
    command = FIT.replace("maps.nii.gz", "{participant_id}+tlrc")
    assert "End the name in [0]" in refused(command)
    assert "from [0] to [1], or by its label" in refused(command.replace("tlrc", "tlrc[2]"))


def test_one_number_for_different_statistics(plain):
    for k, (name, values) in enumerate(zip(plain[1], plain[0], strict=True)):
        _afni(name, np.array([values, values]), "tlrc", ["A_Coef", "B_Coef"][:: 1 if k else -1])
    assert "different files: A_Coef, B_Coef" in fit_of("{participant_id}+tlrc[1]", "m")


def test_other_codes_of_three_and_some_subjects_in_litres():
    usual = UsualValues.of(np.resize([1.0, 2, 3], 60))
    assert usual.is_unlike(np.resize([0.0, 1, 2], 20)) and not usual.is_unlike(np.r_[4, [1, 2] * 9])
    volumes = UsualValues.of(np.linspace(1200, 1800, 40))
    assert volumes.far_out(np.array([1.4, 1100, 1500])).tolist() == [True, False, False]


def test_named_sub_bricks_in_own_space(plain):
    _afni("all", plain[0][::-1], "orig", [f"{name}_beta" for name in plain[1][::-1]])
    output = fit_of("all+orig.HEAD", "m")
    assert "by their names" in output and "subject's own space" in output
    assert "slices on the mask" in Path("m/report.html").read_text()


@pytest.fixture
def areas(normal):
    """Regional areas that differ by 12% between people, of whom the last 20 are new."""
    X = np.linspace(600, 6000, 12) * (1 + 0.12 * normal((80, 12)))
    table = pd.DataFrame(
        X, columns=[f"{side}_{place}_area" for place in "abcdef" for side in ("lh", "rh")]
    )
    age = 50 - 8 * ((X / X.mean(axis=0) - 1) / 0.12)[:, :6].sum(axis=1) + normal(80)
    ids = [f"s{k}" for k in range(80)]
    table = table.assign(participant_id=ids, age=age, old=1 * (age > 50))
    return table.assign(icv=(1.5e6 + 1.5e5 * normal(80)).round(), new=1 * (np.arange(80) >= 60))


OF_AREAS = "fit --subjects subjects.tsv --columns *_area --pair 1,1 --where new=0"
FAR_OUTSIDE = "lie far outside those of training"


def predicted_from(areas, factor, rows=slice(60, None), columns=slice(12)):
    changed = areas.drop(columns=["age", "old"])
    changed.iloc[rows, columns] *= factor
    write_tsv(changed)
    return fsgl("predict --subjects subjects.tsv --model m --where new=1 --overwrite --out p")


@pytest.mark.parametrize(
    "model", ["age --lambda 5", "age --lambda 5 --no-standardize", "old --lambda 1 --loss logistic"]
)
def test_features_on_another_scale(areas, model):
    write_tsv(areas)
    fsgl(f"{OF_AREAS} --outcome {model} --out m")
    assert "Warning" not in predicted_from(areas, 1)
    larger = predicted_from(areas, 1.5)
    assert FAR_OUTSIDE in larger and FAR_OUTSIDE in predicted_from(areas, 0.6)
    assert ("predictions of 20 of 20 subjects" in larger) == model.startswith("age")
    assert FAR_OUTSIDE in predicted_from(areas, 10, columns=slice(1))
    if "standardize" not in model:
        assert f"s61, s62 {FAR_OUTSIDE}" in predicted_from(areas, 2, rows=slice(61, 63))


def test_a_zero_for_a_measure_that_is_lacking(areas):
    fit = f"{OF_AREAS} --outcome age --lambda 5 --covariates icv,old --overwrite --out m"
    write_tsv(areas)
    assert "Warning" not in fsgl(fit)
    lacking = areas.copy()
    lacking.loc[[3, 7, 70], "icv"] = 0
    lacking.loc[5, "lh_b_area"] = 0
    write_tsv(lacking)
    output = fsgl(fit)
    assert "column 'icv': found 0 for s3, s7," in output and "'lh_b_area' (s5)" in output
    assert "'icv'" not in fsgl(fit, "--where", "icv!=0")
    assert json.loads(Path("m/model.json").read_text())["n_subjects"] == 58
    alone = "predict --subjects subjects.tsv --model m --where participant_id=s70 --out p"
    assert "s70 (0)" in fsgl(alone)


def test_true_zeros_are_seldom_taken_for_false_ones():
    rng = np.random.default_rng(0)
    scores = [rng.poisson(mean, 80) for mean in (1, 3, 6)]
    scores += [rng.integers(0, 30, 80), rng.lognormal(0, 1, 80).round(1), rng.normal(0, 2, 80) // 1]
    assert not any(false_zeros(np.append(each, 0.0)).any() for each in scores)


def test_the_advice_for_new_sites_works_with_one_training_site():
    make_study(60)
    split = "--subjects subjects.tsv --site site --test-where site!=A"
    model = f"{split} --outcome score --mask mask.nii.gz --pair 1,0.5 --lambda 5"
    fsgl(f"fit {model} --out m")
    advice = refused(f"predict {split} --model m")
    assert "--allow-new-levels" in advice and "--new-sites" not in advice
    assert "Leave out --new-sites" in refused(f"evaluate {model} --new-sites")
    fsgl(f"predict {split} --model m --allow-new-levels --out p")
    assert "2 new sites" in fsgl(f"compare {model} --allow-new-levels --no-blend --out c")


def test_a_subgroup_inside_the_training_range_is_in_no_other_unit():
    ages = UsualValues(mean=65, low=16, high=89)
    assert not ages.is_unlike(np.array([15.0, 16, 19, 19, 20, 20, 22, 22]))
    assert not UsualValues(mean=0.01, low=-3, high=3).is_unlike(np.linspace(1, 2, 8))
    months = np.linspace(0, 240, 20)
    assert UsualValues.of(months).is_unlike(months / 12)
