"""Writes docs/options.md from the option declarations (`make docs`)."""

import re
from collections.abc import Iterable

from fsgl_cli.errors import in_prose
from fsgl_cli.options.commands import COMMANDS
from fsgl_cli.options.declare import Entry, entries
from fsgl_cli.options.design import OlderDesignOptions
from fsgl_cli.options.running import Cluster

_INTRODUCTION = """# Options

Each heading names the commands that take the options below it. To see all the options of one
command, run `fsgl COMMAND --help`. `analyze` also takes those of `evaluate` and `seedmap`, except
`--shard`.

Every option is also a [key of a config](commands.md#configs). An option that takes no value is
turned off by putting `no-` in front of its name, as in `--no-blend`. A `LIST` has commas between
its values.
"""
_OLDER = "These still work in [older scripts](older.md#the-older-options)."


def _markdown(text: str) -> str:
    """Return the text with options as code, and with what Markdown takes for markup escaped."""
    text = re.sub(r"[*<]", r"\\\g<0>", text)
    return re.sub(r"(?<![\w`-])--[a-z][a-z-]*", r"`\g<0>`", text)


def _section(title: str, listed: Iterable[Entry], dashes: str = "--") -> list[str]:
    """Return the lines of one heading and its options."""
    lines = [f"## {title}", ""]
    for entry in listed:
        usage = f"{dashes}{entry.key} {entry.declared.metavar}".strip()
        aliases = "".join(f" Also spelt --{alias}." for alias in entry.declared.aliases)
        lines.append(f"- `{usage}`: {_markdown(entry.help + aliases)}")
    return [*lines, ""]


def _by_commands() -> dict[tuple[str, ...], list[Entry]]:
    """Return the options under the commands that take them, the most widely shared first.

    Options with the same key and help count as one. `analyze` is named only for its own options.
    The older options are left out.
    """
    commands = [name for name in COMMANDS if name != "analyze"] + ["analyze"]
    entry_of: dict[tuple[str, str], Entry] = {}
    takers: dict[tuple[str, str], list[str]] = {}
    for name in commands:
        for entry in entries(COMMANDS[name]).values():
            if entry.key in entries(OlderDesignOptions):
                continue
            identity = (entry.key, entry.help)
            if identity not in takers:
                entry_of[identity] = entry
                takers[identity] = [name]
            elif name != "analyze":
                takers[identity].append(name)
    grouped: dict[tuple[str, ...], list[Entry]] = {}
    for identity, names in takers.items():
        grouped.setdefault(tuple(names), []).append(entry_of[identity])
    return {names: grouped[names] for names in sorted(grouped, key=len, reverse=True)}


def reference_page() -> str:
    """Return the text of docs/options.md."""
    lines = [_INTRODUCTION]
    for names, listed in _by_commands().items():
        title = "Every command" if len(names) == len(COMMANDS) - 1 else in_prose(names)
        lines += _section(title, listed)
    lines += _section("The cluster section", entries(Cluster).values(), dashes="")
    lines += _section("Older options", entries(OlderDesignOptions).values())
    return "\n".join([*lines, _OLDER, ""])


if __name__ == "__main__":
    print(reference_page(), end="")
