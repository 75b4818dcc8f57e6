"""Figures of predictions: against what was observed, as ROC curves, and their calibration."""

import json
from dataclasses import dataclass
from itertools import product

import numpy as np

from fsgl_cli.arrays import Array
from fsgl_cli.design.grouping import Grouping, centred_within
from fsgl_cli.figures import rendered
from fsgl_cli.model.levels import TwoLevels
from fsgl_cli.model.outcomes import OutcomeKind
from fsgl_cli.model.outcomes.panels import Calibration, Confusion, Panel, Roc, Scatter
from fsgl_cli.report.blocks import Role
from fsgl_cli.report.page import Page
from fsgl_cli.report.prediction_figure import (
    STORED_PREDICTIONS,
    CalibrationPlot,
    Classified,
    ConfusionPlot,
    PredictionFigure,
    PredictionPlot,
    RocCurve,
    RocPlot,
    ScatterPlot,
    draw_predictions,
)
from fsgl_cli.report.serialization import to_json

SUBJECTS_PER_BIN = 10  # of a calibration plot
MOST_BINS = 10


@dataclass(frozen=True)
class Scored:
    """The predictions that a figure shows.

    Arrays are (subjects,). With several classes, predictions are (classes, subjects). `signed` and
    `ranked` may be (repeats, subjects), so that a ROC curve's area is the repeats' mean AUC.
    """

    kind: OutcomeKind
    predicted: Array
    observed: Array  # NaN where unknown
    without: Array | None  # what the covariates alone predict, if there are any
    diagnosis: TwoLevels | None
    case: Array | None  # 1 with the diagnosis, 0 without, and NaN where unknown
    signed: Array | None  # the score, rising towards the diagnosis
    within: Grouping | None = None  # the sites or people within which subjects are compared
    ranked: tuple[Array, Array] | None = None  # `predicted` and `without` as the AUC takes them
    sites: Grouping | None = None  # which a scatter plot marks
    covariates: tuple[str, ...] = ()  # their names, for the caption


def _roc_curve(score: Array, case: Array, within: Grouping | None) -> RocCurve | None:
    """Return the false and the true positive rates, or None if no set has both classes.

    Over sets and repeats it is their mean curve, weighted by size, whose area is their mean AUC.
    """
    from sklearn.metrics import roc_curve  # slow to import, and only classes need it

    sets = [~np.isnan(case)]
    if within:
        sets = [within.code == code for code in range(within.n_sets)]
    sets = [members for members in sets if np.ptp(case[members]) > 0]
    if not sets:
        return None
    parts = list(product(np.atleast_2d(score), sets))
    curves = [roc_curve(case[members], repeat[members])[:2] for repeat, members in parts]
    if len(curves) == 1:
        return RocCurve(*(rates.tolist() for rates in curves[0]))
    rises = np.unique(np.concatenate([false_rate for false_rate, _ in curves]))
    false_rate = np.column_stack([rises - 1e-9, rises + 1e-9]).ravel()[1:]  # both sides of each
    true_rates = [np.interp(false_rate, *curve) for curve in curves]
    true_rate = np.average(true_rates, axis=0, weights=[members.sum() for _, members in parts])
    return RocCurve([0.0, *false_rate.tolist()], [0.0, *true_rate.tolist()])


def _roc_plot(panel: Roc, within: Grouping | None) -> RocPlot:
    averaged = f" (the mean of each {within.name}'s own)" if within else ""
    if len(np.atleast_2d(panel.score)) > 1:
        averaged += ", averaged over all repeats"
    return RocPlot(
        description=f"the ROC curve of {panel.levels.column}{averaged}",
        case=f"{panel.levels.column} = {panel.levels.positive}",
        within=within.name if within else None,
        curve=_roc_curve(panel.score, panel.case, within),
        without=None if panel.without is None else _roc_curve(panel.without, panel.case, within),
    )


def _calibration_plot(panel: Calibration) -> CalibrationPlot:
    from sklearn.calibration import calibration_curve

    n_bins = min(MOST_BINS, max(1, len(panel.case) // SUBJECTS_PER_BIN))
    share, probability = calibration_curve(
        panel.case, panel.probability, pos_label=1, n_bins=n_bins, strategy="quantile"
    )
    return CalibrationPlot("calibration", probability.tolist(), share.tolist())


def _scatter_plot(panel: Scatter, scored: Scored, rows: Array) -> ScatterPlot:
    """Return the scatter plot of the subjects in these `rows`, with their sites and diagnoses."""
    observed = panel.observed
    predicted = panel.predicted
    target = panel.target
    centred = ""
    if scored.within:
        within = scored.within.take(rows)
        observed = centred_within(observed, within.code)
        predicted = centred_within(predicted, within.code)
        target += f", within {within.name}"
        centred = f", each less the mean of its {within.name}"
    sites = None
    if scored.sites and (grouping := scored.sites.take(rows)).n_sets > 1:
        sites = Classified(grouping.name, grouping.set_names, grouping.code.tolist())
    diagnosis = None
    if scored.diagnosis and scored.case is not None:
        names = [scored.diagnosis.negative, scored.diagnosis.positive, "no diagnosis"]
        code = np.nan_to_num(scored.case[rows], nan=2).astype(int)
        diagnosis = Classified(scored.diagnosis.column, names, code.tolist())
    description = f"predicted against observed scores{centred} (the dotted line is equality)"
    return ScatterPlot(description, target, observed.tolist(), predicted.tolist(), sites, diagnosis)


def _plot_of(panel: Panel, scored: Scored, members: Array) -> PredictionPlot:
    """Return what is drawn of a panel, whose subjects are those in the (subjects,) mask."""
    rows = np.flatnonzero(members)
    match panel:
        case Scatter():
            return _scatter_plot(panel, scored, rows)
        case Roc():
            return _roc_plot(panel, scored.within.take(rows) if scored.within else None)
        case Calibration():
            return _calibration_plot(panel)
        case Confusion():
            description = "the confusion matrix (shaded by the share of each observed class)"
            levels = panel.levels
            return ConfusionPlot(
                description, levels.column, [*levels.levels], panel.counts.tolist()
            )


def _outcome_panels(scored: Scored, known: Array) -> list[Panel]:
    """Return the outcome kind's panels, for the subjects in the (subjects,) mask `known`."""
    if not known.any():
        return []
    without = None if scored.without is None else scored.without[..., known]
    contents = scored.kind.panels(scored.predicted[..., known], scored.observed[known], without)
    first = contents[0]
    if scored.ranked and isinstance(first, Roc):  # so that the curve's area is the reported AUC
        score, score_without = scored.ranked
        contents[0] = Roc(
            score, first.case, first.levels, None if without is None else score_without
        )
    return contents


def add_prediction_figure(
    page: Page, name: str, scored: Scored, subjects: str, title: str = ""
) -> PredictionFigure:
    """Add a figure of the predictions, and return it. `subjects` says in the caption whose."""
    known = ~np.isnan(scored.observed)
    plots = [_plot_of(panel, scored, known) for panel in _outcome_panels(scored, known)]
    if scored.diagnosis and scored.signed is not None and scored.case is not None:
        diagnosed = ~np.isnan(scored.case)
        roc = Roc(scored.signed[..., diagnosed], scored.case[diagnosed], scored.diagnosis)
        plots.append(_plot_of(roc, scored, diagnosed))
    are_adjusted = not scored.kind.predictions_include_covariates
    contents = PredictionFigure(title, subjects, plots, scored.covariates, are_adjusted)
    if plots:
        page.figure(name, rendered(draw_predictions(contents)), contents.caption, Role.PREDICTIONS)
    return contents


def keep_for_plot(page: Page, contents: PredictionFigure) -> None:
    """Store a figure of predictions with the page, so that `plot` can draw it again."""
    page.files[STORED_PREDICTIONS] = json.dumps(to_json(contents)).encode()
