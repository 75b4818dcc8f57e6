"""The scores of a nested cross-validation: pooled over folds, within each, and over repeats."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from fsgl_cli.arrays import Array
from fsgl_cli.inference.headline import Headline, Predicted
from fsgl_cli.inference.held_out import without_p
from fsgl_cli.inference.nested import Evaluation, NestedCV, relative_loss
from fsgl_cli.model.diagnosis import diagnosis_scores
from fsgl_cli.model.metrics import Scores, defined
from fsgl_cli.tasks import Result

BASELINES = {"mean": "no_images", "ridge": "ridge"}  # their names in metrics.json and in a fold
_COUNTS = ("n", "n_diagnosed")


def _over(parts: list[Scores], summarise: Any) -> Scores:
    """Of each score, over the parts in which it is defined."""
    found = {}
    for name in dict.fromkeys(name for part in parts for name in part):
        values = [value for part in parts if (value := part.get(name)) is not None]
        found[name] = summarise(values) if values else None
    return found


def _mean(values: list[float]) -> float:
    return values[0] if len(set(values)) == 1 else float(np.mean(values))  # counts stay whole


def _sd(values: list[float]) -> float | None:
    return float(np.std(values, ddof=1)) if len(values) > 1 else None


@dataclass(frozen=True)
class NestedScores:
    nested: NestedCV
    found: Evaluation

    def of(self, folds: list[Result], name: str = "predicted") -> Scores:
        """The scores of these folds' subjects together."""

        def joined(key: str) -> Array:
            return np.hstack([fold[key] for fold in folds])

        scores = without_p(self.nested.data.kind.scores(joined(name), joined("observed")))
        if name == "predicted" and self.nested.case is not None:
            case = self.nested.case[joined("rows")]
            scores |= diagnosis_scores(joined("signed"), joined("called"), case)
        return scores

    def pooled(self, name: str = "predicted") -> Scores:
        """Each repeat is scored on its own, for repeats are not more subjects."""
        return _over([self.of(folds, name) for folds in self.found.repeats], _mean)

    def within_fold(self, name: str = "predicted") -> Scores:
        """Beside folds that have an r, one with a constant prediction counts as 0."""
        each = [self.of([fold], name) for fold in self.found.folds]
        if any(scores.get("r") is not None for scores in each):
            for scores in (s for s in each if s["r"] is None and s["r2"] is not None):
                scores["r"] = 0.0 if (scores["n"] or 0) > 2 else None
        return _over(each, _mean)

    def _repeats(self, predicted: str, image_score: str, without: str) -> list[Predicted]:
        parts = map(self.found.pooled, (predicted, image_score, without, "observed"))
        return [Predicted(*repeat) for repeat in zip(*parts, strict=True)]

    def _errors(self, predicted: str, image_score: str) -> tuple[Array, Array]:
        """Each subject's mean over the repeats, with the images and without."""
        repeats = self._repeats(predicted, image_score, "no_images")
        own, without = np.mean([self.found.scoring.errors(each) for each in repeats], axis=0)
        return own, without

    @cached_property
    def errors(self) -> tuple[Array, Array]:
        return self._errors("predicted", "image_score")

    @cached_property
    def ranked(self) -> list[Predicted]:
        return self._repeats("ranked", "image_score", "ranked_without")

    @cached_property
    def headline(self) -> Headline:
        found, scoring = self.found, self.found.scoring
        share = np.mean([fold["n_trained"] for fold in found.folds]) / len(scoring.rows)
        interval = scoring.cross_validated_interval(self.errors, share)
        return scoring.headline(
            self.errors, self.ranked, interval, found.p if found.permuted else None
        )

    @property
    def removed_by_ridge(self) -> float | None:
        own, without = self._errors("ridge", "ridge_score")
        return float(1 - own.sum() / without.sum()) if without.sum() > 0 else None

    def each_repeat(self) -> list[Scores]:
        return [
            self.of(folds) | {"relative_loss": defined(relative_loss(folds))}
            for folds in self.found.repeats
        ]

    def all(self) -> dict[str, Any]:
        """As metrics.json holds them."""
        found = self.found
        scores: dict[str, Any] = {"result": self.headline.as_stored(), **self.pooled()}
        scores |= {
            "baselines": {name: self.pooled(key) for name, key in BASELINES.items()},
            "relative_loss": defined(relative_loss(found.folds)),
            "within_fold": self.within_fold(),
            "within_fold_baselines": {n: self.within_fold(key) for n, key in BASELINES.items()},
            "headline": "within" if found.within else "pooled",
        }
        if (within := found.scoring.within).sets:
            each = [within.scores(r.predicted, r.without, found.scoring.y) for r in self.ranked]
            scores["within"] = {
                "column": within.sets.name,
                **_over(each, _mean),
                "relative_loss": defined(found.statistic),
            }
        if len(found.repeats) > 1:
            spread = _over(self.each_repeat(), _sd)
            scores["n_repeats"] = len(found.repeats)
            scores["repeat_sd"] = {k: v for k, v in spread.items() if k not in _COUNTS}
        if found.permuted:
            scores["permutation_p"] = found.p
            scores["n_permutations"] = int(np.sum(~np.isnan(found.null)))
        return scores
