"""Write and read the folder of a fitted model.

The folder holds model.json, the coefficient maps as images, and arrays in npz files. Nothing is
pickled, so it can be moved and later versions can read it.
"""

import io
import zipfile
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import xxhash

from fsgl_cli import defaults
from fsgl_cli.arrays import Array
from fsgl_cli.design.older_options import OlderOptions
from fsgl_cli.design.roles import Roles
from fsgl_cli.errors import InputError
from fsgl_cli.io.files import (
    check_readable,
    check_version,
    checksum,
    checksum_of,
    json_bytes,
    read_json,
)
from fsgl_cli.model.calibration.curve import CalibrationCurve
from fsgl_cli.model.calibration.intervals import PredictionIntervals
from fsgl_cli.model.column_profile import UsualValues
from fsgl_cli.model.covariates import Adjustment, Coding, MapMeasure
from fsgl_cli.model.diagnosis import Threshold
from fsgl_cli.model.fingerprints import Fingerprints
from fsgl_cli.model.gap import GapTrend
from fsgl_cli.model.headcount import Headcount
from fsgl_cli.model.levels import TwoLevels
from fsgl_cli.model.linear import LinearModel
from fsgl_cli.model.map_profile import UsualMaps
from fsgl_cli.model.outcomes import OutcomeKind, stored_kind
from fsgl_cli.model.outcomes.base import Baseline
from fsgl_cli.model.preparation.pipeline import Preparation
from fsgl_cli.model.preparation.scaling import Scaling
from fsgl_cli.options.values import InMemory, Input
from fsgl_cli.spaces.base import Locate
from fsgl_cli.spaces.features import Features, map_stem
from fsgl_cli.spaces.formats import stored_format
from fsgl_cli.stored.results import RECORD, current_file, read_record

MODEL_VERSION = 4
DESCRIPTION = "model.json"
PREPARATION = "preparation.npz"
FINGERPRINTS = "fingerprints.npz"


@dataclass(frozen=True)
class StoredModel:
    """A fitted model, with all that `predict` needs to apply it and to check new subjects."""

    features: Features
    linear: LinearModel
    coef: Array  # on standardised features: (n_features,) or (n_classes, n_features)
    kind: OutcomeKind
    without_images: Baseline | None  # the model of the covariates alone; None in version 1
    roles: Roles | None  # None before version 3, which stored only the older options
    older_options: OlderOptions
    test_seed: int | None  # of --test-fraction, from version 3
    diagnosis: TwoLevels | None
    threshold: Threshold | None
    training_ids: list[str]  # hashed by `fingerprint`
    training_sets: dict[str, list[str]]  # each column's people or families, hashed likewise
    usual_maps: dict[str, UsualMaps]  # empty in version 1
    usual_columns: dict[str, UsualValues]  # of the numeric covariates and the outcome
    fingerprints: Fingerprints | None  # of the training maps, from version 3
    facts: dict[str, Any]  # the rest of model.json
    training_files: frozenset[str] = frozenset()  # checksums, if there are no fingerprints
    intervals: PredictionIntervals | None = None
    coverage: float = defaults.COVERAGE
    class_threshold: float | str | None = None
    class_shares: tuple[float, ...] = ()  # from `OutcomeKind.class_shares`, from version 3
    gap_trend: GapTrend | None = None  # of a score that was cross-validated, from version 4
    headcount: Headcount | None = None  # from version 4, and not once exported

    @property
    def is_exported(self) -> bool:
        """Whether `export` wrote it, so that it knows nothing of its training subjects."""
        return bool(self.facts.get("exported"))

    @property
    def deciding_kind(self) -> OutcomeKind:
        """The outcome's kind, set to assign classes at the model's stored threshold."""
        if self.class_threshold is None:
            return self.kind
        cut = self.kind.cut_for(self.class_threshold, np.array(self.class_shares))
        return self.kind.with_cut(cut)


def fingerprint(participant: str) -> str:
    """Return a hash of an ID, so that a model can recognise its subjects without listing them."""
    return str(xxhash.xxh3_64_hexdigest(participant.encode()))


# Writing


def model_files(model: StoredModel) -> dict[str, bytes]:
    """Return the contents of the model's folder, by file name."""
    features = model.features
    preparation = model.linear.preparation
    image_format = features.union.image_format.stored()
    files = dict(image_format.files)
    files[PREPARATION] = _npz_bytes(preparation.as_arrays())
    if model.fingerprints is not None:
        files[FINGERPRINTS] = _npz_bytes(model.fingerprints._asdict())
    images = {
        "weights": model.linear.weights(len(features)),
        "mean": preparation.spread(preparation.scaling.mean, len(features)),
        "mask": np.ones(len(features), dtype=bool),
        "coef": model.coef,
    }
    for stem, values in images.items():
        files |= features.files(stem, values)
    union = features.union
    files |= union.files("mask", np.ones(len(union), dtype=bool))
    checksums = {name: checksum_of([data]) for name, data in files.items()}
    files[DESCRIPTION] = json_bytes(_description(model, image_format.entries, checksums))
    return files


def _description(
    model: StoredModel, space_entry: dict[str, Any], checksums: dict[str, str]
) -> dict[str, Any]:
    """Return the contents of model.json."""
    linear = model.linear
    return {
        "format_version": MODEL_VERSION,
        **model.facts,
        "intercept": linear.intercept,
        "loss": model.kind.loss_name,
        "outcome": model.kind.name,
        "maps": list(model.features.maps),
        "covariates": _adjustment_entry(linear.baseline.adjustment),
        **model.kind.stored(),
        "space": space_entry,
        "level": linear.baseline.level,
        "preparation": list(linear.preparation.steps),
        "preparation_terms": _preparation_terms(linear),
        "without_images": _without_images_entry(model.without_images),
        "calibration": _calibration_entry(model),
        "class_threshold": model.class_threshold,
        "class_shares": model.class_shares,
        "gap_trend": _asdict_or_none(model.gap_trend),
        "headcount": _asdict_or_none(model.headcount),
        "roles": _asdict_or_none(model.roles),
        "design": _older_options_entry(model.older_options),
        "test_seed": model.test_seed,
        "usual_maps": {name: asdict(usual) for name, usual in model.usual_maps.items()},
        "usual_columns": {name: asdict(usual) for name, usual in model.usual_columns.items()},
        "diagnosis": _asdict_or_none(model.diagnosis),
        "threshold": _asdict_or_none(model.threshold),
        "checksums": checksums,
        "training_ids": sorted(model.training_ids),
        "training_sets": model.training_sets,
    }


def _asdict_or_none(value: Any) -> dict[str, Any] | None:
    return None if value is None else asdict(value)


def _terms(codings: tuple[Coding, ...]) -> list[dict[str, Any]]:
    terms = []
    for coding in codings:
        term: dict[str, Any] = {
            "name": coding.name,
            "levels": coding.levels,
            "centre": coding.centre,
        }
        if coding.time_invariant:
            term["lasting"] = True
        if coding.knots:
            term["knots"] = coding.knots
        if coding.of_map:
            term["of_map"] = coding.of_map._asdict()
        terms.append(term)
    return terms


def _adjustment_entry(adjustment: Adjustment) -> dict[str, Any]:
    return {"terms": _terms(adjustment.codings), "coef": adjustment.coef}


def _preparation_terms(linear: LinearModel) -> list[dict[str, Any]] | None:
    """Return how the preparation codes the covariates, or None if the loss codes them alike.

    They differ if the loss had pseudo-observations, which shift the centres and the knots.
    """
    codings = linear.preparation.codings
    return None if codings == linear.baseline.adjustment.codings else _terms(codings)


def _without_images_entry(baseline: Baseline | None) -> dict[str, Any] | None:
    if baseline is None:
        return None
    return {"level": baseline.level, "coef": baseline.adjustment.coef}


def _calibration_entry(model: StoredModel) -> dict[str, Any] | None:
    if model.intervals is None or model.without_images is None:
        return None
    return {
        "curve": _asdict_or_none(model.linear.baseline.curve),
        "curve_without_images": _asdict_or_none(model.without_images.curve),
        "coverage": model.coverage,
        "errors": asdict(model.intervals),
    }


def _older_options_entry(options: OlderOptions) -> dict[str, Any]:
    """Return the options that were given. A single `together` column is stored without a list."""
    entry = asdict(options)
    if len(options.together) == 1:
        entry["together"] = options.together[0]
    return {option: value for option, value in entry.items() if value}


def _npz_bytes(arrays: dict[str, Array]) -> bytes:
    """Return an npz file that holds no dates, so that reruns are identical."""
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        for name, array in arrays.items():
            with archive.open(zipfile.ZipInfo(f"{name}.npy"), "w", force_zip64=True) as member:
                np.save(member, array)
    return buffer.getvalue()


# Reading


def load_model(path: Input) -> tuple[StoredModel, list[Input]]:
    """Read a model of any format version, and return it with the files that it was read from.

    `path` is the model's folder, its model.json, or a model in memory.
    """
    if isinstance(path, InMemory):
        return path.value, [path]
    folder = _ModelFolder(path.parent if path.name == DESCRIPTION else path)
    try:
        return _read_model(folder), list(folder.files_read)
    except (KeyError, TypeError) as error:
        raise InputError(
            f"{folder.description_path}: incomplete or damaged ({error!r}). Restore it, or refit."
        ) from None


def stored_map(folder: Path, model: StoredModel, stem: str) -> Array | None:
    """Read an image that predictions do not need, or return None if the model's folder lacks it.

    The values have the shape of `model.coef`.
    """
    try:
        return model.features.stored_values(stem, lambda name: current_file(folder, name))
    except (InputError, FileNotFoundError):
        return None


class _ModelFolder:
    """A model's folder, which checks each file against model.json and lists those it gave out."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.description_path = current_file(path, DESCRIPTION)
        if not self.description_path.exists():
            raise InputError(
                f"{path}: no model.json. --model takes the folder that 'fsgl fit' wrote."
            )
        self.description = read_json(self.description_path)
        self.files_read = [self.description_path]
        check_version(self.description_path, self.description.get("format_version"), MODEL_VERSION)

    @property
    def record(self) -> dict[str, Any]:
        """The contents of provenance.json, which are empty if the file is missing."""
        return read_record(current_file(self.path, RECORD)) or {}

    def locate(self, name: str) -> Path:
        """Return the path of one of the model's files, after checking its checksum."""
        file = current_file(self.path, name)
        check_readable(file)
        if checksum(file) != self.description["checksums"][name]:
            raise InputError(
                f"{file} is not the file that {self.description_path} was saved with. Restore it, "
                "or refit."
            )
        self.files_read.append(file)
        return file

    def arrays(self, name: str) -> dict[str, Array]:
        """Return the arrays in one of the model's npz files."""
        with np.load(self.locate(name)) as arrays:
            return dict(arrays)


def _read_model(folder: _ModelFolder) -> StoredModel:
    description = folder.description
    version = description["format_version"]
    kind = stored_kind(description)
    features = stored_features(
        description.get("space", {}), description["maps"], kind.map_levels, folder.locate
    )
    weights = features.stored_values("weights", folder.locate)
    coef = features.stored_values("coef", folder.locate)
    # All classes share one mean image.
    mean = replace(features, levels=()).stored_values("mean", folder.locate)
    adjustment = _read_adjustment(description["covariates"])
    calibration = description.get("calibration") or {}
    curve = _read_curve(calibration.get("curve"))

    if version == 1:
        linear = _linear_model_of_version_1(
            weights, mean, description["intercept"], adjustment, curve
        )
        older_options = _older_options_of_version_1(folder.record)
    else:
        terms = description.get("preparation_terms") or description["covariates"]["terms"]
        preparation = Preparation.from_arrays(folder.arrays(PREPARATION), _read_codings(terms))
        baseline = Baseline(description["level"], adjustment, curve)
        linear = LinearModel(preparation, coef[..., preparation.columns], baseline)
        older_options = _read_older_options(description["design"])

    without_images = None
    if entry := description.get("without_images"):  # version 1 lacks it, also once exported
        without_images = Baseline(
            entry["level"],
            replace(adjustment, coef=tuple(entry["coef"])),
            _read_curve(calibration.get("curve_without_images")),
        )

    fingerprints = None
    training_files: frozenset[str] = frozenset()
    if FINGERPRINTS in description["checksums"]:
        fingerprints = Fingerprints(**folder.arrays(FINGERPRINTS))
    else:
        training_files = frozenset(folder.record.get("inputs", {}).values())

    return StoredModel(
        features=features,
        linear=linear,
        coef=coef,
        kind=kind,
        without_images=without_images,
        roles=Roles.from_stored(description["roles"]) if description.get("roles") else None,
        older_options=older_options,
        test_seed=description.get("test_seed"),
        diagnosis=TwoLevels(**description["diagnosis"]) if description["diagnosis"] else None,
        threshold=Threshold(**description["threshold"]) if description["threshold"] else None,
        training_ids=description["training_ids"],
        training_sets=description.get("training_sets", {}),
        usual_maps={
            name: UsualMaps(**entry) for name, entry in description.get("usual_maps", {}).items()
        },
        usual_columns=_read_usual_columns(description, adjustment.codings),
        fingerprints=fingerprints,
        facts=description,
        training_files=training_files,
        intervals=PredictionIntervals.from_stored(calibration["errors"]) if calibration else None,
        coverage=calibration.get("coverage", defaults.COVERAGE),
        class_threshold=description.get("class_threshold"),
        class_shares=tuple(description.get("class_shares", ())),
        gap_trend=GapTrend(**description["gap_trend"]) if description.get("gap_trend") else None,
        headcount=Headcount(**description["headcount"]) if description.get("headcount") else None,
    )


def stored_features(
    space_entry: dict[str, Any], names: list[str], levels: tuple[str, ...], locate: Locate
) -> Features:
    """Rebuild the space of each named map from its stored mask."""
    image_format = stored_format(space_entry, locate)
    spaces = {
        name: image_format.stored_space(map_stem("mask", name, len(names)), locate)
        for name in names
    }
    return Features(spaces, levels)


def _read_codings(terms: list[dict[str, Any]]) -> tuple[Coding, ...]:
    return tuple(
        Coding(
            term["name"],
            levels=None if term["levels"] is None else tuple(term["levels"]),
            centre=tuple(term["centre"]),
            time_invariant=term.get("lasting", False),
            knots=tuple(term.get("knots", ())),
            of_map=MapMeasure(**term["of_map"]) if "of_map" in term else None,
        )
        for term in terms
    )


def _read_adjustment(entry: dict[str, Any]) -> Adjustment:
    return Adjustment(_read_codings(entry["terms"]), tuple(entry["coef"]))


def _read_curve(entry: dict[str, Any] | None) -> CalibrationCurve | None:
    if entry is None:
        return None
    curve = CalibrationCurve(**entry)
    return replace(curve, knots=tuple(curve.knots), slopes=tuple(curve.slopes))


def _read_older_options(entry: dict[str, Any]) -> OlderOptions:
    options = OlderOptions(**entry)
    together = entry.get("together", [])
    if isinstance(together, str):
        together = [together]
    return replace(options, together=tuple(together))


def _read_usual_columns(
    description: dict[str, Any], codings: tuple[Coding, ...]
) -> dict[str, UsualValues]:
    """Return the training values of each numeric column. Older models know only their means."""
    lines = [coding for coding in codings if coding.levels is None and not coding.knots]
    usual = {coding.name: UsualValues(coding.centre[0]) for coding in lines}
    for name, entry in description.get("usual_columns", {}).items():
        usual[name] = UsualValues(**entry)
    return usual


def _linear_model_of_version_1(
    weights: Array,
    mean: Array,
    intercept: float,
    adjustment: Adjustment,
    curve: CalibrationCurve | None,
) -> LinearModel:
    """Rebuild a model of version 1 from its weights and mean, which are both (n_features,).

    The weights include the scaling, so the preparation only subtracts the mean.
    """
    scaling = Scaling(mean, np.ones(len(mean)))
    preparation = Preparation(np.arange(len(mean)), {"scaling": scaling})
    preparation = replace(preparation, codings=adjustment.codings)
    level = float(intercept + weights @ mean)
    return LinearModel(preparation, weights, Baseline(level, adjustment, curve))


def _older_options_of_version_1(record: dict[str, Any]) -> OlderOptions:
    """Take the design's columns from provenance.json, since this model.json does not name them."""
    settings = record.get("settings", {})
    keys = {"together": "keep-together", "given_folds": "fold-column"}
    return _read_older_options(
        {option: settings[key] for option, key in keys.items() if key in settings}
    )
