"""How often the bootstrap selects each feature."""

from dataclasses import dataclass

import numpy as np

from fsgl_cli.arrays import Array
from fsgl_cli.design.resampling import Resampler
from fsgl_cli.errors import DataError
from fsgl_cli.model.dataset import Phenotypes
from fsgl_cli.model.tuning.paths import FitSetup
from fsgl_cli.model.tuning.trained import Choice, Trained
from fsgl_cli.tasks import Result, Runner


def resampler_of(data: Phenotypes) -> Resampler:
    return data.design.take(data.rows).resampler(data.y[data.rows])


def bootstrap_fit(setup: FitSetup, item: tuple[Choice, int, int]) -> Result:
    choice, seed, number = item
    data = setup.data
    (counts,) = resampler_of(data).counts(1, np.random.default_rng([seed, number, 2]))
    rows = np.repeat(data.rows, counts)
    try:
        found = next(setup.fitter(rows).path(choice.method, [choice.lam], choice.tol))
    except DataError:  # this sample's classes have no finite fit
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
    results = run(bootstrap_fit, trained.setup, items, "Bootstrap")
    trained.setup.release()
    signs = [result["sign"] for result in results if result["sign"].size]
    positive, negative = np.zeros((2, *trained.coef.shape))
    for sign in signs:
        positive[..., trained.setup.layout.columns] += sign > 0
        negative[..., trained.setup.layout.columns] += sign < 0
    return Stability(
        (positive + negative) / max(len(signs), 1),
        np.maximum(positive, negative) / np.maximum(positive + negative, 1),
        len(signs),
        sum(not result["converged"] for result in results),
    )
