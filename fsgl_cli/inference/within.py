"""What the images add within sites, given the covariates.

No model of other subjects can know a site's level, and slopes learnt across sites may be wrong
within them. Images could be credited with mending either, so both are fitted to the subjects who
are scored, with the images and without. That touches no prediction.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from fsgl_cli.arrays import Array
from fsgl_cli.design.grouping import Grouping, set_means
from fsgl_cli.model.covariates import unexplained_by
from fsgl_cli.model.dataset import Dataset
from fsgl_cli.model.outcomes import OutcomeKind
from fsgl_cli.solver.losses import unit_columns


@dataclass(frozen=True)
class Within:
    kind: OutcomeKind
    sets: Grouping | None  # None takes all subjects for one set
    covariates: Array

    @classmethod
    def of(cls, data: Dataset, rows: Array, sets: Grouping | None) -> "Within":
        return cls(data.kind, sets, data.coded_covariates(rows))

    @cached_property
    def code(self) -> Array:
        return self.sets.code if self.sets else np.zeros(len(self.covariates), dtype=int)

    def _centred(self, values: Array) -> Array:
        return np.asarray(values - set_means(values, self.code)[self.code])

    @cached_property
    def _columns(self) -> Array:
        return self._centred(unit_columns(self.covariates)[0])

    def errors(self, image_score: Array, y: Array) -> tuple[Array, Array]:
        """Each subject's, with the images and without."""
        with_images, without = (
            self.kind.refitted_errors(score, y, self.code, self._columns)
            for score in (image_score, 0 * image_score)
        )
        return with_images, without

    def rankings(self, predicted: Array, y: Array) -> list[tuple[float, int]]:
        """The r or AUC of each set that has one, and the set's size."""
        if not self.kind.covariates_in_loss:
            predicted, y = map(unexplained_by(self._columns), map(self._centred, (predicted, y)))
        members = (np.flatnonzero(self.code == k) for k in range(self.code.max() + 1))
        key = self.kind.ranking_score
        each = ((self.kind.scores(predicted[..., m], y[m])[key], len(m)) for m in members)
        return [(score, size) for score, size in each if score is not None]

    def scores(self, predicted: Array, without: Array, y: Array) -> dict[str, Any]:
        """Means over the sets, weighted by size so that a tiny one cannot sway them."""

        def mean(each: list[tuple[float, int]]) -> float | None:
            return (
                float(np.average([s for s, _ in each], weights=[n for _, n in each]))
                if each
                else None
            )

        key, each = self.kind.ranking_score, self.rankings(predicted, y)
        alone = self.rankings(without, y) if self.kind.covariates_in_loss else []
        return {
            key: mean(each),
            f"lowest_{key}": min(each)[0] if each else None,
            f"highest_{key}": max(each)[0] if each else None,
            f"no_images_{key}": mean(alone),
        }
