"""Telling diagnoses apart by cutting a predicted score."""

from dataclasses import dataclass

import numpy as np

from fsgl_cli.arrays import Array
from fsgl_cli.design.grouping import Grouping, codes
from fsgl_cli.model.metrics import Scores, as_scores, auc, decisions, defined
from fsgl_cli.model.outcomes import KINDS


@dataclass(frozen=True)
class Threshold:
    """Calls a case where direction * (score - value) > 0."""

    value: float
    direction: int
    centre: float  # the training subjects' mean score

    @classmethod
    def learn(cls, score: Array, observed: Array, case: Array) -> "Threshold":
        """Youden's best cut of out-of-fold scores. Subjects whose `case` is NaN do not count.

        The direction is that of the observed outcome: a weak model's scores may point either way.
        """
        cases, controls = case == 1, case == 0
        direction = 1 if observed[cases].mean() >= observed[controls].mean() else -1
        signed = direction * score
        levels = np.unique(signed[cases | controls])
        cuts = (levels[1:] + levels[:-1]) / 2 if len(levels) > 1 else levels
        missed = np.searchsorted(np.sort(signed[cases]), cuts, "right") / cases.sum()
        cleared = np.searchsorted(np.sort(signed[controls]), cuts, "right") / controls.sum()
        best = cuts[np.argmax(cleared - missed)]
        return cls(float(direction * best), direction, float(score.mean()))

    def calls(self, score: Array) -> Array:
        return self.direction * (score - self.value) > 0

    def signed(self, score: Array) -> Array:
        return self.direction * (score - self.centre)


def _auc_within(signed: Array, case: Array, code: Array) -> float | None:
    if not len(case):
        return None
    no_covariates = np.empty((len(case), 0))
    return defined(KINDS["logistic"]().ranking_within(signed, case, codes(code), no_covariates)[0])


def diagnosis_scores(signed: Array, called: Array, case: Array, site: Grouping | None) -> Scores:
    known, within = ~np.isnan(case), {}
    if site and site.n_sets > 1:
        within["auc_within_sites"] = _auc_within(signed[known], case[known], site.code[known])
    return {
        "n_diagnosed": int(known.sum()),
        "auc": auc(signed[known], case[known]),
        **within,
        **as_scores(decisions(called[known], case[known], np.ones(known.sum()))),
    }
