"""The roles with their columns. Every fold, resample and score asks this, and reads no option."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from fsgl_cli.arrays import Array
from fsgl_cli.design.exchangeability import ExchangeabilityBlocks
from fsgl_cli.design.folds import Split, splits_of, stratified_folds
from fsgl_cli.design.grouping import Grouping, codes, joined, set_means, spread_within
from fsgl_cli.design.resampling import Resampler
from fsgl_cli.design.roles import Roles
from fsgl_cli.errors import DataError

FEWEST_DRAWN = 5  # large sites that the bootstrap draws whole
LARGE_SITE = 10  # subjects, on average, in sites that are large enough to resample within


@dataclass(frozen=True)
class StudyDesign:
    roles: Roles = Roles()
    columns: dict[str, Grouping] = field(default_factory=dict)

    @classmethod
    def of(cls, **given: Grouping | bool) -> "StudyDesign":
        """From the fields of `Roles`, with a grouping in place of each column's name."""
        columns = {sets.name: sets for sets in given.values() if isinstance(sets, Grouping)}
        named: dict[str, Any] = {role: getattr(sets, "name", sets) for role, sets in given.items()}
        if "family" in named:
            named["family"] = (named["family"],)
        return cls(Roles(**named), columns)

    def take(self, rows: Array) -> "StudyDesign":
        return replace(self, columns={name: s.take(rows) for name, s in self.columns.items()})

    def without(self, labels: Array) -> "StudyDesign":
        """Less every column that sorts the subjects as these labels do."""
        gone = {name for name, sets in self.columns.items() if sets.is_same_as(labels)}
        kept = {name: sets for name, sets in self.columns.items() if name not in gone}
        return StudyDesign(self.roles.without(gone), kept)

    def _column(self, name: str | None) -> Grouping | None:
        return None if name is None else self.columns[name]

    @property
    def person(self) -> Grouping | None:
        return self._column(self.roles.person)

    @property
    def site(self) -> Grouping | None:
        return self._column(self.roles.site)

    @property
    def given_folds(self) -> Grouping | None:
        return self._column(self.roles.folds)

    @property
    def harmonized(self) -> Grouping | None:
        return self._column(self.roles.harmonized)

    @cached_property
    def units(self) -> Grouping | None:
        """The independent sets: families, or else people. None if they are the rows."""
        return joined([self.columns[name] for name in self.roles.unit_columns])

    def stated(self, sets: Grouping | None) -> Grouping | None:
        """None if their role was only translated from the older options."""
        return sets if sets and sets.name not in self.roles.translated else None

    def unit_codes(self, rows: Array) -> Array:
        return np.arange(len(rows)) if self.units is None else codes(self.units.code[rows])

    @property
    def kept_whole(self) -> list[Grouping]:
        """The columns whose sets may not be in both training and test."""
        names = [*self.roles.unit_columns, *[self.roles.site] * self.roles.new_sites]
        return [self.columns[name] for name in names if name]

    # Folds

    def _fold_blocks(self, rows: Array) -> Grouping | None:
        """One site cannot be held out from itself, so there the units are."""
        if self.roles.new_sites and self.site and np.ptp(self.site.code[rows]):
            return self.site
        return self.units

    def most_folds(self, rows: Array) -> int:
        blocks = self._fold_blocks(rows)
        return len(rows if blocks is None else np.unique(blocks.code[rows]))

    def drawn_folds(self, rows: Array, strata: Array, k: int, seed: int) -> list[Split]:
        blocks, most, site = self._fold_blocks(rows), self.most_folds(rows), self.site
        if blocks and blocks is site:
            fold = stratified_folds(strata, min(k, most), seed, blocks.code[rows])
            return self._apart(splits_of(fold, rows))
        if k > most:
            what = f"sets of '{blocks.name}'" if blocks else "subjects"
            raise DataError(
                f"{k} folds need at least {k} {what}, but there are {most}. Use fewer folds."
            )
        together = blocks.code[rows] if blocks else None
        by_site = site.code[rows] if site and site.name not in self.roles.translated else None
        return splits_of(stratified_folds(strata, k, seed, together, by_site), rows)

    def _apart(self, splits: list[Split]) -> list[Split]:
        """Whoever has a scan or a relative at a held-out site is not trained on."""
        if self.units is None:
            return splits
        unit = self.units.code
        splits = [(train[~np.isin(unit[train], unit[test])], test) for train, test in splits]
        if any(len(train) < 2 for train, _ in splits):
            raise DataError(
                f"nearly every '{self.units.name}' has scans at several sites, so holding a site "
                "out leaves no one to train on. Leave out --new-sites."
            )
        return splits

    def own_folds(self, rows: Array) -> list[Split] | None:
        if self.given_folds is None:
            return None
        name, fold = self.given_folds.name, self.given_folds.labels[rows]
        if len(set(fold)) < 2 or "" in fold.tolist():
            raise DataError(f"'{name}' must give every subject one of two or more folds.")
        for sets in [self.site] if self.roles.new_sites else self.kept_whole:
            if sets and sets.take(rows).is_divided_by(fold):
                raise DataError(
                    f"'{name}' divides subjects of one '{sets.name}', which must stay together. "
                    "Give them all the same fold."
                )
        return self._apart(splits_of(fold, rows))

    # Scores

    @property
    def sites_are_unseen(self) -> bool:
        """Whether no scored subject's site was trained on."""
        site, folds = self.site, self.given_folds
        held_out = site and folds and not site.is_divided_by(folds.labels)
        return self.roles.new_sites or bool(held_out)

    def for_test(self, training: Array, test: Array) -> "StudyDesign":
        """As a model of the `training` rows is scored in the `test` rows."""
        unseen = ~np.isin(self.site.code[test], self.site.code[training]) if self.site else None
        return replace(self, roles=self.roles.for_test(unseen))

    def ranked_within(self, y: Array) -> Grouping | None:
        """The sets within which r and AUC compare subjects."""
        sets = self.person if self.roles.within_person else self.site
        if sets is None or sets.is_constant(y) or (sets.n_sets == 1 and not self.roles.new_sites):
            return None
        return sets

    def scored_within(self, y: Array) -> Grouping | None:
        """The sets whose own level no model can know, and which errors therefore set aside."""
        is_known = self.roles.site_is_covariate and not self.sites_are_unseen
        return None if is_known and not self.roles.within_person else self.ranked_within(y)

    def tuned_within(self, y: Array, rows: Array) -> Array | None:
        """For each of the rows, the set within which tuning compares it."""
        if not (self.roles.new_sites or self.roles.within_person):
            return None
        sets = self.take(rows).ranked_within(y[rows])
        return sets.code if sets else None

    # The bootstrap and half-samples

    def resampler(self, y: Array) -> Resampler:
        """New sites are drawn whole, unless they are a few large ones in which the outcome varies.

        Those say too little about other sites, and stay as they are, with their units drawn.
        """
        strata, site, units = np.zeros(len(y), dtype=int), self.site, self.units
        fixed: tuple[str, ...] = ()
        if site and self.roles.new_sites:
            few_and_large = site.n_sets < FEWEST_DRAWN and len(y) >= LARGE_SITE * site.n_sets
            if site.n_sets > 1 and (not few_and_large or site.is_constant(y)):
                return Resampler(strata, site.code, site.name, ())
            strata, fixed = site.code, (site.name,)
        if units is None:
            return Resampler(strata, np.arange(len(y)), None, fixed)
        first = units.first_rows  # a unit counts at its first site
        return Resampler(codes(strata[first][units.code]), units.code, units.name, fixed)

    # Permutations

    def _limits(self, also_within: Sequence[Grouping]) -> list[Grouping]:
        """The columns within whose sets permutations stay, with the largest sets first."""
        roles = self.roles
        names = [roles.site, roles.harmonized, *roles.permuted_within]
        if roles.within_person:  # where one moved, the site's covariate allows for that
            names = [
                roles.person,
                *(n for n in names if n != roles.site or not roles.site_is_covariate),
            ]
        own = {name: self.columns[name] for name in names if name}
        others = [s for s in also_within if s.name not in self.columns and not roles.within_person]
        return [*others, *sorted(own.values(), key=lambda sets: sets.n_sets)]

    def _nested_levels(self) -> list[Grouping]:
        levels = {sets.n_sets: sets for sets in (self.person, self.units) if sets}
        return [levels[n] for n in sorted(levels) if n < len(levels[n].labels)]

    def exchange(
        self, values: Array, also_within: Sequence[Grouping] = ()
    ) -> ExchangeabilityBlocks:
        """Sets in which the values are constant move as one."""
        strata, within, levels = np.zeros(len(values), dtype=int), [], self._nested_levels()
        for sets in self._limits(also_within):
            if sets.is_constant(values) and 1 < sets.n_sets < len(values):
                levels = [*(s for s in levels if not sets.is_divided_by(s.labels)), sets]
                break
            if 1 < sets.n_sets < len(values):
                strata = codes(strata, sets.code)
                within.append(sets.name)
        constant = next((k for k, sets in enumerate(levels) if sets.is_constant(values)), None)
        if constant is None:
            found = ExchangeabilityBlocks.of_levels(strata, levels)
        else:
            found = ExchangeabilityBlocks.of_constant_blocks(
                strata, levels[:constant], levels[constant], values
            )
        found = replace(found, within=tuple(within))
        if self.roles.unit_columns and {*self.roles.unit_columns} <= {*self.roles.translated}:
            return self._at_one_level(found, values)
        return found.without_idle_stages(values)

    def outcome_exchange(
        self, y: Array, are_classes: bool, also_within: Sequence[Grouping] = ()
    ) -> ExchangeabilityBlocks:
        found, person, units = self.exchange(y, also_within), self.stated(self.person), self.units
        has_visits = person and person.n_sets < len(y)
        if has_visits and units and found.stages[-1].column is None:
            return found.keeping_patterns(y, units, are_classes)
        return found

    def _at_one_level(
        self, exchange: ExchangeabilityBlocks, values: Array
    ) -> ExchangeabilityBlocks:
        """The older options swap whole sets if that moves more than shuffles within them do."""
        values = exchange.collapsed(values)
        while len(exchange.stages) > 1:
            whole, inner = replace(exchange, stages=exchange.stages[:1]), exchange.from_stage(1)
            movable, block = whole.movable_part(values), codes(whole.movers)
            inside = spread_within(values, inner.places)
            if whole.whole == self.roles.permuted_whole:
                moves_more = movable @ movable > 1e-9 * inside
            else:
                moves_more = np.sum(set_means(movable, block)[block] ** 2) > inside
            if moves_more:
                return whole
            exchange = inner
        return exchange
