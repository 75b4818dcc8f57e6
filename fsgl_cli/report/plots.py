"""The figures of `plot`: a stored map or stored predictions, with a caption."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure

from fsgl_cli import defaults
from fsgl_cli.arrays import Array
from fsgl_cli.errors import InputError, in_prose, listing, suggestion
from fsgl_cli.figures import MM_PER_INCH
from fsgl_cli.options.plot import Plot
from fsgl_cli.report.prediction_figure import (
    STORED_PREDICTIONS,
    PredictionFigure,
    draw_predictions,
)
from fsgl_cli.report.sections.maps import (
    LEAST_PROBABILITY_SHOWN,
    signed_style,
    slice_weights,
    titled_layers,
)
from fsgl_cli.report.serialization import from_json
from fsgl_cli.spaces.base import Layer, Painter, Style
from fsgl_cli.spaces.features import Features
from fsgl_cli.spaces.look import Look
from fsgl_cli.stored.drawable import StepFolder

MOST_PIXELS = 8000  # along a side; a larger brain takes gigabytes to draw
_NO_ERROR_RATE = "They were chosen to predict, and have no error rate."
_CHANCE_PEAKS = "Chance alone gives such a map its peaks."


class Plotted(NamedTuple):
    """A figure, and the sentences that say what it shows."""

    figure: Figure
    caption: str


class _MapKind(NamedTuple):
    """How one of a result's maps is drawn and described."""

    title: str
    quantity: str  # the colour bar's label
    style: Style
    meaning: str  # a template of {feature}, {features}, {outcome} and {level}
    threshold: float | None = None  # unless the user gives one


_MAP_KINDS = {
    "related": _MapKind(
        "Related to {outcome}",
        "t",
        "signed",
        "The t of the {features} that are related to {outcome} at a corrected p of {level}.",
    ),
    "regions": _MapKind(
        "Regions", "Sign", "signed", "The regions found for {outcome}, with their effects' signs."
    ),
    "association": _MapKind(
        "Association with {outcome}",
        "t",
        "dense",
        f"Each {{feature}}'s t for {{outcome}}, whether or not it is significant. {_CHANCE_PEAKS}",
    ),
    "association_logp": _MapKind(
        "Association with {outcome}",
        "\N{MINUS SIGN}log10 p",
        "count",
        "Minus log10 of each {feature}'s corrected p for {outcome}.",
    ),
    "probability": _MapKind(
        "Probability of being needed",
        "Signed probability",
        "dense",
        "Each {feature}'s probability of being needed for {outcome}, given the rest of the map, "
        f"with the sign of its effect. {_CHANCE_PEAKS}",
        LEAST_PROBABILITY_SHOWN,
    ),
    "stability": _MapKind(
        "Stability",
        "Stability",
        "dense",
        f"The evidence for regions of {{outcome}}, which has no error rate. {_CHANCE_PEAKS}",
        LEAST_PROBABILITY_SHOWN,
    ),
    "overlap": _MapKind(
        "Lesion overlap", "Subjects", "count", "How many subjects have a lesion in each {feature}."
    ),
    "coef": _MapKind(
        "Coefficients",
        "Coefficient",
        "dense",
        f"The coefficients of the model of {{outcome}}. {_NO_ERROR_RATE}",
    ),
    "sparse_coef": _MapKind(
        "The sparse fit",
        "Coefficient",
        "dense",
        f"The coefficients of the best single fit of {{outcome}}, not the blend. {_NO_ERROR_RATE}",
    ),
    "weights": _MapKind(
        "Weights",
        "Weight",
        "dense",
        f"The weights of the model of {{outcome}}, in the maps' own units. {_NO_ERROR_RATE}",
    ),
    "pattern": _MapKind(
        "Forward pattern",
        "Pattern",
        "dense",
        "How each {feature} changes with the model's score of {outcome}. It has no error rate.",
    ),
    "selection_frequency": _MapKind(
        "Selection frequency",
        "Share of fits",
        "share",
        "The share of bootstrap fits of {outcome} that select each {feature}.",
    ),
    "sign_consistency": _MapKind(
        "Sign consistency",
        "Share of fits",
        "share",
        "The share with the commoner sign, of the bootstrap fits that select each {feature}.",
    ),
    "mask": _MapKind("Mask", "", "labels", "The {features} that the model was given."),
}


def _refuse(options: Plot, names: tuple[str, ...], reason: str) -> None:
    """Refuse any of the options with these attribute names that was given."""
    given = [name for name in names if getattr(options, name) not in (None, ())]
    if given:
        flags = in_prose([f"--{name.replace('_', '-')}" for name in given])
        raise InputError(f"{reason}. Leave out {flags}.")


def _sized(options: Plot) -> Look:
    """Return the default look at the size and resolution that the options ask for."""
    longest = max(options.width, options.height or 0) / MM_PER_INCH
    if longest * options.dpi > MOST_PIXELS:
        raise InputError(
            f"At --dpi {options.dpi} the figure would be {longest * options.dpi:,.0f} pixels "
            f"across, and at most {MOST_PIXELS:,} can be drawn. Lower --dpi, --width or --height."
        )
    height = None if options.height is None else options.height / MM_PER_INCH
    return Look(options.width / MM_PER_INCH, height, options.dpi)


def _threshold(given: float | str | None, layers: list[Layer]) -> float:
    """Return the size below which values are hidden. A percentile is that of all the layers."""
    if isinstance(given, str):
        sizes = np.abs(np.concatenate([layer.values for layer in layers]))
        return float(np.percentile(sizes, float(given.removesuffix("%"))))
    return given or 0.0


def _look(options: Plot, layers: list[Layer], quantity: str) -> Look:
    limits = None
    if options.range:
        if len(options.range) != 2 or options.range[0] >= options.range[1]:
            raise InputError("--range takes two numbers, the lower one first, as in -4,4.")
        limits = (options.range[0], options.range[1])
    if options.colours and options.colours not in colormaps:
        hint = suggestion(options.colours, colormaps)
        raise InputError(f"--colours: matplotlib has no colour map '{options.colours}'.{hint}")
    if options.slices:
        _refuse(options, ("n_slices",), "--slices says how many slices there are")
    return replace(
        _sized(options),
        axis="xyz".index(options.axis or "z"),
        cuts=options.slices,
        n_slices=options.n_slices or defaults.N_SLICES,
        threshold=_threshold(options.threshold, layers),
        limits=limits,
        colours=options.colours,
        quantity=quantity,
    )


def _chosen_rows(features: Features, values: Array, only: tuple[str, ...]) -> list[int]:
    """Return the positions among `titled_layers` of the classes and the maps that are named."""
    classes = [name for name in features.by_level(values) if name]
    maps = list(features.maps) if len(features.maps) > 1 else []
    for name in only:
        if name not in classes + maps:
            known = f"Choose from {listing(classes + maps)}."
            raise InputError(
                f"--only: this map has no class or image named '{name}'. "
                f"{known if classes or maps else 'It has one part only, so leave out --only.'}"
            )
    chosen_classes = set(only) & set(classes) or set(features.by_level(values))
    chosen_maps = set(only) & set(maps) or set(features.maps)
    parts = [(level, name) for level in features.by_level(values) for name in features.maps]
    return [
        row
        for row, (level, name) in enumerate(parts)
        if level in chosen_classes and name in chosen_maps
    ]


def _together(layers: list[Layer], features: Features) -> Layer:
    """Return the sum of the layers' sizes, as one map on the union of the features."""
    union = features.union
    total = np.zeros(len(union))
    for layer in layers:
        total[layer.space.index_in(union)] += np.abs(layer.values)
    return Layer("", union, total)


def _meaning_of_signs(step: StepFolder) -> str:
    """Return what a positive value means, which for two classes depends on which is the case."""
    rises = "the class that is named" if step.features.levels else step.high_end
    return f"A value is positive where higher values of the maps point to {rises}."


def _covariate_sentence(step: StepFolder) -> str:
    """Return the sentence that names the covariates, or "" if there are none."""
    names = in_prose(step.covariates)
    if not names:
        return ""
    if step.command == "localize":
        return f"The effects of {names} were first removed from the maps and from {step.outcome}."
    return f"The model also allows for {names}."


def _what_is_hidden(layers: list[Layer], look: Look, features: Features) -> list[str]:
    sentences = []
    if look.threshold:
        sentences.append(f"Values smaller in size than {look.threshold:.3g} are hidden.")
    if look.limits is not None:
        low, high = look.limits
        values = np.concatenate([layer.values for layer in layers])
        if low >= 0 and values.min() < 0:
            sentences.append("Negative values are hidden.")
        if high <= 0 and values.max() > 0:
            sentences.append("Positive values are hidden.")
    if not any(layer.visible(look).values.any() for layer in layers):
        sentences.append(f"There is no {features.words.feature} to show.")
    return sentences


def plot_map(step: StepFolder, name: str, painter: Painter, options: Plot) -> Plotted:
    """Draw a step's map of this name."""
    features = step.features
    kind = _MAP_KINDS[name]
    words = {
        "feature": features.words.feature,
        "features": features.words.features,
        "outcome": step.outcome,
        "level": step.settings.get("level"),
    }
    if not painter.has_slices:
        _refuse(options, ("slices", "n_slices", "axis", "background"), "This figure has no slices")
    if kind.style == "labels":
        _refuse(options, ("threshold", "range", "colours"), "A mask has no values")
    values = step.values(name)
    regions = None
    if name == "related":
        values = np.where(values != 0, step.values("association"), 0)
        regions = step.values("regions") if options.outline else None

    rows = _chosen_rows(features, values, options.only)
    title = kind.title.format(**words) if options.title else ""
    layers = [titled_layers(title, features, values)[row] for row in rows]
    if options.threshold is None:
        options = replace(options, threshold=kind.threshold)
    look = _look(options, layers, kind.quantity)
    if name == "related" and values.any():  # so that the colour bar shows where the test cuts
        least_related = float(np.abs(values[values != 0]).min())
        look = replace(look, threshold=max(look.threshold, least_related))
    style = kind.style
    if style == "dense":  # unless the user says what to hide
        style = signed_style(layers) if options.threshold is None else "signed"
    focus = _together([layer.visible(look) for layer in layers], features)
    sentences = [kind.meaning.format(**words)]
    if name not in ("mask", "overlap"):
        sentences.append(_covariate_sentence(step))
    if style in ("signed", "dense"):
        sentences.append(_meaning_of_signs(step))
    sentences += _what_is_hidden(layers, look, features)

    outlines = None
    if regions is not None:
        outlines = [titled_layers("", features, regions)[row] for row in rows]
        in_regions = _together(outlines, features)
        focus = slice_weights(focus, in_regions)
        if in_regions.values.any():
            is_stable = step.settings.get("method") == "stability"
            needed = "" if is_stable else " that are needed, given the rest of the map"
            sentences.append(f"Black marks the regions{needed}.")
    sentences.append(painter.describe(layers, style, look))
    if style != "labels":
        sentences.append(features.first.image_format.how_to_read)
    caption = " ".join(filter(None, sentences))
    return Plotted(painter.figure(layers, style, focus, outlines, look), caption)


def stored_predictions(step: StepFolder) -> PredictionFigure:
    """Read the figure of predictions that `evaluate` or `predict` stored."""
    with step.reading(STORED_PREDICTIONS):
        contents: PredictionFigure = from_json(PredictionFigure, step.read_json(STORED_PREDICTIONS))
    return contents


def plot_predictions(contents: PredictionFigure, options: Plot) -> Plotted:
    """Draw a figure of predictions."""
    of_maps = ("only", "slices", "n_slices", "axis", "threshold", "range", "colours", "background")
    _refuse(options, of_maps, "This is a figure of predictions, and not a map")
    if not options.title:
        contents = replace(contents, title="")
    return Plotted(draw_predictions(contents, _sized(options)), contents.caption)
