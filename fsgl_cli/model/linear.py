"""A fitted model: all that prediction needs."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from fsgl_cli.arrays import Array
from fsgl_cli.model.dataset import Dataset, Phenotypes
from fsgl_cli.model.outcomes.base import Baseline, OutcomeKind
from fsgl_cli.model.preparation.pipeline import Preparation


class Prediction(NamedTuple):
    """`predicted` and `observed` are on the outcome kind's scale."""

    predicted: Array
    observed: Array
    image_score: Array  # zero for the training subjects' mean image
    effect: Array  # of the covariates
    linear: Array  # the whole prediction, covariates included, before any curve

    def take(self, rows: Array) -> "Prediction":
        return Prediction(*(values[..., rows] for values in self))

    def beside(self, other: "Prediction", kind: OutcomeKind) -> Array:
        """`predicted`, for the outcome as the other model adjusts it, which a curve changes."""
        ours, theirs = (kind.observed(np.zeros(1), each.effect) for each in (self, other))
        return np.asarray(self.predicted + (theirs - ours))

    def whole(self, kind: OutcomeKind) -> Array:
        """With the covariates' effect."""
        return np.asarray(self.predicted - kind.observed(np.zeros(1), self.effect))


def through_curve(baseline: Baseline, linear: Array, effect: Array) -> tuple[Array, Array]:
    """A score's adjusted prediction, and the covariates' effect.

    What the curve does to the covariates alone counts as their effect, and not as the images'.
    """
    if baseline.curve is None:
        return linear - effect, effect
    effect = baseline.curve(effect) if baseline.adjustment.codings else effect
    return baseline.curve(linear) - effect, effect


def prediction(baseline: Baseline, image_score: Array, data: Phenotypes, rows: Array) -> Prediction:
    effect = baseline.adjustment.effect(data.covariates, rows)
    score = np.array(baseline.level)[..., None] + image_score
    predicted, linear = data.kind.predicted(score, effect), score + effect
    if baseline.curve:
        image_score = baseline.curve(linear) - baseline.curve(baseline.level + effect)
        predicted, effect = through_curve(baseline, linear, effect)
    return Prediction(
        predicted, data.kind.observed(data.y[rows], effect), image_score, effect, linear
    )


def without_images(data: Phenotypes, rows: Array, baseline: Baseline | None = None) -> Prediction:
    """For `rows`, by a model that has only the covariates: by default the data set's linear one."""
    return prediction(baseline or data.without_images(), np.zeros(len(rows)), data, rows)


@dataclass(frozen=True)
class LinearModel:
    preparation: Preparation
    coef: Array  # of the prepared features
    baseline: Baseline

    def weights(self, n_columns: int) -> Array:
        """In the images' units and X's order."""
        scaling = self.preparation.scaling
        return self.preparation.spread(self.coef * scaling.inverse_scale, n_columns)

    @property
    def intercept(self) -> Any:
        """That goes with `weights`."""
        scaling = self.preparation.scaling
        offset = (self.coef * scaling.inverse_scale) @ scaling.mean
        return (np.array(self.baseline.level) - offset).tolist()

    def predict(self, data: Dataset, rows: Array) -> Prediction:
        """Row by row, so that no subject's value depends on the others, even in rounding."""
        scores = [self.coef @ values for values in self.preparation.one_by_one(data, rows)]
        return prediction(self.baseline, np.hstack(scores), data, rows)
