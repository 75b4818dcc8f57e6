"""Rows that are no subjects, codes, code pages, and the files of SPSS and Stata."""

from datetime import timedelta
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pyreadstat
import pytest

from fsgl_cli.io.tables.ids import ids_in, match_ids
from fsgl_cli.io.tables.outliers import negative_codes
from fsgl_cli.io.tables.reading import read_table
from fsgl_cli.options.subjects import Subjects
from fsgl_cli.study.study import Study
from tests.helpers import (
    QUICK_FIT,
    fsgl,
    load,
    make_runs,
    make_study,
    record,
    refused,
    tsv,
    write_study,
    write_tsv,
)

FIT = "fit --images maps.nii.gz --mask mask.nii.gz --outcome y --pair 1,0.5 --lambda 2 --subjects"


@pytest.fixture
def table():
    X = np.random.default_rng(0).standard_normal((24, 32))
    found = write_study(X, y=(20 + 3 * X[:, 0]).round(1), sex=np.resize(["F", "M"], 24))
    fsgl(f"{FIT} subjects.tsv --out clean")
    return found


def is_clean(folder):
    return np.array_equal(load(f"{folder}/coef.nii.gz"), load("clean/coef.nii.gz"))


@pytest.mark.parametrize(
    ("above", "below"),
    [
        (["Code of the person\tTotal score\tSex at birth"], []),
        (["\tpoints\t"], []),
        (["ID\tScore (0-40)\tSex", "text\tnumber\tF or M"], ["Total\t480\t"]),
        ([], ["Mean\t20.1\t", "SD:\t3.2\t", "N\t24\t24", "```\t\t"]),
        ([], ["\t20.1\tAverage", "Scores were taken at baseline.\t\t"]),
    ],
)
def test_descriptions_and_totals_need_no_volume(table, above, below):
    header, *rows = Path("subjects.tsv").read_text().splitlines()
    Path("odd.tsv").write_text("\n".join([header, *above, *rows, *below]))
    assert "is skipped" in fsgl(f"{FIT} odd.tsv --out odd")
    assert is_clean("odd")


@pytest.mark.parametrize(
    "rows",
    [
        ["s1,unknown", "s2,3", "s3,4", "s4,5", "s5,6", "n-6,7"],
        ["pilot,2", "s2,3", "s3,4", "s4,5", "s5,6", "extra,7"],
        ["Ada,n/a", "Bo,3", "Cy,4", "Di,5", "Min,6", "Max,7"],
        ["pilot,a.nii", "s2,b.nii", "s3,c.nii", "s4,d.nii", "s5,e.nii", "SD 06,f.nii"],
    ],
)
def test_odd_subjects_are_kept(rows):
    Path("t.csv").write_text("\n".join(["id,value", *rows]))
    assert len(Study().cohort(Subjects(subjects=Path("t.csv")))) == 6


@pytest.mark.parametrize(
    ("values", "codes"),
    [
        ([-1, -3, *range(12, 27)], {-1, -3}),
        ([-9] * 3 + [*range(31)], {-9}),
        ([-3] * 3 + [-1] * 2 + [0, 1] * 20, {-1, -3}),
        ([-1, -1, *np.linspace(0.11, 7.3, 30)], {-1}),
        ([-1, 1] * 10, set()),
        ([-3, -1, 1, 3] * 5, set()),
        ([-2, -1, -1, 0, 0, 1, 2, 3, 4, 5, 7], set()),
        ([-5] * 3 + [0, 5, 10, 15, 20] * 3, set()),
        ([-1.3, *range(12, 27)], set()),
    ],
)
def test_small_negative_codes(values, codes):
    values = np.array(values, dtype=float)
    assert set(values[negative_codes(values)]) == codes


def test_change_scores_seldom_look_like_codes():
    rng = np.random.default_rng(0)
    columns = [
        rng.normal(m * sd, sd, n).round()
        for m in (0, 1, 2, 3)
        for sd in (1, 3, 10)
        for n in (20, 100) * 40
    ]
    assert np.mean([negative_codes(column).any() for column in columns]) < 0.02


def test_the_advice_on_negative_codes_works():
    table = make_study()[0]
    table.loc[:1, "age"] = -1, -3
    write_tsv(table)
    assert "--na-values=-3,-1" in fsgl(f"{QUICK_FIT} --covariates age --out a")
    fsgl(f"{QUICK_FIT} --covariates age --na-values=-3,-1 --out b")
    assert record("b/model.json")["n_subjects"] == 38


@pytest.mark.parametrize(
    ("encoding", "word"), [("cp1251", "жен"), ("gbk", "女"), ("utf-8-sig", "女")]
)
def test_a_code_page_can_be_named_and_a_byte_order_mark_still_wins(table, encoding, word):
    table.replace("F", word).to_csv("t.csv", index=False, encoding=encoding)
    stated = encoding.replace("utf-8-sig", "cp1251")
    output = fsgl(f"{FIT} t.csv --encoding {stated} --where sex={word} --out m")
    assert "Warning" not in output and record("m/model.json")["n_subjects"] == 12
    assert "name of a code page" in refused(f"{FIT} t.csv --encoding klingon")


def test_the_table_that_seedmap_writes_survives_the_same_encoding():
    make_runs()
    tsv("subjects.tsv").assign(sex="жен").to_csv("t.csv", index=False, encoding="cp1251")
    fsgl("seedmap --subjects t.csv --encoding cp1251 --mask mask.nii.gz --seed seed.nii.gz --out o")
    assert read_table(Path("o/subjects.tsv"), encoding="cp1251").text("sex") == ["жен"] * 4


def _write_labelled(table, name):
    table = table.assign(sex=np.resize([1.0, 2.0], 24), pain=np.resize([1.0, 2.0, 3.0], 24))
    table["age"] = np.r_[np.nan, np.arange(23.0)]
    labels = {"sex": {1: "Female", 2: "Male"}, "pain": {1: "none", 2: "mild", 3: "bad"}}
    labels["age"] = {0: "newborn"}
    if name.endswith("dta"):
        table["age"] = pd.Series(["a", *range(23)], dtype=object)
        options = {"missing_user_values": {"age": ["a"]}, "version": 10 if "old" in name else 15}
        pyreadstat.write_dta(table, name, variable_value_labels=labels, **options)
    else:
        options = {"missing_ranges": {"age": [99]}, "compress": name.endswith("zsav")}
        pyreadstat.write_sav(table.fillna(99), name, variable_value_labels=labels, **options)


@pytest.mark.parametrize("name", ["t.sav", "t.zsav", "t.dta", "old.dta"])
def test_spss_and_stata_keep_their_labels_and_missing_values(table, name):
    _write_labelled(table, name)
    found = read_table(Path(name))
    assert found.levels("sex").tolist() == ["Female", "Male"] * 12
    assert not found.is_numeric("pain") and found.numbers("pain").tolist() == [1, 2, 3] * 8
    np.testing.assert_array_equal(found.numbers("age"), np.r_[np.nan, np.arange(23)])
    assert "Warning" not in fsgl(f"{FIT} {name} --out m") and is_clean("m")
    Path(name).write_bytes(Path(name).read_bytes()[:200])
    assert "not a readable" in refused(f"{FIT} {name}")


def test_a_labelled_scale_is_a_score_and_its_non_answers_are_named(table):
    labels = {"y": {0: "none", 1: "mild", 2: "bad", 9: "Not assessed"}}
    coded = table.assign(y=np.r_[9.0, 9, np.arange(22) % 3])
    pyreadstat.write_sav(coded, "t.sav", variable_value_labels=labels)
    assert "9 (Not assessed)" in fsgl(f"{FIT} t.sav --out all")
    fsgl(f"{FIT} t.sav --na-values 9 --out m")
    write_tsv(coded)
    fsgl(f"{FIT} subjects.tsv --na-values 9 --out clean --overwrite")
    assert is_clean("m") and record("m/model.json")["n_subjects"] == 22


def test_a_row_of_means_needs_no_label(table):
    text = Path("subjects.tsv").read_text()
    Path("odd.tsv").write_text(f"{text}\t{table.y.mean():.2f}\t\n")
    assert "is skipped" in fsgl(f"{FIT} odd.tsv --out odd") and is_clean("odd")
    Path("odd.tsv").write_text(f"{text}\t{table.y.mean() + 1:.2f}\t\n")
    assert "is blank" in refused(f"{FIT} odd.tsv")


def test_statas_single_precision_reads_as_typed():
    pd.DataFrame({"id": [1001, 1002], "x": np.float32([0.1, 23.3])}).to_stata("t.dta")
    found = read_table(Path("t.dta"))
    assert (found.text("id"), found.text("x")) == (["1001", "1002"], ["0.1", "23.3"])


def test_ids_match_their_bids_labels_unless_two_would():
    assert match_ids(["NDAR_INV1", "002_S_0295"], ["sub-002S0295", "sub-NDARINV1"], "") == {
        "NDAR_INV1": "sub-NDARINV1",
        "002_S_0295": "sub-002S0295",
    }
    with pytest.raises(Exception, match="could match"):
        match_ids(["1_11", "11_1"], ["sub-111"], "")


def test_a_template_finds_the_bids_label():
    table = make_study()[0]
    fsgl(f"{QUICK_FIT} --out clean")
    table["participant_id"] = [f"{name[0]}_{name[1:]}" for name in table.participant_id]
    write_tsv(table)
    output = fsgl(f"{QUICK_FIT} --images maps/{{participant_id}}.nii.gz --out m")
    assert "40 IDs matched despite their spelling" in output and is_clean("m")


def test_an_id_stands_at_one_place_in_all_titles():
    titles = ["sub-03_run-1", "sub-01_run-2", "sub-02_run-2", "sub-09_run-1"]
    assert ids_in(titles, ["1", "2", "3"]) == ["3", "1", "2", None]
    assert ids_in(["lh.002_S_0295.thick"], ["002_S_0295", "002"]) == ["002_S_0295"]


@pytest.mark.parametrize(
    ("write", "stored_as", "day"),
    [(pyreadstat.write_dta, "%td", 21915.0), (pyreadstat.write_sav, "DATE11", 13797216000.0)],
)
def test_an_impossible_date_costs_only_its_own_column_its_calendar(write, stored_as, day):
    frame = pd.DataFrame({"score": [1.5, 2.5], "seen": [day, day], "born": [day, 1000 * day]})
    write(frame, "table", variable_format={"seen": stored_as, "born": stored_as})
    table = read_table(Path("table"))
    assert table.numbers("score").tolist() == [1.5, 2.5]
    assert table.text("seen") == ["2020-01-01"] * 2
    assert table.numbers("born").tolist() == [day, 1000 * day]


def test_a_workbooks_durations_are_days_and_its_impossible_dates_are_missing():
    book = openpyxl.Workbook()
    for row in (["delay", "born"], [timedelta(hours=36), 1e9], [timedelta(hours=6), 1e9]):
        book.active.append(row)
    book.active["B2"].number_format = "yyyy-mm-dd"
    book.save("t.xlsx")
    table = read_table(Path("t.xlsx"))
    assert table.numbers("delay").tolist() == [1.5, 0.25]
    assert table.present("born").tolist() == [False, True]
