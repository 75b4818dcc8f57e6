"""An atlas that names places."""

from dataclasses import dataclass
from pathlib import Path

from fsgl_cli.errors import InputError
from fsgl_cli.io.tables.table import read_table
from fsgl_cli.spaces.anatomical import AnatomicalFormat, Geometry
from fsgl_cli.spaces.base import ImageFile, Space
from fsgl_cli.spaces.labels import one_label_each


@dataclass(frozen=True)
class Atlas:
    image_format: AnatomicalFormat
    image: ImageFile
    names: dict[int, str]

    @classmethod
    def open(cls, image_format: AnatomicalFormat, path: Path, names_path: Path | None) -> "Atlas":
        image = image_format.open(path)
        if names_path is None:
            return cls(image_format, image, next(iter(image_format.label_names(image)), {}))
        table = read_table(names_path, expected=("index", "name"))
        names = table.text("name")
        if image.n_volumes == 1 or image_format.label_names(image):
            index = table.numbers("index")
            return cls(
                image_format,
                image,
                {int(k): name for k, name in zip(index, names, strict=True) if k == k},
            )
        if len(names) != image.n_volumes:
            raise InputError(
                f"{names_path} has {len(names)} names, but {path} has {image.n_volumes} volumes. "
                "Give one row a volume, in order."
            )
        return cls(image_format, image, dict(enumerate(names, 1)))

    def regions_of(self, space: Space) -> list[str] | None:
        """The name of each feature's region. Features that are regions name themselves."""
        if not isinstance(space, Geometry):
            return None
        return [
            self.names.get(label, f"label {label}") if label else "unlabelled"
            for label in one_label_each(self.image, space).tolist()
        ]
