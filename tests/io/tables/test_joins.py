"""Further tables, and values that stand on another row of the same person."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from fsgl_cli.errors import InputError
from fsgl_cli.io.tables.reading import TableFile
from fsgl_cli.notices import collected
from fsgl_cli.options.model import Maps
from fsgl_cli.options.values import Template
from fsgl_cli.study.study import Study
from tests.helpers import QUICK_FIT, contents, fsgl, record, refused, save, tsv, write_tsv

PEOPLE = "participant_id,sex\nsub-01,F\nsub-02,M\nsub-03,F\n"
VISITS = "participant_id,session_id\nsub-01,ses-1\nsub-01,ses-2\nsub-02,ses-1\n"


def cohort(main, *others, **options):
    Path("main.csv").write_text(main)
    names = [f"t{k}.csv" for k in range(len(others))]
    for name, text in zip(names, others, strict=True):
        Path(name).write_text(text)
    join = tuple(Template(name, Path.cwd()) for name in options.pop("join", names))
    return Study().cohort(Maps(subjects=Path("main.csv").resolve(), join=join, **options))


def values(found, column):
    return np.nan_to_num(found.table.numbers(column), nan=-1).tolist()


@pytest.mark.parametrize(
    "further",
    [
        "participant_id,age\nsub-03,30.5\nsub-09,1\nsub-01,10.5\nsub-02,20.5\n",
        "age;Subject\n30,5;3\n10,5;1\n20,5;2\n",
        "lh.aparc.thickness\tage\nsub-02\t20.5\nsub-01\t10.5\nsub-03\t30.5\nsub-03\t30.5\n",
        "Probe,age\nsub-03,30.5\nsub-02,20.5\nsub-01,10.5\nMean,20.5\n",
    ],
)
def test_rows_are_paired_by_id_in_any_order_and_dialect(further):
    found = cohort(PEOPLE, further)
    assert found.ids == ["sub-01", "sub-02", "sub-03"]
    assert values(found, "age") == [10.5, 20.5, 30.5]


def test_each_table_keeps_its_own_notation_lines_and_folder():
    Path("maps").mkdir()
    Path("maps/list.csv").write_text("id,x,y,image\nsub-02,1.234,2,b.nii\nsub-01,2.125,?,a.nii\n")
    with collected() as warnings:
        found = cohort("id;w\nsub-01;0,5\nsub-02;1,5\nsub-03;1\n", join=["maps/list.csv"])
    assert "nothing to join to 1 row" in warnings[0] and "sub-03" in warnings[0]
    assert values(found, "w") == [0.5, 1.5, 1] and values(found, "x") == [2.125, 1.234, -1]
    found = found.complete(["x"])
    assert found.paths(Template("{image}")) == [Path(f"maps/{n}.nii").resolve() for n in "ab"]
    with pytest.raises(InputError, match=r"list.csv, line 3, column 'y': found '\?'"):
        found.table.numbers("y")


def test_sessions_are_paired_where_both_have_them():
    scores = "participant_id,session_id,score\nsub-02,01,3\nsub-01,02,2\nsub-01,01,1\nsub-02,02,4\n"
    found = cohort(VISITS, scores, PEOPLE, person="participant_id")
    assert values(found, "score") == [1, 2, 3] and found.table.text("sex") == ["F", "F", "M"]


@pytest.mark.parametrize("is_template", [True, False])
def test_each_subjects_own_sessions_file_gives_a_row_for_each_session(is_template):
    files = {"01": "session_id\tage\nses-1\t10\nses-2\t12\n", "02": "age\tsession_id\n20\tses-2\n"}
    for label, text in files.items():
        Path(f"sub-{label}_sessions.tsv").write_text(text)
    join = [f"sub-{label}_sessions.tsv" for label in files]
    if is_template:
        join = ["{participant_id}_sessions.tsv"]
    with pytest.raises(InputError, match="--join gave a row for each 'session_id'"):
        cohort(PEOPLE, join=join)
    assert values(cohort(PEOPLE, join=join, person="participant_id"), "age") == [10, 12, 20, -1]
    second = cohort(PEOPLE, join=join, where=("session_id=ses-2",))
    assert values(second, "age") == [12, 20]
    in_order = Template("<images>", listed=tuple(map(Path, "abc")))
    assert second.paths(in_order) == [Path("a"), Path("b")]


def test_a_column_of_both_tables_is_used_only_if_they_agree():
    main = "id,age,icv\na1,10,5\na2,20,6\n"
    found = cohort(main, "id,Age,icv\na2,21,6.0\na1,10,5\n")
    assert values(found, "icv") == [5, 6]
    with pytest.raises(InputError, match=r"differ in 'age'.* age@main, Age@t0"):
        found.table.numbers("age")
    assert values(found, "age@main") == [10, 20] and values(found, "age@t0") == [10, 21]


@pytest.mark.parametrize(
    ("main", "further", "message"),
    [
        (PEOPLE, "id,x\nsub-01,1\nsub-01,2\n", "lines 2, 3 are all of sub-01"),
        (PEOPLE, "id,x\np1,1\np2,2\n", "no ID in common"),
        (PEOPLE, "n,x\n1,1\n2,2\n", "no column of IDs"),
        (VISITS, "id,visit,x\nsub-01,pre,1\nsub-01,post,2\n", "no session in common"),
        (VISITS, "id,scan,x\nsub-01,1,1\nsub-01,2,2\n", "name the column of sessions 'session_id'"),
        ("id,x\nsub-01,1\nsub-01,2\n", VISITS, "a column 'session_id' too"),
    ],
)
def test_rows_that_cannot_be_paired_are_refused(main, further, message):
    with pytest.raises(InputError, match=message):
        cohort(main, further)


def test_another_sheet_of_the_same_workbook_is_joined_from_one_reading(monkeypatch):
    with pd.ExcelWriter("study.xlsx") as book:
        pd.DataFrame({"id": ["a1", "a2"], "x": [1, 2]}).to_excel(book, sheet_name="A", index=False)
        pd.DataFrame({"id": ["a2", "a1"], "y": [4, 3]}).to_excel(book, sheet_name="B", index=False)
    opened, read = [], TableFile.read
    monkeypatch.setattr(TableFile, "read", lambda path: opened.append(path) or read(path))
    study, path = Study(), Path("study.xlsx").resolve()
    for codes in ((), ("99",)):
        options = Maps(subjects=path, join=(Template(f"{path}[B]"),), na_values=codes)
        assert values(study.cohort(options), "y") == [3, 4]
    assert opened == [path]


def test_two_tables_give_the_result_of_one_and_both_are_recorded(study):
    table = study[0]
    fsgl(f"{QUICK_FIT} --covariates age --out one")
    write_tsv(table.drop(columns=["score", "age"]))
    further = table[["participant_id", "score", "age"]][::-1]
    write_tsv(further, "scores.tsv")
    assert "add that one with --join" in refused(QUICK_FIT)
    joined = f"{QUICK_FIT} --covariates age --join scores.tsv --out two"
    fsgl(joined)
    assert contents("two")["coef.nii.gz"] == contents("one")["coef.nii.gz"]
    fsgl("predict --subjects subjects.tsv --join scores.tsv --model two --out p")
    for folder in ("two", "p"):
        assert "../scores.tsv" in record(f"{folder}/provenance.json")["inputs"]
    fsgl("fit --config two/config.yaml --out again")
    assert contents("again")["coef.nii.gz"] == contents("one")["coef.nii.gz"]
    write_tsv(further.assign(age=further.age + 1), "scores.tsv")
    assert "--overwrite" in fsgl(joined, code=2)


def test_a_run_joins_before_seedmap_and_only_there(runs):
    Path("y.csv").write_text("id;y\ns3;4,5\ns1;2\ns0;1\ns2;7\n")
    Path("run.yaml").write_text(
        "subjects: subjects.tsv\njoin: y.csv\nmask: mask.nii.gz\noutcome: y\n"
        "seedmap: {seed: seed.nii.gz}\nfit: {pair: '1,1', lambda: 1}\n"
    )
    fsgl("run run.yaml --out r")
    assert tsv("r/seedmap/subjects.tsv").y.tolist() == [1, 2, 7, 4.5]
    assert "../../y.csv" in record("r/seedmap/provenance.json")["inputs"]
    assert record("r/fit/provenance.json")["settings"]["join"] == []


EXPORT = """record_id,redcap_event_name,age,score
1,enrol,60,
1,visit_1,,5
1,visit_2,,6
2,enrol,70,
2,visit_1,,7
2,visit_2,70.0,8
3,enrol,40,
3,visit_1,,9
3,visit_2,41,3
"""
FIRST_VISIT = {"id_column": "record_id", "where": ("redcap_event_name=visit_1",)}


def test_a_value_on_another_row_is_pointed_out_and_carried_over_unless_it_differs():
    with pytest.raises(InputError, match=r"For 2 of them, 'age' .* line 2.* --carry-over age"):
        cohort(EXPORT, **FIRST_VISIT).complete(["age"])
    with pytest.raises(InputError, match="--carry-over age"):
        cohort(EXPORT, id_column="record_id", where=("redcap_event_name=visit_1", "age=60"))
    with collected() as warnings:
        found = cohort(EXPORT, **FIRST_VISIT, carry_over=("age",))
    assert values(found, "age") == [60, 70, -1] and "not carried over for 3" in warnings[0]


def test_a_value_that_changes_is_not_offered():
    enrolled = cohort(EXPORT, id_column="record_id", where=("redcap_event_name=enrol",))
    with pytest.raises(InputError, match="cannot be carried over") as caught:
        enrolled.complete(["score"])
    assert "--carry-over" not in str(caught.value)


def test_copies_of_a_value_that_changes_draw_a_warning():
    with collected() as warnings:
        cohort("id,who,x\ns1,a,1\ns2,a,\ns3,b,2\ns4,b,3\n", person="who", carry_over=("x",))
    assert "'x' was copied to 1 blank row" in warnings[0]


def test_the_outcome_is_never_carried_over_where_its_change_is_predicted(study):
    command = f"{QUICK_FIT} --person family --within-person --carry-over score"
    assert "Leave the outcome out of --carry-over" in refused(command)


def test_an_id_that_was_saved_as_a_float_keeps_its_number():
    found = cohort("id,x\n1.0,0\n2.0,0\n3.1,0\n", "id,age\n10,1\n20,2\n31,3\n1,4\n2,5\n")
    assert values(found, "age") == [4, 5, -1]


def test_values_are_carried_within_the_person():
    found = cohort(
        "id,who,x\ns1,a,\ns2,b,2\ns3,a,1\ns4,,\ns5,,3\n", person="who", carry_over=("x",)
    )
    assert values(found, "x") == [1, 2, 1, -1, 3]


def test_one_file_of_maps_follows_the_rows_of_the_first_table(study):
    table, maps, *_ = study
    fsgl(f"{QUICK_FIT} --out one")
    save("all.nii.gz", np.moveaxis(maps, 0, -1))
    write_tsv(table[["participant_id"]])
    visits = [table.assign(visit=1, score=0), table.assign(visit=2)]
    write_tsv(pd.concat(visits)[["participant_id", "visit", "score"]][::-1], "visits.tsv")
    fsgl(f"{QUICK_FIT} --images all.nii.gz --join visits.tsv --where visit=2 --out two")
    assert contents("two")["coef.nii.gz"] == contents("one")["coef.nii.gz"]
