"""Every format gives the same values, and a file that does not fit is refused by name."""

import gzip
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from nibabel import cifti2, freesurfer, gifti

from fsgl_cli.errors import InputError
from fsgl_cli.io import hemispheres
from fsgl_cli.io.hemispheres import Side
from fsgl_cli.io.surfaces.images import open_surface_image
from fsgl_cli.io.surfaces.meshes import fsaverage5, read_meshes
from tests import surfaces
from tests.helpers import needs_public_data, save
from tests.surfaces import FSLR, LEFT, REAL, TRIANGLES, N, save_cifti, save_gifti, save_pair

VALUES = np.random.default_rng(0).standard_normal(N).astype(np.float32)


@pytest.fixture
def meshes():
    return read_meshes(surfaces.save_meshes())


def opened(path, meshes):
    return open_surface_image(Path(path), meshes)


def gzipped(path):
    Path(f"{path}.gz").write_bytes(gzip.compress(Path(path).read_bytes()))
    return f"{path}.gz"


def _encoded(encoding):
    array = gifti.GiftiDataArray(VALUES, "shape", encoding=encoding)
    return lambda path: Path(path).write_bytes(gifti.GiftiImage(darrays=[array]).to_bytes())


WRITERS = {
    "a.func.gii": lambda path: save_gifti(path, VALUES),
    "text.shape.gii": _encoded("ASCII"),
    "no_suffix": _encoded("B64BIN"),
    "lh.thickness": lambda path: freesurfer.write_morph_data(path, VALUES),
    "a.mgh": lambda path: nib.save(nib.MGHImage(VALUES[:, None, None], np.eye(4)), path),
    "folded.nii": lambda path: save(path, VALUES.reshape(N // 6, 1, 6, order="F")),
}


@pytest.mark.parametrize("name", WRITERS)
def test_each_format_gives_the_values_plain_and_gzipped(name, meshes):
    WRITERS[name](name)
    for path in (name, gzipped(name)):
        assert opened(path, meshes[:1]).read()[0] == pytest.approx(VALUES, abs=1e-6)


@pytest.mark.parametrize("name", [*WRITERS, "a.dscalar.nii"])
def test_a_truncated_file_is_refused_by_name(name, meshes):
    axis = surfaces.brain_models()
    WRITERS.get(name, lambda path: save_cifti(path, np.ones(len(axis)), axis))(name)
    Path(name).write_bytes(Path(name).read_bytes()[:-60])
    with pytest.raises(InputError, match=name):
        opened(name, meshes[:1]).read()


def test_a_series_may_be_one_array_or_many_or_mgh(meshes):
    series = np.random.default_rng(0).random((5, 2 * N), dtype=np.float32)
    for side, half in zip(("left", "right"), np.split(series, 2, axis=1), strict=True):
        nib.save(gifti.GiftiImage(darrays=[gifti.GiftiDataArray(half.T)]), f"{side}.gii")
    for path in (
        save_pair("{hemi}.mgz", series),
        save_pair("{hemi}.func.gii", series),
        "{hemi}.gii",
    ):
        image = opened(path, meshes)
        assert image.n_volumes == 5
        assert np.array_equal(image.read(), series)


def test_freesurfer_geometry_is_the_same_mesh(meshes):
    freesurfer.write_geometry("lh.pial", LEFT, TRIANGLES)
    (mesh,) = read_meshes(Path("lh.pial"))
    assert mesh.side is Side.LEFT
    assert np.array_equal(mesh.coordinates, meshes[0].coordinates)
    assert list(map(tuple, mesh.edges)) == surfaces.triangle_edges(TRIANGLES, range(N))


def test_a_label_lists_vertices_of_one_hemisphere(meshes):
    Path("rh.a.label").write_bytes(b"#!ascii label\r\n2\r\n3 0 0 0 0\r\n7 0 0 0 0\r\n")
    image = opened("rh.a.label", meshes)
    assert list(image.models.n_vertices) == ["CORTEX_RIGHT"]
    assert np.flatnonzero(image.read()).tolist() == [3, 7]
    Path("rh.a.label").write_text(f"#!ascii label\n1\n{N} 0 0 0 0\n")
    with pytest.raises(InputError, match=rf"rh.a.label: it lists vertex {N}, but the mesh R.surf"):
        opened("rh.a.label", meshes)


@pytest.mark.parametrize(
    ("left", "right", "expected"),
    [
        (["unknown", "a", "b"], ["unknown", "a", "b"], [None, "a", "b"] * 2),
        (["unknown", "La", "Lb"], ["unknown", "Ra", "Rb"], [None, "La", "Lb", None, "Ra", "Rb"]),
        (["a", "b", "c"], ["a", "b", "c"], ["a", "b", "c"] * 2),
    ],
)
def test_each_vertex_of_an_annotation_keeps_its_name(left, right, expected, meshes):
    colours = np.array([[25, 5, 25, 0], [9, 200, 0, 0], [200, 9, 0, 0]])
    for side, names in (("lh", left), ("rh", right)):
        freesurfer.write_annot(f"{side}.annot", np.arange(N) % 3, colours, names)
    image = opened("{hemi}.annot", meshes)
    labels, (names,) = image.read()[0, [0, 1, 2, N, N + 1, N + 2]], image.label_names
    assert [names.get(label) for label in labels] == expected
    assert len(set(labels)) == len(set(expected))


def test_scaled_cifti_and_its_repetition_time(meshes):
    axis = surfaces.brain_models()
    series = 100 + np.random.default_rng(0).random((4, len(axis)))
    image = nib.load(save_cifti("a.dtseries.nii", series, axis, cifti2.SeriesAxis(0, 0.72, 4)))
    image.to_filename("b.dtseries.nii", dtype=np.int16)
    found = opened(gzipped("b.dtseries.nii"), meshes)
    assert (found.tr, found.fits_float32) == (0.72, False)
    assert found.read() == pytest.approx(series, abs=1e-3)


def _parcellated():
    axis = surfaces.brain_models()
    parcels = cifti2.ParcelsAxis.from_brain_models([("a", axis[:5]), ("b", axis[5:9])])
    return save_cifti("bad.pscalar.nii", np.ones(2), parcels)


def _swapped():
    save_gifti("bad_L.gii", VALUES, "CortexRight")
    save_gifti("bad_R.gii", VALUES, "CortexLeft")
    return "bad_{hemi}.gii"


def _other_density():
    axis = cifti2.BrainModelAxis.from_surface(np.arange(5), N + 1, "CortexLeft")
    return save_cifti("bad.dscalar.nii", np.ones(5), axis)


def _dense_connectome():
    axis = surfaces.brain_models()[:4]
    return save_cifti("bad.dconn.nii", np.eye(4), axis, axis)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: save_pair("bad_{hemi}.mgh", np.ones(50)), "25 vertices, but the mesh L.surf.gii"),
        (_other_density, "CORTEX_LEFT is for a mesh of 121 vertices"),
        (_swapped, "say CortexRight, but the mesh L.surf.gii is the left"),
        (_parcellated, "parcellated"),
        (_dense_connectome, "expected maps by grayordinates"),
        (lambda: save("lh.bad.nii", np.ones((4, 5, 7))) and "lh.bad.nii", "cannot be mixed"),
        (lambda: save_gifti("bad.gii", VALUES), "which it is for"),
        (lambda: surfaces.save_mesh("bad.gii", LEFT, TRIANGLES), "belongs to --mesh"),
        (lambda: save_gifti("bad_L.gii", VALUES) and "bad_{hemi}.gii", "R.gii: no such file"),
        (lambda: "bad_{hemi}.gii", "no such files"),
    ],
)
def test_a_file_that_does_not_fit_is_refused_by_name(make, message, meshes):
    with pytest.raises(InputError, match=f"bad.*{message}"):
        opened(make(), meshes)


def test_swapped_meshes_and_two_spellings_are_refused(meshes):
    Path("L.surf.gii").rename("rh.surf.gii")
    Path("R.surf.gii").rename("lh.surf.gii")
    with pytest.raises(InputError, match=r"lh\.surf\.gii: its metadata say CortexRight"):
        read_meshes(Path("{hemi}.surf.gii"))
    with pytest.raises(InputError, match="could mean"):
        hemispheres.pair_of(surfaces.save_meshes())


@pytest.mark.parametrize(
    ("name", "side"),
    [
        ("lh.thickness", Side.LEFT),
        ("S1200.R.midthickness.gii", Side.RIGHT),
        ("sub-01_hemi-R_bold.func.gii", Side.RIGHT),
        ("sub-L_task-left_bold.func.gii", None),
        ("lh.rh.thickness", None),
    ],
)
def test_the_side_in_a_name(name, side):
    assert Side.in_name(Path(name)) is side


@needs_public_data
def test_real_files_equal_nibabel():
    meshes = read_meshes(FSLR)
    for path in (REAL / "cifti").glob("*.nii"):
        assert np.array_equal(opened(path, meshes).read(), nib.load(path).get_fdata())
    yeo = opened(REAL / "fsLR/Yeo_JNeurophysiol11_7Networks.32k.{hemi}.label.gii", meshes)
    assert np.array_equal(yeo.read()[0], surfaces.load_pair(yeo.path))
    assert yeo.label_names[0][7] == "7Networks_7"
    rest = opened(REAL / "rest/{hemi}.fsaverage5.mgz", read_meshes(fsaverage5()))
    assert (rest.read().shape, rest.tr) == ((100, 20484), 1.0)


@needs_public_data
def test_real_freesurfer_files_equal_nibabel():
    folder = REAL / "freesurfer"
    thickness = freesurfer.read_morph_data(folder / "lh.thickness")
    mesh = read_meshes(surfaces.save_mesh("a.gii", np.zeros((len(thickness), 3)), TRIANGLES))
    assert np.array_equal(opened(folder / "lh.thickness", mesh).read()[0], thickness)
    assert opened(folder / "lh.entorhinal_exvivo.label", mesh).read().sum() == 1085
    Path("plain").write_bytes(gzip.decompress((folder / "lh.aparc.annot.gz").read_bytes()))
    labels, _, names = freesurfer.read_annot("plain")
    image = opened(folder / "lh.aparc.annot.gz", mesh)
    assert np.array_equal(image.read()[0], labels.clip(0))
    assert image.label_names[0][5] == names[5].decode()
