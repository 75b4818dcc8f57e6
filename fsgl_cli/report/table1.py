"""Table 1 of a paper: who the subjects were, in training and in the test set, or in each class."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from fsgl_cli.arrays import Array
from fsgl_cli.design.study_design import StudyDesign
from fsgl_cli.io.tables.cells import name_key
from fsgl_cli.model.covariates import VOLUME, Covariate
from fsgl_cli.report.blocks import TableBlock
from fsgl_cli.report.numbers import decimals_for, percent, with_decimals
from fsgl_cli.report.subjects import SubjectCounts
from fsgl_cli.text import shown

MOST_CLASSES = 6  # that get a column each
MOST_CODES = 5  # different whole numbers that are counted as levels, as those of a genotype are
UNREADABLE = "unreadable (see the report)"
_HEADINGS = {
    "characteristic": "Characteristic",
    "level": "",
    "all": "All",
    "training": "Training set",
    "test": "Test set",
    "missing": "Missing",
}
Row = dict[str, Any]


@dataclass(frozen=True)
class Quantity:
    """The statistics of some numbers."""

    mean: float
    sd: float | None  # None for a single number
    quartiles: tuple[float, ...]  # five, from the minimum to the maximum
    is_whole: bool  # every number is

    @classmethod
    def of(cls, values: Array) -> "Quantity":
        """Summarise one number or more."""
        return cls(
            mean=float(values.mean()),
            sd=float(values.std(ddof=1)) if len(values) > 1 else None,
            quartiles=tuple(np.quantile(values, [0, 0.25, 0.5, 0.75, 1]).tolist()),
            is_whole=bool(np.all(values == np.rint(values))),
        )

    def cells(self, decimals: int) -> dict[str, str]:
        """Return the table's cells, by the name of their statistic."""
        spread = "n/a" if self.sd is None else with_decimals(self.sd, decimals)
        low, first, median, third, high = (
            with_decimals(value, 0 if self.is_whole and value == round(value) else decimals)
            for value in self.quartiles
        )
        return {
            "mean (SD)": f"{with_decimals(self.mean, decimals)} ({spread})",
            "median (IQR)": f"{median} ({first} to {third})",
            "range": f"{low} to {high}",
        }


@dataclass(frozen=True)
class Summary:
    """Some values of one variable. A few whole numbers are both counted and averaged."""

    counts: dict[str, int] | None  # by level; None if the variable can only be a quantity
    quantity: Quantity | None  # None for text, or if there is no value
    n_missing: int


@dataclass(frozen=True)
class Characteristic:
    """One variable in one group of subjects, in each form that the table may need.

    The training set and the test set are described apart, and their rows must be of one form.
    """

    name: str
    is_text: bool
    of_scans: Summary
    of_people: Summary | None  # None if the variable changes within a person


@dataclass(frozen=True)
class SubjectGroup:
    """One column of the table."""

    counts: SubjectCounts
    characteristics: tuple[Characteristic, ...]


@dataclass(frozen=True)
class Description:
    """The subjects of one step."""

    everyone: SubjectGroup
    classes: dict[str, SubjectGroup]  # by their headings; empty unless the outcome has a few
    left_out: dict[str, int]  # rows of the table, by reason
    left_out_before_split: dict[str, int]  # which belong to neither training nor the test set
    unreadable: dict[str, str]  # the error of each column that could not be read, by its name


@dataclass(frozen=True)
class Variable:
    """A column of the subjects to describe."""

    column: Covariate
    order: tuple[str, ...] = ()  # of its levels; by default they are sorted
    may_be_codes: bool = True  # if it holds a few whole numbers

    def _summary(self, rows: Array) -> Summary:
        column = self.column
        values = column.values[rows[column.has_value[rows]]]
        n_missing = len(rows) - len(values)
        distinct = np.unique(column.values[column.has_value]).tolist()
        found = Counter(values.tolist())
        if column.categorical:
            by_level = {level: found[level] for level in self.order or distinct}
            return Summary(by_level, None, n_missing)
        counts = None
        are_few = len(distinct) <= MOST_CODES
        if self.may_be_codes and are_few and all(code == round(code) for code in distinct):
            counts = {str(round(code)): found[code] for code in distinct}
        return Summary(counts, Quantity.of(values) if len(values) else None, n_missing)

    def in_group(self, design: StudyDesign, rows: Array) -> Characteristic:
        """Summarise these rows. A value that never changes within a person counts once for each."""
        column = self.column
        name = column.name
        if column.of_map and column.of_map.measure == VOLUME:
            name += " in ml"
        of_scans = self._summary(rows)
        person = design.person
        of_people: Summary | None
        if person is None:
            of_people = of_scans
        elif person.is_divided_by(column.values.astype(str)):
            of_people = None
        else:
            of_people = self._summary(rows[np.unique(person.code[rows], return_index=True)[1]])
        return Characteristic(name, column.categorical, of_scans, of_people)


def describe(
    variables: Sequence[Variable],
    design: StudyDesign,
    classes: Covariate | None,
    left_out: Mapping[str, int],
    left_out_before_split: Mapping[str, int],
    unreadable: Mapping[str, str],
) -> Description:
    """Describe all the subjects of `design`, and those of each of the `classes`."""

    def group(rows: Array) -> SubjectGroup:
        characteristics = tuple(variable.in_group(design, rows) for variable in variables)
        return SubjectGroup(SubjectCounts.of(design.take(rows), len(rows)), characteristics)

    by_class = {}
    if classes is not None:
        levels = np.unique(classes.values[classes.has_value]).tolist()
        if len(levels) <= MOST_CLASSES:
            for level in levels:
                by_class[f"{classes.name} = {level}"] = group(
                    np.flatnonzero(classes.values == level)
                )
    everyone = group(np.arange(len(variables[0].column.values)))
    return Description(
        everyone, by_class, dict(left_out), dict(left_out_before_split), dict(unreadable)
    )


def _count_rows(groups: Mapping[str, SubjectGroup]) -> list[Row]:
    counts = {heading: group.counts for heading, group in groups.items()}
    unit_column = next(iter(counts.values())).unit_column
    numbers: dict[str, dict[str, int | None]] = {
        "People": {heading: each.n_people for heading, each in counts.items()},
        "Scans": {heading: each.n_rows for heading, each in counts.items()},
    }
    if any(each.n_units < each.n_people for each in counts.values()):
        name = f"Sets of {unit_column}" if unit_column else "Families"
        numbers[name] = {heading: each.n_units for heading, each in counts.items()}
        if unit_column:  # an older option does not say whether its sets are people
            del numbers["People"]
    if any(each.n_sites for each in counts.values()):
        numbers["Sites"] = {heading: each.n_sites for heading, each in counts.items()}
    return [{"characteristic": name, "level": "n", **cells} for name, cells in numbers.items()]


def _level_cells(counts: Mapping[str, int], levels: Sequence[str]) -> dict[str, str]:
    total = max(sum(counts.values()), 1)
    sizes = {level: counts.get(level, 0) for level in levels}
    return {level: f"{size:,} ({percent(size / total)}%)" for level, size in sizes.items()}


def _cells(summaries: Mapping[str, Summary], is_text: bool) -> dict[str, dict[str, str]]:
    """Return one variable's cells by group and then by row, in one form for all the groups.

    Numbers are levels if some group has them as text, or if all groups together have few of them.
    """
    counts = {key: each.counts for key, each in summaries.items() if each.counts is not None}
    levels = list(dict.fromkeys(level for each in counts.values() for level in each))
    if not is_text:
        levels.sort(key=int)
        if len(counts) < len(summaries) or len(levels) > MOST_CODES:
            counts = {}
    cells = {key: _level_cells(each, levels) for key, each in counts.items()}
    quantities = {
        key: each.quantity for key, each in summaries.items() if each.quantity and key not in counts
    }
    if quantities:
        first = next(iter(quantities.values()))
        decimals = decimals_for(first.sd or abs(first.mean))
        cells |= {key: each.cells(decimals) for key, each in quantities.items()}
    return cells


def _variable_rows(in_groups: Mapping[str, Characteristic], disjoint: Sequence[str]) -> list[Row]:
    """Return the rows of one variable. Missing values are summed over the `disjoint` groups."""
    name = next(iter(in_groups.values())).name
    summaries = {key: each.of_people for key, each in in_groups.items() if each.of_people}
    if len(summaries) < len(in_groups):
        name += " (of scans)"
        summaries = {key: each.of_scans for key, each in in_groups.items()}
    cells = _cells(summaries, any(each.is_text for each in in_groups.values()))
    levels = dict.fromkeys(level for each in cells.values() for level in each)
    rows: list[Row] = [
        {"characteristic": name, "level": level}
        | {key: each.get(level) for key, each in cells.items()}
        for level in levels or ["n"]
    ]
    rows[0]["missing"] = sum(summaries[key].n_missing for key in disjoint if key in summaries)
    return rows


def _characteristic_rows(
    groups: Mapping[str, SubjectGroup], sets: Mapping[str, Description]
) -> list[Row]:
    """Return the rows of every variable, with a word in each set that could not read it."""
    by_name: dict[str, dict[str, Characteristic]] = {}
    for heading, group in groups.items():
        for each in group.characteristics:
            by_name.setdefault(name_key(each.name), {})[heading] = each
    rows = {key: _variable_rows(in_groups, list(sets)) for key, in_groups in by_name.items()}
    for heading, described in sets.items():
        for name in described.unreadable:
            own = rows.setdefault(name_key(name), [{"characteristic": name, "level": "n"}])
            for row in own:
                row |= {heading: UNREADABLE, "missing": None}
    return [row for own in rows.values() for row in own]


def _left_out_rows(sets: Sequence[Description]) -> list[Row]:
    """Return a row for each reason. Training and test share what was left out before the split."""
    counts = Counter(sets[0].left_out_before_split)
    for each in sets:
        counts.update(each.left_out)
    return [
        {"characteristic": "Scans left out", "level": reason, "missing": count}
        for reason, count in counts.items()
    ]


def table1(training: Description | None, test: Description | None) -> list[Row]:
    """Return the rows of table1.tsv, which all have the same keys. One argument may be None."""
    sets = {name: each for name, each in (("training", training), ("test", test)) if each}
    if test is None and training is not None:
        sets = {"all": training}
    groups = {name: each.everyone for name, each in sets.items()}
    if len(sets) == 1:
        groups |= next(iter(sets.values())).classes
    rows = [
        *_count_rows(groups),
        *_characteristic_rows(groups, sets),
        *_left_out_rows(list(sets.values())),
    ]
    blank = dict.fromkeys(["characteristic", "level", *groups, "missing"])
    return [blank | row for row in rows]


def reading_errors(*sets: Description | None) -> list[str]:
    """Return a sentence on each column that some set could not read."""
    sentences = [
        f"'{name}' could not be described, and the model does not use it: {error}"
        for each in sets
        if each
        for name, error in each.unreadable.items()
    ]
    return list(dict.fromkeys(sentences))


def table1_block(rows: Sequence[Row], notes: Sequence[str]) -> TableBlock:
    """Return the table as a report shows it, with each variable's name in its first row only."""
    headings = [_HEADINGS.get(key, key) for key in rows[0]]
    cells = [["" if value is None else shown(value) for value in row.values()] for row in rows]
    for line, row, previous in zip(cells[1:], rows[1:], rows, strict=False):
        if row["characteristic"] == previous["characteristic"]:
            line[0] = ""
    caption = (
        "The subjects who were analysed (table1.tsv). A level has its number, and its percentage "
        "of those who have a value. IQR is the interquartile range. Any scans that were left out "
        "are counted only in the last rows."
    )
    caption = " ".join([caption, *notes])
    return TableBlock(
        headings, cells, [key in ("characteristic", "level") for key in rows[0]], caption
    )
