"""Plain numbers skip the rules for odd cells, and mean the same as if they had not."""

from collections import Counter
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from fsgl_cli.errors import InputError
from fsgl_cli.io.tables import columns, outliers
from fsgl_cli.io.tables import table as table_module
from fsgl_cli.io.tables.cells import UNCOMPUTED, is_missing, level_key, number
from fsgl_cli.io.tables.reading import read_table
from tests.helpers import fsgl, write_tsv


@pytest.fixture
def calls(monkeypatch):
    """Count the calls of the functions whose cost would grow with the cells of a table."""
    counts = Counter()

    def count(module, name):
        function = getattr(module, name)

        def counting(*arguments):
            counts[name] += 1
            return function(*arguments)

        monkeypatch.setattr(module, name, counting)

    count(columns, "_parse_cell")
    count(table_module, "parse_column")
    count(outliers, "_is_far")
    return counts


def test_a_fit_parses_each_column_once_and_only_odd_cells_one_by_one(calls, normal):
    X = normal((300, 12)).round(4)
    frame = pd.DataFrame(X).add_prefix("roi")
    frame["id"] = np.arange(300)
    frame["y"] = X[:, 0] + normal(300)
    frame.loc[::50, "y"] = np.nan
    write_tsv(frame)
    fsgl(
        "fit --subjects subjects.tsv --columns roi* --outcome y --where roi0>-2 "
        "--na-values=-9999 --pair 1,0.5 --lambda 5 --out m"
    )
    assert 13 <= calls["parse_column"] <= frame.shape[1]
    assert calls["_parse_cell"] == 1  # the blank
    assert calls["_is_far"] < len(frame)


PLAIN = ["1", "-0", "+.5", "5.", "1E3", "007", "77.0", "7.7e1", "77.00000000000001", "77.000000001"]
ODD = ["", ".", "1-2", "e", "1e999", "inf", "nan", "1_000", "\u0661", "\u22123", "1,5", "1 2", "NA"]


@pytest.mark.parametrize("odd", ["2", *ODD])
@pytest.mark.parametrize("na_values", [(), ("77", "0", "e")])
def test_a_column_means_what_its_cells_mean_one_by_one(odd, na_values):
    cells = [*PLAIN, odd]
    na_keys = {level_key(code) for code in na_values}
    parsed = columns.parse_column(cells, na_keys, {})
    missing = [is_missing(cell, na_keys) for cell in cells]
    values = [None if is_missing(cell, na_keys) else number(cell) for cell in cells]
    assert parsed.is_missing.tolist() == missing
    np.testing.assert_array_equal(parsed.values, np.array(values, dtype=float))


@pytest.mark.parametrize("fault", ["three", UNCOMPUTED])
def test_a_subset_answers_only_for_its_own_rows(fault, calls):
    Path("t.csv").write_text(f"id,x\na,1\nb,2\nc,{fault}\nd,4\n")
    backwards = read_table(Path("t.csv")).take([3, 2, 1, 0])
    assert backwards.take([0, 2]).numbers("x").tolist() == [4, 2]
    with pytest.raises(InputError, match="line 4, column 'x'"):
        backwards.numbers("x")
    assert calls["parse_column"] == 1


def test_a_table_with_other_cells_is_parsed_afresh():
    Path("t.csv").write_text("id,x\na,1\nb,2\n")
    table = read_table(Path("t.csv")).take([1])
    assert table.numbers("x").tolist() == [2]
    assert replace(table, rows=[["b", "5"]]).numbers("x").tolist() == [5]


def test_passing_narrow_gaps_at_once_finds_the_same_outliers(monkeypatch):
    rng = np.random.default_rng(0)
    samples = [rng.standard_cauchy(30) ** power for power in (1, 2, 3) for _ in range(100)]
    quickly = [outliers.far_out(values) for values in samples]
    monkeypatch.setattr(outliers, "_past_narrow_gaps", lambda distinct, low, high: (low, high))
    assert np.array_equal(quickly, [outliers.far_out(values) for values in samples])
    assert 50 < np.any(quickly, axis=1).sum() < 250
