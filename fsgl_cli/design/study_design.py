"""How subjects depend on each other. Every resampling asks this, and reads no option itself."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from fsgl_cli.arrays import Array
from fsgl_cli.design.exchangeability import Exchange
from fsgl_cli.design.folds import Split, splits_of, stratified_folds
from fsgl_cli.design.grouping import Grouping, codes, joined, set_means, spread_within
from fsgl_cli.design.resampling import Resampler
from fsgl_cli.errors import DataError

ROLES = ("together", "blocks", "within", "given_folds", "sites")
FEWEST_DRAWN = 5  # large sets that the bootstrap draws whole
LARGE_SET = 10  # subjects, on average, in sets that are large enough to resample within


@dataclass(frozen=True)
class StudyDesign:
    together: Grouping | None = None  # never divided
    blocks: Grouping | None = None  # never divided, and permuted whole
    within: Grouping | None = None  # permuted within
    given_folds: Grouping | None = None
    sites: Grouping | None = None  # harmonised
    like_families: tuple[str, ...] = ()  # of the last three roles, those that are never divided

    @classmethod
    def of(cls, **roles: Grouping | None) -> "StudyDesign":
        """Whatever option names them, people and families are kept whole."""
        own, found = roles.get("given_folds"), []
        for role in ("within", "given_folds"):
            sets = roles.get(role)
            small = sets is not None and sets.is_like_families and sets.n_sets < len(sets.labels)
            if sets and small and not (own and sets.is_divided_by(own.labels)):
                found.append(role)
        return cls(**roles, like_families=tuple(found))

    @property
    def roles(self) -> dict[str, Grouping]:
        return {role: sets for role in ROLES if (sets := getattr(self, role))}

    def take(self, rows: Array) -> "StudyDesign":
        return replace(self, **{role: sets.take(rows) for role, sets in self.roles.items()})  # type: ignore[arg-type]

    def without(self, labels: Array) -> "StudyDesign":
        """Less every column that sorts the subjects as these labels do."""
        gone = {role: None for role, sets in self.roles.items() if sets.is_same_as(labels)}
        return replace(self, **gone)  # type: ignore[arg-type]

    @property
    def kept_whole(self) -> list[Grouping]:
        wanted = ("together", "blocks", *self.like_families)
        return list({s.name: s for role, s in self.roles.items() if role in wanted}.values())

    @cached_property
    def units(self) -> Grouping | None:
        """The sets that no fold or split divides."""
        return joined(self.kept_whole)

    # Folds

    def n_units(self, rows: Array) -> int:
        """How many folds there can be."""
        return len(rows if self.units is None else np.unique(self.units.code[rows]))

    def drawn_folds(self, rows: Array, strata: Array, k: int, seed: int) -> list[Split]:
        units = self.units
        if k > (found := self.n_units(rows)):
            what = f"sets of '{units.name}'" if units else "subjects"
            raise DataError(
                f"{k} folds need at least {k} {what}, but there are {found}. Use fewer folds."
            )
        return splits_of(
            stratified_folds(strata, k, seed, units.code[rows] if units else None), rows
        )

    def own_folds(self, rows: Array) -> list[Split] | None:
        if self.given_folds is None:
            return None
        name, fold = self.given_folds.name, self.given_folds.labels[rows]
        if len(set(fold)) < 2 or "" in fold.tolist():
            raise DataError(f"'{name}' must give every subject one of two or more folds.")
        for sets in self.kept_whole:
            if sets.take(rows).is_divided_by(fold):
                raise DataError(
                    f"'{name}' divides subjects of one '{sets.name}', which must stay together. "
                    "Give them all the same fold."
                )
        return splits_of(fold, rows)

    # Scores

    def _roles_of(self, sets: Grouping) -> set[str]:
        return {role for role, other in self.roles.items() if other.name == sets.name}

    def _is_like_sites(self, sets: Grouping) -> bool:
        """An option for sites makes them so. Otherwise they must be few and large."""
        named = self._roles_of(sets)
        if "blocks" in named or sets.is_small:
            return False
        return bool(named & {"within", "given_folds", "sites"}) or not sets.is_like_families

    def site_sets(self, y: Array, held_out: bool = False) -> Grouping | None:
        """The smallest sets that are like sites, and in which `y` varies. They may have to be
        `held_out` whole by the folds."""
        columns = [self.given_folds, *self.kept_whole] if held_out else self.roles.values()
        found = [s for s in columns if s and self._is_like_sites(s) and not s.is_constant(y)]
        return max(found, key=lambda sets: sets.n_sets, default=None)

    # The bootstrap and half-samples

    def resampler(self, y: Array) -> Resampler:
        """Units are drawn whole, unless they are a few large ones in which the outcome varies.

        Those say too little about other units, and stay as they are, with what is in them drawn.
        """
        strata = np.zeros(len(y), dtype=int)
        fixed: list[str] = []
        levels = (
            [self.units, *sorted(self.kept_whole, key=lambda s: s.n_sets)] if self.units else []
        )
        for sets in {sets.name: sets for sets in levels}.values():
            few_and_large = sets.n_sets < FEWEST_DRAWN and len(y) >= LARGE_SET * sets.n_sets
            if sets.n_sets > strata.max() + 1 and (not few_and_large or sets.is_constant(y)):
                return Resampler(strata, codes(strata, sets.code), sets.name, tuple(fixed))
            strata = codes(strata, sets.code)
            fixed.append(sets.name)
        return Resampler(strata, np.arange(len(y)), None, tuple(fixed))

    # Permutations

    def exchange(self, values: Array, also_within: Sequence[Grouping] = ()) -> Exchange:
        """From the largest sets to the smallest, permute within them until some are moved whole."""
        columns = {sets.name: sets for sets in self.roles.values()}
        levels = sorted(columns.values(), key=lambda sets: sets.n_sets)
        also_within = [sets for sets in also_within if sets.name not in columns]
        strata = codes(np.zeros(len(values)), *(sets.code for sets in also_within))
        within = [sets.name for sets in also_within]
        for k, sets in enumerate(levels):
            if sets.n_sets in (1, len(values)):
                continue
            if sets.is_constant(values):
                found = Exchange.of_constant_blocks(strata, sets.code, values)
                return replace(found, within=tuple(within), whole=sets.name)
            whole = Exchange.of_blocks(strata, sets.code, [s.code for s in levels[k + 1 :]])
            if self._moves_whole(sets, whole.movable_part(values), values, strata):
                return replace(whole, within=tuple(within), whole=sets.name)
            strata = codes(strata, sets.code)
            within.append(sets.name)
        return replace(Exchange.of_subjects(strata), within=tuple(within))

    def _moves_whole(self, sets: Grouping, movable: Array, values: Array, strata: Array) -> bool:
        """`movable` is the part of the values that swapping whole sets would move."""
        named = self._roles_of(sets)
        inside = spread_within(values, codes(strata, sets.code))
        if "blocks" in named:
            return bool(movable @ movable > 1e-9 * inside)
        if named & {"within", "sites"} or self._is_like_sites(sets):
            return False
        return bool(np.sum(set_means(movable, sets.code)[sets.code] ** 2) > inside)
