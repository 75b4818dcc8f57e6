"""The tables of docs/accuracy.md.

`by_task` holds a list of splits for each task, and a split holds the scores of each method.
"""

from itertools import pairwise

import numpy as np

from benchmarks.accuracy.runs import BIN_EDGES
from benchmarks.accuracy.tasks import TASKS

RIVALS = ("sparse fit", "blend", "elastic net", "FREM")


def _mean(values, digits=3):
    """Return the mean as text, with its standard error if there are several values."""
    if not values:
        return ""
    if len(values) == 1:
        return f"{values[0]:.{digits}f}"
    error = np.std(values, ddof=1) / np.sqrt(len(values))
    return f"{np.mean(values):.{digits}f} ± {error:.{digits}f}"


def _table(title, header, rows):
    lines = ["\t".join(cell or "n/a" for cell in cells) for cells in (header, *rows)]
    return "\n".join([title, *lines])


def _ratios(splits, method):
    """Return the method's error over ridge's, in each split that it ran on."""
    return [split[method]["error"] / split["ridge"]["error"] for split in splits if method in split]


def _errors(by_task):
    rows = []
    for name, splits in by_task.items():
        counts = f"{len(splits)} ({len(_ratios(splits, 'FREM'))})"
        ridge_error = np.mean([split["ridge"]["error"] for split in splits])
        ratios = [_mean(_ratios(splits, method)) for method in RIVALS]
        rows.append([name, counts, f"{ridge_error:.3g}", *ratios])

    # The tasks with groups and a score come first, and their mean follows them.
    scored = [name for name in by_task if TASKS[name].grouped and not TASKS[name].classes]
    if scored:
        row = ["mean of the above", "", ""]
        for method in RIVALS:
            task_means = [np.mean(_ratios(by_task[name], method)) for name in scored]
            row.append(f"{np.mean(task_means):.3f}")
        rows.insert(len(scored), row)
    header = ["task", "splits (FREM)", "ridge's error", *RIVALS]
    return _table("test-error.tsv", header, rows)


def _accuracies(by_task):
    methods = ("ridge", *RIVALS, "Decoder")
    rows = []
    for name, splits in by_task.items():
        if not TASKS[name].classes:
            continue
        row = [name]
        for method in methods:
            percents = [100 * split[method]["accuracy"] for split in splits if method in split]
            row.append(_mean(percents, digits=1))
        rows.append(row)
    return _table("balanced-accuracy.tsv", ["task", *methods], rows)


def _calibration(by_task):
    ranges = [f"{low} to {high}" for low, high in pairwise((0, *BIN_EDGES, 1))]
    rows = []
    for name, splits in by_task.items():
        if len(TASKS[name].classes) <= 2 or TASKS[name].shuffled:
            continue
        for method in ("sparse fit", "blend"):
            bins = np.sum([split[method]["bins"] for split in splits], axis=0).T
            for label, (count, summed_probability, n_true) in zip(ranges, bins, strict=True):
                if count:
                    shares = f"{summed_probability / count:.2f}", f"{n_true / count:.2f}"
                    rows.append([name, method, label, *shares, f"{count:.0f}"])
    header = ["task", "model", "range", "mean_probability", "observed_share", "n"]
    return _table("probabilities.tsv", header, rows)


def _costs(results):
    rows = []
    for result in results:
        seconds = result["seconds"]
        if "sparse fit" in seconds:
            ratio = seconds["blend"] / seconds["sparse fit"]
            rows.append([result["task"], f"{seconds['sparse fit']:.1f}", f"{ratio:.2f}"])
    return _table("Processor time", ["task", "sparse fit (s)", "blend over sparse fit"], rows)


def tables(results):
    """Return all tables, each under the name of its file in docs/evidence."""
    by_task = {}
    for name in TASKS:
        splits = [result["scores"] for result in results if result["task"] == name]
        if splits:
            by_task[name] = splits
    parts = _errors(by_task), _accuracies(by_task), _calibration(by_task), _costs(results)
    return "\n\n".join(parts)
