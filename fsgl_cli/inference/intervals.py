"""95% intervals of a fitted model's scores in test subjects.

Percentiles of the bootstrap are too narrow for skewed errors and for few families or people. So
the bootstrap gives only a standard error, on a scale where the score is nearly normal, and
Student's t for the number of independent units gives the width.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.special import expit, logit, stdtrit

from fsgl_cli.arrays import Array, blocks
from fsgl_cli.design.resampling import Resampler
from fsgl_cli.model.metrics import means, variances
from fsgl_cli.model.outcomes import OutcomeKind

Interval = tuple[float, float]
TAIL = 0.025  # the probability beyond each end of an interval
ROUNDING = 1e-9  # scores that differ by a smaller share are equal


class _Scale(NamedTuple):
    """Transforms a score so that it is nearly normal, and back."""

    forward: Callable[[Array], Array]
    inverse: Callable[[Array], Array]


def _log(values: Array) -> Array:
    return np.asarray(np.log(np.maximum(values, 1e-300)))


def _fisher_z(r: Array) -> Array:
    return np.asarray(np.arctanh(np.clip(r, -1 + 1e-9, 1 - 1e-9)))


# Every score that is not listed here is a share, as an accuracy or an AUC is.
_SCALES = {
    **dict.fromkeys(("mse", "mae", "mae_in_units", "brier", "deviance"), _Scale(_log, np.exp)),
    "r": _Scale(_fisher_z, np.tanh),
    "r2": _Scale(lambda r2: -_log(1 - r2), lambda value: 1 - np.exp(-value)),
}


def _share_scale(n: int) -> _Scale:
    """Return the log odds of a share of n, with half a subject added to each side of it.

    Shares of 0 and 1 thus stay finite.
    """
    return _Scale(
        lambda share: logit((n * share + 0.5) / (n + 1)),
        lambda log_odds: np.clip((expit(log_odds) * (n + 1) - 0.5) / n, 0, 1),
    )


def scale_of(name: str, n: int) -> _Scale:
    """Return the scale on which the named score of n subjects is nearly normal."""
    return _SCALES.get(name) or _share_scale(n)


def largest_unseen_share(n_units: int) -> float:
    """Return the upper limit for the share of a kind of unit that is absent from a sample.

    That is Clopper and Pearson's limit for 0 of `n_units`.
    """
    return float(1 - TAIL ** (1 / n_units))


def with_unseen_subjects(
    interval: Interval, share: float, unit: Array, limiting_class: tuple[Array, float] | None
) -> Interval:
    """Widen the interval of a share, since no resample shows a kind of subject that a sample lacks.

    `unit` codes each subject's unit, and `limiting_class` is the entry of `limiting_classes`.
    """
    weight = 1.0
    if limiting_class is not None:
        members, weight = limiting_class
        unit = unit[members]
    seen_share = 1 - weight * largest_unseen_share(len(np.unique(unit)))
    low, high = interval
    return float(min(low, share * seen_share)), float(max(high, 1 - (1 - share) * seen_share))


def is_share(name: str) -> bool:
    """Return whether the named score is a share of subjects or of pairs of them."""
    return name not in _SCALES


def difference_beyond_rounding(first: Array, second: Array) -> Array:
    """Return first - second, with exactly 0 where they differ only by rounding error."""
    return np.where(np.isclose(first, second, rtol=ROUNDING, atol=0), 0.0, first - second)


class _Resampled(NamedTuple):
    """Holds one score in the test subjects, and in the bootstrap samples."""

    value: Array
    draws: Array  # (samples,), without those in which the score is undefined


@dataclass(frozen=True)
class Bootstrap:
    """Gives intervals by resampling the test subjects' independent units.

    Every method draws the same samples.
    """

    resampler: Resampler
    n_draws: int
    seed: int

    def _resampled(self, scores: Callable[[Array], dict[str, Array]]) -> dict[str, _Resampled]:
        """Resample the scores that a function gives for counts of shape (samples, subjects)."""
        n_subjects = len(self.resampler.unit)
        rng = np.random.default_rng([self.seed, 3])
        batches = []
        for batch in blocks(self.n_draws, n_subjects):
            n_samples = min(batch.stop, self.n_draws) - batch.start
            batches.append(scores(self.resampler.counts(n_samples, rng).astype(float)))
        resampled = {}
        for name, value in scores(np.ones(n_subjects)).items():
            draws = np.concatenate([batch_scores[name] for batch_scores in batches])
            resampled[name] = _Resampled(value, draws[~np.isnan(draws)])
        return resampled

    def _half_width(self, draws: Array, added_error: float = 0.0) -> float:
        """Return Student's t times the standard error, to which `added_error` adds in squares."""
        freedom = self.resampler.degrees_of_freedom
        if len(draws) < 2 or freedom < 1:
            return np.nan
        standard_error = np.hypot(draws.std(), added_error)
        small_sample_factor = np.sqrt(self.resampler.n_units / freedom)
        return float(stdtrit(freedom, 1 - TAIL) * standard_error * small_sample_factor)

    def _interval(
        self, name: str, score: _Resampled, limiting_class: tuple[Array, float] | None
    ) -> Interval:
        """Return one score's interval. `limiting_class` is its entry in `limiting_classes`."""
        unit = self.resampler.unit
        scale = scale_of(name, len(unit))
        half_width = self._half_width(scale.forward(score.draws))
        if np.isnan(score.value) or np.isnan(half_width):
            return np.nan, np.nan
        with np.errstate(over="ignore"):
            ends = scale.forward(score.value) + np.array([-half_width, half_width])
            low, high = np.nan_to_num(scale.inverse(ends))
        if not is_share(name):
            return float(low), float(high)
        return with_unseen_subjects((low, high), float(score.value), unit, limiting_class)

    def intervals(
        self, kind: OutcomeKind, predicted: Array, observed: Array
    ) -> dict[str, Interval]:
        """Return the interval of each of the outcome kind's scores."""
        limiting_classes = kind.limiting_classes(observed)
        resampled = self._resampled(partial(kind.resampled_scores, predicted, observed))
        return {
            name: self._interval(name, score, limiting_classes.get(name))
            for name, score in resampled.items()
        }

    def differences(
        self, kind: OutcomeKind, predicted: Array, other: Array, observed: Array
    ) -> dict[str, tuple[float, Interval]]:
        """Return the error and main scores less those of `other` predictions, with intervals."""
        names = [name for name in kind.main_scores if name != kind.error_score]

        def score_differences(counts: Array) -> dict[str, Array]:
            first = kind.resampled_scores(predicted, observed, counts)
            second = kind.resampled_scores(other, observed, counts)
            return {name: difference_beyond_rounding(first[name], second[name]) for name in names}

        errors = kind.errors(predicted, observed)
        other_errors = kind.errors(other, observed)
        differences = {kind.error_score: self._error_difference(errors, other_errors)}
        for name, (value, draws) in self._resampled(score_differences).items():
            # Two methods may well rank or call a few subjects alike, and still differ in others.
            # So a share's standard error includes the effect of one subject.
            if name == "balanced_accuracy":
                rarest_class, weight = kind.limiting_classes(observed)[name]
                added_error = weight / rarest_class.sum()
            elif name in _SCALES:
                added_error = 0.0
            else:
                added_error = 1 / len(observed)
            half_width = self._half_width(draws, added_error)
            interval = (float(value - half_width), float(value + half_width))
            differences[name] = (float(value), interval)
        return differences

    def _error_difference(self, errors: Array, other_errors: Array) -> tuple[float, Interval]:
        """Return the difference between two models' mean errors, and its interval.

        The interval spans both the symmetric one and the studentised one.
        """

        def difference(counts: Array) -> dict[str, Array]:
            first = means(errors, counts)
            second = means(other_errors, counts)
            return {"error": difference_beyond_rounding(first, second)}

        value, draws = self._resampled(difference)["error"]
        half_width = self._half_width(draws)
        low, high = float(value - half_width), float(value + half_width)
        if low < high:
            studentised_low, studentised_high = self._studentised(errors - other_errors)
            low = min(low, studentised_low)
            high = max(high, studentised_high)
        return float(value), (low, high)

    def _studentised(self, values: Array) -> Interval:
        """Return the bootstrap-t interval of a mean. It follows the skew of a few large values."""

        def pivot(counts: Array) -> dict[str, Array]:
            spread = np.sqrt(variances(values, counts))
            return {"t": (means(values, counts) - values.mean()) / spread}

        draws = self._resampled(pivot)["t"].draws
        if len(draws) == 0:
            return float(values.mean()), float(values.mean())
        low, high = values.mean() - values.std() * np.quantile(draws, [1 - TAIL, TAIL])
        return float(low), float(high)
