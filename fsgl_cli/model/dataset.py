"""Subjects as arrays: their images, outcome and covariates, and how they depend on each other."""

from dataclasses import dataclass, replace

from fsgl_cli.arrays import Array
from fsgl_cli.design.folds import Split
from fsgl_cli.design.study_design import StudyDesign
from fsgl_cli.model.covariates import Covariate, encode, learn_codings
from fsgl_cli.model.outcomes import Continuous, OutcomeKind


@dataclass(frozen=True)
class Dataset:
    """Only `rows` may be learnt from. Subsets share X instead of copying it."""

    X: Array
    y: Array
    rows: Array
    kind: OutcomeKind = Continuous()
    covariates: tuple[Covariate, ...] = ()
    design: StudyDesign = StudyDesign()
    map_sizes: tuple[int, ...] = ()  # X's columns hold one map after another; empty for one map

    def subset(self, rows: Array) -> "Dataset":
        return replace(self, rows=rows)

    @property
    def n_units(self) -> int:
        return self.design.n_units(self.rows)

    def coded_covariates(self, rows: Array) -> Array:
        """These subjects by the covariates' columns, centred on them."""
        return encode(learn_codings(self.covariates, rows), self.covariates, rows)[:, 1:]

    def drawn_folds(self, k: int, seed: int) -> list[Split]:
        strata = self.kind.strata(self.covariates, self.y, self.rows)
        return self.design.drawn_folds(self.rows, strata, k, seed)

    def folds(self, k: int, seed: int) -> list[Split]:
        """The user's own folds if the design has them."""
        return self.design.own_folds(self.rows) or self.drawn_folds(k, seed)
