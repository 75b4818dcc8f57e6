"""The interfaces that fitting, testing and reporting use for every kind of space.

An `ImageFormat` opens files, and gives the `Space` of a mask. The space reads subjects' maps into
arrays and writes arrays as files. Its `Painter` draws them.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import (
    TYPE_CHECKING,
    Any,
    ClassVar,
    Generic,
    Literal,
    NamedTuple,
    Protocol,
    Self,
    TypeVar,
)

import numpy as np

from fsgl_cli.arrays import Array
from fsgl_cli.errors import InputError
from fsgl_cli.io.tables.table import Table
from fsgl_cli.model.connectivity_measures import CorrelationMatrices
from fsgl_cli.options.values import Input

if TYPE_CHECKING:  # matplotlib is slow to import
    from matplotlib.figure import Figure

    from fsgl_cli.spaces.look import Look

Locate = Callable[[str], Path]  # takes the name of a result's file, and returns its path
# Values around 0; the same where few are 0, so that small ones must fade; values from 0 to 1;
# values from 0 up; or numbers that only name things.
Style = Literal["signed", "dense", "share", "count", "labels"]
SpaceT = TypeVar("SpaceT", bound="Space", covariant=True)


class ImageFile(Protocol):
    """An opened file of one or more maps, of which only the header has been read."""

    @property
    def path(self) -> Input:
        """The path by which messages name it."""

    @property
    def files(self) -> tuple[Input, ...]:
        """All the files that it is read from, such as one for each hemisphere."""

    @property
    def n_volumes(self) -> int:
        """The number of maps, or of time points, that it holds."""


class MaskFiles(NamedTuple):
    """The files that define a space, for a space that is not read from one image alone.

    They are a surface's meshes with any mask, or the table and the atlas of a set of regions.
    """

    path: Input
    files: tuple[Input, ...]
    n_volumes: int = 1


@dataclass(frozen=True)
class SpaceWords:
    """The words that messages and tables use for a space's features."""

    feature: str  # as in "voxel"
    features: str  # as in "voxels"
    neighbours: str  # as in "voxels that share a face"
    # The columns of a table of clusters, each with its heading:
    cluster_columns: dict[str, str]  # those that give a cluster's size
    peak_columns: dict[str, str]  # those that say where its peak is

    @property
    def count_heading(self) -> str:
        """The heading of a column that counts features, as in "Voxels"."""
        return self.features.capitalize()

    def count(self, number: int, adjective: str = "") -> str:
        """Return a number of features in words, as in "12 standardised vertices"."""
        noun = self.feature if number == 1 else self.features
        if adjective:
            return f"{number:,} {adjective} {noun}"
        return f"{number:,} {noun}"


class Graph(NamedTuple):
    """A user's fusion graph, whose edges take the place of a space's own."""

    pairs: Array  # (n_edges, 2), of the features' keys
    neighbours: str  # as in `SpaceWords`

    def edges_in(self, space: "Space") -> Array:
        """Return the edges with both ends in the space, as (n_edges, 2) feature indices."""
        inside = np.isin(self.pairs, space.keys).all(axis=1)
        return np.searchsorted(space.keys, self.pairs[inside])


class Mask(NamedTuple, Generic[SpaceT]):
    """An opened mask: its file, and the space of the features inside it."""

    image: ImageFile
    space: SpaceT


class StoredFormat(NamedTuple):
    """What a result keeps so that `formats.stored_format` can read its maps again."""

    entries: dict[str, Any]  # for its JSON file
    files: dict[str, bytes]  # such as meshes


class ImageFormat(ABC):
    """A family of file formats that share one kind of space."""

    has_gaps: ClassVar[bool] = False  # whether it is ordinary that a subject lacks some features
    is_in_table: ClassVar[bool] = False  # whether the maps are columns of the subjects' table

    @abstractmethod
    def open(self, path: Input) -> ImageFile:
        """Open a file of any number of maps."""

    @abstractmethod
    def open_mask(self, path: Path | None, role: str = "a mask") -> Mask["Space"]:
        """Read a mask. If `path` is None, take all features, or refuse if a mask is needed.

        The mask's `image.files` include any files that the format itself needs, such as meshes.
        `role` says in an error what the file was meant to be.
        """

    @abstractmethod
    def stored_space(self, stem: str, locate: Locate) -> "Space":
        """Read a space back from the mask that its `files` wrote under this stem."""

    def open_map(self, path: Input, role: str) -> ImageFile:
        """Open a file of one map. `role` says in an error what the file was meant to be."""
        return self.open(path)

    def in_table(self, table: Table, id_column: str) -> ImageFile:
        """Read the subjects' maps from their table. Only a format that `is_in_table` can."""
        raise NotImplementedError

    def titles(self, image: Any) -> Sequence[str]:
        """Return the name of each map in a file, or nothing if the file has no names."""
        return ()

    @property
    def has_run_lengths(self) -> bool:
        """Whether the subjects' files are time series, whose volumes can be counted."""
        return False

    @property
    def depends_on_run_length(self) -> bool:
        """Whether a feature's mean, and not only its noise, depends on the length of a run."""
        return False

    def run_lengths(self, image: Any) -> list[int]:
        """Count the usable volumes of each series in a file, if the format `has_run_lengths`."""
        raise NotImplementedError

    def stored(self) -> StoredFormat:
        """Return what a result must keep in order to rebuild this format."""
        return StoredFormat({}, {})

    @property
    def tables(self) -> dict[str, bytes]:
        """Tables that help a reader to understand a result's maps, by file name."""
        return {}

    @property
    def how_to_read(self) -> str:
        """Sentences that say what a feature's value means, if a reader could mistake it."""
        return ""

    @property
    def short_methods(self) -> str:
        """One sentence on how the features were made, if they are not the files' own values."""
        return ""

    @property
    def methods(self) -> list[str]:
        """The sentences that describe this format in a methods paragraph."""
        return []


class Space(ABC):
    """An ordered set of features, such as the voxels of a mask.

    A map in the space is an (n_features,) array, and several maps are (n_features, n_maps) unless
    a method says otherwise. A feature has an index, which is its position in such an array, and a
    key, which stays the same when other features are dropped.
    """

    @property
    @abstractmethod
    def image_format(self) -> ImageFormat:
        """The format of this space's files."""

    @property
    @abstractmethod
    def words(self) -> SpaceWords:
        """The words for this space's features."""

    @property
    @abstractmethod
    def keys(self) -> Array:
        """The features' keys, as (n_features,) integers in rising order."""

    @abstractmethod
    def with_keys(self, keys: Array) -> Self:
        """Return a space of the same kind that has the features with these sorted keys."""

    @property
    @abstractmethod
    def edges(self) -> Array:
        """The pairs of neighbours, as (n_edges, 2) feature indices, with each pair once."""

    @abstractmethod
    def check(self, images: Sequence[Any], owner: Input, resample: bool) -> None:
        """Refuse subjects' images that cannot be read in this space.

        `owner` is the mask or model that the space came from, which messages name.
        """

    @abstractmethod
    def rows(self, image: Any) -> Iterator[tuple[slice, Array]]:
        """Yield a file's maps a few at a time: their positions in the file, and their values.

        The values are (n_maps, n_features), with NaN where there are no data.
        """

    @abstractmethod
    def files(self, stem: str, values: Array) -> dict[str, bytes]:
        """Return the contents of the files that hold a map in a result folder, by name."""

    @abstractmethod
    def stored_values(self, stem: str, locate: Locate) -> Array:
        """Read back the (n_features,) map that `files` wrote under this stem."""

    @abstractmethod
    def image(self, values: Array) -> Any:
        """Return one or several maps as an object for Python users, such as a NIfTI image."""

    @abstractmethod
    def painter(self, background: Path | None = None) -> "Painter":
        """Return the painter for maps of this space, or of parts of it."""

    # The rest have defaults. A space overrides one only to do better.

    def __len__(self) -> int:
        return len(self.keys)

    def keep(self, chosen: Array) -> Self:
        """Return the space of the features where the (n_features,) mask `chosen` is true."""
        return self.with_keys(self.keys[np.asarray(chosen, dtype=bool)])

    def union(self, others: Sequence[Self]) -> Self:
        """Return the space of the features that are in this space or in any of the others."""
        if all(other is self for other in others):
            return self
        keys = np.concatenate([space.keys for space in (self, *others)])
        return self.with_keys(np.unique(keys))

    def index_in(self, larger: Self) -> Array:
        """Return each feature's index in a space that has them all, as (n_features,)."""
        return np.searchsorted(larger.keys, self.keys)

    def suited_to(self, images: Sequence[Any], mask: Any, resample: bool) -> Self:
        """Check the subjects' images, and return this space adapted to them.

        `mask` is the file that the space was read from. A volume, for example, is moved onto the
        images' grid.
        """
        self.check(images, mask.path, resample)
        return self

    @property
    def mirrored(self) -> tuple[Array, Array] | None:
        """The indices of left vertices, and of the right ones with the same vertex numbers.

        It is None unless the space has two hemispheres.
        """
        return None

    def reading(self, options: Any) -> Self:
        """Return a stored model's space, set up to read the files that `predict` is given."""
        if options.connectomes or options.region_series:
            raise InputError(
                "The model is not of connectomes. Give the kind of data that it knows."
            )
        options.check_measure()
        return self

    @property
    def as_read(self) -> Self:
        """The space in which training subjects' files are read, for `measured` to take."""
        return self

    def measured(
        self, X: Array, rows: Array, advance: Callable[[], None]
    ) -> tuple[Self, Array, CorrelationMatrices | None]:
        """Turn maps that were read in `as_read` into features, as the training `rows` teach.

        It returns the space that reads new subjects alike, the (n_subjects, n_features) values,
        and what another training set needs to learn them again, if anything was learnt.
        """
        return self, X, None

    def completed_by(self, X: Array, rows: Array) -> Self:
        """Return this space with any neighbours and groups that must be learnt from the maps.

        X is (n_subjects, n_features). Only its training `rows` are used, and never an outcome.
        """
        return self

    @property
    def groups(self) -> tuple[Array, list[str]] | None:
        """Each feature's group number, as (n_features,), and the name of each number.

        It is None unless the space has groups of its own, such as networks.
        """
        return None

    @property
    def has_learnt_groups(self) -> bool:
        """Whether the space's own groups came from clustering the maps."""
        return False

    @property
    def places(self) -> Array | None:
        """The names that the space itself has for where its features lie, or None if it has none.

        They are (n_features, n_places) strings. A connection has two places, and all else one.
        """
        return None

    def places_of_gaps(self, gaps: Array) -> list[str]:
        """Name what a subject lacks, from an (n_features,) mask, in a format that `has_gaps`."""
        return []

    @property
    def n_fusion_columns(self) -> int:
        """The number of columns that a fusion matrix for this space has."""
        return len(self)

    @property
    def in_fusion_order(self) -> Array:
        """Each feature's column in a fusion matrix, as (n_features,)."""
        return np.arange(len(self))

    @property
    def fusion_members(self) -> dict[str, Array]:
        """The arrays that a fusion file holds to show which space it was built for."""
        return {}

    def fusion_columns(self, path: Input, saved: Mapping[str, Array], mask_path: Input) -> Array:
        """Return each feature's column in a fusion file, and refuse a file of another space.

        `saved` holds the arrays of a file that fsgl wrote, and is empty for a user's own matrix.
        """
        if saved:
            expected = self.fusion_members.keys()
            if not expected or not expected <= saved.keys():
                raise InputError(
                    f"{path} was built for another kind of data than {self.words.features}. "
                    "Rebuild it, or leave out --fusion."
                )
        return self.in_fusion_order

    def fits_float32(self, image: Any) -> bool:
        """Return whether float32 can hold exactly what `rows` gives for this image."""
        return False

    def file_names(self, stem: str) -> list[str]:
        """Return the names that `files` gives to a map with this stem."""
        return list(self.files(stem, np.zeros(len(self))))

    def middle_of(self, features: Array) -> int:
        """Return the one of these feature indices that stands for a plateau of equal values."""
        return int(features[0])

    def size_of(self, features: Array) -> dict[str, Any]:
        """Return the size of a cluster of feature indices, keyed as `words.cluster_columns`."""
        return {}

    def place_of(self, feature: int) -> dict[str, Any]:
        """Return where the feature with this index lies, keyed as `words.peak_columns`."""
        return {}


class Layer(NamedTuple):
    """One map with its title and its space, as a painter takes it."""

    title: str
    space: Space
    values: Array  # (n_features,)

    def visible(self, look: "Look") -> "Layer":
        """Return this layer with zero for the values that the look hides."""
        return self._replace(values=np.where(look.hides(self.values), 0, self.values))


class Painter(Protocol):
    """What draws the maps of one space, as figures and as an interactive page."""

    @property
    def has_slices(self) -> bool:
        """Whether its figures cut through a volume."""

    def describe(self, layers: Sequence[Layer], style: Style, look: "Look" = ...) -> str:
        """Return the sentences of a caption that say how to read the figure of these layers."""

    def figure(
        self,
        layers: Sequence[Layer],
        style: Style,
        focus: Layer | None,
        outlines: Sequence[Layer] | None,
        look: "Look",
    ) -> "Figure":
        """Draw what `picture` does, with an outline for each layer and a choice of look."""

    def picture(
        self,
        layers: Sequence[Layer],
        style: Style,
        focus: Layer | None = None,
        outline: Layer | None = None,
    ) -> Mapping[str, bytes]:
        """Draw a figure with a row for each layer, and return its files by suffix.

        Slices go through the largest values of `focus`, or else of the first layer. The features
        where `outline` is not zero are marked in black. It has the space of the layers.
        """

    def viewer(self, layer: Layer, style: Style = "signed") -> str:
        """Return an interactive HTML page that loads nothing, or "" if this space has none."""
