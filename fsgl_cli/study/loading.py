"""A study's maps in memory, with the edges and groups of the features that can be used."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from fsgl_cli.arrays import Array
from fsgl_cli.errors import InputError, about, in_prose, listing
from fsgl_cli.model.connectivity_measures import CorrelationMatrices
from fsgl_cli.model.dataset import Dataset
from fsgl_cli.model.fingerprints import Fingerprints
from fsgl_cli.model.map_profile import MapCheck
from fsgl_cli.model.within_person import centre_within_people
from fsgl_cli.notices import notify
from fsgl_cli.options.model import Analysis
from fsgl_cli.spaces.base import Space
from fsgl_cli.spaces.features import Features
from fsgl_cli.study import maps
from fsgl_cli.study.checks.maps import check_gaps, check_maps, duplicated_maps
from fsgl_cli.study.checks.run_lengths import warn_of_run_lengths
from fsgl_cli.study.checks.zeros import warn_of_zeros
from fsgl_cli.study.inputs import Sample, StudyInputs
from fsgl_cli.study.study import Study

NO_GROUP = "none"  # the label of the group of the features that --groups leaves out


@dataclass(frozen=True)
class LoadedStudy:
    """A step's inputs with their maps in memory."""

    inputs: StudyInputs
    data: Dataset  # its rows are the training subjects
    features: Features
    map_checks: dict[str, MapCheck]
    group_names: list[tuple[str, str]]  # the map and label of each value, or column, of the groups
    fingerprints: Fingerprints


@dataclass(frozen=True)
class _CheckedMaps:
    """The part of a loaded study that all steps with one sample and mask share."""

    X: Array  # (subjects, usable features)
    mask: Space
    is_usable: Array  # for each feature of the mask, in each map
    map_checks: dict[str, MapCheck]
    fingerprints: Fingerprints
    correlations: CorrelationMatrices | None  # as in `Dataset`


def _warn_of_dropped(space: Space, complete: Array, keep: Array) -> None:
    """Say why features are dropped. Both masks have an entry for each feature of each map."""
    whom = "half the training subjects" if space.image_format.has_gaps else "some training subject"
    causes = {f"with no data in {whom}": ~complete, "with one value in everyone": complete & ~keep}
    reasons = in_prose(f"{np.sum(which):,} {why}" for why, which in causes.items() if which.any())
    is_dropped = np.asarray((~keep).reshape(-1, len(space)).any(axis=0))  # in any of the maps
    if names := space.places_of_gaps(is_dropped):
        reasons += f" ({listing(names, 6)})"
    notify(
        f"Dropped {np.sum(~keep):,} of {space.words.count(len(keep))}, which the model cannot use: "
        f"{reasons}. A few are normal. If they are many, check which data each subject lacks."
    )


def _usable_features(X: Array, sample: Sample, space: Space, mask: Path | None) -> Array:
    """Return which features have data in the training subjects and vary, shape (features,)."""
    rows = sample.subjects.rows
    in_most_subjects, complete, keep = maps.UsableFeatures.of(X, rows, space.image_format)
    words = space.words
    has_gaps = space.image_format.has_gaps
    if not has_gaps and not complete.all() and np.any(in_most_subjects):
        lacking = np.array([np.mean(~np.isfinite(X[row][in_most_subjects])) for row in rows])
        maps.warn_of_poor_coverage(np.array(sample.cohort.ids)[rows].tolist(), lacking)
    if not all(part.any() for part in np.split(keep, len(sample.sources))):
        raise InputError(
            f"{mask or sample.cohort.table.path}: no {words.feature} has data in enough training "
            "subjects and varies between them. Check that the mask and the maps belong together."
        )
    if not keep.all():
        _warn_of_dropped(space, complete, keep)
    return np.asarray(keep)


def _groups_over(
    features: Features, mask: Space, given: Array, across: bool
) -> tuple[Array, list[tuple[str, str]]]:
    """Return the groups of the usable features of all maps, and each group's map and label.

    `given` holds a label for each feature of the mask, or for overlapping groups a boolean column
    for each group. The result has the same form. With `across`, a group spans all the maps.
    """
    parts = [given[kept.index_in(mask)] for kept in features.maps.values()]
    stacked = np.concatenate(parts)
    if across:
        map_names = [""]
        map_index = np.zeros(len(stacked), dtype=int)
    else:
        map_names = list(features.maps)
        map_index = np.repeat(np.arange(len(parts)), [len(part) for part in parts])
    in_no_group = ~stacked.reshape(len(stacked), -1).any(axis=1)
    if in_no_group.any():
        notify(
            f"{mask.words.count_heading} of the mask that are in no group ({in_no_group.sum():,}) "
            "form one more group. It may be scattered over the brain. If it is large, make the "
            "groups again with this mask."
        )
    if given.ndim == 1:
        values, code = np.unique(stacked, return_inverse=True)
        labels = [str(value or NO_GROUP) for value in values]
        groups = map_index * len(labels) + code
    else:
        labels = [str(volume) for volume in range(1, given.shape[1] + 1)] + [NO_GROUP]
        members = np.column_stack([stacked, in_no_group])
        groups = np.hstack([members & (map_index == k)[:, None] for k in range(len(map_names))])
    return groups, [(name, label) for name in map_names for label in labels]


def _load_maps(
    study: Study, sample: Sample, mask: Space, mask_path: Path | None, *, jobs: int
) -> _CheckedMaps:
    """Read a sample's maps, drop the features that cannot be used, and check the rest."""
    study.forget(_load_maps)  # memory may not hold two samples' maps
    cohort = sample.cohort
    subjects = sample.subjects
    X = maps.take_or_read(study, list(sample.sources.values()), mask.as_read, jobs)
    with about(cohort.table.path):
        mask, X, correlations = maps.measured(X, mask, subjects.rows)
    is_usable = _usable_features(X, sample, mask, mask_path)
    mask = mask.completed_by(X, subjects.rows)
    if not is_usable.all():
        X = np.compress(is_usable, X, axis=1)
    if correlations:
        correlations = replace(correlations, pairs=correlations.pairs[is_usable])

    fingerprints = Fingerprints.of(X)
    keys = maps.scan_keys(X, fingerprints, subjects.design.person)
    maps.warn_of_twins(cohort.ids, keys, duplicated_maps(keys, subjects.design))
    features = Features(dict.fromkeys(sample.sources, mask)).keep(is_usable)
    check_gaps(X, features, cohort.ids, cohort.table.path)
    map_checks = check_maps(X, features, cohort.ids, subjects.rows)
    warn_of_zeros(X, features, map_checks, subjects)
    warn_of_run_lengths(list(sample.sources.values()), mask.image_format, subjects)
    centre_within_people(X, subjects)
    return _CheckedMaps(X, mask, is_usable, map_checks, fingerprints, correlations)


def load_study(inputs: StudyInputs, options: Analysis, study: Study, jobs: int = 1) -> LoadedStudy:
    """Return a step's data set: the study's maps, with this step's groups and fusion graph."""
    loaded = study.once(_load_maps, study, inputs.sample, inputs.space, options.mask, jobs=jobs)
    spaces = dict.fromkeys(inputs.sources, loaded.mask)
    features = Features(spaces, inputs.columns.kind.map_levels, inputs.graph).keep(loaded.is_usable)
    groups = None
    group_names: list[tuple[str, str]] = []
    if inputs.groups is not None:
        across = options.group_scope == "across"
        groups, group_names = _groups_over(features, loaded.mask, inputs.groups, across)
    elif features.first.groups:
        groups, names = features.first.groups
        group_names = [("", name) for name in names]
    data = Dataset.of(
        loaded.X,
        inputs.subjects,
        map_sizes=features.map_sizes,
        groups=groups,
        edges=features.edges,
        correlations=loaded.correlations,
    )
    return LoadedStudy(inputs, data, features, loaded.map_checks, group_names, loaded.fingerprints)
