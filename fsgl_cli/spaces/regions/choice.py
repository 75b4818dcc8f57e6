"""The format of connectomes or of a regional table, from options or from a stored model."""

from typing import Any

from fsgl_cli.errors import InputError
from fsgl_cli.spaces.atlas import Atlas
from fsgl_cli.spaces.regions.base import RegionFormat
from fsgl_cli.spaces.regions.columns import RegionalTables
from fsgl_cli.spaces.regions.connectome import Connectomes
from fsgl_cli.spaces.regions.parcellation import Parcellation


def region_format(options: Any, atlas: Atlas | None) -> RegionFormat:
    kinds = ("images", "connectomes", "region-series", "columns")
    if len(given := [f"--{k}" for k in kinds if getattr(options, k.replace("-", "_"))]) > 1:
        raise InputError(f"Give only one of {' and '.join(given)}.")
    if options.groups:
        raise InputError(f"With {given[0]}, groups come from 'network' in --regions, not --groups.")
    if options.seed and options.columns:
        raise InputError("--seed chooses connections, so it does not go with --columns.")
    tables = [path for path in (options.regions, options.atlas_labels) if path]
    shared: dict[str, Any] = {
        "regions": Parcellation.read(options.regions) if options.regions else None,
        "sources": (*tables, *((*atlas.image.files, *atlas.image_format.files) if atlas else ())),
        "atlas": atlas,
    }
    if options.columns:
        return RegionalTables(**shared, patterns=options.columns, used=options.used_columns)
    return Connectomes(**shared, from_series=bool(options.region_series), seeds=options.seed)


def stored_region_format(entries: dict[str, Any]) -> RegionFormat:
    regions = Parcellation.from_stored(entries["regions"])
    if own := entries.get("connectomes"):
        return Connectomes(
            regions=regions, from_series=own["from_series"], seeds=tuple(own["seeds"])
        )
    return RegionalTables(regions=regions)
