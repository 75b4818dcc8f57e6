"""Options for the maps and the model."""

from dataclasses import MISSING, dataclass
from pathlib import Path
from typing import ClassVar

from fsgl_cli import defaults
from fsgl_cli.errors import InputError
from fsgl_cli.options import values as v
from fsgl_cli.options.declare import LIST, MANY, flag, option
from fsgl_cli.options.design import RoleOptions
from fsgl_cli.options.subjects import Subjects
from fsgl_cli.options.values import Named, Template


@dataclass(frozen=True, kw_only=True)
class Maps(RoleOptions, Subjects):
    """Where the subjects' maps are, and who is held out."""

    images: tuple[Named[Template], ...] = option(
        v.named(v.template),
        "[NAME=]TEMPLATE",
        "The path of each subject's map, as in 'maps/{participant_id}.nii.gz', or one 4D file "
        "for all. Repeat with names for several maps. Default: the table's column image, or else "
        "every column image_NAME.",
        arity=MANY,
    )
    test_where: tuple[v.RowCondition, ...] = option(
        v.row_condition,
        "CONDITION",
        "Set aside the rows that meet this condition as test subjects. It is written as in "
        "--where.",
        arity=MANY,
    )
    test_fraction: float | None = option(
        v.number(0, 1, strict=True),
        "X",
        "Set aside this share of the subjects, drawn at random, as test subjects.",
    )

    @property
    def map_paths(self) -> tuple[Named[Template], ...]:
        """The paths of the subjects' maps, connectomes or series."""
        others = (getattr(self, name, None) for name in ("connectomes", "region_series"))
        return tuple(Named("", template) for template in others if template) or self.images


@dataclass(frozen=True, kw_only=True)
class Regional:
    """Connectomes and regional tables, in place of maps."""

    connectomes: Template | None = option(
        v.template,
        "TEMPLATE",
        "In place of maps: the path of each subject's square matrix, or one stack for all.",
    )
    region_series: Template | None = option(
        v.template,
        "TEMPLATE",
        "In place of maps: the path of each subject's table of time by regions. The features are "
        "the Fisher z of their correlations, unless --measure chooses others.",
    )
    measure: str | None = option(
        v.choice("correlation", "partial", "tangent"),
        "correlation|partial|tangent",
        "Use the connections as they are, or turn whole correlation matrices into partial "
        "correlations or tangent-space connectivity, which often predicts best. Default: "
        "correlation, or in predict the model's.",
    )
    connectome_values: str | None = option(
        v.choice("r", "z"),
        "r|z",
        "For --measure partial or tangent, whether --connectomes holds correlations or their "
        "Fisher z. Default: r, or in predict the model's.",
    )
    max_volumes: int | None = option(
        v.integer(3),
        "N",
        "Use only the first N usable volumes of each run in --region-series, so that the runs have "
        "one length. Default: all, or in predict the model's.",
    )
    columns: tuple[str, ...] = option(
        v.text,
        "PATTERNS",
        "In place of maps: these columns of the table, as in 'lh_*_thickness,rh_*_thickness'.",
        arity=LIST,
    )
    regions: Path | None = option(
        v.path,
        "FILE",
        "A table with a row for each region: name, and optionally label, network, x, y, z and "
        "neighbours.",
    )
    seed: tuple[str, ...] = option(
        v.text, "NAME", "Keep only the connections of these regions. Repeatable.", arity=MANY
    )

    @property
    def is_regional(self) -> bool:
        """Whether the features are regions or their connections, and not voxels or vertices."""
        return bool(self.connectomes or self.region_series or self.columns)

    def check_measure(self, of_model: str | None = None) -> None:
        """Refuse --measure, --connectome-values and --max-volumes where they would be ignored.

        In predict, `of_model` is the measure that the model was fitted with.
        """
        if of_model and self.measure not in (None, of_model):
            raise InputError(
                f"The model was fitted with --measure {of_model}, and applies that by itself. "
                f"Leave out --measure {self.measure}."
            )
        needs_correlations = (of_model or self.measure) in ("partial", "tangent")
        if needs_correlations and not (self.connectomes or self.region_series):
            raise InputError("--measure goes with --connectomes or --region-series.")
        if self.max_volumes and not self.region_series:
            raise InputError("--max-volumes goes with --region-series.")
        if self.connectome_values and not (self.connectomes and needs_correlations):
            raise InputError(
                "--connectome-values goes with --connectomes and --measure partial or tangent. "
                "Otherwise nothing is converted, so leave it out."
            )


@dataclass(frozen=True, kw_only=True)
class Meshed:
    """The mesh of surface data."""

    mesh: Path | str | None = option(
        v.mesh,
        "FILE",
        "For surface or CIFTI data: GIFTI or FreeSurfer geometry, or fsaverage5. Here and in "
        "other paths, {hemi} stands for both hemispheres.",
    )


@dataclass(frozen=True, kw_only=True)
class SignatureOptions(Meshed):
    """A published signature, and what `predict` would otherwise know from its model."""

    weights: Path | None = option(
        v.path,
        "IMG",
        "In place of --model: a map of weights, such as a published signature. A subject's score "
        "is the sum of the weights times their map's values.",
    )
    mask: Path | None = option(v.path, "IMG", "With --weights, use only those inside this mask.")
    covariates: tuple[str, ...] = option(
        v.text, "LIST", "With --weights, the columns that r or the AUC holds fixed.", arity=LIST
    )
    spline: tuple[str, ...] = option(
        v.text, "LIST", "With --weights, covariates that act as smooth curves.", arity=LIST
    )
    positive: str | None = option(
        v.text,
        "LEVEL",
        "With --weights, the one of two levels that should have the higher score. Not needed for "
        "0/1, no/yes or false/true.",
    )


@dataclass(frozen=True, kw_only=True)
class ConfoundOptions:
    """Columns against which predictions are checked, though the model does not use them."""

    check_confounds: tuple[str, ...] = option(
        v.text,
        "LIST",
        "Test how much of the images' prediction each of these columns explains, as in "
        "mean_fd,site.",
        arity=LIST,
    )
    by: tuple[str, ...] = option(
        v.text,
        "LIST",
        "Also score each level of these columns, as in sex,group. A column with over ten different "
        "numbers is cut into thirds.",
        arity=LIST,
    )


@dataclass(frozen=True, kw_only=True)
class Decisions:
    """How predictions become intervals and classes. `predict` may override the model's."""

    coverage: float | None = option(
        v.probability,
        "X",
        "The share of subjects whom the prediction intervals of --calibrate should hold. "
        f"Default: {defaults.COVERAGE}, or in predict the model's.",
    )
    threshold: float | str | None = option(
        v.threshold,
        "X|balanced",
        "The probability above which a subject is called a case. balanced weighs the classes "
        "equally, which suits a rare one. Default: 0.5, or in predict the model's.",
    )


@dataclass(frozen=True, kw_only=True)
class OuterFolds:
    """The outer loop of nested cross-validation."""

    outer_folds: int = option(
        v.integer(2),
        "K",
        "The number of folds in which subjects, or new sites, are held out for testing.",
        5,
    )
    repeats: int = option(
        v.integer(1, 10**5),
        "R",
        "How many times to draw the outer folds. The scores are averaged.",
        1,
    )


@dataclass(frozen=True, kw_only=True)
class NewLevels:
    """What to do with a level that training never saw."""

    allow_new_levels: bool = flag(
        "Accept a covariate's level that training never saw, such as a new site, and give it the "
        "mean effect."
    )


@dataclass(frozen=True, kw_only=True)
class Stopping:
    """Whether a test that refits may end early."""

    stop_early: bool = flag(
        "End the permutations once so many have done as well as the real outcome that p cannot "
        "be small."
    )


@dataclass(frozen=True, kw_only=True)
class DirectlyTested:
    """The size of the direct test of association."""

    direct_permutations: int = option(
        v.integer(0, 10**6),
        "N",
        "Permutations for the direct test, which fits no model and asks whether and where the "
        "maps are related to the outcome. In evaluate and analyze, 0 turns it off.",
        defaults.DIRECT_PERMUTATIONS,
    )


@dataclass(frozen=True, kw_only=True)
class Blended:
    """Whether to average several models."""

    blend: bool = flag(
        "Average two ridge fits and the best fit of each (alpha, gamma) pair. It tends to predict "
        "better, but its map is not sparse."
    )


@dataclass(frozen=True, kw_only=True)
class Atlased:
    """The atlas that names places."""

    atlas: Path | str | None = option(
        v.atlas,
        "IMG",
        "The atlas that names the places that are found: aal, harvard-oxford, juelich, schaefer, "
        "none, or a file of labels or 4D maps. Harvard-Oxford, Juelich and Schaefer may be "
        "downloaded. For connectomes and columns, it gives the regions' places and neighbours. "
        "Default: aal, for volumes in MNI space.",
    )
    atlas_labels: Path | None = option(
        v.path, "FILE", "The atlas's names, as a table with the columns index and name."
    )


@dataclass(frozen=True, kw_only=True)
class Coded:
    """Which columns of numbers are categories."""

    categorical: tuple[str, ...] = option(
        v.text,
        "LIST",
        "Covariates or confounds whose numbers are codes and not quantities.",
        arity=LIST,
    )


@dataclass(frozen=True, kw_only=True)
class Reported:
    """What the report's figures show."""

    background: Path | None = option(
        v.path, "IMG", "Anatomy behind the figures. Default: MNI152, if the mask lies in it."
    )


@dataclass(frozen=True, kw_only=True)
class Analysis(Coded, Reported, Atlased, Regional, Meshed, Maps):
    """What every analysis of an outcome takes."""

    scores_folds: ClassVar[bool] = False

    outcome: str = option(v.text, "COLUMN", "The column to predict.", MISSING)
    mask: Path | None = option(
        v.path, "IMG", "A mask of the voxels or vertices to use. Required for volumes."
    )
    groups: Path | None = option(
        v.path,
        "FILE",
        "Groups of voxels, such as networks, as a label image or a 4D stack of masks that may "
        "overlap. cluster-groups makes them. Default: none.",
    )
    group_scope: str = option(
        v.choice("map", "across"),
        "map|across",
        "With several maps, whether each map has its own groups or a group spans them all.",
        "map",
    )
    fusion: Path | None = option(
        v.path,
        "FILE",
        "The edges to fuse: a file from build-fusion, or a SciPy sparse adjacency matrix. Default: "
        "the mask's neighbours.",
    )
    loss: str = option(
        v.choice("squared", "logistic"),
        "squared|logistic",
        "Use squared for a score, and logistic for two or more classes.",
        "squared",
    )
    transform: str | None = option(
        v.choice("log", "rank"),
        "log|rank",
        "Fit and score a skewed outcome as its logarithm or its ranks, learnt from training "
        "subjects. Predictions come back in the outcome's units.",
    )
    order: tuple[str, ...] = option(
        v.text,
        "LIST",
        "The outcome is graded in this order, from the lowest, as in mild,moderate,severe.",
        arity=LIST,
    )
    alpha: tuple[float, ...] = option(
        v.fraction,
        "LIST",
        "Values to try, from 0 (select whole groups) to 1 (select single voxels). Default: "
        f"{defaults.GROUPED_ALPHA}, or 1 without groups.",
        arity=LIST,
    )
    gamma: tuple[float, ...] = option(
        v.fraction,
        "LIST",
        "Values to try, from 0 (only fuse neighbours) to 1 (only select). Default: "
        f"{','.join(f'{gamma:g}' for gamma in defaults.GAMMAS)}.",
        arity=LIST,
    )
    pair: tuple[tuple[float, float], ...] = option(
        v.pair,
        "ALPHA,GAMMA",
        "One pair to try, in place of --alpha and --gamma. Repeatable.",
        arity=MANY,
    )
    fold_column: str | None = option(
        v.text,
        "COLUMN",
        "Take your own folds from this column. In evaluate these are the outer folds.",
    )
    covariates: tuple[str, ...] = option(
        v.text, "LIST", "Columns to adjust for, as in age,sex.", arity=LIST
    )
    spline: tuple[str, ...] = option(
        v.text,
        "LIST",
        "Covariates that act as smooth curves, as in age. They need not be repeated in "
        "--covariates.",
        arity=LIST,
    )
    map_covariates: tuple[str, ...] = option(
        v.choice("volume", "mean", "length"),
        "LIST",
        "Covariates to measure on each subject's own map: volume (of a lesion, outside the mask "
        "too; it acts as a curve), mean (within the mask) and length (the number of usable "
        "volumes in --region-series).",
        arity=LIST,
    )
    harmonize: str | None = option(
        v.text,
        "COLUMN",
        "Harmonise the images over this column's sites with ComBat, inside every fold.",
        aliases=("harmonise",),
    )
    standardize: bool = flag("Scale voxels to unit variance; --no-standardize only centres.", True)
    positive: str | None = option(
        v.text,
        "LEVEL",
        "Which of two levels is the case. Not needed for 0/1, no/yes or false/true.",
    )
    max_iter: int = option(v.integer(1), "N", "Iterations allowed for each fit.", defaults.MAX_ITER)

    @property
    def has_groups(self) -> bool:
        """Whether there are groups. Regions have their networks for groups."""
        return self.groups is not None or self.is_regional

    @property
    def spline_columns(self) -> tuple[str, ...]:
        """The columns that --spline names. It may also name a measure of --map-covariates."""
        return tuple(name for name in self.spline if name.casefold() not in self.map_covariates)

    @property
    def covariate_columns(self) -> tuple[str, ...]:
        """The columns of --covariates and then of --spline, which may repeat some."""
        return *self.covariates, *self.spline_columns

    @property
    def has_covariates(self) -> bool:
        return bool(self.covariates or self.spline or self.map_covariates)

    @property
    def used_columns(self) -> tuple[str, ...]:
        """The columns that the analysis uses, and which so cannot also be features."""
        roles = self.person, self.family, self.site, self.harmonize, self.fold_column
        named = self.outcome, *self.covariate_columns, *roles, getattr(self, "diagnosis", None)
        return tuple(name for name in named if name)


@dataclass(frozen=True, kw_only=True)
class Tuning(Decisions):
    """What only the commands that tune and predict take."""

    lambda_: tuple[float, ...] = option(
        v.positive,
        "LIST",
        "Strengths of the penalty to try. Default: from the one that selects nothing down to a "
        "thousandth of it.",
        arity=LIST,
    )
    n_lambdas: int = option(
        v.integer(1, 10_000),
        "N",
        "How many lambdas to try, unless --lambda lists them.",
        defaults.N_LAMBDAS,
    )
    folds: int = option(
        v.integer(2), "K", "The number of cross-validation folds for tuning.", defaults.FOLDS
    )
    fewer_folds: bool = flag(
        "Save time in a study of thousands. The quick search then tunes on only as many of those "
        "folds as hold out 1,000 people or families."
    )
    select: str = option(
        v.choice("min", "1se"),
        "min|1se",
        "Choose the lowest cross-validated error, or the largest lambda within one standard "
        "error of it.",
        defaults.SELECT,
    )
    search: str = option(
        v.choice("quick", "staged", "full"),
        "quick|staged|full",
        "Try only the pairs and lambdas that look promising; try all, and solve to --cv-tol those "
        "that could win; or solve all to --cv-tol.",
        defaults.SEARCH,
    )
    adjust: str = option(
        v.choice("outcome", "both"),
        "outcome|both",
        "For a score, regress the covariates out of the outcome, or out of the images too. "
        "Default: both with --person, --family or --site, and in analyze with any covariate. "
        "Otherwise outcome.",
    )
    calibrate: bool = flag(
        "For a score, learn a rising curve from the linear prediction to the outcome, and give "
        "each subject a prediction interval."
    )
    adaptive: bool = flag(
        "Weigh the penalty by a first ridge estimate, so that voxels that are strong in it are "
        "penalised less."
    )
    ridge_lambda: float | None = option(
        v.positive, "X", "The lambda of that ridge estimate. Default: cross-validated."
    )
    adaptive_scope: str = option(
        v.choice("fold", "training-set"),
        "fold|training-set",
        "Refit that ridge estimate in each fold, or fit it once, which makes the cross-validated "
        "error optimistic.",
        defaults.ADAPTIVE_SCOPE,
    )
    diagnosis: str | None = option(
        v.text,
        "COLUMN",
        "Also test how well the predicted score separates the two levels of this column.",
    )
    tol: float = option(
        v.number(1e-13, 0.5),
        "X",
        "How near the final fit must come to its optimum, as a relative duality gap.",
        defaults.TOL,
    )
    cv_tol: float = option(
        v.number(1e-13, 0.5), "X", "The relative duality gap for tuning fits.", defaults.CV_TOL
    )
    solver: str = option(
        v.choice("auto", "reference"),
        "auto|reference",
        "Use fsgl's own solver, or the paper's slower ADMM.",
        defaults.SOLVER,
    )
    eps_abs: float = option(
        v.positive, "X", "The reference solver's absolute tolerance.", defaults.EPS_ABS
    )
    eps_rel: float = option(
        v.positive, "X", "The reference solver's relative tolerance.", defaults.EPS_REL
    )


@dataclass(frozen=True, kw_only=True)
class Model(Tuning, Analysis):
    """What every analysis that tunes a model takes."""

    def __post_init__(self) -> None:
        if self.adjust is None:
            object.__setattr__(self, "adjust", "both" if self.has_roles else "outcome")
