"""Figures of predictions: against what was observed, as ROC curves, and their calibration."""

from dataclasses import dataclass

import numpy as np
from matplotlib.axes import Axes

from fsgl_cli.arrays import Array
from fsgl_cli.design.grouping import Grouping, centred_within
from fsgl_cli.figures import COLOURS, literal, panels, rendered
from fsgl_cli.model.levels import TwoLevels
from fsgl_cli.model.outcomes import OutcomeKind
from fsgl_cli.model.outcomes.panels import Calibration, Confusion, Panel, Roc, Scatter
from fsgl_cli.report.page import Page
from fsgl_cli.text import shown

SUBJECTS_PER_BIN, MOST_BINS = 10, 10  # of a calibration plot
MOST_COUNTED_CLASSES = 15  # beyond them the numbers in a confusion matrix overlap


@dataclass(frozen=True)
class Scored:
    kind: OutcomeKind
    predicted: Array
    observed: Array  # NaN where unknown
    without: Array | None  # what the covariates alone predict, if there are any
    diagnosis: TwoLevels | None
    case: Array | None
    signed: Array | None  # the score, rising towards the diagnosis
    within: Grouping | None = None  # the sites or people within which subjects are compared
    ranked: tuple[Array, Array] | None = None  # the two predictions as the AUC takes them


def _roc_curve(score: Array, case: Array, within: Grouping | None) -> tuple[Array, Array] | None:
    """Within sets it is their mean curve, weighted by size, whose area is their mean AUC."""
    from sklearn.metrics import roc_curve  # slow to import, and only classes need it

    parts = [within.code == k for k in range(within.n_sets)] if within else [case == case]
    if not (parts := [part for part in parts if np.ptp(case[part])]):
        return None
    curves = [roc_curve(case[part], score[part])[:2] for part in parts]
    if len(curves) == 1:
        return curves[0]
    steps = np.unique(np.concatenate([false for false, _ in curves]))
    false = np.column_stack([steps - 1e-9, steps + 1e-9]).ravel()[1:]  # both sides of each rise
    each = [np.interp(false, *curve) for curve in curves]
    return np.r_[0, false], np.r_[0, np.average(each, 0, [part.sum() for part in parts])]


def _roc(axes: Axes, panel: Roc, within: Grouping | None) -> None:
    axes.plot([0, 1], [0, 1], ":", color="grey")
    area = None
    if curve := _roc_curve(panel.score, panel.case, within):
        axes.plot(*curve, color=COLOURS[0])
        area = np.trapezoid(*curve[::-1])
    if panel.without is not None and (curve := _roc_curve(panel.without, panel.case, within)):
        label = f"Covariates alone: AUC {np.trapezoid(*curve[::-1]):.2f}"
        axes.plot(*curve, "--", color=COLOURS[1], label=label)
        axes.legend(frameon=False, loc="lower right")
    title = f"{panel.levels.column} = {panel.levels.positive}: AUC {shown(area, 2)}"
    title += f" within {within.name}" if within else ""
    axes.set(xlabel="1 - specificity", ylabel="Sensitivity", title=literal(title), aspect=1)


def _calibration(axes: Axes, panel: Calibration) -> None:
    from sklearn.calibration import calibration_curve

    bins = min(MOST_BINS, max(1, len(panel.case) // SUBJECTS_PER_BIN))
    share, probability = calibration_curve(
        panel.case, panel.probability, pos_label=1, n_bins=bins, strategy="quantile"
    )
    axes.plot([0, 1], [0, 1], ":", color="grey")
    axes.plot(probability, share, "o-", color=COLOURS[0])
    axes.set(xlabel="Predicted probability", ylabel="Observed share", title="Calibration", aspect=1)


def _confusion(axes: Axes, panel: Confusion) -> None:
    counts, names = panel.counts, [literal(level) for level in panel.levels.levels]
    share = counts / np.maximum(counts.sum(axis=1, keepdims=True), 1)
    axes.imshow(share, cmap="Blues", vmin=0, vmax=1)
    for (row, column), count in np.ndenumerate(counts):
        if count and len(names) <= MOST_COUNTED_CLASSES:
            colour = "white" if share[row, column] > 0.5 else "black"
            axes.text(column, row, count, ha="center", va="center", size=8, color=colour)
    axes.set_xticks(range(len(names)), names, rotation=45, ha="right", size=8)
    axes.set_yticks(range(len(names)), names, size=8)
    axes.set(xlabel="Predicted", ylabel="Observed", title=literal(panel.levels.column))


def _scatter(axes: Axes, panel: Scatter, sets: dict[str, Array]) -> None:
    for (name, chosen), colour, marker in zip(sets.items(), COLOURS, "o^s", strict=False):
        if chosen.any():
            x, y = panel.observed[chosen], panel.predicted[chosen]
            axes.scatter(
                x, y, s=20, c=colour, marker=marker, alpha=0.7, linewidths=0, label=literal(name)
            )
    centre = float(panel.observed.mean())
    axes.axline((centre, centre), slope=1, linestyle=":", color="grey")
    axes.set(
        xlabel=literal(f"Observed {panel.target}"), ylabel=literal(f"Predicted {panel.target}")
    )
    if len(sets) > 1:
        axes.legend(frameon=False)


def _draw(axes: Axes, panel: Panel, sets: dict[str, Array], within: Grouping | None) -> str:
    """Returns what the caption should call it."""
    match panel:
        case Scatter():
            if within:
                y, x = (centred_within(v, within.code) for v in (panel.predicted, panel.observed))
                panel = Scatter(y, x, f"{panel.target}, within {within.name}")
            _scatter(axes, panel, sets)
            centred = f", each less the mean of its {within.name}" if within else ""
            return f"predicted against observed scores{centred} (the dotted line is equality)"
        case Roc():
            _roc(axes, panel, within)
            where = f" (the mean of each {within.name}'s own)" if within else ""
            return f"the ROC curve of {panel.levels.column}{where}"
        case Calibration():
            _calibration(axes, panel)
            return "calibration"
        case Confusion():
            _confusion(axes, panel)
            return "the confusion matrix, shaded by the share of each observed class,"


def prediction_figure(page: Page, name: str, scored: Scored, whose: str) -> None:
    known, wanted = ~np.isnan(scored.observed), []
    sets = {"": np.ones(known.sum(), dtype=bool)}
    if known.any():
        without = None if scored.without is None else scored.without[..., known]
        own = scored.kind.panels(scored.predicted[..., known], scored.observed[known], without)
        if scored.ranked and isinstance(own[0], Roc):
            score, alone = scored.ranked
            own[0] = Roc(score, own[0].case, own[0].levels, None if without is None else alone)
        wanted = [(panel, known) for panel in own]
    if scored.diagnosis and scored.signed is not None and scored.case is not None:
        levels, case, diagnosed = scored.diagnosis, scored.case, ~np.isnan(scored.case)
        wanted.append((Roc(scored.signed[diagnosed], case[diagnosed], levels), diagnosed))
        sets = {levels.negative: case == 0, levels.positive: case == 1, "no diagnosis": ~diagnosed}
        sets = {level: chosen[known] for level, chosen in sets.items()}
    figure, axes = panels(min(max(len(wanted), 1), 2), height=4.2)
    figure.set_figwidth(4.8 * len(axes))
    names = [
        _draw(place, panel, sets, scored.within and scored.within.take(np.flatnonzero(chosen)))
        for place, (panel, chosen) in zip(axes, wanted, strict=False)
    ]
    for unused in axes[len(wanted) :]:
        unused.set_axis_off()
    page.figure(name, rendered(figure), f"For {whose}: {' and '.join(names)}.")
