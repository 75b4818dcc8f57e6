"""The report of `predict`."""

from typing import Any

import numpy as np

from fsgl_cli.errors import counted
from fsgl_cli.inference.confounds import ConfoundCheck
from fsgl_cli.inference.held_out import DEFAULT_RESAMPLES, HeldOut
from fsgl_cli.report import methods
from fsgl_cli.report.confounds import confound_section
from fsgl_cli.report.held_out import caveats, how_scored, images_gain, p_heading
from fsgl_cli.report.maps import coefficient_section
from fsgl_cli.report.page import Page
from fsgl_cli.report.predictions import Scored, prediction_figure
from fsgl_cli.report.scores import (
    NO_IMAGES,
    SCORE_HEADINGS,
    WITH_IMAGES,
    capitalised,
    in_words,
)
from fsgl_cli.stored.model_folder import StoredModel
from fsgl_cli.text import shown


def _summary(scored: Scored, scores: dict[str, Any], held_out: HeldOut | None) -> list[str]:
    n_rows = scores.get("n", scores.get("n_diagnosed", 0))
    opening = f"In {methods.head_count(n_rows, held_out.units if held_out else None)}, "
    if held_out is None:
        return [opening + in_words(scored.kind, scores, None)]
    adjusted, without = scored.without is not None, held_out.without_images
    added, *more = images_gain(scored.kind, held_out, adjusted)
    plain = in_words(scored.kind, scores, without if adjusted else None)
    if held_out.within["column"]:
        return [opening + added, *more, *caveats(held_out)]
    key = scored.kind.ranking_score
    low, high = held_out.intervals.get(key, (np.nan, np.nan))
    if not np.isnan(low):
        ends = f"{shown(low)} to {shown(high)}"
        plain += f" The 95% interval of the model's {SCORE_HEADINGS[key]} is {ends}."
    first, second = (added, plain) if adjusted else (plain, added)
    return [opening + first, capitalised(second), *caveats(held_out)]


def predict_page(
    model: StoredModel,
    rows: list[dict[str, Any]],
    scored: Scored,
    scores: dict[str, Any],
    held_out: HeldOut | None,
    confounds: list[ConfoundCheck],
) -> Page:
    page = Page(f"Predictions of {model.kind.name}")
    page.section("Predictions")
    if scores:
        page.summary = _summary(scored, scores, held_out)
        prediction_figure(page, "predictions", scored, "these subjects together")
        both = [{"model": WITH_IMAGES} | scores]
        both += [{"model": NO_IMAGES} | held_out.without_images] if held_out else []
        pooled = ", pooled over all subjects" * bool(held_out and held_out.within["column"])
        headings = SCORE_HEADINGS | {"p": p_heading(held_out)}
        page.table(both, headings, f"Scores{pooled} (metrics.json).")
    page.table(rows, {key: key for key in rows[0]}, "Each subject (predictions.tsv).")
    coefficient_section(page, model.features.union.painter(), model.features, model.coef)
    learnt = ["harmonisation"] * ("combat" in model.linear.preparation.steps)
    learnt += ["covariate effects"] * bool(model.linear.preparation.codings)
    page.methods = [
        f"The fitted model (Beer et al. 2019) was applied to {counted(len(rows), 'subject')}, with "
        f"the {' and '.join(['scaling', *learnt])} of its {model.facts['n_subjects']} training "
        "subjects.",
        *([methods.THRESHOLD] if model.threshold else []),
    ]
    if held_out:
        page.methods += how_scored(held_out, scored.without is not None, DEFAULT_RESAMPLES)
    confound_section(page, confounds, "Confounds in the test set")
    return page
