"""A model folder, read whole so that nothing depends on the folder afterwards."""

from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from fsgl_cli.api.fitting import model_maps
from fsgl_cli.api.jobs import Output, ResultMaps
from fsgl_cli.io.files import checksum_of
from fsgl_cli.stored.model_folder import StoredModel, load_model, stored_map
from fsgl_cli.stored.results import RECORD, ResultFolder, current_file, read_record

if TYPE_CHECKING:
    from fsgl_cli.report.page import Page

OTHER_MAPS = ("pattern", "sparse_coef", "selection_frequency")


def _page(model: StoredModel, files: dict[str, bytes]) -> "Page":
    from fsgl_cli.report.page import CONTENTS, Page
    from fsgl_cli.report.sections.maps import coefficient_section

    if CONTENTS in files:
        return Page.from_files(files.__getitem__)
    facts, words = model.facts, model.features.words
    summary = (
        f"A model of {model.kind.name} from {facts['n_subjects']:,} subjects, which selected "
        f"{facts['n_nonzero']:,} of {words.count(facts['n_voxels'])}."
    )
    page = Page(f"A model of {model.kind.name}", [summary])
    coefficient_section(page, model.features.union.painter(), model.features, model.coef)
    return page


@dataclass(frozen=True)
class OpenedFolder:
    output: Output
    record: dict[str, Any]

    @classmethod
    def at(cls, path: Path) -> "OpenedFolder":
        folder = path.parent if path.name == "model.json" else path
        model, needed = load_model(folder)
        record = read_record(current_file(folder, RECORD)) or {"outputs": {}}
        names = [*(file.name for file in needed), *filter(ResultFolder.owns, record["outputs"])]
        found = {name: current_file(folder, name) for name in names}
        files = {name: file.read_bytes() for name, file in found.items() if file.is_file()}
        others = {stem: stored_map(folder, model, stem) for stem in OTHER_MAPS}
        maps = model_maps(model) | {k: values for k, values in others.items() if values is not None}
        output = Output(
            files, partial(_page, model, files), ResultMaps(model.features, maps), model
        )
        key = checksum_of([files["model.json"]])
        return cls(output, {"key": key, "command": "fit", "settings": {}, "inputs": {}} | record)

    @property
    def warnings(self) -> list[str]:
        return list(self.record.get("notices", []))

    def save(self, folder: Path, overwrite: bool) -> None:
        result = ResultFolder(folder, {"format_version": 1} | self.record, overwrite, [])
        with result.locked():
            if not result.reusable(tuple(self.output.files)):
                for name, data in self.output.files.items():
                    result.write(name, data)
                result.publish()
