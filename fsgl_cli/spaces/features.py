"""All of a model's features: one space for each of a subject's named maps."""

from dataclasses import dataclass, replace

import numpy as np

from fsgl_cli.arrays import Array
from fsgl_cli.errors import InputError
from fsgl_cli.io.files import safe_name
from fsgl_cli.spaces.base import Graph, Layer, Locate, Space, SpaceWords


def map_stem(stem: str, map_name: str, n_maps: int) -> str:
    return stem if n_maps == 1 else f"{stem}_{safe_name(map_name)}"


def level_stems(stem: str, levels: tuple[str, ...]) -> list[str]:
    """Names that differ even where the file system ignores case."""
    names = [safe_name(level) for level in levels]
    folded = [name.casefold() for name in names]
    return [
        f"{stem}_{name}" + f"~{k}" * (folded.count(name.casefold()) > 1)
        for k, name in enumerate(names, 1)
    ] or [stem]


@dataclass(frozen=True)
class Features:
    """A vector over it holds one map after another. A matrix has a row for each of `levels`."""

    maps: dict[str, Space]
    levels: tuple[str, ...] = ()  # of an outcome that has coefficients for each
    graph: Graph | None = None  # from a fusion file

    def __len__(self) -> int:
        return sum(self.map_sizes)

    @property
    def map_sizes(self) -> tuple[int, ...]:
        return tuple(map(len, self.maps.values()))

    @property
    def first(self) -> Space:
        return next(iter(self.maps.values()))

    @property
    def words(self) -> SpaceWords:
        words = self.first.words
        return replace(words, neighbours=self.graph.neighbours) if self.graph else words

    def edges_in(self, space: Space) -> Array:
        return self.graph.edges_in(space) if self.graph else space.edges

    @property
    def union(self) -> Space:
        return self.first.union(list(self.maps.values()))

    @property
    def edges(self) -> Array:
        """Features are neighbours only within a map."""
        starts = np.cumsum([0, *self.map_sizes[:-1]])
        return np.concatenate(
            [
                self.edges_in(space) + start
                for space, start in zip(self.maps.values(), starts, strict=True)
            ]
        )

    def split(self, values: Array) -> list[Layer]:
        """Each map's values, under its name."""
        parts = np.split(values, np.cumsum(self.map_sizes)[:-1])
        return [Layer(*named, part) for named, part in zip(self.maps.items(), parts, strict=True)]

    def by_level(self, values: Array) -> dict[str, Array]:
        """Each level's vector. A lone vector has no name."""
        return {"": values} if values.ndim == 1 else dict(zip(self.levels, values, strict=True))

    def keep(self, chosen: Array) -> "Features":
        kept = {name: space.keep(part) for name, space, part in self.split(chosen)}
        return replace(self, maps=kept)

    def overlaid(self, values: Array) -> Layer:
        """The sizes of all maps' values, summed on their union."""
        union = self.union
        total = np.zeros(len(union))
        for _, space, part in self.split(np.abs(np.atleast_2d(values)).sum(axis=0)):
            total[space.index_in(union)] += part
        return Layer("", union, total)

    def stored_values(self, stem: str, locate: Locate) -> Array:
        """What `files` wrote, for each of the levels if there are any."""
        rows = [
            np.concatenate(
                [
                    space.stored_values(map_stem(own, name, len(self.maps)), locate)
                    for name, space in self.maps.items()
                ]
            )
            for own in level_stems(stem, self.levels)
        ]
        return np.array(rows) if self.levels else rows[0]

    def files(self, stem: str, values: Array) -> dict[str, bytes]:
        stems = level_stems(stem, self.levels if values.ndim > 1 else ())
        files = [
            space.files(map_stem(own, name, len(self.maps)), part)
            for own, vector in zip(stems, np.atleast_2d(values), strict=True)
            for name, space, part in self.split(vector)
        ]
        if len({name.casefold() for each in files for name in each}) < sum(map(len, files)):
            raise InputError(
                f"Two of the images '{stem}_LEVEL_MAP' would get one name. Rename the maps in "
                "--images so that none has an underscore."
            )
        return {name: data for each in files for name, data in each.items()}
