"""The one way that kernels are compiled.

A cached kernel goes stale when a callee in another file changes, so kernels that call each
other share a file.
"""

import os
import stat
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba

Function = TypeVar("Function", bound=Callable[..., Any])

# No fastmath: with it, freshly compiled and cached kernels round differently.
_FLAGS = {"error_model": "numpy", "nogil": True}


def _private_cache_folder() -> str:
    """A scratch folder that only this user can write: numba's cache holds executable code."""
    folder = Path(tempfile.gettempdir()) / f"fsgl-kernels-{os.getuid()}"
    folder.mkdir(mode=0o700, exist_ok=True)
    found = folder.lstat()
    if not stat.S_ISDIR(found.st_mode) or found.st_uid != os.getuid() or found.st_mode & 0o077:
        raise PermissionError(folder)
    return str(folder)


def _cached(function: Function) -> Any:
    try:
        return numba.njit(cache=True, **_FLAGS)(function)  # type: ignore[call-overload]
    except RuntimeError:  # both the install and the home folder are read-only
        previous = numba.config.CACHE_DIR  # type: ignore[attr-defined]
        numba.config.CACHE_DIR = _private_cache_folder()  # type: ignore[attr-defined]
        try:
            return numba.njit(cache=True, **_FLAGS)(function)  # type: ignore[call-overload]
        finally:
            numba.config.CACHE_DIR = previous  # type: ignore[attr-defined]


def kernel(function: Function) -> Function:
    """Compile on first use, and keep the machine code if there is anywhere to keep it."""
    try:
        compiled = _cached(function)
    except (RuntimeError, OSError, AttributeError):
        return cast(Function, numba.njit(**_FLAGS)(function))  # type: ignore[call-overload]
    save = compiled._cache.save_overload

    def save_if_possible(signature: Any, code: Any) -> None:
        try:
            save(signature, code)
        except OSError:  # a full disk or quota costs a recompilation, not the fit
            return

    compiled._cache.save_overload = save_if_possible
    return cast(Function, compiled)
