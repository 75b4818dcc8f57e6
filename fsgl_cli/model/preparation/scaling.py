"""Centring and scaling. A gap in a new subject's map gets the training mean."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from fsgl_cli.arrays import Array, blocks
from fsgl_cli.model.preparation.step import PreparationOptions, PreparationStep, StepContext

# As shares of the spread of a map's most variable features.
FAINT, FLOOR = 0.01, 0.2
TOP_QUANTILE = 0.99
SPIKY_MEDIAN = 0.25  # of the standard deviation; a normal variable's median deviation is 0.67
SPIKY_SUBJECTS = 10


def _is_spiky(values: Array, spread: Array) -> Array:
    """Whether a few subjects make all of a feature's variance."""
    apart = np.abs(values - np.median(values, axis=1)[:, None]) / spread[:, None]
    n_subjects = np.sum(apart**2, axis=1) ** 2 / np.sum(apart**4, axis=1)
    return np.asarray((np.median(apart, axis=1) < SPIKY_MEDIAN) & (n_subjects < SPIKY_SUBJECTS))


def _raise_faint_spreads(spread: Array, features: Array, values: Array, one_unit: bool) -> None:
    """Where only the tails of smoothed lesions reach, a feature has almost no spread, and a new
    subject's lesion there would be scaled without bound. A map with no such feature is left alone.

    Unless the features have `one_unit`, a small spread may only mean a small unit.
    """
    top = np.quantile(spread[features], TOP_QUANTILE) if len(features) else 0.0
    low = features[spread[features] < FLOOR * top]
    faint = spread[low] < FAINT * top
    if faint.any():
        spiky = [
            _is_spiky(values[low[p]], spread[low[p]]) for p in blocks(len(low), values.shape[1])
        ]
        raised = np.concatenate(spiky) | (faint & one_unit)
        if (raised & faint).any():
            spread[low[raised]] = FLOOR * top


@dataclass(frozen=True)
class Scaling(PreparationStep):
    mean: Array
    inverse_scale: Array  # zero for a feature that is constant in these training subjects

    @classmethod
    def learn(cls, values: Array, context: StepContext, settings: PreparationOptions) -> Self:
        mean, spread = np.empty(len(values)), np.empty(len(values))
        for part in blocks(*values.shape):
            block = values[part]
            mean[part] = block.mean(axis=1, dtype=np.float64)
            centred = block - mean[part, None]
            squares = np.einsum("ij,ij->i", centred, centred)
            varies = block.max(axis=1) > block.min(axis=1)
            spread[part] = varies * np.sqrt(squares / max(values.shape[1] - 1, 1))
        varies = spread > 0
        for features in context.maps if settings.standardize else ():
            _raise_faint_spreads(spread, features[varies[features]], values, settings.one_unit)
        return cls(mean, varies / np.where(varies & settings.standardize, spread, 1.0))

    def apply(self, values: Array, context: StepContext) -> None:
        for part in blocks(*values.shape):
            block = values[part]
            block -= self.mean[part, None]
            block[~np.isfinite(block)] = 0.0
            block *= self.inverse_scale[part, None]
