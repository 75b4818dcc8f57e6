"""The subjects to whom a stored model is applied, checked from tables and headers."""

from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from fsgl_cli.arrays import Array
from fsgl_cli.design.older_options import Guess, OlderOptions
from fsgl_cli.design.roles import Roles, distinct_columns
from fsgl_cli.design.study_design import StudyDesign
from fsgl_cli.errors import InputError, Problems, in_prose, listing
from fsgl_cli.io.tables.cells import level_key, name_key
from fsgl_cli.io.tables.subjects import Cohort
from fsgl_cli.io.tables.table import Table
from fsgl_cli.model.covariates import LENGTH, Coding, Covariate
from fsgl_cli.model.levels import TwoLevels
from fsgl_cli.model.outcomes import OutcomeKind
from fsgl_cli.model.preparation.combat import ComBat
from fsgl_cli.notices import notify
from fsgl_cli.options.commands import Predict
from fsgl_cli.options.declare import entries
from fsgl_cli.options.model import SignatureOptions
from fsgl_cli.options.values import Input, Template
from fsgl_cli.spaces.base import ImageFormat
from fsgl_cli.stored.model_folder import StoredModel, fingerprint, load_model
from fsgl_cli.study import maps
from fsgl_cli.study.checks.decisions import check_decisions
from fsgl_cli.study.checks.new_cohort import warn_of_columns
from fsgl_cli.study.checks.people import warn_of_repeated_people
from fsgl_cli.study.columns import read_confounds, read_subgroups
from fsgl_cli.study.implied_table import implied_table
from fsgl_cli.study.outcome_column import OutcomeColumn, cases
from fsgl_cli.study.roles import (
    older_options,
    read_design,
    stated_roles,
    warn_of_guesses,
    with_older_options,
    with_two_scans,
)
from fsgl_cli.study.split import split_cohort
from fsgl_cli.study.study import SeedmapForecast, Study


@dataclass(frozen=True)
class PredictPlan:
    """The stored model and the new subjects of predict, before any map is read."""

    model: StoredModel
    cohort: Cohort
    covariates: tuple[Covariate, ...]  # those of the maps are NaN until the maps are read
    y: Array | None  # (subjects,), if the table has the outcome
    case: Array | None  # (subjects,), if the table has the diagnosis
    design: StudyDesign
    design_is_known: bool  # false if the table lacks a column that says who belongs together
    confounds: list[Covariate]
    by: list[Covariate]
    sources: list[maps.MapSource]
    files: list[Input]


def _spelt_as(levels: Iterable[str], values: Array) -> Array:
    """Return the values, with those that match one of the levels spelt as that level is."""
    known = {level_key(level): level for level in levels}
    return np.array([known.get(level_key(value), value) for value in values], str)


def _covariate(
    table: Table, coding: Coding, column: str, allow_new: bool, is_site: bool
) -> Covariate:
    """Return a column of the new table as the covariate that the model was trained with."""
    if coding.levels is None:
        if not table.is_numeric(column) and not table.has_codes(column):
            raise InputError(
                f"{table.path}: column '{column}' has {listing(np.unique(table.levels(column)))}, "
                "but the model was trained with numbers there. Write it with the codes of the "
                "training table."
            )
        return coding.covariate(table.numbers(column))
    values = _spelt_as(coding.levels, table.levels(column))
    new = np.setdiff1d(values, coding.levels).tolist()
    if new:
        found = f"{table.path}: column '{column}' has {listing(new)}, which training never saw"
        if not allow_new:
            remedy = "Spell it as in training, or let --allow-new-levels give the mean effect."
            if is_site:
                remedy = "If they are new sites, give --allow-new-levels"
                # Cross-validation can hold a site out only if training has several.
                remedy += " or --new-sites." if len(coding.levels) > 1 else "."
            raise InputError(f"{found} (it had {listing(coding.levels)}). {remedy}")
        notify(
            f"{found}; they get the mean effect, so their predictions may all be shifted. Check "
            "the spelling. If a level is really new, compare its subjects only with each other."
        )
    return coding.covariate(values)


@dataclass(frozen=True)
class Learnt:
    """What choosing and reading new subjects needs of a model, which may not be fitted yet."""

    codings: tuple[Coding, ...] = ()
    roles: Roles | None = None
    older_options: OlderOptions = OlderOptions()  # in place of the roles, in an older model
    test_seed: int | None = None
    training_ids: frozenset[str] = frozenset()
    map_names: tuple[str, ...] = ("",)

    @classmethod
    def of(cls, model: StoredModel) -> "Learnt":
        """Return what a stored model has learnt of its subjects."""
        codings = model.linear.baseline.adjustment.codings
        ids = frozenset(model.training_ids)
        map_names = tuple(model.features.maps)
        return cls(codings, model.roles, model.older_options, model.test_seed, ids, map_names)

    @property
    def needed_columns(self) -> list[str]:
        """The columns without which the model cannot predict."""
        roles = self.roles or Roles(harmonized=self.older_options.sites)
        names = [coding.name for coding in self.codings if not coding.of_map]
        return distinct_columns(
            [*names, roles.harmonized, roles.person if roles.within_person else None]
        )


class NewSubjects(NamedTuple):
    """The subjects to predict, with their covariates and the roles under which they are scored."""

    cohort: Cohort
    covariates: tuple[Covariate, ...]
    roles: Roles
    guesses: list[Guess]
    lacking: list[str]  # the model's columns that say who belongs together, and that are absent


class _FoundRoles(NamedTuple):
    """The roles of a new table's columns."""

    roles: Roles
    guesses: list[Guess]
    lacking: list[str]  # as in `NewSubjects`


def _model_roles(table: Table, learnt: Learnt) -> _FoundRoles:
    """Return the model's roles, as far as the table has their columns."""
    if learnt.roles is not None:
        absent = [name for name in learnt.roles.columns if not table.has(name)]
        lacking = [name for name in absent if name in learnt.roles.subject_columns]
        return _FoundRoles(learnt.roles.without(absent), [], lacking)
    older = learnt.older_options
    absent = [name for name in older.columns if not table.has(name)]
    present = older.renamed({name: name for name in older.columns if name not in absent})
    covariates = [coding.name for coding in learnt.codings]
    roles, guesses = with_older_options(table, Roles(), present, covariates)
    guesses = [guess for guess in guesses if guess.column != roles.only_in_folds]
    lacking = [name for name in absent if not older.is_only_folds(name)]
    return _FoundRoles(roles, guesses, lacking)


def _roles(table: Table, options: Predict, learnt: Learnt) -> _FoundRoles:
    """Return the model's roles, with those that the options state laid over them."""
    trained = learnt.roles or Roles(harmonized=learnt.older_options.sites)
    if options.within_person and not trained.within_person:
        raise InputError(
            f"{options.model} was fitted without --within-person, so it predicts each scan by "
            "itself. Fit it again with that option, or leave it out here."
        )
    needed = [trained.harmonized]
    if trained.within_person:
        needed.append(options.person or trained.person)
    for name in filter(None, needed):
        table.index(name)  # refuses a column that the table lacks

    of_model = _model_roles(table, learnt)
    stated = stated_roles(table, options, of_model.roles)
    stated = replace(
        stated,
        within_person=trained.within_person,
        new_sites=stated.new_sites or bool(trained.new_sites and stated.site),
    )
    roles, new_guesses = with_older_options(table, stated, older_options(options), ())

    named = {name_key(name or "") for name in (options.person, options.family, options.site)}
    guesses = [guess for guess in of_model.guesses if name_key(guess.column) not in named]
    lacking = of_model.lacking
    if options.scan_columns or options.family or options.permute_within:
        lacking = [name for name in lacking if name == trained.site]
    if options.site:
        lacking = [name for name in lacking if name != trained.site]
    return _FoundRoles(roles, guesses + new_guesses, lacking)


def _untrained(cohort: Cohort, learnt: Learnt) -> Cohort:
    """Return the cohort without the model's training subjects, unless it has no others.

    A random test set that is drawn from another table than fit's can hold training rows.
    """
    seen = np.array([fingerprint(name) in learnt.training_ids for name in cohort.ids])
    return cohort if seen.all() else cohort.leave_out(seen, "the ID of a training subject")


def _with_unseen_sites(roles: Roles, unseen: dict[str, Array]) -> Roles:
    """Return the roles under which to score subjects who may come from new sites.

    No model knows the level of a new site, so its subjects are compared only with each other.
    `unseen` marks the new levels of each categorical covariate's column.
    """
    if not roles.site and any(new.any() for new in unseen.values()):
        site = max(unseen, key=lambda column: int(unseen[column].sum()))
        roles = replace(roles, site=site, translated=(*roles.translated, site))
    by_key = {name_key(name): new for name, new in unseen.items()}
    return roles.for_test(by_key.get(name_key(roles.site or "")))


def _covariate_columns(learnt: Learnt, roles: Roles) -> list[str]:
    """Return the new table's column for each covariate, or "" if it is measured on the maps.

    That of the site may have another name.
    """
    columns = ["" if coding.of_map else coding.name for coding in learnt.codings]
    if learnt.roles and roles.site:
        return [roles.site if name == learnt.roles.site else name for name in columns]
    return columns


def _read_covariates(
    table: Table, options: Predict, learnt: Learnt, roles: Roles
) -> tuple[tuple[Covariate, ...], dict[str, Array]]:
    """Return the model's covariates, and which rows have a new level in each categorical column."""
    problems = Problems()
    covariates = []
    unseen = {}
    for coding, column in zip(learnt.codings, _covariate_columns(learnt, roles), strict=True):
        if coding.of_map:
            covariates.append(coding.covariate(np.full(len(table), np.nan)))
            continue
        is_site = name_key(column) == name_key(roles.site or "")
        allow_new = options.allow_new_levels or (is_site and roles.new_sites)
        with problems.caught():
            covariate = _covariate(table, coding, column, allow_new, is_site)
            covariates.append(covariate)
            if coding.levels:
                unseen[column] = ~np.isin(covariate.values, coding.levels)
    problems.raise_any()
    return tuple(covariates), unseen


def with_table(
    options: Predict,
    image_format: ImageFormat,
    map_names: Collection[str],
    needed: Sequence[str],
    study: Study,
) -> Predict:
    """Return the options with a table. Maps alone imply one, unless columns are `needed`."""
    if options.subjects is not None:
        return options
    if needed:
        raise InputError(
            f"predict needs each subject's {listing(map(repr, needed))}. Give a table that has "
            "them to --subjects ('subjects:' in a config)."
        )
    table: Any = implied_table(options.map_paths, map_names, image_format, study)
    return replace(options, subjects=table)


def subjects_to_predict(
    options: Predict,
    image_format: ImageFormat,
    learnt: Learnt,
    study: Study,
    seedmap: SeedmapForecast | None = None,
) -> NewSubjects:
    """Return the test subjects, or with no split all subjects, who have what the model needs."""
    if seedmap is None:
        needed = distinct_columns([*learnt.needed_columns, options.outcome])
        options = with_table(options, image_format, learnt.map_names, needed, study)
    trained = learnt.roles or Roles()
    cohort = study.cohort(options, seedmap, [*trained.unit_columns, *learnt.older_options.together])
    roles, guesses, lacking = _roles(cohort.whole, options, learnt)

    seed = options.random_seed if learnt.test_seed is None else learnt.test_seed
    cohort = replace(cohort, on_mesh=getattr(image_format, "has_mesh", False))
    has_files = not (seedmap or image_format.is_in_table)
    cohort, test = split_cohort(cohort, options, roles, seed, has_files)
    if test is not None:
        cohort = cohort.take(cohort.among(test))
    if options.test_fraction:
        cohort = _untrained(cohort, learnt)

    columns = [*_covariate_columns(learnt, roles), roles.harmonized]
    if roles.within_person:
        columns.append(roles.person)
    cohort = cohort.complete(filter(None, columns))
    cohort = with_two_scans(cohort, roles, cohort.among(test))
    covariates, unseen = _read_covariates(cohort.table, options, learnt, roles)
    return NewSubjects(cohort, covariates, _with_unseen_sites(roles, unseen), guesses, lacking)


def known_outcomes(
    table: Table, kind: OutcomeKind, diagnosis: TwoLevels | None, column: str | None
) -> tuple[Array | None, Array | None]:
    """Return the outcome and the diagnosis, shape (rows,), each None if the table lacks it.

    `column` is that of --outcome, which the table must have if it is given.
    """
    outcome = table.header[table.index(column)] if column else kind.name
    y = None
    case = None
    if table.has(outcome) and table.present(outcome).any():
        table.check_codes(outcome)
        y = kind.values(OutcomeColumn(table, outcome))
    if diagnosis and table.has(diagnosis.column) and table.present(diagnosis.column).any():
        table.check_codes(diagnosis.column)
        case = cases(table, diagnosis)
    return y, case


def _templates(cohort: Cohort, model: StoredModel, options: Predict) -> dict[str, Template]:
    """Return a template for each of the model's maps, in the model's order."""
    wanted = list(model.features.maps)
    found = maps.map_templates(cohort, options.map_paths)
    if len(wanted) == len(found) == 1 and "" in (*wanted, *found):
        return found
    if not options.map_paths and all(cohort.table.has(f"image_{name}") for name in wanted):
        return {name: Template(f"{{image_{name}}}") for name in wanted}
    if set(found) != set(wanted):
        raise InputError(
            f"{options.model} takes the maps "
            f"{listing(name or '(one)' for name in wanted)}, but got "
            f"{listing(name or '(one)' for name in found)}. Give --images NAME=TEMPLATE for each."
        )
    return {name: found[name] for name in wanted}


def _design(subjects: NewSubjects, model: StoredModel, y: Array | None) -> StudyDesign:
    """Return the new subjects' study design, and warn of what weakens their scores."""
    table = subjects.cohort.table
    design = read_design(table, subjects.roles)
    if subjects.lacking and y is not None:
        notify(
            f"{table.path} has no column {listing(map(repr, sorted(subjects.lacking)))}, which "
            "told the model who belongs together, so there is no p value or interval. Add the "
            "column, or name another with --person, --family or --site. If the subjects are "
            f"unrelated, give --person {subjects.cohort.id_column}."
        )
    if y is not None:
        known = np.flatnonzero(~np.isnan(y))
        warn_of_repeated_people(subjects.cohort, design)
        warn_of_guesses(subjects.guesses, design.take(known), y[known])
    return _with_combat_sites(design, model)


def _with_combat_sites(design: StudyDesign, model: StoredModel) -> StudyDesign:
    """Return the design with its sites spelt as ComBat knows them, and warn of any others."""
    combat = model.linear.preparation.steps.get("combat")
    sites = design.harmonized
    if not (sites and isinstance(combat, ComBat)):
        return design
    sites = replace(sites, spelling=_spelt_as(combat.sites.tolist(), sites.spelt))
    new = np.setdiff1d(sites.spelt, combat.sites).tolist()
    if new:
        notify(
            f"Images of '{sites.name}' {listing(new)} are not harmonised, as training had fewer "
            "than two subjects from there. They are used as they are. Their scanner's effect may "
            "shift their predictions, so compare them only within a site."
        )
    return replace(design, columns=design.columns | {sites.name: sites})


def _with_decisions(model: StoredModel, options: Predict) -> StoredModel:
    """Return the model with the --coverage and --threshold that are asked for here."""
    n_units = model.intervals.usual.n_units if model.intervals else 0
    check_decisions(options, model.kind, model.intervals is not None, n_units)
    if options.threshold == "balanced" and not model.class_shares:
        raise InputError(
            f"{options.model} was saved without the sizes of its classes. Fit it again, or give "
            "--threshold the share of cases among its training subjects."
        )
    return replace(
        model,
        coverage=options.coverage or model.coverage,
        class_threshold=options.threshold or model.class_threshold,
    )


def _reading(model: StoredModel, options: Predict) -> StoredModel:
    """Return the model with its spaces set to read new maps as the options say."""
    spaces = {name: space.reading(options) for name, space in model.features.maps.items()}
    return replace(model, features=replace(model.features, maps=spaces))


def _open_maps(
    study: Study, cohort: Cohort, model: StoredModel, options: Predict
) -> dict[str, maps.MapSource]:
    """Read the headers of the new subjects' maps, unless the features stand in the table."""
    image_format = model.features.union.image_format
    in_table = maps.maps_in_table(image_format, cohort)
    if in_table:
        return in_table
    templates = _templates(cohort, model, options)
    present = cohort.with_files(templates.values(), False)
    return maps.open_maps(study, image_format, present, templates)


def stored_model(options: Predict) -> Input:
    """Return the model to apply, and refuse the options that only a signature has a use for."""
    if options.model is None:
        raise InputError(
            "'predict' needs --model or --weights ('model:' or 'weights:' in a config)."
        )
    given = [f"--{key}" for key in entries(SignatureOptions) if getattr(options, key)]
    if given:
        raise InputError(
            f"{options.model} knows its own mask, mesh, covariates and classes. Leave out "
            f"{in_prose(given)}, which predict takes only with --weights."
        )
    return options.model


def plan_predict(options: Predict, study: Study) -> PredictPlan:
    """Load the model, and check the new subjects' table and the headers of their maps."""
    model, files = load_model(stored_model(options))
    model = _reading(_with_decisions(model, options), options)
    union = model.features.union
    measures = [coding.of_map.measure for coding in Learnt.of(model).codings if coding.of_map]
    if LENGTH in measures and not union.image_format.has_run_lengths:
        raise InputError(
            f"{options.model} adjusts for the length of each run, which matrices do not show. Give "
            "the time series to --region-series."
        )

    subjects = subjects_to_predict(options, union.image_format, Learnt.of(model), study)
    cohort = subjects.cohort
    table = cohort.table
    y, case = known_outcomes(table, model.kind, model.diagnosis, options.outcome)
    outcome = [] if y is None else [Covariate(model.kind.name, y)]
    in_table = [covariate for covariate in subjects.covariates if not covariate.of_map]
    warn_of_columns(model, cohort, [*in_table, *outcome])

    sources = _open_maps(study, cohort, model, options)
    images = maps.all_images(sources)
    mask_file = next(file for file in files if file.name.startswith("mask") or len(files) == 1)
    union.check(images, mask_file, options.resample)
    if options.regions:
        files.append(options.regions)
    files.extend(table.files)
    for image in images:
        files.extend(image.files)

    design = _design(subjects, model, y)
    with_levels = [covariate.name for covariate in subjects.covariates if covariate.categorical]
    categorical = [*options.categorical, *with_levels, *design.columns]
    confounds = read_confounds(table, options.check_confounds, categorical)
    by = read_subgroups(table, options.by, categorical)
    if by and y is None:
        notify(
            f"--by has nothing to score, for {table.path} has no '{model.kind.name}'. Add that "
            "column, or name it in --outcome."
        )
    return PredictPlan(
        model=model,
        cohort=cohort,
        covariates=subjects.covariates,
        y=y,
        case=case,
        design=design,
        design_is_known=not subjects.lacking,
        confounds=confounds,
        by=by,
        sources=list(sources.values()),
        files=files,
    )
