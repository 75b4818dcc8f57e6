"""The scores to report: one value for each quantity, with its 95% interval.

The error removed and r or the AUC are the headline's, and so compare subjects within sites or
people if the design has them. The other scores take all the subjects together.

An interval comes from a jackknife of the design's units, on a scale where the score is nearly
normal. In cross-validation it is widened as that of the error removed is.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
from scipy.special import stdtrit

from fsgl_cli.arrays import Array
from fsgl_cli.inference.headline import Headline, Predicted, Scoring
from fsgl_cli.inference.held_out import HeldOut
from fsgl_cli.inference.intervals import (
    ROUNDING,
    TAIL,
    Interval,
    is_share,
    scale_of,
    with_unseen_subjects,
)
from fsgl_cli.inference.jackknife import FoldAllowance, Jackknife, Statistics
from fsgl_cli.inference.within import WithinSetScores
from fsgl_cli.model.dataset import Phenotypes
from fsgl_cli.model.linear import Prediction
from fsgl_cli.model.metrics import aucs, decisions, defined, means
from fsgl_cli.model.outcomes import OutcomeKind, TwoClasses
from fsgl_cli.model.outcomes.several_classes import log_probabilities

FEWEST_UNITS_OF_A_SITE = 10  # that it takes for the site to get intervals
CALIBRATION_SCORES = ("slope", "intercept", "coverage")
_RANKINGS = ("r", "auc", "auc_within_sites", "concordance")
_RANKINGS_BY_CLASS = "auc_of_"
# Each of these errors falls about as this power of the squared error or the deviance does.
_POWERS_OF_SQUARED_ERROR = {"mse": 1, "deviance": 1, "brier": 1, "mae": 0.5, "mae_in_units": 0.5}
LimitingClasses = Mapping[str, tuple[Array, float]]  # as `OutcomeKind.limiting_classes` gives them


@dataclass(frozen=True)
class Estimate:
    """One score of the held-out predictions."""

    score: str  # its key in metrics.json
    value: float
    interval: Interval | None
    without_maps: float | None = None  # the same score of the model that has no maps
    within: str | None = None  # the column within whose sets subjects were compared

    @property
    def row(self) -> dict[str, Any]:
        """The row of scores.tsv."""
        low, high = self.interval or (None, None)
        return {
            "score": self.score,
            "value": self.value,
            "low": low,
            "high": high,
            "without_maps": self.without_maps,
            "within": self.within,
        }


class ScoredRepeat(NamedTuple):
    """Holds one prediction of each scored subject. A test set has one such repeat."""

    kind: OutcomeKind  # with the cuts at which classes were called
    predicted: Predicted
    ranked: Predicted  # as r or the AUC takes them
    # (2, subjects): the absolute errors in the outcome's units, with the maps and without them.
    # It is None unless the outcome was fitted on another scale.
    errors_in_units: Array | None = None

    def scores(self, counts: Array, with_maps: bool = True) -> dict[str, Array]:
        """Return each score of all subjects together, for counts of shape (resamples, subjects)."""
        kind = self.kind
        predicted = self.predicted.predicted if with_maps else self.predicted.without
        observed = self.predicted.observed
        scores = kind.resampled_scores(predicted, observed, counts)
        # The headline's ranking, and its error removed, say what these two would.
        del scores[kind.ranking_score]
        scores.pop("r2", None)
        if self.errors_in_units is not None:
            scores["mae_in_units"] = means(self.errors_in_units[0 if with_maps else 1], counts)
        if kind.map_levels and with_maps:
            classes = zip(log_probabilities(predicted), kind.quantities(observed), strict=True)
            for level, (score, is_member) in zip(kind.map_levels, classes, strict=True):
                scores[f"auc_of_{level}"] = aucs(score, is_member, counts)
        return scores


def _mean_over_repeats(
    scores: Callable[..., dict[str, Array]], repeats: Sequence[Any]
) -> Statistics:
    """Return the function of counts that averages `scores(repeat, counts)` over the repeats."""

    def mean(counts: Array) -> dict[str, Array]:
        each = [scores(repeat, counts) for repeat in repeats]
        return {name: np.mean([one[name] for one in each], axis=0) for name in each[0]}

    return mean


def _for_final_model(name: str, low: float, high: float, allowance: FoldAllowance) -> Interval:
    """Extend the better end of an interval, since the final model has more training subjects.

    The ends are on the score's normal scale. That is the logarithm for an error. For a ranking it
    is 0 at chance, and its square grows about as the odds of the error removed do.
    """
    if name.startswith(_RANKINGS_BY_CLASS) or name in _RANKINGS:
        return low, np.sqrt(allowance.odds_factor * max(high, 0) ** 2 + allowance.hidden_gain)
    error_left = allowance.error_left
    log_fall = np.log(error_left + (1 - error_left) * allowance.odds_factor)
    return low - _POWERS_OF_SQUARED_ERROR.get(name, 0) * log_fall, high


def _threshold_margins(calls: Sequence[Array], case: Array) -> dict[str, float]:
    """Return how far a newly learnt threshold may move each accuracy, on its normal scale.

    `calls` holds whom each fold's threshold would call a case, among all the subjects. The final
    model learns one more such threshold, so the margin is that of a prediction interval.
    """
    everyone = np.ones(len(case))
    by_fold = [decisions(called, case, everyone) for called in calls]
    n_folds = len(by_fold)
    factor = stdtrit(n_folds - 1, 1 - TAIL) * np.sqrt(1 + 1 / n_folds)
    margins = {}
    for name in by_fold[0]:
        values = scale_of(name, len(case)).forward(np.array([fold[name] for fold in by_fold]))
        margins[name] = float(factor * values.std(ddof=1))
    return margins


def _estimates(
    scores: Statistics,
    jackknife: Jackknife,
    allowance: FoldAllowance | None,
    limiting: LimitingClasses,
    margins: Mapping[str, float] | None = None,
) -> list[Estimate]:
    """Return each score that is defined, with its interval. A test set has no `allowance`.

    `margins` add to the half widths in squares.
    """
    n = len(jackknife.unit)

    def on_normal_scales(counts: Array) -> dict[str, Array]:
        return {name: scale_of(name, n).forward(values) for name, values in scores(counts).items()}

    widening = allowance.widening if allowance else 1.0
    half_widths = jackknife.half_widths(on_normal_scales, widening, _POWERS_OF_SQUARED_ERROR)
    for name, margin in (margins or {}).items():
        half_widths[name] = float(np.hypot(half_widths[name], margin))
    estimates = []
    for name, (value,) in scores(np.ones((1, n))).items():
        if np.isnan(value):
            continue
        scale = scale_of(name, n)
        centre = float(scale.forward(value))
        ends = (centre - half_widths[name], centre + half_widths[name])
        if allowance:
            ends = _for_final_model(name, *ends, allowance)
        with np.errstate(over="ignore", invalid="ignore"):
            low, high = scale.inverse(np.array(ends))
        if is_share(name) and np.isfinite(half_widths[name]):
            low, high = with_unseen_subjects((low, high), value, jackknife.unit, limiting.get(name))
        has_interval = np.isfinite([low, high]).all() and low < high
        interval = (float(low), float(high)) if has_interval else None
        estimates.append(Estimate(name, float(value), interval))
    return estimates


def _with_balanced_interval(
    estimates: list[Estimate], allowance: FoldAllowance, n: int
) -> list[Estimate]:
    """Give the balanced accuracy of two classes an interval from those of its two parts.

    Its own log odds would miss the skew of the rarer class's part. It is also the AUC of the calls,
    so its upper end is extended for the final model as an AUC's is.
    """
    parts = [
        (each.value, *each.interval)
        for each in estimates
        if each.score in ("sensitivity", "specificity") and each.interval
    ]
    if len(parts) < 2:
        return estimates
    values, lows, highs = np.transpose(parts)
    low = values.mean() - np.linalg.norm(values - lows) / 2
    high = values.mean() + np.linalg.norm(highs - values) / 2
    scale = scale_of("balanced_accuracy", n)
    low, high = scale.forward(np.array([low, high]))
    ends = _for_final_model("auc", low, high, allowance)
    low, high = scale.inverse(np.array(ends)).tolist()
    return [
        replace(each, interval=(low, high)) if each.score == "balanced_accuracy" else each
        for each in estimates
    ]


@dataclass(frozen=True)
class Estimates:
    """Gives the scores to report, from held-out predictions of the subjects of one scoring."""

    scoring: Scoring
    repeats: Sequence[ScoredRepeat]
    trained_share: float | None  # of the subjects, in an outer fold; None for a test set

    @classmethod
    def of_test_set(cls, data: Phenotypes, rows: Array, found: Prediction, without: Array) -> Self:
        """Prepare to score the `rows`, from predictions of all subjects with maps and without."""
        found = found.take(rows)
        without = without[..., rows]
        predicted = Predicted(found.predicted, found.image_score, without, found.observed)
        errors_in_units = None
        if data.kind.is_transformed:
            both = [found, found._replace(predicted=without)]
            in_units = [each.in_units(data, rows) for each in both]
            errors_in_units = np.array([np.abs(one.predicted - one.observed) for one in in_units])
        repeat = ScoredRepeat(data.kind, predicted, predicted, errors_in_units)
        return cls(Scoring(data, rows), [repeat], trained_share=None)

    @cached_property
    def errors(self) -> tuple[Array, Array]:
        """Each subject's mean error over the repeats, with the maps and without them."""
        return self.scoring.mean_errors([repeat.predicted for repeat in self.repeats])

    def _allowance(self, scoring: Scoring) -> FoldAllowance | None:
        """Return the allowance for folds in some or all of the subjects, or None in a test set.

        The models learnt from the whole study, so its size and its errors say what they may lack.
        """
        if self.trained_share is None:
            return None
        of_study = FoldAllowance.of(*self.errors, self.trained_share, self.scoring.effective_size)
        return replace(of_study, scored_share=len(scoring.rows) / len(self.scoring.rows))

    def _ranking_interval(self, scoring: Scoring, ranked: Sequence[Predicted]) -> Interval | None:
        """Return the interval of r or the AUC in some or all of the subjects."""
        if not any(repeat.image_score.any() for repeat in ranked):
            return None  # empty models agree exactly, which would read as certainty
        kind = scoring.data.kind
        name = kind.ranking_score

        def ranking(repeat: Predicted, counts: Array) -> dict[str, Array]:
            return {name: scoring.within.resampled_ranking(repeat.predicted, scoring.y, counts)}

        jackknife = scoring.jackknife(refitted=name == "r")
        limiting = kind.limiting_classes(scoring.y)
        scores = _mean_over_repeats(ranking, ranked)
        found = _estimates(scores, jackknife, self._allowance(scoring), limiting)
        return found[0].interval if found else None

    def ranking_interval(self) -> Interval | None:
        """Return the interval of the headline's r or AUC."""
        return self._ranking_interval(self.scoring, [repeat.ranked for repeat in self.repeats])

    def _of_headline(self, headline: Headline) -> list[Estimate]:
        sets = self.scoring.within.sets
        column = sets.name if sets else None
        estimates = []
        if headline.error_removed is not None:
            within = column if self.scoring.is_within else None
            estimates.append(
                Estimate("error_removed", headline.error_removed, headline.interval, None, within)
            )
        if headline.value is not None:
            interval = self.ranking_interval()
            estimates.append(
                Estimate(headline.score, headline.value, interval, headline.value_without, column)
            )
        return estimates

    def _of_all_subjects(self) -> list[Estimate]:
        scoring = self.scoring
        scores = _mean_over_repeats(ScoredRepeat.scores, self.repeats)
        limiting = scoring.data.kind.limiting_classes(scoring.y)
        jackknife = scoring.jackknife(refitted=False)
        allowance = self._allowance(scoring)
        estimates = _estimates(scores, jackknife, allowance, limiting)
        if allowance:
            estimates = _with_balanced_interval(estimates, allowance, len(scoring.y))
        everyone = np.ones(len(scoring.y))
        without = [repeat.scores(everyone, with_maps=False) for repeat in self.repeats]
        for position, estimate in enumerate(estimates):
            if estimate.score in without[0]:
                value = float(np.mean([each[estimate.score] for each in without]))
                estimates[position] = replace(estimate, without_maps=defined(value))
        return estimates

    def of_outcome(self, headline: Headline) -> list[Estimate]:
        """Return the headline's two scores, and then those of all the subjects together."""
        return self._of_headline(headline) + self._of_all_subjects()

    def of_diagnosis(
        self,
        scoring: Scoring,
        case: Array,
        repeats: Sequence[tuple[Array, Array]],
        calls_by_fold: Sequence[Array] = (),
    ) -> list[Estimate]:
        """Return how well the predicted score tells a diagnosis apart, within any sites.

        `case` is 1, 0 or NaN for each subject of `scoring`, who need not have an outcome. Each
        repeat holds their signed scores, and whether each was called a case. In cross-validation,
        `calls_by_fold` holds whom of them all each fold's threshold would call a case.
        """
        known = np.flatnonzero(~np.isnan(case))
        if len(known) == 0:
            return []
        scoring = scoring.take(known)
        case = case[known]
        site = scoring.design.site
        if site and site.n_sets == 1:
            site = None
        within = WithinSetScores(TwoClasses(), site, np.empty((len(case), 0)), n_modelled=0)
        auc = "auc_within_sites" if site else "auc"

        def scores(repeat: tuple[Array, Array], counts: Array) -> dict[str, Array]:
            signed, called = repeat
            ranking = within.resampled_ranking(signed[known], case, counts)
            return {auc: ranking, **decisions(called[known], case, counts)}

        limiting = TwoClasses().limiting_classes(case)
        limiting[auc] = limiting["auc"]
        jackknife = scoring.jackknife(refitted=False)
        allowance = self._allowance(self.scoring)
        margins = None
        if calls_by_fold:
            margins = _threshold_margins([called[known] for called in calls_by_fold], case)
        mean_scores = _mean_over_repeats(scores, repeats)
        found = _estimates(mean_scores, jackknife, allowance, limiting, margins)
        column = site.name if site else None
        return [replace(each, within=column) if each.score == auc else each for each in found]

    def _intervals_at_site(self, members: Array) -> dict[str, Interval | None]:
        """Return the intervals of the error removed and of r or the AUC, among these positions."""
        at_site = self.scoring.take(members)
        name = at_site.data.kind.ranking_score
        if at_site.jackknife(refitted=False).n_units < FEWEST_UNITS_OF_A_SITE:
            return {"error_removed": None, name: None}
        ranked = [repeat.ranked.take(members) for repeat in self.repeats]
        errors = self.scoring.errors_among(members, self.errors, ranked)
        allowance = self._allowance(at_site)
        if allowance is None:
            low, high = at_site.jackknife(refitted=self.scoring.is_within).ratio(*errors)
        else:
            low, high = at_site.jackknife(refitted=True).cross_validated_ratio(*errors, allowance)
        removed = (1 - high, 1 - low) if low < high < np.inf else None
        return {"error_removed": removed, name: self._ranking_interval(at_site, ranked)}

    def with_site_intervals(self, rows: list[dict[str, Any]]) -> list[dict[str, Any]]:
        """Add the columns that end in _low and _high to the rows of sites.tsv."""
        site = self.scoring.design.site
        extended = []
        for number, row in enumerate(rows):
            assert site is not None
            ends: dict[str, float | None] = {}
            for name, interval in self._intervals_at_site(
                np.flatnonzero(site.code == number)
            ).items():
                if interval is None or row[name] is None:
                    ends |= {f"{name}_low": None, f"{name}_high": None}
                else:
                    ends |= {f"{name}_low": interval[0], f"{name}_high": interval[1]}
            extended.append(row | ends)
        return extended


def with_bootstrap_intervals(estimates: Sequence[Estimate], held_out: HeldOut) -> list[Estimate]:
    """Give a test set's scores the intervals of its metrics.json, where that has the same score."""
    if held_out.only_jackknife_spans_sites:
        return list(estimates)
    changed = []
    for estimate in estimates:
        interval = held_out.intervals.get(estimate.score)
        pooled = held_out.scores.get(estimate.score)
        if interval and pooled is not None and np.isclose(pooled, estimate.value, rtol=ROUNDING):
            estimate = replace(estimate, interval=None if np.isnan(interval[0]) else interval)
        changed.append(estimate)
    return changed


def calibration_estimates(calibration: Mapping[str, Any]) -> list[Estimate]:
    """Return the slope, intercept and coverage, from `calibration` of metrics.json."""
    estimates = []
    for name in CALIBRATION_SCORES:
        if calibration.get(name) is not None:
            ends = (calibration[f"{name}_low"], calibration[f"{name}_high"])
            estimates.append(Estimate(name, calibration[name], None if None in ends else ends))
    return estimates


def error_in_units(estimates: Sequence[Estimate]) -> dict[str, float]:
    """Return `mae_in_units` for metrics.json, or nothing if the outcome was not transformed."""
    return {each.score: each.value for each in estimates if each.score == "mae_in_units"}
