"""Findings that undermine a score, and so stand beside it in the headline.

A caution holds its numbers and writes its own clause. A new one also needs a place in `Caution`.
A check that warns passes its caution to `notify`, and the step asks for them by `warned_cautions`.
Those that follow from the scores are derived in `caution_rules`.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import ClassVar

from fsgl_cli.errors import counted, in_prose, listing
from fsgl_cli.notices import findings
from fsgl_cli.report.numbers import percent, percent_or_none, two_decimals
from fsgl_cli.report.subjects import counted_people
from fsgl_cli.stored.scoring import StoredCaution


@dataclass(frozen=True)
class NoClearGain:
    """The error removed may be zero."""

    kind: ClassVar[str] = "no_clear_gain"
    are_related: bool  # by a permutation test

    def clause(self) -> str:
        """Return the caution in words."""
        if self.are_related:
            return "the maps are related to the outcome, but may not lower the error"
        return "this does not show that the maps help"


@dataclass(frozen=True)
class GainFromLevel:
    """Most of the gain comes from the test set's mean differing from the training set's."""

    kind: ClassVar[str] = "gain_from_level"
    error_removed_within: float  # given the test set's own level

    def clause(self) -> str:
        """Return the caution in words."""
        return (
            "most of that gain only reflects that the test set as a whole differs from the "
            "training set, and given its own level and slopes the maps removed "
            f"{percent(self.error_removed_within)}%"
        )


@dataclass(frozen=True)
class GainBetweenLevels:
    """Most of the gain is lost when each level of a column of --by is scored by itself."""

    kind: ClassVar[str] = "gain_between_levels"
    column: str
    error_removed_within: float  # the levels' mean, weighted by their sizes

    def clause(self) -> str:
        """Return the caution in words."""
        return (
            f"most of the gain vanishes within the levels of {self.column} "
            f"({percent(self.error_removed_within)}% less error on average), so the maps may "
            "mainly tell those levels apart"
        )


@dataclass(frozen=True)
class ShiftedPredictions:
    """The predictions keep little of their gain unless each site's own level is set aside."""

    kind: ClassVar[str] = "shifted_predictions"
    error_removed_within: float  # given each site's own level, or else the test set's
    error_removed_as_they_are: float
    has_sites: bool

    def clause(self) -> str:
        """Return the caution in words."""
        where = "a site" if self.has_sites else "the test set"
        return (
            f"the predictions are shifted, so they can at most rank people within {where}, and "
            "cannot be used as they are (they removed "
            f"{percent_or_none(self.error_removed_as_they_are)} of the error, "
            f"against {percent(self.error_removed_within)}% once the shift is set aside)"
        )


@dataclass(frozen=True)
class AbsentClasses:
    """Some of the model's classes have no test subject."""

    kind: ClassVar[str] = "absent_classes"
    levels: tuple[str, ...]

    def clause(self) -> str:
        """Return the caution in words."""
        return (
            f"no test subject is of the class {listing(self.levels)}, so the AUC is a mean over "
            "the others"
        )


@dataclass(frozen=True)
class EmptyModel:
    """All the model's coefficients are zero."""

    kind: ClassVar[str] = "empty_model"
    features: str  # as in "voxels"

    def clause(self) -> str:
        """Return the caution in words."""
        return f"the model selected no {self.features}"


@dataclass(frozen=True)
class Confounded:
    """Other columns of the table explain part of the prediction."""

    kind: ClassVar[str] = "confounded"
    columns: tuple[str, ...]
    shares: tuple[float, ...]  # of the variance that each explains

    def clause(self) -> str:
        """Return the caution in words."""
        pairs = zip(self.columns, self.shares, strict=True)
        explaining = in_prose(f"{column} ({share:.0%})" for column, share in pairs)
        return f"part of the prediction is explained by {explaining}"


@dataclass(frozen=True)
class FewNewSites:
    """One or two new sites are too few for the interval to hold for other sites."""

    kind: ClassVar[str] = "few_new_sites"
    n_sites: int
    column: str | None  # if an older option named it, so that its levels may not be sites

    def clause(self) -> str:
        """Return the caution in words."""
        if self.column is None:
            sites = "this site" if self.n_sites == 1 else "these two sites"
            return f"the interval holds for {sites} only"
        levels = "this level" if self.n_sites == 1 else "these two levels"
        return f"the interval holds for {levels} of {self.column} only"


@dataclass(frozen=True)
class NoisyCovariate:
    """A covariate with a reliability that real measures have would leave the whole gain."""

    kind: ClassVar[str] = "noisy_covariate"
    column: str
    reliability: float

    def clause(self) -> str:
        """Return the caution in words."""
        return (
            f"{self.column} could explain the whole gain if it is measured with a reliability of "
            f"{two_decimals(self.reliability)} or less"
        )


@dataclass(frozen=True)
class NeedsCovariate:
    """The link between the maps and the outcome appears only once a covariate is held fixed."""

    kind: ClassVar[str] = "needs_covariate"
    column: str

    def clause(self) -> str:
        """Return the caution in words."""
        return (
            f"the maps predict only once {self.column} is held fixed, which regression to the mean "
            "can cause if the outcome is a change"
        )


@dataclass(frozen=True)
class UnmodelledCovariates:
    """A covariate's bend, or two covariates' interaction, is left for the maps to predict."""

    kind: ClassVar[str] = "unmodelled_covariates"
    columns: tuple[str, ...]  # one that bends, or two that interact
    share: float  # of the error that the covariates leave

    def clause(self) -> str:
        """Return the caution in words."""
        effect = "curved effect" if len(self.columns) == 1 else "interaction"
        return f"the maps may be credited with the {effect} of {in_prose(self.columns)}"


@dataclass(frozen=True)
class DuplicatedMaps:
    """Subjects who count as independent have the same map."""

    kind: ClassVar[str] = "duplicated_maps"
    n_subjects: int

    def clause(self) -> str:
        """Return the caution in words."""
        return (
            f"{self.n_subjects:,} subjects have the same map as another, yet count as independent"
        )


@dataclass(frozen=True)
class RepeatedPeople:
    """Several rows seem to be scans of one person, and no role says so."""

    kind: ClassVar[str] = "repeated_people"
    n_people: int

    def clause(self) -> str:
        """Return the caution in words."""
        people = counted_people(self.n_people)
        return f"the repeated scans of {people} seem to count as different people"


@dataclass(frozen=True)
class RecognisableSets:
    """The outcome differs between sites or families that nothing allows for."""

    kind: ClassVar[str] = "recognisable_sets"
    column: str

    def clause(self) -> str:
        """Return the caution in words."""
        return f"the outcome differs by {self.column}, which the maps may only be recognising"


@dataclass(frozen=True)
class ZerosFollowOutcome:
    """Where a map is zero, as for a lack of data, is related to the outcome."""

    kind: ClassVar[str] = "zeros_follow_outcome"
    features: str  # as in "12 voxels"

    def clause(self) -> str:
        """Return the caution in words."""
        return (
            f"having a value of zero is related to the outcome at {self.features}, so the result "
            "may only reflect missing data"
        )


@dataclass(frozen=True)
class LengthFollowsOutcome:
    """The runs' numbers of volumes, which the connections betray, are related to the outcome."""

    kind: ClassVar[str] = "length_follows_outcome"
    share: float  # of the outcome's variance that the covariates leave

    def clause(self) -> str:
        """Return the caution in words."""
        return (
            "the length of the runs is related to the outcome, so the result may only reflect that "
            "length (give --max-volumes or --map-covariates length)"
        )


@dataclass(frozen=True)
class TestedOnTraining:
    """Some test subjects have the ID or the scan of a training subject."""

    kind: ClassVar[str] = "tested_on_training"
    n_subjects: int
    shared: str  # "ID" or "scan"

    def clause(self) -> str:
        """Return the caution in words."""
        have = "has" if self.n_subjects == 1 else "have"
        subjects = counted(self.n_subjects, "test subject")
        return f"{subjects} {have} the {self.shared} of a training subject"


@dataclass(frozen=True)
class DividedSets:
    """People, families or new sites have both training and test subjects."""

    kind: ClassVar[str] = "divided_sets"
    column: str

    def clause(self) -> str:
        """Return the caution in words."""
        return f"some test subjects share their {self.column} with training subjects"


@dataclass(frozen=True)
class UnlikeTraining:
    """The maps or a column seem to have another unit or other codes than in training."""

    kind: ClassVar[str] = "unlike_training"
    what: str  # a column's name, or "the maps"

    def clause(self) -> str:
        """Return the caution in words."""
        return f"{self.what} may be on another scale than in training"


@dataclass(frozen=True)
class NoCovariateModel:
    """A classifier of 1.0.0 lacks the model of the covariates, with which it should be compared."""

    kind: ClassVar[str] = "no_covariate_model"

    def clause(self) -> str:
        """Return the caution in words."""
        return "the model of the covariates alone was not saved, which may flatter the maps"


@dataclass(frozen=True)
class UnevenTraining:
    """One of two compared results had more training subjects."""

    kind: ClassVar[str] = "uneven_training"
    names: tuple[str, ...]
    sizes: tuple[int, ...]

    def clause(self) -> str:
        """Return the caution in words."""
        return (
            f"'{self.names[0]}' was trained on {counted(self.sizes[0], 'subject')} and "
            f"'{self.names[1]}' on {self.sizes[1]:,}, which is part of the difference"
        )


@dataclass(frozen=True)
class UnevenReferences:
    """Two compared results differ even without their maps, as when only one is calibrated."""

    kind: ClassVar[str] = "uneven_references"
    share: float  # by which the worse model without maps has more error

    def clause(self) -> str:
        """Return the caution in words."""
        return (
            f"their errors differ by {percent(self.share)}% even without the maps, so both are "
            "set against the better model without maps"
        )


@dataclass(frozen=True)
class CovariatesInOne:
    """A model with covariates is compared with predictions from elsewhere, which may lack them."""

    kind: ClassVar[str] = "covariates_in_one"
    name: str
    columns: tuple[str, ...]

    def clause(self) -> str:
        """Return the caution in words."""
        return f"'{self.name}' also predicts from {in_prose(self.columns)}, and the other may not"


@dataclass(frozen=True)
class ReversedScores:
    """Predictions from elsewhere do worse than chance, as they do if their sign is the opposite."""

    kind: ClassVar[str] = "reversed_scores"
    name: str

    def clause(self) -> str:
        """Return the caution in words."""
        return f"'{self.name}' did worse than chance, so check which way its values point"


# These give a gain, or a place, another cause than the one claimed. So the verdict is no "yes".
Undermining = (
    GainFromLevel
    | NoisyCovariate
    | NeedsCovariate
    | UnmodelledCovariates
    | DuplicatedMaps
    | RepeatedPeople
    | RecognisableSets
    | ZerosFollowOutcome
    | LengthFollowsOutcome
    | TestedOnTraining
    | DividedSets
    | UnlikeTraining
    | NoCovariateModel
)
Caution = (
    Undermining
    | NoClearGain
    | GainBetweenLevels
    | ShiftedPredictions
    | AbsentClasses
    | EmptyModel
    | Confounded
    | FewNewSites
    | UnevenTraining
    | UnevenReferences
    | CovariatesInOne
    | ReversedScores
)


def in_words(cautions: Iterable[Caution]) -> str:
    """Return the cautions' clauses as one sentence, without its capital and its full stop."""
    return "; ".join(caution.clause() for caution in cautions)


def caution_sentences(cautions: Sequence[Caution]) -> list[str]:
    """Return one sentence with all the cautions, or none if there is no caution."""
    return [f"Caution: {in_words(cautions)}."] if cautions else []


def undermining(cautions: Iterable[object]) -> list[Caution]:
    """Return those that undermine a result, each once."""
    return list(dict.fromkeys(each for each in cautions if isinstance(each, Undermining)))


def stored_cautions(cautions: Iterable[Caution]) -> tuple[StoredCaution, ...]:
    """Return the cautions that a comparison repeats. It leaves out subjects with a training ID."""
    return tuple(
        StoredCaution(caution.clause(), isinstance(caution, Undermining))
        for caution in cautions
        if not (isinstance(caution, TestedOnTraining) and caution.shared == "ID")
    )


def warned_cautions(has_test_set: bool) -> list[Caution]:
    """Return the cautions behind the warnings that the running step has had so far."""
    cautions = undermining(findings())
    if has_test_set:
        return cautions
    return [caution for caution in cautions if not isinstance(caution, DividedSets)]
