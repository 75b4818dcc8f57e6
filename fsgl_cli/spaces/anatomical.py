"""What volumes and surfaces can do beyond a `Space`: they have geometry, and time series."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, ClassVar, Self

import numpy as np

from fsgl_cli.arrays import Array
from fsgl_cli.errors import InputError
from fsgl_cli.model.comparators.decoders import Lattice
from fsgl_cli.spaces.base import ImageFile, ImageFormat, Locate, Mask, Space

Spheres = list[tuple[float, ...]]  # x, y, z and radius in millimetres
Seed = Mask["AnatomicalSpace"] | Spheres | str  # a name is `thalamus` or a CIFTI structure


class AnatomicalFormat(ImageFormat):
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

    @abstractmethod
    def open_mask(self, path: Path | None, role: str = "a mask") -> Mask["AnatomicalSpace"]: ...

    @abstractmethod
    def stored_space(self, stem: str, locate: Locate) -> "AnatomicalSpace": ...

    @abstractmethod
    def open_run(self, path: Path, smooth: float | None) -> Any:
        """A BOLD run that is to be smoothed by this width."""

    @abstractmethod
    def whole(self, image: Any) -> "AnatomicalSpace":
        """All the features that an image has."""

    def whole_atlas(self, atlas: Any, out: Path) -> "AnatomicalSpace":
        """The features of an atlas that a file of this name can hold."""
        return self.whole(atlas)

    def label_names(self, image: Any) -> tuple[dict[int, str], ...]:
        """The names of each map's labels, if the file says that it holds labels."""
        return ()

    def writing_as(self, image: Any) -> Self:
        """This format, with results in the files that suit subjects' images like this one."""
        return self


class Geometry(Space):
    """Its features have places in the brain, so masks, atlases and anatomy apply to it."""

    @property
    @abstractmethod
    def image_format(self) -> AnatomicalFormat: ...

    @property
    @abstractmethod
    def positions(self) -> Array:
        """Each feature's x, y and z in millimetres."""

    @property
    def lattice(self) -> Lattice | None:
        """The features as voxels of one volume, if that is what they are."""
        return None

    def middle_of(self, features: Array) -> int:
        places = self.positions[features]
        return int(features[np.argmin(np.linalg.norm(places - places.mean(axis=0), axis=1))])

    @abstractmethod
    def in_spheres(self, spheres: Spheres, source: Path) -> Array:
        """Whether each feature lies in one of these spheres."""

    @abstractmethod
    def covered_by(self, image: Any) -> Array:
        """Whether each feature lies where the image has values."""

    @abstractmethod
    def atlas_rows(self, image: Any) -> Iterator[Array]:
        """Each map of an atlas, never interpolated, with 0 for no data."""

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

    def edges_among(self, n_neighbours: int) -> tuple[Array, str]:
        """In a voxel's neighbourhood of this size, with words for them."""
        if n_neighbours != 6:
            raise InputError(f"--neighbours {n_neighbours} is for volumes. Leave it out.")
        return self.edges, self.words.neighbours

    @property
    def is_left(self) -> Array:
        """Whether each feature is in the left hemisphere."""
        return np.asarray(self.positions[:, 0] < 0)

    def check_background(self, background: ImageFile) -> None:
        """Refuse it if no picture of this space would show it."""
        return


class TimeSeries(ABC):
    """Its features have BOLD series, from which seed maps and groups are made."""

    @abstractmethod
    def seed(self, given: Seed, run: Any) -> Self:
        """The seed's features in runs that this space suits. They need not lie within it."""

    @abstractmethod
    def series(self, run: Any) -> Array:
        """A BOLD run's volumes by features, smoothed if the run asks for it."""

    def series_as_stored(self, run: Any) -> tuple[Array, Array]:
        """`series` in whichever order is quickest to read, and each feature's column in it."""
        series = self.series(run)
        return series, np.arange(series.shape[1])

    def interpolates(self, image: Any) -> bool:
        """Whether reading this image has to resample it."""
        return False


class AnatomicalSpace(Geometry, TimeSeries):
    """A volume or a surface."""


def geometry_of(space: Space, option: str) -> Geometry:
    if not isinstance(space, Geometry):
        raise InputError(f"{option} needs a volume or a surface, not {space.words.features}.")
    return space
