"""Settings for Sphinx. The pages are plain Markdown, so that they can be read in the repository."""

import re

from fsgl_cli import __version__

project, author, release = "fsgl", "the fsgl developers", __version__
copyright = f"2026, {author}"
extensions = ["myst_parser"]
myst_heading_anchors = 3
smartquotes = False  # it would turn the -- of an option into a dash
highlight_language = "none"
html_theme, html_title = "furo", f"fsgl {release}"
html_static_path, html_css_files = ["_static"], ["manual.css"]
html_copy_source = False


def add_sidebar(app, name, source):
    """Each section of the index becomes a part of the sidebar, with the pages that it lists."""
    if name == "index":
        for section in source[0].split("\n## ")[1:]:
            pages = re.findall(r"^- \[([^]]+)\]\(([\w/-]+)\.md\)", section, re.MULTILINE)
            lines = [":hidden:", f":caption: {section.splitlines()[0]}", ""]
            lines += [f"{title} <{page}>" for title, page in pages]
            source[0] += "\n".join(["", "```{toctree}", *lines, "```", ""])


def setup(app):
    app.connect("source-read", add_sidebar)
