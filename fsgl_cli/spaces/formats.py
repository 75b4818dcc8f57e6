"""Which format a command's images come in, and which a stored result has.

The code for surfaces and regions loads only when it is needed.
"""

from pathlib import Path
from typing import Any

from fsgl_cli.errors import InputError
from fsgl_cli.spaces.anatomical import AnatomicalFormat
from fsgl_cli.spaces.atlas import Atlas
from fsgl_cli.spaces.base import ImageFormat, Locate
from fsgl_cli.spaces.volume.space import VOLUMES


def format_of_maps(options: object) -> ImageFormat:
    if getattr(options, "is_regional", False):
        from fsgl_cli.spaces.regions.choice import region_format

        return region_format(options, atlas_of(options))
    return anatomical_format(options)


def atlas_of(options: Any) -> Atlas | None:
    if options.atlas:
        return Atlas.open(anatomical_format(options), options.atlas, options.atlas_labels)
    if options.atlas_labels:
        raise InputError("--atlas-labels goes with --atlas.")
    return None


def anatomical_format(options: object) -> AnatomicalFormat:
    mesh = getattr(options, "mesh", None)
    if mesh is None:
        return VOLUMES
    from fsgl_cli.io.surfaces.meshes import fsaverage5
    from fsgl_cli.spaces.surface.image_format import Surfaces

    return Surfaces.on(mesh if isinstance(mesh, Path) else fsaverage5())


def stored_format(entries: dict[str, Any], locate: Locate) -> ImageFormat:
    """From what `ImageFormat.stored` gave."""
    if "regions" in entries:
        from fsgl_cli.spaces.regions.choice import stored_region_format

        return stored_region_format(entries)
    if "meshes" not in entries:
        return VOLUMES
    from fsgl_cli.spaces.surface.image_format import Surfaces

    return Surfaces.from_stored(entries, locate)
