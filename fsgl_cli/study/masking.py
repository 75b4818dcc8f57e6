"""The mask that make-mask's options describe, made in memory."""

from typing import NamedTuple

import numpy as np

from fsgl_cli.arrays import Array
from fsgl_cli.errors import InputError, listing
from fsgl_cli.execution.progress import progress
from fsgl_cli.notices import briefly, notify
from fsgl_cli.options.commands import MakeMask
from fsgl_cli.spaces.anatomical import AnatomicalSpace
from fsgl_cli.spaces.base import ImageFile
from fsgl_cli.spaces.labels import (
    chosen_volumes,
    holds_labels,
    largest_component,
    read_labels,
    read_stack,
)
from fsgl_cli.spaces.occupancy import MAP_FLOOR, RUN_FLOOR, Occupancy
from fsgl_cli.spaces.volume.space import Volume
from fsgl_cli.study.plans.mask import MaskPlan, plan_mask
from fsgl_cli.study.study import Study

BOX_OF_A_BRAIN = 50_000  # voxels; smaller grids are mostly cropped to a structure


class MadeMask(NamedTuple):
    """A mask, and how it was chosen if it came from the subjects' maps."""

    plan: MaskPlan
    inside: Array  # for each feature of `plan.whole`
    rule: str = ""  # as in "with data in at least 90% of 20 scans"
    n_left_out: int = 0  # features that had data in some subjects

    @property
    def space(self) -> AnatomicalSpace:
        return self.plan.whole.keep(self.inside)


def _thresholded(atlas: ImageFile, whole: AnatomicalSpace, options: MakeMask) -> Array:
    """Return where the chosen volume is above --above, or else is not zero."""
    (volume,) = chosen_volumes(atlas, (options.volume or 1,), "--volume")
    if options.above is None:
        maps = enumerate(whole.atlas_rows(atlas), 1)
        return next(values for number, values in maps if number == volume) != 0
    is_above = read_stack(atlas, whole, options.above, (volume,))[:, 0]
    return np.asarray(is_above & whole.covered_by(atlas))


def _labelled(atlas: ImageFile, whole: AnatomicalSpace, options: MakeMask) -> Array:
    """Return where the atlas has one of --labels."""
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


def _from_maps(plan: MaskPlan) -> MadeMask:
    """Return where the subjects have data. With several maps each, any of them counts."""
    masks = []
    for source in plan.sources:
        occupancy = Occupancy(len(plan.whole))
        with briefly(), progress("Making the mask", len(source.identities)) as advance:
            for values in source.each(plan.whole):
                occupancy.add(values)
                advance()
        masks.append(occupancy.mask(RUN_FLOOR if plan.are_runs else MAP_FLOOR))
    inside = np.any([mask.inside for mask in masks], axis=0)
    rule = " or ".join(dict.fromkeys(mask.rule for mask in masks))
    if not inside.any():
        raise InputError(
            f"{plan.like.path}: there are no {plan.whole.words.features} {rule}. Give a --mask."
        )
    if isinstance(plan.whole, Volume) and inside.mean() > 0.9 and len(inside) > BOX_OF_A_BRAIN:
        notify(
            "The maps have data nearly everywhere, so the mask may reach beyond the brain. Give a "
            "--mask of the brain."
        )
    has_data = np.any([mask.has_data for mask in masks], axis=0)
    n_left_out = int(np.sum(has_data & ~inside))
    if n_left_out:
        rule += f", which left out {n_left_out:,} that had some data"
    return MadeMask(plan, inside, rule, n_left_out)


def _make_mask(options: MakeMask, study: Study) -> MadeMask:
    plan = plan_mask(options, study)
    if plan.sources:
        return _from_maps(plan)
    if plan.atlas is None:
        inside = plan.whole.in_spheres(list(options.sphere), plan.like.path)
    elif options.labels:
        inside = _labelled(plan.atlas, plan.whole, options)
    else:
        inside = _thresholded(plan.atlas, plan.whole, options)
    if not inside.any():
        raise InputError(
            f"{options.atlas}: no {plan.whole.words.feature} is selected. Lower --above."
        )
    return MadeMask(plan, inside)


def make_mask(options: MakeMask, study: Study) -> MadeMask:
    """Return the mask, which is never empty. A run's checks and its step share one."""
    return study.once(_make_mask, options, study)
