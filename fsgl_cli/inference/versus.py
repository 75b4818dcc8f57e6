"""Two predictions of the same subjects, scored beside each other and beside their mean."""

from dataclasses import dataclass
from itertools import cycle
from typing import Any

import numpy as np

from fsgl_cli.arrays import Array
from fsgl_cli.inference.headline import Headline, Predicted, Scoring, error_removed
from fsgl_cli.inference.intervals import ROUNDING, difference_beyond_rounding
from fsgl_cli.inference.paired import PairedDifference, Pairing, stored_difference
from fsgl_cli.model.metrics import as_divisor, defined


@dataclass(frozen=True)
class HeldOutPredictions:
    """Holds one result's predictions in each repeat. Subjects lie along each array's last axis."""

    repeats: list[Predicted]  # as the errors take them; empty if the scale is not the outcome's
    ranked: list[Array]  # as r or the AUC takes them
    trained_share: float | None  # of the subjects, in an outer fold; None for a fixed model

    def take(self, positions: Array) -> "HeldOutPredictions":
        """Return the predictions of the subjects at these positions."""
        repeats = [repeat.take(positions) for repeat in self.repeats]
        ranked = [each[..., positions] for each in self.ranked]
        return HeldOutPredictions(repeats, ranked, self.trained_share)


@dataclass(frozen=True)
class Lead:
    """Holds by how much one prediction is better than another."""

    error_removed: PairedDifference | None  # None unless both are on the outcome's scale
    ranking: PairedDifference | None  # in r or the AUC

    @property
    def main(self) -> PairedDifference | None:
        """The difference by which the two are judged."""
        return self.error_removed or self.ranking

    def as_stored(self) -> dict[str, Any]:
        """Return both differences with their intervals, as metrics.json holds them."""
        ranking = stored_difference(self.ranking)
        return stored_difference(self.error_removed) | {
            "score_difference": ranking["difference"],
            "score_interval": ranking["interval"],
        }


@dataclass(frozen=True)
class Versus:
    """Holds all that is concluded from two predictions."""

    pairing: Pairing
    first: Headline
    second: Headline
    average: Headline
    lead: Lead  # of the first over the second
    average_over_first: Lead
    average_over_second: Lead
    are_identical: bool  # the two gave every subject the same prediction
    reference_gap: float  # by what share the worse model without maps has more error

    @property
    def is_by_error(self) -> bool:
        """Whether the error removed decides, and not r or the AUC."""
        return self.lead.error_removed is not None


def _paired_repeats(first: list[Any], second: list[Any]) -> list[tuple[Any, Any]]:
    """Pair the repeats in their order. The shorter list starts again as often as needed."""
    if len(first) < len(second):
        return list(zip(cycle(first), second))
    return list(zip(first, cycle(second)))


def _are_identical(first: HeldOutPredictions, second: HeldOutPredictions) -> bool:
    pairs = _paired_repeats(first.ranked, second.ranked)
    return not any(difference_beyond_rounding(a, b).any() for a, b in pairs)


def _standardised(scoring: Scoring, predicted: Array) -> Array:
    """Divide by the spread that is left within the sets, given the covariates."""
    spread = scoring.within.residuals(predicted.T).std()
    if spread <= ROUNDING * np.abs(predicted).max():  # as for a model that uses only covariates
        return np.zeros_like(predicted)
    return np.asarray(predicted / spread)


def _averaged(
    scoring: Scoring, first: HeldOutPredictions, second: HeldOutPredictions
) -> HeldOutPredictions:
    """Return the mean of two predictions. On different scales, each is standardised first."""
    repeats = []
    ranked = _paired_repeats(first.ranked, second.ranked)
    if first.repeats and second.repeats:
        for pair in _paired_repeats(first.repeats, second.repeats):
            repeats.append(Predicted(*((a + b) / 2 for a, b in zip(*pair, strict=True))))
    else:
        ranked = [(_standardised(scoring, a), _standardised(scoring, b)) for a, b in ranked]
    shares = [each.trained_share for each in (first, second) if each.trained_share is not None]
    return HeldOutPredictions(repeats, [(a + b) / 2 for a, b in ranked], min(shares, default=None))


def _headline(
    scoring: Scoring, predictions: HeldOutPredictions, errors: tuple[Array, Array] | None
) -> Headline:
    """Return one prediction's own result, as `evaluate` or `predict` would give it."""
    removed = None
    interval = None
    if errors is not None:
        removed = error_removed(*errors)
        if predictions.trained_share is None:
            low, high = scoring.jackknife(refitted=scoring.is_within).ratio(*errors)
        else:
            low, high = scoring.cross_validated_interval(errors, predictions.trained_share)
        if np.isfinite([low, high]).all():
            interval = (1 - high, 1 - low)
    return Headline(
        error_removed=removed,
        interval=interval,
        score=scoring.data.kind.ranking_score,
        value=defined(float(np.mean([scoring.ranking(each) for each in predictions.ranked]))),
        p=None,
        n_units=scoring.jackknife(refitted=False).n_units,
        value_without=None,
    )


def compare_predictions(
    scoring: Scoring, first: HeldOutPredictions, second: HeldOutPredictions
) -> Versus:
    """Score two predictions of the scoring's subjects, and their mean.

    Each result has its own model without maps, and these differ if their training did. A worse one
    would flatter its result, so the better one serves all three.
    """
    average = _averaged(scoring, first, second)
    predictions = (first, second, average)
    pairing = Pairing(scoring, average.trained_share)

    errors: list[tuple[Array, Array] | None] = [None, None, None]
    reference_gap = 0.0
    if average.repeats:
        with_maps, references = zip(
            *(scoring.mean_errors(each.repeats) for each in predictions), strict=True
        )
        better, worse = sorted(references[:2], key=np.sum)
        reference_gap = float((worse.sum() - better.sum()) / as_divisor(better.sum()))
        errors = [(own, better) for own in with_maps]

    def lead(ahead: int, behind: int) -> Lead:
        ranking = pairing.ranking(predictions[ahead].ranked, predictions[behind].ranked)
        own = errors[ahead]
        other = errors[behind]
        if own is None or other is None:
            return Lead(None, ranking)
        return Lead(pairing.error_removed(own[0], other[0], without=own[1]), ranking)

    return Versus(
        pairing,
        first=_headline(scoring, first, errors[0]),
        second=_headline(scoring, second, errors[1]),
        average=_headline(scoring, average, errors[2]),
        lead=lead(0, 1),
        average_over_first=lead(2, 0),
        average_over_second=lead(2, 1),
        are_identical=_are_identical(first, second),
        reference_gap=reference_gap,
    )
