"""The report of `predict --weights`."""

from typing import Any, NamedTuple

import numpy as np

from fsgl_cli.arrays import Array
from fsgl_cli.defaults import USUAL_LEVEL
from fsgl_cli.design.grouping import centred_within
from fsgl_cli.errors import counted, in_prose
from fsgl_cli.figures import COLOURS, literal, panels, rendered
from fsgl_cli.inference.association import PERMUTATIONS
from fsgl_cli.inference.confounds import ConfoundCheck
from fsgl_cli.inference.headline import Scoring
from fsgl_cli.inference.signature import SignatureScores, adjusted_score
from fsgl_cli.model.outcomes import TwoClasses
from fsgl_cli.report.caution_rules import confound_cautions, site_cautions
from fsgl_cli.report.cautions import Caution, caution_sentences, in_words, undermining
from fsgl_cli.report.methods import short_statements
from fsgl_cli.report.methods.statements import Statement, statement
from fsgl_cli.report.numbers import p_value, percent, two_decimals
from fsgl_cli.report.page import Page
from fsgl_cli.report.results import AT_CHANCE
from fsgl_cli.report.sections import individuals
from fsgl_cli.report.sections.confounds import add_confound_section
from fsgl_cli.report.sections.maps import add_map_figure, signed_style
from fsgl_cli.report.subjects import ComparedWithin, SubjectCounts
from fsgl_cli.spaces.base import Layer
from fsgl_cli.spaces.signature import Signature

_NO_ERROR = (
    "A signature's scale depends on the maps' units and the size of their voxels, so its score has "
    "no error and no threshold. The result holds only if the signature was made without these "
    "subjects, and was chosen before their outcomes were seen."
)


class SignatureFindings(NamedTuple):
    """All that `predict --weights` computed for its report."""

    name: str  # of the signature's file
    outcome: str | None
    signature: Signature
    has_mask: bool
    zero_is_no_data: bool
    rows: list[dict[str, Any]]  # of predictions.tsv
    known_score: Array  # of the subjects whose outcome is known
    scores: SignatureScores | None  # None if nobody's is
    in_common: SignatureScores | None  # of the part that all maps cover, if they cover other parts
    common_share: float  # of the weight in that part
    confounds: list[ConfoundCheck]
    warned: list[Caution]


def _score_name(scoring: Scoring) -> str:
    return "AUC" if scoring.data.kind.is_binary else "r"


def _conditions(scoring: Scoring) -> str:
    """Return what is held fixed, as in " within sites, given age", or "" if nothing is."""
    within = ComparedWithin.of(scoring)
    names = [covariate.name for covariate in scoring.data.covariates]
    parts = []
    if within:
        parts.append(f" {within.in_words()}")
        names = [name for name in names if name != within.column]
    if names:
        parts.append(f" given {in_prose(names)}")
    return " and".join(parts)


def _result_sentence(scores: SignatureScores) -> str:
    scoring = scores.scoring
    kind = scoring.data.kind
    opening = f"In {SubjectCounts.of(scoring.design, len(scoring.y)).in_words()}"
    if scores.value is None or scores.p is None:
        return f"{opening}, {kind.name} or the score does not vary enough{_conditions(scoring)}."
    target = kind.high_end if kind.is_binary else kind.name
    details = [p_value(scores.p)]
    if scores.interval:
        low, high = map(two_decimals, scores.interval)
        details.insert(0, f"95% interval {low} to {high}")
    return (
        f"{opening}, the signature's score had {_score_name(scoring)} = "
        f"{two_decimals(scores.value)} {'for' if kind.is_binary else 'with'} {target}"
        f"{_conditions(scoring)} ({'; '.join(details)})."
    )


def _verdict(scores: SignatureScores, cautions: list[Caution]) -> str:
    """Return whether the signature follows the outcome. Its sign is never chosen to fit."""
    kind = scores.scoring.data.kind
    if scores.interval is None or scores.p is None:
        return "This study cannot say, because it has too few independent subjects for an interval."
    chance = AT_CHANCE[kind.ranking_score]
    low, high = scores.interval
    if high < chance:
        return (
            f"It goes the other way: a lower score goes with {kind.high_end}. If you expected a "
            "higher one, check how the outcome is coded, and the sign of the maps' contrast."
        )
    if low <= chance:
        return (
            f"This study does not show that it does, because the 95% interval includes {chance:g}. "
            "That is no proof that it does not."
        )
    found = f"A higher score goes with {kind.high_end}, and the 95% interval lies above {chance:g}"
    if undermining(cautions):
        return f"Perhaps. {found}, but that may have another cause: {in_words(cautions)}."
    if scores.p > USUAL_LEVEL:
        return f"Perhaps. {found}, but the p value does not confirm it."
    return f"Yes. {found}."


def _coverage_sentence(findings: SignatureFindings) -> str:
    covered = [row["weight_covered"] for row in findings.rows]
    low, typical, high = map(percent, np.quantile(covered, [0, 0.5, 1]))
    masked = " within the mask" if findings.has_mask else ""
    if low == high:
        return f"The maps{masked} cover {typical}% of the signature's absolute weight."
    return (
        f"The maps{masked} typically cover {typical}% of the signature's absolute weight (from "
        f"{low}% to {high}%)."
    )


def _in_common_sentences(findings: SignatureFindings) -> list[str]:
    """Return the result where all maps have data, which differences in coverage cannot cause."""
    scores = findings.in_common
    if scores is None or scores.value is None:
        return []
    text = (
        f"On the {percent(findings.common_share)}% that every map covers, "
        f"{_score_name(scores.scoring)} = {two_decimals(scores.value)}"
    )
    if scores.interval:
        text += f" ({' to '.join(map(two_decimals, scores.interval))})"
    return [f"{text}."]


def _scores_in_words(rows: list[dict[str, Any]]) -> list[str]:
    """Return each subject's score if they are few, and else the spread of the scores."""
    if len(rows) >= individuals.FEWEST_SCORED:
        spread = individuals.spread_in_words([row["score"] for row in rows])
        return [f"In {counted(len(rows), 'subject')}, the signature's score {spread}."]
    return [
        f"{individuals.subject_name(row)}: the signature's score is "
        f"{individuals.in_a_sentence(row['score'])}."
        for row in rows
    ]


def _add_figure(page: Page, scoring: Scoring, score: Array) -> None:
    """Draw the score against the outcome, as r or the AUC compares them."""
    kind = scoring.data.kind
    within = scoring.within
    conditions = _conditions(scoring)
    figure, (axes,) = panels(height=4.2)
    figure.set_figwidth(4.8)
    if isinstance(kind, TwoClasses):
        score = adjusted_score(score, scoring.y, within.code, within.columns)
        if within.sets:
            score = centred_within(score, within.code)
        x = scoring.y + np.random.default_rng(0).uniform(-0.18, 0.18, len(score))
        axes.set_xticks([0, 1], [literal(kind.levels.negative), literal(kind.levels.positive)])
        axes.set(xlim=(-0.6, 1.6), xlabel=literal(kind.name))
    else:
        x = scoring.y
        if conditions:
            x, score = within.residuals(np.column_stack([x, score])).T
        axes.set_xlabel(literal(f"{kind.name}{conditions}"))
    axes.scatter(x, score, s=20, c=COLOURS[0], alpha=0.7, linewidths=0)
    axes.set_ylabel(literal(f"Score{conditions}"))
    page.figure(
        "predictions", rendered(figure), f"Each map's score against {kind.name}{conditions}."
    )


def _application(findings: SignatureFindings) -> list[Statement]:
    statements = []
    if findings.signature.is_resampled:
        statements.append(
            statement(
                "signature_resampling",
                "The weights were resampled to the maps' grid by trilinear interpolation.",
            )
        )
    statements.append(
        statement(
            "signature",
            "Each map's score was the sum of its values times the weights of {name}{masked}. Where "
            "a map had no data ({no_data}), nothing was added. {coverage}",
            name=findings.name,
            masked=", within a mask" if findings.has_mask else "",
            no_data="NaN, or a background of 0" if findings.zero_is_no_data else "NaN",
            coverage=_coverage_sentence(findings),
        )
    )
    return statements


def _scoring_methods(scores: SignatureScores) -> list[Statement]:
    scoring = scores.scoring
    if scores.p is None:
        return []
    if scoring.data.kind.is_binary:
        measure = "the area under the ROC curve (AUC)"
        if scoring.within.columns.size:
            measure += ", after removing the covariates' slopes as fitted within the classes"
        if scoring.within.sets:
            measure += f", in each {scoring.within.sets.name} and averaged with weights for size"
    else:
        measure = f"Pearson's correlation{_conditions(scoring)}"
    units = scoring.design.units
    left_out = units.name if units else "subject"
    if scoring.jackknife(refitted=False).site is not None:
        left_out += ", or each site if that gave a wider one"
    if scores.tested is None:
        test = "a t test with a robust (HC3) standard error"
    elif scores.tested.flipped:
        test = f"{PERMUTATIONS:,} changes of the sign of each {scores.tested.flipped}'s part of it"
    else:
        test = f"{PERMUTATIONS:,} permutations that respected the study design"
    return [
        statement(
            "signature_scoring",
            "The score was related to {outcome} by {measure}. The 95% interval came from a "
            "jackknife that left out each {left_out}. The two-sided p value tested the correlation "
            "of score and outcome by {test}.",
            outcome=scoring.data.kind.name,
            measure=measure,
            left_out=left_out,
            test=test,
        )
    ]


def _add_result(page: Page, findings: SignatureFindings, scores: SignatureScores) -> None:
    """Lead with how well the score follows the outcome."""
    scoring = scores.scoring
    cautions = [*findings.warned, *confound_cautions(findings.confounds)]
    if scores.interval:
        cautions += site_cautions(scoring.design)
    page.summary = [
        _result_sentence(scores),
        " ".join([_coverage_sentence(findings), *_in_common_sentences(findings)]),
        *caution_sentences(cautions),
    ]
    page.add_methods(_scoring_methods(scores))
    if scores.value is not None:
        page.section(f"Does the signature follow {scoring.data.kind.name}?")
        page.text(_verdict(scores, cautions))
        _add_figure(page, scoring, findings.known_score)
        page.text(_NO_ERROR)


def signature_page(findings: SignatureFindings) -> Page:
    """Return the report of a signature, which leads with its scores if few have an outcome."""
    page = Page(f"Scores on the signature {findings.name}")
    page.add_methods(_application(findings))
    page.short_methods = [short_statements.signature(len(findings.rows))]
    n_known = len(findings.known_score)
    if findings.scores and n_known >= individuals.FEWEST_SCORED:
        _add_result(page, findings, findings.scores)
    else:
        page.summary = [*_scores_in_words(findings.rows), _coverage_sentence(findings)]
        if findings.outcome:
            page.summary.append(individuals.why_unscored(n_known, findings.outcome))

    page.section("Scores")
    headings = {column: column.replace("_", " ") for column in findings.rows[0]}
    page.table(findings.rows, headings, "Each subject (predictions.tsv).")
    page.section("The signature")
    signature = findings.signature
    layer = Layer("Weights", signature.space, signature.weights)
    caption = "The weights as they were applied. Red raises the score and blue lowers it."
    painter = signature.space.painter()
    add_map_figure(page, painter, "signature", layer, signed_style([layer]), caption)
    add_confound_section(page, findings.confounds, "Confounds", "confounds")
    return page
