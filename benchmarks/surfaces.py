"""A default fit on 91,282 grayordinates, beside one on a volume with as many voxels.

Both cohorts come from one recipe, which smooths noise along each space's own edges. Alone:
python -m benchmarks --only surfaces
"""

import json

import nibabel as nib
import numpy as np
from nibabel import cifti2
from scipy import sparse
from scipy.spatial import ConvexHull
from sklearn.cluster import KMeans

from benchmarks import data
from benchmarks.measure import ratio, record, run_command
from fsgl_cli import grid_edges
from fsgl_cli.io.surfaces.gifti import mesh_bytes
from fsgl_cli.spaces.surface.image_format import Surfaces

N_SUBJECTS, N_MESH, N_SUBCORTEX = 175, 32_492, 31_870
N_CORTEX = {"Left": 29_696, "Right": 29_716}  # as in the Human Connectome Project's files
RATE = 1 / 12  # of diffusion along an edge; on a grid, 6 sigma^2 steps smooth by sigma voxels


def _cohort(n, edges):
    """Maps, scores and groups, made as `data.make_cohort` makes them."""
    rng = np.random.default_rng(0)
    near = sparse.csr_array((np.full(len(edges), RATE, np.float32), edges.T), shape=(n, n))
    near = near + near.T
    step = near + sparse.diags_array(1 - near.sum(axis=1))

    def fields(count, sigma):
        values = rng.standard_normal((n, count), np.float32)
        for _ in range(round(sigma**2 / (2 * RATE))):
            values = step @ values
        return values.T / values.std()

    components = fields(12, 4.0)
    components[0] += 2.0
    X = (rng.standard_normal((N_SUBJECTS, 12)) * 0.6 / np.arange(1, 13) ** 0.6) @ components
    X += fields(N_SUBJECTS, 1.3) + 0.15 * rng.standard_normal(X.shape)
    field = fields(1, 3.0)[0]
    signal = X @ (np.sign(field) * (np.abs(field) > np.quantile(np.abs(field), 0.96)))
    y = 10 * (signal / signal.std() + rng.standard_normal(N_SUBJECTS))
    Z = (X - X.mean(0)) / X.std(0)
    scores = Z.T @ np.linalg.eigh(Z @ Z.T)[1][:, -30:]
    return X.astype(np.float32), y, KMeans(50, n_init=1, random_state=0).fit_predict(scores) + 1


def _grayordinates(folder, share):
    """Two ellipsoids without their medial caps, and a ball of voxels in eight structures."""
    n = round(share * N_MESH)
    height, turn = 1 - (2 * np.arange(n) + 1) / n, np.arange(n) * np.pi * (3 - 5**0.5)
    ring = np.sqrt(1 - height**2)
    ball = np.column_stack([height, ring * np.cos(turn), ring * np.sin(turn)])
    triangles, parts = ConvexHull(ball).simplices, []
    for (side, count), sign in zip(N_CORTEX.items(), (1, -1), strict=True):
        points = (ball * [32, 85, 60] - [34, 18, -15]) * [sign, 1, 1]
        content = mesh_bytes(points, triangles, f"Cortex{side}", "Anatomical")
        (folder / f"{side[0]}.surf.gii").write_bytes(content)
        vertices = np.arange(n - round(share * count), n)
        parts.append(cifti2.BrainModelAxis.from_surface(vertices, n, f"Cortex{side}"))
    shape, affine = (91, 109, 91), data.brain_mask(2.0, 1)[1]
    offsets = np.indices(shape).reshape(3, -1).T - [45.2, 52.1, 36.3]
    inside = np.zeros(len(offsets), dtype=bool)
    inside[np.argsort(np.linalg.norm(offsets, axis=1))[: round(share * N_SUBCORTEX)]] = True
    names = [n + side for n in ("Caudate", "Pallidum", "Putamen", "Thalamus") for side in N_CORTEX]
    for octant, name in enumerate(names):
        chosen = inside & ((offsets > 0) @ [1, 2, 4] == octant)
        parts.append(cifti2.BrainModelAxis.from_mask(chosen.reshape(shape), name, affine))
    return sum(parts[1:], parts[0])


def write_cifti_cohort(folder, share):
    folder.mkdir(parents=True)
    like, mesh = folder / "like.dscalar.nii", folder / "{hemi}.surf.gii"
    axes = cifti2.ScalarAxis(["ones"]), _grayordinates(folder, share)
    image = nib.Cifti2Image(np.ones((1, len(axes[1])), np.float32), axes)
    image.nifti_header.set_intent("ConnDenseScalar")
    nib.save(image, like)
    image_format = Surfaces.on(mesh)
    space = image_format.whole(image_format.open(like))
    X, y, groups = _cohort(len(space), space.edges)
    for stem, values in {"groups": groups, **{str(k): row for k, row in enumerate(X)}}.items():
        for name, content in space.files(stem, values).items():
            (folder / name).write_bytes(content)
    rows = "".join(f"{k}\t{value}\t{k}.dscalar.nii\n" for k, value in enumerate(y))
    (folder / "subjects.tsv").write_text(f"participant_id\tscore\timage\n{rows}")
    return len(space), [f"--mesh={mesh}", f"--groups={folder}/groups.dscalar.nii"]


def write_volume_cohort(folder, n):
    mask = data.shell_mask(n)
    X, y, groups = _cohort(n, grid_edges(mask))
    data.write_cohort(data.Cohort(X, y, mask, groups), folder)
    return [f"--{key}={folder / key}.nii.gz" for key in ("mask", "groups")]


def compare(scratch, share=1.0):
    """`share` shrinks both cohorts, for a quick trial."""
    run_command(module="fsgl_cli.solver.warmup")  # so that neither fit pays for compiling
    n, dense = write_cifti_cohort(scratch / "grayordinates", share)
    inputs, found = (
        {"voxels": write_volume_cohort(scratch / "voxels", n), "grayordinates": dense},
        {},
    )
    for name, own in inputs.items():
        folder = scratch / name
        run = run_command(
            "fit", *own, f"--subjects={folder}/subjects.tsv", "--outcome=score",
            "--jobs=1", "--quiet", f"--out={folder}/model",
        )  # fmt: skip
        run["gap"] = json.loads((folder / "model/model.json").read_text())["duality_gap"]
        found[name] = record(f"{N_SUBJECTS} x {n:,} {name}: default fsgl fit", run)
    for key, what in (("seconds", "time"), ("peak_mb", "memory")):
        times = found["grayordinates"][key] / found["voxels"][key]
        ratio(f"{what} of CIFTI over a volume", times, "at most 1.5")
