"""A fitted model's scores in test subjects, beside those of the model without images."""

from dataclasses import dataclass, replace
from typing import Any

from fsgl_cli.arrays import Array
from fsgl_cli.design.resampling import Resampler
from fsgl_cli.inference.association import PERMUTATIONS, Tested, correlation_test, partial_p
from fsgl_cli.inference.headline import Headline, Predicted, Scoring
from fsgl_cli.inference.intervals import Bootstrap, Interval
from fsgl_cli.model.linear import Prediction
from fsgl_cli.model.metrics import Scores


@dataclass(frozen=True)
class HeldOut:
    scoring: Scoring
    headline: Headline
    scores: Scores
    without_images: Scores
    relative_loss: float | None  # the error with the images over that without
    within: dict[str, Any]  # given these subjects' own level, or each set's if `column` names them
    intervals: dict[str, Interval]
    resampler: Resampler
    tested: Tested | None  # behind the p value, if subjects are not independent
    confusion: list[dict[str, Any]]
    sites: list[dict[str, Any]]
    ranked: tuple[
        Array, Array
    ]  # the predictions with the images and without, as the AUC takes them

    def without_inference(self) -> "HeldOut":
        """For subjects of whom it is not known how they depend on each other."""
        scores = {k: None if k in ("p", "partial_p") else v for k, v in self.scores.items()}
        headline = replace(self.headline, interval=None, p=None)
        return replace(self, headline=headline, scores=scores, intervals={}, tested=None)


def without_p(scores: Scores) -> Scores:
    """Pearson's p means nothing for predictions that depend on each other or on their outcomes."""
    return {name: value for name, value in scores.items() if name != "p"}


def _ratio(errors: Array, without: Array) -> float | None:
    return float(errors.sum() / without.sum()) if without.sum() > 0 else None


def score_held_out(
    scoring: Scoring,
    found: Prediction,
    without: Array,
    seed: int,
    n_draws: int,
    n_permutations: int = PERMUTATIONS,
) -> HeldOut:
    kind, y, design, within = scoring.data.kind, scoring.y, scoring.design, scoring.within
    scores, tested = kind.scores(found.predicted, found.observed), None
    if scores.get("p") is not None and any(1 < s.n_sets < len(y) for s in design.columns.values()):
        tested = correlation_test(
            found.predicted, found.observed, within.covariates, design, y, seed, n_permutations
        )
        scores["p"] = tested.p
    elif "p" in scores and scoring.data.covariates:
        scores["partial_p"] = partial_p(found.predicted, found.observed, within.covariates)
    bootstrap = Bootstrap(design.resampler(y), n_draws, seed)
    pooled = kind.errors(found.predicted, found.observed), kind.errors(without, found.observed)
    refitted = within.errors(found.image_score, y)
    intervals = bootstrap.intervals(kind, found.predicted, found.observed) | {
        "relative_loss": scoring.jackknife(False).ratio(*pooled),
        "within_relative_loss": scoring.jackknife(True).ratio(*refitted),
    }
    errors = refitted if scoring.is_within else pooled
    ranked = [Predicted(found.predicted, found.image_score, without, found.observed)]
    interval = intervals["within_" * scoring.is_within + "relative_loss"]
    headline = scoring.headline(errors, ranked, interval, scores.get("partial_p", scores.get("p")))
    if not found.image_score.any():  # "0 to 0%" would read as proof that the maps hold nothing
        headline = replace(headline, interval=None)
    return HeldOut(
        scoring,
        headline,
        scores,
        without_p(kind.scores(without, found.observed)),
        _ratio(*pooled),
        {
            "column": within.sets and within.sets.name,
            **within.scores(found.predicted, without, y),
            "relative_loss": _ratio(*refitted),
        },
        intervals,
        bootstrap.resampler,
        tested,
        kind.confusion(found.predicted, found.observed),
        scoring.site_rows(errors, ranked),
        (within.comparable(found.predicted), within.comparable(without)),
    )
