"""The report of `fit`."""

from dataclasses import dataclass

import numpy as np
from matplotlib.axes import Axes

from fsgl_cli.arrays import Array
from fsgl_cli.design.folds import Split
from fsgl_cli.errors import counted
from fsgl_cli.figures import COLOURS, log_x, panels, rendered
from fsgl_cli.inference.stability import resampler_of
from fsgl_cli.model.linear import without_images
from fsgl_cli.model.map_profile import MapCheck
from fsgl_cli.model.outcomes import OutcomeKind
from fsgl_cli.model.spec import RIDGES
from fsgl_cli.model.tuning.blend import member_table
from fsgl_cli.model.tuning.cross_validation import Curve
from fsgl_cli.model.tuning.trained import Blend, Trained
from fsgl_cli.options.commands import Fit
from fsgl_cli.report.blocks import Role, Topic
from fsgl_cli.report.map_tables import MapTable
from fsgl_cli.report.methods import design_methods, model_methods, short_statements
from fsgl_cli.report.methods.record import MethodsRecord
from fsgl_cli.report.methods.statements import Statement, statement
from fsgl_cli.report.page import Page
from fsgl_cli.report.results import BlendShares, FinalModel
from fsgl_cli.report.sections import final_model, inputs
from fsgl_cli.report.sections.calibration import add_curve_section
from fsgl_cli.report.sections.maps import (
    add_layer_figures,
    add_map_figure,
    coefficient_key,
    coefficient_section,
    signed_style,
    titled_layers,
)
from fsgl_cli.report.sections.predictions import Scored, add_prediction_figure
from fsgl_cli.report.subjects import SubjectCounts
from fsgl_cli.spaces.base import Painter, SpaceWords, Style
from fsgl_cli.stored.model_folder import StoredModel
from fsgl_cli.text import shown

_LINE_STYLES = ("-", "--", ":")  # the next is taken when the colours run out
_MEMBER_HEADINGS = {
    "method": "Member",
    "alpha": "alpha",
    "gamma": "gamma",
    "lambda": "lambda",
    "share": "Share",
    "cv_error": "Tuning error",
    "n_nonzero": "Selected",
    "duality_gap": "Duality gap",
}


@dataclass(frozen=True)
class FitFindings:
    """All that `fit` computed for its report."""

    model: StoredModel
    trained: Trained
    record: MethodsRecord
    maps: dict[str, Array]  # (features,) or (classes, features), by the stem of their files
    groups: MapTable
    clusters: MapTable
    case: Array | None  # (subjects,) 1 with the diagnosis, 0 without, and NaN where unknown
    splits: list[Split]  # the tuning folds
    map_checks: dict[str, MapCheck]


def _training_predictions(findings: FitFindings) -> Scored:
    """Return the predictions from the tuning folds, or the fitted values if nothing was tuned."""
    trained = findings.trained
    model = findings.model
    data = trained.setup.data
    if trained.curve is None:
        rows = data.rows
        predicted, observed, *_ = trained.model.predict(data, rows)
        splits = [(rows, rows)]
    else:
        rows = trained.curve.rows
        predicted = trained.out_of_fold
        observed = trained.curve.observed
        splits = findings.splits
    without = np.hstack(
        [without_images(data.subset(training), held_out).predicted for training, held_out in splits]
    )
    kind = model.deciding_kind
    if kind.learns_cut and model.linear.baseline.curve:  # the link is for predictions after it
        kind = kind.with_cut(None)
    return Scored(
        kind=kind,
        predicted=predicted,
        observed=observed,
        without=without if data.covariates else None,
        diagnosis=model.diagnosis,
        case=None if findings.case is None else findings.case[rows],
        signed=model.threshold.signed(predicted) if model.threshold else None,
        within=data.design.take(rows).scored_within(data.y[rows]),
        sites=data.design.take(rows).site,
        covariates=tuple(covariate.name for covariate in data.covariates),
    )


def _result(findings: FitFindings, outcome: str) -> FinalModel:
    facts = findings.model.facts
    trained = findings.trained
    blend = None
    if trained.blend:
        ridge, weighted_ridge = trained.blend.shares[: len(RIDGES)]
        sparse_fits = trained.blend.members[len(RIDGES) :]
        is_empty = not any(member.n_nonzero for member in sparse_fits)
        blend = BlendShares(ridge, weighted_ridge, len(sparse_fits), is_empty)
    return FinalModel(
        outcome=outcome,
        subjects=SubjectCounts.in_training(trained.setup.data),
        words=findings.model.features.words,
        n_features=facts["n_voxels"],
        n_selected=trained.sparse.n_nonzero,
        n_clusters=len(findings.clusters.rows),
        alpha=facts["alpha"],
        gamma=facts["gamma"],
        lam=facts["lambda"],
        has_converged=trained.sparse.converged,
        gap=trained.sparse.gap,
        blend=blend,
    )


def _tuning_error_text(findings: FitFindings, curve: Curve, scored: Scored) -> str:
    trained = findings.trained
    data = trained.setup.data
    error = design_methods.tuning_error(data)
    if data.kind.scored_name != data.kind.name:
        error += f" in {data.kind.scored_name}"
    if trained.calibrated:
        error += " before the curve"
    text = f"Its cross-validated {error} is {shown(trained.cv_error)}"
    if scored.without is not None:
        without = data.tuning_errors(scored.without, scored.observed, curve.rows).mean()
        text += f", against {shown(without)} for the covariates alone"
    text += "."
    if findings.record.spec.has_choice or findings.model.facts["cv_optimistic"]:
        chosen = "the members and their shares" if trained.blend else "the model"
        text += f" That figure chose {chosen}, so it is optimistic: report test or nested scores."
    return text


def _pattern_caption(record: MethodsRecord) -> str:
    caption = (
        f"How each {record.features.words.feature} changes with the model's score. A coefficient "
        "can be large only to cancel noise; the pattern shows what goes with the score."
    )
    if not record.data.covariates:
        return caption
    if record.data.kind.has_covariates_in_loss or "covariates" in record.steps:
        return f"{caption} The covariates are held fixed."
    return (
        f"{caption} It can show places that follow only the covariates; --adjust both removes "
        "those."
    )


def _add_coefficient_section(page: Page, painter: Painter, findings: FitFindings) -> None:
    """Add the coefficients, with the selection frequencies and the forward pattern below them."""
    model = findings.model
    features = model.features
    role = None if findings.trained.blend else Role.SPARSE_MAP
    coefficient_section(page, painter, features, model.coef, role)
    page.text(
        f"The {features.words.features} that this model selects are not a localisation. They were "
        "chosen to predict, have no error rate, and many can lie far from any true effect. Only "
        "fsgl localize says where the effect is."
    )

    def add_map(stem: str, title: str, style: Style, caption: str) -> None:
        values = findings.maps.get(stem)
        if values is not None and values.any():
            layers = titled_layers(title, features, values)
            focus = features.overlaid(model.coef)
            add_layer_figures(page, painter, stem, layers, style, focus, caption)

    frequency_caption = f"The share of bootstrap fits that select each {features.words.feature}."
    add_map("selection_frequency", "Selection frequency", "share", frequency_caption)
    add_map("pattern", "Forward pattern", "dense", _pattern_caption(findings.record))


def _add_blend_section(page: Page, painter: Painter, model: StoredModel, blend: Blend) -> None:
    page.section("The blend and the sparse fit", Topic.BLEND)
    page.table(member_table(blend), _MEMBER_HEADINGS, "The members of the blend (members.tsv).")
    layers = titled_layers("The sparse fit", model.features, blend.sparse.coef)
    for number, layer in enumerate(layers, 1):
        caption = (
            "The best single fit of the penalty (sparse_coef), which fit chooses without --blend. "
            f"{coefficient_key(model.features, layer)}"
        )
        style = signed_style([layer])
        add_map_figure(page, painter, f"blend_{number}", layer, style, caption, Role.SPARSE_MAP)


def draw_curves(axes: Axes, curves: list[Curve], names: list[str], kind: OutcomeKind) -> None:
    """Plot the cross-validated error against lambda, with a line for each curve."""
    for index, (curve, name) in enumerate(zip(curves, names, strict=True)):
        colour = COLOURS[index % len(COLOURS)]
        style = _LINE_STYLES[index // len(COLOURS) % len(_LINE_STYLES)]
        axes.plot(curve.lams, curve.error, style, marker=".", ms=3, color=colour, label=name)
    axes.set(xlabel="lambda", ylabel=kind.words.error_axis)
    log_x(axes)


def _add_tuning_section(page: Page, trained: Trained, chosen: Curve, words: SpaceWords) -> None:
    page.section("Cross-validation", Topic.TUNING)
    figure, (errors, sizes) = panels(2)
    names = [f"({curve.method.alpha:g}, {curve.method.gamma:g})" for curve in trained.curves]
    draw_curves(errors, trained.curves, names, trained.setup.data.kind)
    index = trained.index
    errors.errorbar(
        chosen.lams[index], chosen.error[index], chosen.se[index], fmt="o", color="black", capsize=3
    )
    for curve, line in zip(trained.curves, errors.get_lines(), strict=False):
        sizes.plot(curve.lams, curve.n_nonzero, line.get_linestyle(), color=line.get_color())
    sizes.set(xlabel="lambda", ylabel=f"{words.count_heading} selected")
    log_x(sizes)
    figure.legend(
        loc="outside right upper", title="(alpha, gamma)", frameon=False, ncols=1 + len(names) // 13
    )
    caption = (
        "Error and size at the pairs and lambdas that were tried (cv.tsv). The black point is the "
        "choice, with one standard error."
    )
    page.figure("cross_validation", rendered(figure), caption)


def _add_training_section(page: Page, trained: Trained, scored: Scored) -> None:
    if trained.curve is None:
        subjects = "the training subjects as fitted, which is optimistic"
    elif trained.calibrated:
        subjects = "the training subjects while held out in tuning, before the curve"
    else:
        subjects = "the training subjects while held out in tuning"
    page.section("Training subjects")
    add_prediction_figure(page, "training_predictions", scored, subjects, "Training subjects")


def _add_cluster_tables(page: Page, findings: FitFindings) -> None:
    clusters = findings.clusters
    groups = findings.groups
    if clusters.rows:
        caption = f"Connected {findings.model.features.words.features} of one sign (clusters.tsv)."
        caption = f"{caption} {clusters.naming_caption}".strip()
        if findings.trained.blend:
            caption += " Clusters and groups are the best single fit's."
        page.section("Clusters and groups")
        page.table(clusters.rows, clusters.shown_headings, caption)
    if groups.rows:
        page.table(groups.rows, groups.shown_headings, "The groups selected (groups.tsv).")


def _add_input_sections(page: Page, painter: Painter, findings: FitFindings) -> None:
    """Add the mask and the groups, and the seed and the maps' quality if `seedmap` made them."""
    sources = findings.record.sources
    features = findings.model.features
    mask = features.first
    page.section("Seed, mask and groups" if sources.seedmap else "Mask and groups")
    if sources.seedmap:
        inputs.add_seed_figures(
            page, painter, mask.image_format, sources.seedmap_folder, sources.seedmap
        )
    if sources.mask_rule:
        page.text(
            f"The mask holds the {features.words.features} {sources.mask_rule}. An effect outside "
            "it cannot be found, so give --mask if it does not fit.",
            Role.MASK,
        )
    groups = findings.record.data.groups
    inputs.add_mask_figure(page, painter, mask, None if groups is None else groups[: len(mask)])
    if sources.seedmap:
        inputs.add_quality_section(page, sources.seedmap_folder)


def _methods(findings: FitFindings, result: FinalModel, options: Fit) -> list[Statement]:
    record = findings.record
    model = findings.model
    trained = findings.trained
    n_used = len(findings.splits)
    n_held_out = sum(len(held_out) for _, held_out in findings.splits)
    n_drawn = options.folds if 0 < n_held_out < len(record.data.rows) else n_used
    statements = [
        *model_methods.model(record),
        *model_methods.tuning(record, design_methods.folds(record.data, n_drawn)),
        *model_methods.folds_used(n_used, n_drawn),
        statement(
            "final_fit",
            "The {fit} had alpha = {alpha:g}, gamma = {gamma:g} and lambda = {lam:.4g}, and "
            "reached a relative duality gap of {gap:.1e}.",
            fit="best single fit" if trained.blend else "final model",
            alpha=model.facts["alpha"],
            gamma=model.facts["gamma"],
            lam=model.facts["lambda"],
            gap=trained.sparse.gap,
        ),
    ]
    if trained.blend:
        statements.append(model_methods.blend(record))
    statements.append(short_statements.final_model(result))
    if record.spec.calibrate:
        statements.append(model_methods.calibration(record))
        by_site = model.intervals is not None and model.intervals.at_known_sites is not None
        statements.append(model_methods.prediction_intervals(model.coverage, by_site))
    statements += model_methods.class_threshold(options.threshold)
    if trained.coef.any():
        statements.append(
            statement("pattern", "The model's forward pattern followed Haufe et al. 2014.")
        )
    statements += model_methods.atlas(findings.clusters.places.atlas, "Clusters")
    if options.bootstrap:
        statements.append(
            statement(
                "selection_frequencies",
                "Selection frequencies came from {refits} at these values.",
                refits=counted(options.bootstrap, "bootstrap refit"),
            )
        )
        statements.append(design_methods.resampling(resampler_of(record.data)))
    if model.threshold:
        statements.append(model_methods.DIAGNOSIS_THRESHOLD)
    return statements


def fit_page(findings: FitFindings, options: Fit) -> Page:
    """Return the report of `fit`."""
    model = findings.model
    trained = findings.trained
    scored = _training_predictions(findings)
    result = _result(findings, options.outcome)
    page = Page(f"A model of {options.outcome}", final_model.summary(result), result)
    if trained.curve is not None:
        page.summary.append(_tuning_error_text(findings, trained.curve, scored))
    painter = model.features.union.painter(options.background)
    _add_coefficient_section(page, painter, findings)
    if trained.blend:
        _add_blend_section(page, painter, model, trained.blend)
    if trained.curve is not None:
        _add_tuning_section(page, trained, trained.curve, model.features.words)
        if trained.calibrated:
            y = findings.record.data.y[trained.curve.rows]
            add_curve_section(page, trained.calibrated, y, model.kind.axis_name, model.coverage)
    _add_training_section(page, trained, scored)
    _add_cluster_tables(page, findings)
    inputs.add_map_check_section(page, findings.map_checks, "Training maps", "training_maps")
    _add_input_sections(page, painter, findings)
    page.add_methods(_methods(findings, result, options))
    page.subjects = findings.record.sources.subjects
    page.short_methods = [
        *short_statements.model(findings.record, options.threshold),
        short_statements.final_model(result),
    ]
    return page
