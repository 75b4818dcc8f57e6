"""Which subjects a command works on. Every row that is left out is accounted for."""

import re
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from fsgl_cli.arrays import Array
from fsgl_cli.errors import InputError, Problems, counted, listing
from fsgl_cli.io import hemispheres
from fsgl_cli.io.files import nearest
from fsgl_cli.io.tables.carry_over import advice_for_blanks
from fsgl_cli.io.tables.conditions import comparisons, meeting
from fsgl_cli.io.tables.ids import bare_id, bids_label, mention_spellings, session_column
from fsgl_cli.io.tables.keyed import items_of_rows
from fsgl_cli.io.tables.layout import ROW_NAMES
from fsgl_cli.io.tables.reading import TableFile, parse_table
from fsgl_cli.io.tables.remarks import without_remarks
from fsgl_cli.io.tables.row_labels import RowLabels
from fsgl_cli.io.tables.table import Table
from fsgl_cli.io.tables.writing import rows_bytes
from fsgl_cli.notices import notify
from fsgl_cli.options.subjects import Subjects
from fsgl_cli.options.values import Input, Keys, RowCondition, Template

USUAL_IDS = ("subject_id", "sub_id", "subjectid", "subid", "subject", "participant", "id", "eid")
# The heading above the IDs from aparcstats2table and asegstats2table.
_FREESURFER_IDS = re.compile(r"[lr]h\.(aparc|BA)\S*\.[a-z]+|Measure:\w+")


def _absent_files(inputs: Iterable[Input]) -> list[Path]:
    return [path for path in inputs if isinstance(path, Path) and not hemispheres.exists(path)]


@dataclass(frozen=True)
class Cohort:
    """The rows of the table of subjects that are still in use, and why the others are not."""

    table: Table
    id_column: str
    positions: Array  # in `whole`
    whole: Table  # as read and joined
    left_out: tuple[tuple[str, str], ...] = ()  # ID and reason
    on_mesh: bool = False  # then {hemi} means the hemispheres, even beside a column of that name
    person_column: str | None = None  # of --person
    n_left_out_before_split: int = 0  # the first of `left_out`, if there is a test set

    def __len__(self) -> int:
        return len(self.table)

    @property
    def n_rows(self) -> int:
        """The number of rows in the table as it was read."""
        return len(self.whole)

    @property
    def n_rows_in_file(self) -> int:
        """The number of rows in the file of --subjects, of which --join may have repeated some."""
        return len(set(self.whole.lines))

    @property
    def rows_in_file(self) -> Array:
        """Each subject's row in that file, shape (n,), for maps that come in the table's order."""
        return np.asarray(np.unique(self.whole.lines, return_inverse=True)[1][self.positions])

    @property
    def ids(self) -> list[str]:
        """Each row's ID, as it was typed."""
        return self.table.text(self.id_column)

    def among(self, positions: Array | None) -> Array:
        """Return which rows have one of these positions in the table as read, shape (n,)."""
        return np.isin(self.positions, () if positions is None else positions)

    def identifying(self) -> dict[str, list[Any]]:
        """Return the columns that tell the rows apart in a result."""
        columns: dict[str, list[Any]] = {"participant_id": self.ids}
        if len(set(self.ids)) < len(self):
            columns["row"] = (self.positions + 1).tolist()
        return columns

    def row_labels(self) -> RowLabels:
        """Return what finds these rows again in another result or table."""
        return RowLabels.of(self.table, self.id_column, self.positions)

    def take(self, keep: Array) -> "Cohort":
        """Return the cohort of the rows that `keep`, a mask of shape (n,), marks."""
        rows = np.flatnonzero(keep)
        return replace(self, table=self.table.take(rows), positions=self.positions[rows])

    def counted(self, marked: Array) -> str:
        """Count the rows of an (n,) mask, as in '7 subjects', or '7 scans of 3 people'."""
        n_rows = int(np.sum(marked))
        column = self.person_column or self.id_column
        if not self.whole.has(column):
            return counted(n_rows, "subject")
        everyone = self.whole.levels(column)
        known = everyone[everyone != ""]
        if len(set(known)) == len(known):
            return counted(n_rows, "subject")
        people = set(everyone[self.positions[marked]])
        if "" in people:
            return counted(n_rows, "scan")
        noun = "person" if len(people) == 1 else "people"
        return f"{counted(n_rows, 'scan')} of {len(people):,} {noun}"

    def leave_out(self, drop: Array, reason: str, warn: bool = True, advice: str = "") -> "Cohort":
        """Return the cohort without the rows that `drop` marks, and record why.

        `reason` follows the word "with", as "no image" does. `advice` ends the message.
        """
        ids = [name for name, dropped in zip(self.ids, drop, strict=True) if dropped]
        if len(ids) == len(self):
            raise InputError(
                f"{self.table.path}: no subject is left; the last {len(ids)} had {reason}.{advice}"
            )
        if ids and warn:
            notify(
                f"Left out {self.counted(drop)} with {reason}: {listing(ids)}.{advice} "
                "Your sample is smaller than your table, so report this."
            )
        return replace(self.take(~drop), left_out=self.left_out + tuple((i, reason) for i in ids))

    def _advice_for_blanks(self, column: str) -> str:
        """Return what to do if those who lack a value have it on another of their rows."""
        blank = self.positions[~self.table.present(column)].tolist()
        return advice_for_blanks(self.whole, column, self.person_column or self.id_column, blank)

    def _with_values(self, column: str) -> "Cohort":
        blank = ~self.table.present(column)
        advice = self._advice_for_blanks(column)
        return self.leave_out(blank, f"no value for '{column}'", advice=advice)

    def complete(self, columns: Iterable[str]) -> "Cohort":
        """Return the cohort without the subjects who lack a value in one of these columns."""
        cohort = self
        problems = Problems()
        for name in columns:
            with problems.caught():
                cohort = cohort._with_values(name)
                self.table.check_codes(name)
        problems.raise_any()
        return cohort

    def with_any_of(self, columns: Sequence[str]) -> "Cohort":
        """Return the cohort without the subjects who lack a value in all of these columns."""
        has_any = np.any([self.table.present(name) for name in columns], axis=0)
        return self.leave_out(~has_any, f"no value for any of {listing(map(repr, columns))}")

    def comparable(self, conditions: Sequence[RowCondition]) -> "Cohort":
        """Return the cohort without those who lack a value that `!=`, `<` or the like compares."""
        cohort = self
        for test in comparisons(self.table, conditions):
            if not test.is_equality:
                cohort = cohort._with_values(test.column)
        return cohort

    def matching(self, conditions: Sequence[RowCondition], option: str) -> Array:
        """Return which rows meet the conditions of `option`, shape (n,)."""
        tests = comparisons(self.table, conditions)
        met = meeting(self.table, tests, self.id_column, option)
        for column in dict.fromkeys(test.column for test in tests if test.is_equality):
            # Merged cells leave such blanks in a CSV. Beside a single level, they mean "no".
            blank = ~self.table.present(column) & ~met
            if blank.any() and len(set(self.table.levels(column)) - {""}) > 1:
                notify(
                    f"{self.table.path}: '{column}' has no value for "
                    f"{self.counted(blank)}, who therefore do not match {option}: "
                    f"{listing(np.array(self.ids)[blank])}. Fill it in, or leave them out by "
                    f"naming it in --require.{self._advice_for_blanks(column)}"
                )
        return met

    def where(self, conditions: Sequence[RowCondition]) -> "Cohort":
        """Return the cohort of the rows that meet the conditions of --where.

        Equalities are applied first, so that the values of other rows need not be comparable.
        """
        reason = f"no match for {' '.join(map(str, conditions))}"
        equalities = [test for test in comparisons(self.table, conditions) if test.is_equality]
        equal = meeting(self.table, equalities, self.id_column, "--where")
        advice = ""
        if not equal.any():
            columns = dict.fromkeys(test.column for test in equalities)
            advice = "".join(map(self._advice_for_blanks, columns))
        cohort = self.leave_out(~equal, reason, warn=False, advice=advice).comparable(conditions)
        others = [test for test in comparisons(self.table, conditions) if not test.is_equality]
        keep = meeting(cohort.table, others, self.id_column, "--where")
        return cohort.leave_out(~keep, reason, warn=False)

    def as_meant(self, template: Template) -> Template:
        """Return the template with {hemi} kept for the hemispheres, unless it means a column."""
        is_column = self.table.has(hemispheres.PLACEHOLDER) and not self.on_mesh
        return template if is_column else template.keeping(hemispheres.PLACEHOLDER)

    def paths(self, template: Template) -> list[Input]:
        """Return each row's file, or its image in memory."""
        if template.keys:
            return self._keyed_inputs(template, template.keys)
        count = len(template.listed)
        if count not in (0, 1, self.n_rows_in_file):
            raise InputError(
                f"{template.text}: {counted(count, 'image')}, but {self.table.path} has "
                f"{self.n_rows_in_file} rows. Give an image for each row, before any choice of "
                "rows."
            )
        if count:
            return [template.listed[row % count] for row in self.rows_in_file]
        return list(self.files(template))

    def _keyed_inputs(self, template: Template, keys: Keys) -> list[Input]:
        """Return each row's item of a Series or a dictionary, or else a path to nothing."""
        pairing = items_of_rows(self.whole, self.id_column, keys, template.text)
        items = [pairing[row] for row in self.positions]
        uses = Counter(items)
        del uses[None]
        shared = [name for name, item in zip(self.ids, items, strict=True) if uses[item] > 1]
        if shared:
            raise InputError(
                f"{template.text}: one item would serve several rows of "
                f"{listing(dict.fromkeys(shared))}. Key the items by (ID, session), or give a list "
                "in the table's order."
            )
        return [
            Path(f"{template.text} has no item for it") if item is None else template.listed[item]
            for item in items
        ]

    def files(self, template: Template) -> list[Path]:
        """Return each row's file, for a template that is text and lists nothing in memory."""
        template = self.as_meant(template)
        columns = {name: self.table.text(name) for name in template.columns}
        respelt: dict[str, str] = {}
        paths = []
        for row in range(len(self)):
            cells = {name: column[row] for name, column in columns.items()}
            paths.append(self._path(template, cells, self.table.folder_for(template, row), respelt))
        mention_spellings(f"{self.table.path} and {template.text}", respelt)
        return paths

    @cached_property
    def _bids_labels(self) -> dict[str, str]:
        """The BIDS label of each ID that shares its label with no other."""
        labels = {name: bids_label(name) for name in self.whole.text(self.id_column)}
        uses = Counter(labels.values())
        return {name: label for name, label in labels.items() if uses[label] == 1}

    def _path(
        self, template: Template, cells: dict[str, str], folder: Path, respelt: dict[str, str]
    ) -> Path:
        """Return the file that a template gives for one row's cells.

        If the ID as typed leads to no file, its BIDS label may. Such IDs are added to `respelt`.
        """
        path = template.fill(cells.__getitem__, folder, hemispheres.exists)
        if hemispheres.exists(path) or template.is_cell:
            return path
        id_at = self.table.index(self.id_column)
        for column, name in cells.items():
            if self.table.index(column) != id_at or not self._bids_labels.get(name):
                continue
            label = self._bids_labels[name]
            for spelt in (label, f"sub-{label}"):
                other = template.fill((cells | {column: spelt}).__getitem__, folder)
                if hemispheres.exists(other):
                    respelt[name] = spelt
                    return other
        return path

    def has_files(self, templates: Iterable[Template]) -> Array:
        """Return which rows have a file for every template, shape (n,)."""
        found = [list(map(hemispheres.exists, self.paths(template))) for template in templates]
        return np.asarray(np.all(found, axis=0))

    def with_files(self, templates: Iterable[Template], skip_missing: bool) -> "Cohort":
        """Return the cohort of those who have all their files.

        Anyone who lacks one is refused, or with `skip_missing` is left out.
        """
        paths = [self.paths(template) for template in templates]
        absent = [_absent_files(row) for row in zip(*paths, strict=True)]
        if not any(absent):
            return self
        if skip_missing and not all(absent):
            return self.leave_out(np.array([bool(row) for row in absent]), "no image")
        lines = [f"{name}: {row[0]}" for name, row in zip(self.ids, absent, strict=True) if row]
        summary = f"{self.table.path}: no image for {len(lines)} of {counted(len(self), 'subject')}"
        remedy = "--skip-missing goes on without them."
        if all(absent):
            remedy = f"Check the template.{nearest(absent[0][0])}"
            if len(lines) > 50:
                lines = lines[:5]
        raise InputError("\n    ".join([f"{summary}. {remedy}", *lines]))

    def left_out_table(self) -> bytes:
        """Return a TSV file of the subjects who were left out, with the reason for each."""
        return rows_bytes(("participant_id", "reason"), self.left_out)


def _with_usual_names(table: Table) -> list[str]:
    return [table.header[table.index(name)] for name in USUAL_IDS if table.has(name)]


def usual_id_column(table: Table) -> str | None:
    """Return the column whose name says that it holds the IDs, or None if that is in doubt."""
    if table.has("participant_id"):
        return table.header[table.index("participant_id")]
    found = _with_usual_names(table)
    if found:
        agree = all(table.text(name) == table.text(found[0]) for name in found)
        return found[0] if agree else None
    if table.has(ROW_NAMES) and not all(map(str.isdigit, table.text(ROW_NAMES))):
        return table.header[table.index(ROW_NAMES)]
    return table.header[0] if _FREESURFER_IDS.fullmatch(table.header[0]) else None


def _id_column(table: Table, given: str | None) -> str:
    """Return the name of the column of IDs: the one given, or else one with a usual name."""
    if given:
        return table.header[table.index(given)]
    usual = table.id_column or usual_id_column(table)  # a joined table may bring other such names
    if usual:
        return usual
    found = _with_usual_names(table)
    what = f"{listing(found)} could each be the ID" if found else "no column 'participant_id'"
    raise InputError(
        f"{table.path}: {what}. Name one with --id-column; it has {listing(table.header)}."
    )


def _are_scans(cohort: Cohort, columns: Sequence[str]) -> bool:
    """Return whether one of these columns gives all the rows of each ID to one person."""
    ids = cohort.ids
    for column in columns:
        # A row without a value is a person of its own.
        people = [key or row for row, key in enumerate(cohort.table.level_keys(column))]
        if len(set(zip(ids, people, strict=True))) == len(set(ids)):
            return True
    return False


def person_column(table: Table, options: Subjects) -> str | None:
    """Return the column of --person, if the command has that option and the table that column."""
    name: str | None = getattr(options, "person", None)
    return name if name and table.has(name) else None


def cohort_of(table: Table, options: Subjects, people: Sequence[str] = ()) -> Cohort:
    """Return the cohort of a table's rows that match --where, with their IDs checked.

    An ID may repeat only if its rows are one person's, by the options' person column or by one of
    the columns `people`.
    """
    scans_of = [*getattr(options, "scan_columns", ()), *filter(table.has, people)]
    cohort = Cohort(table, _id_column(table, options.id_column), np.arange(len(table)), table)
    on_mesh = getattr(options, "mesh", None) is not None
    cohort = replace(cohort, on_mesh=on_mesh, person_column=person_column(table, options))
    if options.where:
        cohort = cohort.where(options.where)
    if options.require_any:
        cohort = cohort.with_any_of(options.require_any)
    ids = cohort.ids
    lines = cohort.table.lines
    if "" in ids:
        raise InputError(
            f"{table.path}, line {lines[ids.index('')]}: '{cohort.id_column}' is blank."
        )
    repeated = [name for name, count in Counter(ids).items() if count > 1]
    if repeated and not _are_scans(cohort, scans_of):
        own_lines = [line for line, name in zip(lines, ids, strict=True) if name == repeated[0]]
        cause = f"the first on lines {listing(own_lines)}"
        if len(set(own_lines)) == 1:
            cause = f"--join gave a row for each '{session_column(table)}'"
        message = (
            f"{table.path}: duplicate IDs in '{cohort.id_column}': {listing(repeated)} ({cause}). "
            "Keep one row a subject, or choose rows with --where."
        )
        if hasattr(options, "person"):
            message += f" If they are scans of one person, give --person {cohort.id_column}."
        raise InputError(message)
    spellings = Counter(map(bare_id, set(ids)))
    alike = [name for name in dict.fromkeys(ids) if spellings[bare_id(name)] > 1]
    if alike:
        notify(
            f"{table.path}: the IDs {listing(alike)} look alike, and count as different subjects. "
            "If they are one person, scores can be too good. Then keep one row, or use --person."
        )
    return cohort


def parse_subjects(file: TableFile, options: Subjects) -> Table:
    """Return the table of subjects, without rows of units, totals or notes, for `cohort_of`."""
    names = [options.id_column] if options.id_column else ["participant_id", *USUAL_IDS]
    table = parse_table(file, options.na_values, names, options.sheet, options.encoding)
    id_column = _id_column(table, options.id_column)
    return without_remarks(replace(table, id_column=id_column), id_column)
