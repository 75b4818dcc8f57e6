"""Follows a page of the manual as a reader would, but with a short search and few resamples."""

import os
import re
import shlex
import shutil
from pathlib import Path

import yaml

from fsgl_cli.options.commands import COMMANDS
from fsgl_cli.options.declare import entries
from tests.helpers import ROOT, fsgl

DOCS = ROOT / "docs"
SHORT_SEARCH = {"n-lambdas": 4, "folds": 2, "outer-folds": 2, "gamma": 0.8, "resamples": 20}
FEWER = {"bootstrap": 2, "permutations": 2, "repeats": 2}


def _shortened(command, given):
    if command == "localize":
        return {"permutations": 19}
    if command == "analyze":
        return {k: v for k, v in SHORT_SEARCH.items() if k != "resamples"} | {"permutations": 2}
    known = entries(COMMANDS[command])
    found = {key: value for key, value in SHORT_SEARCH.items() if key in known}
    return found | {key: value for key, value in FEWER.items() if key in given}


def _shorten_config(path):
    config = yaml.safe_load(path.read_text())
    for command in COMMANDS.keys() & config.keys():
        config[command] |= _shortened(command, config[command])
    path.write_text(yaml.safe_dump(config))


def _run(program, *words):
    if program == "cd":
        return os.chdir(*words)
    assert program == "fsgl", f"{program} cannot be run here: put it in a console block"
    command, *arguments = words
    if words == ("make-sample", "sample"):  # another test shows that this is what it writes
        results = shutil.ignore_patterns("results", ".fsgl", "provenance.json")
        return shutil.copytree(ROOT / "sample_data", "sample", ignore=results)
    for name in arguments:
        if name.endswith(".yaml") and not Path(name).with_name("model.json").exists():
            _shorten_config(Path(name))
    options = _shortened(command, [word.removeprefix("--") for word in arguments])
    return fsgl(command, *arguments, *(f"--{key}={value}" for key, value in options.items()))


def follow(page):
    """Runs the `sh` and `python` blocks, and saves each `yaml` block that starts with a name."""
    text = (DOCS / page).read_text()
    for language, block in re.findall(r"^```(\w+)\n(.*?)^```", text, re.S | re.M):
        if language == "python":
            exec(block, {})
        elif language == "yaml" and (name := re.match(r"# (\S+\.yaml)\n", block)):
            Path(name[1]).write_text(block)
        elif language == "sh":
            for line in block.replace("\\\n", " ").splitlines():
                _run(*shlex.split(line))
