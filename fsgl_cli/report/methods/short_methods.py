"""The short methods of a run, joined from its steps' statements and kept within a limit."""

from collections.abc import Mapping, Sequence

from fsgl_cli.report.methods.statements import Statement, statement
from fsgl_cli.version import __version__

MOST_WORDS = 350
_DATA = (
    "sample", "left_out", "split", "seed_maps", "measure", "mask", "centring", "filling",
    "harmonisation", "covariates",
)  # fmt: skip
_MODEL = ("model", "groups", "tuning", "calibration", "threshold")
PARAGRAPHS = (
    _DATA,
    (*_MODEL, "final_model"),
    (
        "cross_validation", "other_settings", "test_set", "comparison", "main_score",
        "set_aside", "cross_validated_intervals", "test_set_intervals", "paired_results", "refits",
        "direct_test", "related_places", "regions", "simulation", "software",
    ),
)  # fmt: skip
# If the text is too long, these are left to the supplement, in this order.
LEAST_NEEDED = (
    "groups", "split", "mask", "filling", "left_out", "test_set_intervals", "threshold", "tuning",
    "seed_maps", "comparison", "paired_results", "simulation", "calibration", "refits",
    "related_places", "regions", "cross_validated_intervals", "direct_test",
)  # fmt: skip
# Of two steps that make the same statement, the earlier here is believed.
_PRECEDENCE = (
    "fit",
    "predict",
    "evaluate",
    "compare",
    "localize",
    "seedmap",
    "compare-results",
    "simulate",
)
_OTHER_SETTINGS = statement(
    "other_settings", "Cross-validation used other settings than the final model."
)
_SOFTWARE = statement(
    "software", "We used fsgl {version}, and the supplement gives the details.", version=__version__
)


def _settings(statements: Sequence[Statement]) -> set[str]:
    """Return what a step says of its data and its model."""
    return {each.text for each in statements if each.name in (*_DATA, *_MODEL)}


def _where_set_aside(steps: Mapping[str, Sequence[Statement]]) -> dict[str, Statement]:
    """Return what to say if levels were set aside in only one of the two kinds of scoring."""
    in_folds, in_test_set = (
        {each.name: each for each in steps.get(step, ())} for step in ("evaluate", "predict")
    )
    if "main_score" not in in_folds or "main_score" not in in_test_set:
        return {}
    if ("set_aside" in in_folds) == ("set_aside" in in_test_set):
        return {}
    if "set_aside" in in_folds:
        where, within, plain = "cross-validation", in_folds, in_test_set
    else:
        where, within, plain = "the test set", in_test_set, in_folds
    text = within["set_aside"].text
    limited = statement("set_aside", "{text}", text=f"Only in {where}, {text[0].lower()}{text[1:]}")
    return {"main_score": plain["main_score"], "set_aside": limited}


def _by_name(steps: Mapping[str, Sequence[Statement]]) -> dict[str, Statement]:
    """Return one statement for each name that any step has."""
    ran = [step for step in _PRECEDENCE if steps.get(step)]
    chosen: dict[str, Statement] = {}
    for step in ran:
        # The data and the model are described from one step, and never from a mixture of several.
        is_described = "sample" in chosen
        for each in steps[step]:
            if not (is_described and each.name in (*_DATA, *_MODEL)):
                chosen.setdefault(each.name, each)
    has_both = "fit" in ran and "evaluate" in ran
    if has_both and _settings(steps["fit"]) != _settings(steps["evaluate"]):
        chosen[_OTHER_SETTINGS.name] = _OTHER_SETTINGS
    return chosen | _where_set_aside(steps) | {_SOFTWARE.name: _SOFTWARE}


def short_methods(steps: Mapping[str, Sequence[Statement]]) -> list[list[Statement]]:
    """Return paragraphs of at most `MOST_WORDS` words in all, from each step's short statements."""
    chosen = _by_name(steps)
    for name in LEAST_NEEDED:
        if sum(len(each.text.split()) for each in chosen.values()) > MOST_WORDS:
            chosen.pop(name, None)
    paragraphs = [[chosen[name] for name in names if name in chosen] for names in PARAGRAPHS]
    return [paragraph for paragraph in paragraphs if paragraph]
