"""The one result of `predict` and `evaluate`: how much error the maps remove under the design.

Throughout, `errors` is a pair of arrays of shape (subjects,): each subject's error with the maps,
and that without them.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from fsgl_cli.arrays import Array
from fsgl_cli.design.study_design import StudyDesign
from fsgl_cli.inference.intervals import ROUNDING, Interval
from fsgl_cli.inference.jackknife import FoldAllowance, Jackknife
from fsgl_cli.inference.within import WithinSetScores
from fsgl_cli.model.dataset import Phenotypes
from fsgl_cli.model.metrics import defined

NEGLIGIBLE_ERROR = 1e-9  # a part of the subjects with less of the whole error has none to remove


def error_ratio(with_maps: Array, without_maps: Array) -> float | None:
    """Return the summed error with the maps over that without, or None if the latter is 0."""
    total = without_maps.sum()
    if not total > 0:
        return None
    # Maps that got no weight change nothing, though the two errors may be rounded differently.
    if np.isclose(with_maps.sum(), total, rtol=ROUNDING, atol=0):
        return 1.0
    return float(with_maps.sum() / total)


def error_removed(with_maps: Array, without_maps: Array) -> float | None:
    """Return the share of the error that the maps remove, which is 1 - `error_ratio`."""
    ratio = error_ratio(with_maps, without_maps)
    return None if ratio is None else 1 - ratio


class Predicted(NamedTuple):
    """Holds one model's predictions of the scored subjects, on the outcome kind's scale."""

    predicted: Array
    image_score: Array
    without: Array  # the predictions of the model that has no maps
    observed: Array

    def take(self, positions: Array) -> "Predicted":
        """Return the predictions of the subjects at these positions."""
        return Predicted._make(values[..., positions] for values in self)


@dataclass(frozen=True)
class Headline:
    """Holds the result with which a report opens."""

    error_removed: float | None
    interval: Interval | None  # of `error_removed`
    score: str  # the name of the outcome kind's ranking score
    value: float | None  # of that score
    p: float | None
    n_units: int
    value_without: float | None  # that of the covariates alone, where they enter `value`

    def as_stored(self) -> dict[str, Any]:
        """Return `result` of metrics.json."""
        return {name: value for name, value in vars(self).items() if name != "value_without"}


@dataclass(frozen=True)
class Scoring:
    """Scores predictions of the `rows` as the study design demands. They all have an outcome."""

    data: Phenotypes
    rows: Array

    @cached_property
    def design(self) -> StudyDesign:
        """Return the design of the scored subjects."""
        return self.data.design.take(self.rows)

    @cached_property
    def y(self) -> Array:
        """Return the scored subjects' outcomes."""
        return np.asarray(self.data.y[self.rows])

    def take(self, positions: Array) -> "Scoring":
        """Return the scoring of the subjects at these positions among `rows`."""
        return Scoring(self.data, self.rows[positions])

    @cached_property
    def within(self) -> WithinSetScores:
        """Return what scores within the design's sites or people, or else within one set of all."""
        return WithinSetScores.of(self.data, self.rows, self.design.ranked_within(self.y))

    @cached_property
    def is_within(self) -> bool:
        """Return whether the errors set each site's or person's level aside."""
        return self.design.scored_within(self.y) is not None

    @property
    def refitting(self) -> WithinSetScores | None:
        """Return `within` if the errors come from it, and otherwise None."""
        return self.within if self.is_within else None

    def jackknife(self, refitted: bool) -> Jackknife:
        """Return the jackknife of these subjects' units.

        `refitted` is for errors from `within`, whose levels and slopes cost degrees of freedom.
        """
        unit = self.design.unit_codes(np.arange(len(self.y)))
        n_fitted = 0
        if refitted:
            sets = self.within.sets
            # A level that only one unit has is left out with that unit, and so costs nothing.
            n_shared_levels = int(np.sum(sets.distinct(unit) > 1)) if sets else 1
            n_fitted = n_shared_levels + self.within.columns.shape[1]
        sites = self.design.site if self.design.sites_are_unseen else None
        return Jackknife.of(unit, sites, n_fitted, self.data.kind.predicts_probabilities)

    @property
    def effective_size(self) -> float:
        """Return n over the design effect, 1 + (mean size of a unit - 1) * the outcome's ICC."""
        n = len(self.y)
        units = self.design.units
        if units is None:
            return n
        icc = max(units.share_between(self.data.kind.quantities(self.y)), 0)
        return n / (1 + (n / units.n_sets - 1) * icc)

    def cross_validated_interval(
        self, errors: tuple[Array, Array], trained_share: float
    ) -> Interval:
        """Return the interval of the errors' ratio, if each model had `trained_share` of the rows.

        They count as refitted, since every fold's levels and slopes come from these same subjects.
        """
        allowance = FoldAllowance.of(*errors, trained_share, self.effective_size)
        return self.jackknife(refitted=True).cross_validated_ratio(*errors, allowance)

    def errors(self, found: Predicted) -> tuple[Array, Array]:
        """Return each subject's error with the maps, and that without them."""
        if self.is_within:
            return self.within.errors(found.image_score, self.y)
        errors = self.data.kind.errors
        return errors(found.predicted, found.observed), errors(found.without, found.observed)

    def mean_errors(self, repeats: list[Predicted]) -> tuple[Array, Array]:
        """Return each subject's `errors`, as means over the repeats."""
        with_maps, without_maps = np.mean([self.errors(repeat) for repeat in repeats], axis=0)
        return with_maps, without_maps

    def ranking(self, predicted: Array) -> float:
        """Return the r or AUC, within sites or people if the design has them."""
        return self.within.ranking(predicted, self.y)[0]

    def headline(
        self,
        errors: tuple[Array, Array],
        ranked: list[Predicted],
        interval: Interval,
        p: float | None,
    ) -> Headline:
        """Assemble the result.

        `ranked` holds each repeat's predictions as the r or AUC takes them, and `interval` is that
        of the errors' ratio.
        """
        kind = self.data.kind
        rankings = [(self.ranking(each.predicted), self.ranking(each.without)) for each in ranked]
        with_maps, without_maps = np.mean(rankings, axis=0)
        ranking_has_covariates = (
            kind.predictions_include_covariates and self.within.columns.size > 0
        )
        low, high = interval
        return Headline(
            error_removed=error_removed(*errors),
            interval=(1 - high, 1 - low) if np.isfinite(interval).all() else None,
            score=kind.ranking_score,
            value=defined(with_maps),
            p=p,
            n_units=self.jackknife(refitted=False).n_units,
            value_without=defined(without_maps) if ranking_has_covariates else None,
        )

    def errors_among(
        self, members: Array, errors: tuple[Array, Array], repeats: list[Predicted]
    ) -> tuple[Array, Array]:
        """Return the errors of one site's `members`, whose predictions are `repeats`.

        `errors` are those of all subjects. Errors within sites are fitted again, because with
        slopes from all sites, one site's maps would sway another's result.
        """
        if not self.is_within:
            return errors[0][members], errors[1][members]
        at_site = self.take(members)
        refitted = [at_site.within.errors(repeat.image_score, at_site.y) for repeat in repeats]
        with_maps, without_maps = np.mean(refitted, axis=0)
        return with_maps, without_maps

    def site_rows(
        self, errors: tuple[Array, Array], ranked: list[Predicted]
    ) -> list[dict[str, Any]]:
        """Return the rows of sites.tsv, which give the result at each site."""
        site = self.design.site
        if site is None or self.within.sets is None:
            return []
        table = []
        for number, name in enumerate(site.set_names):
            members = np.flatnonzero(site.code == number)
            at_site = self.take(members)
            at_members = [repeat.take(members) for repeat in ranked]
            rankings = [at_site.ranking(repeat.predicted) for repeat in at_members]
            with_maps, without_maps = np.sum(self.errors_among(members, errors, at_members), axis=1)
            has_error = without_maps > NEGLIGIBLE_ERROR * errors[1].sum()
            table.append(
                {
                    "site": name,
                    "n": len(members),
                    "error_removed": 1 - with_maps / without_maps if has_error else None,
                    self.data.kind.ranking_score: defined(float(np.mean(rankings))),
                }
            )
        return table
