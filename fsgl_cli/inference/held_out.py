"""A fitted model's scores in test subjects, beside those of the model without maps."""

from dataclasses import dataclass, replace
from typing import Any

from fsgl_cli.arrays import Array
from fsgl_cli.design.resampling import Resampler
from fsgl_cli.inference.association import PERMUTATIONS, Tested, correlation_test, partial_p
from fsgl_cli.inference.headline import Headline, Predicted, Scoring, error_ratio
from fsgl_cli.inference.intervals import Bootstrap, Interval
from fsgl_cli.model.linear import Prediction
from fsgl_cli.model.metrics import Scores, pearson, without_p


@dataclass(frozen=True)
class HeldOut:
    """Holds all that is concluded from one model's predictions of a test set."""

    scoring: Scoring
    headline: Headline
    scores: Scores
    without_images: Scores
    relative_loss: float | None  # the error with the maps over that without
    within: dict[str, Any]  # given these subjects' own level, or each set's if `column` names them
    intervals: dict[str, Interval]
    resampler: Resampler
    tested: Tested | None  # the test behind the p value, if subjects are not independent
    confusion: list[dict[str, Any]]  # the rows of confusion.tsv
    sites: list[dict[str, Any]]  # the rows of sites.tsv
    ranked: tuple[Array, Array]  # the predictions with the maps and without, as the AUC takes them

    @property
    def only_jackknife_spans_sites(self) -> bool:
        """Return whether the new sites are enough to leave out in turn, but too few to draw.

        The bootstrap's intervals then hold only for these sites, and the jackknife's for others.
        """
        leaves_out_sites = self.scoring.jackknife(refitted=False).site is not None
        return leaves_out_sites and bool(self.resampler.fixed)

    def without_inference(self) -> "HeldOut":
        """Drop the p values and intervals, for subjects whose dependence is not known."""
        scores = dict(self.scores)
        for name in ("p", "partial_p"):
            if name in scores:
                scores[name] = None
        headline = replace(self.headline, interval=None, p=None)
        return replace(self, headline=headline, scores=scores, intervals={}, tested=None)


def score_held_out(
    scoring: Scoring,
    found: Prediction,
    without: Array,
    seed: int,
    n_draws: int,
    n_permutations: int = PERMUTATIONS,
) -> HeldOut:
    """Score predictions of test subjects, with intervals from `n_draws` bootstrap samples.

    `without` is what the model without maps predicts, on the scale of `found.predicted`.
    """
    kind = scoring.data.kind
    y = scoring.y
    design = scoring.design
    within = scoring.within
    predicted = found.predicted
    observed = found.observed

    scores = kind.scores(predicted, observed)
    adjusted = predicted, observed
    if kind.has_residuals and kind.predictions_include_covariates:
        adjusted = predicted - found.effect, observed - found.effect
        scores["p"] = pearson(*adjusted)[1]
    # Pearson's p holds only for independent subjects, and only without covariates.
    tested = None
    are_dependent = any(1 < sets.n_sets < len(y) for sets in design.columns.values())
    if scores.get("p") is not None and are_dependent:
        tested = correlation_test(*adjusted, within.covariates, design, y, seed, n_permutations)
        scores["p"] = tested.p
    elif "p" in scores and scoring.data.covariates:
        scores["partial_p"] = partial_p(*adjusted, within.covariates)

    pooled_errors = (kind.errors(predicted, observed), kind.errors(without, observed))
    refitted_errors = within.errors(found.image_score, y)
    bootstrap = Bootstrap(design.resampler(y), n_draws, seed)
    intervals = bootstrap.intervals(kind, predicted, observed)
    intervals["relative_loss"] = scoring.jackknife(refitted=False).ratio(*pooled_errors)
    intervals["within_relative_loss"] = scoring.jackknife(refitted=True).ratio(*refitted_errors)

    if scoring.is_within:
        errors = refitted_errors
        interval = intervals["within_relative_loss"]
    else:
        errors = pooled_errors
        interval = intervals["relative_loss"]
    ranked = [Predicted(predicted, found.image_score, without, observed)]
    headline = scoring.headline(errors, ranked, interval, scores.get("partial_p", scores.get("p")))
    if not found.image_score.any():  # "0 to 0%" would read as proof that the maps hold nothing
        headline = replace(headline, interval=None)

    return HeldOut(
        scoring=scoring,
        headline=headline,
        scores=scores,
        without_images=without_p(kind.scores(without, observed)),
        relative_loss=error_ratio(*pooled_errors),
        within={
            "column": within.sets.name if within.sets else None,
            **within.scores(predicted, without, y),
            "relative_loss": error_ratio(*refitted_errors),
        },
        intervals=intervals,
        resampler=bootstrap.resampler,
        tested=tested,
        confusion=kind.confusion(predicted, observed),
        sites=scoring.site_rows(errors, ranked),
        ranked=(within.comparable(predicted), within.comparable(without)),
    )
