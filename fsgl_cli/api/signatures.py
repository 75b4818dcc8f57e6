"""The Python functions' keywords, from the commands' option declarations.

Notebooks read a signature and a docstring at run time. Editors read source, so `make docs` also
writes `keywords.py` with this module.
"""

import inspect
import re
import textwrap
from collections.abc import Callable
from dataclasses import replace
from itertools import chain
from typing import Any, TypeVar

from fsgl_cli.api.inputs import NOT_IN_PYTHON
from fsgl_cli.options.commands import (
    Analyze,
    CompareResults,
    Evaluate,
    Fit,
    Localize,
    Predict,
    command_of,
)
from fsgl_cli.options.declare import FOR_OUTCOME, PLURAL, Arity, Entry
from fsgl_cli.options.plot import Plot
from fsgl_cli.options.topics import by_topic

Function = TypeVar("Function", bound=Callable[..., Any])
KINDS = (Fit, Predict, Evaluate, Localize, Analyze, CompareResults, Plot)
_IN_PYTHON = {
    "subjects": "The table of subjects, as a DataFrame or a path, with a row for each scan.",
    "join": "Further tables, each a DataFrame or a path, whose rows are joined by ID, and by "
    "session where both tables have one.",
    "images": "A list with an image or a path for each row, a Series or a dictionary of them by "
    "ID, one 4D image, or a path template as in 'maps/{participant_id}.nii.gz'. A dictionary of "
    "these gives several maps of each subject. Default: the table's column image.",
    "mesh": "For surface files, their geometry or 'fsaverage5'. A SurfaceImage brings its own.",
    "pair": "A list of (alpha, gamma) pairs to try, in place of alpha and gamma.",
    "out": "The folder to save the result in, which only analyze requires, or the file of plot.",
}
_TYPES = {
    "subjects": "Table", "atlas-labels": "Table", "regions": "Table",
    "join": "Table | Sequence[Table]",
    "connectomes": "Matrices", "region-series": "Matrices", "fusion": "FilePath | sparray",
    "threshold": "float | Literal['balanced']",
    "images": "Images", "groups": "Image",
    "mesh": "FilePath | PolyMesh",
    "pair": "Sequence[tuple[float, float]]",
}  # fmt: skip
_BY_METAVAR = {"IMG": "Image", "FILE": "FilePath", "PATH": "FilePath", "DIR": "FilePath"}
_BY_METAVAR |= dict.fromkeys(("X", "HZ", "MM", "SECONDS"), "float")
_BY_METAVAR |= dict.fromkeys(("N", "K", "R"), "int")
_BY_METAVAR["COLUMNS"] = "str | Sequence[str]"
_HEADER = '''"""The Python functions' keywords, for editors. `make docs` writes this file."""

from collections.abc import Iterable, Mapping, Sequence
from os import PathLike
from typing import TYPE_CHECKING, Any, Literal, Required, TypeAlias, TypedDict

if TYPE_CHECKING:
    from nibabel.spatialimages import SpatialImage
    from nilearn.surface import PolyMesh, SurfaceImage
    from numpy.typing import ArrayLike
    from pandas import DataFrame
    from scipy.sparse import sparray

FilePath: TypeAlias = "str | PathLike[str]"
Table: TypeAlias = "FilePath | DataFrame"
ByKey: TypeAlias = "Mapping[Any, Any]"  # an item for each ID, or for each (ID, session)
Matrices: TypeAlias = "FilePath | ArrayLike | Iterable[Table | ArrayLike] | ByKey"
Image: TypeAlias = "FilePath | SpatialImage | SurfaceImage"
Images: TypeAlias = "Image | Iterable[Image] | Mapping[str, Image | Iterable[Image]] | ByKey"
'''


def keywords_of(kind: type) -> list[Entry]:
    """Return the options that a function takes, with the few that most users need first."""
    listed = chain.from_iterable(by_topic(command_of(kind)).values())
    return [entry for entry in listed if entry.key not in NOT_IN_PYTHON]


def type_of(entry: Entry) -> str:
    """Return a keyword's type annotation, as source text."""
    declared = entry.declared
    if entry.key == "threshold" and declared.metavar == "SIZE":  # of plot, and not of a class
        return "float | str"
    if entry.key in _TYPES:
        return _TYPES[entry.key]
    if declared.metavar.startswith(FOR_OUTCOME):
        for_one = replace(declared, metavar=declared.metavar.removeprefix(FOR_OUTCOME))
        one = type_of(replace(entry, declared=for_one))
        return f"{one} | Mapping[str, {one}]"
    if declared.arity is Arity.SWITCH:
        return "bool"
    if "|" in declared.metavar:
        choices = [repr(choice) for choice in declared.metavar.split("|")]
        return f"Literal[{', '.join(choices)}]"
    if declared.arity in PLURAL:
        one = "float" if "float" in str(entry.annotation) else "str"
        return f"{one} | Sequence[{one}]"
    return _BY_METAVAR.get(declared.metavar, "str")


def _help(entry: Entry) -> str:
    """Return an option's help, with the options that it names spelt as keywords."""
    text = _IN_PYTHON.get(entry.key) or entry.help.replace("--no-standardize", "False")
    return re.sub(r"--([a-z-]+)", lambda found: found[1].replace("-", "_"), text)


def _default(entry: Entry) -> Any:
    """Return the default that a signature shows. In Python, `out` may be left out."""
    if entry.required:
        return None if entry.key == "out" else inspect.Parameter.empty
    return None if entry.default == () else entry.default


def _parameter(entry: Entry) -> inspect.Parameter:
    return inspect.Parameter(
        entry.attribute,
        inspect.Parameter.KEYWORD_ONLY,
        default=_default(entry),
        annotation=type_of(entry),
    )


def _docstring(summary: str, entries: list[Entry]) -> str:
    """Return a docstring in NumPy's style that explains each keyword."""
    indent = " " * 4
    lines = [summary, "", "Parameters", "----------"]
    for entry in entries:
        lines.append(f"{entry.attribute} : {type_of(entry)}")
        lines += textwrap.wrap(_help(entry), 88, initial_indent=indent, subsequent_indent=indent)
    lines += ["", "Raises", "------", "InputError", "    For any input that can be mended."]
    return "\n".join(lines)


def taking(kind: type) -> Callable[[Function], Function]:
    """Return a decorator that gives a function of `**options` a full signature and docstring."""

    def describe(function: Function) -> Function:
        entries = keywords_of(kind)
        signature = inspect.signature(function)
        fixed = list(signature.parameters.values())[:-1]  # all but **options
        keywords = [_parameter(entry) for entry in entries]
        vars(function)["__signature__"] = signature.replace(parameters=[*fixed, *keywords])
        function.__doc__ = _docstring(function.__doc__ or "", entries)
        return function

    return describe


def _lines_by_takers() -> dict[tuple[type, ...], list[str]]:
    """Return each keyword's line of source, under the set of functions that take it."""
    takers: dict[str, list[type]] = {}
    for kind in KINDS:
        for entry in keywords_of(kind):
            is_required = _default(entry) is inspect.Parameter.empty
            hint = f"Required[{type_of(entry)}]" if is_required else f'"{type_of(entry)} | None"'
            takers.setdefault(f"    {entry.attribute}: {hint}", []).append(kind)
    lines_of: dict[tuple[type, ...], list[str]] = {}
    for line, kinds in takers.items():
        lines_of.setdefault(tuple(kinds), []).append(line)
    return lines_of


def keywords_module() -> str:
    """Return the source of `keywords.py`.

    Each keyword is written once, in a base class for the set of functions that take it.
    """
    lines_of = _lines_by_takers()
    parts = [_HEADER]
    base_names = {}
    for kinds, lines in lines_of.items():
        if len(kinds) > 1:
            base_names[kinds] = "_" + "".join(kind.__name__ for kind in kinds)
            head = f"class {base_names[kinds]}(TypedDict, total=False):"
            parts.append("\n".join([head, *lines, ""]))
    for kind in KINDS:
        bases = "".join(f"    {name},\n" for kinds, name in base_names.items() if kind in kinds)
        head = f"class {kind.__name__}Keywords(\n{bases}    total=False,\n):"
        own_lines = lines_of.get((kind,), ["    pass"])
        parts.append("\n".join([head, *own_lines, ""]))
    return "\n\n".join(parts)


if __name__ == "__main__":
    print(keywords_module(), end="")
