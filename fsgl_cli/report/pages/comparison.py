"""The report of `compare`."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from fsgl_cli.errors import listing
from fsgl_cli.figures import COLOURS, literal, panels, rendered
from fsgl_cli.inference.held_out import HeldOut
from fsgl_cli.model.outcomes import OutcomeKind
from fsgl_cli.model.tuning.cross_validation import Curve
from fsgl_cli.options.commands import Compare
from fsgl_cli.report.blocks import Topic
from fsgl_cli.report.caution_rules import held_out_cautions
from fsgl_cli.report.cautions import Caution, caution_sentences
from fsgl_cli.report.methods import design_methods, model_methods, short_statements
from fsgl_cli.report.methods.record import Compared, MethodsRecord
from fsgl_cli.report.methods.statements import Statement, statement
from fsgl_cli.report.numbers import percent_cell, percent_or_none
from fsgl_cli.report.page import Page
from fsgl_cli.report.pages.fit import draw_curves
from fsgl_cli.report.results import Performance
from fsgl_cli.report.sections import headline
from fsgl_cli.report.sections.maps import (
    add_how_to_read,
    add_layer_figures,
    signed_style,
    titled_layers,
)
from fsgl_cli.report.sections.scores import SCORE_HEADINGS, WITHOUT_MAPS, heading_of_p
from fsgl_cli.spaces.base import Painter
from fsgl_cli.spaces.features import Features
from fsgl_cli.stored.software import software
from fsgl_cli.text import shown

Row = dict[str, Any]  # of comparison.tsv
LAMBDA_SCALE = (
    "Every lambda is on fsgl's scale, where the loss is summed over subjects; glmnet's, and the "
    "paper's for ridge and the elastic net, is not."
)
TRAIN_P = (
    "Training scores are of the subjects that each model was fitted to, so train_p in that file "
    "has no meaning; it is kept only to match the paper's table."
)
TIMES = (
    "Seconds are processor time for tuning and the final fit, without reading and preparing the "
    "maps, and without the nested fits that size a peer's predictions."
)
PAIRED = (
    "Both methods are scored in the same bootstrap samples, so an interval here can exclude 0 "
    "although the two methods' own intervals overlap. The intervals hold for these fitted models, "
    "not for other training subjects, and are not corrected for the number of methods. With a "
    "skewed outcome they can understate a difference, which may rest on a few extreme subjects."
)
PEER_NAMES = {"graph-net": "GraphNet", "tv-l1": "TV-L1", "frem": "FREM"}


class _Tested(NamedTuple):
    """A method that could be fitted, and so has scores in the test set."""

    row: Row
    held_out: HeldOut


class _ForestPanel(NamedTuple):
    """One panel of a forest plot."""

    score: str  # its column in comparison.tsv, without "test_"
    label: str
    reference: float | None  # where its dashed line is


def _with_interval(row: Row, score: str) -> str | None:
    """Return a test score for a table's cell, with its interval in brackets."""
    value = row.get(f"test_{score}")
    if value is None or np.isnan(value):
        return None
    low, high = row.get(f"test_{score}_low"), row.get(f"test_{score}_high")
    return f"{shown(value)} ({shown(low)} to {shown(high)})"


def _score_name(score: str, sites: str | None) -> str:
    """Return a score's heading. `sites` is the column that it is pooled over, if there is one."""
    return f"Pooled {SCORE_HEADINGS[score]}" if sites else SCORE_HEADINGS[score]


def _test_headings(kind: OutcomeKind, ridge: HeldOut) -> dict[str, str]:
    sites = ridge.within["column"]
    headings = {"method": "Method", "removed": "Error removed (95% interval)"}
    if sites:
        headings["ranking"] = f"{SCORE_HEADINGS[kind.ranking_score]} within each {sites}"
    for score in kind.main_scores:
        headings[score] = f"{_score_name(score, sites)} (95% interval)"
    if ridge.scores.get("partial_p") is not None:
        headings["test_partial_p"] = "p given the covariates"
    else:
        headings["test_p"] = heading_of_p(ridge)
    if "auc" not in kind.main_scores:  # these are of a diagnosis
        headings["test_auc_within_sites"] = "AUC within sites"
        headings["test_auc"] = "AUC"
    return headings


def _add_test_table(page: Page, tested: list[_Tested], kind: OutcomeKind) -> None:
    ridge = tested[0].held_out
    rows = []
    for row, held_out in tested:
        cells = row | {score: _with_interval(row, score) for score in kind.main_scores}
        low, high = held_out.headline.interval or (None, None)
        cells["removed"] = percent_cell(held_out.headline.error_removed, low, high)
        cells["ranking"] = held_out.headline.value
        rows.append(cells)
    without = {score: shown(ridge.without_images[score]) for score in kind.main_scores}
    rows.append({"method": WITHOUT_MAPS, **without})
    page.table(
        rows,
        _test_headings(kind, ridge),
        "All methods in the test subjects (comparison.tsv). "
        "Picking a method by its test score would be optimistic.",
    )


def _forest_plot(rows: list[Row], contents: list[_ForestPanel]) -> Mapping[str, bytes]:
    """Return a figure of each method's scores with their intervals."""
    figure, all_axes = panels(len(contents), height=0.8 + 0.3 * len(rows))
    places = range(len(rows))
    for axes, panel in zip(all_axes, contents, strict=True):
        value, low, high = (
            np.array([row[f"test_{panel.score}{suffix}"] for row in rows], float)
            for suffix in ("", "_low", "_high")
        )
        if panel.reference is not None:
            axes.axvline(panel.reference, color=COLOURS[1], linestyle="--")
        axes.hlines(places, low, high, COLOURS[7])
        axes.plot(value, places, "o", color=COLOURS[0])
        axes.set(xlabel=literal(panel.label), yticks=[], ylim=(len(rows) - 0.5, -0.5))
        axes.locator_params("x", nbins=8 // len(contents) + 2)
    all_axes[0].set_yticks(places, [row["method"] for row in rows])
    return rendered(figure)


def _add_test_section(page: Page, tested: list[_Tested], kind: OutcomeKind) -> None:
    ridge = tested[0].held_out
    page.section("Comparison", Topic.COMPARISON)
    _add_test_table(page, tested, kind)
    contents = [
        _ForestPanel(score, _score_name(score, ridge.within["column"]), ridge.without_images[score])
        for score in kind.main_scores
    ]
    page.figure(
        "comparison",
        _forest_plot([method.row for method in tested], contents),
        "Test scores with 95% intervals. A dashed line is the model without images.",
    )


def _add_difference_section(
    page: Page, rows: list[Row], kind: OutcomeKind, sites: str | None
) -> None:
    """Add each method's paired differences from ridge, which is the first of the rows."""
    page.section("Differences from ridge")
    error = kind.error_score
    names = {}
    if sites:
        names[f"within_{error}_minus_ridge"] = f"{SCORE_HEADINGS[error]} within each {sites}"
    for score in (error, *kind.main_scores):
        names[f"{score}_minus_ridge"] = _score_name(score, sites)
    headings = {
        "method": "Method",
        **{score: f"{name} minus ridge's (95% interval)" for score, name in names.items()},
        "seconds": "Seconds",
        "note": "Why it has no scores",
    }
    caption = f"Paired differences in the test subjects. {PAIRED}"
    if "seconds" in rows[0]:
        caption += f" {TIMES}"
    cells = [row | {score: _with_interval(row, score) for score in names} for row in rows]
    page.table(cells, headings, caption)
    contents = [_ForestPanel(score, f"{name}\nminus ridge's", 0.0) for score, name in names.items()]
    page.figure(
        "comparison_differences",
        _forest_plot([row for row in rows[1:] if not row.get("note")], contents),
        "Paired differences with 95% intervals. The dashed line is ridge; in the first panel, a "
        "method to its left has the lower error.",
    )


def _add_training_table(page: Page, tested: list[_Tested], kind: OutcomeKind) -> None:
    headings = {
        "method": "Method",
        "alpha": "alpha",
        "gamma": "gamma",
        "lambda": "lambda",
        "cv_error": "CV error",
        **{f"train_{score}": f"Train {SCORE_HEADINGS[score]}" for score in kind.main_scores},
    }
    rows = [dict(method.row) for method in tested]
    for row in rows:
        if row.get("cv_optimistic"):
            row["cv_error"] = f"{shown(row['cv_error'])} (optimistic)"
    caption = f"All methods in the training subjects (comparison.tsv). {TRAIN_P} {LAMBDA_SCALE}"
    page.table(rows, headings, caption)


def _add_curve_figure(page: Page, curves: list[Curve], kind: OutcomeKind) -> None:
    figure, (axes,) = panels()
    draw_curves(axes, curves, [curve.method.name for curve in curves], kind)
    figure.legend(loc="outside right upper", frameon=False)
    caption = "Cross-validated error along each method's path (cv.tsv)."
    page.figure("comparison_curves", rendered(figure), caption)


def _add_coefficient_figures(
    page: Page, painter: Painter, features: Features, compared: list[Compared]
) -> None:
    layers = []
    weights = []  # each method has an equal say in which slices are shown
    for row, held_out, coef in compared:
        if held_out and coef is not None:
            layers += titled_layers(row["method"], features, coef)
            weights.append(np.abs(coef) / (np.abs(coef).sum() or 1))
    focus = features.overlaid(np.sum(weights, axis=0))
    add_how_to_read(page, features)
    style = signed_style(layers)
    add_layer_figures(page, painter, "comparison_maps", layers, style, focus, "Coefficients.")


def _ridge_sentence(best: Row, ridge: HeldOut, kind: OutcomeKind) -> str:
    """Return how ridge did, and how it compares with the best method."""
    error = f"within_{kind.error_score}" if ridge.within["column"] else kind.error_score
    low, high = best[f"test_{error}_minus_ridge_low"], best[f"test_{error}_minus_ridge_high"]
    if high < 0:
        verdict = "clearly worse"
    elif low > 0:
        verdict = "clearly better"
    else:
        verdict = "not clearly different"
    share = percent_or_none(ridge.headline.error_removed or 0)
    return f"Ridge regression removed {share}, and a paired comparison finds it {verdict}."


def _summary(tested: list[_Tested], kind: OutcomeKind, warned: list[Caution]) -> list[str]:
    """Return the test set's result for the method that was best in cross-validation."""
    # An optimistic error would always win, so it does not compete; peers have none.
    competing = [
        method for method in tested if "cv_error" in method.row and not method.row["cv_optimistic"]
    ]
    best = min(competing, key=lambda method: method.row["cv_error"])
    held_out = best.held_out
    cautions = warned + held_out_cautions(held_out)
    result = Performance.of(held_out.scoring, held_out.headline, cautions, is_test_set=True)
    predictor = f"the best of {len(competing)} methods in cross-validation, {best.row['method']},"
    lines = [headline.result_sentence(result, predictor)]
    ridge = tested[0]
    if best is not ridge:
        lines.append(_ridge_sentence(best.row, ridge.held_out, kind))
    return lines + caution_sentences(result.cautions)


def _peer_methods(tested: list[_Tested], kind: OutcomeKind) -> list[Statement]:
    peers = [PEER_NAMES[row["method"]] for row, _ in tested if row["method"] in PEER_NAMES]
    if not peers:
        return []
    return [
        statement(
            "peers",
            "Decoders of nilearn {version} (Abraham et al. 2014; {peers}) were fitted with their "
            "default settings to the same prepared features and tuning folds.",
            version=software()["nilearn"],
            peers=listing(peers),
        ),
        statement(
            "peer_predictions",
            "Each decoder's score was turned into a prediction by {regression} regression on its "
            "out-of-fold values, from nested folds of the training subjects.",
            regression=kind.words.regression,
        ),
    ]


def _methods(
    tested: list[_Tested], n_folds: int, record: MethodsRecord, options: Compare
) -> list[Statement]:
    ridge = tested[0].held_out
    statements = [
        *model_methods.model(record),
        *model_methods.tuning(record, design_methods.folds(record.data, n_folds)),
        statement(
            "comparison",
            "Plain and adaptive fits at each pair were compared with ridge and an elastic net (L1 "
            "share 0.01), tuned on the same folds, in {n_test} test subjects.",
            n_test=ridge.scores["n"],
        ),
    ]
    if record.spec.blend:
        statements.append(
            statement(
                "blend_of_plain_fits",
                "{blend} Its members were the plain fits.",
                blend=model_methods.blend(record).text,
            )
        )
    if record.spec.calibrate:
        statements.append(model_methods.calibration(record))
        statements.append(statement("all_calibrated", "Every method was calibrated in this way."))
    return [
        *statements,
        *model_methods.class_threshold(options.threshold),
        *_peer_methods(tested, record.data.kind),
        *design_methods.held_out_scoring(ridge, options.resamples),
        statement(
            "paired_differences", "Differences from ridge were taken within each bootstrap sample."
        ),
    ]


def compare_page(
    compared: list[Compared],
    curves: list[Curve],
    record: MethodsRecord,
    options: Compare,
    warned: list[Caution],
) -> Page:
    """Return the report of `compare`. Ridge must be the first of the `compared` methods."""
    kind = record.data.kind
    ridge = compared[0].held_out
    assert ridge is not None
    tested = [_Tested(row, held_out) for row, held_out, _ in compared if held_out]
    page = Page(f"Methods compared on {options.outcome}", _summary(tested, kind, warned))
    _add_test_section(page, tested, kind)
    _add_difference_section(page, [method.row for method in compared], kind, ridge.within["column"])
    page.section("Tuning and maps")
    _add_training_table(page, tested, kind)
    _add_curve_figure(page, curves, kind)
    painter = record.features.union.painter(options.background)
    _add_coefficient_figures(page, painter, record.features, compared)
    page.add_methods(_methods(tested, len(curves[0].fold_sizes), record, options))
    page.subjects = record.sources.subjects
    page.short_methods = [
        *short_statements.model(record, options.threshold),
        short_statements.comparison(len(ridge.scoring.rows)),
        *short_statements.main_score(ridge.scoring),
    ]
    return page
