"""`compare`: the paper's Table 3 on the user's data, with a blend and nilearn's decoders."""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from fsgl_cli import defaults
from fsgl_cli.api.jobs import Job, Output
from fsgl_cli.arrays import Array, selected
from fsgl_cli.errors import DataError, about
from fsgl_cli.execution.runner import TaskRunner
from fsgl_cli.inference.agreement import Outcomes
from fsgl_cli.inference.headline import Scoring
from fsgl_cli.inference.held_out import score_held_out
from fsgl_cli.inference.intervals import Bootstrap, Interval
from fsgl_cli.io.tables.writing import as_rows, table_bytes
from fsgl_cli.model.calibration.intervals import PredictionIntervals
from fsgl_cli.model.calibration.learning import prediction_limits
from fsgl_cli.model.comparators.decoders import Lattice
from fsgl_cli.model.comparators.peers import PeerFit, fit_peer
from fsgl_cli.model.comparators.timing import Stopwatch
from fsgl_cli.model.diagnosis import diagnosis_scores
from fsgl_cli.model.linear import Prediction, without_images
from fsgl_cli.model.spec import RIDGE
from fsgl_cli.model.tuning.blend import member_table
from fsgl_cli.model.tuning.cross_validation import cv_table
from fsgl_cli.model.tuning.trained import Trained
from fsgl_cli.model.tuning.training import train_each
from fsgl_cli.notices import notify
from fsgl_cli.options.commands import Compare
from fsgl_cli.report.cautions import warned_cautions
from fsgl_cli.report.methods.record import Compared, MethodsRecord
from fsgl_cli.spaces.anatomical import Geometry
from fsgl_cli.spaces.features import Features
from fsgl_cli.study import specs
from fsgl_cli.study.loading import LoadedStudy, load_study
from fsgl_cli.study.plans.analyses import ComparePlan, plan_compare
from fsgl_cli.study.sources import sources_of
from fsgl_cli.study.study import Study

Row = dict[str, Any]


def _prefixed(prefix: str, scores: dict[str, Any]) -> Row:
    """Return the scores as columns whose names start with the prefix."""
    return {f"{prefix}_{name}": value for name, value in scores.items()}


def _limits(name: str, interval: Interval) -> Row:
    """Return the two columns of a test score's interval."""
    low, high = interval
    return {f"test_{name}_low": low, f"test_{name}_high": high}


@dataclass(frozen=True)
class _Scorer:
    """Scores every method in the same test subjects and the same bootstrap samples."""

    loaded: LoadedStudy
    options: Compare
    ridge: Trained

    @cached_property
    def test(self) -> Array:
        """The rows of the test subjects."""
        return np.flatnonzero(self.loaded.inputs.is_test)

    @cached_property
    def of_ridge(self) -> Prediction:
        """Ridge's predictions of the test subjects, with which every method is compared."""
        return self.ridge.model.predict(self.loaded.data, self.test)

    @cached_property
    def scoring(self) -> Scoring:
        """How the test subjects are scored, with any threshold taken from the training subjects."""
        data = self.loaded.data
        class_shares = data.kind.class_shares(data.y[data.rows])
        kind = data.kind.with_cut(data.kind.cut_for(self.options.threshold, class_shares))
        design = data.design.for_test(data.rows, self.test)
        return Scoring(replace(data, kind=kind, design=design), self.test)

    def _differences(self, found: Prediction, bootstrap: Bootstrap) -> Row:
        """Return the columns of each test score minus ridge's, with their intervals."""
        scoring = self.scoring
        kind = scoring.data.kind
        by_ridge = self.of_ridge.beside(found, kind)
        differences = bootstrap.differences(kind, found.predicted, by_ridge, found.observed)
        if scoring.within.sets:
            errors, _ = scoring.within.errors(found.image_score, scoring.y)
            ridge_errors, _ = scoring.within.errors(self.of_ridge.image_score, scoring.y)
            jackknife = scoring.jackknife(refitted=True)
            differences[f"within_{kind.error_score}"] = jackknife.difference(errors, ridge_errors)
        row: Row = {}
        for name, (value, interval) in differences.items():
            row[f"test_{name}_minus_ridge"] = value
            row |= _limits(f"{name}_minus_ridge", interval)
        return row

    def _diagnosis_columns(self, fit: Trained | PeerFit, found: Prediction) -> Row:
        """Return how well the predictions tell the diagnosis, if any test subject has one."""
        case = self.loaded.inputs.columns.case
        if case is None or np.isnan(case[self.test]).all():
            return {}
        threshold = fit.threshold(case)
        signed = threshold.signed(found.predicted)
        called = threshold.calls(found.predicted)
        site = self.loaded.data.design.take(self.test).site
        return _prefixed("test", diagnosis_scores(signed, called, case[self.test], site))

    def _coverage(self, trained: Trained, intervals: PredictionIntervals, found: Prediction) -> Any:
        """Return the share of test subjects whose outcome lies in their prediction interval."""
        data = self.loaded.data
        nominal = self.options.coverage or defaults.COVERAGE
        whole = found.whole(data.kind)
        limits = prediction_limits(intervals, trained.model, data, self.test, whole, nominal)
        data = replace(data, kind=data.kind.with_cut(trained.cut(self.options.threshold)))
        is_covered = Outcomes.of(data, self.test, found, limits).is_covered
        assert is_covered is not None
        return is_covered.mean()

    def _scored(self, first: Row, fit: Trained | PeerFit, of_fit: Row) -> Compared:
        """Score one method. Its row opens with `first`, and `of_fit` follows the main scores."""
        data = self.loaded.data
        seed = self.options.random_seed
        n_draws = self.options.resamples
        fitted = fit.model.predict(data, data.rows)
        found = fit.model.predict(data, self.test)
        without = without_images(data, self.test, self.ridge.without_images)
        held_out = score_held_out(
            self.scoring, found, without.beside(found, data.kind), seed, n_draws
        )
        training_scores = self.scoring.data.kind.scores(fitted.predicted, fitted.observed)

        row = first | _prefixed("train", training_scores) | _prefixed("test", held_out.scores)
        for name in held_out.scores:
            if name in held_out.intervals:
                row |= _limits(name, held_out.intervals[name])
        row |= self._diagnosis_columns(fit, found)
        row |= of_fit
        row["test_relative_loss"] = held_out.relative_loss
        row |= _limits("relative_loss", held_out.intervals["relative_loss"])
        if held_out.within["column"]:
            row |= _prefixed("test_within", held_out.within)
        row |= _prefixed("no_images_test", held_out.without_images)
        if isinstance(fit, Trained) and fit.calibrated:
            row["test_coverage"] = self._coverage(fit, fit.calibrated.intervals, found)
        if fit is not self.ridge:
            row |= self._differences(found, Bootstrap(held_out.resampler, n_draws, seed))
        return Compared(row, held_out, fit.coef)

    def ours(self, trained: Trained) -> Compared:
        """Score one of fsgl's own methods, or their blend."""
        method = trained.choice.method
        row: Row = {
            "method": method.name,
            "alpha": method.alpha,
            "gamma": method.gamma,
            "lambda": trained.choice.lam,
            "cv_error": trained.cv_error,
        }
        if trained.blend:
            row |= {"method": "blend", "alpha": None, "gamma": None, "lambda": None}
        of_fit = {
            "adaptive": method.adaptive,
            "cv_optimistic": specs.is_optimistic(trained, self.options),
            "n_nonzero": trained.n_nonzero,
            "duality_gap": trained.gap,
            "converged": trained.converged,
        }
        return self._scored(row, trained, of_fit)

    def peer(self, name: str, fit: PeerFit) -> Compared:
        """Score one of the decoders of --peers."""
        of_fit = {"n_nonzero": int(selected(fit.coef).sum()), "seconds": round(fit.seconds, 3)}
        return self._scored({"method": name, "note": None}, fit, of_fit)


def _lattice(features: Features) -> Lattice:
    """Return the voxel grid that a peer needs, or raise the reason why there is none."""
    if len(features.maps) > 1:
        raise DataError(f"it takes one map of each subject, and there are {len(features.maps)}.")
    space = features.first
    if not isinstance(space, Geometry) or space.lattice is None:
        raise DataError("fsgl can give it only volumes, not surface or CIFTI data.")
    return space.lattice


def _peer(
    name: str, ridge: Trained, plan: ComparePlan, scorer: _Scorer, run: TaskRunner
) -> Compared:
    """Fit and score a peer, or return a row that says why it could not take the data."""
    try:
        lattice = _lattice(scorer.loaded.features)
        fit = fit_peer(name, ridge.setup, lattice, plan.splits, scorer.options.random_seed, run)
    except (DataError, ChildProcessError) as error:
        notify(f"{name} has no scores: {error}")
        return Compared({"method": name, "seconds": None, "note": str(error)}, None, None)
    if plan.spec.calibrate:
        fit = fit.with_calibration(ridge.setup.data, plan.splits)
    return scorer.peer(name, fit)


def _compute(plan: ComparePlan, options: Compare, study: Study, run: TaskRunner) -> Output:
    """Train every method on the training subjects, and score each in the test subjects."""
    loaded = load_study(plan.inputs, options, study, run.jobs)
    cohort = plan.inputs.cohort
    spec = plan.spec
    watch = Stopwatch(run)
    specs.warn_of_missing_groups(spec, loaded)
    with about(cohort.table.path):
        # Times differ from run to run, so only --peers asks for them.
        fitted = train_each(loaded.data, spec, plan.splits, watch if options.peers else run)
        ridge = fitted[spec.methods.index(RIDGE)]
        scorer = _Scorer(loaded, options, ridge)
        compared = [scorer.ours(trained) for trained in fitted]

    files = {}
    tuning = []
    for trained, scored in zip(fitted, compared, strict=True):
        row = scored.row
        if options.peers:
            parts = trained.blend.members if trained.blend else [trained]
            row["seconds"] = round(sum(watch.seconds[part.choice.method] for part in parts), 3)
        if trained.blend:
            files["members.tsv"] = table_bytes(member_table(trained.blend))
            continue
        specs.warn_of_fit(trained, options, row["method"])
        curve = as_rows(cv_table([trained.curve] if trained.curve else []))
        tuning += [{"method": row["method"]} | point for point in curve]
    compared += [_peer(name, ridge, plan, scorer, run) for name in dict.fromkeys(options.peers)]
    from fsgl_cli.report.pages.comparison import compare_page

    rows = [each.row for each in compared]
    header = dict.fromkeys(name for row in rows[1:] for name in row)  # ridge's row has fewer
    files["comparison.tsv"] = table_bytes(rows, list(header))
    files["cv.tsv"] = table_bytes(tuning)
    files["left_out.tsv"] = cohort.left_out_table()
    steps = frozenset(ridge.model.preparation.steps)
    sources = sources_of(plan.inputs, options)
    done = MethodsRecord(loaded.data, loaded.features, spec, sources, steps, had_folds=True)
    warned = warned_cautions(has_test_set=True)
    return Output(files, partial(compare_page, compared, ridge.curves, done, options, warned))


def plan(options: Compare, study: Study) -> Job:
    """Check the inputs of compare from tables and headers, and return the work to do."""
    planned = plan_compare(options, study)
    main_files = ("comparison.tsv", "report.html")
    return Job(planned.inputs.files, main_files, partial(_compute, planned, options, study))
