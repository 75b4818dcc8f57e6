"""Both routes on a real one-node SLURM that listens on loopback only."""

import os
import socket
import subprocess
import sys
import time
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import pytest

from fsgl_cli.execution.runner import TaskRunner
from fsgl_cli.options.running import Cluster, Distributed
from tests.helpers import DATA, QUICK_FIT, ROOT, contents, fsgl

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


def test_job_array_and_dask_jobqueue(study, slurm, monkeypatch):
    monkeypatch.setenv("SBATCH_EXPORT", "NONE")
    fsgl(EVALUATE, "--out=local")
    subprocess.run(
        [ROOT / "configs/slurm/submit.sh", "3", *EVALUATE.split(), "--out=array"], check=True
    )
    wait_for(["squeue", "-h"], "")
    logs = "".join(path.read_text() for path in Path().glob("slurm-*.out"))
    assert (logs.count("/3 is done"), "15 of 15 reused" in logs) == (3, True), logs
    assert contents("array") == contents("local")

    monkeypatch.delenv("SBATCH_EXPORT")
    Path("c.yaml").write_text(
        "cluster: {type: slurm, jobs: 2, cores: 2, memory: 4GB, host: 127.0.0.1, wait: 120,\n"
        "  log-directory: 100%j logs}\n"
    )
    fsgl(EVALUATE, "--config=c.yaml", "--out=dask")
    assert "Start worker" in "".join(path.read_text() for path in Path("100%j logs").iterdir())
    assert contents("dask") == contents("local")


def test_a_job_that_reaches_its_walltime_is_replaced(slurm):
    def task(marker, item):
        """The first task is quick, and the next outlasts the first job."""
        job = int(os.environ["SLURM_JOB_ID"])
        if job == 1 and os.path.exists(marker):
            time.sleep(600)
        Path(marker).touch()
        return {"job": np.array(job)}

    cluster = Cluster(type="slurm", memory="2GB", host="127.0.0.1", walltime="00:01:00", wait=120)
    with ExitStack() as resources:
        run = TaskRunner(Path("tasks"), Distributed(out=Path(), cluster=cluster), resources)
        results = run(task, os.path.abspath("marker"), range(3), "Tasks")
    assert sorted(result["job"] for result in results) == [1, 2, 2]
    assert "DUE TO TIME LIMIT" in Path("slurm-1.out").read_text()


def test_refused_and_failing_jobs_stop_the_command(study, slurm):
    cluster = "cluster: {type: slurm, memory: 2GB, host: 127.0.0.1, wait: 120, %s}"
    Path("c.yaml").write_text(cluster % "queue: absent")
    assert "Invalid partition name" in fsgl(QUICK_FIT, "--config=c.yaml", "--out=m", code=2)
    assert not Path("m").exists()
    Path("c.yaml").write_text(cluster % "job-script-prologue: [echo no such module, exit 1]")
    output = fsgl(QUICK_FIT, "--config=c.yaml", "--out=m", code=1)
    assert "3 jobs in a row ended before their Dask workers connected" in output
    last = output.split("The log of job ")[1].split()[0]
    assert Path(f"slurm-{last}.out").read_text() == "no such module\n"
