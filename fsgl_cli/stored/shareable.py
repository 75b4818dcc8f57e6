"""A model without its training subjects' IDs, paths, values and fingerprints."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from fsgl_cli.errors import InputError, Problems, counted, listing
from fsgl_cli.io.tables.cells import name_key
from fsgl_cli.model import coarsening
from fsgl_cli.model.linear import LinearModel
from fsgl_cli.model.outcomes import OutcomeKind, Transformed
from fsgl_cli.model.outcomes.base import Baseline
from fsgl_cli.model.outcomes.scales import LogScale, RankScale, Scale
from fsgl_cli.model.preparation.scaling import Scaling
from fsgl_cli.notices import notify
from fsgl_cli.options.values import Input
from fsgl_cli.spaces.features import Features
from fsgl_cli.spaces.regions.base import RegionSpace
from fsgl_cli.stored.model_folder import StoredModel, fingerprint

FEWEST_PEOPLE = 10  # in training
FEWEST_IN_GROUP = 3  # people or families at a level, whose means the coefficients hold
# Two people's share of a covariate's sum of squares, which is their weight in its slopes. The first
# is what they have in the smallest level that is allowed.
NOTABLE_SHARE_OF_TWO = 2 / FEWEST_IN_GROUP
LARGEST_SHARE_OF_TWO = 0.9
# The facts that are passed on. The tuning error is not, since it would be taken for a score.
_SHARED_FACTS = (
    "alpha", "gamma", "lambda", "adaptive", "standardize", "adjust", "harmonize", "blend",
    "converged", "n_subjects", "n_voxels", "n_nonzero",
)  # fmt: skip


def n_people(model: StoredModel) -> int:
    """Return the number of people in training, who may be fewer than its rows."""
    person = model.roles.person if model.roles else None
    by_column = model.training_sets.get(name_key(person or ""), ())
    return len(by_column) or len(model.training_ids)


def _level_shares(model: StoredModel) -> dict[str, float]:
    """Return the share of training rows in each class and level, as in {"site = A": 0.4}."""
    of_classes = list(model.class_shares)  # which older models lack
    if len(of_classes) == 1:
        of_classes.append(1 - of_classes[0])
    shares = {}
    for level, share in zip(model.kind.class_sizes(np.zeros(0)), of_classes, strict=False):
        shares[f"{model.kind.name} = {level}"] = share
    for name, usual in model.usual_columns.items():
        if len(usual.codes) == 2:
            low, high = usual.codes
            shares[f"{name} = {low:g}"] = (high - usual.mean) / (high - low)
            shares[f"{name} = {high:g}"] = (usual.mean - low) / (high - low)
    for coding in model.linear.preparation.codings:
        for level, share in zip(coding.levels or (), coding.centre, strict=False):
            shares[f"{coding.name} = {level}"] = share
    return shares


def _n_units(model: StoredModel) -> int:
    """Return the number of families in training, or else of people."""
    sizes = [len(model.training_sets.get(name_key(name), ())) for name in _unit_columns(model)]
    return min([n_people(model), *filter(None, sizes)])


def _unit_columns(model: StoredModel) -> Sequence[str]:
    return model.roles.unit_columns if model.roles else model.older_options.together


def scans_by_level(model: StoredModel) -> dict[str, int]:
    """Return the number of training rows in each class and level."""
    n_rows = model.facts["n_subjects"]
    return {level: round(share * n_rows) for level, share in _level_shares(model).items()}


def _small_levels(model: StoredModel) -> list[str]:
    """Return a clause for each class or level that has too few people."""
    if model.headcount:
        who = "families" if model.roles and model.roles.family else "people"
        return [
            f"fewer than {FEWEST_IN_GROUP} {who} in training have {level}"
            for level, n_units in model.headcount.units_by_level.items()
            if n_units < FEWEST_IN_GROUP
        ]
    # An older model counted only scans, so each unit is taken to have the mean number or more.
    scans_of_unit = math.ceil(model.facts["n_subjects"] / _n_units(model))
    return [
        f"{level} has {counted(n_scans, 'training scan')}, perhaps of fewer than "
        f"{FEWEST_IN_GROUP} people or families"
        for level, n_scans in scans_by_level(model).items()
        if n_scans < FEWEST_IN_GROUP * scans_of_unit
    ]


def _decided_by_two(model: StoredModel, least_share: float) -> list[str]:
    """Return the numeric covariates in which two people have over this share of the variation."""
    shares = model.headcount.share_of_two if model.headcount else {}
    return [name for name, share in shares.items() if share > least_share]


def check_shareable(model: StoredModel, path: Input) -> None:
    """Refuse a model whose very coefficients would name a subject or give their values."""
    if model.is_exported:
        raise InputError(f"{path} was written by export, and can be shared as it is.")
    people = n_people(model)
    if people < FEWEST_PEOPLE:
        raise InputError(
            f"{path} was trained on {counted(people, 'subject')}, whose maps its means would come "
            f"too close to. It takes {FEWEST_PEOPLE} to export a model."
        )
    for coding in model.linear.preparation.codings:
        are_ids = set(map(fingerprint, coding.levels or ())) == set(model.training_ids)
        if coding.levels and (are_ids or coding.name in _unit_columns(model)):
            raise InputError(
                f"{path} has a term for each person or family in '{coding.name}', so it cannot be "
                "shared. Fit it again without that covariate."
            )
    kind = _coarse_kind(model)
    scale = kind.scale if isinstance(kind, Transformed) else None
    if isinstance(scale, RankScale) and len(scale.values) == 1:
        raise InputError(
            f"{path}: nearly all training subjects have the same {kind.name}, or they are scans of "
            "very few people. So a scale of ranks that hides each person's values would give "
            "everyone the same prediction. Fit it again without --transform rank."
        )
    problems = Problems()
    for finding in _small_levels(model):
        problems.add(
            f"{path}: {finding}, so their outcomes or maps could be read from the model. Merge "
            "that level with another or leave them out, and fit it again."
        )
    for name in _decided_by_two(model, LARGEST_SHARE_OF_TWO):
        problems.add(
            f"{path}: nearly all the variation in '{name}' comes from one or two people or "
            "families, so their outcomes or maps could be read from its slopes. Leave out that "
            "covariate or those people, or use its logarithm, and fit it again."
        )
    problems.raise_any()


def warn_of_uncounted(model: StoredModel) -> None:
    """Say what could not be checked in an older model, which did not count its people."""
    if model.headcount:
        return
    n_repeats = model.facts["n_subjects"] - _n_units(model)
    unchecked = [
        f"with {level}"
        for level, n_scans in scans_by_level(model).items()
        if n_scans - n_repeats < FEWEST_IN_GROUP
    ]
    if model.kind.is_discrete and not model.class_shares:
        unchecked.append(f"in each class of {model.kind.name}")
    harmonized = model.facts.get("harmonize")
    if harmonized and harmonized not in [each.name for each in model.linear.preparation.codings]:
        unchecked.append(f"at each {harmonized}")
    if n_repeats and _has_lesions(model):
        unchecked.append("with a lesion at each place")
    if unchecked:
        notify(
            "This older model does not record how many different people it saw "
            f"{listing(unchecked, 6)}. If any of these is under {FEWEST_IN_GROUP}, their outcomes "
            "or maps can be read from it. Check your table before you share it, or fit it again."
        )


def _has_lesions(model: StoredModel) -> bool:
    return any(usual.are_mostly_zero for usual in model.usual_maps.values())


def _n_lone_features(model: StoredModel) -> int:
    """Count the features at which only one person or family was not zero."""
    if model.headcount:
        return model.headcount.n_lone_features
    # Where just one scan is not zero, the standard deviation is the mean times the root of n.
    scaling = model.linear.preparation.scaling
    ratio = np.abs(scaling.mean) * scaling.inverse_scale * np.sqrt(model.facts["n_subjects"])
    return int(np.sum(np.abs(ratio - 1) < 1e-6))


def warn_of_lone_values(model: StoredModel) -> None:
    """Warn of features at which only one subject was not zero, as at the rim of lesion maps."""
    n_lone = _n_lone_features(model) if _has_lesions(model) else 0
    if n_lone:
        notify(
            f"At {model.features.words.count(n_lone)}, only one training subject's map is not "
            "zero, so the mean map shows that part of it. Before you share the model, fit it with "
            "a mask of the places where several subjects have a lesion."
        )


def warn_of_extreme_people(model: StoredModel) -> None:
    """Warn of covariates whose slopes rest mostly on two people, and so resemble their values."""
    for name in _decided_by_two(model, NOTABLE_SHARE_OF_TWO):
        notify(
            f"Most of the variation in '{name}' comes from one or two people or families, so its "
            "slopes partly show their outcomes or maps. Before you share the model, consider "
            "fitting it with the logarithm of that covariate, or without those people."
        )


def _coarse_baseline(baseline: Baseline) -> Baseline:
    return Baseline(
        baseline.level,
        coarsening.coarse_adjustment(baseline.adjustment),
        coarsening.coarse_curve(baseline.curve),
    )


def _coarse_kind(model: StoredModel) -> OutcomeKind:
    kind = model.kind
    if not isinstance(kind, Transformed):
        return kind
    scale: Scale
    if isinstance(kind.scale, LogScale):  # whose stand-in for 0 is half of one subject's value
        scale = replace(kind.scale, zero=float(f"{kind.scale.zero:.1g}"))
    else:
        n_rows = model.facts["n_subjects"]
        most_scans = math.ceil(n_rows / n_people(model))
        if model.headcount:
            most_scans = model.headcount.most_scans
        of_enough_people = (FEWEST_IN_GROUP - 1) * most_scans + 1  # scans
        fewest = max(coarsening.FEWEST_AVERAGED, of_enough_people)
        scale = coarsening.coarse_ranks(kind.scale, n_rows, fewest)
    return replace(kind, scale=scale)


def _on_standardised_features(model: StoredModel) -> LinearModel:
    """Return the linear model as today's folders hold it. Version 1 kept only its weights."""
    linear = model.linear
    if model.facts.get("format_version") != 1:
        return linear
    inverse_scale = np.divide(
        linear.coef, model.coef, out=np.ones(len(model.coef)), where=model.coef != 0
    )
    scaling = Scaling(linear.preparation.scaling.mean, inverse_scale)
    preparation = replace(linear.preparation, steps={"scaling": scaling})
    return LinearModel(preparation, model.coef, linear.baseline)


def _without_file_names(features: Features) -> Features:
    """Return the features without the names of the files that described their regions."""
    spaces = dict(features.maps)
    for name, space in spaces.items():
        if isinstance(space, RegionSpace):
            regions = replace(space.regions, neighbours_from="")
            if not regions.has_learnt_networks:
                regions = replace(regions, networks_from="")
            spaces[name] = space.with_regions(regions)
    return replace(features, maps=spaces)


def shareable(model: StoredModel) -> StoredModel:
    """Return a model that predicts as this one does, or very nearly, and knows no one subject."""
    linear = _on_standardised_features(model)
    preparation = coarsening.coarse_preparation(linear.preparation)
    facts = {key: model.facts[key] for key in _SHARED_FACTS if key in model.facts}
    return replace(
        model,
        features=_without_file_names(model.features),
        linear=LinearModel(preparation, linear.coef, _coarse_baseline(linear.baseline)),
        kind=_coarse_kind(model),
        without_images=model.without_images and _coarse_baseline(model.without_images),
        training_ids=[],
        training_sets={},
        training_files=frozenset(),
        fingerprints=None,
        headcount=None,
        usual_maps={name: coarsening.coarse_maps(each) for name, each in model.usual_maps.items()},
        usual_columns={
            name: coarsening.coarse_column(each) for name, each in model.usual_columns.items()
        },
        intervals=coarsening.coarse_intervals(model.intervals),
        facts={"exported": True, **facts},
    )
