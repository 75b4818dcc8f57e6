"""A test set's result in words, with the reading that holds for its design first."""

from fsgl_cli.errors import listing
from fsgl_cli.inference.held_out import HeldOut
from fsgl_cli.model.outcomes import OutcomeKind
from fsgl_cli.report import methods
from fsgl_cli.report.scores import (
    capitalised,
    change,
    pooled_over_sites,
    what_images_add,
    within_sites,
)
from fsgl_cli.text import shown

LEAST_KEPT = 0.5  # of the images' gain, once the test set's own level is set aside


def images_gain(kind: OutcomeKind, found: HeldOut, adjusted: bool) -> list[str]:
    """Sentences, of which the first can follow 'In 30 subjects, '."""
    within, interval = found.within, found.intervals.get("within_relative_loss")
    if within["column"]:
        first, second = within_sites(kind, within, interval, adjusted)
        pooled = pooled_over_sites(kind, found.scores, found.without_images, within["column"])
        return [first, capitalised(second), pooled]
    relative, own = found.relative_loss, found.intervals.get("relative_loss")
    added = what_images_add(kind, found.scores, found.without_images, relative, own, adjusted)
    left, seems_to_help = within["relative_loss"], own is not None and own[1] < 1
    if seems_to_help and relative and left and 1 - left < LEAST_KEPT * (1 - relative):
        refitted = "level and covariate slopes" if adjusted else "level"
        added += (
            " Most of that gain only reflects that the test set as a whole differs from the "
            f"training set. Given its own {refitted}, the images made the loss {change(left)}."
        )
    return [added]


def _tested_within(found: HeldOut) -> str:
    sets = found.tested.exchange.within if found.tested else ()
    return f" within each {' and '.join(sets)}" * bool(sets)


def p_heading(found: HeldOut | None) -> str:
    """Permutations within sets test another correlation than the pooled one, even in its sign."""
    return f"p of r{where}" if found and (where := _tested_within(found)) else "p"


def caveats(found: HeldOut) -> list[str]:
    lines, scores = [], found.scores
    if found.tested:
        lines.append(
            f"The correlation{_tested_within(found)} has p = {shown(scores['p'])}, from "
            f"{_how(found)}."
        )
    elif scores.get("partial_p") is not None:
        lines.append(
            f"Given the covariates, the correlation has p = {shown(scores['partial_p'])}. Report "
            "that one (partial_p): the plain p does not allow for them."
        )
    counts = {row["observed"]: sum(list(row.values())[1:]) for row in found.confusion}
    if absent := [level for level, count in counts.items() if not count]:
        lines.append(
            f"No test subject is of the class {listing(absent)}. The model could still choose it, "
            "and balanced accuracy and AUC are means over the other classes."
        )
    if found.resampler.fixed and found.intervals:
        lines.append(
            f"There are too few sets of {found.resampler.fixed[0]} to resample, so the intervals "
            "hold for these sets only."
        )
    return lines


def _how(found: HeldOut) -> str:
    assert found.tested is not None
    if found.tested.flipped:
        return f"random changes of the sign of its part within each {found.tested.flipped}"
    return f"permutations that {methods.exchanged(found.tested.exchange)}"


def how_scored(found: HeldOut, adjusted: bool, n_draws: int) -> list[str]:
    """For the methods paragraph."""
    sentences = methods.intervals(found.resampler, n_draws) if found.intervals else []
    if found.within["column"]:
        sentences.append(methods.within(adjusted, found.within["column"]))
    if found.tested:
        sentences.append(f"The p value of a test correlation came from {_how(found)}.")
    return sentences
