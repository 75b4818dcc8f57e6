"""A run states its memory, takes fewer workers to fit, and is refused only if it cannot."""

import os
import re
import subprocess
import sys
from pathlib import Path
from unittest.mock import Mock

import nibabel as nib
import numpy as np
import pandas as pd
import pytest

from fsgl_cli.execution import cgroups
from fsgl_cli.execution.memory_limits import Limit
from fsgl_cli.inference import outer_folds
from fsgl_cli.model import memory
from fsgl_cli.model.preparation.folds import PreparedFolds
from fsgl_cli.pipeline import allocation, memory_needs
from fsgl_cli.pipeline.recording import StepResult
from tests.helpers import AFFINE, DATA, FSGL, contents, fsgl, refused, save, write_tsv

SHAPE = (80, 100, 50)
N_SUBJECTS = 1250  # whose maps take 2 GB as float32
LARGE = (
    "analyze --subjects subjects.tsv --images maps.nii --outcome score --n-groups 0 "
    "--direct-permutations 0"
)


def write_large_study(n_varying_slices=SHAPE[0]):
    """Only the first maps have data. The rest of their file is a hole, which takes no disk."""
    rng = np.random.default_rng(0)
    header = nib.Nifti1Image(np.zeros((1, 1, 1, 1), np.int8), AFFINE).header
    header.set_data_shape((*SHAPE, N_SUBJECTS))
    first = rng.integers(-100, 100, (*SHAPE, 40), np.int8) | 1
    first[n_varying_slices:] = 0
    with open("maps.nii", "wb") as file:
        header.write_to(file)
        file.write(first.tobytes("F"))
        file.truncate(352 + N_SUBJECTS * np.prod(SHAPE))
    save("mask.nii.gz", np.ones(SHAPE, bool))
    write_tsv(pd.DataFrame({"participant_id": range(N_SUBJECTS), "score": rng.random(N_SUBJECTS)}))


@pytest.fixture
def machine(monkeypatch):
    """Gives a function that imitates a machine of four cores, and the jobs that steps then get."""
    jobs = {}

    def note_jobs(checked, study, **more):
        jobs.update({name: step.options.jobs for name, step in checked.run.steps.items()})
        return StepResult([])

    def imitate(size, swap=0.0, free=None):
        limit = Limit(
            "this machine", "Use a machine with {GB} GB.", size, free or size, size + swap
        )
        monkeypatch.setattr(allocation, "memory_limits", lambda: [limit])
        monkeypatch.setattr("fsgl_cli.commands.analyze.carry_out", note_jobs)
        return jobs

    monkeypatch.setattr("joblib.cpu_count", lambda: 4)
    monkeypatch.setattr(cgroups, "allowed_cores", lambda: None)
    monkeypatch.setattr(allocation, "scheduler_limit", lambda: None)
    monkeypatch.setattr(allocation, "resident_bytes", lambda: 0)
    return imitate


def stated(printed):
    return 1e9 * float(re.search(r"needs about (\S+) GB", printed)[1])


def test_workers_are_as_many_as_fit_and_as_the_cgroup_has_cores_for(machine, monkeypatch):
    write_large_study()
    command = f"{LARGE} --mask mask.nii.gz --jobs 4 --out all"
    jobs = machine(100e9)  # which others may need too
    printed = fsgl(command, "--jobs=2")
    assert "which --memory" in printed and jobs["evaluate"] == 1
    for_two = float(re.search(r"All cores would take (\S+) GB", printed)[1])
    printed = fsgl(command, f"--memory={for_two + 0.1}GB")
    assert jobs["evaluate"] == 2 and "evaluate uses 2 cores" in printed
    assert "may run out" not in printed
    monkeypatch.setattr(cgroups, "allowed_cores", lambda: 3)
    assert "grants only 3 cores" in fsgl(command, "--memory=100GB")
    assert (jobs["fit"], jobs["evaluate"]) == (3, 3)


def test_a_refusal_comes_before_the_mask_and_has_a_way_past(machine, monkeypatch):
    write_large_study()
    machine(2e9)
    with monkeypatch.context() as patch:
        patch.setattr("fsgl_cli.pipeline.preflight.make_mask", None)
        message = refused(LARGE)
    to_ask_for = re.search(r"this machine is 2.0 GB. Use a machine with (\d+) GB.", message)[1]
    assert 4e9 < stated(message) < int(to_ask_for) * 1e9 < 8e9
    command = f"{LARGE} --mask mask.nii.gz --out all"
    assert "Warning" not in fsgl(
        command, re.search(r"--memory \d+GB", message)[0].replace(" ", "=")
    )
    assert "with its unit" in refused(f"{LARGE} --memory 16")

    # A run that may fit goes on, since the estimate may be a little high or swap may help.
    for limits in ({"size": 0.9 * stated(message)}, {"size": 2e9, "swap": 5e9}):
        machine(**limits)
        assert "Memory may run out" in fsgl(command)
    machine(8e9, free=1e9)  # other programs may end
    assert "Warning" not in fsgl(command)


def test_a_mask_that_is_mostly_empty_is_not_held_against_a_run(machine):
    write_large_study(n_varying_slices=2)
    machine(3e9)
    assert "Memory may run out" in fsgl(f"{LARGE} --mask mask.nii.gz --out all")


def test_folds_are_prepared_one_at_a_time_if_only_that_fits(study, monkeypatch):
    monkeypatch.setattr(outer_folds, "MANY_UNITS", 10)
    monkeypatch.setattr(memory, "KEPT_VALUES", 20)
    monkeypatch.setattr(allocation, "PROCESS_BYTES", 0)
    monkeypatch.setattr(allocation, "resident_bytes", lambda: 0)
    monkeypatch.setattr(memory_needs.AnalysisNeed, "_fold_bytes", lambda *sizes: 1e9)
    kept = Mock(side_effect=PreparedFolds.decomposed)
    monkeypatch.setattr(PreparedFolds, "decomposed", lambda folds: kept(folds))
    Path("c.yaml").write_text(
        "version: 4\nsubjects: subjects.tsv\nmask: mask.nii.gz\n"
        "evaluate: {outcome: score, pair: '1,1', "
        "folds: 2, outer-folds: 2, direct-permutations: 0}"
    )
    assert 1e9 <= stated(fsgl("run c.yaml --out little --memory 2GB")) < 2e9 and not kept.called
    assert stated(fsgl("run c.yaml --out much --memory 4GB")) >= 3e9 and kept.called
    assert contents("little") == contents("much")


def test_neither_a_check_nor_a_finished_run_is_refused(study, machine):
    Path("c.yaml").write_text(
        "subjects: subjects.tsv\nmask: mask.nii.gz\nfit: {outcome: score, pair: '1,1', lambda: 5}"
    )
    machine(1e8)
    assert "may run out here. 'fit' needs about 0.4 GB" in fsgl("run c.yaml --out all --check")
    assert "Not enough memory" in refused("run c.yaml")
    fsgl("run c.yaml --out all --memory 1GiB")
    assert "Up to date" in fsgl("run c.yaml --out all")
    assert "Not enough memory" in fsgl("run c.yaml --out all --overwrite", code=2)
    with open("c.yaml", "a") as config:
        config.write("\ncluster: {type: slurm, cores: 8, memory: 2GB}")
    assert "'cluster' from 2GB to 5GB" in fsgl("run c.yaml --out other --check")
    assert "Give --memory 1GB" in refused(f"analyze {DATA} --n-groups 4 --memory 100MB")


def test_a_config_can_state_the_memory(study):
    Path("c.yaml").write_text(
        "{subjects: subjects.tsv, mask: mask.nii.gz, outcome: score, memory: 100MB}"
    )
    for command in ("run c.yaml", "analyze --config c.yaml"):
        assert "the limit of --memory is 0.1 GB" in refused(command)


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces ulimit on memory")
@pytest.mark.parametrize(
    ("flag", "more", "status", "advice"),
    [("-v", "", 2, "Raise it with 'ulimit -v "), ("-d", "--memory 9GB", 1, "Ask for more memory")],
)
def test_a_real_ulimit_is_named_beforehand_or_when_memory_runs_out(flag, more, status, advice):
    write_large_study()
    command = [*FSGL, *f"{LARGE} --mask mask.nii.gz --jobs 1 {more} --out all".split()]
    done = subprocess.run(
        ["sh", "-c", f'ulimit {flag} 1500000 && exec "$@"', "sh", *command],
        capture_output=True,
        text=True,
        env=os.environ | {"OPENBLAS_NUM_THREADS": "1"},
    )
    assert done.returncode == status, done.stderr
    assert f"the limit of ulimit {flag} is 1.5 GB" in done.stderr and advice in done.stderr
    assert "the same command" not in done.stderr
