"""What is predicted from which public maps, and how the subjects are split."""

from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path

import nibabel as nib
import numpy as np
from sklearn.model_selection import GroupShuffleSplit, ShuffleSplit

from benchmarks.real_maps import read_table


@dataclass(frozen=True)
class Task:
    """An outcome to predict from one set of maps."""

    folder: str
    outcome: str
    n_train: int  # subjects, or sets of `together`; all others are tested
    n_splits: int
    n_frem: int  # the first splits, on which FREM runs too
    classes: tuple[str, ...] = ()
    together: str | None = None  # a column whose sets of rows are never split
    shuffled: bool = False  # the outcome, within each set of `together`
    with_decoder: bool = False
    grouped: bool = True  # whether fsgl is given Ward groups
    fewest_lesions: int = 0  # a voxel is used if so many training subjects have a lesion there


SLICES = ("sites", "haxby")  # which are small already
PAIN = ("friend", "heat", "rejection", "warmth")
HAXBY = ("bottle", "cat", "chair", "face", "house", "scissors", "scrambledpix", "shoe")
TASKS = {
    "lesions": Task("lesions", "behavior", 100, 10, 2),
    "stroke-100": Task("stroke", "nihss", 100, 10, 2),
    "stroke-100-common": Task("stroke", "nihss", 100, 10, 2, fewest_lesions=5),
    "stroke-300": Task("stroke", "nihss", 300, 10, 2),
    "sites-age": Task("sites", "age", 300, 10, 3),
    "lesions-no-groups": Task("lesions", "behavior", 100, 10, 0, grouped=False),
    "stroke-severe": Task("stroke", "severe", 200, 10, 2, ("no", "yes")),
    "sites-autism": Task("sites", "autism", 300, 10, 3, ("0", "1")),
    "pain-heat": Task("pain", "condition", 40, 10, 2, ("heat", "warmth"), "person"),
    "pain-four": Task("pain", "condition", 30, 3, 0, PAIN, "person"),
    "haxby": Task("haxby", "category", 9, 10, 2, HAXBY, "run", with_decoder=True),
    "haxby-shuffled": Task("haxby", "category", 6, 3, 0, HAXBY, "run", True, with_decoder=True),
}


@dataclass(frozen=True)
class Sample:
    """Some of a task's subjects."""

    X: np.ndarray  # (n_subjects, n_voxels)
    y: np.ndarray  # a score, or each subject's place in the task's classes
    together: np.ndarray | None
    mask: nib.Nifti1Image
    n_classes: int  # 0 for a score

    def take(self, rows):
        """Return the sample of these rows."""
        together = None if self.together is None else self.together[rows]
        return Sample(self.X[rows], self.y[rows], together, self.mask, self.n_classes)

    def within(self, is_kept):
        """Return the sample with only these voxels, and with their mask."""
        inside = self.mask.get_fdata() > 0
        inside[inside] = is_kept
        mask = nib.Nifti1Image(inside.astype(np.uint8), self.mask.affine)
        return replace(self, X=np.ascontiguousarray(self.X[:, is_kept]), mask=mask)


@cache
def read_maps(folder: Path, step: int):
    """Return the maps, the table and the mask image, with every `step`th voxel along each axis."""
    table = read_table(folder)
    thinned = (slice(None, None, step),) * 3
    mask = nib.load(folder / "mask.nii.gz").slicer[thinned]
    inside = mask.get_fdata() > 0
    if "image" in table:
        images = (nib.load(folder / name) for name in table["image"])
        X = [image.get_fdata(dtype=np.float32)[thinned][inside] for image in images]
    else:
        X = nib.load(folder / "maps.nii.gz").get_fdata(dtype=np.float32)[thinned][inside].T
    return np.array(X), table, mask


def split(data: Path, task: Task, seed: int, step: int = 1) -> tuple[Sample, Sample]:
    """Return the training and the test subjects. Volumes are thinned by `step`, but not slices."""
    X, table, mask = read_maps(data / task.folder, 1 if task.folder in SLICES else step)
    cells = table[task.outcome]
    if task.classes:
        kept = np.isin(cells, task.classes)
        y = np.searchsorted(task.classes, cells[kept])
    else:
        kept = ~np.isin(cells, ("", "n/a"))
        y = cells[kept].astype(float)
    together = table[task.together][kept] if task.together else None
    if task.shuffled:
        rng = np.random.default_rng(seed)
        for label in np.unique(together):
            y[together == label] = rng.permutation(y[together == label])
    everyone = Sample(X[kept], y, together, mask, len(task.classes))
    splitter = GroupShuffleSplit if task.together else ShuffleSplit
    splits = splitter(1, train_size=task.n_train, random_state=seed)
    train, test = next(splits.split(y, groups=together))
    if task.fewest_lesions:
        everyone = everyone.within(np.sum(everyone.X[train] > 0, axis=0) >= task.fewest_lesions)
    return everyone.take(train), everyone.take(test)
