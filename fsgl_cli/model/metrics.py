"""Scores of predictions. One that is undefined, like r for a constant prediction, is None."""

from collections.abc import Callable

import numpy as np

from fsgl_cli.arrays import Array

Scores = dict[str, float | None]


def varies(values: Array) -> bool:
    return bool(np.ptp(values) > 1e-12 * np.abs(values).max())


def pearson(first: Array, second: Array) -> tuple[float | None, float | None]:
    """r, and its p value for independent subjects."""
    from scipy.stats import pearsonr  # slow to import, and fitting does without it

    if len(first) < 3 or not (varies(first) and varies(second)):
        return None, None
    found = pearsonr(first - first.mean(), second - second.mean())
    return float(found.statistic), float(found.pvalue)


def auc(score: Array, case: Array) -> float | None:
    from sklearn.metrics import roc_auc_score

    return float(roc_auc_score(case, score)) if 0 < case.sum() < len(case) else None


def defined(value: float | Array) -> float | None:
    return None if np.isnan(value) else float(value)


def _mean(values: list[float]) -> float:
    return values[0] if len(set(values)) == 1 else float(np.mean(values))  # counts stay whole


def summarised(
    parts: list[Scores], summarise: Callable[[list[float]], float | None] = _mean
) -> Scores:
    """Each score, over the parts in which it is defined."""
    found = {}
    for name in dict.fromkeys(name for part in parts for name in part):
        values = [value for part in parts if (value := part.get(name)) is not None]
        found[name] = summarise(values) if values else None
    return found


def as_scores(found: dict[str, Array]) -> Scores:
    return {name: defined(value) for name, value in found.items()}


# What follows scores many resamples at once. `counts` has a row for each resample, which says
# how often each subject is in it. A score that is undefined in a resample is NaN there.


def _ratio(above: Array, below: Array) -> Array:
    return np.asarray(above / np.where(below > 0, below, np.nan))


def means(values: Array, counts: Array) -> Array:
    return _ratio(counts @ values, counts.sum(axis=-1))


def mean_of_defined(scores: list[Array]) -> Array:
    return _ratio(np.nansum(scores, axis=0), np.sum(~np.isnan(scores), axis=0))


def variances(values: Array, counts: Array) -> Array:
    centred = values - values.mean()
    found = means(centred**2, counts) - means(centred, counts) ** 2
    return np.where(varies(values) & (found > 1e-12 * centred.var()), found, np.nan)


def correlations(first: Array, second: Array, counts: Array) -> Array:
    a, b = first - first.mean(), second - second.mean()
    covariance = means(a * b, counts) - means(a, counts) * means(b, counts)
    return np.clip(
        covariance / np.sqrt(variances(first, counts) * variances(second, counts)), -1, 1
    )


def aucs(score: Array, case: Array, counts: Array) -> Array:
    order = np.argsort(score)
    ties = np.flatnonzero(np.diff(score[order], prepend=-np.inf))
    cases, controls = (
        np.add.reduceat((counts * (case == level))[..., order], ties, axis=-1) for level in (1, 0)
    )
    wins = cases * (np.cumsum(controls, axis=-1) - controls / 2)
    return _ratio(wins.sum(axis=-1), cases.sum(axis=-1) * controls.sum(axis=-1))


def decisions(called: Array, case: Array, counts: Array) -> dict[str, Array]:
    right = 1.0 * (called == (case == 1))
    sensitivity, specificity = (means(right, counts * (case == level)) for level in (1, 0))
    return {
        "accuracy": means(right, counts),
        "balanced_accuracy": (sensitivity + specificity) / 2,
        "sensitivity": sensitivity,
        "specificity": specificity,
    }
