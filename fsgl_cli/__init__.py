"""Fused sparse group lasso for brain maps. The public API is what `__all__` lists."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from fsgl_cli.model.estimators import (
        FusedSparseGroupLasso,
        FusedSparseGroupLassoClassifier,
        FusedSparseGroupLassoClassifierCV,
        FusedSparseGroupLassoCV,
    )
    from fsgl_cli.solver.structure import grid_edges

__all__ = [
    "FusedSparseGroupLasso",
    "FusedSparseGroupLassoCV",
    "FusedSparseGroupLassoClassifier",
    "FusedSparseGroupLassoClassifierCV",
    "__version__",
    "grid_edges",
]

from fsgl_cli.version import __version__


def __getattr__(name: str) -> Any:
    """Import on first use, so that `fsgl --help` loads no NumPy."""
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    module = "solver.structure" if name == "grid_edges" else "model.estimators"
    return getattr(import_module(f"fsgl_cli.{module}"), name)
