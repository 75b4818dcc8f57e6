"""The deviance of class scores once each set's level and the covariates' slopes are fitted anew."""

import numpy as np
from scipy.special import log_softmax

from fsgl_cli.arrays import Array
from fsgl_cli.design.grouping import set_means

SETTLED = {"gtol": 1e-7, "ftol": 1e-13, "maxiter": 300}


def refitted_deviances(offsets: Array, y: Array, code: Array, columns: Array) -> Array:
    """For each subject. `offsets` holds multinomial log odds, with a row for each class."""
    from scipy.optimize import minimize  # slow to import

    member = 1.0 * (y[:, None] == np.arange(len(offsets)))
    shares, sizes = set_means(member, code), np.bincount(code)[:, None]
    with np.errstate(divide="ignore"):  # a class that a set lacks cannot occur in it
        start = offsets.T + (np.log(shares) - set_means(offsets.T, code))[code]
    own = np.arange(len(y)), y.astype(int)

    def logs(free: Array) -> Array:
        shifts, slopes = np.split(free.reshape(-1, len(offsets)), [len(sizes)])
        return np.asarray(
            log_softmax(start + (shifts / np.sqrt(sizes))[code] + columns @ slopes, 1)
        )

    def loss(free: Array) -> tuple[float, Array]:
        found = logs(free)
        excess = np.exp(found) - member
        slope = np.vstack([set_means(excess, code) * np.sqrt(sizes), columns.T @ excess])
        return -found[own].sum(), slope.ravel()

    zeros = np.zeros((len(sizes) + columns.shape[1]) * len(offsets))
    best = minimize(loss, zeros, jac=True, method="L-BFGS-B", options=SETTLED)
    return np.asarray(-2 * logs(best.x)[own])
