"""Which column of a file is which region. An order is never guessed where names could tell it."""

import re
from collections import Counter
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from fsgl_cli.arrays import Array
from fsgl_cli.errors import InputError, counted, listing
from fsgl_cli.io.regions.text import Names
from fsgl_cli.io.tables.cells import level_key, name_key
from fsgl_cli.spaces.regions.parcellation import Parcellation

_MADE_UP = re.compile(r"(?:v|x|var|col|column|unnamed:_)?_?(\d+)")  # by R, MATLAB or pandas


def _keys(names: Sequence[object]) -> list[str]:
    return [name_key(level_key(str(name))) for name in names]


def only_counts(names: Sequence[str]) -> bool:
    """As programs head columns of their own accord. 1, 2, 3 and so on may also be labels."""
    numbers = [int(found[1]) if (found := _MADE_UP.fullmatch(key)) else -1 for key in _keys(names)]
    return numbers[0] in (0, 1) and numbers == list(range(numbers[0], numbers[0] + len(names)))


def _known_as(regions: Parcellation) -> list[list[str]]:
    return [_keys(each) for each in (regions.names, regions.in_files, regions.labels) if each]


def _by_position(path: Path, size: int, regions: Parcellation) -> Array:
    if size != len(regions):
        raise InputError(
            f"{path}: {counted(size, 'region')}, but {len(regions)} are expected, and it has no "
            "names that say which they are. Check --regions, and that all files have one atlas."
        )
    return np.arange(size)


def places_in(path: Path, names: Names, size: int, regions: Parcellation) -> Array:
    """Where the file has each region, or -1 where it lacks one."""
    if names is None:
        return _by_position(path, size, regions)
    keys = _keys(names)
    ours = max(_known_as(regions), key=lambda each: (each == keys, len({*each} & {*keys})))
    if ours == keys or (only_counts(names) and sorted(ours) != sorted(keys)):
        is_part = keys[0] == "1" and {*keys} < {*ours}  # an atlas's last labels may be absent
        if not is_part:
            return _by_position(path, size, regions)
    if 2 * len({*ours} & {*keys}) < len({*ours}) or ({*keys} - {*ours} and {*ours} - {*keys}):
        pairs = zip(names, keys, strict=True)
        strange = [name for name, key in pairs if key not in ours] or list(names)
        raise InputError(
            f"{path}: its regions {listing(strange, 5)} are not those expected, which are "
            f"{listing(regions.in_files or regions.names, 5)}. Spell them alike, in all files and "
            "in --regions."
        )
    uses = Counter(keys) | Counter(ours)
    if repeated := [
        name for name, key in zip(names, keys, strict=True) if uses[key] > 1 and key in ours
    ]:
        raise InputError(
            f"{path}: its regions are not in the expected order, and several are named "
            f"{listing(dict.fromkeys(repeated), 5)}, so they cannot be matched. Give each region "
            "a name of its own, or the same order in every file."
        )
    place = {key: k for k, key in enumerate(keys)}
    return np.array([place.get(key, -1) for key in ours])


def are_other_words(names: Sequence[str], regions: Parcellation) -> bool:
    """Whether these can only be the same regions in the same order, under other names."""
    keys, known = _keys(names), _known_as(regions)
    if len(keys) != len(regions) or only_counts(names):
        return False
    is_moved = (
        key in ours and key != own for ours in known for key, own in zip(keys, ours, strict=True)
    )
    return keys not in known and not any(is_moved)
