"""Measure time and memory, as for docs/performance.md. This needs Linux."""

import argparse
import json
import os
import tempfile
from pathlib import Path

# NumPy and numba read these when they are imported.
for variable in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS", "NUMBA_NUM_THREADS"):
    os.environ[variable] = "1"

from benchmarks import (  # noqa: E402
    connectivity_measures,
    connectomes,
    memory,
    permutations,
    quick_search,
    scaling,
    search,
    several_outcomes,
    solver,
    surfaces,
    whole_command,
)
from benchmarks.localization import tables as localization  # noqa: E402
from benchmarks.measure import ROWS, run_command  # noqa: E402

NEED_DATA = [
    "analyze",
    "command",
    "permutations",
    "solver",
    "search",
    "quick",
    "measures",
    "scaling",
    "folds",
    "large",
    "outcomes",
]
NEED_NO_DATA = ["surfaces", "connectomes", "localize", "needs", "memory"]


def run_part(part, arguments, scratch):
    """Run one part, which may write to the folder `scratch`."""
    public = arguments.data
    match part:
        case "analyze":
            whole_command.analysis(public, scratch)
        case "command":
            whole_command.against_nilearn(public, scratch)
        case "permutations":
            permutations.run(public, scratch)
        case "solver":
            solver.run(public)
        case "search":
            search.staged_against_full(public)
        case "quick":
            quick_search.compare_errors(public)
            quick_search.compare_power(public)
        case "memory":
            memory.large_study(scratch)
        case "needs":
            memory.stated_over_peak(scratch)
        case "measures":
            connectivity_measures.run(public)
        case "scaling":
            scaling.ten_times_the_subjects(public, scratch)
        case "folds":
            scaling.fewer_folds(public)
        case "large":
            scaling.large_study(public, scratch)
        case "outcomes":
            several_outcomes.run(public, scratch, arguments.patients)
        case "surfaces":
            surfaces.compare(scratch)
        case "connectomes":
            connectomes.compare(scratch)
        case "localize":
            localization.run(public, arguments.peer_studies)


def main():
    """Run the parts that the command line asks for, and save their figures."""
    parser = argparse.ArgumentParser(prog="benchmarks", description=__doc__)
    parser.add_argument("--only", nargs="+", choices=NEED_DATA + NEED_NO_DATA)
    parser.add_argument("--data", type=Path, help="the public maps of docs/accuracy.md")
    parser.add_argument(
        "--peer-studies",
        type=int,
        default=1,
        help="how many of localize's 24 studies of each set of maps its slow peers get",
    )
    parser.add_argument(
        "--patients", type=int, default=120, help="how many stroke maps the part outcomes uses"
    )
    parser.add_argument("--out", type=Path, default=Path("bench-results"))
    arguments = parser.parse_args()

    available = NEED_DATA + NEED_NO_DATA if arguments.data else NEED_NO_DATA
    parts = arguments.only or available
    for part in parts:
        if part not in available:
            parser.error(f"the part {part} needs --data")

    run_command(module="fsgl_cli.warmup")  # so that no part pays for compiling
    for part in parts:
        with tempfile.TemporaryDirectory() as scratch:
            run_part(part, arguments, Path(scratch))
    arguments.out.mkdir(parents=True, exist_ok=True)
    (arguments.out / "results.json").write_text(json.dumps(ROWS, indent=1))


if __name__ == "__main__":
    main()
