"""What make-mask will read, checked from headers."""

from dataclasses import dataclass
from pathlib import Path

from fsgl_cli.errors import InputError
from fsgl_cli.options.commands import MakeMask
from fsgl_cli.spaces.anatomical import AnatomicalSpace
from fsgl_cli.spaces.base import ImageFile
from fsgl_cli.spaces.formats import anatomical_format


@dataclass(frozen=True)
class MaskPlan:
    whole: AnatomicalSpace
    source: Path  # of that space
    atlas: ImageFile | None
    files: list[Path]


def _check_choices(options: MakeMask, atlas: ImageFile | None, has_label_table: bool) -> None:
    if (atlas is None) == (not options.sphere):
        raise InputError("make-mask needs either --atlas or --sphere.")
    thresholds = options.volume is not None or options.above is not None
    if options.sphere and (options.labels or options.components or thresholds):
        raise InputError("--labels, --components, --volume and --above go with --atlas.")
    if atlas and has_label_table and options.components:
        raise InputError(f"{atlas.path} holds labels. Choose its parcellation with --volume.")
    if options.labels and (options.above is not None if has_label_table else thresholds):
        raise InputError("Give --labels, or --volume and --above, not both.")
    if options.components and not set(options.labels or [0]) <= set(options.components):
        raise InputError("--components needs --labels that are among them.")
    if atlas and atlas.n_volumes > 1 and not (options.labels or options.volume):
        raise InputError(
            f"{atlas.path} has {atlas.n_volumes} volumes. Choose with --labels or --volume."
        )


def plan_mask(options: MakeMask) -> MaskPlan:
    image_format = anatomical_format(options)
    if options.like is None and not image_format.has_mesh:
        raise InputError(
            "make-mask needs --like ('like:' in a config) for volumes, or --mesh for surfaces."
        )
    atlas = image_format.open(options.atlas) if options.atlas else None
    _check_choices(options, atlas, bool(atlas and image_format.label_names(atlas)))
    if options.like:
        whole = image_format.whole(like := image_format.open(options.like))
    elif atlas:
        like, whole = atlas, image_format.whole_atlas(atlas, options.out)
    else:
        like, whole = image_format.open_mask(None)
    whole.check_output_name(options.out)
    files = [*like.files, *(atlas.files if atlas else ()), *image_format.files]
    return MaskPlan(whole, like.path, atlas, files)
