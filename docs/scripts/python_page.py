"""Writes docs/python.md from the docstrings of the public API (`make docs`)."""

import inspect
from pathlib import Path

import fsgl_cli
from fsgl_cli.api.results import AnalysisResult
from fsgl_cli.model.estimator_docs import attributes_of, parameters_of

METHODS = ("predict", "predict_interval", "predict_proba", "predict_log_proba", "decision_function")
INTRODUCTION = Path(__file__).with_suffix(".txt").read_text()


def _listed(title, rows):
    """Return the lines of a bold title and its list of (name, meaning) rows."""
    return [f"**{title}**", "", *(f"- {name}: {meaning}" for name, meaning in rows), ""]


def _call(function):
    """Return how a function is called, as code without annotations."""
    function = getattr(function, "fget", function)
    if hasattr(function, "__signature__"):
        parameters = function.__signature__.parameters.values()
        leading = [p.name for p in parameters if p.kind is not p.KEYWORD_ONLY and p.name != "self"]
        return f"`{function.__name__}({', '.join([*leading, '**options'])})`"
    parameters = inspect.signature(function).parameters.values()
    shown = (p.replace(annotation=p.empty) for p in parameters if p.name != "self")
    return f"`{function.__name__}({', '.join(map(str, shown))})`"


def _meaning(member):
    """Return a docstring on one line, without its list of parameters."""
    return " ".join(inspect.getdoc(member).split("\n\nParameters\n")[0].split())


def _functions():
    """Return the lines that list the public functions."""
    names = (
        "analyze",
        "evaluate",
        "fit",
        "predict",
        "localize",
        "compare_results",
        "plot",
        "load",
        "export",
    )
    functions = [getattr(fsgl_cli, name) for name in names]
    return [f"- {_call(function)}: {_meaning(function)}" for function in functions] + [""]


def _results():
    """Yield the lines that list the members of each kind of result."""
    for kind in (
        AnalysisResult,
        fsgl_cli.ScoredResult,
        fsgl_cli.FittedModel,
        fsgl_cli.LocalizeResult,
        fsgl_cli.ComparisonResult,
        fsgl_cli.AnalyzeResult,
    ):
        rows = []
        for name, member in vars(kind).items():
            if not name.startswith("_"):
                usage = f"`{name}`" if isinstance(member, property) else _call(member)
                rows.append((usage, _meaning(member)))
        title = f"`{kind.__name__}`"
        if kind is AnalysisResult:
            title = "All results but `AnalyzeResult` have"
        yield from _listed(title, rows)


def _estimators():
    """Yield the lines that explain each name once, under the estimators that have it."""
    kinds = [getattr(fsgl_cli, name) for name in fsgl_cli.__all__ if name.startswith("Fused")]
    for kind in kinds:
        yield f"- `{kind.__name__}`: {_meaning(kind)}"
    yield ""

    def methods_of(kind):
        found = (getattr(kind, name) for name in ("fit", *METHODS) if hasattr(kind, name))
        return {_call(method).strip("`"): (_meaning(method),) for method in found}

    owners = {}
    for described in (parameters_of, attributes_of, methods_of):
        for kind in kinds:
            for name, parts in described(kind).items():
                owners.setdefault((f"`{name}`", parts[-1]), []).append(kind.__name__)
    shared = {}
    for row, names in owners.items():
        shared.setdefault(_whose(names), []).append(row)
    for whose, rows in shared.items():
        yield from _listed(whose, rows)


def _whose(names):
    """Return the title for what the estimators of these names share."""
    if len(names) == 4:
        return "All four have"
    if len(names) == 1:
        return f"`{names[0]}`"
    if len({"CV" in name for name in names}) == 1:
        return "With CV" if "CV" in names[0] else "Without CV"
    return "Classifiers" if "Classifier" in names[0] else "Regressors"


def python_page():
    """Return the text of docs/python.md."""
    text = INTRODUCTION.replace("{functions}", "\n".join(_functions()))
    edges = [_call(fsgl_cli.grid_edges), "", inspect.getdoc(fsgl_cli.grid_edges), ""]
    parts = [text.replace("{results}", "\n".join(_results())), *_estimators()]
    return "\n".join([*parts, "## grid_edges", "", *edges])


if __name__ == "__main__":
    print(python_page(), end="")
