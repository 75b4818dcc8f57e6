"""Connectomes and regional tables, through every command."""

from itertools import combinations
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import fsgl_cli
from tests.helpers import fsgl, methods_of, record, refused, save, tsv, write_tsv

N, SIZE = 90, 9
NAMES, UPPER = [f"r{k}" for k in "abcdefghi"], np.triu_indices(SIZE, 1)
NETWORK = np.repeat(["visual", "motor", "default"], 3)
PLANTED = (UPPER[0] < 3) & (UPPER[1] >= 6)
TABLE = "--subjects subjects.tsv"
MATRICES = f"{TABLE} --connectomes stack.npy --regions regions.tsv"
FIXED = "--outcome y --pair 0.2,0.5 --lambda 6"


def chain(pairs=range(SIZE - 1)):
    return {frozenset((k, k + 1)) for k in pairs}


@pytest.fixture
def connections(normal):
    signal = normal(N)
    X = normal((N, len(PLANTED))) + np.outer(signal, PLANTED)
    stack = np.zeros((N, SIZE, SIZE))
    stack[:, *UPPER] = X
    np.save("stack.npy", stack + stack.transpose(0, 2, 1))
    table = pd.DataFrame({"participant_id": range(N), "y": signal + 0.4 * normal(N)})
    write_tsv(
        table.assign(site=np.arange(N) % 3, split=np.where(np.arange(N) < 60, "train", "test"))
    )
    write_tsv(
        pd.DataFrame({"name": NAMES, "network": NETWORK, "neighbours": [*NAMES[1:], ""]}),
        "regions.tsv",
    )
    return X


def matrix(path):
    return pd.read_csv(path, sep="\t", index_col=0)


def expected_coef(X, neighbours, kept=slice(None)):
    """From the estimator, with edges and groups written out by their definitions."""
    ends = [set(pair) for pair in np.transpose(UPPER)[kept].tolist()]
    edges = [
        (i, j)
        for (i, a), (j, b) in combinations(enumerate(ends), 2)
        if frozenset(a ^ b) in neighbours
    ]
    groups = [" ".join(sorted(NETWORK[list(pair)])) for pair in ends]
    model = fsgl_cli.FusedSparseGroupLasso(
        6, alpha=0.2, gamma=0.5, groups=groups, edges=edges, tol=1e-10
    )
    return model.fit(X[:, kept], tsv("subjects.tsv").y).coef_


@pytest.mark.parametrize("source", ["table", "atlas", "seed", "adjacency"])
def test_the_fit_has_the_edges_and_groups_of_the_definition(connections, source):
    more, neighbours, kept = [], chain(), np.ones(len(PLANTED), bool)
    if source == "atlas":
        write_tsv(
            pd.DataFrame({"name": NAMES, "network": NETWORK, "label": range(11, 20)}), "regions.tsv"
        )
        save(
            "atlas.nii.gz",
            np.insert(np.arange(11, 20, dtype="i2"), 4, 0)[:, None, None]
            * np.ones((1, 2, 2), "i2"),
        )
        more, neighbours = ["--atlas=atlas.nii.gz"], chain([0, 1, 2, 4, 5, 6, 7])
    elif source == "seed":
        more, kept = ["--seed=ra,RB"], UPPER[0] < 2
    elif source == "adjacency":
        ends = [set(pair) for pair in np.transpose(UPPER).tolist()]
        sparse.save_npz(
            "own.npz", sparse.csr_array([[a ^ b == {6, 7} for b in ends] for a in ends])
        )
        more, neighbours = ["--fusion=own.npz"], chain([6])
    fsgl(f"fit {MATRICES} {FIXED} --tol 1e-10 --out model", *more)
    weights = matrix("model/weights.tsv")
    assert weights.equals(weights.T.astype(weights.dtypes.to_dict())) and list(weights) == NAMES
    found = weights.to_numpy()[UPPER]
    assert found[kept] == pytest.approx(expected_coef(connections, neighbours, kept), abs=1e-5)
    assert not found[~kept].any()


@pytest.mark.figures
def test_every_analysis_from_one_config(connections):
    stack = np.load("stack.npy")
    stack[[3, 70], 4], stack[[3, 70], :, 4] = np.nan, np.nan
    np.save("stack.npy", stack)
    write_tsv(
        pd.DataFrame({"name": NAMES, "network": NETWORK, "x": range(-40, 50, 10), "y": 0, "z": 20}),
        "regions.tsv",
    )
    Path("c.yaml").write_text(
        "subjects: subjects.tsv\nconnectomes: stack.npy\nregions: regions.tsv\noutcome: y\n"
        "site: site\nharmonize: site\nn-lambdas: 4\nsplit: {test-where: split=test}\n"
        "fit: {blend: true, calibrate: true}\nevaluate: {outer-folds: 2}\n"
        "localize: {permutations: 19}\ncompare: {resamples: 20, pair: [[1, 0.5]]}\n"
    )
    assert "regions in 1 subject get the training mean: re in 1" in fsgl("run c.yaml --out all")
    for step in ("predict", "evaluate"):
        assert record(f"all/{step}/metrics.json")["result"]["error_removed"] > 0.4
    found, best = (
        matrix("all/localize/regions_map.tsv").to_numpy()[UPPER],
        tsv("all/localize/regions.tsv").iloc[0],
    )
    assert found[PLANTED].sum() >= 5 and not found[~PLANTED].any()
    related = matrix("all/localize/related.tsv").to_numpy()[UPPER]
    assert related[PLANTED].all() and not related[~PLANTED].any()
    assert tsv("all/localize/related_clusters.tsv").n_voxels.sum() == related.sum()
    assert tsv("all/localize/groups.tsv").name[0] == "visual to default"
    assert best.networks == "visual to default" and best.probability > 0.9
    assert "3 nearest" in methods_of("all/fit") and "Missing values" in methods_of("all/fit")
    fsgl("run all/config.yaml --out again")
    assert Path("again/fit/coef.tsv").read_text() == Path("all/fit/coef.tsv").read_text()


def test_new_subjects_are_matched_by_name_and_a_gap_gets_the_training_mean(connections):
    fsgl(f"fit {MATRICES} {FIXED} --where split=train --out model")
    stack, order = np.load("stack.npy"), np.roll(np.arange(SIZE), 2)
    for k, values in enumerate(stack):
        named = pd.DataFrame(values, NAMES, NAMES).iloc[order, order]
        (named.drop(index="ra", columns="ra") if k == 89 else named).to_csv(f"{k}.csv")
    np.save("moved.npy", stack[:, order][:, :, order])
    write_tsv(tsv("regions.tsv").iloc[order], "moved.tsv")
    command = f"predict {TABLE} --model model --where split=test"
    assert "another order" in fsgl(command, "--connectomes={participant_id}.csv", "--out=named")
    fsgl(command, "--connectomes=moved.npy", "--regions=moved.tsv", "--out=moved")
    X, weights = connections[60:].copy(), matrix("model/weights.tsv").to_numpy()[UPPER]
    intercept = record("model/model.json")["intercept"]
    assert tsv("moved/predictions.tsv").predicted.to_numpy() == pytest.approx(
        X @ weights + intercept
    )
    X[-1, UPPER[0] == 0] = connections[:60, UPPER[0] == 0].mean(axis=0)
    assert tsv("named/predictions.tsv").predicted.to_numpy() == pytest.approx(
        X @ weights + intercept
    )
    assert "model is of connectomes" in refused(command)


def test_networks_come_from_the_data_and_python_takes_arrays(normal):
    series = normal((40, 60, 12)) + 2 * np.tile(normal((40, 60, 2)), 6)
    frames = [pd.DataFrame(each, columns=list("abcdefghijkl")) for each in series]
    table, fixed = pd.DataFrame({"y": normal(40)}), {"outcome": "y", "lambda_": 1, "gamma": 0.5}
    model = fsgl_cli.fit(subjects=table, region_series=frames, **fixed, quiet=True, jobs=1)
    networks = model.tables["parcellation"].network
    assert networks[::2].nunique() == networks[1::2].nunique() == 1 < networks.nunique()
    z = np.arctanh([np.corrcoef(each.T) - np.eye(12) for each in series])
    same = fsgl_cli.fit(subjects=table, connectomes=z, **fixed, quiet=True, jobs=1)
    assert model.coef_img.index[0] == "a" and model.coef_img.to_numpy().any()
    assert model.coef_img.to_numpy() == pytest.approx(same.coef_img.to_numpy(), abs=1e-3)
    model.save("saved")
    assert fsgl_cli.load("saved").coef_img.equals(model.coef_img)


@pytest.fixture
def thickness(normal):
    names = [f"{side}_{place}_thickness" for side in ("lh", "rh") for place in "abcd"]
    table = pd.DataFrame(2.5 + 0.2 * normal((N, 8)), columns=names)
    table["lh_a_area"], table["y"] = (
        2000 + 300 * normal(N),
        5 * (table[names[0]] + table[names[4]]) + normal(N),
    )
    write_tsv(table.assign(participant_id=range(N)))
    return table


def test_homologues_are_fused_and_each_column_keeps_its_own_unit(thickness):
    output = fsgl(
        f"fit {TABLE} --columns lh_*,rh_*,y --outcome y --pair 1,0.5 --lambda 20 --out model"
    )
    X = thickness.iloc[:, [0, 1, 2, 3, 8, 4, 5, 6, 7]]
    scaled = (X - X.mean()) / X.std()
    edges = [(k, k + 5) for k in range(4)]
    model = fsgl_cli.FusedSparseGroupLasso(20, alpha=1, gamma=0.5, edges=edges).fit(
        scaled, thickness.y
    )
    coef = matrix("model/coef.tsv").coef
    assert coef.index.tolist() == list(X) and coef.to_numpy() == pytest.approx(
        model.coef_, abs=1e-3
    )
    assert "also matches y" in output and "homologues" in methods_of("model")
    write_tsv(thickness.iloc[:, ::-1].assign(participant_id=range(N, 2 * N)))
    fsgl(f"predict {TABLE} --model model --out found")
    assert tsv("found/predictions.tsv").predicted.to_numpy() == pytest.approx(
        model.predict(scaled), abs=1e-2
    )
    write_tsv(thickness.drop(columns="rh_b_thickness").assign(participant_id=range(N)))
    assert "no column 'rh_b_thickness'" in refused(f"predict {TABLE} --model model")


def fit_columns(names, patterns, normal, *more):
    """Return what `fit` printed, and the neighbours of each column that it used."""
    table = pd.DataFrame(2.5 + 0.2 * normal((30, len(names))), columns=names)
    write_tsv(table.assign(participant_id=range(30), y=normal(30)))
    output = fsgl(f"fit {TABLE} {FIXED} --columns {patterns} --out model --overwrite", *more)
    return output, tsv("model/parcellation.tsv").set_index("name").neighbours.dropna().to_dict()


def test_summaries_of_a_hemisphere_are_features_only_by_their_full_name(normal):
    places = ("insula", "cuneus", "MeanThickness")
    names = [f"{side}_{place}_thickness" for side in ("lh", "rh") for place in places]
    output, _ = fit_columns(names, "lh_*_thickness,rh_*_thickness", normal)
    assert matrix("model/coef.tsv").index.tolist() == names[:2] + names[3:5]
    assert f"Left out {names[2]}, {names[5]}" in output
    fit_columns(names, f"lh_*_thickness,{names[2]}", normal)
    assert matrix("model/coef.tsv").index.tolist() == names[:3]


def test_homologues_are_neighbours_only_if_the_sides_match_throughout(normal):
    names = ["Lthal", "Rthal", "Lput", "Rput", "Lpal", "Rpal"]
    output, neighbours = fit_columns(names, "L*,R*", normal)
    assert neighbours == {"Lthal": "Rthal", "Lput": "Rput", "Lpal": "Rpal"}
    assert "most alike" not in output
    output, neighbours = fit_columns(names[:5], "L*,R*", normal)
    assert "no homologue was found for Lpal" in output and "most similar" in methods_of("model")
    output, _ = fit_columns([f"2501{k}-2.0" for k in range(6)], "2501*", normal)
    assert "no left and right pairs were found" in output
    output, _ = fit_columns([f"lh_{place}" for place in "abcde"], "lh*", normal)
    assert "most alike" not in output


def test_an_atlas_with_gaps_and_xcpds_table_of_its_labels(connections):
    labels = np.array([1, 2, 4, 5, 6, 8, 9, 10, 12])
    save("atlas.nii.gz", labels.astype("i2")[:, None, None] * np.ones((1, 3, 3), "i2"))
    stack = np.zeros((N, 12, 12))
    stack[np.ix_(range(N), labels - 1, labels - 1)] = np.load("stack.npy")
    np.save("gaps.npy", stack)
    table = {"index": labels, "label": NAMES, "cifti_label": NAMES, "community_yeo": NETWORK}
    write_tsv(pd.DataFrame(table), "dseg.tsv")
    atlas = "--atlas atlas.nii.gz --atlas-labels dseg.tsv"
    fsgl(f"fit {MATRICES} {FIXED} --out plain")
    for regions in ("", "--regions dseg.tsv"):
        fsgl(f"fit {TABLE} --connectomes gaps.npy {atlas} {regions} {FIXED} --out gaps --overwrite")
        assert tsv("gaps/parcellation.tsv").network.tolist() == NETWORK.tolist()
        pd.testing.assert_frame_equal(matrix("gaps/coef.tsv"), matrix("plain/coef.tsv"), atol=1e-3)
    fsgl(f"predict {TABLE} --connectomes gaps.npy --model gaps --out with")
    fsgl(f"predict {TABLE} --connectomes stack.npy --model gaps --out without")
    assert tsv("with/predictions.tsv").equals(tsv("without/predictions.tsv"))
    np.save("other.npy", np.load("stack.npy")[:, :7, :7])
    message = refused(f"fit {TABLE} --connectomes other.npy {atlas} --outcome y")
    assert "has 9 labels, but there are 7 regions" in message


def test_another_variable_of_a_file_is_another_result_and_ids_pair_its_subjects(connections):
    table = tsv("subjects.tsv").assign(participant_id=[f"sub-{k}" for k in range(N)])
    write_tsv(table)
    stack = np.load("stack.npy")
    np.savez("all.npz", r=stack[::-1], minus=-stack[::-1], subjects=[*table.participant_id[::-1]])
    fit = f"fit {TABLE} --regions regions.tsv {FIXED}"
    fsgl(f"{fit} --connectomes stack.npy --out plain")
    assert "by their names" in fsgl(f"{fit} --connectomes all.npz[r] --out model")
    assert matrix("model/coef.tsv").equals(matrix("plain/coef.tsv"))
    assert "--overwrite" in fsgl(f"{fit} --connectomes all.npz[minus] --out model", code=2)


@pytest.mark.figures
def test_an_atlas_gives_the_neighbours_and_is_painted(thickness):
    labels = np.array([1, 2, 3, 4, 0, 4, 3, 2, 1], "i2")[:, None, None] * np.ones((1, 3, 3), "i2")
    save(
        "atlas.nii.gz",
        labels,
        np.array([[3, 0, 0, -12], [0, 3, 0, 0], [0, 0, 3, 0], [0, 0, 0, 1.0]]),
    )
    write_tsv(pd.DataFrame({"index": [1, 2, 3, 4], "name": list("abcd")}), "names.tsv")
    options = (
        f"{TABLE} --columns *_thickness --outcome y --atlas atlas.nii.gz --atlas-labels names.tsv"
    )
    fsgl(f"fit {options} --n-lambdas 4 --out model")
    fsgl(f"localize {options} --permutations 19 --out where")
    regions = tsv("model/parcellation.tsv").set_index("name")
    assert regions.x.tolist() == [-12, -9, -6, -3, 12, 9, 6, 3]
    assert regions.neighbours["rh_b_thickness"] == "rh_c_thickness"
    assert {*tsv("where/regions.tsv").column} == {"lh_a_thickness", "rh_a_thickness"}
    assert "fills its region of the atlas" in Path("model/report.html").read_text()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (f"{MATRICES} --seed rz", "no region has that name"),
        (f"{MATRICES} --columns y", "only one of"),
        (f"{MATRICES} --mask stack.npy", "--mask is for volumes"),
        (f"{TABLE} --columns lh_*", "no column matches 'lh_*'"),
        (f"{TABLE} --region-series stack.npy", "Give it to --connectomes"),
        (f"{TABLE} --seed 3", "Did you mean --random-seed"),
    ],
)
def test_mistakes_are_named(connections, options, message):
    assert message in refused(f"fit {options} --outcome y")


def test_dropped_columns_are_named_with_their_reason():
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.normal(size=(30, 5)), columns=["y", "v1", "v2", "v3", "v4"])
    write_tsv(table.assign(participant_id=range(30), v3=7.0))
    said = fsgl("fit --subjects subjects.tsv --columns v* --outcome y --lambda 0.5 --out m")
    expected = (
        "Dropped 1 of 4 columns, which the model cannot use: 1 with one value in everyone (v3)."
    )
    assert expected in " ".join(said.split())


def test_a_number_of_groups_is_not_silently_ignored():
    table = pd.DataFrame(np.random.default_rng(0).normal(size=(30, 4)), columns=[*"yabc"])
    write_tsv(table.assign(participant_id=range(30)))
    command = "analyze --subjects subjects.tsv --columns a,b,c --outcome y --lambda 1 --no-blend"
    command += " --outer-folds 2 --direct-permutations 0"
    assert "has no effect" not in fsgl(f"{command} --out usual")
    assert fsgl(f"{command} --n-groups 0 --out none").count("--n-groups has no effect") == 1
