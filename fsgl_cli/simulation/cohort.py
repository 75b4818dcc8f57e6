"""A made-up resting-state cohort on a 4 mm MNI grid, with one planted effect."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import ndimage

from fsgl_cli.arrays import Array
from fsgl_cli.connectivity.cleaning import Cleaning
from fsgl_cli.connectivity.seeds import seed_signal, z_maps
from fsgl_cli.io.images.grid import Grid, Region, spheres
from fsgl_cli.io.images.masks import THALAMUS

N_SUBJECTS, N_TEST, N_VOLUMES, N_BANDS = 120, 30, 56, 6
N_NETWORKS = 2 * N_BANDS + 1  # bilateral bands before and behind the sulcus, and the planted one
PLANTED = (-38.0, -22.0, 54.0, 12.0)  # left hand area; the right has no effect
EFFECT, NOISE_SD = 60.0, 7.0  # points for a unit of the region's mean z
SITES = {"north": -4.0, "south": 0.0, "west": 5.0}


@dataclass(frozen=True)
class SampleBrain:
    mask: Region
    seed: Region
    network: Array  # for each voxel of the mask
    planted: Array

    @property
    def coefficients(self) -> Array:
        return np.asarray(self.planted * EFFECT / self.planted.sum())


def anatomy() -> SampleBrain:
    """Grey matter of nilearn's MNI152 template, in a band along the central sulcus."""
    from nilearn.datasets import load_mni152_gm_template

    affine = np.diag([-4.0, 4.0, 4.0, 1.0])
    affine[:3, 3] = (66, -50, 2)
    grid = Grid((34, 14, 20), affine, affine, 4, 4)
    whole, template = Region.whole(grid), load_mni152_gm_template(resolution=1)
    x, y, z = whole.millimetres.T
    at = (np.column_stack([x, y, z, np.ones(len(x))]) @ np.linalg.inv(template.affine).T).T[:3]
    grey = ndimage.map_coordinates(ndimage.uniform_filter(template.get_fdata(), 5), at, order=0)
    ahead = y + 8 + 0.42 * (z - 25)
    chosen = (grey > 0.28) & (np.abs(ahead) < 10) & (z > 24) & (np.hypot(x, z - 15) > 44)
    mask = whole.keep(chosen)
    angle = np.arctan2(np.abs(x), z - 15)[chosen]
    band = np.searchsorted(np.quantile(angle, np.arange(1, N_BANDS) / N_BANDS) + 1e-9, angle)
    planted = spheres(grid, [PLANTED])[mask.inside]
    network = np.where(planted, N_NETWORKS - 1, 2 * band + (ahead[chosen] > 0))
    return SampleBrain(mask, Region(grid, spheres(grid, list(THALAMUS))), network, planted)


def _run(brain: SampleBrain, rng: np.random.Generator) -> tuple[Array, Array]:
    """Whole-number series of the mask's and the seed's voxels."""
    thalamus = rng.standard_normal((N_VOLUMES, 1))
    coupling = rng.normal(0.3, 0.12, N_NETWORKS)[brain.network] + rng.normal(0, 0.3) * brain.planted
    cortex = (
        thalamus * coupling + 0.7 * rng.standard_normal((N_VOLUMES, N_NETWORKS))[:, brain.network]
    )
    cortex += rng.standard_normal(cortex.shape)
    seed = thalamus + 0.5 * rng.standard_normal((N_VOLUMES, len(brain.seed)))
    return np.rint(100 + 3 * cortex).astype(np.uint8), np.rint(100 + 3 * seed).astype(np.uint8)


def subjects(brain: SampleBrain, seed: int) -> Iterator[tuple[dict[str, Any], Array]]:
    """Each subject's row of the table, and 4D run."""
    rng = np.random.default_rng(seed)
    as_they_are = Cleaning(np.ones(N_VOLUMES, dtype=bool), np.empty((N_VOLUMES, 0)))
    for number in range(1, N_SUBJECTS + 1):
        cortex, thalamus = _run(brain, rng)
        signal = seed_signal(thalamus, as_they_are, "eigenvariate").signal
        brain_part = float(z_maps(cortex, as_they_are, signal[None])[0] @ brain.coefficients)
        age, site = round(rng.uniform(8, 35), 1), list(SITES)[rng.integers(len(SITES))]
        score = 60 + brain_part - 0.4 * age + SITES[site] + rng.normal(0, NOISE_SD)
        row = {
            "participant_id": f"sub-{number:03d}",
            "age": age,
            "site": site,
            "diagnosis": "case" if score + rng.normal(0, 10) > 65 else "control",
            "srs": round(score),
            "split": "train" if number <= N_SUBJECTS - N_TEST else "test",
        }
        yield row, brain.mask.volume(cortex.T) + brain.seed.volume(thalamus.T)
