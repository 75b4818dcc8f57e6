"""Which format a command's images come in, and which a stored result has.

The code for surfaces loads only when it is needed.
"""

from pathlib import Path
from typing import Any

from fsgl_cli.spaces.anatomical import AnatomicalFormat
from fsgl_cli.spaces.base import ImageFormat, Locate
from fsgl_cli.spaces.volume.space import VOLUMES


def format_of_maps(options: object) -> ImageFormat:
    return anatomical_format(options)


def anatomical_format(options: object) -> AnatomicalFormat:
    mesh = getattr(options, "mesh", None)
    if mesh is None:
        return VOLUMES
    from fsgl_cli.io.surfaces.meshes import fsaverage5
    from fsgl_cli.spaces.surface.image_format import Surfaces

    return Surfaces.on(mesh if isinstance(mesh, Path) else fsaverage5())


def stored_format(entries: dict[str, Any], locate: Locate) -> ImageFormat:
    """From what `ImageFormat.stored` gave."""
    if "meshes" not in entries:
        return VOLUMES
    from fsgl_cli.spaces.surface.image_format import Surfaces

    return Surfaces.from_stored(entries, locate)
