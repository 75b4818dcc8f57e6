"""The headings under which `--help` and the reference list a command's options."""

import inspect
import re

from fsgl_cli.options import design, model, running, runs, subjects
from fsgl_cli.options.commands import COMMANDS
from fsgl_cli.options.declare import Entry, entries

MAIN, DATA, CLEANING, DESIGN = "Main options", "Data", "Cleaning the runs", "Study design"
MODEL, SEARCH, REPORT, RUNNING = "Model", "Search", "Report", "Running"
OWN, OLDER = "More options of this command", "Older design options"
REGIONS = "Connectomes and regional tables"
_ORDER = (MAIN, OWN, DATA, REGIONS, CLEANING, DESIGN, MODEL, SEARCH, REPORT, RUNNING, OLDER)

# What most users need, in the order in which it is shown. The options of a command's example
# and its required ones are main options too.
_FIRST = ("model", "subjects", "bids", "bold", "images", "mask", "mesh", "seed", "denoise")
_NEXT = (
    "outcome", "loss", "covariates", "person", "family", "site", "n-groups",
    "level", "check",
)  # fmt: skip

_NOT_MAIN = {
    "analyze": ("seed", "denoise", "loss", "n-groups"),
    "make-mask": ("subjects", "bids", "bold", "images", "person", "family", "site"),
}

# An option goes with the class that declares it, unless it is named below.
_BY_CLASS: dict[type, str] = {
    running.Everywhere: RUNNING,
    subjects.Subjects: DATA,
    runs.RunFiles: DATA,
    runs.SeedMaps: CLEANING,
    runs.Runs: CLEANING,
    design.OlderDesignOptions: OLDER,
    model.Regional: REGIONS,
    model.Maps: DESIGN,
    model.ConfoundOptions: DESIGN,
    model.Coded: DESIGN,
    model.Reported: REPORT,
    model.Atlased: REPORT,
    model.Decisions: REPORT,
    model.Analysis: MODEL,
    model.Tuning: MODEL,
    model.Blended: MODEL,
}
_BY_NAME = {
    DATA: "fusion images bold",
    OWN: "seed-sphere seed-signal",
    DESIGN: "adjust harmonize fold-column allow-new-levels",
    SEARCH: "alpha gamma pair lambda n-lambdas folds select search tol cv-tol max-iter solver "
    "eps-abs eps-rel",
    REPORT: "diagnosis by",
}


def described(command: str) -> tuple[str, str]:
    """The command's summary and its example."""
    summary, _, example = inspect.cleandoc(COMMANDS[command].__doc__ or "").rpartition("\n\n")
    return summary, example


def _topic(key: str, entry: Entry, kind: type) -> str:
    named = (topic for topic, keys in _BY_NAME.items() if key in keys.split())
    bases = (base for base in _BY_CLASS if issubclass(kind, base) and key in entries(base))
    inherited = (_BY_CLASS[base] for base in bases)
    return next(named, None) or next(inherited, RUNNING if entry.declared.neutral else OWN)


def by_topic(command: str) -> dict[str, list[Entry]]:
    """Each of the command's options once, with the few that most users need first."""
    kind = COMMANDS[command]
    found = entries(kind)
    shown = re.findall(r"--([a-z-]+)", described(command)[1])
    required = [key for key, entry in found.items() if entry.required]
    main = dict.fromkeys(key for key in (*_FIRST, *_NEXT, *shown, *required) if key in found)
    for key in _NOT_MAIN.get(command, ("seed",) * issubclass(kind, model.Regional)):
        main.pop(key, None)
    topics: dict[str, list[Entry]] = {topic: [] for topic in _ORDER}
    topics[MAIN] = [found[key] for key in sorted(main, key=lambda key: key == "out")]
    for key, entry in found.items():
        if key not in main:
            topics[_topic(key, entry, kind)].append(entry)
    return {topic: listed for topic, listed in topics.items() if listed}
