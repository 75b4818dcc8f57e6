"""What the tests of roles share: studies of 240 scans and 32 voxels, and their commands."""

import numpy as np

from tests.helpers import record

MAPS = "--subjects subjects.tsv --images maps.nii.gz"
MODEL = f"{MAPS} --mask mask.nii.gz --outcome y --pair 1,0.5"
FIXED, TUNED, CLASSES = f"{MODEL} --lambda 4", f"{MODEL} --n-lambdas 6", "--loss logistic"
ROWS, BLOCK = np.arange(240), np.arange(32) < 8


def result(folder):
    return record(f"{folder}/metrics.json")["result"]
