"""One outer fold, whose model is trained as if its subjects did not exist."""

from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import NamedTuple, Self

import numpy as np

from fsgl_cli import defaults
from fsgl_cli.arrays import Array
from fsgl_cli.design.folds import Split
from fsgl_cli.design.study_design import StudyDesign
from fsgl_cli.errors import DataError
from fsgl_cli.inference.null import PermutationNull
from fsgl_cli.model.calibration.learning import is_at_new_site
from fsgl_cli.model.dataset import Dataset, Phenotypes
from fsgl_cli.model.linear import Prediction, without_images
from fsgl_cli.model.spec import RIDGE, RIDGES, ModelSpec
from fsgl_cli.model.tuning.paths import FitSetup
from fsgl_cli.model.tuning.prepared import fewest_to_share
from fsgl_cli.model.tuning.trained import Trained
from fsgl_cli.model.tuning.training import prepare, train, tune_and_fit, with_all_folds
from fsgl_cli.tasks import Batches, Result, single_threaded

MANY_UNITS, MANY_OF_A_CLASS = 100, 40


class OuterFold(NamedTuple):
    permutation: int  # 0 is the real outcome
    repeat: int
    fold: int


@dataclass(frozen=True)
class NestedFolds:
    outer: int
    inner: int
    seed: int
    repeats: int = 1
    stratified: bool = True  # on each outcome; if not, all permutations share the prepared folds

    @classmethod
    def suited_to(
        cls, data: Phenotypes, spec: ModelSpec, outer: int, inner: int, seed: int, repeats: int
    ) -> Self:
        """A large study's folds take long to prepare, and chance balances them well enough."""
        n_units = data.design.unit_codes(data.rows).max() + 1
        rarest = min(data.kind.class_sizes(data.y).values(), default=len(data.y))
        is_large = n_units >= MANY_UNITS and rarest * n_units / len(data.y) >= MANY_OF_A_CLASS
        return cls(outer, inner, seed, repeats, stratified=not (spec.is_quick and is_large))

    def _seed_of(self, repeat: int) -> int:
        return self.seed + (repeat << 32)  # beyond every seed that a user can give

    def outer_splits(self, data: Phenotypes, repeat: int = 0) -> list[Split]:
        return data.folds(self.outer, self._seed_of(repeat), self.stratified)

    def inner_splits(self, training: Phenotypes, needed: bool, repeat: int = 0) -> list[Split]:
        if not needed:
            return []
        if training.most_folds < 2:
            raise DataError(
                "an outer fold leaves one person or family to train on, but tuning needs two. "
                "Fix one pair and one lambda."
            )
        count = min(self.inner, training.most_folds)
        return training.drawn_folds(count, self._seed_of(repeat), self.stratified)

    def items(self, data: Phenotypes, permutations: range) -> list[OuterFold]:
        """Those of one fold come together, since they can share its prepared maps."""
        folds = range(len(self.outer_splits(data)))
        return [
            OuterFold(p, r, k) for r in range(self.repeats) for k in folds for p in permutations
        ]


@dataclass(frozen=True)
class NestedCV:
    data: Dataset
    spec: ModelSpec
    folds: NestedFolds
    null: PermutationNull
    case: Array | None = None  # diagnosis as 1, 0 or NaN
    with_ridge: bool = True  # else the model stands in for it, which saves simulations time
    coverage: float = defaults.COVERAGE
    threshold: float | str | None = None
    last: list[FitSetup] = field(default_factory=list, compare=False, init=False)  # if any


class FoldErrors(NamedTuple):
    """All that the permutation test needs of a fold. The errors are NaN if it has no finite fit."""

    rows: Array
    y: Array
    image_score: Array
    error: Array  # summed over the held-out subjects
    error_without: Array
    n_unconverged: Array


class FoldPredictions(NamedTuple):
    """Of held-out subjects, who lie along the last axis."""

    rows: Array
    observed: Array
    predicted: Array
    image_score: Array
    effect: Array
    linear: Array
    whole: Array  # `predicted` with the covariates' effect
    limits: Array  # of the prediction intervals, or NaN
    cut: Array  # at which the fold's model calls classes
    no_images: Array
    ridge: Array
    ridge_score: Array
    ranked: Array  # `predicted` and `no_images`, fit to be ranked within a site
    ranked_without: Array
    signed: Array  # for a diagnosis, and else zero
    called: Array


class FoldModel(NamedTuple):
    alpha: float
    gamma: float
    lam: float
    n_nonzero: int
    duality_gap: float
    ridge_share: float  # NaN without a blend
    n_trained: int
    at_end: bool  # of the path
    steps: list[str]  # of the preparation


class RealFold(NamedTuple):
    errors: FoldErrors
    predictions: FoldPredictions
    model: FoldModel

    @classmethod
    def from_task(cls, result: Result) -> Self:
        return cls(
            FoldErrors(*map(result.__getitem__, FoldErrors._fields)),
            FoldPredictions(*map(result.__getitem__, FoldPredictions._fields)),
            FoldModel(*(result[name].tolist() for name in FoldModel._fields)),
        )


def _split(
    nested: NestedCV, data: Dataset, at: OuterFold, validate: bool
) -> tuple[Dataset, Array, list[Split]]:
    """The training set, the held-out rows and the tuning folds."""
    rows, held_out = nested.folds.outer_splits(data, at.repeat)[at.fold]
    training, needed = data.subset(rows), nested.spec.needs_folds or validate
    return training, held_out, nested.folds.inner_splits(training, needed, at.repeat)


def shared_folds(nested: NestedCV) -> Batches | None:
    """Has an outer fold and its tuning folds prepared once, for all outcomes and all workers."""
    folds, data = nested.folds, nested.data
    n_values = len(folds.outer_splits(data)[0][0]) * data.X.shape[1]
    fewest = fewest_to_share(folds.inner * nested.spec.needs_folds, n_values)
    if folds.stratified or fewest is None:
        return None

    def get_ready(at: OuterFold) -> None:
        nested.last.clear()
        with single_threaded(), suppress(DataError):  # the tasks meet it too, and report it
            training, _, splits = _split(nested, data, at, nested.case is not None)
            nested.last.append(with_all_folds(training, nested.spec, splits))

    return Batches(lambda at: (at.repeat, at.fold), get_ready, fewest)


def _fitted(
    nested: NestedCV, data: Dataset, at: OuterFold, validate: bool
) -> tuple[Trained, FoldErrors, Prediction, Array]:
    """With the held-out subjects' predictions, with images and without."""
    (training, held_out, splits), errors = _split(nested, data, at, validate), data.kind.errors
    with single_threaded():
        setup = prepare(training, nested.spec, splits, next(iter(nested.last), None))
        nested.last[:] = [setup]
        trained = tune_and_fit(setup, nested.spec, splits, validate=validate)
    found = trained.model.predict(data, held_out)
    alone = without_images(training, held_out, trained.without_images).beside(found, data.kind)
    own, other = (errors(each, found.observed).sum() for each in (found.predicted, alone))
    missed = np.array(trained.n_unconverged_tuning + (not trained.converged))
    sums = FoldErrors(held_out, data.y[held_out], found.image_score, own, other, missed)
    return trained, sums, found, alone


def _less_levels(
    trained: Trained, rows: Array, found: Array, alone: Array, stratified: bool
) -> list[Array]:
    """Predictions that can be ranked, within any site, although they come from different folds.

    A fold's estimate of a level is low just where its held-out subjects are high.
    """
    training, ranked = trained.setup.data, [found.copy(), alone.copy()]
    design, own = training.design, training.rows
    if (site := design.site) and not design.sites_are_unseen and not design.roles.within_person:
        fitted = (
            trained.model.predict(training, own),
            without_images(training, own, trained.without_images),
        )
        for values, each in zip(ranked, fitted, strict=True):
            for label in np.unique(site.code[own]):
                level = each.predicted[..., site.code[own] == label].mean(axis=-1, keepdims=True)
                values[..., site.code[rows] == label] -= level
    elif not stratified:
        baselines = trained.model.baseline, trained.without_images
        for values, baseline in zip(ranked, baselines, strict=True):
            level = np.array(baseline.level)[..., None]
            values -= baseline.curve(level) if baseline.curve and not training.covariates else level
    return ranked


def _ridge(nested: NestedCV, trained: Trained, repeat: int) -> Trained:
    if not nested.with_ridge:
        return trained
    spec = ModelSpec((RIDGE,), preparation=nested.spec.preparation, calibrate=nested.spec.calibrate)
    if trained.blend and nested.spec.select == "min":
        ridge, splits = (
            trained.blend.members[0],
            nested.folds.inner_splits(trained.setup.data, True, repeat),
        )
        return ridge.with_calibration(splits) if spec.calibrate else ridge
    training = replace(trained.setup.data, groups=None, edges=None)
    unblocked = training if training.most_folds > 1 else replace(training, design=StudyDesign())
    return train(training, spec, nested.folds.inner_splits(unblocked, True, repeat))


def real_fold(nested: NestedCV, at: OuterFold) -> RealFold:
    """With ridge beside it, and all that the report shows."""
    trained, errors, found, alone = _fitted(nested, nested.data, at, nested.case is not None)
    rows, choice, curve = errors.rows, trained.choice, trained.curve
    ridge = _ridge(nested, trained, at.repeat).model.predict(nested.data, rows)
    ranked, ranked_without = _less_levels(
        trained, rows, found.predicted, alone, nested.folds.stratified
    )
    threshold = None if nested.case is None else trained.threshold(nested.case)
    kind, training = nested.data.kind, trained.setup.data
    whole, limits = found.whole(kind), np.full((2, len(rows)), np.nan)
    if trained.calibrated:
        is_new = is_at_new_site(trained.model, nested.data, rows)
        limits = trained.calibrated.intervals.limits(whole, nested.coverage, is_new)
    cut = kind.cut_for(nested.threshold, kind.class_shares(training.y[training.rows]))
    predictions = FoldPredictions(
        rows=rows,
        **found._asdict(),
        whole=whole,
        limits=limits,
        cut=cut + np.zeros_like(found.predicted),
        no_images=alone,
        ridge=ridge.beside(found, kind),
        ridge_score=ridge.image_score,
        ranked=ranked,
        ranked_without=ranked_without,
        signed=threshold.signed(found.predicted) if threshold else np.zeros(len(rows)),
        called=threshold.calls(found.predicted) if threshold else np.zeros(len(rows), bool),
    )
    model = FoldModel(
        choice.method.alpha,
        choice.method.gamma,
        choice.lam,
        trained.n_nonzero,
        trained.gap,
        ridge_share=trained.blend.shares[: len(RIDGES)].sum() if trained.blend else np.nan,
        n_trained=len(trained.setup.data.rows),
        at_end=curve is not None and 0 < trained.index == len(curve.lams) - 1,
        steps=list(trained.model.preparation.steps),
    )
    return RealFold(errors, predictions, model)


def fold_errors(nested: NestedCV, at: OuterFold) -> FoldErrors:
    data = nested.null.applied_to(nested.data, nested.folds.seed, at.permutation)
    try:
        return _fitted(nested, data, at, False)[1]
    except DataError:  # these permuted classes have no finite fit
        none, unknown = np.empty(0), np.array(np.nan)
        return FoldErrors(none, none, none, unknown, unknown, np.array(0))


def nested_task(nested: NestedCV, at: OuterFold) -> Result:
    """Real and permuted folds are one list, so that shards can share it out."""
    records = [fold_errors(nested, at)] if at.permutation else real_fold(nested, at)
    return {name: np.asarray(v) for record in records for name, v in record._asdict().items()}
