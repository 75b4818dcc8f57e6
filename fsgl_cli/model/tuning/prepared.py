"""Training sets' prepared maps. No outcome has touched them, so every outcome can share them."""

import threading

from fsgl_cli.arrays import Array
from fsgl_cli.model.dataset import Dataset
from fsgl_cli.model.preparation.pipeline import Preparation
from fsgl_cli.model.preparation.step import PreparationOptions
from fsgl_cli.solver.design_matrix import DesignMatrix

KEPT_VALUES = 2**26  # of all the folds that one process keeps; with their rounded copies, 670 MB
SHARED_VALUES = 6 * KEPT_VALUES  # of those kept once for all workers; mostly float32, so 2.5 GB


def fewest_to_share(n_folds: int, n_values: int) -> int | None:
    """The workers for whom one copy of all folds is worth its memory. None if each keeps its own.

    Beyond the budget, that is when their single folds would take more.
    """
    if KeptFolds.within_budget(n_folds, n_values).room:
        return None
    return 1 if (n_folds + 1) * n_values <= SHARED_VALUES else n_folds + 1


class HeldOutMaps:
    """Gives other subjects, prepared as the training subjects were, and keeps the last."""

    def __init__(self, preparation: Preparation) -> None:
        self.preparation, self._lock = preparation, threading.Lock()
        self._last: dict[bytes, DesignMatrix] = {}

    def __call__(self, data: Dataset, rows: Array) -> DesignMatrix:
        with self._lock:
            if (key := rows.tobytes()) not in self._last:
                self._last = {key: DesignMatrix(self.preparation.apply(data, rows))}
            return self._last[key]


class PreparedMaps:
    """Of a data set's own rows. The matrix keeps its eigenvectors once they are computed."""

    def __init__(self, data: Dataset, columns: Array, options: PreparationOptions) -> None:
        self.preparation, values = Preparation.learn(data, columns, options)
        self.design, self.held_out = DesignMatrix(values), HeldOutMaps(self.preparation)


class KeptFolds:
    """The maps that were prepared last: those of a training set and its folds, if they fit."""

    def __init__(self, room: int = 0) -> None:
        self.room = room
        self._kept: dict[bytes, PreparedMaps] = {}

    @classmethod
    def within_budget(cls, n_folds: int, n_values: int) -> "KeptFolds":
        return cls(n_folds + 1 if (n_folds + 1) * n_values <= KEPT_VALUES else 0)

    def __getstate__(self) -> dict[str, object]:
        return {"room": self.room, "_kept": {}}

    def of(self, data: Dataset, columns: Array, options: PreparationOptions) -> PreparedMaps:
        key = data.rows.tobytes()
        if (maps := self._kept.pop(key, None)) is None:
            for oldest in list(self._kept)[: max(len(self._kept) + 1 - self.room, 0)]:
                self._kept.pop(oldest, None)
            maps = PreparedMaps(data, columns, options)
        if self.room:
            self._kept[key] = maps
        return maps
