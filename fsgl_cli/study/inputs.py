"""The subjects, maps and mask of an analysis, settled and checked from tables and headers.

Only --map-covariates needs more, since the folds and the checks depend on the covariates.
"""

from collections.abc import Sequence
from contextlib import nullcontext
from dataclasses import dataclass, fields, replace
from functools import cached_property
from pathlib import Path

import numpy as np

from fsgl_cli.arrays import Array
from fsgl_cli.design.older_options import Guess
from fsgl_cli.design.roles import Roles
from fsgl_cli.errors import DataError, InputError, Problems, about, counted, listing
from fsgl_cli.execution.cores import granted_cores
from fsgl_cli.inference.headline import Scoring
from fsgl_cli.inference.null import PermutationNull
from fsgl_cli.io.images.volumes import open_volume
from fsgl_cli.io.tables.cells import name_key
from fsgl_cli.io.tables.subjects import Cohort
from fsgl_cli.io.tables.table import Table
from fsgl_cli.model.covariates import LENGTH, MEAN, VOLUME, Covariate, check_independent
from fsgl_cli.model.dataset import Phenotypes
from fsgl_cli.model.outcomes import KINDS
from fsgl_cli.model.rescaling import on_learnt_scale
from fsgl_cli.model.within_person import as_changes
from fsgl_cli.notices import notify, silenced
from fsgl_cli.options.model import Analysis, Model
from fsgl_cli.options.values import Input
from fsgl_cli.spaces.anatomical import geometry_of
from fsgl_cli.spaces.base import Graph, ImageFile, ImageFormat, Mask, Space
from fsgl_cli.spaces.formats import format_of_maps
from fsgl_cli.spaces.fusion_file import read_graph
from fsgl_cli.spaces.labels import read_groups
from fsgl_cli.study import maps
from fsgl_cli.study.checks.decisions import check_decisions
from fsgl_cli.study.checks.design import (
    warn_of_confounded_sites,
    warn_of_mixed_sites,
    warn_of_nonlinearity,
)
from fsgl_cli.study.checks.outcome import warn_of_outcome
from fsgl_cli.study.checks.people import warn_of_repeated_people
from fsgl_cli.study.checks.zeros_in_columns import warn_of_zeros_in_columns
from fsgl_cli.study.columns import Columns, check_categorical, read_columns, with_diagnosis
from fsgl_cli.study.map_covariates import (
    check_has_length,
    check_has_volume,
    length_covariate,
    mean_covariates,
    volume_covariates,
)
from fsgl_cli.study.maps import MapSource
from fsgl_cli.study.roles import (
    check_sites,
    needed_by,
    settle_roles,
    warn_of_guesses,
    with_two_scans,
)
from fsgl_cli.study.split import split_cohort
from fsgl_cli.study.study import NOTHING_PENDING, Pending, SeedmapForecast, Study

# These options shape a step's model or its figures, and not who is analysed or with which maps.
_NOT_OF_THE_SAMPLE = {
    *("mask", "groups", "group_scope", "fusion", "background"),
    *("alpha", "gamma", "pair", "standardize", "max_iter"),
}


@dataclass(frozen=True, kw_only=True)
class SampleOptions(Analysis):
    """The part of a step's options that settles its sample. Steps that agree in it share one."""

    random_seed: int
    includes_test_rows: bool  # only compare loads them; the other analyses drop them
    diagnosis: str | None  # only with --columns, where it must not become a feature

    @classmethod
    def of(cls, options: Analysis, random_seed: int, includes_test_rows: bool) -> "SampleOptions":
        names = {field.name for field in fields(Analysis)} - _NOT_OF_THE_SAMPLE
        if options.is_regional:
            names.add("groups")  # regions take none, and `format_of_maps` reports that error
        return cls(
            **{name: getattr(options, name) for name in names},
            random_seed=random_seed,
            includes_test_rows=includes_test_rows,
            diagnosis=getattr(options, "diagnosis", None) if options.columns else None,
        )


@dataclass(frozen=True, eq=False)
class Sample:
    """Who is analysed, what the table says of them, and where their maps are."""

    cohort: Cohort
    columns: Columns
    subjects: Phenotypes  # its rows are the training subjects
    sources: dict[str, MapSource]  # empty while seedmap has still to make the maps
    roles: Roles
    guesses: list[Guess]  # about the roles that older options name

    @cached_property
    def null(self) -> PermutationNull:
        """The permutations that the design allows, which all checks and steps share."""
        return PermutationNull.of(self.subjects)


@dataclass(frozen=True)
class StudyInputs:
    """A step's sample and features. Those that an earlier step has still to make are None."""

    sample: Sample
    columns: Columns  # the sample's, with this step's diagnosis
    image_format: ImageFormat
    space: Space | None
    graph: Graph | None
    groups: Array | None
    groups_file: ImageFile | None
    files: list[Input]

    @property
    def cohort(self) -> Cohort:
        return self.sample.cohort

    @property
    def subjects(self) -> Phenotypes:
        return self.sample.subjects

    @property
    def sources(self) -> dict[str, MapSource]:
        return self.sample.sources

    @property
    def is_test(self) -> Array:
        """Whether each row of the cohort is held out as a test subject."""
        return ~np.isin(np.arange(len(self.cohort)), self.subjects.rows)


# The sample


def _check_outcome_varies(data: Phenotypes) -> None:
    y = data.y[data.rows]
    design = data.design.take(data.rows)
    if design.roles.within_person and design.person and design.person.is_constant(y):
        raise DataError(
            f"'{data.kind.name}' never changes within a person, so --within-person has nothing to "
            "predict. Leave that option out."
        )
    if np.ptp(y) == 0:
        raise DataError(
            f"the outcome '{data.kind.name}' is constant, so there is nothing to predict."
        )
    site = design.stated(design.site)
    if site and site.is_constant(y):
        raise DataError(
            f"'{data.kind.name}' never varies within a site of '{site.name}', so nothing can tell "
            "it from the site's scanner."
        )


def _check_classes_overlap(data: Phenotypes) -> None:
    """Refuse classes that are scored within sites or people, if no error is left there."""
    scoring = Scoring(data, data.rows)
    if not (data.kind.is_discrete and scoring.is_within):
        return
    y = data.y[data.rows]
    _, errors_without_maps = scoring.within.errors(np.zeros_like(y), y)
    if errors_without_maps.mean() >= 1e-6:
        return
    names = listing(dict.fromkeys([*(c.name for c in data.covariates), *data.design.columns]))
    advice = "Drop the column that does."
    if data.design.roles.within_person:
        advice = (
            "Within people, time alone gives away a change that only ever goes one way, such "
            "as a conversion. Leave out --within-person, and keep time as a covariate."
        )
    raise DataError(
        f"{names} tell the classes of '{data.kind.name}' apart without fail, so the maps have "
        f"nothing to add. {advice}"
    )


def _check_training(data: Phenotypes) -> None:
    if len(data.rows) < 3:
        raise DataError(
            f"only {counted(len(data.rows), 'subject')} to train on; at least 3 are needed."
        )
    _check_outcome_varies(data)
    # A site may well repeat a covariate, such as the scanner's make, or be the only one.
    site = data.design.stated(data.design.site)
    others = [c for c in data.covariates if not site or c.name != site.name]
    check_independent(tuple(c for c in others if not c.time_invariant), data.y, data.rows)
    data.check_training()
    _check_classes_overlap(data)
    warn_of_confounded_sites(data)
    warn_of_nonlinearity(data)


def _is_about_folds(guess: Guess) -> bool:
    return guess.option == "--fold-column"


def _checked_subjects(
    cohort: Cohort,
    is_test: Array,
    options: Analysis,
    roles: Roles,
    guesses: list[Guess],
    of_maps: Sequence[Covariate] = (),
) -> tuple[Columns, Phenotypes]:
    columns = read_columns(cohort.table, options, roles, of_maps)
    training_rows = np.flatnonzero(~is_test)
    check_sites(cohort.table, columns.design.take(training_rows))
    warn_of_repeated_people(cohort, columns.design)
    warn_of_guesses([g for g in guesses if not _is_about_folds(g)], columns.design, columns.y)
    as_read = Phenotypes(columns.y, training_rows, columns.kind, columns.covariates, columns.design)
    subjects = as_changes(on_learnt_scale(as_read))
    with about(cohort.table.path):
        _check_training(subjects)
    warn_of_outcome(subjects, columns.y)
    return columns, subjects


def _open_sources(
    study: Study, image_format: ImageFormat, cohort: Cohort, options: Analysis, problems: Problems
) -> dict[str, MapSource]:
    """Open the maps that exist, and add any absent ones to the problems."""
    if in_table := maps.maps_in_table(image_format, cohort):
        warn_of_zeros_in_columns(cohort, in_table)
        return in_table
    templates = maps.map_templates(cohort, options.map_paths)
    with problems.caught():
        cohort.with_files(templates.values(), skip_missing=False)
    present = cohort.take(cohort.has_files(templates.values()))
    return maps.open_maps(study, image_format, present, templates)


@dataclass(frozen=True, eq=False)
class _SampleOrProblems:
    sample: Sample | None
    sources: dict[str, MapSource]  # even without a sample, they can be checked against the mask
    problems: list[str]


def _refuse_several_outcomes(table: Table, outcome: str) -> None:
    if not table.has(outcome) and all(table.has(name.strip()) for name in outcome.split(",")):
        raise InputError(
            f"--outcome names several columns ({outcome}), which only 'fsgl analyze' takes. It "
            "also reads a --config."
        )


def _settle_sample(
    study: Study, options: SampleOptions, image_format: ImageFormat, seedmap: SeedmapForecast | None
) -> _SampleOrProblems:
    problems = Problems()
    cohort = None
    with problems.caught():
        everyone = study.cohort(options, seedmap)
        _refuse_several_outcomes(everyone.table, options.outcome)
        roles, guesses = settle_roles(everyone, options)
        has_files = not (seedmap or image_format.is_in_table)
        cohort, test = split_cohort(everyone, options, roles, options.random_seed, has_files)
        if not options.includes_test_rows:
            cohort = cohort.take(~cohort.among(test))
        elif test is None:
            raise InputError("compare needs test subjects: give --test-where or --test-fraction.")
        cohort = cohort.complete([options.outcome, *options.covariate_columns, *needed_by(roles)])
        cohort = with_two_scans(cohort, roles, cohort.among(test))
        is_test = cohort.among(test)
        # The checks are repeated once the maps' covariates are known, and only then do they warn.
        with silenced() if options.map_covariates else nullcontext():
            columns, subjects = _checked_subjects(cohort, is_test, options, roles, guesses)
    sources: dict[str, MapSource] = {}
    if cohort is not None and seedmap is None:
        with problems.caught():
            sources = _open_sources(study, image_format, cohort, options, problems)
    if problems.found or cohort is None:
        return _SampleOrProblems(None, sources, problems.found)
    sample = Sample(cohort, columns, subjects, sources, roles, guesses)
    return _SampleOrProblems(sample, sources, [])


def _with_map_covariates(
    study: Study,
    sample: Sample,
    options: SampleOptions,
    mask: Space | None,
    *,
    image_format: ImageFormat,
    jobs: int,
) -> Sample:
    """Return the sample with the covariates of its maps. Without a mask, it has no means."""
    rows = sample.subjects.rows
    cohort = sample.cohort
    of_maps = []
    if VOLUME in options.map_covariates:
        of_maps += volume_covariates(study, sample.sources)
    if mask is not None:
        is_curved = MEAN in map(str.casefold, options.spline)
        for covariate in mean_covariates(study, sample.sources, mask, rows, cohort.ids, jobs):
            of_maps.append(replace(covariate, curved=is_curved))
    if LENGTH in options.map_covariates:
        is_curved = LENGTH in map(str.casefold, options.spline)
        of_maps.append(replace(length_covariate(sample.sources, image_format), curved=is_curved))
    is_test = ~np.isin(np.arange(len(cohort)), rows)
    columns, subjects = _checked_subjects(
        cohort, is_test, options, sample.roles, sample.guesses, of_maps
    )
    return replace(sample, columns=columns, subjects=subjects)


# What each step adds to the sample


def _check_options(options: Analysis, image_format: ImageFormat, problems: Problems) -> None:
    if options.pair and (options.alpha or options.gamma):
        problems.add("Give --pair, or --alpha and --gamma, not both.")
    if options.seed and not options.is_regional:
        problems.add("Here --seed names regions of connectomes. Did you mean --random-seed?")
    if options.regions and not options.is_regional:
        problems.add("--regions goes with --connectomes, --region-series or --columns.")
    if options.within_person and name_key(options.outcome) in map(name_key, options.carry_over):
        problems.add(
            f"--carry-over would copy '{options.outcome}' between a person's scans, and "
            "--within-person would take that for no change. Leave the outcome out of --carry-over."
        )
    with problems.caught():
        options.check_measure()
    with problems.caught():
        check_categorical(options)
    with problems.caught():
        if VOLUME in options.map_covariates:
            check_has_volume(image_format)
    with problems.caught():
        if LENGTH in options.map_covariates:
            check_has_length(image_format)
    if not isinstance(options, Model):
        return
    if options.adjust == "both" and not (options.has_covariates or options.has_roles):
        notify(
            "--adjust both does nothing without --covariates. Name the covariates to remove from "
            "the maps, or leave the option out."
        )
    if options.solver == "reference" and not KINDS[options.loss].takes_reference_solver:
        problems.add("--solver reference takes the squared loss only.")


def _columns_for_step(sample: Sample, options: Analysis) -> Columns:
    """Check what only a step that tunes and predicts needs of the sample, and add its diagnosis."""
    if not isinstance(options, Model):
        return sample.columns
    columns = with_diagnosis(sample.columns, sample.cohort.table, options)
    if options.scores_folds:
        warn_of_guesses(list(filter(_is_about_folds, sample.guesses)), columns.design, columns.y)
    subjects = sample.subjects
    warn_of_mixed_sites(subjects)
    n_units = int(subjects.design.unit_codes(subjects.rows).max()) + 1
    check_decisions(options, columns.kind, options.calibrate, n_units)
    return columns


def _read_groups(study: Study, image: ImageFile, space: Space, options: Analysis) -> Array:
    groups = study.once(read_groups, image, geometry_of(space, "--groups"))
    overlap = groups.ndim == 2 and groups.sum(axis=1).max() > 1
    if overlap and isinstance(options, Model) and options.solver == "reference":
        raise InputError(f"{options.groups}: --solver reference takes disjoint groups only.")
    return groups


def _space_of_maps(
    study: Study,
    image_format: ImageFormat,
    mask_path: Path | None,
    settled: _SampleOrProblems,
    resample: bool,
) -> Space:
    """Return the mask's features as they lie in the subjects' maps."""
    mask = study.once(image_format.open_mask, mask_path)
    images = maps.all_images(settled.sources)
    return mask.space.suited_to(images, mask.image, resample) if images else mask.space


def plan_study(
    options: Analysis, random_seed: int, includes_test_rows: bool, study: Study, pending: Pending
) -> StudyInputs:
    """Settle a step's inputs, or raise one error with every problem."""
    problems = Problems()
    sample_options = SampleOptions.of(options, random_seed, includes_test_rows)
    image_format: ImageFormat
    if options.is_regional:
        image_format = study.once(format_of_maps, sample_options)
    else:
        image_format = study.anatomical_format(options)
    _check_options(options, image_format, problems)

    mask: Mask[Space] | None = None
    groups_file = None
    background = None
    with problems.caught():
        if not pending.includes_mask(options.mask):
            mask = study.once(image_format.open_mask, options.mask)
    with problems.caught():
        if options.groups is not None and not pending.includes(options.groups):
            groups_file = study.once(image_format.open, options.groups)
    with problems.caught():
        if options.background is not None:
            background = open_volume(options.background, "a background")

    settled = study.once(_settle_sample, study, sample_options, image_format, pending.seedmap)
    for message in settled.problems:
        problems.add(message)

    images = maps.all_images(settled.sources)
    space = None
    graph = None
    groups = None
    with problems.caught():
        if mask is not None:
            space = study.once(
                _space_of_maps, study, image_format, options.mask, settled, options.resample
            )
            if background and images and not options.is_regional:
                geometry_of(space, "--background").check_background(background)
            if space and options.fusion and not pending.includes(options.fusion):
                graph = study.once(read_graph, options.fusion, space, mask.image.path)
            if space and groups_file is not None:
                groups = _read_groups(study, groups_file, space, options)

    sample = settled.sample
    with problems.caught():
        if sample and options.map_covariates and not problems.found:
            # A run's checks leave the means to the step, which has to read the maps anyway.
            needs_means = MEAN in options.map_covariates and pending is NOTHING_PENDING
            sample = study.once(
                _with_map_covariates,
                study,
                sample,
                sample_options,
                space if needs_means else None,
                image_format=space.image_format if space else image_format,
                jobs=getattr(options, "jobs", None) or granted_cores(),
            )
        if sample:
            columns = _columns_for_step(sample, options)
    problems.raise_any()

    assert sample is not None
    opened: list[ImageFile | None] = [background, mask.image if mask else None, groups_file]
    files: list[Input] = [path for path in (options.subjects, options.fusion) if path]
    files += sample.cohort.table.joined_files
    files += [path for image in (*opened, *images) if image for path in image.files]
    return StudyInputs(sample, columns, image_format, space, graph, groups, groups_file, files)
