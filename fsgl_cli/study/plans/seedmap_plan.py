"""What seedmap will read: subjects, their runs, the mask and the seeds, from headers and tables."""

from dataclasses import dataclass, fields, replace
from functools import partial
from pathlib import Path

import numpy as np

from fsgl_cli.errors import InputError, Problems, counted, listing
from fsgl_cli.io.bids import layout, names
from fsgl_cli.io.bids.confounds import Confounds
from fsgl_cli.io.bids.runs import BoldRun, Opener, Source, check_cleaning, motion_of, plan_runs
from fsgl_cli.io.tables.cells import na_keys_of, name_key
from fsgl_cli.io.tables.ids import match_ids
from fsgl_cli.io.tables.joins import with_joins
from fsgl_cli.io.tables.subjects import Cohort, cohort_of
from fsgl_cli.io.tables.table import Table
from fsgl_cli.notices import notify
from fsgl_cli.options.commands import Seedmap
from fsgl_cli.options.model import Meshed
from fsgl_cli.options.runs import RunFiles, Runs
from fsgl_cli.options.seeds import THALAMUS
from fsgl_cli.options.subjects import Subjects
from fsgl_cli.options.values import Condition, Input, Template
from fsgl_cli.spaces.anatomical import AnatomicalFormat, AnatomicalSpace, Seed, Spheres
from fsgl_cli.spaces.base import Mask
from fsgl_cli.study.checks import run_checks
from fsgl_cli.study.study import Study

MOTION_COLUMN = "mean_fd"  # added to the table that seedmap writes


@dataclass(frozen=True)
class SeedmapPlan:
    """The subjects, runs, mask and seeds of seedmap, before any time series is read."""

    cohort: Cohort
    runs: list[list[BoldRun]]
    space: AnatomicalSpace | None  # None while the mask is still to be made
    seeds: dict[str, AnatomicalSpace]
    files: list[Input]
    n_restless: int  # subjects excluded by --max-mean-fd


def mean_fd(runs: list[BoldRun]) -> float | None:
    """Return a subject's mean framewise displacement in mm, or None if a run has none."""
    return _pooled_fd([run.confounds for run in runs])


def _pooled_fd(found: list[Confounds]) -> float | None:
    """Return the mean framewise displacement of several runs, weighted by their length."""
    values = [run.mean_fd for run in found if run.mean_fd is not None]
    if len(values) < len(found):
        return None
    return float(np.average(values, weights=[run.n_acquired for run in found]))


def with_columns(cohort: Cohort, added: dict[str, list[str]]) -> Table:
    """Return the table without its dialect, and with these columns in place of their namesakes."""
    table = cohort.table
    stale = {name_key(name) for name in added} | {"image", "cleaning"}  # of an earlier seedmap
    kept = [k for k, name in enumerate(table.header) if name_key(name) not in stale]
    rows = []
    for row, cells in enumerate(table.portable_rows(table.index(cohort.id_column))):
        added_cells = [values[row] for values in added.values()]
        rows.append([cells[k] for k in kept] + added_cells)
    header = [table.header[k] for k in kept] + list(added)
    return replace(table, header=header, rows=rows, decimal_comma=False, joins=())


def motion_column(cohort: Cohort, runs: list[list[BoldRun]]) -> dict[str, list[str]]:
    """Return the column of mean framewise displacement to add, if it is known and new."""
    values = [mean_fd(subject) for subject in runs]
    if all(value is None for value in values):
        return {}
    if cohort.table.has(MOTION_COLUMN):
        notify(
            f"{cohort.table.path} has its own '{MOTION_COLUMN}', which is kept; qc.tsv has the "
            "values from the confound files. Later steps use your column, so rename it if you want "
            "those values."
        )
        return {}
    return {MOTION_COLUMN: ["n/a" if value is None else repr(value) for value in values]}


def _open_seeds(image_format: AnatomicalFormat, options: Seedmap) -> dict[str, Seed]:
    """Return the seeds by name, with their files opened. The default is the thalamus."""
    seeds: dict[str, Path | Spheres | str] = {}
    for given in options.seed:
        if given.name and given.name in seeds:
            raise InputError(f"--seed: the name '{given.name}' is given twice.")
        seeds[given.name] = given.value
    for name in dict.fromkeys(sphere.name for sphere in options.seed_sphere):
        if name in seeds:
            raise InputError("--seed and --seed-sphere both give a seed. Keep one, or name each.")
        seeds[name] = [sphere.value for sphere in options.seed_sphere if sphere.name == name]
    distinct_names = {name_key(name) for name in seeds if name}
    if len(seeds) > 1 and len(distinct_names) < len(seeds):
        raise InputError("Several seeds need a different name each, as in --seed NAME=FILE.")
    if not seeds:
        return {"": THALAMUS}
    return {
        name: image_format.open_mask(seed, "a seed") if isinstance(seed, Path) else seed
        for name, seed in seeds.items()
    }


def _eligible(cohort: Cohort, options: Seedmap) -> Cohort:
    """Return the subjects who have what --require asks for, save a column still to be added."""
    required = list(options.require)
    if not cohort.table.has(MOTION_COLUMN):
        required = [name for name in required if name != MOTION_COLUMN]
    return cohort.complete(required)


def _table_of(run: Path, cohort: Cohort, row: int, template: Template, column_first: bool) -> Path:
    """Return the path of a run's confound table, from the template of --confounds.

    A placeholder is a column of the table, or an entity of the run's name, as in {run}.
    `column_first` decides if it could be either.
    """
    entities = names.entities(run)
    table = cohort.table

    def cell(name: str) -> str:
        is_entity = name in entities and not (column_first and table.has(name))
        return entities[name] if is_entity else table.rows[row][table.index(name)]

    return template.fill(cell, table.folder_for(template, row))


def _named_tables(cohort: Cohort, row: int, runs: list[Path], template: Template) -> list[Source]:
    """Return each of a subject's runs with its own confound table."""
    tables = [_table_of(run, cohort, row, template, column_first=False) for run in runs]
    if len(set(tables)) < len(runs):
        entities = [names.entities(run) for run in runs]
        differing = []
        for key in entities[-1]:
            labels = {of_run.get(key) for of_run in entities}
            if len(labels) > 1:
                differing.append("{" + key + "}")
        raise InputError(
            f"--confounds gives several runs of {cohort.ids[row]} the same table. Each needs its "
            f"own: put {listing(differing)} in the path, for the label in each run's name."
        )
    return list(zip(runs, tables, strict=True))


def _bids_conditions(options: Seedmap) -> list[Condition]:
    """Return what the options ask of the entities in a run's name."""
    asked = [("task", options.task), ("space", options.space)]
    asked += [("ses", session) for session in options.session]
    conditions = [Condition(entity, value) for entity, value in asked if value]
    return [*conditions, *options.bids_filter]


def _bids_cohort(study: Study, options: Seedmap, folder: Path, ids: list[str]) -> Cohort:
    """Return the subjects of --subjects or of participants.tsv, or else those with these IDs."""
    path = options.subjects or layout.participants_table(folder)
    if path:
        return cohort_of(study.table(options, path), options)
    rows = [[name] for name in ids]
    lines = range(1, len(rows) + 1)
    na_keys = na_keys_of(options.na_values)
    table = Table(
        folder, ["participant_id"], rows, lines, na_keys, False, id_column="participant_id"
    )
    table = with_joins(table, options, study.table_file)
    return cohort_of(table, replace(options, id_column=None))


def _from_bids(study: Study, options: Seedmap, folder: Path) -> tuple[Cohort, list[list[Source]]]:
    """Return the subjects of a BIDS folder, and each one's runs."""
    image_format = study.anatomical_format(options)
    if options.bold is not None:
        raise InputError("--bids finds the runs itself; leave out --bold.")
    labels = " ".join(options.participant_label).replace(",", " ").split()
    found = layout.find_runs(
        folder,
        _bids_conditions(options),
        labels,
        image_format.run_endings,
        image_format.has_hemispheres,
    )
    cohort = _bids_cohort(study, options, folder, list(found))
    listed = [*cohort.ids, *(name for name, _ in cohort.left_out)]
    match = match_ids(list(dict.fromkeys(listed)), list(found), f"{cohort.table.path} and {folder}")
    unlisted = [name for name in found if name not in match.values()]
    if unlisted:
        notify(
            f"Left out {listing(unlisted)}: they have runs, but no row in {cohort.table.path}. To "
            "analyse them, add their rows."
        )
    if labels:
        absent = np.array([name not in match for name in cohort.ids])
        cohort = cohort.leave_out(absent, "no match for --participant-label", warn=False)
    cohort = _eligible(cohort, options)
    absent = np.array([name not in match for name in cohort.ids])
    if absent.any() and not options.skip_missing:
        raise InputError(
            f"{folder}: no run for {counted(int(absent.sum()), 'subject')} of {cohort.table.path}: "
            f"{listing(np.array(cohort.ids)[absent], 10**6)}. --skip-missing goes on without them."
        )
    cohort = cohort.leave_out(absent, "no run")
    runs = [found[match[name]] for name in cohort.ids]
    template = options.confounds
    if template:
        return cohort, [_named_tables(cohort, row, own, template) for row, own in enumerate(runs)]
    return cohort, [[(run, None) for run in own] for own in runs]


def run_template(cohort: Cohort, options: Runs) -> Template:
    """Return the template of the runs' paths, from --bold or else from the column 'bold'."""
    if options.bold is None and not cohort.table.has("bold"):
        raise InputError(
            f"{cohort.table.path}: no column 'bold'. Say where the runs are with --bold, as in "
            f"'func/{{{cohort.id_column}}}_bold.nii.gz'."
        )
    return options.bold or Template("{bold}")


def table_sources(cohort: Cohort, options: Runs) -> list[list[Source]]:
    """Return each row's one run, with its confound table if --confounds names one."""
    sources: list[list[Source]] = []
    for row, run in enumerate(cohort.files(run_template(cohort, options))):
        confounds = None
        if options.confounds:
            confounds = _table_of(run, cohort, row, options.confounds, column_first=True)
        sources.append([(run, confounds)])
    return sources


def first_runs(sources: list[list[Source]]) -> list[Path]:
    """Return the path of each subject's first run."""
    first_sources = [of_subject[0] for of_subject in sources]
    return [run for run, _ in first_sources]


def _from_table(
    study: Study, options: Seedmap, problems: Problems
) -> tuple[Cohort, list[list[Source]]]:
    """Return the subjects of a table who have a run, and each one's run."""
    if (
        options.task
        or options.space
        or options.session
        or options.participant_label
        or options.bids_filter
    ):
        raise InputError(
            "--task, --space, --session, --participant-label and --bids-filter need --bids."
        )
    cohort = study.cohort(options)
    with problems.caught():
        cohort = _eligible(cohort, options)
    templates = [run_template(cohort, options)]
    with problems.caught():
        cohort = cohort.with_files(templates, options.skip_missing)
    cohort = cohort.take(cohort.has_files(templates))
    return cohort, table_sources(cohort, options)


def _too_restless(
    open_run: Opener,
    cohort: Cohort,
    sources: list[list[Source]],
    options: Seedmap,
    limit: float,
) -> list[bool]:
    """Return for each subject whether their mean framewise displacement is above the limit."""
    problems = Problems()
    restless = []
    for name, runs in zip(cohort.ids, sources, strict=True):
        with problems.caught():
            value = _pooled_fd([motion_of(source, options, open_run) for source in runs])
            if value is None:
                raise InputError(
                    f"{runs[0][0]}: --max-mean-fd needs a confound table with "
                    f"framewise_displacement for {name}, or a motion file of SPM, FSL, AFNI or "
                    "the HCP. Name one with --confounds."
                )
            restless.append(value > limit)
    problems.raise_any()
    return restless


def run_finder(options: RunFiles) -> Seedmap:
    """Return the options with which seedmap would find another command's runs."""
    shared = (field.name for kind in (RunFiles, Subjects, Meshed) for field in fields(kind))
    return Seedmap(out=Path(), **{name: getattr(options, name) for name in shared})


def find_sources(
    study: Study, options: Seedmap, problems: Problems
) -> tuple[Cohort, list[list[Source]]]:
    """Return the subjects and each one's runs, from --bids or else from the table."""
    if options.bids:
        return _from_bids(study, options, options.bids)
    return _from_table(study, options, problems)


def run_opener(study: Study, image_format: AnatomicalFormat) -> Opener:
    """Return the format's `open_run`, which reads each header once in this study."""
    return partial(study.once, image_format.open_run)


def plan_seedmap(options: Seedmap, study: Study, mask_exists: bool = True) -> SeedmapPlan:
    """Find and check the runs, the seeds and the mask, or raise one error with every problem."""
    return study.once(_plan_seedmap, options, study, mask_exists)


def _plan_seedmap(options: Seedmap, study: Study, mask_exists: bool) -> SeedmapPlan:
    problems = Problems()
    image_format = study.anatomical_format(options)
    open_run = run_opener(study, image_format)
    mask = None
    space = None
    specs: dict[str, Seed] = {}
    runs: list[list[BoldRun]] = []
    drop: list[bool] = []
    with problems.caught():
        mask = study.once(image_format.open_mask, options.mask) if mask_exists else None
    with problems.caught():
        specs = _open_seeds(image_format, options)
    with problems.caught():
        check_cleaning(options, options.max_mean_fd is not None)
        cohort, sources = find_sources(study, options, problems)
        if options.max_mean_fd is not None:
            drop = _too_restless(open_run, cohort, sources, options, options.max_mean_fd)
            reason = f"mean framewise displacement above {options.max_mean_fd:g} mm"
            cohort = cohort.leave_out(np.array(drop), reason)
            sources = [found for found, dropped in zip(sources, drop, strict=True) if not dropped]
        runs = plan_runs([(found, options) for found in sources], open_run)
    all_runs = [run for subject in runs for run in subject]
    run_checks.warn_of_shared_tables(all_runs)
    by_coordinates = image_format.places_thalamus_by_coordinates and THALAMUS in specs.values()
    run_checks.warn_of_templates(all_runs, by_coordinates)
    seeds = {}
    images = [run.image for run in all_runs]
    if mask and images:
        with problems.caught():
            if options.bids:
                run_checks.check_unnamed_space(all_runs, image_format)
            space = mask.space.suited_to(images, mask.image, options.resample)
            seeds = {name: space.seed(spec, images[0]) for name, spec in specs.items()}
    problems.raise_any()
    masks = [given for given in (*specs.values(), mask) if isinstance(given, Mask)]
    return SeedmapPlan(cohort, runs, space, seeds, _files_read(cohort, masks, all_runs), sum(drop))


def _files_read(cohort: Cohort, masks: list[Mask], runs: list[BoldRun]) -> list[Input]:
    """Return the input files that seedmap's record lists."""
    # With --bids alone, the table's path is the folder.
    files = [path for path in cohort.table.files if not (isinstance(path, Path) and path.is_dir())]
    for mask in masks:
        files.extend(mask.image.files)
    for run in runs:
        files.extend(run.files)
    return files
