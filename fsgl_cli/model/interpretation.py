"""What a fitted model's map means: its stability, forward pattern and clusters."""

from dataclasses import dataclass

import numpy as np

from fsgl_cli.arrays import Array
from fsgl_cli.errors import InputError
from fsgl_cli.model.paths import Context
from fsgl_cli.model.training import Choice, Trained
from fsgl_cli.solver.certificate import components
from fsgl_cli.tasks import Result, Runner


def resample(rows: Array, together: Array | None, rng: np.random.Generator) -> Array:
    """Subjects, or whole families, drawn with replacement."""
    if together is None:
        return np.sort(rng.choice(rows, len(rows)))
    unit = np.unique(together[rows], return_inverse=True)[1]
    n_units = unit.max() + 1
    return np.repeat(
        rows, np.bincount(rng.integers(n_units, size=n_units), minlength=n_units)[unit]
    )


def bootstrap_fit(context: Context, item: tuple[Choice, int, int]) -> Result:
    choice, seed, number = item
    sample = context.sample
    rows = resample(sample.rows, sample.together, np.random.default_rng([seed, number, 2]))
    try:
        found = next(context.fitter(rows).path(choice.method, [choice.lam], choice.tol))
    except InputError:  # this sample's classes have no finite fit
        return {"sign": np.empty(0, dtype=np.int8), "converged": np.array(True)}
    return {"sign": np.sign(found.coef).astype(np.int8), "converged": np.array(found.converged)}


@dataclass(frozen=True)
class Stability:
    frequency: Array  # the share of samples in which a voxel is not zero
    sign_consistency: Array  # of those, the share with its commoner sign; 0 if there are none
    n_fitted: int
    n_unconverged: int


def bootstrap(trained: Trained, n_samples: int, seed: int, run: Runner) -> Stability:
    """Refit at the chosen pair and lambda; scaling, covariates and the pilot are refitted."""
    items = [(trained.choice, seed, number) for number in range(n_samples)]
    results = run(bootstrap_fit, trained.context, items, "Bootstrap")
    trained.context.release()
    signs = [result["sign"] for result in results if result["sign"].size]
    positive, negative = np.zeros((2, len(trained.coef)))
    for sign in signs:
        positive[trained.context.layout.columns] += sign > 0
        negative[trained.context.layout.columns] += sign < 0
    return Stability(
        (positive + negative) / max(len(signs), 1),
        np.maximum(positive, negative) / np.maximum(positive + negative, 1),
        len(signs),
        sum(not result["converged"] for result in results),
    )


def forward_pattern(X: Array, rows: Array, score: Array) -> Array:
    """Haufe et al.'s pattern: each voxel's slope on the model's score, in the images' units."""
    pattern, centred = np.zeros(X.shape[1]), score - score.mean()
    if np.ptp(score) > 0:
        for row, value in zip(rows, centred / (centred @ centred), strict=True):
            pattern += value * X[row].astype(np.float64)
    return pattern


def clusters(coef: Array, edges: Array) -> list[Array]:
    """Connected voxels of one sign, by falling sum of coefficients."""
    sign = np.sign(coef)
    joined = edges[sign[edges[:, 0]] == sign[edges[:, 1]]]
    selected = np.flatnonzero(coef)
    label = components(joined[:, 0], joined[:, 1], len(coef))[selected]
    order = np.argsort(label, kind="stable")
    found = np.split(selected[order], np.flatnonzero(np.diff(label[order])) + 1)
    return sorted((voxels for voxels in found if len(voxels)), key=lambda v: -abs(coef[v].sum()))


def peak(voxels: Array, coef: Array, positions: Array) -> int:
    """The largest coefficient. Fusion makes plateaus; of one, the voxel nearest its middle."""
    size = np.abs(coef[voxels])
    top = voxels[size >= size.max() * (1 - 1e-6)]
    return int(top[np.argmin(np.linalg.norm(positions[top] - positions[top].mean(axis=0), axis=1))])
