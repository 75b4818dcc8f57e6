"""`fsgl make-sample`: a synthetic cohort, its true map and a config."""

import gzip
from collections.abc import Callable
from typing import Any

import numpy as np

from fsgl_cli.execution.progress import progress
from fsgl_cli.io.images.volumes import image_bytes
from fsgl_cli.io.tables.writing import table_bytes
from fsgl_cli.options.commands import MakeSample
from fsgl_cli.pipeline.recording import CommandContext, StepResult, produce_folder
from fsgl_cli.simulation import cohort
from fsgl_cli.study.study import Study

CONFIG = """\
# The whole analysis of the synthetic sample: fsgl run config.yaml
version: 4
out: results
subjects: participants.tsv
bold: func/{participant_id}_bold.nii.gz
mask: mask.nii.gz
split: {test-where: split=test}
seedmap: {seed: thalamus}
cluster-groups: {n-groups: 13}
fit:
  outcome: srs
  covariates: [age, site]
  diagnosis: diagnosis
  positive: case
  select: 1se
  bootstrap: 50
evaluate: {outer-folds: 5}
"""

README = f"""\
# Synthetic sample

Everything here is **synthetic**, written by `fsgl make-sample`. No person was scanned or scored.

- `participants.tsv`: {cohort.N_SUBJECTS} subjects with age, site, diagnosis, `srs` and a split.
- `func/`: runs on a 4 mm MNI grid, with data in the mask and the thalamic seed.
- `mask.nii.gz`: a sensorimotor band, cut from nilearn's ICBM 2009a grey-matter template.
- `true_groups.nii.gz`: the {cohort.N_NETWORKS} networks, each with its own shared signal.
- `true_coef.nii.gz`: the planted effect around MNI (-38, -22, 54), in points for a unit of z.
- `config.yaml`: the analysis.

The score `srs` is the z map times `true_coef`, plus effects of age and site, plus noise.
"""


SURFACE_CONFIG = """\
# The whole analysis of the synthetic sample: fsgl run config.yaml
version: 4
out: results
subjects: participants.tsv
images: thickness/{participant_id}_hemi-{hemi}.func.gii
mesh: mesh_hemi-{hemi}.surf.gii
mask: mask_hemi-{hemi}.func.gii
split: {test-where: split=test}
cluster-groups: {n-groups: 40, contiguous: true}
fit:
  outcome: score
  covariates: [age, site]
  adjust: both
  select: 1se
"""

SURFACE_README = f"""\
# Synthetic sample on a surface

Everything here is **synthetic**, written by `fsgl make-sample --surface`. No person was scanned.

- `participants.tsv`: {cohort.N_SUBJECTS} subjects with age, site, `score` and a split.
- `thickness/`: each hemisphere's thickness in millimetres, with 0 on the medial wall.
- `mesh_hemi-*.surf.gii`: a coarser copy of FreeSurfer's fsaverage5, as nilearn ships it.
- `mask_hemi-*.func.gii`: the cortex without the medial wall.
- `true_coef_hemi-*.func.gii`: the planted effect at the left central sulcus, in points for a mm.
- `config.yaml`: the analysis.

The `score` is the thickness map times `true_coef`, plus an effect of site, plus noise. The whole
cortex thins with age.
"""
Rows = list[dict[str, Any]]


def _write_runs(context: CommandContext, seed: int, advance: Callable[[], None]) -> Rows:
    """Write the runs, the mask and the true maps, and return the rows of participants.tsv."""
    brain = cohort.anatomy()
    mask = brain.mask

    def write(name: str, volume: np.ndarray) -> None:
        plain = image_bytes(mask.grid, volume, ".nii", "synthetic")
        context.write(name, gzip.compress(plain, 6, mtime=0))

    rows = []
    for row, series in cohort.subjects(brain, seed):
        write(f"func/{row['participant_id']}_bold.nii.gz", series)
        rows.append(row)
        advance()
    write("mask.nii.gz", mask.inside)
    write("true_groups.nii.gz", mask.volume(brain.network + 1).astype(np.uint8))
    write("true_coef.nii.gz", mask.volume(brain.coefficients).astype(np.float32))
    return rows


def _write_thickness(context: CommandContext, seed: int, advance: Callable[[], None]) -> Rows:
    """Write the surface sample's maps, mesh and mask, and return the rows of participants.tsv."""
    from fsgl_cli.simulation import thickness

    brain = thickness.cortex()
    rows = []
    files = brain.space.image_format.stored().files
    for row, values in thickness.subjects(brain, seed):
        files |= brain.space.files(f"thickness/{row['participant_id']}", values)
        rows.append(row)
        advance()
    files |= brain.space.files("mask", np.ones(len(brain.space)))
    files |= brain.space.files("true_coef", brain.coefficients)
    for name, data in files.items():
        context.write(name, data)
    return rows


def run(options: MakeSample, study: Study) -> StepResult:
    """Write the synthetic sample, unless the same one is there already."""
    write_images = _write_thickness if options.surface else _write_runs
    config = SURFACE_CONFIG if options.surface else CONFIG
    readme = SURFACE_README if options.surface else README

    def make(context: CommandContext) -> list[str]:
        with progress("Subjects", cohort.N_SUBJECTS) as advance:
            rows = write_images(context, options.random_seed, advance)
        context.write("participants.tsv", table_bytes(rows))
        context.write("config.yaml", config.encode())
        context.write("README.md", readme.encode())
        return [f"A synthetic cohort of {len(rows)} subjects. Its README.md says what it holds."]

    return produce_folder(
        options,
        list,
        ("participants.tsv", "README.md", "config.yaml"),
        make,
        [],
        writes_config=False,
    )
