"""Stratified folds that can keep families or sites whole."""

import numpy as np

from fsgl_cli.arrays import Array

Split = tuple[Array, Array]  # training rows and held-out rows


def stratified_folds(
    outcome: Array, k: int, seed: int, together: Array | None = None, site: Array | None = None
) -> Array:
    """Units are sorted by site and outcome, and each block of k is spread over the folds."""
    rng = np.random.default_rng(seed)
    unit = (
        np.arange(len(outcome)) if together is None else np.unique(together, return_inverse=True)[1]
    )
    size = np.bincount(unit)
    mean = np.bincount(unit, outcome) / size
    mean = np.round((mean - mean.mean()) / (mean.std() or 1.0), 9)  # ties must not hang on rounding
    by_site = () if site is None else (site[np.unique(unit, return_index=True)[1]],)
    order = np.lexsort((rng.random(len(size)), mean, *by_site))
    fold, load = np.empty(len(size), dtype=int), np.zeros(k)
    for start in range(0, len(order), k):
        run = order[start : start + k]
        run = run[np.argsort(-size[run], kind="stable")]
        fold[run] = np.lexsort((rng.random(k), load))[: len(run)]  # largest to the emptiest
        load[fold[run]] += size[run]
    return np.asarray(fold[unit])


def splits_of(fold: Array, rows: Array) -> list[Split]:
    return [(rows[fold != label], rows[fold == label]) for label in np.unique(fold)]
