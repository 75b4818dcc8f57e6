"""`fit`: the tuned model, with its maps and tables."""

from functools import partial
from typing import Any

import numpy as np

from fsgl_cli import defaults
from fsgl_cli.api.jobs import Job, Output, ResultMaps, table_files
from fsgl_cli.arrays import Array
from fsgl_cli.design.study_design import StudyDesign
from fsgl_cli.errors import about, counted
from fsgl_cli.execution.runner import TaskRunner
from fsgl_cli.inference.stability import Stability, bootstrap, resampler_of
from fsgl_cli.io.tables.cells import name_key
from fsgl_cli.io.tables.writing import as_rows
from fsgl_cli.model.column_profile import UsualValues
from fsgl_cli.model.dataset import Dataset
from fsgl_cli.model.diagnosis import Threshold
from fsgl_cli.model.headcount import Headcount
from fsgl_cli.model.interpretation import forward_pattern
from fsgl_cli.model.tuning.blend import member_table
from fsgl_cli.model.tuning.cross_validation import cv_table
from fsgl_cli.model.tuning.trained import Trained
from fsgl_cli.model.tuning.training import train
from fsgl_cli.notices import notify
from fsgl_cli.options.commands import Fit
from fsgl_cli.report.map_tables import cluster_table, group_table
from fsgl_cli.report.methods.record import MethodsRecord
from fsgl_cli.spaces.features import level_stems
from fsgl_cli.spaces.place_names import PlaceNames
from fsgl_cli.stored.model_folder import StoredModel, fingerprint, model_files
from fsgl_cli.study import specs
from fsgl_cli.study.loading import LoadedStudy, load_study
from fsgl_cli.study.naming import name_groups
from fsgl_cli.study.plans.analyses import FitPlan, plan_fit
from fsgl_cli.study.roles import older_options
from fsgl_cli.study.sources import sources_of
from fsgl_cli.study.study import Study


def _facts(trained: Trained, loaded: LoadedStudy, options: Fit) -> dict[str, Any]:
    """Return what model.json records of how the model was fitted."""
    method = trained.choice.method
    pilot = trained.setup.pilot
    facts = {
        "alpha": method.alpha,
        "gamma": method.gamma,
        "lambda": trained.choice.lam,
        "adaptive": method.adaptive,
        "objective": trained.objective,
        "duality_gap": trained.gap,
        "converged": trained.converged,
        "n_iterations": trained.n_iter,
        "solver": options.solver,
        "standardize": options.standardize,
        "adjust": options.adjust,
        "harmonize": options.harmonize,
        "n_subjects": len(loaded.data.rows),
        "n_voxels": len(loaded.features),
        "n_nonzero": trained.n_nonzero,
    }
    if pilot is not None:
        facts["ridge_lambda"] = pilot.ridge_lambda
        facts["weight_scale"] = pilot.scale.tolist()
        facts["adaptive_scope"] = options.adaptive_scope
    if trained.curve is not None:
        facts["cv_error"], facts["cv_se"] = trained.cv_error_and_se
        facts["cv_optimistic"] = specs.is_optimistic(trained, options)
        facts["search"] = options.search
        facts["n_unconverged_tuning_fits"] = trained.n_unconverged_tuning
    if trained.blend:
        facts["blend"] = True
        facts["members"] = member_table(trained.blend)
        facts["sparse_cv_error"] = trained.sparse.cv_error
    return facts


def _training_sets(design: StudyDesign) -> dict[str, list[str]]:
    """Return the fingerprints of the training people, families or sites, by their column."""
    by_column = {}
    for sets in design.kept_whole:
        labels = set(sets.labels[sets.spelt != ""])
        by_column[name_key(sets.name)] = sorted(fingerprint(label) for label in labels)
    return by_column


def _stored(
    trained: Trained, loaded: LoadedStudy, threshold: Threshold | None, options: Fit
) -> StoredModel:
    """Return the model with all that predict needs to apply it and to check new subjects."""
    data = loaded.data
    columns = loaded.inputs.columns
    numeric = {each.name: each.values for each in columns.covariates if not each.categorical}
    kind = data.kind
    if kind.learns_cut:
        kind = kind.with_cut(trained.cut(options.threshold))
    elif kind.has_residuals:
        numeric[data.kind.name] = columns.y
    class_shares: tuple[float, ...] = ()
    if data.kind.predicts_probabilities:
        class_shares = tuple(data.kind.class_shares(data.y[data.rows]).tolist())
    intervals = trained.calibrated.intervals if trained.calibrated else None
    has_intervals_by_site = intervals is not None and intervals.at_known_sites is not None
    return StoredModel(
        loaded.features,
        trained.model,
        trained.coef,
        kind,
        without_images=trained.without_images,
        roles=data.design.roles,
        older_options=older_options(options),
        test_seed=options.random_seed if options.test_fraction else None,
        diagnosis=columns.diagnosis,
        threshold=threshold,
        training_ids=[fingerprint(name) for name in set(loaded.inputs.cohort.ids)],
        training_sets=_training_sets(data.design),
        usual_maps={name: check.usual for name, check in loaded.map_checks.items()},
        usual_columns={name: UsualValues.of(values) for name, values in numeric.items()},
        fingerprints=loaded.fingerprints,
        facts=_facts(trained, loaded, options),
        intervals=intervals,
        coverage=options.coverage or defaults.COVERAGE,
        class_threshold=options.threshold,
        class_shares=class_shares,
        gap_trend=trained.gap_trend,
        headcount=Headcount.of(data, loaded.inputs.cohort.ids, has_intervals_by_site),
    )


def _stability(run: TaskRunner, trained: Trained, options: Fit) -> Stability | None:
    """Refit the model on bootstrap samples if --bootstrap asks, and return what they select."""
    if not options.bootstrap:
        return None
    fixed = resampler_of(trained.setup.data).fixed
    if fixed:
        notify(
            f"There are too few sets of '{fixed[0]}' to resample, so bootstrap samples are drawn "
            "within each. Selection frequencies then hold for these sets only."
        )
    found = bootstrap(trained, options.bootstrap, options.random_seed, run)
    skipped = options.bootstrap - found.n_fitted
    if skipped:
        notify(
            f"{counted(skipped, 'bootstrap sample')} had separated classes, and do not count. The "
            "covariates predicted the class perfectly there. If they are many, merge rare "
            "categories or drop that covariate."
        )
    if found.n_unconverged:
        notify(
            f"{counted(found.n_unconverged, 'bootstrap fit')} did not converge, so the selection "
            "frequencies may be inexact. Raise --max-iter."
        )
    return found


def model_maps(model: StoredModel) -> dict[str, Array]:
    """Return the maps that a stored model itself holds, by the stem of their files."""
    size = len(model.features)
    return {"coef": model.coef, "weights": model.linear.weights(size), "mask": np.ones(size, bool)}


def _further_maps(trained: Trained, data: Dataset, stability: Stability | None) -> dict[str, Array]:
    """Return the maps that help to interpret the model, by the stem of their files."""
    maps = {"pattern": forward_pattern(trained.model, data)}
    if trained.blend:
        maps["sparse_coef"] = trained.sparse.coef
    if stability is not None:
        maps["selection_frequency"] = stability.frequency
        maps["sign_consistency"] = stability.sign_consistency
    return maps


def _compute(plan: FitPlan, options: Fit, study: Study, run: TaskRunner) -> Output:
    """Tune and fit the model, and return it with its maps and tables."""
    loaded = load_study(plan.inputs, options, study, run.jobs)
    cohort = plan.inputs.cohort
    case = plan.inputs.columns.case
    data = loaded.data
    features = loaded.features
    places = PlaceNames.of(features.union, plan.atlas)
    specs.warn_of_missing_groups(plan.spec, loaded)
    with about(cohort.table.path):
        trained = train(data, plan.spec, plan.splits, run, validate=case is not None)
        threshold = None if case is None else trained.threshold(case)
    stability = _stability(run, trained, options)
    run.finish()
    from fsgl_cli.report.pages.fit import FitFindings, fit_page  # a shard needs no matplotlib

    specs.warn_of_fit(trained, options)
    model = _stored(trained, loaded, threshold, options)
    maps = _further_maps(trained, data, stability)
    names = name_groups(loaded, places)
    groups = group_table(features, data.groups, loaded.group_names, names, trained.sparse, places)
    clusters = cluster_table(features, trained.sparse.coef, maps.get("selection_frequency"), places)
    files = model_files(model) | {
        "groups.tsv": groups.as_bytes(),
        "clusters.tsv": clusters.as_bytes(),
        "left_out.tsv": cohort.left_out_table(),
    }
    files |= features.first.image_format.tables
    members = member_table(trained.blend) if trained.blend else []
    files |= table_files({"members.tsv": members, "cv.tsv": as_rows(cv_table(trained.curves))})
    for stem, values in maps.items():
        files |= features.files(stem, values)

    steps = frozenset(trained.model.preparation.steps)
    sources = sources_of(plan.inputs, options)
    done = MethodsRecord(data, features, plan.spec, sources, steps, trained.curve is not None)
    findings = FitFindings(
        model, trained, done, maps, groups, clusters, case, plan.splits, loaded.map_checks
    )
    every_map = ResultMaps(features, model_maps(model) | maps)
    return Output(files, partial(fit_page, findings, options), every_map, model)


def plan(options: Fit, study: Study) -> Job:
    """Check the inputs of fit from tables and headers, and return the work to do."""
    planned = plan_fit(options, study)
    space = planned.inputs.space
    levels = planned.inputs.columns.kind.map_levels
    assert space is not None
    stems = ("mask", *level_stems("coef", levels), *level_stems("weights", levels))
    images = (name for stem in stems for name in space.file_names(stem))
    return Job(
        planned.files,
        ("model.json", *images, "report.html"),
        partial(_compute, planned, options, study),
    )
