"""Which columns say who the subjects are, and what claim is made. A model stores this."""

from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import Any

from fsgl_cli.arrays import Array


@dataclass(frozen=True)
class Roles:
    person: str | None = None
    family: tuple[str, ...] = ()  # several columns only from a repeated --keep-together
    site: str | None = None
    new_sites: bool = False
    within_person: bool = False
    site_is_covariate: bool = False
    folds: str | None = None
    harmonized: str | None = None
    # What the older options add, so that they repeat their results.
    translated: tuple[str, ...] = ()  # the columns whose role comes from them
    permuted_within: tuple[str, ...] = ()
    permuted_whole: str | None = None
    only_in_folds: str | None = None  # a column that has a role through --fold-column alone

    @classmethod
    def from_stored(cls, entries: dict[str, Any]) -> "Roles":
        held: dict[str, Any] = {k: tuple(v) if type(v) is list else v for k, v in entries.items()}
        return cls(**held)

    @property
    def unit_columns(self) -> list[str]:
        return [*self.family, *filter(None, [self.person])]

    @property
    def subject_columns(self) -> list[str]:
        """All but one that gives only folds, which test subjects do without."""
        named = *self.unit_columns, self.site, self.harmonized, *self.permuted_within
        return [c for c in dict.fromkeys(named) if c and c != self.only_in_folds]

    @property
    def columns(self) -> list[str]:
        named = *self.subject_columns, self.only_in_folds, self.folds
        return list(dict.fromkeys(filter(None, named)))

    def for_test(self, unseen: Array | None) -> "Roles":
        """`unseen` marks the test subjects from sites that training lacked, if that is known."""
        is_known = self.site_is_covariate and unseen is not None and not unseen.any()
        is_new = self.new_sites or (unseen is not None and bool(unseen.all()))
        return replace(self, site_is_covariate=is_known, new_sites=is_new, folds=None)

    def without(self, columns: Collection[str]) -> "Roles":
        """Less every role that these columns have."""
        single = ("person", "site", "folds", "harmonized", "permuted_whole", "only_in_folds")
        gone: dict[str, Any] = {role: None for role in single if getattr(self, role) in columns}
        for role in ("family", "translated", "permuted_within"):
            gone[role] = tuple(name for name in getattr(self, role) if name not in columns)
        if "site" in gone:
            gone |= {"new_sites": False, "site_is_covariate": False}
        if "person" in gone:
            gone["within_person"] = False
        return replace(self, **gone)
