"""The subjects to whom a stored model is applied, checked from tables and headers."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from fsgl_cli.arrays import Array
from fsgl_cli.design.grouping import Grouping
from fsgl_cli.design.study_design import StudyDesign
from fsgl_cli.errors import InputError, Problems, listing
from fsgl_cli.io.tables.subjects import Cohort
from fsgl_cli.io.tables.table import Table, level_key
from fsgl_cli.model.covariates import Coding, Covariate
from fsgl_cli.model.levels import TwoLevels
from fsgl_cli.model.outcomes import OutcomeKind
from fsgl_cli.model.preparation.combat import ComBat
from fsgl_cli.notices import notify
from fsgl_cli.options.commands import Predict
from fsgl_cli.options.values import Template
from fsgl_cli.spaces.base import Form
from fsgl_cli.stored.model_folder import StoredModel, load_model
from fsgl_cli.study import maps
from fsgl_cli.study.columns import read_confounds
from fsgl_cli.study.design import declared, read_design
from fsgl_cli.study.inputs import Upstream
from fsgl_cli.study.outcome_column import OutcomeColumn, cases
from fsgl_cli.study.split import split_cohort


@dataclass(frozen=True)
class PredictPlan:
    model: StoredModel
    cohort: Cohort
    covariates: tuple[Covariate, ...]
    y: Array | None
    case: Array | None
    design: StudyDesign
    design_is_known: bool  # false if the table lacks a column that says who belongs together
    confounds: list[Covariate]
    sources: list[maps.MapSource]
    files: list[Path]


def _spelt_as(levels: Iterable[str], values: Array) -> Array:
    known = {level_key(level): level for level in levels}
    return np.array([known.get(level_key(value), value) for value in values], str)


def _covariate(table: Table, coding: Coding, allow_new: bool) -> Covariate:
    if coding.levels is None:
        return Covariate(coding.name, table.numbers(coding.name))
    values = _spelt_as(coding.levels, table.levels(coding.name))
    if new := np.setdiff1d(values, coding.levels).tolist():
        found = f"{table.path}: column '{coding.name}' has {listing(new)}, which training never saw"
        if not allow_new:
            raise InputError(
                f"{found} (it had {listing(coding.levels)}). --allow-new-levels gives "
                "the mean effect."
            )
        notify(f"{found}; they get the mean effect.")
    return Covariate(coding.name, values)


def subjects_to_predict(
    options: Predict, form: Form, codings: tuple[Coding, ...], site: str | None, upstream: Upstream
) -> tuple[Cohort, tuple[Covariate, ...]]:
    cohort = replace(upstream.cohort(options), on_mesh=form.has_mesh)
    cohort, test = split_cohort(cohort, options, options.random_seed, not upstream.makes_maps)
    if test is not None:
        cohort = cohort.take(np.array([name in test for name in cohort.ids]))
    cohort = cohort.complete([*(coding.name for coding in codings), *([site] if site else [])])
    problems, covariates = Problems(), []
    for coding in codings:
        with problems.caught():
            covariates.append(_covariate(cohort.table, coding, options.allow_new_levels))
    problems.raise_any()
    return cohort, tuple(covariates)


def known_outcomes(
    table: Table, kind: OutcomeKind, diagnosis: TwoLevels | None
) -> tuple[Array | None, Array | None]:
    """The outcome and the diagnosis, where the table has them."""
    outcome, y, case = kind.name, None, None
    if table.has(outcome) and table.present(outcome).any():
        table.check_codes(outcome)
        y = kind.values(OutcomeColumn(table, outcome))
    if diagnosis and table.has(diagnosis.column) and table.present(diagnosis.column).any():
        table.check_codes(diagnosis.column)
        case = cases(table, diagnosis)
    return y, case


def _templates(cohort: Cohort, model: StoredModel, options: Predict) -> dict[str, Template]:
    wanted, found = list(model.features.maps), maps.map_templates(cohort, options.images)
    if len(wanted) == len(found) == 1 and "" in (*wanted, *found):
        return found
    if not options.images and all(cohort.table.has(f"image_{name}") for name in wanted):
        return {name: Template(f"{{image_{name}}}") for name in wanted}
    if set(found) != set(wanted):
        raise InputError(
            f"{options.model} takes the maps "
            f"{listing(name or '(one)' for name in wanted)}, but got "
            f"{listing(name or '(one)' for name in found)}. Give --images NAME=TEMPLATE for each."
        )
    return {name: found[name] for name in wanted}


def _design(
    table: Table, model: StoredModel, options: Predict, scored: bool
) -> tuple[StudyDesign, bool]:
    """The model's design unless the options say otherwise, and whether the table has it all."""
    remembered = {role: name for role, name in model.design.items() if table.has(name)}
    design = read_design(table, remembered | declared(options))
    lacking = {
        name
        for role, name in model.design.items()
        if role not in (*remembered, "given_folds") and not declared(options)
    }
    if lacking and scored:
        notify(
            f"{table.path} has no column {listing(map(repr, sorted(lacking)))}, which told the "
            "model who belongs together, so there is no p value or interval. Add the column, or "
            "name another with --keep-together; the ID column declares the subjects independent."
        )
    combat = model.linear.preparation.steps.get("combat")
    if design.sites and isinstance(combat, ComBat):
        sites = Grouping(design.sites.name, _spelt_as(combat.sites.tolist(), design.sites.labels))
        if new := np.setdiff1d(sites.labels, combat.sites).tolist():
            notify(
                f"Images of '{sites.name}' {listing(new)} are not harmonised, as training had "
                "fewer than two subjects from there. They are used as they are."
            )
        design = replace(design, sites=sites)
    return design, not lacking


def plan_predict(options: Predict) -> PredictPlan:
    model, files = load_model(options.model)
    union = model.features.union
    cohort, covariates = subjects_to_predict(
        options,
        union.form,
        model.linear.baseline.adjustment.codings,
        model.design.get("sites"),
        Upstream(),
    )
    table = cohort.table
    y, case = known_outcomes(table, model.kind, model.diagnosis)
    templates = _templates(cohort, model, options)
    sources = maps.open_maps(union.form, cohort.with_files(templates.values(), False), templates)
    images = maps.all_images(sources)
    mask_file = next(file for file in files if file.name.startswith("mask"))
    union.check(images, mask_file, options.resample)
    files += [table.path, *(path for image in images for path in image.files)]
    design, known = _design(table, model, options, y is not None)
    coded = [c.name for c in covariates if c.categorical] + [s.name for s in design.roles.values()]
    confounds = read_confounds(table, options.check_confounds, [*options.categorical, *coded])
    return PredictPlan(
        model, cohort, covariates, y, case, design, known, confounds, list(sources.values()), files
    )
