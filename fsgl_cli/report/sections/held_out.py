"""A test set's cautions and methods, alike for `predict` and `compare`."""

from collections.abc import Sequence

from fsgl_cli.errors import listing
from fsgl_cli.inference.held_out import HeldOut
from fsgl_cli.report.methods import design_methods
from fsgl_cli.report.sections.headline import caution, percent

LEAST_KEPT = 0.5  # of the images' gain, once the test set's own level is set aside


def cautions(found: HeldOut, more: Sequence[str] = ()) -> list[str]:
    clauses, left, removed = [], found.within["relative_loss"], found.headline.error_removed
    seems_to_help = found.headline.interval is not None and found.headline.interval[0] > 0
    if seems_to_help and removed and left and 1 - left < LEAST_KEPT * removed:
        clauses.append(
            "most of that gain only reflects that the test set as a whole differs from the "
            "training set, and given its own level and slopes the maps removed "
            f"{percent(1 - left)}%"
        )
    elif (
        removed is not None
        and removed <= 0
        and found.intervals.get("within_relative_loss", (1, 1))[1] < 1
    ):
        clauses.append(
            "the predictions are shifted, as by another scanner, and given the test set's own "
            f"level the maps removed {percent(1 - left)}%"
        )
    counts = {row["observed"]: sum(list(row.values())[1:]) for row in found.confusion}
    if absent := [level for level, count in counts.items() if not count]:
        clauses.append(
            f"no test subject is of the class {listing(absent)}, so the AUC is a mean over "
            "the others"
        )
    return caution(found.scoring, found.headline, [*clauses, *more])


def p_heading(found: HeldOut | None) -> str:
    """Permutations within sets test another correlation than the pooled one, even in its sign."""
    sets = found.tested.exchange.within if found and found.tested else ()
    return f"p of r within each {' and '.join(sets)}" if sets else "p"


def how_scored(found: HeldOut, n_draws: int) -> list[str]:
    """For the methods paragraph."""
    sentences = design_methods.headline(found.scoring)
    if found.intervals:
        how = design_methods.jackknife(found.scoring)
        sentences.append(f"The 95% interval of the error removed came from {how}.")
        sentences += design_methods.intervals(found.resampler, n_draws)
    if tested := found.tested:
        how = f"permutations that {design_methods.exchanged(tested.exchange)}"
        if tested.flipped:
            how = f"random changes of the sign of its part within each {tested.flipped}"
        sentences.append(f"The two-sided p value of the correlation came from {how}.")
    elif found.scores.get("partial_p") is not None:
        sentences.append(
            "The two-sided p value is that of the prediction's slope given the covariates, with "
            "the HC3 standard error."
        )
    return sentences
