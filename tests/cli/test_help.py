import re
import shlex
from dataclasses import dataclass

import pytest
from click.testing import CliRunner

from fsgl_cli.cli.main import main
from fsgl_cli.options import commands, topics
from fsgl_cli.options.commands import COMMANDS
from fsgl_cli.options.declare import entries, flag


def sections(command):
    """The options that --help lists under each heading."""
    text = CliRunner().invoke(main, [command, "--help"]).output
    parts = re.split(r"^(\w[\w ]+):\n", text, flags=re.M)[1:]
    listed = (re.findall(r"^  (?:-h, )?--([a-z-]+)", part, re.M) for part in parts[1::2])
    return dict(zip(parts[::2], listed, strict=True))


def completed(line):
    words = {"COMP_WORDS": line, "COMP_CWORD": str(line.count(" "))}
    environment = {"_FSGL_COMPLETE": "bash_complete", **words}
    return CliRunner().invoke(main, prog_name="fsgl", env=environment).output.split()


@pytest.mark.parametrize("command", COMMANDS)
def test_help_lists_each_option_once_and_few_come_first(command):
    found = sections(command)
    expected = {*entries(COMMANDS[command]), "help", "config"}
    expected -= {"make-sample": {"out"}, "run": {"config"}}.get(command, set())
    assert sorted(key for keys in found.values() for key in keys) == sorted(expected)
    assert len(found.get("Main options", [])) <= 13


def test_the_sections_of_fit():
    found = sections("fit")
    assert next(iter(found)) == "Main options"
    assert {"subjects", "images", "mask", "outcome", "out"} <= set(found["Main options"])
    for topic, key in [
        ("Data", "sheet"),
        ("Study design", "harmonize"),
        ("Model", "adaptive"),
        ("Search", "cv-tol"),
        ("Running", "jobs"),
    ]:
        assert key in found[topic]


def test_a_new_option_finds_a_section_by_itself(monkeypatch):
    @dataclass(frozen=True, kw_only=True)
    class Extended(commands.Fit):
        novel: bool = flag("Changes the result.")
        loud: bool = flag("Does not.", neutral=True)

    monkeypatch.setitem(COMMANDS, "fit", Extended)
    found = {e.key: topic for topic, listed in topics.by_topic("fit").items() for e in listed}
    assert (found["novel"], found["loud"]) == (topics.OWN, topics.RUNNING)


@pytest.mark.parametrize("command", COMMANDS)
def test_examples_use_real_options(command):
    for line in topics.described(command)[1].replace("\\\n", " ").split("&&"):
        _, name, *arguments = shlex.split(line)
        assert main.commands[name].make_context(name, arguments).params


def test_the_shell_completes_commands_options_choices_and_files():
    assert completed("fsgl ev") == ["plain,evaluate"]
    assert completed("fsgl fit --outc") == ["plain,--outcome"]
    assert completed("fsgl fit --loss l") == ["plain,logistic"]
    assert completed("fsgl fit --mask ma") == completed("fsgl run ma") == ["file,ma"]
    assert completed("fsgl fit --outcome s") == []
