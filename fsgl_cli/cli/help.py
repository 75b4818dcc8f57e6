"""Help in sections, and what the shell offers on Tab."""

import re
from collections.abc import Callable

import click
from click.shell_completion import CompletionItem

from fsgl_cli.options.topics import RUNNING, by_topic

_PATH = re.compile(r"\b(FILE|IMG|DIR|PATH|TEMPLATE|CONFIG)\b")


class SectionedCommand(click.Command):
    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        options = {p.name: p for p in self.get_params(ctx) if isinstance(p, click.Option)}
        sections = {
            topic: [options.pop(e.attribute) for e in listed if e.attribute in options]
            for topic, listed in by_topic(str(self.name)).items()
        }
        sections[RUNNING] += options.values()  # --config and --help
        for topic, listed in sections.items():
            if rows := [row for option in listed if (row := option.get_help_record(ctx))]:
                with formatter.section(topic):
                    formatter.write_dl([(usage.ljust(26), text) for usage, text in rows], 26)


def completer(metavar: str) -> Callable[..., list[CompletionItem]]:
    """File names for a path, and the choices of a value written as `a|b`."""

    def complete(ctx: click.Context, param: click.Parameter, typed: str) -> list[CompletionItem]:
        if _PATH.search(metavar):
            return [CompletionItem(typed, type="file")]
        choices = metavar.split("|") if "|" in metavar else []
        return [CompletionItem(choice) for choice in choices if choice.startswith(typed)]

    return complete
