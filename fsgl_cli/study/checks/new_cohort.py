"""Whether the subjects of `predict` are like those that the model learnt from, and are others."""

from collections.abc import Sequence

import numpy as np

from fsgl_cli.arrays import Array, selected
from fsgl_cli.errors import counted, in_prose, listing
from fsgl_cli.io.files import checksum
from fsgl_cli.io.tables.subjects import Cohort
from fsgl_cli.model.column_profile import MOST_CODES
from fsgl_cli.model.covariates import Covariate
from fsgl_cli.model.fingerprints import Fingerprints, is_speck
from fsgl_cli.model.map_profile import MapCheck
from fsgl_cli.notices import notify
from fsgl_cli.stored.model_folder import StoredModel, fingerprint
from fsgl_cli.study.maps import MapSource

FAR = 5.0  # standard deviations, from a place's training mean, at which a 0 or -1 is a hole


def warn_of_columns(model: StoredModel, cohort: Cohort, columns: Sequence[Covariate]) -> None:
    for column in columns:
        if (usual := model.usual_columns.get(column.name)) is None:
            continue
        known = ~np.isnan(column.values)
        values, where = column.values[known], f"{cohort.table.path}: '{column.name}'"
        if usual.is_unlike(values):
            levels = np.unique(values)
            found = f"{levels[0]:.4g} to {levels[-1]:.4g}"
            found = in_prose([f"{v:g}" for v in levels]) if len(levels) <= MOST_CODES else found
            notify(
                f"{where} has {found}, where training had {usual}. If its unit or its codes "
                "differ, convert it. Otherwise the model is applied far beyond what it learnt."
            )
        elif (far := usual.far_out(values)).any():
            each = zip(np.array(cohort.ids)[known][far], values[far], strict=True)
            notify(
                f"{where} is far outside the training range of {usual} for "
                f"{listing(f'{name} ({value:g})' for name, value in each)}. Check these values."
            )


def warn_of_holes(
    model: StoredModel, X: Array, ids: list[str], checks: dict[str, MapCheck]
) -> None:
    """Even one 0 moves a prediction far, if it lies where the model expects a thickness of 2.5."""
    preparation, size = model.linear.preparation, X.shape[1]
    mean = preparation.spread(preparation.scaling.mean, size)
    inverse = preparation.spread(preparation.scaling.inverse_scale, size)
    is_scaled = (inverse > 0) & (inverse != 1)
    spread, used = is_scaled / np.where(is_scaled, inverse, 1), selected(model.coef)
    holes = np.zeros(len(X), dtype=int)
    for name, _, at in model.features.split(np.arange(size)):
        if name not in checks or not checks[name].usual.zero_is_no_data:
            continue
        for row, values in enumerate(X):
            is_filler = (values[at] <= 0) & (values[at] == np.rint(values[at]))
            if len(filled := at[is_filler & used[at]]):
                own = 1.4826 * np.nanmedian(np.abs(values[at] - mean[at]))
                least = FAR * np.maximum(spread[filled], own)
                holes[row] += np.sum(np.abs(mean[filled] - values[filled]) > least)
    if named := [f"{ids[row]} ({holes[row]})" for row in np.flatnonzero(holes)]:
        notify(
            f"These subjects' maps are exactly 0, -1 or the like at {model.features.words.features}"
            f" that the model uses, and where training maps were far from that: {listing(named)}. "
            "Their predictions are unreliable. If it marks a lack of data, make it NaN, or leave "
            "the subjects out."
        )


def warn_of_training_scans(
    model: StoredModel, X: Array, ids: list[str], sources: Sequence[MapSource]
) -> None:
    """Under other IDs. Of an older model's scans only the files' checksums are known."""
    if known := model.fingerprints:
        again = [bool(rows) for rows in Fingerprints.of(X, known.centre).copies_in(known)]
    elif sources[0].volumes is None and model.training_files:
        again = [checksum(image.files[0]) in model.training_files for image in sources[0].images]
    else:
        return
    trained = set(model.training_ids)
    found = (k for k in np.flatnonzero(again) if not is_speck(X[k]))
    if named := [ids[k] for k in found if fingerprint(ids[k]) not in trained]:
        notify(
            f"The model was trained on the scans of {counted(len(named), 'subject')} under other "
            f"IDs, so their scores are optimistic: {listing(named)}. Leave them out."
        )
