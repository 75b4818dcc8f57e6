"""The Python functions' keywords, for editors. `make docs` writes this file."""

from collections.abc import Iterable, Mapping, Sequence
from os import PathLike
from typing import TYPE_CHECKING, Any, Literal, Required, TypeAlias, TypedDict

if TYPE_CHECKING:
    from nibabel.spatialimages import SpatialImage
    from nilearn.surface import PolyMesh, SurfaceImage
    from numpy.typing import ArrayLike
    from pandas import DataFrame
    from scipy.sparse import sparray

FilePath: TypeAlias = "str | PathLike[str]"
Table: TypeAlias = "FilePath | DataFrame"
ByKey: TypeAlias = "Mapping[Any, Any]"  # an item for each ID, or for each (ID, session)
Matrices: TypeAlias = "FilePath | ArrayLike | Iterable[Table | ArrayLike] | ByKey"
Image: TypeAlias = "FilePath | SpatialImage | SurfaceImage"
Images: TypeAlias = "Image | Iterable[Image] | Mapping[str, Image | Iterable[Image]] | ByKey"


class _FitPredictEvaluateLocalizeAnalyzeCompareResults(TypedDict, total=False):
    subjects: "Table | None"
    join: "Table | Sequence[Table] | None"
    sheet: "str | None"
    encoding: "str | None"
    id_column: "str | None"
    na_values: "str | Sequence[str] | None"


class _FitPredictEvaluateLocalizeAnalyze(TypedDict, total=False):
    images: "Images | None"
    mask: "Image | None"
    mesh: "FilePath | PolyMesh | None"
    covariates: "str | Sequence[str] | None"
    person: "str | None"
    family: "str | None"
    site: "str | None"
    where: "str | Sequence[str] | None"
    require: "str | Sequence[str] | None"
    require_any: "str | Sequence[str] | None"
    carry_over: "str | Sequence[str] | None"
    skip_missing: "bool | None"
    resample: "bool | None"
    connectomes: "Matrices | None"
    region_series: "Matrices | None"
    measure: "Literal['correlation', 'partial', 'tangent'] | None"
    connectome_values: "Literal['r', 'z'] | None"
    max_volumes: "int | None"
    columns: "str | Sequence[str] | None"
    regions: "Table | None"
    seed: "str | Sequence[str] | None"
    new_sites: "bool | None"
    within_person: "bool | None"
    test_where: "str | Sequence[str] | None"
    test_fraction: "float | None"
    categorical: "str | Sequence[str] | None"
    spline: "str | Sequence[str] | None"
    keep_together: "str | Sequence[str] | None"
    permute_blocks: "str | None"
    permute_within: "str | None"


class _FitEvaluateLocalize(TypedDict, total=False):
    outcome: Required[str]
    loss: "Literal['squared', 'logistic'] | None"
    transform: "Literal['log', 'rank'] | None"
    order: "str | Sequence[str] | None"


class _FitEvaluateLocalizeAnalyze(TypedDict, total=False):
    groups: "Image | None"
    fusion: "FilePath | sparray | None"
    fold_column: "str | None"
    map_covariates: "str | Sequence[str] | None"
    harmonize: "str | None"
    group_scope: "Literal['map', 'across'] | None"
    standardize: "bool | None"
    alpha: "float | Sequence[float] | None"
    gamma: "float | Sequence[float] | None"
    pair: "Sequence[tuple[float, float]] | None"
    max_iter: "int | None"
    atlas: "Image | None"
    atlas_labels: "Table | None"
    scheduler: "str | None"


class _FitPredictEvaluateLocalizeAnalyzeCompareResultsPlot(TypedDict, total=False):
    out: "FilePath | None"
    overwrite: "bool | None"
    jobs: "int | None"
    random_seed: "int | None"
    quiet: "bool | None"


class _FitAnalyze(TypedDict, total=False):
    bootstrap: "int | None"


class _FitEvaluateAnalyze(TypedDict, total=False):
    adjust: "Literal['outcome', 'both'] | None"
    calibrate: "bool | None"
    adaptive: "bool | None"
    ridge_lambda: "float | None"
    adaptive_scope: "Literal['fold', 'training-set'] | None"
    blend: "bool | None"
    lambda_: "float | Sequence[float] | None"
    n_lambdas: "int | None"
    folds: "int | None"
    fewer_folds: "bool | None"
    select: "Literal['min', '1se'] | None"
    search: "Literal['quick', 'staged', 'full'] | None"
    tol: "float | None"
    cv_tol: "float | None"
    solver: "Literal['auto', 'reference'] | None"
    eps_abs: "float | None"
    eps_rel: "float | None"
    diagnosis: "str | None"


class _FitPredictEvaluateLocalize(TypedDict, total=False):
    positive: "str | None"


class _FitEvaluateLocalizeAnalyzePlot(TypedDict, total=False):
    background: "Image | None"


class _FitPredictEvaluateAnalyze(TypedDict, total=False):
    coverage: "float | None"
    threshold: "float | Literal['balanced'] | None"


class _PredictEvaluateAnalyze(TypedDict, total=False):
    check_confounds: "str | Sequence[str] | None"
    by: "str | Sequence[str] | None"


class _PredictAnalyze(TypedDict, total=False):
    allow_new_levels: "bool | None"


class _EvaluateLocalizeAnalyze(TypedDict, total=False):
    direct_permutations: "int | None"
    stop_early: "bool | None"
    permutations: "int | None"


class _EvaluateAnalyze(TypedDict, total=False):
    outer_folds: "int | None"
    repeats: "int | None"


class _LocalizeAnalyze(TypedDict, total=False):
    method: "Literal['patches', 'stability'] | None"


class FitKeywords(
    _FitPredictEvaluateLocalizeAnalyzeCompareResults,
    _FitPredictEvaluateLocalizeAnalyze,
    _FitEvaluateLocalize,
    _FitEvaluateLocalizeAnalyze,
    _FitPredictEvaluateLocalizeAnalyzeCompareResultsPlot,
    _FitAnalyze,
    _FitEvaluateAnalyze,
    _FitPredictEvaluateLocalize,
    _FitEvaluateLocalizeAnalyzePlot,
    _FitPredictEvaluateAnalyze,
    total=False,
):
    pass


class PredictKeywords(
    _FitPredictEvaluateLocalizeAnalyzeCompareResults,
    _FitPredictEvaluateLocalizeAnalyze,
    _FitPredictEvaluateLocalizeAnalyzeCompareResultsPlot,
    _FitPredictEvaluateLocalize,
    _FitPredictEvaluateAnalyze,
    _PredictEvaluateAnalyze,
    _PredictAnalyze,
    total=False,
):
    weights: "Image | None"
    outcome: "str | None"


class EvaluateKeywords(
    _FitPredictEvaluateLocalizeAnalyzeCompareResults,
    _FitPredictEvaluateLocalizeAnalyze,
    _FitEvaluateLocalize,
    _FitEvaluateLocalizeAnalyze,
    _FitPredictEvaluateLocalizeAnalyzeCompareResultsPlot,
    _FitEvaluateAnalyze,
    _FitPredictEvaluateLocalize,
    _FitEvaluateLocalizeAnalyzePlot,
    _FitPredictEvaluateAnalyze,
    _PredictEvaluateAnalyze,
    _EvaluateLocalizeAnalyze,
    _EvaluateAnalyze,
    total=False,
):
    pass


class LocalizeKeywords(
    _FitPredictEvaluateLocalizeAnalyzeCompareResults,
    _FitPredictEvaluateLocalizeAnalyze,
    _FitEvaluateLocalize,
    _FitEvaluateLocalizeAnalyze,
    _FitPredictEvaluateLocalizeAnalyzeCompareResultsPlot,
    _FitPredictEvaluateLocalize,
    _FitEvaluateLocalizeAnalyzePlot,
    _EvaluateLocalizeAnalyze,
    _LocalizeAnalyze,
    total=False,
):
    level: "float | None"


class AnalyzeKeywords(
    _FitPredictEvaluateLocalizeAnalyzeCompareResults,
    _FitPredictEvaluateLocalizeAnalyze,
    _FitEvaluateLocalizeAnalyze,
    _FitPredictEvaluateLocalizeAnalyzeCompareResultsPlot,
    _FitAnalyze,
    _FitEvaluateAnalyze,
    _FitEvaluateLocalizeAnalyzePlot,
    _FitPredictEvaluateAnalyze,
    _PredictEvaluateAnalyze,
    _PredictAnalyze,
    _EvaluateLocalizeAnalyze,
    _EvaluateAnalyze,
    _LocalizeAnalyze,
    total=False,
):
    bids: "FilePath | None"
    bold: "str | None"
    outcome: Required[str | Sequence[str]]
    seed_sphere: "float | Sequence[float] | None"
    seed_signal: "Literal['eigenvariate', 'mean'] | None"
    n_groups: "int | None"
    task: "str | None"
    space: "str | None"
    session: "str | Sequence[str] | None"
    participant_label: "str | Sequence[str] | None"
    bids_filter: "str | Sequence[str] | None"
    denoise: "str | None"
    confounds: "str | None"
    confound_columns: "str | Sequence[str] | None"
    high_pass: "float | None"
    low_pass: "float | None"
    tr: "float | None"
    detrend: "bool | None"
    drop_first: "int | None"
    scrub_fd: "float | None"
    smooth: "float | None"
    max_mean_fd: "float | None"
    min_coverage: "float | None"
    loss: "Literal['squared', 'logistic'] | Mapping[str, Literal['squared', 'logistic']] | None"
    transform: "Literal['log', 'rank'] | Mapping[str, Literal['log', 'rank']] | None"
    order: "str | Sequence[str] | Mapping[str, str | Sequence[str]] | None"
    positive: "str | Mapping[str, str] | None"
    memory: "str | None"


class CompareResultsKeywords(
    _FitPredictEvaluateLocalizeAnalyzeCompareResults,
    _FitPredictEvaluateLocalizeAnalyzeCompareResultsPlot,
    total=False,
):
    column: "str | None"
    column_scale: "Literal['outcome', 'other'] | None"


class PlotKeywords(
    _FitPredictEvaluateLocalizeAnalyzeCompareResultsPlot,
    _FitEvaluateLocalizeAnalyzePlot,
    total=False,
):
    map: "str | None"
    slices: "float | Sequence[float] | None"
    width: "float | None"
    only: "str | Sequence[str] | None"
    n_slices: "int | None"
    axis: "Literal['x', 'y', 'z'] | None"
    threshold: "float | str | None"
    range: "float | Sequence[float] | None"
    colours: "str | None"
    outline: "bool | None"
    title: "bool | None"
    height: "float | None"
    dpi: "int | None"
