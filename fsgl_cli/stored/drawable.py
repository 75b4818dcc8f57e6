"""Find what `plot` can draw in a result folder, and read it."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

from fsgl_cli.arrays import Array
from fsgl_cli.errors import InputError, listing
from fsgl_cli.io.files import check_readable, read_json
from fsgl_cli.model.outcomes import stored_kind
from fsgl_cli.spaces.features import Features, level_stems, map_stem
from fsgl_cli.stored.model_folder import DESCRIPTION, load_model
from fsgl_cli.stored.results import RECORD, current_file, folders_of_steps, read_record
from fsgl_cli.stored.searched_features import SEARCHED, read_searched

DRAWABLE_STEPS = ("localize", "fit", "predict", "evaluate")


@dataclass
class StepFolder:
    """The folder of one step, which notes the files that are read from it."""

    path: Path
    files_read: list[Path] = field(default_factory=list)

    @cached_property
    def record(self) -> dict[str, Any]:
        """The contents of provenance.json, which are empty if the file is missing."""
        return read_record(current_file(self.path, RECORD)) or {}

    @property
    def command(self) -> str | None:
        """The command that wrote the folder. A model needs no record to be known as one."""
        return "fit" if self.has(DESCRIPTION) else self.record.get("command")

    @property
    def settings(self) -> dict[str, Any]:
        """The step's options as a config holds them, with paths relative to the folder."""
        return dict(self.record.get("settings", {}))

    def has(self, name: str) -> bool:
        """Return whether the folder holds this file."""
        return current_file(self.path, name).is_file()

    def locate(self, name: str) -> Path:
        """Return the path of a file that must be there."""
        file = current_file(self.path, name)
        check_readable(file)
        self.files_read.append(file)
        return file

    def read_json(self, name: str) -> dict[str, Any]:
        """Return the contents of one of the folder's JSON files."""
        return read_json(self.locate(name))

    @contextmanager
    def reading(self, name: str) -> Iterator[None]:
        """Refuse a file that only `plot` needs if it is missing, or if the block cannot read it."""
        if not self.has(name):
            raise InputError(
                f"{self.path} has no {name}, which plot needs and releases before 1.3.0 did not "
                f"write. Run 'fsgl {self.command}' again, or take the report's own figure from "
                f"{self.path / 'figures'}. For a signature, or for too few subjects to score, "
                "only that figure exists."
            )
        try:
            yield
        except (LookupError, TypeError) as error:
            raise InputError(
                f"{self.path / name}: incomplete or damaged ({error!r}). Restore it, or run "
                f"'fsgl {self.command}' again."
            ) from None

    @cached_property
    def features(self) -> Features:
        """The features of a model, or those that `localize` searched."""
        if self.command == "localize":
            with self.reading(SEARCHED):
                return read_searched(self.locate)
        model, files = load_model(self.path)
        self.files_read += [file for file in files if isinstance(file, Path)]
        return model.features

    def _features_of(self, stem: str) -> Features:
        """Return the features as a map's files hold them. All classes share some maps."""
        if stem in ("mask", "overlap"):
            return Features(self.features.maps)
        return self.features

    def has_map(self, stem: str) -> bool:
        """Return whether the folder holds the map with this stem."""
        features = self._features_of(stem)
        first_class, *_ = level_stems(stem, features.levels)
        first_stem = map_stem(first_class, next(iter(features.maps)), len(features.maps))
        return all(map(self.has, features.first.file_names(first_stem)))

    def values(self, stem: str) -> Array:
        """Read a map, as (n_features,) or (n_classes, n_features)."""
        return self._features_of(stem).stored_values(stem, self.locate)

    @property
    def high_end(self) -> str:
        """What a positive value goes with, as in "a higher score"."""
        if self.command == "localize":
            return str(self.read_json(SEARCHED)["high_end"])
        return stored_kind(self.read_json(DESCRIPTION)).high_end

    @property
    def covariates(self) -> list[str]:
        """The names of a model's covariates, or of all that `localize` adjusted for."""
        if self.command == "localize":
            return list(self.read_json(SEARCHED).get("held_fixed", []))
        return [term["name"] for term in self.read_json(DESCRIPTION)["covariates"]["terms"]]

    @property
    def outcome(self) -> str:
        """The name of the outcome's column."""
        named_in = self.settings if self.command == "localize" else self.read_json(DESCRIPTION)
        return str(named_in.get("outcome", "the outcome"))


def step_folders(result: Path) -> dict[str, StepFolder]:
    """Return the steps of a result that `plot` can draw from, in the order of `DRAWABLE_STEPS`."""
    if not result.is_dir():
        raise InputError(f"{result}: no such folder. plot takes the folder of a result.")
    folder = StepFolder(result)
    if folder.command in DRAWABLE_STEPS:
        return {str(folder.command): folder}
    paths = folders_of_steps(result, DRAWABLE_STEPS)
    found = {step: StepFolder(path) for step, path in paths.items()}
    found = {step: each for step, each in found.items() if each.command == step}
    if found:
        return found
    inside = sorted(path.name for path in result.iterdir() if (path / RECORD).is_file())
    hint = f" Name one of its folders: {listing(inside)}." if inside else ""
    raise InputError(
        f"{result} holds no result of analyze, fit, localize, evaluate or predict.{hint}"
    )
