"""The comparisons. With a folder of real maps, those at paper size use it instead."""

import json
from dataclasses import replace
from functools import cached_property

import nibabel as nib
import numpy as np

from benchmarks import (
    connectomes,
    data,
    peers,
    permutations,
    product,
    quick_search,
    search,
    solver,
    surfaces,
    whole_command,
)
from benchmarks.localization import tables as localization
from benchmarks.measure import measure, measure_in_turn, ratio, record, run_command

# These need --data.
REAL_CASES = ["analyze", "command", "permutations", "solver", "search", "quick", "memory"]
CASES = ["compile", "cold", "surfaces", "connectomes", "localize"]
OPTIONAL = ["cv", "adaptive", "paths", "pairs", "seedmap", "groups", "scores", "pipeline"]
ONE_PAIR = {"pairs": [(0.2, 0.8)], "n_lams": 10}


def faster(name, ours, theirs, target=""):
    ratio(f"faster: {name}", theirs["seconds"] / ours["seconds"], target)


class Bench:
    def __init__(self, scratch, real, outcome, public=None, peer_studies=1):
        self.scratch, self.real, self.outcome = scratch, real, outcome
        self.public, self.peer_studies = public, peer_studies

    @cached_property
    def _split(self):
        groups = self.scratch / "real-groups.nii.gz"
        table = (self.real / "subjects.tsv").read_text()
        where = ["--where=split=train"] * ("split" in table.splitlines()[0].split("\t"))
        inputs = [
            "--subjects",
            self.real / "subjects.tsv",
            "--mask",
            self.real / "mask.nii.gz",
            *where,
        ]
        record(
            "fsgl cluster-groups",
            run_command("cluster-groups", *inputs, "--out", groups, "--quiet"),
        )
        whole, test = data.read_folder(self.real, self.outcome, groups)
        return replace(whole, X=whole.X[~test], y=whole.y[~test]), (whole.X[test], whole.y[test])

    @cached_property
    def cohort(self):
        return self._split[0] if self.real else data.make_cohort("paper")

    def _fit_command(self, name, cohort):
        folder = self.scratch / name
        data.write_cohort(cohort, folder)
        inputs = [f"--{key}={folder / key}.nii.gz" for key in ("mask", "groups")]
        found = run_command(
            "fit", *inputs, f"--subjects={folder}/subjects.tsv", "--outcome=score",
            "--pair=0.2,0.8", "--n-lambdas=10", "--jobs=1", "--quiet", f"--out={folder}/model",
        )  # fmt: skip
        gaps = np.genfromtxt(folder / "model/cv.tsv", names=True)["max_gap"]
        return record(f"{name}: whole fsgl fit command, 5 x 10", found | {"gap": gaps.max()})

    def compile(self):
        for state in ("compile", "load from the cache"):
            found = run_command(
                module="fsgl_cli.solver.warmup", NUMBA_CACHE_DIR=str(self.scratch / "kernels")
            )
            record(f"kernels: {state}", found)

    def cold(self):
        lam = 0.1 * product.default_path(self.cohort, (0.2, 0.8))[0]
        ours = measure("cold fit: fsgl", product.cold_fit, self.cohort, lam)
        theirs = measure(
            "cold fit: CVXPY with Clarabel", peers.cvxpy_fit, self.cohort, lam, ours["bound"]
        )
        faster("cold fit against CVXPY", ours, theirs, "50")

    def cv(self):
        ours = measure("5 x 10: fsgl", product.cross_validation, self.cohort, ONE_PAIR)
        command = self._fit_command("maps", self.cohort)
        theirs = measure("5 x 10: SpaceNet TV-L1", peers.spacenet, self.cohort)
        faster("cross-validation against SpaceNet", ours, theirs, "20")
        faster("whole command against SpaceNet", command, theirs, "10")

    def adaptive(self):
        search = (product.cross_validation, self.cohort)
        plain, adaptive = measure_in_turn(
            {
                "5 x 10: fsgl, plain": (*search, ONE_PAIR),
                "5 x 10: fsgl, adaptive": (*search, ONE_PAIR | {"adaptive": True}),
            },
            rounds=1 if self.real else 3,
        )
        ratio("adaptive over plain", adaptive["seconds"] / plain["seconds"], "at most 2")

    def paths(self):
        for name, alpha in (("lasso", 1.0), ("group lasso", 0.0)):
            lams = product.default_path(self.cohort, (alpha, 1.0))
            ours = measure(f"{name} path: fsgl", product.path, self.cohort, (alpha, 1.0), lams)
            theirs = measure(f"{name} path: skglm", peers.skglm_path, self.cohort, alpha == 0, lams)
            faster(f"{name} path against skglm", ours, theirs, "1")
            if peers.ADELIE.exists():
                theirs = record(
                    f"{name} path: adelie", peers.adelie_path(self.cohort, alpha == 0, lams)
                )
                faster(f"{name} path against adelie", ours, theirs)

    def pairs(self):
        for kind in ("plain", "adaptive"):
            measure(
                f"21 pairs x 30 lambdas, {kind}", product.all_pairs, self.cohort, kind == "adaptive"
            )

    def seedmap(self):
        folder = self.scratch / "run"
        data.write_runs(folder, 3.0, 69_000, 1, 196)
        ours, alone = measure_in_turn(
            {
                "seed map: fsgl": (product.seed_map, folder),
                "seed map: only inflating": (peers.inflate, folder),
            },
            rounds=3,
        )
        theirs = measure("seed map: nilearn", peers.nilearn_seed_map, folder)
        faster("seed map against nilearn", ours, theirs, "5")
        ratio("seed map over inflating", ours["seconds"] / alone["seconds"], "at most 1.5")

    def groups(self):
        folder, within = self.scratch / "groups", []
        data.write_runs(folder, 4.0, 19_990, 6, 100)
        inputs = [
            "--subjects",
            folder / "subjects.tsv",
            "--mask",
            folder / "mask.nii.gz",
            "--quiet",
        ]
        mask = nib.load(folder / "mask.nii.gz").get_fdata() > 0
        runs = [nib.load(folder / f"{k}.nii.gz").get_fdata()[mask] for k in range(6)]
        points = np.hstack([(run - run.mean(1)[:, None]) / run.std(1)[:, None] for run in runs])
        for kind, limit in (("exact", 20_000), ("approximate", 1)):
            out = folder / f"{kind}.nii.gz"
            record(
                f"{mask.sum():,} voxels: {kind} groups",
                run_command("cluster-groups", *inputs, f"--exact-limit={limit}", "--out", out),
            )
            labels = nib.load(out).get_fdata()[mask]
            within.append(
                sum(points[labels == k].var(0).sum() * np.sum(labels == k) for k in set(labels))
            )
        ratio("within-group sum of squares over exact", within[1] / within[0], "at most 1.05")

    def analyze(self):
        whole_command.analysis(self.public, self.scratch)

    def command(self):
        whole_command.against_nilearn(self.public, self.scratch)

    def search(self):
        search.staged_against_full(self.public)

    def quick(self):
        quick_search.test_errors(self.public)
        quick_search.power(self.public)

    def permutations(self):
        permutations.against_release(self.public, self.scratch)

    def memory(self):
        whole_command.memory(self.public, self.scratch / "large")

    def solver(self):
        solver.compare(self.public)

    def surfaces(self):
        surfaces.compare(self.scratch / "surfaces")

    def connectomes(self):
        connectomes.compare(self.scratch / "connectomes")

    def localize(self):
        localization.run(self.public, self.peer_studies)
        localization.time_command(self.scratch / "planted")

    def scores(self):
        cohort, test = self._split
        ours = measure("default search: fsgl", product.cross_validation, cohort, {}, test)
        one = measure("5 x 10 at one pair: fsgl", product.cross_validation, cohort, ONE_PAIR, test)
        measure("L2 penalty: scikit-learn", peers.l2_model, cohort, test)
        theirs = measure("5 x 10: SpaceNet TV-L1", peers.spacenet, cohort, test)
        faster("default search against SpaceNet", ours, theirs)
        faster("one pair against SpaceNet", one, theirs)
        if cohort.y.dtype.kind == "f":
            faster("whole command against SpaceNet", self._fit_command("maps", cohort), theirs)

    def pipeline(self):
        folder = self.scratch / "2mm"
        data.write_runs(folder, 2.0, 230_000, 30, 40)
        (folder / "config.yaml").write_text(
            "out: out\nsubjects: subjects.tsv\nmask: mask.nii.gz\nsplit: {test-fraction: 0.2}\n"
            "seedmap: {}\ncluster-groups: {}\nfit: {outcome: score, gamma: 0.8, n-lambdas: 10}\n"
        )
        for step in ("seedmap", "cluster-groups", "fit", "predict"):
            found = run_command(step, "--config", folder / "config.yaml", "--jobs=1", "--quiet")
            if step == "fit":
                found["gap"] = json.loads((folder / "out/fit/model.json").read_text())[
                    "duality_gap"
                ]
            record(f"230,000 voxels, 30 subjects: {step}", found)
