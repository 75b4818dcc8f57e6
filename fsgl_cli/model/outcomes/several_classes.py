"""Three or more classes: a logistic model of each against the rest, at one pair and lambda.

`predicted` holds each model's log odds. Their probabilities are divided by their sum, and tuning
minimises the deviance of those, which is what keeps them calibrated.
"""

from dataclasses import asdict, dataclass, field, replace
from typing import Any

import numpy as np
from scipy.special import log_expit, log_softmax, logit

from fsgl_cli.arrays import Array
from fsgl_cli.design.exchangeability import ExchangeabilityBlocks
from fsgl_cli.design.grouping import centred_within
from fsgl_cli.errors import DataError, listing
from fsgl_cli.model import metrics
from fsgl_cli.model.covariates import Adjustment, encode, learn_codings
from fsgl_cli.model.levels import Levels
from fsgl_cli.model.metrics import Scores
from fsgl_cli.model.outcomes.base import Baseline, Column, Covariates, Target
from fsgl_cli.model.outcomes.classes import Classes
from fsgl_cli.model.outcomes.panels import Calibration, Confusion, Panel
from fsgl_cli.model.outcomes.refitting import refitted_deviances
from fsgl_cli.model.outcomes.separation import check_overlap
from fsgl_cli.model.outcomes.two_classes import TwoClasses, pair_slopes
from fsgl_cli.solver.design_matrix import DesignMatrix
from fsgl_cli.solver.losses import LogisticLoss, Loss


def log_probabilities(log_odds: Array) -> Array:
    """Classes lie along the last axis but one."""
    return np.asarray(log_softmax(log_expit(log_odds), axis=-2))


@dataclass(frozen=True)
class SeveralClasses(Classes):
    levels: Levels
    cut: Any = field(default=0.0, compare=False)  # taken from each class's log probability

    loss_name = TwoClasses.loss_name
    words = replace(
        TwoClasses.words,
        regression="one-against-the-rest logistic",
        as_numbers="each class against the rest, coded as 1 or 0,",
    )
    error_score, main_scores = "deviance", ("auc", "balanced_accuracy")
    ranking_score, curvature = "auc", TwoClasses.curvature

    @property
    def name(self) -> str:
        return self.levels.column

    @property
    def high_end(self) -> str:
        return "the class named rather than the rest"

    @property
    def map_levels(self) -> tuple[str, ...]:
        return self.levels.levels

    def quantities(self, y: Array) -> Array:
        return np.asarray(1.0 * (y == np.arange(len(self.map_levels))[:, None]))

    def cut_for(self, threshold: float | str | None, shares: Array) -> Any:
        return np.log(shares)[:, None] * (threshold == "balanced")

    def with_cut(self, cut: Any) -> "SeveralClasses":
        return replace(self, cut=cut)

    def _called(self, predicted: Array) -> Array:
        scores = log_probabilities(predicted) - self.cut if np.any(self.cut) else predicted
        return np.asarray(scores.argmax(axis=0))

    def values(self, column: Column) -> Array:
        return column.codes(self.levels)

    def stored(self) -> dict[str, Any]:
        return {"classes": asdict(self.levels)}

    def _rarer_than(self, y: Array, least: int) -> str:
        counts = zip(self.map_levels, self.quantities(y).sum(axis=1), strict=True)
        return listing((f"'{level}' ({n:.0f})" for level, n in counts if n < least), 6)

    def check_folds(self, y: Array, n_folds: int) -> None:
        if rare := self._rarer_than(y, n_folds):
            raise DataError(
                f"{n_folds} folds need {n_folds} subjects of each class, but '{self.name}' has "
                f"fewer of {rare}. Use fewer folds, merge classes, or leave some out with --where."
            )

    def check_training(self, covariates: Covariates, y: Array, rows: Array) -> None:
        if absent := self._rarer_than(y[rows], 1):
            raise DataError(
                f"a training set has no subject of the class {absent}: it is too small for these "
                "folds, or lies in one site or family. Merge classes, or leave it out."
            )
        for level, case in zip(self.map_levels, self.quantities(y), strict=True):
            check_overlap(covariates, case, rows, (self.name, level))

    def check_free_levels(self, loss: Loss, levels: Array) -> None:
        TwoClasses().check_free_levels(loss, levels)

    def target(self, design: DesignMatrix, covariates: Covariates, y: Array, rows: Array) -> Target:
        self.check_training(covariates, y, rows)
        codings = learn_codings(covariates, rows)
        free = encode(codings, covariates, rows)

        def baseline(free_coef: Array) -> Baseline:
            slopes = [[0.0, *row] for row in free_coef[:, 1:].tolist()]
            return Baseline(free_coef[:, 0].tolist(), Adjustment(codings, tuple(slopes)))

        losses = (LogisticLoss(design, case, free) for case in self.quantities(y[rows]))
        return Target(tuple(losses), baseline)

    def null_effect(self, columns: Array, y: Array, exchange: ExchangeabilityBlocks) -> Array:
        """Each class's log odds in a multinomial model, from pairs that could swap."""
        member, pairs = self.quantities(y).T, exchange.pairs()
        if not (columns.size and pairs):
            return np.zeros(member.T.shape)
        contrasts = np.vstack(
            [
                np.einsum("pmk,pmc->pkc", member[a] - member[b], columns[a] - columns[b])
                for a, b in pairs
            ]
        )
        prior = np.diag(np.tile(columns.std(axis=0), member.shape[1]))
        slopes = pair_slopes(contrasts.reshape(len(contrasts), -1), prior)
        return np.asarray(slopes.reshape(member.shape[1], -1) @ columns.T)

    def permuted(
        self, y: Array, effect: Array, exchange: ExchangeabilityBlocks, rng: np.random.Generator
    ) -> Array:
        return exchange.weighted(y, effect, rng)

    def errors(self, predicted: Array, observed: Array) -> Array:
        own = observed.astype(int), np.arange(len(observed))
        return np.asarray(-2 * log_probabilities(predicted)[..., *own])

    def refitted_errors(self, image_score: Array, y: Array, code: Array, columns: Array) -> Array:
        counts = self.quantities(y).sum(axis=1, keepdims=True) + 0.5
        usual = logit(counts / counts.sum())
        score = centred_within(image_score.T, code).T
        return refitted_deviances(log_expit(usual + score), y, code, columns)

    def scarcest(self, observed: Array) -> dict[str, tuple[Array, float]]:
        present, counts = np.unique(observed, return_counts=True)
        rarest = observed == present[counts.argmin()]
        return dict.fromkeys(("auc", "balanced_accuracy"), (rarest, 1 / len(present)))

    def scores(self, predicted: Array, observed: Array) -> Scores:
        found = self.resampled_scores(predicted, observed, np.ones(len(observed)))
        each = zip(
            self.map_levels, log_probabilities(predicted), self.quantities(observed), strict=True
        )
        return {"n": len(observed), **metrics.as_scores(found)} | {
            f"auc_of_{level}": metrics.auc(score, case) for level, score, case in each
        }

    def _aucs(self, predicted: Array, observed: Array, counts: Array) -> Array:
        each = zip(log_probabilities(predicted), self.quantities(observed), strict=True)
        return metrics.mean_of_defined([metrics.aucs(*pair, counts) for pair in each])

    def resampled_scores(
        self, predicted: Array, observed: Array, counts: Array
    ) -> dict[str, Array]:
        """AUC and balanced accuracy are means over the classes that a resample has."""
        logs, member = log_probabilities(predicted), self.quantities(observed)
        right = 1.0 * (self._called(predicted) == observed)
        recalls = [metrics.means(right, counts * case) for case in member]
        return {
            "auc": self._aucs(predicted, observed, counts),
            "accuracy": metrics.means(right, counts),
            "balanced_accuracy": metrics.mean_of_defined(recalls),
            "brier": metrics.means(np.sum((np.exp(logs) - member) ** 2, axis=0), counts),
            "deviance": metrics.means(self.errors(predicted, observed), counts),
        }

    def prediction_columns(
        self, predicted: Array, effect: Array, y: Array | None
    ) -> dict[str, Any]:
        each = zip(self.map_levels, np.exp(log_probabilities(predicted)), strict=True)
        columns = {"predicted": self.levels.names(self._called(predicted))}
        columns |= {f"probability_{level}": probability for level, probability in each}
        return columns if y is None else columns | {"observed": self.levels.names(y)}

    def _counts(self, predicted: Array, observed: Array) -> Array:
        called = self.quantities(self._called(predicted))
        return np.asarray(self.quantities(observed) @ called.T, dtype=int)

    def confusion(self, predicted: Array, observed: Array) -> list[dict[str, Any]]:
        names = [f"predicted_{level}" for level in self.map_levels]
        counts = self._counts(predicted, observed).tolist()
        return [
            {"observed": level} | dict(zip(names, row, strict=True))
            for level, row in zip(self.map_levels, counts, strict=True)
        ]

    def panels(self, predicted: Array, observed: Array, without: Array | None) -> list[Panel]:
        probability = np.exp(log_probabilities(predicted))
        return [
            Confusion(self._counts(predicted, observed), self.levels),
            Calibration(probability.ravel(), self.quantities(observed).ravel()),
        ]
