"""The one way that kernels are compiled.

A cached kernel goes stale when a callee in another file changes, so kernels that call each
other share a file.
"""

import os
import re
import stat
import tempfile
import zlib
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba

Function = TypeVar("Function", bound=Callable[..., Any])

# No fastmath: with it, freshly compiled and cached kernels round differently.
_FLAGS = {"error_model": "numpy", "nogil": True}
CACHE_BYTES = 8 * 2**20  # room for the machine code of every kernel


def _private_cache_folder() -> str:
    """A scratch folder that only this user can write: numba's cache holds executable code."""
    folder = Path(tempfile.gettempdir()) / f"fsgl-kernels-{os.getuid()}"
    folder.mkdir(mode=0o700, exist_ok=True)
    found = folder.lstat()
    if not stat.S_ISDIR(found.st_mode) or found.st_uid != os.getuid() or found.st_mode & 0o077:
        raise PermissionError(folder)
    return str(folder)


@cache
def _has_room(folder: str) -> bool:
    """numba lets a full disk or quota fail the call that compiles, so the room is tried first."""
    try:
        with tempfile.TemporaryFile(dir=folder) as probe:
            if hasattr(os, "posix_fallocate"):
                os.posix_fallocate(probe.fileno(), 0, CACHE_BYTES)
            else:
                probe.write(bytes(CACHE_BYTES))
    except OSError:
        return False
    return True


@cache
def _class_digest() -> str:
    """numba's cache names its arguments' classes, and raises if an upgrade has renamed one."""
    folder = Path(__file__).parent
    found = sorted(
        (path.relative_to(folder).as_posix(), re.findall(rb"(?m)^class (\w+)", path.read_bytes()))
        for path in folder.rglob("[a-z]*.py")
    )
    return f"{zlib.crc32(repr(found).encode()):08x}"


def _cached(function: Function) -> Any:
    """The kernel with numba's own choice of cache, or None if that cannot be written."""
    try:
        compiled = numba.njit(cache=True, **_FLAGS)(function)  # type: ignore[call-overload]
    except RuntimeError:  # both the install and the home folder are read-only
        return None
    return compiled if numba.config.DISABLE_JIT or _has_room(compiled.stats.cache_path) else None  # type: ignore[attr-defined]


def _cached_in_scratch(function: Function) -> Any:
    previous = numba.config.CACHE_DIR  # type: ignore[attr-defined]
    try:
        numba.config.CACHE_DIR = _private_cache_folder()  # type: ignore[attr-defined]
        return _cached(function)
    except (OSError, AttributeError):  # Windows has no user ids
        return None
    finally:
        numba.config.CACHE_DIR = previous  # type: ignore[attr-defined]


def kernel(function: Function) -> Function:
    """Compile on first use, and keep the machine code if there is anywhere to keep it."""
    function.__qualname__ += f"_{_class_digest()}"  # which names the cache's files
    compiled = _cached(function) or _cached_in_scratch(function)
    return cast(Function, compiled or numba.njit(**_FLAGS)(function))  # type: ignore[call-overload]
