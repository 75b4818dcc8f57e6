"""Statements and phrases of the methods that describe the model. Each says only what happened."""

from pathlib import Path
from typing import Any

from fsgl_cli.errors import counted, in_prose, listing
from fsgl_cli.model.calibration.learning import NOTABLE_BEND
from fsgl_cli.model.covariates import LENGTH, MEAN, VOLUME, Coding
from fsgl_cli.model.dataset import Phenotypes
from fsgl_cli.model.splines import KNOTS_FROM
from fsgl_cli.model.tuning.blend import FIXED_PART
from fsgl_cli.model.tuning.enough_folds import ENOUGH_UNITS
from fsgl_cli.model.tuning.paths import CORRELATION_POWER
from fsgl_cli.model.tuning.search import LOOSE_TOL
from fsgl_cli.report.methods import design_methods, outcome_methods
from fsgl_cli.report.methods.record import MethodsRecord
from fsgl_cli.report.methods.seedmap_methods import seed_maps
from fsgl_cli.report.methods.statements import Statement, quoted, statement
from fsgl_cli.report.subjects import SubjectCounts, class_counts
from fsgl_cli.spaces.atlas import Atlas
from fsgl_cli.version import __version__

EVERY = 10**6  # a methods paragraph cuts no list short
SEVERAL_CLASSES = statement(
    "several_classes",
    "All classes shared one pair and lambda, and their probabilities were scaled to sum to 1.",
)
PARAMETERS = statement(
    "parameters",
    "Lambda is the penalty's strength, gamma the share of sparsity against fusion, and alpha the "
    "share of the lasso against the group lasso.",
)
QUICK_SEARCH = statement(
    "quick_search",
    "The search began with a coarse grid and refined it near the lowest error, so it did not try "
    "every pair and lambda.",
)
DIAGNOSIS_THRESHOLD = statement(
    "diagnosis_threshold",
    "For diagnosis, the predicted score was cut where Youden's index was highest among the "
    "training subjects' out-of-fold predictions.",
)


def seedmap(record: MethodsRecord) -> list[Statement]:
    """State how the maps were made, if `seedmap` made them."""
    if not record.sources.seedmap:
        return []
    return quoted("seed_maps", seed_maps(record.sources.seedmap))


def image_format(record: MethodsRecord) -> list[Statement]:
    """State what the maps' format has to say of itself, such as the size of a mesh."""
    return quoted("image_format", record.features.first.image_format.methods)


def _clustering(provenance: dict[str, Any], row_noun: str) -> Statement:
    """State how `cluster-groups` made the groups, from its provenance.json."""
    settings = provenance["settings"]
    details = provenance["details"]
    return statement(
        "groups_by_clustering",
        "The mask was divided into {n_groups} {groups} by {clustering} on the correlations of the "
        "{source} of {subjects}.",
        n_groups=details.get("n_groups", settings["n-groups"]),
        groups="contiguous groups" if settings["contiguous"] else "groups",
        clustering=(
            "Ward's clustering" if details["exact"] else "an approximation of Ward's clustering"
        ),
        source=details["source"],
        subjects=counted(details["n_subjects"], row_noun),
    )


def groups(record: MethodsRecord) -> list[Statement]:
    """State where the groups came from, and whether they overlapped."""
    membership = record.data.groups
    if membership is None or not any(method.has_group_term for method in record.spec.methods):
        return [statement("no_groups", "No groups were used.")]
    if record.features.first.groups:
        return []  # the maps' format has said what they are
    provenance = record.sources.groups
    if provenance and "exact" in provenance["details"]:
        statements = [_clustering(provenance, SubjectCounts.in_training(record.data).row_noun)]
    else:
        file = record.sources.groups_name
        if provenance:
            file = provenance["details"].get("atlas", Path(provenance["settings"]["atlas"]).name)
        statements = [statement("groups_from_file", "Groups were taken from {file}.", file=file)]
    if membership.ndim == 2 and membership.sum(axis=1).max() > 1:
        statements.append(
            statement(
                "overlapping_groups",
                "They overlapped, and entered through latent coefficients (Jacob et al. 2009).",
            )
        )
    return statements


def atlas(named_from: Atlas | None, places: str) -> list[Statement]:
    """State which atlas named the `places`, such as 'Clusters', if any did."""
    if named_from is None:
        return []
    template = "{places} were named after {atlas}."
    return [statement("atlas", template, places=places, atlas=named_from.title)]


def _is_fused(record: MethodsRecord) -> bool:
    has_edges = record.data.edges is not None and len(record.data.edges) > 0
    methods = record.spec.methods
    return has_edges and any(method.kind == "fsgl" and method.gamma < 1 for method in methods)


def penalty_name(record: MethodsRecord, with_adaptive: bool = False) -> str:
    """Return a name such as 'the fused lasso', with every term that any candidate had."""
    candidates = [method for method in record.spec.methods if method.kind == "fsgl"]
    has_groups = record.data.groups is not None
    is_grouped = has_groups and any(method.has_group_term for method in candidates)
    is_sparse = any(
        method.gamma > 0 and (method.alpha > 0 or not has_groups) for method in candidates
    )
    if is_grouped and is_sparse:
        name = "sparse group lasso"
    elif is_grouped:
        name = "group lasso"
    else:
        name = "lasso"
    if _is_fused(record):
        name = f"fused {name}" if is_sparse or is_grouped else "fusion penalty"
    if with_adaptive and all(method.adaptive for method in candidates):
        name = f"adaptive {name}"
    return f"the {name}"


def penalty(record: MethodsRecord) -> str:
    """Return the name of the penalty with its source, and which features it fused."""
    if not _is_fused(record):
        return f"{penalty_name(record)} (as in Beer et al. 2019)"
    return f"{penalty_name(record)} (Beer et al. 2019), fusing {record.features.words.neighbours}"


def scaled_features(record: MethodsRecord) -> str:
    """Return a phrase such as '1,200 standardised voxels'."""
    scaled = "standardised" if record.spec.preparation.standardize else "centred"
    return record.features.words.count(len(record.features), scaled)


def harmonisation(record: MethodsRecord, where: str) -> list[Statement]:
    """State how ComBat was used, if it was. `where` says in which subjects it was learnt."""
    data = record.data
    sites = data.design.harmonized
    if "combat" not in record.steps or not sites:
        return []
    protected = [
        covariate.name for covariate in data.covariates if not sites.is_same_as(covariate.values)
    ]
    statements = [
        statement(
            "harmonisation",
            "Images were harmonised over {sites} by ComBat (Johnson et al. 2007; Fortin et al. "
            "2018){protecting}, with parameters learnt {where} and without the outcome.",
            sites=sites.name,
            protecting=f", protecting {listing(protected, EVERY)}" if protected else "",
            where=where,
        )
    ]
    if data.design.sites_are_unseen and sites is data.design.site:
        statements.append(
            statement(
                "new_sites_not_harmonised",
                "A site that was held out could not be learnt, and was not harmonised.",
            )
        )
    return statements


def _preparation(record: MethodsRecord) -> list[Statement]:
    """State how missing values, sites and covariates were dealt with."""
    data = record.data
    where = "in the training subjects"
    if record.had_folds:
        where += " of every fold"
    statements = []
    if "filling" in record.steps:
        statements.append(
            statement("filling", "Missing values were replaced by the mean {where}.", where=where)
        )
    statements += harmonisation(record, where)
    if data.covariates:
        adjustment = data.kind.words.covariates
        if "covariates" in record.steps and data.kind.has_covariates_in_loss:
            adjustment += " and were regressed out of the images"
        elif "covariates" in record.steps:
            adjustment += " and the images"
        statements.append(
            statement(
                "covariates",
                "The covariates ({names}) {adjustment}, with effects estimated {where}.",
                names=listing((covariate.name for covariate in data.covariates), EVERY),
                adjustment=adjustment,
                where=where,
            )
        )
        statements += _covariate_forms(data)
    return statements


def _splines(data: Phenotypes) -> Statement:
    """State which covariates acted as curves, and with how many knots."""
    codings = [Coding.learn(each, data.rows) for each in data.covariates if each.curved]
    own = [
        f"{len(coding.knots)} knots for {coding.name}"
        if coding.knots
        else f"a straight line for {coding.name}"
        for coding in codings
    ]
    rule = [f"{count} from {least}" for least, count in KNOTS_FROM.items() if least]
    return statement(
        "splines",
        "Natural cubic splines modelled {names}, with knots at evenly spaced quantiles of the "
        "distinct training values. The whole training set gave {own}. The number followed the size "
        "of each training set: {fewest} in the smallest, {rule} {rows}s, and never more than "
        "there were distinct values.",
        names=in_prose(coding.name for coding in codings),
        own=in_prose(own),
        fewest=KNOTS_FROM[0],
        rule=in_prose(rule),
        rows=SubjectCounts.in_training(data).row_noun,
    )


def _covariate_forms(data: Phenotypes) -> list[Statement]:
    """State which covariates were measured on the maps, and which acted as curves."""
    covariates = data.covariates
    statements = []
    measures = {covariate.of_map.measure for covariate in covariates if covariate.of_map}
    if VOLUME in measures:
        text = "Lesion volume was measured on each whole map, and entered by its cube root."
        statements.append(statement("lesion_volume", text))
    if MEAN in measures:
        text = "The map mean was each subject's mean over the analysed features."
        statements.append(statement("map_mean", text))
    if LENGTH in measures:
        text = "Run length was the number of usable volumes in each time series."
        statements.append(statement("run_length", text))
    if any(covariate.curved for covariate in covariates):
        statements.append(_splines(data))
    return statements


def _adaptive_weights(record: MethodsRecord) -> list[Statement]:
    spec = record.spec
    if not spec.adaptive:
        return []
    if spec.adaptive_scope == "training-set" and spec.has_choice:
        scope = " fitted once before tuning, which makes the tuning error optimistic"
    elif record.had_folds:
        scope = " refitted in each fold"
    else:
        scope = ""
    return [
        statement(
            "adaptive_weights", "Adaptive weights came from a ridge estimate{scope}.", scope=scope
        )
    ]


def _solver(record: MethodsRecord) -> Statement:
    spec = record.spec
    if spec.solver.name == "reference":
        tolerance = (
            f"residual tolerances of {spec.solver.eps_abs:g} (absolute) and "
            f"{spec.solver.eps_rel:g} (relative)"
        )
    else:
        tolerance = f"a relative duality gap of {spec.tol:g}"
        if spec.is_staged and spec.cv_tol < LOOSE_TOL:
            refined = "the best candidate" if spec.is_quick else "candidates near the best"
            tolerance += f" (in tuning {LOOSE_TOL:g}, and {spec.cv_tol:g} for {refined})"
        elif spec.has_choice:
            tolerance += f" ({spec.cv_tol:g} in tuning)"
    return statement(
        "solver",
        "The solver, based on ADMM (Boyd et al. 2011), was set to run to {tolerance}.",
        tolerance=tolerance,
    )


def _class_sizes(record: MethodsRecord) -> list[Statement]:
    data = record.data
    sizes = class_counts(data)
    if not sizes:
        return []
    return [
        statement(
            "class_sizes",
            "The {classes} were {sizes}{case}.",
            classes="classes in training" if record.sources.selection.n_test else "classes",
            sizes=listing((f"{level} (n = {size})" for level, size in sizes.items()), EVERY),
            case="" if data.kind.map_levels else ", and the first was the case",
        )
    ]


def selection(record: MethodsRecord) -> list[Statement]:
    """State which rows and features were left out or set aside, and the outcome of the rest."""
    rows = record.sources.selection
    statements = []
    if rows.left_out:
        reasons = (f"{count:,} with {reason}" for reason, count in rows.left_out.items())
        statements.append(
            statement(
                "rows_left_out",
                "Of the table's {n_rows:,} rows, those left out were {reasons}.",
                n_rows=rows.n_rows,
                reasons=listing(reasons, EVERY),
            )
        )
    if record.sources.mask_rule:
        statements.append(
            statement(
                "mask",
                "The mask held the {features} {rule}.",
                features=record.features.words.features,
                rule=record.sources.mask_rule,
            )
        )
    if rows.n_test:
        statements.append(
            statement(
                "test_set",
                "The test set was {rows}, {rule}.",
                rows=counted(rows.n_test, "row"),
                rule=rows.test_rule,
            )
        )
    return statements + _class_sizes(record) + outcome_methods.scale(record.data.kind)


def model(record: MethodsRecord) -> list[Statement]:
    """State what was predicted from what, and how the maps were prepared and the model solved."""
    data = record.data
    statements = [
        *seedmap(record),
        statement(
            "model",
            "The outcome, {outcome}, was predicted in {subjects} from {features}, in fsgl "
            "{version}. The model was {blend}{regression} regression with {penalty}.",
            blend="a blend of two ridge regressions and of " if record.spec.blend else "",
            outcome=data.kind.name,
            subjects=SubjectCounts.in_training(data).in_words(),
            features=scaled_features(record),
            regression=data.kind.words.regression,
            penalty=penalty(record),
            version=__version__,
        ),
        *selection(record),
        *outcome_methods.use_of_scale(data.kind, data.design),
    ]
    if data.kind.map_levels:
        statements.append(SEVERAL_CLASSES)
    return [
        *statements,
        *image_format(record),
        *groups(record),
        *design_methods.roles(data),
        *_preparation(record),
        *_adaptive_weights(record),
        _solver(record),
    ]


def tuning(record: MethodsRecord, folds: str) -> list[Statement]:
    """State how alpha, gamma and lambda were chosen. `folds` describes the tuning folds."""
    spec = record.spec
    if not spec.has_choice and spec.lams:
        return [
            statement(
                "no_tuning",
                "Alpha ({alpha:g}), gamma ({gamma:g}) and lambda ({lam:g}) were fixed.",
                alpha=spec.methods[0].alpha,
                gamma=spec.methods[0].gamma,
                lam=spec.lams[0],
            )
        ]
    candidates = [method for method in spec.methods if method.kind == "fsgl"]
    pairs = dict.fromkeys(f"({method.alpha:g}, {method.gamma:g})" for method in candidates)
    n_lambdas = len(spec.lams) if spec.lams else spec.n_lams
    rule = f"the lowest {design_methods.tuning_error(record.data)}"
    if spec.select == "1se" and n_lambdas > 1:
        rule = f"the largest lambda within one standard error of {rule}"
    statements = [
        PARAMETERS,
        statement(
            "tuning",
            "Cross-validation with {folds} searched (alpha, gamma) = {pairs} and {values} of "
            "lambda for {rule}.",
            folds=folds,
            pairs=listing(pairs, EVERY),
            values=counted(n_lambdas, "value"),
            rule=rule,
        ),
    ]
    if spec.is_quick:
        statements.append(QUICK_SEARCH)
    return statements


def folds_used(n_used: int, n_drawn: int, is_nested: bool = False) -> list[Statement]:
    """State that a large study was tuned on only some of its folds, if it was."""
    if n_used == n_drawn:
        return []
    return [
        statement(
            "inner_folds_used" if is_nested else "folds_used",
            "Because the study was large, {model} was tuned on {n_used} of the {n_drawn} tuning "
            "folds, which held out about {enough:,} independent subjects or more.",
            model="each outer fold's model" if is_nested else "the final model",
            n_used=n_used,
            n_drawn=n_drawn,
            enough=ENOUGH_UNITS,
        )
    ]


def calibration(record: MethodsRecord) -> Statement:
    """State how the calibration curve was learnt."""
    reference = ""
    if record.data.covariates:
        reference = (
            " The model of the covariates alone got a curve of its own. If that curve lowered its "
            f"error by over {NOTABLE_BEND:.0%}, both models used it, and the weight of the maps' "
            "part was fitted again to the same held-out predictions."
        )
    return statement(
        "calibration",
        "To calibrate it, the linear prediction passed through a smooth, rising curve. The curve's "
        "four slopes were fitted to the tuning folds' held-out predictions, and shrunk towards a "
        "straight line.{reference}",
        reference=reference,
    )


def prediction_intervals(coverage: float, by_site: bool) -> Statement:
    """State how the prediction intervals were learnt. `coverage` is a share, such as 0.9."""
    return statement(
        "prediction_intervals",
        "{percent:g}% prediction intervals came from the quantiles of the tuning folds' held-out "
        "errors. Their width followed the typical error at each predicted value{sites}.",
        sites=" and at each site of training" if by_site else "",
        percent=100 * coverage,
    )


def class_threshold(threshold: float | str | None) -> list[Statement]:
    """State how probabilities became classes, if --threshold was given."""
    if not threshold:
        return []
    if threshold == "balanced":
        return [
            statement(
                "balanced_threshold",
                "A subject was assigned to the class whose probability was highest relative to "
                "its share of the training subjects.",
            )
        ]
    return [
        statement(
            "class_threshold",
            "A subject was called a case above a probability of {threshold}.",
            threshold=threshold,
        )
    ]


def blend(record: MethodsRecord, is_nested: bool = False) -> Statement:
    """State how the blend was made, in each outer fold if it `is_nested`.

    The final model's blend is made as each outer fold's, so a joint report describes it once.
    """
    return statement(
        "blend",
        "The blend was a weighted average of the coefficients of ridge regression, of a weighted "
        "ridge regression and of one sparse fit for {pairs}, each at its own best lambda. In the "
        "weighted ridge, each {feature}'s penalty was divided by its correlation with the outcome "
        "to the power of {power}, as learnt in each training fold. {fixed_part:.0%} of the total "
        "weight was divided equally among ridge, weighted ridge and the sparse fits together. The "
        "rest was divided so as to minimise the {error} of the tuning folds' predictions{where}.",
        pairs="each pair that was tried" if record.spec.is_quick else "each pair",
        feature=record.features.words.feature,
        power=CORRELATION_POWER,
        fixed_part=FIXED_PART,
        error=record.data.kind.words.error,
        where=" in each outer fold" if is_nested else "",
    ).regardless_of("where")
