"""`localize`: the places related to the outcome, and those needed given the rest of the map."""

from contextlib import suppress
from dataclasses import replace
from functools import cache, partial
from typing import Any

import numpy as np

from fsgl_cli.api.association import residual_maps, shared_direct_test
from fsgl_cli.api.jobs import Job, Output, ResultMaps, table_files
from fsgl_cli.arrays import Array
from fsgl_cli.errors import about, counted
from fsgl_cli.execution.runner import ShardFinished, TaskRunner
from fsgl_cli.inference.localization.ensemble import Ensemble
from fsgl_cli.inference.localization.needed import needed_places
from fsgl_cli.inference.localization.places import Places
from fsgl_cli.inference.localization.significance import Localization, localize
from fsgl_cli.inference.stopping import NEVER, StoppingRule
from fsgl_cli.io.files import json_bytes
from fsgl_cli.notices import notify
from fsgl_cli.options.commands import Localize
from fsgl_cli.report.cautions import warned_cautions
from fsgl_cli.report.methods.record import MethodsRecord
from fsgl_cli.report.place_tables import NamedGroups, PlaceTables
from fsgl_cli.spaces.features import level_stems
from fsgl_cli.spaces.place_names import PlaceNames
from fsgl_cli.study import specs
from fsgl_cli.study.loading import LoadedStudy, load_study
from fsgl_cli.study.naming import name_groups
from fsgl_cli.study.plans.localization import LocalizePlan, plan_localize
from fsgl_cli.study.sources import sources_of
from fsgl_cli.study.study import Study


def _by_stability(
    plan: LocalizePlan, loaded: LoadedStudy, options: Localize, run: TaskRunner
) -> tuple[Ensemble, Localization]:
    """Fit the half-samples, for the real outcome and for each permuted one."""
    specs.warn_of_missing_groups(plan.spec, loaded)
    ensemble = Ensemble.of(loaded.data, plan.null, plan.spec, options.random_seed)
    rule = StoppingRule(options.level) if options.stop_early else NEVER
    found = localize(ensemble, len(loaded.features), options.n_stability_permutations, run, rule)
    if found.n_unconverged:
        notify(
            f"{counted(found.n_unconverged, 'fit')} did not converge, so the regions may be "
            "inexact. Raise --max-iter."
        )
    return ensemble, found


def _find_places(
    plan: LocalizePlan, loaded: LoadedStudy, options: Localize, study: Study, run: TaskRunner
) -> tuple[Places, Ensemble | None]:
    """Run the direct test, and then the method that finds regions."""
    maps = cache(partial(residual_maps, loaded, plan.null, options))
    with suppress(ShardFinished):  # a shard goes on to its share of the other method's tasks
        test = shared_direct_test(study, loaded, options, options.n_direct_permutations, maps, run)
    if options.method == "stability":
        maps.cache_clear()
        ensemble, stable = _by_stability(plan, loaded, options, run)
        run.finish()
        return Places(options.level, test, stable, tuple(ensemble.steps)), ensemble
    run.finish()
    needed = needed_places(
        replace(maps(), may_be_overwritten=True), test, options.level, options.random_seed
    )
    return Places(options.level, test, needed, maps().steps), None


def _lesion_overlap(loaded: LoadedStudy) -> Array | None:
    """Return how many subjects have a lesion in each feature, or None if the maps are no lesions.

    A voxel that is partly lesioned counts from half of the maps' largest value.
    """
    data = loaded.data
    are_lesions = all(check.usual.are_mostly_zero for check in loaded.map_checks.values())
    is_regional = loaded.features.first.image_format.has_gaps
    if not are_lesions or is_regional or data.X.min() < 0:
        return None
    least = data.X.max() / 2
    overlap = np.zeros(data.X.shape[1], dtype=np.int32)
    for row in data.rows:
        overlap += data.X[row] >= least
    return overlap


def _images(places: Places, overlap: Array | None) -> dict[str, Array]:
    """Return every map that localize writes, by the stem of its files."""
    images = {
        "regions": places.regions,
        "stability": places.evidence,
        "association": places.test.t,
        "association_logp": np.abs(np.log10(places.feature_p)),
        "related": places.related,
    }
    if places.needed is not None:
        images["probability"] = places.evidence
    if overlap is not None:
        images["overlap"] = overlap
    return images


def _permutation_rows(places: Places) -> list[dict[str, Any]]:
    """Return permutations.tsv, for the test by which the regions are judged."""
    if places.stable is not None:
        masses = enumerate(places.stable.null, 1)
        return [{"permutation": number, "largest_mass": mass} for number, mass in masses]
    return [
        {"permutation": number, "largest_mass": None, "smallest_p": p}
        for number, p in enumerate(places.test.smallest_p[1:], 1)
    ]


def _metrics(places: Places, tables: PlaceTables, options: Localize) -> dict[str, Any]:
    return {
        "association_p": places.test.p,
        "n_direct_permutations": places.test.n_permutations,
        "extent": places.needed.extent if places.needed else None,
        "n_related": places.n_related,
        "n_regions": len(tables.regions.rows),
        "method": options.method,
        "level": options.level,
    }


def _compute(plan: LocalizePlan, options: Localize, study: Study, run: TaskRunner) -> Output:
    loaded = load_study(plan.inputs, options, study, run.jobs)
    cohort = plan.inputs.cohort
    features = loaded.features
    names = PlaceNames.of(features.union, plan.atlas)
    with about(cohort.table.path):
        places, ensemble = _find_places(plan, loaded, options, study, run)
    from fsgl_cli.report.pages.localization import LocalizeFindings, localize_page

    for level in places.test.untestable_levels:
        notify(
            f"The class '{level}' could not be tested, because the covariates or the sets within "
            "which permutations stay explain it fully. Its empty map is no evidence. Draw no "
            "conclusion about that class."
        )
    groups = None
    if loaded.data.groups is not None:
        groups = NamedGroups(loaded.data.groups, loaded.group_names, name_groups(loaded, names))
    tables = PlaceTables.of(features, places, names, groups)
    overlap = _lesion_overlap(loaded)
    images = _images(places, overlap)
    files = tables.files | features.first.image_format.tables
    files |= table_files({"permutations.tsv": _permutation_rows(places)})
    files["metrics.json"] = json_bytes(_metrics(places, tables, options))
    files["left_out.tsv"] = cohort.left_out_table()
    for stem, values in images.items():
        files |= features.files(stem, values)

    sources = sources_of(plan.inputs, options)
    steps = frozenset(places.preparation_steps)
    record = MethodsRecord(loaded.data, features, plan.spec, sources, steps, had_folds=False)
    findings = LocalizeFindings(
        record,
        places,
        ensemble,
        tables,
        overlap,
        loaded.map_checks,
        warned_cautions(has_test_set=False),
    )
    return Output(files, partial(localize_page, findings, options), ResultMaps(features, images))


def plan(options: Localize, study: Study) -> Job:
    """Check the inputs, and return the work that is left."""
    planned = plan_localize(options, study)
    space = planned.inputs.space
    assert space is not None
    stems = level_stems("regions", planned.inputs.columns.kind.map_levels)
    images = [name for stem in stems for name in space.file_names(stem)]
    main_files = ("regions.tsv", *images, "report.html")
    return Job(planned.files, main_files, partial(_compute, planned, options, study))
