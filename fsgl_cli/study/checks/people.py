"""People who were scanned several times, and whom no option has named."""

import re
import shlex
from collections.abc import Sequence

import numpy as np

from fsgl_cli.design.grouping import Grouping
from fsgl_cli.design.study_design import StudyDesign
from fsgl_cli.errors import counted
from fsgl_cli.io.tables.subjects import Cohort
from fsgl_cli.io.tables.table import name_key
from fsgl_cli.notices import notify

FEWEST_PEOPLE = 4  # a column called 'patient' with fewer values is a diagnosis
_OF_PEOPLE = re.compile(
    r"(src_)?(participant|subject|subj|sub|person|patient|individual|animal)"
    r"_?(id|key|code|no|nr|num|number|label|name)?|id|[eipr]id|pt_?id|pat_?id|guid"
)
# The person in sub-01_ses-2, in a path with such a name, or in OASIS's OAS30001_MR_d0129.
_IN_A_SCANS_NAME = re.compile(
    r"(?<![a-z])sub-[a-z0-9]+(?=[_/]ses-)|^.+?(?=[_-](ses|visit|run|tp|mr)[_-]?d?\d+)",
    re.IGNORECASE,
)


def _n_unprotected(people: Sequence[str], design: StudyDesign) -> int:
    """The people whose rows can land on both sides of a split."""
    known = np.flatnonzero(np.array(people) != "")
    if len(set(people) - {""}) < FEWEST_PEOPLE:
        return 0
    sets = Grouping("", np.array(people)[known])
    if any(other.take(known).is_same_as(sets.labels) for other in design.columns.values()):
        return 0
    whole = [other.code[known] for other in design.kept_whole] or [known]
    return min(int(np.sum(sets.distinct(code) > 1)) for code in whole)


def warn_of_repeated_people(cohort: Cohort, design: StudyDesign) -> None:
    table, harm = cohort.table, "They count as different people, so scores can be far too good."
    for name in (n for n in table.header if _OF_PEOPLE.fullmatch(name_key(n))):
        if table.header.count(name) == 1 and (
            n := _n_unprotected(list(table.level_keys(name)), design)
        ):
            notify(
                f"{table.path}: {counted(n, 'value')} of '{name}' have several rows. {harm} If "
                f"they are scans of one person, give --person {shlex.quote(name)}."
            )
            return
    for name in (n for n in (cohort.id_column, "image") if table.has(n)):
        found = (_IN_A_SCANS_NAME.search(cell) for cell in table.text(name))
        if n := _n_unprotected([match[0] if match else "" for match in found], design):
            notify(
                f"{table.path}: by the names in '{name}', {counted(n, 'subject')} have several "
                f"scans. {harm} Add a column that names the person, and give it to --person."
            )
            return
