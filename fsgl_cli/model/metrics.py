"""Scores of predictions. One that is undefined, like r for a constant prediction, is None."""

from dataclasses import dataclass

import numpy as np
from scipy.special import betainc, expit

from fsgl_cli.arrays import Array

Scores = dict[str, float | None]


def errors(predicted: Array, observed: Array, logistic: bool) -> Array:
    """Each subject's squared error, or deviance from log odds."""
    if logistic:
        return np.asarray(2 * np.logaddexp(0.0, (1 - 2 * observed) * predicted))
    return np.asarray((observed - predicted) ** 2)


def _varies(values: Array) -> bool:
    return bool(np.ptp(values) > 1e-12 * np.abs(values).max())


def regression_scores(predicted: Array, observed: Array) -> Scores:
    n, error = len(observed), observed - predicted
    mse = float(np.mean(error**2))
    r = p = None
    if n > 2 and _varies(predicted) and _varies(observed):
        r = float(np.corrcoef(predicted, observed)[0, 1])
        p = float(betainc(n / 2 - 1, 0.5, max(1 - r * r, 0.0)))
    r2 = 1 - mse / float(observed.var()) if _varies(observed) else None
    return {"n": n, "mse": mse, "mae": float(np.abs(error).mean()), "r": r, "p": p, "r2": r2}


def auc(score: Array, case: Array) -> float | None:
    cases, controls = score[case == 1], np.sort(score[case == 0])
    if not len(cases) or not len(controls):
        return None
    below = np.searchsorted(controls, cases, "left") + np.searchsorted(controls, cases, "right")
    return float(below.mean() / (2 * len(controls)))


def decision_scores(called: Array, case: Array) -> Scores:
    right = called == (case == 1)
    sensitivity, specificity = (
        float(right[case == level].mean()) if (case == level).any() else None for level in (1, 0)
    )
    balanced = (
        None if sensitivity is None or specificity is None else (sensitivity + specificity) / 2
    )
    return {
        "accuracy": float(right.mean()),
        "balanced_accuracy": balanced,
        "sensitivity": sensitivity,
        "specificity": specificity,
    }


def classification_scores(log_odds: Array, case: Array) -> Scores:
    return {
        "n": len(case),
        "auc": auc(log_odds, case),
        **decision_scores(log_odds > 0, case),
        "brier": float(np.mean((expit(log_odds) - case) ** 2)),
        "deviance": float(errors(log_odds, case, True).mean()),
    }


def scores(predicted: Array, observed: Array, logistic: bool) -> Scores:
    return (classification_scores if logistic else regression_scores)(predicted, observed)


def bootstrap_intervals(
    predicted: Array, observed: Array, logistic: bool, draws: list[Array]
) -> dict[str, tuple[float, float]]:
    """95% percentile intervals of each score over resampled subjects; NaN if it has no value."""
    found = [scores(predicted[rows], observed[rows], logistic) for rows in draws]
    intervals = {}
    for name in (name for name in found[0] if name not in ("n", "p")):
        values = [value for draw in found if (value := draw[name]) is not None]
        low, high = np.percentile(values or [np.nan], [2.5, 97.5])
        intervals[name] = (float(low), float(high))
    return intervals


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


def diagnosis_scores(signed: Array, called: Array, case: Array) -> Scores:
    known = ~np.isnan(case)
    return {
        "n_diagnosed": int(known.sum()),
        "auc": auc(signed[known], case[known]),
        **decision_scores(called[known], case[known]),
    }
