"""Warnings and errors about single subjects' maps, alike for training and new subjects."""

from collections import Counter
from collections.abc import Callable
from pathlib import Path

import numpy as np

from fsgl_cli.arrays import Array
from fsgl_cli.errors import InputError, counted, listing
from fsgl_cli.model.map_profile import MapCheck, Profile, UsualMaps
from fsgl_cli.notices import notify
from fsgl_cli.spaces.base import Space
from fsgl_cli.spaces.features import Features

MOST_IMPUTED, MOST_IMPUTED_OF_REGIONS = 0.1, 0.5  # of a model's features, for one subject
MASK_OR_PART = "the model's mask, or of the part that it selected"


def _shares(X: Array, rows: Array, used: Array | None, lacks: Callable[[Array], Array]) -> Array:
    """For each row, the larger of its shares among all features and among those used."""
    found = (lacks(X[row]) for row in rows)
    some = used is not None and used.any()
    return np.array([max(gaps.mean(), gaps[used].mean() if some else 0.0) for gaps in found])


def check_gaps(
    X: Array, features: Features, ids: list[str], source: Path, used: Array | None = None
) -> None:
    """A few missing values will get the training mean; many are refused."""
    space, rows = features.first, np.arange(len(X))
    is_ordinary = space.image_format.has_gaps
    most, used = (MOST_IMPUTED_OF_REGIONS, None) if is_ordinary else (MOST_IMPUTED, used)
    share = _shares(X, rows, used, lambda values: ~np.isfinite(values))
    if many := [f"{ids[row]} ({share[row]:.0%})" for row in rows[share > most]]:
        whole = f"the {space.words.features}" if is_ordinary else MASK_OR_PART
        raise InputError(
            f"{source}: no data in over {most:.0%} of {whole}, for {listing(many)}. Check their "
            "images, or leave them out."
        )
    if not len(some := rows[share > 0]):
        return
    if is_ordinary:
        places = Counter(p for row in some for p in space.places_of_gaps(~np.isfinite(X[row])))
        worst = (f"{ids[row]} ({share[row]:.0%})" for row in some[np.argsort(-share[some])])
        notify(
            f"Flat or missing regions in {counted(len(some), 'subject')} get the training mean: "
            f"{listing((f'{place} in {n}' for place, n in places.most_common()), 4)}. Those who "
            f"lack most are {listing(worst, 3)}."
        )
    else:
        few = (f"{ids[row]} ({np.sum(~np.isfinite(X[row]))})" for row in some)
        notify(f"Places with no data get the training mean: {listing(few)}.")


def _warn_of_copied_hemispheres(X: Array, space: Space, ids: list[str], called: str) -> None:
    if (sides := space.mirrored) is None:
        return
    each = ((row[sides[0]], row[sides[1]]) for row in X)
    same = [np.array_equal(a, b, equal_nan=True) and np.nanmax(a) > np.nanmin(a) for a, b in each]
    if named := [ids[k] for k in np.flatnonzero(same)]:
        notify(
            f"The left and right hemispheres are identical in the {called} of "
            f"{counted(len(named), 'subject')}: {listing(named)}. If one file was used for both, "
            "make them again. Otherwise no result can tell the sides apart."
        )


def check_maps(
    X: Array,
    features: Features,
    ids: list[str],
    usual: dict[str, UsualMaps] | Array,
    used: Array | None = None,
) -> dict[str, MapCheck]:
    """`usual` is what a model remembers of its training maps, or else the training rows of X."""
    checks = {}
    for name, space, index in features.split(np.arange(X.shape[1])):
        part = slice(index[0], index[-1] + 1)
        profile, called = Profile.of(X[:, part]), f"'{name}' maps" if name else "maps"
        _warn_of_copied_hemispheres(X[:, part], space, ids, called)
        if isinstance(usual, dict):
            norm = usual[name]
        elif np.isnan(profile.size[usual]).all():
            continue
        else:
            norm = UsualMaps.of(Profile(*(values[usual] for values in profile)))
        checks[name] = MapCheck(ids, profile, norm)
        if odd := [f"{ids[k]} ({what})" for k, what in norm.out_of_line(profile).items()]:
            notify(
                f"These subjects' {called} are far out of line with the rest: {listing(odd)}. "
                "Check their units and processing, or leave them out."
            )
        zeros = profile.zeros
        if used is not None and norm.zero_is_no_data:
            zeros = _shares(X[:, part], np.arange(len(X)), used[part], lambda values: values == 0)
        if empty := [f"{ids[k]} ({zeros[k]:.0%})" for k in norm.zero_filled(zeros)]:
            notify(
                f"These subjects' {called} are exactly 0 in many places where others have data: "
                f"{listing(empty)}. Zeros count as values. If they mark a lack of data, make them "
                "NaN, shrink the mask, or leave the subjects out."
            )
    return checks
