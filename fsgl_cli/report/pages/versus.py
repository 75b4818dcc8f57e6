"""The report of `compare-results`."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

from matplotlib.axes import Axes

from fsgl_cli.errors import in_prose
from fsgl_cli.figures import COLOURS, literal, panels, rendered
from fsgl_cli.inference.headline import Headline, Scoring
from fsgl_cli.inference.intervals import Interval
from fsgl_cli.inference.paired import EMPTY_MARGIN, PairedDifference
from fsgl_cli.inference.versus import Lead, Versus
from fsgl_cli.report.caution_rules import site_cautions
from fsgl_cli.report.cautions import (
    Caution,
    CovariatesInOne,
    ReversedScores,
    UnevenReferences,
    UnevenTraining,
)
from fsgl_cli.report.methods import design_methods, short_statements
from fsgl_cli.report.methods.statements import Statement, statement
from fsgl_cli.report.numbers import (
    percent_cell,
    points,
    points_range,
    score_difference,
    two_decimals,
)
from fsgl_cli.report.page import Page
from fsgl_cli.report.results import AT_CHANCE
from fsgl_cli.report.sections.headline import SCORE_NAMES
from fsgl_cli.report.subjects import ComparedWithin, SubjectCounts
from fsgl_cli.stored.scoring import StoredScoring

NOTABLE_TRAINING_RATIO = 1.1  # of the larger training set to the smaller
NOTABLE_REFERENCE_GAP = 0.03  # between the errors of the two models without maps
LONGEST_LABEL = 28  # characters of a name in the figure


@dataclass(frozen=True)
class VersusFindings:
    """All that `compare-results` computed for its report."""

    names: tuple[str, str]
    results: tuple[StoredScoring, StoredScoring]
    found: Versus

    @property
    def scoring(self) -> Scoring:
        """The subjects who were compared."""
        return self.found.pairing.scoring

    @property
    def quoted(self) -> tuple[str, str]:
        """The two names, as sentences give them."""
        return f"'{self.names[0]}'", f"'{self.names[1]}'"

    @cached_property
    def score_name(self) -> str:
        """The name of r or the AUC, as in 'AUC within sites'."""
        name = SCORE_NAMES[self.found.first.score]
        within = ComparedWithin.of(self.scoring)
        return f"{name} {within.in_words()}" if within else name


# Sentences


def _in_points(difference: PairedDifference) -> str:
    """Return a difference in the error removed, as in '3 points, 95% interval 1 to 5'."""
    if difference.interval is None:
        return points(difference.value)
    return f"{points(difference.value)}, 95% interval {points_range(*difference.interval)}"


def _in_score(difference: PairedDifference) -> str:
    """Return a difference in r or the AUC, as in '0.03, 95% interval 0.01 to 0.05'."""
    value = score_difference(difference.value)
    if difference.interval is None:
        return value
    low, high = map(score_difference, difference.interval)
    return f"{value}, 95% interval {low} to {high}"


def _error_details(found: Versus, difference: PairedDifference) -> str:
    first, second = (percent_cell(each.error_removed) for each in (found.first, found.second))
    return f"error removed {first} against {second}; difference {_in_points(difference)}"


def _score_details(findings: VersusFindings, difference: PairedDifference) -> str:
    found = findings.found
    first, second = (two_decimals(each.value or 0.0) for each in (found.first, found.second))
    return f"{findings.score_name} = {first} against {second}; difference {_in_score(difference)}"


def _lead_sentence(findings: VersusFindings) -> str:
    """Return the one sentence to report. Its numbers are the first result's, then the second's."""
    found = findings.found
    scoring = findings.scoring
    first, second = findings.quoted
    subjects = SubjectCounts.of(scoring.design, len(scoring.y)).in_words()
    opening = "In" if found.pairing.is_cross_validated else "In a test set of"
    target = scoring.data.kind.scored_name
    within = ComparedWithin.of(scoring)
    if found.lead.error_removed is not None:
        details = _error_details(found, found.lead.error_removed)
        if within and scoring.is_within:
            target += f" {within.in_words()}"
    elif found.lead.ranking is not None:
        details = _score_details(findings, found.lead.ranking)
    else:
        return f"{opening} {subjects}, {target} does not vary enough to be scored."

    difference = found.lead.main
    assert difference is not None
    if difference.interval is None:
        claim = f"there are too few independent subjects to compare {first} with {second}"
    elif difference.clear_sign:
        how = "better" if difference.clear_sign > 0 else "worse"
        claim = f"{first} predicted {target} {how} than {second}"
    else:
        claim = f"there was no clear difference between {first} and {second} in predicting {target}"
    return f"{opening} {subjects}, {claim} ({details})."


def _meaning(findings: VersusFindings) -> str:
    """Return what the interval allows the reader to conclude."""
    found = findings.found
    first, second = findings.quoted
    difference = found.lead.main
    if difference is None or difference.interval is None:
        return "This study cannot tell."
    if found.are_identical:
        return "Neither did, in these subjects."
    if difference.clear_sign:
        better = first if difference.clear_sign > 0 else second
        is_undermined = any(c.undermines for result in findings.results for c in result.cautions)
        if is_undermined or _unevenness(findings):
            return f"Perhaps {better}, but its lead may have another cause: see the caution above."
        answer = better
        if not found.pairing.is_cross_validated:
            answer = f"Of these two fitted models, {better}"
        if findings.results[0 if difference.clear_sign > 0 else 1].n_trained is None:
            answer += ", if it was made without these subjects' outcomes"
        return f"{answer}. The whole 95% interval of the difference lies on its side of zero."
    low, high = difference.interval
    in_words = points if found.is_by_error else score_difference
    unit = "" if found.is_by_error else f" in {findings.score_name}"
    return (
        f"This study does not tell. That is no proof that they predict alike: {first} may be "
        f"better by up to {in_words(high)}{unit}, and {second} by up to {in_words(-low)}."
    )


def _limit_sentences(findings: VersusFindings) -> list[str]:
    """Return what a reader of the first sentence alone would wrongly take for granted."""
    found = findings.found
    named = zip(findings.quoted, findings.results, strict=True)
    if from_elsewhere := [name for name, result in named if result.n_trained is None]:
        verb = "was" if len(from_elsewhere) == 1 else "were"
        return [
            f"This is fair only if {in_prose(from_elsewhere)} {verb} made without these subjects' "
            "outcomes, which fsgl cannot check."
        ]
    difference = found.lead.main
    if found.pairing.is_cross_validated or difference is None or not difference.clear_sign:
        return []
    return [
        "That holds for these two fitted models, which also differ by the luck of their training. "
        "To say which maps or which method is better, compare their cross-validation (evaluate)."
    ]


def _ranking_sentences(findings: VersusFindings) -> list[str]:
    """Return a sentence on r or the AUC, if the error led."""
    lead = findings.found.lead
    if lead.error_removed is None or lead.ranking is None:
        return []
    details = _score_details(findings, lead.ranking)
    sign = lead.ranking.clear_sign
    if sign:
        better = findings.quoted[0 if sign > 0 else 1]
        return [f"The order of the subjects was predicted better by {better} ({details})."]
    sentence = f"They did not differ clearly in predicting the order of the subjects ({details})."
    if lead.error_removed.clear_sign:
        fault = "a wrong scale" if findings.scoring.is_within else "an offset or a wrong scale"
        sentence += f" The error also counts {fault}, which the order ignores."
    return [sentence]


def _are_all_ahead(leads: Sequence[PairedDifference | None]) -> bool:
    return all(lead is not None and lead.clear_sign > 0 for lead in leads)


def _average_sentences(findings: VersusFindings) -> list[str]:
    """Return a line on whether the mean of the two predictions beats each of them."""
    found = findings.found
    over_first = found.average_over_first.main
    over_second = found.average_over_second.main
    if over_first is None or over_second is None:
        return []
    if found.are_identical:
        return ["The two made the same predictions. Check that they are the results you meant."]

    # The better of the two is the one that the mean has to beat.
    name = findings.quoted[0]
    lead = over_first
    if over_second.value < over_first.value:
        name = findings.quoted[1]
        lead = over_second
    ranking = f"{findings.score_name} = {two_decimals(found.average.value or 0.0)}"
    if found.is_by_error:
        removed = percent_cell(found.average.error_removed)
        details = f"error removed {removed}; the mean minus {name}: {_in_points(lead)}"
    else:
        details = f"{ranking}; the mean minus {name}: {_in_score(lead)}"

    opening = "The mean of their predictions"
    if _are_all_ahead([over_first, over_second]):
        return [f"{opening} did better than either ({details})."]
    # A mean of two different predictions varies too little. That raises its error, but not its r.
    if _are_all_ahead([found.average_over_first.ranking, found.average_over_second.ranking]):
        return [
            f"{opening} put the subjects in a better order than either did ({ranking}), but its "
            f"error was not clearly lower than both ({details})."
        ]
    if lead.clear_sign < 0:
        return [f"{opening} did worse than {name} ({details})."]
    return [f"{opening} did not clearly beat both ({details})."]


# Cautions


def _unevenness(findings: VersusFindings) -> list[Caution]:
    """Return what else, beside the maps or the method, could give one of the two its lead."""
    found = findings.found
    scoring = findings.scoring
    cautions: list[Caution] = []
    first, second = (result.n_trained for result in findings.results)
    if first and second and max(first, second) > NOTABLE_TRAINING_RATIO * min(first, second):
        cautions.append(UnevenTraining(findings.names, (round(first), round(second))))
    if found.reference_gap > NOTABLE_REFERENCE_GAP:
        cautions.append(UnevenReferences(found.reference_gap))

    if (first is None) != (second is None):
        if found.is_by_error:
            helping = () if scoring.is_within else scoring.data.covariates
        elif scoring.data.kind.predictions_include_covariates:
            sets = scoring.within.sets
            helping = tuple(c for c in scoring.data.covariates if not sets or c.name != sets.name)
        else:
            helping = ()
        if helping:
            model = findings.names[1 if first is None else 0]
            cautions.append(CovariatesInOne(model, tuple(c.name for c in helping)))

    headlines = (found.first, found.second)
    for name, result, headline in zip(findings.names, findings.results, headlines, strict=True):
        chance = AT_CHANCE[headline.score]
        lowest_by_luck = chance - 2 * (1 - chance) / math.sqrt(headline.n_units)
        is_reversed = headline.value is not None and headline.value < lowest_by_luck
        if result.n_trained is None and is_reversed:
            cautions.append(ReversedScores(name))
    return cautions


def _caution_sentences(findings: VersusFindings) -> list[str]:
    """Return one sentence with the cautions of each result and of their comparison, or none."""
    first, second = ([caution.clause for caution in each.cautions] for each in findings.results)
    of_sites = [caution.clause() for caution in site_cautions(findings.scoring.design)]
    clauses = [caution.clause() for caution in _unevenness(findings)] + of_sites
    for clause in dict.fromkeys(first + second):
        if clause in of_sites:
            continue
        if clause in first and clause in second:
            whose = "both"
        else:
            whose = findings.quoted[0 if clause in first else 1]
        clauses.append(f"for {whose}, {clause}")
    return [f"Caution: {'; '.join(clauses)}."] if clauses else []


# The figure and the tables


def _short(name: str) -> str:
    return literal(name if len(name) <= LONGEST_LABEL else f"…{name[1 - LONGEST_LABEL :]}")


def _draw_rows(
    axes: Axes,
    rows: Sequence[tuple[str, float | None, Interval | None]],
    colours: Sequence[str],
    factor: float,
) -> None:
    """Draw each row's value as a dot, with its interval as a line, from the top down."""
    for position, (_, value, interval) in enumerate(rows):
        colour = colours[position]
        if interval is not None:
            ends = [factor * end for end in interval]
            axes.plot(ends, [position, position], color=colour, linewidth=2)
        if value is not None:
            axes.plot(factor * value, position, "o", color=colour, markersize=8)
    axes.set_yticks(range(len(rows)), [label for label, *_ in rows])
    axes.set_ylim(len(rows) - 0.5, -0.5)
    axes.spines["left"].set_visible(False)
    axes.tick_params(axis="y", length=0)


def _add_figure(page: Page, findings: VersusFindings) -> None:
    found = findings.found
    figure, (alone, paired) = panels(2, height=2.5)
    labels = [f"A: {_short(findings.names[0])}", f"B: {_short(findings.names[1])}", "Their mean"]
    headlines = zip(labels, (found.first, found.second, found.average), strict=True)
    if found.is_by_error:
        factor = 100.0
        chance = 0.0
        scores = [(label, each.error_removed, each.interval) for label, each in headlines]
        axis_names = "Error removed (%)", "Difference in error removed (points)"
    else:
        factor = 1.0
        chance = AT_CHANCE[found.first.score]
        scores = [(label, each.value, None) for label, each in headlines]
        axis_names = findings.score_name, f"Difference in {findings.score_name}"
    leads = {
        "A minus B": found.lead.main,
        "Mean minus A": found.average_over_first.main,
        "Mean minus B": found.average_over_second.main,
    }
    differences = [(label, lead.value, lead.interval) for label, lead in leads.items() if lead]

    _draw_rows(alone, scores, COLOURS[:3], factor)
    _draw_rows(paired, differences, (COLOURS[6], COLOURS[2], COLOURS[2]), factor)
    for axes, zero, name in zip((alone, paired), (chance, 0.0), axis_names, strict=True):
        axes.axvline(zero, color=COLOURS[7], linewidth=1, linestyle=":")
        axes.set_xlabel(literal(name))
    caption = (
        "Left: each prediction by itself. Right: the paired differences, with 95% intervals. Judge "
        "by whether an interval on the right crosses zero."
    )
    if found.is_by_error:
        caption += " Those on the left can overlap even if the difference is clear."
    page.figure("differences", rendered(figure), caption)


def _score_row(name: str, headline: Headline) -> dict[str, str | None]:
    low, high = headline.interval or (None, None)
    value = None if headline.value is None else two_decimals(headline.value)
    return {"name": name, "error": percent_cell(headline.error_removed, low, high), "score": value}


def _difference_row(name: str, lead: Lead) -> dict[str, str | None]:
    row: dict[str, str | None] = {"name": name}
    if lead.error_removed:
        row["error"] = points(lead.error_removed.value)
        if lead.error_removed.interval:
            row["error"] = f"{row['error']} ({points_range(*lead.error_removed.interval)})"
    if lead.ranking:
        row["score"] = score_difference(lead.ranking.value)
        if lead.ranking.interval:
            ends = " to ".join(map(score_difference, lead.ranking.interval))
            row["score"] = f"{row['score']} ({ends})"
    return row


def _add_table(page: Page, findings: VersusFindings) -> None:
    found = findings.found
    rows = [
        _score_row(f"A: {findings.names[0]}", found.first),
        _score_row(f"B: {findings.names[1]}", found.second),
        _score_row("Their mean", found.average),
        _difference_row("A minus B", found.lead),
        _difference_row("Mean minus A", found.average_over_first),
        _difference_row("Mean minus B", found.average_over_second),
    ]
    headings = {"name": "Prediction", "error": "Error removed", "score": findings.score_name}
    caption = "The subjects whom both predicted, with 95% intervals (metrics.json)."
    if found.is_by_error:
        covariates = [covariate.name for covariate in findings.scoring.data.covariates]
        reference = f"{in_prose(covariates)} alone" if covariates else "no maps"
        loss = findings.scoring.data.kind.words.loss
        caption += f" The error removed is a share of the {loss} of a model with {reference}."
    page.table(rows, headings, caption)


def _scope(findings: VersusFindings) -> str:
    """Return what the comparison is about, and what it is not."""
    if findings.found.pairing.is_cross_validated:
        text = "The comparison is of these methods, with about this many training subjects."
    else:
        text = (
            "The comparison is of these two fitted models. Other training subjects would give "
            "other models, and the interval does not allow for that."
        )
    return (
        f"{text} If the mean beats both, each holds something that the other model missed. If it "
        "does not, one model of both sets of maps may still do better."
    )


# Methods


def _methods(findings: VersusFindings) -> list[Statement]:
    found = findings.found
    scoring = findings.scoring
    kind = scoring.data.kind
    statements = [
        statement(
            "paired_comparison",
            "The held-out predictions of {first} and {second} were compared in the {subjects} whom "
            "both had predicted.",
            first=findings.quoted[0],
            second=findings.quoted[1],
            subjects=SubjectCounts.of(scoring.design, len(scoring.y)).in_words(),
        )
    ]
    if found.is_by_error:
        statements += design_methods.headline(scoring)
        averaged = "log odds" if kind.predicts_probabilities else "predictions"
    else:
        is_partial = scoring.within.columns.size > 0 and not kind.predictions_include_covariates
        statements.append(
            statement(
                "compared_by_ranking",
                "They were not on one scale, and so were compared by their {score}{given}.",
                score=findings.score_name,
                given=", given the covariates" if is_partial else "",
            )
        )
        averaged = "standardised predictions"
    statements.append(
        statement(
            "paired_interval",
            "The 95% interval of each difference came from Student's t and a paired jackknife over "
            "{units}.",
            units=design_methods.jackknifed_sets(scoring),
        )
    )
    if found.pairing.is_cross_validated:
        statements.append(
            statement(
                "paired_interval_in_folds",
                "Because folds share training subjects, its variance was multiplied by {factor} "
                "(Nadeau and Bengio 2003).",
                factor=f"{found.pairing.variance_factor:.2f}",
            )
        )
    if found.pairing.is_cross_validated and found.is_by_error:
        statements.append(
            statement(
                "paired_margin",
                "For the error removed, a margin of at most {margin:g} / n for n independent "
                "subjects was added in quadrature.",
                margin=EMPTY_MARGIN,
            )
        )
    statements.append(
        statement(
            "mean_prediction",
            "The mean of the two {averaged} was scored in the same way.",
            averaged=averaged,
        )
    )
    return statements


def versus_page(findings: VersusFindings) -> Page:
    """Return the report of `compare-results`."""
    first, second = findings.names
    lead = findings.found.lead
    page = Page(f"{first} against {second}, in predicting {findings.scoring.data.kind.name}")
    ranking = _ranking_sentences(findings)
    # A clear difference in error that r or the AUC does not share must not stand alone.
    do_disagree = bool(
        lead.error_removed
        and lead.ranking
        and lead.error_removed.clear_sign not in (0, lead.ranking.clear_sign)
    )
    page.summary = [_lead_sentence(findings)]
    if do_disagree:
        page.summary += ranking
    page.summary += _limit_sentences(findings)
    page.summary += [*_average_sentences(findings), *_caution_sentences(findings)]

    page.section("Which predicts better?")
    page.text(_meaning(findings))
    if lead.main is not None:
        _add_figure(page, findings)
    if not do_disagree:
        for sentence in ranking:
            page.text(sentence)
    _add_table(page, findings)
    page.text(_scope(findings))
    page.add_methods(_methods(findings))
    compared_by = "error" if findings.found.is_by_error else findings.score_name
    page.short_methods = [short_statements.paired_results(compared_by)]
    return page
