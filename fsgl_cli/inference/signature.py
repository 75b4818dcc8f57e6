"""How well a fixed score, on any scale, goes with an outcome under the study design.

Nothing is fitted to predict the outcome, so there is no error to remove. A score gets its partial
correlation given the covariates, and two classes get the AUC among subjects with like covariates.
Both compare subjects within sites, or within people, if the design asks for that.
"""

from dataclasses import dataclass

import numpy as np

from fsgl_cli.arrays import Array
from fsgl_cli.design.grouping import centred_within, codes
from fsgl_cli.inference.association import PERMUTATIONS, Tested, correlation_test, partial_p
from fsgl_cli.inference.headline import Scoring
from fsgl_cli.inference.intervals import Interval, scale_of, with_unseen_subjects
from fsgl_cli.inference.jackknife import jackknife_half_width, sets_to_leave_out
from fsgl_cli.model.covariates import left_inverse
from fsgl_cli.model.metrics import varies


@dataclass(frozen=True)
class SignatureScores:
    """Holds all that is concluded from a signature's scores in subjects with an outcome."""

    scoring: Scoring
    value: float | None  # r or the AUC; None if the score or the outcome does not vary
    interval: Interval | None
    p: float | None
    tested: Tested | None  # the permutations behind p; None if it comes from a t test


def adjusted_score(score: Array, y: Array, code: Array, columns: Array) -> Array:
    """Return the score less the covariates' effect, as fitted within each set and class.

    Slopes over both classes would also remove the part of the classes' difference that goes with
    the covariates. `columns` is (subjects, columns), and the others are (subjects,).
    """
    if not columns.size:
        return score
    slopes = left_inverse(centred_within(columns, codes(code, y))) @ score
    return np.asarray(score - columns @ slopes)


def ranking(scoring: Scoring, score: Array, kept: Array) -> float:
    """Return r or the AUC in the subjects whom `kept` marks, with all slopes fitted to them."""
    kind = scoring.data.kind
    y = scoring.y[kept]
    score = score[kept]
    code = codes(scoring.within.code[kept])
    columns = centred_within(scoring.within.columns[kept], code)
    if kind.is_binary:
        score = adjusted_score(score, y, code, columns)
    return kind.ranking_within(score, y, code, columns)[0]


def _half_width(scoring: Scoring, score: Array, sets: Array, seed: int) -> float:
    """Return Student's t times the jackknife's standard error, on the scale of the interval.

    Each of the `sets` is left out in turn. Sets of unequal size give t fewer degrees of freedom.
    """
    sets = sets_to_leave_out(sets, [seed, 5])
    sizes = np.bincount(sets)
    if len(sizes) < 2:
        return np.nan
    values = np.array([ranking(scoring, score, sets != left) for left in range(len(sizes))])
    if np.isnan(values).any():  # one set holds all of a class
        return np.nan
    on_scale = scale_of(scoring.data.kind.ranking_score, len(score)).forward(values)
    freedom = max(sizes.sum() ** 2 / (sizes @ sizes) - 1, 1)  # by Kish's effective number
    return jackknife_half_width(on_scale, sizes, most_freedom=freedom)


def _interval(scoring: Scoring, score: Array, value: float, seed: int) -> Interval | None:
    """Return the 95% interval over independent units, or over new sites if that is wider."""
    kind = scoring.data.kind
    jackknife = scoring.jackknife(refitted=False)
    half_width = _half_width(scoring, score, jackknife.unit, seed)
    if jackknife.site is not None:
        half_width = np.fmax(half_width, _half_width(scoring, score, jackknife.site, seed))
    if np.isnan(half_width):
        return None
    scale = scale_of(kind.ranking_score, len(score))
    low, high = scale.inverse(scale.forward(np.array(value)) + np.array([-half_width, half_width]))
    interval = (float(low), float(high))
    if not kind.is_binary:
        return interval
    return with_unseen_subjects(
        interval, value, jackknife.unit, kind.limiting_classes(scoring.y)["auc"]
    )


def score_signature(
    scoring: Scoring, score: Array, seed: int, n_permutations: int = PERMUTATIONS
) -> SignatureScores:
    """Relate the scored subjects' `score`, of shape (subjects,), to their outcome."""
    value = ranking(scoring, score, np.ones(len(score), dtype=bool))
    if np.isnan(value) or not varies(score):
        return SignatureScores(scoring, None, None, None, None)
    y = scoring.y
    covariates = scoring.within.covariates
    interval = _interval(scoring, score, value, seed)
    are_dependent = any(1 < sets.n_sets < len(y) for sets in scoring.design.columns.values())
    if covariates.size and scoring.data.kind.has_residuals and not are_dependent:
        # As for a model. Permutations err more often if the spread changes with a covariate.
        return SignatureScores(scoring, value, interval, partial_p(score, y, covariates), None)
    tested = correlation_test(score, y, covariates, scoring.design, y, seed, n_permutations)
    return SignatureScores(scoring, value, interval, tested.p, tested)
