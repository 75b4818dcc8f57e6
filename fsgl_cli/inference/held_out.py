"""A fitted model's scores in test subjects, beside those of the model without images."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from fsgl_cli.arrays import Array
from fsgl_cli.design.grouping import NOTABLE_SHARE, Grouping
from fsgl_cli.design.resampling import Resampler
from fsgl_cli.inference.association import Tested, correlation_test, partial_p
from fsgl_cli.inference.intervals import Bootstrap, Interval
from fsgl_cli.inference.within import Within
from fsgl_cli.model.dataset import Dataset
from fsgl_cli.model.linear import Prediction
from fsgl_cli.model.metrics import Scores

DEFAULT_RESAMPLES = 2000


@dataclass(frozen=True)
class HeldOut:
    scores: Scores
    without_images: Scores
    relative_loss: float | None  # the error with the images over that without
    within: dict[str, Any]  # given these subjects' own level, or each site's if `column` names them
    intervals: dict[str, Interval]
    resampler: Resampler
    tested: Tested | None  # behind the p value, if subjects are not independent
    confusion: list[dict[str, Any]]
    units: Grouping | None  # the people or families among these subjects


def without_p(scores: Scores) -> Scores:
    """Pearson's p means nothing for predictions that depend on each other or on their outcomes."""
    return {name: value for name, value in scores.items() if name != "p"}


def _ratio(errors: Array, without: Array) -> float | None:
    return float(errors.sum() / without.sum()) if without.sum() > 0 else None


def differing_sites(data: Dataset, rows: Array, image_scores: Iterable[Array]) -> Grouping | None:
    """Those that differ in the outcome, which images could then seem to predict, or in what the
    images predict, as a scanner's offset can hide a good model."""
    y = data.y[rows]
    if (sites := data.design.take(rows).site_sets(y)) is None:
        return None
    values = np.vstack([data.kind.quantities(y), *image_scores])
    return sites if sites.share_between(values) > NOTABLE_SHARE else None


def score_held_out(
    data: Dataset,
    rows: Array,
    found: Prediction,
    without: Array,
    sites: Grouping | None,
    seed: int,
    n_draws: int,
) -> HeldOut:
    """`found` and `without` are for `rows`, which all have an outcome."""
    kind, y, design = data.kind, data.y[rows], data.design.take(rows)
    within, tested = Within.of(data, rows, sites), None
    scores = kind.scores(found.predicted, found.observed)
    if scores.get("p") is not None and any(1 < s.n_sets < len(y) for s in design.roles.values()):
        tested = correlation_test(
            found.predicted, found.observed, within.covariates, design, y, seed
        )
        scores["p"] = tested.p
    elif "p" in scores and data.covariates:
        scores["partial_p"] = partial_p(found.predicted, found.observed, within.covariates)
    bootstrap, refitted = (
        Bootstrap(design.resampler(y), n_draws, seed),
        within.errors(found.image_score, y),
    )
    intervals = bootstrap.intervals(kind, found.predicted, found.observed, without)
    return HeldOut(
        scores,
        without_p(kind.scores(without, found.observed)),
        _ratio(
            *(kind.errors(predicted, found.observed) for predicted in (found.predicted, without))
        ),
        {
            "column": within.sets and within.sets.name,
            **within.scores(found.predicted, without, y),
            "relative_loss": _ratio(*refitted),
        },
        intervals | {"within_relative_loss": bootstrap.ratio_interval(*refitted)},
        bootstrap.resampler,
        tested,
        kind.confusion(found.predicted, found.observed),
        design.units,
    )
