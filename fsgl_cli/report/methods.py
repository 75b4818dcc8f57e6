"""Sentences for a methods paragraph, from the settings that were used."""

from pathlib import Path
from typing import Any

from fsgl_cli.errors import counted, listing
from fsgl_cli.io.results import RECORD, read_record
from fsgl_cli.model.recipe import Recipe
from fsgl_cli.options.shared import Model
from fsgl_cli.version import __version__

_PRESETS = {
    "simple": "24 motion parameters, white-matter and CSF signals and cosine drifts",
    "simple-gsr": "24 motion parameters, white-matter, CSF and global signals and cosine drifts",
    "scrubbing": "24 motion parameters, 8 white-matter and CSF terms and cosine drifts",
    "compcor": "24 motion parameters, anatomical CompCor components and cosine drifts",
}


def seedmap_record(subjects: Path | None) -> dict[str, Any] | None:
    """If this is the table that seedmap wrote, its record."""
    record = subjects and subjects.name == "subjects.tsv" and read_record(subjects.parent / RECORD)
    return record if record and record["command"] == "seedmap" else None


def _cleaning(used: dict[str, Any]) -> list[str]:
    preset = used.get("denoise")
    limit = used.get("scrub-fd", 0.5 if preset == "scrubbing" else None)
    done = [
        used["drop-first"] and f"the first {counted(used['drop-first'], 'volume')} dropped",
        used.get("smooth") and f"Gaussian smoothing at {used['smooth']:g} mm FWHM",
        limit and f"volumes with framewise displacement above {limit:g} mm dropped",
        preset == "scrubbing"
        and "likewise standardised DVARS above 1.5 and stretches under 5 volumes",
        used["detrend"] and "linear detrending",
        used.get("high-pass") and f"a {used['high-pass']:g} Hz high-pass filter",
        used.get("low-pass") and f"a {used['low-pass']:g} Hz low-pass filter",
        preset in _PRESETS
        and f"regression of {_PRESETS[preset]}, without non-steady-state volumes",
        used.get("confound-columns") and f"regression of {listing(used['confound-columns'], 99)}",
    ]
    steps = "; ".join(step for step in done if step)
    return [f"Each run was cleaned, using nilearn (Abraham et al. 2014): {steps}."] if steps else []


def seed_maps(record: dict[str, Any]) -> list[str]:
    used, sizes = record["settings"], record["details"]["seed_voxels"]
    given = [*used.get("seed", []), *(f"sphere {s}" for s in used.get("seed-sphere", []))] or [
        "thalamus"
    ]
    signal = "first eigenvariate" if used["seed-signal"] == "eigenvariate" else "mean"
    sentences = [
        *_cleaning(used),
        "Connectivity maps were the Fisher z of each voxel's Pearson correlation with the "
        f"{signal} of the seed ({listing(Path(name).name for name in given)}; "
        f"{listing(sizes.values())} voxels).",
    ]
    if "bids" in used:
        sentences.append("A subject's runs were averaged as z maps, weighted by volumes kept.")
    if "max-mean-fd" in used:
        sentences.append(
            f"Subjects with mean framewise displacement above {used['max-mean-fd']:g} mm "
            "were excluded."
        )
    if "min-coverage" in used:
        sentences.append(
            f"Subjects with data in under {used['min-coverage']:.0%} of the mask or seed "
            "were excluded."
        )
    return sentences


def _groups(options: Model, recipe: Recipe) -> list[str]:
    if options.groups is None or recipe.groups is None:
        return ["No groups were used."]
    record = read_record(options.groups.with_name(f"{options.groups.name}.json"))
    details, sentences = record["details"] if record else {}, []
    if record and "exact" in details:
        kind = f"{'' if details['exact'] else 'an approximation of '}Ward's clustering"
        sentences.append(
            f"Voxels were divided into {record['settings']['n-groups']} "
            f"{'contiguous ' * record['settings']['contiguous']}groups by {kind} on "
            "the correlations "
            f"of the {details['source']} of {counted(details['n_subjects'], 'subject')}."
        )
    else:
        source = record["settings"].get("atlas", options.groups) if record else options.groups
        sentences.append(f"Groups were taken from {Path(source).name}.")
    if recipe.groups.ndim == 2 and recipe.groups.sum(axis=1).max() > 1:
        sentences.append(
            "They overlapped, and entered through latent coefficients (Jacob et al. 2009)."
        )
    return sentences


def model(options: Model, recipe: Recipe, n_subjects: int, n_voxels: int) -> list[str]:
    record, logistic = seedmap_record(options.subjects), options.loss == "logistic"
    sentences = [
        *(seed_maps(record) if record else ()),
        f"{options.outcome} was predicted in {counted(n_subjects, 'subject')} from "
        f"{counted(n_voxels, 'standardised voxel' if options.standardize else 'centred voxel')} by "
        f"{'logistic' if logistic else 'linear'} regression with the fused sparse group lasso "
        f"(Beer et al. 2018), fusing voxels that share a face, in fsgl {__version__}.",
        *_groups(options, recipe),
    ]
    if names := listing(options.covariates, 99):
        how = "entered the model unpenalised" if logistic else "were regressed out of the outcome"
        sentences.append(f"The covariates ({names}) {how}, and were refitted in every fold.")
    if recipe.adaptive:
        where = "refitted in each fold"
        if options.adaptive_scope == "training-set":
            where = "fitted once before tuning, which makes the tuning error optimistic"
        sentences.append(f"Adaptive weights came from a ridge estimate {where}.")
    stop = f"to a relative duality gap of {options.tol:g} ({options.cv_tol:g} in tuning)"
    if options.solver == "reference":
        stop = (
            f"to residual tolerances of {options.eps_abs:g} (absolute) and "
            f"{options.eps_rel:g} (relative)"
        )
    return [*sentences, f"The solver, based on ADMM (Boyd et al. 2011), was set to run {stop}."]


def folds(options: Model, count: int, own: bool) -> str:
    kind = f"given by {options.fold_column}" if own else "stratified on the outcome"
    whole = f", keeping each {options.keep_together} whole" if options.keep_together else ""
    return f"{count} folds ({kind}{whole})"


def tuning(options: Model, recipe: Recipe, described_folds: str) -> list[str]:
    if not recipe.has_choice:
        method = recipe.methods[0]
        return [
            f"Alpha ({method.alpha:g}), gamma ({method.gamma:g}) and lambda "
            f"({options.lambda_[0]:g}) were fixed."
        ]
    pairs = dict.fromkeys(f"({m.alpha:g}, {m.gamma:g})" for m in recipe.methods if m.kind == "fsgl")
    error = "deviance" if options.loss == "logistic" else "mean squared error"
    rule = f"the lowest {error}"
    if options.select == "1se":
        rule = f"the largest lambda within one standard error of {rule}"
    return [
        f"Cross-validation with {described_folds} searched (alpha, gamma) = {listing(pairs, 99)} "
        f"and {counted(len(recipe.lams or ()) or recipe.n_lams, 'value')} of lambda for {rule}."
    ]


THRESHOLD = (
    "For diagnosis, the predicted score was cut where Youden's index was highest among the "
    "training subjects' out-of-fold predictions."
)
