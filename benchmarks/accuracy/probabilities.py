"""Whether a classifier's probabilities gain from being recalibrated in the tuning folds."""

import numpy as np
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import log_loss

from benchmarks.accuracy.regions import connectomes, planned
from fsgl_cli.model.tuning.training import train
from fsgl_cli.tasks import single_threaded

N_TRAINING = 150
_SITES = {"subjects": "subjects.tsv", "mask": "mask.nii.gz", "images": "maps.nii.gz"}


def _tasks(folder):
    stroke = {"subjects": folder / "stroke/subjects.tsv", "mask": folder / "stroke/mask.nii.gz"}
    yield "severe stroke", stroke | {"outcome": "severe"}
    sites = {key: folder / f"sites/{name}" for key, name in _SITES.items()}
    yield "autism from fALFF", sites | {"outcome": "autism"}
    yield "autism from connectomes", connectomes(folder) | {"outcome": "autism"}


def _ratio(plan, data, seed):
    """The test deviance after Platt's scaling over that before."""
    rows, test = np.split(np.random.default_rng(seed).permutation(data.rows), [N_TRAINING])
    training = data.subset(np.sort(rows))
    found = train(training, plan.spec, training.folds(5, seed))
    odds = found.model.predict(data, test).predicted
    platt = LogisticRegression(C=np.inf).fit(found.out_of_fold[:, None], found.curve.observed)
    after = platt.predict_proba(odds[:, None])[:, 1]
    return log_loss(data.y[test], after) / log_loss(data.y[test], 1 / (1 + np.exp(-odds)))


def run(folder, n_splits):
    for name, keywords in _tasks(folder):
        plan, data = planned(**keywords, loss="logistic", blend=True)
        with single_threaded():
            ratios = [_ratio(plan, data, seed) for seed in range(n_splits)]
        print(name, f"{np.mean(ratios):.3f}", f"{np.median(ratios):.3f}", sep="\t", flush=True)
