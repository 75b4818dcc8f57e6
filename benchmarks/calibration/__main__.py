"""Prints the tables for the docs. Exits with 1 if a rate is beyond binomial error."""

import argparse
import re
import sys
from itertools import count

import numpy as np
from joblib import Parallel, delayed
from scipy.stats import binomtest

from benchmarks.calibration import differences, localization, prediction, studies
from benchmarks.calibration.studies import DESIGNS, ROWS, Row
from fsgl_cli.errors import DataError
from fsgl_cli.tasks import single_threaded

PLANTED_STUDIES, LEAST_POWER = 20, 0.5


def outcomes(measure, row, n_studies, first_seed, **options):
    """Of the first studies that the commands would accept: separated classes are refused."""
    found = []
    with single_threaded():
        for seed in count(first_seed):
            if len(found) == n_studies:
                return found
            try:
                found.append(measure(row, seed, **options))
            except DataError:
                continue


def shares(found):
    return {name: np.mean([each[name] for each in found]) for name in found[0]}


def prediction_row(row, n, seed, **options):
    rates = {
        "p": np.mean(outcomes(prediction.evaluated, row, n, seed, planted=False, **options)),
        "power": np.mean(
            outcomes(prediction.evaluated, row, PLANTED_STUDIES // 2, seed, planted=True, **options)
        ),
    }
    if not options:
        rates |= shares(outcomes(prediction.test_set_alarms, row, n, seed))
        rates |= shares(outcomes(prediction.covered, row, n, seed))
    return rates


def localize_row(row, n, seed, **options):
    planted = outcomes(localization.recovered, row, PLANTED_STUDIES, seed, **options)
    return shares(planted) | {"any": np.mean(outcomes(localization.alarm, row, n, seed, **options))}


def difference_row(row, n, seed, **options):
    return shares(outcomes(differences.covered, row, n, seed, **options))


def faults(rates, n, n_checks):
    """The names of the rates that chance cannot explain, over all the checks together."""
    missed = {key: 1 - rates[key] for key in ("error", "within", "ranking", "gain") if key in rates}
    missed |= {key: rates[key] for key in ("p", "any", "correlation", "confound") if key in rates}
    found = [
        name
        for name, share in missed.items()
        if binomtest(round(share * n), n, 0.05, "greater").pvalue < 0.05 / n_checks
    ]
    return found + ["power"] * int(rates.get("power", 1) < LEAST_POWER)


HEADINGS = {
    "p": "permutation p", "correlation": "test-set p", "confound": "confound p",
    "any": "any region", "stray": "a stray region",
    "error": "error", "within": "error within sites", "ranking": "r or AUC",
    "gain": "images' gain", "power": "found",
}  # fmt: skip
CORRELATION = "correlation", "prediction"
THREE_CLASSES = [(Row(design, "logistic", "harmonize"), {"classes": 3}) for design in DESIGNS]
BLEND = {"blend": True, "lams": (2.0, 4.0)}
FANNING = [
    (Row(name, "squared", "both"), {})
    for name, design in studies.AWKWARD_DESIGNS.items()
    if design.fanning
]
MORE_PREDICTION = [
    *((Row(design, studies.THREE_CLASSES, "covariates"), {}) for design in DESIGNS),
    (Row("visits with personal trends", "squared", "none"), {}),
    (Row("only cases scanned twice", "logistic", "none"), {}),
    (Row("families", "squared", "both"), {"repeats": 3}),
    (Row("families", "squared", "both"), BLEND),
    (Row("independent", "logistic", "none"), BLEND),
    (Row("sites as folds", "squared", "covariates"), BLEND),
    *FANNING,
]
TABLES = {
    "prediction": (prediction_row, [*((row, {}) for row in ROWS), *MORE_PREDICTION]),
    "localize": (localize_row, [*((row, {}) for row in ROWS), *THREE_CLASSES, *FANNING]),
    "differences": (difference_row, [(row, {}) for row in ROWS if row.adjustment == "covariates"]),
}


def table(name, arguments):
    measure, rows = TABLES[name]
    seeds = [k for k, row in enumerate(rows) if re.search(arguments.only, repr(row))]
    rows = [rows[k] for k in seeds]
    n, failed = arguments.studies, []
    results = Parallel(arguments.jobs, return_as="generator")(
        delayed(measure)(row, n, arguments.seed + 10_000 * k, **options)
        for k, (row, options) in zip(seeds, rows, strict=True)
    )
    for k, ((row, options), rates) in enumerate(zip(rows, results, strict=True)):
        if k == 0:
            # Classes have no correlation, but later rows may.
            columns = [key for key in HEADINGS if key in rates or (key, name) == CORRELATION]
            print(f"\n| design | loss | options | {' | '.join(HEADINGS[c] for c in columns)} |")
            print("|---" * (3 + len(columns)) + "|")
        cells = [f"{100 * rates[key]:g}" if key in rates else "" for key in columns]
        label = ", ".join([row.adjustment, *(f"{key}={value}" for key, value in options.items())])
        print(f"| {' | '.join([row.design, row.loss, label, *cells])} |", flush=True)
        failed += [f"{row}: {key}" for key in faults(rates, n, len(rows) * len(columns))]
    return failed


if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog="calibration", description=__doc__)
    parser.add_argument("--tables", nargs="+", choices=TABLES, default=list(TABLES))
    parser.add_argument("--only", default="", help="rows whose description matches this pattern")
    parser.add_argument("--studies", type=int, default=200)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--jobs", type=int, default=-1)
    given = parser.parse_args()
    sys.exit("\n".join(fault for name in given.tables for fault in table(name, given)) or None)
