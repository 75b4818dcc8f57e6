"""Both routes on a real one-node SLURM that listens on loopback only."""

import os
import socket
import subprocess
import sys
import time
from pathlib import Path

import pytest

from tests.helpers import DATA, ROOT, contents, fsgl

pytestmark = [pytest.mark.slurm, pytest.mark.figures]
EVALUATE = f"evaluate {DATA} --pair 0.2,0.8 --groups groups.nii.gz --n-lambdas 3 --permutations 2"


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def wait_for(command, expected):
    deadline = time.monotonic() + 400
    while subprocess.run(command, capture_output=True, text=True).stdout.strip() != expected:
        assert time.monotonic() < deadline
        time.sleep(1)


@pytest.fixture
def slurm(tmp_path, monkeypatch):
    host, folder = socket.gethostname().split(".")[0], tmp_path / "slurm"
    folder.mkdir()
    settings = f"""ClusterName=fsgl SlurmctldHost={host}(127.0.0.1) SlurmUser=root
        CommunicationParameters=NoCtldInAddrAny,NoInAddrAny AuthType=auth/none CredType=cred/none
        ProctrackType=proctrack/linuxproc TaskPlugin=task/none MpiDefault=none
        SlurmctldPort={free_port()} SlurmdPort={free_port()} SlurmdParameters=config_overrides
        SelectType=select/cons_tres SelectTypeParameters=CR_Core ReturnToService=2
        StateSaveLocation={folder} SlurmdSpoolDir={folder}/spool
        SlurmctldPidFile={folder}/controller.pid SlurmdPidFile={folder}/node.pid""".split()
    settings += [
        f"NodeName={host} NodeAddr=127.0.0.1 CPUs=2 RealMemory=8000",
        f"PartitionName=main Nodes={host} Default=YES State=UP",
    ]
    (folder / "slurm.conf").write_text("\n".join(settings) + "\n")
    monkeypatch.setenv("SLURM_CONF", str(folder / "slurm.conf"))
    monkeypatch.setenv("PATH", str(Path(sys.executable).parent), prepend=os.pathsep)
    daemons = [subprocess.Popen([name, "-D"]) for name in ("slurmctld", "slurmd")]
    try:
        wait_for(["sinfo", "-h", "-o", "%t"], "idle")
        yield
        wait_for(["squeue", "-h"], "")
    finally:
        subprocess.run(["scancel", "--user=root"])
        for daemon in daemons:
            daemon.terminate()
            daemon.wait()


def test_job_array_and_dask_jobqueue(study, slurm):
    fsgl(EVALUATE, "--out=local")
    subprocess.run(
        [ROOT / "configs/slurm/submit.sh", "3", *EVALUATE.split(), "--out=array"], check=True
    )
    wait_for(["squeue", "-h"], "")
    logs = "".join(path.read_text() for path in Path().glob("slurm-*.out"))
    assert (logs.count("/3 is done"), "15 of 15 reused" in logs) == (3, True), logs
    assert contents("array") == contents("local")

    Path("c.yaml").write_text(
        "cluster: {type: slurm, jobs: 2, memory: 2GB, host: 127.0.0.1, wait: 120}\n"
    )
    fsgl(EVALUATE, "--config=c.yaml", "--out=dask")
    assert "Start worker" in "".join(path.read_text() for path in Path().glob("slurm-*.out"))
    assert contents("dask") == contents("local")
