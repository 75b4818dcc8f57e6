"""`plot` draws what a result's folder holds, in its place and at the size that was asked for."""

import json
import os
import shutil
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.image import BboxImage, imread
from sklearn.metrics import roc_auc_score

import fsgl_cli
from fsgl_cli import figures
from fsgl_cli.spaces.volume.painter import Anatomy
from tests.helpers import ROOT, fsgl, load, make_study, record, tsv, write_tsv

STORED = ROOT / "tests" / "stored"
OLDER_MODELS = [
    "v1/classifier",
    "v2/volumes/blended_classes",
    "v2/surfaces/gifti",
    "v2/surfaces/cifti",
    "v3-regions/connectome",
    "v3-regions/columns",
]


@pytest.fixture(scope="module")
def result(tmp_path_factory):
    """The folder of an analysis with a test set, whose inputs are gone."""
    folder = tmp_path_factory.mktemp("plot")
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder)
        patch.setattr(figures, "_draw", lambda *args: {"png": b"", "pdf": b""})
        patch.setattr(Anatomy, "picture", lambda *args: {"png": b""})
        patch.setattr(Anatomy, "viewer", lambda *args: "")
        os.mkdir("study")
        patch.chdir("study")
        make_study(80)
        fsgl(
            "analyze --subjects subjects.tsv --outcome score --site site --diagnosis dx --positive "
            "ill --mask mask.nii.gz --groups groups.nii.gz --pair 0.2,0.8 --n-lambdas 3 --folds 2 "
            "--outer-folds 2 --direct-permutations 99 --test-where split=test --out made"
        )
        shutil.move("made", folder / "result")
    shutil.rmtree(folder / "study")
    return folder / "result"


def slices_in(figure):
    return [each.get_array().astype(int) for each in figure.artists if isinstance(each, BboxImage)]


def is_coloured(pixels):
    return np.ptp(pixels, axis=-1) > 8


def words_in(svg):
    return [each.text for each in ElementTree.parse(svg).iter("{http://www.w3.org/2000/svg}text")]


def test_each_type_of_file_has_its_size_and_keeps_its_text(result):
    command = f"plot {result} --slices 40,43 --width 127 --height 50.8 --dpi 100 --out"
    assert "related to score at a corrected p of 0.05" in fsgl(f"{command} a.png")
    assert imread("a.png").shape[:2] == (200, 500)
    fsgl(f"{command} a.svg")
    assert {"Related to score", "z = 40", "z = 43", "L", "R", "t"} <= set(words_in("a.svg"))
    fsgl(f"{command} a.pdf")
    pdf = Path("a.pdf").read_bytes()
    assert b"/MediaBox [ 0 0 360 144 ]" in pdf and b"/FontFile2" in pdf and b"/Type3" not in pdf
    assert b"/SMask" not in pdf  # whose edges some readers draw as grey lines
    assert "Up to date" in fsgl(f"{command} a.pdf")
    assert "Add --overwrite" in fsgl(f"{command} a.pdf --map coef", code=2)
    assert Path("a.pdf").read_bytes() == pdf


def test_captions_name_the_covariates_and_leave_advice_to_the_terminal(result):
    assert "give --background" in fsgl(f"plot {result} --dpi 50 --out a.png")
    (caption,) = record("a.png.json")["summary"]
    assert "effects of site were first removed" in caption and "--" not in caption
    assert "allows for site." in fsgl_cli.plot(result, map="coef", dpi=50).get_label()
    assert "part predicted from site" in fsgl_cli.plot(result, map="scatter").get_label()


def test_the_colour_bar_is_white_where_no_t_is_related(result):
    t = load(result / "localize/association.nii.gz")
    least = np.abs(t[load(result / "localize/related.nii.gz") != 0]).min()
    bar = fsgl_cli.plot(result, dpi=50).axes[0].collections[-1]
    below, above = bar.to_rgba(np.array([0.95, 1.05]) * least)
    assert below.min() == 1 and above.min() < 0.9


@pytest.mark.parametrize("axis", "xyz")
def test_a_slice_shows_the_voxels_above_the_threshold_where_they_lie(result, axis):
    t = load(result / "localize/association.nii.gz")
    voxel = np.unravel_index(t.argmax(), t.shape)
    place = np.array([-20, -30, 40]) + np.multiply(voxel, [-3, 3, 3])
    across = "xyz".index(axis)
    options = {"map": "association", "threshold": t.max() - 1e-4, "axis": axis, "dpi": 100}
    figure = fsgl_cli.plot(result, slices=[place[across], place[across] + 3], **options)
    through, beside = slices_in(figure)
    rows, columns = np.nonzero(is_coloured(through))
    low, high = np.delete([[-80, -112, -74], [80, 80, 86]], across, axis=1)  # the template's box
    shares = [(columns.mean() + 0.5) / through.shape[1], 1 - (rows.mean() + 0.5) / len(through)]
    np.testing.assert_allclose(low + shares * (high - low), np.delete(place, across), atol=1)
    assert not is_coloured(beside).any()


def test_a_dense_map_fades_unless_there_is_a_threshold(result):
    assert np.count_nonzero(load(result / "localize/association.nii.gz")) > 190

    def painted(**options):
        figure = fsgl_cli.plot(result, map="association", slices=[40, 43], dpi=60, **options)
        return np.sum(is_coloured(np.array(slices_in(figure))))

    assert 0 < painted() < 0.5 * painted(threshold=0)


def test_a_range_of_one_sign_hides_the_other(result):
    figure = fsgl_cli.plot(result, map="association", threshold=0, range=(0, 2), dpi=60)
    red, _, blue = np.array(slices_in(figure)).T
    assert (red > blue).any() and not (blue > red).any()
    assert "Negative values are hidden" in figure.get_label()


@pytest.mark.parametrize(("folder", "title"), [(".", "Test set"), ("evaluate", "Cross-validation")])
def test_the_scatter_has_each_sites_own_predictions(result, folder, title):
    figure = fsgl_cli.plot(result / folder, map="scatter")
    assert figure.get_suptitle() == title
    table = tsv(result / ("predict" if folder == "." else folder) / "predictions.tsv")
    site = np.array(["A", "B", "C"])[(table.participant_id.astype(int) - 1) % 3]
    for name in "ABC":
        lines = [line for line in figure.axes[0].lines if line.get_label() == name]
        drawn = np.concatenate([line.get_ydata() for line in lines])
        expected = table.predicted_adjusted[site == name]
        np.testing.assert_allclose(np.sort(drawn), np.sort(expected - expected.mean()), atol=1e-4)


def test_the_roc_curve_has_the_area_of_the_predictions(study):
    fsgl(
        "evaluate --subjects subjects.tsv --outcome dx --loss logistic --positive ill --mask "
        "mask.nii.gz --pair 1,1 --lambda 2 --outer-folds 2 --direct-permutations 0 --out classes"
    )
    _, curve = fsgl_cli.plot("classes", map="roc").axes[0].lines
    table = tsv("classes/predictions.tsv")
    area = np.trapezoid(curve.get_ydata(), curve.get_xdata())
    assert area == pytest.approx(roc_auc_score(table.observed == "ill", table.probability))


def test_what_comes_from_training_is_labelled_beside_a_test_set(result):
    label = "From the training subjects, not the test set. The direct test of association"
    assert label in (result / "report.html").read_text()
    assert label not in (result / "evaluate/report.html").read_text()


def test_a_connectomes_caption_names_only_the_panels_that_are_drawn():
    for name, n_matrices in (("mask", 1), ("coef", 2)):
        figure = fsgl_cli.plot(STORED / "v3-regions/connectome", map=name, dpi=60)
        assert sum(bool(axes.images) for axes in figure.axes) == n_matrices
        assert ("second panel" in figure.get_label()) == (n_matrices == 2)


@pytest.mark.parametrize("model", OLDER_MODELS)
def test_models_of_earlier_releases_are_drawn_within_a_single_column(model):
    figure = fsgl_cli.plot(STORED / model, width=89, dpi=60)
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    assert is_coloured(np.asarray(canvas.buffer_rgba())[:, :160, :3].astype(int)).any()
    everything = figure.get_tightbbox()
    assert min(everything.x0, everything.y0) > -0.02
    assert np.all(everything.max < figure.get_size_inches() + 0.02)


def test_one_class_can_be_chosen():
    figure = fsgl_cli.plot(STORED / OLDER_MODELS[1], only="mid", title=False, dpi=60)
    assert {"low", "mid", "high"} & {text.get_text() for text in figure.texts} == {"mid"}


def test_columns_go_on_their_atlas_while_it_is_there(study):
    table, maps, mask, groups = study
    labels = np.unique(groups[mask])
    means = {f"r{label}": maps[:, groups == label].mean(axis=1) for label in labels}
    write_tsv(table.assign(**means))
    write_tsv(pd.DataFrame({"name": list(means), "label": labels}), "regions.tsv")
    fsgl(
        "fit --subjects subjects.tsv --columns r* --regions regions.tsv --atlas groups.nii.gz "
        "--outcome score --pair 1,1 --lambda 2 --out model"
    )
    assert is_coloured(np.array(slices_in(fsgl_cli.plot("model", dpi=60)))).any()
    Path("groups.nii.gz").unlink()
    with pytest.warns(fsgl_cli.AnalysisWarning, match="drawn as bars"):
        bars = fsgl_cli.plot("model").axes[0].patches
    coef = tsv("model/coef.tsv").iloc[:, 1]
    assert sorted(bar.get_width() for bar in bars) == pytest.approx(sorted(coef[coef != 0]))


def test_a_run_is_drawn_from_its_own_steps_and_missing_files_are_named(result):
    shutil.copytree(result, "copy")
    provenance = record("copy/provenance.json")
    del provenance["details"]["steps"]["predict"]  # as if an earlier run had left that folder
    Path("copy/provenance.json").write_text(json.dumps(provenance))
    assert fsgl_cli.plot("copy", map="roc").get_suptitle() == "Cross-validation"
    Path("copy/evaluate/figures/predictions.json").write_text("{}")
    assert "predictions.json: incomplete" in fsgl("plot copy --map roc --out a.png", code=2)
    shutil.rmtree("copy/localize/figures/space")
    assert "Run 'fsgl localize' again" in fsgl("plot copy --out a.png", code=2)


def test_a_config_gives_a_style_but_not_the_options_of_its_analysis(result):
    Path("c.yaml").write_text("out: results\nthreshold: 0.9\nplot: {map: coef, width: 100}\n")
    fsgl(f"plot {result} --config c.yaml --dpi 50 --out a.png")
    settings = record("a.png.json")["settings"]
    assert (settings["map"], settings["width"]) == ("coef", 100) and "threshold" not in settings


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (" --out a.jpg", "must end in .pdf, .svg or .png"),
        ("/absent", "no such folder"),
        ("/fit/figures", "holds no result"),
        ("/fit --map predictions", "comes from predict or evaluate"),
        (" --map selection_frequency", "it has coef, sparse_coef"),
        (" --map roc --slices 4", "Leave out --slices"),
        (" --slices 500", "lies outside the image"),
        (" --range 3,1", "the lower one first"),
        (" --colours viridi", "viridis"),
        (" --only ill", "leave out --only"),
        (" --width 1000 --dpi 1200", "Lower --dpi"),
        (" --width 40 --height 20", "Give --height"),
    ],
)
def test_bad_choices_are_refused(result, arguments, message):
    out = "" if "--out" in arguments else " --out a.png"
    assert message in fsgl(f"plot {result}{arguments}{out}", code=2)
    assert not list(Path().iterdir())
