"""Warn of people who were scanned several times, when no option says so."""

import re
import shlex
from collections.abc import Sequence

import numpy as np

from fsgl_cli.design.grouping import Grouping
from fsgl_cli.design.study_design import StudyDesign
from fsgl_cli.errors import counted
from fsgl_cli.io.tables.cells import name_key
from fsgl_cli.io.tables.subjects import Cohort
from fsgl_cli.notices import notify
from fsgl_cli.report.cautions import RepeatedPeople

FEWEST_PEOPLE = 4  # a column called 'patient' with fewer values is a diagnosis
_PERSON_COLUMN = re.compile(
    r"(src_)?(participant|subject|subj|sub|person|patient|individual|animal)"
    r"_?(id|key|code|no|nr|num|number|label|name)?|id|[eipr]id|pt_?id|pat_?id|guid"
)
# The person in sub-01_ses-2, in a path with such a name, or in OASIS's OAS30001_MR_d0129.
_PERSON_IN_SCAN_NAME = re.compile(
    r"(?<![a-z])sub-[a-z0-9]+(?=[_/]ses-)|^.+?(?=[_-](ses|visit|run|tp|mr)[_-]?d?\d+)",
    re.IGNORECASE,
)


def _n_people_at_risk(people: Sequence[str], design: StudyDesign) -> int:
    """Count the people whose rows can land on both sides of a split.

    `people` names the person in each row, and has "" where the person is unknown.
    """
    if len(set(people) - {""}) < FEWEST_PEOPLE:
        return 0
    labels = np.array(people)
    rows = np.flatnonzero(labels != "")
    person = Grouping("", labels[rows])
    if any(column.take(rows).is_same_as(person.labels) for column in design.columns.values()):
        return 0  # the user has given this grouping a role
    # A split moves whole sets, such as families, or else single rows.
    unit_codes = [sets.code[rows] for sets in design.kept_whole]
    if not unit_codes:
        unit_codes = [rows]
    return min(int(np.sum(person.distinct(code) > 1)) for code in unit_codes)


def _person_in(scan_name: str) -> str:
    """Return the part of a scan's ID or path that names the person, or "" if there is none."""
    match = _PERSON_IN_SCAN_NAME.search(scan_name)
    return match[0] if match else ""


def warn_of_repeated_people(cohort: Cohort, design: StudyDesign) -> None:
    """Warn once if several rows seem to be scans of one person, and could be split apart.

    The evidence is a column with a name such as 'subject_id', or else the scans' IDs or paths.
    """
    table = cohort.table
    harm = "They count as different people, so scores can be far too good."
    for name in table.header:
        if not _PERSON_COLUMN.fullmatch(name_key(name)) or table.header.count(name) > 1:
            continue
        if n_people := _n_people_at_risk(list(table.level_keys(name)), design):
            notify(
                f"{table.path}: {counted(n_people, 'value')} of '{name}' have several rows. {harm} "
                f"If they are scans of one person, give --person {shlex.quote(name)}.",
                RepeatedPeople(n_people),
            )
            return
    for name in (cohort.id_column, "image"):
        if not table.has(name):
            continue
        people = [_person_in(cell) for cell in table.text(name)]
        if n_people := _n_people_at_risk(people, design):
            notify(
                f"{table.path}: by the names in '{name}', {counted(n_people, 'subject')} have "
                f"several scans. {harm} Add a column that names the person, and give it to "
                "--person.",
                RepeatedPeople(n_people),
            )
            return
