"""Several outcomes in one `analyze`: each as if alone, and corrected together."""

import shutil
from functools import partial
from pathlib import Path

import numpy as np
import pytest

import fsgl_cli
from fsgl_cli.commands import several_outcomes
from fsgl_cli.inference import outer_folds
from fsgl_cli.io.tables.reading import read_table
from fsgl_cli.options.commands import Analyze
from fsgl_cli.options.declare import Given, build
from fsgl_cli.pipeline import outcome_settings
from fsgl_cli.study import maps
from tests.helpers import contents, fsgl, record, refused, tsv, write_study, write_tsv

QUICK = "--pair 0.5,0.8 --n-lambdas 3 --folds 2 --outer-folds 2 --no-blend --no-calibrate"
ANALYZE = f"analyze --subjects subjects.tsv --images maps.nii.gz --n-groups 3 {QUICK}"
WITHOUT_REGIONS = f"{ANALYZE} --method stability --permutations 0 --direct-permutations 199"


@pytest.fixture
def table(normal):
    X = normal((48, 32))
    X[:, :4] += 2 * normal((48, 1))
    score = (X[:, :4].mean(axis=1) + 0.3 * normal(48)).round(2)
    noise = normal(48).round(2)
    return write_study(
        X,
        score=score,
        twice=2 * score,
        noise=noise,
        gaps=np.where(np.arange(48) < 6, np.nan, score),
        dx=np.where(score + normal(48) > 0, "ill", "well"),
        sex=np.resize(["F", "M"], 48),
        grade=np.digitize(score, (-1, 0, 1)),
        age=normal(48).round(2),
        flat=1,
    )


def each_outcome(**given):
    given = {"subjects": "subjects.tsv", "out": "out"} | given
    settings = {key: Given(raw, Path.cwd(), f"--{key}") for key, raw in given.items()}
    request = outcome_settings.OutcomeRequest(settings, partial(build, Analyze, where="analyze"))
    table = read_table(Path("subjects.tsv"))
    names = outcome_settings.outcome_names(request, table)
    outcomes = outcome_settings.each_outcome(request, names, table)
    return {options.outcome: options for options, _ in outcomes}


def test_each_outcome_gets_what_it_would_get_alone_and_maps_are_read_once(table, monkeypatch):
    reads = []
    read_matrix = maps.read_matrix
    monkeypatch.setattr(maps, "read_matrix", lambda *a: reads.append(a) or read_matrix(*a))
    command = f"{ANALYZE} --direct-permutations 99 --covariates age --test-fraction 0.27"
    fsgl(command, "--outcome=gaps,dx", "--positive=ill", "--out=all")
    # The groups' reading serves every outcome whose training subjects it holds.
    n_training = record("all/cluster-groups/groups.nii.gz.json")["details"]["n_subjects"]
    assert [n_subjects for _, _, n_subjects, *_ in reads].count(n_training) == 1

    given = "--mask=all/make-mask/mask.nii.gz", "--groups=all/cluster-groups/groups.nii.gz"
    rows = tsv("all/outcomes.tsv").set_index("outcome")
    for name, more in {"gaps": [], "dx": ["--positive=ill"]}.items():
        fsgl(command, *given, f"--outcome={name}", *more, f"--out={name}")
        for step in ("fit", "predict", "evaluate", "localize"):
            assert contents(f"all/{name}/{step}") == contents(f"{name}/{step}")
        tested = record(f"{name}/predict/metrics.json")
        assert rows.n[name] == tested["n"]
        assert rows.error_removed[name] == pytest.approx(tested["result"]["error_removed"])
        assert [rows.low[name], rows.high[name]] == pytest.approx(tested["result"]["interval"])
        assert rows.p[name] == record(f"{name}/evaluate/metrics.json")["association_p"]
        assert "one of several outcomes" in Path(f"all/{name}/report.html").read_text()
        assert "one of several outcomes" not in Path(f"{name}/report.html").read_text()
    assert not Path("dx/outcomes.tsv").exists()
    assert "by Holm's step-down method" in Path("all/methods.txt").read_text()


def test_outcomes_of_the_same_subjects_share_their_prepared_folds(normal, monkeypatch):
    X = normal((110, 16))
    score = X[:, 0] + normal(110)
    write_study(X, a=score, b=np.exp(score + normal(110)), age=normal(110))
    prepared = []
    prepare = outer_folds._prepare_outer_fold
    monkeypatch.setattr(
        outer_folds, "_prepare_outer_fold", lambda *a: prepared.append(a) or prepare(*a)
    )
    command = f"{ANALYZE} --mask mask.nii.gz --n-groups 0 --covariates age --calibrate"
    command += " --n-lambdas 20"  # enough for the quick search, whose folds ignore the outcome
    fsgl(command, "--direct-permutations=0", "--outcome=a,b", "--transform=b=rank", "--out=all")
    assert len(prepared) == 2  # outer folds
    fsgl(command, "--direct-permutations=0", "--outcome=b", "--transform=rank", "--out=b")
    assert contents("all/b/evaluate") == contents("b/evaluate")


def test_a_failure_is_counted_and_finished_outcomes_are_reused(table):
    fsgl(WITHOUT_REGIONS, "--outcome=score,twice", "--out=all")
    rows = tsv("all/outcomes.tsv")
    assert rows.p_corrected.tolist() == rows.p.tolist() == [0.005, 0.005]  # a copy costs nothing
    assert "rearranged the subjects alike" in Path("all/report.html").read_text()
    assert "Up to date" in fsgl(WITHOUT_REGIONS, "--outcome=score,twice", "--out=all")

    made = Path("all/score/evaluate/provenance.json").stat().st_mtime_ns
    output = fsgl(WITHOUT_REGIONS, "--outcome=flat,score", "--out=all", code=2)
    assert Path("all/score/evaluate/provenance.json").stat().st_mtime_ns == made
    rows = tsv("all/outcomes.tsv").set_index("outcome")
    assert rows.verdict.tolist() == ["failed", "yes"]
    assert rows.p_corrected["score"] == 0.01
    assert "is constant" in rows.problem["flat"]
    page = Path("all/report.html").read_text()
    assert 'href="score/report.html"' in page and "flat/report.html" not in page
    for text in (output, page):
        assert "The analysis of flat failed" in text
        assert "twice is from an earlier run" in text


def test_a_gain_in_doubt_leads_only_if_it_passes_the_correction(table):
    write_tsv(table.assign(site=table.score > 0))
    printed = fsgl(WITHOUT_REGIONS, "--outcome=score,noise", "--out=all")
    assert "Of the 2 outcomes, the maps perhaps predicted score." in printed
    assert "The gain for score is in doubt, since the outcome differs by site" in printed
    printed = fsgl(
        WITHOUT_REGIONS, "--outcome=score,noise", "--direct-permutations=19", "--out=few"
    )
    assert "The maps were not shown to predict any of the 2 outcomes." in printed
    assert "The gain for score is in doubt, since no corrected p confirms it." in printed


def test_from_python_a_crash_in_one_outcome_keeps_the_others(table, monkeypatch):
    analyze = several_outcomes.analyze

    def crashing(options, *more):
        if options.outcome == "noise":
            raise MemoryError("no room")
        return analyze(options, *more)

    monkeypatch.setattr(several_outcomes, "analyze", crashing)
    table = table.rename(columns={"score": "a/<b>, c"}).assign(x=table.twice, y=table.age)
    with pytest.warns(fsgl_cli.AnalysisWarning) as warned:
        result = fsgl_cli.analyze(
            subjects=table[["participant_id", "noise", "a/<b>, c", "x", "y"]],
            columns="*",
            outcome=["noise", "a/<b>, c"],
            transform={"a/<b>, c": "rank"},
            direct_permutations=0,
            n_lambdas=3,
            blend=False,
            jobs=1,
            out="all",
        )
    assert any("'noise' failed" in str(warning.message) for warning in warned)
    assert result.outcomes.verdict.tolist() == ["failed", "perhaps"]  # no p confirms it
    own = result["a/<b>, c"]
    assert list(result) == ["noise", "a/<b>, c"] and "noise" in result and "noise" not in own
    assert own.model.info["transform"] and own.model.info["n_voxels"] == 2
    assert own.report.parent.parent == result.report.parent
    page = result.report.read_text()
    assert "<b>" not in page and 'href="a%252F%253Cb%253E%252C%2520c/report.html"' in page
    with pytest.raises(fsgl_cli.InputError, match="no room"):
        result["noise"]
    with pytest.raises(fsgl_cli.InputError, match="several outcomes"):
        result.metrics  # noqa: B018


def test_the_shared_steps_use_everyone_who_has_an_outcome(study):
    table, *_ = study
    table["first"] = table.score.where(table.index < 30)
    table["second"] = table.score.where((table.index >= 10) & (table.index < 38))
    write_tsv(table)
    Path(table.image[39]).unlink()  # this subject has no outcome, and so needs no map
    Path("c.yaml").write_text("subjects: subjects.tsv\noutcome: [first, second]\nn-groups: 3\n")
    fsgl(f"analyze --config c.yaml {QUICK} --direct-permutations 0 --out all")
    assert record("all/cluster-groups/groups.nii.gz.json")["details"]["n_subjects"] == 38
    assert tsv("all/outcomes.tsv").n.tolist() == [30, 28]
    fsgl("run all/second/config.yaml --out again")
    assert tsv("again/evaluate/predictions.tsv").equals(tsv("all/second/evaluate/predictions.tsv"))


def test_a_value_goes_to_the_outcomes_that_it_names_or_suits(table):
    found = each_outcome(
        outcome="score,grade,dx,sex", order="0,1,2,3", transform="rank", positive=["ill", "sex=F"]
    )
    assert {name: (o.order, o.transform, o.positive) for name, o in found.items()} == {
        "score": ((), "rank", None),
        "grade": (("0", "1", "2", "3"), None, None),
        "dx": ((), None, "ill"),
        "sex": ((), None, "F"),
    }
    found = each_outcome(outcome="score,grade,age", loss="logistic", transform="AGE=rank,score=log")
    assert [(o.loss, o.transform) for o in found.values()] == [
        (None, "log"),
        ("logistic", None),
        (None, "rank"),
    ]
    found = each_outcome(outcome="score,age", covariates="age,sex", spline="age")
    assert [o.covariate_columns for o in found.values()] == [("age", "sex", "age"), ("sex",)]


def test_names_with_commas_and_names_that_are_no_folders(table):
    names = ["a,b", "a", "IQ", "iq", "..", "x.", "fit", "Report.html", "con", "v1.total"]
    write_tsv(table.assign(**dict.fromkeys(names, table.score)))
    found = each_outcome(outcome=",".join(names))
    assert list(found) == names
    folders = [options.out.name for options in found.values()]
    assert {options.out.parent for options in found.values()} == {Path("out").absolute()}
    assert len({folder.casefold() for folder in folders}) == len(names)
    assert [name for name in names if name in folders] == ["a", "v1.total"]
    assert not any(folder.startswith(".") or folder.endswith(".") for folder in folders)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--outcome score,noize", "no column 'noize'. Did you mean 'noise'?"),
        ("--outcome score,SCORE", "names the column 'SCORE' twice"),
        ("--outcome score,noise --order 1,2,3", "write --order OUTCOME=VALUE"),
        ("--outcome score,dx --positive sick", "no outcome has two levels of which this is one"),
        ("--outcome score,dx --transform scor=rank", "found 'scor=rank'"),
        ("--outcome dx,flat", "2 problems"),
    ],
)
def test_refusals(table, options, message):
    assert message in refused(f"{ANALYZE} {options}")


def test_only_analyze_takes_several_and_it_never_replaces_its_table(table):
    fit = "fit --subjects subjects.tsv --images maps.nii.gz --mask mask.nii.gz --outcome score,dx"
    assert "only 'fsgl analyze' takes" in refused(fit)
    shutil.copy("subjects.tsv", "outcomes.tsv")
    command = f"{ANALYZE} --subjects outcomes.tsv --outcome score,noise --out . --overwrite"
    assert "outcomes.tsv is an input" in fsgl(command, code=2)
