"""The subjects' Gram matrix K of maps that come in blocks, since a copy could take gigabytes."""

from collections.abc import Callable, Iterable

import numpy as np
from scipy import linalg

from fsgl_cli.arrays import Array

Blocks = Callable[[], Iterable[Array]]  # each call goes through the maps, as features by subjects


def whole_gram(blocks: Blocks, n_subjects: int) -> Array:
    """Return K itself."""
    gram = np.zeros((n_subjects, n_subjects))
    for block in blocks():
        gram += block.T @ block
    return gram


def leading_factor(blocks: Blocks, n_subjects: int, n_components: int, rounding: float) -> Array:
    """Return F, subjects by `n_components`, such that FF' approximates K.

    This is the Nyström approximation in a random subspace, after one step of power iteration.
    scikit-learn's randomised SVD would hold three arrays of features by components. A component
    whose eigenvalue is below `rounding` times the largest is left as zeros.
    """
    start = np.random.default_rng(0).standard_normal((n_subjects, n_components))
    basis = linalg.qr(_gram_times(blocks, start), mode="economic", overwrite_a=True)[0]
    image = _gram_times(blocks, basis)
    eigenvalues, vectors = linalg.eigh(basis.T @ image, driver="evd")
    eigenvalues[eigenvalues <= max(rounding * eigenvalues[-1], 0)] = np.inf
    return np.asarray(image @ (vectors / np.sqrt(eigenvalues)))


def _gram_times(blocks: Blocks, columns: Array) -> Array:
    product = np.zeros(columns.shape)
    for block in blocks():
        columns = columns.astype(block.dtype, copy=False)  # float32 maps keep their speed
        product += block.T @ (block @ columns)
    return product
