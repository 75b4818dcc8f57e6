"""The rules that decide which cautions a result has earned."""

from collections.abc import Mapping, Sequence
from typing import Any

from fsgl_cli.defaults import USUAL_LEVEL
from fsgl_cli.design.grouping import NOTABLE_SHARE
from fsgl_cli.design.study_design import StudyDesign
from fsgl_cli.inference.adjustment import CovariateCheck
from fsgl_cli.inference.confounds import ConfoundCheck
from fsgl_cli.inference.headline import Headline, Scoring
from fsgl_cli.inference.held_out import HeldOut
from fsgl_cli.inference.jackknife import FEWEST_SITES
from fsgl_cli.report.cautions import (
    AbsentClasses,
    Caution,
    Confounded,
    FewNewSites,
    GainBetweenLevels,
    GainFromLevel,
    LengthFollowsOutcome,
    NeedsCovariate,
    NoisyCovariate,
    ShiftedPredictions,
    UnmodelledCovariates,
)

LEAST_KEPT = 0.5  # of the maps' gain, once the test set's own level, or a bend, is set aside
FAR_WORSE = 1.25  # an error over that of the model without maps
LEAST_USUAL_RELIABILITY = 0.5  # of measures that are in use as covariates
# The same for the part of a covariate that the others leave. Without it, a covariate that is nearly
# a function of the others could explain any gain by a little noise.
LEAST_PARTIAL_RELIABILITY = 0.3


def bears_on_gain(caution: Caution, error_removed: float | None, has_link: bool) -> bool:
    """Return whether a caution applies to a result. `has_link` says that any test found one."""
    if isinstance(caution, NoisyCovariate | NeedsCovariate):
        return has_link
    if isinstance(caution, UnmodelledCovariates | LengthFollowsOutcome):
        # The maps can gain no more from it than its share.
        return has_link and caution.share > (1 - LEAST_KEPT) * (error_removed or 0)
    return True


def covariate_cautions(checks: Sequence[CovariateCheck]) -> list[Caution]:
    """Return a caution for each covariate whose noise could well be the cause of the result."""
    cautions: list[Caution] = []
    for check in checks:
        if check.is_exact:
            continue
        if check.is_needed:
            cautions.append(NeedsCovariate(check.column))
        if check.reliability is None or check.partial_reliability is None:
            continue
        is_usual = check.reliability >= LEAST_USUAL_RELIABILITY
        if is_usual and check.partial_reliability >= LEAST_PARTIAL_RELIABILITY:
            cautions.append(NoisyCovariate(check.column, check.reliability))
    return cautions


def _shift_cautions(
    scoring: Scoring,
    relative_loss: float | None,
    relative_loss_within: float | None,
    helps_within: bool,
) -> list[Caution]:
    """Return a caution if the predictions, as they are, keep little of the gain within sites.

    The losses are relative to the model without maps, before and after the levels are refitted.
    If the gain is not clear, as `helps_within` says, only a large loss counts.
    """
    if relative_loss is None or relative_loss_within is None:
        return []
    if not helps_within and (relative_loss_within >= 1 or relative_loss < FAR_WORSE):
        return []
    if scoring.design.roles.within_person:  # a prediction of change claims no level
        return []
    removed = 1 - relative_loss
    removed_within = 1 - relative_loss_within
    if removed >= LEAST_KEPT * removed_within:
        return []
    return [ShiftedPredictions(removed_within, removed, scoring.within.sets is not None)]


def _level_cautions(held_out: HeldOut) -> list[Caution]:
    """Return a caution if the result changes once the test set's own level is set aside."""
    removed = held_out.headline.error_removed
    loss_within = held_out.within["relative_loss"]
    if removed is None or loss_within is None:
        return []
    removed_within = 1 - loss_within
    interval = held_out.headline.interval
    seems_to_help = interval is not None and interval[0] > 0
    loses_gain = removed != 0 and loss_within != 0 and removed_within < LEAST_KEPT * removed
    if seems_to_help and loses_gain:
        return [GainFromLevel(removed_within)]
    interval_within = held_out.intervals.get("within_relative_loss")
    helps_within = interval_within is not None and interval_within[1] < 1
    return _shift_cautions(held_out.scoring, held_out.relative_loss, loss_within, helps_within)


def cross_validated_shift_cautions(
    scoring: Scoring, headline: Headline, relative_loss: float | None
) -> list[Caution]:
    """Return the `_shift_cautions` of a cross-validation whose errors are taken within sites."""
    if not scoring.is_within or headline.error_removed is None or headline.interval is None:
        return []
    helps_within = headline.interval[0] > 0
    return _shift_cautions(scoring, relative_loss, 1 - headline.error_removed, helps_within)


def held_out_cautions(held_out: HeldOut) -> list[Caution]:
    """Return the cautions that only a test set can have."""
    cautions = _level_cautions(held_out)
    absent = []
    for row in held_out.confusion:
        level, *counts = row.values()  # the observed class, and how often each was predicted
        if sum(counts) == 0:
            absent.append(level)
    if absent and held_out.headline.score == "auc":
        cautions.append(AbsentClasses(tuple(absent)))
    return cautions


def subgroup_cautions(rows: Sequence[Mapping[str, Any]], headline: Headline) -> list[Caution]:
    """Return a caution for each column of --by within whose levels most of a clear gain is lost.

    `rows` are those of subgroups.tsv. A level that clearly keeps the gain prevents the caution.
    """
    if headline.error_removed is None or headline.interval is None or headline.interval[0] <= 0:
        return []
    least_kept = LEAST_KEPT * headline.error_removed
    scored = [row for row in rows if row.get("error_removed") is not None]
    cautions: list[Caution] = []
    for column in dict.fromkeys(row["column"] for row in scored):
        levels = [row for row in scored if row["column"] == column]
        n_subjects = sum(level["n"] for level in levels)
        mean = sum(level["n"] * level["error_removed"] for level in levels) / n_subjects
        is_kept_somewhere = any(
            level["error_removed"] >= least_kept and (level["error_removed_low"] or 0) > 0
            for level in levels
        )
        if mean < least_kept and not is_kept_somewhere:
            cautions.append(GainBetweenLevels(column, mean))
    return cautions


def confound_cautions(checks: Sequence[ConfoundCheck]) -> list[Caution]:
    """Return a caution if any column explains a notable share that chance does not."""
    columns = []
    shares = []
    for check in checks:
        if check.r2 is None or check.is_set_aside:
            continue
        may_be_chance = check.can_reach_level and check.p is not None and check.p > USUAL_LEVEL
        if check.r2 > NOTABLE_SHARE and not may_be_chance:
            columns.append(check.confound.name)
            shares.append(check.r2)
    if not columns:
        return []
    return [Confounded(tuple(columns), tuple(shares))]


def site_cautions(design: StudyDesign) -> list[Caution]:
    """Return a caution if there are new sites, but too few for an interval over sites."""
    site = design.site
    if site is None or not design.sites_are_unseen or site.n_sets >= FEWEST_SITES:
        return []
    column = None if design.stated(site) else site.name
    return [FewNewSites(site.n_sets, column)]
