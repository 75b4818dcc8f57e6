"""The further tables of --join, whose columns are added to the table of subjects."""

import re
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from fsgl_cli.errors import InputError, counted, listing
from fsgl_cli.io.selectors import split_selector
from fsgl_cli.io.tables.cells import level_key, name_key, number
from fsgl_cli.io.tables.ids import match_ids, session_column, session_key
from fsgl_cli.io.tables.reading import TableFile, parse_table
from fsgl_cli.io.tables.remarks import without_remarks
from fsgl_cli.io.tables.subjects import USUAL_IDS, Cohort, usual_id_column
from fsgl_cli.io.tables.table import OF_TABLE, JoinedColumns, Table
from fsgl_cli.notices import notify
from fsgl_cli.options.subjects import Subjects
from fsgl_cli.options.values import InMemory, Input, Template

Reader = Callable[[Input], TableFile]
_ONE_SUBJECTS_FILE = re.compile(r"(sub-[A-Za-z0-9+]+)_(\w+)\.tsv")  # as sub-01_sessions.tsv


# Reading


def _sources(table: Table, template: Template) -> dict[Input, set[str]]:
    """Return the files that one --join names, each with the IDs whose rows led to it."""
    if template.listed:
        return {source: set() for source in template.listed}
    if not template.columns:
        return {template.fill(str, table.folder): set()}
    everyone = Cohort(table, table.id_column, np.arange(len(table)), table)
    paths = everyone.files(template)
    owners: dict[Input, set[str]] = defaultdict(set)
    for name, path in zip(everyone.ids, paths, strict=True):
        if split_selector(path)[0].is_file():
            owners[path].add(name)
    if not owners:
        raise InputError(f"--join {template.text}: no subject has such a file, as {paths[0]}.")
    return owners


def _column_of_ids(further: Table, table: Table) -> str | None:
    """Return the column of a further table that holds the IDs of `table`, if one does."""
    if further.has(table.id_column):
        return further.header[further.index(table.id_column)]
    usual = usual_id_column(further)
    if usual:
        return usual
    # Bare numbers could match by chance, as an age or a row's number would.
    ids = {name for name in table.text(table.id_column) if name and number(name) is None}
    found = []
    for column, name in enumerate(further.header):
        cells = {row[column] for row in further.rows}
        if 2 * len(cells & ids) > min(len(cells), len(ids)):
            found.append(name)
    return found[0] if len(found) == 1 else None


def _read(source: Input, owners: set[str], table: Table, options: Subjects, read: Reader) -> Table:
    """Return one further table, with a column of IDs even if only its path tells whose it is."""
    sheet = None
    if isinstance(source, Path):
        source, sheet = split_selector(source)
    expected = [table.id_column, "participant_id", *USUAL_IDS]
    further = parse_table(read(source), options.na_values, expected, sheet, options.encoding)
    id_column = _column_of_ids(further, table)
    if id_column:
        return without_remarks(replace(further, id_column=id_column), id_column)
    in_name = _ONE_SUBJECTS_FILE.fullmatch(source.name)
    if len(owners) == 1:
        (owner,) = owners
    elif in_name:
        owner = in_name[1]
    else:
        raise InputError(
            f"{source}: --join finds no column of IDs among {listing(further.header)}. Name that "
            f"column '{table.id_column}', as in {table.path}."
        )
    return replace(
        further,
        header=(table.id_column, *further.header),
        rows=tuple((owner, *row) for row in further.rows),
        id_column=table.id_column,
    )


def _other_columns(table: Table) -> set[str]:
    return {name_key(name) for name in table.header if name and name != table.id_column}


def _in_stacks(tables: Sequence[Table]) -> list[list[Table]]:
    """Group the tables that continue each other: they share a column, and no subject."""
    stacks: list[list[Table]] = []
    ids_of_stacks: list[set[str]] = []
    for table in tables:
        ids = set(table.text(table.id_column))
        for stack, stacked_ids in zip(stacks, ids_of_stacks, strict=True):
            if ids.isdisjoint(stacked_ids) and _other_columns(table) & _other_columns(stack[0]):
                stack.append(table)
                stacked_ids |= ids
                break
        else:
            stacks.append([table])
            ids_of_stacks.append(ids)
    return stacks


def _stacked(tables: Sequence[Table]) -> Table:
    """Return the rows of these tables as one table, with the columns of them all."""
    first = tables[0]
    if len(tables) == 1:
        return first
    id_key = name_key(first.id_column)
    header = {id_key: first.id_column}  # by `name_key`
    cells_of_rows = []
    places = []
    for table in tables:
        positions = {name_key(name): table.index(name) for name in table.header if name}
        positions[id_key] = positions.pop(name_key(table.id_column))
        for key, position in positions.items():
            header.setdefault(key, table.header[position])
        for row, cells in enumerate(table.portable_rows(positions[id_key])):
            cells_of_rows.append({key: cells[position] for key, position in positions.items()})
            places.append(table.place(row, table.id_column))
    names = tuple(header.values())
    share_codes = all(table.codes == first.codes for table in tables)
    return replace(
        first,
        header=names,
        rows=tuple(tuple(cells.get(key, "") for key in header) for cells in cells_of_rows),
        lines=tuple(place.line for place in places),
        decimal_comma=False,
        respelt={},
        codes=first.codes if share_codes else {},
        joins=(JoinedColumns(frozenset(names), tuple(places), decimal_comma=False),),
    )


# Pairing the rows


def _rows_by_id(table: Table, further: Table) -> dict[str, list[int]]:
    """Return the rows of the further table for each ID of `table`. Exact copies count once."""
    ids = [name for name in table.text(table.id_column) if name]
    further_ids = further.text(further.id_column)
    sources = f"{table.path} and {further.path}"
    spelling = match_ids(ids, [name for name in further_ids if name], sources)
    if not spelling:
        raise InputError(
            f"{sources} have no ID in common: '{table.id_column}' has {listing(ids, 3)}, and "
            f"'{further.id_column}' has {listing(further_ids, 3)}. Spell the IDs alike."
        )
    distinct_rows: dict[str, dict[tuple[str, ...], int]] = defaultdict(dict)
    for row, name in enumerate(further_ids):
        distinct_rows[name].setdefault(tuple(further.rows[row]), row)
    return {name: list(distinct_rows[other].values()) for name, other in spelling.items()}


def _sessions(table: Table, column: str) -> list[str]:
    return [session_key(level) for level in table.levels(column).tolist()]


def _check_sessions(table: Table, column: str, further: Table, further_column: str) -> None:
    """Refuse two columns of sessions that share no value, and warn if their names differ."""
    sources = f"{table.path} and {further.path}"
    shared = set(_sessions(table, column)) & set(_sessions(further, further_column))
    if not shared - {""}:
        here = listing(dict.fromkeys(table.levels(column)), 4)
        there = listing(dict.fromkeys(further.levels(further_column)), 4)
        raise InputError(
            f"{sources} have no session in common: '{column}' has {here}, and '{further_column}' "
            f"has {there}. Spell them alike, or rename '{further_column}' to join by ID alone."
        )
    if name_key(column) != name_key(further_column):
        notify(
            f"{sources}: '{column}' and '{further_column}' are taken for the same sessions. If "
            "they are not, rename one, or the wrong rows will be joined."
        )


def _several_rows_error(further: Table, name: str, rows: Sequence[int], remedy: str) -> InputError:
    places = [further.place(row, further.id_column) for row in rows]
    return InputError(
        f"{places[0].path}: lines {listing(place.line for place in places)} are all of {name}, so "
        f"--join cannot tell which is meant. {remedy}"
    )


def _matching_rows(
    table: Table, column: str | None, further: Table, further_column: str | None
) -> list[list[int]]:
    """Return the rows of the further table that go with each row of `table`.

    The two columns are those of the sessions. A row has several matches only if the further table
    alone has sessions.
    """
    ids = table.text(table.id_column)
    rows_of = _rows_by_id(table, further)
    matches = [rows_of.get(name, []) for name in ids]
    further_sessions = _sessions(further, further_column) if further_column else [""] * len(further)
    if column and further_column:
        _check_sessions(table, column, further, further_column)
        for row, session in enumerate(_sessions(table, column)):
            matches[row] = [other for other in matches[row] if further_sessions[other] == session]
    seen = set()
    for name, rows in zip(ids, matches, strict=True):
        if len({further_sessions[row] for row in rows}) < len(rows):
            remedy = "Keep one row for each subject and session."
            if not further_column:
                remedy = f"Keep one, or name the column of sessions '{column or 'session_id'}'."
            raise _several_rows_error(further, name, rows, remedy)
        if len(rows) > 1 and name in seen:
            remedy = f"Give {table.path} a column '{further_column}' too."
            raise _several_rows_error(further, name, rows, remedy)
        seen.add(name)
    return matches


# Adding the columns


def _label(source: Input) -> str:
    """Return a short name for a table, to tell its column from a namesake in another."""
    if isinstance(source, InMemory):
        return re.sub(r"\W", "", source.name)
    in_name = _ONE_SUBJECTS_FILE.fullmatch(source.name)
    return in_name[2] if in_name else re.sub(r"[\s,=<>!]+", "_", source.stem)


def _meanings(table: Table, column: int, rows: Sequence[int]) -> list[str]:
    """Return what these rows of a column hold, whatever the spelling, with "" where missing."""
    respelt = table.respelt.get(table.header[column], {})
    cells = [table.rows[row][column] for row in rows]
    plain = [respelt.get(cell, cell) for cell in cells]
    return ["" if table.is_missing(cell) else level_key(cell) for cell in plain]


def _with_columns(
    table: Table, source: Table, columns: Sequence[tuple[int, str]], rows: Sequence[int | None]
) -> Table:
    """Return the table with these columns of `source`, each given by its position and new name.

    `rows` holds the row of `source` for each row of the table, or None to leave it blank.
    """
    if not columns:
        return table
    blank = [""] * len(source.header)
    longer_rows = []
    for cells, row in zip(table.rows, rows, strict=True):
        added = blank if row is None else source.rows[row]
        longer_rows.append((*cells, *(added[position] for position, _ in columns)))
    renamed = {name: source.header[position] for position, name in columns}
    an_old_name = next(iter(renamed.values()))
    places = tuple(None if row is None else source.place(row, an_old_name) for row in rows)
    joined = JoinedColumns(frozenset(renamed), places, source.has_decimal_commas(an_old_name))
    notes = {}
    for field in ("respelt", "codes", "non_answers"):
        of_source = getattr(source, field)
        carried = {name: of_source[old] for name, old in renamed.items() if old in of_source}
        notes[field] = getattr(table, field) | carried
    return replace(
        table,
        header=(*table.header, *(name for _, name in columns)),
        rows=tuple(longer_rows),
        joins=(*table.joins, joined),
        **notes,
    )


def _with_table(table: Table, further: Table) -> Table:
    """Return the table with the columns of one further table.

    If both have a column and they differ in it, the bare name can no longer be used, since it now
    stands twice. Each table's values are added under a name such as age@sessions.
    """
    column = session_column(table, further)
    further_column = session_column(further, table)
    matches = _matching_rows(table, column, further, further_column)
    ids = table.text(table.id_column)
    unmatched = [name for name, rows in zip(ids, matches, strict=True) if name and not rows]

    own_rows: list[int] = []
    further_rows: list[int | None] = []
    for row, rows in enumerate(matches):
        own_rows += [row] * max(len(rows), 1)
        further_rows += rows or [None]
    table = table.take(own_rows)
    paired = {row: other for row, other in enumerate(further_rows) if other is not None}

    keys = [further.id_column, further_column] if column else [further.id_column]
    added = []
    for position, name in enumerate(further.header):
        if not name or name in keys:
            continue
        namesakes = table.positions_of(name)
        if not namesakes:
            added.append((position, name))
            continue
        values = _meanings(further, position, list(paired.values()))
        if any(_meanings(table, namesake, list(paired)) == values for namesake in namesakes):
            continue
        if len(namesakes) == 1:
            own_name = table.header[namesakes[0]]
            own_label = _label(table.place(min(paired), own_name).path)
            copy = [(namesakes[0], f"{own_name}{OF_TABLE}{own_label}")]
            table = _with_columns(table, table, copy, range(len(table)))
        added += [(position, name), (position, f"{name}{OF_TABLE}{_label(further.path)}")]
    if unmatched and added:
        notify(
            f"{further.path} has nothing to join to {counted(len(unmatched), 'row')} of "
            f"{table.path}: {listing(dict.fromkeys(unmatched))}. Its columns are blank there. To "
            "leave these rows out, name one of its columns in --require."
        )
    return _with_columns(table, further, added, further_rows)


def with_joins(table: Table, options: Subjects, read: Reader) -> Table:
    """Return the table of subjects with the columns of the tables of --join.

    Rows are paired by ID, and by session if both tables have one. If only the further table has
    sessions, a subject gets a row for each. No subject is added. `read` gives a file's bytes.
    """
    tables = []
    for template in options.join:
        for source, owners in _sources(table, template).items():
            tables.append(_read(source, owners, table, options, read))
    for stack in _in_stacks(tables):
        table = _with_table(table, _stacked(stack))
    return replace(table, joined_files=tuple(dict.fromkeys(further.path for further in tables)))
