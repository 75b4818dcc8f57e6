"""Prints the tables of docs/accuracy.md. A run that was stopped continues from its results."""

import argparse
import sys
from pathlib import Path

from benchmarks.accuracy import curves, probabilities, regions
from benchmarks.accuracy.runs import run, saved
from benchmarks.accuracy.tables import tables
from benchmarks.accuracy.tasks import TASKS

if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog="accuracy", description=__doc__)
    parser.add_argument("data", type=Path, help="holds stroke, lesions, pain, sites and haxby")
    parser.add_argument(
        "--part", choices=("maps", "curves", "probabilities", "regions"), default="maps"
    )
    parser.add_argument("--tasks", nargs="+", choices=TASKS, default=list(TASKS))
    parser.add_argument("--splits", type=int, default=10, help="the most for any task")
    parser.add_argument("--step", type=int, default=1, help="2 thins volumes from 3 mm to 6 mm")
    parser.add_argument("--out", type=Path, default=Path("bench-results"))
    given = parser.parse_args()
    if given.part == "curves":
        sys.exit(curves.run(given.data, given.splits))
    if given.part == "probabilities":
        sys.exit(probabilities.run(given.data, given.splits))
    if given.part == "regions":
        sys.exit(regions.run(given.data))
    path = given.out / f"accuracy-step-{given.step}.jsonl"
    run(given.data, path, given.tasks, given.splits, given.step)
    print(f"\n{tables(saved(path))}")
