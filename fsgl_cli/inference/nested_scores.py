"""The scores of a nested cross-validation: pooled over folds, within each, and over repeats."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal

import numpy as np

from fsgl_cli.arrays import Array
from fsgl_cli.inference.adjustment import CovariateCheck, check_covariates
from fsgl_cli.inference.agreement import (
    Outcomes,
    agreement,
    widened_for_folds,
    with_coverage,
)
from fsgl_cli.inference.estimates import Estimate, Estimates, ScoredRepeat, calibration_estimates
from fsgl_cli.inference.headline import Headline, Predicted, error_removed
from fsgl_cli.inference.intervals import Interval
from fsgl_cli.inference.jackknife import FoldAllowance
from fsgl_cli.inference.nested import Evaluation, relative_loss
from fsgl_cli.inference.outer_folds import FoldPredictions
from fsgl_cli.inference.paired import PairedDifference, Pairing, stored_difference
from fsgl_cli.inference.subgroups import subgroup_rows
from fsgl_cli.model.covariates import Covariate
from fsgl_cli.model.diagnosis import diagnosis_scores
from fsgl_cli.model.metrics import Scores, defined, summarised, without_p

# Whose predictions are scored. As in metrics.json, "mean" is the model without maps.
Whose = Literal["model", "mean", "ridge"]
BASELINES: tuple[Whose, ...] = ("mean", "ridge")
_COUNTS = ("n", "n_diagnosed")


def _sd(values: list[float]) -> float | None:
    return float(np.std(values, ddof=1)) if len(values) > 1 else None


@dataclass(frozen=True)
class SparseAlone:
    """How the best single fit of a blend did by itself, in the same outer folds."""

    error_removed: float
    interval: Interval | None
    blends_lead: PairedDifference | None  # the blend's error removed less this
    n_empty: int  # folds in which it selected nothing
    n_folds: int  # of all repeats

    def as_stored(self) -> dict[str, Any]:
        """Return `sparse_alone` of metrics.json."""
        return vars(self) | {"blends_lead": stored_difference(self.blends_lead)}


@dataclass(frozen=True)
class NestedScores:
    """Scores the held-out predictions of a nested cross-validation."""

    found: Evaluation

    def of(self, each: FoldPredictions, whose: Whose = "model") -> Scores:
        """Return the scores of one fold's predictions, or of one repeat's pooled ones."""
        nested = self.found.nested
        predicted = {"model": each.predicted, "mean": each.no_images, "ridge": each.ridge}[whose]
        kind = nested.data.kind.with_cut(each.cut)
        scores = without_p(kind.scores(predicted, each.observed))
        if whose == "model" and nested.case is not None:
            site = nested.data.design.take(each.rows).site
            scores |= diagnosis_scores(each.signed, each.called, nested.case[each.rows], site)
        return scores

    def pooled(self, whose: Whose = "model") -> Scores:
        """Return the scores of all folds' predictions together, as means over the repeats.

        Each repeat is scored on its own, since repeats are not more subjects.
        """
        return summarised([self.of(repeat, whose) for repeat in self.found.pooled])

    def within_fold(self, whose: Whose = "model") -> Scores:
        """Return the means of the folds' own scores.

        Beside folds that have an r, one with a constant prediction counts as an r of 0.
        """
        by_fold = [self.of(fold.predictions, whose) for fold in self.found.folds]
        if any(scores.get("r") is not None for scores in by_fold):
            for scores in by_fold:
                outcome_varies = scores["r2"] is not None
                has_enough_subjects = scores["n"] is not None and scores["n"] > 2
                if scores["r"] is None and outcome_varies and has_enough_subjects:
                    scores["r"] = 0.0
        return summarised(by_fold)

    @cached_property
    def repeats(self) -> list[Predicted]:
        """Return each repeat's predictions as the errors take them."""
        return [
            Predicted(repeat.predicted, repeat.image_score, repeat.no_images, repeat.observed)
            for repeat in self.found.pooled
        ]

    @cached_property
    def errors(self) -> tuple[Array, Array]:
        """Return each subject's mean error over the repeats, with the maps and without them."""
        return self.found.scoring.mean_errors(self.repeats)

    @cached_property
    def ranked(self) -> list[Predicted]:
        """Return each repeat's predictions as the r or AUC takes them."""
        return [
            Predicted(repeat.ranked, repeat.image_score, repeat.ranked_without, repeat.observed)
            for repeat in self.found.pooled
        ]

    @cached_property
    def outcomes(self) -> list[Outcomes]:
        """Return each repeat's whole predictions, with the outcomes and prediction intervals."""
        has_limits = self.found.nested.spec.calibrate
        return [
            Outcomes(
                repeat.whole,
                repeat.y_on_scale,
                repeat.limits if has_limits else None,
                repeat.cut,
                measured=repeat.y_in_units,
            )
            for repeat in self.found.pooled
        ]

    @property
    def trained_share(self) -> float:
        """Return the share of the subjects that an outer fold trains on, on average."""
        sizes = [fold.model.n_trained for fold in self.found.folds]
        return float(np.mean(sizes)) / len(self.found.scoring.rows)

    def subgroups(self, by: list[Covariate]) -> list[dict[str, Any]]:
        """Return the rows of subgroups.tsv."""
        repeats = list(zip(self.ranked, self.outcomes, strict=True))
        whole_error = self.errors[1].sum()
        return subgroup_rows(self.found.scoring, by, whole_error, repeats, self.trained_share)

    def covariate_checks(self) -> list[CovariateCheck]:
        """Return what each numeric covariate does to the result, from the repeats' mean score."""
        score = np.mean([repeat.unadjusted_score for repeat in self.found.pooled], axis=0)
        return check_covariates(self.found.scoring, score)

    @cached_property
    def headline(self) -> Headline:
        """Return the result with which the report opens."""
        scoring = self.found.scoring
        interval = scoring.cross_validated_interval(self.errors, self.trained_share)
        p = self.found.p if self.found.permuted else None
        return scoring.headline(self.errors, self.ranked, interval, p)

    @cached_property
    def _ridge_errors(self) -> tuple[Array, Array]:
        repeats = [
            Predicted(repeat.ridge, repeat.ridge_score, repeat.no_images, repeat.observed)
            for repeat in self.found.pooled
        ]
        return self.found.scoring.mean_errors(repeats)

    @property
    def removed_by_ridge(self) -> float | None:
        """Return the share of the error that ridge regression removes in the same folds."""
        return error_removed(*self._ridge_errors)

    @cached_property
    def lead_over_ridge(self) -> PairedDifference | None:
        """Return the model's error removed less ridge's."""
        with_maps, without_maps = self.errors
        pairing = Pairing(self.found.scoring, self.trained_share)
        return pairing.error_removed(with_maps, self._ridge_errors[0], without_maps)

    @cached_property
    def sparse_alone(self) -> SparseAlone | None:
        """Return how the blend's best single fit did by itself, or None without a blend."""
        scoring = self.found.scoring
        if not self.found.nested.spec.blend:
            return None
        repeats = [
            Predicted(repeat.sparse, repeat.sparse_score, repeat.no_images, repeat.observed)
            for repeat in self.found.pooled
        ]
        errors = scoring.mean_errors(repeats)
        removed = error_removed(*errors)
        if removed is None:
            return None
        low, high = scoring.cross_validated_interval(errors, self.trained_share)
        return SparseAlone(
            error_removed=removed,
            interval=(1 - high, 1 - low) if np.isfinite([low, high]).all() else None,
            blends_lead=Pairing(scoring, self.trained_share).error_removed(self.errors[0], *errors),
            n_empty=sum(fold.model.is_sparse_empty for fold in self.found.folds),
            n_folds=len(self.found.folds),
        )

    @cached_property
    def _scored_repeats(self) -> list[ScoredRepeat]:
        kind = self.found.nested.data.kind
        scored = []
        for pooled, predicted, ranked in zip(
            self.found.pooled, self.repeats, self.ranked, strict=True
        ):
            errors_in_units = None
            if kind.is_transformed:
                both = np.array([pooled.whole_in_units, pooled.no_images_in_units])
                errors_in_units = np.abs(both - pooled.y_in_units)
            scored.append(
                ScoredRepeat(kind.with_cut(pooled.cut), predicted, ranked, errors_in_units)
            )
        return scored

    @cached_property
    def _estimator(self) -> Estimates:
        return Estimates(self.found.scoring, self._scored_repeats, self.trained_share)

    def _calls_by_fold(self) -> list[Array]:
        """Return whom each fold's threshold would call a case, among all the held-out subjects."""
        return [
            pooled.signed > fold.predictions.signed_threshold[0]
            for pooled, folds in zip(self.found.pooled, self.found.repeats, strict=True)
            for fold in folds
        ]

    @cached_property
    def estimates(self) -> list[Estimate]:
        """Return the scores to report, which are the rows of scores.tsv."""
        estimates = self._estimator.of_outcome(self.headline)
        case = self.found.nested.case
        if case is not None:
            scoring = self.found.scoring
            repeats = [(repeat.signed, repeat.called) for repeat in self.found.pooled]
            estimates += self._estimator.of_diagnosis(
                scoring, case[scoring.rows], repeats, self._calls_by_fold()
            )
        return estimates + calibration_estimates(self._calibration)

    def sites(self) -> list[dict[str, Any]]:
        """Return the rows of sites.tsv."""
        scoring = self.found.scoring
        rows = scoring.site_rows(self.errors, self.ranked)
        rows = with_coverage(rows, scoring.design.site, self.outcomes)
        return self._estimator.with_site_intervals(rows)

    def each_repeat(self) -> list[Scores]:
        """Return each repeat's pooled scores and relative loss."""
        by_repeat = []
        for pooled, folds in zip(self.found.pooled, self.found.repeats, strict=True):
            scores = self.of(pooled)
            scores["relative_loss"] = defined(relative_loss([fold.errors for fold in folds]))
            by_repeat.append(scores)
        return by_repeat

    @cached_property
    def _calibration(self) -> Scores:
        nested = self.found.nested
        scoring = self.found.scoring
        units = scoring.jackknife(refitted=False)
        by_repeat = [agreement(nested.data.kind, outcomes, units) for outcomes in self.outcomes]
        allowance = FoldAllowance.of(*self.errors, self.trained_share, scoring.effective_size)
        scores = widened_for_folds(summarised(by_repeat), allowance)
        if nested.spec.calibrate:
            scores["nominal_coverage"] = nested.coverage
        return scores

    def all(self) -> dict[str, Any]:
        """Return all the scores, as metrics.json holds them."""
        found = self.found
        scoring = found.scoring
        scores: dict[str, Any] = {
            "result": self.headline.as_stored(),
            **self.pooled(),
            "baselines": {name: self.pooled(name) for name in BASELINES},
            "over_ridge": stored_difference(self.lead_over_ridge),
            "relative_loss": defined(relative_loss(found.errors)),
            "within_fold": self.within_fold(),
            "within_fold_baselines": {name: self.within_fold(name) for name in BASELINES},
            "headline": "within" if scoring.is_within else "pooled",
            "calibration": self._calibration,
        }
        if self.sparse_alone:
            scores["sparse_alone"] = self.sparse_alone.as_stored()
        within = scoring.within
        if within.sets:
            by_repeat = [
                within.scores(repeat.predicted, repeat.without, scoring.y) for repeat in self.ranked
            ]
            scores["within"] = {
                "column": within.sets.name,
                **summarised(by_repeat),
                "relative_loss": defined(found.statistic),
            }
        if len(found.repeats) > 1:
            sds = summarised(self.each_repeat(), _sd)
            scores["n_repeats"] = len(found.repeats)
            scores["repeat_sd"] = {name: sd for name, sd in sds.items() if name not in _COUNTS}
        if found.permuted:
            scores["permutation_p"] = found.p
            scores["n_permutations"] = int(np.sum(~np.isnan(found.null)))
        return scores
