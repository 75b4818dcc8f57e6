"""A fitted model: all that prediction needs."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from fsgl_cli.arrays import Array
from fsgl_cli.model.dataset import Dataset, Phenotypes
from fsgl_cli.model.outcomes.base import Baseline
from fsgl_cli.model.preparation.pipeline import Preparation


class Prediction(NamedTuple):
    """`predicted` and `observed` are on the outcome kind's scale."""

    predicted: Array
    observed: Array
    image_score: Array  # zero for the training subjects' mean image
    effect: Array  # of the covariates

    def take(self, rows: Array) -> "Prediction":
        return Prediction(*(values[..., rows] for values in self))


def prediction(baseline: Baseline, image_score: Array, data: Phenotypes, rows: Array) -> Prediction:
    effect = baseline.adjustment.effect(data.covariates, rows)
    predicted = data.kind.predicted(np.array(baseline.level)[..., None] + image_score, effect)
    return Prediction(predicted, data.kind.observed(data.y[rows], effect), image_score, effect)


def without_images(data: Phenotypes, rows: Array) -> Prediction:
    """For `rows`, by the model of the data set's own rows that has only the covariates."""
    return prediction(data.without_images(), np.zeros(len(rows)), data, rows)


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
