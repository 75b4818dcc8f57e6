import numpy as np
import pandas as pd
import pytest
from distributed import LocalCluster
from nilearn.decoding import FREMRegressor, SpaceNetRegressor

from fsgl_cli.model.comparators import peers
from tests.helpers import DATA, contents, fsgl, make_study, methods_of, save, tsv, write_tsv

COMPARE = f"compare {DATA} --test-where split=test --pair 1,0.5 --n-lambdas 4 --resamples 200"
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning", "ignore::FutureWarning")


def table_of(folder):
    return tsv(f"{folder}/comparison.tsv").set_index("method")


def test_peers_are_nilearn_on_the_same_folds_and_adjusted_maps():
    table, maps, mask, _ = make_study()
    write_tsv(table.assign(fold=table.fold % 2))
    options = "--covariates age --adjust both --fold-column fold --groups groups.nii.gz"
    options += " --diagnosis dx --positive ill"
    fsgl(f"{COMPARE} {options} --peers graph-net,frem --out c")
    maps, mask = maps[:, ::-1], mask[::-1]  # as fsgl holds them; FREM's clusters depend on it
    found, train = table_of("c"), np.arange(30)
    X = maps[:, mask].astype(float)
    both = np.column_stack([table.score, X / X[train].std(axis=0, ddof=1)])
    age = np.column_stack([np.ones(40), table.age])
    both -= age @ np.linalg.lstsq(age[train], both[train])[0]
    y, X, volume = both[:, 0], both[:, 1:], np.zeros((*mask.shape, 30))
    volume[mask] = X[train].T
    folds = [(train[train % 2 != k], train[train % 2 == k]) for k in (0, 1)]
    settings = {"mask": save("flipped.nii.gz", mask), "cv": folds, "standardize": False}
    image, unit = save("adjusted.nii.gz", volume), y[train].std()
    frem = FREMRegressor(**settings).fit(image, y[train] / unit)
    net = SpaceNetRegressor(**settings).fit(image, y[train] / unit)
    expected = {"frem": frem.predict(X[30:]), "graph-net": X[30:] @ net.all_coef_[0].mean(axis=0)}
    for name, predicted in expected.items():
        assert found.test_r[name] == pytest.approx(np.corrcoef(predicted, y[30:])[0, 1], abs=0.01)
        assert found.test_relative_loss[name] < 1  # FREM's own predictions are far too large
    assert found.test_auc.notna().all()
    assert (found.seconds >= 0).all() and found.seconds["blend"] > found.seconds["ridge"]
    assert "GraphNet, FREM" in methods_of("c")


@pytest.mark.figures
def test_a_peer_has_probabilities_with_covariates_that_test_outcomes_do_not_touch():
    table, *_ = make_study(80)
    table["dx"] = np.where(table.score + 0.1 * table.age > 9, "ill", "well")
    write_tsv(table)
    command = f"{COMPARE} --outcome dx --loss logistic --positive ill --covariates age"
    command += " --folds 2 --peers frem"
    fsgl(f"{command} --out c")
    frem = table_of("c").loc["frem"]
    assert frem.train_auc > 0.8 and frem.test_relative_loss < 1
    assert frem.no_images_test_auc > 0.65 and frem.test_auc > frem.no_images_test_auc
    other = table.dx.map({"ill": "well", "well": "ill"})
    write_tsv(table.assign(dx=np.where(table.split == "test", other, table.dx)))
    fsgl(f"{command} --out flipped")
    flipped = table_of("flipped").loc["frem"]
    assert flipped.train_deviance == frem.train_deviance
    assert flipped.test_auc == pytest.approx(1 - frem.test_auc)


def test_a_peer_takes_several_classes():
    table, maps, *_ = make_study(90)
    for path, volume, k in zip(table.image, maps, np.arange(90) % 3, strict=True):
        volume[1:, 2 * k : 2 * k + 2] += 1
        save(path, volume)
    fsgl(f"{COMPARE} --outcome site --loss logistic --folds 2 --peers frem --out c")
    frem = table_of("c").loc["frem"]
    assert frem.test_balanced_accuracy > 0.9 and frem.test_deviance < 1


@pytest.mark.figures
def test_a_peer_that_fails_says_why_and_is_tried_again(monkeypatch):
    make_study()
    decode = peers.decode

    def failing(name, *arguments):
        if name == "tv-l1":
            raise MemoryError("too large")
        return decode("frem", *arguments)

    monkeypatch.setattr(peers, "decode", failing)
    command = f"{COMPARE} --folds 2 --peers tv-l1,frem --out c --overwrite"
    assert "tv-l1 has no scores" in fsgl(command)
    found = table_of("c")
    assert "MemoryError: too large" in found.note["tv-l1"] and np.isnan(found.test_mse["tv-l1"])
    assert found.test_mse["frem"] > 0 and "TV-L1" not in methods_of("c")
    monkeypatch.setattr(peers, "decode", lambda name, *arguments: decode("frem", *arguments))
    fsgl(f"{command} --resamples 100")
    assert table_of("c").note.isna().all()
    assert table_of("c").seconds["frem"] == found.seconds["frem"]  # from the cache


def test_peers_take_one_map():
    make_study()
    two = "--images a=maps/{participant_id}.nii.gz --images b=maps/{participant_id}.nii.gz"
    fsgl(f"{COMPARE} {two} --folds 2 --peers frem --out c")
    assert "one map of each subject" in table_of("c").note["frem"]


def test_differences_are_paired_and_only_peers_bring_times():
    make_study(80)
    output = fsgl(f"{COMPARE} --folds 2 --out a")
    fsgl(f"{COMPARE} --folds 2 --out b")
    assert contents("a") == contents("b") and "a paired comparison finds it" in output
    found = table_of("a")
    others, net = found.drop("ridge"), found.loc["elastic net"]
    for key in ("test_mse", "test_r"):
        expected = others[key] - found[key]["ridge"]
        assert others[f"{key}_minus_ridge"].to_numpy() == pytest.approx(expected, abs=1e-6)
    paired = net.test_mse_minus_ridge_high - net.test_mse_minus_ridge_low
    assert 0 < paired < 0.7 * (net.test_mse_high - net.test_mse_low)
    assert "seconds" not in found


def test_a_thin_mask_is_named_as_the_reason():
    rng, coarse = np.random.default_rng(0), np.diag([20.0, 20, 20, 1])  # large enough to screen
    save("maps.nii.gz", rng.standard_normal((14, 14, 1, 24)), coarse)
    save("mask.nii.gz", np.ones((14, 14, 1), bool), coarse)
    columns = {"score": rng.standard_normal(24), "split": ["train"] * 18 + ["test"] * 6}
    write_tsv(pd.DataFrame({"participant_id": [f"s{k}" for k in range(24)], **columns}))
    fsgl(f"{COMPARE} --images maps.nii.gz --folds 2 --peers tv-l1 --out c")
    assert "the mask is too thin" in table_of("c").note["tv-l1"]


def test_peers_and_times_work_on_dask():
    make_study()
    command = f"{COMPARE} --folds 2 --peers frem"
    fsgl(f"{command} --out here")
    options = {"n_workers": 1, "threads_per_worker": 1, "dashboard_address": None}
    with LocalCluster(host="127.0.0.1", **options) as cluster:
        fsgl(f"{command} --out there --scheduler {cluster.scheduler_address}")
    here, there = table_of("here"), table_of("there")
    assert there.seconds["frem"] > 0
    assert here.drop(columns="seconds").equals(there.drop(columns="seconds"))
