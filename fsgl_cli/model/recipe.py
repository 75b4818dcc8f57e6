"""What to fit: the model's settings, and the candidates among which to choose."""

from dataclasses import dataclass
from typing import Literal

from fsgl_cli.arrays import Array

ELASTIC_NET_L1_SHARE = 0.01


@dataclass(frozen=True)
class Method:
    kind: Literal["fsgl", "ridge", "elastic net"] = "fsgl"
    alpha: float = float("nan")
    gamma: float = float("nan")
    adaptive: bool = False


RIDGE = Method("ridge", 0.0)
ELASTIC_NET = Method("elastic net", ELASTIC_NET_L1_SHARE)


@dataclass(frozen=True)
class Solver:
    name: str = "auto"
    max_iter: int = 10_000
    eps_abs: float = 1e-6
    eps_rel: float = 1e-4


@dataclass(frozen=True)
class Recipe:
    methods: tuple[Method, ...]
    groups: Array | None = None
    edges: Array | None = None
    lams: tuple[float, ...] | None = None
    n_lams: int = 30
    select: str = "min"
    standardize: bool = True
    ridge_lambda: float | None = None
    adaptive_scope: str = "fold"
    tol: float = 1e-6
    cv_tol: float = 1e-4
    solver: Solver = Solver()

    @property
    def adaptive(self) -> bool:
        return any(method.adaptive for method in self.methods)

    @property
    def has_choice(self) -> bool:
        return len(self.methods) > 1 or self.lams is None or len(self.lams) > 1

    @property
    def needs_folds(self) -> bool:
        return self.has_choice or (self.adaptive and self.ridge_lambda is None)
