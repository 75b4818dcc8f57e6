"""Two classes, fitted by logistic regression with the covariates as unpenalised terms."""

from dataclasses import asdict, dataclass, field, replace
from typing import Any

import numpy as np
from scipy.special import expit, logit

from fsgl_cli.arrays import Array
from fsgl_cli.design.exchangeability import ExchangeabilityBlocks
from fsgl_cli.errors import DataError
from fsgl_cli.model import metrics
from fsgl_cli.model.covariates import Adjustment, encode, learn_codings
from fsgl_cli.model.levels import TwoLevels
from fsgl_cli.model.metrics import Scores
from fsgl_cli.model.outcomes.base import Baseline, Column, Covariates, Target, Words
from fsgl_cli.model.outcomes.classes import Classes
from fsgl_cli.model.outcomes.panels import Calibration, Panel, Roc
from fsgl_cli.model.outcomes.refitting import refitted_deviances
from fsgl_cli.model.outcomes.separation import check_overlap, separates
from fsgl_cli.solver.design_matrix import DesignMatrix
from fsgl_cli.solver.losses import LogisticLoss, Loss


def _unpenalised(y: Array, columns: Array) -> Loss:
    return LogisticLoss(DesignMatrix(np.empty((0, len(y)))), y, columns)


def pair_slopes(contrasts: Array, prior: Array) -> Array:
    """The slopes under which pairs of units most likely stand as they do, and not swapped.

    Each row of `prior` counts as one pair each way, which keeps the slopes finite.
    """
    contrasts = np.vstack([contrasts[contrasts.any(axis=1)], prior, -prior])
    loss = _unpenalised(np.ones(len(contrasts)), contrasts)
    return loss.free_coefficients(np.zeros(len(contrasts)))


@dataclass(frozen=True)
class TwoClasses(Classes):
    levels: TwoLevels = TwoLevels("y", "0", "1")
    cut: Any = field(default=0.0, compare=False)  # the log odds above which a subject is a case

    loss_name = "logistic"
    words = Words(
        regression="logistic",
        error="deviance",
        error_axis="Mean deviance",
        covariates="entered the model unpenalised",
        permuted="classes, conditional on the covariates (Berrett et al. 2020)",
        as_numbers="the class, coded as 0 or 1,",
    )
    error_score, main_scores, curvature = "deviance", ("auc", "brier"), 0.25
    ranking_score = "auc"

    @property
    def name(self) -> str:
        return self.levels.column

    @property
    def high_end(self) -> str:
        return f"{self.name} = {self.levels.positive} rather than {self.levels.negative}"

    def class_sizes(self, y: Array) -> dict[str, int]:
        return {self.levels.positive: int(y.sum()), self.levels.negative: int((1 - y).sum())}

    def cut_for(self, threshold: float | str | None, shares: Array) -> Any:
        return float(logit(shares[0] if threshold == "balanced" else threshold or 0.5))

    def with_cut(self, cut: Any) -> "TwoClasses":
        return replace(self, cut=cut)

    def values(self, column: Column) -> Array:
        return column.cases(self.levels)

    def stored(self) -> dict[str, Any]:
        return {"classes": asdict(self.levels)}

    def check_training(self, covariates: Covariates, y: Array, rows: Array) -> None:
        check_overlap(covariates, y, rows)

    def check_free_levels(self, loss: Loss, levels: Array) -> None:
        if separates(np.hstack([loss.free, levels]), loss.y):
            raise DataError(
                "at gamma = 0 each connected part of the mask has an unpenalised level, and "
                "these levels separate the classes, so the logistic model has no finite "
                "optimum. Use gamma above 0."
            )

    def target(self, design: DesignMatrix, covariates: Covariates, y: Array, rows: Array) -> Target:
        self.check_training(covariates, y, rows)
        codings = learn_codings(covariates, rows)

        def baseline(free_coef: Array) -> Baseline:
            level, *slopes = free_coef.tolist()
            return Baseline(level, Adjustment(codings, (0.0, *slopes)))

        loss = LogisticLoss(design, y[rows], encode(codings, covariates, rows))
        return Target((loss,), baseline)

    def null_effect(self, columns: Array, y: Array, exchange: ExchangeabilityBlocks) -> Array:
        zeros, pairs = np.zeros(len(y)), exchange.pairs()
        if exchange.is_free:
            return _unpenalised(y, np.column_stack([np.ones(len(y)), columns])).offset(zeros)
        if not (columns.size and pairs):
            return zeros
        # The log odds that two units stand as they do, and not swapped, are linear in these.
        contrasts = np.vstack(
            [np.einsum("pm,pmc->pc", y[a] - y[b], columns[a] - columns[b]) for a, b in pairs]
        )
        return np.asarray(columns @ pair_slopes(contrasts, np.diag(columns.std(axis=0))))

    def permuted(
        self, y: Array, effect: Array, exchange: ExchangeabilityBlocks, rng: np.random.Generator
    ) -> Array:
        return exchange.weighted(y, np.array([0 * effect, effect]), rng)

    def errors(self, predicted: Array, observed: Array) -> Array:
        return np.asarray(2 * np.logaddexp(0.0, (1 - 2 * observed) * predicted))

    def refitted_errors(self, image_score: Array, y: Array, code: Array, columns: Array) -> Array:
        return refitted_deviances(np.array([0 * image_score, image_score]), y, code, columns)

    def scarcest(self, observed: Array) -> dict[str, tuple[Array, float]]:
        cases, controls = observed == 1, observed == 0
        rarer = min(cases, controls, key=np.count_nonzero)
        found = {"sensitivity": (cases, 1.0), "specificity": (controls, 1.0)}
        return found | dict.fromkeys(("auc", "balanced_accuracy"), (rarer, 0.5))

    def scores(self, predicted: Array, observed: Array) -> Scores:
        found = metrics.as_scores(
            self.resampled_scores(predicted, observed, np.ones(len(observed)))
        )
        return {"n": len(observed), **found, "auc": metrics.auc(predicted, observed)}

    def _aucs(self, predicted: Array, observed: Array, counts: Array) -> Array:
        return metrics.aucs(predicted, observed, counts)

    def resampled_scores(
        self, predicted: Array, observed: Array, counts: Array
    ) -> dict[str, Array]:
        return {
            "auc": self._aucs(predicted, observed, counts),
            **metrics.decisions(predicted > self.cut, observed, counts),
            "brier": metrics.means((expit(predicted) - observed) ** 2, counts),
            "deviance": metrics.means(self.errors(predicted, observed), counts),
        }

    def prediction_columns(
        self, predicted: Array, effect: Array, y: Array | None
    ) -> dict[str, Any]:
        columns = {
            "predicted": self.levels.names(predicted > self.cut),
            "probability": expit(predicted),
        }
        return columns if y is None else columns | {"observed": self.levels.names(y)}

    def panels(self, predicted: Array, observed: Array, without: Array | None) -> list[Panel]:
        return [
            Roc(predicted, observed, self.levels, without),
            Calibration(expit(predicted), observed),
        ]
