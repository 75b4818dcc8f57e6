"""The spellings that one subject's ID has in tables, folders and the names of maps."""

import re
from collections import defaultdict
from collections.abc import Sequence
from itertools import product

from fsgl_cli.errors import InputError, counted, listing
from fsgl_cli.notices import notify

LONGEST_ID, LONGEST_PREFIX = 4, 8  # words, and letters
_SPM_PREFIX = re.compile(r"(s\d{0,2})?[smwruad0]*([pc][0-6])?")  # as in smwp1P003


def bare_id(name: str) -> str:
    """What `sub-0050002`, `0050002` and `50002` have in common."""
    return re.sub(r"^0+(?=\d)", "", re.sub(r"^sub[-_]?", "", name.casefold()))


def bids_label(name: str) -> str:
    """BIDS allows only letters and digits, so NDAR_INV01 becomes sub-NDARINV01."""
    return re.sub(r"[\W_]", "", re.sub(r"^sub[-_]", "", name, flags=re.IGNORECASE))


def loose_id(name: str) -> str:
    return bare_id(bids_label(name))


def mention_spellings(sources: object, pairs: dict[str, str]) -> None:
    if pairs:
        shown = listing((f"{name} = {other}" for name, other in pairs.items()), 3)
        notify(f"{sources}: {counted(len(pairs), 'ID')} matched despite their spelling: {shown}.")


def match_ids(ids: Sequence[str], others: Sequence[str], sources: str) -> dict[str, str]:
    """Exact matches first, then those of `bare_id`, and then those of `loose_id`."""
    matched: dict[str, str] = {}
    for key in (str, bare_id, loose_id):
        sides: dict[str, tuple[list[str], list[str]]] = defaultdict(lambda: ([], []))
        for side, (names, taken) in enumerate(((ids, {*matched}), (others, {*matched.values()}))):
            for name in (name for name in dict.fromkeys(names) if name not in taken):
                sides[key(name)][side].append(name)
        for here, there in (pair for pair in sides.values() if all(pair)):
            if len(here) > 1 or len(there) > 1:
                raise InputError(
                    f"{sources}: {listing(here)} could match {listing(there)}. Spell the IDs alike."
                )
            matched[here[0]] = there[0]
    mention_spellings(sources, {name: other for name, other in matched.items() if name != other})
    return matched


def readings(titles: Sequence[str], ids: Sequence[str]) -> list[list[str | None]]:
    """For each place in the titles, the ID that each has there, as in 100206_Thickness.

    All are read at one place, so that the 2 of sub-07_run-2 is not taken for a subject.
    """
    owners = defaultdict(set)
    for name in ids:
        owners[loose_id(name)].add(name)
    known = {key: names.pop() for key, names in owners.items() if len(names) == 1}

    def found_at(words: list[str], start: int, skipped: int) -> str | None:
        runs = ["".join(words[start : start + k]) for k in range(LONGEST_ID, 0, -1)]
        if skipped and not _SPM_PREFIX.fullmatch(runs[-1][:skipped]):
            return None
        keys = (bare_id(run[skipped:]) for run in runs)
        return next((known[key] for key in keys if key and key in known), None)

    split = [re.findall(r"[^\W_]+", title) for title in titles]
    places = product(range(LONGEST_PREFIX + 1), range(max(map(len, split), default=0) or 1))
    return [[found_at(words, start, skipped) for words in split] for skipped, start in places]


def ids_in(titles: Sequence[str], ids: Sequence[str]) -> list[str | None]:
    return max(readings(titles, ids), key=lambda found: len({*found} - {None}))
