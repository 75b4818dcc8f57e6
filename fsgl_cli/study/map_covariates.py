"""--map-covariates: covariates that are measured on each subject's own map."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from fsgl_cli.arrays import Array
from fsgl_cli.errors import InputError
from fsgl_cli.execution.progress import progress
from fsgl_cli.io.images.grid import Region
from fsgl_cli.io.images.volumes import Image
from fsgl_cli.model.covariates import LENGTH, MEAN, VOLUME, Covariate, MapMeasure
from fsgl_cli.notices import notify
from fsgl_cli.spaces.base import ImageFormat, Space
from fsgl_cli.spaces.features import Features
from fsgl_cli.spaces.volume.space import Volume, Volumes
from fsgl_cli.study.checks.maps import maps_called
from fsgl_cli.study.maps import KeptMaps, MapSource, UsableFeatures, measured, take_or_read
from fsgl_cli.study.study import Study

RINGING = 0.25  # of its peak: how far interpolation can take a lesion map below 0 or above 1
DAMAGED = 0.1  # of a map's peak, from which a voxel counts towards the lesion's extent
NEARLY_ALL = 0.9  # of the subjects
FEWEST_TO_COMPARE = 5  # maps on one grid, from which their overlap tells lesions from tissue
ROUNDING = 1e-5  # of the maps' typical value, below which their means do not differ
_OWN_COLUMN = "If the table has each lesion's volume, give that column to --spline."


class NotLesionsError(InputError):
    """Says that some maps cannot be of lesions, and so have no volume."""

    def __init__(self, reason: str) -> None:
        super().__init__(f"--map-covariates volume needs maps of lesions, but {reason}")


def check_has_volume(image_format: ImageFormat) -> None:
    """Refuse data other than volume images, from which a lesion's volume cannot be known."""
    if not isinstance(image_format, Volumes):
        raise InputError(
            "--map-covariates volume needs the lesions as volume images, and not as surfaces, "
            f"connectomes or columns. {_OWN_COLUMN}"
        )


def check_has_length(image_format: ImageFormat) -> None:
    """Refuse data other than regions' time series, from which a run's length cannot be known."""
    if not image_format.has_run_lengths:
        raise InputError(
            "--map-covariates length needs --region-series, whose volumes it counts. If the table "
            "has each run's number of volumes, give that column to --covariates."
        )


class _WholeMap(NamedTuple):
    """One subject's map on its own grid, without a mask."""

    row: int
    image: Image
    values: Array  # (voxels,)


def _whole_maps(source: MapSource) -> Iterator[_WholeMap]:
    """Yield each subject's whole map, in the order of the files."""
    for number, image in enumerate(source.images):
        assert isinstance(image, Image)
        row_of = {0: number}
        if source.volumes is not None:
            row_of = {int(volume): row for row, volume in enumerate(source.volumes)}
        for part, maps in Volume(Region.whole(image.grid)).rows(image):
            for volume, values in enumerate(maps, part.start):
                if volume in row_of:
                    yield _WholeMap(row_of[volume], image, values)


def _damaged_fractions(whole: _WholeMap) -> Array:
    """Return the damaged fraction of each voxel, or refuse values that no lesion map has."""
    values = np.where(np.isfinite(whole.values), whole.values, 0)
    lowest = float(values.min())
    peak = float(values.max())
    is_binary = peak > 1 and np.all((values == 0) | (values == peak))  # such as 0 and 255
    if is_binary:
        return np.asarray(values / peak)
    if lowest < -RINGING * peak or peak > 1 + RINGING:
        raise NotLesionsError(
            f"{whole.image.path} has values from {lowest:.3g} to {peak:.3g}. A lesion map is "
            "binary, or holds each voxel's damaged fraction from 0 to 1. For the level of other "
            "maps, give --map-covariates mean."
        )
    return values


class _Overlap:
    """Counts in how many subjects each voxel is damaged, among the maps on the first one's grid."""

    def __init__(self, first: Image) -> None:
        self.grid = first.grid
        self.n_damaged = np.zeros(int(np.prod(first.grid.shape)), dtype=np.int32)
        self.extents: list[int] = []  # each map's number of damaged voxels

    def add(self, image: Image, fractions: Array) -> None:
        """Count one subject's (voxels,) map."""
        if image.grid.matches(self.grid):
            is_damaged = fractions > DAMAGED * fractions.max()
            self.n_damaged += is_damaged
            self.extents.append(int(is_damaged.sum()))

    @property
    def is_like_tissue(self) -> bool:
        """Whether nearly all subjects share most of a typical map, as in maps of grey matter."""
        if len(self.extents) < FEWEST_TO_COMPARE:
            return False
        n_shared = np.sum(self.n_damaged >= NEARLY_ALL * len(self.extents))
        return bool(n_shared > np.median(self.extents) / 2)


def lesion_volumes(source: MapSource, are_new: bool = False) -> Array:
    """Return each subject's lesion volume in ml, of shape (subjects,), whatever the mask.

    New subjects, whom a model is applied to, are each judged alone.
    """
    first = source.images[0]
    assert isinstance(first, Image)
    overlap = _Overlap(first)
    volumes = np.zeros(len(source.identities))
    with progress("Measuring lesions", len(volumes)) as advance:
        for whole in _whole_maps(source):
            fractions = _damaged_fractions(whole)
            voxel_ml = abs(np.linalg.det(whole.image.grid.affine)) / 1000
            volumes[whole.row] = fractions.sum(dtype=np.float64) * voxel_ml
            overlap.add(whole.image, fractions)
            advance()
    if overlap.is_like_tissue and not are_new:
        raise NotLesionsError(
            f"{first.path} and the other maps cover the same voxels in nearly everyone. For the "
            "level of such maps, give --map-covariates mean."
        )
    return volumes


def _volumes_or_refusal(identities: object, *, source: MapSource) -> Array | NotLesionsError:
    """Measure the lesions. `identities` only tells the study for which maps the result holds."""
    try:
        return lesion_volumes(source)
    except NotLesionsError as refusal:
        return refusal


def volume_covariates(study: Study, sources: dict[str, MapSource]) -> list[Covariate]:
    """Return the volume of each named map that is of lesions, and refuse if none is."""
    covariates = []
    refusals = []
    for name, source in sources.items():
        found = study.once(_volumes_or_refusal, tuple(source.identities), source=source)
        if isinstance(found, NotLesionsError):
            refusals.append(found)
        else:
            covariates.append(MapMeasure(VOLUME, name).covariate(found))
    if refusals and not covariates:
        raise refusals[0]
    for refusal in refusals:
        notify(f"Not every map has a volume to adjust for: {refusal}")
    return covariates


def _map_means(X: Array, used: Array | slice, ids: list[str]) -> Array:
    """Return each subject's mean over those `used` columns of X in which they have data.

    X is (subjects, features).
    """
    means = np.empty(len(X))
    for row, values in enumerate(X):
        known = values[used][np.isfinite(values[used])]
        if not len(known):
            raise InputError(f"--map-covariates mean: a map of {ids[row]} has no data in the mask.")
        means[row] = known.mean(dtype=np.float64)
    return means


def _mean_covariate(name: str, X: Array, is_usable: Array, ids: list[str]) -> Covariate:
    """Return the mean of one named map, (subjects, features), over the features that a model uses.

    Those are all that a stored model reads of a new subject.
    """
    means = _map_means(X, is_usable, ids)
    typical = np.nanmean(np.abs(X[0, is_usable]))
    if np.ptp(means) <= ROUNDING * typical:
        raise InputError(
            f"--map-covariates mean: the {maps_called(name)} all have the same mean within the "
            "mask, as if they were already normalised. Leave the option out."
        )
    return MapMeasure(MEAN, name).covariate(means)


def mean_covariates(
    study: Study, sources: dict[str, MapSource], mask: Space, rows: Array, ids: list[str], jobs: int
) -> list[Covariate]:
    """Return the mean of each named map, and keep the maps for the analysis that will load them.

    The training `rows` decide which features of the mask can be used.
    """
    X = take_or_read(study, list(sources.values()), mask.as_read, jobs)
    covariates = []
    for (name, source), read in zip(sources.items(), np.hsplit(X, len(sources)), strict=True):
        study.once(KeptMaps).keep(source, mask.as_read, read)
        _, values, _ = measured(read, mask, rows)
        is_usable = UsableFeatures.of(values, rows, mask.image_format).usable
        if is_usable.any():  # or else loading says what is wrong
            covariates.append(_mean_covariate(name, values, is_usable, ids))
    return covariates


def run_lengths(source: MapSource, image_format: ImageFormat) -> Array:
    """Return the number of usable volumes in each subject's time series, of shape (subjects,)."""
    lengths = [length for image in source.images for length in image_format.run_lengths(image)]
    in_files = np.array(lengths, dtype=float)
    return in_files if source.volumes is None else in_files[source.volumes]


def length_covariate(sources: dict[str, MapSource], image_format: ImageFormat) -> Covariate:
    """Return the length of each subject's run."""
    [(name, source)] = sources.items()
    with progress("Counting volumes", len(source.images)) as advance:
        for image in source.images:
            image_format.run_lengths(image)  # which the file then remembers
            advance()
    return MapMeasure(LENGTH, name).covariate(run_lengths(source, image_format))


def measured_again(
    measure: MapMeasure, X: Array, features: Features, sources: Sequence[MapSource], ids: list[str]
) -> Array:
    """Return a stored model's covariate for new subjects, of shape (subjects,).

    X is (subjects, features), and `sources` are in the order of the model's maps.
    """
    position = list(features.maps).index(measure.map)
    if measure.measure == VOLUME:
        return lesion_volumes(sources[position], are_new=True)
    if measure.measure == LENGTH:
        return run_lengths(sources[position], features.first.image_format)
    start = sum(features.map_sizes[:position])
    return _map_means(X, slice(start, start + features.map_sizes[position]), ids)
