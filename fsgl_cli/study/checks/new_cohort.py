"""Check that the subjects of `predict` are like the training subjects, and are not among them."""

from collections.abc import Sequence

import numpy as np

from fsgl_cli.arrays import Array, selected
from fsgl_cli.errors import counted, in_prose, listing
from fsgl_cli.io.files import checksum
from fsgl_cli.io.tables.subjects import Cohort
from fsgl_cli.model.column_profile import FEWEST_SUBJECTS, MOST_CODES
from fsgl_cli.model.covariates import Covariate
from fsgl_cli.model.dataset import Dataset
from fsgl_cli.model.fingerprints import Fingerprints, is_speck
from fsgl_cli.model.map_profile import MapCheck
from fsgl_cli.notices import notify
from fsgl_cli.report.cautions import TestedOnTraining, UnlikeTraining
from fsgl_cli.stored.model_folder import StoredModel, fingerprint
from fsgl_cli.study.maps import MapSource

FAR = 5.0  # standard deviations from a feature's training mean, at which a 0 or -1 is a hole
# A feature is shifted if the median of n new subjects lies COHORT_SHIFT + SHIFT_BY_CHANCE / sqrt(n)
# standard deviations from its training mean.
COHORT_SHIFT = 2.0
SHIFT_BY_CHANCE = 3.0
# The deviations of the shifted or far features are summed, each times its share of the model's
# weight. So a few features must lie very far, and many only a little. The sums allowed are:
MOST_OF_COHORT = 0.75
MOST_OF_SUBJECT = 3.0
MOST_COMPARED = 5000  # features; of more, an even sample is taken
SD_PER_MAD = 1.4826  # a normal distribution's standard deviation over its median deviation


def _values_in_words(values: Array) -> str:
    """List the distinct values if they are few, and otherwise give their range."""
    distinct = np.unique(values)
    if len(distinct) <= MOST_CODES:
        return in_prose(f"{value:g}" for value in distinct)
    return f"{distinct[0]:.4g} to {distinct[-1]:.4g}"


def warn_of_columns(model: StoredModel, cohort: Cohort, columns: Sequence[Covariate]) -> None:
    """Warn of numeric columns that seem to have other units or codes than they had in training.

    If a column is plausible as a whole, warn of single subjects far outside the training range.
    """
    ids = cohort.ids
    for column in columns:
        usual = model.usual_columns.get(column.name)
        if usual is None:
            continue
        rows = np.flatnonzero(~np.isnan(column.values))
        values = column.values[rows]
        where = f"{cohort.table.path}: '{column.name}'"
        if usual.is_unlike(values):
            found = f"{_values_in_words(values)}, where training had {usual}"
            if usual.covers(values) and not usual.codes:
                found = f"a mean of {values.mean():.3g}, where training had {usual.mean:.3g}"
            notify(
                f"{where} has {found}. If its unit or its codes differ, convert it. Otherwise "
                "these subjects are unlike most of those that the model learnt from.",
                UnlikeTraining(column.name),
            )
            continue
        subjects = [f"{ids[row]} ({column.values[row]:g})" for row in rows[usual.far_out(values)]]
        if subjects:
            notify(
                f"{where} is far outside the training range of {usual} for {listing(subjects)}. "
                "Check these values. A typing error or a code for a missing value would spoil the "
                "result."
            )


def _count_holes(values: Array, mean: Array, sd: Array, used: Array) -> int:
    """Count the used features at which one map is 0, -1 or the like, and far from the mean.

    All four arrays are (n_features,). `mean` and `sd` are those of the training maps.
    """
    is_candidate = used & (values <= 0) & (values == np.rint(values))
    if not is_candidate.any():
        return 0
    deviation = np.abs(values - mean)
    # A map that is far from the mean everywhere is judged by its own spread.
    subject_sd = SD_PER_MAD * np.nanmedian(deviation)
    return int(np.sum(deviation[is_candidate] > FAR * np.maximum(sd[is_candidate], subject_sd)))


def warn_of_holes(
    model: StoredModel, X: Array, ids: list[str], checks: dict[str, MapCheck]
) -> None:
    """Warn of holes: values such as 0 or -1 that stand for missing data where the model looks.

    Even one 0 moves a prediction far, if it lies where the model expects a thickness of 2.5.
    X is (n_subjects, n_features), and `checks` is what `check_maps` returned for it.
    """
    preparation = model.linear.preparation
    n_features = X.shape[1]
    mean = preparation.spread(preparation.scaling.mean, n_features)
    inverse_sd = preparation.spread(preparation.scaling.inverse_scale, n_features)
    is_standardised = (inverse_sd > 0) & (inverse_sd != 1)
    sd = np.zeros_like(inverse_sd)  # stays 0 where the model does not know it
    sd[is_standardised] = 1 / inverse_sd[is_standardised]
    used = selected(model.coef)
    n_holes = np.zeros(len(X), dtype=int)
    for name, _, columns in model.features.split(np.arange(n_features)):
        if name not in checks or not checks[name].usual.zero_is_no_data:
            continue
        part = slice(columns[0], columns[-1] + 1)
        for row, values in enumerate(X[:, part]):
            n_holes[row] += _count_holes(values, mean[part], sd[part], used[part])
    subjects = [f"{ids[row]} ({n_holes[row]})" for row in np.flatnonzero(n_holes)]
    if subjects:
        notify(
            f"These subjects' maps are exactly 0, -1 or the like at {model.features.words.features}"
            " that the model uses, and where training maps were far from that: "
            f"{listing(subjects)}. Their predictions are unreliable. If it marks a lack of data, "
            "make it NaN, or leave the subjects out."
        )


def _deviations(model: StoredModel, data: Dataset, features: Array) -> Array:
    """Return how far each subject lies from the training mean, in standard deviations.

    The result is (n_subjects, n_features), for these positions among the prepared features. The
    maps are prepared as in training, so a known site's or a covariate's effect does not count.
    """
    preparation = model.linear.preparation
    deviations = np.array([each[features, 0] for each in preparation.one_by_one(data, data.rows)])
    if np.any(preparation.scaling.inverse_scale[features] != 1):
        return deviations
    # A model that does not standardise has no spreads, so the new subjects' own stand in.
    if len(deviations) < FEWEST_SUBJECTS:
        return np.zeros_like(deviations)
    spread = deviations.std(axis=0, ddof=1)
    return np.asarray(deviations / np.where(spread > 0, spread, np.inf))


def warn_of_other_scale(
    model: StoredModel, data: Dataset, ids: list[str], checks: dict[str, MapCheck]
) -> None:
    """Warn if the features that the model relies on lie far from those of training.

    This is judged for the cohort as a whole, and failing that for each subject. Maps such as
    lesions are passed over, since any large lesion is far from their mean.
    """
    is_dense = np.zeros(len(model.features), dtype=bool)
    for name, _, columns in model.features.split(np.arange(len(is_dense))):
        is_dense[columns] = name in checks and checks[name].usual.zero_is_no_data
    weights = np.abs(np.atleast_2d(model.linear.coef)).sum(axis=0)
    features = np.flatnonzero((weights > 0) & is_dense[model.linear.preparation.columns])
    if not len(features):
        return
    features = features[:: len(features) // MOST_COMPARED + 1]
    weights = weights[features] / weights[features].sum()
    deviations = _deviations(model, data, features)
    words = model.features.words

    shift = np.abs(np.median(deviations, axis=0))
    is_shifted = shift > COHORT_SHIFT + SHIFT_BY_CHANCE / np.sqrt(len(deviations))
    total_shift = shift[is_shifted] @ weights[is_shifted]
    if len(deviations) >= FEWEST_SUBJECTS and total_shift > MOST_OF_COHORT:
        notify(
            f"The new subjects' {words.features} lie far outside those of training: those with "
            f"{weights[is_shifted].sum():.0%} of the model's weight are shifted, typically by "
            f"{np.median(shift[is_shifted]):.3g} standard deviations. Check that the units and the "
            "processing are the same. Until they are, the predictions are unreliable.",
            UnlikeTraining("the maps"),
        )
        return
    distances = np.abs(deviations)
    is_far = np.where(distances > FAR, distances, 0) @ weights > MOST_OF_SUBJECT
    if is_far.any():
        suspects = "units and processing"
        if "covariates" in model.linear.preparation.steps:
            suspects = "units, their processing and the covariates that they are adjusted for"
        notify(
            f"The {words.features} of {listing(np.array(ids)[is_far])} lie far outside those of "
            f"training, by over {FAR:g} standard deviations where the model looks. Check their "
            f"{suspects}. Their predictions are unreliable."
        )


def warn_of_predictions(model: StoredModel, predicted: Array, ids: list[str]) -> None:
    """Warn of predicted scores, shape (n_subjects,), far outside the training subjects' range."""
    usual = model.usual_columns.get(model.kind.name)
    predicts_change = model.roles is not None and model.roles.within_person
    if usual is None or predicts_change:
        return
    rows = np.flatnonzero(usual.implausible(predicted))
    if len(rows):
        subjects = listing((f"{ids[row]} ({predicted[row]:.4g})" for row in rows), 5)
        notify(
            f"The predictions of {len(rows):,} of {counted(len(ids), 'subject')} lie far outside "
            f"the training range of '{model.kind.name}', {usual.low:.4g} to {usual.high:.4g}: "
            f"{subjects}. Check that their data have the units and the processing of training."
        )


def warn_of_training_scans(
    model: StoredModel, X: Array, ids: list[str], sources: Sequence[MapSource]
) -> None:
    """Warn of subjects whose scans were in the training data under other IDs.

    X is (n_subjects, n_features). A model of an older format has no fingerprints of its training
    maps, so only the checksums of their files can be compared.
    """
    source = sources[0]
    has_file_per_subject = source.volumes is None
    if model.fingerprints is not None:
        copies = Fingerprints.of(X, model.fingerprints.centre).copies_in(model.fingerprints)
        is_copy = [len(training_rows) > 0 for training_rows in copies]
    elif has_file_per_subject and model.training_files:
        is_copy = [checksum(image.files[0]) in model.training_files for image in source.images]
    else:
        return
    training_ids = set(model.training_ids)
    subjects = [
        ids[row]
        for row in np.flatnonzero(is_copy)
        if not is_speck(X[row]) and fingerprint(ids[row]) not in training_ids
    ]
    if subjects:
        notify(
            f"The model was trained on the scans of {counted(len(subjects), 'subject')} under "
            f"other IDs, so their scores are optimistic: {listing(subjects)}. Leave them out.",
            TestedOnTraining(len(subjects), "scan"),
        )
