"""The report of `localize`."""

from dataclasses import dataclass

import numpy as np

from fsgl_cli.arrays import Array, selected
from fsgl_cli.errors import counted, in_prose
from fsgl_cli.figures import COLOURS, log_x, panels, rendered
from fsgl_cli.inference.localization.ensemble import Ensemble
from fsgl_cli.inference.localization.places import Places
from fsgl_cli.inference.localization.significance import Localization
from fsgl_cli.model.map_profile import MapCheck
from fsgl_cli.options.commands import Localize
from fsgl_cli.report.blocks import Role
from fsgl_cli.report.cautions import Caution
from fsgl_cli.report.methods import (
    design_methods,
    localization_methods,
    model_methods,
    short_statements,
)
from fsgl_cli.report.methods.record import MethodsRecord
from fsgl_cli.report.methods.statements import Statement, statement
from fsgl_cli.report.page import Page
from fsgl_cli.report.place_tables import PlaceTables
from fsgl_cli.report.results import FoundRegion, Regions, StabilityTest
from fsgl_cli.report.sections import association, regions
from fsgl_cli.report.sections.inputs import add_map_check_section
from fsgl_cli.report.sections.maps import (
    LEAST_PROBABILITY_SHOWN,
    add_how_to_read,
    add_layer_figures,
    add_map_figure,
    slice_weights,
    titled_layers,
)
from fsgl_cli.report.subjects import SubjectCounts
from fsgl_cli.spaces.base import Layer, Painter
from fsgl_cli.spaces.features import Features
from fsgl_cli.stored.searched_features import searched_files
from fsgl_cli.text import shown
from fsgl_cli.version import __version__

LEAST_SIZE_SHOWN = 0.01  # of a related cluster, as a share of the largest
MOST_SHOWN = 8  # rows of the tables of related clusters and of related groups


@dataclass(frozen=True)
class LocalizeFindings:
    """All that `localize` computed for its report."""

    record: MethodsRecord
    places: Places
    ensemble: Ensemble | None  # of the stability method
    tables: PlaceTables
    overlap: Array | None  # (features,): how many subjects have a lesion there
    map_checks: dict[str, MapCheck]
    warned: list[Caution]  # the cautions behind the warnings


def _held_fixed(findings: LocalizeFindings) -> tuple[str, ...]:
    """Return what was taken out of the maps and the outcome, apart from their overall means."""
    covariates = [covariate.name for covariate in findings.record.data.covariates]
    null = findings.ensemble.null if findings.ensemble else findings.places.test.null
    strata = [name for name in null.exchange.within if name not in covariates]
    return (*covariates, *(f"each {name}'s mean" for name in strata))


def _result(findings: LocalizeFindings) -> Regions:
    data = findings.record.data
    features = findings.record.features
    places = findings.places
    found = [
        FoundRegion(
            p=row.get("p"),
            is_related=row["related"] == "yes",
            name=row["composition"],
            of_class=row["level"] if features.levels else None,
            probability=row.get("probability"),
        )
        for row in findings.tables.regions.rows
    ]
    stability = None
    if places.stable is not None and findings.ensemble is not None:
        scheme = design_methods.permutation_scheme(findings.ensemble.null.exchange)
        stability = StabilityTest(float(places.stable.p.min()), len(places.stable.null), scheme)
    largest = max(findings.tables.related.rows, key=lambda row: row["n_voxels"], default=None)
    return Regions(
        outcome=data.kind.name,
        high_end=data.kind.high_end,
        subjects=SubjectCounts.in_training(data),
        held_fixed=_held_fixed(findings),
        words=features.words,
        level=places.level,
        association=association.result_of(places.test),
        n_searched=len(features),
        n_related=places.n_related,
        largest_related=largest["composition"] if largest else None,
        regions=tuple(found),
        n_features=int(selected(places.regions).sum()),
        extent=places.needed.extent if places.needed else None,
        stability=stability,
        cautions=tuple(findings.warned),
    )


def _colour_key(result: Regions) -> str:
    return f"Red is where higher values go with {result.high_end}, and blue where lower ones do."


def _add_place_figure(
    page: Page, painter: Painter, number: int, related: Layer, in_regions: Layer, result: Regions
) -> None:
    """Add one map's related places, with the outline of its regions on top."""
    features = result.words.features
    if related.values.any():
        caption = (
            f"Coloured {features} are related to {result.outcome} at a corrected p of "
            f"{result.level:g}, and the scale is t. {_colour_key(result)}"
        )
    else:
        caption = f"No single {result.words.feature} reached a corrected p of {result.level:g}."
    outline = None
    if in_regions.values.any():
        outline = in_regions
        needed = "" if result.stability else " that are needed, given the rest of the map"
        caption += f" Black marks the regions{needed}."
    picture = painter.picture([related], "signed", slice_weights(related, in_regions), outline)
    caption += f" {painter.describe([related], 'signed')}"
    page.figure(f"regions_{number}", picture, caption.strip(), Role.REGION_MAP)
    viewed = related if related.values.any() else in_regions
    page.viewer(f"regions_viewer_{number}", painter.viewer(viewed))


def _add_unthresholded_figure(
    page: Page, painter: Painter, number: int, t: Layer, result: Regions
) -> None:
    """Add the t map of a test that marked no place."""
    caption = (
        f"No place reached a corrected p of {result.level:g}, so this is the t of every "
        f"{result.words.feature}, without a threshold. Chance alone gives such a map its peaks, so "
        f"do not report them. {_colour_key(result)}"
    )
    add_map_figure(page, painter, f"association_{number}", t, "dense", caption, Role.REGION_MAP)


def _add_place_figures(
    page: Page, painter: Painter, findings: LocalizeFindings, result: Regions
) -> None:
    """Add a brain for each class and each kind of map, whether or not anything was found."""
    features = findings.record.features
    places = findings.places
    t = places.test.t
    related = titled_layers(
        f"Related to {result.outcome}", features, np.where(places.related, t, 0)
    )
    in_regions = titled_layers("Regions", features, places.regions * np.abs(places.evidence))
    unthresholded = titled_layers("Not significant", features, t)
    class_of_layer = [name for name in features.by_level(t) for _ in features.maps]
    for index, class_name in enumerate(class_of_layer):
        if class_name in places.test.untestable_levels:
            page.text(f"The class '{class_name}' could not be tested.", Role.REGION_MAP)
        elif related[index].values.any() or in_regions[index].values.any():
            _add_place_figure(page, painter, index + 1, related[index], in_regions[index], result)
        else:
            _add_unthresholded_figure(page, painter, index + 1, unthresholded[index], result)


def _add_region_table(page: Page, findings: LocalizeFindings, result: Regions) -> None:
    table = findings.tables.regions
    if not table.rows:
        page.text("No region was found, so regions.tsv has no rows and the map of regions is zero.")
        return
    headings = table.shown_headings
    if result.stability is None:
        del headings["peak_stability"]
        caption = (
            "The regions that are needed, given the rest of the map (regions.tsv). The probability "
            "is that an effect of this sign lies somewhere in the region."
        )
    else:
        n_permutations = result.stability.n_permutations
        caption = (
            f"Connected {result.words.features} of one sign (regions.tsv). With "
            f"{counted(n_permutations, 'permutation')}, no p can be below "
            f"{shown(1 / (1 + n_permutations))}."
        )
    page.table(table.rows, headings, f"{caption} {table.naming_caption}".strip(), Role.REGION_TABLE)


def _first_of(n_shown: int, n_rows: int) -> str:
    return f" The table shows {n_shown} of {n_rows:,}." if n_shown < n_rows else ""


def _add_related_tables(page: Page, findings: LocalizeFindings, result: Regions) -> None:
    related = findings.tables.related
    if related.rows:
        least_size = LEAST_SIZE_SHOWN * related.rows[0]["n_voxels"]
        rows = [row for row in related.rows if row["n_voxels"] >= least_size][:MOST_SHOWN]
        caption = (
            f"The largest clusters of related {result.words.features} (related_clusters.tsv)."
            f"{_first_of(len(rows), len(related.rows))} {related.naming_caption}"
        )
        page.table(rows, related.shown_headings, caption.strip(), Role.RELATED_TABLE)
    groups = findings.tables.groups
    if groups is None:
        return
    rows = [row for row in groups.rows if row["p"] <= result.level]
    if rows:
        caption = (
            f"The groups that are related to {result.outcome} somewhere within them (groups.tsv)."
            f"{_first_of(MOST_SHOWN, len(rows))}"
        )
        page.table(rows[:MOST_SHOWN], groups.shown_headings, caption, Role.RELATED_TABLE)


def _add_overlap_figures(page: Page, painter: Painter, features: Features, overlap: Array) -> None:
    caption = (
        f"How many subjects have a lesion in each {features.words.feature} (overlap). Where few "
        "have one, an effect is hard to find, and places that are lesioned together cannot be "
        "told apart."
    )
    for number, layer in enumerate(titled_layers("Lesion overlap", features, overlap), 1):
        add_map_figure(
            page, painter, f"overlap_{number}", layer, "count", caption, Role.OVERLAP_MAP
        )


def _add_meaning_section(page: Page, features: Features, result: Regions) -> None:
    words = result.words
    beyond = f", beyond {in_prose(result.held_fixed)}" if result.held_fixed else ""
    searched = "the whole mask"
    if features.levels:
        searched += " and all classes"
    if len(features.maps) > 1:
        searched += " and all maps"
    page.section("What this does and does not prove")
    page.text(
        "The error rate is for finding anything when there is nothing. If the images were "
        f"unrelated to {result.outcome}{beyond}, a study would show any region with a probability "
        f"of at most {result.level:g}, in {searched}, and so would it any related {words.feature}. "
        "Where there is a real effect, that does not bound the chance of a further region that "
        "only varies with it."
    )
    if result.stability is None:
        page.text(
            f"A related {words.feature} goes with {result.outcome} when it is taken by itself, "
            "perhaps only because it goes with another place. A needed region adds to what the "
            "rest of the map tells. Its probability, and whether the effect is focal or "
            "widespread, come from a model that was checked by simulation, and are not proved."
        )
    else:
        page.text(
            f"A region's p is not a p for each {words.feature}. It belongs to the region as a "
            f"whole, whose outline is an estimate: some {words.features} inside it may have no "
            "effect, and some outside it may have one."
        )
    page.text(
        f"Correlated neighbours cannot be told apart. Where {words.features} rise and fall "
        "together across subjects, as in smoothed maps, one network or one artery's territory, "
        "any of them can stand in for the others. A place that was not found may matter too."
    )
    if features.levels:
        page.text(regions.AGAINST_THE_REST)
    page.text(
        "A place shows an association, not a cause. Head motion, a site or anything else that "
        "shapes both the images and the outcome gives places too, unless it was allowed for.",
        Role.CAVEAT,
    )


def _add_mass_figure(page: Page, localization: Localization, level: float) -> None:
    """Add a figure of each candidate region's mass against the permutations' largest masses.

    Its axis is logarithmic, since a strong region can have a hundred times the mass of chance.
    """
    figure, (axes,) = panels(height=2.8)
    null = localization.null[localization.null > 0]
    bins = np.geomspace(null.min() / 1.1, null.max() * 1.1, 20).tolist()
    axes.hist(null, bins, color=COLOURS[7], label="Permuted: the largest")
    for label, members, colour in (
        ("Regions found", localization.p <= level, COLOURS[1]),
        ("Other candidates", (localization.p > level) & (localization.mass > 0), COLOURS[0]),
    ):
        if members.any():
            masses = np.unique(localization.mass[members])
            axes.vlines(masses, 0, 0.25, colour, label=label, transform=axes.get_xaxis_transform())
    axes.set(xlabel="Mass of a region", ylabel="Permutations")
    log_x(axes)
    figure.legend(loc="outside right upper", frameon=False)
    caption = "Each candidate's mass against the largest of each permutation (permutations.tsv)."
    page.figure("region_masses", rendered(figure), caption)


def _add_evidence_section(
    page: Page, painter: Painter, findings: LocalizeFindings, result: Regions
) -> None:
    """Add the map from which the regions were drawn, before any threshold."""
    features = findings.record.features
    places = findings.places
    stable = places.stable
    page.section("Evidence for regions")
    if stable is None:
        title = "Probability"
        focus = features.overlaid(places.evidence**2)
        values = np.where(np.abs(places.evidence) >= LEAST_PROBABILITY_SHOWN, places.evidence, 0)
        caption = (
            f"Each {result.words.feature}'s probability of being needed, given the rest of the "
            "map, with the sign of its effect. Probabilities under "
            f"{LEAST_PROBABILITY_SHOWN:g} are hidden."
        )
    else:
        title = "Stability"
        focus = features.overlaid(stable.stability * stable.mass)
        values = stable.stability
        caption = "The mean vote of the half-sample fits, from -1 to 1, before any threshold."
    if values.any():
        caption += " Chance alone gives such a map its peaks, so only regions count. "
        caption += _colour_key(result)
        layers = titled_layers(title, features, values)
        add_layer_figures(page, painter, "stability", layers, "signed", focus, caption)
    if stable is not None and stable.mass.any() and stable.null.any():
        _add_mass_figure(page, stable, result.level)


def _methods(findings: LocalizeFindings, result: Regions) -> list[Statement]:
    record = findings.record
    places = findings.places
    statements = [
        *model_methods.seedmap(record),
        statement(
            "localization",
            "Places associated with {outcome} were sought in {subjects} and {features} with fsgl "
            "{version}.",
            outcome=result.outcome,
            subjects=result.subjects.in_words(),
            features=model_methods.scaled_features(record),
            version=__version__,
        ),
        *model_methods.selection(record),
        *model_methods.image_format(record),
        *model_methods.harmonisation(record, "in all these subjects"),
    ]
    if result.held_fixed:
        statements.append(
            statement(
                "held_fixed",
                "The images and the outcome were both adjusted by least squares for {held_fixed}.",
                held_fixed=in_prose(result.held_fixed),
            )
        )
    statements += localization_methods.direct_test(record.data, places.test)
    statements += localization_methods.related_places(record, places.level)
    if places.stable is None:
        statements += localization_methods.needed_places(record)
    else:
        assert findings.ensemble is not None
        statements += localization_methods.stability(
            record, findings.ensemble, places.stable, places.level
        )
    statements += model_methods.atlas(findings.tables.regions.places.atlas, "Regions")
    # Both tests say what was permuted, which is usually the same.
    return list({each.identity: each for each in statements}.values())


def localize_page(findings: LocalizeFindings, options: Localize) -> Page:
    """Return the report of `localize`, whose result is `Regions`."""
    features = findings.record.features
    result = _result(findings)
    page = Page(f"Where the images bear on {options.outcome}", regions.summary(result), result)
    painter = features.union.painter(options.background)
    page.files |= searched_files(features, result.high_end, result.held_fixed)
    page.section("Regions")
    add_how_to_read(page, features)
    _add_place_figures(page, painter, findings, result)
    _add_region_table(page, findings, result)
    _add_related_tables(page, findings, result)
    if findings.overlap is not None:
        _add_overlap_figures(page, painter, features, findings.overlap)
    _add_meaning_section(page, features, result)
    _add_evidence_section(page, painter, findings, result)
    add_map_check_section(page, findings.map_checks, "Subjects' maps", "subjects'_maps")
    page.add_methods(_methods(findings, result))
    page.subjects = findings.record.sources.subjects
    page.short_methods = short_statements.localization(
        findings.record, result, findings.places.test
    )
    return page
