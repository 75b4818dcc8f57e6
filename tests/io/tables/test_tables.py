from pathlib import Path

import numpy as np
import openpyxl
import pytest

from fsgl_cli.errors import InputError
from fsgl_cli.io.tables import dialects
from fsgl_cli.io.tables.ids import match_ids
from fsgl_cli.io.tables.reading import read_table
from fsgl_cli.io.tables.writing import rows_bytes
from fsgl_cli.options.subjects import Subjects
from fsgl_cli.study.study import Study
from tests.helpers import FIT, QUICK_FIT, fsgl, record, refused, tsv, write_tsv

ROWS = [
    ["participant_id", "score", "site", "mean fd"],
    ["0050002", "-1.5", "Zürich", "0.125"],
    ["0050003", "12", "New York, NY", ""],
    ["0050010", "3.25", "Zürich", "1.375"],
]


def assert_is_the_clean_table(path):
    cohort = Study().cohort(Subjects(subjects=Path(path)))
    assert cohort.ids == ["0050002", "0050003", "0050010"]
    assert cohort.table.numbers("score").tolist() == [-1.5, 12, 3.25]
    assert cohort.table.levels("site").tolist() == ["Zürich", "New York, NY", "Zürich"]
    np.testing.assert_array_equal(cohort.table.numbers("mean_fd"), [0.125, np.nan, 1.375])


@pytest.mark.parametrize("seed", range(80))
def test_any_dialect_gives_one_table(seed):
    rng = np.random.default_rng(seed)
    delimiter, pad, quoted = rng.choice(list(",;\t|")), rng.choice(["", " "]), rng.random() < 0.3
    rows = [[name.upper() if seed % 3 == 0 else name for name in ROWS[0]], *ROWS[1:]]
    if rng.random() < 0.4:
        rows = [[cell.replace(".", ",") for cell in row] for row in rows]
    missing = rng.choice(["", "NA", "n/a", "NaN", "#N/A"])
    cells = [[cell or missing for cell in row] for row in rows]
    cells = [[f'"{c}"' if quoted or delimiter in c else c for c in row] for row in cells]
    lines = [delimiter.join(f"{pad}{cell}{pad}" for cell in row) for row in cells]
    lines.insert(rng.integers(5), rng.choice(["", delimiter * 3]))
    title = rng.choice(["", "Cohort A", f"Cohort A{delimiter * 3}", "Exported, in part, today"])
    lines = [f"sep={delimiter}"] * (seed % 7 == 0) + [title] * bool(title) + lines
    encoding = rng.choice(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"])
    Path("table.txt").write_bytes(
        str(rng.choice(["\n", "\r\n", "\r"])).join(lines).encode(encoding)
    )
    assert_is_the_clean_table("table.txt")


def test_xlsx_with_a_title_and_ids_formatted_with_zeros():
    book = openpyxl.Workbook()
    for row in (["Cohort A"], [], ROWS[0]):
        book.active.append(row)
    for name, score, site, fd in ROWS[1:]:
        book.active.append([int(name), float(score), site, float(fd) if fd else None])
        book.active.cell(book.active.max_row, 1).number_format = "0000000"
    book.save("table.xlsx")
    assert_is_the_clean_table("table.xlsx")


def table_of(text, **options):
    Path("t.csv").write_text(text)
    return read_table(Path("t.csv"), **options)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ('id,x\na,"1,234"\nb,7\n', "thousands or a decimal"),
        ("id;x;y\na;1.234;0,5\nb;7;1\n", "thousands or a decimal"),
        ("id,x\na,1\nb,two\n", "line 3, column 'x': found 'two'"),
        ("id,x\na,1\nb,inf\n", "found 'inf'"),
        ("id,x\na,1\nb,2,5\nc,3\n", "line 3: 3 cells"),
        ('id,x\na,"1\nb,2\n', "quotation mark"),
        ("id,x,x\na,1,2\n", "2 columns are named"),
        ("id,x\n", "at least one row"),
    ],
)
def test_what_is_ambiguous_is_refused(text, cause):
    with pytest.raises(InputError, match=f"t.csv.*{cause}"):
        table_of(text).numbers("x")


def test_spellings_of_one_level():
    table = table_of("id,a,b,c\n1,TRUE,NYU,1\n2,true,NYU ,1.0\n3,False,nyu,2\n")
    assert [len(set(table.levels(name))) for name in "abc"] == [2, 1, 2]


def test_ids_match_exactly_first_and_never_ambiguously():
    assert match_ids(["01", "1", "50002"], ["1", "sub-01", "sub-0050002"], "") == {
        "1": "1", "01": "sub-01", "50002": "sub-0050002",
    }  # fmt: skip
    with pytest.raises(InputError, match="could match"):
        match_ids(["1"], ["sub-01", "sub-001"], "")


def test_written_text_comes_back_as_it_was_and_is_no_formula():
    texts = ["=1+1", "@x", "-a", "'=b", "a\tb", 'say "x"', "-1.5"]
    Path("t.tsv").write_bytes(rows_bytes(["id", "n"], [[text, 1] for text in texts]))
    assert read_table(Path("t.tsv")).text("id") == texts
    assert not any(line[0] in "=@+" for line in Path("t.tsv").read_text().splitlines())


def test_limits(monkeypatch):
    with pytest.raises(InputError, match="limits"):
        table_of("a," * 60_000 + "a\n1\n")
    monkeypatch.setattr(dialects, "MAX_BYTES", 5)
    with pytest.raises(InputError, match="limit of 5"):
        table_of("a,b\n1,2\n")


@pytest.mark.parametrize("code", ["-9999", "-9999.0"])
def test_a_missing_value_code_is_refused_until_it_is_declared(study, code):
    table = study[0].astype({"age": object})
    table.loc[[3, 4, 5], "age"] = [code, "", -12]
    write_tsv(table)
    assert "--na-values=-9999" in refused(QUICK_FIT, "--covariates=age")
    assert "2 subjects with no value for 'age': 004, 005" in fsgl(
        QUICK_FIT, "--covariates=age", "--na-values", "-9999", "--out=m"
    )
    assert record("m/model.json")["n_subjects"] == 38
    assert list(tsv("m/left_out.tsv").participant_id) == ["004", "005"]


@pytest.mark.parametrize(
    ("change", "options", "cause"),
    [
        (lambda t: t.assign(score=3), "", "constant"),
        (
            lambda t: t.assign(twice=2 * t.age),
            "--covariates age,twice",
            "'twice' is collinear with 'age'",
        ),
        (lambda t: t.assign(age=["old", *t.age[1:]]), "--covariates age", "line 2, column 'age'"),
        (lambda t: t.assign(age=t.age.astype(str) + " y"), "--covariates age", "expected a number"),
        (
            lambda t: t.assign(age=["89+", "<5", "89+", *t.age[3:]]),
            "--covariates age",
            "'89+', '<5' (3 rows, of which this is the first), expected a number. '89+' is a bound",
        ),
        (lambda t: t[:4], "", "5 folds need at least 5 subjects"),
        (lambda t: t.assign(participant_id=["007", *t.participant_id[1:]]), "", "duplicate IDs"),
        (lambda t: t, "--outcome scor", "Did you mean 'score'"),
        (lambda t: t, "--where split=trian", "matches no row"),
        (lambda t: t, "--outcome dx", "--loss logistic"),
        (lambda t: t, "--diagnosis dx", "--positive"),
        (lambda t: t, "--family site", "but there are 3"),
        (lambda t: t, "--keep-together family --fold-column fold", "divides"),
    ],
)
def test_bad_tables_name_the_file_and_the_cause(study, change, options, cause):
    write_tsv(change(study[0]))
    message = refused(f"{FIT} {options}")
    assert "subjects.tsv" in message
    assert cause in message


def test_absent_and_repeated_images(study):
    table = study[0]
    table.loc[[1, 2, 3], "image"] = ["no_filename", "", table.image[0]]
    write_tsv(table)
    assert all(part in refused(QUICK_FIT) for part in ("002: ", "003: ", "--skip-missing"))
    assert "same map, which can make scores optimistic: 001 = 004" in fsgl(
        QUICK_FIT, "--skip-missing", "--out=m"
    )
    assert record("m/model.json")["n_subjects"] == 38


def test_guesses_are_said(study):
    text = study[0].replace({"site": {"A": "Zürich", "B": "C."}}).to_csv(sep="\t", index=False)
    Path("subjects.tsv").write_bytes(text.encode("cp1252"))
    output = fsgl(QUICK_FIT, "--covariates=site", "--out=m")
    assert "cp1252" in output
    assert "the levels C, C., which" in output
