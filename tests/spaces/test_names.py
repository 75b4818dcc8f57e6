"""The names of clusters, regions and groups, and the atlases that they come from."""

import json
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
import requests
from nibabel.affines import apply_affine

import fsgl_cli
from fsgl_cli.errors import InputError
from fsgl_cli.io.images.grid import Grid, Region
from fsgl_cli.report.methods.references import cited_in
from fsgl_cli.spaces.place_names import PlaceNames
from fsgl_cli.spaces.regions.connectome_format import Connectomes
from fsgl_cli.spaces.regions.parcellation import Parcellation
from fsgl_cli.spaces.standard_atlases import aal
from fsgl_cli.spaces.standard_atlases.catalogue import standard_atlas
from fsgl_cli.spaces.surface.image_format import Surfaces
from fsgl_cli.spaces.volume.space import VOLUMES, Volume
from fsgl_cli.spaces.volume.template import is_in_mni_space
from tests import surfaces
from tests.helpers import PUBLIC, fsgl, needs_public_data, refused, save

pytestmark = pytest.mark.filterwarnings("ignore::fsgl_cli.AnalysisWarning")

MNI = 4  # NIfTI's code
FSL_GRID = ((61, 73, 61), (-90, -126, -72))
BOX = ((9, 5, 4), (-42, -3, -3))  # across the left insula and putamen
STUDY = "--subjects subjects.tsv --images maps.nii.gz --mask mask.nii.gz --outcome y"
FIT = f"fit {STUDY} --lambda 1 --gamma 0.2"


@pytest.fixture(autouse=True)
def downloads(monkeypatch, tmp_path):
    """Cut off the network and any installed atlases, and list the downloads that are tried."""
    tried = []

    def send(session, request, **options):
        tried.append(request.url)
        raise requests.ConnectionError("offline")

    monkeypatch.setattr(requests.Session, "send", send)
    monkeypatch.setattr("time.sleep", lambda seconds: None)  # between nilearn's attempts
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.setenv("NILEARN_DATA", str(tmp_path / "nilearn"))
    monkeypatch.delenv("NILEARN_SHARED_DATA", raising=False)
    monkeypatch.delenv("FSLDIR", raising=False)
    return tried


def affine_from(corner, size=3):
    affine = np.diag([size, size, size, 1.0])
    affine[:3, 3] = corner
    return affine


def voxels_at(points):
    """Return the space of these points, in the order of their x, on FSL's 3 mm grid."""
    shape, corner = FSL_GRID
    inside = np.zeros(shape, dtype=bool)
    inside[tuple(((np.array(points) - corner) // 3).T)] = True
    return Volume(Region(Grid(shape, affine_from(corner), affine_from(corner)), inside))


def names_at(name, points):
    return PlaceNames.of(voxels_at(points), standard_atlas(name)).names[:, 0].tolist()


def save_coded(path, data, corner=BOX[1], code=MNI):
    image = nib.Nifti1Image(np.asarray(data, dtype=np.float32), affine_from(corner))
    image.set_sform(image.affine, code)
    nib.save(image, path)


def make_study(corner=BOX[1], code=MNI):
    """Write a study whose outcome follows the mean of the whole box."""
    rng = np.random.default_rng(0)
    y = rng.standard_normal(40)
    save_coded("maps.nii.gz", y + rng.standard_normal((*BOX[0], 40)), corner, code)
    save_coded("mask.nii.gz", np.ones(BOX[0]), corner, code)
    pd.DataFrame({"participant_id": range(40), "y": y}).to_csv(
        "subjects.tsv", sep="\t", index=False
    )


def table(path):
    return pd.read_csv(path, sep="\t")


def halves():
    """Write an atlas of the box, whose labels 7 and 9 leave out its last slice."""
    labels = np.zeros(BOX[0])
    labels[:4, :, :3] = 7
    labels[4:, :, :3] = 9
    save_coded("halves.nii.gz", labels)
    Path("halves.tsv").write_text("index\tname\n7\touter\n9\tinner\n")
    return labels


# The default atlas


def test_a_peak_in_the_white_matter_is_named_by_a_region_beside_it():
    space = voxels_at([(-36, -3, 3), (-33, -3, 3), (27, -9, 33)])
    places = PlaceNames.of(space, standard_atlas("aal"))
    expected = ["unlabelled, near Left putamen", "Left putamen", "unlabelled"]
    assert [places.atlas_region(feature) for feature in range(3)] == expected


def test_aal_names_textbook_coordinates():
    expected = {
        (-39, -21, 57): "Left precentral gyrus",
        (-36, 12, 0): "Left insula",
        (-27, -69, -33): "Left cerebellar crus I",
        (0, -51, -15): "Vermis IV-V",
        (12, -18, 9): "Right thalamus",
        (27, -9, 33): "unlabelled",
        (30, -18, -15): "Right hippocampus",
    }
    assert names_at("aal", list(expected)) == list(expected.values())
    assert len(set(standard_atlas("aal").names.values())) == 116


@pytest.mark.parametrize(
    ("shape", "corner", "code", "expected"),
    [
        (*FSL_GRID, 2, True),
        ((53, 63, 46), (-78, -112, -50), 2, True),  # SPM's
        (*BOX, MNI, True),
        (*BOX, 2, False),  # too small to tell, as a monkey's template is
        ((54, 64, 50), (-79.5, -109.5, -63.5), 3, False),  # AFNI's Talairach
        (*FSL_GRID, 5, False),  # said to be another template
        (*FSL_GRID, 0, False),
        ((81, 81, 61), (-120, -120, -80), 1, False),  # centred, as a scanner's grid is
    ],
)
def test_mni_space_is_told_from_the_header_and_the_grid(shape, corner, code, expected):
    grid = Grid(shape, affine_from(corner), affine_from(corner), code, code)
    whole = Region.whole(grid)
    in_brain = np.linalg.norm(whole.millimetres - (-30, 3, 0), axis=1) < 9
    assert is_in_mni_space(whole.keep(in_brain)) == expected


def test_a_mask_beside_the_brain_is_not_in_mni_space():
    assert not is_in_mni_space(voxels_at([(-84, 84, 90), (84, 84, 90)]).region)


@needs_public_data
@pytest.mark.parametrize(
    ("study", "expected"), [("stroke", True), ("pain", True), ("sites", False), ("haxby", False)]
)
def test_real_studies_are_told_from_placeholders(study, expected):
    mask = VOLUMES.open_mask(PUBLIC / study / "mask.nii.gz").space
    assert is_in_mni_space(mask.region) == expected


def test_clusters_in_mni_space_are_named_and_the_atlas_is_cited(downloads):
    make_study()
    output = fsgl(f"{FIT} --out m")
    assert "resampled" not in output and not downloads

    positions = apply_affine(affine_from(BOX[1]), np.argwhere(nib.load("m/coef.nii.gz").dataobj))
    atlas = nib.load(aal.image_path())
    voxels = np.rint(apply_affine(np.linalg.inv(atlas.affine), positions)).astype(int)
    labels = np.asarray(atlas.dataobj)[tuple(voxels.T)]
    (cluster,) = table("m/clusters.tsv").itertuples()
    assert f"Left insula {np.mean(labels == 29):.0%}" in cluster.composition
    assert f"Left putamen {np.mean(labels == 73):.0%}" in cluster.composition
    centre = [cluster.centre_x, cluster.centre_y, cluster.centre_z]
    assert centre == pytest.approx(positions.mean(axis=0), abs=0.06)
    report = Path("m/report.html").read_text()
    assert cluster.composition in report and "NeuroImage 15:273-289" in report
    assert "<aal>" in json.loads(Path("m/provenance.json").read_text())["inputs"]


def test_none_turns_the_names_off_in_a_config_too():
    make_study()
    fsgl(f"{FIT} --atlas none --out m")
    fsgl("fit --config m/config.yaml --out again")
    assert table("again/clusters.tsv")[["region", "composition"]].isna().all(axis=None)
    assert "Tzourio" not in Path("again/report.html").read_text()


def test_a_placeholder_affine_is_never_named():
    make_study(corner=(0, 0, 0), code=2)
    fsgl(f"{FIT} --out m")
    assert table("m/clusters.tsv").composition.isna().all()
    assert "placeholder" in refused(f"{FIT} --atlas aal")
    assert "placeholder" in refused("cluster-groups --mask mask.nii.gz --atlas aal")


def test_a_name_serves_a_grid_too_small_to_recognise_in_python():
    make_study(code=2)
    study = {"subjects": "subjects.tsv", "images": "maps.nii.gz", "mask": "mask.nii.gz"}
    study |= {"outcome": "y", "quiet": True, "jobs": 1}
    fsgl_cli.localize(**study, atlas="aal", out="l")
    assert "Left putamen" in table("l/related_clusters.tsv").composition[0]
    assert json.loads(Path("l/provenance.json").read_text())["settings"]["atlas"] == "aal"


def test_analyze_reports_the_default_atlas_and_names_wards_groups():
    make_study()
    quickly = "--lambda 1 --pair 0.2,0.2 --outer-folds 2 --folds 2"
    fsgl(f"analyze {STUDY} {quickly} --n-groups 3 --out a")
    assert "Tzourio-Mazoyer" in Path("a/report.html").read_text()
    assert table("a/fit/groups.tsv")["name"].str.contains(r"Left \w+ \d+%").all()
    assert "Left putamen" in table("a/localize/related_clusters.tsv").composition[0]


def test_a_file_wins_over_the_name():
    make_study()
    save_coded("own.nii", np.full(BOX[0], 3))
    Path("own.nii").rename("aal")
    fsgl(f"{FIT} --atlas aal --out m")
    assert table("m/clusters.tsv").composition[0] == "label 3 (100%)"


def test_a_name_does_not_go_with_labels_or_a_surface():
    make_study()
    halves()
    assert "has its own names" in refused(f"{FIT} --atlas aal --atlas-labels halves.tsv")
    assert "atlas of volumes" in refused("cluster-groups --mesh fsaverage5 --atlas aal")


# Compositions


def places_of(names):
    return PlaceNames(None, np.array(names, dtype=object)[:, None])


def test_a_composition_lists_the_large_parts_in_order():
    places = places_of(["thalamus"] * 2 + ["putamen"] * 24 + ["insula"] * 26 + ["unlabelled"] * 48)
    assert places.composition(np.arange(100)) == "insula 26%, putamen 24%, unlabelled 48%"
    assert places.name(np.arange(2)) == "thalamus"
    assert places.name(np.arange(2, 10)) == "putamen 100%"


def test_a_scattered_set_still_gets_its_largest_parts():
    places = places_of(["a"] * 4 + list("bbbccdefghijklmnopqrstuvwxyz") + list(range(68)))
    assert places.composition(np.arange(100)) == "a 4%, b 3%, c 2%, d 1%, e 1%"


def test_the_report_does_not_name_a_cluster_after_its_peak():
    make_study()
    fsgl(f"{FIT} --out plain")
    peak = table("plain/clusters.tsv").loc[0, ["x", "y", "z"]].to_numpy(float)
    labels = np.full(BOX[0], 7)
    labels[tuple(np.rint((peak - BOX[1]) / 3).astype(int))] = 9
    save_coded("atlas.nii.gz", labels)
    Path("names.tsv").write_text("index\tname\n7\tBulk\n9\tSpeck\n")
    fsgl(f"{FIT} --atlas atlas.nii.gz --atlas-labels names.tsv --out m")
    (cluster,) = table("m/clusters.tsv").itertuples()
    assert (cluster.region, cluster.composition) == ("Speck", "Bulk 99%")
    assert "Speck" not in Path("m/report.html").read_text()


def test_connections_are_made_of_their_ends():
    space = Connectomes(regions=Parcellation(tuple("ab34")), from_series=False).space(np.arange(6))
    assert (
        PlaceNames.of(space, None).composition(np.arange(2)) == "a (50%), b (25%), region 3 (25%)"
    )


def test_grayordinates_are_named_by_their_structures():
    image_format = Surfaces.on(surfaces.save_meshes())
    axis = surfaces.brain_models()
    image = image_format.open(surfaces.save_cifti("a.dscalar.nii", np.ones(len(axis)), axis))
    names = PlaceNames.of(image_format.whole(image), None).names[:, 0]
    assert (
        np.sum(names == "Left thalamus") == np.sum(axis.name == "CIFTI_STRUCTURE_THALAMUS_LEFT") > 0
    )
    assert np.sum(names == "Right surface") == np.sum(axis.name == "CIFTI_STRUCTURE_CORTEX_RIGHT")


# Atlases from FSL and nilearn


def write_fsl_atlases(folder):
    """Write small atlases in FSL's layout. Their labels change with y alone."""
    versions = {
        "HarvardOxford/HarvardOxford-cort": ("HarvardOxford-Cortical", [1, 2, 2, 0]),
        "HarvardOxford/HarvardOxford-sub": ("HarvardOxford-Subcortical", [2, 1, 3, 1]),
        "Juelich/Juelich": ("Juelich", [2, 1, 0, 0]),
    }
    names = {
        "HarvardOxford-Cortical": ["Frontal Pole", "Insular Cortex"],
        "HarvardOxford-Subcortical": [
            "Left Cerebral White Matter",
            "Left Cerebral Cortex ",
            "Left Putamen",
        ],
        "Juelich": ["GM Broca's area BA44 L", "WM Fornix"],
    }
    for image, (xml, along_y) in versions.items():
        labels = np.tile(np.array(along_y, dtype=np.int16)[None, :, None], (3, 1, 2))
        mirrored = np.array([[-3.0, 0, 0, 3], [0, 3, 0, 0], [0, 0, 3, 0], [0, 0, 0, 1]])
        save(folder / f"data/atlases/{image}-maxprob-thr25-1mm.nii.gz", labels, mirrored)
        rows = "".join(f'<label index="{k}">{name}</label>' for k, name in enumerate(names[xml]))
        (folder / f"data/atlases/{xml}.xml").write_text(f"<atlas><data>{rows}</data></atlas>")


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("folder", ["installed", "nilearn/fsl"])
def test_fsls_atlases_are_read_from_an_installation_or_nilearns_copy(
    folder, monkeypatch, downloads
):
    write_fsl_atlases(Path(folder))
    monkeypatch.setenv("FSLDIR", "installed")
    points = [(-3, 0, 0), (-3, 3, 0), (-3, 6, 0), (-3, 9, 0), (3, 3, 0), (30, 0, 0)]
    assert names_at("harvard-oxford", points) == [
        "Left Frontal Pole",
        "Left Insular Cortex",
        "Left Putamen",
        "Left Cerebral White Matter",
        "Right Insular Cortex",
        "unlabelled",
    ]
    assert names_at("juelich", points[:2]) == ["WM Fornix", "GM Broca's area BA44 L"]
    assert len(cited_in(standard_atlas("harvard-oxford").title)) == 4
    assert len(cited_in(standard_atlas("juelich").title)) == 1
    assert not downloads


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_schaefer_is_read_from_nilearns_copy(downloads):
    stem = "nilearn/schaefer_2018/Schaefer2018_400Parcels_7Networks_order"
    labels = np.array([1, 0, 2], dtype=np.int16).reshape(3, 1, 1)
    save(f"{stem}_FSLMNI152_1mm.nii.gz", labels, affine_from((-3, 0, 0)))
    rows = ["1\t7Networks_LH_Vis_1\t1\t2\t3\t0", "2\t7Networks_RH_Vis_1\t1\t2\t4\t0"]
    Path(f"{stem}.txt").write_text("\n".join(rows))
    names = names_at("schaefer", [(-3, 0, 0), (0, 0, 0), (3, 0, 0)])
    assert names == ["7Networks_LH_Vis_1", "unlabelled", "7Networks_RH_Vis_1"]
    assert cited_in(standard_atlas("schaefer").title) and not downloads


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("name", ["harvard-oxford", "juelich", "schaefer"])
def test_an_offline_machine_is_told_what_to_do(name, downloads):
    make_study()
    message = " ".join(refused(f"{FIT} --atlas {name}").split())
    assert f"--atlas {name}: nilearn has no usable copy" in message and "NILEARN_DATA" in message
    assert downloads


def test_regions_are_found_in_a_standard_atlas_only_where_that_is_certain():
    atlas = standard_atlas("aal")

    def located(regions):
        image_format = Connectomes(regions=regions, from_series=False, atlas=atlas)
        return image_format.with_located_regions(regions).regions

    names = ("Insula_R", "Left insula", "Thalamus_L")
    named = located(Parcellation(names, labels=(1, 2, 3), neighbours=np.array([[0, 1]])))
    assert named.positions[:, 0] == pytest.approx([39, -35, -11], abs=2)
    with pytest.raises(InputError, match="It has 116"):
        located(Parcellation(("1", "2", "4")))


# Groups


def group_names(folder):
    groups = table(f"{folder}/groups.tsv")
    return dict(zip(groups.group.astype(str), groups["name"], strict=True))


def test_groups_that_are_the_atlas_keep_its_names():
    make_study()
    labels = halves()
    fsgl(f"{FIT} --groups halves.nii.gz --atlas halves.nii.gz --atlas-labels halves.tsv --out m")
    assert group_names("m") == {"7": "outer", "9": "inner", "none": "in no group"}
    save_coded("stack.nii.gz", np.stack([labels > 0, labels == 9], axis=-1))
    fsgl(f"{FIT} --groups stack.nii.gz --atlas stack.nii.gz --atlas-labels halves.tsv --out s")
    assert group_names("s")["1"] == "outer"


def test_cluster_groups_hands_on_its_atlases_names():
    make_study()
    halves()
    grouping = "cluster-groups --mask mask.nii.gz"
    fsgl(f"{grouping} --atlas halves.nii.gz --atlas-labels halves.tsv --out g.nii.gz")
    fsgl(f"{FIT} --groups g.nii.gz --out m")
    assert group_names("m") == {"1": "outer", "2": "inner", "3": "unlabelled"}
    fsgl(f"{grouping} --atlas aal --out a.nii.gz")
    fsgl(f"{FIT} --groups a.nii.gz --atlas none --out a")
    assert {"Left insula", "Left putamen"} <= set(group_names("a").values())
    assert "NeuroImage 15:273-289" in Path("a/report.html").read_text()


def test_other_groups_are_named_by_their_composition_in_each_map():
    make_study()
    halves()
    save_coded("slices.nii.gz", np.broadcast_to([1, 1, 2, 2], BOX[0]))
    two_maps = FIT.replace("maps.nii.gz", "a=maps.nii.gz --images b=maps.nii.gz")
    fsgl(
        f"{two_maps} --groups slices.nii.gz --atlas halves.nii.gz --atlas-labels halves.tsv --out m"
    )
    groups = table("m/groups.tsv").set_index(["map", "group"])["name"]
    assert groups["a", 1] == groups["b", 1] == "inner 56%, outer 44%"
    assert groups["b", 2] == "inner 28%, outer 22%, unlabelled 50%"


def test_a_configs_labels_do_not_name_the_groups_of_another_atlas():
    make_study()
    save_coded("other.nii.gz", 16 - halves())
    Path("study.yaml").write_text(
        "mask: mask.nii.gz\natlas: halves.nii.gz\natlas-labels: halves.tsv\n"
        "cluster-groups: {atlas: other.nii.gz}\n"
    )
    fsgl("cluster-groups --config study.yaml --out g.nii.gz")
    assert "group_names" not in json.loads(Path("g.nii.gz.json").read_text())["details"]
