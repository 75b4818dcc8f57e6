"""The Python functions give the commands' results, from files or from memory."""

import inspect
import pickle
import warnings
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from nilearn import datasets, surface

import fsgl_cli
from fsgl_cli import AnalysisWarning, InputError
from fsgl_cli.api.signatures import keywords_module
from fsgl_cli.options.commands import Evaluate
from fsgl_cli.options.declare import entries
from tests.helpers import AFFINE, DATA, ROOT, contents, fsgl, load, record, tsv, write_tsv

OPTIONS = {
    "outcome": "score",
    "pair": [(0.2, 0.8)],
    "n_lambdas": 4,
    "folds": 3,
    "jobs": 1,
    "quiet": True,
}
TYPED = f"{DATA} --groups groups.nii.gz --pair 0.2,0.8 --n-lambdas 4 --folds 3"


@pytest.fixture
def given(study):
    table, maps, mask, groups = study
    return {
        "subjects": table.drop(columns="image"),
        "images": [nib.Nifti1Image(each, AFFINE) for each in maps],
        "mask": nib.Nifti1Image(mask.astype(np.uint8), AFFINE),
        "groups": nib.Nifti1Image(groups.astype(np.int16), AFFINE),
    } | OPTIONS


def data_of(given):
    return {key: given[key] for key in ("subjects", "images", "jobs", "quiet")}


def everything_here():
    return sorted(Path().rglob("*"))


def test_fit_and_predict_give_the_commands_files_and_write_nothing(given):
    design = "--covariates age --site site --blend --bootstrap 2 --test-where split=test"
    fsgl(f"fit {TYPED} {design} --out m")
    printed = fsgl("predict --subjects subjects.tsv --model m --where split=test --quiet --out p")
    before = everything_here()
    model = fsgl_cli.fit(
        **given, covariates=["age"], site="site", blend=True, bootstrap=2, test_where="split=test"
    )
    found = model.predict(**data_of(given), where="split=test")
    assert printed.startswith(found.summary) and found.summary in repr(found)
    assert everything_here() == before
    assert found.metrics == record("p/metrics.json") and model.info == record("m/model.json")
    pd.testing.assert_frame_equal(found.predictions, tsv("p/predictions.tsv"))
    pd.testing.assert_frame_equal(model.tables["cv"], tsv("m/cv.tsv"))
    for stem in ("coef", "weights", "pattern", "mask", "sparse_coef", "selection_frequency"):
        image = getattr(model, f"{stem}_img")
        assert np.array_equal(image.get_fdata(), load(f"m/{stem}.nii.gz"))
        assert np.array_equal(image.affine, AFFINE)
    assert contents(found.save("again")) == contents("p")


def test_evaluate_and_localize_give_the_commands_results(given):
    fsgl(f"evaluate {TYPED} --family family --outer-folds 2 --out e")
    fsgl(f"localize {DATA} --permutations 19 --out l")
    found = fsgl_cli.evaluate(**given | {"jobs": 2}, family="family", outer_folds=2)
    assert found.metrics == record("e/metrics.json")
    pd.testing.assert_frame_equal(found.predictions, tsv("e/predictions.tsv"))
    where = fsgl_cli.localize(
        **data_of(given), mask=given["mask"], outcome="score", permutations=19
    )
    pd.testing.assert_frame_equal(where.regions, tsv("l/regions.tsv"))
    assert len(where.regions) and where.metrics == record("l/metrics.json")
    for stem in ("regions", "related", "association", "association_logp", "probability"):
        image = getattr(where, f"{stem}_img")
        assert np.array_equal(image.get_fdata(), load(f"l/{stem}.nii.gz"))


def test_a_model_saved_from_either_side_is_read_by_the_other(given):
    model = fsgl_cli.fit(**given, covariates="age", where="split=train", out="python")
    fsgl(f"fit {TYPED} --covariates age --where split=train --out shell")
    fsgl("predict --subjects subjects.tsv --model python --where split=test --out p")
    opened = fsgl_cli.load("shell")
    opened.save("copy")
    assert contents("copy") == contents("shell") and not Path("python/config.yaml").exists()
    for each in (model, opened, fsgl_cli.load("copy"), pickle.loads(pickle.dumps(model))):
        found = each.predict(**data_of(given), where="split=test").predictions
        pd.testing.assert_frame_equal(found, tsv("p/predictions.tsv"))
        assert np.array_equal(each.pattern_img.get_fdata(), load("shell/pattern.nii.gz"))
        assert each.summary == model.summary and len(each.clusters)
    with pytest.raises(InputError, match="overwrite"):
        fsgl_cli.fit(**given, out="shell")
    assert model.save("shell", overwrite=True) == Path("shell").resolve()


@pytest.mark.parametrize(
    "name", ["v1/regression", "v2/volumes/blended_classes", "v2/surfaces/cifti"]
)
def test_released_models_load_and_show_themselves(name):
    model = fsgl_cli.load(ROOT / "tests/stored" / name)
    assert model.info["outcome"] in model._repr_html_() and model.pattern_img is None
    assert np.asarray(model.coef_img.dataobj).any()
    assert fsgl_cli.load(model.save("copy")).info == model.info


def test_every_way_to_give_images_gives_one_model(given, study):
    table, maps = study[:2]
    stack = nib.Nifti1Image(np.moveaxis(maps, 0, 3), AFFINE)
    flip = np.array([[-1, 0, 0, maps.shape[1] - 1], [0, 1, 0, 0], [0, 0, 1, 0], [0, 0, 0, 1]])
    ways = [
        stack,
        [stack],
        table.image,
        [Path(path) for path in table.image],
        (nib.load(path) for path in table.image),
        "maps/{participant_id}.nii.gz",
        ["only=maps/{participant_id}.nii.gz"],
        {"only": stack},
        [nib.MGHImage(each[::-1], AFFINE @ flip) for each in maps],
    ]
    fixed = given | {"lambda_": 5, "where": ["site!=B"]}
    expected = fsgl_cli.fit(**fixed).coef_img.get_fdata()
    for images in ways:
        assert np.array_equal(
            fsgl_cli.fit(**fixed | {"images": images}).coef_img.get_fdata(), expected
        )
    assert list(fsgl_cli.fit(**fixed | {"images": {"a": stack, "b": table.image}}).coef_img) == [
        "a",
        "b",
    ]


def test_an_image_on_disk_keeps_its_scaling(given, study):
    stack = nib.Nifti1Image(np.moveaxis(study[1], 0, 3), AFFINE, dtype=np.int16)
    nib.save(stack, "scaled.nii")
    weights = [
        fsgl_cli.fit(**given | {"images": images, "lambda_": 5}).weights_img.get_fdata()
        for images in ("scaled.nii", nib.load("scaled.nii"))
    ]
    assert np.array_equal(*weights) and nib.load("scaled.nii").dataobj.slope != 1


def test_a_frames_index_gaps_and_categories_mean_what_they_do_in_pandas(given):
    frame = given["subjects"].assign(code=np.arange(40) % 3, ill=np.arange(40) % 2 == 0)
    frame.loc[3, "age"] = np.nan
    write_tsv(frame.assign(image=tsv("subjects.tsv").image))
    coded = "--covariates age,code --categorical code --outer-folds 4"
    fsgl(f"evaluate {TYPED} --outcome ill --loss logistic {coded} --out e")
    frame = frame.astype({"code": "category", "age": "Float64"}).set_index("participant_id")
    given |= {"subjects": frame.rename_axis("who"), "outcome": "ill", "loss": "logistic"}
    with pytest.warns(AnalysisWarning) as caught:
        found = fsgl_cli.evaluate(**given, covariates=("age", "code"), outer_folds=4)
    assert "no value for 'age': 004" in str(caught[0].message) and caught[0].filename == __file__
    assert found.warnings == [str(warning.message) for warning in caught]
    assert found.metrics == record("e/metrics.json")
    assert found.predictions.observed.tolist() == frame.ill.drop("004").tolist()


def test_several_classes_lie_along_the_images_last_axis(given):
    fsgl(f"fit {TYPED} --outcome site --loss logistic --lambda 1 --out m")
    model = fsgl_cli.fit(**given | {"outcome": "site"}, loss="logistic", lambda_=1)
    assert model.classes == list("ABC")
    assert np.array_equal(model.coef_img.get_fdata()[..., 1], load("m/coef_B.nii.gz"))


def test_surface_images_give_what_their_files_give():
    rng, mesh = np.random.default_rng(0), datasets.load_fsaverage()["pial"]
    values = rng.standard_normal((2, 10242, 20)).astype(np.float32)
    inside = np.arange(10242) < np.array([[300], [100]])
    frame = pd.DataFrame({"participant_id": range(20), "y": values[0, :9].sum(axis=0)})
    for side, own, kept in zip("LR", values, inside, strict=True):
        for name, maps in (("maps", own.T), ("mask", [kept.astype(np.float32)])):
            arrays = [nib.gifti.GiftiDataArray(each) for each in maps]
            nib.save(nib.GiftiImage(darrays=arrays), f"{name}_{side}.func.gii")
    write_tsv(frame)
    files = "--subjects subjects.tsv --images maps_{hemi}.func.gii"
    on_mesh = "--mask mask_{hemi}.func.gii --mesh fsaverage5"
    fsgl(f"fit {files} {on_mesh} --outcome y --pair 1,0.8 --lambda 9 --out m")

    def image(data):
        return surface.SurfaceImage(mesh, dict(zip(("left", "right"), data, strict=True)))

    each = [image(values[..., k]) for k in range(20)]
    for images in (each, image(values)):
        model = fsgl_cli.fit(
            subjects=frame,
            images=images,
            mask=image(inside),
            outcome="y",
            pair=(1, 0.8),
            lambda_=9,
            quiet=True,
        )
        coef = model.coef_img.data.parts["left"]
        assert coef.any() and coef == pytest.approx(nib.load("m/coef_hemi-L.func.gii").agg_data())
        pd.testing.assert_frame_equal(model.clusters, tsv("m/clusters.tsv"))
    fsgl(f"predict {files} --model {model.save('python')} --out p")
    with pytest.warns(AnalysisWarning, match="training subject"):
        found = fsgl_cli.load("m").predict(subjects=frame, images=each, quiet=True)
    assert found.predictions.predicted.tolist() == pytest.approx(
        tsv("p/predictions.tsv").predicted.tolist()
    )


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"covariate": "age"}, "no keyword 'covariate'. Did you mean 'covariates'"),
        ({"outcome": None}, "needs --outcome"),
        ({"outcome": "scor"}, "<subjects>: no column 'scor'"),
        ({"n_lambdas": 0}, "n_lambdas: found '0'"),
        ({"subjects": {"score": [1]}}, "expected a DataFrame or a path"),
        ({"images": np.zeros((40, 5))}, "an array of numbers"),
        ({"images": []}, "the list is empty"),
        ({"images": ["maps/001.nii.gz"] * 39}, "39 images, but <subjects> has 40 rows"),
        ({"images": [None] * 40}, r"images\[0\]: expected a path"),
        ({"mask": np.ones((7, 6, 5))}, "mask: expected a path, a nibabel volume"),
        ({"mask": nib.Nifti1Image(np.zeros((7, 6, 5)), AFFINE)}, "<mask>: every voxel is zero"),
        ({"mesh": "fsaverage5"}, "a volume, but this analysis is on a surface"),
    ],
)
def test_bad_input_raises_one_exception_that_names_it(given, change, message):
    with pytest.raises(InputError, match=message):
        fsgl_cli.fit(**given | change)


@pytest.mark.figures
def test_progress_and_the_display_in_a_notebook(given, capsys):
    frame = given["subjects"].rename(columns={"score": "<b>"})
    with warnings.catch_warnings(action="ignore"):
        found = fsgl_cli.evaluate(
            **given | {"subjects": frame, "outcome": "<b>", "quiet": False}, outer_folds=2
        )
    assert "Outer folds: 2/2" in capsys.readouterr().err
    html = found._repr_html_()
    assert html.startswith("<p>In 40 subjects") and "&lt;b&gt;" in html and "<b>" not in html
    assert "data:image/png;base64,iVBOR" in html


def test_signatures_docstrings_and_types_follow_the_declared_options():
    declared = {entry.attribute for entry in entries(Evaluate).values()} - {"shard"}
    parameters = inspect.signature(fsgl_cli.evaluate).parameters
    assert set(parameters) == declared and parameters["n_lambdas"].default == 30
    assert all(f"\n{name} : " in fsgl_cli.evaluate.__doc__ for name in declared)
    assert "--" not in fsgl_cli.evaluate.__doc__.replace("---", "").replace("\n-\n", "")
    assert (ROOT / "fsgl_cli/api/keywords.py").read_text() == keywords_module(), "run `make docs`"
