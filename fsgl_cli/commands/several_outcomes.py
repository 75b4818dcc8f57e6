"""`fsgl analyze` with several outcomes: each as if it were alone, and then all side by side."""

import csv
from collections.abc import Sequence
from contextlib import nullcontext, suppress
from dataclasses import replace
from operator import attrgetter
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from fsgl_cli.commands import run_step
from fsgl_cli.commands.analyze import Analyzed, analyze, settle
from fsgl_cli.commands.run import CheckedRun, check, tell_memory
from fsgl_cli.defaults import USUAL_LEVEL
from fsgl_cli.errors import InputError, Problems, counted, in_prose
from fsgl_cli.execution.progress import current_status
from fsgl_cli.io.config import Config
from fsgl_cli.io.files import checksum
from fsgl_cli.io.tables.table import Table
from fsgl_cli.io.tables.writing import table_bytes
from fsgl_cli.notices import briefly, collected, log, notify, silenced
from fsgl_cli.options.commands import Analyze
from fsgl_cli.pipeline.outcome_settings import (
    OutcomeRequest,
    OutcomeSettings,
    each_outcome,
    only_outcome,
    outcome_names,
    subjects_of_shared_steps,
)
from fsgl_cli.pipeline.recording import CommandContext, StepResult, claim_folder, produce_folder
from fsgl_cli.pipeline.steps import WITHOUT_OUTCOME
from fsgl_cli.pipeline.usual_config import loss_of, table_of
from fsgl_cli.pipeline.wiring import Run, SharedSteps
from fsgl_cli.stored.results import RECORD, check_writable
from fsgl_cli.study.checks.undeclared import warn_of_undeclared_roles, warn_of_unused_split
from fsgl_cli.study.maps import KeptMaps
from fsgl_cli.study.study import Study

if TYPE_CHECKING:
    from fsgl_cli.report.pages.outcomes import OutcomeFindings

TABLE = "outcomes.tsv"
MAIN_FILES = (TABLE, "report.html")


class AnalyzedOutcomes(NamedTuple):
    """A finished analysis of several outcomes, of which some may have failed."""

    result: StepResult
    warnings: list[str]
    outcomes: dict[str, Analyzed | Exception]  # by name, in the order in which they were given


def _treated_as(options: Analyze, table: Table) -> str:
    if loss_of(options, table) == "logistic":
        return "classes"
    if options.order:
        return "grades"
    return f"a score on the {options.transform} scale" if options.transform else "a score"


def _in_words(error: Exception) -> str:
    return str(error) if isinstance(error, InputError) else f"{type(error).__name__}: {error}"


def _training_subjects(evaluation: Path) -> tuple[tuple[str, str | None], ...]:
    """Return the ID of each subject of a finished `evaluate`, with the row if IDs repeat."""
    with (evaluation / "predictions.tsv").open(encoding="utf-8", newline="") as file:
        rows = csv.DictReader(file, delimiter="\t")
        return tuple((row["participant_id"], row.get("row")) for row in rows)


class _Outcomes:
    """Analyses the outcomes of one request in turn, and carries on past any that fails."""

    def __init__(
        self,
        request: OutcomeRequest,
        names: Sequence[str],
        source: Config,
        table: Table,
        study: Study,
    ) -> None:
        self.table_files = [path for path in table.files if isinstance(path, Path)]
        check_writable(request.common.out)
        self.options = claim_folder(request.common, self.table_files, MAIN_FILES)
        self.source = source
        self.table = table
        self.study = study
        with collected() as self.notices:  # those of the joint page, and not of one outcome
            self.each = dict(zip(names, each_outcome(request, names, table), strict=True))
        subjects = subjects_of_shared_steps(request, names, table)
        self.shared = SharedSteps(self.options.out, subjects, len(names))
        self.failed: dict[str, Exception] = {}
        self.finished: dict[str, Analyzed] = {}

    def _raise_if_all_failed(self) -> None:
        if len(self.failed) < len(self.each):
            return
        problems = Problems()
        for error in self.failed.values():
            with problems.caught():
                raise error
        problems.raise_any()

    def _warn_of_failure(self, name: str) -> None:
        notify(
            f"The analysis of '{name}' failed, and the other outcomes go on: "
            f"{_in_words(self.failed[name]).rstrip('.')}. It counts in the correction with a p of "
            "1. Mend the cause, and run the same command again."
        )

    def _checked(self, outcome: OutcomeSettings) -> CheckedRun:
        with silenced():  # its own analysis will give the warnings
            run = settle(*outcome, self.source, self.table, self.study, self.shared)
            return check(run, self.study, regions_are_optional=True)

    def check(self) -> list[CheckedRun]:
        """Check every outcome before any work, and return the runs of those that passed."""
        runs = []
        for name, outcome in self.each.items():
            try:
                runs.append(self._checked(outcome))
            except InputError as error:
                self.failed[name] = error
        self._raise_if_all_failed()
        for name in self.failed:
            self._warn_of_failure(name)
        return runs

    def announce(self) -> None:
        """Say how each outcome is taken, and what a user would want to stop for."""
        listed = [
            f"{name} as {_treated_as(outcome.options, self.table)}"
            for name, outcome in self.each.items()
        ]
        log.info("%s: %s.", counted(len(listed), "outcome"), in_prose(listed))
        first, _ = next(iter(self.each.values()))
        warn_of_unused_split(self.table, first, notify)
        warn_of_undeclared_roles(self.table, first, None, notify)
        n_permutations = self.options.direct_permutations or self.options.permutations
        if n_permutations and (1 + n_permutations) * USUAL_LEVEL < len(listed):
            with collected() as notices:
                notify(
                    f"With {counted(n_permutations, 'permutation')}, a p that is corrected for "
                    f"{len(listed)} outcomes may be unable to reach {USUAL_LEVEL}. Give "
                    f"{round(len(listed) / USUAL_LEVEL) - 1} or more."
                )
            self.notices += notices

    def do_shared_work(self, runs: list[Run]) -> None:
        """Run the steps that know no outcome, and the outer folds that outcomes have in common.

        The steps run here, so that their records hold no single outcome's warnings.
        """
        from fsgl_cli.api.evaluating_together import fit_common_folds

        status = current_status()
        self.study.once(KeptMaps).are_for_several = True
        with nullcontext() if self.options.quiet else briefly():
            for name, step in runs[0].steps.items():
                if name in WITHOUT_OUTCOME:
                    status.begin(name)
                    run_step(step.options, self.study)
            status.begin("evaluate")
            evaluations = [run.steps["evaluate"].options for run in runs]
            # Each outcome's own evaluate gives the warnings, and meets any failure that is its own.
            with silenced(), suppress(Exception):
                fit_common_folds(evaluations, self.study, self.options.out)

    def analyze_each(self) -> None:
        """Analyse each outcome that passed its checks."""
        for number, (name, outcome) in enumerate(self.each.items(), 1):
            if name in self.failed:
                continue
            log.info("Outcome %d of %d: %s", number, len(self.each), name)
            try:
                self.finished[name] = analyze(*outcome, self.source, self.study, self.shared)
            except Exception as error:  # whatever the cause, the others' work must not be lost
                self.failed[name] = error
                self._raise_if_all_failed()
                self._warn_of_failure(name)
                error.__traceback__ = None  # which would keep this outcome's arrays in memory

    def _warn_of_other_results(self) -> None:
        """Warn of the results in --out that this analysis did not make, as of dropped outcomes."""
        own = set()
        for analyzed in self.finished.values():
            own |= {analyzed.run.options.out, *analyzed.run.outputs.values()}
        for record in sorted(self.options.out.glob(f"*/{RECORD}")):
            if record.parent not in own:
                notify(
                    f"{record.parent} is from an earlier run, and is no part of this one. Delete "
                    "it, so that it is not mistaken for a current result."
                )

    def _findings(self, name: str) -> "OutcomeFindings":
        from fsgl_cli.report.pages.outcomes import OutcomeFindings
        from fsgl_cli.report.pages.run import performances

        options, _ = self.each[name]
        findings = OutcomeFindings(name, _treated_as(options, self.table), options.out.name)
        if name in self.failed:
            return replace(findings, problem=_in_words(self.failed[name]))
        analyzed = self.finished[name]
        folders = analyzed.run.outputs
        scored = performances(folders, analyzed.cautions)
        return replace(
            findings,
            performance=scored.get("predict") or scored["evaluate"],
            association=scored["evaluate"].association,
            training_subjects=_training_subjects(folders["evaluate"]),
            n_warnings=len(analyzed.warnings),
        )

    def write_page(self) -> StepResult:
        """Write outcomes.tsv and the page that shows the outcomes side by side."""
        from fsgl_cli.report.pages.outcomes import SideBySide, outcomes_page

        with collected() as notices:
            self._warn_of_other_results()
        first, *others = (analyzed.warnings for analyzed in self.finished.values())
        of_all = [notice for notice in first if all(notice in each for each in others)]
        notices = list(dict.fromkeys([*self.notices, *notices, *of_all]))
        findings = [self._findings(name) for name in self.each]
        results = SideBySide(findings, has_direct_test=self.options.direct_permutations > 0)
        table = table_bytes(results.rows)

        def make(context: CommandContext) -> list[str]:
            page, lines = outcomes_page(results)
            context.write_all({TABLE: table}, page)
            return lines

        reports = [
            checksum(each.run.options.out / "report.html") for each in self.finished.values()
        ]
        return produce_folder(
            self.options,
            lambda: self.study.inputs(self.table_files),
            MAIN_FILES,
            make,
            notices,
            extra_key=(table.decode(), reports, [str(notice) for notice in notices]),
            writes_config=False,
        )

    @property
    def status(self) -> int:
        """The exit status: 2 if only bad input failed an outcome, and 1 for any other failure."""
        if not self.failed:
            return 0
        return 2 if all(isinstance(error, InputError) for error in self.failed.values()) else 1


def analyze_outcomes(request: OutcomeRequest, source: Config) -> Analyzed | AnalyzedOutcomes:
    """Run `analyze` for the one outcome or the several that the request names."""
    study = Study()
    table = table_of(request.common, study)
    names = outcome_names(request, table)
    if table is None or len(names) == 1:
        return analyze(*only_outcome(request, names[0]), source, study)
    with collected() as notices:
        outcomes = _Outcomes(request, names, source, table, study)
        checked = outcomes.check()
        outcomes.announce()
        tell_memory(max((each.allocation for each in checked), key=attrgetter("peak")))
        outcomes.do_shared_work([each.run for each in checked])
        outcomes.analyze_each()
        result = replace(outcomes.write_page(), status=outcomes.status)
    by_name = {name: outcomes.finished.get(name) or outcomes.failed[name] for name in names}
    return AnalyzedOutcomes(result, notices, by_name)
