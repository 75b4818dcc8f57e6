"""The permutation tests and the default fit, beside release 1.1.0 and on a second core."""

import io
import subprocess
import tarfile
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from itertools import count
from pathlib import Path

from benchmarks import real_maps
from benchmarks.measure import ratio, record, run_command
from benchmarks.whole_command import write_with_test

RELEASE = "43fb880"
PERMUTATIONS = 8
OLD_FOLDS = 2  # of one permuted outcome's five, which are all alike in cost


def _release(scratch):
    """Its source, with the solver compiled."""
    folder, root = scratch / RELEASE, Path(__file__).parents[1]
    archive = subprocess.check_output(["git", "-C", root, "archive", RELEASE, "fsgl_cli"])
    with tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(folder, filter="data")
    old = partial(run_command, PYTHONPATH=str(folder), PYTHONSAFEPATH="1")
    old(module="fsgl_cli.solver.warmup")
    return old


class Study:
    def __init__(self, name, cohort, folder):
        self.name, self.folder, self.numbers = name, folder, count()
        write_with_test(cohort, folder)
        self.loss = ["--loss=logistic", f"--positive={max(cohort.y)}"] * (
            cohort.y.dtype.kind == "U"
        )

    def __call__(self, run, command, *more, jobs=1):
        images = ["mask"] + ["groups"] * (command != "localize")
        found = run(
            command, *(f"--{key}={self.folder / key}.nii.gz" for key in images), *self.loss,
            f"--subjects={self.folder}/subjects.tsv", "--outcome=score", "--quiet",
            f"--jobs={jobs}", f"--out={self.folder}/out{next(self.numbers)}", *more,
        )  # fmt: skip
        version = "now" if run is run_command else RELEASE
        return record(f"{self.name}, {version}, {jobs} job: {command} {' '.join(more)}", found)


def one_permutation(study, old):
    """Shards pick the permuted outcomes' tasks, and an empty one measures the start-up."""

    def seconds(run, permutations, shard):
        return study(run, "evaluate", f"--permutations={permutations}", f"--shard={shard}")["cpu"]

    start_up = seconds(old, 1, "11/11")
    before = (seconds(old, OLD_FOLDS * 2, "7/11") - start_up) * 5 / OLD_FOLDS
    with_them, without = seconds(run_command, PERMUTATIONS, "1/1"), seconds(run_command, 0, "1/1")
    now = (with_them - without) / PERMUTATIONS
    ratio(f"{study.name}: CPU seconds of one permutation", now)
    ratio(f"{study.name}: {RELEASE}'s over that", before / now, "15")


def second_core(study, command, *more):
    """What two jobs gain, over what two separate commands at once do."""
    with ThreadPoolExecutor(2) as pool:
        apart = list(pool.map(lambda _: study(run_command, command, *more)["seconds"], range(2)))
    together = study(run_command, command, *more, jobs=2)["seconds"]
    ratio(
        f"{study.name}: share of the second core's gain in {command}",
        sum(apart) / 4 / together,
        "0.9",
    )


def against_release(public, scratch):
    old = _release(scratch)
    run_command(module="fsgl_cli.solver.warmup")
    for name, make in real_maps.SETS.items():
        study = Study(name, make(public), scratch / name)
        one_permutation(study, old)
        for command, option in (("fit", "--where=split=train"), ("localize", "--permutations=19")):
            if command == "fit" or name in ("pain", "stroke"):
                before, now = (study(run, command, option)["seconds"] for run in (old, run_command))
                ratio(f"{name}: {command} over {RELEASE}'s", now / before, "at most 0.5")
        if name == "stroke":
            second_core(study, "evaluate", "--permutations=14")
            second_core(study, "localize", "--permutations=39")
