"""However a matrix or a table of series was saved, it gives the same features."""

from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from scipy.io import savemat

from fsgl_cli import InputError
from fsgl_cli.io.regions.names import RegionName
from fsgl_cli.spaces.regions.connectome_format import Connectomes
from fsgl_cli.spaces.regions.parcellation import Parcellation
from tests.helpers import PUBLIC, needs_public_data

NAMES, LABELS = ["Left Insula", "b", "c-1", "d", "e"], [10, 49, 3, 101, 7]
REGIONS, UPPER = Parcellation(tuple(NAMES), tuple(LABELS)), np.triu_indices(5, 1)
SERIES = np.random.default_rng(0).standard_normal((20, 5)).round(6)
R, MOVED = np.corrcoef(SERIES.T).round(8), [2, 0, 4, 1, 3]


def features(name, regions=REGIONS, from_series=False):
    form = Connectomes(regions=regions, from_series=from_series)
    mask, file = form.open_mask(None), form.open(Path(name))
    return np.vstack(
        [rows for _, rows in mask.space.suited_to([file], mask.image, False).rows(file)]
    )


def frame(names=NAMES, order=slice(None)):
    return pd.DataFrame(R, names, names).iloc[order, order]


def diagonal(value, matrix=R):
    return np.where(np.eye(5, dtype=bool), value, matrix)


def parcels(order=MOVED):
    vertices = [nib.cifti2.BrainModelAxis.from_surface([k], 5, "CortexLeft") for k in order]
    return nib.cifti2.ParcelsAxis.from_brain_models(
        list(zip(np.take(NAMES, order), vertices, strict=True))
    )


def write(name, text):
    Path(name).write_text(text)


MATRICES = {
    "plain.txt": lambda f: np.savetxt(f, R),
    "fsl.mat": lambda f: np.savetxt(f, R, fmt="%12.8f"),
    "commas.csv": lambda f: np.savetxt(f, diagonal(np.inf), delimiter=","),
    "matlab.csv": lambda f: write(
        f,
        "".join(
            ",".join(f"{v}".replace("nan", "NaN") for v in row) + ",\n" for row in diagonal(np.nan)
        ),
    ),
    "upper.txt": lambda f: np.savetxt(f, np.triu(R, 1)),
    "lower.csv": lambda f: pd.DataFrame(np.where(np.tri(5), R, np.nan), NAMES, NAMES).to_csv(f),
    "blank_diagonal.csv": lambda f: pd.DataFrame(diagonal(np.nan)).to_csv(
        f, header=False, index=False
    ),
    "relmat.tsv": lambda f: frame(order=MOVED).to_csv(f, sep="\t", index_label="Node"),
    "header.tsv": lambda f: frame(order=MOVED).to_csv(f, sep="\t", index=False),
    "index.csv": lambda f: frame(order=MOVED).to_csv(f, header=False),
    "rows_moved.csv": lambda f: frame().iloc[MOVED].to_csv(f),
    "labels.csv": lambda f: frame(LABELS, MOVED).to_csv(f),
    "labels_only_above.csv": lambda f: frame(LABELS, MOVED).to_csv(f, index=False),
    "labels_in_corner.csv": lambda f: frame(LABELS, MOVED).to_csv(f, index_label="0"),
    "float_labels.csv": lambda f: frame(np.float64(LABELS), MOVED).to_csv(f),
    "counted.csv": lambda f: pd.DataFrame(R).to_csv(f),
    "r.txt": lambda f: frame(order=MOVED).to_csv(f, sep=" ", index_label=False, quoting=2),
    "r.csv": lambda f: pd.DataFrame(R, range(1, 6), [f"V{k}" for k in range(1, 6)]).to_csv(f),
    "german.csv": lambda f: frame(order=MOVED).to_csv(f, sep=";", decimal=",", encoding="utf-16"),
    "comment.txt": lambda f: np.savetxt(f, R, header="made by some program"),
    "one.npy": lambda f: np.save(f, diagonal(0)),
    "named.mat": lambda f: savemat(
        f, {"Z": R[MOVED][:, MOVED], "tr": 2, "names": np.array(NAMES, object)[MOVED]}
    ),
    "x.pconn.nii": lambda f: nib.Cifti2Image(
        R[MOVED][:, MOVED], (parcels(), parcels())
    ).to_filename(f),
}


@pytest.mark.parametrize("name", MATRICES)
def test_matrices(name):
    MATRICES[name](name)
    assert features(name) == pytest.approx(R[UPPER][None], abs=1e-7)


def afni(name, head, start):
    rows = (start.format(k) + "".join(f"\t{v}" for v in row[MOVED]) for k, row in enumerate(SERIES))
    write(name, head + "".join(f"\tMean_{LABELS[k]}  " for k in MOVED) + "\n" + "\n".join(rows))


TABLE = pd.DataFrame(SERIES, columns=NAMES).iloc[:, MOVED]
TIME_SERIES = {
    "plain.1D": lambda f: np.savetxt(f, SERIES),
    "cpac.1D": lambda f: TABLE.set_axis([f"#{LABELS[k]}" for k in MOVED], axis=1).to_csv(
        f, sep="\t", index=False
    ),
    "roistats.1D": lambda f: afni(f, "File\tSub-brick", "run+tlrc\t{}[?]"),
    "roistats_1d.1D": lambda f: afni(f, "#File\tSub-brick\n\t\t#", "#run+tlrc\t{}[?]\n\t"),
    "xcpd.tsv": lambda f: TABLE.to_csv(f, sep="\t", index=False),
    "censored.tsv": lambda f: TABLE.reindex([0, -1, *range(1, 20)]).to_csv(
        f, sep="\t", index=False, na_rep="n/a"
    ),
    "index.csv": lambda f: TABLE.to_csv(f),
    "counted.csv": lambda f: pd.DataFrame(SERIES).to_csv(f, index=False),
    "float_labels.csv": lambda f: TABLE.set_axis(np.float64(LABELS)[MOVED], axis=1).to_csv(
        f, index=False
    ),
    "stacked_labels.txt": lambda f: np.savetxt(f, np.vstack([LABELS, SERIES])[:, MOVED]),
    "turned.txt": lambda f: np.savetxt(f, SERIES.T),
    "turned_named.csv": lambda f: TABLE.T.to_csv(f, header=False),
    "one.npy": lambda f: np.save(f, SERIES),
    "dpabi.mat": lambda f: savemat(f, {"ROISignals": SERIES}),
    "x.ptseries.nii": lambda f: nib.Cifti2Image(
        SERIES[:, MOVED], (nib.cifti2.SeriesAxis(0, 1, 20), parcels())
    ).to_filename(f),
}


@pytest.mark.parametrize("name", TIME_SERIES)
def test_series(name):
    TIME_SERIES[name](name)
    assert features(name, from_series=True) == pytest.approx(np.arctanh(R[UPPER])[None], abs=1e-6)


@pytest.mark.parametrize("n", [3, 5, 8])
@pytest.mark.parametrize("last", [False, True])
def test_stacks_in_either_order_of_their_axes(n, last):
    stack = R * np.arange(1, n + 1)[:, None, None]
    saved = np.moveaxis(stack, 0, 2) if last else stack
    np.save("stack.npy", saved)
    savemat("stack.mat", {"all": saved, "age": np.arange(n)})
    for name in ("stack.npy", "stack.mat"):
        assert features(name) == pytest.approx(stack[:, *UPPER])


def test_labels_above_whole_numbers_are_no_volume():
    series, labels = np.random.default_rng(0).integers(900, 1000, (20, 8)), tuple(range(10, 18))
    np.savetxt("whole.txt", np.vstack([labels, series]), "%d")
    found = features("whole.txt", Parcellation(tuple("abcdefgh"), labels), from_series=True)
    assert np.tanh(found[0]) == pytest.approx(np.corrcoef(series.T)[np.triu_indices(8, 1)])


def test_flat_and_absent_regions_have_no_data():
    lacking = np.where((UPPER[0] == 1) | (UPPER[1] == 1), np.nan, R[UPPER])[None]
    np.savetxt("flat.txt", SERIES * (np.arange(5) != 1))
    np.savetxt("zeros.txt", R * np.outer(*[np.arange(5) != 1] * 2))
    frame(order=[4, 0, 2, 3]).to_csv("absent.csv")
    found = (
        np.tanh(features("flat.txt", from_series=True)),
        features("zeros.txt"),
        features("absent.csv"),
    )
    for each in found:
        assert each == pytest.approx(lacking, nan_ok=True, abs=1e-7)
    counts = np.diag([4, 0, 0, 7], 1)
    np.savetxt("streamlines.csv", counts + counts.T, "%d", ",")
    assert features("streamlines.csv").tolist() == [counts[UPPER].tolist()]


def test_repeated_names_must_keep_their_order():
    names = ("a", "a", "b", "c", "d")
    frame(names).to_csv("same.csv")
    frame(names, MOVED).to_csv("moved.csv")
    assert features("same.csv", Parcellation(names)) == pytest.approx(R[UPPER][None])
    with pytest.raises(InputError, match=r"moved.csv.*several are named a"):
        features("moved.csv", Parcellation(names))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda f: np.savetxt(f, R + np.triu(R, 1) / 50), "not symmetric: row"),
        (lambda f: np.savetxt(f, SERIES), "must be square"),
        (lambda f: np.savetxt(f, R[:4, :4]), "4 regions, but 5 are expected"),
        (lambda f: frame(["x", *NAMES[:4]]).to_csv(f), "its regions x are not those expected"),
        (lambda f: write(f, "1 2 3\n2 1\n3 4 1\n"), "has 2 values"),
        (lambda f: write(f, "1 2 3\n2 1 oops\n3 4 1\n"), "'oops', which is no number"),
        (lambda f: write(f, "# nothing\n"), "no numbers"),
    ],
)
def test_what_cannot_be_read_safely_is_refused(make, message):
    make("bad.txt")
    with pytest.raises(InputError, match=f"bad.txt.*{message}"):
        features("bad.txt")


@pytest.mark.parametrize(
    ("first", "second"),
    [
        ("lh_G&S_cingul-Ant_thickness", "ctx_rh_G_and_S_cingul-Ant"),
        ("Left-Thalamus-Proper", "Right-Thalamus-Proper"),
        ("Precentral_L", "Precentral_R"),
        ("7Networks_LH_Vis_1", "7Networks_RH_Vis_1"),
        ("L_bankssts_thickavg", "rh.bankssts"),
    ],
)
def test_sides(first, second):
    left, right = RegionName.of(first), RegionName.of(second)
    assert (left.side, right.side, left.place) == ("left", "right", right.place)


@needs_public_data
def test_real_series_give_their_published_correlations():
    folder = PUBLIC / "connectomes"
    saved, table = (
        np.load(folder / "correlations.npz"),
        pd.read_csv(folder / "subjects.tsv", sep="\t"),
    )
    regions, r = Parcellation(tuple(map(str, saved["labels"]))), saved["r"]
    for path in sorted((folder / "series").iterdir()):
        row = table.participant_id.tolist().index(int(path.name.split("_")[-3]))
        found = np.tanh(features(path, regions, from_series=True)[0])
        assert found == pytest.approx(r[row].astype(float), abs=0.006, nan_ok=True)
