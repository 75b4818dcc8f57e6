"""The Python functions' keywords, from the commands' option declarations.

Notebooks read a signature and a docstring at run time. Editors read source, so `make docs` also
writes `keywords.py` with this module.
"""

import inspect
import re
import textwrap
from collections.abc import Callable
from typing import Any, TypeVar

from fsgl_cli.options.commands import Analyze, Evaluate, Fit, Localize, Predict, command_of
from fsgl_cli.options.declare import PLURAL, Arity, Entry
from fsgl_cli.options.topics import by_topic

Function = TypeVar("Function", bound=Callable[..., Any])
KINDS = (Fit, Predict, Evaluate, Localize, Analyze)
_IN_PYTHON = {
    "subjects": "The table of subjects, as a DataFrame or a path, with a row for each scan.",
    "images": "A list with an image or a path for each row, one 4D image, or a path template as in "
    "'maps/{participant_id}.nii.gz'. A dictionary of these gives several maps of each subject. "
    "Default: the table's column image.",
    "mesh": "For surface files, their geometry or 'fsaverage5'. A SurfaceImage brings its own.",
    "pair": "A list of (alpha, gamma) pairs to try, in place of alpha and gamma.",
    "out": "The folder to save the result in, which only analyze requires.",
}
_TYPES = {
    "subjects": "Table", "atlas-labels": "Table", "regions": "Table",
    "connectomes": "Matrices", "region-series": "Matrices", "fusion": "FilePath | sparray",
    "threshold": "float | Literal['balanced']",
    "images": "Images", "groups": "Image",
    "mesh": "FilePath | PolyMesh",
    "pair": "Sequence[tuple[float, float]]",
}  # fmt: skip
_BY_METAVAR = {"IMG": "Image", "FILE": "FilePath", "PATH": "FilePath", "DIR": "FilePath"}
_BY_METAVAR |= dict.fromkeys(("X", "HZ", "MM", "SECONDS"), "float")
_HEADER = '''"""The Python functions' keywords, for editors. `make docs` writes this file."""

from collections.abc import Iterable, Mapping, Sequence
from os import PathLike
from typing import TYPE_CHECKING, Literal, Required, TypeAlias, TypedDict

if TYPE_CHECKING:
    from nibabel.spatialimages import SpatialImage
    from nilearn.surface import PolyMesh, SurfaceImage
    from numpy.typing import ArrayLike
    from pandas import DataFrame
    from scipy.sparse import sparray

FilePath: TypeAlias = "str | PathLike[str]"
Table: TypeAlias = "FilePath | DataFrame"
Matrices: TypeAlias = "FilePath | ArrayLike | Iterable[Table | ArrayLike]"
Image: TypeAlias = "FilePath | SpatialImage | SurfaceImage"
Images: TypeAlias = "Image | Iterable[Image] | Mapping[str, Image | Iterable[Image]]"
'''


def keywords_of(kind: type) -> list[Entry]:
    """With the few that most users need first."""
    listed = (entry for entries in by_topic(command_of(kind)).values() for entry in entries)
    return [entry for entry in listed if entry.key not in ("shard", "model")]


def type_of(entry: Entry) -> str:
    declared = entry.declared
    if entry.key in _TYPES:
        return _TYPES[entry.key]
    if declared.arity is Arity.SWITCH:
        return "bool"
    if "|" in declared.metavar:
        return f"Literal[{', '.join(map(repr, declared.metavar.split('|')))}]"
    if declared.arity in PLURAL:
        one = "float" if "float" in str(entry.annotation) else "str"
        return f"{one} | Sequence[{one}]"
    return "int" if declared.metavar in tuple("NKR") else _BY_METAVAR.get(declared.metavar, "str")


def _help(entry: Entry) -> str:
    text = _IN_PYTHON.get(entry.key) or entry.help.replace("--no-standardize", "False")
    return re.sub(r"--([a-z-]+)", lambda found: found[1].replace("-", "_"), text)


def _default(entry: Entry) -> Any:
    if entry.required:
        return None if entry.key == "out" else inspect.Parameter.empty
    return None if entry.default == () else entry.default


def taking(kind: type) -> Callable[[Function], Function]:
    """Gives a function of `**options` the signature and the docstring of these options."""

    def describe(function: Function) -> Function:
        own, entries = inspect.signature(function), keywords_of(kind)
        keywords = (
            inspect.Parameter(
                e.attribute,
                inspect.Parameter.KEYWORD_ONLY,
                default=_default(e),
                annotation=type_of(e),
            )
            for e in entries
        )
        fixed = list(own.parameters.values())[:-1]
        vars(function)["__signature__"] = own.replace(parameters=[*fixed, *keywords])
        lines = [function.__doc__ or "", "", "Parameters", "----------"]
        for entry in entries:
            lines += [f"{entry.attribute} : {type_of(entry)}"]
            lines += textwrap.wrap(
                _help(entry), 88, initial_indent=" " * 4, subsequent_indent=" " * 4
            )
        lines += ["", "Raises", "------", "InputError", "    For any input that can be mended."]
        function.__doc__ = "\n".join(lines)
        return function

    return describe


def keywords_module() -> str:
    """Each keyword is written once, in a class for the set of functions that take it."""
    takers: dict[str, list[type]] = {}
    for kind in KINDS:
        for entry in keywords_of(kind):
            is_required = _default(entry) is inspect.Parameter.empty
            hint = f"Required[{type_of(entry)}]" if is_required else f'"{type_of(entry)} | None"'
            takers.setdefault(f"    {entry.attribute}: {hint}", []).append(kind)
    shared: dict[tuple[type, ...], list[str]] = {}
    for line, kinds in takers.items():
        shared.setdefault(tuple(kinds), []).append(line)
    names = {kinds: "_" + "".join(kind.__name__ for kind in kinds) for kinds in shared}
    parts = [
        "\n".join([f"class {names[kinds]}(TypedDict, total=False):", *lines, ""])
        for kinds, lines in shared.items()
        if len(kinds) > 1
    ]
    for kind in KINDS:
        bases = "".join(f"    {names[k]},\n" for k in shared if kind in k and len(k) > 1)
        head = f"class {kind.__name__}Keywords(\n{bases}    total=False,\n):"
        parts.append("\n".join([head, *shared.get((kind,), ["    pass"]), ""]))
    return "\n\n".join([_HEADER, *parts])


if __name__ == "__main__":
    print(keywords_module(), end="")
