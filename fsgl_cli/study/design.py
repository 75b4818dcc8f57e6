"""The study design that the options declare, and what the user should know about it."""

import math

import numpy as np

from fsgl_cli.design.folds import Split
from fsgl_cli.design.grouping import NOTABLE_SHARE, Grouping
from fsgl_cli.design.study_design import FEWEST_DRAWN, StudyDesign
from fsgl_cli.errors import DataError, counted, listing
from fsgl_cli.inference.bends import bending
from fsgl_cli.inference.null import Null
from fsgl_cli.io.tables.table import Table, name_key
from fsgl_cli.model.dataset import Dataset
from fsgl_cli.model.preparation.combat import learnable_sites
from fsgl_cli.notices import notify
from fsgl_cli.options.model import Maps

OPTION_OF_ROLE = {
    "together": "keep_together",
    "blocks": "permute_blocks",
    "within": "permute_within",
    "given_folds": "fold_column",
    "sites": "harmonize",
}
USUAL_LEVEL = 0.05
CONFOUNDED_SHARE = 0.5  # of the outcome's variance that lies between sites


def declared(options: Maps) -> dict[str, str]:
    """The column of each role that the options fill."""
    found = {role: getattr(options, name, None) for role, name in OPTION_OF_ROLE.items()}
    return {role: column for role, column in found.items() if column}


def _grouping(table: Table, role: str, column: str) -> Grouping:
    """A subject with no family is a family of their own. Sites keep their spelling."""
    labels = table.levels(column) if role == "sites" else table.level_keys(column)
    if role in ("together", "blocks"):
        labels = np.where(labels == "", [f"line {line} " for line in table.lines], labels)
    return Grouping(table.header[table.index(column)], labels)


def read_design(table: Table, columns: dict[str, str]) -> StudyDesign:
    return StudyDesign.of(**{role: _grouping(table, role, name) for role, name in columns.items()})


def warn_of_confounded_sites(data: Dataset) -> None:
    sites, kind = data.design.take(data.rows).sites, data.kind
    if sites is None:
        return
    names = [f"'{level}' against the rest" for level in kind.map_levels] or ["the outcome"]
    for name, y in zip(names, kind.quantities(data.y[data.rows]), strict=True):
        if (share := sites.share_between(y)) > CONFOUNDED_SHARE:
            notify(
                f"'{sites.name}' and '{kind.name}' are nearly confounded: sites explain "
                f"{share:.0%} of the variance of {name}. Harmonising removes much of any real "
                "effect with the sites' own, and no analysis of these subjects can tell the two "
                "apart."
            )


def warn_of_mixed_sites(data: Dataset) -> None:
    """Of sites that the images could recognise in order to predict the outcome."""
    design = data.design.take(data.rows)
    handled = [*data.covariates, *design.kept_whole, design.given_folds]
    names = {name_key(column.name) for column in handled if column}
    left = data.kind.quantities(data.kind.strata(data.covariates, data.y, data.rows))
    for sets in (design.within, design.sites):
        if sets and name_key(sets.name) not in names and sets.share_between(left) > NOTABLE_SHARE:
            notify(
                f"'{data.kind.name}' differs between the sets of '{sets.name}', and folds mix "
                "them, so a model can score well by recognising the set. Add "
                f"'{sets.name}' to --covariates, or hold its sets out with --keep-together."
            )


def warn_of_bends(data: Dataset) -> None:
    for name in bending(data):
        notify(
            f"'{data.kind.name}' does not follow '{name}' in a straight line, and only the line is "
            "adjusted for, so the images can be credited with the bend. Add a column with the "
            f"square, root or logarithm of '{name}' to --covariates."
        )


def warn_of_unharmonised(data: Dataset, splits: list[Split]) -> None:
    if (sites := data.design.sites) is None:
        return
    labels, left = sites.labels, set()
    for rows, held_out in splits:
        left |= {*labels[rows], *labels[held_out]} - {*learnable_sites(labels[rows])}
    if left:
        notify(
            f"Images of '{sites.name}' {listing(sorted(left))} are not harmonised wherever the "
            "training subjects include fewer than two from that site, or from any other. They are "
            "used as they are."
        )


def warn_of_reading(data: Dataset) -> None:
    """Sets may be sites or people. Where it matters and the options leave it open, say which."""
    design, y = data.design, data.kind.quantities(data.y)
    sites, units = design.site_sets(data.y, held_out=True), design.units
    told = {sets.name for sets in (design.blocks, design.within, design.sites) if sets}
    sets = sites or units
    if not sets or sets.name in told or sets.is_small or sets.is_constant(data.y):
        return
    share = sets.share_between(y)
    if sites and sites.n_sets >= FEWEST_DRAWN and share > CONFOUNDED_SHARE:
        notify(
            f"{share:.0%} of the variance of '{data.kind.name}' lies between the sets of "
            f"'{sets.name}'. They are taken for sites, so the headline and the p value look only "
            f"within them. If they are people, add --permute-blocks {sets.name}."
        )
    elif not sites and share > NOTABLE_SHARE:
        notify(
            f"The sets of '{sets.name}' differ in '{data.kind.name}', and are taken for people or "
            "families, so the scores also count telling them apart. If they are sites, add "
            f"--permute-within {sets.name}."
        )


def checked_null(data: Dataset, permutations: int, level: float = USUAL_LEVEL) -> Null:
    null = Null.of(data)
    if not permutations:
        return null
    columns = listing({f"'{sets.name}'": 0 for sets in data.design.roles.values()})
    if null.log_count < math.log(1.5):
        raise DataError(
            f"no permutation that respects {columns} changes '{data.kind.name}', so it cannot be "
            "tested. Check these columns."
        )
    if null.log_count < math.log(1.5 / level):
        notify(
            f"Only {round(math.exp(null.log_count))} distinct permutations respect this design, "
            f"too few to be sure of reaching p = {level:g} however strong the effect."
        )
    if (1 + permutations) * level < 1:
        notify(
            f"With {counted(permutations, 'permutation')}, p cannot reach {level:g}. That takes "
            f"--permutations {math.ceil(1 / level) - 1} or more."
        )
    if fixed := null.exchange.n_fixed:
        notify(f"{counted(fixed, 'subject')} can trade places with no one, and stay in place.")
    blocks, within, exchange = data.design.blocks, data.design.within, null.exchange
    if blocks and blocks.name in exchange.within:
        notify(
            f"Swapping whole sets of '{blocks.name}' changes nothing, so each is permuted within."
        )
    if within and within.name == exchange.whole:
        notify(f"The outcome is constant within each '{within.name}', so they are permuted whole.")
    return null
