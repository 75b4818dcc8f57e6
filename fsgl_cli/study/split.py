"""Who is held out as the test set. Every command splits alike."""

from collections import Counter, defaultdict

import numpy as np
import xxhash

from fsgl_cli.arrays import Array
from fsgl_cli.design.roles import Roles
from fsgl_cli.design.study_design import StudyDesign
from fsgl_cli.errors import InputError, listing
from fsgl_cli.io.tables.subjects import Cohort
from fsgl_cli.notices import notify
from fsgl_cli.options.model import Maps
from fsgl_cli.study import maps
from fsgl_cli.study.roles import read_design, settle_roles


def _drawn(cohort: Cohort, design: StudyDesign, fraction: float, seed: int) -> Array:
    """It depends on the IDs, the roles and the seed, and never on the outcome."""
    units, site, roles = np.array(cohort.ids), design.site, design.roles
    if kept := site if roles.new_sites else design.units:
        # Labels of the table's own keep a subject's side the same when rows are added.
        named = kept.labels.dtype.kind == "U" and kept.spelt != ""
        first = units[np.unique(kept.code, return_index=True)[1]][kept.code]
        units = np.where(named, kept.labels.astype(str), np.char.add("subject ", first))

    def lot(name: str) -> int:
        return int(xxhash.xxh3_64_intdigest(name.encode(), seed))

    order, size = sorted(set(units), key=lot), Counter(units)
    if site and not roles.new_sites and site.name not in roles.translated:
        home, by_site = dict(zip(units, site.labels, strict=True)), defaultdict(list)
        for unit in order:
            by_site[home[unit]].append(unit)
        place = {  # each site gives its share, and chance decides how that is rounded
            unit: (rank + lot(name) / 2**64) / len(own)
            for name, own in by_site.items()
            for rank, unit in enumerate(own)
        }
        order.sort(key=place.__getitem__)
    total = np.cumsum([size[unit] for unit in order])
    count = int(np.argmin(np.abs(total - fraction * len(units)))) + 1
    return np.isin(units, order[:count])


def training_cohort(cohort: Cohort, options: Maps, seed: int, has_maps: bool) -> Cohort:
    """For steps that use no outcome."""
    cohort, test = split_cohort(cohort, options, settle_roles(cohort, options)[0], seed, has_maps)
    return cohort.take(~cohort.among(test))


def split_cohort(
    cohort: Cohort, options: Maps, roles: Roles, seed: int, has_maps: bool
) -> tuple[Cohort, Array | None]:
    """The eligible subjects, and the `positions` of those held out."""
    cohort = cohort.complete(options.require)
    if options.skip_missing and has_maps:
        cohort = cohort.with_files(maps.map_templates(cohort, options.map_paths).values(), True)
    cohort = cohort.comparable(options.test_where)
    if options.test_where and options.test_fraction:
        raise InputError("Give --test-where or --test-fraction, not both.")
    if not (options.test_where or options.test_fraction):
        return cohort, None
    roles = roles.without([roles.only_in_folds or ""])  # cluster-groups is not told of it
    design = read_design(cohort.table, roles)
    if options.test_fraction:
        test = _drawn(cohort, design, options.test_fraction, seed)
    else:
        test = cohort.matching(options.test_where, "--test-where")
    if test.all() or not test.any():
        raise InputError(
            f"{cohort.table.path}: the split leaves no training or no test subject. Change "
            "--test-where or --test-fraction."
        )
    held_out = cohort.positions[test]
    if roles.new_sites and (units := design.units):
        known = ~test & np.isin(units.code, units.code[test])
        cohort = cohort.leave_out(known, "a scan or a relative at a test site")
        design, test = design.take(np.flatnonzero(~known)), test[~known]
    for sets in design.kept_whole:
        if len(divided := np.intersect1d(sets.code[test], sets.code[~test])):
            notify(
                f"'{sets.name}' {listing(np.array(sets.set_names)[divided], 5)} has both training "
                "and test subjects, so the test score may be optimistic."
            )
    return cohort, held_out
