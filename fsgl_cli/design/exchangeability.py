"""Who may trade places with whom in a permutation."""

from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import gammaln

from fsgl_cli.arrays import Array
from fsgl_cli.design.grouping import codes, set_means

SWAP_ROUNDS = 50
PARTNERS = 30  # with whom each unit is paired in `pairs`
LEAST_MATCHED = 0.8  # of the units must have another of their size, for sizes to be matched
LEAST_MOVED = 0.5  # of the variance that swaps across sizes could move


def _members(block: Array, order: Array) -> list[list[int]]:
    members = defaultdict(list)
    for subject in order.tolist():
        members[block[subject]].append(subject)
    return list(members.values())


@dataclass(frozen=True)
class Exchange:
    """Units trade places only with others of their kind, member for member.

    A unit is a subject or a block of subjects. If `unit_of` is given, each block has one value
    for all its subjects: `collapsed` then gives the values that the other methods work on.
    """

    kinds: list[Array]  # each is units by members
    unit_of: Array | None = None
    within: tuple[str, ...] = ()  # the columns behind all this, for the report
    whole: str | None = None

    @classmethod
    def of_subjects(cls, strata: Array) -> "Exchange":
        return cls.of_blocks(strata, np.arange(len(strata)))

    @classmethod
    def of_blocks(cls, strata: Array, block: Array, finer: Sequence[Array] = ()) -> "Exchange":
        """Blocks match if their members' strata do, and the sets that `finer` puts them in."""
        keys = [key for part in finer for key in (np.bincount(part)[part], part)]
        kinds = defaultdict(list)
        for members in _members(block, np.lexsort((*keys[::-1], strata))):
            shape = [(np.diff(part[members]) != 0).tobytes() for part in finer]
            kinds[(strata[members].tobytes(), *shape)].append(members)
        return cls([np.array(kind) for kind in kinds.values()])

    @classmethod
    def of_constant_blocks(cls, strata: Array, block: Array, values: Array) -> "Exchange":
        """Blocks of any size can swap their one value, but like sizes are safer.

        Sizes are matched unless few blocks then have a partner, or the values hardly move, as when
        patients were scanned twice and controls once.
        """
        held = [strata[members].tolist() for members in _members(block, np.argsort(block))]
        sized = [str(sorted(labels)) for labels in held]
        matched = sum(count for count in Counter(sized).values() if count > 1)
        alike, any_size = (
            cls(cls.of_subjects(codes(np.array(kind))).kinds, block)
            for kind in (sized, [str(sorted({*labels})) for labels in held])
        )
        moved, most = (np.sum(e.movable_part(e.collapsed(values)) ** 2) for e in (alike, any_size))
        is_enough = matched >= LEAST_MATCHED * len(held) and moved >= LEAST_MOVED * most
        return alike if is_enough else any_size

    def collapsed(self, values: Array) -> Array:
        return values if self.unit_of is None else set_means(values, self.unit_of)

    def expanded(self, values: Array) -> Array:
        return values if self.unit_of is None else values[..., self.unit_of]

    @property
    def is_free(self) -> bool:
        """Whether any value may go anywhere."""
        return len(self.kinds) == 1 and self.kinds[0].shape[1] == 1

    @cached_property
    def places(self) -> Array:
        """Values that share a number here can end up in each other's place."""
        place, start = np.empty(sum(kind.size for kind in self.kinds), dtype=int), 0
        for kind in self.kinds:
            place[kind], start = start + np.arange(kind.shape[1]), start + kind.shape[1]
        return place

    @cached_property
    def movers(self) -> Array:
        """Values that share a number here move as one."""
        mover = np.empty_like(self.places)
        for kind in self.kinds:
            mover[kind] = kind[:, :1]
        return mover

    def movable_part(self, values: Array) -> Array:
        """The values less all that no permutation changes."""
        return np.asarray(values - set_means(values, self.places)[self.places])

    @property
    def n_fixed(self) -> int:
        """The subjects who can trade places with no one."""
        return int(self.expanded(np.bincount(self.places)[self.places] == 1).sum())

    def log_count(self, values: Array) -> float:
        """The logarithm of the number of different arrangements of these values."""
        alike = [np.unique(values[kind], axis=0, return_counts=True)[1] for kind in self.kinds]
        return float(sum(gammaln(n.sum() + 1) - gammaln(n + 1).sum() for n in alike))

    @cached_property
    def _batches(self) -> list[Array]:
        """Kinds of one shape, stacked so that thousands of small ones cost one call."""
        by_shape = defaultdict(list)
        for kind in self.kinds:
            by_shape[kind.shape].append(kind)
        return [np.array(kinds) for kinds in by_shape.values()]

    @staticmethod
    def _reordered(batch: Array, rng: np.random.Generator) -> Array:
        n_kinds, n_units, _ = batch.shape
        order = np.arange(n_kinds * n_units).reshape(n_kinds, n_units)
        return batch.reshape(order.size, -1)[rng.permuted(order, axis=1, out=order)]

    def shuffled(self, values: Array, rng: np.random.Generator) -> Array:
        values = values.copy()
        for batch in self._batches:
            values[batch] = values[self._reordered(batch, rng)]
        return values

    def weighted(self, y: Array, log_odds: Array, rng: np.random.Generator) -> Array:
        """A permutation of classes, drawn by its likelihood under the covariates' model.

        `log_odds` has a row for each class.
        """
        y = self.shuffled(y, rng).astype(int)
        for batch in self._batches if log_odds.any() else ():
            half = batch.shape[1] // 2
            for _ in range(SWAP_ROUNDS if half else 0):
                order = self._reordered(batch, rng)
                first, second = order[:, :half], order[:, half : 2 * half]
                a, b = y[first], y[second]
                gain = log_odds[b, first] - log_odds[a, first]
                gain += log_odds[a, second] - log_odds[b, second]
                swap = rng.logistic(size=gain.shape[:2]) < gain.sum(axis=2)
                y[first[swap]], y[second[swap]] = b[swap], a[swap]
        return np.asarray(y, dtype=float)

    def pairs(self) -> list[tuple[Array, Array]]:
        """Units that could swap, as two arrays of pairs by members for each shape of kind."""
        found, rng = [], np.random.default_rng(0)  # only to undo any order of the table's
        for batch in self._batches:
            order, size = self._reordered(batch, rng), batch.shape[2]
            for step in range(1, min(batch.shape[1] // 2, PARTNERS) + 1):
                found.append((order.reshape(-1, size), np.roll(order, step, 1).reshape(-1, size)))
        return found
