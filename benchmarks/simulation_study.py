"""Compare the result of `fsgl simulate` with the summary that the paper's authors published.

python -m benchmarks.simulation_study RESULT PUBLISHED_SUMMARY
"""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import stats

from fsgl_cli.commands.simulate import CRITERIA

KEYS = ["scenario", "alpha", "gamma"]
STUDIES = ("fsgl", "paper")
N_SAMPLES = 100  # of each scenario, in both studies


def _p_of_equal_shares(wins):
    """Return the chi-squared permutation p for a table of studies by pairs."""
    wins = wins[:, wins.sum(axis=0) > 0]
    if wins.shape[1] == 1:
        return 1.0
    method = stats.PermutationMethod(n_resamples=9999, rng=np.random.default_rng(0))
    return stats.chi2_contingency(wins, correction=False, method=method).pvalue


def winners(both):
    """Return a row for each scenario and error: each study's winner, with its wins in both."""
    rows = []
    for scenario, pairs in both.groupby("scenario"):
        for error in CRITERIA:
            row = {"scenario": scenario, "error": error}
            wins = [f"{error}_wins_{study}" for study in STUDIES]
            for study, own in zip(STUDIES, wins, strict=True):
                ranked = pairs.sort_values([own, f"{error}_mean_{study}"], ascending=[False, True])
                best = ranked.iloc[0]
                row[f"winner_{study}"] = f"({best.alpha:g}, {best.gamma:g})"
                row[f"its_wins_in_{study}"] = best[own]
                (other,) = set(STUDIES) - {study}
                row[f"wins_of_that_in_{other}"] = best[f"{error}_wins_{other}"]
            row["p"] = _p_of_equal_shares(pairs[wins].to_numpy().T)
            rows.append(row)
    return pd.DataFrame(rows)


def errors(both):
    """Return how fsgl's mean errors compare with the paper's, over all scenarios and pairs."""
    rows = []
    for error in CRITERIA:
        ours, theirs = (both[f"{error}_mean_{study}"] for study in STUDIES)
        variance = sum(both[f"{error}_sd_{study}"] ** 2 for study in STUDIES) / N_SAMPLES
        z = (ours - theirs) / np.sqrt(variance)
        rows.append(
            {
                "error": error,
                "rows": len(both),
                "median_fsgl_over_paper": np.median(ours / theirs),
                "lower_by_3_standard_errors": np.sum(z < -3),
                "higher_by_3_standard_errors": np.sum(z > 3),
            }
        )
    return pd.DataFrame(rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("result", type=Path, help="the folder that fsgl simulate wrote")
    parser.add_argument("published", type=Path, help="a CSV file with summary.tsv's columns")
    given = parser.parse_args()
    summary = pd.read_csv(given.result / "summary.tsv", sep="\t")
    suffixes = [f"_{study}" for study in STUDIES]
    merged = summary.merge(pd.read_csv(given.published), on=KEYS, suffixes=suffixes)
    for table in (winners(merged), errors(merged)):
        print(table.to_csv(sep="\t", index=False, float_format="%.3g"))
