"""A default fit of 400 regions' connections, beside a volume with as many voxels."""

import numpy as np

from benchmarks import data
from benchmarks.measure import ratio, record, run_command

N_SUBJECTS, N_REGIONS, N_NETWORKS, N_VOLUMES = 175, 400, 10, 200


def _connections(rng):
    """From series that follow their networks, each of which has its own strength in a subject."""
    network, stack = np.arange(N_REGIONS) % N_NETWORKS, []
    strengths = rng.uniform(0.4, 1.0, (N_SUBJECTS, N_NETWORKS))
    for strength in strengths:
        shared = (rng.standard_normal((N_VOLUMES, N_NETWORKS)) * strength)[:, network]
        stack.append(np.corrcoef(shared + rng.standard_normal(shared.shape), rowvar=False))
    return np.array(stack, np.float32), strengths[:, 0] / strengths[:, 0].std()


def compare(folder):
    rng, upper = np.random.default_rng(0), np.triu_indices(N_REGIONS, 1)
    stack, signal = _connections(rng)
    X, y = stack[:, *upper], signal + rng.standard_normal(N_SUBJECTS)
    groups = 1 + np.arange(X.shape[1]) * 55 // X.shape[1]
    data.write_cohort(data.Cohort(X, y, data.shell_mask(X.shape[1]), groups), folder)
    np.save(folder / "stack.npy", stack)
    common = [f"--subjects={folder}/subjects.tsv", "--outcome=score", "--jobs=1", "--quiet"]
    inputs = {
        "volume": [f"--{key}={folder / key}.nii.gz" for key in ("mask", "groups")],
        "connectome": [f"--connectomes={folder}/stack.npy"],
    }
    volume, connectome = (
        record(
            f"79,800 features: {name}", run_command("fit", *common, *own, f"--out={folder / name}")
        )
        for name, own in inputs.items()
    )
    for figure in ("seconds", "peak_mb"):
        ratio(f"connectome over volume: {figure}", connectome[figure] / volume[figure], "at most 2")
