"""From the options and the table to the study design."""

from collections.abc import Collection
from dataclasses import replace

import numpy as np

from fsgl_cli.arrays import Array
from fsgl_cli.design.grouping import Grouping
from fsgl_cli.design.older_options import Guess, OlderOptions, translate
from fsgl_cli.design.roles import Roles
from fsgl_cli.design.study_design import StudyDesign
from fsgl_cli.errors import InputError, Problems, listing
from fsgl_cli.io.tables.cells import name_key
from fsgl_cli.io.tables.subjects import Cohort
from fsgl_cli.io.tables.table import Table
from fsgl_cli.notices import notify
from fsgl_cli.options.model import Maps

_READINGS = {"people": "people or families", "sites": "sites", "new sites": "sites to hold out"}


def older_options(options: Maps) -> OlderOptions:
    """Return the columns that the older design options, such as --keep-together, name."""
    return OlderOptions(
        options.keep_together,
        options.permute_blocks,
        options.permute_within,
        getattr(options, "fold_column", None),
        getattr(options, "harmonize", None),
    )


def with_older_options(
    table: Table, stated: Roles, older: OlderOptions, covariates: Collection[str]
) -> tuple[Roles, list[Guess]]:
    """Return the stated roles with those that the older options imply, and the guesses made.

    `table` has all its rows, so that no choice of subjects changes a guess.
    """
    problems = Problems()
    spelt = {}
    for name in older.columns:
        with problems.caught():
            spelt[name] = table.header[table.index(name)]
    problems.raise_any()
    older = older.renamed(spelt)
    columns = {name: Grouping(name, table.level_keys(name)) for name in older.columns}
    covariate_keys = {name_key(name) for name in covariates}
    also_covariates = [name for name in columns if name_key(name) in covariate_keys]
    return translate(stated, older, also_covariates, columns)


def stated_roles(table: Table, options: Maps, known: Roles) -> Roles:
    """Return the roles that the options state, laid over those `known` from a model."""
    problems = Problems()
    found = {}
    for role in ("person", "family", "site"):
        with problems.caught():
            name = getattr(options, role)
            found[role] = table.header[table.index(name)] if name else None
    problems.raise_any()
    person, family, site = found.values()
    if site and site in (person, family):
        problems.add(f"'{site}' cannot name both the sites and the people or families.")
    had = {"person": [known.person], "family": known.family, "site": [known.site]}
    in_new_role = [name for role, name in found.items() if name and name not in had[role]]
    roles = known.without(in_new_role)
    roles = replace(
        roles,
        person=person or roles.person,
        family=(family,) if family else roles.family,
        site=site or roles.site,
        site_is_covariate=roles.site_is_covariate or bool(site),
        new_sites=options.new_sites or roles.new_sites,
        within_person=options.within_person or roles.within_person,
    )
    if roles.new_sites and not roles.site:
        problems.add("--new-sites needs --site, to name the column of sites.")
    if roles.within_person and not roles.person:
        problems.add("--within-person needs --person, to name the column of people.")
    problems.raise_any()
    return roles


def _is_quantity(table: Table, name: str, categorical: Collection[str]) -> bool:
    """Return whether a column holds more than two different numbers that are not codes."""
    if name_key(name) in map(name_key, categorical) or not table.is_numeric(name):
        return False
    levels = set(table.level_keys(name)) - {""}
    return len(levels) > 2


def settle_roles(cohort: Cohort, options: Maps) -> tuple[Roles, list[Guess]]:
    """Return the roles that the options state or imply, and the guesses made on the way."""
    table = cohort.whole
    covariates = getattr(options, "covariate_columns", ())
    categorical = getattr(options, "categorical", ())
    stated = stated_roles(table, options, Roles())
    roles, guesses = with_older_options(table, stated, older_options(options), covariates)
    site = roles.site
    if site and site in roles.translated and _is_quantity(table, site, categorical):
        roles = replace(roles, site_is_covariate=False)
    return roles, guesses


def warn_of_guesses(guesses: list[Guess], design: StudyDesign, y: Array) -> None:
    """Warn of each guessed role on which the result depends.

    Sets in which the outcome never varies are treated alike, whatever they are.
    """
    for column, option, reading in guesses:
        if column not in design.columns or design.columns[column].is_constant(y):
            continue
        if option == "--permute-within":
            advice = (
                f"For change within people give --person {column} --within-person, which also "
                f"fits and scores within them. For sites give --site {column}."
            )
        elif option == "--fold-column":
            advice = (
                f"For new sites give --site {column} --new-sites, and for people --person "
                f"{column}. Beside any role, folds are only folds."
            )
        else:
            advice = (
                f"In its place give --person {column}, --family {column}, or --site {column} "
                "--new-sites."
            )
        notify(
            f"{option} does not say what '{column}' is. From their number and size, its sets "
            f"were taken for {_READINGS[reading]}, and the result depends on that guess. {advice}"
        )


def _families(table: Table, family: Grouping, person: Grouping) -> Grouping:
    """Return the families, filled in for all rows of a person, and refuse a person in two.

    A person's family need not be written in each of their rows.
    """
    of_person: dict[str, int] = {}
    for row in np.flatnonzero(table.present(family.name)).tolist():
        first = of_person.setdefault(person.labels[row], row)
        if family.labels[row] != family.labels[first]:
            raise InputError(
                f"{table.path}: the person '{person.spelt[row]}' is in the families "
                f"'{family.spelt[first]}' (line {table.lines[first]}) and '{family.spelt[row]}' "
                f"(line {table.lines[row]}). Mend '{family.name}', or if these are different "
                f"people, give each their own value in '{person.name}'."
            )
    own_first = person.first_rows[person.code]
    rows_with_family = [
        of_person.get(label, first_row)
        for label, first_row in zip(person.labels, own_first, strict=True)
    ]
    return family.take(np.array(rows_with_family))


def read_design(table: Table, roles: Roles) -> StudyDesign:
    """Return the study design of a table. A row with no person or family stands alone."""
    columns = {}
    for name in roles.columns:
        labels = table.level_keys(name)
        if name in roles.unit_columns:
            labels = np.where(labels == "", [f"line {n} " for n in table.lines], labels)
        columns[name] = Grouping(name, labels, table.levels(name))
    if roles.person and roles.person not in roles.translated:
        for name in roles.family:
            if name not in roles.translated:
                columns[name] = _families(table, columns[name], columns[roles.person])
    return StudyDesign(roles, columns)


def needed_by(roles: Roles) -> list[str]:
    """Return the roles' columns in which a subject must have a value."""
    stated_families = {*roles.family} - {*roles.translated, roles.person}
    return [name for name in roles.subject_columns if name not in stated_families]


def with_two_scans(cohort: Cohort, roles: Roles, side: Array) -> Cohort:
    """Return the cohort without the people who have one scan, under --within-person.

    Change needs two scans on the same side of a split. `side` marks the test rows, shape (rows,).
    """
    if not (roles.within_person and roles.person):
        return cohort
    person = Grouping("", np.char.add(cohort.table.level_keys(roles.person), side.astype(str)))
    alone = np.bincount(person.code)[person.code] < 2
    if alone.all():
        raise InputError(
            f"{cohort.table.path}: no person in '{roles.person}' has two scans, so "
            "--within-person has no change to look at. Check that column, or leave the option out."
        )
    return cohort.leave_out(alone, "no second scan for --within-person")


def check_sites(table: Table, design: StudyDesign) -> None:
    """Warn of sites with one subject, and refuse a column in which every site has only one."""
    site = design.stated(design.site)
    person = design.person
    if site is None:
        return
    lone = site.distinct(person.code if person else np.arange(len(site.code))) < 2
    if lone.all():
        raise InputError(
            f"{table.path}: no site in '{site.name}' has two subjects to compare. If that column "
            "names people, give it to --person."
        )
    if lone.any():
        notify(
            f"{table.path}: '{site.name}' {listing(np.array(site.set_names)[lone])} has one "
            "subject only, who cannot be compared with anyone at that site. Check the spelling, "
            "merge sites that share a scanner, or leave the subject out."
        )
