"""Prints tab-separated tables of percentages. Exits with 1 if one is beyond binomial error."""

import argparse
import re
import sys
from itertools import count

import numpy as np
from joblib import Parallel, delayed
from scipy.stats import binomtest

from benchmarks.calibration import held_out, localization, prediction
from benchmarks.calibration.studies import CURVED, ROWS, TWO_CLASSES, VARIED, Row
from fsgl_cli.errors import DataError
from fsgl_cli.tasks import single_threaded

PLANTED_STUDIES = 20
# What the share of studies should be, within binomial error, and what a mean should be.
RATES = {
    "p": (0, 0.05), "confound": (0, 0.05), "any": (0, 0.05),
    "interval": (0.9, 0.99), "paired": (0.9, 0.99), "ranking": (0.9, 0.99),
    "slope": (0.9, 0.99), "intercept": (0.9, 0.99), "power": (0.5, 1),
}  # fmt: skip
TOO_FEW = ("within 6 people",)  # for power: their signs have only 32 distinct patterns
LEAST_COVERAGE = 0.87  # of 90% prediction intervals
MOST_NULL, MOST_BIAS = 0.01, 0.1  # of the error removed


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


def evaluate_row(row, n, seed, **options):
    def mean(n_studies, planted):
        return np.mean(
            outcomes(prediction.evaluated, row, n_studies, seed, planted=planted, **options)
        )

    rates = {"p": mean(n, False), "power": mean(PLANTED_STUDIES, True)}
    for n_studies, planted in ((PLANTED_STUDIES, False), (n, True)):
        rates |= shares(
            outcomes(prediction.headline, row, n_studies, seed, planted=planted, **options)
        )
    return rates | {"bias": rates["headline"] - rates["truth"]}


def test_set_row(row, n, seed, times):
    found = (outcomes(f, row, n, seed, times=times) for f in (held_out.alarms, held_out.covered))
    columns = dict.fromkeys(("p", "confound", "bias", "interval", "paired", "ranking"))
    return columns | {name: rate for each in found for name, rate in shares(each).items()}


def intervals_row(row, n, seed):
    found = outcomes(held_out.calibrated, row, n, seed)
    return dict.fromkeys(("coverage", "new_site", "slope", "intercept")) | shares(found)


def localize_row(row, n, seed):
    planted = outcomes(localization.recovered, row, PLANTED_STUDIES, seed)
    return {"any": np.mean(outcomes(localization.alarm, row, n, seed))} | shares(planted)


def faults(rates, n, n_checks):
    """The names of the figures that chance cannot explain, over all the checks together."""
    found = ["null"] * int(rates.get("null", 0) > MOST_NULL)
    found += ["bias"] * int(abs(rates.get("bias", 0)) > MOST_BIAS)
    found += [name for name in ("coverage", "new_site") if (rates.get(name) or 1) < LEAST_COVERAGE]
    for name in (name for name in RATES if rates.get(name) is not None):
        size, (low, high) = PLANTED_STUDIES if name == "power" else n, RATES[name]
        hits = round(rates[name] * size)
        p = min(
            binomtest(hits, size, low, "less").pvalue, binomtest(hits, size, high, "greater").pvalue
        )
        found += [name] * int(p < 0.05 / n_checks)
    return found


PLAIN = [(row, {}) for row in (*ROWS, *VARIED)]
BLEND = {"blend": True, "lams": (6.0, 12.0)}
QUICK = [  # on both sides of the size from which folds are drawn without the outcome
    Row("independent"), Row("independent", TWO_CLASSES), Row("families"),
    Row("8 sites"), Row("20 new sites"), Row("within 4 visits"),
]  # fmt: skip
TABLES = {
    "evaluate": (
        evaluate_row,
        [
            *PLAIN,
            (Row("families"), {"repeats": 3}),
            (Row("8 new sites"), BLEND),
            (Row("within 4 visits", TWO_CLASSES), BLEND),
            *((row, {"search": "quick"}) for row in QUICK),
            *(
                (Row(name), {"calibrate": True})
                for name in (*CURVED, "4 visits", "within 4 visits")
            ),
        ],
    ),
    "test-set": (
        test_set_row,
        [(row, {"times": times}) for row, _ in PLAIN for times in (held_out.SMALL, held_out.LARGE)],
    ),
    "intervals": (
        intervals_row,
        [(row, {}) for row in (*ROWS, *map(Row, CURVED), *VARIED) if row.outcome == "score"],
    ),
    "localize": (localize_row, PLAIN),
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
            print("design", "outcome", "options", *rates, sep="\t")
        named = ["age"] * row.age + ["ComBat"] * row.combat + ["blend"] * ("blend" in options)
        named += ["quick search"] * ("search" in options) + ["curve"] * ("calibrate" in options)
        named += [f"{key}={options[key]:g}" for key in ("repeats", "times") if key in options]
        cells = ("n/a" if rate is None else f"{100 * rate:.1f}" for rate in rates.values())
        print(row.design, row.outcome, ", ".join(named) or "none", *cells, sep="\t", flush=True)
        checked = rates | ({"power": None} if row.design in TOO_FEW else {})
        failed += [f"{row} {options}: {key}" for key in faults(checked, n, len(rows) * len(rates))]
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
