"""`fsgl make-mask`: a seed or an analysis mask, on an image's grid or on a mesh."""

import numpy as np

from fsgl_cli.arrays import Array
from fsgl_cli.errors import InputError, listing
from fsgl_cli.notices import collected, notify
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
from fsgl_cli.spaces.occupancy import MAP_FLOOR, RUN_FLOOR, FoundMask, Occupancy
from fsgl_cli.spaces.volume.space import Volume
from fsgl_cli.study.plans.mask import MaskPlan, plan_mask

BOX_OF_A_BRAIN = 50_000  # voxels; smaller grids are mostly cropped to a structure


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


def _from_maps(plan: MaskPlan) -> FoundMask:
    """With several maps of each subject, the places that any of them has."""
    found = []
    for source in plan.sources:
        seen = Occupancy(len(plan.whole))
        for values in source.each(plan.whole):
            seen.add(values)
        found.append(seen.mask(RUN_FLOOR if plan.are_runs else MAP_FLOOR))
    inside = np.any([each.inside for each in found], axis=0)
    rule = " or ".join(dict.fromkeys(each.rule for each in found))
    if not inside.any():
        raise InputError(
            f"{plan.source}: there are no {plan.whole.words.features} {rule}. Give a --mask."
        )
    if isinstance(plan.whole, Volume) and inside.mean() > 0.9 and len(inside) > BOX_OF_A_BRAIN:
        notify("The maps have data nearly everywhere, so the mask may reach beyond the brain.")
    return FoundMask(inside, rule, np.any([each.has_data for each in found], axis=0))


def run(options: MakeMask) -> Summary:
    def make() -> Made:
        whole, atlas = plan.whole, plan.atlas
        rule, n_left_out = "", 0
        if plan.sources:
            inside, rule, has_data = _from_maps(plan)
            if n_left_out := int(np.sum(has_data & ~inside)):
                rule += f", which left out {n_left_out:,} that had some data"
        elif atlas is None:
            inside = whole.in_spheres(list(options.sphere), plan.source)
        else:
            inside = _from_atlas(atlas, whole, options)
        if not (size := int(inside.sum())):
            raise InputError(
                f"{options.atlas}: no {whole.words.feature} is selected. Lower --above."
            )
        summary = f"The mask has {whole.words.count(size)}{f', those {rule}' * bool(rule)}."
        return (
            whole.named_files(options.out, inside),
            summary,
            {"n_voxels": size, "n_left_out": n_left_out, "rule": rule},
        )

    with collected() as notices:
        plan = plan_mask(options)
        return produce_file(
            options, plan.files, make, notices, [s.volumes for s in plan.sources] or None
        )
