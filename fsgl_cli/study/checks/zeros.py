"""Warn if the outcome is related to where a map is zero, or to how many zeros it has.

These tests only ever warn. They change neither the features nor the model.
"""

import numpy as np
from scipy import special

from fsgl_cli.arrays import Array, blocks
from fsgl_cli.design.grouping import centred_within, codes
from fsgl_cli.model.covariates import VOLUME, MapMeasure
from fsgl_cli.model.dataset import Phenotypes
from fsgl_cli.model.map_profile import MapCheck
from fsgl_cli.notices import notify
from fsgl_cli.report.cautions import ZerosFollowOutcome
from fsgl_cli.solver.structure import membership_from_labels
from fsgl_cli.spaces.base import Space
from fsgl_cli.spaces.features import Features
from fsgl_cli.spaces.volume.space import Volume
from fsgl_cli.study.checks.maps import maps_called
from fsgl_cli.study.inputs import StudyInputs

FALSE_ALARMS = 0.01  # the family-wise error rate, over all the features that are tested


def beyond_design(values: Array, data: Phenotypes) -> Array:
    """Return (n_training, n_columns) values less the covariates and the site's or person's mean."""
    design = data.design
    sets = design.person if design.roles.within_person else design.site
    code = codes(sets.code[data.rows]) if sets else np.zeros(len(data.rows), dtype=int)
    centred = centred_within(values, code)
    covariates = centred_within(data.nuisance_columns(data.rows), code)
    slopes = np.linalg.lstsq(covariates, centred, rcond=None)[0]
    return np.asarray(centred - covariates @ slopes)


def outcome_residuals(data: Phenotypes) -> Array:
    """Return the part of the training outcome that is `beyond_design`.

    The result is (n_training, n_quantities), with a column for each class if there are several.
    """
    return beyond_design(data.kind.quantities(data.y)[:, data.rows].T, data)


def follows_outcome(values: Array, data: Phenotypes, n_fitted: int = 0) -> Array:
    """Return whether each column of `values` is related to the outcome, as (n_columns,).

    `values` is (n_training, n_columns). This is a score test with Bonferroni's correction. Its
    variance comes from sums over whole people or families, so it needs no model of the dependence
    between their rows. `n_fitted` counts any means that were removed from `values` across those
    units, each of which costs a degree of freedom.
    """
    residuals = outcome_residuals(data)
    n_rows, n_columns = values.shape
    unit_membership = membership_from_labels(data.design.unit_codes(data.rows)).T
    z = np.zeros(n_columns)  # the largest over the classes
    for part in blocks(n_columns, n_rows):
        centred = values[:, part] - values[:, part].mean(axis=0)
        for residual in residuals.T:
            unit_scores = unit_membership @ (centred * residual[:, None])
            standard_error = np.sqrt(np.sum(unit_scores**2, axis=0))
            standard_error[standard_error == 0] = np.inf  # a constant column gets z = 0
            z[part] = np.maximum(z[part], np.abs(unit_scores.sum(axis=0)) / standard_error)
    p = 2 * special.ndtr(-z * np.sqrt(1 - n_fitted / n_rows))
    return np.asarray(p * n_columns * residuals.shape[1] < FALSE_ALARMS)


def _n_related_features(is_zero: Array, data: Phenotypes) -> int:
    """Count the features at which having a value of zero is related to the outcome.

    `is_zero` is (n_training, n_features). A feature is tested only if at least two subjects have
    a zero there and at least two do not.
    """
    n_zeros = is_zero.sum(axis=0)
    is_testable = (n_zeros > 1) & (n_zeros < len(is_zero) - 1)
    return int(follows_outcome(is_zero[:, is_testable], data).sum())


def warn_of_zeros(
    X: Array, features: Features, checks: dict[str, MapCheck], data: Phenotypes
) -> None:
    """Warn if the outcome is related to where the maps are zero, or to the size of lesions.

    X is (n_subjects, n_features), and `checks` is what `check_maps` returned for it.
    """
    for name, space, columns in features.split(np.arange(X.shape[1])):
        if name not in checks:
            continue
        usual = checks[name].usual
        zero_shares = checks[name].profile.zeros[data.rows]
        called = maps_called(name)
        if usual.zero_is_no_data and zero_shares.any():
            is_zero = X[:, columns[0] : columns[-1] + 1] == 0
            if n_related := _n_related_features(is_zero[data.rows], data):
                notify(
                    f"At {space.words.count(n_related)}, whether the {called} are exactly 0 "
                    "follows the outcome. If 0 marks a lack of data, the result may only reflect "
                    "who was covered. Then make it NaN, or shrink the mask.",
                    ZerosFollowOutcome(space.words.count(n_related)),
                )
        is_like_lesions = usual.are_mostly_zero and not space.image_format.has_gaps
        has_volume = any(c.of_map == MapMeasure(VOLUME, name) for c in data.covariates)
        if is_like_lesions and not has_volume and follows_outcome(zero_shares[:, None], data).any():
            remedy = "--map-covariates volume"
            if not isinstance(space, Volume):
                remedy = "a column with the lesion's volume to --spline"
            notify(
                f"The {called} are mostly zero, as lesions are, and their size alone follows the "
                f"outcome. To ask whether location adds anything, give {remedy}."
            )


def n_following_beyond_mask(inputs: StudyInputs, whole: Space, jobs: int) -> int:
    """Count the features outside the mask at which being zero is related to the outcome.

    `whole` is the space that the mask was cut from. A mask made from the maps can leave out the
    very places where the effect is. All subjects of `inputs` must be training subjects.
    """
    assert inputs.space is not None
    outside = whole.keep(~np.isin(whole.keys, inputs.space.keys))
    n_related = 0
    for source in inputs.sources.values():
        is_nonzero = np.empty((len(inputs.cohort), len(outside)), dtype=bool)
        source.read_into(is_nonzero, outside, lambda: None, jobs)
        is_zero = np.logical_not(is_nonzero, out=is_nonzero)
        n_related += _n_related_features(is_zero, inputs.subjects)
    return n_related
