"""What a step found, as numbers. A step's page and the joint report are written from these."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from enum import Enum
from typing import ClassVar

from fsgl_cli.defaults import USUAL_LEVEL
from fsgl_cli.inference.direct.joint import JointDraws
from fsgl_cli.inference.estimates import Estimate
from fsgl_cli.inference.headline import Headline, Scoring
from fsgl_cli.inference.nested_scores import SparseAlone
from fsgl_cli.inference.paired import PairedDifference
from fsgl_cli.model.outcomes import Grades, Transformed
from fsgl_cli.model.outcomes.scales import RankScale
from fsgl_cli.report.caution_rules import bears_on_gain, site_cautions
from fsgl_cli.report.cautions import Caution, NoClearGain, undermining
from fsgl_cli.report.subjects import ComparedWithin, SubjectCounts
from fsgl_cli.spaces.base import SpaceWords

AT_CHANCE = {"r": 0.0, "auc": 0.5, "concordance": 0.5}


class Verdict(Enum):
    """The answer to "do the maps predict?"."""

    YES = "yes"  # the gain's interval lies above zero, and no p value disagrees
    UNDERMINED = "undermined"  # the same, but a caution gives the gain another cause
    PERHAPS = "perhaps"  # it lies above zero, but the permutation test has a p above 0.05
    NOT_CLEARLY = "not_clearly"  # the predictions beat chance, but the gain may be zero
    ONLY_RELATED = "only_related"  # the direct test finds an association, but the gain may be zero
    NOT_SHOWN = "not_shown"


@dataclass(frozen=True)
class RidgeBaseline:
    """How ridge regression did on the same folds."""

    error_removed: float
    is_calibrated: bool
    models_lead: PairedDifference | None = None  # the model's error removed less ridge's


@dataclass(frozen=True)
class Association:
    """The direct test of whether the maps are related to the outcome. It tests no model."""

    p: float
    n_permutations: int
    permutation_scheme: str  # as in "moved subjects freely"
    draws: JointDraws | None = field(default=None, repr=False)  # to correct for several outcomes


@dataclass(frozen=True)
class Performance:
    """How well the maps predicted subjects whom the model had not seen."""

    kind: ClassVar[str] = "performance"
    outcome: str
    subjects: SubjectCounts
    is_test_set: bool  # or else they were held out in cross-validation
    is_for_known_sites: bool  # the subjects come from the sites of training

    loss: str  # as in "squared error"
    covariates: tuple[str, ...]  # of the model without maps, whose error is the reference
    within: ComparedWithin | None
    is_error_within: bool  # the level of each set of `within` is set aside in the errors
    error_removed: float | None  # None if the outcome does not vary
    interval: tuple[float, float] | None  # 95%, of the error removed
    p: float | None  # of the model's own predictions
    association: Association | None

    ranking_score: str  # "r", "auc" or "concordance"
    ranking: float | None  # its value
    ranking_includes_covariates: bool
    ranking_without_maps: float | None

    ridge: RidgeBaseline | None
    verdict: Verdict | None  # None if the outcome does not vary
    cautions: tuple[Caution, ...]  # the gravest first
    scored_as: str = ""  # what the error is in, as in "the ranks of nihss"; by default the outcome
    are_normal_scores: bool = False  # whether the errors are in the normal scores of ranks
    units: str = ""  # of the absolute error, as in "in units of age" or "grades"
    estimates: tuple[Estimate, ...] = ()  # the rows of scores.tsv
    sparse: SparseAlone | None = None  # if the model is a blend that was cross-validated
    subtracted_for_ranking: str = ""  # from each fold's predictions, before r or the AUC

    @classmethod
    def of(
        cls,
        scoring: Scoring,
        headline: Headline,
        cautions: Sequence[Caution],
        *,
        is_test_set: bool,
        ridge: RidgeBaseline | None = None,
        association: Association | None = None,
        estimates: Sequence[Estimate] = (),
        sparse: SparseAlone | None = None,
        subtracted_for_ranking: str = "",
    ) -> "Performance":
        """Judge a headline.

        `cautions` are those that the step found, the gravest first. Those that follow from the
        headline or the design are added here.
        """
        design = scoring.design
        kind = scoring.data.kind
        within = ComparedWithin.of(scoring)
        covariates = [covariate.name for covariate in scoring.data.covariates]
        if within and scoring.is_within:
            covariates = [name for name in covariates if name != within.column]
        verdict = _verdict(headline, association)
        has_link = verdict not in (None, Verdict.NOT_SHOWN)
        all_cautions = _gain_cautions(headline, verdict)
        for caution in cautions:
            if bears_on_gain(caution, headline.error_removed, has_link):
                all_cautions.append(caution)
        if headline.interval:
            all_cautions += site_cautions(design)
        return cls(
            outcome=kind.name,
            scored_as=kind.scored_name,
            are_normal_scores=isinstance(kind, Transformed) and isinstance(kind.scale, RankScale),
            units="grades" if isinstance(kind, Grades) else f"in units of {kind.name}",
            estimates=tuple(estimates),
            sparse=sparse,
            subtracted_for_ranking=subtracted_for_ranking,
            subjects=SubjectCounts.of(design, len(scoring.y)),
            is_test_set=is_test_set,
            is_for_known_sites=bool(design.stated(design.site)) and not design.sites_are_unseen,
            loss=kind.words.loss,
            covariates=tuple(covariates),
            within=within,
            is_error_within=scoring.is_within,
            error_removed=headline.error_removed,
            interval=headline.interval,
            p=headline.p,
            association=association,
            ranking_score=headline.score,
            ranking=headline.value,
            ranking_includes_covariates=kind.predictions_include_covariates,
            ranking_without_maps=headline.value_without,
            ridge=ridge,
            verdict=_qualified(verdict, all_cautions),
            cautions=tuple(all_cautions),
        )

    @property
    def is_of_changes(self) -> bool:
        """Whether the scores are of changes within people."""
        return self.within is not None and self.within.meaning == "people"

    def estimate(self, score: str) -> Estimate | None:
        """Return the score with this key, or None if the result has none."""
        return next((each for each in self.estimates if each.score == score), None)

    def with_cautions(self, more: Sequence[Caution]) -> "Performance":
        """Return the result with cautions from outside its step, of kinds that it lacks."""
        cautions = _joined(self.cautions, more)
        return replace(self, cautions=cautions, verdict=_qualified(self.verdict, cautions))


def _joined(own: Sequence[Caution], more: Sequence[Caution]) -> tuple[Caution, ...]:
    kinds = {caution.kind for caution in own}
    return (*own, *(caution for caution in undermining(more) if caution.kind not in kinds))


def _qualified(verdict: Verdict | None, cautions: Sequence[Caution]) -> Verdict | None:
    """Return the verdict, which is no "yes" if a caution undermines it."""
    if verdict is Verdict.YES and undermining(cautions):
        return Verdict.UNDERMINED
    return verdict


def _beats_chance(headline: Headline) -> bool:
    """Return whether p is at most 0.05 and the predictions go the right way.

    A test set's p is small for reversed predictions too.
    """
    if headline.p is None or headline.value is None:
        return False
    chance = AT_CHANCE[headline.score]
    if headline.score == "concordance" and headline.value_without is not None:
        chance = headline.value_without  # the covariates lift even reversed predictions above 0.5
    return bool(headline.p <= USUAL_LEVEL and headline.value > chance)


def _verdict(headline: Headline, association: Association | None) -> Verdict | None:
    """Return the answer, which the interval gives. A p value can only weaken a "yes"."""
    if headline.error_removed is None:
        return None
    p = headline.p
    if p is None and association is not None:
        p = association.p
    if headline.interval is not None and headline.interval[0] > 0:
        return Verdict.YES if p is None or p <= USUAL_LEVEL else Verdict.PERHAPS
    if _beats_chance(headline):
        return Verdict.NOT_CLEARLY
    if association is not None and association.p <= USUAL_LEVEL:
        return Verdict.ONLY_RELATED
    return Verdict.NOT_SHOWN


def _gain_cautions(headline: Headline, verdict: Verdict | None) -> list[Caution]:
    """Return a caution unless the gain's interval, or without one the gain, lies above zero."""
    if headline.error_removed is None:
        return []
    least_gain = headline.interval[0] if headline.interval else headline.error_removed
    if least_gain > 0:
        return []
    return [NoClearGain(verdict in (Verdict.NOT_CLEARLY, Verdict.ONLY_RELATED))]


@dataclass(frozen=True)
class FoundRegion:
    """A region of `localize`."""

    p: float | None  # by the stability method, corrected for the search
    is_related: bool  # some of its features are related to the outcome by themselves
    name: str | None  # from an atlas
    of_class: str | None  # if each of several classes has its own regions
    probability: float | None = None  # by the model of patches, of holding an effect


@dataclass(frozen=True)
class StabilityTest:
    """The permutation test of the stability method."""

    p: float  # the smallest of any candidate region, corrected for the search
    n_permutations: int
    permutation_scheme: str


@dataclass(frozen=True)
class Regions:
    """Where the maps bear on the outcome."""

    kind: ClassVar[str] = "regions"
    outcome: str
    high_end: str  # of the outcome, which a positive region goes with
    subjects: SubjectCounts
    held_fixed: tuple[str, ...]  # what was taken out of the maps and the outcome
    words: SpaceWords
    level: float  # the family-wise error rate
    association: Association
    n_searched: int  # features
    n_related: int
    largest_related: str | None  # the name of the largest cluster of them, from an atlas
    regions: tuple[FoundRegion, ...]
    n_features: int  # in all the regions together
    extent: str | None  # by the patch model: none, focal, widespread or both
    stability: StabilityTest | None  # if that method found the regions
    cautions: tuple[Caution, ...] = ()

    def with_cautions(self, more: Sequence[Caution]) -> "Regions":
        """Return the result with cautions from outside its step, of kinds that it lacks."""
        return replace(self, cautions=_joined(self.cautions, more))

    @property
    def has_places(self) -> bool:
        """Whether there is a related feature or a region to show."""
        return bool(self.n_related or self.regions)


@dataclass(frozen=True)
class BlendShares:
    """The shares of a blend's members, which sum to 1."""

    ridge: float
    weighted_ridge: float
    n_sparse_fits: int  # which have the rest
    is_sparse_part_empty: bool  # none of them selected a feature

    def percentages(self) -> tuple[int, int, int]:
        """Return the shares of ridge, weighted ridge and the sparse fits, rounded to sum to 100."""
        exact = [100 * self.ridge, 100 * self.weighted_ridge]
        exact.append(100 - sum(exact))
        rounded = [round(share) for share in exact]
        rounded[exact.index(max(exact))] += 100 - sum(rounded)
        ridge, weighted_ridge, sparse_fits = rounded
        return ridge, weighted_ridge, sparse_fits


@dataclass(frozen=True)
class FinalModel:
    """The model of all the training subjects. Of a blend, it describes the best single fit."""

    kind: ClassVar[str] = "final_model"
    outcome: str
    subjects: SubjectCounts
    words: SpaceWords
    n_features: int
    n_selected: int
    n_clusters: int
    alpha: float
    gamma: float
    lam: float
    has_converged: bool
    gap: float  # the relative duality gap
    blend: BlendShares | None


TypedResult = Performance | Regions | FinalModel
