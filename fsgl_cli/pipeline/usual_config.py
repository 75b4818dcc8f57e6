"""The steps that `analyze` runs: the user's options, and a careful choice of all else."""

from contextlib import suppress

from fsgl_cli.errors import InputError, Problems
from fsgl_cli.io.config import Config
from fsgl_cli.io.tables.table import Table
from fsgl_cli.notices import notify, silenced
from fsgl_cli.options.commands import Analyze
from fsgl_cli.options.declare import Given, Ready, entries
from fsgl_cli.options.model import Tuning
from fsgl_cli.options.runs import SeedMaps
from fsgl_cli.options.values import Named
from fsgl_cli.pipeline.steps import PENALTIES, Settings
from fsgl_cli.study.maps import has_only_runs, maps_in_columns
from fsgl_cli.study.plans.seedmap_plan import find_sources, run_finder
from fsgl_cli.study.study import Study

FEWEST_TO_LOCALIZE = 19  # permutations, for a p of 0.05

# These go into fit's section, and reach only the steps that take them over from there. localize
# has its own penalties, and make-mask and cluster-groups would make their images from an atlas.
_FOR_FIT = {*entries(Tuning), *PENALTIES, "atlas", "atlas-labels"}
_HANDED_OUT_ONE_BY_ONE = {"n-groups", "permutations", "direct-permutations", "method"}


def table_of(options: Analyze, study: Study) -> Table | None:
    """Return the chosen rows of the table, or None if it has a fault for the checks to report."""
    with silenced(), suppress(InputError):
        if options.bids:
            cohort, _ = find_sources(study, run_finder(options), Problems())
            return cohort.table
        return study.cohort(options).table
    return None


def holds_text(table: Table, outcome: str) -> bool:
    """Return whether a column holds words, and not numbers."""
    return not (table.is_numeric(outcome) or table.has_codes(outcome))


def holds_classes(table: Table | None, outcome: str) -> bool:
    """Return whether a column has two levels, or a few that are words."""
    if table is None or not table.has(outcome):
        return False
    n_levels = len(set(table.level_keys(outcome)) - {""})
    return n_levels == 2 or (holds_text(table, outcome) and n_levels <= len(table) / 4)


def loss_of(options: Analyze, table: Table | None) -> str:
    """Return the loss that the user stated, or else the one that suits the outcome."""
    is_quantity = bool(options.transform or options.order)
    has_classes = not is_quantity and holds_classes(table, options.outcome)
    return options.loss or ("logistic" if has_classes else "squared")


def _starts_from_runs(options: Analyze, table: Table | None) -> bool:
    names_maps = bool(options.map_paths or options.columns)
    if options.bold or options.bids:
        if names_maps:
            raise InputError("Give runs with --bold or --bids, or else maps, but not both.")
        return True
    if table is None:
        return False
    if has_only_runs(table) and not names_maps:
        return True
    for key, entry in entries(SeedMaps).items():
        if getattr(options, entry.attribute) != entry.default:
            raise InputError(f"--{key} is for BOLD runs, so it needs --bold or --bids.")
    return False


def _chosen(**values: object) -> dict[str, Given]:
    return {
        key.replace("_", "-"): Ready.of(value, "analyze's default") for key, value in values.items()
    }


def _stated(options: Analyze, settings: Settings) -> dict[str, Given]:
    """Return the user's settings with the values that they have been parsed to."""
    stated: dict[str, Given] = {}
    for key, given in settings.items():
        value = getattr(options, entries(Analyze)[key].attribute)
        stated[key] = Ready(given.raw, given.base, given.origin, value)
    if "seed" in settings:  # only the step that takes it knows whether it is a file or a region
        stated["seed"] = settings["seed"]
    return stated


def _localize_section(options: Analyze, settings: Settings) -> dict[str, Given] | None:
    """Return localize's own settings, or None if its method was given too few permutations."""
    has_direct_test = options.direct_permutations >= FEWEST_TO_LOCALIZE
    section = _chosen(method=options.method or "patches")
    if has_direct_test:
        section |= _chosen(direct_permutations=options.direct_permutations)
    if options.method != "stability":
        return section if has_direct_test else None
    if "permutations" not in settings:
        return section
    if options.permutations < FEWEST_TO_LOCALIZE:
        return None
    return section | _chosen(permutations=options.permutations)


def usual_config(options: Analyze, settings: Settings, table: Table | None) -> Config:
    """Return the config of analyze's steps. `settings` are those that the user stated."""
    starts_from_runs = _starts_from_runs(options, table)
    loss = loss_of(options, table)
    fit = _chosen(loss=loss, blend=options.blend, calibrate=options.calibrate and loss == "squared")
    fit |= _chosen(fewer_folds=options.fewer_folds)
    if options.has_covariates:
        fit |= _chosen(adjust="both")
    top = _chosen(stop_early=options.stop_early)
    for key, given in _stated(options, settings).items():
        if key in _FOR_FIT:
            fit[key] = given
        elif key not in _HANDED_OUT_ONE_BY_ONE:
            top[key] = given

    evaluate = _chosen(
        permutations=options.permutations, direct_permutations=options.direct_permutations
    )
    sections = {"fit": fit, "evaluate": evaluate}
    localize = _localize_section(options, settings)
    if localize is not None:
        sections["localize"] = localize
    if starts_from_runs:
        sections["seedmap"] = {}
    if not (options.is_regional or options.mask):
        sections["make-mask"] = _chosen(from_maps=True)
    if options.is_regional and "n-groups" in settings:
        notify(
            "--n-groups has no effect here, because the groups of connections and columns are "
            "their networks. Give your own in --regions, or give --alpha 1 to ignore the groups."
        )
    if options.n_groups and not options.has_groups:
        sections["cluster-groups"] = _chosen(n_groups=options.n_groups)
        if table and maps_in_columns(table) and not (starts_from_runs or options.images):
            # Left to itself, it would prefer a column of runs.
            images = tuple(Named(*named) for named in maps_in_columns(table).items())
            sections["cluster-groups"] |= _chosen(images=images)
    return Config(top=top, sections=sections)
