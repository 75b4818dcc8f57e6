"""The scores of a nested cross-validation: pooled over folds, within each, and over repeats."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal

import numpy as np

from fsgl_cli.arrays import Array
from fsgl_cli.inference.agreement import Outcomes, agreement
from fsgl_cli.inference.headline import Headline, Predicted
from fsgl_cli.inference.held_out import without_p
from fsgl_cli.inference.nested import Evaluation, relative_loss
from fsgl_cli.inference.outer_folds import FoldPredictions
from fsgl_cli.inference.subgroups import subgroup_rows
from fsgl_cli.model.covariates import Covariate
from fsgl_cli.model.diagnosis import diagnosis_scores
from fsgl_cli.model.metrics import Scores, defined, summarised

Whose = Literal["model", "mean", "ridge"]  # the last two as metrics.json names them
BASELINES: tuple[Whose, ...] = ("mean", "ridge")
_COUNTS = ("n", "n_diagnosed")


def _sd(values: list[float]) -> float | None:
    return float(np.std(values, ddof=1)) if len(values) > 1 else None


@dataclass(frozen=True)
class NestedScores:
    found: Evaluation

    def of(self, each: FoldPredictions, whose: Whose = "model") -> Scores:
        nested = self.found.nested
        predicted = {"model": each.predicted, "mean": each.no_images, "ridge": each.ridge}[whose]
        scores = without_p(nested.data.kind.with_cut(each.cut).scores(predicted, each.observed))
        if whose == "model" and nested.case is not None:
            site = nested.data.design.take(each.rows).site
            scores |= diagnosis_scores(each.signed, each.called, nested.case[each.rows], site)
        return scores

    def pooled(self, whose: Whose = "model") -> Scores:
        """Each repeat is scored on its own, for repeats are not more subjects."""
        return summarised([self.of(repeat, whose) for repeat in self.found.pooled])

    def within_fold(self, whose: Whose = "model") -> Scores:
        """Beside folds that have an r, one with a constant prediction counts as 0."""
        each = [self.of(fold.predictions, whose) for fold in self.found.folds]
        if any(scores.get("r") is not None for scores in each):
            for scores in (s for s in each if s["r"] is None and s["r2"] is not None):
                scores["r"] = 0.0 if (scores["n"] or 0) > 2 else None
        return summarised(each)

    def _errors(self, repeats: list[Predicted]) -> tuple[Array, Array]:
        """Each subject's mean over the repeats, with the images and without."""
        own, without = np.mean([self.found.scoring.errors(each) for each in repeats], axis=0)
        return own, without

    @cached_property
    def errors(self) -> tuple[Array, Array]:
        pooled = self.found.pooled
        return self._errors(
            [Predicted(r.predicted, r.image_score, r.no_images, r.observed) for r in pooled]
        )

    @cached_property
    def ranked(self) -> list[Predicted]:
        pooled = self.found.pooled
        return [Predicted(r.ranked, r.image_score, r.ranked_without, r.observed) for r in pooled]

    @cached_property
    def outcomes(self) -> list[Outcomes]:
        has_limits, y = self.found.nested.spec.calibrate, self.found.scoring.y
        return [
            Outcomes(r.whole, y, r.limits if has_limits else None, r.cut) for r in self.found.pooled
        ]

    @property
    def _trained_share(self) -> float:
        sizes = [fold.model.n_trained for fold in self.found.folds]
        return float(np.mean(sizes)) / len(self.found.scoring.rows)

    def subgroups(self, by: list[Covariate]) -> list[dict[str, Any]]:
        repeats = list(zip(self.ranked, self.outcomes, strict=True))
        return subgroup_rows(self.found.scoring, by, self.errors, repeats, self._trained_share)

    @cached_property
    def headline(self) -> Headline:
        found, scoring = self.found, self.found.scoring
        interval = scoring.cross_validated_interval(self.errors, self._trained_share)
        p = found.p if found.permuted else None
        return scoring.headline(self.errors, self.ranked, interval, p)

    @property
    def removed_by_ridge(self) -> float | None:
        repeats = [
            Predicted(r.ridge, r.ridge_score, r.no_images, r.observed) for r in self.found.pooled
        ]
        own, without = self._errors(repeats)
        return float(1 - own.sum() / without.sum()) if without.sum() > 0 else None

    def each_repeat(self) -> list[Scores]:
        return [
            self.of(pooled) | {"relative_loss": defined(relative_loss([f.errors for f in folds]))}
            for pooled, folds in zip(self.found.pooled, self.found.repeats, strict=True)
        ]

    def all(self) -> dict[str, Any]:
        """As metrics.json holds them."""
        found = self.found
        scores: dict[str, Any] = {"result": self.headline.as_stored(), **self.pooled()}
        scores |= {
            "baselines": {name: self.pooled(name) for name in BASELINES},
            "relative_loss": defined(relative_loss(found.errors)),
            "within_fold": self.within_fold(),
            "within_fold_baselines": {name: self.within_fold(name) for name in BASELINES},
            "headline": "within" if found.scoring.is_within else "pooled",
        }
        nested, units = found.nested, found.scoring.jackknife(False)
        each = [agreement(nested.data.kind, outcomes, units) for outcomes in self.outcomes]
        scores["calibration"] = summarised(each)
        scores["calibration"] |= (
            {"nominal_coverage": nested.coverage} if nested.spec.calibrate else {}
        )
        if (within := found.scoring.within).sets:
            each = [within.scores(r.predicted, r.without, found.scoring.y) for r in self.ranked]
            scores["within"] = {
                "column": within.sets.name,
                **summarised(each),
                "relative_loss": defined(found.statistic),
            }
        if len(found.repeats) > 1:
            spread = summarised(self.each_repeat(), _sd)
            scores["n_repeats"] = len(found.repeats)
            scores["repeat_sd"] = {k: v for k, v in spread.items() if k not in _COUNTS}
        if found.permuted:
            scores["permutation_p"] = found.p
            scores["n_permutations"] = int(np.sum(~np.isnan(found.null)))
        return scores
