"""Surface files as CAT12, FreeSurfer and Workbench lay them out give the plain files' fit."""

from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from nibabel import cifti2, gifti

from fsgl_cli.io.surfaces.meshes import read_meshes
from tests import surfaces as s
from tests.helpers import fsgl, methods_of, refused, tsv, write_tsv

FIT = "fit --subjects subjects.tsv --outcome score --pair 1,0.5 --lambda 8 --mesh {hemi}.surf.gii"
PLAIN = "maps/{participant_id}_{hemi}.func.gii"
ORDER = np.random.default_rng(0).permutation(s.N)


@pytest.fixture
def study():
    table, X, patch = s.make_mesh_study(20)
    fsgl(f"{FIT} --images {PLAIN} --out plain")
    return table, X, patch


def coef(folder):
    if Path(folder, "coef.dscalar.nii").exists():
        return s.load_cifti(f"{folder}/coef.dscalar.nii")
    return s.load_pair(f"{folder}/coef_hemi-{{hemi}}.func.gii")


def assert_plain(images, *more):
    output = fsgl(f"{FIT} --images {images} --out m", *more)
    np.testing.assert_allclose(coef("m"), coef("plain"), atol=1e-6)
    return output


def cortices(*names):
    names = names or s.SIDES.values()
    axes = [cifti2.BrainModelAxis.from_surface(np.arange(s.N), s.N, name) for name in names]
    return sum(axes[1:], axes[0])


def arrays(path, **by_intent):
    found = [gifti.GiftiDataArray(data, intent) for intent, data in by_intent.items()]
    nib.save(gifti.GiftiImage(darrays=found), f"{path}.gii")


def indexed(path, values):
    listed = ORDER[ORDER >= s.WALL]
    arrays(path, **{"node index": np.int32(listed), "none": values[listed]})


@pytest.mark.parametrize(
    ("ending", "write"),
    [
        ("gii", lambda path, v: arrays(path, none=v[None])),
        ("gii", indexed),
        ("gii", lambda path, v: arrays(path, triangle=s.TRIANGLES, pointset=s.LEFT, none=v)),
        (
            "mgh",
            lambda p, v: nib.save(nib.MGHImage(v.reshape(4, 5, 6, order="F"), None), f"{p}.mgh"),
        ),
        ("dscalar.nii", lambda p, v: s.save_cifti(f"{p}.dscalar.nii", v, cortices(s.SIDES[p[-1]]))),
    ],
    ids=["one row", "node index", "beside a mesh", "reshape3d", "CIFTI by hemisphere"],
)
def test_a_file_for_each_hemisphere(study, ending, write):
    for name, values in zip(study[0].participant_id, study[1], strict=True):
        for side, half in zip("LR", np.split(values, 2), strict=True):
            write(f"{name}_{side}", half)
    assert_plain(f"{{participant_id}}_{{hemi}}.{ending}")


def test_both_hemispheres_in_one_file(study):
    for name, values in zip(study[0].participant_id, study[1], strict=True):
        arrays(name, triangle=s.BOTH_TRIANGLES, pointset=s.POINTS, none=values)
    assert_plain("{participant_id}.gii")


def test_a_structure_other_than_the_cortex_keeps_its_name(study):
    names = "HippocampusLeft", "HippocampusRight"
    s.save_cifti("all.dscalar.nii", study[1], cortices(*names))
    assert "metadata name that structure" in refused(f"{FIT} --images all.dscalar.nii")
    s.save_mesh("L.surf.gii", s.LEFT, s.TRIANGLES, names[0])
    s.save_mesh("R.surf.gii", s.RIGHT, s.TRIANGLES[:, ::-1], names[1])
    assert_plain("all.dscalar.nii")
    assert nib.load("m/coef.dscalar.nii").header.get_axis(1) == cortices(*names)
    assert tsv("m/clusters.tsv").structure[0] == "HIPPOCAMPUS_LEFT"
    for model, images in (("m", "all.dscalar.nii"), ("plain", PLAIN)):
        fsgl(f"predict --subjects subjects.tsv --model {model} --images {images} --out p{model}")
    found, expected = (tsv(f"p{model}/predictions.tsv").predicted for model in ("m", "plain"))
    np.testing.assert_allclose(found, expected, atol=1e-5)


def test_named_maps_go_with_their_own_rows(study):
    table, X, _ = study
    titles = [f"{name}_Thickness" for name in [*table.participant_id, "s99"]]
    maps = np.vstack([X, X[:1] + 1])[::-1]
    s.save_cifti("all.dscalar.nii", maps, cortices(), cifti2.ScalarAxis(titles[::-1]))
    assert "by their names" in assert_plain("all.dscalar.nii")
    write_tsv(table.replace("s03", "t03"))
    assert "--where 'participant_id!=t03'" in refused(f"{FIT} --images all.dscalar.nii")
    fsgl(f"{FIT} --images all.dscalar.nii --where participant_id!=t03 --out fewer")


@pytest.mark.parametrize(
    ("title", "role"),
    [
        ("smwp1{participant_id}_T1", ()),
        ("{mri_id}_thickness", ()),
        ("sub-{person}_ses-{session}", ("--id-column", "person", "--person", "person")),
    ],
)
def test_names_with_a_prefix_a_scans_id_or_a_session(study, title, role):
    rows = np.arange(20)
    table = study[0].assign(mri_id=7003 + 3 * rows, person=rows // 2, session=["pre", "post"] * 10)
    write_tsv(table)
    titles = [title.format(**table.iloc[k]) for k in rows ^ 1]
    s.save_cifti("all.dscalar.nii", study[1][rows ^ 1], cortices(), cifti2.ScalarAxis(titles))
    assert "by their names" in assert_plain("all.dscalar.nii", *role)


@pytest.mark.parametrize("first", [0, 1])
def test_names_that_only_count_are_not_ids(study, first):
    write_tsv(study[0].assign(participant_id=np.arange(20, 0, -1)))
    titles = cifti2.ScalarAxis([f"#{k + first}" for k in range(20)])
    s.save_cifti("all.dscalar.nii", study[1], cortices(), titles)
    assert ("sort the table by ID" in assert_plain("all.dscalar.nii")) == bool(first)


def test_copied_hemispheres_are_named(study):
    s.save_pair("maps/s04_{hemi}.func.gii", np.tile(study[1][4, : s.N], 2))
    assert "identical in the maps of 1 subject: s04." in fsgl(f"{FIT} --images {PLAIN} --out m")


@pytest.mark.parametrize(("third", "region"), [("???", "precentral"), ("cuneus", "unlabelled")])
def test_a_region_with_key_0(study, third, region):
    labels = np.where(study[2][: s.N], 0, 1 + np.arange(s.N) % 2)
    for side, structure in s.SIDES.items():
        s.save_gifti(f"{side}.label.gii", labels, structure, {0: "precentral", 1: "a", 2: third})
    output = assert_plain(PLAIN, "--atlas", "{hemi}.label.gii")
    assert region in tsv("m/clusters.tsv").iloc[0].to_string()
    assert ("treated as background" in output) == (region == "unlabelled")
    assert "named after the atlas {hemi}.label.gii" in methods_of("m")


@pytest.mark.parametrize(
    ("name", "stated", "is_deformed"),
    [
        ("lh.gii", "Sphere", True),
        ("lh.sphere.reg.gii", "", True),
        ("L.very_inflated.gii", "", True),
        ("infl_left.gii", "", True),
        ("left_hemisphere.gii", "", False),
        ("lh.uninflated.gii", "", False),
    ],
)
def test_deformed_meshes(name, stated, is_deformed):
    image = nib.load(s.save_mesh(name, s.LEFT, s.TRIANGLES))
    image.darrays[0].meta["GeometricType"] = stated
    nib.save(image, name)
    assert read_meshes(Path(name))[0].is_deformed == is_deformed


def test_the_medial_wall_does_not_count_against_coverage():
    s.save_meshes()
    runs = np.random.default_rng(0).standard_normal((3, 20, 2 * s.N)) * s.CORTEX
    runs[2, :, -54:] = 0
    for k, run in enumerate(runs):
        s.save_pair(f"s{k}_{{hemi}}.func.gii", run)
    Path("t.csv").write_text("participant_id\ns0\ns1\ns2\n")
    command = "seedmap --subjects t.csv --bold {participant_id}_{hemi}.func.gii --seed cortex_left"
    fsgl(f"{command} --mesh {{hemi}}.surf.gii --min-coverage 0.8 --out o")
    assert tsv("o/qc.tsv").coverage.tolist() == [1, 1, 0.75]
    assert tsv("o/qc.tsv").excluded.tolist() == [False, False, True]
