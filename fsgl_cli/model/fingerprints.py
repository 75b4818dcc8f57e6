"""Fingerprints that know a map again, also after rounding, but cannot give it back.

A map is projected onto random directions. A copy has nearly all the same signs there, so some runs
of signs are equal. Only short one-way hashes of the runs, and of the exact values, are kept.
"""

from collections import Counter, defaultdict
from dataclasses import dataclass
from hashlib import blake2b
from typing import NamedTuple

import numpy as np
import xxhash

from fsgl_cli.arrays import Array

# Stored models depend on these three, and on the seeds below.
SKETCH, N_RUNS, RUN = 256, 16, 64
FEWEST_SHARED = 4  # runs; nearly sure if a copy's error is under 3% of the map's own deviation
MOST_SIMILAR = 2  # maps that share any run; more are a site or the like, and no copies
FEWEST_FEATURES = 20  # that are not zero; fewer can point the same way by chance


def _sketches(X: Array) -> Array:
    """Short rows with about the same distances between them. RandomState's draws never change."""
    bucket = np.random.RandomState(0).randint(2 * SKETCH, size=X.shape[1], dtype=np.int32)
    sums = np.array([np.bincount(bucket, _filled(row), 2 * SKETCH) for row in X])
    return np.asarray(sums[:, :SKETCH] - sums[:, SKETCH:])


def is_speck(row: Array) -> bool:
    """As where a lesion only grazes the mask, which different subjects' do in the same way."""
    return bool(np.count_nonzero(row) < min(FEWEST_FEATURES, len(row) / 2))


def _filled(row: Array) -> Array:
    return np.where(np.isfinite(row), row, 0) + 0.0  # which also turns -0 into 0


def _hashes(X: Array, deviations: Array) -> Array:
    directions = np.random.RandomState(1).standard_normal((SKETCH, N_RUNS * RUN))
    found = np.zeros((len(X), 1 + N_RUNS), np.uint64)
    for own, row, deviation in zip(found, X, deviations, strict=True):
        if not (row := _filled(row).astype(np.float32)).any():
            continue
        own[0] = xxhash.xxh3_64_intdigest(row.tobytes())
        if np.count_nonzero(row) >= FEWEST_FEATURES and deviation.any():
            runs = np.packbits(deviation @ directions > 0).reshape(N_RUNS, -1)
            digests = b"".join(blake2b(run.tobytes(), digest_size=4).digest() for run in runs)
            own[1:] = np.frombuffer(digests, "<u4")
    return found


class Fingerprints(NamedTuple):
    centre: Array  # the sketch of a typical map, which all subjects share
    hashes: Array  # subjects by the exact hash and those of the runs; 0 where there is none

    @classmethod
    def of(cls, X: Array, centre: Array | None = None) -> "Fingerprints":
        sketches = _sketches(X)
        if centre is None:
            # Less a typical map, all small lesions would look alike.
            is_sparse = np.median([np.mean(row == 0) for row in X]) > 0.5
            centre = np.median(sketches, axis=0) * (not is_sparse)
        return cls(centre, _hashes(X, sketches - centre))

    def copies_in(self, other: "Fingerprints") -> list[list[int]]:
        """For each of these maps, the rows of `other` that are the same scan."""
        index = _Index.of(other.hashes)
        return [index.copies(own, k if other is self else -1) for k, own in enumerate(self.hashes)]


@dataclass(frozen=True)
class _Index:
    rows: dict[tuple[int, int], list[int]]  # by a hash's column and value

    @classmethod
    def of(cls, hashes: Array) -> "_Index":
        rows = defaultdict(list)
        for row, own in enumerate(hashes.tolist()):
            for key in (key for key in enumerate(own) if key[1]):
                rows[key].append(row)
        return cls(dict(rows))

    def copies(self, hashes: Array, itself: int) -> list[int]:
        exact, *runs = (self.rows.get(key, []) for key in enumerate(hashes.tolist()))
        # A few rows of each run are enough to show a crowd, and keep this linear in time.
        shared = Counter(row for rows in runs for row in rows[: MOST_SIMILAR + 2] if row != itself)
        near = [row for row, count in shared.items() if count >= FEWEST_SHARED]
        return sorted({*exact, *near * (len(shared) <= MOST_SIMILAR)} - {itself})
