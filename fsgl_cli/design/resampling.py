"""Bootstrap samples and half-samples, as a study design asks for them."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fsgl_cli.arrays import Array


@dataclass(frozen=True)
class Resampler:
    """Draws units with replacement, as many in each stratum as it has."""

    strata: Array  # for each subject
    unit: Array
    whole: str | None  # the column whose sets are the units; None for subjects
    fixed: tuple[str, ...]  # the columns behind the strata

    @cached_property
    def _units_by_stratum(self) -> list[Array]:
        return [np.unique(self.unit[self.strata == label]) for label in np.unique(self.strata)]

    @property
    def n_units(self) -> int:
        return int(self.unit.max()) + 1

    @property
    def degrees_of_freedom(self) -> int:
        return self.n_units - len(self._units_by_stratum)

    def counts(self, n_draws: int, rng: np.random.Generator) -> Array:
        """How often each subject is in each draw."""
        counts = np.zeros((n_draws, self.n_units), dtype=int)
        for units in self._units_by_stratum:
            drawn = units[rng.integers(len(units), size=(n_draws, len(units)))]
            np.add.at(counts, (np.arange(n_draws)[:, None], drawn), 1)
        return counts[:, self.unit]

    def halves(self, rng: np.random.Generator) -> tuple[Array, Array]:
        """The rows of two halves that share no unit, and have half of each stratum's."""
        dealt = np.concatenate([rng.permutation(units) for units in self._units_by_stratum])
        in_first = np.isin(self.unit, dealt[::2])
        return np.flatnonzero(in_first), np.flatnonzero(~in_first)
