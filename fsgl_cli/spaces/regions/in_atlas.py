"""Regions in an atlas, which says where they lie and which of them touch."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from fsgl_cli.arrays import Array
from fsgl_cli.errors import InputError, counted, listing
from fsgl_cli.io.regions.names import RegionName
from fsgl_cli.notices import notify
from fsgl_cli.spaces.anatomical import Geometry
from fsgl_cli.spaces.atlas import Atlas
from fsgl_cli.spaces.base import Layer
from fsgl_cli.spaces.labels import one_label_each
from fsgl_cli.spaces.regions.matching import only_counts
from fsgl_cli.spaces.regions.parcellation import Parcellation, unique_pairs


def _members(atlas: Atlas, space: Geometry, label: Array, regions: Parcellation) -> list[Array]:
    """Each region's voxels or vertices: by its label, or else by its name."""
    present = np.unique(label).tolist()
    labels = regions.labels
    if labels is None and only_counts(regions.names) and len(present) == len(regions):
        notify(f"The regions have no names, and follow the order of {atlas.image.path}'s labels.")
        labels = tuple(present)
    elif (
        labels is None and all(map(str.isdecimal, regions.names)) and not only_counts(regions.names)
    ):
        labels = tuple(map(int, regions.names))
    if labels is not None:
        return [np.flatnonzero(label == each) for each in labels]
    named: dict[tuple[str, str], list[int]] = {}
    for number, name in atlas.names.items():
        named.setdefault(RegionName.of(name)[:2], []).append(number)
    found, is_left = [], space.is_left
    for side, place, _ in map(RegionName.of, regions.names):
        inside = np.isin(label, named.get((side, place), []))
        if side and not inside.any():  # one label may stand for both sides
            inside = np.isin(label, named.get(("", place), [])) & (is_left == (side == "left"))
        found.append(np.flatnonzero(inside))
    return found


@dataclass(frozen=True)
class RegionsInAtlas:
    atlas: Atlas
    space: Geometry  # all that is labelled
    members: list[Array]

    @classmethod
    def of(cls, atlas: Atlas, regions: Parcellation) -> Self:
        whole, path = atlas.image_format.whole(atlas.image), atlas.image.path
        label = one_label_each(atlas.image, whole)
        space = whole.keep(label != 0)
        members = _members(atlas, space, label[label != 0], regions)
        absent = [name for name, each in zip(regions.names, members, strict=True) if not len(each)]
        if 2 * len(absent) > len(regions):
            raise InputError(
                f"{path} has no place for {counted(len(absent), 'region')}: {listing(absent, 5)}. "
                "Give --regions with a column 'label', or the atlas's names with --atlas-labels."
            )
        if absent:
            notify(f"{path} has no place for {listing(absent)}, which are not drawn on it.")
        return cls(atlas, space, members)

    def _touching(self) -> Array:
        from scipy import sparse

        region = np.repeat(np.arange(len(self.members)), list(map(len, self.members)))
        shape, edges = (len(self.space), len(self.members)), self.space.edges
        member = sparse.csr_array(
            (np.ones(len(region)), (np.concatenate(self.members), region)), shape
        )
        return unique_pairs(
            np.column_stack((member[edges[:, 0]].T @ member[edges[:, 1]]).nonzero())
        )

    def describing(self, regions: Parcellation) -> Parcellation:
        """With what the table left open."""
        if regions.positions is None:
            places, nowhere = self.space.positions, np.full(3, np.nan)
            centres = [places[each].mean(axis=0) if len(each) else nowhere for each in self.members]
            regions = replace(regions, positions=np.array(centres))
        if self.atlas.names and all(map(str.isdecimal, regions.names)):
            label = one_label_each(self.atlas.image, self.space)
            names = tuple(
                self.atlas.names.get(int(label[each[0]]), name) if len(each) else name
                for name, each in zip(regions.names, self.members, strict=True)
            )
            regions = replace(regions, names=names, in_files=regions.in_files or regions.names)
        if regions.neighbours is not None:
            return regions
        return regions.beside(
            self._touching(), f"were those that touch in {self.atlas.image.path.name}"
        )

    def painted(self, title: str, values: Array) -> Layer:
        """Where several regions are one place, it gets the value that is largest in size."""
        painted = np.zeros(len(self.space))
        for region in np.argsort(np.abs(values), kind="stable"):
            painted[self.members[region]] = values[region]
        return Layer(title, self.space, painted)
