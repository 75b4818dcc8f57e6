"""How much of the images' prediction other columns of the table explain."""

from dataclasses import dataclass, replace

import numpy as np

from fsgl_cli.arrays import Array
from fsgl_cli.design.grouping import centred_within, codes
from fsgl_cli.design.study_design import StudyDesign
from fsgl_cli.inference.association import confound_test
from fsgl_cli.model.covariates import Covariate, explained_share
from fsgl_cli.notices import notify

FEWEST_SUBJECTS = 3
FEWEST_ORDERS = 40  # of a column, for a two-sided p of 0.05


@dataclass(frozen=True)
class ConfoundCheck:
    confound: Covariate  # of the subjects who have a value
    score: Array  # theirs, in the first repeat, and for the class that follows it most
    r2: float | None
    p: float | None
    within: tuple[str, ...] = ()  # the columns that the permutations stayed within
    can_reach_level: bool = True
    is_set_aside: bool = False  # it differs only between sites, whose levels the result ignores

    @property
    def row(self) -> dict[str, object]:
        return {"column": self.confound.name, "r2": self.r2, "p": self.p, "n": len(self.score)}


def _as_change(confound: Covariate, design: StudyDesign) -> Covariate | None:
    """Under --within-person the scores are changes, and only a change can explain them."""
    if not (design.roles.within_person and (person := design.person)):
        return confound
    if not person.is_divided_by(confound.values):
        notify(
            f"'{confound.name}' never changes within a person, so --check-confounds cannot test "
            "it under --within-person."
        )
        return None
    if confound.categorical:
        return confound
    return replace(confound, values=centred_within(confound.values, person.code))


def _within_sites(
    confound: Covariate, scores: Array, design: StudyDesign
) -> tuple[Covariate, Array, bool]:
    """The result compares subjects within sites, so scanner offsets must not dilute a share."""
    site = design.stated(design.site)
    if site is None or design.roles.within_person:
        return confound, scores, False
    if not site.is_divided_by(confound.values):
        return confound, scores, design.sites_are_unseen
    rows = scores.reshape(-1, scores.shape[-1])
    scores = centred_within(rows.T, site.code).T.reshape(scores.shape)
    if not confound.categorical:
        confound = replace(confound, values=centred_within(confound.values, site.code))
    return confound, scores, False


def check_confounds(
    image_scores: Array, confounds: list[Covariate], design: StudyDesign | None, seed: int
) -> list[ConfoundCheck]:
    """`image_scores` is repeats by subjects. Without a design there is no p value.

    With a score for each of several classes, the share is their mean.
    """
    checks = []
    for confound in confounds:
        values = confound.values
        rows = np.flatnonzero(values != "" if confound.categorical else ~np.isnan(values))
        known, scores, r2, p = confound.take(rows), image_scores[..., rows], None, None
        within: tuple[str, ...] = ()
        can_reach, is_set_aside = True, False
        declared = (design or StudyDesign()).take(rows)
        can_explain = len(rows) >= FEWEST_SUBJECTS and len(np.unique(known.values)) > 1
        if can_explain and (change := _as_change(known, declared)):
            known, scores, is_set_aside = _within_sites(change, scores, declared)
            r2, p, exchange = confound_test(scores.reshape(-1, len(rows)), known, declared, seed)
            n_orders = exchange.log_count(exchange.collapsed(1.0 * codes(known.values)))
            within, can_reach = exchange.within, n_orders >= np.log(FEWEST_ORDERS)
        first = np.atleast_2d(scores[0])
        shown = first[explained_share(first, known).argmax() if r2 else 0]
        p = p if design else None
        checks.append(ConfoundCheck(known, shown, r2, p, within, can_reach, is_set_aside))
    return checks
