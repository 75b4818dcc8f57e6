"""Writes docs/options.md from the option declarations (`make docs`)."""

import re
from collections.abc import Iterable

from fsgl_cli.options.commands import COMMANDS
from fsgl_cli.options.declare import Entry, entries
from fsgl_cli.options.running import Cluster
from fsgl_cli.options.topics import by_topic, described

_INTRODUCTION = """# Options

This page lists every option of every command, under the same headings as `fsgl COMMAND --help`.
`make docs` writes it from the code.

Each option is also a [key of a config](commands.md#configs). Each switch has a `--no-` form that
turns it off. A `LIST` is separated by commas, as in `age,site`. Every command but `run` also takes
`--config FILE`.
"""


def _markdown(text: str) -> str:
    """Options as code, and nothing that Markdown would take for markup."""
    text = re.sub(r"[*<|]", r"\\\g<0>", text)
    return re.sub(r"(?<![\w`-])--[a-z][a-z-]*", r"`\g<0>`", text)


def _table(title: str, listed: Iterable[Entry], dashes: str = "--") -> list[str]:
    rows = []
    for entry in listed:
        usage = f"{dashes}{entry.key} {entry.declared.metavar}".strip().replace("|", r"\|")
        aliases = "".join(f" Also spelt --{alias}." for alias in entry.declared.aliases)
        rows.append(f"| `{usage}` | {_markdown(entry.help + aliases)} |")
    return [f"| {title} | Meaning |", "|---|---|", *rows, ""] if rows else []


def reference_page() -> str:
    lines = [_INTRODUCTION]
    for name in COMMANDS:
        summary, example = described(name)
        lines += [f"## {name}", "", _markdown(summary), "", "```sh", example, "```", ""]
        for topic, listed in by_topic(name).items():
            # make-sample takes its folder as an argument.
            lines += _table(topic, (e for e in listed if (name, e.key) != ("make-sample", "out")))
    lines += ["## The cluster section", "", "These keys of a config's `cluster:` section make fsgl"]
    lines += ["submit [batch jobs](clusters.md#dask).", ""]
    return "\n".join([*lines, *_table("Key", entries(Cluster).values(), "")])


if __name__ == "__main__":
    print(reference_page(), end="")
