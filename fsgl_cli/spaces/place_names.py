"""Say where a set of features lies, by the share of it that is in each named place."""

from collections import Counter
from dataclasses import dataclass

import numpy as np

from fsgl_cli.arrays import Array
from fsgl_cli.spaces.anatomical import Geometry
from fsgl_cli.spaces.atlas import UNLABELLED, Atlas
from fsgl_cli.spaces.base import Space

MOST_LISTED = 5  # places in a composition
LEAST_SHARE = 0.05  # of a listed place, unless the larger ones cover less than half of the set


def _percentage(share: float) -> str:
    return f"{share:.0%}" if share >= 0.01 else f"{share:.1%}"


@dataclass(frozen=True)
class PlaceNames:
    """The name of the place that each feature of a space lies in."""

    space: Space
    names: Array | None  # (n_features, n_places) strings, as in `Space.places`; None if unknown
    atlas: Atlas | None = None  # that the names are from

    @classmethod
    def of(cls, space: Space, atlas: Atlas | None) -> "PlaceNames":
        """Name a space's features from an atlas, or without one as the space itself does."""
        if atlas is None or not isinstance(space, Geometry):
            return cls(space, space.places)
        labels, label_of_feature = np.unique(atlas.labels_in(space), return_inverse=True)
        names = np.array([atlas.name_of(label) for label in labels.tolist()], dtype=object)
        return cls(space, names[label_of_feature, None], atlas)

    def atlas_region(self, feature: int) -> str | None:
        """Return the atlas's name for the feature with this index, or None without an atlas.

        An unlabelled feature beside a region is named as in "unlabelled, near Left putamen".
        """
        if self.atlas is None or self.names is None:
            return None
        names = self.names[:, 0]
        if names[feature] == UNLABELLED and isinstance(self.space, Geometry):
            positions = self.space.positions
            distances = np.linalg.norm(positions - positions[feature], axis=1)
            distances[names == UNLABELLED] = np.inf
            if distances.min() < self.atlas.reach_mm:
                return f"{UNLABELLED}, near {names[distances.argmin()]}"
        return str(names[feature])

    def composition(self, features: Array) -> str | None:
        """Return the largest parts of a set of feature indices, or None if places have no names.

        An example is "Left insula 26%, Left putamen 24%". The shares are of all the features,
        so they sum to less than 100% when small parts are left out. The unlabelled part comes last.
        """
        if self.names is None or not len(features):
            return None
        places = self.names[features].ravel().tolist()
        shares: dict[str, float] = {}
        for name, count in Counter(places).most_common(MOST_LISTED):
            share = count / len(places)
            if share < LEAST_SHARE and sum(shares.values()) >= 0.5:
                break
            shares[name] = share
        in_order = sorted(shares, key=lambda name: name == UNLABELLED)
        # A name's own number would run into the percentage, as in "region 35 20%".
        form = "{} ({})" if any(name[-1:].isdecimal() for name in shares) else "{} {}"
        return ", ".join(form.format(name, _percentage(shares[name])) for name in in_order)

    def name(self, features: Array) -> str | None:
        """Return the name of the one place that these features fill, or else their composition."""
        if self.names is not None and len(features):
            first = self.names[features[0], 0]
            whole_place = np.flatnonzero((self.names == first).all(axis=1))
            if first != UNLABELLED and np.array_equal(whole_place, np.sort(features)):
                return str(first)
        return self.composition(features)
