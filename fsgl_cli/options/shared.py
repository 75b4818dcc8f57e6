"""Options that several commands have."""

from dataclasses import MISSING, dataclass
from pathlib import Path

from fsgl_cli.options import values as v
from fsgl_cli.options.declare import Shape, flag, option
from fsgl_cli.options.values import Condition, Named, Shard, Template

LIST, MANY = Shape.LIST, Shape.MANY


@dataclass(frozen=True, kw_only=True)
class Cluster:
    """The `cluster:` section of a config. Its keys are dask-jobqueue's."""

    type: str = option(
        v.choice("slurm", "pbs", "sge", "lsf"), "", "slurm, pbs, sge or lsf.", MISSING
    )
    jobs: int = option(v.integer(1, 10_000), "", "Batch jobs to submit.", 1)
    cores: int = option(v.integer(1, 4096), "", "Cores of each job, one worker on each.", 1)
    memory: str = option(v.text, "", "Memory of each job, as in 8GB.", MISSING)
    walltime: str | None = option(v.text, "", "Time limit of each job, as in 02:00:00.")
    queue: str | None = option(v.text, "", "Queue or partition.")
    account: str | None = option(v.text, "", "Account or project to charge.")
    interface: str | None = option(v.text, "", "Network interface, as in ib0.")
    host: str | None = option(v.text, "", "Address on which this process awaits its workers.")
    log_directory: Path | None = option(v.path, "", "Folder for the jobs' logs.")
    job_extra_directives: tuple[str, ...] = option(v.text, "", "More directives.", shape=MANY)
    job_script_prologue: tuple[str, ...] = option(
        v.text, "", "Shell lines that each job runs first, such as module loads.", shape=MANY
    )
    wait: float = option(v.positive, "", "Seconds to wait for a first worker.", 86400.0)


@dataclass(frozen=True, kw_only=True)
class Everywhere:
    out: Path = option(v.path, "PATH", "Where to write.", MISSING, neutral=True)
    overwrite: bool = flag("Replace a result made from other inputs or settings.", neutral=True)
    jobs: int | None = option(
        v.integer(1, 4096), "N", "Worker processes. Default: the cores granted.", neutral=True
    )
    random_seed: int = option(v.integer(0, 2**32 - 1), "N", "Seed of all that is random.", 0)
    quiet: bool = flag("Hide progress.", neutral=True)


@dataclass(frozen=True, kw_only=True)
class Distributed(Everywhere):
    scheduler: str | None = option(
        v.text, "ADDRESS", "Run the tasks on this Dask cluster.", neutral=True
    )
    cluster: Cluster | None = None


@dataclass(frozen=True, kw_only=True)
class Sharded(Distributed):
    shard: Shard | None = option(
        v.shard,
        "I/N",
        "Do this share of the tasks. The same command without --shard writes the result.",
        neutral=True,
    )


@dataclass(frozen=True, kw_only=True)
class Subjects:
    subjects: Path | None = option(v.path, "FILE", "Delimited text or xlsx, one row a subject.")
    id_column: str | None = option(v.text, "NAME", "Default: participant_id, or a usual name.")
    where: tuple[Condition, ...] = option(
        v.condition,
        "COLUMN=VALUE",
        "Keep matching rows. Repeatable; values of one column are alternatives.",
        shape=MANY,
    )
    require: tuple[str, ...] = option(
        v.text, "LIST", "Leave out rows with no value in these columns.", shape=LIST
    )
    na_values: tuple[str, ...] = option(
        v.text, "LIST", "Further codes for a missing value, as in -9999.", shape=LIST
    )
    skip_missing: bool = flag("Go on without subjects whose image is absent.")
    resample: bool = flag("Interpolate subjects' images that lie on another grid.")


@dataclass(frozen=True, kw_only=True)
class Maps(Subjects):
    images: tuple[Named[Template], ...] = option(
        v.named(v.template),
        "[NAME=]TEMPLATE",
        "Each subject's 3D map, with {COLUMN} filled from its row, or one 4D file. Repeat with "
        "names for several maps. Default: {image}, or else every image_NAME column.",
        shape=MANY,
    )
    test_where: tuple[Condition, ...] = option(
        v.condition, "COLUMN=VALUE", "Matching rows are the test subjects.", shape=MANY
    )
    test_fraction: float | None = option(
        v.number(0, 1, strict=True), "X", "This share, drawn at random, are the test subjects."
    )
    keep_together: str | None = option(
        v.text, "COLUMN", "Families or sites that no fold, split or bootstrap sample divides."
    )


PRESETS = ("none", "simple", "simple-gsr", "scrubbing", "compcor")


@dataclass(frozen=True, kw_only=True)
class Runs:
    bold: Template | None = option(
        v.template, "TEMPLATE", "Each subject's 4D run. Default: {bold}."
    )
    denoise: str | None = option(
        v.choice(*PRESETS), "PRESET", f"Confounds from fMRIPrep's table: {', '.join(PRESETS)}."
    )
    confounds: Template | None = option(
        v.template, "TEMPLATE", "Each run's confound table. Default: fMRIPrep's, beside the run."
    )
    confound_columns: tuple[str, ...] = option(
        v.text, "LIST", "Columns to regress out, beside a preset's; * matches any text.", shape=LIST
    )
    high_pass: float | None = option(v.positive, "HZ", "Remove slower changes.")
    low_pass: float | None = option(v.positive, "HZ", "Remove faster changes.")
    tr: float | None = option(
        v.positive, "SECONDS", "Repetition time. Default: the sidecar's, then the header's."
    )
    detrend: bool = flag("Remove a linear trend.")
    drop_first: int = option(v.integer(0), "N", "Volumes to drop from the start.", 0)
    scrub_fd: float | None = option(
        v.positive, "MM", "Drop volumes whose framewise displacement is above this."
    )
    smooth: float | None = option(v.number(0), "MM", "Gaussian smoothing, as FWHM.")


@dataclass(frozen=True, kw_only=True)
class Reported:
    background: Path | None = option(
        v.path, "IMG", "Anatomy behind the figures. Default: MNI152, if the mask lies in it."
    )


@dataclass(frozen=True, kw_only=True)
class Model(Reported, Maps):
    outcome: str = option(v.text, "COLUMN", "What to predict.", MISSING)
    mask: Path = option(v.path, "IMG", "The voxels to use.", MISSING)
    groups: Path | None = option(
        v.path, "FILE", "A label image, or a 4D stack of binary masks that may overlap."
    )
    group_scope: str = option(
        v.choice("map", "across"),
        "map|across",
        "With several maps, whether groups span them.",
        "map",
    )
    fusion: Path | None = option(v.path, "FILE", "From build-fusion. Default: built from the mask.")
    loss: str = option(
        v.choice("squared", "logistic"), "squared|logistic", "Logistic needs two levels.", "squared"
    )
    alpha: tuple[float, ...] = option(
        v.fraction,
        "LIST",
        "Lasso against group lasso. Default: 0.2, or 1 without groups.",
        shape=LIST,
    )
    gamma: tuple[float, ...] = option(
        v.fraction, "LIST", "Sparsity against fusion. Default: 0.2,0.5,0.8,1.", shape=LIST
    )
    pair: tuple[tuple[float, float], ...] = option(
        v.pair, "ALPHA,GAMMA", "Repeatable, in place of the two lists.", shape=MANY
    )
    lambda_: tuple[float, ...] = option(
        v.positive, "LIST", "Default: three decades down from the empty model.", shape=LIST
    )
    n_lambdas: int = option(v.integer(1, 10_000), "N", "Length of the default path.", 30)
    folds: int = option(v.integer(2), "K", "Stratified tuning folds.", 5)
    fold_column: str | None = option(v.text, "COLUMN", "Your own folds; evaluate's outer folds.")
    select: str = option(
        v.choice("min", "1se"), "min|1se", "Lowest error, or simplest within one SE of it.", "min"
    )
    covariates: tuple[str, ...] = option(v.text, "LIST", "Columns to adjust for.", shape=LIST)
    categorical: tuple[str, ...] = option(
        v.text, "LIST", "Covariates whose numbers are codes.", shape=LIST
    )
    adaptive: bool = flag("Weigh the penalty by a ridge pilot.")
    ridge_lambda: float | None = option(v.positive, "X", "The pilot's. Default: cross-validated.")
    adaptive_scope: str = option(
        v.choice("fold", "training-set"),
        "fold|training-set",
        "Where the pilot is fitted. training-set makes the cross-validated error optimistic.",
        "fold",
    )
    standardize: bool = flag("Scale voxels to unit variance; --no-standardize only centres.", True)
    diagnosis: str | None = option(v.text, "COLUMN", "Two levels to tell apart by ROC analysis.")
    positive: str | None = option(
        v.text, "LEVEL", "The case level, unless the levels are 0/1, no/yes or false/true."
    )
    tol: float = option(v.number(1e-13, 0.5), "X", "Relative duality gap of the final fit.", 1e-6)
    cv_tol: float = option(v.number(1e-13, 0.5), "X", "The same for tuning fits.", 1e-4)
    max_iter: int = option(v.integer(1), "N", "Iterations allowed for each fit.", 10_000)
    solver: str = option(
        v.choice("auto", "reference"), "auto|reference", "reference is the paper's ADMM.", "auto"
    )
    eps_abs: float = option(v.positive, "X", "The reference solver's absolute tolerance.", 1e-6)
    eps_rel: float = option(v.positive, "X", "The reference solver's relative tolerance.", 1e-4)
