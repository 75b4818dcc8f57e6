"""One step of the preparation.

Steps work in place on `values`, which has a row for each kept feature and a column for each
subject. They are never shown the outcome.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Self

import numpy as np

from fsgl_cli.arrays import Array


@dataclass(frozen=True)
class PreparationOptions:
    standardize: bool = True
    remove_covariates: bool = False
    one_unit: bool = True  # for all the features of a map
    fill_gaps: bool = False  # of training subjects


@dataclass(frozen=True)
class StepContext:
    """What a step may know of `values` besides the values."""

    covariates: Array  # subjects by coded columns, centred on the training subjects
    site: Array | None  # each subject's, if sites are harmonised
    columns: Array  # each feature's, in X
    map_sizes: tuple[int, ...]  # X's columns hold one map after another

    def of_subject(self, number: int) -> "StepContext":
        own = slice(number, number + 1)
        site = None if self.site is None else self.site[own]
        return StepContext(self.covariates[own], site, self.columns, self.map_sizes)

    @property
    def maps(self) -> list[Array]:
        """The rows of each map's features."""
        map_of = np.searchsorted(np.cumsum(self.map_sizes), self.columns, "right")
        return [np.flatnonzero(map_of == label) for label in range(map_of.max(initial=0) + 1)]


class PreparationStep(ABC):
    """A frozen dataclass of arrays, which is how a model folder stores it."""

    @classmethod
    @abstractmethod
    def learn(
        cls, values: Array, context: StepContext, settings: PreparationOptions
    ) -> Self | None:
        """From training subjects' values as the earlier steps left them. None if not wanted."""

    @abstractmethod
    def apply(self, values: Array, context: StepContext) -> None:
        """What happens to a subject may not depend on the others."""
