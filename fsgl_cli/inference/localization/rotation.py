"""A rotation of the subjects' space under which a ridge term only weights the coordinates.

A ridge term makes the outcome's covariance proportional to I + ratio * K, where K is the subjects'
Gram matrix. That is diagonal once the first axes are K's eigenvectors.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from fsgl_cli.arrays import Array

MAX_COMPONENTS = 1000  # of the ridge term, so that the time grows with the subjects and no faster
ROWS_AT_ONCE = 2048
ROUNDING = 1e-7  # of float32 products, relative to the largest eigenvalue


@dataclass(frozen=True)
class _Rows:
    """Some features of the maps, in blocks, since a copy of them all could take gigabytes."""

    maps: Array  # features by subjects
    features: Array
    level: Array | None  # over subjects; it is subtracted from each feature

    def __iter__(self) -> Iterator[Array]:
        for start in range(0, len(self.features), ROWS_AT_ONCE):
            block = self.maps[self.features[start : start + ROWS_AT_ONCE]]
            if self.level is not None:
                block -= self.level
            yield block

    def gram_times(self, columns: Array) -> Array:
        """Return K times `columns`, subjects by k, without an array of features by k."""
        columns = columns.astype(self.maps.dtype)
        product = np.zeros(columns.shape)
        for block in self:
            product += block.T @ (block @ columns)
        return product

    def gram(self) -> Array:
        """Return K itself."""
        gram = np.zeros((self.maps.shape[1],) * 2)
        for block in self:
            gram += block.T @ block
        return gram


def _leading_components(rows: _Rows, n_components: int) -> tuple[Array, Array]:
    """Return K's largest eigenvalues, and their eigenvectors as subjects by components.

    It is a randomised SVD with one power iteration. scikit-learn's would hold three arrays of
    features by components, which for a whole brain take gigabytes.
    """
    start = np.random.default_rng(0).standard_normal((rows.maps.shape[1], n_components))
    basis = linalg.qr(rows.gram_times(start), mode="economic", overwrite_a=True)[0]
    image = rows.gram_times(basis)
    values, vectors = linalg.eigh(basis.T @ image, driver="evd")
    values[values <= max(ROUNDING * values[-1], 0)] = np.inf
    factor = (image @ (vectors / np.sqrt(values))).astype(rows.maps.dtype)
    axes, singular, _ = linalg.svd(factor, full_matrices=False)
    return singular**2, axes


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
        rows = _Rows(maps, np.arange(n_features) if features is None else features, level)
        if n_subjects <= MAX_COMPONENTS:
            squares, axes = linalg.eigh(rows.gram(), driver="evd")
            squares, axes = squares[::-1].clip(min=0), axes[:, ::-1]
        else:
            squares, axes = _leading_components(rows, min(MAX_COMPONENTS, len(rows.features)))
        total = sum(np.einsum("ij,ij->i", block, block).sum(dtype=np.float64) for block in rows)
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
