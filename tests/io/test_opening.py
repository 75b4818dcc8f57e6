"""A file is opened as seldom as possible, and a table is one reading of its file."""

import bz2
import gzip
import os
import sys
from collections import Counter
from contextlib import contextmanager
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
import pyreadstat
import pytest
from nibabel import freesurfer
from scipy.io import savemat

from fsgl_cli.errors import InputError
from fsgl_cli.io.files import checksum
from fsgl_cli.io.images.volumes import open_volume
from fsgl_cli.io.regions.files import RegionFile
from fsgl_cli.io.surfaces.images import open_surface_image
from fsgl_cli.io.surfaces.meshes import read_meshes
from fsgl_cli.io.tables.reading import TableFile
from fsgl_cli.io.tables.subjects import cohort_of, parse_subjects
from fsgl_cli.options.subjects import Subjects
from fsgl_cli.study.study import Study
from tests import surfaces
from tests.helpers import AFFINE, SHAPE

_counters = []  # an audit hook cannot be removed, so it counts only while one is listed


def _count_open(event, arguments):
    if _counters and event == "open" and isinstance(arguments[0], str | os.PathLike):
        _counters[-1][Path(arguments[0]).name] += 1


sys.addaudithook(_count_open)


@contextmanager
def counting_opens():
    """Yield how often each file is opened inside the block, by its name."""
    _counters.append(Counter())
    try:
        yield _counters[-1]
    finally:
        _counters.pop()


@pytest.mark.parametrize("kind", [nib.Nifti1Image, nib.Nifti2Image, nib.MGHImage])
@pytest.mark.parametrize("pack", [bytes, gzip.compress, bz2.compress])
def test_a_volume_is_opened_once_to_check_hash_or_read_it(kind, pack, normal):
    data = normal(SHAPE).astype(np.float32)
    path = Path("map.nii")
    path.write_bytes(pack(kind(data, AFFINE).to_bytes()))
    with counting_opens() as opens:
        image = open_volume(path, "a map")
        checksum(path)
        volumes = [image.volume(), image.volume()]
    assert opens[path.name] == 4
    assert np.array_equal(volumes, [data[::-1]] * 2)


def _save_morphometry(name, values):
    for side, half in zip(("lh", "rh"), np.split(values, 2), strict=True):
        freesurfer.write_morph_data(name.format(hemi=side), half)


SURFACE_WRITERS = {
    "{hemi}.func.gii": surfaces.save_pair,
    "{hemi}.mgz": surfaces.save_pair,
    "{hemi}.thickness": _save_morphometry,
    "lh.func.gii": lambda name, values: surfaces.save_gifti(name, values[: surfaces.N]),
    "map.dscalar.nii": lambda name, values: surfaces.save_cifti(
        name, np.resize(values, len(surfaces.brain_models())), surfaces.brain_models()
    ),
}


@pytest.mark.parametrize("name", SURFACE_WRITERS)
def test_a_surface_map_is_opened_once_to_check_hash_or_read_it(name, normal):
    meshes = read_meshes(surfaces.save_meshes())
    SURFACE_WRITERS[name](name, normal(2 * surfaces.N).astype(np.float32))
    with counting_opens() as opens:
        image = open_surface_image(Path(name), meshes)
        image.contents_key()
        assert np.array_equal(image.read(), image.read())
    assert {opens[file.name] for file in image.files} == {4}


def _save_pconn(name, matrix):
    size = len(matrix)
    vertices = [
        nib.cifti2.BrainModelAxis.from_surface([k], size, "CortexLeft") for k in range(size)
    ]
    axis = nib.cifti2.ParcelsAxis.from_brain_models(list(zip("abcde", vertices, strict=True)))
    nib.save(nib.Cifti2Image(matrix, (axis, axis)), name)


MATRIX_WRITERS = {
    "r.txt": np.savetxt,
    "fsl.mat": np.savetxt,
    "r.npy": np.save,
    "fortran.npy": lambda name, matrix: np.save(name, np.asfortranarray(matrix)),
    "r.npz": np.savez,
    "matlab.mat": lambda name, matrix: savemat(name, {"r": matrix}),
    "r.pconn.nii": _save_pconn,
}


@pytest.mark.parametrize("name", MATRIX_WRITERS)
def test_a_matrix_is_opened_once_to_check_hash_or_read_it(name, normal):
    matrix = normal((5, 5))
    MATRIX_WRITERS[name](name, matrix)
    with counting_opens() as opens:
        file = RegionFile.open(Path(name), square=True)
        checksum(Path(name))
        stacks = [file.stack()[0], file.stack()[0]]
    assert opens[name] == 4
    assert np.array_equal(stacks, [[matrix]] * 2)


@pytest.mark.parametrize("fault", ["objects", "archive", "truncated"])
def test_a_numpy_file_that_cannot_be_mapped_is_refused(fault):
    with open("r.npy", "wb") as stream:
        save = np.savez if fault == "archive" else np.save
        save(stream, np.eye(5, dtype=object if fault == "objects" else float))
        if fault == "truncated":
            stream.truncate(200)
    with pytest.raises(InputError, match=r"r\.npy: cannot be read as a NumPy array"):
        RegionFile.open(Path("r.npy"), square=True)


TABLE = pd.DataFrame({"id": ["a", "b", "c"], "score": [1.5, 2.0, 77.0]})
TABLE_WRITERS = {
    "t.csv": lambda frame, name: frame.to_csv(name, index=False),
    "t.xlsx": lambda frame, name: frame.to_excel(name, index=False),
    "t.sav": pyreadstat.write_sav,
    "t.dta": pyreadstat.write_dta,
}


@pytest.mark.parametrize("name", TABLE_WRITERS)
def test_a_table_is_opened_once_and_carries_its_checksum(name):
    TABLE_WRITERS[name](TABLE, name)
    with counting_opens() as opens:
        cohort = Study().cohort(Subjects(subjects=Path(name), where=("score<50",)))
    assert opens[name] == 1
    assert cohort.table.checksum == cohort.whole.checksum == checksum(Path(name))


@pytest.mark.parametrize("name", TABLE_WRITERS)
def test_a_table_that_is_saved_again_does_not_reach_a_later_step(name):
    TABLE_WRITERS[name](TABLE, name)
    before = checksum(Path(name))
    file = TableFile.read(Path(name))
    TABLE_WRITERS[name](TABLE[:2], name)
    table = parse_subjects(file, Subjects(na_values=("77",)))
    np.testing.assert_array_equal(table.numbers("score"), [1.5, 2, np.nan])
    assert table.checksum == before != checksum(Path(name))


def test_steps_share_a_table_without_changing_it():
    Path("t.csv").write_text("id,score\ns1,1\ns2,2\ns3,3\ns4,4\nTotal,10\n")
    table = parse_subjects(TableFile.read(Path("t.csv")), Subjects())
    Path("t.csv").unlink()
    assert cohort_of(table, Subjects(where=("score>2",))).ids == ["s3", "s4"]
    table.numbers("score")[:] = 0
    table.present("score")[:] = False
    table.text("id").clear()
    everyone = cohort_of(table, Subjects()).complete(["score"])
    assert everyone.ids == ["s1", "s2", "s3", "s4"]
    assert everyone.table.numbers("score").tolist() == [1, 2, 3, 4]
