"""What each step has to say in the short methods, which a journal can print.

A statement's name is its place in `short_methods.PARAGRAPHS`. Each has a bounded length, since the
user's own names go through `_brief`.
"""

from collections.abc import Iterable
from typing import Any

from fsgl_cli.design.study_design import StudyDesign
from fsgl_cli.errors import counted, in_prose
from fsgl_cli.inference.direct.significance import DirectTest
from fsgl_cli.inference.headline import Scoring
from fsgl_cli.inference.held_out import HeldOut
from fsgl_cli.inference.jackknife import MOST_LEFT_OUT
from fsgl_cli.inference.outer_folds import NestedCV
from fsgl_cli.model.dataset import Phenotypes
from fsgl_cli.model.outcomes import Grades, OutcomeKind, Transformed
from fsgl_cli.model.outcomes.scales import LogScale
from fsgl_cli.model.tuning.blend import FIXED_PART
from fsgl_cli.report.methods import design_methods
from fsgl_cli.report.methods.model_methods import penalty_name
from fsgl_cli.report.methods.record import MethodsRecord
from fsgl_cli.report.methods.seedmap_methods import seed_names
from fsgl_cli.report.methods.statements import Statement, statement
from fsgl_cli.report.results import FinalModel, Regions
from fsgl_cli.report.subjects import ComparedWithin, SubjectCounts, class_counts

MOST_WORDS_OF_NAMES = 10
MOST_WORDS_OF_COUNTS = 12  # as in "180 scans of 60 people in 30 families from 4 new sites"
MOST_WORDS_OF_SETS = 4  # as in "within each scanner model"
MOST_WORDS_OF_CLASSES = 20  # enough for the scans and the people of two classes
MOST_WORDS_OF_RULES = 30  # of the mask, or of the permutations


def _brief(names: Iterable[str], otherwise: str, most: int = MOST_WORDS_OF_NAMES) -> str:
    """Return the user's names as a list in prose, or `otherwise` if they take too many words."""
    text = in_prose(names)
    return text if len(text.split()) <= most else otherwise


def _who(subjects: SubjectCounts) -> str:
    return _brief([subjects.in_words()], counted(subjects.n_rows, "scan"), MOST_WORDS_OF_COUNTS)


def _said(name: str, text: str) -> Statement:
    return statement(name, "{text}", text=text)


def seed_maps(provenance: dict[str, Any]) -> Statement:
    """State how `seedmap` made the maps, from its provenance.json."""
    seeds = _brief(seed_names(provenance["settings"]), "see the supplement")
    return _said(
        "seed_maps", f"Maps were Fisher z-transformed correlations with a seed region ({seeds})."
    )


def _outcome(record: MethodsRecord) -> str:
    """Return the outcome's name, with the sizes of its classes or how it was made a number."""
    data = record.data
    kind = data.kind
    name = _brief([kind.name], "as the supplement names it")
    sizes = class_counts(data)
    if sizes:
        classes = (f"{size} in class {level}" for level, size in sizes.items())
        return f"{name} ({_brief(classes, f'{len(sizes)} classes', MOST_WORDS_OF_CLASSES)})"
    if isinstance(kind, Grades):
        return f"{name}, whose {len(kind.order)} grades were numbered in order"
    if isinstance(kind, Transformed) and isinstance(kind.scale, LogScale):
        return f"{name}, on a logarithmic scale"
    if isinstance(kind, Transformed):
        return f"{name}, as normal scores of its ranks"
    return name


def sample(record: MethodsRecord) -> list[Statement]:
    """State whose maps were analysed, for which outcome, and who was left out or set aside."""
    sources = record.sources
    rows = sources.selection
    words = record.features.words
    subjects = _who(SubjectCounts.in_training(record.data))
    if rows.n_test:
        subjects = f"a training set of {subjects}"
    statements = [
        _said(
            "sample",
            f"We analysed {words.count(len(record.features))} in {subjects}. The outcome was "
            f"{_outcome(record)}.",
        )
    ]
    if sources.seedmap:
        statements.append(seed_maps(sources.seedmap))
    if measure := record.features.first.image_format.short_methods:
        statements.append(_said("measure", measure))
    if rows.left_out:
        n_left_out = sum(rows.left_out.values())
        text = f"Of {rows.n_rows:,} records, {n_left_out:,} had been excluded."
        statements.append(_said("left_out", text))
    if rows.n_test:
        rule = _brief([rows.test_rule], "chosen by a rule")
        statements.append(_said("split", f"A test set, {rule}, was set aside before any fitting."))
    if sources.mask_rule:
        rule = _brief([sources.mask_rule], "in which the maps had data", MOST_WORDS_OF_RULES)
        statements.append(_said("mask", f"The mask held the {words.features} {rule}."))
    return statements + _preparation(record)


def _preparation(record: MethodsRecord) -> list[Statement]:
    statements = []
    if record.data.design.roles.within_person:
        statements.append(_said("centring", "Only changes within each person were analysed."))
    if "filling" in record.steps:
        statements.append(_said("filling", "Missing values in the maps were replaced by means."))
    if "combat" in record.steps:
        text = "Maps were harmonised with ComBat (Johnson et al. 2007; Fortin et al. 2018)."
        statements.append(_said("harmonisation", text))
    return statements


def _covariates(record: MethodsRecord) -> list[Statement]:
    data = record.data
    if not data.covariates:
        return []
    # The splines come last, since "a spline of age and sex" would seem to cover both.
    names = [each.name for each in data.covariates if not each.curved]
    names += [f"a spline of {each.name}" for each in data.covariates if each.curved]
    use = data.kind.words.covariates
    if "covariates" in record.steps and data.kind.has_covariates_in_loss:
        use += ", and were regressed out of the maps"
    elif "covariates" in record.steps:
        use += " and the maps"
    return [_said("covariates", f"Covariates ({_brief(names, f'{len(names)} in all')}) {use}.")]


def _kind_of_model(record: MethodsRecord) -> Statement:
    spec = record.spec
    regression = record.data.kind.words.regression
    penalty = penalty_name(record, with_adaptive=True)
    if not spec.blend:
        text = f"The model was {regression} regression with {penalty} (Beer et al. 2019)."
        return _said("model", text)
    return _said(
        "model",
        f"The model was a blend, or weighted average, of {regression} regressions: ridge, ridge "
        f"weighted towards {record.features.words.features} that correlate with the outcome, and "
        f"sparse fits with {penalty} (Beer et al. 2019).",
    )


def _groups(record: MethodsRecord) -> list[Statement]:
    groups = record.data.groups
    if groups is None or not any(method.has_group_term for method in record.spec.methods):
        return []
    provenance = record.sources.groups
    is_clustered = provenance is not None and "exact" in provenance["details"]
    is_clustered |= record.features.first.has_learnt_groups
    source = "came from Ward's clustering" if is_clustered else "were predefined"
    return [_said("groups", f"The groups of {record.features.words.features} {source}.")]


def _threshold(kind: OutcomeKind, threshold: float | str | None) -> list[Statement]:
    if threshold == "balanced":
        text = "Classes were assigned by their probability relative to their share in training."
    elif kind.is_binary:
        text = f"A probability above {threshold or 0.5} counted as a case."
    else:
        return []
    return [_said("threshold", text)]


def model(record: MethodsRecord, threshold: float | str | None) -> list[Statement]:
    """State what was fitted to whom, and how it was tuned. `threshold` is that of --threshold."""
    spec = record.spec
    statements = [*sample(record), *_covariates(record), _kind_of_model(record), *_groups(record)]
    if spec.blend:
        tuning = (
            f"Cross-validation tuned the penalties and {1 - FIXED_PART:.0%} of the blend's weight; "
            "the rest was shared equally."
        )
    elif spec.has_choice:
        tuning = "The penalty was tuned by cross-validation."
    else:
        tuning = "The penalty was fixed in advance."
    statements.append(_said("tuning", tuning))
    if spec.calibrate:
        statements.append(_said("calibration", "A monotonic curve calibrated the predictions."))
    return statements + _threshold(record.data.kind, threshold)


def final_model(result: FinalModel) -> Statement:
    """State what the final model consists of, and whether its sparse part is empty."""
    features = result.words.features
    selected = result.words.count(result.n_selected)
    blend = result.blend
    if blend is None and result.n_selected:
        return _said("final_model", f"The final model selected {selected}.")
    if blend is None:
        return _said("final_model", f"The final model was empty: it selected no {features}.")
    if blend.is_sparse_part_empty:
        sparse = f"which were empty (no {features} selected), so only the ridges predicted"
    elif result.n_selected:
        sparse = f"the best of which selected {selected}"
    else:
        sparse = f"the best of which was empty (no {features} selected)"
    ridge, weighted_ridge, sparse_fits = blend.percentages()
    return _said(
        "final_model",
        f"The final blend was {ridge}% ridge, {weighted_ridge}% weighted ridge and {sparse_fits}% "
        f"sparse fits, {sparse}.",
    )


def _unit(design: StudyDesign) -> str:
    """Return what the independent unit is called, in the singular."""
    units = design.units
    if units is None:
        return "subject"
    if not set(design.roles.translated).isdisjoint(design.roles.unit_columns):
        return _brief([f"set of {units.name}"], "set of related scans")
    return "family" if design.roles.family else "person"


def _left_out_in_turn(scoring: Scoring) -> str:
    """Return what the jackknife leaves out, as in 'each family or site'."""
    unit = f"each {_unit(scoring.design)}"
    if design_methods.has_jackknife_groups(scoring):
        unit += f" (for secondary scores, each of {MOST_LEFT_OUT} random groups)"
    return unit if scoring.jackknife(refitted=False).site is None else f"{unit} or site"


def main_score(scoring: Scoring) -> list[Statement]:
    """State what the headline measures, and what it sets aside."""
    reference = "of the covariates alone" if scoring.data.covariates else "without maps"
    within = ComparedWithin.of(scoring)
    where = ""
    set_aside = []
    if within and scoring.is_within:
        where = f" {_brief([within.in_words()], 'within sets', MOST_WORDS_OF_SETS)}"
        text = (
            f"Errors{where} were taken after {within.refitting()}, so they ignore any shift in a "
            f"{within.noun}'s predictions."
        )
        set_aside.append(_said("set_aside", text))
    text = (
        f"The main measure was the reduction in {scoring.data.kind.words.loss}{where}, relative to "
        f"a model {reference}."
    )
    return [_said("main_score", text), *set_aside]


def cross_validation(nested: NestedCV, scoring: Scoring, n_outer: int) -> list[Statement]:
    """State how performance was estimated in `n_outer` outer folds, and its intervals."""
    design = nested.data.design
    procedure = f"{n_outer}-fold cross-validation"
    if nested.spec.needs_folds:
        procedure = f"nested {procedure}"
    details = []
    if nested.folds.repeats > 1:
        details.append(f"{nested.folds.repeats} repeats")
    if design.given_folds:
        details.append("predefined folds")
    if design.sites_are_unseen:
        details.append("whole sites held out")
    if design.units:
        details.append(f"each {_unit(design)} kept together")
    if details:
        procedure += f" ({'; '.join(details)})"
    return [
        _said(
            "cross_validation",
            f"Performance was estimated by {procedure}, with every step that uses the outcome "
            "repeated in each training fold.",
        ),
        *main_score(scoring),
        _said(
            "cross_validated_intervals",
            "Cross-validated 95% intervals came from a jackknife that left out "
            f"{_left_out_in_turn(scoring)}, widened because folds share training data (Bates et "
            "al. 2024).",
        ),
    ]


def refits(n_permutations: int) -> Statement:
    """State the permutation test of the cross-validated predictions."""
    permutations = counted(n_permutations, "permutation")
    return _said("refits", f"The cross-validated p value came from refitting on {permutations}.")


def in_test_set(subjects: SubjectCounts, held_out: HeldOut | None) -> list[Statement]:
    """State to whom the final model was applied, and how it was scored if it was."""
    who = _who(subjects)
    if held_out is None:
        return [_said("test_set", f"The final model was applied to {who}.")]
    applied = "applied" if held_out.scoring.is_within else "applied unchanged"
    statements = [
        _said("test_set", f"The final model was {applied} to a test set of {who}."),
        *main_score(held_out.scoring),
    ]
    if held_out.intervals:
        text = "Test-set intervals came from a jackknife or bootstrap."
        statements.append(_said("test_set_intervals", text))
    return statements


def signature(n_rows: int) -> Statement:
    """State what `predict --weights` did."""
    return _said(
        "test_set",
        f"A fixed signature was applied to {counted(n_rows, 'scan')}, each of which scored the sum "
        "of the signature's weights times its values.",
    )


def paired_results(score: str) -> Statement:
    """State what `compare-results` did, and by which `score`."""
    return _said(
        "paired_results",
        "Two predictions of the same subjects were compared by their paired difference in "
        f"{score}, with a jackknife interval.",
    )


def comparison(n_test: int) -> Statement:
    """State what `compare` did."""
    return _said(
        "comparison",
        "Plain and adaptive fits were compared with ridge and an elastic net in "
        f"{counted(n_test, 'test scan')}.",
    )


def direct_test(data: Phenotypes, test: DirectTest) -> Statement:
    """State the direct test of association, with what it permuted and any restriction on that."""
    text = (
        "Association between maps and outcome was tested without a model, on "
        f"{counted(test.n_permutations, 'permutation')} of the {design_methods.permuted(data)}."
    )
    exchange = test.null.exchange
    if exchange.within or exchange.flipped or any(stage.column for stage in exchange.stages):
        scheme = design_methods.permutation_scheme(exchange)
        scheme = _brief([scheme], "respected the study design", MOST_WORDS_OF_RULES)
        text += f" Permutations {scheme}."
    return _said("direct_test", text)


def localization(record: MethodsRecord, result: Regions, test: DirectTest) -> list[Statement]:
    """State who was analysed, and how places were found."""
    if result.stability is None:
        regions = "Regions needed given the rest of the map came from a Bayesian model of patches."
    else:
        regions = "Regions came from a permutation test of the stability of half-sample fits."
    statements = [
        *sample(record),
        direct_test(record.data, test),
        _said(
            "related_places",
            f"Single {result.words.features} were tested by the maximum t statistic, at a "
            f"family-wise error rate of {result.level:g}.",
        ),
        _said("regions", regions),
    ]
    if result.held_fixed:
        names = _brief(result.held_fixed, "the covariates")
        statements.append(_said("covariates", f"Maps and outcome were adjusted for {names}."))
    return statements
