from pathlib import Path

import pandas as pd
import pytest

from fsgl_cli.errors import InputError
from fsgl_cli.notices import collected
from fsgl_cli.options.subjects import Subjects
from fsgl_cli.options.values import row_condition
from fsgl_cli.study.study import Study
from tests.helpers import QUICK_FIT, contents, fsgl, record, refused, tsv

TABLE = """id;age;site;band;ok!;n;n<;age<9;tiv
a;5;A;>5;1;1;2;1;1,200,000
b;10;B;<5;0;2;1;0;1,300,000
c;18,5;b;>5;1;3;1;0;1,400,000
d;NA;C;<5;0;4;2;0;1,500,000
e;40;;>5;1;5;2;0;1,600,000
"""


def chosen(*conditions, text=TABLE):
    Path("t.csv").write_text(text)
    where = tuple(row_condition(condition, Path()) for condition in conditions)
    return Study().cohort(Subjects(subjects=Path("t.csv"), where=where))


@pytest.mark.parametrize(
    ("conditions", "ids"),
    [
        (["age<10"], "a"), (["age<=10"], "ab"), (["age > 10"], "ce"), (["AGE >= 10"], "bce"),
        (["age!=10.0"], "ace"), (["site!=B"], "ad"), (["site!=A", "site!=C"], "bc"),
        (["age>5", "age<40"], "bc"), (["site=A", "site=B", "age>5"], "bc"), (["site!="], "abcd"),
        (["tiv>1.35e6"], "cde"), (["tiv=1300000"], "b"), (["age<9!=1"], "bcde"),
        # These are equalities.
        (["band=>5"], "ace"), (["ok!=1"], "ace"), (["n<=2"], "ade"), (["age<9=1"], "a"),
        (["age=NA"], "d"), (["site="], "e"),
    ],
)  # fmt: skip
def test_rows_that_meet_conditions(conditions, ids):
    cohort = chosen(*conditions)
    assert "".join(cohort.ids) == ids
    assert sorted([*ids, *(name for name, _ in cohort.left_out)]) == list("abcde")


def test_a_missing_value_leaves_a_subject_out_of_a_comparison_but_not_of_an_equality():
    assert dict(chosen("age>5").left_out) == {"a": "no match for age>5", "d": "no value for 'age'"}
    assert chosen().comparable(["age>5", "site!=A"]).ids == list("abc")
    assert chosen().comparable(["age=5", "site=A"]).ids == list("abcde")
    assert chosen().matching(["site!=A"], "").tolist() == [False, True, True, True, False]


@pytest.mark.parametrize(
    ("condition", "cause"),
    [
        ("age=>5", "matches no row.*write 'age>5' or 'age>=5'"),
        ("agee>=5", "no column 'agee'. Did you mean 'age'"),
        ("age>old", "expected a number after >"),
        ("tiv>1,300", "expected a number after >"),
        ("site>1", "found 'A', .*4 rows.* expected a number"),
        ("age>99", "no subject is left"),
    ],
)
def test_bad_conditions(condition, cause):
    with pytest.raises(InputError, match=cause):
        chosen(condition)


def test_a_code_is_not_compared_and_a_misspelt_level_is_named():
    with pytest.raises(InputError, match="--na-values=-9999"):
        chosen("age<18", text="id,age\na,-9999\nb,9\n")
    with collected() as notices:
        chosen("site!=D")
    assert any("site!=D holds for every row" in notice for notice in notices)


@pytest.mark.parametrize(("first", "warned"), [("A", True), ("", False)])
def test_blanks_among_several_levels_are_not_trained_on_in_silence(first, warned):
    cohort = chosen(text=f"id,site\na,{first}\nb,\nc,B\nd,\n")
    with collected() as notices:
        assert cohort.matching(["site=B"], "--test-where").tolist() == [False, False, True, False]
    assert ["do not match --test-where: b, d" in notice for notice in notices] == [True] * warned


def test_comparisons_and_a_sheet_survive_in_a_saved_config(study):
    table = study[0]
    with pd.ExcelWriter("t.xlsx") as book:
        table[:10].to_excel(book, sheet_name="pilot", index=False)
        table.to_excel(book, sheet_name="2024", index=False)
    options = ["--subjects=t.xlsx", "--sheet=2024", "--where=age > 25", "--test-where=fold>=3"]
    fsgl(QUICK_FIT.replace("--subjects subjects.tsv", ""), *options, "--out=m")
    assert record("m/model.json")["n_subjects"] == len(table.query("age > 25 and fold < 3"))
    fsgl("fit --config m/config.yaml --out again")
    assert contents("again") == contents("m")


def test_a_run_reads_its_sheet_once_and_compares_in_every_step(runs):
    table = tsv("subjects.tsv").assign(tiv=["1.200.000", "1.300", "1.400.000,5", "1.500.000"])
    table.to_excel("t.xlsx", sheet_name="data", index=False)
    Path("c.yaml").write_text(
        "subjects: t.xlsx\nsheet: data\nmask: mask.nii.gz\nwhere: [tiv > 2000]\n"
        "seedmap: {seed: seed.nii.gz}\ncluster-groups: {n-groups: 3}\n"
    )
    fsgl("run", "c.yaml", "--out=r")
    assert tsv("r/seedmap/subjects.tsv").tiv.tolist() == [1200000, 1400000.5, 1500000]
    assert Path("r/cluster-groups/groups.nii.gz").exists()
    assert "expected COLUMN=VALUE" in refused("seedmap --mask mask.nii.gz --bids-filter run>1")
