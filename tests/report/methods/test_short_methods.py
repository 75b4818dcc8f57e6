"""methods.txt is short, and true of the run."""

import ast
from pathlib import Path

import numpy as np
import pytest

from fsgl_cli.report.methods import short_statements
from fsgl_cli.report.methods.short_methods import PARAGRAPHS, short_methods
from fsgl_cli.report.methods.statements import statement
from fsgl_cli.report.results import BlendShares, FinalModel
from fsgl_cli.spaces.volume.space import Volume
from tests.commands.role_studies import BLOCK, MAPS, ROWS
from tests.helpers import fsgl, record, tsv, write_study

ANALYZE = (
    f"analyze {MAPS} --mask mask.nii.gz --pair 1,0.5 --n-lambdas 3 --outer-folds 2 --folds 2 "
    "--n-groups 0"
)


def said(**texts):
    return [statement(name, "{text}", text=text) for name, text in texts.items()]


def text_of(steps):
    return " ".join(each.text for paragraph in short_methods(steps) for each in paragraph)


def test_every_option_at_once_stays_within_350_words(normal):
    signal = normal(240)
    X = normal((240, 32)) + np.outer(signal, BLOCK)
    X[3, 3] = np.nan
    covariates = {f"score of the test number {k}": normal(240) for k in range(4)}
    outcome = "total score on the scale at the first visit"
    y = np.where(ROWS == 0, np.nan, np.exp(signal))
    people = {"person": ROWS // 3, "family": ROWS // 6, "site": ROWS // 6 % 4}
    write_study(X, **{outcome: y}, **covariates, **people, age=normal(240))
    fsgl(
        f"{ANALYZE} --person person --family family --site site --within-person --harmonize site "
        "--spline age --transform rank --adaptive --repeats 2 --test-fraction 0.25 "
        "--direct-permutations 19 --permutations 1 --out all",
        *("--outcome", outcome, "--covariates", ",".join(covariates)),
    )
    methods, references = Path("all/methods.txt").read_text().split("\nReferences\n")
    assert len(methods.split()) <= 350
    for words in ("a blend", "adaptive fused lasso", "ComBat", "each family kept", "30 families"):
        assert words in methods
    assert "fitting each person's own level and the covariates' slopes" in methods
    shares = tsv("all/fit/members.tsv").share
    stated = methods.split("The final blend was ")[1].split("%")[0]
    assert int(stated) == pytest.approx(100 * shares[0], abs=1)
    assert "Biometrics" in references and "Boyd" not in references
    supplement = Path("all/methods_supplement.txt").read_text()
    assert all(words in supplement for words in (*covariates, "duality gap", "Boyd S"))


def test_the_methods_of_a_lesion_study_are_true_of_it(normal):
    is_damaged = normal((240, 32)) > 0.8
    write_study(1.0 * is_damaged, y=is_damaged[:, :8].sum(axis=1) + normal(240), age=normal(240))
    fsgl(
        f"analyze {MAPS} --outer-folds 2 --folds 2 --n-groups 0 --search quick --n-lambdas 6 "
        "--outcome y --covariates age --map-covariates volume --direct-permutations 19 --out all"
    )
    methods = Path("all/methods.txt").read_text()
    for words in (
        "(age and a spline of lesion volume)",
        "non-zero in at least 12 of 240 scans",
        "each subject (for secondary scores, each of 200 random groups)",
        "50% of the blend's weight",
        "19 permutations of the residuals (Freedman and Lane 1983). Single",
    ):
        assert words in methods
    (knots,) = [
        term["knots"]
        for term in record("all/fit/model.json")["covariates"]["terms"]
        if "knots" in term
    ]
    supplement = Path("all/methods_supplement.txt").read_text()
    assert f"gave {len(knots)} knots for lesion volume" in supplement
    assert "4 from 40, 5 from 100 and 7 from 400 subjects" in supplement
    assert "the intercept of its fold's model was first subtracted" in supplement
    r = tsv("all/scores.tsv").set_index("score").value["r"]
    assert r != pytest.approx(record("all/evaluate/metrics.json")["r"])
    assert "lesion volume in ml" in tsv("all/table1.tsv").characteristic.tolist()


def test_the_least_needed_statements_give_way():
    steps = {"fit": said(sample="Subjects. " * 320, mask="Mask. " * 15, tuning="Tuning. " * 15)}
    text = text_of(steps)
    assert "Tuning." in text and "Mask." not in text and len(text.split()) <= 350


def test_steps_with_other_settings_are_not_mixed():
    fit = said(sample="40 people.", model="A lasso.")
    same = text_of({"evaluate": fit, "fit": fit})
    other = text_of({"evaluate": [*fit, *said(calibration="A curve.")], "fit": fit})
    assert "other settings" not in same
    assert "other settings" in other and "A curve." not in other


def test_every_statement_has_a_place():
    calls = ast.walk(ast.parse(Path(short_statements.__file__).read_text()))
    names = {
        call.args[0].value
        for call in calls
        if isinstance(call, ast.Call) and getattr(call.func, "id", "") == "_said"
    }
    assert "model" in names and names <= {name for names in PARAGRAPHS for name in names}


@pytest.mark.parametrize(
    ("n_selected", "all_are_empty", "words"),
    [
        (12, False, "the best of which selected 12 voxels"),
        (0, False, "the best of which was empty"),
        (0, True, "which were empty (no voxels selected), so only the ridges predicted"),
    ],
)
def test_a_blend_gives_its_shares_and_says_if_it_is_empty(n_selected, all_are_empty, words):
    blend = BlendShares(1 / 6, 2 / 3, 4, all_are_empty)
    model = FinalModel("y", None, Volume.words, 90, n_selected, 1, 1.0, 0.5, 2.0, True, 0.0, blend)
    text = short_statements.final_model(model).text
    assert "17% ridge, 66% weighted ridge and 17% sparse fits" in text and words in text
