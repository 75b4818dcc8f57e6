"""One file that holds every subject's map: which map belongs to which row."""

import re
from collections import Counter
from collections.abc import Sequence

import numpy as np

from fsgl_cli.arrays import Array
from fsgl_cli.errors import InputError, counted, listing
from fsgl_cli.io.tables.ids import ids_in
from fsgl_cli.io.tables.subjects import Cohort
from fsgl_cli.notices import notify
from fsgl_cli.spaces.base import ImageFile

_OF_A_SUBJECT = re.compile(r"sub|participant|patient", re.IGNORECASE)


def _only_count(titles: Sequence[str]) -> bool:
    """As programs name maps of their own accord, in '#0', 'map 1' and so on."""
    for first in (0, 1):
        blanked = {re.sub(rf"(?<!\d)0*{k}(?!\d)", "", t) for k, t in enumerate(titles, first)}
        if len(blanked) == 1 and not _OF_A_SUBJECT.search(titles[0]):
            return True
    return False


def _by_position(image: ImageFile, cohort: Cohort) -> Array:
    if image.n_volumes != cohort.n_rows:
        raise InputError(
            f"{image.path}: {counted(image.n_volumes, 'volume')}, but {cohort.table.path} has "
            f"{cohort.n_rows} rows. One file for all needs a volume for each row, before "
            "--where; a file for each needs a {COLUMN} in --images."
        )
    return cohort.positions


def _by_name(image: ImageFile, cohort: Cohort, owners: list[str | None]) -> Array:
    count, path = Counter(owners), cohort.table.path
    if absent := [name for name in cohort.ids if not count[name]]:
        raise InputError(
            f"{image.path} names its maps after subjects, but has none for {listing(absent)}. "
            f"Mend these IDs in {path}, or leave them out, as with --where "
            f"'{cohort.id_column}!={absent[0]}'."
        )
    rows = Counter(cohort.whole.text(cohort.id_column))
    if several := [name for name in dict.fromkeys(cohort.ids) if max(count[name], rows[name]) > 1]:
        raise InputError(
            f"{image.path} has its subjects' maps in another order than the rows of {path}, and "
            f"the names do not tell the scans of {listing(several)} apart. Give the table a row "
            "for each map, in the file's order."
        )
    notify(
        f"The maps of {image.path} are paired with the rows of {path} by their names, which are "
        "in another order."
    )
    volume = {name: k for k, name in enumerate(owners)}
    return np.array([volume[name] for name in cohort.ids])


def volumes_of(image: ImageFile, titles: Sequence[str], cohort: Cohort) -> Array:
    """The number of each subject's map: by the maps' names if they hold IDs, or else by row."""
    ids = cohort.whole.text(cohort.id_column)
    owners = ids_in(titles, ids)
    agrees = len(owners) == len(ids) and all(
        owner in (None, name) for owner, name in zip(owners, ids, strict=True)
    )
    n_named = len({*owners} - {None})
    if agrees or n_named < 2 or (2 * n_named < len(set(ids)) and 2 * n_named < len(set(titles))):
        return _by_position(image, cohort)
    if not _only_count(titles):
        return _by_name(image, cohort, owners)
    if {*owners} == {*ids}:
        notify(
            f"The maps of {image.path} are numbered ('{titles[0]}' and so on), and are paired with "
            f"the rows of {cohort.table.path} in order. If the numbers are the IDs, sort the "
            "table by ID."
        )
    return _by_position(image, cohort)
