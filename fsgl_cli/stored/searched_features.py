"""The features that `localize` searched, which its folder keeps so that `plot` can read its maps.

A model's folder describes its own in model.json.
"""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from fsgl_cli.io.files import json_bytes, read_json
from fsgl_cli.spaces.base import Locate
from fsgl_cli.spaces.features import Features
from fsgl_cli.stored.model_folder import stored_features

FOLDER = "figures/space"
SEARCHED = f"{FOLDER}/space.json"


def searched_files(
    features: Features, high_end: str, held_fixed: Sequence[str]
) -> dict[str, bytes]:
    """Return the files that describe the features, by their path in the result folder.

    `high_end` says what a positive value goes with, as in "a higher score". `held_fixed` names
    what was taken out of the maps and the outcome.
    """
    stored = features.union.image_format.stored()
    files = stored.files | features.files("mask", np.ones(len(features), dtype=bool))
    description = {
        "space": stored.entries,
        "maps": list(features.maps),
        "levels": features.levels,
        "high_end": high_end,
        "held_fixed": list(held_fixed),
    }
    files = {f"{FOLDER}/{name}": data for name, data in files.items()}
    return files | {SEARCHED: json_bytes(description)}


def read_searched(locate: Locate) -> Features:
    """Read back what `searched_files` gave."""

    def in_folder(name: str) -> Path:
        return locate(f"{FOLDER}/{name}")

    description = read_json(locate(SEARCHED))
    levels = tuple(description["levels"])
    return stored_features(description["space"], description["maps"], levels, in_folder)
