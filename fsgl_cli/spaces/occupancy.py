"""Make a mask from where the subjects' maps have data, without looking at the outcome."""

from typing import NamedTuple

import numpy as np

from fsgl_cli.arrays import Array

MOST_SUBJECTS = 0.9  # the share who must have data at a feature
SOME_SUBJECTS = 0.05  # the same for maps that are mostly zero, such as lesions
FEWEST_SUBJECTS = 3  # however small the sample
# Below this share of the typical intensity, a feature is not brain.
MAP_FLOOR = 0.1
RUN_FLOOR = 0.5


class FoundMask(NamedTuple):
    """A mask that was made from the subjects' maps, with the rule that made it."""

    inside: Array  # (n_features,)
    rule: str  # follows "the voxels", as in "with data in at least 90% of 20 scans"
    has_data: Array  # (n_features,): in enough subjects that it could bear on the outcome


def _with_zero_background(values: Array) -> Array:
    """Return an (n_features,) map with 0 for its background and for values that are not finite.

    Rescaling can move a map's background off zero. It is then recognised as the value in the
    corner of the image, if that value is common and zero is rare.
    """
    values = np.nan_to_num(values.astype(float), nan=0, posinf=0, neginf=0)
    is_background = values == values[0]
    is_zero_rare = (values == 0).mean() < 0.01
    if is_background.mean() > 0.1 and is_zero_rare and not is_background.all():
        return np.where(is_background, 0, values)
    return values


class Occupancy:
    """Running totals of where the subjects' maps have data.

    It takes one map at a time, so that all subjects' unmasked maps need not fit in memory.
    """

    def __init__(self, size: int) -> None:
        self.n_subjects = 0
        self.n_nonzero = np.zeros(size, int)  # subjects, at each feature
        self.absolute_sum = np.zeros(size)  # over subjects, at each feature
        self.negative_sum = 0.0  # of the sizes of all negative values

    def add(self, values: Array) -> None:
        """Add one subject's (n_features,) map to the totals."""
        values = _with_zero_background(values)
        self.n_subjects += 1
        self.n_nonzero += values != 0
        self.absolute_sum += np.abs(values)
        self.negative_sum -= values[values < 0].sum()

    def mask(self, floor: float) -> FoundMask:
        """Return the mask for the maps added so far, by the rule that suits their kind.

        Lesion maps keep the features that some subjects have. Other maps keep those that most
        have. Maps of intensities also lose the features below `floor` times the typical value.
        """
        n_subjects = self.n_subjects
        fewest = max(int(np.ceil(SOME_SUBJECTS * n_subjects)), min(FEWEST_SUBJECTS, n_subjects))
        in_some = self.n_nonzero >= fewest
        in_most = self.n_nonzero >= MOST_SUBJECTS * n_subjects
        is_like_lesions = in_most.sum() <= 0.05 * in_some.sum()
        if is_like_lesions:
            rule = f"that are non-zero in at least {fewest} of {n_subjects} scans"
            return FoundMask(in_some, rule, in_some)
        rule = f"with data in at least {MOST_SUBJECTS:.0%} of {n_subjects} scans"
        is_signed = self.negative_sum > 0.01 * self.absolute_sum.sum()
        if is_signed:
            return FoundMask(in_most, rule, in_some)
        # Intensities, such as grey matter or PET, fade into a rim that scaling would amplify.
        # The typical value is a mean weighted by the intensity itself, so the rim hardly counts.
        intensity = self.absolute_sum[in_most]
        is_bright = self.absolute_sum >= floor * (intensity @ intensity) / intensity.sum()
        if not is_bright[in_most].all():
            rule += f" and a mean of at least {floor:.0%} of the typical value"
        return FoundMask(in_most & is_bright, rule, in_some)
