"""The sentences that say how well the maps predict. All are written from a `Performance`."""

from fsgl_cli.defaults import USUAL_LEVEL
from fsgl_cli.errors import in_prose
from fsgl_cli.inference.paired import PairedDifference
from fsgl_cli.report.blocks import Role
from fsgl_cli.report.cautions import caution_sentences, in_words, undermining
from fsgl_cli.report.numbers import (
    p_value,
    percent,
    percent_cell,
    percent_range,
    points,
    points_range,
    three_digits,
    two_decimals,
)
from fsgl_cli.report.page import Page
from fsgl_cli.report.results import Performance, Verdict

SCORE_NAMES = {"r": "r", "auc": "AUC", "concordance": "concordance"}
MOST_NAMED = 4  # covariates
_VERDICTS = {
    Verdict.YES: (
        "Yes. In subjects whom the model had not seen, the maps predicted {target} better than "
        "{reference}, and the whole 95% interval of that gain lies above zero."
    ),
    Verdict.UNDERMINED: (
        "Perhaps. In subjects whom the model had not seen, the maps predicted {target} better than "
        "{reference}, but that gain may have another cause: {cautions}."
    ),
    Verdict.PERHAPS: (
        "Perhaps. The gain's interval lies above zero, but the p value does not confirm it."
    ),
    Verdict.NOT_CLEARLY: (
        "Not clearly. The predictions did better than chance, but the gain over predicting "
        "without the maps may be zero."
    ),
    Verdict.ONLY_RELATED: (
        "Not clearly. The maps are related to the outcome, but the model's gain over predicting "
        "without them may be zero."
    ),
    Verdict.NOT_SHOWN: (
        "This study does not show that they do. That is no proof that they cannot, for the result "
        "describes this model, and more subjects might train a better one."
    ),
}
_AGAINST_RIDGE = {1: "clearly worse", 0: "no clear difference", -1: "clearly better"}


def _target(result: Performance) -> str:
    """Return what was predicted, as in 'the ranks of srs within sites'."""
    target = result.scored_as or result.outcome
    if result.within and result.is_error_within:
        target += f" {result.within.in_words()}"
    return target


def _reference(result: Performance) -> str:
    """Return what the maps are compared with, as in 'age and sex alone'."""
    covariates = result.covariates
    if not covariates:
        return "a model without maps"
    if len(covariates) > MOST_NAMED:
        return f"the {len(covariates)} covariates alone"
    return f"{in_prose(covariates)} alone"


def _ranking(result: Performance, value: float) -> str:
    """Return r or the AUC, as in 'AUC within sites = 0.76, against 0.61 without the maps'."""
    name = SCORE_NAMES[result.ranking_score]
    if result.within and not result.is_error_within and result.ranking_includes_covariates:
        name += f" {result.within.in_words()}"
    text = f"{name} = {two_decimals(value)}"
    if result.ranking_without_maps is not None:
        text += f", against {two_decimals(result.ranking_without_maps)} without the maps"
    return text


def result_sentence(result: Performance, predictor: str = "the maps") -> str:
    """Return the one sentence to report. `predictor` names what made the predictions."""
    subjects = result.subjects.in_words()
    opening = f"In a test set of {subjects}" if result.is_test_set else f"In {subjects}"
    removed = result.error_removed
    if removed is None:
        return f"{opening}, {result.outcome} does not vary enough to be scored."
    details = []
    if removed > 0:
        # A reader would take "less error" in a score for less absolute error, which falls less.
        error = "squared error" if result.loss == "squared error" else "error"
        how_well = f"with {percent(removed)}% less {error} than"
    else:
        how_well = "no better than"
        details.append(f"error removed {percent(removed)}%")
    if result.interval:
        details.append(f"95% interval {percent_range(*result.interval)}")
    if result.ranking is not None:
        details.append(_ranking(result, result.ranking))
    if result.p is not None:
        details.append(p_value(result.p))
    claim = f"{predictor} predicted {_target(result)} {how_well} {_reference(result)}"
    if details:
        claim += f" ({'; '.join(details)})"
    return f"{opening}, {claim}."


def absolute_error_sentences(result: Performance) -> list[str]:
    """Return a sentence on a score's error in its own units, or none for classes."""
    error = result.estimate("mae_in_units") or result.estimate("mae")
    if error is None:
        return []
    subject = (
        "mean absolute error of the changes" if result.is_of_changes else "mean absolute error"
    )
    opening = "The"
    if result.within and result.is_error_within and not result.is_of_changes:
        opening = f"With no {result.within.noun}'s level set aside, the"
    text = f"{opening} {subject} was {three_digits(error.value)} {result.units}"
    if error.without_maps is not None:
        reference = "covariates alone" if result.covariates else "without maps"
        text += f" ({reference}: {three_digits(error.without_maps)})"
    return [f"{text}."]


def _gain(error_removed: float) -> str:
    """Return what a model achieved, as in 'lowered the error by 12%'."""
    if error_removed <= 0:
        return "did not lower the error"
    return f"lowered the error by {percent(error_removed)}%"


def sparse_sentences(result: Performance) -> list[str]:
    """Return a sentence on the sparse part of a blend by itself, or none if it was not scored."""
    sparse = result.sparse
    if sparse is None:
        return []
    text = f"The blended model's sparse part alone {_gain(sparse.error_removed)}"
    if sparse.n_empty:
        text += f", and was empty in {sparse.n_empty} of {sparse.n_folds} folds"
    return [f"{text}."]


def blend_in_cross_validation(result: Performance) -> list[str]:
    """Return a sentence that sets a blend beside its sparse part, to follow a test set's result."""
    if result.sparse is None or result.error_removed is None:
        return []
    return [
        f"The model is a blend. In cross-validation it {_gain(result.error_removed)}, and its "
        f"sparse part alone {_gain(result.sparse.error_removed)}."
    ]


def ridge_sentences(result: Performance) -> list[str]:
    """Return a sentence on ridge regression, or none if it was not scored."""
    if result.ridge is None:
        return []
    sentence = f"Ridge regression {_gain(result.ridge.error_removed)}"
    lead = result.ridge.models_lead
    if lead and lead.interval:
        sentence += f" ({_AGAINST_RIDGE[lead.clear_sign]})"
    return [f"{sentence}."]


def association_sentences(result: Performance) -> list[str]:
    """Return a sentence on the direct test, or none if it did not run."""
    if result.association is None:
        return []
    found = "found" if result.association.p <= USUAL_LEVEL else "did not find"
    return [
        f"The direct test, which fits no model, {found} an association with "
        f"{result.outcome} ({p_value(result.association.p)})."
    ]


def summary(result: Performance) -> list[str]:
    """Return the lines that a scored step prints."""
    return [
        result_sentence(result),
        *absolute_error_sentences(result),
        *sparse_sentences(result),
        *ridge_sentences(result),
        *association_sentences(result),
        *caution_sentences(result.cautions),
    ]


def verdict_text(result: Performance) -> str:
    """Return whether the maps predict, in plain words. The result must have a verdict."""
    assert result.verdict is not None
    cautions = in_words(undermining(result.cautions))
    text = _VERDICTS[result.verdict].format(
        target=_target(result), reference=_reference(result), cautions=cautions
    )
    if result.within and result.is_error_within:
        text += f" Both errors were taken after {result.within.refitting()}."
    if result.is_for_known_sites:
        text += " The result is for these sites; --new-sites asks about others."
    return text


def _lead_cell(lead: PairedDifference | None) -> str | None:
    if lead is None or lead.interval is None:
        return None
    return f"{points(lead.value)} ({points_range(*lead.interval)})"


def add_model_table(page: Page, result: Performance) -> None:
    """Add a table that sets the model beside its sparse part and ridge, if those were scored."""
    if result.ridge is None:
        return
    sparse = result.sparse
    rows = [
        {
            "model": "The blend" if sparse else "The sparse model",
            "share": percent_cell(result.error_removed, *(result.interval or ())),
        }
    ]
    if sparse:
        rows.append(
            {
                "model": "Its sparse model alone",
                "share": percent_cell(sparse.error_removed, *(sparse.interval or ())),
                "lead": _lead_cell(sparse.blends_lead),
            }
        )
    rows.append(
        {
            "model": "Ridge regression",
            "share": percent_cell(result.ridge.error_removed),
            "lead": _lead_cell(result.ridge.models_lead),
        }
    )
    headings = {
        "model": "Model",
        "share": "Error removed (95% interval)",
        "lead": "The first row minus this one (paired 95% interval)",
    }
    caption = "Each model in the same folds of cross-validation."
    if result.ridge.is_calibrated:
        caption += " Each has a calibration curve of its own."
    page.table(rows, headings, caption, Role.OTHER_MODELS)


def add_verdict(page: Page, result: Performance) -> None:
    """Add the verdict, if there is one."""
    if result.verdict is not None:
        page.text(verdict_text(result), Role.VERDICT)
