"""`fsgl seedmap`: a Fisher-z map for each subject and seed, from one pass over each run."""

import codecs
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import reduce
from typing import Any

import numpy as np

from fsgl_cli.arrays import Array
from fsgl_cli.connectivity.seeds import seed_signal, z_maps
from fsgl_cli.errors import InputError, counted, listing
from fsgl_cli.io.bids.runs import BoldRun, asks_for_cleaning, cleaning_record
from fsgl_cli.io.files import json_bytes, safe_name
from fsgl_cli.io.tables.writing import rows_bytes, table_bytes
from fsgl_cli.notices import collected, notify
from fsgl_cli.options.commands import Seedmap
from fsgl_cli.options.values import relative
from fsgl_cli.pipeline.recording import CommandContext, StepResult, produce_folder
from fsgl_cli.report.methods import seedmap_methods
from fsgl_cli.spaces.anatomical import AnatomicalSpace
from fsgl_cli.study import maps
from fsgl_cli.study.plans import seedmap_plan
from fsgl_cli.study.plans.seedmap_plan import SeedmapPlan
from fsgl_cli.study.study import Study
from fsgl_cli.tasks import Result


@dataclass(frozen=True)
class Targets:
    """What every subject's task shares: the mask, the seeds and the kind of seed signal."""

    mask: AnatomicalSpace
    seeds: list[AnatomicalSpace]
    signal: str


def subject_maps(targets: Targets, runs: list[BoldRun]) -> Result:
    """Return one subject's z maps as the bytes of their files, with their measures of quality.

    Runs are cleaned apart, and their z maps are averaged, weighted by the volumes kept.
    """
    mask = targets.mask
    needed = mask.union(targets.seeds)
    z = []  # (runs, seeds, features)
    quality = []  # (runs, seeds, 2): the variance explained and the coverage
    for run in runs:
        series, column = needed.series_as_stored(run)
        seeds = [
            seed_signal(series[:, column[seed.index_in(needed)]], run.cleaning, targets.signal)
            for seed in targets.seeds
        ]
        signals = np.array([seed.signal for seed in seeds])
        z.append(z_maps(series, run.cleaning, signals)[:, column])
        quality.append([(seed.variance_explained, seed.coverage) for seed in seeds])
    weights = [run.n_kept for run in runs]
    mean = np.average(z, axis=0, weights=weights)[:, mask.index_in(needed)].astype(np.float32)
    mean_explained, _ = np.average(quality, axis=0, weights=weights).T
    _, least_coverage = np.min(quality, axis=0).T
    result = {
        "has_data": np.packbits(np.isfinite(mean).all(axis=0)),
        "explained": mean_explained,
        "seed_coverage": least_coverage,
    }
    files = [data for values in mean for data in mask.files("z", values).values()]
    for k, data in enumerate(files):
        result[f"file{k}"] = np.frombuffer(data, np.uint8)
    return result


def _file_stems(ids: list[str]) -> list[str]:
    """Return a file name for each subject, distinct even where the file system ignores case."""
    names = [safe_name(name) for name in ids]
    count = Counter(name.casefold() for name in names)
    stems = []
    for number, name in enumerate(names, 1):
        is_unique = count[name.casefold()] == 1
        stems.append(name if is_unique else f"{name}~{number}")
    return stems


def _unpacked(bits: Array, space: AnatomicalSpace) -> Array:
    """Return a task's packed `has_data` as booleans, shape (features,)."""
    return np.unpackbits(bits, count=len(space)).astype(bool)


def _suffixes(plan: SeedmapPlan) -> list[str]:
    """Return what tells each seed's files and columns apart, which is nothing for a single seed."""
    return [f"_{name}" for name in plan.seeds] if len(plan.seeds) > 1 else [""]


def _quality(
    name: str, runs: list[BoldRun], result: Result, has_data: Array, suffixes: list[str]
) -> dict[str, Any]:
    """Return a subject's row of qc.tsv."""
    row: dict[str, Any] = {
        "participant_id": name,
        "n_runs": len(runs),
        "n_volumes": sum(run.image.n_volumes for run in runs),
        "volumes_kept": sum(run.n_kept for run in runs),
        "mean_fd": seedmap_plan.mean_fd(runs),
        "coverage": has_data.mean(),
    }
    for k, suffix in enumerate(suffixes):
        row[f"seed_coverage{suffix}"] = result["seed_coverage"][k]
        row[f"seed_variance_explained{suffix}"] = result["explained"][k]
    return row


def _common_mask(
    space: AnatomicalSpace, packed: list[Array], ids: list[str], options: Seedmap
) -> Array:
    """Return which features have data in every subject, shape (features,), and warn of the rest."""
    count = sum(_unpacked(bits, space).astype(np.int32) for bits in packed)
    in_most_subjects = np.asarray(2 * count >= len(packed))
    if in_most_subjects.any():
        lacking = [1 - _unpacked(bits, space)[in_most_subjects].mean() for bits in packed]
        maps.warn_of_poor_coverage(ids, np.array(lacking))
    common = np.asarray(count == len(packed))
    if not common.any():
        raise InputError(
            f"{options.mask or options.mesh}: no {space.words.feature} of it has data in every "
            "subject. Check that it is in the runs' space, or exclude subjects with --min-coverage."
        )
    lost = np.sum(~common)
    if lost:
        notify(
            f"Dropped {lost:,} of the mask's {space.words.count(len(space))}, which lack data in "
            "some subject. One poor scan can shrink the mask for all. If they are many, see "
            "coverage in qc.tsv, and give --min-coverage."
        )
    return common


def _features_that_count(
    context: CommandContext, plan: SeedmapPlan, targets: Targets, options: Seedmap
) -> Array:
    """Return the features over which a subject's coverage is measured, shape (features,).

    Without --mask they are those where anybody has data, since a mesh includes the medial wall.
    """
    everywhere = np.ones(len(targets.mask), dtype=bool)
    if options.mask is not None:
        return everywhere
    results = context.run.stream(subject_maps, targets, plan.runs, "Seed maps")
    anywhere = reduce(np.bitwise_or, (result["has_data"] for result in results))
    return _unpacked(anywhere, targets.mask) if anywhere.any() else everywhere


@dataclass
class _MappedSubjects:
    """What is gathered while the subjects' maps are written."""

    columns: dict[str, list[str]]  # to add to subjects.tsv, for the subjects who are kept
    has_data: list[Array] = field(default_factory=list)  # packed, for the subjects who are kept
    quality: list[dict[str, Any]] = field(default_factory=list)  # qc.tsv, with every subject


def _write_maps(
    context: CommandContext, space: AnatomicalSpace, result: Result, stem: str, suffixes: list[str]
) -> dict[str, str]:
    """Write a subject's map for each seed, and return their cells in subjects.tsv."""
    cells = {}
    files: list[str] = []
    for suffix in suffixes:
        place = f"maps{suffix}/{stem}_z"
        cells[f"image{suffix}"] = space.joint_name(place)
        files.extend(space.file_names(place))
    for k, file in enumerate(files):
        context.write(file, result[f"file{k}"].tobytes())
    return cells


def _write_subjects(
    context: CommandContext,
    plan: SeedmapPlan,
    options: Seedmap,
    results: Iterable[Result],
    counted_features: Array,
) -> _MappedSubjects:
    """Write the maps and the record of cleaning of each subject who has enough coverage."""
    space = plan.space
    assert space is not None
    ids = plan.cohort.ids
    suffixes = _suffixes(plan)
    mapped = _MappedSubjects({f"image{suffix}": [] for suffix in suffixes} | {"bold": []})
    is_cleaned = asks_for_cleaning(options) or options.bids
    seedless = []
    for name, stem, runs, result in zip(ids, _file_stems(ids), plan.runs, results, strict=True):
        has_data = _unpacked(result["has_data"], space)[counted_features]
        least_coverage = min(has_data.mean(), result["seed_coverage"].min())
        quality = _quality(name, runs, result, has_data, suffixes)
        quality["excluded"] = least_coverage < (options.min_coverage or 0)
        mapped.quality.append(quality)
        if quality["excluded"]:
            continue
        if not result["seed_coverage"].all():
            seedless.append(f"{name} ({runs[0].path})")
        mapped.has_data.append(result["has_data"])
        cells = _write_maps(context, space, result, stem, suffixes)
        cells["bold"] = relative(runs[0].path, options.out)
        if is_cleaned:
            cells["cleaning"] = f"cleaning/{stem}.json"
            record = cleaning_record(runs, options, options.out / "cleaning")
            context.write(cells["cleaning"], json_bytes(record))
        for column, cell in cells.items():
            mapped.columns.setdefault(column, []).append(cell)
    if seedless:
        raise InputError(
            f"The seed has no data (its {space.words.features} are constant or NaN) in "
            f"{listing(seedless)}. Check the seed's space, or exclude such subjects with "
            "--min-coverage."
        )
    return mapped


def _write_masks(
    context: CommandContext, plan: SeedmapPlan, space: AnatomicalSpace, common: Array
) -> None:
    """Write the common mask, the seeds and any mesh, and describe them in the record."""
    image_format = space.image_format.stored()
    files = image_format.files | space.files("mask", common)
    for suffix, seed in zip(_suffixes(plan), plan.seeds.values(), strict=True):
        files |= seed.files(f"seed{suffix}", np.ones(len(seed), dtype=bool))
    for name, data in files.items():
        context.write(name, data)
    context.details["space"] = image_format.entries
    context.details["seed_voxels"] = {name: len(seed) for name, seed in plan.seeds.items()}


def _make(context: CommandContext, plan: SeedmapPlan, options: Seedmap) -> list[str]:
    """Compute and write the seed maps with their tables and masks, and return the summary."""
    space = plan.space
    assert space is not None
    targets = Targets(space, list(plan.seeds.values()), options.seed_signal)
    results = context.run.stream(subject_maps, targets, plan.runs, "Seed maps", keep_going=True)
    counted_features = _features_that_count(context, plan, targets, options)
    context.run.finish()
    mapped = _write_subjects(context, plan, options, results, counted_features)

    drop = np.array([row["excluded"] for row in mapped.quality])
    kept = plan.cohort.leave_out(drop, f"coverage below {options.min_coverage or 0:g}")
    runs_kept = [runs for runs, dropped in zip(plan.runs, drop, strict=True) if not dropped]
    maps.warn_of_twins(kept.ids, (tuple(runs[0].image.contents_key()) for runs in runs_kept))
    common = _common_mask(space, mapped.has_data, kept.ids, options)

    added = mapped.columns | seedmap_plan.motion_column(kept, runs_kept)
    table = seedmap_plan.with_columns(kept, added)
    # A run's later steps get --encoding too, and the mark tells them that this table is UTF-8.
    mark = codecs.BOM_UTF8 if options.encoding else b""
    context.write("subjects.tsv", mark + rows_bytes(table.header, table.rows))
    context.write("qc.tsv", table_bytes(mapped.quality))
    context.write("left_out.tsv", kept.left_out_table())
    _write_masks(context, plan, space, common)
    context.details["methods"] = [
        *seedmap_methods.cleaning(runs_kept, options),
        *seedmap_methods.correlation(runs_kept, options, plan.seeds),
        *seedmap_methods.exclusions(options, plan.n_restless, int(drop.sum())),
    ]
    return [
        f"Mapped {len(kept):,} of {counted(plan.cohort.n_rows, 'subject')}; "
        f"{space.words.count(int(common.sum()))} have data in all of them."
    ]


def run(options: Seedmap, study: Study) -> StepResult:
    """Write the seed maps, unless the same ones are there already."""
    with collected() as notices:
        plan = seedmap_plan.plan_seedmap(options, study)
        # The names of files shape the result too: subjects.tsv holds them, and some tell a format.
        named = [(relative(runs[0].path, options.out), runs) for runs in plan.runs]
        assert plan.space is not None
        main_files = (*plan.space.file_names("mask"), "qc.tsv", "subjects.tsv")
        return produce_folder(
            options,
            lambda: study.inputs(plan.files),
            main_files,
            lambda context: _make(context, plan, options),
            notices,
            named,
        )
