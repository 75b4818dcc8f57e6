"""Several outcomes side by side, with p values and verdicts that allow for their number."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any
from urllib.parse import quote

from fsgl_cli.defaults import USUAL_LEVEL
from fsgl_cli.errors import counted, in_prose
from fsgl_cli.figures import COLOURS, literal, panels, rendered
from fsgl_cli.inference.multiplicity import OutcomeTest, corrected_p, joint_sets
from fsgl_cli.report.blocks import Block, FigureBlock, Section, TableBlock, TextBlock
from fsgl_cli.report.cautions import caution_sentences, in_words, undermining
from fsgl_cli.report.methods.statements import statement
from fsgl_cli.report.numbers import p_value, percent_cell
from fsgl_cli.report.page import Page
from fsgl_cli.report.results import Association, Performance, Verdict
from fsgl_cli.report.sections import headline
from fsgl_cli.report.sections.joint_methods import methods_file
from fsgl_cli.text import shown

LONGEST_LABEL = 36  # characters of an outcome's name in the figure
FAILED = "failed"
_UNCONFIRMED = "no corrected p confirms it"
_VERDICT_WORDS = {
    Verdict.YES: "yes",
    Verdict.UNDERMINED: "perhaps",
    Verdict.PERHAPS: "perhaps",
    Verdict.NOT_CLEARLY: "not clearly",
    Verdict.ONLY_RELATED: "not clearly",
    Verdict.NOT_SHOWN: "not shown",
}
_VERDICTS_EXPLAINED = (
    f'"Yes" needs an interval above zero, a corrected p of at most {USUAL_LEVEL} and no caution '
    'that undermines the gain. "Perhaps" has the interval but lacks one of the others, and "not '
    'clearly" has only the p. "Not shown" has neither the interval nor the p, which is no proof '
    "that the maps cannot predict that outcome."
)


@dataclass(frozen=True)
class OutcomeFindings:
    """What the analysis of one of several outcomes found, or why it failed."""

    name: str
    treated_as: str  # as in "classes"
    folder: str  # within the joint result's
    problem: str | None = None
    performance: Performance | None = None  # the one that leads the outcome's own report
    association: Association | None = None  # in the training subjects
    training_subjects: Hashable = None  # equal for outcomes that have the same ones
    n_warnings: int = 0


@dataclass(frozen=True)
class SideBySide:
    """The findings for all the outcomes that were asked for, with their corrected p values."""

    outcomes: Sequence[OutcomeFindings]
    has_direct_test: bool  # without it, the p values are those of the predictions, if any

    def p(self, outcome: OutcomeFindings) -> float | None:
        """Return an outcome's own p value, or None if it was not tested."""
        tested = outcome.association if self.has_direct_test else outcome.performance
        return None if tested is None else tested.p

    @cached_property
    def tests(self) -> list[OutcomeTest]:
        """Each outcome's test. One that is lacking counts, with a p of 1."""
        tests = []
        for outcome in self.outcomes:
            p = self.p(outcome)
            if outcome.association and outcome.association.draws:
                draws = outcome.association.draws
                tests.append(draws.tested(outcome.association.p, outcome.training_subjects))
            else:
                tests.append(OutcomeTest(1.0 if p is None else p))
        return tests

    @cached_property
    def rows(self) -> list[dict[str, Any]]:
        """The rows of outcomes.tsv."""
        rows = []
        for outcome, corrected in zip(self.outcomes, corrected_p(self.tests), strict=True):
            performance = outcome.performance
            p = self.p(outcome)
            p_corrected = None if p is None else float(corrected)
            interval = performance.interval if performance else None
            rows.append(
                {
                    "outcome": outcome.name,
                    "n": performance.subjects.n_rows if performance else None,
                    "error_removed": performance.error_removed if performance else None,
                    "low": interval[0] if interval else None,
                    "high": interval[1] if interval else None,
                    "p": p,
                    "p_corrected": p_corrected,
                    "verdict": _verdict(outcome, p_corrected),
                    "folder": None if outcome.problem else outcome.folder,
                    "problem": outcome.problem and " ".join(outcome.problem.split()),
                }
            )
        return rows

    def named(self, verdict: str) -> list[str]:
        """Return the names of the outcomes that have this verdict."""
        return [row["outcome"] for row in self.rows if row["verdict"] == verdict]

    @property
    def is_tested(self) -> bool:
        """Whether any outcome has a p value."""
        return any(row["p"] is not None for row in self.rows)

    def scored(self, in_test_set: bool) -> list[str]:
        """Return the outcomes that were scored in a test set, or else in cross-validation."""
        return [
            outcome.name
            for outcome in self.outcomes
            if outcome.performance and outcome.performance.is_test_set == in_test_set
        ]


def _is_confirmed(p_corrected: float | None) -> bool:
    return p_corrected is not None and p_corrected <= USUAL_LEVEL


def _verdict(outcome: OutcomeFindings, p_corrected: float | None) -> str:
    """Return the outcome's own verdict in words, weakened unless its corrected p is small."""
    if outcome.problem:
        return FAILED
    verdict = outcome.performance.verdict if outcome.performance else None
    if verdict is None:
        return "not scored"
    is_confirmed = _is_confirmed(p_corrected)
    if verdict is Verdict.YES and not is_confirmed:
        verdict = Verdict.PERHAPS
    elif verdict in (Verdict.NOT_CLEARLY, Verdict.ONLY_RELATED) and not is_confirmed:
        verdict = Verdict.NOT_SHOWN
    return _VERDICT_WORDS[verdict]


def _doubts(results: SideBySide) -> dict[str, list[str]]:
    """Return each reason for a verdict of "perhaps", with the outcomes for which it holds."""
    doubts: dict[str, list[str]] = {}
    for outcome, row in zip(results.outcomes, results.rows, strict=True):
        if row["verdict"] != "perhaps" or outcome.performance is None:
            continue
        if not _is_confirmed(row["p_corrected"]):
            reason = _UNCONFIRMED
        elif cautions := undermining(outcome.performance.cautions):
            reason = in_words(cautions)
        else:
            reason = "the p of the predictions does not confirm it"
        doubts.setdefault(reason, []).append(outcome.name)
    return doubts


def _summary(results: SideBySide) -> list[str]:
    """Return the sentence to report, and then what else a reader must not miss."""
    n_outcomes = len(results.outcomes)
    predicted = results.named("yes")
    doubts = _doubts(results)
    # A gain that fails the correction is to be expected by chance, and so must not lead the page.
    doubtful = [name for reason in doubts if reason != _UNCONFIRMED for name in doubts[reason]]
    opening = f"After correcting for {n_outcomes} outcomes, the maps"
    if not results.is_tested:
        lines = [f"No test was run, so nothing is corrected for the {n_outcomes} outcomes."]
    elif not predicted and doubtful:
        lines = [f"Of the {n_outcomes} outcomes, the maps perhaps predicted {in_prose(doubtful)}."]
    elif not predicted:
        lines = [f"The maps were not shown to predict any of the {n_outcomes} outcomes."]
    elif len(predicted) == n_outcomes:
        lines = [f"{opening} predicted each of them: {in_prose(predicted)}."]
    else:
        lines = [f"{opening} predicted {len(predicted)} of them: {in_prose(predicted)}."]
    if related := results.named("not clearly"):
        lines.append(
            f"The maps are related to {in_prose(related)}, also after the correction, but the "
            "gain over predicting without them may be zero."
        )
    for reason, names in doubts.items():
        lines.append(f"The gain for {in_prose(names)} is in doubt, since {reason}.")
    if failed := results.named(FAILED):
        lines.append(f"The analysis of {in_prose(failed)} failed. The correction still counts it.")
    return lines


def _line_for_terminal(results: SideBySide, row: dict[str, Any]) -> str:
    line = f"  {row['outcome']}: {row['verdict']}"
    if row["error_removed"] is not None:
        line += f"; error removed {percent_cell(row['error_removed'], row['low'], row['high'])}"
    if row["p_corrected"] is not None:
        tested = " for association" if results.has_direct_test else ""
        line += f"; corrected {p_value(row['p_corrected'])}{tested}"
    return line


def _p_cell(p: float | None) -> str:
    return shown(None) if p is None else p_value(p).removeprefix("p ").removeprefix("= ")


def _table(results: SideBySide) -> TableBlock:
    tested = "Association p" if results.has_direct_test else "p"
    header = ["Outcome", "Predicted?", "Taken as", "n", "Error removed (95% interval)"]
    header += [tested, "Corrected p", "Warnings"]
    cells = [
        [
            outcome.name,
            row["verdict"],
            outcome.treated_as,
            shown(row["n"]),
            shown(percent_cell(row["error_removed"], row["low"], row["high"])),
            _p_cell(row["p"]),
            _p_cell(row["p_corrected"]),
            shown(None if outcome.problem else outcome.n_warnings),
        ]
        for outcome, row in zip(results.outcomes, results.rows, strict=True)
    ]
    is_text = [heading in ("Outcome", "Predicted?", "Taken as") for heading in header]
    links = [row["folder"] and f"{quote(row['folder'])}/report.html" for row in results.rows]
    caption = "Each name leads to that outcome's own report. The numbers are in outcomes.tsv."
    return TableBlock(header, cells, is_text, caption, links=[link or "" for link in links])


def _label(name: str) -> str:
    if len(name) > LONGEST_LABEL:
        half = LONGEST_LABEL // 2
        name = f"{name[:half]}\N{HORIZONTAL ELLIPSIS}{name[-half:]}"
    return literal(name)


def _figure(page: Page, results: SideBySide) -> FigureBlock:
    """Draw each outcome's gain with its interval, and return the figure's block."""
    rows = results.rows
    figure, (axes,) = panels(height=0.9 + 0.36 * len(rows))
    axes.axvline(0, color=COLOURS[7], linewidth=1)
    for position, row in enumerate(rows):
        if row["error_removed"] is None:
            continue
        is_yes = row["verdict"] == "yes"
        colour = COLOURS[0] if is_yes else COLOURS[7]
        if row["low"] is not None:
            axes.hlines(position, 100 * row["low"], 100 * row["high"], colour, linewidth=2)
        face = colour if is_yes else "white"
        axes.plot(100 * row["error_removed"], position, "o", color=colour, markerfacecolor=face)
    axes.set_yticks(range(len(rows)), [_label(row["outcome"]) for row in rows])
    axes.set(ylim=(len(rows) - 0.4, -0.6), xlabel="Error removed by the maps (%)")
    verdicts = axes.secondary_yaxis("right")
    verdicts.set_yticks(range(len(rows)), [row["verdict"] for row in rows])
    verdicts.spines["right"].set_visible(False)
    for side in (axes, verdicts):
        side.tick_params(axis="y", length=0)
    page.undrawn["outcomes"] = rendered(figure)
    where = "in cross-validation"
    if results.scored(in_test_set=True):
        where = "in the test set"
        if others := results.scored(in_test_set=False):
            where += f" (but in cross-validation for {in_prose(others)})"
    return FigureBlock(
        "figures/outcomes.png",
        f"The error removed {where}, with each outcome's own 95% interval. The intervals are not "
        "corrected. A filled point is an outcome that the maps predicted after the correction.",
    )


def _correction(results: SideBySide) -> str:
    """Return how the p values were corrected, as sentences for the page and the methods."""
    names = [outcome.name for outcome in results.outcomes]
    opening = f"The p values were corrected for {len(names)} outcomes"
    sets = joint_sets(results.tests)
    joint = [in_prose(names[member] for member in members) for members in sets if len(members) > 1]
    if not joint:
        return f"{opening} by Holm's step-down method (Holm 1979)."
    by_permutations = "joint permutations (step-down min-p; Westfall and Young 1993)"
    if len(sets) == 1:
        return f"{opening} by {by_permutations}, which rearranged the subjects alike for all."
    return (
        f"{opening}. That was done by {by_permutations} among {', and among '.join(joint)}, and "
        "otherwise by Holm's method (Holm 1979)."
    )


def _what_is_corrected(results: SideBySide) -> list[str]:
    """Return paragraphs that say what the p values test, and what no correction has touched."""
    uncorrected = (
        "The intervals are not corrected, and neither is anything in an outcome's own report, "
        "such as its verdict and its regions. Among many outcomes, an interval may lie above zero "
        "by chance. Two gains are no test of which outcome is predicted better, and those of "
        "scores and of classes are shares of different errors."
    )
    if not results.is_tested:
        return ["No outcome has a p value, which takes --direct-permutations.", uncorrected]
    if results.has_direct_test:
        among = " among the training subjects" if results.scored(in_test_set=True) else ""
        meaning = (
            "Each p is that of the direct test, which asks whether the maps are related to the "
            f"outcome at all{among}. It fits no model, so it is not the p of the predictions."
        )
    else:
        meaning = "The direct test was turned off, so each p is that of the outcome's predictions."
    correction = _correction(results)
    if len(joint_sets(results.tests)) > 1 and results.has_direct_test:
        correction += (
            " Outcomes can be permuted jointly only if they have the same subjects and the same "
            "permitted rearrangements. Classes with covariates are permuted by their own odds."
        )
    promise = (
        f"With a limit of {USUAL_LEVEL} on the corrected p, the chance that any unrelated outcome "
        f"passes is at most {USUAL_LEVEL:.0%}."
    )
    return [meaning, f"{correction} {promise}", uncorrected]


def _own_result(outcome: OutcomeFindings) -> str:
    if outcome.problem:
        return f"{outcome.name} failed: {outcome.problem}"
    if outcome.performance is None:
        return f"{outcome.name} has nothing to score."
    cautions = caution_sentences(outcome.performance.cautions)
    return " ".join([headline.result_sentence(outcome.performance), *cautions])


def outcomes_page(results: SideBySide) -> tuple[Page, list[str]]:
    """Return the page of several outcomes, and the lines for the terminal."""
    n_outcomes = counted(len(results.outcomes), "outcome")
    page = Page(f"Predicting {n_outcomes}", _summary(results))
    side_by_side: list[Block] = [_figure(page, results), _table(results)]
    side_by_side.append(TextBlock(_VERDICTS_EXPLAINED))
    page.sections = [
        Section("Which outcomes do the maps predict?", side_by_side),
        Section("What is corrected?", [*map(TextBlock, _what_is_corrected(results))]),
        Section("Each outcome alone", [TextBlock(_own_result(each)) for each in results.outcomes]),
    ]
    shared = (
        "We analysed {n_outcomes} ({names}), each in the subjects who had a value for it, with the "
        "same features and any groups. Each outcome's own report has its methods, and its "
        "interval was not corrected."
    )
    names = in_prose(outcome.name for outcome in results.outcomes)
    page.add_methods([statement("outcomes", shared, n_outcomes=n_outcomes, names=names)])
    if results.is_tested:
        tested = "the direct test of association" if results.has_direct_test else "its predictions"
        text = "Each outcome's p value was that of {tested}. {correction}"
        correction = statement("correction", text, tested=tested, correction=_correction(results))
        page.add_methods([correction])
    page.for_the_paper["methods.txt"] = methods_file(page.methods_paragraphs)
    first, *others = page.summary
    return page, [first, *(_line_for_terminal(results, row) for row in results.rows), *others]
