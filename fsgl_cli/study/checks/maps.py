"""Checks of single subjects' maps, alike for training subjects and new ones."""

from collections import Counter, defaultdict
from collections.abc import Callable

import numpy as np

from fsgl_cli.arrays import Array
from fsgl_cli.design.study_design import StudyDesign
from fsgl_cli.errors import InputError, counted, listing
from fsgl_cli.model.map_profile import MapCheck, Profile, UsualMaps
from fsgl_cli.notices import notify
from fsgl_cli.options.values import Input
from fsgl_cli.report.cautions import DuplicatedMaps
from fsgl_cli.spaces.base import Space
from fsgl_cli.spaces.features import Features

# The largest share of a model's features that one subject may lack.
MOST_IMPUTED = 0.1
MOST_IMPUTED_OF_REGIONS = 0.5
FEWEST_DUPLICATED = 0.02  # of the subjects; fewer cannot move a result by much


def maps_called(name: str) -> str:
    """Return what a message calls the maps with this name, which may be empty."""
    return f"'{name}' maps" if name else "maps"


def _is_missing(values: Array) -> Array:
    return np.asarray(~np.isfinite(values))


def _is_zero(values: Array) -> Array:
    return np.asarray(values == 0)


def _flagged_shares(X: Array, flag: Callable[[Array], Array], used: Array | None = None) -> Array:
    """Return the share of each subject's features that `flag` marks, as (n_subjects,).

    `used` is an (n_features,) mask. If the share among those features is larger, it counts instead.
    """
    shares = np.empty(len(X))
    for row, values in enumerate(X):
        flagged = flag(values)
        shares[row] = flagged.mean()
        if used is not None and used.any():
            shares[row] = max(shares[row], flagged[used].mean())
    return shares


def _with_percentages(ids: list[str], shares: Array, rows: Array) -> list[str]:
    return [f"{ids[row]} ({shares[row]:.0%})" for row in rows]


def check_gaps(
    X: Array, features: Features, ids: list[str], source: Input, used: Array | None = None
) -> None:
    """Refuse subjects with many missing values, and warn that a few get the training mean.

    X is (n_subjects, n_features), and `source` is the table that lists the subjects. `used` is an
    (n_features,) mask of the features that a fitted model selected.
    """
    space = features.first
    is_regional = space.image_format.has_gaps
    if is_regional:
        limit = MOST_IMPUTED_OF_REGIONS
        shares = _flagged_shares(X, _is_missing)
        of_what = f"the {space.words.features}"
    else:
        limit = MOST_IMPUTED
        shares = _flagged_shares(X, _is_missing, used)
        of_what = "the model's mask, or of the part that it selected"
    refused = _with_percentages(ids, shares, np.flatnonzero(shares > limit))
    if refused:
        raise InputError(
            f"{source}: no data in over {limit:.0%} of {of_what}, for {listing(refused)}. Check "
            "their images, or leave them out."
        )
    incomplete = np.flatnonzero(shares > 0)
    if not len(incomplete):
        return
    if is_regional:
        n_subjects_lacking: Counter[str] = Counter()
        for row in incomplete:
            n_subjects_lacking.update(space.places_of_gaps(_is_missing(X[row])))
        regions = [f"{region} in {count}" for region, count in n_subjects_lacking.most_common()]
        worst_first = incomplete[np.argsort(-shares[incomplete])]
        notify(
            f"Flat or missing regions in {counted(len(incomplete), 'subject')} get the training "
            f"mean: {listing(regions, 4)}. Those who lack most are "
            f"{listing(_with_percentages(ids, shares, worst_first), 3)}. This pulls their "
            "predictions towards the mean, so leave out those who lack many."
        )
    else:
        subjects = [f"{ids[row]} ({np.sum(_is_missing(X[row]))})" for row in incomplete]
        notify(
            f"Places with no data get the training mean: {listing(subjects)}. This pulls their "
            "predictions towards the mean. If a subject lacks many places, check the scan or leave "
            "it out."
        )


def duplicated_maps(keys: list[int | None], design: StudyDesign) -> DuplicatedMaps | None:
    """Return a caution if enough subjects share their map with another independent unit.

    `keys` are the subjects' `scan_keys`. Copies within one person or family are never split apart.
    """
    unit = design.unit_codes(np.arange(len(keys)))
    rows_of_map = defaultdict(list)
    for row, key in enumerate(keys):
        if key is not None:
            rows_of_map[key].append(row)
    n_subjects = 0
    for rows in rows_of_map.values():
        if len(set(unit[rows])) > 1:
            n_subjects += len(rows)
    return DuplicatedMaps(n_subjects) if n_subjects >= FEWEST_DUPLICATED * len(keys) else None


def _warn_of_copied_hemispheres(X: Array, space: Space, ids: list[str], called: str) -> None:
    """Warn of maps whose hemispheres have the same values, unless those are constant."""
    mirrored = space.mirrored
    if mirrored is None:
        return
    left_features, right_features = mirrored
    subjects = []
    for row, values in enumerate(X):
        left, right = values[left_features], values[right_features]
        if np.array_equal(left, right, equal_nan=True) and np.nanmax(left) > np.nanmin(left):
            subjects.append(ids[row])
    if subjects:
        notify(
            f"The left and right hemispheres are identical in the {called} of "
            f"{counted(len(subjects), 'subject')}: {listing(subjects)}. If one file was used for "
            "both, make them again. Otherwise no result can tell the sides apart."
        )


def _warn_of_outliers(check: MapCheck, called: str) -> None:
    """Warn of maps whose scale, peak or mean is far from that of the training maps."""
    outliers = check.usual.out_of_line(check.profile)
    subjects = [f"{check.ids[row]} ({reason})" for row, reason in outliers.items()]
    if subjects:
        notify(
            f"These subjects' {called} are far out of line with the rest: {listing(subjects)}. "
            "Check their units and processing, or leave them out. One such subject can spoil the "
            "result."
        )


def _warn_of_zero_filling(check: MapCheck, zero_shares: Array, called: str) -> None:
    """Warn of maps with many more zeros than the training maps. `zero_shares` is (n_subjects,)."""
    subjects = _with_percentages(check.ids, zero_shares, check.usual.zero_filled(zero_shares))
    if subjects:
        notify(
            f"These subjects' {called} are exactly 0 in many places where others have data: "
            f"{listing(subjects)}. Zeros count as values. If they mark a lack of data, make them "
            "NaN, shrink the mask, or leave the subjects out."
        )


def check_maps(
    X: Array,
    features: Features,
    ids: list[str],
    usual: dict[str, UsualMaps] | Array,
    used: Array | None = None,
) -> dict[str, MapCheck]:
    """Warn of subjects whose maps are unlike the training maps, and return each named map's check.

    X is (n_subjects, n_features). `usual` is what a model remembers of its training maps, or else
    the numbers of the training rows of X. `used` is an (n_features,) mask of the features that a
    fitted model selected. A named map that is zero in every training subject gets no check.
    """
    checks = {}
    for name, space, columns in features.split(np.arange(X.shape[1])):
        part = slice(columns[0], columns[-1] + 1)  # a slice does not copy X
        called = maps_called(name)
        profile = Profile.of(X[:, part])
        _warn_of_copied_hemispheres(X[:, part], space, ids, called)
        if isinstance(usual, dict):
            reference = usual[name]
        else:
            training_profile = Profile(*(statistic[usual] for statistic in profile))
            if np.isnan(training_profile.size).all():
                continue
            reference = UsualMaps.of(training_profile)
        checks[name] = MapCheck(ids, profile, reference)
        _warn_of_outliers(checks[name], called)
        zero_shares = profile.zeros
        if used is not None and reference.zero_is_no_data:
            zero_shares = _flagged_shares(X[:, part], _is_zero, used[part])
        _warn_of_zero_filling(checks[name], zero_shares, called)
    return checks
