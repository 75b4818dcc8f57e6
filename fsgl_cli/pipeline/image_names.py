"""What a config's steps call their images, which on a mesh depends on the subjects' format."""

from contextlib import suppress
from pathlib import Path
from typing import Any

from fsgl_cli.errors import InputError, Problems
from fsgl_cli.io.config import Config
from fsgl_cli.io.tables.subjects import read_cohort
from fsgl_cli.notices import silenced
from fsgl_cli.options.declare import Given
from fsgl_cli.pipeline.wiring import ImageNames, Pipeline
from fsgl_cli.spaces.anatomical import AnatomicalFormat, AnatomicalSpace
from fsgl_cli.spaces.formats import anatomical_format, stored_format
from fsgl_cli.stored.results import RECORD, read_record
from fsgl_cli.study import maps
from fsgl_cli.study.plans import seedmap_plan

_DATA_KEYS = {"mesh", "subjects", "images", "bold", "bids"}
_TELLING_STEPS = (
    "seedmap",
    "fit",
    "evaluate",
    "localize",
    "compare",
    "cluster-groups",
    "make-mask",
)


def _data_file(step: str, image_format: AnatomicalFormat, options: Any) -> Path | None:
    if step == "seedmap":
        return next(
            (r[0][0] for r in seedmap_plan.find_sources(image_format, options, Problems())[1]), None
        )
    if step == "make-mask" or (step == "cluster-groups" and options.atlas):
        return getattr(options, "like", None) or options.atlas
    cohort = read_cohort(options)
    if step == "cluster-groups" and (options.bold or cohort.table.has("bold")):
        template = seedmap_plan.run_template(cohort, options)
    else:
        template, *_ = maps.map_templates(cohort, options.images).values()
    return next(iter(cohort.take(cohort.has_files([template])).paths(template)), None)


def _mapped_form(config: Config) -> AnatomicalFormat | None:
    """That of seedmap's result, which outlasts the runs."""
    folder = Pipeline.of(config).output("seedmap")
    if folder is None or (record := read_record(folder / RECORD)) is None:
        return None
    found = stored_format(record["details"].get("space", {}), folder.joinpath)
    return found if isinstance(found, AnatomicalFormat) else None


def _space(config: Config, typed: dict[str, Given]) -> AnatomicalSpace | None:
    """A fault in the inputs is passed over here, and reported by the step that reads them."""
    pipeline, space = Pipeline.of(config, Path()), None
    for step in (step for step in _TELLING_STEPS if step in pipeline.steps):
        with suppress(InputError):
            options = pipeline.options(step, typed, linked=False)
            image_format = anatomical_format(options)
            space = image_format.open_mask(None).space
            if path := _data_file(step, image_format, options):
                return image_format.writing_as(image_format.open(path)).open_mask(None).space
        with suppress(InputError):
            if step == "seedmap" and (mapped := _mapped_form(config)):
                return mapped.open_mask(None).space
    return space


def image_names(config: Config, typed: dict[str, Given]) -> ImageNames:
    shared = {key: given for key, given in typed.items() if key in _DATA_KEYS}
    with silenced():
        space = _space(config, shared)
    if space is None:
        return ImageNames()
    return ImageNames(space.joint_name("mask"), space.joint_name("groups", labels=True))
