"""The data matrix, with what every lambda and pair can share."""

import math
from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import linalg
from scipy.sparse.linalg import LinearOperator, eigsh

from fsgl_cli.arrays import Array
from fsgl_cli.solver.jit import kernel

CACHED_VALUES = 16_384  # of the matrix, which stay in the cache for a second product
BLOCK_VALUES = 2**22  # of a float32 matrix, which are held in float64 at once
SCALED_ROWS = 1024  # at a time, so that their scaled copy is used while it is in the cache
LARGEST_EVD = 32_000  # beyond it, that driver's workspace would overflow 32 bits
RANK_TOL = 1e-14  # smaller eigenvalues, relative to the largest, are rounding error

# Vectors of this length have 16-bit entries, and the product of two of them fits in 32 bits.
ROUNDED_NORM = 32_767.0
ROUNDING_GAIN = 1e-7  # a product's two relative errors, about 1e-5 each, with a wide margin
LANES = 16  # rows are padded to whole vector registers

LARGEST_SPECTRUM = 2**23  # entries of all eigenvectors; a loss holds a few copies of them
SKETCH_RANK = 400  # eigenvectors kept of a larger spectrum
SKETCH_PASSES = 2  # the second one turns a random subspace towards the leading eigenvectors
REST_TOL = 0.05  # the accuracy of the largest eigenvalue left, which is also added as a margin


class Rounded(NamedTuple):
    """Voxel j is about unit[j] * values[j]. Products with it read a quarter of the bytes."""

    values: Array
    unit: Array


class Metric(NamedTuple):
    """vectors' diag(values) vectors + rest * I, which is X X' if `rest` is zero, or above it."""

    values: Array
    vectors: Array
    rest: float

    def times(self, residual: Array) -> Array:
        leading = (self.values * (self.vectors @ residual)) @ self.vectors
        return np.asarray(leading + self.rest * residual)


@kernel
def _products(voxels: Array, coef: Array, residual: Array) -> tuple[Array, Array]:
    """X b and X' r in float64, in one pass over memory. An empty r leaves out the second."""
    n_voxels, n_subjects = voxels.shape
    fitted, correlation = np.zeros(n_subjects), np.zeros(n_voxels)
    step = max(4, CACHED_VALUES // n_subjects)
    for start in range(0, n_voxels, step):
        run = slice(start, start + step)
        rows = np.asarray(voxels[run], np.float64)
        if len(residual):
            np.dot(rows, residual, correlation[run])
        if coef[run].any():
            fitted += np.dot(coef[run], rows)
    return fitted, correlation


@kernel
def _round_rows(voxels: Array, values: Array, unit: Array) -> None:
    for j in range(len(voxels)):
        row, rounded = voxels[j], values[j]
        inverse = 1.0 / unit[j] if unit[j] > 0.0 else 0.0
        for i in range(len(row)):
            rounded[i] = np.int32(np.rint(row[i] * inverse))


class DesignMatrix:
    """X, stored a row a voxel so that sparse products read whole rows.

    A float32 matrix is kept as it is, and is then the problem's matrix exactly. Multiply it
    through these methods, which sum in float64: `voxels @ r` would copy it whole.
    """

    def __init__(self, voxels: Array) -> None:
        single = np.asarray(voxels).dtype == np.float32
        self.voxels = np.require(voxels, np.float32 if single else np.float64, ["C", "W"])
        self.n_voxels, self.n_subjects = self.voxels.shape

    def get_ready(self) -> None:
        """Build now what all paths need, so that threads or forked workers share one copy."""
        _ = self.rounded, self.metric

    def blocks(self, chosen: Array | None = None) -> Iterator[Array]:
        """The rows of all voxels, or of those with the `chosen` indices, in float64."""
        step = max(1, BLOCK_VALUES // self.n_subjects)
        for start in range(0, self.n_voxels if chosen is None else len(chosen), step):
            run = slice(start, start + step)
            yield self.voxels[run if chosen is None else chosen[run]].astype(float, copy=False)

    def products(self, coef: Array, residual: Array) -> tuple[Array, Array]:
        """X b and X' r."""
        return _products(self.voxels, coef, residual)

    def fitted(self, coef: Array) -> Array:
        """X b."""
        if self.voxels.dtype == np.float64:
            return np.asarray(coef @ self.voxels)
        return _products(self.voxels, coef, np.empty(0))[0]

    def correlations(self, residual: Array) -> Array:
        """X' r."""
        if self.voxels.dtype == np.float64:
            return np.asarray(self.voxels @ residual)
        return _products(self.voxels, np.zeros(self.n_voxels), residual)[1]

    def _runs(self) -> Iterator[tuple[slice, Array]]:
        start = 0
        for rows in self.blocks():
            yield slice(start, start + len(rows)), rows
            start += len(rows)

    def fitted_of_each(self, coefs: Array) -> Array:
        """X b for each row b, in one pass over the matrix."""
        return np.asarray(sum(coefs[:, run] @ rows for run, rows in self._runs()))

    def correlations_of_each(self, residuals: Array) -> Array:
        """X' r for each row r, in one pass over the matrix."""
        found = np.empty((len(residuals), self.n_voxels))
        for run, rows in self._runs():
            np.matmul(residuals, rows.T, out=found[:, run])
        return found

    @cached_property
    def squared_norms(self) -> Array:
        """Each voxel's sum of squares."""
        return np.concatenate([np.einsum("ij,ij->i", rows, rows) for rows in self.blocks()])

    @cached_property
    def sum_of_squares(self) -> float:
        return float(self.squared_norms.sum())

    @cached_property
    def rounded(self) -> Rounded:
        width = -(-self.n_subjects // LANES) * LANES
        values = np.zeros((self.n_voxels, width), dtype=np.int16)
        unit = np.sqrt(self.squared_norms) / ROUNDED_NORM
        _round_rows(self.voxels, values, unit)
        return Rounded(values, unit)

    @cached_property
    def least_rho(self) -> float:
        """ADMM divides the rounded matrix's error by rho, and below this it may feed on it."""
        values, _, rest = self.metric
        largest = values.max(initial=0.0) + rest
        return ROUNDING_GAIN * math.sqrt(self.n_subjects * largest * self.sum_of_squares)

    @cached_property
    def spectrum(self) -> tuple[Array, Array]:
        """The positive eigenvalues of X X', and their eigenvectors as rows."""
        if self.n_subjects <= self.n_voxels:
            gram = np.zeros((self.n_subjects,) * 2)
            for rows in self.blocks():
                gram += rows.T @ rows
            return _positive_spectrum(gram)
        voxels = np.vstack([*self.blocks()])  # as large as the eigenvectors
        values, vectors = _positive_spectrum(voxels @ voxels.T)
        return values, (vectors / np.sqrt(values)[:, None]) @ voxels

    @cached_property
    def metric(self) -> Metric:
        """What ADMM's loss step inverts: X X', or a bound on it where that is too large."""
        rank = min(self.voxels.shape)
        if rank * self.n_subjects <= LARGEST_SPECTRUM or rank <= SKETCH_RANK:
            return Metric(*self.spectrum, 0.0)
        rng = np.random.default_rng(0)
        image = rng.standard_normal((self.n_subjects, SKETCH_RANK))
        for _ in range(SKETCH_PASSES):
            basis = linalg.qr(image, mode="economic")[0]
            image = np.zeros_like(basis)
            for rows in self.blocks():
                image += rows.T @ (rows @ basis)
        # Nystrom's approximation is never above X X', so what it leaves has one sign.
        values, vectors = _positive_spectrum(basis.T @ image)
        _, singular, vectors = linalg.svd((vectors / np.sqrt(values)[:, None]) @ image.T, False)
        leading = Metric(singular**2, np.ascontiguousarray(vectors), 0.0)
        left = LinearOperator(
            (self.n_subjects,) * 2,
            lambda r: self.fitted(self.correlations(r)) - leading.times(r),
            dtype=np.float64,
        )
        rest = eigsh(left, 1, v0=rng.standard_normal(self.n_subjects), tol=REST_TOL)[0].item()
        return leading._replace(rest=(1 + REST_TOL) * abs(rest))


class ScaledDesignMatrix(DesignMatrix):
    """X with each voxel multiplied by its `scale`, and not copied. It cannot serve ADMM."""

    def __init__(self, design: DesignMatrix, scale: Array) -> None:
        super().__init__(design.voxels)
        self.scale = scale

    def blocks(self, chosen: Array | None = None) -> Iterator[Array]:
        for start in range(0, self.n_voxels if chosen is None else len(chosen), SCALED_ROWS):
            run = slice(start, start + SCALED_ROWS)
            rows = run if chosen is None else chosen[run]
            yield self.scale[rows, None] * self.voxels[rows]

    def fitted(self, coef: Array) -> Array:
        return super().fitted(self.scale * coef)

    def correlations(self, residual: Array) -> Array:
        return np.asarray(self.scale * super().correlations(residual))


def _positive_spectrum(gram: Array) -> tuple[Array, Array]:
    driver = "evd" if len(gram) < LARGEST_EVD else "evr"
    values, vectors = linalg.eigh(gram, driver=driver, overwrite_a=True, check_finite=False)
    positive = values > RANK_TOL * values[-1]
    return values[positive], np.ascontiguousarray(vectors.T[positive])
