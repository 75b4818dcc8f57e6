"""The older design options, as roles. Only here do counts say what a column is."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

from fsgl_cli.design.grouping import Grouping
from fsgl_cli.design.roles import Roles

FEW_SETS = 10
SMALL_SET = 5  # subjects, on average
Reading = Literal["people", "sites", "new sites"]


@dataclass(frozen=True)
class OlderOptions:
    """Named as model.json's `design` has them."""

    together: tuple[str, ...] = ()
    blocks: str | None = None
    within: str | None = None
    given_folds: str | None = None
    sites: str | None = None  # harmonised

    @property
    def columns(self) -> list[str]:
        named = *self.together, self.blocks, self.within, self.given_folds, self.sites
        return list(dict.fromkeys(filter(None, named)))

    def is_only_folds(self, column: str) -> bool:
        return column not in (*self.together, self.blocks, self.within, self.sites)

    def option_of(self, column: str) -> str:
        if column == self.within:
            return "--permute-within"
        return "--keep-together" if column in self.together else "--fold-column"


class Guess(NamedTuple):
    column: str
    option: str
    reading: Reading


def _reading(
    sets: Grouping, older: OlderOptions, is_covariate: bool, divided: bool
) -> tuple[Reading, bool]:
    """And whether it is a guess. `divided` says that the user's own folds divide the sets."""
    name, size = sets.name, len(sets.labels) / max(sets.n_sets, 1)
    kept, many = name in older.together, sets.n_sets > max(FEW_SETS, size)
    if name == older.blocks:
        return "people", False
    if name == older.sites or (name == older.within and is_covariate):
        return "new sites" if kept else "sites", False
    if divided and not kept:
        return "sites", True
    if size < SMALL_SET or (many and name not in (older.within, older.given_folds)):
        return "people", True
    return "new sites" if kept or many else "sites", True


def translate(
    stated: Roles, older: OlderOptions, covariates: Collection[str], table: Mapping[str, Grouping]
) -> tuple[Roles, list[Guess]]:
    """`table` has each of the older options' columns, for all rows, and "" where one is blank."""
    known = {*stated.unit_columns, stated.site, *stated.permuted_within}
    readings: dict[str, Reading] = {}
    guesses, sizes = [], {}
    for name in (name for name in older.columns if name not in known):
        rows = (table[name].labels != "").nonzero()[0]
        sets, is_folds = table[name].take(rows), older.is_only_folds(name)
        if is_folds and (known != {None} or sets.n_sets == len(rows)):
            continue  # beside a role, folds are only folds
        folds = table[older.given_folds].labels[rows] if older.given_folds else sets.labels
        divided = bool(len(rows)) and sets.is_divided_by(folds)
        readings[name], guessed = _reading(sets, older, name in covariates, divided)
        sizes[name] = (readings[name] == "new sites", not is_folds, sets.n_sets)
        if guessed and sets.n_sets < len(rows):
            guesses.append(Guess(name, older.option_of(name), readings[name]))

    sites = sorted((n for n in readings if readings[n] != "people"), key=sizes.__getitem__)
    roles = stated
    if sites and not stated.site:
        site = sites.pop()
        is_new = stated.new_sites or readings[site] == "new sites"
        roles = replace(roles, site=site, new_sites=is_new, site_is_covariate=site in covariates)
    kept = [name for name in readings if readings[name] != "sites" and name != roles.site]
    kept.sort(key=lambda name: sizes[name][-1])
    if not roles.person and (len(kept) > 1 or (kept and roles.family)):
        roles = replace(roles, person=kept.pop())
    limits = [*stated.permuted_within, *sites, older.within]
    return replace(
        roles,
        family=(*roles.family, *kept),
        folds=older.given_folds or stated.folds,
        harmonized=older.sites or stated.harmonized,
        translated=(*stated.translated, *readings),
        permuted_within=tuple(n for n in dict.fromkeys(limits) if n and n != roles.site),
        permuted_whole=older.blocks or stated.permuted_whole,
        only_in_folds=next((n for n in readings if older.is_only_folds(n)), stated.only_in_folds),
    ), guesses
