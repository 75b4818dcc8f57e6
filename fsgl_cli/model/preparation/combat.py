"""ComBat (Johnson et al. 2007), with the covariates protected as by Fortin et al. (2018).

Each site gets a shift and a spread at each feature. Both are shrunk towards what that site does
to the map's other features. A subject of any other site is left as they are.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from fsgl_cli.arrays import Array, blocks
from fsgl_cli.model.covariates import left_inverse
from fsgl_cli.model.preparation.step import PreparationOptions, PreparationStep, StepContext
from fsgl_cli.solver.losses import unit_columns

MOST_ROUNDS, SETTLED = 100, 1e-8
SMALLEST_SITE = 2  # one subject's site effect cannot be told from the subject
ROUNDING = 1e-6  # a spread this far below a feature's values is none, also in float32


def learnable_sites(site: Array) -> Array:
    """Those with enough subjects; none unless there are two to bring together."""
    names, counts = np.unique(site, return_counts=True)
    names = names[counts >= SMALLEST_SITE]
    return np.asarray(names if len(names) > 1 else names[:0])


def _shrunk(shift: Array, variance: Array, sizes: Array) -> tuple[Array, Array]:
    """Empirical Bayes with normal and inverse-gamma priors. Arrays are features by sites."""
    if len(shift) < 2:
        return shift, variance
    usual_shift, shift_spread = shift.mean(axis=0), shift.var(axis=0, ddof=1) + 1e-300
    usual_variance = variance.mean(axis=0)
    shape = 2 + usual_variance**2 / (variance.var(axis=0, ddof=1) + 1e-30)
    settled = variance
    for _ in range(MOST_ROUNDS):
        trust = sizes * shift_spread / (sizes * shift_spread + settled)
        centre = usual_shift + trust * (shift - usual_shift)
        squares = (sizes - 1) * variance + sizes * (shift - centre) ** 2
        before = settled
        settled = (squares / 2 + usual_variance * (shape - 1)) / (sizes / 2 + shape - 1)
        if np.all(np.abs(settled - before) <= SETTLED * settled):
            break
    return centre, settled


@dataclass(frozen=True)
class ComBat(PreparationStep):
    sites: Array
    centre: Array  # each feature's value at the mean covariates, over all sites
    slopes: Array  # features by the covariates' columns
    shift: Array  # features by sites
    gain: Array  # the pooled spread over the site's

    @classmethod
    def learn(
        cls, values: Array, context: StepContext, settings: PreparationOptions
    ) -> Self | None:
        if context.site is None or not len(sites := learnable_sites(context.site)):
            return None
        used = np.isin(context.site, sites)
        member = 1.0 * (context.site[used, None] == sites)
        sizes, (columns, norms) = member.sum(axis=0), unit_columns(context.covariates[used])
        # Slopes come from within sites, so a covariate that only repeats the site gets none.
        solve = left_inverse(columns - member @ (member.T @ columns / sizes[:, None])).T
        slopes = np.empty((len(values), len(norms)))
        means, squares = np.empty((2, len(values), len(sizes)))
        for part in blocks(*values.shape):
            left = values[part][:, used].astype(np.float64, copy=False)
            slopes[part] = left @ solve
            left -= slopes[part] @ columns.T
            means[part] = left @ member / sizes
            squares[part] = (left - means[part] @ member.T) ** 2 @ member
        centre, spread = means @ sizes / sizes.sum(), np.sqrt(squares.sum(axis=1) / sizes.sum())
        varies = spread > ROUNDING * np.abs(means).max(axis=1)
        # A feature that varies within no site has nothing else to say, and becomes constant.
        shift, gain = means - centre[:, None], np.zeros_like(means)
        for features in context.maps:
            features = features[varies[features]]
            unit = spread[features, None]
            raw = (shift[features] / unit, squares[features] / (sizes - 1) / unit**2)
            standard_shift, variance = _shrunk(*raw, sizes)
            shift[features] = standard_shift * unit
            gain[features] = 1 / np.sqrt(np.where(variance > ROUNDING**2, variance, 1.0))
        return cls(sites, centre, varies[:, None] * slopes / norms, shift, gain)

    def apply(self, values: Array, context: StepContext) -> None:
        assert context.site is not None
        known = np.isin(context.site, self.sites)
        site, covariates = (
            np.searchsorted(self.sites, context.site[known]),
            context.covariates[known],
        )
        for part in blocks(*values.shape):
            expected = self.centre[part, None] + self.slopes[part] @ covariates.T
            left = values[part, known] - expected - self.shift[part][:, site]
            values[part, known] = expected + left * self.gain[part][:, site]
