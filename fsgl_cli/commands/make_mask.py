"""`fsgl make-mask`: a seed or an analysis mask on another image's grid, or on a mesh."""

import numpy as np

from fsgl_cli.arrays import Array
from fsgl_cli.errors import InputError, listing
from fsgl_cli.notices import collected
from fsgl_cli.options.commands import MakeMask
from fsgl_cli.pipeline.recording import Made, Summary, produce_file
from fsgl_cli.spaces.anatomical import AnatomicalSpace
from fsgl_cli.spaces.base import ImageFile
from fsgl_cli.spaces.labels import (
    chosen_volumes,
    holds_labels,
    largest_component,
    read_labels,
    read_stack,
)
from fsgl_cli.study.plans.mask import plan_mask


def _from_atlas(atlas: ImageFile, whole: AnatomicalSpace, options: MakeMask) -> Array:
    if not options.labels:
        if options.above is None:
            (number,) = chosen_volumes(atlas, (options.volume or 1,), "--volume")
            return next(v for k, v in enumerate(whole.atlas_rows(atlas), 1) if k == number) != 0
        chosen_volumes(atlas, (options.volume or 1,), "--volume")
        above = read_stack(atlas, whole, options.above, (options.volume or 1,))[:, 0]
        return np.asarray(above & whole.covered_by(atlas))
    if holds_labels(atlas, whole):
        chosen_volumes(atlas, (options.volume or 1,), "--volume")
        labels = read_labels(atlas, whole, options.volume)
    else:
        chosen_volumes(atlas, options.labels, "--labels")
        labels = largest_component(atlas, whole, options.components)
    if absent := np.setdiff1d(options.labels, labels).tolist():
        raise InputError(
            f"{atlas.path}: no {whole.words.feature} has the label {listing(absent)} here. It has "
            f"{listing(np.unique(labels[labels != 0]), 20)}."
        )
    return np.isin(labels, options.labels)


def run(options: MakeMask) -> Summary:
    def make() -> Made:
        whole, atlas = plan.whole, plan.atlas
        if atlas is None:
            inside = whole.in_spheres(list(options.sphere), plan.source)
        else:
            inside = _from_atlas(atlas, whole, options)
        if not (size := int(inside.sum())):
            raise InputError(
                f"{options.atlas}: no {whole.words.feature} is selected. Lower --above."
            )
        summary = f"The mask has {whole.words.count(size)}."
        return whole.named_files(options.out, inside), summary, {"n_voxels": size}

    with collected() as notices:
        plan = plan_mask(options)
        return produce_file(options, plan.files, make, notices)
