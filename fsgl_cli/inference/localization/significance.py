"""Each region's mass against the largest of any map under every permutation."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fsgl_cli.arrays import Array
from fsgl_cli.inference.localization.ensemble import Ensemble
from fsgl_cli.inference.stopping import NEVER, StoppingRule
from fsgl_cli.tasks import Items, Result, Runner

BATCH = 10  # permutations in a task, which share each half-sample's matrix and eigenvectors


def localization_task(ensemble: Ensemble, numbers: tuple[int, ...]) -> Result:
    found = ensemble.evidence(numbers)
    result = {
        "largest": np.array([each.largest_mass for each in found]),
        "n_unconverged": np.array([each.n_unconverged for each in found]),
    }
    if numbers[0] == 0:
        mass = np.zeros_like(found[0].stability)
        for row, regions in zip(mass, found[0].regions, strict=True):
            for region in regions:
                row[region.features] = region.mass
        result |= {"stability": found[0].stability, "mass": mass}
    return result


@dataclass(frozen=True)
class Localization:
    """Maps are over X's columns, with a leading axis if the outcome has several."""

    stability: Array
    mass: Array  # of the candidate region that a feature is in, or 0
    null: Array  # each permutation's largest mass
    n_unconverged: int
    rule: StoppingRule = NEVER

    @property
    def has_ended_early(self) -> bool:
        return self.rule.end(self.mass.max(), self.null) is not None

    @cached_property
    def p(self) -> Array:
        masses, index = np.unique(self.mass, return_inverse=True)
        each = np.array([self.rule.p(mass, self.null) for mass in masses])
        return np.asarray(each[index].reshape(self.mass.shape))

    def regions(self, level: float) -> Array:
        """The sign of each feature in a region that is significant, else 0."""
        return np.asarray(np.sign(self.stability) * (self.p <= level), dtype=np.int8)


def _joined(results: list[Result], name: str = "largest") -> Array:
    return np.concatenate([result[name] for result in results])


def localize(
    ensemble: Ensemble,
    n_columns: int,
    permutations: int,
    run: Runner,
    rule: StoppingRule = NEVER,
) -> Localization:
    """The test ends early only if even the largest region has been beaten often enough."""
    numbers = range(permutations + 1)
    items = Items(tuple(numbers[start : start + BATCH]) for start in numbers[::BATCH])
    ends = {2 * (look // (2 * BATCH) + 1) for look in rule.looks(permutations)}  # suits two cores
    items.stops = rule.stops(sorted(ends), _joined)
    results = run(localization_task, ensemble, items, "Localisation")
    real, null = _joined(results)[0], _joined(results)[1:]
    null = null[: rule.end(real, null)]

    def spread(rows: Array) -> Array:
        full = np.zeros((len(rows), n_columns))
        full[:, ensemble.layout.columns] = rows
        return ensemble.data.kind.stacked(list(full))

    return Localization(
        spread(results[0]["stability"]),
        spread(results[0]["mass"]),
        null,
        int(_joined(results, "n_unconverged")[: 1 + len(null)].sum()),
        rule,
    )
