"""`fsgl simulate`: the paper's simulation study."""

from typing import Any

import numpy as np

from fsgl_cli.errors import counted
from fsgl_cli.notices import collected, notify
from fsgl_cli.options.commands import Simulate
from fsgl_cli.pipeline.recording import CommandContext, StepResult, produce_folder
from fsgl_cli.simulation import scenarios
from fsgl_cli.study.plans.simulation import scenarios_of
from fsgl_cli.study.study import Study
from fsgl_cli.tasks import Result

CRITERIA = ("cv_error", "mse_beta", "mse_test")
Rows = list[dict[str, Any]]


def _summarise(scenario: str, results: list[Result], seed: int) -> Rows:
    """Return a row for each pair, with each error's mean, spread and wins, bias and variance."""
    errors = {name: np.array([result[name] for result in results]) for name in CRITERIA}
    further = np.array([result["further"] for result in results])  # (repeats, pairs, subjects)
    X, noise = scenarios.further_subjects(seed)
    truth = X @ scenarios.true_coefficients(scenario)
    rows = []
    for k, (alpha, gamma) in enumerate(scenarios.PAIRS):
        row: dict[str, Any] = {"scenario": scenario, "alpha": alpha, "gamma": gamma}
        for name, values in errors.items():
            row[f"{name}_mean"] = values[:, k].mean()
            row[f"{name}_sd"] = values[:, k].std(ddof=1) if len(results) > 1 else None
            row[f"{name}_wins"] = int(np.sum(values.argmin(axis=1) == k))
        row["squared_bias"] = np.mean((further[:, k].mean(axis=0) - truth) ** 2)
        row["variance"] = further[:, k].var(axis=0).mean()
        row["mse_further"] = np.mean((further[:, k] - truth - noise) ** 2)
        rows.append(row)
    return rows


def _winners(rows: Rows) -> dict[str, Any]:
    """Return a scenario's row of the paper's Table 2. A tie in wins goes to the lower mean."""
    winners = {"scenario": rows[0]["scenario"]}
    for name in CRITERIA:
        best = min(rows, key=lambda row: (-row[f"{name}_wins"], row[f"{name}_mean"]))
        winners |= {f"{name}_{key}": best[key] for key in ("alpha", "gamma")}
        winners[f"{name}_wins"] = best[f"{name}_wins"]
    return winners


def _result_rows(scenario: str, results: list[Result]) -> Rows:
    """Return a scenario's rows of results.tsv, one for each repeat and pair."""
    rows = []
    for repeat, result in enumerate(results, 1):
        for k, (alpha, gamma) in enumerate(scenarios.PAIRS):
            row = {"scenario": scenario, "repeat": repeat, "alpha": alpha, "gamma": gamma}
            row |= {key: values[k] for key, values in result.items() if key != "further"}
            rows.append(row)
    return rows


def run(options: Simulate, study: Study) -> StepResult:
    """Run the simulation study and write its result, unless the same one is there already."""
    names = scenarios_of(options)
    seed = options.random_seed

    def make(context: CommandContext) -> list[str]:
        numbers = range(1, options.repeats + 1)
        repeats = [scenarios.Repeat(name, number) for number in numbers for name in names]
        results = context.run(scenarios.run_repeat, seed, repeats, "Simulation")
        context.run.finish()
        from fsgl_cli.io.tables.writing import table_bytes
        from fsgl_cli.report.pages.simulation import ScenarioLayout, study_page

        found = {name: results[k :: len(names)] for k, name in enumerate(names)}
        rows = [row for name in names for row in _result_rows(name, found[name])]
        missed = int(sum(row["n_unconverged"] for row in rows))
        if missed:
            notify(
                f"{counted(missed, 'fit')} missed the tolerance; see n_unconverged in results.tsv. "
                "Their errors are inexact, so check those rows before you report them."
            )
        summary = {name: _summarise(name, found[name], seed) for name in names}
        winners = [_winners(summary[name]) for name in names]
        context.write("results.tsv", table_bytes(rows))
        context.write("summary.tsv", table_bytes([row for name in names for row in summary[name]]))
        context.write("table2.tsv", table_bytes(winners))
        layouts = {
            name: ScenarioLayout(
                scenarios.TITLES[name],
                scenarios.group_labels(name[1]),
                scenarios.true_coefficients(name),
            )
            for name in names
        }
        page = study_page(layouts, found, summary, winners, options.repeats)
        context.write_report(page)
        return page.summary

    with collected() as notices:
        return produce_folder(options, list, ("results.tsv", "report.html"), make, notices)
