"""All that fitting, testing and reporting need to know of the place where a map's values live."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, ClassVar, Generic, Literal, NamedTuple, Protocol, Self, TypeVar

import numpy as np

from fsgl_cli.arrays import Array
from fsgl_cli.errors import InputError
from fsgl_cli.io.tables.table import Table

Locate = Callable[[str], Path]  # from the name of a result's file to the file
Style = Literal["signed", "share", "labels"]
OwnSpace = TypeVar("OwnSpace", bound="Space", covariant=True)


class ImageFile(Protocol):
    """An opened file of one or more maps, of which only the header has been read."""

    @property
    def path(self) -> Path: ...

    @property
    def files(self) -> tuple[Path, ...]: ...

    @property
    def n_volumes(self) -> int: ...


@dataclass(frozen=True)
class SpaceWords:
    feature: str
    features: str
    neighbours: str  # as in "fusing voxels that share a face"
    cluster_columns: dict[str, str]  # of a cluster table, with their headings
    peak_columns: dict[str, str]

    @property
    def count_heading(self) -> str:
        return self.features.capitalize()

    def count(self, number: int, adjective: str = "") -> str:
        """As in "12 standardised vertices"."""
        noun = self.feature if number == 1 else self.features
        return " ".join(filter(None, (f"{number:,}", adjective, noun)))


class Graph(NamedTuple):
    """Edges that take the place of a space's own."""

    pairs: Array  # of keys
    neighbours: str  # as in `SpaceWords`

    def edges_in(self, space: "Space") -> Array:
        inside = np.isin(self.pairs, space.keys).all(axis=1)
        return np.searchsorted(space.keys, self.pairs[inside])


class Mask(NamedTuple, Generic[OwnSpace]):
    image: ImageFile
    space: OwnSpace


class StoredFormat(NamedTuple):
    """What a result keeps so that `formats.stored_format` can read its maps again."""

    entries: dict[str, Any]  # for its JSON file
    files: dict[str, bytes]


class ImageFormat(ABC):
    """A family of file formats that share one kind of space."""

    has_gaps: ClassVar[bool] = False  # whether it is ordinary that a subject lacks some features
    is_in_table: ClassVar[bool] = False  # then subjects' maps have no files

    @abstractmethod
    def open(self, path: Path) -> ImageFile:
        """A file of any number of maps."""

    @abstractmethod
    def open_mask(self, path: Path | None, role: str = "a mask") -> Mask["Space"]:
        """Its image's files include the format's. A format that needs a mask refuses None."""

    @abstractmethod
    def stored_space(self, stem: str, locate: Locate) -> "Space":
        """The space whose `files(stem, all true)` these are."""

    def open_map(self, path: Path, role: str) -> ImageFile:
        """A file of one map. `role` says in an error what the file was meant to be."""
        return self.open(path)

    def in_table(self, table: Table, id_column: str) -> ImageFile:
        """These subjects' maps, in a format that `is_in_table`."""
        raise NotImplementedError

    def titles(self, image: Any) -> Sequence[str]:
        """The name of each map, if the file has names."""
        return ()

    def stored(self) -> StoredFormat:
        return StoredFormat({}, {})

    @property
    def tables(self) -> dict[str, bytes]:
        """Files that help to read its maps."""
        return {}

    @property
    def methods(self) -> list[str]:
        """Sentences on it for a methods paragraph."""
        return []


class Space(ABC):
    """An ordered set of features. A map in it is an array with one value, or row, a feature."""

    @property
    @abstractmethod
    def image_format(self) -> ImageFormat: ...

    @property
    @abstractmethod
    def words(self) -> SpaceWords: ...

    @property
    @abstractmethod
    def keys(self) -> Array:
        """A rising number for each feature, which means the same in every part of this space."""

    @abstractmethod
    def with_keys(self, keys: Array) -> Self: ...

    @property
    @abstractmethod
    def edges(self) -> Array:
        """The (m, 2) pairs of neighbours, each pair once."""

    @abstractmethod
    def check(self, images: Sequence[Any], owner: Path, resample: bool) -> None:
        """Refuse subjects' images that cannot be read in this space, which is `owner`'s."""

    @abstractmethod
    def rows(self, image: Any) -> Iterator[tuple[slice, Array]]:
        """Subjects' maps a few at a time, with their numbers in the file. NaN is no data."""

    @abstractmethod
    def files(self, stem: str, values: Array) -> dict[str, bytes]:
        """A map as named files in a result folder."""

    @abstractmethod
    def stored_values(self, stem: str, locate: Locate) -> Array:
        """The map that `files` wrote."""

    @abstractmethod
    def image(self, values: Array) -> Any:
        """A map, or a column of maps for each feature, as an object for Python users."""

    @abstractmethod
    def painter(self, background: Path | None = None) -> "Painter":
        """What draws maps of this space, or of parts of it."""

    # These follow from the above. A space overrides one only to do better.

    def __len__(self) -> int:
        return len(self.keys)

    def keep(self, chosen: Array) -> Self:
        """The features where `chosen` is true, in the same order."""
        return self.with_keys(self.keys[np.asarray(chosen, dtype=bool)])

    def union(self, others: Sequence[Self]) -> Self:
        if all(other is self for other in others):
            return self
        return self.with_keys(np.unique(np.concatenate([s.keys for s in (self, *others)])))

    def index_in(self, larger: Self) -> Array:
        """Where each of these features lies in a space that has them all."""
        return np.searchsorted(larger.keys, self.keys)

    def suited_to(self, images: Sequence[Any], mask: Any, resample: bool) -> Self:
        """This space, read from `mask`, as the subjects' images need it."""
        self.check(images, mask.path, resample)
        return self

    @property
    def mirrored(self) -> tuple[Array, Array] | None:
        """Features with the same number in the left and in the right hemisphere, if it has both."""
        return None

    def reading(self, options: Any) -> Self:
        """A stored model's space, for the files that `predict` is given."""
        if options.connectomes or options.region_series:
            raise InputError(
                "The model is not of connectomes. Give the kind of data that it knows."
            )
        return self

    def completed_by(self, X: Array, rows: Array) -> Self:
        """With any structure that only these training rows of X, and no outcome, can give."""
        return self

    @property
    def groups(self) -> tuple[Array, list[str]] | None:
        """A number for each feature and a name for each number, if it has groups of its own."""
        return None

    def places_of_gaps(self, gaps: Array) -> list[str]:
        """The names of what a subject lacks, in a format that `has_gaps`."""
        return []

    @property
    def n_fusion_columns(self) -> int:
        return len(self)

    @property
    def in_fusion_order(self) -> Array:
        """Each feature's column in a fusion matrix."""
        return np.arange(len(self))

    @property
    def fusion_members(self) -> dict[str, Array]:
        """What tells a fusion file of this space from another's."""
        return {}

    def fusion_columns(self, path: Path, saved: Mapping[str, Array], mask_path: Path) -> Array:
        """Each feature's column in a file with these members. Refuses one of another space."""
        if saved and not (self.fusion_members and self.fusion_members.keys() <= saved.keys()):
            raise InputError(
                f"{path} was built for another kind of data than {self.words.features}. Rebuild "
                "it, or leave out --fusion."
            )
        return self.in_fusion_order

    def fits_float32(self, image: Any) -> bool:
        """Whether float32 holds what `rows` gives for this image exactly."""
        return False

    def file_names(self, stem: str) -> list[str]:
        return list(self.files(stem, np.zeros(len(self))))

    def middle_of(self, features: Array) -> int:
        """The one that stands for a plateau."""
        return int(features[0])

    def size_of(self, features: Array) -> dict[str, Any]:
        """Under `words.cluster_columns`."""
        return {}

    def place_of(self, feature: int) -> dict[str, Any]:
        """Under `words.peak_columns`."""
        return {}


class Layer(NamedTuple):
    title: str
    space: Space
    values: Array


class Painter(Protocol):
    @property
    def caption(self) -> str:
        """How to read the pictures."""

    def picture(
        self, layers: Sequence[Layer], style: Style, focus: Layer | None = None
    ) -> Mapping[str, bytes]:
        """A row for each layer, by file suffix. It shows where `focus` or the first is largest."""

    def viewer(self, layer: Layer) -> str:
        """An interactive page that loads nothing, or no text if there is none."""
