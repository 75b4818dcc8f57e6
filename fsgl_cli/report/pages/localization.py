"""The report of `localize`."""

from collections import Counter
from dataclasses import dataclass

import numpy as np

from fsgl_cli.arrays import selected
from fsgl_cli.errors import counted, in_prose, listing
from fsgl_cli.figures import COLOURS, log_x, panels, rendered
from fsgl_cli.inference.localization import regions
from fsgl_cli.inference.localization.ensemble import STRENGTHS, TOL, Ensemble
from fsgl_cli.inference.localization.significance import Localization
from fsgl_cli.model.map_profile import MapCheck
from fsgl_cli.options.commands import Localize
from fsgl_cli.report.map_tables import MapTable
from fsgl_cli.report.methods import design_methods, model_methods
from fsgl_cli.report.methods.record import MethodsRecord
from fsgl_cli.report.methods.seedmap_methods import seed_maps
from fsgl_cli.report.page import Page
from fsgl_cli.report.sections.headline import cohort
from fsgl_cli.report.sections.map_checks import map_check_section
from fsgl_cli.report.sections.maps import titled
from fsgl_cli.spaces.base import Painter
from fsgl_cli.text import shown
from fsgl_cli.version import __version__

AGAINST_THE_REST = (
    "Each class is compared with all the others together, so one place can appear for several, "
    "and a region for one class and none for another does not show that those two differ."
)

FEW_PERMUTATIONS = (
    "With this few permutations, a weak region may come or go with the random seed. Raise "
    "--permutations for a result that you will publish."
)


@dataclass(frozen=True)
class LocalizeFindings:
    done: MethodsRecord
    ensemble: Ensemble
    found: Localization
    table: MapTable
    map_checks: dict[str, MapCheck]


def _held_fixed(result: LocalizeFindings) -> str:
    """What was taken out of the images and the outcome; empty if only their means were."""
    names = [covariate.name for covariate in result.done.data.covariates]
    within = (
        f"each {name}'s mean" for name in result.ensemble.null.exchange.within if name not in names
    )
    return in_prose([*names, *within])


def _is_near_level(p: float, level: float, n_permutations: int) -> bool:
    """Within two of the standard errors that come from drawing the permutations."""
    return bool(abs(p - level) < 2 * np.sqrt(level * (1 - level) / n_permutations))


def _summary(result: LocalizeFindings, level: float) -> list[str]:
    data, features, found = result.done.data, result.done.features, result.found
    rows, fixed = result.table.rows, _held_fixed(result)
    opening = f"In {cohort(data)}" + f", allowing for {fixed}" * bool(fixed)
    test = (
        f"at a corrected p of {level:g} or less, from {counted(len(found.null), 'permutation')} "
        f"that {design_methods.exchanged(result.ensemble.null.exchange)}"
    )
    if not rows:
        return [
            f"{opening}, no region was found for {data.kind.name} {test}. The smallest p was "
            f"{shown(found.p.min())}.",
            "That is a result, but it does not show that the images are unrelated to "
            f"{data.kind.name}: an effect may be too weak or too widely spread for this sample.",
        ]
    inside = selected(found.mass >= min(row["mass"] for row in rows))
    size = features.words.count(int(inside.sum()))
    by_class = Counter(row["level"] for row in rows) if features.levels else {}
    each = listing(f"{count} for {level}" for level, count in sorted(by_class.items()))
    return [
        f"{opening}, {data.kind.name} was localised to {counted(len(rows), 'region')} ({size}) "
        f"{test}.",
        f"A region is positive where higher values go with {data.kind.high_end}.",
        *[f"There are {each}. {AGAINST_THE_REST}"] * bool(by_class),
        f"If the images were unrelated to {data.kind.name}, at most {100 * level:g}% of such "
        f"studies would find any region. A region's p is not a p for each of its "
        f"{features.words.features}, and its outline is an estimate.",
        *[FEW_PERMUTATIONS] * any(_is_near_level(row["p"], level, len(found.null)) for row in rows),
    ]


def _colours(result: LocalizeFindings) -> str:
    return f"Red is where higher values go with {result.done.data.kind.high_end}; blue, lower ones."


def _region_section(page: Page, painter: Painter, result: LocalizeFindings) -> None:
    features, found = result.done.features, result.found
    page.section("Regions")
    if not result.table.rows:
        page.text("No region was found, so regions.tsv has no rows and the map of regions is zero.")
        for level in result.ensemble.untestable_levels:
            page.text(f"The class '{level}' could not be tested, so its empty map is no evidence.")
        return
    inside = found.mass >= min(row["mass"] for row in result.table.rows)
    levels = [level for level in features.levels or ("",) for _ in features.maps]
    for number, layer in enumerate(titled("Regions", features, found.stability * inside), 1):
        if not layer.values.any():
            untested = levels[number - 1] in result.ensemble.untestable_levels
            page.text(f"{layer.title}: {'could not be tested' if untested else 'none was found'}.")
            continue
        caption = f"{layer.title}, shaded by stability. {_colours(result)} {painter.caption}"
        with page.about("map"):
            page.figure(f"regions_{number}", painter.picture([layer], "signed"), caption)
        page.viewer(f"regions_viewer_{number}", painter.viewer(layer))
    with page.about("regions"):
        page.table(
            result.table.rows,
            result.table.headings,
            f"Connected {features.words.features} of one sign (regions.tsv). With "
            f"{counted(len(found.null), 'permutation')}, no p can be below "
            f"{shown(1 / (1 + len(found.null)))}.",
        )


def _meaning_section(page: Page, result: LocalizeFindings, level: float) -> None:
    features, name = result.done.features, result.done.data.kind.name
    words, fixed = features.words, _held_fixed(result)
    over = ["classes"] * bool(features.levels) + ["maps"] * (len(features.maps) > 1)
    searched = " and all ".join(["the whole mask", *over])
    page.section("What this does and does not prove")
    page.text(
        "The error rate is for finding anything when there is nothing. If the images were "
        f"unrelated to {name}{f', beyond {fixed}' * bool(fixed)}, a study would show any region "
        f"with a probability of at most {level:g}, in {searched}. Where there is a real effect, "
        "that does not bound the chance of a further region that only varies with it."
    )
    page.text(
        f"A region's p is not a p for each {words.feature}. It belongs to the region as a whole, "
        f"whose outline is an estimate: some {words.features} inside it may have no effect, and "
        "some outside it may have one."
    )
    page.text(
        f"Correlated neighbours cannot be told apart. Where {words.features} rise and fall "
        "together across subjects, as in smoothed maps, one network or one artery's territory, "
        "any of them can stand in for the others. A place that was not found may matter too."
    )
    if features.levels:
        page.text(AGAINST_THE_REST)
    with page.about("doubt"):
        page.text(
            "A region shows an association, not a cause. Head motion, a site or anything else that "
            "shapes both the images and the outcome gives regions too, unless it was allowed for."
        )


def _evidence_section(page: Page, painter: Painter, result: LocalizeFindings, level: float) -> None:
    features, found = result.done.features, result.found
    page.section("Evidence for regions")
    if found.stability.any():
        page.figure(
            "stability",
            painter.picture(
                titled("Stability", features, found.stability),
                "signed",
                features.overlaid(found.stability * found.mass),
            ),
            "The mean vote of the half-sample fits, from -1 to 1, before any threshold. Chance "
            f"alone gives such a map its peaks, so only regions count. {_colours(result)}",
        )
    if found.mass.any() and found.null.any():
        _mass_figure(page, found, level)


def _mass_figure(page: Page, found: Localization, level: float) -> None:
    """A strong region can have a hundred times the mass that chance gives."""
    figure, (axes,) = panels(height=2.8)
    null = found.null[found.null > 0]
    bins = np.geomspace(null.min() / 1.1, null.max() * 1.1, 20).tolist()
    axes.hist(null, bins, color=COLOURS[7], label="Permuted: the largest")
    for label, chosen, colour in (
        ("Regions found", found.p <= level, COLOURS[1]),
        ("Other candidates", (found.p > level) & (found.mass > 0), COLOURS[0]),
    ):
        if chosen.any():
            masses, heights = np.unique(found.mass[chosen]), axes.get_xaxis_transform()
            axes.vlines(masses, 0, 0.25, colour, label=label, transform=heights)
    axes.set(xlabel="Mass of a region", ylabel="Permutations")
    log_x(axes)
    figure.legend(loc="outside right upper", frameon=False)
    caption = "Each candidate's mass against the largest of each permutation (permutations.tsv)."
    page.figure("region_masses", rendered(figure), caption)


def _methods(result: LocalizeFindings, level: float) -> list[str]:
    done, ensemble = result.done, result.ensemble
    data, features, fixed = done.data, done.features, _held_fixed(result)
    words, resampler = features.words, data.design.resampler(data.y)
    scaled = "standardised" if done.spec.preparation.standardize else "centred"
    pairs = listing((f"({m.alpha:g}, {m.gamma:g})" for m in ensemble.methods), model_methods.EVERY)
    drawn = f", keeping each {resampler.whole} whole" * bool(resampler.whole)
    drawn += f", within each {' and '.join(resampler.fixed)}" * bool(resampler.fixed)
    return [
        *(seed_maps(done.sources.seedmap) if done.sources.seedmap else ()),
        f"Regions associated with {data.kind.name} were sought in {cohort(data)} and "
        f"{words.count(len(features), scaled)} with fsgl {__version__}, by testing the stability "
        "of half-sample fits against permutations.",
        *model_methods.selection(done),
        *features.first.image_format.methods,
        *model_methods.harmonisation(done, "in all these subjects"),
        *[f"The images and the outcome were both adjusted by least squares for {fixed}."]
        * bool(fixed),
        f"Subjects were split into halves {counted(len(ensemble.halves), 'time')}, at random and "
        f"without regard to the outcome{drawn}.",
        f"In each half, {data.kind.words.as_numbers} was standardised and fitted by least squares "
        f"with {model_methods.penalty(done)}, at (alpha, gamma) = {pairs} and a lambda of "
        f"{min(STRENGTHS):g} to {max(STRENGTHS):g} times the root of the half's size, to a "
        f"relative duality gap of {TOL:g}.",
        *model_methods.groups(done),
        "A map's typical height was its sum of squares over its sum of absolute values.",
        f"Each fit gave each {words.feature} a vote from -1 to 1, in proportion to its coefficient "
        f"up to {regions.FULL_VOTE:g} times the fit's typical height, and stability was the mean "
        "vote.",
        f"Candidate regions were connected {words.features} of one sign whose squared stability "
        f"reached {regions.MAP_CUT:g} times its typical height over the map, and "
        f"{regions.OWN_CUT:g} times that over their own cluster.",
        f"A region's mass summed the squared stability of its {words.features}, each weighted by "
        "its correlation with the outcome (zero if of the other sign) plus "
        f"{regions.CREDIT:g} over the root of the number of subjects.",
        f"The whole procedure was repeated on {counted(len(result.found.null), 'permutation')}, "
        "and each mass was compared with the largest of each permutation"
        f"{', over all classes' * bool(features.levels)}, at a family-wise level of {level:g}.",
        design_methods.permutation(data, ensemble.null),
        *design_methods.stopping(result.found.rule, result.found.has_ended_early),
    ]


def localize_page(result: LocalizeFindings, options: Localize) -> Page:
    level = options.level
    page = Page(f"Where the images bear on {options.outcome}", _summary(result, level))
    n_found = len(result.table.rows)
    found = counted(n_found, "region") if n_found else "No region"
    page.brief = (
        f"{found} reached a corrected p of {level:g}{', in a separate test' * bool(n_found)}."
    )
    painter = result.done.features.union.painter(options.background)
    _region_section(page, painter, result)
    _meaning_section(page, result, level)
    _evidence_section(page, painter, result, level)
    map_check_section(page, result.map_checks, "Subjects' maps")
    page.methods = _methods(result, level) + model_methods.atlas(options, "Regions")
    return page
