"""One report from the reports of a run's steps: the answers first, and the details folded away."""

from pathlib import Path
from typing import Any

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
QUESTIONS = ("Do the maps predict?", "How well?", "Where?", "What could be wrong?")
_PARAGRAPHS = {"fit": "The final model was fitted to all the training subjects."}
Block = dict[str, Any]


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


def _texts(lines: list[str]) -> list[Block]:
    return [{"kind": "text", "text": line} for line in lines]


def _taken(page: Page | None, topic: str) -> list[Block]:
    """The blocks that are marked for this topic, which leave their own sections."""
    found: list[Block] = []
    for section in page.sections if page else ():
        found += [block for block in section["blocks"] if block.get("topic") == topic]
        section["blocks"] = [block for block in section["blocks"] if block.get("topic") != topic]
    return found


def _answer(whole: Page, pages: dict[str, Page], lead: str) -> None:
    scored, regions = pages[lead], pages.get("localize")
    tested = pages.get("evaluate") if lead == "predict" else None
    sentence, *others = scored.summary
    maps = _taken(regions, "map")
    whole.leading = [*_taken(scored, "predictions")[:1], *maps[:1]]
    if not maps:  # a coefficient map would be taken for a finding
        whole.leading += _taken(scored, "null") or _taken(tested, "null")
    cautions = [line for line in others if line.startswith("Caution")]
    whole.summary = [sentence, *cautions]
    verdict = _taken(scored, "verdict")
    if tested:  # one question gets one answer
        verdict[0]["text"] += " This answer is the test set's."
        _taken(tested, "verdict")
        verdict += _texts([" ".join(["In cross-validation:", *tested.summary])])
    where = regions.summary if regions else ["This run did not look for regions (localize)."]
    checks = [block for page in (scored, tested, regions) for block in _taken(page, "doubt")]
    answers = (
        [*verdict, *_taken(scored, "test"), *_taken(tested, "test")],
        _taken(scored, "scores"),
        [*_texts(where), *maps[1:], *_taken(regions, "regions")],
        [{"kind": "warnings"}, *checks, *_taken(pages.get("fit"), "mask")],
    )
    whole.answers = [
        {"title": title, "blocks": blocks}
        for title, blocks in zip(QUESTIONS, answers, strict=True)
        if blocks
    ]


def _methods(pages: dict[str, Page]) -> list[str]:
    """A paragraph for each step, with only what the steps before it have not said."""
    lines: list[str] = []
    said: set[str] = set()
    for step in sorted(pages, key=lambda step: (step != "seedmap", step != "evaluate")):
        new = [line for line in pages[step].methods if line not in said]
        lines += [f"\n{_PARAGRAPHS.get(step, '')}"] * bool(lines and new) + new
        said |= {*new, *(line.replace(" in each outer fold", "") for line in new)}
    return lines


def run_page(steps: dict[str, tuple[Path, list[str]]]) -> tuple[Page, list[str]]:
    """`steps` holds each step's output and summary. Also returns the lines for the terminal."""
    pages = {step: Page.load(out) for step, (out, _) in steps.items() if (out / CONTENTS).exists()}
    if "seedmap" in steps and "fit" not in pages:
        pages = {"seedmap": _seedmap_page(steps["seedmap"][0])} | pages
    whole = Page(next((pages[step].title for step in ("fit", *_FIRST) if step in pages), "Results"))
    lead = next((step for step in _FIRST if step in pages), None)
    for step in [lead] if lead else [step for step in _FIRST if step in steps] or steps:
        whole.summary += steps[step][1]
    lines, told = list(whole.summary), {lead}
    if lead in ("predict", "evaluate") and pages[lead].brief:
        _answer(whole, pages, lead)
        lines += [pages["localize"].brief] if "localize" in pages else []
        told |= {"evaluate", "localize"}
    for step, page in pages.items():
        if step not in told and page.summary:  # it opens that step's own part of the report
            page.sections[0]["blocks"][:0] = _texts([" ".join(page.summary)])
        titles = {section["title"] for section in whole.sections}
        whole.sections += [s for s in page.sections if s["blocks"] and s["title"] not in titles]
        whole.files = page.files | whole.files
    whole.methods = _methods(pages)
    whole.sections.sort(
        key=lambda s: _ORDER.index(s["title"]) if s["title"] in _ORDER else len(_ORDER)
    )
    return whole, lines
