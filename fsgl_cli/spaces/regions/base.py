"""What connectomes and regional tables share. Their maps are written as tables."""

import csv
from abc import abstractmethod
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, ClassVar, Self

import numpy as np

from fsgl_cli.arrays import Array
from fsgl_cli.errors import InputError
from fsgl_cli.spaces.base import ImageFormat, Locate, Mask, Space, StoredFormat
from fsgl_cli.spaces.regions.in_atlas import RegionsInAtlas
from fsgl_cli.spaces.regions.parcellation import Parcellation


@dataclass(frozen=True)
class InputFiles:
    """In the place of a mask's image."""

    path: Path
    files: tuple[Path, ...]
    n_volumes: int = 1


@dataclass(frozen=True, eq=False, kw_only=True)
class RegionFormat(ImageFormat):
    regions: Parcellation | None  # None until the subjects' files have been seen
    sources: tuple[Path, ...] = ()  # the table of regions, and the atlas
    atlas: Any = None
    placed: RegionsInAtlas | None = None
    has_gaps: ClassVar[bool] = True

    @abstractmethod
    def space(self, keys: Array) -> "RegionSpace": ...

    @abstractmethod
    def _entries(self) -> dict[str, Any]: ...

    def open_mask(self, path: Path | None, role: str = "a mask") -> Mask["RegionSpace"]:
        if path is not None:
            raise InputError(f"--mask is for volumes and surfaces. Leave out {path}.")
        named = self.sources[0] if self.sources else Path("the regions")
        return Mask(InputFiles(named, self.sources), self.space(np.empty(0, dtype=np.int64)))

    def stored(self) -> StoredFormat:
        assert self.regions is not None
        return StoredFormat(self._entries() | {"regions": self.regions.stored()}, {})

    @property
    def tables(self) -> dict[str, bytes]:
        """It can be edited, and given to --regions."""
        assert self.regions is not None
        return {"parcellation.tsv": self.regions.as_table()}

    def located(self, regions: Parcellation) -> Self:
        """With these regions, and what an atlas or their coordinates say of them."""
        placed = RegionsInAtlas.of(self.atlas, regions) if self.atlas else None
        regions = placed.describing(regions) if placed else regions
        return replace(self, regions=regions.by_coordinates(), placed=placed)


def file_name(stem: str) -> str:
    """regions.tsv is localize's table."""
    return f"{stem}{'_map' * (stem == 'regions')}.tsv"


def stored_table(stem: str, locate: Locate) -> Array:
    """Its numbers, without the names."""
    with locate(file_name(stem)).open(encoding="utf-8", newline="") as stream:
        return np.array([row[1:] for row in csv.reader(stream, delimiter="\t")][1:], dtype=float)


@dataclass(frozen=True, eq=False)
class RegionSpace(Space):
    form: Any  # a RegionFormat of its own kind
    listed: Array

    @property
    def image_format(self) -> RegionFormat:
        found: RegionFormat = self.form
        return found

    @property
    def regions(self) -> Parcellation:
        assert self.image_format.regions is not None
        return self.image_format.regions

    @property
    def keys(self) -> Array:
        return self.listed

    def with_keys(self, keys: Array) -> Self:
        return replace(self, listed=keys)

    def with_regions(self, regions: Parcellation) -> Self:
        return replace(self, form=replace(self.form, regions=regions))

    def file_names(self, stem: str) -> list[str]:
        return [file_name(stem)]

    @property
    def in_fusion_order(self) -> Array:
        return self.keys
