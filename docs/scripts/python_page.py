"""Writes docs/python.md from the docstrings of the public API (`make docs`)."""

import inspect
from pathlib import Path

import fsgl_cli
from fsgl_cli.api.results import AnalysisResult
from fsgl_cli.model.estimator_docs import attributes_of, parameters_of

METHODS = ("fit", "predict", "predict_proba", "predict_log_proba", "decision_function")
INTRODUCTION = Path(__file__).with_suffix(".txt").read_text()


def _table(headings, rows):
    lines = [headings, ["---"] * len(headings), *rows]
    return ["".join(f"| {cell} " for cell in line) + "|" for line in lines] + [""]


def _call(function):
    function = getattr(function, "fget", function)
    if hasattr(function, "__signature__"):
        return f"`{function.__name__}(**options)`"
    parameters = inspect.signature(function).parameters.values()
    shown = (p.replace(annotation=p.empty) for p in parameters if p.name != "self")
    return f"`{function.__name__}({', '.join(map(str, shown))})`"


def _meaning(member):
    return " ".join(inspect.getdoc(member).split("\n\nParameters\n")[0].split())


def _functions():
    functions = [getattr(fsgl_cli, name) for name in ("evaluate", "fit", "localize", "load")]
    rows = [(_call(f), f"`{f.__annotations__['return'].__name__}`", _meaning(f)) for f in functions]
    return _table(("Function", "Returns", "Meaning"), rows)


def _results():
    for kind in (
        AnalysisResult,
        fsgl_cli.ScoredResult,
        fsgl_cli.FittedModel,
        fsgl_cli.LocalizeResult,
    ):
        members = {name: member for name, member in vars(kind).items() if name[0] != "_"}
        rows = [
            (f"`{name}`" if isinstance(member, property) else _call(member), _meaning(member))
            for name, member in members.items()
        ]
        title = "Every result" if kind is AnalysisResult else f"`{kind.__name__}`"
        yield from _table((title, "Meaning"), rows)


def _estimators():
    """Each parameter and attribute once, with the estimators that have it."""
    kinds = [getattr(fsgl_cli, name) for name in fsgl_cli.__all__ if name.startswith("Fused")]
    yield from _table(("Estimator", "Meaning"), [(f"`{k.__name__}`", _meaning(k)) for k in kinds])

    def methods_of(kind):
        found = (getattr(kind, name) for name in METHODS if hasattr(kind, name))
        return {_call(method)[1:-1]: (_meaning(method),) for method in found}

    for headings, described in (
        (("Parameter", "Type"), parameters_of),
        (("Attribute", "Type"), attributes_of),
        (("Method",), methods_of),
    ):
        owners = {}
        for kind in kinds:
            for name, parts in described(kind).items():
                owners.setdefault((f"`{name}`", *parts), []).append(kind.__name__)
        rows = [(row[0], _whose(names), *row[1:]) for row, names in owners.items()]
        yield from _table((headings[0], "Of", *headings[1:], "Meaning"), rows)


def _whose(names):
    if len(names) == 4:
        return "all"
    if len({"CV" in name for name in names}) == 1:
        return "CV" if "CV" in names[0] else "not CV"
    return "classifiers" if "Classifier" in names[0] else "regressors"


def python_page():
    text = INTRODUCTION.replace("{functions}", "\n".join(_functions()))
    edges = [_call(fsgl_cli.grid_edges), "", inspect.getdoc(fsgl_cli.grid_edges), ""]
    parts = [text.replace("{results}", "\n".join(_results())), *_estimators()]
    return "\n".join([*parts, "## grid_edges", "", *edges])


if __name__ == "__main__":
    print(python_page(), end="")
