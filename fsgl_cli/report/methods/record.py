"""What was really done to fit a model, from which the methods paragraph is written."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from fsgl_cli.arrays import Array
from fsgl_cli.inference.held_out import HeldOut
from fsgl_cli.model.dataset import Dataset
from fsgl_cli.model.spec import ModelSpec
from fsgl_cli.spaces.features import Features


class Selection(NamedTuple):
    n_rows: int  # of the table
    left_out: dict[str, int]  # by reason
    n_test: int
    test_rule: str  # as in "drawn at random"


@dataclass(frozen=True)
class Sources:
    seedmap: dict[str, Any] | None  # the record of the seedmap that made the maps
    seedmap_folder: Path
    groups: dict[str, Any] | None  # that of the cluster-groups that made the groups
    groups_name: str
    selection: Selection
    mask_rule: str = ""  # if make-mask took the mask from the maps


@dataclass(frozen=True)
class MethodsRecord:
    data: Dataset
    features: Features
    spec: ModelSpec
    sources: Sources
    steps: frozenset[str]  # of the preparation, that some fit learnt
    had_folds: bool


class Compared(NamedTuple):
    """One method of `compare`. A peer that could not take the data has only its row."""

    row: dict[str, Any]
    held_out: HeldOut | None
    coef: Array | None
