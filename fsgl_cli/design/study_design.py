"""The roles with their columns. Every fold, resample and score asks this, and reads no option."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from fsgl_cli.arrays import Array
from fsgl_cli.design.exchangeability import ExchangeabilityBlocks
from fsgl_cli.design.folds import Split, splits_of, stratified_folds
from fsgl_cli.design.grouping import Grouping, codes, joined, set_means, sum_of_squares_within
from fsgl_cli.design.resampling import Resampler
from fsgl_cli.design.roles import Roles, distinct_columns
from fsgl_cli.errors import DataError

FEWEST_SITES_DRAWN = 5  # the bootstrap draws large sites whole only if there are this many
LARGE_SITE = 10  # subjects, on average, in sites that are large enough to resample within


@dataclass(frozen=True)
class StudyDesign:
    """Says how subjects depend on each other, and so how they are split, scored and permuted.

    A *unit* is a set of rows that is independent of the others: a family, or else a person, or else
    a single row. Below, `y` has one value for each of the design's subjects, and `rows` picks some.
    """

    roles: Roles = Roles()
    columns: dict[str, Grouping] = field(default_factory=dict)  # each column that has a role

    @classmethod
    def of(cls, **given: Grouping | bool) -> "StudyDesign":
        """Build a design from the fields of `Roles`, with a grouping for each column's name."""
        columns = {}
        roles: dict[str, Any] = {}
        for role, value in given.items():
            if isinstance(value, Grouping):
                columns[value.name] = value
                roles[role] = value.name
            else:
                roles[role] = value
        if "family" in roles:
            roles["family"] = (roles["family"],)
        return cls(Roles(**roles), columns)

    def take(self, rows: Array) -> "StudyDesign":
        """Return the design of these rows only."""
        return replace(self, columns={name: sets.take(rows) for name, sets in self.columns.items()})

    def without(self, labels: Array) -> "StudyDesign":
        """Return the design without every column that sorts the subjects as these labels do."""
        dropped = {name for name, sets in self.columns.items() if sets.is_same_as(labels)}
        kept = {name: sets for name, sets in self.columns.items() if name not in dropped}
        return StudyDesign(self.roles.without(dropped), kept)

    # The column of each role, or None if no column has it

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
        """Return the column with the user's own folds, if there is one."""
        return self._column(self.roles.folds)

    @property
    def harmonized(self) -> Grouping | None:
        """Return the column whose sets ComBat harmonises, if there is one."""
        return self._column(self.roles.harmonized)

    @cached_property
    def units(self) -> Grouping | None:
        """Return the independent sets: families, or else people. None means single rows."""
        return joined([self.columns[name] for name in self.roles.unit_columns])

    def stated(self, sets: Grouping | None) -> Grouping | None:
        """Return `sets` if the user stated their role, and None if the older options implied it."""
        return sets if sets and sets.name not in self.roles.translated else None

    def unit_codes(self, rows: Array) -> Array:
        """Return the unit of each of the rows, numbered from 0 among these rows."""
        return np.arange(len(rows)) if self.units is None else codes(self.units.code[rows])

    @property
    def kept_whole(self) -> list[Grouping]:
        """Return the columns whose sets may not be in both training and test."""
        columns = [self.columns[name] for name in self.roles.unit_columns]
        if self.roles.new_sites and self.site:
            columns.append(self.site)
        return columns

    # Folds

    def _fold_blocks(self, rows: Array) -> Grouping | None:
        """Return the sets that are held out whole: new sites, or else the units.

        One site cannot be held out from itself, so rows from a single site give the units too.
        """
        if self.roles.new_sites and self.site and np.ptp(self.site.code[rows]) > 0:
            return self.site
        return self.units

    def most_folds(self, rows: Array) -> int:
        """Return the largest number of folds into which these rows can be split."""
        blocks = self._fold_blocks(rows)
        if blocks is None:
            return len(rows)
        return len(np.unique(blocks.code[rows]))

    def drawn_folds(self, rows: Array, strata: Array, k: int, seed: int) -> list[Split]:
        """Split the rows into k random folds, which keep units and new sites whole.

        `strata` has a value for each of the rows, which the folds spread evenly. With fewer than k
        new sites, each site is one fold.
        """
        blocks = self._fold_blocks(rows)
        most_folds = self.most_folds(rows)
        if blocks and blocks is self.site:
            fold = stratified_folds(strata, min(k, most_folds), seed, blocks.code[rows])
            return self._without_shared_units(splits_of(fold, rows))
        if k > most_folds:
            what = f"sets of '{blocks.name}'" if blocks else "subjects"
            raise DataError(
                f"{k} folds need at least {k} {what}, but there are {most_folds}. Use fewer folds."
            )
        together = blocks.code[rows] if blocks else None
        site = self.stated(self.site)
        site_code = site.code[rows] if site else None
        return splits_of(stratified_folds(strata, k, seed, together, site_code), rows)

    def _without_shared_units(self, splits: list[Split]) -> list[Split]:
        """Drop from each training set whoever has a scan or a relative at a held-out site."""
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

    def given_splits(self, rows: Array) -> list[Split] | None:
        """Split the rows by the user's column of folds, or return None if there is none.

        Folds that divide a set that must stay whole are refused.
        """
        if self.given_folds is None:
            return None
        name = self.given_folds.name
        fold = self.given_folds.labels[rows]
        if len(set(fold)) < 2 or "" in fold.tolist():
            raise DataError(f"'{name}' must give every subject one of two or more folds.")
        # A unit may span new sites. It is then dropped from the training set, and not refused.
        undivided = [self.site] if self.roles.new_sites else self.kept_whole
        for sets in undivided:
            if sets and sets.take(rows).is_divided_by(fold):
                raise DataError(
                    f"'{name}' divides subjects of one '{sets.name}', which must stay together. "
                    "Give them all the same fold."
                )
        return self._without_shared_units(splits_of(fold, rows))

    # Scores

    @property
    def sites_are_unseen(self) -> bool:
        """Return whether every subject is scored by a model that never saw that subject's site."""
        if self.roles.new_sites:
            return True
        if self.site is None or self.given_folds is None:
            return False
        return not self.site.is_divided_by(self.given_folds.labels)

    @property
    def has_known_site_levels(self) -> bool:
        """Return whether training gives a level for the site of each subject who is scored."""
        return bool(self.site) and not self.sites_are_unseen and not self.roles.within_person

    def for_test(self, training: Array, test: Array) -> "StudyDesign":
        """Return the design under which a model of the `training` rows is scored in `test`."""
        unseen = None
        if self.site:
            unseen = ~np.isin(self.site.code[test], self.site.code[training])
        return replace(self, roles=self.roles.for_test(unseen))

    def ranked_within(self, y: Array) -> Grouping | None:
        """Return the sets within which r and the AUC compare subjects, or None to compare all."""
        sets = self.person if self.roles.within_person else self.site
        if sets is None or sets.is_constant(y) or (sets.n_sets == 1 and not self.roles.new_sites):
            return None
        return sets

    def scored_within(self, y: Array) -> Grouping | None:
        """Return the sets whose own level no model can know, which the errors therefore set aside.

        A model does know the level of a site that it was trained on and has as a covariate.
        """
        knows_sites = self.roles.site_is_covariate and not self.sites_are_unseen
        if knows_sites and not self.roles.within_person:
            return None
        return self.ranked_within(y)

    def tuned_within(self, y: Array, rows: Array) -> Array | None:
        """Return the code of the set within which tuning compares each of the rows, or None.

        Tuning compares within sets only if the claim is about new sites or change within people.
        """
        if not (self.roles.new_sites or self.roles.within_person):
            return None
        sets = self.take(rows).ranked_within(y[rows])
        return sets.code if sets else None

    # The bootstrap and half-samples

    def resampler(self, y: Array) -> Resampler:
        """Return the resampler that draws this design's units, or its new sites, whole.

        A few large sites in which the outcome varies say too little about other sites. They stay as
        they are, and their units are drawn within them.
        """
        strata = np.zeros(len(y), dtype=int)
        strata_columns: tuple[str, ...] = ()
        site = self.site
        if site and self.roles.new_sites:
            few_and_large = site.n_sets < FEWEST_SITES_DRAWN and len(y) >= LARGE_SITE * site.n_sets
            if site.n_sets > 1 and (not few_and_large or site.is_constant(y)):
                return Resampler(strata, site.code, site.name, ())
            strata = site.code
            strata_columns = (site.name,)
        units = self.units
        if units is None:
            return Resampler(strata, np.arange(len(y)), None, strata_columns)
        stratum_of_unit = strata[units.first_rows]  # a unit counts at its first site
        return Resampler(codes(stratum_of_unit[units.code]), units.code, units.name, strata_columns)

    # Permutations

    def _permuted_within(self, also_within: Sequence[Grouping]) -> list[Grouping]:
        """Return the columns within whose sets permutations stay.

        Those of `also_within` come first, and then the design's own, from the largest sets.
        """
        roles = self.roles
        names = [roles.site, roles.harmonized, *roles.permuted_within]
        if roles.within_person:
            if roles.site_is_covariate:  # which allows for a person who moved to another site
                names = [name for name in names if name != roles.site]
            names = [roles.person, *names]
            additional = []
        else:
            additional = [sets for sets in also_within if sets.name not in self.columns]
        with_role = [self.columns[name] for name in distinct_columns(names)]
        return [*additional, *sorted(with_role, key=lambda sets: sets.n_sets)]

    def _nested_levels(self) -> list[Grouping]:
        """Return the units and then the people, without a level of single rows or a repeat."""
        by_count = {sets.n_sets: sets for sets in (self.person, self.units) if sets}
        levels = [by_count[n_sets] for n_sets in sorted(by_count)]
        return [sets for sets in levels if sets.n_sets < len(sets.labels)]

    def exchange(
        self, values: Array, also_within: Sequence[Grouping] = ()
    ) -> ExchangeabilityBlocks:
        """Return the permutations that the design allows for `values`, of shape (subjects,).

        They stay within sites, and within the sets of `also_within`. They swap whole families, then
        people, and then scans. Sets in which the values are constant move as one value, even if
        they are sites, since a permutation within them would change nothing.
        """
        strata = np.zeros(len(values), dtype=int)
        within = []
        levels = self._nested_levels()
        for sets in self._permuted_within(also_within):
            if not 1 < sets.n_sets < len(values):
                continue
            if sets.is_constant(values):
                coarser = [level for level in levels if not sets.is_divided_by(level.labels)]
                levels = [*coarser, sets]
                break
            strata = codes(strata, sets.code)
            within.append(sets.name)

        exchange = replace(_exchange_of_levels(strata, levels, values), within=tuple(within))
        unit_columns = self.roles.unit_columns
        if unit_columns and all(name in self.roles.translated for name in unit_columns):
            return _at_one_level(exchange, values, self.roles.permuted_whole)
        return exchange.without_idle_stages(values)

    def outcome_exchange(
        self, y: Array, also_within: Sequence[Grouping] = (), *, has_residuals: bool
    ) -> ExchangeabilityBlocks:
        """Return an outcome's permutations: as `exchange`, but no person's scans are shuffled.

        `ExchangeabilityBlocks.with_unit_flips` says what happens in place of a shuffle, and why.
        """
        exchange = self.exchange(y, also_within)
        person = self.stated(self.person)
        has_repeated_scans = person is not None and person.n_sets < len(y)
        shuffles_rows = exchange.stages[-1].column is None
        if has_repeated_scans and shuffles_rows and self.units:
            return exchange.with_unit_flips(y, self.units, has_residuals=has_residuals)
        return exchange


def _exchange_of_levels(
    strata: Array, levels: list[Grouping], values: Array
) -> ExchangeabilityBlocks:
    """Build stages for the nested `levels`, down to the first that has constant `values`."""
    for depth, sets in enumerate(levels):
        if sets.is_constant(values):
            return ExchangeabilityBlocks.of_constant_blocks(strata, levels[:depth], sets, values)
    return ExchangeabilityBlocks.of_levels(strata, levels)


def _at_one_level(
    exchange: ExchangeabilityBlocks, values: Array, permuted_whole: str | None
) -> ExchangeabilityBlocks:
    """Keep a single stage, as the older options do.

    Whole sets swap if that moves more variance than shuffles within them do. The sets of the column
    `permuted_whole`, which the user asked for, swap if that moves anything at all.
    """
    values = exchange.collapsed(values)
    while len(exchange.stages) > 1:
        outer = replace(exchange, stages=exchange.stages[:1])
        inner = exchange.from_stage(1)
        movable = outer.movable_part(values)
        moved_within = sum_of_squares_within(values, inner.places)
        if outer.top_column == permuted_whole:
            swaps_whole_sets = movable @ movable > 1e-9 * moved_within
        else:
            block = codes(outer.top_blocks)
            swaps_whole_sets = np.sum(set_means(movable, block)[block] ** 2) > moved_within
        if swaps_whole_sets:
            return outer
        exchange = inner
    return exchange
