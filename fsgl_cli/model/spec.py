"""What to fit: the model's settings, and the candidates among which to choose."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import product
from typing import Literal

from fsgl_cli import defaults
from fsgl_cli.model.preparation.step import PreparationOptions

ELASTIC_NET_L1_SHARE = 0.01
FEW_CANDIDATES = 3  # so few are solved sooner once than twice
Pair = tuple[float, float]  # alpha and gamma


@dataclass(frozen=True)
class Method:
    kind: Literal["fsgl", "ridge", "weighted ridge", "elastic net"] = "fsgl"
    alpha: float = float("nan")
    gamma: float = float("nan")
    adaptive: bool = False

    @property
    def has_group_term(self) -> bool:
        return self.kind == "fsgl" and self.alpha < 1 and self.gamma > 0

    @property
    def name(self) -> str:
        if self.kind != "fsgl":
            return self.kind
        name = {0.0: "group lasso", 1.0: "lasso"}.get(self.alpha, "sparse group lasso")
        name = "fusion" if self.gamma == 0 else f"fused {name}" if self.gamma < 1 else name
        return f"adaptive {name}" if self.adaptive else name


RIDGE = Method("ridge", 0.0)
WEIGHTED_RIDGE = Method("weighted ridge", 0.0)
RIDGES = RIDGE, WEIGHTED_RIDGE  # the dense members of a blend
ELASTIC_NET = Method("elastic net", ELASTIC_NET_L1_SHARE)


def pairs_of(
    alphas: Sequence[float], gammas: Sequence[float], has_groups: bool, has_edges: bool = True
) -> list[Pair]:
    """Every combination, with the defaults for an empty list."""
    alphas = alphas or (defaults.GROUPED_ALPHA if has_groups else 1.0,)
    gammas = gammas or (defaults.GAMMAS if has_edges else (1.0,))  # else it only rescales lambda
    return list(product(alphas, gammas))


def methods_of(pairs: Iterable[Pair], adaptive: bool) -> tuple[Method, ...]:
    return tuple(Method("fsgl", *pair, adaptive) for pair in dict.fromkeys(pairs))


@dataclass(frozen=True)
class Solver:
    name: str = defaults.SOLVER
    max_iter: int = defaults.MAX_ITER
    eps_abs: float = defaults.EPS_ABS
    eps_rel: float = defaults.EPS_REL


@dataclass(frozen=True)
class ModelSpec:
    methods: tuple[Method, ...]
    lams: tuple[float, ...] | None = None
    n_lams: int = defaults.N_LAMBDAS
    select: str = defaults.SELECT
    preparation: PreparationOptions = PreparationOptions()
    ridge_lambda: float | None = None
    adaptive_scope: str = defaults.ADAPTIVE_SCOPE
    tol: float = defaults.TOL
    cv_tol: float = defaults.CV_TOL
    solver: Solver = Solver()
    search: str = defaults.SEARCH
    blend: bool = False
    calibrate: bool = False

    @property
    def adaptive(self) -> bool:
        return any(method.adaptive for method in self.methods)

    @property
    def has_choice(self) -> bool:
        return len(self.methods) > 1 or self.lams is None or len(self.lams) > 1

    @property
    def is_staged(self) -> bool:
        """The reference solver stops by its own tolerances, so it has no loose stage."""
        n_pairs = sum(method.kind == "fsgl" for method in self.methods)
        many = n_pairs * (len(self.lams or ()) or self.n_lams) > FEW_CANDIDATES
        return self.search != "full" and many and self.solver.name == "auto"

    @property
    def is_quick(self) -> bool:
        """Lambdas that the user lists are all tried."""
        return self.search == "quick" and self.is_staged and self.lams is None

    @property
    def is_validated(self) -> bool:
        """Whether it needs held-out predictions."""
        return self.has_choice or self.blend or self.calibrate

    @property
    def needs_folds(self) -> bool:
        return self.is_validated or (self.adaptive and self.ridge_lambda is None)
