"""Single subjects' predictions, which lead a report that has too few subjects to score."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from fsgl_cli.errors import counted, in_prose
from fsgl_cli.figures import COLOURS, literal, panels, rendered
from fsgl_cli.report.numbers import MINUS
from fsgl_cli.report.page import Page
from fsgl_cli.stored.model_folder import StoredModel
from fsgl_cli.text import shown

Row = Mapping[str, Any]  # of predictions.tsv

FEWEST_SCORED = 10  # with fewer subjects, a score of the model says next to nothing
MOST_DRAWN = 40


def subject_name(row: Row) -> str:
    """Return a row's ID, with its number in the table if the ID is repeated."""
    if "row" in row:
        return f"{row['participant_id']} (row {row['row']})"
    return str(row["participant_id"])


def is_known(value: Any) -> bool:
    """Return whether a cell of predictions.tsv has a value."""
    return isinstance(value, str) or (value is not None and not np.isnan(value))


def in_a_sentence(value: Any) -> str:
    """Return a cell as a sentence shows it. A negative number gets a true minus sign."""
    if isinstance(value, str) or value >= 0:
        return shown(value)
    return MINUS + shown(-value)


def _signed(value: float) -> str:
    return f"+{shown(value)}" if value > 0 else in_a_sentence(value)


def _target(model: StoredModel) -> str:
    """Return what is predicted, as in "age" or "change in age"."""
    if model.roles and model.roles.within_person and model.kind.has_residuals:
        return f"change in {model.kind.name}"
    return model.kind.name


def _interval_name(model: StoredModel) -> str:
    return f"{100 * model.coverage:g}% prediction interval"


def _uncertainty(row: Row, model: StoredModel) -> list[str]:
    """Return how sure one prediction is: its probability, its interval, both or neither."""
    parts = []
    if model.kind.is_binary:
        case, _ = model.kind.class_sizes(np.zeros(0))
        parts.append(f"probability of {case} {shown(row['probability'], 2)}")
    elif f"probability_{row['predicted']}" in row:
        parts.append(f"probability {shown(row['probability_' + row['predicted']], 2)}")
    if "lower" in row:
        ends = f"{in_a_sentence(row['lower'])} to {in_a_sentence(row['upper'])}"
        parts.append(f"{_interval_name(model)} {ends}")
    return parts


def _subject_sentence(row: Row, model: StoredModel) -> str:
    """Return one subject's prediction, and how it compares with what was observed."""
    text = f"{subject_name(row)}: the predicted {_target(model)} is "
    text += in_a_sentence(row["predicted"])
    if uncertainty := _uncertainty(row, model):
        text += f" ({'; '.join(uncertainty)})"
    if "predicted_diagnosis" in row:
        text += f", which gives the diagnosis {row['predicted_diagnosis']}"
    if is_known(row.get("observed")):
        text += f". The observed one is {in_a_sentence(row['observed'])}"
    if is_known(row.get("gap")):
        text += f", a gap of {_signed(row['gap'])}"
    if is_known(row.get("corrected_gap")):
        text += f", or {_signed(row['corrected_gap'])} once corrected for regression to the mean"
    return f"{text}."


def spread_in_words(values: Sequence[float]) -> str:
    """Return a phrase such as "runs from 21 to 70, with a median of 43"."""
    low, median, high = map(in_a_sentence, np.quantile(values, [0, 0.5, 1]))
    return f"runs from {low} to {high}, with a median of {median}"


def _group_sentence(rows: Sequence[Row], model: StoredModel) -> str:
    """Return the predictions of many subjects in one sentence."""
    opening = f"In {counted(len(rows), 'subject')}, the predicted {_target(model)}"
    predicted = [row["predicted"] for row in rows]
    if isinstance(predicted[0], str):
        counts = (f"{level} in {count:,}" for level, count in Counter(predicted).most_common())
        return f"{opening} is {in_prose(counts)}."
    text = f"{opening} {spread_in_words(predicted)}."
    if "lower" in rows[0]:
        width = np.median([row["upper"] - row["lower"] for row in rows])
        text += f" A subject's {_interval_name(model)} is typically {shown(width)} wide."
    return text


def why_unscored(n_known: int, outcome: str) -> str:
    """Return why there is no score, given the number of subjects whose outcome is known."""
    if not n_known:
        return (
            f"There is no observed '{outcome}' to score. If a table has it, name it in --outcome."
        )
    return (
        f"'{outcome}' is known for {counted(n_known, 'subject')}, and a score would need at least "
        f"{FEWEST_SCORED}."
    )


def gap_sentences(rows: Sequence[Row], model: StoredModel) -> list[str]:
    """Return what the gap's columns are, or why the corrected one is empty."""
    if "gap" not in rows[0]:
        return []
    if model.gap_trend is None:
        return [
            "There is no corrected gap, because this model has not learnt the gap's trend: it is "
            "of an earlier release, or was fitted without cross-validation. Fit it again with "
            "several lambdas, or with --calibrate."
        ]
    return [
        "The gap is the prediction minus the observed value. The corrected gap has lost the gap's "
        "trend with the observed value, as learnt in training. It uses that value, so it must not "
        "be scored as a prediction. To compare groups, use --by, and not a test of either column."
    ]


def summary(rows: Sequence[Row], model: StoredModel) -> list[str]:
    """Return the predictions in words: each subject's if they are few, and else their spread."""
    if len(rows) < FEWEST_SCORED:
        lines = [_subject_sentence(row, model) for row in rows]
    else:
        lines = [_group_sentence(rows, model)]
    if model.kind.has_residuals and not model.intervals:
        lines.append("This model has no prediction intervals. Fit it with --calibrate to get them.")
    return lines


def add_interval_figure(page: Page, rows: Sequence[Row], model: StoredModel) -> None:
    """Draw each subject's predicted score with its interval, unless they have none or are many."""
    if "lower" not in rows[0] or isinstance(rows[0]["lower"], str) or len(rows) > MOST_DRAWN:
        return
    figure, (axes,) = panels(height=1.1 + 0.22 * len(rows))
    places = np.arange(len(rows))
    lower = [row["lower"] for row in rows]
    upper = [row["upper"] for row in rows]
    axes.hlines(places, lower, upper, color=COLOURS[5], linewidth=4, label=_interval_name(model))
    axes.plot([row["predicted"] for row in rows], places, "o", color=COLOURS[0], label="Predicted")
    if "observed" in rows[0]:
        observed = [row["observed"] for row in rows]
        axes.plot(observed, places, "x", color=COLOURS[1], mew=2, label="Observed")
    axes.set_yticks(places, [literal(subject_name(row)) for row in rows])
    axes.set(xlabel=literal(_target(model)), ylim=(len(rows) - 0.4, -0.6))
    figure.legend(loc="outside upper center", ncols=3, frameon=False)
    page.figure(
        "individuals",
        rendered(figure),
        f"Each subject's prediction. Such intervals hold {100 * model.coverage:g}% of subjects who "
        "are like those of training, on average over all of them.",
    )
