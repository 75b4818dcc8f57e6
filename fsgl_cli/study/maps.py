"""Subjects' maps: finding them, and reading them as one matrix."""

import contextvars
import warnings
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from fsgl_cli.arrays import Array
from fsgl_cli.design.grouping import Grouping
from fsgl_cli.errors import InputError, Problems, counted, listing
from fsgl_cli.execution.cache import key_of
from fsgl_cli.execution.progress import progress
from fsgl_cli.io.tables.ids import loose_id
from fsgl_cli.io.tables.subjects import Cohort
from fsgl_cli.io.tables.table import Table
from fsgl_cli.model.connectivity_measures import CorrelationMatrices
from fsgl_cli.model.fingerprints import Fingerprints, is_speck
from fsgl_cli.model.memory import KEPT_VALUES
from fsgl_cli.model.preparation.pipeline import varying_columns
from fsgl_cli.notices import notify
from fsgl_cli.options.values import Input, Keys, Named, Template
from fsgl_cli.report.cautions import DuplicatedMaps
from fsgl_cli.spaces.base import ImageFile, ImageFormat, Space
from fsgl_cli.study.stacks import volumes_of
from fsgl_cli.study.study import Study

MOST_READING = 8  # threads; more only queue for the interpreter
MOST_KINDS = 4  # of map, whose names may be subjects' IDs by chance, as 1 and 2 may
POOR_COVERAGE = 0.1  # a subject who lacks more than this share of the mask is warned of


def by_name(given: Sequence[Named[Template]]) -> dict[str, Template]:
    """Return the templates of --images by name. Of several without a name, the last one holds."""
    names = [item.name.casefold() for item in given if item.name]
    only_some_are_named = 0 < len(names) < len(given)
    if len(set(names)) < len(names) or only_some_are_named:
        raise InputError("--images: several maps need a different name each, as in NAME=TEMPLATE.")
    if not names and len({item.value.text for item in given}) > 1:
        notify(
            "--images was given several times without names, and the last one is used. For "
            "several maps of each subject, name them as in NAME=TEMPLATE."
        )
    return {item.name: item.value for item in given}


def maps_in_columns(table: Table) -> dict[str, Template]:
    """Return a template for the column 'image', or else one for each column 'image_NAME'."""
    if table.has("image"):
        return {"": Template("{image}")}
    prefix = "image_"
    columns = [column for column in table.header if column.lower().startswith(prefix)]
    return {column[len(prefix) :]: Template("{" + column + "}") for column in columns}


def has_only_runs(table: Table) -> bool:
    """Return whether the table names fMRI runs, and no maps."""
    return table.has("bold") and not maps_in_columns(table)


def _keyed_by_id(cohort: Cohort, given: Sequence[Named[Template]]) -> Template | None:
    """Return one template, if the names are subjects' IDs and each has one file or image.

    A dictionary from Python names either the kinds of map or the subjects, and only the table can
    tell which.
    """
    templates = [cohort.as_meant(item.value) for item in given]
    if any(each.columns or each.keys or len(each.listed) > 1 for each in templates):
        return None
    ids = set(map(loose_id, cohort.ids))
    n_found = len(ids & {loose_id(item.name) for item in given if item.name})
    if 2 * n_found <= len(ids) and n_found <= MOST_KINDS:
        return None
    listed = [each.listed[0] if each.listed else each.fill(str, Path()) for each in templates]
    keys = Keys(tuple((item.name,) for item in given), names=("",))
    return Template("<images>", listed=tuple(listed), keys=keys)


def map_templates(cohort: Cohort, given: Sequence[Named[Template]]) -> dict[str, Template]:
    """Return each map's template by name, from --images or else from the table's columns."""
    table = cohort.table
    if given:
        keyed = _keyed_by_id(cohort, given)
        return {"": keyed} if keyed else by_name(given)
    named = maps_in_columns(table)
    if not named:
        raise InputError(
            f"{table.path}: no column 'image'. Say where the maps are with --images, as in "
            f"'maps/{{{cohort.id_column}}}.nii.gz'."
        )
    if len(named) == 1 and "" not in named:
        notify(
            f"{table.path} has no column 'image', so 'image_{listing(named)}' is used. If you "
            "meant other maps, give --images."
        )
    return named


def open_all(paths: Iterable[Input], opener: Callable[[Input], ImageFile]) -> list[ImageFile]:
    """Open every file, or raise one error that lists all those that cannot be opened."""
    problems = Problems()
    images = []
    for path in paths:
        with problems.caught():
            images.append(opener(path))
    problems.raise_any()
    return images


def scan_keys(X: Array, prints: Fingerprints, person: Grouping | None) -> list[int | None]:
    """Return a key for each row, which is the same for copies of one scan.

    X is (subjects, features), and `prints` are its fingerprints. The key is None for a map of
    zeros, as of a lesion outside the mask. Lesions that only graze the mask are no copies.
    """
    keys: list[int | None] = []
    exact = prints.hashes[:, 0]
    owner = person.code if person else np.arange(len(exact))
    for row, alike in enumerate(prints.copies_in(prints)):
        # One person's own scans may well be very close.
        copies = [k for k in alike if owner[k] != owner[row] or exact[k] == exact[row]]
        if not exact[row]:
            keys.append(None)
        elif copies and copies[0] < row and not is_speck(X[row]):
            keys.append(keys[copies[0]])
        else:
            keys.append(row)
    return keys


def warn_of_twins(
    ids: Sequence[str], keys: Iterable[object], caution: DuplicatedMaps | None = None
) -> None:
    """Warn of maps of zeros and of subjects with the same map, given their `scan_keys`."""
    owners = defaultdict(list)
    for name, key in zip(ids, keys, strict=True):
        owners[key].append(name)
    blank = owners.pop(None, None)
    if blank:
        notify(
            f"The map is zero throughout the mask in {counted(len(blank), 'subject')}: "
            f"{listing(blank)}. Check for an empty file or another space, which would only add "
            "error. For a lesion outside the mask, zero is right."
        )
    twins = [listing(names, 6, " = ") for names in owners.values() if len(names) > 1]
    if twins:
        notify(
            "Some subjects have the same map, which can make scores optimistic: "
            f"{listing(twins, 6)}. Look for a file or a row that was copied or named twice.",
            caution,
        )


def warn_of_poor_coverage(ids: Sequence[str], lacking: Array) -> None:
    """Warn of the subjects who lack data in much of the mask.

    `lacking` is each subject's share of no data among the voxels that most subjects have, shape
    (subjects,).
    """
    worst_first = np.argsort(-lacking)
    poor = [f"{ids[k]} ({lacking[k]:.0%})" for k in worst_first if lacking[k] > POOR_COVERAGE]
    if poor:
        notify(
            f"These subjects lack data in much of the mask, which all then lose: {listing(poor)}. "
            "Consider leaving them out (seedmap has --min-coverage)."
        )


@contextmanager
def _threads(jobs: int) -> Iterator[Callable[..., Iterator[Any]]]:
    """Yield a function like `map` that works in up to `jobs` threads.

    Threads pay here, since unpacking and waiting for the disk leave Python free.
    """
    if jobs == 1:
        yield map
        return
    pool = ThreadPoolExecutor(min(jobs, MOST_READING))
    context = contextvars.copy_context()  # which says whose warnings the readers give

    def map_in_threads(function: Callable[[Any], Any], items: Iterable[Any]) -> Iterator[Any]:
        return pool.map(lambda item: context.copy().run(function, item), items)

    # Readers silence their parsers' warnings, and threads would restore the filters out of turn.
    with warnings.catch_warnings(action="ignore"):
        try:
            yield map_in_threads
        finally:
            pool.shutdown(cancel_futures=True)


@dataclass(frozen=True)
class MapSource:
    """One map of each subject: a file each, or volumes of one file."""

    images: list[ImageFile]
    volumes: Array | None  # each subject's volume of the one file, shape (subjects,)

    @classmethod
    def open(
        cls, study: Study, image_format: ImageFormat, cohort: Cohort, template: Template
    ) -> "MapSource":
        """Read the headers of the files that the template gives for these subjects."""

        def open_map(path: Input) -> ImageFile:
            return study.once(image_format.open_map, path, "a subject's map")

        paths = cohort.paths(template)
        is_listed = len(template.listed) > 1 or template.keys is not None
        if cohort.as_meant(template).columns or is_listed or not paths:
            return cls(open_all(paths, open_map), None)
        image = study.once(image_format.open, paths[0])
        return cls([image], volumes_of(image, image_format.titles(image), cohort))

    @property
    def identities(self) -> list[tuple[int, int]]:
        """Return which opened file, and which volume of it, holds each subject's map."""
        if self.volumes is None:
            return [(id(image), 0) for image in self.images]
        return [(id(self.images[0]), int(volume)) for volume in self.volumes]

    def each(self, space: Space) -> Iterator[Array]:
        """Yield each subject's map, or the first volume of their run, in the files' order."""
        if self.volumes is None:
            for image in self.images:
                _, rows = next(space.rows(image))
                yield rows[0]
            return
        for part, rows in space.rows(self.images[0]):
            yield from rows[np.isin(np.arange(part.start, part.stop), self.volumes)]

    def read_into(self, out: Array, space: Space, advance: Callable[[], None], jobs: int) -> None:
        """Fill `out`, of shape (subjects, features), and call `advance` after each subject."""
        if self.volumes is None:
            self._read_files(out, space, advance, jobs)
            return
        row_of = {int(volume): row for row, volume in enumerate(self.volumes)}
        for part, rows in space.rows(self.images[0]):
            for volume, values in enumerate(rows, part.start):
                if volume in row_of:
                    out[row_of[volume]] = values
                    advance()

    def _read_files(self, out: Array, space: Space, advance: Callable[[], None], jobs: int) -> None:
        """Fill `out` from one file for each subject, or raise one error with every problem."""

        def read(row: int) -> list[str]:
            file_problems = Problems()
            with file_problems.caught():
                [(_, values)] = space.rows(self.images[row])  # a map is a single block of one row
                out[row : row + 1] = values
            return file_problems.found

        problems = Problems()
        with _threads(jobs) as map_in_threads:
            for messages in map_in_threads(read, range(len(self.images))):
                for message in messages:
                    problems.add(message)
                advance()
        problems.raise_any()


def open_maps(
    study: Study, image_format: ImageFormat, cohort: Cohort, templates: dict[str, Template]
) -> dict[str, MapSource]:
    """Read the headers of each named map of these subjects."""
    problems = Problems()
    sources = {}
    for name, template in templates.items():
        with problems.caught():
            sources[name] = MapSource.open(study, image_format, cohort, template)
    problems.raise_any()
    return sources


def maps_in_table(image_format: ImageFormat, cohort: Cohort) -> dict[str, MapSource]:
    """Return the features that stand in the table itself, or nothing if maps have files."""
    if not image_format.is_in_table:
        return {}
    values = image_format.in_table(cohort.table, cohort.id_column)
    return {"": MapSource([values], np.arange(len(cohort)))}


def all_images(sources: dict[str, MapSource]) -> list[ImageFile]:
    """Return the opened files of all the maps."""
    return [image for source in sources.values() for image in source.images]


def exact_dtype(sources: Sequence[MapSource], spaces: Sequence[Space]) -> type:
    """Return float32 if that loses nothing of these maps, and otherwise float64."""
    for source, space in zip(sources, spaces, strict=True):
        if not all(space.fits_float32(image) for image in source.images):
            return np.float64
    return np.float32


def read_matrix(
    sources: Sequence[MapSource],
    spaces: Sequence[Space],
    n_subjects: int,
    advance: Callable[[], None],
    jobs: int = 1,
) -> Array:
    """Return the maps as (subjects, features), with one source's features after another's."""
    X: Array = np.empty((n_subjects, sum(map(len, spaces))), exact_dtype(sources, spaces))
    start = 0
    for source, space in zip(sources, spaces, strict=True):
        source.read_into(X[:, start : start + len(space)], space, advance, jobs)
        start += len(space)
    return X


def take_or_read(study: Study, sources: Sequence[MapSource], mask: Space, jobs: int) -> Array:
    """Return the maps as (subjects, features), and read them unless the study has kept them."""
    kept = study.once(KeptMaps)
    X = kept.take(sources, mask)
    if X is not None:
        return X
    n_subjects = len(sources[0].identities)
    with progress("Reading maps", n_subjects * len(sources)) as advance:
        X = read_matrix(sources, [mask] * len(sources), n_subjects, advance, jobs)
    kept.keep_for_others(sources, mask, X)
    return X


def measured(X: Array, mask: Space, rows: Array) -> tuple[Space, Array, CorrelationMatrices | None]:
    """Return `mask.measured` of maps that were read in `mask.as_read`, and show its progress."""
    if mask.as_read is mask:
        return mask, X, None
    with progress("Measuring connectivity", len(rows) + len(X)) as advance:
        return mask.measured(X, rows, advance)


class UsableFeatures(NamedTuple):
    """Marks what the training subjects' features are fit for, in arrays of shape (features,)."""

    in_most_subjects: Array  # have data in over half of them
    complete: Array  # have data in as many as the format demands
    usable: Array  # are complete, and vary

    @classmethod
    def of(cls, X: Array, rows: Array, image_format: ImageFormat) -> "UsableFeatures":
        """Judge the columns of X, (subjects, features), by its training `rows`."""
        n_lacking = np.zeros(X.shape[1], dtype=np.int32)
        for row in rows:
            n_lacking += ~np.isfinite(X[row])
        in_most_subjects = 2 * n_lacking < len(rows)
        complete = in_most_subjects if image_format.has_gaps else n_lacking == 0
        return cls(in_most_subjects, complete, varying_columns(X, rows) & complete)


class _KeptMatrix(NamedTuple):
    """The maps of one source, as they were read within one mask."""

    source: MapSource
    space: Space
    X: Array  # (subjects, features)


class KeptMaps:
    """The maps that were read for their groups or means, until an analysis takes them over.

    If they `are_for_several` outcomes, each analysis gets a copy, unless memory is too dear.
    """

    def __init__(self) -> None:
        self._kept: list[_KeptMatrix] = []
        self.are_for_several = False

    def _stay(self, n_values: int) -> bool:
        return self.are_for_several and n_values <= KEPT_VALUES

    def keep_for_others(self, sources: Sequence[MapSource], space: Space, X: Array) -> None:
        """Keep a copy of maps that an analysis has read, if other outcomes may use them."""
        if self._stay(X.size):
            parts = zip(sources, np.hsplit(X, len(sources)), strict=True)
            self._kept = [_KeptMatrix(source, space, part.copy()) for source, part in parts]

    def keep(self, source: MapSource, space: Space, X: Array) -> None:
        """Keep a source's maps, of shape (subjects, features)."""
        self._kept.append(_KeptMatrix(source, space, X))

    def take(self, sources: Sequence[MapSource], space: Space) -> Array | None:
        """Return what `read_matrix` would, or None if a map is lacking."""
        blocks = [self._rows_of(source, space) for source in sources]
        if not self._stay(sum(kept.X.size for kept in self._kept)):
            self._kept.clear()
        found = [block for block in blocks if block is not None]
        if len(found) < len(sources):
            return None
        X = found[0] if len(found) == 1 else np.hstack(found)
        return X.astype(exact_dtype(sources, [space] * len(sources)), copy=bool(self._kept))

    def _rows_of(self, source: MapSource, space: Space) -> Array | None:
        """Return the source's maps as (subjects, features), if all were kept within this mask."""
        wanted = source.identities
        for kept in self._kept:
            held = kept.source.identities
            if set(wanted) <= set(held) and key_of(kept.space) == key_of(space):
                if wanted == held:
                    return kept.X
                row_of = {identity: row for row, identity in enumerate(held)}
                return kept.X[[row_of[identity] for identity in wanted]]
        return None
