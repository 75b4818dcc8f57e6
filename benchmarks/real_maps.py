"""Real maps from a folder of public data, and two stand-ins for PET that are made from them.

The folder holds `pain/` and `stroke/`, each with `mask.nii.gz` and `subjects.tsv`.
"""

import csv
from functools import cache
from pathlib import Path

import nibabel as nib
import numpy as np
from scipy import ndimage

from benchmarks.data import Cohort
from fsgl_cli.connectivity import ward

N_GROUPS = 50
STAND_IN_SIZE, STAND_IN_FWHM = 115, 12.0  # the subjects and the smoothness (mm) of a PET study


@cache
def read(folder, column=None, wanted=(), fwhm=0.0):
    """The maps and table of the rows whose `column` is in `wanted`, and the mask."""
    with open(folder / "subjects.tsv", newline="") as stream:
        rows = list(csv.DictReader(stream, delimiter="\t"))
    rows = [row for row in rows if column is None or row[column] in wanted]
    image = nib.load(folder / "mask.nii.gz")
    mask = image.get_fdata() > 0
    sigma = fwhm / np.sqrt(8 * np.log(2)) / np.array(image.header.get_zooms())
    volumes = (nib.load(folder / row["image"]).get_fdata(dtype=np.float32) for row in rows)
    X = np.array([ndimage.gaussian_filter(volume, sigma)[mask] for volume in volumes])
    return X, {name: np.array([row[name] for row in rows]) for name in rows[0]}, mask


def _standardised(X):
    return (X - X.mean(axis=0)) / np.maximum(X.std(axis=0), np.finfo(X.dtype).tiny)


def with_groups(X, y, mask):
    """Ward groups, as `fsgl cluster-groups` approximates them on a large mask."""
    sketch = ward.Sketch(X.shape[1])
    sketch.add(_standardised(X))
    groups = ward.cluster(sketch, np.ones(X.shape[1], dtype=bool), N_GROUPS, None, 0)
    return Cohort(X, y, mask, groups)


def pain(data: Path):
    """Heat against warmth: 118 whole-brain contrast maps."""
    X, table, mask = read(data / "pain", "condition", ("heat", "warmth"))
    return with_groups(X, table["condition"], mask)


def stroke(data: Path):
    """The stroke scale from the 755 training lesion maps."""
    X, table, mask = read(data / "stroke", "split", ("train",))
    return with_groups(X, table["nihss"].astype(float), mask)


def _smoothed_pain(data):
    X, table, mask = read(data / "pain", "condition", ("heat", "warmth"), STAND_IN_FWHM)
    return X[:STAND_IN_SIZE], table["condition"][:STAND_IN_SIZE], mask


def centred_stand_in(data: Path):
    """Smoothed pain maps, each less its own mean, as PET is after global scaling."""
    X, y, mask = _smoothed_pain(data)
    return with_groups(X - X.mean(axis=1, keepdims=True), y, mask)


def component_stand_in(data: Path):
    """Smoothed pain maps, with classes that follow their second principal component."""
    X, _, mask = _smoothed_pain(data)
    scaled = _standardised(X).astype(np.float64)
    score = np.linalg.eigh(scaled @ scaled.T).eigenvectors[:, -2]
    score *= np.sign(score[0])  # an eigenvector's sign is arbitrary
    return with_groups(X, np.where(score > np.median(score), "high", "low"), mask)


SETS = {
    "pain": pain,
    "stroke": stroke,
    "centred stand-in": centred_stand_in,
    "component stand-in": component_stand_in,
}
