"""A rotation of the subjects' space under which a ridge term only weights the coordinates.

A ridge term makes the outcome's covariance proportional to I + ratio * K, where K is the subjects'
Gram matrix. That is diagonal once the first axes are K's eigenvectors.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import linalg

from fsgl_cli.arrays import Array
from fsgl_cli.inference.gram import leading_factor, whole_gram

MAX_COMPONENTS = 1000  # of the ridge term, so that the time grows with the subjects and no faster
ROWS_AT_ONCE = 2048
ROUNDING = 1e-7  # of float32 products, relative to the largest eigenvalue


def _blocks(maps: Array, features: Array, level: Array | None) -> Iterator[Array]:
    """Yield these features of the maps a few at a time, less `level` if it is given."""
    for start in range(0, len(features), ROWS_AT_ONCE):
        block = maps[features[start : start + ROWS_AT_ONCE]]
        if level is not None:
            block -= level
        yield block


@dataclass(frozen=True)
class Rotation:
    """An orthogonal matrix, subjects by subjects, which is held as Householder reflections."""

    eigenvalues: Array  # of K, scaled to a mean diagonal of 1; all equal beyond `MAX_COMPONENTS`
    reflections: Array  # subjects by components, as LAPACK stores them
    factors: Array  # one for each reflection

    @classmethod
    def of(
        cls, maps: Array, features: Array | None = None, level: Array | None = None
    ) -> "Rotation":
        """Return the rotation onto the principal axes of `maps`, features by subjects.

        Only `features` count, if given. `level`, over subjects, is subtracted from each of them.
        """
        n_features, n_subjects = maps.shape
        if features is None:
            features = np.arange(n_features)
        blocks = partial(_blocks, maps, features, level)
        if n_subjects <= MAX_COMPONENTS:
            squares, axes = linalg.eigh(whole_gram(blocks, n_subjects), driver="evd")
            squares, axes = squares[::-1].clip(min=0), axes[:, ::-1]
        else:
            n_components = min(MAX_COMPONENTS, len(features))
            factor = leading_factor(blocks, n_subjects, n_components, ROUNDING).astype(maps.dtype)
            axes, singular, _ = linalg.svd(factor, full_matrices=False)
            squares = singular**2
        total = sum(np.einsum("ij,ij->i", rows, rows).sum(dtype=np.float64) for rows in blocks())
        eigenvalues = np.zeros(n_subjects)
        if total > 0:
            eigenvalues[: len(squares)] = squares * (n_subjects / total)
            n_left = max(n_subjects - len(squares), 1)
            eigenvalues[len(squares) :] = max(n_subjects - eigenvalues.sum(), 0) / n_left
        (reflections, factors), _ = linalg.qr(axes.astype(maps.dtype), mode="raw")
        return cls(eigenvalues, reflections, factors)

    def apply(self, values: Array) -> None:
        """Rotate each row of `values`, of shape (n_rows, n_subjects), in place."""
        (multiply,) = linalg.get_lapack_funcs(("ormqr",), (self.reflections,))
        for start in range(0, len(values), ROWS_AT_ONCE):
            rows = values[start : start + ROWS_AT_ONCE]
            workspace = 128 * ROWS_AT_ONCE  # enough for LAPACK's blocked algorithm
            rows[:] = multiply("L", "T", self.reflections, self.factors, rows.T, workspace)[0].T
