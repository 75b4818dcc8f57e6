"""`export`: write a model that can be shared, with a page that describes it."""

import shutil
from pathlib import Path
from typing import Any

from fsgl_cli.errors import InputError
from fsgl_cli.io.files import checksum, checksum_of, read_json
from fsgl_cli.notices import collected
from fsgl_cli.options.commands import Evaluate, Export, Fit
from fsgl_cli.options.declare import entries
from fsgl_cli.options.values import Input
from fsgl_cli.pipeline.recording import StepResult
from fsgl_cli.report.methods.statements import Statement
from fsgl_cli.report.page import RESULT, write_report
from fsgl_cli.report.pages.export import ExportFindings, KnownScores, export_page
from fsgl_cli.report.sections.individuals import FEWEST_SCORED
from fsgl_cli.report.serialization import from_json
from fsgl_cli.stored import results
from fsgl_cli.stored.model_folder import DESCRIPTION, load_model, model_files
from fsgl_cli.stored.shareable import (
    check_shareable,
    shareable,
    warn_of_extreme_people,
    warn_of_lone_values,
    warn_of_uncounted,
)


def _model_folder(given: Input) -> Input:
    """Return the folder of the model itself, given that or the folder of a whole analysis."""
    if not isinstance(given, Path):
        return given
    if given.name == DESCRIPTION:
        return given.parent
    fit = results.folders_of_steps(given, ["fit"]).get("fit")
    if fit and (fit / DESCRIPTION).exists() and not (given / DESCRIPTION).exists():
        return fit
    if (given / "outcomes.tsv").exists():
        raise InputError(f"{given} has a model for each outcome. Give one outcome's folder.")
    return given


def _has_same_procedure(evaluate: dict[str, Any], fit: dict[str, Any]) -> bool:
    """Return whether these records' cross-validation had the data and the settings of their fit."""
    keys = evaluate["settings"].keys() | fit["settings"].keys()
    shared = keys & entries(Fit).keys() & entries(Evaluate).keys()
    is_alike = all(evaluate["settings"].get(key) == fit["settings"].get(key) for key in shared)
    return is_alike and set(evaluate["inputs"].values()) <= set(fit["inputs"].values())


def _known_scores(folder: Input) -> KnownScores:
    """Return what the steps beside a model's folder printed, if they scored this very model."""
    if not isinstance(folder, Path):
        return KnownScores([], [])
    fit = results.read_record(folder / results.RECORD)
    evaluate = results.read_record(folder.parent / "evaluate" / results.RECORD)
    predict = results.read_record(folder.parent / "predict" / results.RECORD)
    cross_validated = []
    if fit and evaluate and _has_same_procedure(evaluate, fit):
        cross_validated = evaluate["summary"]
    in_test_set = []
    metrics = folder.parent / "predict" / "metrics.json"
    # The summary of fewer subjects gives their IDs and values.
    is_scored = metrics.exists() and read_json(metrics).get("n", 0) >= FEWEST_SCORED
    if predict and is_scored and checksum(folder / DESCRIPTION) in predict["inputs"].values():
        in_test_set = predict["summary"]
    return KnownScores(cross_validated, in_test_set)


def _step_methods(folder: Input, scores: KnownScores) -> dict[str, list[Statement]]:
    """Return the short methods of a model's fit and of the steps that scored it, by step.

    They are empty if the fit's folder has none that this release can read.
    """
    if not isinstance(folder, Path):
        return {}
    folders = {"fit": folder}
    if scores.cross_validated:
        folders["evaluate"] = folder.parent / "evaluate"
    if scores.in_test_set:
        folders["predict"] = folder.parent / "predict"
    try:
        return {
            step: from_json(list[Statement], read_json(path / RESULT)["short_methods"])
            for step, path in folders.items()
        }
    except (InputError, KeyError, TypeError):
        return {}


def _check_folder(out: Path) -> None:
    """Refuse a folder that holds anything but an export, since all of it is meant to be shared."""
    results.check_writable(out)
    record = results.read_record(out / results.RECORD)
    is_export = record is not None and record["command"] == "export"
    if out.exists() and not is_export and any(out.iterdir()):
        raise InputError(
            f"{out} is not empty, and its files would be shared with the model. Choose a new --out."
        )


def export_model(options: Export) -> StepResult:
    """Write the folder. Its record names no setting and no input, for those are paths."""
    source = _model_folder(options.model)
    with collected() as notices:
        original, _ = load_model(source)
        check_shareable(original, source)
        _check_folder(options.out)
        warn_of_uncounted(original)
        warn_of_lone_values(original)
        warn_of_extreme_people(original)
    model = shareable(original)
    files = model_files(model) | model.features.first.image_format.tables
    scores = _known_scores(source)
    page = export_page(ExportFindings(original, model, scores, _step_methods(source, scores)))
    record = {
        "format_version": results.RECORD_VERSION,
        "command": "export",
        "key": checksum_of([files[DESCRIPTION], *(line.encode() for line in page.summary)]),
        "settings": {},
        "inputs": {},
        "versions": results.versions(),
        "summary": page.summary,
        "notices": list(notices),
    }
    folder = results.ResultFolder(options.out, record, options.overwrite, [])
    with folder.locked():
        is_reused = folder.reusable((DESCRIPTION, "report.html")) is not None
        if not is_reused:
            for name, data in files.items():
                folder.write(name, data)
            write_report(page, notices, folder.write)
            folder.publish()
    if not (folder.private / "replaced").exists():  # which keeps files that the user had edited
        shutil.rmtree(folder.private, ignore_errors=True)
    return StepResult(page.summary, options.out / "report.html", is_reused)
