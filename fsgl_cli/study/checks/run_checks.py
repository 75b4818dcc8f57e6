"""What shows only when all subjects' runs are seen together."""

from collections import defaultdict

from fsgl_cli.errors import listing
from fsgl_cli.io.bids import names
from fsgl_cli.io.bids.runs import BoldRun
from fsgl_cli.notices import notify
from fsgl_cli.spaces.anatomical import AnatomicalFormat


def warn_of_shared_tables(runs: list[BoldRun]) -> None:
    owners = defaultdict(set)
    for run in runs:
        owners[run.confounds.table].add(run.image.path)
    if shared := [table for table, own in owners.items() if table and len(own) > 1]:
        notify(
            f"Different runs are cleaned with the same confound table: {listing(shared, 3)}. If "
            "each has its own, put a {COLUMN} in --confounds."
        )


def check_unnamed_space(runs: list[BoldRun], image_format: AnatomicalFormat) -> None:
    """Among BIDS derivatives, a run whose name gives no space has not been normalised."""
    images = [run.image for run in runs if "space" not in names.entities(run.image.path)]
    if images:
        if odd := next(filter(image_format.whole(images[0]).interpolates, images), None):
            raise names.own_space_error(odd.path, None)
        notify(
            f"{images[0].path}: its name has no space-, which is how fMRIPrep names a run in the "
            "subject's own space. Check that all runs, the mask and the seed are in one template."
        )


def warn_of_templates(runs: list[BoldRun], seeds_thalamus: bool) -> None:
    spaces = sorted({space for run in runs if (space := names.template_of(run.image.path))})
    if len(spaces) > 1:
        notify(f"The runs are in different spaces ({listing(spaces)}), so places may not match.")
    others = [space for space in spaces if not names.is_adult_mni(space)]
    if others and seeds_thalamus:
        notify(
            f"The runs are in the space {listing(others)}, but the coordinates of the thalamus "
            "seed are for the adult MNI template, and may miss the thalamus. Give a seed in the "
            "runs' space with --seed FILE or --seed-sphere X,Y,Z,R."
        )
