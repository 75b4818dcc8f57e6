import numpy as np
import pytest
from scipy import ndimage, sparse
from scipy.cluster.hierarchy import fcluster, linkage
from scipy.spatial.distance import squareform

from fsgl_cli.connectivity import ward
from tests.helpers import SHAPE, fsgl, load, make_runs, record, refused, same_partition, save

GROUPS = "cluster-groups --subjects subjects.tsv --mask mask.nii.gz --n-groups 9"


def scipy_ward(r, n_groups=9):
    distance = squareform(np.sqrt(2 * np.maximum(1 - r, 0)), checks=False)
    return fcluster(linkage(distance, "ward"), n_groups, "maxclust")


def test_time_series_groups_equal_scipys(runs):
    series, mask, _ = runs
    assert "time series" in fsgl(GROUPS, "--out=g.nii.gz")
    labels = load("g.nii.gz")
    assert same_partition(
        labels[mask], scipy_ward(np.mean([np.corrcoef(s[mask]) for s in series], 0))
    )
    assert set(labels[mask]) == set(range(1, 10))
    assert not labels[~mask].any()
    assert record("g.nii.gz.json")["details"]["source"] == "time series"


@pytest.mark.parametrize("choice", ["--where split=train", "--test-where split=test"])
def test_map_groups_equal_scipys_on_the_training_subjects(study, choice):
    _, maps, mask, _ = study
    assert "the maps of 30" in fsgl(f"{GROUPS} {choice} --out g.nii.gz")
    assert same_partition(load("g.nii.gz")[mask], scipy_ward(np.corrcoef(maps[:30, mask].T)))


@pytest.mark.parametrize("limit", [20_000, 10])
def test_contiguous_groups_do_not_cross_between_islands(runs, limit):
    mask = runs[1]
    mask[3] = False
    save("mask.nii.gz", mask)
    fsgl(GROUPS, "--contiguous", f"--exact-limit={limit}", "--out=g.nii.gz")
    assert [ndimage.label(load("g.nii.gz") == k)[1] for k in range(1, 10)] == [1] * 9


def test_the_approximation_is_announced_and_near_exact_ward(monkeypatch):
    series, mask, _ = make_runs(6)
    monkeypatch.setattr(ward, "SKETCH_RANK", 24)
    monkeypatch.setattr(ward, "SUBSET", 70)
    assert "approximated" in fsgl(GROUPS, "--exact-limit=100", "--out=g.nii.gz")
    r = np.mean([np.corrcoef(run[mask]) for run in series], axis=0)

    def within(labels):
        return sum(
            np.sum(1 - r[np.ix_(labels == k, labels == k)]) / np.sum(labels == k)
            for k in set(labels)
        )

    assert within(load("g.nii.gz")[mask]) < 1.05 * within(scipy_ward(r))


def test_groups_from_atlases(study):
    _, _, mask, groups = study
    save("atlas.nii.gz", np.where(groups == 2, 0, groups * 3 - 5e-5 * mask).astype(np.float32))
    assert "one more group" in fsgl(
        "cluster-groups --mask mask.nii.gz --atlas atlas.nii.gz --out g.nii.gz"
    )
    assert same_partition(load("g.nii.gz")[mask], groups[mask])
    assert set(load("g.nii.gz")[mask]) == set(range(1, 7))
    components = np.random.default_rng(0).random((*SHAPE, 3))
    save("maps.nii.gz", components)
    fsgl("cluster-groups --mask mask.nii.gz --atlas maps.nii.gz --above 0.4 --out stack.nii.gz")
    assert np.array_equal(load("stack.nii.gz"), (components > 0.4) & mask[..., None])


def test_make_mask():
    components = np.random.default_rng(0).standard_normal((*SHAPE, 4))
    save("ica.nii.gz", components)
    save("labels.nii.gz", components.argmax(axis=3).astype(np.int16))
    centres = np.moveaxis(np.indices(SHAPE), 0, -1) * [-3, 3, 3] + [-20, -30, 40]
    for number, (options, expected) in enumerate(
        [
            ("--atlas ica.nii.gz --labels 1,4", np.isin(components.argmax(axis=3), [0, 3])),
            (
                "--atlas ica.nii.gz --labels 2 --components 2,3",
                components[..., 1] > components[..., 2],
            ),
            ("--atlas ica.nii.gz --volume 3 --above 0.5", components[..., 2] > 0.5),
            ("--atlas labels.nii.gz --labels 3", components.argmax(axis=3) == 3),
            ("--sphere=-26,-24,43,5", np.linalg.norm(centres - [-26, -24, 43], axis=3) <= 5),
        ]
    ):
        fsgl(f"make-mask --like ica.nii.gz {options} --out {number}.nii")
        assert np.array_equal(load(f"{number}.nii"), expected)
    assert "no voxel has the label 9" in refused(
        "make-mask --like ica.nii.gz --atlas labels.nii.gz --labels 9"
    )
    assert "outside the grid" in refused("make-mask --like ica.nii.gz --sphere 90,0,0,4")


def test_fusion_matrix_is_in_the_masks_stored_order(study):
    mask = study[2]
    fsgl("build-fusion --mask mask.nii.gz --out d.npz")
    D, voxels = sparse.load_npz("d.npz"), np.argwhere(mask)
    touching = np.abs(voxels[:, None] - voxels).sum(axis=2) == 1
    assert D.shape == (touching.sum() // 2, mask.sum())
    assert np.array_equal((D.T @ D).toarray(), np.diag(touching.sum(axis=1)) - touching)
