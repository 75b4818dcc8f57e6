"""Columns that look like sites, families or a test set, and that no option has named."""

import re
import shlex
from collections import Counter
from collections.abc import Callable

from fsgl_cli.io.tables.table import Table, name_key
from fsgl_cli.options.commands import Analyze
from fsgl_cli.options.design import RoleOptions

_OF_SITES = re.compile(
    r"(.*_)?(site|cent(re|er)|scanner|cohort|study|data_?set|batch|hospital|clinic|institution)"
    r"_?(id|name|code|no|nr|num|number|label|l)?|manufacturers?_?(model_?name)?"
)
_OF_FAMILIES = re.compile(
    r"(.*_)?(family|fam|household|pedigree|sibship|twin_?pair|pair|mother|father|litter)"
    r"_?(id|code|no|nr|num|number|label)?|fid|twin_?id"
)
_OF_TRAINING = re.compile(r"train(ing)?(_?set)?|discovery|development")
_OF_TESTS = re.compile(r"(test(ing)?|hold_?out|held_?out|validation|replication)(_?set)?")


def _unambiguous(table: Table) -> list[str]:
    """The columns that can be read by their names."""
    uses = Counter(map(name_key, table.header))
    return [name for name in table.header if uses[name_key(name)] == 1]


def _sizes(table: Table, name: str) -> list[int]:
    return list(Counter(key for key in table.level_keys(name) if key).values())


def warn_of_undeclared_roles(
    table: Table, options: RoleOptions, outcome: str, notify: Callable[[str], None]
) -> None:
    """Repeated people are noticed by every analysis."""
    older = (*options.scan_columns, options.permute_within, options.family, options.site, outcome)
    named = {name_key(name) for name in older if name}
    for role, pattern, fewest, harm in (
        ("site", _OF_SITES, 2, "Scanners' differences can pass for an effect"),
        ("family", _OF_FAMILIES, 4, "Relatives can make scores far too good"),
    ):
        for name in () if getattr(options, role) else _unambiguous(table):
            if name_key(name) in named or not pattern.fullmatch(name_key(name)):
                continue
            if len(sizes := _sizes(table, name)) >= fewest and max(sizes) > 1:
                notify(
                    f"The column '{name}' looks like a {role}, but has no role. {harm}. If it is "
                    f"one, stop and add --{role} {shlex.quote(name)}."
                )
                break


def warn_of_unused_split(table: Table, options: Analyze, notify: Callable[[str], None]) -> None:
    for name in () if options.test_where else _unambiguous(table):
        if name_key(name) == name_key(options.outcome):
            continue
        levels = {name_key(level): level for level in sorted({*table.levels(name)})}
        tests = [level for spelt, level in levels.items() if _OF_TESTS.fullmatch(spelt)]
        if tests and any(map(_OF_TRAINING.fullmatch, levels)):
            condition = shlex.quote(f"{name}={tests[0]}")
            notify(
                f"The column '{name}' looks like a split, but its test subjects will be trained "
                f"on. To hold them out, stop and add --test-where {condition}."
            )
            return
