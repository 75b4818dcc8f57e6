"""Warn if the outcome is related to the number of volumes from which connections were measured.

A short run's correlations are noisier, but have nearly the same mean. Partial correlations and the
tangent space are not linear in the matrix, so they turn that noise into a shift of the mean. A
model can read a run's length from that shift.
"""

from collections.abc import Sequence

import numpy as np

from fsgl_cli.arrays import Array
from fsgl_cli.model.dataset import Phenotypes
from fsgl_cli.notices import notify
from fsgl_cli.report.cautions import LengthFollowsOutcome
from fsgl_cli.spaces.base import ImageFormat
from fsgl_cli.study.checks.zeros import beyond_design, follows_outcome, outcome_residuals
from fsgl_cli.study.map_covariates import run_lengths
from fsgl_cli.study.maps import MapSource

ROUNDING = 1e-6  # volumes


def length_caution(lengths: Array, data: Phenotypes) -> LengthFollowsOutcome | None:
    """Return a caution if the outcome follows the (n_training,) lengths, beyond the design."""
    if np.abs(beyond_design(lengths[:, None], data)).max() < ROUNDING:
        return None  # they are equal within each site, or are a covariate already
    # Ten volumes matter more in a short run. What the sites explain is removed, since it would
    # otherwise count as noise and hide a difference within them.
    log_lengths = beyond_design(np.log(lengths)[:, None], data)
    design = data.design.take(data.rows)
    n_site_means = design.site.n_sets if design.site and not design.roles.within_person else 0
    if not follows_outcome(log_lengths, data, n_site_means).any():
        return None
    residuals = outcome_residuals(data)
    explained = np.sum((log_lengths.T @ residuals) ** 2) / np.sum(log_lengths**2)
    return LengthFollowsOutcome(float(explained / np.sum(residuals**2)))


def warn_of_run_lengths(
    sources: Sequence[MapSource], image_format: ImageFormat, data: Phenotypes
) -> None:
    """Warn if the measure depends on the runs' lengths, and those follow the outcome.

    Only `data.rows` are tested, which are the training subjects or else the scored test subjects.
    """
    if not (image_format.depends_on_run_length and image_format.has_run_lengths and len(data.rows)):
        return
    [source] = sources
    lengths = run_lengths(source, image_format)[data.rows]
    if caution := length_caution(lengths, data.only(data.rows)):
        notify(
            f"The runs have {lengths.min():,.0f} to {lengths.max():,.0f} usable volumes, and that "
            f"number is related to '{data.kind.name}'. Partial and tangent connections depend on "
            "it, so the result may only reflect the length of the runs. Cut them to one length "
            f"with --max-volumes {lengths.min():.0f}, or adjust with --map-covariates length.",
            caution,
        )
