"""Sentences on how seed maps were made. `seedmap` collects them and stores them in its record."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

from fsgl_cli.connectivity.cleaning import FILTER_ORDER, LONGEST_SPLINE_GAP
from fsgl_cli.errors import counted, listing
from fsgl_cli.io.bids import confounds
from fsgl_cli.io.bids.columns import HEAD_RADIUS
from fsgl_cli.io.bids.confounds import Drop
from fsgl_cli.io.bids.names import entities, template_of
from fsgl_cli.io.bids.runs import BoldRun
from fsgl_cli.options.commands import Seedmap
from fsgl_cli.spaces.anatomical import AnatomicalSpace
from fsgl_cli.spaces.base import SpaceWords
from fsgl_cli.spaces.volume.space import Volume

Subjects = Sequence[Sequence[BoldRun]]  # the runs of each subject who was mapped
_MOST_NAMES = 40
_PRESETS = {
    "simple": "24 motion parameters and white-matter and CSF signals",
    "simple-gsr": "24 motion parameters and white-matter, CSF and global signals",
    "scrubbing": "24 motion parameters and 8 white-matter and CSF terms",
    "compcor": "24 motion parameters and anatomical CompCor components",
}
_SIGNALS = {"eigenvariate": "first eigenvariate", "mean": "mean"}


def _range(values: Collection[int]) -> str:
    return f"{min(values):,}" + (f" to {max(values):,}" if max(values) > min(values) else "")


def _distinct(values: Iterable[str | None]) -> str:
    return listing(dict.fromkeys(filter(None, values)), _MOST_NAMES)


def _inputs(runs: list[BoldRun]) -> list[str]:
    descs = _distinct(entities(run.image.path).get("desc") for run in runs)
    spaces = _distinct(template_of(run.image.path) for run in runs)
    facts = [descs and f"were derivatives labelled {descs}", spaces and f"were in {spaces} space"]
    sentences = [f"The runs {' and '.join(filter(None, facts))}."] if any(facts) else []
    if programs := _distinct(run.confounds.motion_program for run in runs):
        sentences.append(
            f"Framewise displacement was computed from the motion parameters of {programs}, with "
            f"rotations as arcs on a sphere of radius {HEAD_RADIUS} mm."
        )
    if any(run.confounds.is_filtered for run in runs):
        sentences.append("Framewise displacement was XCP-D's, from its filtered motion parameters.")
    if censored := sum(run.cleaning.acquired is not None for run in runs):
        sentences.append(f"XCP-D had removed outlying volumes from {counted(censored, 'run')}.")
    return sentences


def _volumes(runs: list[BoldRun], options: Seedmap) -> list[str]:
    limit = confounds.displacement_limit(options) or 0
    reasons = {
        Drop.FIRST: f"as the first {options.drop_first} of a run",
        Drop.NON_STEADY: "flagged as non-steady-state",
        Drop.OUTLIER: "flagged as outliers by XCP-D",
        Drop.DISPLACEMENT: f"with framewise displacement above {limit:g} mm",
        Drop.DVARS: f"with standardised DVARS above {confounds.SCRUB_DVARS:g}",
        Drop.SHORT_SEGMENT: f"in stretches of under {confounds.SHORTEST_SEGMENT} volumes",
    }
    counts = {why: sum(run.confounds.dropped.get(why, 0) for run in runs) for why in Drop}
    n_volumes = sum(run.image.n_volumes for run in runs)
    total = f"{counted(n_volumes, 'volume')} in {counted(len(runs), 'run')}"
    if dropped := [f"{count:,} {reasons[why]}" for why, count in counts.items() if count]:
        kept = _range([run.n_kept for run in runs])
        sentences = [f"Of {total}, these were dropped: {'; '.join(dropped)}."]
        sentences.append(f"Each run kept {kept} volumes.")
    else:
        sentences = [f"All {total} were used."]
    if limit and not counts[Drop.DISPLACEMENT]:
        sentences.append(f"No volume that was used had framewise displacement above {limit:g} mm.")
    return sentences


def _filter(runs: list[BoldRun]) -> str:
    used = runs[0].cleaning
    cutoffs = {"high-pass": used.high_pass, "low-pass": used.low_pass}
    bands = ", ".join(f"{kind} {hertz:g} Hz" for kind, hertz in cutoffs.items() if hertz)
    step = f"a zero-phase Butterworth filter of order {FILTER_ORDER} ({bands})"
    if any(run.confounds.names for run in runs):
        step += " on signals and confounds alike"
    if any(run.cleaning.span > run.n_kept for run in runs):
        step += (
            ", after interpolating dropped volumes (by a cubic spline in gaps of up to "
            f"{LONGEST_SPLINE_GAP} volumes, and otherwise linearly)"
        )
    return step


def _regression(runs: list[BoldRun], options: Seedmap) -> str:
    names = [name for run in runs for name in run.confounds.names]
    if options.denoise in _PRESETS:
        cosines = any(name.startswith("cosine") for name in names)
        parts = [_PRESETS[options.denoise], "cosine drifts" * cosines, *options.confound_columns]
        names = [part for part in parts if part]
    count = _range([len(run.confounds.names) for run in runs])
    noun = "confound" if count == "1" else "confounds"
    return f"least-squares regression of {count} {noun} ({_distinct(names)})"


def cleaning(subjects: Subjects, options: Seedmap) -> list[str]:
    runs = [run for own in subjects for run in own]
    first, steps = runs[0], []
    if first.smooth:
        steps.append(f"Gaussian smoothing at {first.smooth:g} mm FWHM")
    if first.cleaning.detrend:
        steps.append("linear detrending")
    if first.cleaning.filters:
        steps.append(_filter(runs))
    if any(run.confounds.names for run in runs):
        steps.append(_regression(runs, options))
    cleaned = [f"Each run was cleaned by {'; '.join(steps)}."] if steps else []
    return [*_inputs(runs), *_volumes(runs, options), *cleaned]


def _maps_sentence(
    signal: str, seeds: Iterable[str], sizes: Collection[int], words: SpaceWords
) -> str:
    unit = words.feature if list(sizes) == [1] else words.features
    return (
        f"Connectivity maps were the Fisher z of each {words.feature}'s Pearson correlation with "
        f"the {_SIGNALS[signal]} of the seed ({listing(seeds)}; {listing(sizes)} {unit})."
    )


def correlation(
    subjects: Subjects, options: Seedmap, seeds: Mapping[str, AnatomicalSpace]
) -> list[str]:
    given = [(seed.name, Path(seed.value).name) for seed in options.seed]
    for sphere in options.seed_sphere:
        *centre, radius = sphere.value
        place = ", ".join(f"{mm:g}" for mm in centre)
        given.append((sphere.name, f"a sphere of radius {radius:g} mm at [{place}]"))
    described = [
        " and ".join(text for owner, text in given if owner == name) or "thalamus" for name in seeds
    ]
    space, sizes = next(iter(seeds.values())), [len(seed) for seed in seeds.values()]
    sentences = [_maps_sentence(options.seed_signal, described, sizes, space.words)]
    if moved := sum(space.interpolates(run.image) for runs in subjects for run in runs):
        sentences.append(
            f"The data of {counted(moved, 'run')} were interpolated linearly onto a common grid."
        )
    if several := [len(runs) for runs in subjects if len(runs) > 1]:
        sentences.append(
            f"For {counted(len(several), 'subject')} with {_range(several)} runs, the runs' z maps "
            "were averaged, weighted by the volumes kept."
        )
    return sentences


def exclusions(options: Seedmap, n_restless: int, n_uncovered: int) -> list[str]:
    def excluded(count: int, reason: str) -> str:
        who = counted(count, "subject") if count else "No subject"
        return f"{who} {'were' if count > 1 else 'was'} excluded for {reason}."

    sentences = []
    if limit := options.max_mean_fd:
        sentences.append(excluded(n_restless, f"mean framewise displacement above {limit:g} mm"))
    if share := options.min_coverage:
        reason = f"having data in under {100 * share:g}% of the mask or seed"
        sentences.append(excluded(n_uncovered, reason))
    return sentences


def _cleaning_from_settings(used: dict[str, Any]) -> list[str]:
    preset = used.get("denoise")
    limit = used.get("scrub-fd", 0.5 if preset == "scrubbing" else None)
    before = [
        used["drop-first"] and f"the first {counted(used['drop-first'], 'volume')} dropped",
        used.get("smooth") and f"Gaussian smoothing at {used['smooth']:g} mm FWHM",
        limit and f"volumes with framewise displacement above {limit:g} mm dropped",
        preset == "scrubbing"
        and "likewise standardised DVARS above 1.5 and stretches under 5 volumes",
    ]
    by_nilearn = [
        used["detrend"] and "linear detrending",
        used.get("high-pass") and f"a {used['high-pass']:g} Hz high-pass filter",
        used.get("low-pass") and f"a {used['low-pass']:g} Hz low-pass filter",
        preset in _PRESETS
        and f"regression of {_PRESETS[preset]}, with any cosine drifts and without "
        "non-steady-state volumes",
        used.get("confound-columns") and f"regression of {listing(used['confound-columns'], 99)}",
    ]
    steps = "; ".join(step for step in before + by_nilearn if step)
    credit = ", using nilearn (Abraham et al. 2014)" if any(by_nilearn) else ""
    return [f"Each run was cleaned{credit}: {steps}."] if steps else []


def _from_settings(record: dict[str, Any]) -> list[str]:
    """A record of release 1.0.0 holds what was asked for, and not what came of it."""
    used, sizes = record["settings"], record["details"]["seed_voxels"]
    seeds = [Path(name).name for name in used.get("seed", [])]
    seeds += [f"sphere {sphere}" for sphere in used.get("seed-sphere", [])]
    sentences = [
        *_cleaning_from_settings(used),
        _maps_sentence(used["seed-signal"], seeds or ["thalamus"], sizes.values(), Volume.words),
    ]
    if "bids" in used:
        sentences.append(
            "Where a subject had several runs, their z maps were averaged, weighted by the "
            "volumes kept."
        )
    if limit := used.get("max-mean-fd"):
        sentences.append(
            f"Any subject with mean framewise displacement above {limit:g} mm was excluded."
        )
    if share := used.get("min-coverage"):
        sentences.append(
            f"Any subject with data in under {share:.0%} of the mask or seed was excluded."
        )
    return sentences


def seed_maps(record: dict[str, Any]) -> list[str]:
    return list(record["details"].get("methods") or _from_settings(record))
