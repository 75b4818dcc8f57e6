"""table1.tsv and scores.tsv, against pandas and the run's own predictions."""

import re
from pathlib import Path

import numpy as np
import pytest

from fsgl_cli.report.numbers import decimals_for, percent_range, three_digits, with_decimals
from fsgl_cli.report.prediction_figure import STORED_PREDICTIONS
from tests.commands.role_studies import BLOCK, FIXED, MAPS, ROWS, result
from tests.helpers import fsgl, record, tsv, write_study

ANALYZE = (
    f"analyze {MAPS} --mask mask.nii.gz --pair 1,0.5 --lambda 4 --outer-folds 2 --folds 2 "
    "--n-groups 0 --direct-permutations 0 --outcome y --out all"
)


def table1():
    return tsv("all/table1.tsv").set_index(["characteristic", "level"])


def test_classes_with_repeated_scans(normal):
    person = ROWS // 2
    is_ill = normal(120)[person] > 0.3
    age = np.where(ROWS == 7, np.nan, 40 + 10 * normal(120)[person] + 3 * is_ill + ROWS % 2)
    iq = np.where(person < 3, np.nan, np.rint(100 + 15 * normal(120))[person])
    table = write_study(
        normal((240, 32)) + np.outer(is_ill, BLOCK),
        y=np.where(is_ill, "ill", "well"),
        person=person,
        age=age,
        iq=iq,
        sex=1 + person % 2,
        site=person % 3,
    )
    printed = fsgl(
        f"{ANALYZE} --positive ill --person person --site site --covariates age --by iq",
        "--repeats=2",
    )
    scans = table.dropna(subset="age")
    people = scans.drop_duplicates("person")
    found = table1()
    assert list(found.columns) == ["all", "y = ill", "y = well", "missing"]
    assert found.loc[[("People", "n"), ("Scans", "n")], "all"].tolist() == ["120", "239"]
    ill = people[people.y == "ill"]
    share = (ill.sex == 2).mean()
    assert found.loc[("sex", "2"), "y = ill"] == f"{(ill.sex == 2).sum()} ({share:.0%})"
    of_scans = found.loc[("age (of scans)", "mean (SD)"), "all"]
    assert of_scans == f"{scans.age.mean():.1f} ({scans.age.std():.1f})"
    assert found.loc[("iq", "mean (SD)"), "missing"] == 3
    assert found.loc[("Scans left out", "no value for 'age'"), "missing"] == 1
    quartiles = "{:.1f} ({:.1f} to {:.1f})".format(*scans.age.quantile([0.5, 0.25, 0.75]))
    assert found.loc[("age (of scans)", "median (IQR)"), "all"] == quartiles
    assert found.loc[("iq", "range"), "all"] == f"{people.iq.min():.0f} to {people.iq.max():.0f}"

    size = f"{(scans.y == 'ill').sum()} scans of {len(ill)} people"
    assert f"{size} in class ill" in Path("all/methods.txt").read_text()
    supplement = Path("all/methods_supplement.txt").read_text()
    assert f"ill (n = {size})" in supplement
    assert "training subjects at the same site was first subtracted" in supplement
    assert "Left out 1 scan of 1 person with" in printed

    scores = tsv("all/scores.tsv").set_index("score")
    metrics = record("all/evaluate/metrics.json")
    assert scores.value["auc"] == pytest.approx(metrics["result"]["value"])
    assert scores.value["sensitivity"] == pytest.approx(metrics["sensitivity"])
    assert ((scores.low < scores.value) & (scores.value < scores.high)).all()
    figure = record(f"all/evaluate/{STORED_PREDICTIONS}")["plots"][0]
    for curve, column in (("curve", scores.value), ("without", scores.without_maps)):
        area = np.trapezoid(figure[curve]["true_rate"], figure[curve]["false_rate"])
        assert area == pytest.approx(column["auc"])
    html = re.sub(r"<img[^>]*>|srcdoc=\"[^\"]*\"", "", Path("all/report.html").read_text())
    (row,) = re.findall(r">AUC within sites</td>(.*?)</tr>", html)
    assert f"{scores.without_maps['auc']:.2f}" in row and f"{scores.low['auc']:.2f} to" in row
    auc = scores.loc["auc"]
    assert auc.label == "AUC within sites"
    assert auc.formatted == f"{auc.value:.2f} ({auc.low:.2f} to {auc.high:.2f})"
    assert scores.label["slope"] == "Calibration slope"
    assert f">{scores.formatted['slope']}<" in html
    assert "at the same site was first subtracted from each prediction, so that" in html
    assert "Who was studied?" in html and "it is optimistic" not in html
    assert "while held out in tuning" not in html


def test_a_transformed_score_in_a_test_set(normal):
    signal = normal(240)
    y = np.where(ROWS == 239, np.nan, 20 * np.exp(signal / 2))
    split = np.where(ROWS < 160, "train", "test")
    X = normal((240, 32)) + np.outer(signal, BLOCK)
    table = write_study(X, y=y, split=split, usable=1 * (ROWS != 0))
    printed = fsgl(f"{ANALYZE} --transform log --test-where split=test --where usable=1")
    found = table1()
    assert found.loc[("People", "n")].tolist()[:2] == ["159", "79"]
    assert found.loc[("y", "mean (SD)"), "test"].startswith(f"{table.y[160:].mean():.1f} (")
    assert found.loc["Scans left out"].missing.tolist() == [1, 1]

    for folder in ("all/evaluate", "all/predict", "all"):
        scores = tsv(f"{folder}/scores.tsv").set_index("score")
        rows = tsv(
            "all/evaluate/predictions.tsv" if "eval" in folder else "all/predict/predictions.tsv"
        )
        error = (rows.predicted - rows.observed).abs().mean()
        assert scores.value["mae_in_units"] == pytest.approx(error)
    geometric_mean = np.exp(np.log(y[1:160]).mean())
    without = np.nanmean(np.abs(y[160:] - geometric_mean))
    assert scores.without_maps["mae_in_units"] == pytest.approx(without)
    assert f"absolute error was {error:.2f} in units of y" in printed
    intervals = record("all/predict/metrics.json")["intervals"]
    for name in ("r", "mae"):
        assert scores.loc[name, ["low", "high"]].tolist() == pytest.approx(intervals[name])


def test_training_and_test_sets_share_the_form_of_each_row(normal):
    is_test = ROWS >= 160
    signal = normal(240)
    write_study(
        normal((240, 32)) + np.outer(signal, BLOCK),
        y=signal,
        person=ROWS // 2,
        test=1 * is_test,
        apoe4=np.where(is_test, ROWS // 2 % 2, ROWS // 2 % 3),
        pills=np.where(is_test, 1, ROWS % 9),
        age=np.where(ROWS < 2, -999, 40 + ROWS // 8),
    )
    fsgl(f"{ANALYZE} --person person --test-where test=1 --covariates apoe4,pills")
    found = table1()
    assert found.loc["apoe4"].test.to_dict() == {"0": "20 (50%)", "1": "20 (50%)", "2": "0 (0%)"}
    assert found.loc[("apoe4", "2"), "training"] == "26 (32%)"
    assert found.loc[("pills (of scans)", "range")].tolist()[:2] == ["0 to 8", "1 to 1"]
    assert found.loc["age"].training.str.startswith("unreadable").all()
    assert found.loc["age"].missing.isna().all()
    assert found.loc[("age", "range"), "test"] == "60 to 69"
    assert re.search("could not be described[^<]*found -999", Path("all/report.html").read_text())


@pytest.mark.parametrize(
    ("value", "spread", "text"),
    [(0.004, 83, "<0.1"), (852, 83, "852.0"), (0.51, 0.596, "0.51"), (1520.4, 130, "1,520")],
)
def test_the_spread_sets_a_quantitys_decimals(value, spread, text):
    assert with_decimals(value, decimals_for(spread)) == text


def test_the_sparse_part_of_a_blend_does_as_the_model_without_a_blend(normal):
    signal = normal(240)
    write_study(normal((240, 32)) + np.outer(signal, BLOCK), y=np.exp(signal / 2) + normal(240))
    evaluate = f"evaluate {FIXED} --calibrate --outer-folds 2 --folds 2 --direct-permutations 0"
    printed = fsgl(f"{evaluate} --blend --out blend")
    fsgl(f"{evaluate} --out alone")
    sparse = record("blend/metrics.json")["sparse_alone"]
    assert sparse["error_removed"] == pytest.approx(result("alone")["error_removed"], abs=1e-5)
    assert sparse["error_removed"] != pytest.approx(result("blend")["error_removed"], abs=1e-3)
    assert f"sparse part alone lowered the error by {sparse['error_removed']:.0%}" in printed


@pytest.mark.parametrize(
    ("value", "text"), [(6.3, "6.30"), (9.996, "10.0"), (12345.6, "12,346"), (0.01234, "0.0123")]
)
def test_a_quantity_keeps_three_digits(value, text):
    assert three_digits(value) == text


@pytest.mark.parametrize(
    ("low", "written"),
    [(0.00036, "0.04"), (-0.00036, "\N{MINUS SIGN}0.04"), (0.002, "0.2"), (0, "0"), (1e-12, "0")],
)
def test_an_interval_shows_on_which_side_of_zero_it_ends(low, written):
    assert percent_range(low, 0.104) == f"{written} to 10%"
