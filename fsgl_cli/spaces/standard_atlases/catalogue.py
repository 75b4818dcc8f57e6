"""Open a standard atlas by its name, and keep it from maps that are not in MNI space."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import nibabel as nib
import numpy as np

from fsgl_cli.arrays import Array
from fsgl_cli.errors import InputError
from fsgl_cli.io.files import checksum_of
from fsgl_cli.io.images.volumes import Image
from fsgl_cli.options.values import InMemory
from fsgl_cli.spaces.anatomical import Geometry
from fsgl_cli.spaces.atlas import Atlas
from fsgl_cli.spaces.standard_atlases import aal, sources
from fsgl_cli.spaces.volume.space import VOLUMES, Volume

DEFAULT_ATLAS = "aal"  # the only one that is installed with fsgl


class _Entry(NamedTuple):
    read: Callable[[], sources.LabelVolume]
    title: str  # with citations that report/methods/references.py knows
    unlabelled: str  # the parts of the brain that it leaves out


_CATALOGUE = {
    "aal": _Entry(
        sources.read_aal,
        "the AAL atlas (Tzourio-Mazoyer et al. 2002)",
        "white matter, the ventricles and the brainstem",
    ),
    "harvard-oxford": _Entry(
        sources.read_harvard_oxford,
        "the Harvard-Oxford atlas (Desikan et al. 2006; Frazier et al. 2005; Goldstein et al. "
        "2007; Makris et al. 2006)",
        "the cerebellum",
    ),
    "juelich": _Entry(
        sources.read_juelich,
        "the Jülich histological atlas (Eickhoff et al. 2005)",
        "the many areas that it has not mapped",
    ),
    "schaefer": _Entry(
        sources.read_schaefer,
        "the Schaefer atlas of 400 parcels (Schaefer et al. 2018)",
        "all but the cerebral cortex",
    ),
}


@dataclass(frozen=True, kw_only=True)
class StandardAtlas(Atlas):
    """A published atlas of MNI space, which the user has named and not given as a file."""

    image: Image
    name: str  # as --atlas takes it

    reach_mm = 5.0  # most of them leave out the white matter, where many peaks lie

    @property
    def title(self) -> str:
        return _CATALOGUE[self.name].title

    @property
    def caveat(self) -> str:
        return (
            f"It leaves {_CATALOGUE[self.name].unlabelled} unlabelled. The maps were taken to be "
            "in adult MNI space; if they are not, give --atlas a file or 'none'."
        )

    @property
    def spellings(self) -> list[tuple[int, str]]:
        if self.name == "aal":
            return [*self.names.items(), *aal.abbreviations().items()]
        return list(self.names.items())

    def check_suits(self, space: Geometry) -> None:
        """Refuse a grid whose header shows that its coordinates are not a template's."""
        assert isinstance(space, Volume)
        grid = space.region.grid
        if not grid.could_be_template:
            raise InputError(
                f"--atlas {self.name} is in MNI space, but the maps ({grid}) seem to be in a "
                "subject's own space, or to have a placeholder for an affine. Register them to "
                "MNI space, or give --atlas a file that is in their space."
            )

    def labels_in(self, space: Geometry) -> Array:
        """Return the label nearest to each voxel, with no warning that the grids differ."""
        assert isinstance(space, Volume)
        (labels,) = self.image.read(space.region)
        return np.nan_to_num(labels).astype(np.int64)


def standard_atlas(name: str) -> StandardAtlas:
    """Open the atlas that --atlas names, which may download it if it is not the default.

    Its image is an input in memory, so a result records it by its name and a checksum of its
    labels and names, wherever it was found.
    """
    grid, labels, names = _CATALOGUE[name].read()
    checksum = checksum_of([labels.tobytes(), grid.affine.tobytes(), repr(names).encode()])
    source = InMemory.of(name, nib.Nifti1Image(labels, grid.affine), checksum)
    return StandardAtlas(image_format=VOLUMES, image=VOLUMES.open(source), names=names, name=name)
