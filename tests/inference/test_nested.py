from dataclasses import replace

import numpy as np
import pytest

from fsgl_cli.design.grouping import Grouping
from fsgl_cli.design.study_design import StudyDesign
from fsgl_cli.inference.nested import cross_validate_nested
from fsgl_cli.inference.null import PermutationNull
from fsgl_cli.inference.outer_folds import NestedCV, NestedFolds, OuterFold, nested_task
from fsgl_cli.model.covariates import Covariate
from fsgl_cli.model.dataset import Dataset
from fsgl_cli.model.levels import Levels
from fsgl_cli.model.outcomes import Continuous, SeveralClasses, TwoClasses
from fsgl_cli.model.preparation.step import PreparationOptions
from fsgl_cli.model.spec import Method, ModelSpec
from fsgl_cli.tasks import in_process
from tests.oracle import make_case


@pytest.mark.parametrize(
    ("n_classes", "scope", "blend"),
    [(0, "fold", True), (0, "training-set", False), (2, "fold", False), (3, "fold", True)],
)
def test_held_out_outcomes_do_not_touch_their_predictions(n_classes, scope, blend):
    case, rng = make_case(1, n=45), np.random.default_rng(0)
    kind, other = Continuous(), 1 - case.y
    if n_classes:
        kind = TwoClasses() if n_classes == 2 else SeveralClasses(Levels("y", ("a", "b", "c")))
        case = replace(case, y=1.0 * (np.argsort(np.argsort(case.y)) * n_classes // 45))
        other = (case.y + 1) % n_classes
    data = Dataset(
        case.X,
        case.y,
        np.arange(45),
        kind,
        (Covariate("age", rng.random(45)),),
        StudyDesign.of(
            folds=Grouping("fold", np.arange(45) % 3),
            harmonized=Grouping("site", np.resize(["a", "b"], 45)),
        ),
    )
    data = replace(data, groups=case.groups, edges=case.edges)
    methods = (Method("fsgl", 0.2, 0.8, True), Method("fsgl", 1, 1, True))
    spec = ModelSpec(
        methods,
        n_lams=3,
        adaptive_scope=scope,
        preparation=PreparationOptions(remove_covariates=not n_classes),
        search="staged",
        blend=blend,
        calibrate=True,
    )
    fold, diagnosis = np.arange(45) % 3, (rng.random(45) > 0.5) * 1.0
    nested = NestedCV(
        data,
        spec,
        NestedFolds(3, 2, 0),
        PermutationNull.of(data),
        diagnosis if n_classes < 3 else None,
        threshold="balanced" if n_classes else None,
    )
    changed = replace(
        nested,
        data=replace(data, y=np.where(fold == 0, other, case.y)),
        case=np.where(fold == 0, 1 - diagnosis, diagnosis) if n_classes < 3 else None,
    )
    before, after = (
        nested_task(nested, OuterFold(0, 0, 0)),
        nested_task(changed, OuterFold(0, 0, 0)),
    )
    for name in (
        *["predicted", "ridge", "no_images", "lam", "limits", "cut"],
        *["called"] * (n_classes < 3),
    ):
        assert np.array_equal(before[name], after[name], equal_nan=True), name
    assert not np.array_equal(
        nested_task(nested, OuterFold(0, 0, 1))["predicted"],
        nested_task(changed, OuterFold(0, 0, 1))["predicted"],
    )


def test_noise_gives_r2_near_zero():
    r2 = []
    for seed in range(5):
        rng = np.random.default_rng(seed)
        data = Dataset(rng.standard_normal((60, 300)), rng.standard_normal(60), np.arange(60))
        nested = NestedCV(
            data,
            ModelSpec((Method("fsgl", 1, 1, True),), n_lams=5),
            NestedFolds(4, 3, seed),
            PermutationNull.of(data),
        )
        found = cross_validate_nested(nested, 0, in_process).pooled[0]
        r2.append(Continuous().scores(found.predicted, found.observed)["r2"])
    assert -0.2 < np.mean(r2) < 0.03
