"""The steps in their order. Training, tuning folds and prediction all come through here."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from fsgl_cli.arrays import Array, blocks
from fsgl_cli.model.covariates import Coding, encode, learn_codings
from fsgl_cli.model.dataset import Dataset
from fsgl_cli.model.preparation.combat import ComBat
from fsgl_cli.model.preparation.covariate_removal import CovariateRemoval
from fsgl_cli.model.preparation.filling import Filling
from fsgl_cli.model.preparation.scaling import Scaling
from fsgl_cli.model.preparation.step import PreparationOptions, PreparationStep, StepContext

LARGE = 2**25  # values, which take 256 MB as float64
STEPS: dict[str, type[PreparationStep]] = {
    "filling": Filling,
    "combat": ComBat,
    "scaling": Scaling,
    "covariates": CovariateRemoval,
}


def varying_columns(X: Array, rows: Array) -> Array:
    """Those that differ between those of these subjects who have a value."""
    high, low = X[rows[0]].copy(), X[rows[0]].copy()
    for row in rows[1:]:
        np.fmax(high, X[row], out=high)
        np.fmin(low, X[row], out=low)
    return np.asarray((high > low) & np.isfinite(high) & np.isfinite(low))


def is_large(n_subjects: int, n_features: int) -> bool:
    return n_subjects * n_features > LARGE


def _gathered(X: Array, rows: Array, columns: Array) -> Array:
    """Many maps that came as float32 stay so. All sums over them are still taken in float64."""
    single = X.dtype == np.float32 and is_large(len(rows), len(columns))
    values = np.empty((len(columns), len(rows)), np.float32 if single else np.float64)
    for part in blocks(len(rows), len(columns)):
        taken = np.empty((len(rows[part]), len(columns)), X.dtype)
        for row, place in zip(rows[part], taken, strict=True):
            X[row].take(columns, out=place, mode="clip")  # the default mode would copy twice
        for run in blocks(len(columns), len(taken)):
            values[run, part] = taken[:, run].T
    return values


def _context(
    data: Dataset, rows: Array, columns: Array, codings: tuple[Coding, ...]
) -> StepContext:
    sites = data.design.harmonized
    return StepContext(
        encode(codings, data.covariates, rows)[:, 1:],
        None if sites is None else sites.spelt[rows],
        columns,
        data.map_sizes,
    )


@dataclass(frozen=True)
class Preparation:
    columns: Array  # of X, in the order of the prepared features
    steps: dict[str, PreparationStep]
    codings: tuple[Coding, ...] = ()

    @classmethod
    def learn(
        cls, data: Dataset, columns: Array, settings: PreparationOptions
    ) -> tuple["Preparation", Array]:
        """From the data set's own rows, which are returned as `apply` would give them."""
        codings = learn_codings(data.covariates, data.rows)
        values = _gathered(data.X, data.rows, columns)
        context = _context(data, data.rows, columns, codings)
        steps = {}
        for name, kind in STEPS.items():
            if step := kind.learn(values, context, settings):
                step.apply(values, context)
                steps[name] = step
        return cls(columns, steps, codings), values

    def apply(self, data: Dataset, rows: Array) -> Array:
        """Prepared features by subjects."""
        values = _gathered(data.X, rows, self.columns)
        context = _context(data, rows, self.columns, self.codings)
        for step in self.steps.values():
            step.apply(values, context)
        return values

    def one_by_one(self, data: Dataset, rows: Array) -> Iterator[Array]:
        """As `apply` gives each subject alone."""
        every = _context(data, rows, self.columns, self.codings)
        for k, row in enumerate(rows):
            values = data.X[row].take(self.columns).astype(np.float64)[:, None]
            context = every.of_subject(k)
            for step in self.steps.values():
                step.apply(values, context)
            yield values

    @property
    def scaling(self) -> Scaling:
        step = self.steps["scaling"]
        assert isinstance(step, Scaling)
        return step

    def spread(self, values: Array, n_columns: int) -> Array:
        """A value for each prepared feature, in X's order, with 0 for the other columns."""
        full = np.zeros((*values.shape[:-1], n_columns))
        full[..., self.columns] = values
        return full

    def as_arrays(self) -> dict[str, Array]:
        """All but the codings, which a model stores with its covariates."""
        return {"columns": self.columns} | {
            f"{name}.{field}": array
            for name, step in self.steps.items()
            for field, array in vars(step).items()
        }

    @classmethod
    def from_arrays(cls, arrays: dict[str, Array], codings: tuple[Coding, ...]) -> "Preparation":
        fields: dict[str, dict[str, Array]] = {}
        for key in arrays.keys() - {"columns"}:
            name, field = key.split(".")
            fields.setdefault(name, {})[field] = arrays[key]
        in_order = sorted(fields, key=list(STEPS).index)
        return cls(arrays["columns"], {n: STEPS[n](**fields[n]) for n in in_order}, codings)
