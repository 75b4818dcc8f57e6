"""Each subject's score on a signature, and how much of its weight their map covers."""

from itertools import islice
from typing import NamedTuple

import numpy as np

from fsgl_cli.arrays import Array
from fsgl_cli.errors import InputError, counted, listing
from fsgl_cli.execution.progress import progress
from fsgl_cli.model.fingerprints import Fingerprints
from fsgl_cli.model.map_profile import Profile
from fsgl_cli.notices import notify
from fsgl_cli.spaces.features import Features
from fsgl_cli.spaces.signature import Signature
from fsgl_cli.study import maps
from fsgl_cli.study.checks.maps import check_maps, duplicated_maps
from fsgl_cli.study.plans.signature import SignaturePlan

# As shares of the signature's absolute weight:
LEAST_COVERED = 0.5  # by all the maps together, without which it is refused
WELL_COVERED = 0.9  # by a typical map, without which there is a warning
NOTABLY_OTHER = 0.02  # than a typical map's, from which a subject's own coverage is warned of

N_INSPECTED = 5  # whole maps, which show what a zero means
MOST_BACKGROUND = 0.99  # of a map of continuous values; a smaller spot is taken for a lesion


class SignatureResponses(NamedTuple):
    """Holds what a signature gives in each subject, in arrays of shape (subjects,)."""

    score: Array
    covered: Array  # the share of the absolute weight at which the map has data
    # If subjects cover different parts: the score where all have data, and that part's share.
    common_score: Array | None
    common_share: float
    zero_is_no_data: bool


def check_overlap(plan: SignaturePlan, covered: float, has_mask: bool) -> None:
    """Refuse a signature of which the maps cover little. Only a mask can mean that on purpose."""
    if covered > 0 and (has_mask or covered >= LEAST_COVERED):
        return
    remedy = "Check the mask."
    if not has_mask:
        remedy = "To use only a part of the signature on purpose, give that part to --mask."
    raise InputError(
        f"{plan.weights.path}: the maps cover only {covered:.0%} of its weight, so it may be in "
        f"another space than {plan.source.images[0].path}. Register both to one space. {remedy}"
    )


def _warn_of_coverage(plan: SignaturePlan, covered: Array, is_uneven: bool) -> None:
    typical = float(np.median(covered))
    if typical < WELL_COVERED:
        notify(
            f"The maps cover only {typical:.0%} of the weight of {plan.weights.path}. The scores "
            "are of that part, and cannot be compared with published ones. Check that both are in "
            "the same space. If they are, report this share."
        )
    if is_uneven:
        worst = np.argsort(covered, kind="stable")[:3]
        subjects = listing(f"{plan.cohort.ids[row]} ({covered[row]:.0%})" for row in worst)
        notify(
            "The subjects' maps cover different parts of the signature, and a part without data "
            f"adds nothing to a score. Least is covered by {subjects}. Leave such subjects out, or "
            "give --mask the part that all have."
        )


def _read(plan: SignaturePlan, signature: Signature, jobs: int) -> Array:
    """Return the maps at the signature's features, as (subjects, features), and check them."""
    ids = plan.cohort.ids
    with progress("Reading maps", len(ids)) as advance:
        X = maps.read_matrix([plan.source], [signature.space], len(ids), advance, jobs)
    keys = maps.scan_keys(X, Fingerprints.of(X), plan.design.person)
    maps.warn_of_twins(ids, keys, duplicated_maps(keys, plan.design))
    check_maps(X, Features({"": signature.space}), ids, np.arange(len(ids)))
    return X


def _zero_is_no_data(plan: SignaturePlan) -> bool:
    """Return whether the maps have continuous values, so that an exact zero is their background.

    In maps such as lesions, zero is a value. Whole maps decide, since a signature in the wrong
    place may meet nothing but background.
    """
    profile = Profile.of(np.array(list(islice(plan.source.each(plan.space), N_INSPECTED))))
    return bool(np.mean((profile.continuous == 1) & (profile.zeros < MOST_BACKGROUND)) > 0.5)


def _has_data(values: Array, edges: Array, zero_is_no_data: bool) -> Array:
    """Return where one map, of shape (features,), has data.

    Maps that are stored as integers have scattered zeros by rounding. So a zero is background only
    if two of its neighbours are empty too, or all that it has.
    """
    if not zero_is_no_data:
        return np.asarray(np.isfinite(values))
    is_empty = ~np.isfinite(values) | (values == 0)
    n_neighbours = np.bincount(edges.ravel(), minlength=len(values))
    n_empty = np.bincount(edges.ravel(), is_empty[edges[:, ::-1]].ravel(), len(values))
    is_background = is_empty & (n_empty >= np.minimum(n_neighbours, 2))
    return np.asarray(np.isfinite(values) & ~is_background)


def signature_responses(
    plan: SignaturePlan, signature: Signature, has_mask: bool, jobs: int
) -> SignatureResponses:
    """Read the maps, and return each one's sum of weights times values, where it has data."""
    X = _read(plan, signature, jobs)
    zero_is_no_data = _zero_is_no_data(plan)
    score = np.empty(len(X))
    covered = np.empty(len(X))
    n_with_data = np.zeros(X.shape[1], dtype=int)
    edges = signature.space.edges
    for row, values in enumerate(X):
        has_data = _has_data(values, edges, zero_is_no_data)
        score[row] = signature.weights[has_data] @ values[has_data]
        covered[row] = min(signature.shares[has_data].sum(), 1.0)
        n_with_data += has_data
    check_overlap(plan, signature.shares[n_with_data > 0].sum(), has_mask)
    if not covered.all():
        empty = np.array(plan.cohort.ids)[covered == 0]
        raise InputError(
            f"{plan.cohort.table.path}: the maps of {counted(len(empty), 'subject')} have no data "
            f"where the signature has weights: {listing(empty)}. Check them, or leave them out."
        )

    is_uneven = bool(np.abs(covered - np.median(covered)).max() > NOTABLY_OTHER)
    _warn_of_coverage(plan, covered, is_uneven)
    in_all = n_with_data == len(X)
    common_score = None
    if is_uneven:
        common_score = np.array([signature.weights[in_all] @ values[in_all] for values in X])
    common_share = float(signature.shares[in_all].sum())
    return SignatureResponses(score, covered, common_score, common_share, zero_is_no_data)
