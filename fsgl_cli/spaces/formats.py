"""Choose the image format, from a command's options or from a stored result.

The code for surfaces and regions is imported only when it is needed.
"""

from typing import Any

from fsgl_cli.errors import InputError
from fsgl_cli.model.connectivity_measures import CORRELATION
from fsgl_cli.options.values import NO_ATLAS, Input
from fsgl_cli.spaces.anatomical import AnatomicalFormat
from fsgl_cli.spaces.atlas import Atlas
from fsgl_cli.spaces.base import ImageFormat, Locate
from fsgl_cli.spaces.standard_atlases.catalogue import standard_atlas
from fsgl_cli.spaces.volume.space import VOLUMES


def format_of_maps(options: Any) -> ImageFormat:
    """Return the format of the subjects' maps that a command's options describe."""
    if getattr(options, "is_regional", False):
        atlas = open_atlas(anatomical_format(options), options.atlas, options.atlas_labels)
        return _region_format(options, atlas)
    return anatomical_format(options)


def anatomical_format(options: object) -> AnatomicalFormat:
    """Return the format of surfaces if the options have a --mesh, and otherwise of volumes."""
    mesh = getattr(options, "mesh", None)
    if mesh is None:
        return VOLUMES
    from fsgl_cli.io.surfaces.meshes import fsaverage5
    from fsgl_cli.spaces.surface.image_format import Surfaces

    return Surfaces.on(fsaverage5() if isinstance(mesh, str) else mesh)


def open_atlas(
    image_format: AnatomicalFormat, given: Input | str | None, names_path: Input | None = None
) -> Atlas | None:
    """Open the atlas that --atlas and --atlas-labels give, or return None if there is none."""
    if given is None or given == NO_ATLAS:
        if names_path:
            raise InputError("--atlas-labels goes with --atlas.")
        return None
    if not isinstance(given, str):
        return Atlas.open(image_format, given, names_path)
    if names_path:
        raise InputError(f"--atlas {given} has its own names. Leave out --atlas-labels.")
    if image_format.has_mesh:
        raise InputError(
            f"--atlas {given} is an atlas of volumes. On a surface, give a label file for your "
            "mesh, such as {hemi}.aparc.annot or a .dlabel.nii file."
        )
    return standard_atlas(given)


def _check_region_options(options: Any) -> None:
    sources = {
        "--images": options.images,
        "--connectomes": options.connectomes,
        "--region-series": options.region_series,
        "--columns": options.columns,
    }
    given = [flag for flag, value in sources.items() if value]
    if len(given) > 1:
        raise InputError(f"Give only one of {' and '.join(given)}.")
    if options.groups:
        raise InputError(f"With {given[0]}, groups come from 'network' in --regions, not --groups.")
    if options.seed and options.columns:
        raise InputError("--seed chooses connections, so it does not go with --columns.")


def _region_format(options: Any, atlas: Atlas | None) -> ImageFormat:
    """Return the format of connectomes, or of regions' values in the subjects' table."""
    from fsgl_cli.spaces.regions.columns import RegionalTables
    from fsgl_cli.spaces.regions.connectome_format import Connectomes
    from fsgl_cli.spaces.regions.parcellation import Parcellation

    _check_region_options(options)
    regions = Parcellation.read(options.regions) if options.regions else None
    sources = tuple(path for path in (options.regions, options.atlas_labels) if path)
    if atlas is not None:
        sources += (*atlas.image.files, *atlas.image_format.files)
    if options.columns:
        return RegionalTables(
            regions=regions,
            sources=sources,
            atlas=atlas,
            patterns=options.columns,
            reserved=options.used_columns,
            has_fusion_file=bool(getattr(options, "fusion", None)),
        )
    return Connectomes(
        regions=regions,
        sources=sources,
        atlas=atlas,
        from_series=bool(options.region_series),
        seeds=options.seed,
        measure=options.measure or CORRELATION,
        holds_z=options.connectome_values == "z",
        max_volumes=options.max_volumes,
    )


def stored_format(entries: dict[str, Any], locate: Locate) -> ImageFormat:
    """Rebuild a result's format from the entries and files that `ImageFormat.stored` gave."""
    if "regions" in entries:
        return _stored_region_format(entries, locate)
    if "meshes" in entries:
        from fsgl_cli.spaces.surface.image_format import Surfaces

        return Surfaces.from_stored(entries, locate)
    return VOLUMES


def _stored_region_format(entries: dict[str, Any], locate: Locate) -> ImageFormat:
    from fsgl_cli.spaces.regions.columns import RegionalTables
    from fsgl_cli.spaces.regions.connectome_format import Connectomes
    from fsgl_cli.spaces.regions.parcellation import Parcellation

    regions = Parcellation.from_stored(entries["regions"])
    if settings := entries.get("connectomes"):
        return Connectomes.from_stored(regions, settings, locate)
    return RegionalTables(regions=regions)
