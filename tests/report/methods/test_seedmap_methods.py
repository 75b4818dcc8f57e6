import numpy as np

from fsgl_cli.report.methods.seedmap_methods import seed_maps
from tests.helpers import fsgl, record
from tests.io.bids.derivatives import BIDS, MNI, named, write_columns, write_run

T = np.arange(40)


def add_run(subject, run, displacement):
    write_run(named(f"run-{run}_{MNI}_desc-preproc_bold.nii.gz", subject), seed=int(subject) + run)
    write_columns(
        named(f"run-{run}_desc-confounds_timeseries.tsv", subject),
        trans_x=np.sin(T),
        trans_y=np.cos(T),
        framewise_displacement=displacement,
        non_steady_state_outlier00=1 * (T < 3),
    )


def methods(options, out):
    fsgl(f"{BIDS} {options} --out {out}")
    return " ".join(seed_maps(record(f"{out}/provenance.json")))


def test_the_text_tells_what_happened():
    add_run("1", 1, 0.1)
    text = methods("--denoise none --scrub-fd 0.5 --max-mean-fd 0.3", "one")
    assert "Of 40 volumes in 1 run, these were dropped: 3 flagged as non-steady-state." in text
    assert "No subject was excluded" in text
    assert not any(word in text for word in ("averaged", "nilearn", "cleaned"))
    add_run("1", 2, 0.1 + (T == 9))
    add_run("2", 1, 0.9)
    text = methods(
        "--confound-columns trans_? --scrub-fd 0.5 --max-mean-fd 0.3 --drop-first 1", "two"
    )
    assert (
        "Of 80 volumes in 2 runs, these were dropped: 2 as the first 1 of a run; 4 flagged as "
        "non-steady-state; 1 with framewise displacement above 0.5 mm. Each run kept 36 to 37"
    ) in text
    assert "regression of 2 confounds (trans_x, trans_y)" in text
    assert "For 1 subject with 2 runs" in text
    assert "1 subject was excluded for mean framewise displacement above 0.3 mm" in text


def test_records_of_the_first_release():
    used = {"drop-first": 4, "detrend": False, "seed-signal": "mean"}
    old = {"settings": used, "details": {"seed_voxels": {"": 25}}}
    cleaning, maps = seed_maps(old)
    assert cleaning == "Each run was cleaned: the first 4 volumes dropped."
    assert maps.endswith("the mean of the seed (thalamus; 25 voxels).")
    used["detrend"] = True
    assert "using nilearn" in seed_maps(old)[0]
