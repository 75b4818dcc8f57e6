"""`fsgl_cli.analyze`. Unlike the other functions it runs commands, and so it needs a folder."""

import json
import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Unpack

import pandas as pd

from fsgl_cli.api.functions import load
from fsgl_cli.api.inputs import given_from
from fsgl_cli.api.keywords import AnalyzeKeywords
from fsgl_cli.api.results import FittedModel, frame_of
from fsgl_cli.api.running import telling_the_caller
from fsgl_cli.api.signatures import taking
from fsgl_cli.commands.analyze import run
from fsgl_cli.io.config import Config
from fsgl_cli.options.commands import Analyze
from fsgl_cli.options.declare import build
from fsgl_cli.pipeline.usual_config import FEWEST_TO_LOCALIZE


@dataclass(frozen=True)
class AnalyzeResult:
    """What `analyze` returns. It reads the folder that was written."""

    _folder: Path
    _summary: list[str]
    _warnings: list[str]
    _has_regions: bool  # if not, the folder may still hold an earlier run's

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
        return self._folder / "report.html"

    @property
    def metrics(self) -> dict[str, Any]:
        """The dictionary of `evaluate/metrics.json`."""
        return dict(json.loads((self._folder / "evaluate/metrics.json").read_bytes()))

    @property
    def predictions(self) -> pd.DataFrame:
        """Each subject's cross-validated prediction."""
        return frame_of((self._folder / "evaluate/predictions.tsv").read_bytes())

    @property
    def regions(self) -> pd.DataFrame:
        """The regions that `localize` found, if it ran."""
        path = self._folder / "localize/regions.tsv"
        return frame_of(path.read_bytes() if self._has_regions and path.exists() else None)

    @property
    def model(self) -> FittedModel:
        """The model of all the training subjects."""
        return load(os.fspath(self._folder / "fit"))

    def __repr__(self) -> str:
        return f"<AnalyzeResult: {self.summary}>"


@taking(Analyze)
def analyze(**options: Unpack[AnalyzeKeywords]) -> AnalyzeResult:
    """Go from a table and maps to one report in the folder `out`, as `fsgl analyze` does."""
    given = given_from(Analyze, "analyze", options)
    chosen = build(Analyze, given, "analyze()")
    with telling_the_caller(chosen.quiet):
        done, warnings = run(chosen, given, Config())
    has_regions = chosen.permutations >= FEWEST_TO_LOCALIZE
    return AnalyzeResult(chosen.out, done.summary, warnings, has_regions)
