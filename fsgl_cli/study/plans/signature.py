"""The subjects to whom `predict --weights` applies a signature, checked before any map is read."""

from dataclasses import dataclass

import numpy as np

from fsgl_cli.arrays import Array
from fsgl_cli.design.roles import Roles, distinct_columns
from fsgl_cli.design.study_design import StudyDesign
from fsgl_cli.errors import InputError, counted, in_prose, listing
from fsgl_cli.io.tables.subjects import Cohort
from fsgl_cli.io.tables.table import Table
from fsgl_cli.model.covariates import Covariate
from fsgl_cli.model.dataset import Phenotypes
from fsgl_cli.model.within_person import as_changes
from fsgl_cli.notices import notify
from fsgl_cli.options.commands import Predict
from fsgl_cli.options.model import Analysis
from fsgl_cli.options.values import Input
from fsgl_cli.spaces.anatomical import AnatomicalFormat, AnatomicalSpace
from fsgl_cli.spaces.base import ImageFile
from fsgl_cli.study import maps
from fsgl_cli.study.checks.people import warn_of_repeated_people
from fsgl_cli.study.checks.undeclared import warn_of_undeclared_roles
from fsgl_cli.study.columns import read_columns, read_confounds
from fsgl_cli.study.plans.prediction import with_table
from fsgl_cli.study.roles import (
    needed_by,
    read_design,
    settle_roles,
    warn_of_guesses,
    with_two_scans,
)
from fsgl_cli.study.split import split_cohort
from fsgl_cli.study.study import Study

_ONLY_FOR_MODELS = (
    "model", "by", "coverage", "threshold", "connectomes", "region-series", "columns", "regions",
    "seed", "measure", "connectome-values", "max-volumes",
)  # fmt: skip


@dataclass(frozen=True)
class KnownOutcomes:
    """The subjects who have all that it takes to relate their score to the outcome."""

    rows: Array  # among all the subjects
    phenotypes: Phenotypes  # of these rows only; changes under --within-person
    observed: Array  # the outcome as the table has it, with 1 for the positive class


@dataclass(frozen=True)
class SignaturePlan:
    """The signature's file and the subjects of `predict --weights`."""

    weights: ImageFile
    space: AnatomicalSpace  # of the maps, within any mask
    cohort: Cohort
    design: StudyDesign
    known: KnownOutcomes | None
    confounds: list[Covariate]
    source: maps.MapSource
    files: list[Input]


def _check_options(options: Predict) -> None:
    """Refuse the options that would be ignored."""
    given = [f"--{key}" for key in _ONLY_FOR_MODELS if getattr(options, key.replace("-", "_"))]
    if given:
        raise InputError(
            f"--weights applies a signature to volumes or surfaces, and does not go with "
            f"{in_prose(given)}. Leave out one or the other."
        )
    if not options.outcome and (options.covariates or options.spline or options.positive):
        raise InputError(
            "--covariates, --spline and --positive say how the scores are related to an outcome, "
            "and never change the scores. Name the outcome in --outcome, or leave them out."
        )


def _loss(table: Table, outcome: str, positive: str | None) -> str:
    """Return the loss whose kind of outcome the column holds: two classes, or else a score."""
    levels = set(table.level_keys(outcome))
    if len(levels) == 2 or positive is not None:
        return "logistic"
    if not table.is_numeric(outcome):
        raise InputError(
            f"{table.path}: column '{outcome}' has {listing(np.unique(table.levels(outcome)), 6)}, "
            "but one signature can only follow a score or tell two classes apart. Choose two "
            f"classes, as with --where {outcome}=A --where {outcome}=B."
        )
    return "squared"


def _known_outcomes(cohort: Cohort, options: Predict, roles: Roles) -> KnownOutcomes | None:
    """Read the outcome and the covariates of those who have them. Everyone else keeps a score."""
    if options.outcome is None:
        return None
    needed = [options.outcome, *options.covariates, *options.spline, *needed_by(roles)]
    is_complete = np.all([cohort.table.present(name) for name in needed], axis=0)
    if not is_complete.all():
        lacking = [repr(name) for name in needed if not cohort.table.present(name).all()]
        notify(
            f"{counted(int(np.sum(~is_complete)), 'subject')} without {' or '.join(lacking)} are "
            f"not scored: {listing(np.array(cohort.ids)[~is_complete])}. They still get a "
            "prediction. To score them, fill in their cells."
        )
    if not is_complete.any():
        return None
    known = cohort.take(is_complete).complete(needed)
    known = with_two_scans(known, roles, np.zeros(len(known), dtype=bool))
    as_analysis = Analysis(
        outcome=options.outcome,
        loss=_loss(known.table, options.outcome, options.positive),
        positive=options.positive,
        covariates=options.covariates,
        spline=options.spline,
        categorical=options.categorical,
        person=options.person,
        family=options.family,
        site=options.site,
    )
    columns = read_columns(known.table, as_analysis, roles)
    warn_of_repeated_people(known, columns.design)
    everyone = np.arange(len(known))
    phenotypes = Phenotypes(columns.y, everyone, columns.kind, columns.covariates, columns.design)
    phenotypes = as_changes(phenotypes)
    warn_of_undeclared_roles(known.table, options, (known.table, phenotypes), notify)
    rows = np.flatnonzero(cohort.among(known.positions))
    return KnownOutcomes(rows, phenotypes, columns.y)


def _open_maps(
    study: Study, image_format: AnatomicalFormat, cohort: Cohort, options: Predict
) -> maps.MapSource:
    templates = maps.map_templates(cohort, options.map_paths)
    if len(templates) > 1:
        raise InputError(
            f"--weights is one map, but each subject has the maps {listing(templates)}. Choose "
            "one with --images."
        )
    present = cohort.with_files(templates.values(), False)
    (source,) = maps.open_maps(study, image_format, present, templates).values()
    return source


def _space_of_maps(
    image_format: AnatomicalFormat, images: list[ImageFile], options: Predict
) -> tuple[AnatomicalSpace, tuple[Input, ...]]:
    """Return the maps' features within any mask, and the files of the mask and the meshes."""
    if options.mask is None and not image_format.has_mesh:
        space = image_format.whole(images[0])
        space.check(images, images[0].path, options.resample)
        return space, ()
    mask = image_format.open_mask(options.mask)
    return mask.space.suited_to(images, mask.image, options.resample), mask.image.files


def plan_signature(options: Predict, study: Study) -> SignaturePlan:
    """Check the table, and the headers of the signature and of the subjects' maps."""
    assert options.weights is not None
    _check_options(options)
    image_format = study.anatomical_format(options)
    weights = image_format.open_map(options.weights, "a signature")
    options = with_table(options, image_format, [""], distinct_columns([options.outcome]), study)

    cohort = study.cohort(options)
    roles, guesses = settle_roles(cohort, options)
    cohort, test = split_cohort(cohort, options, roles, options.random_seed, has_maps=True)
    if test is not None:
        cohort = cohort.take(cohort.among(test))
    known = _known_outcomes(cohort, options, roles)
    if known:
        warn_of_guesses(guesses, known.phenotypes.design, known.observed)
    design = read_design(cohort.table, roles)
    categorical = [*options.categorical, *design.columns]
    confounds = read_confounds(cohort.table, options.check_confounds, categorical)

    source = _open_maps(study, image_format, cohort, options)
    space, mask_files = _space_of_maps(image_format, source.images, options)
    files = [*weights.files, *mask_files, *cohort.table.files]
    for image in source.images:
        files.extend(image.files)
    return SignaturePlan(weights, space, cohort, design, known, confounds, source, files)
