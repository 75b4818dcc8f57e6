"""The methods of a joint report, from its steps' statements, and the text files that hold them."""

from collections.abc import Mapping

from fsgl_cli.report.blocks import Block, Section, TextBlock
from fsgl_cli.report.methods.references import cited_in
from fsgl_cli.report.methods.short_methods import short_methods
from fsgl_cli.report.methods.statements import Statement, statement
from fsgl_cli.report.page import Page

_FIRST_IN_METHODS = ("seedmap", "evaluate")
_NEW_TOPICS = ("outer_loop", "blend", "error_removed", "permuted_refits", "direct_test")
_PARAGRAPH_OPENINGS = {"fit": "The final model was fitted to all the training subjects."}


def _by_topic(statements: list[Statement]) -> list[list[Statement]]:
    """Break one step's statements into paragraphs, where they turn to another topic."""
    paragraphs = [statements[:1]]
    for each in statements[1:]:
        if each.name in _NEW_TOPICS:
            paragraphs.append([])
        paragraphs[-1].append(each)
    return paragraphs


def _methods_paragraphs(pages: Mapping[str, Page]) -> list[list[Statement]]:
    """Return the paragraphs of each step, with only what the steps before it have not stated."""
    order = [step for step in _FIRST_IN_METHODS if step in pages]
    order += [step for step in pages if step not in _FIRST_IN_METHODS]
    paragraphs: list[list[Statement]] = []
    stated = set()
    for step in order:
        paragraph = [new for new in pages[step].statements if new.identity not in stated]
        if not paragraph:
            continue
        stated |= {new.identity for new in paragraph}
        if paragraphs:
            opening = _PARAGRAPH_OPENINGS.get(step, "")
            paragraph.insert(0, statement("paragraph_opening", "{opening}", opening=opening))
        paragraphs += _by_topic(paragraph)
    return paragraphs


def _as_text(paragraphs: list[list[Statement]]) -> tuple[list[str], list[str]]:
    """Return the text of each paragraph, and the references that they cite."""
    texts = [" ".join(each.text for each in paragraph).strip() for paragraph in paragraphs]
    return texts, cited_in(" ".join(texts))


def methods_file(paragraphs: list[list[Statement]]) -> bytes:
    """Return the paragraphs as a text file, with the references that they cite."""
    texts, references = _as_text(paragraphs)
    if references:
        texts = [*texts, "References", "\n".join(references)]
    return ("\n\n".join(texts) + "\n").encode()


def add_joint_methods(joint: Page, pages: Mapping[str, Page]) -> None:
    """Give the joint page the short methods, and all the steps' methods as a supplement."""
    in_full = _methods_paragraphs(pages)
    if not in_full:
        return
    joint.methods_paragraphs = short_methods({step: pages[step].short_methods for step in pages})
    texts, references = _as_text(in_full)
    blocks: list[Block] = [TextBlock(text) for text in (*texts, *references)]
    joint.sections.append(Section("Supplementary methods (methods_supplement.txt)", blocks))
    joint.for_the_paper["methods.txt"] = methods_file(joint.methods_paragraphs)
    joint.for_the_paper["methods_supplement.txt"] = methods_file(in_full)
