"""Which columns of a step's subjects go into Table 1."""

from collections import Counter
from collections.abc import Iterable

import numpy as np

from fsgl_cli.arrays import Array
from fsgl_cli.design.study_design import StudyDesign
from fsgl_cli.errors import InputError
from fsgl_cli.io.tables.cells import name_key
from fsgl_cli.io.tables.subjects import Cohort
from fsgl_cli.io.tables.table import Table
from fsgl_cli.model.covariates import Covariate
from fsgl_cli.model.levels import TwoLevels
from fsgl_cli.model.outcomes import Grades, OutcomeKind, SeveralClasses, TwoClasses
from fsgl_cli.notices import silenced
from fsgl_cli.report.table1 import Description, Variable, describe
from fsgl_cli.study.columns import read_subgroups

DEMOGRAPHICS = ("age", "sex", "gender")  # described if the table has them, even if unused
MOST_LEVELS = 100  # a column with more holds names, and not levels


def _outcome(kind: OutcomeKind, y: Array) -> Variable:
    """Return the outcome as the table has it. `y` is as read, with NaN where it is unknown."""
    if isinstance(kind, TwoClasses):
        order: tuple[str, ...] = (kind.levels.negative, kind.levels.positive)
    elif isinstance(kind, SeveralClasses):
        order = kind.map_levels
    elif isinstance(kind, Grades):
        order = kind.order
    else:
        return Variable(Covariate(kind.name, y), may_be_codes=False)
    names = np.array([*order, ""])[np.nan_to_num(y, nan=len(order)).astype(int)]
    return Variable(Covariate(kind.name, names), order)


def _in_table(table: Table, names: Iterable[str]) -> tuple[list[Covariate], dict[str, str]]:
    """Return the columns that can be read, and the error of each other one.

    The model does not use them, so a fault in one must not stop the analysis.
    """
    columns = []
    errors = {}
    for name in filter(table.has, names):
        try:
            with silenced():
                columns += read_subgroups(table, (name,), [])
        except InputError as error:
            errors[name] = str(error)
    return columns, errors


def description(
    cohort: Cohort,
    design: StudyDesign,
    kind: OutcomeKind,
    y: Array | None,
    columns: Iterable[Covariate],
    diagnosis: TwoLevels | None,
) -> Description:
    """Describe the cohort by its outcome `y`, its demographics, the `columns` and its sites."""
    table = cohort.table
    site = design.site
    others = list(columns)
    described = {name_key(name) for name in (kind.name, *(column.name for column in others))}
    further = [diagnosis.column, *DEMOGRAPHICS] if diagnosis else DEMOGRAPHICS
    readable, errors = _in_table(
        table, [each for each in further if name_key(each) not in described]
    )
    others += readable
    if site:
        others = [column for column in others if column.name != site.name]
        others.append(Covariate(site.name, np.array(site.set_names, dtype=str)[site.code]))

    outcome = _outcome(kind, np.full(len(cohort), np.nan) if y is None else y)
    variables = {name_key(kind.name): outcome}
    for column in others:
        if not column.categorical or len(np.unique(column.values)) <= MOST_LEVELS:
            variables.setdefault(name_key(column.name), Variable(column))
    classes = outcome.column if kind.predicts_probabilities else None
    reasons = [reason for _, reason in cohort.left_out]
    before = cohort.n_left_out_before_split
    return describe(
        list(variables.values()),
        design,
        classes,
        Counter(reasons[before:]),
        Counter(reasons[:before]),
        errors,
    )
