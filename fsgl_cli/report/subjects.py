"""Who was analysed and who was compared with whom, as numbers and in words."""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from fsgl_cli.design.study_design import StudyDesign
from fsgl_cli.errors import counted
from fsgl_cli.inference.headline import Scoring
from fsgl_cli.model.dataset import Phenotypes


def counted_people(number: int) -> str:
    """Return a number of people in words, as in "1 person" or "12 people"."""
    return "1 person" if number == 1 else f"{number:,} people"


@dataclass(frozen=True)
class SubjectCounts:
    """How many scans, people, families and sites were analysed."""

    n_rows: int
    n_people: int  # fewer than the rows if some are scans of one person
    n_units: int  # independent sets of rows, such as families
    unit_column: str | None  # if an older option named the units, and so did not say what they are
    has_stated_roles: bool  # only then is it known that a row is a person
    n_sites: int | None
    are_sites_new: bool  # to the model

    @classmethod
    def of(cls, design: StudyDesign, n_rows: int) -> "SubjectCounts":
        """Count the subjects of a design that has `n_rows` rows."""
        units = design.units
        site = design.stated(design.site)
        translated = set(design.roles.translated)
        are_units_translated = not translated.isdisjoint(design.roles.unit_columns)
        return cls(
            n_rows=n_rows,
            n_people=design.person.n_sets if design.person else n_rows,
            n_units=units.n_sets if units else n_rows,
            unit_column=units.name if units and are_units_translated else None,
            has_stated_roles=bool(design.columns) and not translated,
            n_sites=site.n_sets if site else None,
            are_sites_new=bool(design.sites_are_unseen),
        )

    @classmethod
    def in_training(cls, data: Phenotypes) -> "SubjectCounts":
        """Count the subjects who are learnt from. None of their sites is new to the model."""
        subjects = cls.of(data.design.take(data.rows), len(data.rows))
        return replace(subjects, are_sites_new=False)

    @property
    def row_noun(self) -> str:
        """What one row is called: a scan if some people have several, and otherwise a subject."""
        return "scan" if self.n_people < self.n_rows else "subject"

    def in_words(self) -> str:
        """Return a phrase such as '175 people from 4 sites'."""
        count = self._as_sets() if self.unit_column else self._as_people()
        if self.n_sites is None:
            return count
        noun = "new site" if self.are_sites_new else "site"
        return f"{count} from {counted(self.n_sites, noun)}"

    def _as_sets(self) -> str:
        if self.n_units == self.n_rows:
            return counted(self.n_rows, "subject")
        sets = counted(self.n_units, "set")
        return f"{self.n_rows:,} observations ({sets} of {self.unit_column})"

    def _as_people(self) -> str:
        if self.n_people != self.n_rows:
            count = f"{self.n_rows:,} scans of {counted_people(self.n_people)}"
        elif self.has_stated_roles:
            count = counted_people(self.n_people)
        else:
            count = counted(self.n_rows, "subject")
        if self.n_units < self.n_people:
            noun = "family" if self.n_units == 1 else "families"
            count += f" in {self.n_units:,} {noun}"
        return count


def class_counts(data: Phenotypes) -> dict[str, str]:
    """Return each class's size in training, as in '60', or '114 scans of 38 people'.

    A person whose class changes counts in each class. An outcome without classes has none.
    """
    y = data.y[data.rows]
    sizes = data.kind.class_sizes(y)
    subjects = SubjectCounts.in_training(data)
    person = data.design.person
    if subjects.unit_column and subjects.n_units < subjects.n_rows:
        return {level: counted(size, "observation") for level, size in sizes.items()}
    if person is None or subjects.n_people == subjects.n_rows:
        return {level: f"{size:,}" for level, size in sizes.items()}
    people_and_classes = np.unique(np.column_stack([person.code[data.rows], y]), axis=0)
    n_people = data.kind.class_sizes(people_and_classes[:, 1])
    return {
        level: f"{counted(size, 'scan')} of {counted_people(n_people[level])}"
        for level, size in sizes.items()
    }


@dataclass(frozen=True)
class ComparedWithin:
    """The sets, such as sites, within which subjects are compared with each other."""

    column: str
    meaning: Literal["sites", "people"] | None  # None if an older option named the column
    has_slopes: bool = False  # some covariate varies within the sets

    @classmethod
    def of(cls, scoring: Scoring) -> "ComparedWithin | None":
        """Return the sets of a scoring, or None if all its subjects are compared together."""
        sets = scoring.within.sets
        roles = scoring.design.roles
        if sets is None:
            return None
        has_slopes = scoring.within.columns.size > 0
        if sets.name in roles.translated:
            return cls(sets.name, None, has_slopes)
        return cls(sets.name, "people" if roles.within_person else "sites", has_slopes)

    def in_words(self) -> str:
        """Return a phrase such as 'within sites'."""
        if self.meaning is None:
            return f"within each {self.column}"
        return f"within {self.meaning}"

    @property
    def noun(self) -> str:
        """What one of the sets is called."""
        return {"sites": "site", "people": "person", None: "set"}[self.meaning]

    def refitting(self) -> str:
        """Return what errors within the sets set aside, as a phrase that starts with 'fitting'."""
        slopes = " and the covariates' slopes" if self.has_slopes else ""
        return f"fitting each {self.noun}'s own level{slopes} to the scored subjects' outcomes"
