"""tests/stored/pages holds figures/page.json as each release wrote it. Never regenerate them."""

import json
import shutil
from pathlib import Path

import pytest

import fsgl_cli
from tests.helpers import ROOT, record


@pytest.mark.parametrize("release", ["1.1.0", "1.2.0", "1.3.0"])
def test_a_model_folder_with_the_page_of_an_earlier_release_opens(release):
    folder = Path(shutil.copytree(ROOT / "tests/stored/v3/sites", "model"))
    (folder / "figures").mkdir()
    page = record(
        shutil.copy(ROOT / f"tests/stored/pages/{release}.json", "model/figures/page.json")
    )
    blocks = [block for section in page["sections"] for block in section["blocks"]]
    figures = [block["file"] for block in blocks if "file" in block]
    for name in figures:
        (folder / name).write_bytes(b"")
    outputs = dict.fromkeys(["figures/page.json", *figures], "")
    provenance = {"format_version": 1, "key": "", "command": "fit", "outputs": outputs}
    (folder / "provenance.json").write_text(json.dumps(provenance))

    model = fsgl_cli.load(folder)
    assert model.summary == "\n".join(page["summary"])
    assert model.methods == " ".join(page["methods"])
    assert f"fsgl {release}" in model.methods
