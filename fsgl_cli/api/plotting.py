"""`plot`: choose what to draw from a stored result, draw it, and save it."""

from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace
from typing import Any, NamedTuple

from fsgl_cli.errors import InputError, in_prose
from fsgl_cli.figures import for_publication
from fsgl_cli.notices import notify
from fsgl_cli.options import values as v
from fsgl_cli.options.plot import (
    FILE_TYPES,
    MAPS_OF_FIT,
    MAPS_OF_LOCALIZE,
    PLOTS_OF_PREDICTIONS,
    Plot,
)
from fsgl_cli.pipeline.recording import MadeFiles, StepResult, produce_file
from fsgl_cli.report.plots import Plotted, plot_map, plot_predictions, stored_predictions
from fsgl_cli.report.prediction_figure import STORED_PREDICTIONS
from fsgl_cli.spaces.base import Painter
from fsgl_cli.spaces.formats import anatomical_format, open_atlas
from fsgl_cli.spaces.volume.painter import Anatomy
from fsgl_cli.stored.drawable import StepFolder, step_folders
from fsgl_cli.study.study import Study

_MAPS = {"localize": MAPS_OF_LOCALIZE, "fit": MAPS_OF_FIT}
_PICTURES = ("figures/predictions.png", "figures/nested_predictions.png")  # of every release


class Drawn(NamedTuple):
    """A figure, with the files that it was drawn from."""

    plotted: Plotted
    inputs: list[Path]
    is_background_assumed: bool = False


def file_type(out: Path) -> str:
    """Return the type of file that the name of --out asks for."""
    suffix = out.suffix.lower().removeprefix(".")
    if suffix not in FILE_TYPES:
        raise InputError(f"{out}: the name of a figure must end in .pdf, .svg or .png.")
    return suffix


def _background(step: StepFolder) -> Path | None:
    """Return the background of the step's report, if it had one that is still there."""
    given = step.settings.get("background")
    if given is None:
        return None
    path = v.absolute(step.path, given)
    if path.is_file():
        return path
    notify(f"The report's background {path} is not there, and is not drawn. Give --background.")
    return None


def _painter(step: StepFolder, background: Path | None) -> Painter:
    """Return the painter of a step's maps. Columns go on their atlas, if it is still there."""
    space = step.features.union
    settings = step.settings
    if not space.image_format.is_in_table or settings.get("atlas") in (None, v.NO_ATLAS):
        return space.painter(background)
    from fsgl_cli.spaces.regions.columns import RegionalTable

    assert isinstance(space, RegionalTable)
    parsers = {"atlas": v.atlas, "atlas-labels": v.path, "mesh": v.mesh}
    given: dict[str, Any] = {
        key: parsers[key](settings[key], step.path) for key in parsers.keys() & settings
    }
    try:
        image_format = anatomical_format(SimpleNamespace(mesh=given.get("mesh")))
        atlas = open_atlas(image_format, given["atlas"], given.get("atlas-labels"))
        assert atlas is not None
        return space.on_atlas(atlas).painter(background)
    except InputError as error:
        notify(f"The columns are drawn as bars, because their atlas cannot be read. {error}")
        return space.painter()


def _names_in(step: StepFolder) -> list[str]:
    """Return the values of --map that a step's folder can give."""
    if step.command in _MAPS:
        return [name for name in _MAPS[step.command] if step.has_map(name)]
    if not any(map(step.has, (STORED_PREDICTIONS, *_PICTURES))):  # there was too little to score
        return []
    return ["predictions", *(plot.kind for plot in stored_predictions(step).plots)]


def _choice(options: Plot) -> tuple[StepFolder, str]:
    """Return the step to draw from, and the name of what to draw.

    A test set's predictions come before those of cross-validation, as they do in the report.
    """
    steps = step_folders(options.result)
    can_have = _MAPS | dict.fromkeys(("predict", "evaluate"), PLOTS_OF_PREDICTIONS)
    makers = [command for command, names in can_have.items() if options.map in (None, *names)]
    found = []
    for command, step in steps.items():
        if command in makers:
            names = _names_in(step)
            if options.map in names or (options.map is None and names):
                return step, options.map or names[0]
            found += names
    if options.map is None:
        raise InputError(f"{options.result} has no map, and no scored predictions of a model.")
    if found:
        hint = f"Of that kind it has {in_prose(list(dict.fromkeys(found)))}."
    else:
        hint = f"That comes from {' or '.join(makers)}"
        hint += ", for subjects whose outcome is known." if "predict" in makers else "."
    raise InputError(f"{options.result} has no '{options.map}' to draw. {hint}")


def draw(options: Plot) -> Drawn:
    """Draw the figure that the options ask for."""
    step, name = _choice(options)
    if name in PLOTS_OF_PREDICTIONS:
        contents = stored_predictions(step)
        plots = [plot for plot in contents.plots if name in ("predictions", plot.kind)]
        return Drawn(plot_predictions(replace(contents, plots=plots), options), step.files_read)
    background = options.background or _background(step)
    painter = _painter(step, background)
    plotted = plot_map(step, name, painter, options)
    inputs = [*step.files_read, *([background] if background else [])]
    return Drawn(plotted, inputs, isinstance(painter, Anatomy) and painter.is_assumed)


def save(drawn: Drawn, options: Plot, study: Study, notices: list[str]) -> StepResult:
    """Write a figure to --out with its record, unless the same one is there already."""

    def make() -> MadeFiles:
        data = for_publication(drawn.plotted.figure, file_type(options.out))
        return MadeFiles({options.out: data}, drawn.plotted.caption, {})

    return produce_file(options, study.inputs(dict.fromkeys(drawn.inputs)), make, notices)
