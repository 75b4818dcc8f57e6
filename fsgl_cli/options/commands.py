"""Each command's options. A class's docstring is its command's help."""

from dataclasses import MISSING, dataclass
from pathlib import Path
from typing import Any

from fsgl_cli import defaults
from fsgl_cli.options import values as v
from fsgl_cli.options.declare import FOR_OUTCOME, LIST, MANY, entries, flag, option, switched_on
from fsgl_cli.options.model import (
    Analysis,
    Blended,
    Coded,
    ConfoundOptions,
    Decisions,
    DirectlyTested,
    Maps,
    Meshed,
    Model,
    NewLevels,
    OuterFolds,
    Regional,
    SignatureOptions,
    Stopping,
    Tuning,
)
from fsgl_cli.options.plot import Plot
from fsgl_cli.options.running import Distributed, Everywhere, Sharded, WholeRun
from fsgl_cli.options.runs import RunFiles, Runs, SeedMaps, Sphere
from fsgl_cli.options.subjects import Subjects, TableOptions
from fsgl_cli.options.values import Input, Named

SCENARIOS = ("1A", "2B", "3C", "4A", "5B", "6C", "7B", "8B", "9B")
# The options of analyze that may differ between outcomes, in the order in which they are settled.
PER_OUTCOME = ("order", "loss", "transform", "positive")


def _bootstrap() -> Any:
    purpose = "Refit to this many resamples, to show how often each voxel is selected."
    return option(v.integer(0, 10**6), "N", purpose, 0)


def _per_outcome(key: str, several: str) -> Any:
    """Return the field of an analysis's option, with what it means for `several` outcomes."""
    declared = entries(Analysis)[key].declared
    help = f"{declared.help} {several}"
    return option(declared.parse, f"{FOR_OUTCOME}{declared.metavar}", help, arity=declared.arity)


def _region_method(default: str) -> Any:
    return option(
        v.choice("patches", "stability"),
        "patches|stability",
        "Find regions by a model of patches that gives probabilities, or by the slower test of "
        f"half-sample fits. Default: {default}.",
    )


@dataclass(frozen=True, kw_only=True)
class MakeSample(Everywhere):
    """Write a synthetic cohort, its true coefficient map and a config.

    fsgl make-sample sample
    """

    surface: bool = flag("Write cortical thickness on a mesh, in place of BOLD volumes.")


@dataclass(frozen=True, kw_only=True)
class MakeMask(Everywhere, Meshed, RunFiles, Maps):
    """Make a seed or an analysis mask from an atlas, from spheres or from the subjects' maps.

    fsgl make-mask --like bold.nii.gz --atlas yeo7.nii.gz --labels 2 --out motor.nii.gz
    """

    like: Path | None = option(
        v.path, "IMG", "The image whose grid or grayordinates to use. Required for volumes."
    )
    from_maps: bool = flag("Keep the places where the subjects' maps or runs have data.")
    atlas: Path | str | None = option(
        v.atlas, "IMG", "Labels, a probability map, 4D component maps, or a name such as aal."
    )
    labels: tuple[int, ...] = option(
        v.integer(1),
        "LIST",
        "Labels to keep. In 4D maps a voxel belongs to its largest component, counted from 1.",
        arity=LIST,
    )
    components: tuple[int, ...] = option(
        v.integer(1),
        "LIST",
        "With --labels, the volumes of a 4D atlas among which a voxel's largest is found. "
        "Default: all.",
        arity=LIST,
    )
    volume: int | None = option(
        v.integer(1), "N", "The volume to threshold, or the parcellation to use, counted from 1."
    )
    above: float | None = option(
        v.number(), "T", "Keep the places where the atlas is above this value."
    )
    sphere: tuple[Sphere, ...] = option(
        v.sphere, "X,Y,Z,R", "A sphere's centre and radius in millimetres. Repeatable.", arity=MANY
    )


@dataclass(frozen=True, kw_only=True)
class Seedmap(Sharded, Meshed, SeedMaps, Subjects):
    """Turn each subject's BOLD runs into a Fisher-z connectivity map.

    fsgl seedmap --subjects participants.tsv --bold 'func/{participant_id}.nii.gz' \\
        --mask motor.nii.gz --out maps
    """

    mask: Path | None = option(
        v.path,
        "IMG",
        "A mask of the voxels or vertices to correlate with the seed. Required for volumes.",
    )
    seed: tuple[Named[Path | str], ...] = option(
        v.named(v.seed),
        "[NAME=]FILE",
        "A mask, a CIFTI structure such as putamen_left, or thalamus (the default). Repeat with "
        "names for several seeds.",
        arity=MANY,
    )


@dataclass(frozen=True, kw_only=True)
class ClusterGroups(Distributed, Meshed, Runs, Maps):
    """Group voxels by Ward's clustering, or take groups from an atlas.

    fsgl cluster-groups --subjects maps/subjects.tsv --where split=train \\
        --mask maps/mask.nii.gz --out groups.nii.gz
    """

    mask: Path | None = option(
        v.path, "IMG", "A mask of the voxels or vertices to group. Required for volumes."
    )
    n_groups: int = option(v.integer(1), "N", "How many groups to make.", defaults.N_GROUPS)
    contiguous: bool = flag("Make each group one connected piece.")
    exact_limit: int = option(
        v.integer(1),
        "N",
        "Above this many voxels, approximate the clustering to save memory.",
        20_000,
    )
    atlas: Path | str | None = option(
        v.atlas,
        "IMG",
        "Take the groups from this atlas, of labels or 4D maps, in place of clustering. It may be "
        "a name such as aal.",
    )
    atlas_labels: Path | None = option(
        v.path,
        "FILE",
        "The names that the groups keep, as a table with the columns index and name.",
    )
    components: tuple[int, ...] = option(
        v.integer(1), "LIST", "The volumes of a 4D atlas to use, counted from 1.", arity=LIST
    )
    above: float | None = option(
        v.number(),
        "T",
        "Threshold a 4D atlas into overlapping groups. Without it, a voxel joins the map that is "
        "largest there.",
        aliases=("threshold",),
    )


@dataclass(frozen=True, kw_only=True)
class BuildFusion(Everywhere, Meshed):
    """Write the edges that --fusion should fuse, as a SciPy sparse difference matrix.

    fsgl build-fusion --mask maps/mask.nii.gz --out fusion.npz
    """

    mask: Path | None = option(
        v.path, "IMG", "A mask of the voxels or vertices to join. Required for volumes and CIFTI."
    )
    neighbours: str = option(
        v.choice("6", "18", "26"),
        "6|18|26",
        "Join voxels that share a face, also an edge, or also a corner.",
        "6",
    )
    within: Path | None = option(
        v.path, "IMG", "Keep only the edges whose two ends have the same label in this image."
    )


@dataclass(frozen=True, kw_only=True)
class Fit(Sharded, Blended, Model):
    """Tune and fit the model, and write its maps and report.

    fsgl fit --subjects maps/subjects.tsv --where split=train --outcome srs \\
        --covariates age --site site --mask maps/mask.nii.gz --groups groups.nii.gz --out model
    """

    bootstrap: int = _bootstrap()


@dataclass(frozen=True, kw_only=True)
class Predict(
    Everywhere, NewLevels, Decisions, Coded, ConfoundOptions, Regional, SignatureOptions, Maps
):
    """Apply a model or a published signature, and score it where the outcome is known.

    fsgl predict --model model --subjects maps/subjects.tsv --where split=test --out predictions
    """

    model: Path | None = option(
        v.path, "DIR", "A folder written by fit or export. Give either this or --weights."
    )
    outcome: str | None = option(
        v.text,
        "COLUMN",
        "The column of observed outcomes. Default: the one that the model was trained on, if the "
        "table has it.",
    )


@dataclass(frozen=True, kw_only=True)
class Evaluate(Sharded, OuterFolds, Stopping, DirectlyTested, Blended, ConfoundOptions, Model):
    """Test how well the maps predict, by nested cross-validation.

    fsgl evaluate --subjects maps/subjects.tsv --outcome srs --mask maps/mask.nii.gz \\
        --groups groups.nii.gz --out evaluation
    """

    scores_folds = True

    permutations: int = option(
        v.integer(0, 10**6),
        "N",
        "Refit everything on this many permuted outcomes, for the model's own p value.",
        0,
    )


@dataclass(frozen=True, kw_only=True)
class Localize(Sharded, Stopping, DirectlyTested, Analysis):
    """Find the places related to the outcome, and those needed given the rest of the map.

    Covariates are always removed from both the outcome and the images.

    fsgl localize --subjects maps/subjects.tsv --outcome srs --covariates age --site site \\
        --mask maps/mask.nii.gz --out regions
    """

    ignores = Tuning  # which scripts and configs share with fit
    ignored: tuple[str, ...] = ()  # the keys of those that were given

    method: str = _region_method("stability with --alpha, --gamma or --pair, and otherwise patches")
    level: float = option(
        v.number(0, 1, strict=True),
        "X",
        "The accepted chance of finding any place when there is no effect.",
        0.05,
    )
    permutations: int | None = option(
        v.integer(0, 10**6),
        "N",
        "The number of permutations for the method that runs. A level of 0.05 needs at least 19. "
        f"Default: --direct-permutations for patches, and {defaults.STABILITY_PERMUTATIONS} for "
        "stability.",
    )
    alpha: tuple[float, ...] = option(
        v.fraction,
        "LIST",
        "For the stability method, from 0 (select whole groups) to 1 (single voxels, the default).",
        arity=LIST,
    )
    gamma: tuple[float, ...] = option(
        v.fraction,
        "LIST",
        "For the stability method, from 0 (only fuse neighbours) to 1 (only select). Default: 0.5.",
        arity=LIST,
    )

    def __post_init__(self) -> None:
        if self.method is None:
            object.__setattr__(self, "method", "stability" if self.has_penalties else "patches")

    @property
    def has_penalties(self) -> bool:
        """Whether alpha or gamma was given, which only the stability method has."""
        return bool(self.pair or self.alpha or self.gamma)

    @property
    def n_direct_permutations(self) -> int:
        """The number of permutations of the direct test, which runs under both methods."""
        if self.method == "patches" and self.permutations is not None:
            return self.permutations
        return self.direct_permutations

    @property
    def n_stability_permutations(self) -> int:
        """The number of permutations on which the stability method refits."""
        if self.permutations is None:
            return defaults.STABILITY_PERMUTATIONS
        return self.permutations


@dataclass(frozen=True, kw_only=True)
class Compare(Distributed, Model):
    """Compare the model with ridge, the elastic net and others on a test set.

    fsgl compare --subjects maps/subjects.tsv --test-where split=test --outcome srs \\
        --mask maps/mask.nii.gz --groups groups.nii.gz --out comparison
    """

    allow_new_levels: bool = flag(
        "Accepted as in predict and analyze. compare always gives a level that training never saw "
        "the mean effect, and warns of it.",
        neutral=True,
    )
    blend: bool = flag("Add a row for the blend; --no-blend leaves the paper's table.", True)
    peers: tuple[str, ...] = option(
        v.choice("graph-net", "tv-l1", "frem"),
        "LIST",
        "Add any of nilearn's decoders graph-net, tv-l1 and frem, and time every method.",
        arity=LIST,
    )
    resamples: int = option(
        v.integer(20, 10**6),
        "N",
        "Bootstrap samples for the test scores' intervals.",
        defaults.RESAMPLES,
    )


@dataclass(frozen=True, kw_only=True)
class CompareResults(Everywhere, TableOptions):
    """Say whether one result predicts better than another, or than a column of predictions.

    A and B are folders of analyze, evaluate or predict, with the same subjects and outcome.

    fsgl compare-results grey_matter thickness --out versus
    """

    arguments = (("first", "A"), ("second", "B"))  # which may also be given without their flags

    first: Input = option(v.path, "DIR", "The result A, whose lead over B is reported.", MISSING)
    second: Input | None = option(v.path, "DIR", "The result B.")
    column: str | None = option(
        v.text,
        "NAME",
        "In place of B, a column of --subjects with predictions from elsewhere. For two classes it "
        "holds the probability of a case, or any score that is higher in cases.",
    )
    column_scale: str | None = option(
        v.choice("outcome", "other"),
        "outcome|other",
        "Whether --column is in the outcome's units, or is compared only by r or the AUC. Default: "
        "outcome, unless its values are far from the outcome's.",
    )


@dataclass(frozen=True, kw_only=True)
class Simulate(Sharded):
    """Run the paper's simulation study.

    fsgl simulate --scenario 1A --scenario 5B --repeats 5 --out study
    """

    scenario: tuple[str, ...] = option(
        v.text, "NAME", f"One of {', '.join(SCENARIOS)}. Repeatable. Default: all.", arity=MANY
    )
    repeats: int = option(
        v.integer(1, 10**5), "N", "How many training samples to draw for each scenario.", 100
    )


@dataclass(frozen=True, kw_only=True)
class Export(Everywhere):
    """Write a model that can be shared, without its subjects' IDs, paths or values.

    fsgl export results --out shared_model
    """

    arguments = (("model", "MODEL"),)

    model: Input = option(
        v.path,
        "DIR",
        "A folder of fit, or one of analyze or run, which also says how well the model did.",
        MISSING,
    )


@dataclass(frozen=True, kw_only=True)
class RunConfig(WholeRun):
    """Do every step from one YAML file.

    fsgl run config.yaml --out results
    """

    check: bool = flag(
        "Only check the inputs and print the plan. Nothing is written.", neutral=True
    )


@dataclass(frozen=True, kw_only=True)
class Analyze(WholeRun, NewLevels, OuterFolds, DirectlyTested, ConfoundOptions, SeedMaps, Model):
    """Go from a table and maps to one report: do the maps predict, how well, and where?

    fsgl analyze --subjects participants.csv --outcome srs --site site --covariates age,sex \\
        --out results
    """

    outcome: str = option(
        v.text,
        "COLUMNS",
        "The column to predict, or several, as in srs,iq. Each of several gets its own folder, and "
        "a p that is corrected for their number.",
        MISSING,
    )
    mask: Path | None = option(
        v.path, "IMG", "A mask of the voxels or vertices to use. Default: where the maps have data."
    )
    seed: tuple[str, ...] = option(
        v.text,
        "SEED",
        "With --bids or --bold, as in seedmap. With connectomes, as in fit.",
        arity=MANY,
    )
    loss: str = option(
        v.choice("squared", "logistic"),
        f"{FOR_OUTCOME}squared|logistic",
        "Default: logistic if the outcome is text or has two values, unless it has --order or "
        "--transform, and otherwise squared. Of several outcomes, it is for those that it suits.",
    )
    transform: str | None = _per_outcome("transform", "Of several outcomes, it is for the scores.")
    order: tuple[str, ...] = _per_outcome(
        "order", "Of several outcomes, it is for those that have only these values."
    )
    positive: str | None = _per_outcome(
        "positive", "Of several outcomes, it is for those that have this level."
    )
    n_groups: int = option(
        v.integer(0),
        "N",
        "Without --groups, how many Ward groups of voxels or vertices to make. 0 makes none.",
        defaults.N_GROUPS,
    )
    permutations: int = option(
        v.integer(0, 10**6),
        "N",
        "Refit everything on this many permuted outcomes, for the model's own p value. It is "
        "slow, and the verdict does not need it.",
        0,
    )
    method: str = _region_method("patches")
    stop_early: bool = switched_on(Stopping, "stop-early")
    blend: bool = switched_on(Blended, "blend")
    calibrate: bool = switched_on(Tuning, "calibrate")
    fewer_folds: bool = switched_on(Tuning, "fewer-folds")
    bootstrap: int = _bootstrap()


# The steps stand in the order in which `run` takes them.
COMMANDS: dict[str, type] = {
    "analyze": Analyze,
    "make-sample": MakeSample,
    "make-mask": MakeMask,
    "seedmap": Seedmap,
    "cluster-groups": ClusterGroups,
    "build-fusion": BuildFusion,
    "fit": Fit,
    "predict": Predict,
    "evaluate": Evaluate,
    "localize": Localize,
    "compare": Compare,
    "compare-results": CompareResults,
    "simulate": Simulate,
    "run": RunConfig,
    "plot": Plot,
    "export": Export,
}
_NOT_STEPS = ("analyze", "make-sample", "run", "plot", "export")
STEPS = tuple(name for name in COMMANDS if name not in _NOT_STEPS)


def command_of(options: object) -> str:
    """Return the name of the command that these options, or this class of options, belong to."""
    return next(name for name, kind in COMMANDS.items() if kind in (options, type(options)))
