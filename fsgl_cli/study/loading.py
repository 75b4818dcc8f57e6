"""A study's maps in memory, with the edges and groups of the features that can be used."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from fsgl_cli.arrays import Array
from fsgl_cli.errors import InputError
from fsgl_cli.execution.progress import progress
from fsgl_cli.model.dataset import Dataset
from fsgl_cli.model.fingerprints import Fingerprints
from fsgl_cli.model.map_profile import MapCheck
from fsgl_cli.model.preparation.pipeline import varying_columns
from fsgl_cli.model.within_person import centre_within_people
from fsgl_cli.notices import notify
from fsgl_cli.options.model import Analysis
from fsgl_cli.spaces.base import Space
from fsgl_cli.spaces.features import Features
from fsgl_cli.study import maps
from fsgl_cli.study.checks.maps import check_gaps, check_maps
from fsgl_cli.study.checks.zeros import warn_of_zeros
from fsgl_cli.study.inputs import StudyInputs


@dataclass(frozen=True)
class Study:
    inputs: StudyInputs
    data: Dataset  # its rows are the training subjects
    features: Features
    map_checks: dict[str, MapCheck]
    group_names: list[tuple[str, str]]  # the map and label of each value, or column, of the groups
    fingerprints: Fingerprints


def _usable_features(X: Array, inputs: StudyInputs, space: Space, mask: Path | None) -> Array:
    rows = inputs.subjects.rows
    n_lacking = np.zeros(X.shape[1], dtype=np.int32)
    for row in rows:
        n_lacking += ~np.isfinite(X[row])
    usual, has_gaps = 2 * n_lacking < len(rows), space.image_format.has_gaps
    complete, words = usual if has_gaps else n_lacking == 0, space.words
    if not has_gaps and not complete.all() and np.any(usual):
        lacking = np.array([np.mean(~np.isfinite(X[row][usual])) for row in rows])
        maps.warn_of_poor_coverage([inputs.cohort.ids[row] for row in rows], lacking)
    keep = varying_columns(X, rows) & complete
    if not all(part.any() for part in np.split(keep, len(inputs.sources))):
        raise InputError(
            f"{mask or inputs.cohort.table.path}: no {words.feature} has data in enough training "
            "subjects and varies between them. Check that the mask and the maps belong together."
        )
    if not keep.all():
        whom = "half the training subjects" if has_gaps else "some training subject"
        notify(
            f"Dropped {np.sum(~keep):,} of {words.count(len(keep))}: {np.sum(~complete):,} "
            f"with no data in {whom}, "
            f"{np.sum(complete & ~keep):,} constant."
        )
    return np.asarray(keep)


def _groups_over(
    features: Features, mask: Space, given: Array, across: bool
) -> tuple[Array, list[tuple[str, str]]]:
    parts = [given[kept.index_in(mask)] for kept in features.maps.values()]
    names = [""] if across else list(features.maps)
    owner = np.repeat(np.arange(len(parts)) * (not across), [len(part) for part in parts])
    stacked = np.concatenate(parts)
    if unlabelled := int(np.sum(~stacked.reshape(len(stacked), -1).any(axis=1))):
        notify(
            f"{mask.words.count_heading} of the mask that are in no group ({unlabelled:,}) "
            "form one more group."
        )
    if given.ndim == 1:
        labels, code = np.unique(stacked, return_inverse=True)
        return owner * len(labels) + code, [
            (n, str(label or "none")) for n in names for label in labels
        ]
    stacked = np.column_stack([stacked, ~stacked.any(axis=1)])
    volumes = [*map(str, range(1, given.shape[1] + 1)), "none"]
    blocks = [stacked & (owner == k)[:, None] for k in range(len(names))]
    return np.hstack(blocks), [(name, volume) for name in names for volume in volumes]


def load_study(inputs: StudyInputs, options: Analysis, jobs: int = 1) -> Study:
    mask, cohort, names = inputs.space, inputs.cohort, list(inputs.sources)
    assert mask is not None
    with progress("Reading maps", len(cohort) * len(names)) as advance:
        X = maps.read_matrix(
            list(inputs.sources.values()), [mask] * len(names), len(cohort), advance, jobs
        )
    keep = _usable_features(X, inputs, mask, options.mask)
    mask = mask.completed_by(X, inputs.subjects.rows)
    X = X if keep.all() else np.compress(keep, X, axis=1)
    fingerprints = Fingerprints.of(X)
    maps.warn_of_twins(cohort.ids, maps.scan_keys(fingerprints, inputs.subjects.design.person))
    levels = inputs.columns.kind.map_levels
    features = Features(dict.fromkeys(names, mask), levels, inputs.graph).keep(keep)
    check_gaps(X, features, cohort.ids, cohort.table.path)
    checks = check_maps(X, features, cohort.ids, inputs.subjects.rows)
    warn_of_zeros(X, features, checks, inputs.subjects)
    centre_within_people(X, inputs.subjects)
    groups, across = None, options.group_scope == "across"
    group_names: list[tuple[str, str]] = []
    if inputs.groups is not None:
        groups, group_names = _groups_over(features, mask, inputs.groups, across)
    elif own := features.first.groups:
        groups, group_names = own[0], [("", name) for name in own[1]]
    structure = {"map_sizes": features.map_sizes, "groups": groups, "edges": features.edges}
    data = Dataset.of(X, inputs.subjects, **structure)
    return Study(inputs, data, features, checks, group_names, fingerprints)
