"""The fusion file decides the graph."""

from pathlib import Path

import numpy as np
import pytest
from scipy import sparse
from scipy.spatial.distance import pdist, squareform

from fsgl_cli import FusedSparseGroupLasso, grid_edges
from tests.helpers import DATA, fsgl, load, methods_of, refused, tsv

FIT = f"fit {DATA} --pair 1,0.5 --lambda 5 --tol 1e-9"


def adjacency(mask, reach):
    return squareform(pdist(np.argwhere(mask)) < reach)


@pytest.mark.parametrize(("neighbours", "reach"), [(6, 1.1), (18, 1.5), (26, 1.8)])
def test_neighbourhoods(neighbours, reach, normal):
    mask = normal((5, 4, 6)) > -0.5
    found = sorted(np.sort(grid_edges(mask, neighbours)).tolist())
    assert found == np.argwhere(np.triu(adjacency(mask, reach))).tolist()


def test_built_and_own_files_give_the_fit_of_their_edges(study):
    table, maps, mask, groups = study
    joined = adjacency(mask, 1.8) & (groups[mask] == groups[mask][:, None])
    model = FusedSparseGroupLasso(5, alpha=1, gamma=0.5, edges=np.argwhere(joined), tol=1e-9)
    expected = model.fit(maps[:, mask], table.score).coef_
    fsgl("build-fusion --mask mask.nii.gz --neighbours 26 --within groups.nii.gz --out built.npz")
    sparse.save_npz("whole.npz", sparse.csr_array(joined + np.eye(len(joined))))
    sparse.save_npz("half.npz", sparse.coo_array(np.tril(joined)))
    for name in ("built", "whole", "half"):
        fsgl(FIT, f"--fusion={name}.npz", f"--out={name}")
        assert load(f"{name}/weights.nii.gz")[mask] == pytest.approx(expected, abs=1e-4)
    assert "or a corner and have the same label in groups.nii.gz" in methods_of("built")
    Path("c.yaml").write_text(
        "subjects: subjects.tsv\nmask: mask.nii.gz\n"
        "build-fusion: {neighbours: 26, within: groups.nii.gz}\n"
        "fit: {outcome: score, pair: [[1, 0.5]], lambda: 5, tol: 1e-9}\n"
    )
    fsgl("run c.yaml --out all")
    fsgl("run all/config.yaml --out again")
    for name in ("all", "again"):
        assert np.array_equal(load(f"{name}/fit/coef.nii.gz"), load("built/coef.nii.gz"))


def test_clusters_and_regions_follow_the_graph(study):
    mask = study[2]
    sparse.save_npz("none.npz", sparse.csr_array((mask.sum(),) * 2))
    assert "nothing is fused" in fsgl(FIT, "--fusion=none.npz", "--out=model")
    fsgl(f"localize {DATA} --permutations 19 --fusion none.npz --out where")
    assert {*tsv("model/clusters.tsv").n_voxels} == {*tsv("where/regions.tsv").n_voxels} == {1}


def test_matrices_that_are_no_graph_of_the_mask_are_refused(study):
    size = study[2].sum()
    sparse.save_npz("small.npz", sparse.eye_array(size - 1, k=1, format="csr"))
    sparse.save_npz("signed.npz", -sparse.eye_array(size, k=1, format="csr"))
    assert f"For {size} voxels it must be a square" in refused(FIT, "--fusion=small.npz")
    assert "negative" in refused(FIT, "--fusion=signed.npz")
