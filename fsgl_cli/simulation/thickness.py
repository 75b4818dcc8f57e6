"""A made-up cohort of cortical thickness maps, with one planted effect."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse
from scipy.spatial import ConvexHull

from fsgl_cli.arrays import Array
from fsgl_cli.io.surfaces import gifti
from fsgl_cli.io.surfaces.meshes import Mesh, fsaverage5, read_meshes
from fsgl_cli.simulation.cohort import N_SUBJECTS, N_TEST, SITES
from fsgl_cli.spaces.base import Space
from fsgl_cli.spaces.surface.image_format import Surfaces

N_VERTICES = 2562  # fsaverage5's first vertices are those of the coarser fsaverage4
PLANTED = (-45.0, -22.0, 52.0, 18.0)  # around the left central sulcus
WALL_MM = 1.0  # the template is thinner than this only on and beside the medial wall
PATCH_SD_MM, NOISE_SD_MM, THINNING_MM_A_YEAR = 0.25, 0.2, 0.01
EFFECT, NOISE_SD = 40.0, 5.0  # points for a millimetre of the patch's mean thickness
SMOOTHING_STEPS = 2


@dataclass(frozen=True)
class Cortex:
    space: Space  # without the medial wall
    thickness: Array
    planted: Array

    @property
    def coefficients(self) -> Array:
        return np.asarray(self.planted * EFFECT / self.planted.sum())


def _template(mesh: Mesh, kind: str) -> Array:
    image = gifti.load(mesh.path.with_name(f"{kind}_{mesh.side}.gii.gz"))
    return np.asarray(image.darrays[0].data[:N_VERTICES])


def _coarser(mesh: Mesh) -> Mesh:
    sphere = _template(mesh, "sphere")
    triangles = ConvexHull(sphere).simplices
    inward = np.linalg.det(sphere[triangles]) < 0
    triangles[inward] = triangles[inward, ::-1]
    return replace(mesh, coordinates=mesh.coordinates[:N_VERTICES], triangles=triangles)


def cortex() -> Cortex:
    meshes = tuple(map(_coarser, read_meshes(fsaverage5())))
    thickness = np.concatenate([_template(mesh, "thick") for mesh in meshes])
    inside = thickness > WALL_MM
    space = Surfaces(fsaverage5(), meshes).open_mask(None).space.keep(inside)
    return Cortex(space, thickness[inside], space.in_spheres([PLANTED], fsaverage5()))


def subjects(brain: Cortex, seed: int) -> Iterator[tuple[dict[str, Any], Array]]:
    """Each subject's row of the table, and thickness map."""
    rng, n, edges = np.random.default_rng(seed), len(brain.space), brain.space.edges
    near = sparse.csr_array((np.ones(len(edges)), edges.T), shape=(n, n))
    near = near + near.T + sparse.eye_array(n)
    for number in range(1, N_SUBJECTS + 1):
        noise = rng.standard_normal(n)
        for _ in range(SMOOTHING_STEPS):
            noise = near @ noise
        age, site = round(rng.uniform(20, 80), 1), list(SITES)[rng.integers(len(SITES))]
        change = NOISE_SD_MM * noise / noise.std() + rng.normal(0, PATCH_SD_MM) * brain.planted
        change -= THINNING_MM_A_YEAR * (age - 50)
        score = 60 + change @ brain.coefficients + SITES[site] + rng.normal(0, NOISE_SD)
        row = {
            "participant_id": f"sub-{number:03d}",
            "age": age,
            "site": site,
            "score": round(score),
            "split": "train" if number <= N_SUBJECTS - N_TEST else "test",
        }
        yield row, (brain.thickness + change).round(2)
