"""Which columns say who the subjects are, and what claim is made. A model stores this."""

from collections.abc import Collection, Iterable
from dataclasses import dataclass, replace
from typing import Any

from fsgl_cli.arrays import Array

# The fields of `Roles` that hold one column's name, and those that hold several.
_SINGLE_COLUMN_ROLES = ("person", "site", "folds", "harmonized", "permuted_whole", "only_in_folds")
_MULTI_COLUMN_ROLES = ("family", "translated", "permuted_within")


def distinct_columns(names: Iterable[str | None]) -> list[str]:
    """Return the names of columns in their order, without repeats and without those not given."""
    return list(dict.fromkeys(name for name in names if name))


@dataclass(frozen=True)
class Roles:
    """Names the columns that make subjects depend on each other, and says what is claimed.

    The fields' names are keys of model.json.
    """

    person: str | None = None
    family: tuple[str, ...] = ()  # several columns only from a repeated --keep-together
    site: str | None = None
    new_sites: bool = False  # the claim is about sites that the model was not trained on
    within_person: bool = False  # the claim is about change within a person
    site_is_covariate: bool = False
    folds: str | None = None  # the column with the user's own folds
    harmonized: str | None = None  # the column whose sets ComBat harmonises
    # What the older options add, so that they repeat their results.
    translated: tuple[str, ...] = ()  # the columns whose role comes from them
    permuted_within: tuple[str, ...] = ()  # permutations stay within these columns' sets too
    permuted_whole: str | None = None  # the column of --permute-blocks
    only_in_folds: str | None = None  # a column that has a role through --fold-column alone

    @classmethod
    def from_stored(cls, entries: dict[str, Any]) -> "Roles":
        """Read the roles from model.json, which holds tuples as lists."""
        values: dict[str, Any] = {
            role: tuple(value) if isinstance(value, list) else value
            for role, value in entries.items()
        }
        return cls(**values)

    @property
    def unit_columns(self) -> list[str]:
        """Return the columns of families and people, whose sets make up the independent units."""
        if self.person:
            return [*self.family, self.person]
        return list(self.family)

    @property
    def subject_columns(self) -> list[str]:
        """Return the columns that test subjects need too: all but those that give only folds."""
        names = [*self.unit_columns, self.site, self.harmonized, *self.permuted_within]
        return [name for name in distinct_columns(names) if name != self.only_in_folds]

    @property
    def columns(self) -> list[str]:
        """Return every column that has a role."""
        return distinct_columns([*self.subject_columns, self.only_in_folds, self.folds])

    def for_test(self, unseen: Array | None) -> "Roles":
        """Return the roles under which a test set is scored.

        `unseen` marks the test subjects from sites that training lacked, or is None if that is not
        known. The site stays a covariate only if the model knows every test subject's site.
        The sites are new only if it knows none of them, whatever was claimed.
        """
        all_seen = unseen is not None and not unseen.any()
        new_sites = self.new_sites if unseen is None else bool(unseen.all())
        if self.site in self.translated:  # the older options repeat their results
            new_sites = new_sites or self.new_sites
        return replace(
            self,
            site_is_covariate=self.site_is_covariate and all_seen,
            new_sites=new_sites,
            folds=None,
        )

    def without(self, columns: Collection[str]) -> "Roles":
        """Return the roles without these columns, and without the claims that rest on them."""
        changes: dict[str, Any] = {}
        for role in _SINGLE_COLUMN_ROLES:
            if getattr(self, role) in columns:
                changes[role] = None
        for role in _MULTI_COLUMN_ROLES:
            changes[role] = tuple(name for name in getattr(self, role) if name not in columns)
        if "site" in changes:
            changes["new_sites"] = False
            changes["site_is_covariate"] = False
        if "person" in changes:
            changes["within_person"] = False
        return replace(self, **changes)
