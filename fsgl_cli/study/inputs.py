"""The inputs that fit, evaluate and compare share, checked from tables and headers."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from fsgl_cli.arrays import Array
from fsgl_cli.errors import DataError, InputError, Problems, about, counted
from fsgl_cli.inference.headline import Scoring
from fsgl_cli.io.tables.subjects import Cohort, cohort_of, read_cohort
from fsgl_cli.io.tables.table import Table
from fsgl_cli.model.covariates import check_independent
from fsgl_cli.model.dataset import Dataset
from fsgl_cli.model.outcomes import KINDS
from fsgl_cli.model.within_person import centred_within_people
from fsgl_cli.notices import notify
from fsgl_cli.options.model import Maps, Model
from fsgl_cli.spaces.base import ImageFile, Space
from fsgl_cli.spaces.formats import format_of_maps
from fsgl_cli.spaces.labels import read_groups
from fsgl_cli.study import maps
from fsgl_cli.study.checks.design import (
    warn_of_confounded_sites,
    warn_of_mixed_sites,
    warn_of_nonlinearity,
)
from fsgl_cli.study.columns import Columns, read_columns
from fsgl_cli.study.maps import MapSource
from fsgl_cli.study.roles import (
    check_sites,
    needed_by,
    settle_roles,
    warn_of_guesses,
    with_two_scans,
)
from fsgl_cli.study.split import split_cohort


@dataclass(frozen=True)
class Upstream:
    """What earlier steps of a run will have made, for checking a step before they have."""

    files: frozenset[Path | None] = frozenset()
    makes_maps: bool = False
    table: Table | None = None  # as seedmap will write it, if that is known

    def makes_mask(self, mask: Path | None) -> bool:
        return self.makes_maps if mask is None else mask in self.files

    def cohort(self, options: Maps, people: Sequence[str] = ()) -> Cohort:
        if self.table is None:
            return read_cohort(options, people=people)
        return cohort_of(self.table, options, people)


@dataclass
class StudyInputs:
    cohort: Cohort
    columns: Columns
    is_test: Array
    sources: dict[str, MapSource] = field(default_factory=dict)
    space: Space | None = None
    groups: Array | None = None
    files: list[Path] = field(default_factory=list)
    groups_file: ImageFile | None = None

    def dataset(self, X: Array | None = None, map_sizes: tuple[int, ...] = ()) -> Dataset:
        """Its rows are the training subjects. Planning needs no images. X may change."""
        c, X = self.columns, np.empty((len(self.cohort), 0)) if X is None else X
        rows = np.flatnonzero(~self.is_test)
        return centred_within_people(
            Dataset(X, c.y, rows, c.kind, c.covariates, c.design, map_sizes)
        )


def _check_training(data: Dataset, has_folds: bool) -> None:
    if len(data.rows) < 3:
        raise DataError(
            f"only {counted(len(data.rows), 'subject')} to train on; at least 3 are needed."
        )
    y, design = data.y[data.rows], data.design.take(data.rows)
    site = design.site if design.roles.site not in design.roles.translated else None
    if design.roles.within_person and design.person and design.person.is_constant(y):
        raise DataError(
            f"'{data.kind.name}' never changes within a person, so --within-person has nothing to "
            "predict. Leave that option out."
        )
    if np.ptp(y) == 0:
        raise DataError(
            f"the outcome '{data.kind.name}' is constant, so there is nothing to predict."
        )
    if site and site.is_constant(y):
        raise DataError(
            f"'{data.kind.name}' never varies within a site of '{site.name}', so nothing can tell "
            "it from the site's scanner."
        )
    # A site may well repeat a covariate, such as the scanner's make, or be the only one.
    others = tuple(c for c in data.covariates if not site or c.name != site.name)
    check_independent(others, data.y, data.rows)
    data.check_training()
    scoring = Scoring(data, data.rows)
    if (
        data.kind.is_classes
        and scoring.is_within
        and scoring.within.errors(0 * y, y)[1].mean() < 1e-6
    ):
        raise DataError(
            f"the covariates and the design's columns tell the classes of '{data.kind.name}' apart "
            "without fail, so the maps have nothing to add. Drop the column that does."
        )
    warn_of_confounded_sites(data)
    warn_of_nonlinearity(data)
    if has_folds:
        warn_of_mixed_sites(data)


def _check_options(options: Model, problems: Problems) -> None:
    if options.pair and (options.alpha or options.gamma):
        problems.add("Give --pair, or --alpha and --gamma, not both.")
    if options.adjust == "both" and not (options.covariates or options.has_roles):
        notify("--adjust both does nothing without --covariates.")
    if options.solver == "reference" and not KINDS[options.loss].takes_reference_solver:
        problems.add("--solver reference takes the squared loss only.")


def plan_study(options: Model, seed: int, with_test: bool, upstream: Upstream) -> StudyInputs:
    problems, files = Problems(), [options.subjects] if options.subjects else []
    _check_options(options, problems)
    image_format, mask, groups_image, plan, cohort = format_of_maps(options), None, None, None, None
    with problems.caught():
        mask = None if upstream.makes_mask(options.mask) else image_format.open_mask(options.mask)
    with problems.caught():
        if options.groups is not None and options.groups not in upstream.files:
            groups_image = image_format.open(options.groups)
    with problems.caught():
        if options.background is not None:
            files += image_format.open_background(options.background).files
    with problems.caught():
        everyone = upstream.cohort(options)
        roles, guesses = settle_roles(everyone, options)
        cohort, test = split_cohort(everyone, options, roles, seed, not upstream.makes_maps)
        if with_test and test is None:
            raise InputError("compare needs test subjects: give --test-where or --test-fraction.")
        cohort = cohort if with_test else cohort.take(~cohort.among(test))
        cohort = cohort.complete([options.outcome, *options.covariates, *needed_by(roles)])
        cohort = with_two_scans(cohort, roles, cohort.among(test))
        columns = read_columns(cohort.table, options, roles)
        plan = StudyInputs(cohort, columns, cohort.among(test), files=files)
        check_sites(cohort.table, columns.design.take(np.flatnonzero(~plan.is_test)))
        if not options.scores_folds:
            guesses = [guess for guess in guesses if guess.option != "--fold-column"]
        warn_of_guesses(guesses, columns.design, columns.y)
        with about(cohort.table.path):
            _check_training(plan.dataset(), options.has_folds)
    sources: dict[str, MapSource] = {}
    if cohort is not None and not upstream.makes_maps:
        with problems.caught():
            templates = maps.map_templates(cohort, options.images)
            with problems.caught():
                cohort.with_files(templates.values(), False)
            sources = maps.open_maps(
                image_format, cohort.take(cohort.has_files(templates.values())), templates
            )
    space, groups = mask[1] if mask else None, None
    with problems.caught():
        if mask and (images := maps.all_images(sources)):
            space = mask[1].suited_to(images, mask[0], options.resample)
            if options.background is not None:
                space.check_background(options.background)
        if mask and space and options.fusion is not None:
            space.check_fusion_file(options.fusion, mask.image.path)
            files.append(options.fusion)
        if space and groups_image is not None:
            groups = read_groups(groups_image, space)
            if groups.ndim == 2 and groups.sum(axis=1).max() > 1 and options.solver == "reference":
                raise InputError(
                    f"{options.groups}: --solver reference takes disjoint groups only."
                )
    problems.raise_any()
    assert plan is not None
    opened: list[ImageFile | None] = [
        mask[0] if mask else None,
        groups_image,
        *maps.all_images(sources),
    ]
    files += [path for image in opened if image for path in image.files]
    plan.sources, plan.space, plan.groups = sources, space, groups
    plan.groups_file = groups_image
    return plan
