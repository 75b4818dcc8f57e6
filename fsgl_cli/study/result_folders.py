"""Finding the held-out predictions in the folders of `analyze`, `run`, `evaluate` and `predict`."""

import shlex
from pathlib import Path
from typing import NamedTuple

from fsgl_cli.errors import InputError, listing
from fsgl_cli.io.files import checksum_of, nearest
from fsgl_cli.io.tables.reading import read_table
from fsgl_cli.options.values import InMemory, Input
from fsgl_cli.stored.results import RECORD, current_file, folders_of_steps, read_record
from fsgl_cli.stored.scoring import SCORING, StoredScoring, read_scoring

SCORED_STEPS = ("predict", "evaluate")  # a test set leads, as it does in the report


class ScoredStep(NamedTuple):
    """The predictions of one step, and the file that they were read from."""

    file: Input
    scoring: StoredScoring


def _step_folders(folder: Path) -> list[Path]:
    """Return the folder itself if it is a step's, or else those of the steps that it holds."""
    if not folder.is_dir():
        raise InputError(
            f"{folder} is not a folder. Give one that analyze, evaluate or predict wrote."
            f"{'' if folder.exists() else nearest(folder)}"
        )
    record = read_record(current_file(folder, RECORD))
    if record and record["command"] in SCORED_STEPS:
        return [folder]
    steps = folders_of_steps(folder, SCORED_STEPS).values()
    return [step for step in steps if current_file(step, RECORD).exists()]


def _knew_the_outcome(step: Path) -> bool:
    predictions = step / "predictions.tsv"
    return predictions.is_file() and read_table(predictions).has("observed")


def _nothing_to_compare(folder: Path, steps: list[Path]) -> InputError:
    if any(map(_knew_the_outcome, steps)):
        config = shlex.quote(str(folder / "config.yaml"))
        return InputError(
            f"{folder} has no {SCORING}, which fsgl 1.2.0 and earlier did not write. Run it again, "
            f"as by 'fsgl run {config} --out NEW', and compare the new folder."
        )
    if steps:
        return InputError(
            f"{folder} has predictions, but no outcome to score them by. Run predict again with a "
            "table that has the outcome."
        )
    inside = sorted(path.parent.parent.name for path in folder.glob(f"*/*/{SCORING}"))
    advice = "Give a folder that analyze, evaluate or predict wrote."
    if inside:
        advice = f"Give one of the folders in it: {listing(dict.fromkeys(inside))}."
    return InputError(f"{folder} holds no predictions of held-out subjects. {advice}")


def scored_steps(result: Input) -> list[ScoredStep]:
    """Return a result's test set, its cross-validation, or both in that order.

    A result in memory holds the bytes of each step's scoring.json.
    """
    files: list[Input]
    if isinstance(result, InMemory):
        files = [InMemory(result.name, data, checksum_of([data])) for data in result.value]
        if not files:
            raise InputError(f"{result} has predictions, but no outcome to score them by.")
    else:
        steps = _step_folders(result)
        files = [path for step in steps if (path := current_file(step, SCORING)).is_file()]
        if not files:
            raise _nothing_to_compare(result, steps)
    return [ScoredStep(file, read_scoring(file)) for file in files]


def short_names(first: Input, second: Input | None) -> tuple[str, str]:
    """Return the shortest ends of two folders' paths that tell them apart, or else A and B."""

    def end_of(result: Input | None, n_parts: int, letter: str) -> str:
        if not isinstance(result, Path):
            return letter
        if result.name in SCORED_STEPS:  # which says nothing of what was analysed
            n_parts += 1
        return Path(*result.parts[-n_parts:]).as_posix()

    for n_parts in range(1, 4):
        names = end_of(first, n_parts, "A"), end_of(second, n_parts, "B")
        if names[0] != names[1]:
            return names
    return "A", "B"
