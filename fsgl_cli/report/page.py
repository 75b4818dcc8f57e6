"""A report as data, and as one HTML file that loads nothing. The template escapes all text."""

import base64
import json
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined

from fsgl_cli.io.files import json_bytes
from fsgl_cli.report.methods.references import cited_in
from fsgl_cli.text import shown
from fsgl_cli.version import __version__

CONTENTS = "figures/page.json"  # from which `run` joins its steps' reports
MOST_ROWS = 200
_SAVED = ("title", "summary", "sections", "methods", "brief")


@dataclass
class Page:
    title: str
    summary: list[str] = field(default_factory=list)
    sections: list[dict[str, Any]] = field(default_factory=list)
    methods: list[str] = field(default_factory=list)
    files: dict[str, bytes] = field(default_factory=dict)
    undrawn: dict[str, Mapping[str, bytes]] = field(default_factory=dict)  # figures, by name
    brief: str = ""  # the finding in a few words
    leading: list[dict[str, Any]] = field(default_factory=list)  # figures beside the summary
    answers: list[dict[str, Any]] = field(default_factory=list)  # with these, sections fold away

    def section(self, title: str) -> None:
        self.sections.append({"title": title, "blocks": []})

    def _add(self, kind: str, **content: Any) -> None:
        self.sections[-1]["blocks"].append({"kind": kind, **content})

    @contextmanager
    def about(self, topic: str) -> Iterator[None]:
        """Marks what is added inside it, for a run's report to move under that topic."""
        before = {id(block) for section in self.sections for block in section["blocks"]}
        yield
        for block in (block for section in self.sections for block in section["blocks"]):
            if id(block) not in before:
                block.setdefault("topic", topic)

    def text(self, paragraph: str) -> None:
        self._add("text", text=paragraph)

    def figure(self, name: str, formats: Mapping[str, bytes], caption: str) -> None:
        self.undrawn[name] = formats
        self._add("figure", file=f"figures/{name}.png", caption=caption)

    def viewer(self, name: str, html: str) -> None:
        if html:
            self.files[f"figures/{name}.html"] = html.encode()
            self._add("viewer", file=f"figures/{name}.html")

    def table(
        self, rows: Sequence[Mapping[str, Any]], headings: Mapping[str, str], caption: str
    ) -> None:
        """Columns that are empty throughout are left out."""
        keys = [key for key in headings if any(row.get(key) not in (None, "") for row in rows)]
        if len(rows) > MOST_ROWS:
            caption += f" The first {MOST_ROWS} of {len(rows):,} rows are shown."
        cells = [[shown(row.get(key)) for key in keys] for row in rows[:MOST_ROWS]]
        is_text = [any(isinstance(row.get(key), str) for row in rows) for key in keys]
        self._add(
            "table", header=[headings[k] for k in keys], rows=cells, left=is_text, caption=caption
        )

    def draw(self) -> None:
        """Make the figures' files."""
        for name in list(self.undrawn):
            drawn = self.undrawn.pop(name).items()
            self.files |= {f"figures/{name}.{suffix}": data for suffix, data in drawn}

    def main_figure(self) -> tuple[bytes, str] | None:
        """The first, as PNG, with its caption."""
        for block in (b for s in self.sections for b in s["blocks"] if b["kind"] == "figure"):
            data = self.files.get(block["file"]) or self.undrawn[Path(block["file"]).stem]["png"]
            return data, block["caption"]
        return None

    @classmethod
    def from_files(cls, read: Callable[[str], bytes]) -> "Page":
        page = cls(**json.loads(read(CONTENTS)))
        names = [b["file"] for section in page.sections for b in section["blocks"] if "file" in b]
        page.files = {name: read(name) for name in names}
        return page

    @classmethod
    def load(cls, folder: Path) -> "Page":
        return cls.from_files(lambda name: (folder / name).read_bytes())


def _aspect(png: bytes) -> float:
    """Within limits, so that neither of two figures side by side gets too narrow."""
    width, height = (int.from_bytes(png[at : at + 4]) or 1 for at in (16, 20))
    return min(max(round(width / height, 2), 1.5), 2.8)


def write_report(
    page: Page,
    warnings: Sequence[str],
    write: Callable[[str, bytes], None],
    standalone_files: bool = True,
) -> None:
    page.draw()
    environment = Environment(
        loader=PackageLoader("fsgl_cli.report", "."), autoescape=True, undefined=StrictUndefined
    )
    html = environment.get_template("page.html").render(
        page=page,
        warnings=warnings,
        references=cited_in(" ".join(page.methods)),
        version=__version__,
        aspect=lambda name: _aspect(page.files[name]),
        base64=lambda name: base64.b64encode(page.files[name]).decode(),
    )
    write("report.html", html.encode())
    if standalone_files:
        for name, data in page.files.items():
            write(name, data)
        write(CONTENTS, json_bytes({name: getattr(page, name) for name in _SAVED}))
