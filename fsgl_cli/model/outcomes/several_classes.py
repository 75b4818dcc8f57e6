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
    """Return the log of each class's probability: expit(log odds), divided by the classes' sum.

    Both have shape (..., classes, subjects).
    """
    return np.asarray(log_softmax(log_expit(log_odds), axis=-2))


@dataclass(frozen=True)
class SeveralClasses(Classes):
    """Models each class against the rest, with a coefficient map of its own. `y` numbers them."""

    levels: Levels
    cut: Any = field(default=0.0, compare=False)  # subtracted from each class's log probability

    loss_name = TwoClasses.loss_name
    words = replace(
        TwoClasses.words,
        regression="one-against-the-rest logistic",
        as_numbers="each class against the rest, coded as 1 or 0,",
    )
    error_score = "deviance"
    ranking_score = "auc"
    main_scores = ("auc", "balanced_accuracy")
    curvature = TwoClasses.curvature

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
        """Return an indicator of each class, of shape (classes, subjects)."""
        classes = np.arange(len(self.map_levels))
        return np.asarray(y == classes[:, None], dtype=float)

    def cut_for(self, threshold: float | str | None, shares: Array) -> Any:
        """Return a cut of shape (classes, 1). "balanced" divides each probability by its share."""
        if threshold == "balanced":
            return np.log(shares)[:, None]
        return np.zeros((len(shares), 1))

    def with_cut(self, cut: Any) -> "SeveralClasses":
        return replace(self, cut=cut)

    def _predicted_classes(self, predicted: Array) -> Array:
        """Return the code of each subject's most probable class, after the cut."""
        if np.any(self.cut):
            predicted = log_probabilities(predicted) - self.cut
        return np.asarray(predicted.argmax(axis=0))

    def values(self, column: Column) -> Array:
        return column.codes(self.levels)

    def stored(self) -> dict[str, Any]:
        return {"classes": asdict(self.levels)}

    def _rarer_than(self, y: Array, least: int) -> str:
        """List the classes with fewer than `least` subjects for a message, or return ""."""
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
        unpenalised = encode(codings, covariates, rows)

        def baseline(free_coef: Array) -> Baseline:
            intercepts = free_coef[:, 0].tolist()
            # An intercept is no part of the covariates' effect, which gets 0 in its place.
            coef = tuple([0.0, *slopes] for slopes in free_coef[:, 1:].tolist())
            return Baseline(intercepts, Adjustment(codings, coef))

        losses = (LogisticLoss(design, case, unpenalised) for case in self.quantities(y[rows]))
        return Target(tuple(losses), baseline)

    def null_effect(self, columns: Array, y: Array, exchange: ExchangeabilityBlocks) -> Array:
        """Return multinomial log odds of shape (classes, values), from the covariates.

        The regression is conditional on pairs of blocks that could swap.
        """
        indicators = self.quantities(y).T
        n_classes = len(self.map_levels)
        pairs = exchange.pairs()
        if not (columns.size and pairs):
            return np.zeros((n_classes, len(y)))
        contrasts = []
        for first, second in pairs:
            class_differences = indicators[first] - indicators[second]
            column_differences = columns[first] - columns[second]
            # The axes are p for pairs, m for a block's members, k for classes and c for columns.
            contrast = np.einsum("pmk,pmc->pkc", class_differences, column_differences)
            contrasts.append(contrast.reshape(len(contrast), -1))
        prior = np.diag(np.tile(columns.std(axis=0), n_classes))
        slopes = pair_slopes(np.vstack(contrasts), prior)
        return np.asarray(slopes.reshape(n_classes, -1) @ columns.T)

    def permuted(
        self, y: Array, effect: Array, exchange: ExchangeabilityBlocks, rng: np.random.Generator
    ) -> Array:
        """Permute the classes, conditional on the covariates (Berrett et al. 2020)."""
        return exchange.drawn_classes(y, effect, rng)

    def errors(self, predicted: Array, observed: Array) -> Array:
        """Return each subject's deviance, -2 log P(observed)."""
        subjects = np.arange(len(observed))
        return np.asarray(-2 * log_probabilities(predicted)[..., observed.astype(int), subjects])

    def refitted_errors(self, image_score: Array, y: Array, code: Array, columns: Array) -> Array:
        # Log odds against the rest need an intercept before they can become multinomial offsets.
        # The classes' shares give it, with half a subject added to each to keep it finite.
        counts = self.quantities(y).sum(axis=1, keepdims=True) + 0.5
        intercepts = logit(counts / counts.sum())
        centred = centred_within(image_score.T, code).T
        return refitted_deviances(log_expit(intercepts + centred), y, code, columns)

    def limiting_classes(self, observed: Array) -> dict[str, tuple[Array, float]]:
        present, counts = np.unique(observed, return_counts=True)
        rarest = observed == present[counts.argmin()]
        weight = 1 / len(present)
        limiting = {"auc": (rarest, weight), "balanced_accuracy": (rarest, weight)}
        for level, indicator in zip(self.map_levels, self.quantities(observed), strict=True):
            if 0 < indicator.sum() < len(observed):
                rarer = min(indicator == 1, indicator == 0, key=np.count_nonzero)
                limiting[f"auc_of_{level}"] = (rarer, 0.5)
        return limiting

    def scores(self, predicted: Array, observed: Array) -> Scores:
        n = len(observed)
        scores = metrics.as_scores(self.resampled_scores(predicted, observed, np.ones(n)))
        log_probability = log_probabilities(predicted)
        indicators = self.quantities(observed)
        for k, level in enumerate(self.map_levels):
            scores[f"auc_of_{level}"] = metrics.auc(log_probability[k], indicators[k])
        return {"n": n, **scores}

    def _aucs(self, predicted: Array, observed: Array, counts: Array) -> Array:
        """Return each resample's mean AUC of one class against the rest."""
        classes = zip(log_probabilities(predicted), self.quantities(observed), strict=True)
        aucs = [metrics.aucs(score, case, counts) for score, case in classes]
        return metrics.mean_of_defined(aucs)

    def resampled_scores(
        self, predicted: Array, observed: Array, counts: Array
    ) -> dict[str, Array]:
        """Score each resample. AUC and balanced accuracy are means over the classes that it has."""
        probability = np.exp(log_probabilities(predicted))
        indicators = self.quantities(observed)
        is_right = (self._predicted_classes(predicted) == observed).astype(float)
        recalls = [metrics.means(is_right, counts * indicator) for indicator in indicators]
        return {
            "auc": self._aucs(predicted, observed, counts),
            "accuracy": metrics.means(is_right, counts),
            "balanced_accuracy": metrics.mean_of_defined(recalls),
            "brier": metrics.means(np.sum((probability - indicators) ** 2, axis=0), counts),
            "deviance": metrics.means(self.errors(predicted, observed), counts),
        }

    def prediction_columns(
        self, predicted: Array, effect: Array, y: Array | None
    ) -> dict[str, Any]:
        columns = {"predicted": self.levels.names(self._predicted_classes(predicted))}
        probabilities = np.exp(log_probabilities(predicted))
        for level, probability in zip(self.map_levels, probabilities, strict=True):
            columns[f"probability_{level}"] = probability
        if y is not None:
            columns["observed"] = self.levels.names(y)
        return columns

    def _confusion_matrix(self, predicted: Array, observed: Array) -> Array:
        """Count the subjects in a matrix of shape (observed classes, predicted classes)."""
        predicted_indicators = self.quantities(self._predicted_classes(predicted))
        return np.asarray(self.quantities(observed) @ predicted_indicators.T, dtype=int)

    def confusion(self, predicted: Array, observed: Array) -> list[dict[str, Any]]:
        return self.levels.confusion_rows(self._confusion_matrix(predicted, observed))

    def panels(self, predicted: Array, observed: Array, without: Array | None) -> list[Panel]:
        probability = np.exp(log_probabilities(predicted))
        return [
            Confusion(self._confusion_matrix(predicted, observed), self.levels),
            Calibration(probability.ravel(), self.quantities(observed).ravel()),
        ]
