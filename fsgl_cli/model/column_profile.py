"""What a model remembers of a numeric column, to notice other units or codes in a new cohort."""

from dataclasses import dataclass

import numpy as np

from fsgl_cli.arrays import Array

FEWEST_SUBJECTS = 8  # whose range says where their cohort lies
OTHER_UNIT = 3.0  # the least ratio of two cohorts' means that suggests one
MARGIN, FAR = 0.25, 3.0  # in training ranges: for most of a cohort, and for one subject


@dataclass(frozen=True)
class UsualValues:
    """Before format version 3, models kept only a covariate's mean."""

    mean: float
    low: float | None = None
    high: float | None = None
    has_two: bool = False

    @classmethod
    def of(cls, values: Array) -> "UsualValues":
        ends = float(values.min()), float(values.max())
        return cls(float(values.mean()), *ends, len(np.unique(values)) == 2)

    def __str__(self) -> str:
        if self.low is None:
            return f"a mean of {self.mean:.4g}"
        if self.has_two:
            return f"only {self.low:g} and {self.high:g}"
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
        if self.has_two and not np.isin(values, [self.low or 0, self.high or 0]).all():
            return True
        if np.sum(self._beyond(values, MARGIN, MARGIN)) > max(len(values) / 2, 1):
            return True
        if self.has_two or len(values) < FEWEST_SUBJECTS or not np.ptp(values):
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
        return self._beyond(values, FAR * max(1 / skew, 1), FAR * max(skew, 1))
