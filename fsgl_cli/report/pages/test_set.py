"""The report of `predict`."""

from typing import Any, NamedTuple

from fsgl_cli import defaults
from fsgl_cli.design.study_design import StudyDesign
from fsgl_cli.errors import in_prose
from fsgl_cli.inference.confounds import ConfoundCheck
from fsgl_cli.inference.held_out import HeldOut
from fsgl_cli.model.map_profile import MapCheck
from fsgl_cli.report.methods import model_methods
from fsgl_cli.report.page import Page
from fsgl_cli.report.sections.calibration import agreement_table, subgroup_section
from fsgl_cli.report.sections.confounds import confound_section, confounded
from fsgl_cli.report.sections.headline import answer, sentence, who
from fsgl_cli.report.sections.held_out import cautions, how_scored, p_heading
from fsgl_cli.report.sections.map_checks import map_check_section
from fsgl_cli.report.sections.maps import coefficient_section
from fsgl_cli.report.sections.predictions import Scored, prediction_figure
from fsgl_cli.report.sections.scores import (
    NO_IMAGES,
    WITH_IMAGES,
    of_diagnosis,
    pooled_caption,
    score_table,
    site_table,
)
from fsgl_cli.stored.model_folder import StoredModel
from fsgl_cli.text import shown


def _score_tables(page: Page, scores: dict[str, Any], held_out: HeldOut) -> None:
    site_table(page, held_out.sites)
    limits = scores["intervals"].items()
    models = {
        WITH_IMAGES: scores,
        "95% interval": {name: " to ".join(map(shown, ends)) for name, ends in limits},
        NO_IMAGES: held_out.without_images,
    }
    score_table(page, models, pooled_caption(held_out.scoring), p_heading(held_out))
    agreement_table(page, scores["calibration"])


class PredictFindings(NamedTuple):
    model: StoredModel
    rows: list[dict[str, Any]]
    scored: Scored
    scores: dict[str, Any]
    held_out: HeldOut | None
    confounds: list[ConfoundCheck]
    map_checks: dict[str, MapCheck]
    design: StudyDesign
    unscored: list[str]  # the summary if there is nothing to score
    subgroups: list[dict[str, Any]]


def predict_page(findings: PredictFindings) -> Page:
    model, rows, scored, scores, held_out, confounds, map_checks, design, unscored, subgroups = (
        findings
    )
    page = Page(f"Predictions of {model.kind.name}")
    page.section("Predictions")
    if held_out:
        first = sentence(held_out.scoring, held_out.headline, role="a test set of ")
        empty = [f"the model selected no {model.features.words.features}"] * (not model.coef.any())
        page.summary = [first, *cautions(held_out, [*empty, *confounded(confounds)])]
        answer(page, held_out.scoring, held_out.headline)
        for line in of_diagnosis(scores):
            page.text(line)
    else:
        page.summary = of_diagnosis(scores) or unscored
    if scores:
        with page.about("predictions"):
            prediction_figure(page, "predictions", scored, "these subjects together")
    if held_out:
        _score_tables(page, scores, held_out)
    elif scores:
        score_table(page, {WITH_IMAGES: scores}, "Scores (metrics.json).")
    page.table(
        rows, {key: key.replace("_", " ") for key in rows[0]}, "Each subject (predictions.tsv)."
    )
    coefficient_section(page, model.features.union.painter(), model.features, model.coef)
    combat = "combat" in model.linear.preparation.steps
    learnt = ["harmonisation (at the sites that it knew)"] * combat
    learnt += ["covariate effects"] * bool(model.linear.preparation.codings)
    learnt += ["calibration curve"] * bool(model.intervals)
    page.methods = [
        f"The fitted model (Beer et al. 2019) was applied to {who(design, len(rows))}, with "
        f"the {in_prose(['scaling', *learnt])} learnt from its {model.facts['n_subjects']} "
        f"training {'scans' if design.person else 'subjects'}.",
        *["Each person's maps were centred on their mean over that person's scans."]
        * bool(model.roles and model.roles.within_person),
        *[model_methods.intervals(model.coverage)] * bool(model.intervals),
        *model_methods.class_threshold(model.class_threshold),
        *([model_methods.THRESHOLD] if model.threshold else []),
    ]
    if held_out:
        page.methods += how_scored(held_out, defaults.RESAMPLES)
    subgroup_section(page, subgroups, "Subgroups in the test set")
    with page.about("doubt"):
        confound_section(page, confounds, "Confounds in the test set")
    map_check_section(page, map_checks, "New subjects' maps")
    return page
