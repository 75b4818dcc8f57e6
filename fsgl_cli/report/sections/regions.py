"""The sentences that say where the maps bear on the outcome. All are written from `Regions`."""

import math
from collections import Counter
from collections.abc import Sequence

from fsgl_cli.errors import counted, in_prose, listing
from fsgl_cli.report.cautions import Caution, in_words
from fsgl_cli.report.results import FoundRegion, Regions, StabilityTest
from fsgl_cli.report.sections.association import p_and_permutations
from fsgl_cli.text import shown

AGAINST_THE_REST = (
    "Each class is compared with all the others together, so one place can appear for several, "
    "and a region for one class and none for another does not show that those two differ."
)
FEW_PERMUTATIONS = (
    "With this few permutations, a weak region may come or go with the random seed. Raise "
    "--permutations for a result that you will publish."
)
TENTATIVE = 0.8  # a region's probability, up to which a diffuse effect often mimics it
WIDE_SHARE = 0.1  # of the features, which must be related before an effect is said to be widespread


def _opening(result: Regions) -> str:
    """Return a phrase such as 'In 80 subjects, allowing for age'."""
    opening = f"In {result.subjects.in_words()}"
    if result.held_fixed:
        opening += f", allowing for {in_prose(result.held_fixed)}"
    return opening


def _is_or_are(number: int) -> str:
    return "is" if number == 1 else "are"


def _related_clause(result: Regions) -> str:
    """Return how many features are related to the outcome, each taken by itself."""
    if not result.n_related:
        return f"no single {result.words.feature} is related to it clearly enough to be marked"
    return f"{result.words.count(result.n_related)} {_is_or_are(result.n_related)} related to it"


def _is_tentative(region: FoundRegion) -> bool:
    return region.probability is not None and region.probability <= TENTATIVE


def _needed_clause(result: Regions) -> str:
    n_regions = len(result.regions)
    if not n_regions:
        return "no one region is clearly needed, given the rest of the map"
    regions = counted(n_regions, "region")
    if all(_is_tentative(region) for region in result.regions):
        return f"{regions} may be needed, given the rest of the map"
    return f"{regions} {_is_or_are(n_regions)} needed, given the rest of the map"


def _extent_clause(result: Regions) -> str:
    """Return the one statement of whether the effect is focal or widespread.

    The model's diffuse term also takes up a focal effect that is weak. So it is only said to be
    widespread outright if many features are related.
    """
    is_wide = result.n_related >= WIDE_SHARE * result.n_searched
    if result.extent == "focal":
        extent = "is focal"
    elif result.extent == "both":
        extent = "is partly focal and partly widespread"
        if not is_wide:
            extent = "has a focal part, and may have a widespread one"
    else:
        extent = "is widespread" if is_wide else "is either widespread or too weak to place"
    return (
        f"the link between the maps and {result.outcome} {extent}: "
        f"{_related_clause(result)}, and {_needed_clause(result)}"
    )


def _class_sentences(result: Regions) -> list[str]:
    by_class = Counter(region.of_class for region in result.regions if region.of_class is not None)
    if not by_class:
        return []
    counts = listing(f"{count} for {name}" for name, count in sorted(by_class.items()))
    return [f"There are {counts}. {AGAINST_THE_REST}"]


def _regions_are(numbers: list[int]) -> str:
    if len(numbers) == 1:
        return f"Region {numbers[0]} is"
    return f"Regions {in_prose([str(number) for number in numbers])} are"


def _unrelated_region_sentences(result: Regions) -> list[str]:
    """Return a sentence on the regions that help only together with other places, if any."""
    numbers = [k for k, region in enumerate(result.regions, 1) if not region.is_related]
    if not numbers:
        return []
    return [
        f"{_regions_are(numbers)} needed, but no single {result.words.feature} there is related to "
        f"{result.outcome} in that direction. Such a region may have a weak effect, or may only "
        "cancel noise that it shares with other places."
    ]


def _tentative_region_sentences(result: Regions) -> list[str]:
    """Return a sentence on the regions whose probability is low, if there are any."""
    numbers = [k for k, region in enumerate(result.regions, 1) if _is_tentative(region)]
    if not numbers:
        return []
    return [
        f"{_regions_are(numbers)} tentative, with a probability of {TENTATIVE:g} or less. A "
        "diffuse effect can give such a region, and another --random-seed may not find it."
    ]


def _nothing_is_no_proof(result: Regions) -> str:
    return (
        f"That is a result, but it does not show that the images are unrelated to "
        f"{result.outcome}: an effect may be too weak or too widely spread for this sample."
    )


def _patch_summary(result: Regions) -> list[str]:
    test = p_and_permutations(result.association)
    if result.extent == "none":
        return [
            f"{_opening(result)}, no place was found for {result.outcome}, because the direct "
            f"test found no association ({test}).",
            _nothing_is_no_proof(result),
        ]
    lines = [f"{_opening(result)}, {_extent_clause(result)}."]
    if result.regions and result.regions[0].name:
        which = "The region" if len(result.regions) == 1 else "The first region"
        lines.append(f"{which} lies in: {result.regions[0].name}.")
    are_regions_enough = bool(result.regions) and result.extent == "focal"
    if result.largest_related and not are_regions_enough:
        lines.append(f"The largest related cluster lies in: {result.largest_related}.")
    lines.append(f"The direct test of association gave {test}.")
    lines += _tentative_region_sentences(result)
    return lines + _unrelated_region_sentences(result) + _class_sentences(result)


def _has_borderline_region(result: Regions, test: StabilityTest) -> bool:
    """Return whether a region's p is within two Monte Carlo standard errors of the level."""
    margin = 2 * math.sqrt(result.level * (1 - result.level) / test.n_permutations)
    p_values = [region.p for region in result.regions if region.p is not None]
    return any(abs(p - result.level) < margin for p in p_values)


def _stability_summary(result: Regions, test: StabilityTest) -> list[str]:
    outcome = result.outcome
    threshold = (
        f"at a corrected p of {result.level:g} or less, from "
        f"{counted(test.n_permutations, 'permutation')} that "
        f"{test.permutation_scheme}"
    )
    related = []
    if result.n_related:
        related = [
            f"In the direct test, {result.words.count(result.n_related)} "
            f"{_is_or_are(result.n_related)} related to {outcome}."
        ]
    if not result.regions:
        return [
            f"{_opening(result)}, no region was found for {outcome} {threshold}. The smallest p "
            f"was {shown(test.p)}.",
            *(related or [_nothing_is_no_proof(result)]),
        ]
    lines = [
        f"{_opening(result)}, {outcome} was localised to {counted(len(result.regions), 'region')} "
        f"({result.words.count(result.n_features)}) {threshold}.",
        f"A region is positive where higher values go with {result.high_end}.",
        *_class_sentences(result),
        f"If the images were unrelated to {outcome}, at most {100 * result.level:g}% of such "
        "studies would find any region. A region's p is not a p for each of its "
        f"{result.words.features}, and its outline is an estimate.",
        *related,
    ]
    if _has_borderline_region(result, test):
        lines.append(FEW_PERMUTATIONS)
    return lines


def _caution_sentences(result: Regions) -> list[str]:
    """Return the cautions, unless nothing was found that they could undermine."""
    if not result.cautions or not (result.has_places or result.association.p <= result.level):
        return []
    return [f"Caution: {in_words(result.cautions)}. That holds for the places too."]


def summary(result: Regions) -> list[str]:
    """Return the lines that `localize` prints."""
    if result.stability is None:
        return _patch_summary(result) + _caution_sentences(result)
    return _stability_summary(result, result.stability) + _caution_sentences(result)


def caution_beside(result: Regions, of_score: Sequence[Caution]) -> list[str]:
    """Return the cautions of the places, for a headline that has given those of the score."""
    if not result.has_places or not result.cautions:
        return []
    if set(result.cautions) <= set(of_score):
        return ["The caution holds for these places too."]
    return _caution_sentences(result)


def short_sentence(result: Regions) -> str:
    """Return the finding in one sentence, to follow a score that was tested separately."""
    if result.stability is not None:
        reached = f"reached a corrected p of {result.level:g}"
        if not result.regions:
            return f"No region {reached}."
        return f"{counted(len(result.regions), 'region')} {reached}, in a separate test."
    if result.extent == "none":
        return f"No place in the maps was found to be related to {result.outcome}."
    clause = _extent_clause(result)
    return f"{clause[0].upper()}{clause[1:]}."
