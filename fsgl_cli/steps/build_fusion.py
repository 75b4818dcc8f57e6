"""`fsgl build-fusion`: the mask's difference matrix."""

from typing import Any

from fsgl_cli.errors import counted
from fsgl_cli.io.fusion import fusion_bytes
from fsgl_cli.io.masks import read_mask
from fsgl_cli.notices import collected
from fsgl_cli.options.commands import BuildFusion
from fsgl_cli.steps.job import Outcome, produce_file


def run(options: BuildFusion) -> Outcome:
    def make() -> tuple[bytes, str, dict[str, Any]]:
        data, n_edges = fusion_bytes(mask)
        summary = f"{counted(n_edges, 'edge')} join {counted(len(mask), 'voxel')}."
        return data, summary, {"n_edges": n_edges, "n_voxels": len(mask)}

    with collected() as notices:
        image, mask = read_mask(options.mask)
        return produce_file(options, image.files, make, notices)
