"""Exchangeability blocks: who may swap outcomes with whom in a permutation."""

from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import gammaln

from fsgl_cli.arrays import Array
from fsgl_cli.design.grouping import Grouping, centred_within, codes, joined, set_means

SWAP_ROUNDS = 50
PARTNERS = 30  # with whom each unit is paired in `pairs`
LEAST_MATCHED = 0.8  # of the units must have another of their size, for sizes to be matched
LEAST_MOVED = 0.5  # of the variance that swaps across sizes could move


def _members(block: Array, order: Array) -> list[list[int]]:
    members = defaultdict(list)
    for subject in order.tolist():
        members[block[subject]].append(subject)
    return list(members.values())


def _pattern(labels: Array) -> tuple[int, ...]:
    """Which of these are alike, whatever they are called."""
    first: dict[int, int] = {}
    return tuple(first.setdefault(label, len(first)) for label in labels.tolist())


@dataclass(frozen=True)
class Stage:
    """One level of a permutation. Blocks swap only with others of their kind, member for member."""

    column: str | None  # whose sets are the blocks; None for single rows
    kinds: list[Array]  # each is blocks by members

    @classmethod
    def of(cls, column: str | None, strata: Array, block: Array, finer: list[Array]) -> "Stage":
        """Blocks match if their members' strata do, and the sets that `finer` puts them in."""
        keys = [key for part in finer for key in (np.bincount(part)[part], part)]
        kinds = defaultdict(list)
        for members in _members(block, np.lexsort((*keys[::-1], strata))):
            shape = (_pattern(part[members]) for part in finer)
            kinds[(strata[members].tobytes(), *shape)].append(members)
        return cls(column, [np.array(kind) for kind in kinds.values()])

    @cached_property
    def places(self) -> Array:
        """Values that share a number here can end up in each other's place."""
        place, start = np.empty(sum(kind.size for kind in self.kinds), dtype=int), 0
        for kind in self.kinds:
            place[kind], start = start + np.arange(kind.shape[1]), start + kind.shape[1]
        return place

    @cached_property
    def batches(self) -> list[Array]:
        """Kinds of one shape, stacked so that thousands of small ones cost one call."""
        by_shape = defaultdict(list)
        for kind in self.kinds:
            by_shape[kind.shape].append(kind)
        return [np.array(kinds) for kinds in by_shape.values()]


def _log_counts(stages: list[Stage], values: Array) -> list[float]:
    """The logarithm of the number of arrangements that each stage adds to the finer ones."""
    values, found = values.copy(), []
    for stage in reversed(stages):
        found.append(0.0)
        for kind in (kind for kind in stage.kinds if len(kind) > 1):
            held = values[kind]
            values[kind] = held = held[np.lexsort(held.T)]
            starts = np.flatnonzero(np.r_[True, (held[1:] != held[:-1]).any(axis=1), True])
            found[-1] += gammaln(len(kind) + 1) - gammaln(np.diff(starts) + 1).sum()
    return found[::-1]


@dataclass(frozen=True)
class ExchangeabilityBlocks:
    """Whole families swap, then people within a family, then a person's scans (Winkler 2015).

    If `unit_of` is given, each of its blocks has one value for all its rows: `collapsed` then
    gives the values that the other methods work on.
    """

    stages: list[Stage]  # from the largest blocks to the smallest
    within: tuple[str, ...] = ()  # the columns whose sets no value leaves
    unit_of: Array | None = None
    flipped: Grouping | None = None  # the units of `keeping_patterns`, in place of the last stage
    relabels: bool = False  # they exchange the names of classes, and do not change signs

    @classmethod
    def of_levels(
        cls, strata: Array, levels: Sequence[Grouping], smallest: str | None = None
    ) -> "ExchangeabilityBlocks":
        """`levels` are nested, with the largest sets first."""
        blocks, stages = [*(sets.code for sets in levels), np.arange(len(strata))], []
        for k, name in enumerate([*(sets.name for sets in levels), smallest]):
            stages.append(Stage.of(name, strata, blocks[k], blocks[k + 1 : -1]))
            strata = codes(strata, blocks[k])
        return cls(stages)

    @classmethod
    def of_constant_blocks(
        cls, strata: Array, levels: Sequence[Grouping], blocks: Grouping, values: Array
    ) -> "ExchangeabilityBlocks":
        """Blocks of any size can swap their one value, but like sizes are safer.

        Sizes are matched unless few blocks then have a partner, or the values hardly move, as when
        patients were scanned twice and controls once. The blocks lie inside the sets of `levels`.
        """
        members = _members(blocks.code, np.argsort(blocks.code))
        above = [sets.take(np.array([rows[0] for rows in members])) for sets in levels]
        held = [strata[rows].tolist() for rows in members]
        sized = [str(sorted(labels)) for labels in held]
        matched = sum(count for count in Counter(sized).values() if count > 1)
        alike, any_size = (
            replace(cls.of_levels(codes(np.array(kind)), above, blocks.name), unit_of=blocks.code)
            for kind in (sized, [str(sorted({*labels})) for labels in held])
        )
        moved, most = (np.sum(e.movable_part(e.collapsed(values)) ** 2) for e in (alike, any_size))
        is_enough = matched >= LEAST_MATCHED * len(held) and moved >= LEAST_MOVED * most
        return alike if is_enough else any_size

    def from_stage(self, first: int) -> "ExchangeabilityBlocks":
        """With the larger blocks held in place."""
        held = (str(stage.column) for stage in self.stages[:first])
        within = tuple(dict.fromkeys([*self.within, *held]))
        return replace(self, stages=self.stages[first:], within=within)

    def keeping_patterns(
        self, values: Array, units: Grouping, are_classes: bool
    ) -> "ExchangeabilityBlocks":
        """People have their own trends and responses, which a shuffle of their scans would lose.

        Chance would then look smaller than it is. So each unit's residuals change sign about the
        person's mean instead, or its classes exchange names. One unit alone can only be shuffled.
        """
        found = replace(self, flipped=units, relabels=are_classes)
        return found if np.count_nonzero(found._log_flips(values)) > 1 else self

    def _log_flips(self, values: Array) -> Array:
        """The logarithm of each unit's number of arrangements."""
        assert self.flipped is not None
        places, most = Grouping("", self.stages[-1].places), np.ones(self.flipped.n_sets)
        np.maximum.at(most, self.flipped.code, places.distinct(values)[places.code])
        return np.asarray(gammaln(1 + (most if self.relabels else most.clip(max=2))))

    def _relabelled(self, y: Array, log_odds: Array, rng: np.random.Generator) -> Array:
        """Two classes exchange names in the people who have both, by the likelihood of that."""
        assert self.flipped is not None
        unit, place, rows = self.flipped.code, self.stages[-1].places, np.arange(len(y))
        log_odds, n_classes = centred_within(log_odds.T, place).T, len(log_odds)
        has = np.zeros((n_classes, place.max() + 1), dtype=bool)
        has[y, place] = True
        for _ in range(1 if n_classes == 2 else SWAP_ROUNDS):
            a, b = rng.random((n_classes, self.flipped.n_sets)).argsort(axis=0)[:2, unit]
            other = np.where(has[a, place] & has[b, place] & ((y == a) | (y == b)), a + b - y, y)
            gain = np.bincount(unit, log_odds[other, rows] - log_odds[y, rows])
            y = np.where((rng.logistic(size=len(gain)) < gain)[unit], other, y)
        return y

    def without_idle_stages(self, values: Array) -> "ExchangeabilityBlocks":
        """Blocks that all hold the same values, such as discordant twins, stay in place."""
        counts = _log_counts(self.stages, self.collapsed(values))
        first = next((k for k, count in enumerate(counts) if count > 1e-9), len(counts) - 1)
        found = self.from_stage(first)
        moving = [stage for stage in found.stages[1:] if max(map(len, stage.kinds)) > 1]
        return replace(found, stages=[found.stages[0], *moving])

    @property
    def whole(self) -> str | None:
        """The column of the largest blocks that move."""
        return self.stages[0].column

    def collapsed(self, values: Array) -> Array:
        return values if self.unit_of is None else set_means(values, self.unit_of)

    def expanded(self, values: Array) -> Array:
        return values if self.unit_of is None else values[..., self.unit_of]

    @property
    def is_free(self) -> bool:
        """Whether any value may go anywhere."""
        kinds = self.stages[0].kinds
        return len(kinds) == 1 and kinds[0].shape[1] == 1

    @cached_property
    def places(self) -> Array:
        """Values that share a number here can end up in each other's place."""
        reach = joined([Grouping("", stage.places) for stage in self.stages])
        assert reach is not None
        return reach.code

    @cached_property
    def movers(self) -> Array:
        """Values that share a number here move as one."""
        mover = np.empty_like(self.places)
        for kind in self.stages[0].kinds:
            mover[kind] = kind[:, :1]
        return mover

    def movable_part(self, values: Array) -> Array:
        """The values less all that no permutation changes."""
        return centred_within(values, self.places)

    @property
    def n_fixed(self) -> int:
        """The subjects who can swap with no one."""
        return int(self.expanded(np.bincount(self.places)[self.places] == 1).sum())

    def log_count(self, values: Array) -> float:
        """The logarithm of the number of different arrangements of these values."""
        counts = _log_counts(self.stages, values)
        if self.flipped is not None:
            counts[-1] = self._log_flips(values).sum()
        return float(sum(counts))

    @property
    def _batches(self) -> list[Array]:
        swapped = self.stages[: -1 if self.flipped else None]
        return [batch for stage in swapped for batch in stage.batches]

    @staticmethod
    def _reordered(batch: Array, rng: np.random.Generator) -> Array:
        n_kinds, n_units, _ = batch.shape
        order = np.arange(n_kinds * n_units).reshape(n_kinds, n_units)
        return batch.reshape(order.size, -1)[rng.permuted(order, axis=1, out=order)]

    def shuffled(self, values: Array, rng: np.random.Generator) -> Array:
        values = values.copy()
        for batch in self._batches:
            values[batch] = values[self._reordered(batch, rng)]
        if (units := self.flipped) and not self.relabels:
            mirrored = values - 2 * centred_within(values, self.stages[-1].places)
            values = np.where(rng.random(units.n_sets)[units.code] < 0.5, mirrored, values)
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
        return 1.0 * (self._relabelled(y, log_odds, rng) if self.relabels else y)

    def pairs(self) -> list[tuple[Array, Array]]:
        """Units that could swap, as two arrays of pairs by members for each shape of kind."""
        found, rng = [], np.random.default_rng(0)  # only to undo any order of the table's
        for batch in (batch for stage in self.stages for batch in stage.batches):
            order, size = self._reordered(batch, rng), batch.shape[2]
            for step in range(1, min(batch.shape[1] // 2, PARTNERS) + 1):
                found.append((order.reshape(-1, size), np.roll(order, step, 1).reshape(-1, size)))
        return found
