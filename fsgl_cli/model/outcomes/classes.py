"""What two classes and several have in common."""

from abc import abstractmethod

import numpy as np

from fsgl_cli.arrays import Array
from fsgl_cli.model.metrics import means
from fsgl_cli.model.outcomes.base import Covariates, OutcomeKind


class Classes(OutcomeKind):
    """The covariates are terms of the log odds, and the outcome is left as it is."""

    def predicted(self, score: Array, effect: Array) -> Array:
        return np.asarray(score + effect)

    def observed(self, y: Array, effect: Array) -> Array:
        return y

    def strata(self, covariates: Covariates, y: Array, rows: Array) -> Array:
        return np.asarray(y[rows])

    @abstractmethod
    def _aucs(self, predicted: Array, observed: Array, counts: Array) -> Array: ...

    def ranking_within(
        self, predicted: Array, y: Array, code: Array, columns: Array
    ) -> tuple[float, Array]:
        """The sets' mean, weighted by size."""
        sizes = np.bincount(code)
        members = np.split(np.argsort(code, kind="stable"), np.cumsum(sizes)[:-1])
        each = np.array([self._aucs(predicted[..., m], y[m], np.ones(len(m))) for m in members])
        return float(means(np.nan_to_num(each), sizes * ~np.isnan(each))), each
