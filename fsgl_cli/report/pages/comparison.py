"""The report of `compare`."""

from typing import Any

import numpy as np

from fsgl_cli.errors import listing
from fsgl_cli.figures import COLOURS, literal, panels, rendered
from fsgl_cli.inference.held_out import HeldOut
from fsgl_cli.model.outcomes import OutcomeKind
from fsgl_cli.model.tuning.cross_validation import Curve
from fsgl_cli.options.commands import Compare
from fsgl_cli.report.methods import design_methods, model_methods
from fsgl_cli.report.methods.record import Compared, MethodsRecord
from fsgl_cli.report.page import Page
from fsgl_cli.report.pages.fit import draw_curves
from fsgl_cli.report.sections.headline import percent, sentence
from fsgl_cli.report.sections.held_out import cautions, how_scored, p_heading
from fsgl_cli.report.sections.maps import figures, titled
from fsgl_cli.report.sections.scores import NO_IMAGES, SCORE_HEADINGS
from fsgl_cli.stored.software import software
from fsgl_cli.text import shown

Row = dict[str, Any]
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
ENDS = ("", "_low", "_high")


def _with_interval(row: Row, key: str) -> str | None:
    value, low, high = (row.get(f"test_{key}{end}") for end in ENDS)
    if value is None or np.isnan(value):
        return None
    return f"{shown(value)} ({shown(low)} to {shown(high)})"


def _name(key: str, sites: str | None) -> str:
    return "Pooled " * bool(sites) + SCORE_HEADINGS[key]


def _removed(found: HeldOut | None) -> str | None:
    if found is None or (share := found.headline.error_removed) is None:
        return None
    ends = " to ".join(map(percent, found.headline.interval or ()))
    return f"{percent(share)}%" + f" ({ends}%)" * bool(ends)


def _test_table(page: Page, scored: list[Compared], kind: OutcomeKind, first: HeldOut) -> None:
    main, sites, ranking = kind.main_scores, first.within["column"], kind.ranking_score
    headings = {"method": "Method", "removed": "Error removed (95% interval)"}
    if sites:
        headings["ranking"] = f"{SCORE_HEADINGS[ranking]} within each {sites}"
    headings |= {key: f"{_name(key, sites)} (95% interval)" for key in main}
    has_partial = first.scores.get("partial_p") is not None
    headings |= (
        {"test_partial_p": "p given the covariates"}
        if has_partial
        else {"test_p": p_heading(first)}
    )
    if "auc" not in main:
        headings |= {"test_auc_within_sites": "AUC within sites", "test_auc": "AUC"}
    written = [
        row
        | {key: _with_interval(row, key) for key in main}
        | {"removed": _removed(found), "ranking": found and found.headline.value}
        for row, found, _ in scored
    ]
    written.append({"method": NO_IMAGES} | {key: shown(first.without_images[key]) for key in main})
    page.table(
        written,
        headings,
        "All methods in the test subjects (comparison.tsv). "
        "Picking a method by its test score would be optimistic.",
    )


def _training_table(page: Page, rows: list[Row], main: tuple[str, str]) -> None:
    headings = {"method": "Method", **{k: k for k in ("alpha", "gamma", "lambda")}}
    headings |= {"cv_error": "CV error"}
    headings |= {f"train_{key}": f"Train {SCORE_HEADINGS[key]}" for key in main}
    written = [
        row | {"cv_error": f"{shown(row['cv_error'])} (optimistic)"}
        if row.get("cv_optimistic")
        else row
        for row in rows
    ]
    caption = f"All methods in the training subjects (comparison.tsv). {TRAIN_P} {LAMBDA_SCALE}"
    page.table(written, headings, caption)


def _forest(rows: list[Row], columns: dict[str, tuple[str, float | None]]) -> Any:
    """A panel for each of the `columns`, with its label and the place of its dashed line."""
    figure, axes = panels(len(columns), height=0.8 + 0.3 * len(rows))
    for panel, (key, (label, line)) in zip(axes, columns.items(), strict=True):
        value, low, high = (np.array([r[f"test_{key}{end}"] for r in rows], float) for end in ENDS)
        if line is not None:
            panel.axvline(line, color=COLOURS[1], linestyle="--")
        panel.hlines(range(len(rows)), low, high, COLOURS[7])
        panel.plot(value, range(len(rows)), "o", color=COLOURS[0])
        panel.set(xlabel=literal(label), yticks=[], ylim=(len(rows) - 0.5, -0.5))
        panel.locator_params("x", nbins=8 // len(columns) + 2)
    axes[0].set_yticks(range(len(rows)), [row["method"] for row in rows])
    return rendered(figure)


def _differences(page: Page, rows: list[Row], kind: OutcomeKind, sites: str | None) -> None:
    page.section("Differences from ridge")
    error = kind.error_score
    within = {f"within_{error}_minus_ridge": f"{SCORE_HEADINGS[error]} within each {sites}"}
    pooled = {f"{key}_minus_ridge": _name(key, sites) for key in (error, *kind.main_scores)}
    names = within | pooled if sites else pooled
    page.table(
        [row | {key: _with_interval(row, key) for key in names} for row in rows],
        {"method": "Method"}
        | {key: f"{name} minus ridge's (95% interval)" for key, name in names.items()}
        | {"seconds": "Seconds", "note": "Why it has no scores"},
        f"Paired differences in the test subjects. {PAIRED}" + f" {TIMES}" * ("seconds" in rows[0]),
    )
    page.figure(
        "comparison_differences",
        _forest(
            [row for row in rows[1:] if not row.get("note")],
            {key: (f"{name}\nminus ridge's", 0.0) for key, name in names.items()},
        ),
        "Paired differences with 95% intervals. The dashed line is ridge; in the first panel, a "
        "method to its left has the lower error.",
    )


def _against_ridge(best: Row, ridge: Compared, kind: OutcomeKind) -> str:
    assert ridge.held_out is not None
    removed, is_within = ridge.held_out.headline.error_removed or 0, ridge.held_out.within["column"]
    key = f"test_{'within_' * bool(is_within)}{kind.error_score}_minus_ridge"
    low, high = best[f"{key}_low"], best[f"{key}_high"]
    verdict = (
        "clearly worse" if high < 0 else "clearly better" if low > 0 else "not clearly different"
    )
    share = f"{percent(removed)}%" if removed > 0 else "none"
    return f"Ridge regression removed {share}, and a paired comparison finds it {verdict}."


def _summary(scored: list[Compared], kind: OutcomeKind) -> list[str]:
    # An optimistic error would always win, so it does not compete; peers have none.
    honest = [each for each in scored if "cv_error" in each.row and not each.row["cv_optimistic"]]
    best, found, _ = min(honest, key=lambda each: each.row["cv_error"])
    assert found is not None
    subject = f"the best of {len(honest)} methods in cross-validation, {best['method']},"
    first = sentence(found.scoring, found.headline, subject, "a test set of ")
    of_ridge = [] if best is scored[0].row else [_against_ridge(best, scored[0], kind)]
    return [first, *of_ridge, *cautions(found)]


def _peer_methods(scored: list[Compared], kind: OutcomeKind) -> list[str]:
    names = [PEER_NAMES[row["method"]] for row, _, _ in scored if row["method"] in PEER_NAMES]
    if not names:
        return []
    return [
        f"Decoders of nilearn {software()['nilearn']} (Abraham et al. 2014; {listing(names)}) were "
        "fitted with their default settings to the same prepared features and tuning folds.",
        f"Each decoder's score was turned into a prediction by {kind.words.regression} regression "
        "on its out-of-fold values, from nested folds of the training subjects.",
    ]


def _maps(page: Page, scored: list[Compared], done: MethodsRecord, options: Compare) -> None:
    features = done.features
    coefs = [(row["method"], coef) for row, _, coef in scored if coef is not None]
    painter = features.union.painter(options.background)
    layers = [layer for name, coef in coefs for layer in titled(name, features, coef)]
    focus = features.overlaid(np.sum([np.abs(c) / (np.abs(c).sum() or 1) for _, c in coefs], 0))
    caption = f"Coefficients. {painter.caption}"
    figures(page, painter, "comparison_maps", layers, "signed", focus, caption)


def compare_page(
    compared: list[Compared], curves: list[Curve], done: MethodsRecord, options: Compare
) -> Page:
    """Ridge comes first."""
    kind, first = done.data.kind, compared[0].held_out
    assert first is not None
    scored, without = [each for each in compared if each.held_out], first.without_images
    rows, sites = [each.row for each in scored], first.within["column"]
    page = Page(f"Methods compared on {options.outcome}", _summary(scored, kind))
    page.section("Comparison")
    _test_table(page, scored, kind, first)
    page.figure(
        "comparison",
        _forest(rows, {k: (_name(k, sites), without[k]) for k in kind.main_scores}),
        "Test scores with 95% intervals. A dashed line is the model without images.",
    )
    _differences(page, [each.row for each in compared], kind, sites)
    page.section("Tuning and maps")
    _training_table(page, rows, kind.main_scores)
    figure, (axes,) = panels()
    draw_curves(axes, curves, [curve.method.name for curve in curves], kind)
    figure.legend(loc="outside right upper", frameon=False)
    page.figure(
        "comparison_curves",
        rendered(figure),
        "Cross-validated error along each method's path (cv.tsv).",
    )
    _maps(page, scored, done, options)
    page.methods = [
        *model_methods.model(done),
        *model_methods.tuning(done, design_methods.folds(done.data, len(curves[0].fold_sizes))),
        "Plain and adaptive fits at each pair were compared with ridge and an elastic net (L1 "
        f"share 0.01), tuned on the same folds, in {first.scores['n']} test subjects.",
        *[f"{model_methods.blend(done)} Its members were the plain fits."] * done.spec.blend,
        *model_methods.calibration(done),
        *["Every method was calibrated in this way."] * done.spec.calibrate,
        *model_methods.class_threshold(options.threshold),
        *_peer_methods(scored, kind),
        *how_scored(first, options.resamples),
        "Differences from ridge were taken within each bootstrap sample.",
    ]
    return page
