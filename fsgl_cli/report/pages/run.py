"""The joint report of a run: the answers first, and the steps' details folded away.

It is built from the steps' typed results, the roles of their blocks, the topics of their sections
and the identities of their methods statements. It never looks into a step's sentences.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

from fsgl_cli.io.tables.writing import table_bytes
from fsgl_cli.report.blocks import Block, Role, Section, TextBlock, Topic, WarningsBlock
from fsgl_cli.report.cautions import Caution, caution_sentences
from fsgl_cli.report.methods import short_statements
from fsgl_cli.report.methods.seedmap_methods import seed_maps
from fsgl_cli.report.methods.statements import quoted
from fsgl_cli.report.page import CONTENTS, Page
from fsgl_cli.report.results import FinalModel, Performance, Regions
from fsgl_cli.report.sections import final_model, headline, inputs, regions
from fsgl_cli.report.sections.joint_methods import add_joint_methods
from fsgl_cli.report.sections.scores import score_rows
from fsgl_cli.report.sections.training import with_training_marked
from fsgl_cli.report.table1 import reading_errors, table1, table1_block
from fsgl_cli.spaces.formats import stored_format
from fsgl_cli.stored.results import RECORD, read_record

# The first of these that ran leads the report, so that honest scores come before optimistic ones.
_LEADING_STEPS = (
    "predict",
    "evaluate",
    "compare",
    "localize",
    "fit",
    "simulate",
    "compare-results",
)
# The first of these describes the training subjects. Only `evaluate` knows the columns of --by.
_DESCRIBING_STEPS = ("evaluate", "fit", "compare", "localize")


@dataclass
class _Steps:
    """The steps' pages, and a note of what the answers have used, which the details leave out."""

    pages: Mapping[str, Page]
    cautions: Sequence[Caution]  # that were found before any step ran
    summarised: set[str] = field(default_factory=set)
    moved: set[tuple[str, Role]] = field(default_factory=set)
    has_answers: bool = False  # from subjects who were held out of all tuning

    def performance(self, step: str) -> Performance | None:
        """Return a step's score, or None if it did not run or had nothing to score."""
        result = self.pages[step].result if step in self.pages else None
        if not isinstance(result, Performance):
            return None
        return result.with_cautions(self.cautions if step == "evaluate" else self._of_training())

    def _of_training(self) -> Sequence[Caution]:
        """Return the cautions about the training subjects, which every later result inherits."""
        cross_validated = self.performance("evaluate")
        return cross_validated.cautions if cross_validated else self.cautions

    def regions(self) -> Regions | None:
        """Return the result of `localize`, or None if it did not run."""
        result = self.pages["localize"].result if "localize" in self.pages else None
        return result.with_cautions(self._of_training()) if isinstance(result, Regions) else None

    def move(self, role: Role, *steps: str) -> list[Block]:
        """Return the blocks with this role from those of `steps` that ran, and note the move."""
        blocks: list[Block] = []
        for step in steps:
            if step in self.pages:
                self.moved.add((step, role))
                blocks += [block for block in self.pages[step].blocks if block.role is role]
        return blocks

    def remaining_sections(self, step: str) -> list[Section]:
        """Return a step's sections without the moved blocks, and without any that are left empty.

        The step's summary opens them, unless the report has given it already.
        """
        page = self.pages[step]
        sections = []
        for section in page.sections:
            blocks = [block for block in section.blocks if (step, block.role) not in self.moved]
            sections.append(replace(section, blocks=blocks))
        summary = page.summary
        if isinstance(page.result, FinalModel) and self.has_answers:
            summary = final_model.summary(page.result)  # without its optimistic tuning error
        if summary and step not in self.summarised:
            sections[0].blocks.insert(0, TextBlock(" ".join(summary)))
        return [section for section in sections if section.blocks]


def _verdict_blocks(steps: _Steps, score: Performance, scored_steps: list[str]) -> list[Block]:
    """Return the answer to "do the maps predict?".

    One question gets one answer. So a test set gives the verdict, and cross-validation beside it
    gives only its numbers.
    """
    steps.move(Role.VERDICT, *scored_steps)
    verdict = headline.verdict_text(score)
    cross_validated = steps.performance("evaluate")
    blocks: list[Block]
    if score.is_test_set and cross_validated:
        blocks = [
            TextBlock(f"{verdict} This answer is the test set's."),
            TextBlock(" ".join(["In cross-validation:", *headline.summary(cross_validated)])),
        ]
    else:
        blocks = [TextBlock(verdict)]
    return blocks + steps.move(Role.PERMUTATION_TEST, *scored_steps)


def _how_well_blocks(steps: _Steps, lead: str) -> list[Block]:
    """Return the answer to "how well?": the scores, and then what a blend owes to its parts."""
    blocks = steps.move(Role.SCORES, lead)
    model = steps.pages["fit"].result if "fit" in steps.pages else None
    other_models: list[Block] = []
    if isinstance(model, FinalModel):
        other_models += [TextBlock(text) for text in final_model.blend_sentences(model)]
    other_models += steps.move(Role.OTHER_MODELS, "evaluate")
    if lead == "predict":  # the test set's tables stay together
        return blocks + other_models
    return [*blocks[:1], *other_models, *blocks[1:]]


def _where_blocks(steps: _Steps) -> list[Block]:
    """Return the answer to "where?": the places that were tested, and then the sparse fit's map."""
    result = steps.regions()
    blocks: list[Block]
    if result is None:
        blocks = [TextBlock("This run did not look for regions (localize).")]
    else:
        blocks = [TextBlock(line) for line in regions.summary(result)]
    blocks += steps.move(Role.HOW_TO_READ, "localize", "fit", "predict")[:1]
    for role in (Role.REGION_MAP, Role.REGION_TABLE, Role.RELATED_TABLE, Role.OVERLAP_MAP):
        blocks += steps.move(role, "localize")
    return blocks + steps.move(Role.SPARSE_MAP, "fit")


def _add_answers(joint: Page, steps: _Steps, lead: str, score: Performance) -> None:
    """Give the joint page its headline, its leading figures and its four answers."""
    scored_steps = ["predict", "evaluate"] if lead == "predict" else ["evaluate"]
    steps.summarised.update(scored_steps, ["localize"])
    joint.summary = [
        " ".join([headline.result_sentence(score), *headline.absolute_error_sentences(score)]),
        *caution_sentences(score.cautions),
    ]

    steps.has_answers = True
    steps.move(Role.PREDICTIONS, "fit")  # the tuning folds would give each score a second value

    joint.leading = steps.move(Role.PREDICTIONS, lead)
    localized = steps.regions()
    if localized is not None and localized.has_places:
        joint.leading += steps.move(Role.REGION_MAP, "localize")[:1]  # "Where?" has them all
    elif lead == "evaluate":  # any other map would be taken for a finding
        joint.leading += steps.move(Role.NULL_DISTRIBUTION, "evaluate")

    caveats = steps.move(Role.CAVEAT, *scored_steps, "localize") + steps.move(Role.MASK, "fit")
    joint.answers = [
        Section("Do the maps predict?", _verdict_blocks(steps, score, scored_steps)),
        Section("How well?", _how_well_blocks(steps, lead)),
        Section("Where?", _where_blocks(steps)),
        Section("What could be wrong?", [WarningsBlock(), *caveats]),
    ]


def _details(steps: _Steps) -> list[Section]:
    """Return the first section on each topic, and then all the sections that have no topic."""
    by_topic: dict[Topic, Section] = {}
    others = []
    for step in steps.pages:
        for section in steps.remaining_sections(step):
            if section.topic is None:
                others.append(section)
            else:
                by_topic.setdefault(section.topic, section)
    return [by_topic[topic] for topic in Topic if topic in by_topic] + others


def _add_tables(joint: Page, steps: _Steps) -> None:
    """Give the joint page table1.tsv, which it shows, and the leading result's scores.tsv."""
    scored = [steps.performance(step) for step in ("predict", "evaluate")]
    leading = next((each for each in scored if each and each.estimates), None)
    if leading:
        joint.for_the_paper["scores.tsv"] = table_bytes(score_rows(leading))

    subjects = {step: page.subjects for step, page in steps.pages.items() if page.subjects}
    training = next((subjects[step] for step in _DESCRIBING_STEPS if step in subjects), None)
    if training or "predict" in subjects:
        test = subjects.get("predict")
        rows = table1(training, test)
        joint.for_the_paper["table1.tsv"] = table_bytes(rows)
        section = Section("Who was studied?", [table1_block(rows, reading_errors(training, test))])
        (joint.answers or joint.sections).append(section)


def joint_page(
    pages: Mapping[str, Page], cautions: Sequence[Caution] = ()
) -> tuple[Page, list[str]]:
    """Join the pages of a run's steps, given by the steps' names in the order in which they ran.

    `cautions` hold for all the steps. Return the joint page and the lines for the terminal. The
    steps' pages are not changed, apart from drawing their figures.
    """
    joint = Page("Results")
    steps = _Steps(with_training_marked(pages), cautions)
    lines: list[str] = []
    candidates = [step for step in _LEADING_STEPS if step in pages]
    if "predict" in pages and "evaluate" in pages and steps.performance("predict") is None:
        candidates.remove("predict")  # it has too few subjects to say whether the maps predict
    lead = candidates[0] if candidates else None
    if lead is not None:
        joint.title = pages["fit" if "fit" in pages else lead].title
        joint.summary = list(pages[lead].summary)
        lines = list(pages[lead].summary)
        steps.summarised.add(lead)
        score = steps.performance(lead)
        if score is not None and score.verdict is not None:
            _add_answers(joint, steps, lead, score)
            lines = headline.summary(score)
            cross_validated = steps.performance("evaluate")
            if score.is_test_set and cross_validated:
                lines += headline.blend_in_cross_validation(cross_validated)
            localized = steps.regions()
            if localized is not None:
                where = [
                    regions.short_sentence(localized),
                    *regions.caution_beside(localized, score.cautions),
                ]
                lines += where
                joint.summary += where
        if "compare-results" in pages and lead != "compare-results":
            lines += pages["compare-results"].summary
            joint.summary += pages["compare-results"].summary
            steps.summarised.add("compare-results")
    joint.sections = _details(steps)
    _add_tables(joint, steps)
    add_joint_methods(joint, pages)
    for page in pages.values():
        page.draw()
        joint.files = page.files | joint.files  # of two files with one name, the first stays
    return joint, lines


def _seedmap_page(folder: Path) -> Page:
    """Return a page for `seedmap`, which has no report of its own."""
    record = read_record(folder / RECORD)
    assert record is not None
    image_format = stored_format(record["details"].get("space", {}), folder.joinpath)
    mask = image_format.stored_space("mask", folder.joinpath)
    painter = mask.painter()
    page = Page("Seed maps")
    page.section("Seed and mask")
    inputs.add_seed_figures(page, painter, mask.image_format, folder, record)
    inputs.add_mask_figure(page, painter, mask, None)
    inputs.add_quality_section(page, folder)
    page.add_methods(quoted("seed_maps", seed_maps(record)))
    page.short_methods = [short_statements.seed_maps(record)]
    return page


def performances(
    folders: Mapping[str, Path], cautions: Sequence[Caution]
) -> dict[str, Performance]:
    """Return the scores of `evaluate` and `predict`, with the cautions of the joint report."""
    scored = [step for step in ("evaluate", "predict") if step in folders]
    pages = {s: Page.load(folders[s]) for s in scored if (folders[s] / CONTENTS).exists()}
    steps = _Steps(pages, cautions)
    return {step: score for step in pages if (score := steps.performance(step))}


def run_page(
    steps: dict[str, tuple[Path, list[str]]], cautions: Sequence[Caution]
) -> tuple[Page, list[str]]:
    """Read the steps' pages from their folders and join them.

    `steps` holds each step's output and summary. Return the joint page and the lines for the
    terminal.
    """
    pages = {step: Page.load(out) for step, (out, _) in steps.items() if (out / CONTENTS).exists()}
    if "seedmap" in steps and "fit" not in pages:  # the page of `fit` shows the seed maps itself
        seedmap_folder, _ = steps["seedmap"]
        pages = {"seedmap": _seedmap_page(seedmap_folder)} | pages
    joint, lines = joint_page(pages, cautions)
    if not any(step in pages for step in _LEADING_STEPS):
        for _, summary in steps.values():
            lines += summary
        joint.summary = list(lines)
    return joint, lines
