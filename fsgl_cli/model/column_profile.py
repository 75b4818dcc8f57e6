"""What a model remembers of a numeric column, to notice other units or codes in a new cohort."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fsgl_cli.arrays import Array
from fsgl_cli.errors import in_prose

MOST_CODES = 4  # a column with more different values is a quantity
ROWS_PER_CODE = 10  # that it takes to tell more than two codes from a quantity
NEW_CODES = 0.15  # the share of new subjects who may have a code that training lacked
FEWEST_SUBJECTS = 8  # whose range says where their cohort lies
OTHER_UNIT = 3.0  # the least ratio of two cohorts' means that suggests another unit
OTHER_UNIT_IN_RANGE = 8.0  # the same inside the training range, where a subgroup may lie
NARROW = 10.0  # a positive column that spans less than this factor has no value this far off
FAR_FROM_ZERO = 3.0  # and one that spans less than this factor has no 0
# How far beyond the training range values may lie, in widths of that range:
COHORT_MARGIN = 0.25  # for most of a cohort
SUBJECT_MARGIN = 3.0  # for one subject
PREDICTION_MARGIN = 0.5  # for a prediction of the column


@dataclass(frozen=True)
class UsualValues:
    """Summarises a column's values among the training subjects. A model stores the fields.

    A model of a format version before 3 has only the mean.
    """

    mean: float
    low: float | None = None
    high: float | None = None
    codes: Sequence[float] = ()  # the column's values, if they were few

    @classmethod
    def of(cls, values: Array) -> "UsualValues":
        """Summarise the training subjects' values."""
        levels = np.unique(values).tolist()
        are_codes = len(levels) == 2 or len(levels) <= min(MOST_CODES, len(values) / ROWS_PER_CODE)
        codes = levels if are_codes else []
        return cls(float(values.mean()), float(values.min()), float(values.max()), codes)

    def __str__(self) -> str:
        if self.low is None:
            return f"a mean of {self.mean:.4g}"
        if self.codes:
            return f"only {in_prose([f'{code:g}' for code in self.codes])}"
        return f"{self.low:.4g} to {self.high:.4g}"

    def _beyond(self, values: Array, below: float, above: float) -> Array:
        """Mark the values that lie more than so many widths below or above the training range."""
        if self.low is None or self.high is None:
            return np.zeros(len(values), dtype=bool)
        width = self.high - self.low
        return np.asarray(
            (values < self.low - below * width) | (values > self.high + above * width)
        )

    def implausible(self, predicted: Array) -> Array:
        """Mark the predictions of this column that lie far outside its training range."""
        return self._beyond(predicted, PREDICTION_MARGIN, PREDICTION_MARGIN)

    def _has_other_codes(self, values: Array) -> bool:
        if not self.codes:
            return False
        # A scale of several steps may have a rare one that training lacked.
        n_allowed = max(NEW_CODES * len(values), 2) if len(self.codes) > 2 else 0
        return bool(np.sum(~np.isin(values, self.codes)) > n_allowed)

    def _is_mostly_out_of_range(self, values: Array) -> bool:
        n_beyond = np.sum(self._beyond(values, COHORT_MARGIN, COHORT_MARGIN))
        return bool(n_beyond > max(len(values) / 2, 1))

    def covers(self, values: Array) -> bool:
        """Return whether most of the values are known to lie inside the training range."""
        return self.low is not None and bool(np.mean(self._beyond(values, 0, 0)) < 0.5)

    def _has_other_mean(self, values: Array) -> bool:
        """Return whether the training mean lies far outside the values, as in another unit."""
        if self.codes or len(values) < FEWEST_SUBJECTS or np.ptp(values) == 0:
            return False
        if values.min() <= self.mean <= values.max():
            return False
        if self.covers(values):  # which a larger unit can do only by shrinking them towards 0
            return bool(values.min() >= 0 and self.mean > OTHER_UNIT_IN_RANGE * values.mean())
        smaller, larger = sorted([abs(self.mean), abs(float(values.mean()))])
        if larger > OTHER_UNIT * smaller:
            return True
        # Where only the mean is known, it can still show that codes such as 0 and 1 became 1 and 2.
        are_two_codes = len(np.unique(values)) == 2 and np.ptp(values) == 1
        return bool(are_two_codes and self.low is None and self.mean % 1 > 0)

    def is_unlike(self, values: Array) -> bool:
        """Return whether a new cohort as a whole seems to have other units or codes."""
        return (
            self._has_other_codes(values)
            or self._is_mostly_out_of_range(values)
            or self._has_other_mean(values)
        )

    def far_out(self, values: Array) -> Array:
        """Mark the single subjects whose values lie far outside the training range.

        The margin is wider on the side of a long tail, such as lesion volumes have.
        """
        if self.low is None or self.high is None or not self.low < self.mean < self.high:
            return self._beyond(values, SUBJECT_MARGIN, SUBJECT_MARGIN)
        skew = (self.high - self.mean) / (self.mean - self.low)
        far = self._beyond(values, SUBJECT_MARGIN * max(1 / skew, 1), SUBJECT_MARGIN * max(skew, 1))
        is_narrow = 0 < self.high < NARROW * self.low and not self.codes
        if is_narrow:
            far |= (values > 0) & (values < self.low / NARROW)
        if 0 < self.high < FAR_FROM_ZERO * self.low and not self.codes:
            far |= values == 0  # as FreeSurfer writes for a measure that it lacks
        return far
