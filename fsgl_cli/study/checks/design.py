"""Checks of the study design: its sites, its covariates and the permutations that it allows."""

import math
import shlex

from fsgl_cli.defaults import USUAL_LEVEL
from fsgl_cli.design.folds import Split
from fsgl_cli.design.grouping import NOTABLE_SHARE
from fsgl_cli.errors import DataError, counted, listing
from fsgl_cli.inference.nonlinearity import LinearityTest
from fsgl_cli.inference.null import PermutationNull
from fsgl_cli.io.tables.cells import name_key
from fsgl_cli.model.dataset import Phenotypes
from fsgl_cli.model.preparation.combat import learnable_sites
from fsgl_cli.notices import notify
from fsgl_cli.report.cautions import RecognisableSets, UnmodelledCovariates

ABSORBED_SHARE = 0.25  # of the change within people
CONFOUNDED_SHARE = 0.5  # of the outcome's variance that lies between sites


def warn_of_confounded_sites(data: Phenotypes) -> None:
    """Warn if the sites that are harmonised explain most of the outcome's variance."""
    sites = data.design.take(data.rows).harmonized
    if sites is None:
        return
    kind = data.kind
    if kind.map_levels:
        names = [f"'{level}' against the rest" for level in kind.map_levels]
    else:
        names = ["the outcome"]
    for name, y in zip(names, kind.quantities(data.y[data.rows]), strict=True):
        share = sites.share_between(y)
        if share > CONFOUNDED_SHARE:
            notify(
                f"'{sites.name}' and '{kind.name}' are nearly confounded: sites explain "
                f"{share:.0%} of the variance of {name}. Harmonising removes much of any real "
                "effect with the sites' own, and no analysis of these subjects can tell the two "
                "apart. Analyse the sites that have a range of outcomes, and state this limit in "
                "your paper."
            )


def warn_of_mixed_sites(data: Phenotypes) -> None:
    """Warn of sets, such as sites, that differ in the outcome and are mixed across the folds.

    A model could predict the outcome by recognising the set from the maps.
    """
    design = data.design.take(data.rows)
    if design.roles.within_person:
        return
    handled = [*data.covariates, *design.kept_whole, design.given_folds]
    handled_names = {name_key(column.name) for column in handled if column}
    residuals = data.kind.quantities(data.kind.strata(data.covariates, data.y, data.rows))
    for sets in design.columns.values():
        if name_key(sets.name) in handled_names:
            continue
        if sets.share_between(residuals) > NOTABLE_SHARE:
            notify(
                f"'{data.kind.name}' differs between the sets of '{sets.name}', and folds mix "
                f"them, so a model can learn to recognise the set. Give --site {sets.name}, or "
                "add it to --covariates.",
                RecognisableSets(sets.name),
            )


def warn_of_nonlinearity(data: Phenotypes) -> None:
    """Warn of interactions and curved effects, which adjusting for the covariates leaves in."""
    test = LinearityTest(data)
    for first, second in test.interactions():
        notify(
            f"The effect of '{first}' on '{data.kind.name}' depends on '{second}', and only their "
            "separate effects are adjusted for, so the images can be credited with the rest. Add "
            "their product to the table and to --covariates; categories need a column for each "
            "level but one.",
            UnmodelledCovariates((first, second), test.interaction_share(first, second)),
        )
    for name, share in test.absorbed_changes().items():
        if share > ABSORBED_SHARE:
            notify(
                f"How '{data.kind.name}' changes depends on '{name}', and that part ({share:.0%}) "
                "is removed before the maps are tested. That is right for a trial's arm. For the "
                "order of a crossover it is the treatment itself, so leave that column out."
            )
    of_maps = {c.name: c.of_map.measure for c in data.covariates if c.of_map}
    outcome = f"'{data.kind.name}'"
    if data.measured is not None:
        outcome = f"On the scale that is fitted, {outcome}"
    for name in test.bends():
        notify(
            f"{outcome} does not follow '{name}' in a straight line, and only the line is "
            "adjusted for, so the images can be credited with the bend. Give "
            f"--spline {shlex.quote(of_maps.get(name, name))}.",
            UnmodelledCovariates((name,), test.bend_share(name)),
        )
    for name, share in test.bends_beyond_splines().items():
        notify(
            f"{outcome} changes more steeply at one end of '{name}' than its spline can follow, so "
            "the images can be credited with the rest. Leave that end out with --where, or add "
            "a column that follows it to --covariates.",
            UnmodelledCovariates((name,), share),
        )


def warn_of_unharmonised(data: Phenotypes, splits: list[Split]) -> None:
    """Warn of sites that cannot be harmonised in some split, for lack of training subjects."""
    sites = data.design.harmonized
    if sites is None:
        return
    unharmonised = set()
    for training, held_out in splits:
        training_sites = sites.spelt[training]
        all_sites = set(training_sites) | set(sites.spelt[held_out])
        unharmonised |= all_sites - set(learnable_sites(training_sites))
    if unharmonised:
        notify(
            f"Images of '{sites.name}' {listing(sorted(unharmonised))} are not harmonised wherever "
            "the training subjects include fewer than two from that site, or from any other. They "
            "are used as they are. Their scanner's effect stays in them, so merge tiny sites that "
            "share a scanner."
        )


def for_these_people(null: PermutationNull) -> str:
    """Return a sentence of advice for a study with many scans of few people, and otherwise ""."""
    units = null.exchange.flipped
    if units is None:
        return ""
    return f" For a claim about these few alone, let --site {units.name} be the only role."


def check_null(
    data: Phenotypes,
    null: PermutationNull,
    permutations: int,
    level: float = USUAL_LEVEL,
    option: str = "--permutations",
) -> None:
    """Check that the design's permutations can give p <= `level`.

    Refuse a design in which no permutation changes the outcome. Warn if there are too few
    permutations, or if they do not work as the user may expect.
    """
    if not permutations:
        return
    if null.log_count < math.log(1.5):  # only the observed outcome, allowing for rounding
        columns = listing(map(repr, data.design.columns))
        raise DataError(
            f"no permutation that respects {columns} changes '{data.kind.name}', so it cannot be "
            "tested. Check these columns."
        )
    if null.log_count < math.log(2 / level) - 1e-9:  # an outcome can tie with its reverse
        notify(
            f"Only {round(math.exp(null.log_count))} distinct permutations respect this design, "
            f"too few to be sure of reaching p = {level:g} however strong the effect."
            + for_these_people(null)
        )
    if (1 + permutations) * level < 1:
        notify(
            f"With {counted(permutations, 'permutation')}, p cannot reach {level:g}. That takes "
            f"{option} {math.ceil(1 / level) - 1} or more."
        )
    if n_fixed := null.exchange.n_fixed:
        notify(
            f"{counted(n_fixed, 'subject')} can swap outcomes with no one, and stay in place. The "
            "test is still valid, but loses power if they are many. If they are alone at their "
            "sites, merge sites that share a scanner."
        )
    roles = data.design.roles
    if roles.permuted_whole in null.exchange.within:
        notify(
            f"Swapping whole sets of '{roles.permuted_whole}' changes nothing, so each is permuted "
            "within. Report the test as one of differences within sets."
        )
    block_column = null.exchange.top_column
    if block_column and block_column in (roles.site, *roles.permuted_within):
        notify(
            f"The outcome is constant within each '{block_column}', so they are permuted whole. "
            "Report the test as one of differences between sets."
        )
