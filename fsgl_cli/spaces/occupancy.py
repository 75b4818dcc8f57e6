"""Where a sample's maps have data, from which a mask is made without the outcome."""

from typing import NamedTuple

import numpy as np

from fsgl_cli.arrays import Array

MOST, SOME = 0.9, 0.05  # shares of the subjects
FEWEST = 3  # subjects, however small the sample
MAP_FLOOR, RUN_FLOOR = 0.1, 0.5  # of the typical intensity, below which a place is not brain


class FoundMask(NamedTuple):
    inside: Array
    rule: str  # as in "the voxels with data in at least 90% of 20 subjects"
    has_data: Array  # in some subjects, so that it could bear on the outcome


def _without_background(values: Array) -> Array:
    """Rescaling can move a map's background off zero. It then fills the corners."""
    values = np.nan_to_num(values.astype(float), nan=0, posinf=0, neginf=0)
    is_corner = values == values[0]
    has_moved = is_corner.mean() > 0.1 and (values == 0).mean() < 0.01 and not is_corner.all()
    return np.where(is_corner, 0, values) if has_moved else values


class Occupancy:
    """Takes one map at a time, so that whole grids need not fit in memory."""

    def __init__(self, size: int) -> None:
        self.n_subjects, self.negative = 0, 0.0
        self.count, self.total = np.zeros(size, int), np.zeros(size)

    def add(self, values: Array) -> None:
        values = _without_background(values)
        self.n_subjects += 1
        self.count += values != 0
        self.total += np.abs(values)
        self.negative -= values[values < 0].sum()

    def mask(self, floor: float) -> FoundMask:
        least = max(int(np.ceil(SOME * self.n_subjects)), min(FEWEST, self.n_subjects))
        in_some, in_most = self.count >= least, self.count >= MOST * self.n_subjects
        if in_most.sum() <= SOME * in_some.sum():  # mostly zero, as lesion maps are
            rule = f"that are non-zero in at least {least} of {self.n_subjects} subjects"
            return FoundMask(in_some, rule, in_some)
        rule = f"with data in at least {MOST:.0%} of {self.n_subjects} subjects"
        if self.negative > 0.01 * self.total.sum():
            return FoundMask(in_most, rule, in_some)
        # Intensities, such as grey matter or PET, fade into a rim that scaling would amplify.
        size = self.total[in_most]
        bright = self.total >= floor * (size @ size) / size.sum()
        if not bright[in_most].all():
            rule += f" and a mean of at least {floor:.0%} of the typical value"
        return FoundMask(in_most & bright, rule, in_some)
