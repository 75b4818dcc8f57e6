"""compare-results, on results of a few columns that cost little to make."""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from sklearn.metrics import roc_auc_score

import fsgl_cli
from fsgl_cli import InputError
from tests.helpers import fsgl, record, refused, save, tsv, write_study, write_tsv

pytestmark = pytest.mark.filterwarnings("ignore::fsgl_cli.AnalysisWarning")
N = 90
MODEL = {"pair": [(1, 1)], "lambda_": 3, "jobs": 1, "quiet": True}


def make_table(n=N):
    rng = np.random.default_rng(0)
    features = {f"{kind}{k}": rng.standard_normal(n) for kind in "abz" for k in range(3)}
    table = pd.DataFrame({"participant_id": [f"s{k:03d}" for k in range(n)], **features})
    table["age"] = rng.uniform(20, 60, n)
    table["site"] = np.resize(list("wxyzv"), n)
    table["family"] = np.arange(n) // 3
    table["split"] = np.where(np.arange(n) < 51, "train", "test")
    table["y"] = 30 + 3 * table.a0 + 3 * table.b0 + 0.1 * table.age + rng.standard_normal(n)
    table["dx"] = np.where(table.y > table.y.median(), "yes", "no")
    table["grade"] = pd.qcut(table.y, 3, ["low", "mid", "high"]).astype(str)
    table["published"] = 34 + 3 * table.b0
    return table


TABLE = make_table()


def evaluated(columns, table=TABLE, **options):
    options = {"outcome": "y", "outer_folds": 3, "folds": 2, **MODEL, **options}
    return fsgl_cli.evaluate(
        subjects=table, columns=f"{columns}?", direct_permutations=0, **options
    )


def predicted(columns, where="split=test", **options):
    model = fsgl_cli.fit(
        subjects=TABLE, where="split=train", columns=f"{columns}?", outcome="y", **MODEL | options
    )
    return model.predict(subjects=TABLE, where=where, jobs=1, quiet=True)


@pytest.fixture(scope="module")
def a():
    return evaluated("a")


@pytest.fixture(scope="module")
def b():
    return evaluated("b")


def removed(observed, prediction, reference):
    return 1 - np.sum((observed - prediction) ** 2) / reference


@pytest.mark.parametrize(
    "options",
    [
        {"site": "site", "covariates": "age", "calibrate": True, "repeats": 2},
        {"site": "site", "new_sites": True, "spline": "age", "transform": "rank"},
        {"person": "family", "within_person": True, "covariates": "age"},
        {"family": "family", "outcome": "dx", "loss": "logistic", "covariates": "age"},
        {"outcome": "grade", "order": "low,mid,high"},
        {"outcome": "grade", "loss": "logistic"},
    ],
)
def test_results_that_share_everything_differ_as_they_reported(options):
    results = [evaluated(columns, **options) for columns in "az"]
    first, second = (result.metrics["result"] for result in results)
    found = fsgl_cli.compare_results(*results).metrics
    assert found["difference"] == pytest.approx(first["error_removed"] - second["error_removed"])
    assert found["score_difference"] == pytest.approx(first["value"] - second["value"])
    assert found["first"]["interval"] == pytest.approx(first["interval"])
    assert found["interval"][0] < found["difference"] < found["interval"][1]


def test_two_modalities_add_up_and_no_clear_difference_is_no_proof():
    a, b = (evaluated(columns, make_table(400)) for columns in "ab")
    found = fsgl_cli.compare_results(a, b, out="versus")
    own = a.predictions
    mean = (own.predicted + b.predictions.predicted) / 2
    reference = 400 * a.metrics["baselines"]["mean"]["mse"]
    assert found.metrics["average"]["error_removed"] == pytest.approx(
        removed(own.observed, mean, reference)
    )
    assert "there was no clear difference between 'A' and 'B'" in found.summary
    assert "The mean of their predictions did better than either" in found.summary
    page = Path("versus/report.html").read_text()
    assert "no proof" in page and "equal" not in page


def test_the_command_needs_only_the_folders_and_repeats_from_its_config(a):
    a.save("first")
    evaluated("z").save("noise")
    printed = fsgl("compare-results noise first --out versus")
    assert "'noise' predicted y worse than 'first'" in printed
    assert "for 'noise', this does not show that the maps help" in printed
    assert "Up to date" in fsgl("compare-results noise first --out versus")
    fsgl("run versus/config.yaml --out again")
    assert record("again/compare-results/metrics.json") == record("versus/metrics.json")
    turned = fsgl_cli.compare_results("first", "noise").metrics["interval"]
    assert turned == pytest.approx(-np.flip(record("versus/metrics.json")["interval"]))

    Path("noise/scoring.json").write_text('{"format_version": 1}')
    assert "is damaged" in refused("compare-results first noise")
    Path("noise/scoring.json").unlink()
    assert "config.yaml --out NEW" in refused("compare-results first noise")
    assert "holds no predictions" in refused("compare-results first versus")
    assert "needs either a second result" in refused("compare-results first")


def test_other_subjects_order_and_folds_are_compared_on_what_is_shared(a):
    fewer = evaluated("b", TABLE[:60].sample(frac=1, random_state=0), random_seed=1, repeats=2)
    found = fsgl_cli.compare_results(a, fewer)
    assert found.metrics["n"] == 60 and len(found.tables["left_out"]) == 30
    assert "'A' was trained on 60 subjects and 'B' on 40" in found.summary
    errors = [
        np.mean((table.predicted - table.observed) ** 2)
        for table in (a.predictions[:60], fewer.predictions)
    ]
    left = [1 - found.metrics[name]["error_removed"] for name in ("first", "second")]
    assert left[0] / left[1] == pytest.approx(errors[0] / errors[1])


def test_repeated_ids_are_paired_by_their_sessions():
    scans = TABLE.assign(participant_id=TABLE.family.astype(str), session=np.arange(N) % 3)
    first = evaluated("a", scans, person="participant_id")
    reordered = scans[::-1].assign(same=first.predictions.predicted[::-1])
    found = fsgl_cli.compare_results(first, subjects=reordered, column="same")
    assert found.metrics["difference"] == 0
    with pytest.raises(InputError, match="Check that the IDs mean the same scans"):
        fsgl_cli.compare_results(first, subjects=reordered.drop(columns="session"), column="same")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"covariates": "age"}, "allows for no covariate, and <second> for age"),
        ({"family": "family"}, "has no roles, and <second> has --family family"),
        ({"outcome": "published"}, "differ for 90 subjects"),
        ({"outcome": "dx", "loss": "logistic"}, "as the class yes against no"),
    ],
)
def test_what_cannot_be_compared_is_refused(a, options, message):
    with pytest.raises(InputError, match=message):
        fsgl_cli.compare_results(a, evaluated("b", **options))


def test_other_transforms_are_compared_by_ranks(a):
    found = fsgl_cli.compare_results(a, evaluated("a", transform="log", lambda_=0.1))
    assert found.metrics["difference"] is None
    assert abs(found.metrics["score_difference"]) < 0.05
    assert "the ranks of y" in found.summary


def test_training_subjects_are_left_out_of_a_test_set(b):
    tested = predicted("a")
    found = fsgl_cli.compare_results(predicted("a", where=None), tested)
    assert (found.metrics["n"], found.metrics["difference"]) == (39, 0)
    assert "The two made the same predictions" in found.summary
    assert set(found.tables["left_out"].reason) == {"the ID of a training subject"}
    assert fsgl_cli.compare_results(tested, b).summary.startswith("In 39 subjects")
    with pytest.raises(InputError, match="have the ID of a training subject"):
        fsgl_cli.compare_results(predicted("a", where="split=train"), b)


def test_the_summary_says_what_a_clear_lead_rests_on(a):
    in_test = fsgl_cli.compare_results(predicted("a"), predicted("z"), out="tested")
    assert "better than 'B'" in in_test.summary
    assert "these two fitted models" in in_test.summary.splitlines()[1]
    assert "Of these two fitted models" in Path("tested/report.html").read_text()
    assert "fitted models" not in fsgl_cli.compare_results(a, evaluated("z")).summary

    table = TABLE.assign(leaked=TABLE.y + TABLE.z0)
    leaked = fsgl_cli.compare_results(a, subjects=table, column="leaked", out="leaked")
    assert "fair only if 'leaked' was made without" in leaked.summary.splitlines()[1]
    assert ", if it was made without" in Path("leaked/report.html").read_text()


def test_a_model_of_covariates_alone_adds_nothing_to_a_standardised_mean():
    result = evaluated("a", covariates="age")
    table = TABLE.assign(by_age=0.3 * TABLE.age)
    found = fsgl_cli.compare_results(result, subjects=table, column="by_age").metrics
    assert found["average"]["value"] == pytest.approx(found["first"]["value"])


def test_a_column_on_any_scale():
    result = predicted("a", covariates="age")
    test = TABLE[51:]
    found = fsgl_cli.compare_results(result, subjects=TABLE, column="published")
    reference = 39 * result.metrics["baselines"]["mean"]["mse"]
    expected = result.metrics["result"]["error_removed"] - removed(
        test.y, test.published, reference
    )
    assert found.metrics["difference"] == pytest.approx(expected)
    assert found.summary.startswith("In a test set of 39 subjects")
    assert "'A' also predicts from age" in found.summary

    for values in (TABLE.published * 100, TABLE.published - 34, 34 + TABLE.b0 / 100):
        table = TABLE.assign(published=values)
        other = fsgl_cli.compare_results(result, subjects=table, column="published").metrics
        assert other["difference"] is other["average"]["error_removed"] is None
        assert other["score_interval"] == pytest.approx(found.metrics["score_interval"])
    stated = fsgl_cli.compare_results(
        result, subjects=table, column="published", column_scale="outcome"
    )
    assert stated.metrics["difference"] > 0


def test_a_column_for_two_classes():
    result = evaluated("a", outcome="dx", loss="logistic")
    table = TABLE.assign(chance=stats.norm.cdf(TABLE.b0), turned=-TABLE.b0)
    auc = roc_auc_score(TABLE.dx, TABLE.b0)
    by_error = fsgl_cli.compare_results(result, subjects=table, column="chance").metrics
    chances = np.where(table.dx == "yes", table.chance, 1 - table.chance)
    reference = result.metrics["baselines"]["mean"]["deviance"]
    assert by_error["second"]["error_removed"] == pytest.approx(
        1 + 2 * np.log(chances).mean() / reference
    )
    by_auc = fsgl_cli.compare_results(result, subjects=table, column="turned")
    assert by_auc.metrics["score_difference"] == pytest.approx(result.metrics["auc"] - (1 - auc))
    assert "'turned' did worse than chance" in by_auc.summary


def test_a_run_compares_its_own_evaluation_and_its_folder_can_be_compared():
    write_tsv(TABLE)
    config = {
        "subjects": "subjects.tsv",
        "evaluate": {"outcome": "y", "columns": "a?", "pair": "1,1", "lambda": 3, "outer-folds": 2},
        "compare-results": {"column": "published"},
    }
    Path("config.yaml").write_text(json.dumps(config | {"direct-permutations": 0, "version": 4}))
    assert "'run/evaluate' and 'published'" in fsgl("run config.yaml --out run")
    shutil.copytree("run/evaluate", "run/predict")  # as if an earlier run had left it
    Path("run/predict/scoring.json").write_text("stale")
    fsgl("compare-results run --subjects subjects.tsv --column published --out versus")
    own = record("run/compare-results/metrics.json")
    assert record("versus/metrics.json")["interval"] == own["interval"]
    assert tsv("versus/left_out.tsv").empty


def test_a_test_set_of_an_earlier_analysis_in_the_folder_is_not_compared():
    options = {"subjects": TABLE, "outcome": "y", "out": "run", "outer_folds": 2, "folds": 2}
    options |= MODEL | {"direct_permutations": 0, "blend": False, "calibrate": False}
    fsgl_cli.analyze(columns="z?", test_where="split=test", **options)
    result = fsgl_cli.analyze(columns="a?", overwrite=True, **options)
    assert Path("run/predict/scoring.json").exists() and not Path("run/config.yaml").exists()
    found = fsgl_cli.compare_results("run", subjects=TABLE, column="published").metrics
    assert found["n"] == N
    assert found["first"]["error_removed"] == pytest.approx(
        result.metrics["result"]["error_removed"]
    )

    fsgl_cli.analyze(columns="a?", overwrite=True, **options | {"outcome": ["y", "age"]})
    for use in (
        lambda: fsgl_cli.compare_results("run", subjects=TABLE, column="published"),
        lambda: fsgl_cli.export("run", "shared"),
        lambda: fsgl_cli.plot("run"),
    ):
        with pytest.raises(InputError, match=r"one (of|outcome's folder)"):
            use()


def test_a_signature_is_compared_by_r_under_the_models_covariates():
    maps = np.zeros((N, 16))
    maps[:, :3] = TABLE[["b0", "b1", "b2"]]
    write_study(maps + 1, y=TABLE.y)
    save("weights.nii.gz", 100 * np.eye(16)[0].reshape(4, 4, 1))
    fsgl(
        "predict --weights weights.nii.gz --subjects subjects.tsv --images maps.nii.gz",
        *("--outcome", "y", "--out", "signature"),
    )
    result = evaluated("a", covariates="age")
    found = fsgl_cli.compare_results("signature", result).metrics

    def given_age(values):
        return values - np.polyval(np.polyfit(TABLE.age, values, 1), TABLE.age)

    r = stats.pearsonr(given_age(TABLE.b0), given_age(TABLE.y))[0]
    assert found["difference"] is None
    assert found["score_difference"] == pytest.approx(r - result.metrics["result"]["value"])


def test_of_two_analyses_the_test_sets_are_compared_with_the_cautions_of_training():
    table = TABLE.copy()
    table.loc[:9, ["a0", "a1", "a2"]] = table.loc[10:19, ["a0", "a1", "a2"]].to_numpy()
    options = {"outer_folds": 2, "folds": 2, "blend": False, "calibrate": False, **MODEL}
    first = fsgl_cli.analyze(
        subjects=table,
        columns="a?",
        outcome="y",
        test_where="split=test",
        direct_permutations=0,
        out="first",
        **options,
    )
    in_test = fsgl_cli.compare_results("first", predicted("b"))
    assert in_test.summary.startswith("In a test set of 39")
    assert "for 'first', 20 subjects have the same map as another" in in_test.summary
    assert fsgl_cli.compare_results(first, evaluated("b", TABLE[:51])).metrics["n"] == 51


def test_training_subjects_are_left_out_even_if_both_predicted_them(b):
    assert fsgl_cli.compare_results(predicted("a", where=None), b).metrics["n"] == 39


def test_known_sites_are_not_compared_with_new_ones():
    known = evaluated("a", site="site")
    with pytest.raises(InputError, match="with sites that are new to the model"):
        fsgl_cli.compare_results(known, evaluated("a", site="site", new_sites=True))


def test_the_better_model_without_maps_serves_both(a):
    other = evaluated("b", random_seed=1)
    references = [each.metrics["baselines"]["mean"]["mse"] for each in (a, other)]
    assert references[0] != pytest.approx(references[1])
    found = fsgl_cli.compare_results(a, other).metrics
    expected = removed(TABLE.y, a.predictions.predicted, N * min(references))
    assert found["first"]["error_removed"] == pytest.approx(expected)
