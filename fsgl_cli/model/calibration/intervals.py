"""Prediction intervals from the quantiles of held-out errors, scaled to their local size."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from scipy.special import ndtri, stdtrit

from fsgl_cli.arrays import Array
from fsgl_cli.design.grouping import set_means

SHARES = np.linspace(0, 1, 201)  # at which the quantiles are kept
N_PARTS, PRIOR_UNITS = 4, 5  # of the predictions; a part's own spread counts once it has more


def for_other_sites(errors: Array, site: Array, is_fitted: bool) -> Array:
    """With the sites' mean errors widened, since a few sites understate how much sites differ.

    `is_fitted` says that these sites also gave the mean from which they differ.
    """
    if (count := site.max() + 1) < 2:
        return errors
    widening = stdtrit(count - 1, 0.95) / ndtri(0.95)
    widening *= np.sqrt((count + 1) / (count - 1)) if is_fitted else 1.0
    return np.asarray(errors + (widening - 1) * (set_means(errors, site)[site] - errors.mean()))


@dataclass(frozen=True)
class HeldOutErrors:
    """Observed less predicted."""

    predictions: tuple[float, ...]  # at which the errors' size is known
    sizes: tuple[float, ...]
    quantiles: tuple[float, ...]  # of the errors over their size
    n_units: int

    @classmethod
    def learn(cls, predicted: Array, errors: Array, n_units: int, vary: bool) -> Self:
        """Unless the predictions `vary` with the subject, the errors have one size."""
        size, count = np.abs(errors), min(N_PARTS if vary else 1, len(errors))
        parts = np.array_split(np.argsort(predicted, kind="stable"), count)
        own = n_units / (n_units + count * PRIOR_UNITS)
        places = [float(np.median(predicted[part])) for part in parts]
        sizes = [float(own * size[p].mean() + (1 - own) * size.mean()) or 1.0 for p in parts]
        scaled = errors / np.interp(predicted, places, sizes)
        quantiles = np.quantile(scaled, SHARES, method="hazen")
        return cls(tuple(places), tuple(sizes), tuple(quantiles.tolist()), n_units)

    @classmethod
    def from_stored(cls, entries: dict[str, Any]) -> Self:
        *listed, n_units = (entries[k] for k in ("predictions", "sizes", "quantiles", "n_units"))
        return cls(tuple(listed[0]), tuple(listed[1]), tuple(listed[2]), n_units)

    def limits(self, predicted: Array, coverage: float) -> Array:
        """The lower and the upper. A new unit is as likely to fall in each gap between theirs."""
        tail = ((1 - coverage) / 2 * (self.n_units + 1) - 0.5) / self.n_units
        ends = np.interp([tail, 1 - tail], SHARES, self.quantiles)
        size = np.interp(predicted, self.predictions, self.sizes)
        return np.asarray(predicted + np.outer([min(ends[0], 0), max(ends[1], 0)], size))


@dataclass(frozen=True)
class PredictionIntervals:
    usual: HeldOutErrors
    at_new_sites: HeldOutErrors | None  # of a model whose folds knew every site

    @classmethod
    def from_stored(cls, entries: dict[str, Any]) -> Self:
        usual, new = entries["usual"], entries["at_new_sites"]
        return cls(HeldOutErrors.from_stored(usual), new and HeldOutErrors.from_stored(new))

    def limits(self, predicted: Array, coverage: float, is_at_new_site: Array) -> Array:
        usual, new = (
            errors.limits(predicted, coverage)
            for errors in (self.usual, self.at_new_sites or self.usual)
        )
        wider = np.minimum(usual[0], new[0]), np.maximum(usual[1], new[1])
        return np.where(is_at_new_site, wider, usual)
