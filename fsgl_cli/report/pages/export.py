"""The page that goes with an exported model, for people who were not part of its study."""

import shlex
from typing import NamedTuple, SupportsFloat

import numpy as np
from scipy.special import ndtri

from fsgl_cli.errors import counted, in_prose, listing
from fsgl_cli.model import coarsening
from fsgl_cli.model.covariates import VOLUME, Coding, MapMeasure
from fsgl_cli.model.outcomes import Grades, Transformed
from fsgl_cli.model.outcomes.scales import LogScale, RankScale
from fsgl_cli.report.methods.short_methods import short_methods
from fsgl_cli.report.methods.statements import Statement, statement
from fsgl_cli.report.numbers import percent
from fsgl_cli.report.page import Page
from fsgl_cli.report.sections.maps import coefficient_section
from fsgl_cli.report.subjects import counted_people
from fsgl_cli.spaces.anatomical import AnatomicalFormat
from fsgl_cli.spaces.regions.base import RegionFormat
from fsgl_cli.spaces.regions.connectome_format import Connectomes
from fsgl_cli.spaces.volume.space import Volume
from fsgl_cli.stored.model_folder import StoredModel
from fsgl_cli.stored.shareable import n_people, scans_by_level
from fsgl_cli.text import shown

CENTRAL_SHARE = 0.9  # of the training outcomes, for which the rank scale's change is given
# Statements that can name a subject or a file, or that point to a supplement which is not shared.
_UNSHARED_METHODS = ("split", "seed_maps", "software")
_UNSCORED = (
    "How well it predicts is not known here, because no cross-validation or test set of it was "
    "found. The error at which it was tuned is no such score, and is left out."
)


class KnownScores(NamedTuple):
    """The sentences in which other steps of the model's analysis have scored it."""

    cross_validated: list[str]
    in_test_set: list[str]


class ExportFindings(NamedTuple):
    """The model before and after its export. Of the first, the page shows no subject's value."""

    original: StoredModel
    model: StoredModel
    scores: KnownScores
    step_methods: dict[str, list[Statement]]  # the short methods of its analysis, if they are known


def _target(model: StoredModel) -> str:
    """Return what is predicted, as in "dx (ill or well)"."""
    kind = model.kind
    target = kind.name
    if isinstance(kind, Grades):
        target += f" (the grades {listing(kind.order, len(kind.order))})"
    elif kind.predicts_probabilities:
        target += f" ({' or '.join(kind.class_sizes(np.zeros(0)))})"
    if model.roles and model.roles.within_person:
        return f"change in {target} within a person"
    return target


def _codings(model: StoredModel) -> tuple[Coding, ...]:
    return model.linear.preparation.codings


def _opening(findings: ExportFindings) -> str:
    model = findings.model
    source = model.features.words.count(len(model.features))
    if names := [coding.name for coding in _codings(model)]:
        source += f", with {in_prose(names)}"
    people = n_people(findings.original)
    trained_on = counted_people(people)
    if people != model.facts["n_subjects"]:
        trained_on = f"{model.facts['n_subjects']:,} scans of {trained_on}"
    return f"This model predicts {_target(model)} from {source}. It was trained on {trained_on}."


def _add_outcome(page: Page, model: StoredModel) -> None:
    kind = model.kind
    page.section("What does it predict?")
    if kind.is_binary:
        text = f"It gives the probability of {kind.high_end}."
    elif kind.is_discrete or isinstance(kind, Grades):
        text = f"It predicts {_target(model)}, and gives each level's probability."
    else:
        text = f"It predicts {_target(model)}, in the units of the training table."
    if kind.is_transformed:
        text += f" It was fitted to {kind.scored_name}."
    if model.intervals:
        text += f" Each prediction comes with a {100 * model.coverage:g}% interval."
    if model.diagnosis:
        text += f" A threshold turns the prediction into the diagnosis {model.diagnosis.column}."
    page.text(text)


def _space_sentences(model: StoredModel) -> list[str]:
    """Return where the features lie."""
    space = model.features.union
    image_format = space.image_format
    if isinstance(space, Volume):
        grid = space.region.grid
        place = "The headers suggest a template, such as MNI152, but do not say which version."
        if not grid.could_be_template:
            place = "The headers do not suggest a standard template."
        return [f"The maps are volumes on a grid of {grid}. {place}"]
    if isinstance(image_format, RegionFormat):  # the other sentences are on what was fused
        return [image_format.methods[0], "The regions are listed in parcellation.tsv."]
    return [*image_format.methods, f"The mesh is in {in_prose(image_format.stored().files)}."]


def _value_sentences(original: StoredModel, name: str) -> list[str]:
    """Return what kind of values the training maps of this name had, as far as the model knows."""
    maps = f"maps named {name}" if name else "maps"
    sentences = []
    are_lesions = MapMeasure(VOLUME, name) in [coding.of_map for coding in _codings(original)]
    if are_lesions:
        sentences.append(
            f"The {maps} must be lesion maps, which are binary or hold each voxel's damaged "
            "fraction. From each whole map, predict measures the lesion volume in ml."
        )
    usual = original.usual_maps.get(name)
    if usual is None:
        return sentences or [f"The model does not record what values its training {maps} had."]
    if usual.are_mostly_zero:
        typical = "were zero in most of the mask"
        if not are_lesions:
            typical += ", as lesion maps are"
    else:
        typical = f"had a mean of about {_roughly(np.mean(usual.level))} within the mask"
    peak = _roughly(np.exp(np.mean(usual.log_peak)))
    sentences.append(
        f"Typical training {maps} {typical}. Their largest absolute value was about {peak}."
    )
    return sentences


def _roughly(value: SupportsFloat) -> str:
    """Return a number to two digits, since a median is one subject's own value."""
    rounded = float(f"{float(value):.2g}")
    return f"{rounded:g}"


def _command(model: StoredModel) -> str:
    """Return a command that applies the model."""
    image_format = model.features.union.image_format
    words = ["fsgl", "predict", "--model", "THIS_FOLDER", "--subjects", "people.tsv"]
    if isinstance(image_format, AnatomicalFormat):
        for name in model.features.maps:
            words += ["--images", f"{name}=PATHS" if name else "PATHS"]
    elif isinstance(image_format, Connectomes):
        words += ["--region-series" if image_format.from_series else "--connectomes", "PATHS"]
    return shlex.join([*words, "--out", "predictions"])


def _add_maps(page: Page, findings: ExportFindings) -> None:
    model = findings.model
    page.section("From which maps?")
    sentences = _space_sentences(model)
    if any(model.features.maps):
        sentences.append(f"Each subject needs the maps named {in_prose(model.features.maps)}.")
    if isinstance(model.features.union.image_format, AnatomicalFormat):
        for name in model.features.maps:
            sentences += _value_sentences(findings.original, name)
    sentences.append(
        "New data must be made as the training data were, with the same processing and in the same "
        "units. The model does not know how that was, so see its authors' methods."
    )
    page.text(" ".join(sentences))
    page.text(f"To apply it, run: {_command(model)}")
    if needed := [coding.name for coding in _codings(model) if not coding.of_map]:
        page.text(
            f"The table needs {in_prose(needed)}, in the units and the spelling given below. "
            "For a level that is not listed, such as your own site, add --allow-new-levels."
        )


def _add_training(page: Page, model: StoredModel) -> None:
    page.section("In whom was it trained?")
    page.text(
        "It may do much worse in people who are unlike its training subjects, or who were scanned "
        "elsewhere. For how they were recruited, see its authors' methods."
    )
    n_rows = model.facts["n_subjects"]
    volumes = [c.name for c in _codings(model) if c.of_map and c.of_map.measure == VOLUME]
    columns = []
    for name, usual in model.usual_columns.items():
        within = None if usual.low is None else str(usual).removeprefix("only ")
        heading = f"{name} in ml" if name in volumes else name
        columns.append({"column": heading, "mean": usual.mean, "within": within})
    if columns:
        page.table(
            columns,
            {"column": "Column", "mean": "Mean", "within": "All lay within"},
            f"The {counted(n_rows, 'training scan')}. Ranges are rounded outwards.",
        )
    if levels := [{"level": level, "n": n} for level, n in scans_by_level(model).items()]:
        page.table(levels, {"level": "Level", "n": "Scans"}, "The training scans at each level.")


def _add_scores(page: Page, scores: KnownScores, model: StoredModel) -> None:
    page.section("How well did it do?")
    if not any(scores):
        page.text(f"{_UNSCORED} To get one, export the folder that analyze writes.")
        return
    if scores.in_test_set:
        page.text(" ".join(scores.in_test_set))
    if scores.cross_validated:
        opening = "Nested cross-validation repeated the whole training without the scored subjects."
        page.text(" ".join([opening, *scores.cross_validated]))
    if model.roles and model.roles.site and not model.roles.new_sites:
        page.text(
            "Unless they say 'new sites', these scores are for the sites of training, whose levels "
            "the model knows. At another site, expect a larger error."
        )
    if model.roles and model.roles.site and not model.roles.within_person:
        page.text(
            "An error 'within sites' was taken after fitting each site's own level, and the slopes "
            "of any covariates, to the scored subjects' outcomes. The model cannot do that for "
            "you, so all its predictions at your site may be too high or too low."
        )


def _weights_sentence(model: StoredModel) -> str:
    """Return whether the weights alone do what the model does."""
    linear = model.linear
    extras = {
        "the covariates": bool(_codings(model)),
        "the harmonisation": "combat" in linear.preparation.steps,
        "the calibration curve": linear.baseline.curve is not None,
        "the outcome's scale": model.kind.is_transformed,
    }
    lacking = [name for name, is_used in extras.items() if is_used]
    return (
        f"The weights leave out {in_prose(['the intercept', *lacking])}. With them alone, predict "
        "--weights gives a score on an arbitrary scale, so link to this whole folder too."
    )


def _add_upload(page: Page, model: StoredModel) -> None:
    page.section("What goes to NeuroVault?")
    features = model.features
    if isinstance(features.first.image_format, RegionFormat):
        page.text(
            "Nothing, because NeuroVault holds images, and this model's weights are the table "
            "weights.tsv. Put this whole folder in a general repository, such as Zenodo or OSF."
        )
        return
    contents = [
        ("weights", model.coef, "multivariate-beta map", "Weights for maps in their own units"),
        ("coef", model.coef, "multivariate-beta map", "The same for standardised maps, to look at"),
        ("mask", np.ones(len(features), dtype=bool), "ROI/mask", "Where the model could look"),
    ]
    rows = [
        {"file": name, "type": map_type, "holds": holds}
        for stem, values, map_type, holds in contents
        for name in features.files(stem, values)
    ]
    page.table(
        rows,
        {"file": "File", "type": "Map type", "holds": "What it holds"},
        "The files to upload. None is a statistical map, and none should be thresholded.",
    )
    page.text(_weights_sentence(model))
    if not isinstance(features.first, Volume):
        page.text("Check first that NeuroVault takes files of this type on this mesh.")


def _scale_differences(findings: ExportFindings) -> list[str]:
    old = findings.original.kind
    new = findings.model.kind
    if not (isinstance(old, Transformed) and isinstance(new, Transformed)) or old == new:
        return []
    if isinstance(new.scale, LogScale):
        return [
            f"An outcome of 0 now counts as {new.scale.zero:g} on the log scale. That changes the "
            "errors of subjects who have 0, and which of the very lowest predictions become 0."
        ]
    assert isinstance(old.scale, RankScale) and isinstance(new.scale, RankScale)
    tail = (1 - CENTRAL_SHARE) / 2
    scores = np.linspace(ndtri(tail), ndtri(1 - tail), coarsening.N_COMPARED)
    difference = np.abs(new.scale.inverse(scores) - old.scale.inverse(scores)).max()
    return [
        f"The scale of ranks now passes through means of at least {coarsening.FEWEST_AVERAGED} "
        f"subjects. Within the central {percent(CENTRAL_SHARE)}% of the training outcomes, a "
        f"prediction changes by up to about {shown(difference, 2)}, and over their whole range by "
        f"up to {shown(coarsening.rank_difference(old.scale, new.scale))}. So do the ends of its "
        "interval. Beyond that range they can change more. The scores on this page are those of "
        "the original."
    ]


def _rank_sentences(findings: ExportFindings) -> list[str]:
    """Return the line of the summary on a scale of ranks, which changes predictions the most."""
    old = findings.original.kind
    new = findings.model.kind
    if not (isinstance(old, Transformed) and isinstance(new, Transformed)) or old == new:
        return []
    if not (isinstance(old.scale, RankScale) and isinstance(new.scale, RankScale)):
        return []
    difference = shown(coarsening.rank_difference(old.scale, new.scale))
    return [
        "To hide single subjects, its scale of ranks is coarser than the original's. Within the "
        f"range of training, that moves a prediction of {new.name} by up to {difference}."
    ]


def _differences(findings: ExportFindings) -> list[str]:
    """Return a paragraph for each way in which predictions can differ from the original's."""
    original = findings.original
    paragraphs = _scale_differences(findings)
    for coding in original.linear.baseline.adjustment.codings:
        if coding.knots:
            share = shown(100 * coarsening.spline_difference(coding), 2)
            paragraphs.append(
                f"The spline of {coding.name} has rounded knots. Between the outer ones, its curve "
                f"moves by at most {share}% of its whole rise, and beyond them it can move more."
            )
    old_curve = original.linear.baseline.curve
    new_curve = findings.model.linear.baseline.curve
    if old_curve and new_curve:
        difference = shown(coarsening.curve_difference(old_curve, new_curve), 2)
        paragraphs.append(
            "The calibration curve has rounded knots. Over the range of training it moves by at "
            f"most {difference}, in {original.kind.axis_name}."
        )
    if original.intervals:
        paragraphs.append(
            "Each end of a prediction interval is rounded outwards, by up to about "
            f"{percent(coarsening.ERROR_STEP)}% of the mean absolute error."
        )
    return paragraphs


def _add_differences(page: Page, findings: ExportFindings) -> None:
    page.section("How does it differ from the original?")
    page.text(
        "This folder has no training subject's ID, path, value or fingerprint. It has means, "
        "spreads and coefficients over all subjects, and the names of sites and other levels. "
        "That is no formal guarantee of privacy: someone who already has a person's map may be "
        "able to tell that the person took part."
    )
    for paragraph in _differences(findings) or ["It gives the same predictions."]:
        page.text(paragraph)
    page.text(
        "With this model, predict cannot notice a training subject, or one of their scans or "
        "relatives, in a test set. Its checks of new subjects' values use rounded ranges."
    )


def _methods(findings: ExportFindings) -> list[list[Statement]]:
    """Return the paragraphs of methods.txt that concern this model, or else just name its kind."""
    if findings.step_methods:
        paragraphs = [
            [each for each in paragraph if each.name not in _UNSHARED_METHODS]
            for paragraph in short_methods(findings.step_methods)
        ]
        return [paragraph for paragraph in paragraphs if paragraph]
    method = "the fused sparse group lasso (Beer et al. 2019)"
    if findings.model.facts.get("blend"):
        method = f"a blend of ridge regression and {method}"
    return [[statement("exported", "The model is {method}.", method=method)]]


def export_page(findings: ExportFindings) -> Page:
    """Return the page that describes an exported model."""
    model = findings.model
    scores = findings.scores
    page = Page(f"A model of {model.kind.name}", [_opening(findings)])
    page.summary += scores.in_test_set or scores.cross_validated or [_UNSCORED]
    page.summary += _rank_sentences(findings)
    _add_outcome(page, model)
    _add_maps(page, findings)
    _add_training(page, model)
    _add_scores(page, scores, model)
    _add_upload(page, model)
    _add_differences(page, findings)
    coefficient_section(page, model.features.union.painter(), model.features, model.coef)
    page.methods_paragraphs = _methods(findings)
    return page
