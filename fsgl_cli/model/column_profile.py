"""What a model remembers of a numeric column, to notice other units or codes in a new cohort."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fsgl_cli.arrays import Array
from fsgl_cli.errors import in_prose

FEWEST_SUBJECTS = 8  # whose range says where their cohort lies
OTHER_UNIT = 3.0  # the least ratio of two cohorts' means that suggests one
MOST_CODES, ROWS_A_CODE, NEW_CODES = 4, 10, 0.15  # the last is a share of the new subjects
NARROW = 10.0  # a positive column that spans less than this factor has no value this far off
MARGIN, FAR = 0.25, 3.0  # in training ranges: for most of a cohort, and for one subject


@dataclass(frozen=True)
class UsualValues:
    """Before format version 3, models kept only a covariate's mean."""

    mean: float
    low: float | None = None
    high: float | None = None
    codes: Sequence[float] = ()  # its values, if they were few

    @classmethod
    def of(cls, values: Array) -> "UsualValues":
        ends = float(values.min()), float(values.max())
        levels = np.unique(values).tolist()
        are_codes = len(levels) == 2 or len(levels) <= min(MOST_CODES, len(values) / ROWS_A_CODE)
        return cls(float(values.mean()), *ends, levels * are_codes)

    def __str__(self) -> str:
        if self.low is None:
            return f"a mean of {self.mean:.4g}"
        if self.codes:
            return f"only {in_prose([f'{code:g}' for code in self.codes])}"
        return f"{self.low:.4g} to {self.high:.4g}"

    def _beyond(self, values: Array, below: float, above: float) -> Array:
        if self.low is None or self.high is None:
            return np.zeros(len(values), dtype=bool)
        width = self.high - self.low
        return np.asarray(
            (values < self.low - below * width) | (values > self.high + above * width)
        )

    def is_unlike(self, values: Array) -> bool:
        """Whether the cohort as a whole seems to have other units or codes."""
        if self.codes:  # a scale of several steps may have a rare one that training lacked
            most = max(NEW_CODES * len(values), 2) * (len(self.codes) > 2)
            if np.sum(~np.isin(values, self.codes)) > most:
                return True
        if np.sum(self._beyond(values, MARGIN, MARGIN)) > max(len(values) / 2, 1):
            return True
        if self.codes or len(values) < FEWEST_SUBJECTS or not np.ptp(values):
            return False
        if values.min() <= self.mean <= values.max():
            return False
        are_codes = len(np.unique(values)) == 2 and self.low is None and self.mean % 1 > 0
        smaller, larger = sorted([abs(self.mean), abs(float(values.mean()))])
        return bool(larger > OTHER_UNIT * smaller or (are_codes and np.ptp(values) == 1))

    def far_out(self, values: Array) -> Array:
        """Single subjects. A long tail, as of lesion volumes, may go on further."""
        if self.low is None or self.high is None or not self.low < self.mean < self.high:
            return self._beyond(values, FAR, FAR)
        skew = (self.high - self.mean) / (self.mean - self.low)
        far = self._beyond(values, FAR * max(1 / skew, 1), FAR * max(skew, 1))
        is_narrow = 0 < self.high < NARROW * self.low and not self.codes
        return far | (is_narrow & (values > 0) & (values < self.low / NARROW))
