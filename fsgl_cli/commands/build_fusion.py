"""`fsgl build-fusion`: the mask's difference matrix."""

from fsgl_cli.errors import InputError, counted
from fsgl_cli.io.hemispheres import HEMI
from fsgl_cli.notices import collected
from fsgl_cli.options.commands import BuildFusion
from fsgl_cli.pipeline.recording import Made, Summary, produce_file
from fsgl_cli.spaces.formats import anatomical_format


def run(options: BuildFusion) -> Summary:
    def make() -> Made:
        data, n_edges = mask.fusion_file(), len(mask.edges)
        summary = f"{counted(n_edges, 'edge')} join {mask.words.count(len(mask))}."
        return {options.out: data}, summary, {"n_edges": n_edges, "n_voxels": len(mask)}

    if HEMI in options.out.name:
        raise InputError(f"{options.out}: one matrix holds both hemispheres. Leave out {HEMI}.")
    with collected() as notices:
        image, mask = anatomical_format(options).open_mask(options.mask)
        return produce_file(options, image.files, make, notices)
