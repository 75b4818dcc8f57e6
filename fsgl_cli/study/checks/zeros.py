"""Whether the mere places or number of a map's zeros follow the outcome. It only ever warns."""

import numpy as np
from scipy import special

from fsgl_cli.arrays import Array, blocks
from fsgl_cli.design.grouping import centred_within, codes
from fsgl_cli.model.dataset import Phenotypes
from fsgl_cli.model.map_profile import MapCheck
from fsgl_cli.notices import notify
from fsgl_cli.solver.structure import membership_from_labels
from fsgl_cli.spaces.base import Space
from fsgl_cli.spaces.features import Features
from fsgl_cli.study.inputs import StudyInputs

FALSE_ALARMS = 0.01  # of studies, over all the places that are tested


def _unexplained(data: Phenotypes) -> Array:
    """Subjects by the outcome's quantities, less the covariates and sites' or people's levels."""
    design, rows = data.design, data.rows
    y, columns = data.kind.quantities(data.y)[:, rows].T, data.nuisance_columns(rows)
    sets = design.person if design.roles.within_person else design.site
    code = codes(sets.code[rows]) if sets else np.zeros(len(rows), dtype=int)
    y, columns = (centred_within(each, code) for each in (y, columns))
    return np.asarray(y - columns @ np.linalg.lstsq(columns, y, None)[0])


def follows_outcome(values: Array, data: Phenotypes) -> Array:
    """For each column of the training subjects' values, by a score test with Bonferroni's bound.

    Its variance comes from whole people or families, so it needs no model of their dependence.
    """
    left, units = _unexplained(data), membership_from_labels(data.design.unit_codes(data.rows)).T
    z = np.zeros(values.shape[1])
    for part in blocks(*values.T.shape):
        centred = values[:, part] - values[:, part].mean(axis=0)
        for quantity in left.T:
            sums = units @ (centred * quantity[:, None])
            size = np.sqrt(np.sum(sums**2, axis=0))
            z[part] = np.maximum(z[part], np.abs(sums.sum(axis=0)) / np.where(size, size, np.inf))
    return np.asarray(2 * special.ndtr(-z) * len(z) * left.shape[1] < FALSE_ALARMS)


def _n_following(is_zero: Array, data: Phenotypes) -> int:
    count = is_zero.sum(axis=0)
    return int(follows_outcome(is_zero[:, (count > 1) & (count < len(is_zero) - 1)], data).sum())


def warn_of_zeros(
    X: Array, features: Features, checks: dict[str, MapCheck], data: Phenotypes
) -> None:
    for name, space, index in features.split(np.arange(X.shape[1])):
        if name not in checks:
            continue
        check, called = checks[name], f"'{name}' maps" if name else "maps"
        zeros, part = check.profile.zeros[data.rows], slice(index[0], index[-1] + 1)
        may_lack_data = check.usual.zero_is_no_data and zeros.any()
        if may_lack_data and (found := _n_following((X[:, part] == 0)[data.rows], data)):
            notify(
                f"At {space.words.count(found)}, whether the {called} are exactly 0 follows the "
                "outcome. If 0 marks a lack of data, the result may only reflect who was covered. "
                "Then make it NaN, or shrink the mask."
            )
        is_like_lesions = check.usual.zeros > 0.5 and not space.image_format.has_gaps
        if is_like_lesions and follows_outcome(zeros[:, None], data).any():
            notify(
                f"The {called} are mostly zero, as lesions are, and their size alone follows the "
                "outcome. To ask whether location adds anything, give the lesion's volume as a "
                "covariate."
            )


def n_following_beyond_mask(inputs: StudyInputs, whole: Space, jobs: int) -> int:
    """A mask from the maps can leave out the very places where the effect is."""
    assert inputs.space is not None
    outside, found = whole.keep(~np.isin(whole.keys, inputs.space.keys)), 0
    for source in inputs.sources.values():
        has_value = np.empty((len(inputs.cohort), len(outside)), dtype=bool)
        source.read_into(has_value, outside, lambda: None, jobs)
        found += _n_following(~has_value[inputs.subjects.rows], inputs.subjects)
    return found
