"""An atlas, which names the region that each voxel or vertex lies in."""

from dataclasses import dataclass, field
from typing import ClassVar

import numpy as np

from fsgl_cli.arrays import Array
from fsgl_cli.errors import InputError
from fsgl_cli.io.regions.label_tables import label_column, name_column, networks_in
from fsgl_cli.io.tables.reading import read_table
from fsgl_cli.options.values import Input
from fsgl_cli.spaces.anatomical import AnatomicalFormat, Geometry
from fsgl_cli.spaces.base import ImageFile
from fsgl_cli.spaces.labels import one_label_each

UNLABELLED = "unlabelled"


@dataclass(frozen=True)
class Atlas:
    """An image of labels, or of one map for each region, with the regions' names."""

    image_format: AnatomicalFormat
    image: ImageFile
    names: dict[int, str]  # by label, or by volume counted from 1
    names_path: Input | None = None  # the table that they were read from
    networks: dict[int, str] = field(default_factory=dict)  # likewise, if its table has them

    reach_mm: ClassVar[float] = 0.0  # within which an unlabelled peak is said to be near a region

    @classmethod
    def open(cls, image_format: AnatomicalFormat, path: Input, names_path: Input | None) -> "Atlas":
        """Open an atlas, with names from the table at `names_path`, or else from the image."""
        image = image_format.open(path)
        names_in_image = image_format.label_names(image)
        if names_path is None:
            return cls(image_format, image, names_in_image[0] if names_in_image else {})
        table = read_table(names_path, expected=("index", "name", "label"))
        names = table.text(name_column(table))
        if image.n_volumes == 1 or names_in_image:
            labels = table.numbers(label_column(table, ("index", "label")) or "index")
        elif len(names) == image.n_volumes:
            labels = np.arange(1, len(names) + 1)
        else:
            raise InputError(
                f"{names_path} has {len(names)} names, but {path} has {image.n_volumes} volumes. "
                "Give one row a volume, in order."
            )

        def by_label(cells: list[str]) -> dict[int, str]:
            rows = zip(labels, cells, strict=True)
            return {int(label): cell for label, cell in rows if not np.isnan(label)}

        listed_networks = networks_in(table)
        networks = by_label(listed_networks) if listed_networks else {}
        return cls(image_format, image, by_label(names), names_path, networks)

    @property
    def files(self) -> tuple[Input, ...]:
        """All the inputs that the atlas was read from."""
        if self.names_path is None:
            return self.image.files
        return (*self.image.files, self.names_path)

    @property
    def title(self) -> str:
        """What a report calls the atlas, as in "the atlas yeo7.nii.gz"."""
        return f"the atlas {self.image.path.name}"

    @property
    def caveat(self) -> str:
        """What a reader of the names should know, in whole sentences."""
        return ""

    @property
    def spellings(self) -> list[tuple[int, str]]:
        """Every name by which a user's table may call a region, after the region's label."""
        return list(self.names.items())

    def check_suits(self, space: Geometry) -> None:
        """Refuse a space whose places the atlas cannot name. A user's file is trusted."""

    def labels_in(self, space: Geometry) -> Array:
        """Return each feature's label, as (n_features,), with 0 where it has none."""
        return one_label_each(self.image, space)

    def name_of(self, label: int) -> str:
        """Return a label's name, or its number if it has none."""
        if label == 0:
            return UNLABELLED
        return self.names.get(label, f"label {label}")
