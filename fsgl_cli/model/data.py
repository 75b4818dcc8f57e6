"""Subjects, the voxels that a training set keeps, and its standardised matrix."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from fsgl_cli.arrays import Array
from fsgl_cli.model import covariates as cov
from fsgl_cli.model.covariates import Adjustment, Covariate, Term
from fsgl_cli.model.folds import Split, splits_of, stratified_folds
from fsgl_cli.solver.design import Design
from fsgl_cli.solver.losses import LogisticLoss, Loss, SquaredLoss
from fsgl_cli.solver.structure import Structure, keep_edges, membership_from_labels

BLOCK = 1024  # columns handled at once, so that X is never copied whole


@dataclass(frozen=True)
class Sample:
    """Only `rows` may be learnt from. Subsets share X instead of copying it."""

    X: Array
    y: Array
    rows: Array
    logistic: bool = False
    covariates: tuple[Covariate, ...] = ()
    together: Array | None = None  # each subject's family or site

    def subset(self, rows: Array) -> "Sample":
        return replace(self, rows=rows)

    def folds(self, k: int, seed: int) -> list[Split]:
        outcome = self.y[self.rows]
        if not self.logistic:
            adjustment = Adjustment.regress(self.covariates, self.y, self.rows)
            outcome = outcome - adjustment.effect(self.covariates, self.rows)
        together = None if self.together is None else self.together[self.rows]
        return splits_of(stratified_folds(outcome, k, seed, together), self.rows)

    @property
    def n_units(self) -> int:
        """How many folds there can be."""
        return len(self.rows if self.together is None else np.unique(self.together[self.rows]))

    def varying_columns(self) -> Array:
        blocks = (self.X[self.rows, j : j + BLOCK] for j in range(0, self.X.shape[1], BLOCK))
        return np.concatenate([block.max(axis=0) > block.min(axis=0) for block in blocks])


@dataclass(frozen=True)
class Layout:
    """The columns that vary in a training set, in the solver's order, and their structure."""

    columns: Array
    structure: Structure
    group_ids: Array  # a label, or a column of the membership matrix; one past it for "no group"

    @classmethod
    def build(cls, sample: Sample, groups: Array | None, edges: Array | None) -> "Layout":
        keep = sample.varying_columns()
        keep[0] |= not keep.any()  # one column of zeros gives the intercept-only model
        if groups is None or groups.ndim == 1:
            labels = np.flatnonzero(keep) if groups is None else groups[keep]
            membership, ids = membership_from_labels(labels), np.unique(labels)
        else:
            stack = np.column_stack([groups[keep], ~groups[keep].any(axis=1)])
            ids = np.flatnonzero(stack.any(axis=0))
            membership = sparse.csr_array(stack[:, ids])
        edges = np.empty((0, 2), dtype=int) if edges is None else keep_edges(edges, keep)
        structure = Structure.build(membership, edges)
        return cls(np.flatnonzero(keep)[structure.order], structure, ids)


class TrainingSet:
    """A sample's rows, centred and scaled, with the loss that the solver sees.

    Squared loss: covariates are regressed out first. Logistic loss: they stay in the model.
    """

    def __init__(self, sample: Sample, columns: Array, standardize: bool) -> None:
        self.sample, self.columns, rows = sample, columns, sample.rows
        voxels = np.empty((len(columns), len(rows)))
        self.mean, self.inverse_scale = np.empty(len(columns)), np.empty(len(columns))
        for start in range(0, len(columns), BLOCK):
            part = slice(start, start + BLOCK)
            block = voxels[part]
            block[:] = sample.X.take(columns[part], axis=1)[rows].T
            varies = block.max(axis=1) > block.min(axis=1)
            self.mean[part] = block.mean(axis=1)
            block -= self.mean[part, None]
            scale = np.sqrt(np.einsum("ij,ij->i", block, block) / max(len(rows) - 1, 1))
            self.inverse_scale[part] = varies / np.where(varies & standardize, scale, 1.0)
            block *= self.inverse_scale[part, None]
        self.design = Design(voxels)

    @cached_property
    def _regression(self) -> tuple[Adjustment, float]:
        sample = self.sample
        adjustment = Adjustment.regress(sample.covariates, sample.y, sample.rows)
        return adjustment, 0.0 if sample.covariates else float(sample.y[sample.rows].mean())

    @cached_property
    def _terms(self) -> tuple[Term, ...]:
        return tuple(Term.learn(c, self.sample.rows) for c in self.sample.covariates)

    @cached_property
    def loss(self) -> Loss:
        sample, rows = self.sample, self.sample.rows
        if sample.logistic:
            cov.check_overlap(sample.covariates, sample.y, rows)
            free = cov.encode(self._terms, sample.covariates, rows)
            return LogisticLoss(self.design, sample.y[rows], free)
        adjustment, mean = self._regression
        adjusted = sample.y[rows] - adjustment.effect(sample.covariates, rows)
        return SquaredLoss(self.design, adjusted - mean)

    def without_images(self, free_coef: Array, rows: Array) -> tuple[Array, Array]:
        """`LinearModel.predicted_and_observed` for subjects whose images are the training mean."""
        sample = self.sample
        if sample.logistic:
            return cov.encode(self._terms, sample.covariates, rows) @ free_coef, sample.y[rows]
        adjustment, level = self._regression
        return np.full(len(rows), level), sample.y[rows] - adjustment.effect(
            sample.covariates, rows
        )

    def linear_model(self, coef: Array, free_coef: Array) -> "LinearModel":
        weights = np.zeros(self.sample.X.shape[1])
        weights[self.columns] = coef * self.inverse_scale
        if self.sample.logistic:
            adjustment, level = (
                Adjustment(self._terms, (0.0, *free_coef[1:].tolist())),
                free_coef[0],
            )
        else:
            adjustment, level = self._regression
        intercept = float(level - weights[self.columns] @ self.mean)
        return LinearModel(weights, intercept, adjustment, self.sample.logistic)


@dataclass(frozen=True)
class LinearModel:
    """All that prediction needs."""

    weights: Array  # in X's units
    intercept: float
    adjustment: Adjustment
    logistic: bool

    def image_part(self, X: Array, rows: Array) -> Array:
        """Row by row, so that no subject's value depends on the others, even in rounding."""
        return np.array([self.intercept + X[row].astype(float) @ self.weights for row in rows])

    def predicted_and_observed(self, sample: Sample, rows: Array) -> tuple[Array, Array]:
        """Both on the adjusted scale; for the logistic loss, the log odds and the class."""
        images = self.image_part(sample.X, rows)
        effect = self.adjustment.effect(sample.covariates, rows)
        if self.logistic:
            return images + effect, sample.y[rows]
        return images, sample.y[rows] - effect
