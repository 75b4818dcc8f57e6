"""Options for BOLD runs and their cleaning."""

from dataclasses import dataclass

from fsgl_cli.options import values as v
from fsgl_cli.options.declare import LIST, flag, option
from fsgl_cli.options.values import Template

PRESETS = ("none", "simple", "simple-gsr", "scrubbing", "compcor")


@dataclass(frozen=True, kw_only=True)
class Runs:
    bold: Template | None = option(
        v.template,
        "TEMPLATE",
        "The path of each subject's run, with {COLUMN} filled from their row. Default: the "
        "table's column bold.",
    )
    denoise: str | None = option(
        v.choice(*PRESETS), "PRESET", f"Confounds from fMRIPrep's table: {', '.join(PRESETS)}."
    )
    confounds: Template | None = option(
        v.template,
        "TEMPLATE",
        "Each run's confound table, or its motion file from SPM, FSL or AFNI. Default: the table "
        "of fMRIPrep or XCP-D beside the run.",
    )
    confound_columns: tuple[str, ...] = option(
        v.text, "LIST", "Columns to regress out, beside a preset's; * matches any text.", arity=LIST
    )
    high_pass: float | None = option(v.positive, "HZ", "Filter out frequencies below this.")
    low_pass: float | None = option(v.positive, "HZ", "Filter out frequencies above this.")
    tr: float | None = option(
        v.positive, "SECONDS", "Repetition time. Default: the sidecar's, then the header's."
    )
    detrend: bool = flag("Remove a linear trend.")
    drop_first: int = option(
        v.integer(0), "N", "How many volumes to drop from the start of each run.", 0
    )
    scrub_fd: float | None = option(
        v.positive, "MM", "Drop volumes whose framewise displacement is above this."
    )
    smooth: float | None = option(
        v.number(0), "MM", "Smooth each volume with a Gaussian of this full width at half maximum."
    )
