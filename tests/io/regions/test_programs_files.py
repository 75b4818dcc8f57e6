"""The files of AFNI, XCP-D, CONN, FSLNets, MRtrix and MATLAB, laid out as each writes them."""

from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from nilearn.connectome import sym_matrix_to_vec
from scipy import sparse
from scipy.io import savemat

from fsgl_cli import InputError
from fsgl_cli.notices import collected
from fsgl_cli.spaces.regions.connectome_format import Connectomes
from fsgl_cli.spaces.regions.parcellation import Parcellation
from tests.io.regions.test_region_files import (
    LABELS,
    MOVED,
    NAMES,
    SERIES,
    UPPER,
    R,
    features,
    parcels,
    write,
)

Z = np.arctanh(R[UPPER])[None]


def stack_of(n_subjects, n_regions=5):
    rng = np.random.default_rng(1)
    return np.array([np.corrcoef(rng.standard_normal((n_regions, 30))) for _ in range(n_subjects)])


def lines(rows, form="{}"):
    return "".join("\t".join(map(form.format, row)) + "\n" for row in rows)


def netts(series, labels=None):
    rows = lines(series.T, "{:.3e}").splitlines(keepends=True)
    if labels is not None:
        rows = [f"{label}\t{row}" for label, row in zip(labels, rows, strict=True)]
    return "".join(rows)


@pytest.mark.parametrize("name", ["a_000.netts", "renamed.1D"])
def test_netts_rows_start_with_their_labels(name):
    write(name, netts(SERIES[:, MOVED], np.take(LABELS, MOVED)))
    assert features(name, from_series=True) == pytest.approx(Z, abs=2e-3)


@pytest.mark.parametrize("labels", [None, range(1, 31)])
@pytest.mark.parametrize("n_volumes", [20, 30, 40])
def test_netts_has_a_row_for_each_region_whatever_its_shape(n_volumes, labels, normal):
    series = normal((n_volumes, 30))
    write("a.netts", netts(series, labels))
    with collected() as warnings:
        found = features("a.netts", None, from_series=True)
    assert np.tanh(found[0]) == pytest.approx(
        np.corrcoef(series.T)[np.triu_indices(30, 1)], abs=2e-3
    )
    assert not warnings


def test_numbers_at_the_start_of_rows_are_no_values():
    pd.DataFrame(SERIES).to_csv("volumes.csv", header=False)
    pd.DataFrame(SERIES, columns=LABELS).T.iloc[MOVED].to_csv("regions.csv", header=False)
    for name in ("volumes.csv", "regions.csv"):
        assert features(name, from_series=True) == pytest.approx(Z)


def roistats(statistics, head="File\tSub-brick", start="my run+tlrc\t{}[?]"):
    """Each statistic is the series to another power, so that they correlate differently."""
    names = [f"{statistic}_{label}  " for label in LABELS for statistic in statistics]
    values = np.stack([SERIES**power for power in statistics.values()], axis=2).reshape(20, -1)
    rows = ([start.format(k), *row] for k, row in enumerate(values))
    return lines([[head, *names], *rows])


@pytest.mark.parametrize(
    ("statistics", "selector", "is_told"),
    [
        ({"Mean": 3, "NZMean": 1}, "", True),
        ({"Mean": 1, "NZMean": 3, "NZcount": 0}, "[Mean]", False),
        ({"Mean": 1, "Sigma": 2, "Min": 3}, "", False),
        ({"Med": 1}, "", False),
    ],
)
@pytest.mark.parametrize(
    "layout",
    [(), ("#File\tSub-brick\n\t\t#", "#run+tlrc\t{}[?]\n\t"), ("name\t\t", "run+tlrc_{}[?]\t\t")],
    ids=["plain", "1Dformat", "1DRformat"],
)
def test_roistats_gives_one_column_for_each_region(statistics, selector, is_told, layout):
    write("a.1D", roistats(statistics, *layout))
    with collected() as warnings:
        assert features(f"a.1D{selector}", from_series=True) == pytest.approx(Z)
    assert ["NZMean is used" in warning for warning in warnings] == ([True] if is_told else [])


def test_roistats_that_were_appended_or_added_to():
    write("twice.1D", 2 * roistats({"Mean": 1}))
    table = pd.DataFrame(SERIES, columns=[f"Mean_{label}" for label in LABELS])
    table.assign(motion=0.1).to_csv("more.csv")
    for name in ("twice.1D", "more.csv"):
        assert features(name, from_series=True) == pytest.approx(Z)


def test_regions_that_are_doubled_without_headings_are_refused():
    np.savetxt("quiet.1D", np.repeat(SERIES, 2, axis=1) * np.tile([1, 1.2], 5))
    with pytest.raises(InputError, match=r"quiet\.1D: its columns come in pairs"):
        features("quiet.1D", None, from_series=True)


def netcc(matrices, names):
    text = "# 5  # Number of network ROIs\n# 1  # Number of netcc matrices\n"
    if names:
        text += "# WITH_ROI_LABELS\n" + lines([np.take(names, MOVED)], " {:>10} ")
    text += lines([np.take(LABELS, MOVED)], " {:10d} ")
    for name, matrix in matrices.items():
        text += f"# {name}\n" + lines(matrix[MOVED][:, MOVED], "{:12.4f}")
    return text


@pytest.mark.parametrize("names", [NAMES, [f"{k:03d}" for k in LABELS], list("vwxyz"), None])
def test_netcc_is_matched_by_its_names_or_its_labels(names):
    write("a.netcc", netcc({"CC": R}, names))
    assert features("a.netcc") == pytest.approx(R[UPPER][None], abs=1e-4)


def test_one_of_several_matrices_is_chosen_by_name():
    write("a.netcc", netcc({"CC": R, "FZ": 2 * R, "PC": 3 * R}, NAMES))
    savemat("a.mat", {"r": R, "p": 2 * R, "result": {"z": 3 * R}})
    np.savez("a.npz", r=R, p=2 * R)
    for name, factor in {"netcc[PC]": 3, "mat[p]": 2, "mat[result.z]": 3, "npz[r]": 1}.items():
        assert features(f"a.{name}") == pytest.approx(factor * R[UPPER][None], abs=1e-4)
    np.save("a.npy", R)
    refusals = {
        "a.netcc": r"CC, FZ, PC.*'a\.netcc\[FZ\]'",
        "a.netcc[Z]": "no matrix 'Z'",
        "a.mat": r"r, p could each be.*'a\.mat\[r\]'",
        "a.npz[z]": "no variable 'z'. It has r, p",
        "a.npy[r]": "chooses nothing",
    }
    for name, message in refusals.items():
        with pytest.raises(InputError, match=message):
            features(name)


def test_a_netcc_that_is_cut_short_is_refused():
    write("a.netcc", netcc({"CC": R}, NAMES).rsplit("\n", 2)[0])
    with pytest.raises(InputError, match="CC has 4 rows"):
        features("a.netcc")


@pytest.mark.parametrize("is_interpolated", [True, False])
@pytest.mark.parametrize(
    "ending",
    [
        "space-MNI152NLin6Asym_atlas-Mine_timeseries.tsv",
        "space-fsLR_seg-Mine_stat-mean_timeseries.tsv",
        "space-fsLR_seg-Mine_den-91k_stat-mean_timeseries.ptseries.nii",
    ],
)
def test_volumes_that_xcpd_censored_are_left_out(ending, is_interpolated):
    places = [0, 4, 4, 11]
    flags = np.insert(np.zeros(20, int), places, 1)
    pd.DataFrame({"framewise_displacement": flags, "exact_10": 0}).to_csv(
        "sub-1_task-rest_run-1_outliers.tsv", sep="\t", index=False
    )
    series = np.insert(SERIES, places, 5.0, axis=0) if is_interpolated else SERIES
    name = f"sub-1_task-rest_run-1_{ending}"
    if name.endswith(".tsv"):
        pd.DataFrame(series, columns=NAMES).to_csv(name, sep="\t", index=False)
    else:
        axes = (nib.cifti2.SeriesAxis(0, 1, len(series)), parcels())
        nib.Cifti2Image(series[:, MOVED], axes).to_filename(name)
    assert features(name, from_series=True) == pytest.approx(Z)
    file = Connectomes(regions=None, from_series=True).open_map(Path(name), "a map")
    assert Path("sub-1_task-rest_run-1_outliers.tsv") in file.files


@pytest.mark.parametrize("n_subjects", [1, 5, 6, 8])
@pytest.mark.parametrize("order", [[0, 1, 2, 3, 4, 5], [5, 2, 0, 4, 1, 3]])
def test_conn_gives_the_connections_among_its_sources(n_subjects, order):
    stack = stack_of(n_subjects, 6)
    z = np.moveaxis(
        np.where(np.eye(6), np.nan, stack)[:, MOVED][:, :, np.take([*MOVED, 5], order)], 0, 2
    )
    names = np.array([*NAMES, "Grey Matter"], object)[[*MOVED, 5]]
    variables = {"names": names[:5], "names2": names[order], "SE": np.ones((n_subjects, 6))}
    savemat("resultsROI.mat", {"Z": z.squeeze(), "DOF": 58.0, **variables})
    with collected() as warnings:
        assert features("resultsROI.mat") == pytest.approx(stack[:, *UPPER])
    assert any("left out: Grey Matter" in warning for warning in warnings)


@pytest.mark.parametrize("n_subjects", [4, 5, 8])
@pytest.mark.parametrize("classes", [[0, 1], ["AD", "CN"], range(11, 19)])
def test_the_subjects_classes_are_not_the_regions_names(n_subjects, classes):
    stack = stack_of(n_subjects)
    label = np.resize(np.array(classes), n_subjects)
    savemat("all.mat", {"fc": np.moveaxis(stack, 0, 2), "label": label})
    np.savez("all.npz", fc=stack[:, MOVED][:, :, MOVED], label=label, names=np.take(NAMES, MOVED))
    for name in ("all.mat", "all.npz"):
        with collected() as warnings:
            assert features(name) == pytest.approx(stack[:, *UPPER])
        assert not any("otherwise than" in warning for warning in warnings)


def test_sparse_matrices_structs_and_cells():
    stack = stack_of(3)
    cells = np.empty(3, object)
    cells[:] = [sparse.csc_matrix(matrix) for matrix in stack]
    savemat("sparse.mat", {"W": sparse.csc_matrix(np.triu(stack[0]))})
    sparse.save_npz("sparse.npz", sparse.csr_array(stack[0]))
    moved = {"r": stack[0][MOVED][:, MOVED], "names": np.array(NAMES, object)[MOVED]}
    savemat("struct.mat", {"result": moved})
    savemat("cells.mat", {"all": cells})
    for name in ("sparse.mat", "sparse.npz", "struct.mat"):
        assert features(name) == pytest.approx(stack[:1, *UPPER])
    assert features("cells.mat") == pytest.approx(stack[:, *UPPER])


@pytest.mark.parametrize("n_subjects", [1, 7, 24, 25, 26])
def test_a_whole_matrix_in_each_row_or_column(n_subjects):
    stack = stack_of(n_subjects)
    rows = stack.reshape(n_subjects, -1)
    np.savetxt("netmats.txt", rows)
    np.savetxt("columns.txt", rows.T)
    np.save("netmats.npy", rows)
    for name in ("netmats.txt", "columns.txt", "netmats.npy"):
        assert features(name) == pytest.approx(stack[:, *UPPER])


TRIANGLES = {
    "upper": lambda stack: stack[:, *UPPER],
    "upper+diagonal": lambda stack: stack[:, *np.triu_indices(5)],
    "lower": lambda stack: sym_matrix_to_vec(stack, discard_diagonal=True),
    "lower+diagonal": sym_matrix_to_vec,
}


@pytest.mark.parametrize("n_subjects", [1, 9, 11])
@pytest.mark.parametrize("triangle", TRIANGLES)
def test_a_triangle_is_read_only_in_a_stated_order(triangle, n_subjects):
    stack = stack_of(n_subjects)
    np.savetxt("rows.txt", TRIANGLES[triangle](stack))
    np.savez("rows.npz", r=TRIANGLES[triangle](stack), other=np.eye(3))
    with pytest.raises(InputError, match=r"rows\.txt.*\[upper\].*\[lower\]"):
        features("rows.txt")
    for name in (f"rows.txt[{triangle}]", f"rows.npz[r,{triangle}]"):
        assert features(name) == pytest.approx(stack[:, *UPPER])


@pytest.mark.parametrize("wrong", ["lower", "upper+diagonal"])
def test_a_diagonal_shows_that_the_stated_order_is_wrong(wrong):
    np.savetxt("rows.txt", sym_matrix_to_vec(stack_of(4)))
    with pytest.raises(InputError, match=r"wherever \[lower\+diagonal\] has the diagonal"):
        features(f"rows.txt[{wrong}]", None)


@pytest.mark.parametrize("form", ["{}-{}", "{} to {}", "fc_{}_{}", "{}__{}"])
@pytest.mark.parametrize("ids", [[f"s{k}" for k in range(10)], range(1000001, 1000011)])
def test_the_names_of_connections_give_their_order(form, ids):
    stack = stack_of(10)
    pairs = np.random.default_rng(0).permutation(np.transpose(UPPER))
    columns = {form.format(NAMES[j], NAMES[i]): stack[:, i, j] for i, j in pairs}
    pd.DataFrame(columns, ids).to_csv("edges.csv", index_label="eid")
    assert features("edges.csv") == pytest.approx(stack[:, *UPPER])
    file = Connectomes(regions=None, from_series=False).open(Path("edges.csv"))
    assert file.titles == tuple(map(str, ids))


def test_a_stack_is_refused_as_one_subjects_file():
    np.savetxt("netmats.txt", stack_of(3).reshape(3, -1))
    file = Connectomes(regions=None, from_series=False).open_map(Path("netmats.txt"), "a map")
    with pytest.raises(InputError, match="it holds 3 matrices, and not 1"):
        file.stack()


@pytest.mark.parametrize("keeps_unassigned", [False, True])
def test_row_k_is_label_k_if_the_other_rows_are_empty(keeps_unassigned):
    labels = np.array([7, 1, 2, 4, 8])
    regions = Parcellation(tuple(NAMES), tuple(labels.tolist()))
    matrix = np.zeros((9, 9))
    matrix[np.ix_(labels, labels)] = R
    matrix[0, labels] = 9
    start = 0 if keeps_unassigned else 1
    np.savetxt("a.csv", np.triu(matrix)[start:, start:], delimiter=",", header="command_history: x")
    assert features("a.csv", regions) == pytest.approx(R[UPPER][None])
    matrix[1, 3] = 1
    np.savetxt("a.csv", np.triu(matrix)[start:, start:], delimiter=",")
    with pytest.raises(InputError, match="regions, but 5 are expected"):
        features("a.csv", regions)


@pytest.mark.parametrize("error", ["#DIV/0!", "#N/A", "#NUM!", "#####"])
@pytest.mark.parametrize("row", [0, 7])
def test_a_row_that_starts_with_an_error_of_excel_is_no_comment(error, row):
    cells = SERIES.astype(object)
    cells[row, 0] = error
    write("a.tsv", "##########\n#N/A means none\n" + lines(cells))
    expected = np.where(UPPER[0] == 0, np.nan, Z)
    assert features("a.tsv", from_series=True) == pytest.approx(expected, nan_ok=True)
