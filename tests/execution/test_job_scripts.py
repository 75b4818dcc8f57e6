"""The expected directives follow the manuals of sbatch, qsub (PBS and SGE) and bsub."""

import shlex
import sys
import warnings
from pathlib import Path

import dask
import psutil
import pytest

from fsgl_cli.errors import InputError
from fsgl_cli.execution.cluster import start_scheduler
from fsgl_cli.execution.job_scripts import job_script
from fsgl_cli.options.running import Cluster


@pytest.fixture(autouse=True)
def _no_lsf_settings(monkeypatch, tmp_path):
    monkeypatch.setenv("LSF_ENVDIR", str(tmp_path))


def script(kind, **changes):
    settings = {"cores": 4, "memory": "16GiB", "walltime": "04:00:00"} | changes
    return job_script(Cluster(type=kind, **settings), "tcp://127.0.0.1:1", "job1")


def directives(kind, **changes):
    prefix = {"slurm": "#SBATCH ", "pbs": "#PBS ", "sge": "#$ ", "lsf": "#BSUB "}[kind]
    lines = script(kind, **changes).splitlines()
    return [line.removeprefix(prefix) for line in lines if line.startswith(prefix)]


@pytest.mark.parametrize(
    ("kind", "expected"),
    [
        (
            "slurm",
            "-J dask-worker; -p long; -A lab; -n 1; --cpus-per-task=4; --mem=16G; -t 04:00:00; "
            '-o "/my logs/dask-worker-%J.out"; -e "/my logs/dask-worker-%J.err"',
        ),
        (
            "pbs",
            "-N dask-worker; -q long; -A lab; -l select=1:ncpus=4:mem=16GB; -l walltime=04:00:00; "
            '-S /bin/bash; -o "/my logs/"; -e "/my logs/"',
        ),
        (
            "sge",
            "-N dask-worker; -q long; -P lab; -l h_vmem=4096M; -l h_rt=04:00:00; -cwd; -j y; "
            '-S /bin/bash; -pe smp 4; -o "/my logs/"; -e "/my logs/"',
        ),
        (
            "lsf",
            '-J dask-worker; -q long; -P "lab"; -n 4; -R "span[hosts=1]"; -M 17180; -W 04:00; '
            '-R "rusage[mem=17180]"; -o "/my logs/dask-worker-%J.out"; '
            '-e "/my logs/dask-worker-%J.err"',
        ),
    ],
)
def test_every_directive(kind, expected):
    Path("lsf.conf").write_text("LSF_UNIT_FOR_LIMITS=MB\n")
    found = directives(kind, queue="long", account="lab", log_directory=Path("/my logs"))
    assert found == expected.split("; ")


@pytest.mark.parametrize(
    ("kind", "changes", "present", "absent"),
    [
        ("lsf", {"walltime": "1-02:30:01"}, "-W 26:31", None),
        ("lsf", {"walltime": "4:30"}, "-W 4:30", None),
        ("pbs", {"walltime": "2-00:00:05"}, "-l walltime=48:00:05", None),
        ("sge", {"walltime": "1-01:00:00"}, "-l h_rt=25:00:00", None),
        ("slurm", {"walltime": "1-12"}, "-t 1-12", None),
        ("sge", {"cores": 1}, "-l h_vmem=16384M", "-pe"),
        ("sge", {"parallel_environment": "shm"}, "-pe shm 4", "smp"),
        ("sge", {"job_extra_directives": ("-pe omp 4",)}, "-pe omp 4", "smp"),
        ("sge", {"resource_spec": "m_mem_free=4G"}, "-l m_mem_free=4G", "h_vmem"),
        ("pbs", {"resource_spec": "nodes=1:ppn=4"}, "-l nodes=1:ppn=4", "select"),
        ("lsf", {"resource_spec": "rusage[mem=4000]"}, '-R "rusage[mem=4000]"', "mem=17180"),
        ("lsf", {"job_extra_directives": ("-R rusage[mem=9]",)}, "-R rusage[mem=9]", "mem=17180"),
        ("lsf", {"memory": "8GB"}, "-M 8000000", None),  # KB, where the site sets no unit
        ("lsf", {"memory": "8GB"}, '-R "rusage[mem=8000]"', None),  # but MB here
    ],
)
def test_what_sites_need(kind, changes, present, absent):
    found = directives(kind, **changes)
    assert present in found
    assert absent is None or absent not in " ".join(found)


def test_the_users_own_dask_defaults_hold():
    own = {"jobqueue.sge.resource-spec": "tmem=4G", "jobqueue.sge.job-extra-directives": ["-V"]}
    with dask.config.set(own):
        assert {"-l tmem=4G", "-V"} <= set(directives("sge"))


def test_python_may_be_in_a_folder_with_a_space(monkeypatch):
    monkeypatch.setattr(sys, "executable", "/my env/python")
    assert shlex.split(script("pbs").splitlines()[-1])[:2] == ["/my env/python", "-m"]


@pytest.mark.parametrize(
    ("kind", "changes", "words"),
    [
        ("slurm", {"memory": "16"}, "with its unit"),
        ("slurm", {"memory": "plenty"}, "with its unit"),
        ("slurm", {"resource_spec": "x"}, "job-extra-directives"),
        ("pbs", {"parallel_environment": "smp"}, "SGE only"),
        ("sge", {"log_directory": Path("/a:b")}, "another 'log-directory'"),
    ],
)
def test_bad_settings(kind, changes, words):
    with pytest.raises(InputError, match=words):
        script(kind, **changes)


def test_two_runs_on_one_node_do_not_compete_for_a_port():
    def listening():
        return {c.laddr for c in psutil.Process().net_connections() if c.status == "LISTEN"}

    settings, before = Cluster(type="slurm", memory="2GB", host="127.0.0.1"), listening()
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "Port")
        with start_scheduler(settings), start_scheduler(settings):
            opened = listening() - before
    assert [address.ip for address in opened] == 4 * ["127.0.0.1"]
    assert not {address.port for address in opened} & {8786, 8787}


def test_the_sites_worker_arguments_and_scheduler_options_are_kept():
    site = {
        "worker-extra-args": ["--lifetime", "55m"],
        "scheduler-options": {"idle_timeout": "99s", "host": "elsewhere"},
    }
    with dask.config.set({f"jobqueue.slurm.{key}": value for key, value in site.items()}):
        assert "--lifetime 55m" in script("slurm")
        with start_scheduler(Cluster(type="slurm", memory="2GB", host="127.0.0.1")) as cluster:
            assert cluster.scheduler.idle_timeout == 99
            assert "127.0.0.1" in cluster.scheduler_address
