import re
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pytest

from fsgl_cli.errors import InputError
from fsgl_cli.io.tables.outliers import far_out
from fsgl_cli.io.tables.reading import read_table
from fsgl_cli.io.tables.writing import rows_bytes
from fsgl_cli.notices import collected
from fsgl_cli.options.subjects import Subjects
from fsgl_cli.study.study import Study
from tests.helpers import PUBLIC, ROOT, needs_public_data

BOOK = Path("t.xlsx")
DATA = [["participant_id", "score"], ["a", 1], ["b", 2]]


def workbook(merged=(), **sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    for area in merged:
        sheet.merge_cells(area)
    book.save(BOOK)


def cohort(path=BOOK, **options):
    return Study().cohort(Subjects(subjects=path, **options))


def column(cells, **options):
    Path("t.tsv").write_bytes(rows_bytes(["id", "x"], enumerate(map(str, cells))))
    return read_table(Path("t.tsv"), **options)


def copied(table, rows):
    Path("copy.tsv").write_bytes(rows_bytes(table.header, table.take(rows).portable_rows(0)))
    return read_table(Path("copy.tsv"))


def test_a_merged_value_holds_in_all_its_cells_but_a_title_does_not():
    rows = [
        ["Study"], ["id", "scores", None, "site"], [None, "pre", "post"],
        ["a", 1, 2, "A"], ["b", 3], [], ["c", 4, 5], ["d", 6, 7, "B"], ["e", 8, 9],
    ]  # fmt: skip
    workbook(["A1:D1", "A2:A3", "B2:C2", "D2:D3", "D4:D7", "B5:C5"], data=rows)
    table = cohort().table
    assert table.header == ("id", "pre", "post", "site")
    assert table.text("site") == ["A", "A", "A", "B", ""]
    assert table.numbers("post").tolist() == [2, 3, 5, 7, 9]


@pytest.mark.parametrize(
    ("stored", "expected"),
    [("><f>1</f><v/>", None), ("><f>1</f><v>0</v>", None), ("><f>1</f><v>7</v>", "7"),
     (' t="str"><f>""</f><v></v>', "")],
)  # fmt: skip
def test_a_formula_needs_a_stored_value_only_where_it_is_used(stored, expected):
    workbook(data=[["id", "score", "twice"], ["a", 1, 2], ["b", 2, "=2*B3"]])
    with zipfile.ZipFile(BOOK) as archive:
        parts = {name: archive.read(name).decode() for name in archive.namelist()}
    with zipfile.ZipFile(BOOK, "w") as archive:
        for name, xml in parts.items():
            archive.writestr(name, re.sub(r'(<c r="C3").*?(</c>)', rf"\1{stored}\2", xml))
    for table in (cohort().table, copied(cohort().table, [0, 1])):
        assert table.numbers("score").tolist() == [1, 2]
        if expected is None:
            with pytest.raises(InputError, match="line 3, column 'twice': a formula with no"):
                table.present("twice")
        else:
            assert table.text("twice") == ["2", expected]


@pytest.mark.parametrize(
    "cover",
    [
        [["Study"], ["Exported today"]],
        [["variable", "meaning"], ["participant_id", "who"], ["score", "how well"]],
    ],
)
def test_the_sheet_with_the_ids_is_used_or_asked_for(cover):
    workbook(cover=cover, data=DATA)
    assert cohort().ids == ["a", "b"]
    workbook(cover=cover, data=DATA, later=[DATA[0], ["c", 3]])
    with pytest.raises(InputError, match=r"'data', 'later' could each.*--sheet"):
        cohort()
    assert cohort(sheet="Later").ids == ["c"]
    with pytest.raises(InputError, match=r"no sheet 'x'.*'cover', 'data', 'later'"):
        cohort(sheet="x")


def test_a_first_sheet_with_ids_is_used_whatever_follows():
    workbook(data=DATA, later=[DATA[0], ["c", 3]])
    assert cohort().ids == ["a", "b"]


@pytest.mark.parametrize(
    "marker",
    "#NULL! #DIV/0! #VALUE! #NAME? #SPILL! #WERT! #¡REF! #NV #N/D Err:502 .a .Z ._ -nan 1.#QNAN "  # noqa: SIM905
    r"<undefined> NaT \N ####".split(),
)
def test_markers_are_missing(marker):
    table = column([marker, marker, marker, 1, 2])
    assert table.is_numeric("x")
    assert table.levels("x").tolist() == ["", "", "", "1", "2"]


def test_a_stray_nul_is_named_and_not_taken_for_utf16():
    Path("t.csv").write_text("id,x\na,\0b\nc,de\n\n")
    with pytest.raises(InputError, match="NUL bytes"):
        read_table(Path("t.csv"))


def test_words_are_levels_but_cannot_hide_a_numeric_column():
    assert column(["None", "#1", "#A", "Nat", ".5", "-"]).present("x").all()
    assert not column(["None"] * 9 + [1, 2]).is_numeric("x")
    assert column(["None"] * 9 + [1, 2, 3, 4, 5]).is_numeric("x")


@pytest.mark.parametrize(
    "text",
    [
        '"id" "score" "note"\n"1" "a" 1.5 "x y"\n"2" "b" 2 NA\n',
        '"id" "score" "note"\n"4" "a" 1,5 "5\\" tall"\n"9" "b" 2,0 "x"\n',
        "score\tid\n1\t1.5\ta\n2\t2\tb\n",
        '"id","score"\n"a","a",1.5\n"b","b",2\n',
        '"score" "sex"\n"a" 1.5 "F"\n"b" 2 "M"\n',
        '"","score"\n"a",1.5\n"b",2\n',
    ],
)
def test_row_names_from_r(text):
    Path("t.txt").write_text(text)
    found = cohort(Path("t.txt"))
    assert (found.ids, found.table.numbers("score").tolist()) == (["a", "b"], [1.5, 2])


@pytest.mark.parametrize("text", ["id,score\n1,17,5\n2,18,25\n", "id\tscore\na\t1\tF\nb\t2\tM\n"])
def test_other_short_headers_are_not_taken_for_row_names(text):
    Path("t.txt").write_text(text)
    with pytest.raises(InputError, match="3 cells, but the header"):
        cohort(Path("t.txt"))


@pytest.mark.parametrize("marks", [",.", ".,", " .", " ,", "\u00a0,", "\u202f,", "'.", "\u2019."])
def test_thousands_are_read_and_any_rows_of_them_are_copied_right(marks):
    typed = ["1,355,647.1", "-2,500", "1,234", "1.234", "987.5", "NA", "8,888"]
    table = column([c.translate(str.maketrans(",.", marks)) for c in typed], na_values=["8888"])
    expected = [1355647.1, -2500, 1234, 1.234, 987.5, np.nan, np.nan]
    np.testing.assert_array_equal(table.numbers("x"), expected)
    for row, value in enumerate(expected):
        np.testing.assert_array_equal(table.take([row]).numbers("x"), [value])
        np.testing.assert_array_equal(copied(table, [row]).numbers("x"), [value])


@pytest.mark.parametrize(
    "cells", [["1,234.5", "1.234,5"], ["1,234,567", "2,5"], ["1.234", "0,5"], ["1,234", "0.5"]]
)
def test_a_column_of_two_notations_is_refused_and_so_is_its_copy(cells):
    for table in (column(cells), copied(column(cells), [0, 1])):
        assert table.is_numeric("x")
        with pytest.raises(InputError, match="thousands or a decimal"):
            table.numbers("x")


def test_another_columns_thousands_cast_doubt_on_three_decimals():
    Path("t.csv").write_text("id;tiv;x\na;1.355.647;1.234\nb;1.400.000;987\n")
    with pytest.raises(InputError, match="thousands or a decimal"):
        read_table(Path("t.csv")).numbers("x")


@pytest.mark.parametrize(
    ("rest", "far"),
    [
        (range(10, 31), [888, 888]),
        (range(10, 31), [-99, 777, 888]),
        (range(10, 31), [99] * 12),
        (range(20, 71, 2), [345.5]),
        (range(1_350_000, 1_600_000, 10_000), [1500]),
        ([1, 2] * 10, [9]),
    ],
)
def test_far_out_values_are_named_and_the_advice_works(rest, far):
    cells = [*rest, -1, *far]
    with collected() as notices:
        column(cells, na_values=["-1"]).check_codes("x")
        (notice,) = notices
        codes = notice.partition("--na-values=")[2].removesuffix(".").split(",")
        table = column(cells, na_values=codes)
        table.check_codes("x")
    assert len(notices) == 1
    assert table.numbers("x")[table.present("x")].tolist() == list(rest)


def test_skewed_scores_and_two_groups_are_not_far_out():
    rng = np.random.default_rng(0)
    for draw in (rng.lognormal, rng.exponential, rng.normal, rng.poisson):
        assert not any(far_out(draw(1, size=40).astype(float)).any() for _ in range(50))
    assert not far_out(np.r_[rng.uniform(8, 10, 25), rng.uniform(60, 62, 15)]).any()


@pytest.mark.parametrize(
    "folder", [ROOT / "sample_data", pytest.param(PUBLIC, marks=needs_public_data)]
)
def test_clean_tables_draw_no_warning(folder):
    paths = list(folder.rglob("*.[ct]sv"))
    assert paths
    with collected() as notices:
        for path in paths:
            table = read_table(path, ["-9999"])
            for name in table.header:
                table.check_codes(name)
    # These public tables do have a 0 for a missing value, once each.
    filled_with_zero = (
        "lh_S_interm_prim-Jensen_thickness",
        "lh_S_temporal_transverse_thickness",
        "cosine00",
    )
    expected = tuple(f"'{name}': found 0 for 1 row" for name in filled_with_zero)
    assert [notice for notice in notices if not any(each in notice for each in expected)] == []
