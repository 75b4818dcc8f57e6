"""One report from the reports of a run's steps."""

from pathlib import Path

from fsgl_cli.report.methods import seedmap_methods
from fsgl_cli.report.page import CONTENTS, Page
from fsgl_cli.report.sections import inputs
from fsgl_cli.spaces.formats import stored_format
from fsgl_cli.stored.results import RECORD, read_record

_FIRST = ("predict", "evaluate", "compare", "localize", "fit", "simulate")  # honest scores lead
_ORDER = (
    "Coefficient map",
    "The blend and the sparse fit",
    "Cross-validation",
    "Predictions",
    "Nested cross-validation",
    "Comparison",
)


def _seedmap_page(folder: Path) -> Page:
    page, record = Page("Seed maps"), read_record(folder / RECORD)
    assert record is not None
    image_format = stored_format(record["details"].get("space", {}), folder.joinpath)
    mask = image_format.stored_space("mask", folder.joinpath)
    painter = mask.painter()
    page.section("Seed and mask")
    inputs.seed_figures(page, painter, mask.image_format, folder, record)
    inputs.mask_figure(page, painter, mask, None)
    inputs.quality_section(page, folder)
    page.methods = seedmap_methods.seed_maps(record)
    page.draw()
    return page


def run_page(steps: dict[str, tuple[Path, list[str]]]) -> Page:
    """`steps` holds each step's output and summary."""
    pages = {step: Page.load(out) for step, (out, _) in steps.items() if (out / CONTENTS).exists()}
    if "seedmap" in steps and "fit" not in pages:
        pages = {"seedmap": _seedmap_page(steps["seedmap"][0])} | pages
    whole = Page(next((pages[step].title for step in ("fit", *_FIRST) if step in pages), "Results"))
    lead = next((step for step in _FIRST if step in pages), None)
    for step in [lead] if lead else [step for step in _FIRST if step in steps] or steps:
        whole.summary += steps[step][1]
    for step, page in pages.items():
        if step != lead and page.summary:  # it opens that step's own part of the report
            page.sections[0]["blocks"].insert(0, {"kind": "text", "text": " ".join(page.summary)})
    for page in pages.values():
        titles = {section["title"] for section in whole.sections}
        whole.sections += [section for section in page.sections if section["title"] not in titles]
        whole.methods += [sentence for sentence in page.methods if sentence not in whole.methods]
        whole.files = page.files | whole.files
    whole.sections.sort(
        key=lambda s: _ORDER.index(s["title"]) if s["title"] in _ORDER else len(_ORDER)
    )
    return whole
