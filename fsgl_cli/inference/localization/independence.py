"""Makes a study's rows nearly independent, so that visits and relatives do not count twice."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from fsgl_cli.arrays import Array, blocks
from fsgl_cli.design.grouping import centred_within, codes
from fsgl_cli.inference.direct.residual_maps import ResidualMaps
from fsgl_cli.solver.structure import membership_from_labels

AVERAGED = 0.75  # the outcome's intraclass correlation above which a set's rows become one
N_STRONGEST = 50  # features over which the design effect is averaged


@dataclass(frozen=True)
class IndependentRows:
    """The maps and the outcome without the correlation that a person's or family's level causes."""

    values: Array  # float32, features by rows; they may be overwritten
    outcomes: Array  # one or several classes by rows
    unit: Array  # a code for each row's family or person
    dof: int  # the degrees of freedom that covariates, sites and averaging have left

    @classmethod
    def of(cls, maps: ResidualMaps) -> "IndependentRows":
        """Whiten within people, and then within families."""
        design = maps.subjects.design
        n_subjects = maps.values.shape[1]
        transform = sparse.eye_array(n_subjects, format="csr")
        rows = np.arange(n_subjects)  # a subject that stands for each new row
        for sets in (design.person, design.units):
            if sets is not None:
                step, kept = _whitening(maps.outcomes @ transform, codes(sets.code[rows]))
                transform = transform @ step
                rows = rows[kept]
        shape = len(maps.values), len(rows)
        if maps.may_be_overwritten:  # no new row reaches an old one that is still to be read
            values = maps.values.reshape(-1)[: math.prod(shape)].reshape(shape)
        else:
            values = np.empty(shape, dtype=np.float32)
        for part in blocks(*maps.values.shape):
            values[part] = maps.values[part] @ transform
        dof = max(maps.degrees_of_freedom - (n_subjects - len(rows)), 1)
        return cls(values, maps.outcomes @ transform, design.unit_codes(rows), dof)

    def design_effect(self, outcome: Array) -> float:
        """Return the factor, at least 1, by which the rows still overstate their information.

        It is the cluster-robust variance of a slope over its usual variance, averaged over the
        features that are most related to `outcome`. It grows if people differ in their slopes.
        """
        n_rows, n_units = len(self.unit), self.unit.max() + 1
        if n_units in (1, n_rows):
            return 1.0
        products = self.values @ outcome.astype(np.float32)
        strongest = np.argsort(-np.abs(products), kind="stable")[:N_STRONGEST]
        features = self.values[strongest].astype(np.float64)
        squares = np.sum(features**2, axis=1).clip(min=1e-12)
        residuals = outcome - features * (products[strongest] / squares)[:, None]
        scores = (features * residuals) @ membership_from_labels(self.unit)
        robust = np.sum(scores**2) * n_units / (n_units - 1)
        usual = squares @ np.sum(residuals**2, axis=1) / self.dof
        return max(float(robust / usual), 1.0) if usual > 0 else 1.0


def _whitening(outcomes: Array, code: Array) -> tuple[sparse.csr_array, Array]:
    """Return the matrix, old rows by new rows, of a random intercept, and each new row's old one.

    An outcome that hardly varies within the sets would give their inner differences nearly all the
    weight, though in the maps those are mostly measurement noise. Such sets are averaged.
    """
    n_rows, sizes = len(code), np.bincount(code)
    identity = sparse.eye_array(n_rows, format="csr")
    if len(sizes) == n_rows or not outcomes.any():
        return identity, np.arange(n_rows)
    within = np.sum(centred_within(outcomes.T, code) ** 2) / (n_rows - len(sizes))
    correlation = 1 - within / (np.sum(outcomes**2) / n_rows)
    members = membership_from_labels(code).astype(float)
    if correlation <= 0:
        return identity, np.arange(n_rows)
    if correlation > AVERAGED:
        return members @ sparse.diags_array(1 / sizes), np.unique(code, return_index=True)[1]
    removed = 1 - 1 / np.sqrt(1 + sizes * correlation / (1 - correlation))
    return identity - members @ sparse.diags_array(removed / sizes) @ members.T, np.arange(n_rows)
