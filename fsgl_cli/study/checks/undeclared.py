"""Warn of columns that look like sites, families or a test set, and that no option has named."""

import re
import shlex
from collections import Counter
from collections.abc import Callable

import numpy as np

from fsgl_cli.design.grouping import NOTABLE_SHARE, Grouping
from fsgl_cli.io.tables.cells import name_key
from fsgl_cli.io.tables.table import Table
from fsgl_cli.model.dataset import Phenotypes
from fsgl_cli.options.commands import Analyze, Predict
from fsgl_cli.report.cautions import RecognisableSets

_SITE_COLUMN = re.compile(
    r"(.*_)?(site|cent(re|er)|scanner|cohort|study|data_?set|batch|hospital|clinic|institution)"
    r"_?(id|name|code|no|nr|num|number|label|l)?|manufacturers?_?(model_?name)?"
)
_FAMILY_COLUMN = re.compile(
    r"(.*_)?(family|fam|household|pedigree|sibship|twin_?pair|pair|mother|father|litter)"
    r"_?(id|code|no|nr|num|number|label)?|fid|twin_?id"
)
_TRAINING_LEVEL = re.compile(r"train(ing)?(_?set)?|discovery|development")
_TEST_LEVEL = re.compile(r"(test(ing)?|hold_?out|held_?out|validation|replication)(_?set)?")


def _unambiguous_columns(table: Table) -> list[str]:
    """Return the columns whose names no other column shares, so that they can be read by name."""
    n_uses = Counter(name_key(name) for name in table.header)
    return [name for name in table.header if n_uses[name_key(name)] == 1]


def _groups_subjects(table: Table, name: str, fewest_levels: int) -> bool:
    """Return whether a column has enough levels, of which at least one has several subjects."""
    sizes = Counter(key for key in table.level_keys(name) if key)
    return len(sizes) >= fewest_levels and max(sizes.values()) > 1


def _caution_for(name: str, analysed: tuple[Table, Phenotypes] | None) -> RecognisableSets | None:
    """Return a caution if the outcome differs between a column's sets, beyond the covariates."""
    if analysed is None:
        return None
    table, data = analysed
    if not table.has(name):
        return None
    if any(name_key(covariate.name) == name_key(name) for covariate in data.covariates):
        return None
    labels = np.array(table.level_keys(name))[data.rows]
    known = np.flatnonzero(labels != "")
    residuals = data.kind.quantities(data.kind.strata(data.covariates, data.y, data.rows))
    if len(set(labels[known])) in (0, len(known)):
        return None
    share = Grouping(name, labels[known]).share_between(residuals[:, known])
    return RecognisableSets(name) if share > NOTABLE_SHARE else None


def warn_of_undeclared_roles(
    table: Table,
    options: Analyze | Predict,
    analysed: tuple[Table, Phenotypes] | None,
    notify: Callable[..., None],
) -> None:
    """Warn of the first column that looks like a site, and the first that looks like a family.

    `analysed` has the analysed subjects' table and outcome, if they can be foreseen. Repeated
    people are left to `warn_of_repeated_people`, which every analysis calls.
    """
    named = (
        *options.scan_columns,
        options.permute_within,
        options.family,
        options.site,
        options.outcome,
    )
    named_keys = {name_key(name) for name in named if name}
    unnamed = [name for name in _unambiguous_columns(table) if name_key(name) not in named_keys]
    for role, pattern, fewest_levels, harm in (
        ("site", _SITE_COLUMN, 2, "Scanners' differences can pass for an effect"),
        ("family", _FAMILY_COLUMN, 4, "Relatives can make scores far too good"),
    ):
        if getattr(options, role):
            continue
        for name in unnamed:
            if pattern.fullmatch(name_key(name)) and _groups_subjects(table, name, fewest_levels):
                notify(
                    f"The column '{name}' looks like a {role}, but has no role. {harm}. If it is "
                    f"one, stop and add --{role} {shlex.quote(name)}.",
                    _caution_for(name, analysed),
                )
                break


def _test_level(table: Table, name: str) -> str | None:
    """Return a column's level for test subjects, if it also has one for training subjects."""
    if table.has_only_numbers(name):  # as most columns of a large table do
        return None
    levels = {name_key(level): level for level in sorted(set(table.levels(name)))}
    if not any(_TRAINING_LEVEL.fullmatch(key) for key in levels):
        return None
    return next((level for key, level in levels.items() if _TEST_LEVEL.fullmatch(key)), None)


def warn_of_unused_split(table: Table, options: Analyze, notify: Callable[[str], None]) -> None:
    """Warn of the first column with levels such as 'train' and 'test', without --test-where."""
    if options.test_where:
        return
    for name in _unambiguous_columns(table):
        if name_key(name) == name_key(options.outcome):
            continue
        if level := _test_level(table, name):
            condition = shlex.quote(f"{name}={level}")
            notify(
                f"The column '{name}' looks like a split, but its test subjects will be trained "
                f"on. To hold them out, stop and add --test-where {condition}."
            )
            return
