"""The deviance of class scores once each set's level and the covariates' slopes are fitted anew."""

import numpy as np
from scipy.special import log_softmax

from fsgl_cli.arrays import Array
from fsgl_cli.design.grouping import centred_within, set_means

MOST_STEPS, SETTLED = 100, 1e-11  # Newton's steps, and the gain at which they end
DAMPING = 1e-9  # raising all classes alike changes nothing, so the Hessian is singular


def _newton_step(chance: Array, excess: Array, code: Array, columns: Array) -> tuple[Array, float]:
    """The change of each subject's log odds, and its gain. Each set's level is solved alone."""
    (n, k), sizes = chance.shape, np.bincount(code)[:, None, None]
    curvature = chance[:, :, None] * (np.eye(k) - chance[:, None, :])
    crossed = (curvature[:, :, None, :] * columns[:, None, :, None]).reshape(n, k, -1)

    def sums(values: Array) -> Array:
        return np.asarray(
            set_means(values.reshape(n, -1), code).reshape(-1, *values.shape[1:]) * sizes
        )

    sides = sums(np.concatenate([excess[:, :, None], crossed], axis=2))
    solved = np.linalg.solve(sums(curvature) + DAMPING * np.eye(k), sides)
    width = crossed.shape[2]
    whole = np.column_stack(
        [(columns.T @ excess).ravel(), (columns.T @ crossed.reshape(n, -1)).reshape(width, width)]
    )
    whole -= np.tensordot(sides[:, :, 1:], solved, ((0, 1), (0, 1)))
    slopes = np.linalg.solve(whole[:, 1:] + DAMPING * np.eye(width), whole[:, 0])
    levels = solved[:, :, 0] - solved[:, :, 1:] @ slopes
    step = levels[code] + columns @ slopes.reshape(-1, k)
    return step, float(np.vdot(step, excess))


def refitted_deviances(offsets: Array, y: Array, code: Array, columns: Array) -> Array:
    """For each subject. `offsets` holds multinomial log odds, with a row for each class."""
    member = 1.0 * (y[:, None] == np.arange(len(offsets)))
    with np.errstate(divide="ignore"):  # a class that a set lacks cannot occur in it
        logs = log_softmax(
            centred_within(offsets.T, code) + np.log(set_means(member, code))[code], 1
        )
    own = np.arange(len(y)), y.astype(int)
    for _ in range(MOST_STEPS):
        chance = np.exp(logs)
        step, gain = _newton_step(chance, member - chance, code, columns)
        length = 1.0
        while length * gain > SETTLED:
            moved = log_softmax(logs + length * step, 1)
            if moved[own].sum() - logs[own].sum() > 0.1 * length * gain:
                break
            length /= 2
        else:
            break
        logs = moved
    return np.asarray(-2 * logs[own])
