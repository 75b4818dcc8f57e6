"""A model's curve and intervals, and the same curve for the model without images."""

from dataclasses import dataclass, replace

import numpy as np

from fsgl_cli.arrays import Array
from fsgl_cli.design.folds import Split
from fsgl_cli.design.grouping import Grouping, codes
from fsgl_cli.model.calibration.curve import LEAST_SPREAD, CalibrationCurve
from fsgl_cli.model.calibration.intervals import (
    HeldOutErrors,
    PredictionIntervals,
    for_other_sites,
)
from fsgl_cli.model.dataset import Dataset, Phenotypes
from fsgl_cli.model.linear import LinearModel, without_images
from fsgl_cli.model.outcomes.base import Baseline


@dataclass(frozen=True)
class Calibrated:
    model: LinearModel
    without_images: Baseline
    intervals: PredictionIntervals
    linear: Array  # the held-out predictions of the score itself, fold after fold


def _curve(data: Phenotypes, rows: Array, linear: Array) -> CalibrationCurve | None:
    code, n_units = data.design.tuned_within(data.y, rows), data.design.unit_codes(rows).max() + 1
    code = np.zeros(len(rows), dtype=int) if code is None else code
    return CalibrationCurve.learn(linear, data.y[rows], code, int(n_units))


def is_at_new_site(model: LinearModel, data: Phenotypes, rows: Array) -> Array:
    """Whether each subject has a level of a categorical covariate that training lacked."""
    pairs = zip(model.baseline.adjustment.codings, data.covariates, strict=True)
    unseen = [~np.isin(c.values[rows], coding.levels) for coding, c in pairs if coding.levels]
    return np.any([np.zeros(len(rows), dtype=bool), *unseen], axis=0)


def _shift_if_new(model: LinearModel, data: Dataset, site: Grouping, rows: Array) -> Array:
    """How each prediction would change if the model did not know the subject's site."""
    blank, design = np.full(len(data.y), ""), data.design
    covariates = tuple(
        replace(c, values=blank) if c.name == site.name and c.categorical else c
        for c in data.covariates
    )
    if (harmonized := design.harmonized) and harmonized.is_same_as(site.labels):
        unknown = {harmonized.name: replace(harmonized, spelling=blank)}
        design = replace(design, columns=design.columns | unknown)
    new, known = (
        model.predict(each, rows)
        for each in (replace(data, covariates=covariates, design=design), data)
    )
    return np.asarray(new.predicted + new.effect - known.predicted - known.effect)


def _intervals(
    model: LinearModel, data: Dataset, rows: Array, predicted: Array
) -> PredictionIntervals:
    design, y = data.design, data.y[rows]

    def learnt(predicted: Array, errors: Array) -> HeldOutErrors:
        vary = bool(predicted.std() > LEAST_SPREAD * y.std())
        return HeldOutErrors.learn(predicted, errors, int(design.unit_codes(rows).max()) + 1, vary)

    if (site := design.site) is None or design.roles.within_person:
        return PredictionIntervals(learnt(predicted, y - predicted), None)
    code = codes(site.code[rows])
    if design.roles.new_sites:
        errors = for_other_sites(y - predicted, code, is_fitted=False)
        return PredictionIntervals(learnt(predicted, errors), None)
    shifted = predicted + _shift_if_new(model, data, site, rows)
    elsewhere = learnt(shifted, for_other_sites(y - shifted, code, is_fitted=True))
    return PredictionIntervals(learnt(predicted, y - predicted), elsewhere)


def calibrate(model: LinearModel, data: Dataset, splits: list[Split], errors: Array) -> Calibrated:
    """`errors` are the linear model's in the folds' held-out subjects: observed less predicted."""
    rows, alone = np.concatenate([test for _, test in splits]), data.without_images()
    linear = data.y[rows] - errors
    curve = _curve(data, rows, linear)
    model = replace(model, baseline=model.baseline._replace(curve=curve))
    if data.covariates:
        each = [without_images(data.subset(train), test).linear for train, test in splits]
        alone = alone._replace(curve=_curve(data, rows, np.concatenate(each)))
    intervals = _intervals(model, data, rows, curve(linear) if curve else linear)
    return Calibrated(model, alone, intervals, linear)
