"""`fsgl_cli.analyze`. Unlike the other functions it runs commands, and so it needs a folder."""

import json
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any, Unpack

import pandas as pd

from fsgl_cli.api.inputs import given_from
from fsgl_cli.api.keywords import AnalyzeKeywords
from fsgl_cli.api.opening import OpenedFolder
from fsgl_cli.api.results import FittedModel, frame_of
from fsgl_cli.api.running import telling_the_caller
from fsgl_cli.api.signatures import taking
from fsgl_cli.commands.analyze import Analyzed
from fsgl_cli.commands.several_outcomes import TABLE, AnalyzedOutcomes, analyze_outcomes
from fsgl_cli.errors import InputError, listing
from fsgl_cli.io.config import Config
from fsgl_cli.options.commands import Analyze
from fsgl_cli.options.declare import build
from fsgl_cli.pipeline.outcome_settings import OutcomeRequest
from fsgl_cli.stored.scoring import SCORING
from fsgl_cli.study.result_folders import SCORED_STEPS


@dataclass(frozen=True)
class _OfOneOutcome:
    """The values of one outcome's analysis."""

    name: str
    metrics: bytes
    predictions: bytes
    regions: bytes | None
    model: FittedModel
    scorings: list[bytes]  # of the test set and of cross-validation, for `compare_results`


@dataclass(frozen=True)
class AnalyzeResult:
    """What `analyze` returns. It holds its own values, whatever becomes of the folder."""

    _summary: list[str]
    _warnings: list[str]
    _report: Path
    _only: _OfOneOutcome | None = None
    _outcomes: bytes | None = None
    _each: "dict[str, AnalyzeResult | str]" = field(default_factory=dict)  # or why it failed

    @property
    def _one(self) -> _OfOneOutcome:
        if self._only is None:
            first = next(iter(self._each))
            raise InputError(f"There are several outcomes. Choose one, as in result[{first!r}].")
        return self._only

    @property
    def summary(self) -> str:
        """The result. Its first sentence is the one to report."""
        return "\n".join(self._summary)

    @property
    def warnings(self) -> list[str]:
        """The warnings of all steps."""
        return list(self._warnings)

    @property
    def report(self) -> Path:
        """The path of `report.html`."""
        return self._report

    @property
    def outcomes(self) -> pd.DataFrame:
        """With several outcomes, the table `outcomes.tsv`. `result["srs"]` is then one outcome's
        own result, which has the next four."""
        return frame_of(self._outcomes, text_columns=("outcome", "folder"))

    @property
    def metrics(self) -> dict[str, Any]:
        """The dictionary of `evaluate/metrics.json`."""
        return dict(json.loads(self._one.metrics))

    @property
    def predictions(self) -> pd.DataFrame:
        """Each subject's cross-validated prediction."""
        return frame_of(self._one.predictions)

    @property
    def regions(self) -> pd.DataFrame:
        """The regions that `localize` found, if it ran."""
        return frame_of(self._one.regions)

    @property
    def model(self) -> FittedModel:
        """The model of all the training subjects."""
        return self._one.model

    @property
    def _scorings(self) -> list[bytes]:
        return self._one.scorings

    def __iter__(self) -> Iterator[str]:
        return iter(self._each or [self._one.name])

    def __getitem__(self, outcome: str) -> "AnalyzeResult":
        each = self._each or {self._one.name: self}
        if outcome not in each:
            raise KeyError(f"{outcome!r} is not among the outcomes ({listing(each)}).")
        result = each[outcome]
        if isinstance(result, str):
            raise InputError(f"The analysis of '{outcome}' failed: {result}")
        return result

    def __repr__(self) -> str:
        return f"<AnalyzeResult: {self.summary}>"


def _result_of(analyzed: Analyzed) -> AnalyzeResult:
    """Take the values from the steps' folders, since a step that was up to date computed none."""
    folders = analyzed.run.outputs
    regions = None
    if "localize" in folders:
        regions = (folders["localize"] / "regions.tsv").read_bytes()
    scorings = [folders[step] / SCORING for step in SCORED_STEPS if step in folders]
    values = _OfOneOutcome(
        analyzed.run.steps["fit"].options.outcome,
        (folders["evaluate"] / "metrics.json").read_bytes(),
        (folders["evaluate"] / "predictions.tsv").read_bytes(),
        regions,
        FittedModel(OpenedFolder.at(folders["fit"])),
        [path.read_bytes() for path in scorings if path.exists()],
    )
    report = analyzed.run.options.out / "report.html"
    return AnalyzeResult(analyzed.result.summary, analyzed.warnings, report, values)


def _result_of_several(analyzed: AnalyzedOutcomes, out: Path) -> AnalyzeResult:
    each = {
        name: _result_of(outcome) if isinstance(outcome, Analyzed) else str(outcome)
        for name, outcome in analyzed.outcomes.items()
    }
    return AnalyzeResult(
        analyzed.result.summary,
        analyzed.warnings,
        out / "report.html",
        _outcomes=(out / TABLE).read_bytes(),
        _each=each,
    )


@taking(Analyze)
def analyze(**options: Unpack[AnalyzeKeywords]) -> AnalyzeResult:
    """Go from a table and maps to one report in the folder `out`, as `fsgl analyze` does."""
    settings = given_from(Analyze, "analyze", options)
    request = OutcomeRequest(settings, partial(build, Analyze, where="analyze()"))
    with telling_the_caller(request.common.quiet):
        analyzed = analyze_outcomes(request, Config())
        if isinstance(analyzed, Analyzed):
            return _result_of(analyzed)
        return _result_of_several(analyzed, request.common.out)
