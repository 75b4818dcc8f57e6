"""The table's columns as a model needs them."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from fsgl_cli.arrays import Array
from fsgl_cli.design.roles import Roles
from fsgl_cli.design.study_design import StudyDesign
from fsgl_cli.errors import InputError, Problems, listing
from fsgl_cli.io.tables.cells import name_key
from fsgl_cli.io.tables.table import Table
from fsgl_cli.model.covariates import Covariate, adjusted_share
from fsgl_cli.model.levels import TwoLevels
from fsgl_cli.model.outcomes import OutcomeKind, kind_of
from fsgl_cli.notices import notify
from fsgl_cli.options.model import Analysis, Model
from fsgl_cli.study.checks.outcome import check_outcome_options
from fsgl_cli.study.outcome_column import OutcomeColumn, cases, two_levels
from fsgl_cli.study.roles import read_design

MOST_CODES = 10  # different whole numbers in a column that may be codes, whatever its name
MOST_OWN_LEVELS = 10  # of a covariate in which most subjects are alone
MOST_OWN_LEVELS_OF_CONFOUND = 100  # a small test set may well have a site for each subject
UNMATCHED_SHARE = 0.1  # of a diagnosis that one covariate explains
_NAMES_OF_CODES = re.compile(r"site|scanner|cent(er|re)|batch|cohort|study|ethnic|race")


@dataclass(frozen=True)
class Columns:
    """The outcome, the covariates and the study design of a table's rows."""

    y: Array  # (subjects,)
    kind: OutcomeKind
    covariates: tuple[Covariate, ...]
    design: StudyDesign
    diagnosis: TwoLevels | None = None
    case: Array | None = None  # (subjects,): the diagnosis as 1, 0 or NaN


def _warn_of_codes(table: Table, name: str, values: Array) -> None:
    """Warn if a column of a few whole numbers may hold codes, and not a quantity.

    Two values need no warning, since they give the same model either way.
    """
    values = values[~np.isnan(values)]
    levels = np.unique(values)
    most = len(values) if _NAMES_OF_CODES.search(name_key(name)) else MOST_CODES
    has_few_levels = 2 < len(levels) <= min(most, len(values) / 2)
    if has_few_levels and np.all(levels == np.rint(levels)):
        notify(
            f"{table.path}: '{name}' has only the whole numbers {listing(levels.astype(int))}, and "
            f"is taken as a quantity. If they are codes, add it to --categorical; if sites, give "
            "it to --site."
        )


def _warn_of_similar_levels(table: Table, name: str, values: Array) -> None:
    """Warn of levels that differ only in capitals or in the punctuation around them."""
    levels = np.unique(values).tolist()
    keys = [level.casefold().strip(".,;:'\"") for level in levels]
    uses = Counter(keys)
    alike = [level for level, key in zip(levels, keys, strict=True) if uses[key] > 1]
    if alike:
        notify(
            f"{table.path}: '{name}' has the levels {listing(alike)}, which count as different. If "
            "they are one, spell them alike."
        )


def _refuse_own_levels(table: Table, name: str, values: Array, most_levels: int) -> None:
    """Refuse many levels that mostly have one subject each. Each would get a column of a matrix."""
    levels, counts = np.unique(values[values != ""], return_counts=True)
    if len(levels) > most_levels and 2 * np.sum(counts == 1) > counts.sum():
        raise InputError(
            f"{table.path}: '{name}' has {len(levels):,} levels in {counts.sum():,} rows "
            f"({listing(levels, 3)}), so most subjects would have a level of their own. Write a "
            "quantity, a date or a duration as a plain number, such as days, and keep it out of "
            "--categorical. Otherwise merge levels, or drop the column."
        )


def read_covariate(
    table: Table, name: str, categorical: set[str], most_own_levels: int = MOST_OWN_LEVELS
) -> Covariate:
    """Return a column as a covariate, with either levels or numbers.

    `categorical` holds the `name_key` of the columns whose numbers are codes.
    """
    if name_key(name) in categorical or not table.is_numeric(name):
        values = table.levels(name)
        _refuse_own_levels(table, name, values, most_own_levels)
        _warn_of_similar_levels(table, name, values)
    else:
        values = table.numbers(name)
        _warn_of_codes(table, name, values)
    return Covariate(name, values)


def _read_curved(table: Table, name: str, categorical: set[str]) -> Covariate:
    """Return a column of --spline as a covariate, or refuse one that holds levels."""
    if name_key(name) in categorical or not table.is_numeric(name):
        raise InputError(
            f"{table.path}: --spline needs a quantity, but '{name}' holds levels, such as "
            f"{listing(np.unique(table.levels(name)), 3)}. Each level already gets its own effect "
            "in --covariates."
        )
    return Covariate(name, table.numbers(name), curved=True)


def read_confounds(table: Table, names: tuple[str, ...], categorical: list[str]) -> list[Covariate]:
    """Return the columns of --check-confounds, blank or NaN where a subject has no value."""
    coded = {name_key(name) for name in categorical}
    problems = Problems()
    confounds = []
    for name in dict.fromkeys(names):
        with problems.caught():
            table.check_codes(name)
            confounds.append(read_covariate(table, name, coded, MOST_OWN_LEVELS_OF_CONFOUND))
    problems.raise_any()
    return confounds


def read_subgroups(table: Table, names: tuple[str, ...], categorical: list[str]) -> list[Covariate]:
    """Return the columns of --by, which divide the subjects into subgroups.

    Whole numbers need no warning here, since a few of them are taken as levels anyway.
    """
    coded = {name_key(name) for name in categorical}
    problems = Problems()
    columns = []
    for name in dict.fromkeys(names):
        with problems.caught():
            table.check_codes(name)
            is_text = name_key(name) in coded or not table.is_numeric(name)
            values = table.levels(name) if is_text else table.numbers(name)
            columns.append(Covariate(name, values))
    problems.raise_any()
    return columns


def _warn_of_matching(options: Model, case: Array, covariates: list[Covariate]) -> None:
    """Warn of the covariates in which the cases differ from the controls."""
    known = np.flatnonzero(~np.isnan(case))
    shares = {
        covariate.name: adjusted_share(case[known], covariate.take(known))
        for covariate in covariates
    }
    unmatched = [repr(name) for name, share in shares.items() if share > UNMATCHED_SHARE]
    if unmatched:
        notify(
            f"The levels of '{options.diagnosis}' differ in {listing(unmatched)}, which the images "
            "still contain, so the AUC of the diagnosis may come from that alone. Add "
            "--adjust both."
        )


def _within_people(covariates: list[Covariate], design: StudyDesign) -> list[Covariate]:
    """Return the covariates that the model can use, given --within-person.

    Under that option, a covariate that never changes within a person can only modify the slopes of
    those that do.
    """
    person = design.person
    if not (design.roles.within_person and person):
        return covariates
    besides_site = [each.name for each in covariates if each.name != design.roles.site]
    changing = [each.name for each in covariates if person.is_divided_by(each.values)]
    if any(name in changing for name in besides_site):
        kept = [each for each in covariates if each.name in changing or each.name in besides_site]
        return [replace(each, time_invariant=each.name not in changing) for each in kept]
    if besides_site:
        names = listing(repr(name) for name in besides_site)
        notify(
            f"--within-person already allows for the level of {names}, which never changes within "
            "a person. To allow for its effect on change too, as of a trial's arm, add time or "
            "the visit to --covariates."
        )
    return [each for each in covariates if each.name in changing]


def unused_categorical(options: Analysis) -> list[str]:
    """Return the columns of --categorical that no other option names."""
    used = [
        *options.covariate_columns,
        *getattr(options, "check_confounds", ()),
        *getattr(options, "by", ()),
        *options.scan_columns,
        options.family,
        options.site,
        options.permute_within,
        options.fold_column,
        options.harmonize,
    ]
    keys = {name_key(name) for name in used if name}
    return [name for name in options.categorical if name_key(name) not in keys]


def check_categorical(options: Analysis) -> None:
    """Refuse a --categorical column that no other option names, which is probably a slip."""
    problems = Problems()
    for name in unused_categorical(options):
        problems.add(f"--categorical names '{name}', which is not in --covariates. Add it there.")
    problems.raise_any()


def _check_outcome_has_no_other_use(options: Analysis, problems: Problems) -> None:
    """Add a problem for each option that names the outcome's column for something else."""
    outcome = name_key(options.outcome)
    if outcome in map(name_key, options.covariates):
        problems.add(f"--covariates names the outcome, '{options.outcome}'. Drop it.")
    if outcome in map(name_key, options.spline_columns):
        problems.add(f"--spline names the outcome, '{options.outcome}'. Drop it.")
    for role in ("person", "family", "site"):
        if name_key(getattr(options, role) or "") == outcome:
            problems.add(f"--{role} names the outcome, '{options.outcome}'. Name another column.")
    if name_key(options.harmonize or "") == outcome:
        problems.add(f"--harmonize names the outcome, '{options.outcome}'. Name the site's column.")


def _read_covariates(
    table: Table, options: Analysis, site: str | None, problems: Problems
) -> list[Covariate]:
    """Return the columns of --covariates and --spline, apart from that of the `site`."""
    categorical = {name_key(name) for name in (*options.categorical, site) if name}
    curved = {name_key(name): name for name in options.spline_columns}
    listed = {name_key(name) for name in options.covariates}
    names = [*options.covariates, *(name for key, name in curved.items() if key not in listed)]
    covariates = []
    for name in names:
        with problems.caught():
            if name_key(name) in curved:
                covariates.append(_read_curved(table, name, categorical))
            elif name_key(name) != name_key(site or ""):
                covariates.append(read_covariate(table, name, categorical))
    return covariates


def read_columns(
    table: Table, options: Analysis, roles: Roles, of_maps: Sequence[Covariate] = ()
) -> Columns:
    """Read the outcome, the covariates and the roles, from rows that have all their values.

    `of_maps` are the covariates that were measured on these rows' maps.
    """
    problems = Problems()
    check_outcome_options(options, problems)
    problems.raise_any()
    _check_outcome_has_no_other_use(options, problems)
    with problems.caught():
        outcome = OutcomeColumn(table, options.outcome, options.positive)
        kind = kind_of(options.loss, outcome, options.transform, options.order)
        y = kind.values(outcome)

    site = None
    if roles.site_is_covariate and roles.site not in roles.translated:
        site = roles.site
    covariates = _read_covariates(table, options, site, problems)
    for covariate in of_maps:
        if name_key(covariate.name) in map(name_key, options.used_columns):
            problems.add(
                f"{table.path}: --map-covariates gives a covariate called '{covariate.name}', and "
                "a column of that name is in use too. Drop one, or rename the column."
            )
    covariates += of_maps
    if site:
        covariates.append(Covariate(site, table.levels(site)))

    with problems.caught():
        design = read_design(table, roles)
    problems.raise_any()
    return Columns(y, kind, tuple(_within_people(covariates, design)), design)


def with_diagnosis(columns: Columns, table: Table, options: Model) -> Columns:
    """Return the columns with the one that --diagnosis names, if the loss has a use for it."""
    if not options.diagnosis:
        return columns
    if options.order:
        notify(
            "--diagnosis is not used with --order, whose concordance takes the AUC's place. Leave "
            "it out."
        )
        return columns
    if not columns.kind.takes_diagnosis:
        notify(
            f"--diagnosis is not used with the {options.loss} loss, which has its own ROC "
            "analysis. Leave it out."
        )
        return columns
    diagnosis = two_levels(table, options.diagnosis, options.positive)
    case = cases(table, diagnosis)
    if options.adjust != "both":
        _warn_of_matching(options, case, list(columns.covariates))
    return replace(columns, diagnosis=diagnosis, case=case)
