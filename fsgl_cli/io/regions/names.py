"""What a region's name says: its side, the place itself, and what was measured there."""

import re
from typing import NamedTuple

from fsgl_cli.io.tables.cells import name_key

_MEASURE = re.compile(
    r"_(thickness|thicknessstd|thickavg|area|surfavg|volume|vol|meancurv|gauscurv|foldind|curvind)$"
)
_SIDES = {"lh": "left", "left": "left", "l": "left", "rh": "right", "right": "right", "r": "right"}


class RegionName(NamedTuple):
    side: str  # left, right or nothing
    place: str
    measure: str

    @classmethod
    def of(cls, name: str) -> "RegionName":
        """FreeSurfer's spellings agree: lh_G&S_cingul_area, ctx_lh_G_and_S_cingul."""
        key = name_key(name.replace("&", "_and_").replace(".", "_"))
        measure = found[1] if (found := _MEASURE.search(key)) else ""
        words = [word for word in _MEASURE.sub("", key).split("_") if word not in ("ctx", "")]
        # A lone letter is a side only at either end.
        at = [
            k
            for k, w in enumerate(words)
            if w in _SIDES and (len(w) > 1 or k in (0, len(words) - 1))
        ]
        side = _SIDES[words.pop(at[0])] if at and len(words) > 1 else ""
        return cls(side, "_".join(words), measure)
