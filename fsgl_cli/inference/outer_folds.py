"""One outer fold, whose model is trained as if its held-out subjects did not exist."""

from dataclasses import dataclass, replace
from functools import cached_property
from operator import attrgetter
from typing import NamedTuple, Self

import numpy as np

from fsgl_cli import defaults
from fsgl_cli.arrays import Array
from fsgl_cli.design.folds import Split
from fsgl_cli.design.study_design import StudyDesign
from fsgl_cli.errors import DataError
from fsgl_cli.inference.null import PermutationNull
from fsgl_cli.model.calibration.learning import prediction_limits
from fsgl_cli.model.dataset import Dataset, Phenotypes
from fsgl_cli.model.gap import corrected_gap
from fsgl_cli.model.linear import Prediction, without_images
from fsgl_cli.model.memory import Budget, Workload, budget
from fsgl_cli.model.outcomes.base import InUnits
from fsgl_cli.model.preparation.folds import PreparedFolds, VaryingFeatures
from fsgl_cli.model.rescaling import remeasured, rescaled
from fsgl_cli.model.spec import RIDGE, RIDGES, ModelSpec
from fsgl_cli.model.tuning.enough_folds import n_folds_used
from fsgl_cli.model.tuning.trained import Trained
from fsgl_cli.model.tuning.training import train, train_on
from fsgl_cli.tasks import FoldTask, Result, Task

# From these sizes on, chance balances the folds well enough.
MANY_UNITS = 100
MANY_OF_A_CLASS = 40


class OuterFold(NamedTuple):
    """One outcome in one outer fold, which is an item of nested cross-validation."""

    permutation: int  # 0 is the real outcome
    repeat: int
    fold: int


@dataclass(frozen=True)
class NestedFolds:
    """How the outer folds, and the tuning folds inside each, are drawn."""

    outer: int
    inner: int
    seed: int
    repeats: int = 1
    stratified: bool = True  # on the outcome, so that each permutation draws other folds
    shared: bool = False  # whether a fold is prepared once for the outcome and its permutations
    inner_used: int | None = None  # if a large study tunes on only the first of the inner folds

    def __post_init__(self) -> None:
        if self.shared and self.stratified:
            raise ValueError("folds that are stratified on one outcome cannot serve another.")

    @classmethod
    def suited_to(
        cls, data: Phenotypes, spec: ModelSpec, outer: int, inner: int, seed: int, repeats: int
    ) -> Self:
        """Return stratified folds, except for the quick search of a large study.

        A large study's folds take long to prepare, and chance balances them well enough. So they
        are drawn without regard to the outcome, and shared.
        """
        n_units = data.design.unit_codes(data.rows).max() + 1
        rarest = min(data.kind.class_sizes(data.y).values(), default=len(data.y))
        is_large = n_units >= MANY_UNITS and rarest * n_units / len(data.y) >= MANY_OF_A_CLASS
        folds = cls(outer, inner, seed, repeats)
        if not (spec.is_quick and is_large):
            return folds
        folds = replace(folds, stratified=False, shared=True)
        n_training = min(len(rows) for rows, _ in folds.outer_splits(data))
        n_used = n_folds_used(data, spec, inner, share=n_training / len(data.rows))
        return folds if n_used == inner else replace(folds, inner_used=n_used)

    @property
    def n_tuning(self) -> int:
        """The number of inner folds that are tuned on, at most."""
        return self.inner_used or self.inner

    def _seed_of(self, repeat: int) -> int:
        return self.seed + (repeat << 32)  # beyond every seed that a user can give

    def outer_splits(self, data: Phenotypes, repeat: int = 0) -> list[Split]:
        """Return the training and held-out rows of each outer fold of one repeat."""
        return data.folds(self.outer, self._seed_of(repeat), self.stratified)

    def inner_splits(self, training: Phenotypes, needed: bool, repeat: int = 0) -> list[Split]:
        """Return the tuning folds of an outer fold's training set, or none if not `needed`."""
        if not needed:
            return []
        if training.most_folds < 2:
            raise DataError(
                "an outer fold leaves one person or family to train on, but tuning needs two. "
                "Fix one pair and one lambda."
            )
        count = min(self.inner, training.most_folds)
        return training.drawn_folds(count, self._seed_of(repeat), self.stratified)[: self.n_tuning]

    def items(self, data: Phenotypes, permutations: range) -> list[OuterFold]:
        """Return every outer fold of these permutations.

        The outcomes of one fold are neighbours, since they may share its prepared maps.
        """
        n_folds = len(self.outer_splits(data))
        return [
            OuterFold(permutation, repeat, fold)
            for repeat in range(self.repeats)
            for fold in range(n_folds)
            for permutation in permutations
        ]

    @property
    def workload(self) -> Workload:
        """What the tasks of the outer folds have in common."""
        return Workload.SHARED_FOLDS if self.shared else Workload.INDEPENDENT

    def memory_budget(self, data: Phenotypes, n_features: int, is_tuned: bool) -> Budget:
        """Return how the outer folds are held in memory. `is_tuned` says they have inner ones."""
        n_training = len(self.outer_splits(data)[0][0])
        return budget(n_training, n_features, self.n_tuning if is_tuned else 0, self.workload)


@dataclass(frozen=True)
class NestedCV:
    """All that the outer folds of a nested cross-validation have in common."""

    data: Dataset
    spec: ModelSpec
    folds: NestedFolds
    null: PermutationNull
    case: Array | None = None  # diagnosis as 1, 0 or NaN
    with_ridge: bool = True  # simulations skip ridge, and get the model's predictions twice
    coverage: float = defaults.COVERAGE
    threshold: float | str | None = None

    @property
    def is_tuned(self) -> bool:
        """Whether the real outcome needs tuning folds, for the model or a diagnosis's threshold."""
        return self.spec.needs_folds or self.case is not None

    @cached_property
    def features(self) -> VaryingFeatures:
        """The features that vary among all subjects. A fold reuses them if its own are the same."""
        return VaryingFeatures.of(self.data)


class FoldErrors(NamedTuple):
    """All that the permutation test needs of a fold. The errors are NaN if it has no finite fit."""

    rows: Array  # of the held-out subjects
    y: Array
    image_score: Array
    error: Array  # summed over the held-out subjects
    error_without: Array  # of the model without images
    n_unconverged: Array

    @classmethod
    def from_task(cls, result: Result) -> Self:
        """Read the errors from a result of `nested_task`."""
        return cls(*(result[name] for name in cls._fields))


class FoldPredictions(NamedTuple):
    """The predictions for a fold's held-out subjects, who lie along the last axis."""

    rows: Array
    observed: Array
    predicted: Array
    image_score: Array
    effect: Array
    linear: Array
    whole: Array  # `predicted` with the covariates' effect
    y_on_scale: Array  # on the fold's own scale
    # These five are in the outcome's own units.
    whole_in_units: Array
    linear_in_units: Array
    y_in_units: Array
    corrected_gap: Array  # by the trend of the fold's training subjects, or NaN
    limits: Array  # (2, subjects), of the prediction intervals, or NaN
    cut: Array  # at which the fold's model calls classes or grades
    no_images: Array
    no_images_in_units: Array
    sparse: Array  # the best single fit of a blend, and otherwise `predicted` again
    sparse_score: Array
    ridge: Array
    ridge_score: Array
    unadjusted_score: Array  # of maps that keep the covariates; by ridge if the model is empty
    ranked: Array  # this and the next are `predicted` and `no_images` after `_for_ranking`
    ranked_without: Array
    # With --diagnosis; otherwise all three are zero.
    signed: Array  # the prediction, with the sign that makes higher values mean a case
    called: Array  # 1 for a subject who is predicted to be a case
    signed_threshold: Array  # the value of `signed` above which the fold's model calls a case

    @property
    def in_units(self) -> InUnits:
        """The predictions and outcomes in the outcome's own units."""
        return InUnits(self.whole_in_units, self.linear_in_units, self.y_in_units)


class FoldModel(NamedTuple):
    """What the report says of the model that an outer fold chose."""

    alpha: float
    gamma: float
    lam: float
    n_nonzero: int
    is_sparse_empty: bool  # the best single fit of a blend, or else the model, selected nothing
    duality_gap: float
    ridge_share: float  # NaN without a blend
    n_trained: int
    at_end: bool  # it chose the smallest of several lambdas
    steps: list[str]  # of the preparation

    @classmethod
    def of(cls, trained: Trained) -> Self:
        """Describe a trained model."""
        curve = trained.curve
        return cls(
            trained.choice.method.alpha,
            trained.choice.method.gamma,
            trained.choice.lam,
            trained.n_nonzero,
            trained.sparse.n_nonzero == 0,
            trained.gap,
            ridge_share=trained.blend.shares[: len(RIDGES)].sum() if trained.blend else np.nan,
            n_trained=len(trained.setup.data.rows),
            at_end=curve is not None and 0 < trained.index == len(curve.lams) - 1,
            steps=list(trained.model.preparation.steps),
        )


class RealFold(NamedTuple):
    """All that the report needs of one outer fold of the real outcome."""

    errors: FoldErrors
    predictions: FoldPredictions
    model: FoldModel

    @classmethod
    def from_task(cls, result: Result) -> Self:
        """Read the fold from a result of `nested_task`."""
        return cls(
            FoldErrors.from_task(result),
            FoldPredictions(*(result[name] for name in FoldPredictions._fields)),
            FoldModel(*(result[name].tolist() for name in FoldModel._fields)),
        )


class PreparedOuterFold(NamedTuple):
    """An outer fold's training set with its tuning folds, and the rows that it holds out."""

    training: PreparedFolds
    held_out: Array


def _prepare_outer_fold(
    nested: NestedCV, data: Dataset, repeat: int, fold: int, is_tuned: bool
) -> PreparedOuterFold:
    """Draw an outer fold and its tuning folds. If they are stratified, `data` has the outcome."""
    rows, held_out = nested.folds.outer_splits(data, repeat)[fold]
    training = remeasured(rescaled(data.subset(rows)))
    splits = nested.folds.inner_splits(training, is_tuned, repeat)
    folds = PreparedFolds.of(training, nested.spec.preparation, splits, like=nested.features)
    return PreparedOuterFold(folds, held_out)


class _FoldFit(NamedTuple):
    trained: Trained
    errors: FoldErrors
    prediction: Prediction  # of the held-out subjects
    no_images: Array  # their predictions from the covariates alone


def _fit_fold(
    nested: NestedCV,
    data: Dataset,
    at: OuterFold,
    prepared: PreparedOuterFold | None,
    validate: bool,
) -> _FoldFit:
    """Train on one outer fold of this outcome, and predict its held-out subjects."""
    if prepared is None:
        is_tuned = nested.spec.needs_folds or validate
        prepared = _prepare_outer_fold(nested, data, at.repeat, at.fold, is_tuned)
    rows = prepared.held_out
    y = data.y[rows]  # on the whole study's scale, because errors within sites pool the folds
    maps = prepared.training.maps  # with the features that this fold has learnt
    data = rescaled(replace(data, X=maps.X, rows=maps.rows))
    trained = train_on(prepared.training, data, nested.spec, validate=validate)
    prediction = trained.model.predict(data, rows)
    baseline = without_images(trained.setup.data, rows, trained.without_images)
    no_images = baseline.beside(prediction, data.kind)
    n_unconverged = trained.n_unconverged_tuning
    if not trained.converged:
        n_unconverged += 1
    errors = FoldErrors(
        rows,
        y,
        prediction.image_score,
        error=data.kind.errors(prediction.predicted, prediction.observed).sum(),
        error_without=data.kind.errors(no_images, prediction.observed).sum(),
        n_unconverged=np.array(n_unconverged),
    )
    return _FoldFit(trained, errors, prediction, no_images)


def _for_ranking(fit: _FoldFit, stratified: bool) -> tuple[Array, Array]:
    """Return the held-out predictions with and without images, less the fold's intercepts.

    Holding out subjects with high outcomes lowers the training mean, and so all their predictions.
    That would bias a ranking that pools the folds. So each site's mean in training is subtracted,
    or else the fold's intercept. Stratified folds without sites have no such bias.
    """
    model = fit.trained.model
    training = fit.trained.setup.data
    design = training.design
    ranked = fit.prediction.predicted.copy(), fit.no_images.copy()
    if design.site and design.has_known_site_levels:
        training_sites = design.site.code[training.rows]
        held_out_sites = design.site.code[fit.errors.rows]
        fitted = (
            model.predict(training, training.rows).predicted,
            without_images(training, training.rows, fit.trained.without_images).predicted,
        )
        for values, in_training in zip(ranked, fitted, strict=True):
            for site in np.unique(training_sites):
                level = in_training[..., training_sites == site].mean(axis=-1, keepdims=True)
                values[..., held_out_sites == site] -= level
    elif not stratified:
        baselines = model.baseline, fit.trained.without_images
        for values, baseline in zip(ranked, baselines, strict=True):
            level = np.array(baseline.level)[..., None]
            if baseline.curve and not training.covariates:
                level = baseline.curve(level)
            values -= level
    return ranked


def _ridge(nested: NestedCV, trained: Trained, repeat: int) -> Trained:
    """Return ridge, tuned on the same training set as `trained`."""
    if not nested.with_ridge:
        return trained
    if trained.blend and nested.spec.select == "min":
        ridge = trained.blend.members[0]
        return ridge.with_calibration() if nested.spec.calibrate else ridge
    spec = ModelSpec((RIDGE,), preparation=nested.spec.preparation, calibrate=nested.spec.calibrate)
    training = replace(trained.setup.data, groups=None, edges=None)
    to_split = training if training.most_folds > 1 else replace(training, design=StudyDesign())
    return train(training, spec, nested.folds.inner_splits(to_split, True, repeat))


def _sparse_alone(nested: NestedCV, trained: Trained) -> Trained:
    """Return the model that the same training set would have given without a blend."""
    return trained.sparse.with_calibration() if nested.spec.calibrate else trained.sparse


def real_fold(
    nested: NestedCV, at: OuterFold, prepared: PreparedOuterFold | None = None
) -> RealFold:
    """Train on one outer fold, and predict its held-out subjects with the model and with ridge."""
    fit = _fit_fold(nested, nested.data, at, prepared, validate=nested.case is not None)
    trained, errors, prediction, no_images = fit
    data = replace(trained.setup.data, measured=nested.data.measured)  # on the fold's own scale
    rows = errors.rows
    ridge_model = _ridge(nested, trained, at.repeat).model
    ridge = ridge_model.predict(data, rows)
    sparse = prediction
    if trained.blend:
        sparse = _sparse_alone(nested, trained).model.predict(data, rows)
    scoring_model = trained.model if trained.n_nonzero else ridge_model
    ranked, ranked_without = _for_ranking(fit, nested.folds.stratified)
    whole = prediction.whole(data.kind)
    in_units = prediction.in_units(data, rows)
    cut = trained.cut(nested.threshold)
    if trained.calibrated:
        intervals = trained.calibrated.intervals
        limits = prediction_limits(intervals, trained.model, data, rows, whole, nested.coverage)
        limits = data.kind.with_cut(cut).limits_in_units(limits, whole)
    else:
        limits = np.full((2, len(rows)), np.nan)
    if nested.case is None:
        signed = np.zeros(len(rows))
        called = np.zeros(len(rows), bool)
        signed_threshold = np.zeros(len(rows))
    else:
        threshold = trained.threshold(nested.case)
        signed = threshold.signed(prediction.predicted)
        called = threshold.calls(prediction.predicted)
        signed_threshold = threshold.signed(np.full(len(rows), threshold.value))
    predictions = FoldPredictions(
        rows=rows,
        **prediction._asdict(),
        whole=whole,
        y_on_scale=data.y[rows],
        whole_in_units=in_units.predicted,
        linear_in_units=in_units.linear,
        y_in_units=in_units.observed,
        corrected_gap=corrected_gap(trained.gap_trend, prediction, data, rows),
        limits=limits,
        cut=cut + np.zeros_like(prediction.predicted),
        no_images=no_images,
        no_images_in_units=prediction._replace(predicted=no_images).in_units(data, rows).predicted,
        sparse=sparse.beside(prediction, data.kind),
        sparse_score=sparse.image_score,
        ridge=ridge.beside(prediction, data.kind),
        ridge_score=ridge.image_score,
        unadjusted_score=scoring_model.unadjusted_score(data, rows),
        ranked=ranked,
        ranked_without=ranked_without,
        signed=signed,
        called=called,
        signed_threshold=signed_threshold,
    )
    return RealFold(errors, predictions, FoldModel.of(trained))


def fold_errors(
    nested: NestedCV, at: OuterFold, prepared: PreparedOuterFold | None = None
) -> FoldErrors:
    """Train on one outer fold of one permutation, and return its held-out errors."""
    data = nested.null.applied_to(nested.data, nested.folds.seed, at.permutation)
    try:
        return _fit_fold(nested, data, at, prepared, validate=False).errors
    except DataError:  # these permuted classes have no finite fit
        nobody = np.empty(0)
        unknown = np.array(np.nan)
        return FoldErrors(nobody, nobody, nobody, unknown, unknown, np.array(0))


def nested_task(
    nested: NestedCV, at: OuterFold, prepared: PreparedOuterFold | None = None
) -> Result:
    """Return the fields of a `RealFold`, or for a permutation those of `FoldErrors`.

    One task does both, so that real and permuted folds are one list which shards can share out.
    The fold is prepared here unless it is given.
    """
    if at.permutation:
        fields = fold_errors(nested, at, prepared)._asdict()
    else:
        errors, predictions, model = real_fold(nested, at, prepared)
        fields = errors._asdict() | predictions._asdict() | model._asdict()
    return {name: np.asarray(value) for name, value in fields.items()}


def _prepare_shared_fold(
    nested: NestedCV, repeat_and_fold: tuple[int, int], for_all_workers: bool
) -> tuple[NestedCV, PreparedOuterFold]:
    prepared = _prepare_outer_fold(nested, nested.data, *repeat_and_fold, nested.is_tuned)
    if for_all_workers:
        prepared = prepared._replace(training=prepared.training.decomposed())
    return nested, prepared


def _on_shared_fold(shared: tuple[NestedCV, PreparedOuterFold], at: OuterFold) -> Result:
    nested, prepared = shared
    return nested_task(nested, at, prepared)


def outer_fold_task(nested: NestedCV) -> Task:
    """Return the task whose items are `OuterFold`s: `nested_task`, on shared folds if they are."""
    if not nested.folds.shared:
        return nested_task
    allowed = nested.folds.memory_budget(nested.data, nested.data.X.shape[1], nested.is_tuned)
    return FoldTask(
        attrgetter("repeat", "fold"), _prepare_shared_fold, _on_shared_fold, allowed.sharing
    )
