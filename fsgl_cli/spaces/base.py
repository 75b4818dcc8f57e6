"""What the rest of fsgl may know about the place where a map's values live."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, ClassVar, Literal, NamedTuple, Protocol, Self

import numpy as np

from fsgl_cli.arrays import Array
from fsgl_cli.model.comparators.decoders import Lattice

Locate = Callable[[str], Path]  # from the name of a result's file to the file
Style = Literal["signed", "share", "labels"]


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
    size_columns: dict[str, str]  # of a cluster table, with their headings
    place_columns: dict[str, str]

    @property
    def count_heading(self) -> str:
        return self.features.capitalize()

    def count(self, number: int, adjective: str = "") -> str:
        """As in "12 standardised vertices"."""
        noun = self.feature if number == 1 else self.features
        return " ".join(filter(None, (f"{number:,}", adjective, noun)))


class Mask(NamedTuple):
    image: ImageFile
    space: "Space"


class StoredFormat(NamedTuple):
    """What a result keeps so that `forms.stored_format` can read its maps again."""

    entries: dict[str, Any]  # for its JSON file
    files: dict[str, bytes]


Spheres = list[tuple[float, ...]]  # x, y, z and radius in millimetres
Seed = Mask | Spheres | str  # a name is `thalamus` or a CIFTI structure


class ImageFormat(ABC):
    """A family of file formats that share one kind of space."""

    run_endings: ClassVar[tuple[str, ...]]  # of the names of BOLD runs among BIDS derivatives
    has_mesh: ClassVar[bool] = False
    places_thalamus_by_coordinates: ClassVar[bool] = False

    @property
    def has_hemispheres(self) -> bool:
        """Whether an image may be a left and a right file."""
        return False

    @property
    def files(self) -> tuple[Path, ...]:
        """The inputs that it needs beside the images."""
        return ()

    @property
    def methods(self) -> list[str]:
        """Sentences on it for a methods paragraph."""
        return []

    @abstractmethod
    def open(self, path: Path) -> ImageFile:
        """A file of any number of maps."""

    @abstractmethod
    def open_map(self, path: Path, role: str) -> ImageFile:
        """A file of one map. `role` says in an error what the file was meant to be."""

    @abstractmethod
    def open_run(self, path: Path, smooth: float | None) -> Any:
        """A BOLD run that is to be smoothed by this width."""

    @abstractmethod
    def open_mask(self, path: Path | None, role: str = "a mask") -> Mask:
        """Its image's files include the form's. A form that needs a mask refuses None."""

    @abstractmethod
    def open_background(self, path: Path) -> ImageFile: ...

    def label_names(self, image: Any) -> tuple[dict[int, str], ...]:
        """The names of each map's labels, if the file says that it holds labels."""
        return ()

    def writing_as(self, image: Any) -> Self:
        """This form, with results in the format that suits subjects' images like this one."""
        return self

    @abstractmethod
    def whole(self, image: Any) -> "Space":
        """All the features that an image has."""

    def whole_atlas(self, atlas: Any, out: Path) -> "Space":
        """The features of an atlas that a file of this name can hold."""
        return self.whole(atlas)

    @abstractmethod
    def stored(self) -> StoredFormat: ...

    @abstractmethod
    def stored_space(self, stem: str, locate: Locate) -> "Space":
        """The space whose `files(stem, all true)` these are."""


class Space(ABC):
    """An ordered set of features. A map in it is an array with one value, or row, a feature."""

    @property
    @abstractmethod
    def image_format(self) -> ImageFormat: ...

    @property
    @abstractmethod
    def words(self) -> SpaceWords: ...

    @abstractmethod
    def __len__(self) -> int: ...

    @abstractmethod
    def keep(self, chosen: Array) -> Self:
        """The features where `chosen` is true, in the same order."""

    @abstractmethod
    def union(self, others: Sequence[Self]) -> Self: ...

    @abstractmethod
    def index_in(self, larger: Self) -> Array:
        """Where each of these features lies in a space that has them all."""

    @property
    @abstractmethod
    def edges(self) -> Array:
        """The (m, 2) pairs of neighbours, each pair once."""

    @property
    @abstractmethod
    def positions(self) -> Array:
        """Each feature's x, y and z in millimetres."""

    @property
    def lattice(self) -> Lattice | None:
        """The features as voxels of one volume, if that is what they are."""
        return None

    @abstractmethod
    def in_spheres(self, spheres: Spheres, source: Path) -> Array:
        """Whether each feature lies in one of these spheres."""

    @abstractmethod
    def seed(self, given: Seed, run: Any) -> Self:
        """The seed's features in runs that this space suits. They need not lie within it."""

    @abstractmethod
    def covered_by(self, image: Any) -> Array:
        """Whether each feature lies where the image has values."""

    @abstractmethod
    def size_of(self, features: Array) -> dict[str, Any]:
        """How much brain these features cover, under `words.size_columns`."""

    @abstractmethod
    def place_of(self, feature: int) -> dict[str, Any]:
        """Where a feature is, under `words.place_columns`."""

    @abstractmethod
    def suited_to(self, images: Sequence[Any], mask: Any, resample: bool) -> Self:
        """This space, read from `mask`, as the subjects' images need it."""

    @abstractmethod
    def check(self, images: Sequence[Any], owner: Path, resample: bool) -> None:
        """Refuse subjects' images that cannot be read in this space, which is `owner`'s."""

    def interpolates(self, image: Any) -> bool:
        """Whether `rows` and `series` have to resample this image."""
        return False

    @abstractmethod
    def fits_float32(self, image: Any) -> bool:
        """Whether float32 holds what `rows` gives for this image exactly."""

    @abstractmethod
    def rows(self, image: Any) -> Iterator[tuple[slice, Array]]:
        """Subjects' maps a few at a time, with their numbers in the file. NaN is no data."""

    @abstractmethod
    def series(self, run: Any) -> Array:
        """A BOLD run's volumes by features, smoothed if the run asks for it."""

    def series_as_stored(self, run: Any) -> tuple[Array, Array]:
        """`series` in whichever order is quickest to read, and each feature's column in it."""
        return self.series(run), np.arange(len(self))

    @abstractmethod
    def atlas_rows(self, image: Any) -> Iterator[Array]:
        """Each map of an atlas, never interpolated, with 0 for no data."""

    @abstractmethod
    def file_names(self, stem: str) -> list[str]: ...

    @abstractmethod
    def files(self, stem: str, values: Array) -> dict[str, bytes]:
        """A map as named files in a result folder."""

    @abstractmethod
    def joint_name(self, stem: str, labels: bool = False) -> str:
        """The path, in a table or an option, of all that `files` writes, or of a label file."""

    @abstractmethod
    def check_output_name(self, path: Path) -> None: ...

    @abstractmethod
    def named_files(
        self, path: Path, values: Array, labels: Mapping[int, str] | None = None
    ) -> dict[Path, bytes]:
        """A mask, labels or a column of masks, under the name that the user chose."""

    @abstractmethod
    def stored_values(self, stem: str, locate: Locate) -> Array:
        """The map that `files` wrote."""

    @abstractmethod
    def fusion_file(self) -> bytes:
        """The edges as a sparse difference matrix, with what tells this space from another."""

    @abstractmethod
    def check_fusion_file(self, path: Path, mask_path: Path) -> None:
        """Refuse a file that is not this space's."""

    def check_background(self, path: Path) -> None:
        """Refuse it if no picture of this space would show it."""
        return

    @abstractmethod
    def painter(self, background: Path | None = None) -> "Painter":
        """What draws maps of this space, or of parts of it."""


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
        """An interactive page that loads nothing."""
