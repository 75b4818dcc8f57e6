"""AFNI's way to name a dataset and one of its volumes, as in stats+tlrc[2]."""

import os
import re
from pathlib import Path

_SELECTOR = re.compile(r"(.+)\[([^\[\]]+)\]")
_VIEW = re.compile(r"\+(orig|acpc|tlrc)\.?$")


def split_selector(path: Path) -> tuple[Path, str | None]:
    """The file and what stands in the brackets. A file that has this very name is itself."""
    if os.path.lexists(path):
        return path, None
    found = _SELECTOR.fullmatch(path.name)
    name, selector = found.groups() if found else (path.name, None)
    if _VIEW.search(name):
        name = f"{name.removesuffix('.')}.HEAD"
    return (path, None) if name == path.name else (path.with_name(name), selector)
