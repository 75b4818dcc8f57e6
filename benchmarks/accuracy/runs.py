"""Run the splits that a results file lacks, and add each as it ends."""

import gc
import json
import time
import warnings
from functools import partial

import numpy as np
from sklearn.metrics import balanced_accuracy_score

from benchmarks.accuracy.methods import Contest
from benchmarks.accuracy.tasks import TASKS, split
from fsgl_cli.tasks import single_threaded

BIN_EDGES = (0.1, 0.3, 0.5, 0.7, 0.9)  # of predicted probabilities


def _scores(predicted, test):
    """Return the error and the balanced accuracy, as far as the predictions give them.

    For probabilities, `bins` holds each bin's count, its summed probability and its true cases.
    """
    if not test.n_classes:
        return {"error": float(np.mean((predicted - test.y) ** 2))}
    if predicted.ndim == 1:
        return {"accuracy": balanced_accuracy_score(test.y, predicted)}
    is_true_class = test.y[:, None] == np.arange(test.n_classes)
    bin_of = np.digitize(predicted, BIN_EDGES).ravel()
    return {
        "error": float(-2 * np.log(predicted[is_true_class]).mean()),
        "accuracy": balanced_accuracy_score(test.y, predicted.argmax(axis=1)),
        "bins": [
            np.bincount(bin_of, weights, len(BIN_EDGES) + 1).tolist()
            for weights in (None, predicted.ravel(), is_true_class.ravel())
        ],
    }


def _methods(contest, task, seed):
    """Return the methods to run on this split, by name."""
    methods = {
        "ridge": contest.ridge,
        "elastic net": contest.elastic_net,
        "blend": partial(contest.fsgl, blend=True),
    }
    if seed == 1:  # the sparse fit is part of a blend, and runs alone only to be timed
        methods["sparse fit"] = partial(contest.fsgl, blend=False)
    if task.with_decoder:
        methods["Decoder"] = contest.decoder
    if seed < task.n_frem:
        methods["FREM"] = contest.frem
    return methods


def _one_split(data, name, seed, step):
    task = TASKS[name]
    training, test = split(data, task, seed, step)
    contest = Contest(training, test, seed, task.grouped)
    scores = {}
    seconds = {}
    for label, method in _methods(contest, task, seed).items():
        start = time.process_time()
        with single_threaded(), warnings.catch_warnings(action="ignore"):
            predictions = method()
        seconds[label] = time.process_time() - start
        for model, predicted in predictions.items():
            scores[model] = _scores(predicted, test)
    return {"task": name, "seed": seed, "scores": scores, "seconds": seconds}


def saved(path):
    """Return the result of each split in a results file, which need not exist."""
    if not path.exists():
        return []
    return [json.loads(line) for line in path.read_text().splitlines()]


def run(data, path, names, most_splits, step):
    """Add the missing splits of the named tasks to the results file at `path`.

    Every task gets a split before any gets another, so a run can be stopped at any time.
    """
    gc.freeze()  # nilearn collects garbage at every image, which is slow with much imported
    done = {(result["task"], result["seed"]) for result in saved(path)}
    path.parent.mkdir(parents=True, exist_ok=True)
    for seed in range(most_splits):
        for name in names:
            if seed >= TASKS[name].n_splits or (name, seed) in done:
                continue
            result = _one_split(data, name, seed, step)
            with path.open("a") as stream:
                print(json.dumps(result), file=stream)
            seconds = sum(result["seconds"].values())
            print(f"{name}, split {seed + 1}: {seconds:.0f} s", flush=True)
