"""Prints tab-separated tables of percentages. Exits with 1 if one is beyond binomial error."""

import argparse
import re
import sys
from itertools import count
from pathlib import Path

import numpy as np
from joblib import Parallel, delayed
from scipy.stats import binomtest

from benchmarks.calibration import (
    comparisons,
    direct,
    held_out,
    localization,
    outcome_scales,
    prediction,
    run_lengths,
    scores,
    several_outcomes,
    signatures,
    subgroups,
)
from benchmarks.calibration.hard_nulls import HARD_NULLS, HARD_ROWS, REAL
from benchmarks.calibration.studies import (
    CURVED,
    FEW_UNITS,
    GRADES,
    LOGARITHMS,
    RANKS,
    ROWS,
    SPLINE_ROWS,
    THREE_CLASSES,
    TWO_CLASSES,
    VARIED,
    WIDE_CASES,
    Row,
)
from fsgl_cli.errors import DataError
from fsgl_cli.tasks import single_threaded

PLANTED_STUDIES = 20
# What the share of studies should be, within binomial error, and what a mean should be.
RATES = {
    "p": (0, 0.05), "confound": (0, 0.05), "any": (0, 0.05),
    "yes": (0, 0.025), "direct_p": (0, 0.05), "test_set_p": (0, 0.05),
    "feature": (0, 0.05), "group": (0, 0.05),
    "ten_scores": (0, 0.05), "ten_mixed": (0, 0.05), "beside_effect": (0, 0.05),
    "signature_interval": (0.9, 1), "length_alarm": (0, 0.01),
    "subgroup_interval": (0.9, 1), "test_interval": (0.9, 1),
    "interval": (0.9, 0.99), "paired": (0.9, 0.99), "ranking": (0.9, 0.99),
    "slope": (0.9, 0.99), "intercept": (0.9, 0.99), "power": (0.5, 1),
}  # fmt: skip
for prefix in ("", "test_"):
    for case in ("equal", "alike", "useless", "ranking"):
        RATES[f"{prefix}{case}_differ"] = (0, 0.05)
    for case in (*comparisons.CASES, "ranking"):
        RATES[f"{prefix}{case}_held"] = (0.9, 0.99)
# A test set compares two fitted models. Those of equally good features do differ, by their luck.
del RATES["test_equal_differ"]
for name in scores.COVERAGES:  # the widening for folds is made for r, and is generous to errors
    RATES[name] = (0.9, 1)
# Power is printed for these designs, and not judged. Six people's signs have only 32 patterns.
TOO_FEW = ("within 6 people", *FEW_UNITS, *WIDE_CASES)
DECIDED_BY_COVARIATES = Row("trial with two arms", TWO_CLASSES)  # nor is this one's power judged
LEAST_COVERAGE = 0.87  # of 90% prediction intervals
MOST_NULL = 0.01  # of the error removed
MOST_IN_SUBGROUP = 0.03  # the same in a subgroup, where it cannot be negative
MOST_BIAS = 0.1


def outcomes(measure, row, n_studies, first_seed, **options):
    """Return `measure` of the first studies that the commands would accept.

    They refuse a study whose covariates separate the classes.
    """
    results = []
    with single_threaded():
        for seed in count(first_seed):
            if len(results) == n_studies:
                return results
            try:
                results.append(measure(row, seed, **options))
            except DataError:
                continue


def shares(results):
    """Return the mean of each named figure over the studies."""
    return {name: np.mean([result[name] for result in results]) for name in results[0]}


def evaluate_row(row, n, seed, **options):
    """Return the error rate, power, bias and coverage of nested cross-validation."""

    def studies(measure, n_studies, planted):
        return outcomes(measure, row, n_studies, seed, planted=planted, **options)

    rates = {
        "p": np.mean(studies(prediction.evaluated, n, planted=False)),
        "power": np.mean(studies(prediction.evaluated, PLANTED_STUDIES, planted=True)),
    }
    rates |= shares(studies(prediction.headline, PLANTED_STUDIES, planted=False))
    rates |= shares(studies(prediction.headline, n, planted=True))
    rates["bias"] = rates["headline"] - rates["truth"]
    return rates


def test_set_row(row, n, seed, times):
    """Return the error rates and coverage in a test set of `times` the study's size."""
    rates = dict.fromkeys(("p", "confound", "bias", "interval", "paired", "ranking"))
    for measure in (held_out.alarms, held_out.covered):
        rates |= shares(outcomes(measure, row, n, seed, times=times))
    return rates


def intervals_row(row, n, seed):
    """Return the coverage of prediction intervals, and of those of the calibration line."""
    rates = dict.fromkeys(("coverage", "new_site", "slope", "intercept"))
    return rates | shares(outcomes(held_out.calibrated, row, n, seed))


def subgroups_row(row, n, seed):
    """Return the false gains among patients, and the coverage of a subgroup's intervals."""
    rates = {}
    for planted in (False, True):
        rates |= shares(outcomes(subgroups.among_patients, row, n, seed, planted=planted))
    return rates


def signature_row(row, n, seed):
    """Return a signature's error rates, its interval's coverage and its power."""
    rates = shares(outcomes(signatures.alarms, row, n, seed))
    return rates | shares(outcomes(signatures.covered, row, n, seed))


def run_lengths_row(row, n, seed):
    """Return the false alarms and the power of the warning about the lengths of runs."""
    return shares(outcomes(run_lengths.warnings, row, n, seed))


def localize_row(row, n, seed):
    """Return how often a null study has a region, and how often a planted one is recovered."""
    planted = outcomes(localization.recovered, row, PLANTED_STUDIES, seed)
    return {"any": np.mean(outcomes(localization.alarm, row, n, seed))} | shares(planted)


def direct_row(row, n, seed, folder=None):
    """Return the direct test's error rates, and what it finds of a planted effect."""
    rates = shares(outcomes(direct.alarms, row, n, seed, folder=folder))
    if row.design in HARD_NULLS:
        return rates | dict.fromkeys(("power", "stray"))
    return rates | shares(outcomes(direct.detected, row, PLANTED_STUDIES, seed))


def direct_power_row(row, n, seed):
    """Return the power of the direct test and of the refits, in the same studies."""
    results = {}
    for number, effect in enumerate(direct.WEAK):
        results[effect] = outcomes(direct.compared, row, n, seed + 5000 * number, effect=effect)
    return direct.powers(results)


def outcome_scales_row(row, n, seed):
    """Return the error rates and the coverage under --transform or --order."""
    rates = shares(outcomes(outcome_scales.alarms, row, n, seed))
    return rates | shares(outcomes(outcome_scales.covered, row, n, seed))


def comparisons_row(row, n, seed, **options):
    """Return how often two sets of features differ, and how often the interval holds the truth."""
    return shares(outcomes(comparisons.compared, row, n, seed, **options))


def scores_row(row, n, seed, **options):
    """Return the coverage of the intervals in scores.tsv and sites.tsv, among those given."""
    studies = outcomes(scores.covered, row, n, seed, **options)
    rates = {}
    for name in scores.COVERAGES:
        held = [study[name] for study in studies if not np.isnan(study.get(name, np.nan))]
        rates[name] = np.mean(held) if held else None
    return rates


def several_outcomes_row(row, n, seed):
    """Return the family-wise error rates of ten outcomes, and the power beside Holm's."""
    return shares(outcomes(several_outcomes.conclusions, row, n, seed))


def faults(rates, n, n_checks):
    """Return the names of the figures that chance cannot explain, over all the checks together."""
    names = []
    if rates.get("null", 0) > MOST_NULL:
        names.append("null")
    if rates.get("unrelated", 0) > MOST_IN_SUBGROUP:
        names.append("unrelated")
    if abs(rates.get("bias", 0)) > MOST_BIAS:
        names.append("bias")
    for name in ("coverage", "new_site"):
        if rates.get(name) is not None and rates[name] < LEAST_COVERAGE:
            names.append(name)
    for name, (low, high) in RATES.items():
        if rates.get(name) is None:
            continue
        n_studies = PLANTED_STUDIES if name == "power" else n
        hits = round(rates[name] * n_studies)
        too_few = binomtest(hits, n_studies, low, "less").pvalue
        too_many = binomtest(hits, n_studies, high, "greater").pvalue
        if min(too_few, too_many) < 0.05 / n_checks:
            names.append(name)
    return names


PLAIN = [(row, {}) for row in (*ROWS, *VARIED)]
BLEND = {"blend": True, "lams": (6.0, 12.0)}
QUICK = [  # on both sides of the size from which folds are drawn without the outcome
    Row("independent"), Row("independent", TWO_CLASSES), Row("families"),
    Row("8 sites"), Row("20 new sites"), Row("within 4 visits"),
]  # fmt: skip
DIRECT = [
    *ROWS, *VARIED, *map(Row, CURVED),
    *(Row(name, outcome) for name in FEW_UNITS for outcome in ("score", TWO_CLASSES)),
    *(Row(name, TWO_CLASSES) for name in WIDE_CASES), *HARD_ROWS, *SPLINE_ROWS,
]  # fmt: skip
COMPARED = [
    Row("independent"), Row("rare class", TWO_CLASSES), Row("8 sites", TWO_CLASSES),
    Row("12 families of 6"), Row("4 visits"), Row("within 4 visits"),
]  # fmt: skip
ON_OTHER_SCALES = [
    Row(name, outcome)
    for name in ("independent", "families", "8 sites", "8 new sites", "within 4 visits")
    for outcome in (RANKS, LOGARITHMS, GRADES)
]
SUBGROUPS = [
    Row("independent"), Row("independent", TWO_CLASSES), Row("independent", THREE_CLASSES),
    Row("families"), Row("4 visits"), Row("4 visits", TWO_CLASSES), Row("8 sites"),
    Row("8 sites", TWO_CLASSES), Row("40 sites"), Row("8 new sites"),
]  # fmt: skip
PAIRED = [
    *((Row("independent"), {"times": times}) for times in (0.5, 1, 4)),
    (Row("independent"), {"width": 100}),
    (Row("independent", age=False), {}),
    *((Row(name), {}) for name in (
        "families", "12 families of 6", "4 visits", "within 4 visits", "3 sites", "20 sites",
        "3 new sites", "8 new sites", "20 new sites", "families in 8 new sites",
    )),
    (Row("independent", TWO_CLASSES), {"times": 4}),
    *((Row(name, TWO_CLASSES), {}) for name in (
        "independent", "families", "4 visits", "8 sites", "8 new sites",
    )),
    *((row, {"model": True}) for row in (
        Row("independent"), Row("8 new sites"), Row("families", TWO_CLASSES),
    )),
    (Row("independent"), {"times": 3, "width": 150}),
    (Row("within 4 visits", TWO_CLASSES), {}),
]  # fmt: skip
SCORED = [
    *((Row("independent", outcome), options) for outcome in ("score", TWO_CLASSES) for options in (
        {"times": 0.4}, {"effect": 0.0}, {"tuned": True, "effect": 0.5},
    )),
    (Row("independent"), {"width": 300}),
    *((Row(name, outcome), {}) for outcome in ("score", TWO_CLASSES) for name in (
        "12 families of 6", "4 visits", "within 4 visits", "8 sites", "3 new sites",
    )),
    (Row("40 sites"), {}),
    (Row("families"), {"repeats": 3}),
    (Row("8 sites"), {"effect": 0.0}),
    (Row("3 sites"), {"tuned": True, "effect": 0.5}),
    (Row("rare class", TWO_CLASSES), {}),
    (Row("one case in ten", TWO_CLASSES), {}),
    (Row("one case in ten, families", TWO_CLASSES), {"threshold": "balanced"}),
    *((Row(name, THREE_CLASSES), {}) for name in ("one case in ten", "4 visits", "3 sites")),
    (Row("3 sites", GRADES), {}),
    (Row("independent", LOGARITHMS), {"times": 0.4}),
    (Row("4 visits", LOGARITHMS), {}),
    (Row("within 4 visits", RANKS), {}),
    (Row("families in 8 sites", RANKS), {}),
    (Row("families in 8 new sites", LOGARITHMS), {}),
    (Row("independent"), {"diagnosed": 2.0}),
    (Row("independent"), {"diagnosed": 0.5, "times": 0.4}),
    *((Row(name), {"blend": True, "diagnosed": 0.5}) for name in (
        "families", "4 visits", "within 4 visits", "3 sites", "3 new sites",
    )),
    (Row("independent"), {"blend": True, "times": 0.4, "effect": 0.5, "tuned": True}),
    (Row("independent"), {"blend": True, "search": "quick"}),
    (Row("independent", TWO_CLASSES), {"blend": True, "times": 0.4}),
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
            *((row, {}) for row in SPLINE_ROWS),
            (SPLINE_ROWS[0], {"calibrate": True}),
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
    "outcomes": (outcome_scales_row, [(row, {}) for row in ON_OTHER_SCALES]),
    "several-outcomes": (several_outcomes_row, [(row, {}) for row in several_outcomes.ROWS]),
    "subgroups": (subgroups_row, [(row, {}) for row in SUBGROUPS]),
    "comparisons": (comparisons_row, PAIRED),
    "signatures": (signature_row, [(row, {}) for row in signatures.ROWS]),
    "run-lengths": (run_lengths_row, [(row, {}) for row in run_lengths.ROWS]),
    "scores": (scores_row, SCORED),
    "localize": (localize_row, PLAIN),
    "direct": (direct_row, [(row, {}) for row in DIRECT]),
    "direct-power": (direct_power_row, [(row, {}) for row in COMPARED]),
}


def described(row, options):
    """Return the text of the table's column of options."""
    switches = {
        "age": row.age,
        "ComBat": row.combat,
        "blend": "blend" in options,
        "quick search": "search" in options,
        "curve": "calibrate" in options,
        "fused lasso": "model" in options,
        "tuned": "tuned" in options,
        "balanced threshold": "threshold" in options,
    }
    words = [word for word, is_on in switches.items() if is_on]
    words += [
        f"{key}={options[key]:g}"
        for key in ("repeats", "times", "width", "effect", "diagnosed")
        if key in options
    ]
    return ", ".join(words) or "none"


def table(name, arguments):
    """Print one table, a row as soon as it is known, and return its faults."""
    measure, all_rows = TABLES[name]
    # A row's seeds follow from its place among all rows, so --only does not change its figures.
    rows = {}
    for k, (row, options) in enumerate(all_rows):
        if not re.search(arguments.only, repr((row, options))):
            continue
        if row.design not in REAL:
            rows[k] = row, options
        elif arguments.data:
            rows[k] = row, options | {"folder": arguments.data}
    results = Parallel(arguments.jobs, return_as="generator")(
        delayed(measure)(row, arguments.studies, arguments.seed + 10_000 * k, **options)
        for k, (row, options) in rows.items()
    )
    failures = []
    for k, ((row, options), rates) in enumerate(zip(rows.values(), results, strict=True)):
        if k == 0:
            print("design", "outcome", "options", "studies", *rates, sep="\t")
        cells = ["n/a" if rate is None else f"{100 * rate:.1f}" for rate in rates.values()]
        labels = row.design, row.outcome, described(row, options), arguments.studies
        print(*labels, *cells, sep="\t", flush=True)
        if row.design in TOO_FEW or row == DECIDED_BY_COVARIATES:
            rates["power"] = None
        for fault in faults(rates, arguments.studies, len(rows) * len(rates)):
            failures.append(f"{row} {options}: {fault}")
    return failures


if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog="calibration", description=__doc__)
    parser.add_argument("--tables", nargs="+", choices=TABLES, default=list(TABLES))
    parser.add_argument("--only", default="", help="rows whose description matches this pattern")
    parser.add_argument("--studies", type=int, default=200)
    parser.add_argument("--data", type=Path, help="a folder with sites/ and stroke/, for more rows")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--jobs", type=int, default=-1)
    given = parser.parse_args()
    failures = [failure for name in given.tables for failure in table(name, given)]
    if failures:
        sys.exit("\n".join(failures))
