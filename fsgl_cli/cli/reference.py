"""Writes docs/options.md from the option declarations (`make docs`)."""

import re
from collections.abc import Iterable

from fsgl_cli.errors import in_prose
from fsgl_cli.options.commands import COMMANDS
from fsgl_cli.options.declare import Entry, entries
from fsgl_cli.options.running import Cluster

_INTRODUCTION = """# Options

Each option stands once, under the commands that take it. `fsgl COMMAND --help` lists one command's
options. Each is also a [key of a config](commands.md#configs), and each switch has a `--no-` form.
A `LIST` is separated by commas. `make docs` writes this page.

`analyze` takes those of `evaluate` and `seedmap` too, except `--shard`.
"""


def _markdown(text: str) -> str:
    """Options as code, and nothing that Markdown would take for markup."""
    text = re.sub(r"[*<]", r"\\\g<0>", text)
    return re.sub(r"(?<![\w`-])--[a-z][a-z-]*", r"`\g<0>`", text)


def _section(title: str, listed: Iterable[Entry], dashes: str = "--") -> list[str]:
    lines = [f"## {title}", ""]
    for entry in listed:
        usage = f"{dashes}{entry.key} {entry.declared.metavar}".strip()
        aliases = "".join(f" Also spelt --{alias}." for alias in entry.declared.aliases)
        lines.append(f"- `{usage}`: {_markdown(entry.help + aliases)}")
    return [*lines, ""]


def _by_commands() -> dict[tuple[str, ...], list[Entry]]:
    """Options that are declared alike count as one."""
    takers: dict[tuple[str, str], tuple[Entry, list[str]]] = {}
    for name in sorted(COMMANDS, key=lambda name: name == "analyze"):
        for entry in entries(COMMANDS[name]).values():
            names = takers.setdefault((entry.key, entry.help), (entry, []))[1]
            names += [name] * (name != "analyze" or not names)
    found: dict[tuple[str, ...], list[Entry]] = {}
    for entry, names in takers.values():
        found.setdefault(tuple(names), []).append(entry)
    return dict(sorted(found.items(), key=lambda item: -len(item[0])))


def reference_page() -> str:
    lines = [_INTRODUCTION]
    for names, listed in _by_commands().items():
        title = "Every command" if len(names) == len(COMMANDS) - 1 else in_prose(names)
        lines += _section(title, listed)
    return "\n".join([*lines, *_section("The cluster section", entries(Cluster).values(), "")])


if __name__ == "__main__":
    print(reference_page(), end="")
