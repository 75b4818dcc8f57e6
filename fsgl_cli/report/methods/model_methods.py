"""Sentences for a methods paragraph. Each says only what happened."""

from pathlib import Path

from fsgl_cli.errors import counted, listing
from fsgl_cli.model.tuning.blend import FIXED_PART
from fsgl_cli.model.tuning.search import LOOSE_TOL
from fsgl_cli.model.tuning.weights import CORRELATION_POWER
from fsgl_cli.options.model import Analysis
from fsgl_cli.report.methods import design_methods
from fsgl_cli.report.methods.record import MethodsRecord
from fsgl_cli.report.methods.seedmap_methods import seed_maps
from fsgl_cli.report.sections.headline import cohort
from fsgl_cli.version import __version__

EVERY = 10**6  # a methods paragraph cuts no list short
SEVERAL_MAPS = (
    "All classes shared one pair and lambda, and their probabilities were scaled to sum to 1."
)
QUICK_SEARCH = (
    "The search went from coarse to fine, and left out lambdas and pairs that showed no promise."
)
THRESHOLD = (
    "For diagnosis, the predicted score was cut where Youden's index was highest among the "
    "training subjects' out-of-fold predictions."
)


def groups(done: MethodsRecord) -> list[str]:
    groups, record = done.data.groups, done.sources.groups
    if groups is None or not any(method.has_group_term for method in done.spec.methods):
        return ["No groups were used."]
    if done.features.first.groups:
        return []  # its format has said what they are
    if record and "exact" in (details := record["details"]):
        kind = f"{'' if details['exact'] else 'an approximation of '}Ward's clustering"
        sentences = [
            f"The mask was divided into {details.get('n_groups', record['settings']['n-groups'])} "
            f"{'contiguous ' * record['settings']['contiguous']}groups by {kind} on the "
            f"correlations of the {details['source']} of "
            f"{counted(details['n_subjects'], 'subject')}."
        ]
    else:
        source = Path(record["settings"]["atlas"]).name if record else done.sources.groups_name
        sentences = [f"Groups were taken from {source}."]
    if groups.ndim == 2 and groups.sum(axis=1).max() > 1:
        sentences.append(
            "They overlapped, and entered through latent coefficients (Jacob et al. 2009)."
        )
    return sentences


def atlas(options: Analysis, named: str) -> list[str]:
    path = None if options.is_regional else options.atlas
    return [f"{named} were named after the atlas {path.name}."] if path else []


def penalty(done: MethodsRecord) -> str:
    """The terms that any candidate had."""
    ours = [method for method in done.spec.methods if method.kind == "fsgl"]
    edges, has_groups = done.data.edges, done.data.groups is not None
    fused = edges is not None and len(edges) > 0 and any(method.gamma < 1 for method in ours)
    grouped = has_groups and any(method.has_group_term for method in ours)
    sparse = any(method.gamma > 0 and (method.alpha > 0 or not has_groups) for method in ours)
    name = ("sparse group lasso" if sparse else "group lasso") if grouped else "lasso"
    if not fused:
        return f"the {name} (as in Beer et al. 2019)"
    name = f"the fused {name}" if sparse or grouped else "a fusion penalty"
    return f"{name} (Beer et al. 2019), fusing {done.features.words.neighbours}"


def harmonisation(done: MethodsRecord, where: str) -> list[str]:
    data, sentences = done.data, []
    if "combat" in done.steps and (sites := data.design.harmonized):
        others = [c.name for c in data.covariates if not sites.is_same_as(c.values)]
        protected = f", protecting {listing(others, EVERY)}" if others else ""
        sentences.append(
            f"Images were harmonised over {sites.name} by ComBat (Johnson et al. 2007; Fortin et "
            f"al. 2018){protected}, with parameters learnt {where} and without the outcome."
        )
        if data.design.sites_are_unseen and sites is data.design.site:
            sentences.append(
                "A site that was held out could not be learnt, and was not harmonised."
            )
    return sentences


def _adjustments(done: MethodsRecord) -> list[str]:
    where = "in the training subjects" + " of every fold" * done.had_folds
    data, sentences = done.data, harmonisation(done, where)
    if "filling" in done.steps:
        sentences.insert(0, f"Missing values were replaced by the mean {where}.")
    if data.covariates:
        how = data.kind.words.covariates + " and the images" * ("covariates" in done.steps)
        names = listing((covariate.name for covariate in data.covariates), EVERY)
        sentences.append(f"The covariates ({names}) {how}, with effects estimated {where}.")
    return sentences


def _solver(done: MethodsRecord) -> str:
    spec, solver = done.spec, done.spec.solver
    stop = f"to a relative duality gap of {spec.tol:g}"
    if spec.is_staged and spec.cv_tol < LOOSE_TOL:
        which = "the best candidate" if spec.is_quick else "candidates near the best"
        stop += f" (in tuning {LOOSE_TOL:g}, and {spec.cv_tol:g} for {which})"
    elif spec.has_choice:
        stop += f" ({spec.cv_tol:g} in tuning)"
    if solver.name == "reference":
        stop = (
            f"to residual tolerances of {solver.eps_abs:g} (absolute) and "
            f"{solver.eps_rel:g} (relative)"
        )
    return f"The solver, based on ADMM (Boyd et al. 2011), was set to run {stop}."


def selection(done: MethodsRecord) -> list[str]:
    """Who was analysed: the rows that were left out or set aside, and the classes of the rest."""
    data, chosen, sentences = done.data, done.sources.selection, []
    if chosen.left_out:
        reasons = listing((f"{n:,} with {why}" for why, n in chosen.left_out.items()), EVERY)
        sentences.append(f"Of the table's {chosen.n_rows:,} rows, those left out were {reasons}.")
    if rule := done.sources.mask_rule:
        sentences.append(f"The mask held the {done.features.words.features} {rule}.")
    if chosen.n_test:
        sentences.append(f"The test set was {counted(chosen.n_test, 'row')}, {chosen.test_rule}.")
    if sizes := data.kind.class_sizes(data.y[data.rows]):
        each = listing((f"{level} (n = {n:,})" for level, n in sizes.items()), EVERY)
        case = "" if data.kind.map_levels else ", and the first was the case"
        sentences.append(f"The classes{' in training' * bool(chosen.n_test)} were {each}{case}.")
    return sentences


def model(done: MethodsRecord) -> list[str]:
    data, spec, features = done.data, done.spec, done.features
    scaled = "standardised" if spec.preparation.standardize else "centred"
    sentences = [
        *(seed_maps(done.sources.seedmap) if done.sources.seedmap else ()),
        f"The outcome, {data.kind.name}, was predicted in {cohort(data)} from "
        f"{features.words.count(len(features), scaled)} by "
        f"{data.kind.words.regression} regression with {penalty(done)}, in fsgl {__version__}.",
        *selection(done),
        *[SEVERAL_MAPS] * bool(data.kind.map_levels),
        *features.first.image_format.methods,
        *groups(done),
        *design_methods.roles(data),
        *_adjustments(done),
    ]
    if spec.adaptive:
        where = " refitted in each fold" * done.had_folds
        if spec.adaptive_scope == "training-set" and spec.has_choice:
            where = " fitted once before tuning, which makes the tuning error optimistic"
        sentences.append(f"Adaptive weights came from a ridge estimate{where}.")
    return [*sentences, _solver(done)]


def tuning(done: MethodsRecord, described_folds: str) -> list[str]:
    spec = done.spec
    if not spec.has_choice and spec.lams:
        method = spec.methods[0]
        return [
            f"Alpha ({method.alpha:g}), gamma ({method.gamma:g}) and lambda "
            f"({spec.lams[0]:g}) were fixed."
        ]
    pairs = dict.fromkeys(f"({m.alpha:g}, {m.gamma:g})" for m in spec.methods if m.kind == "fsgl")
    n_lams, rule = (
        len(spec.lams or ()) or spec.n_lams,
        f"the lowest {design_methods.tuning_error(done.data)}",
    )
    if spec.select == "1se" and n_lams > 1:
        rule = f"the largest lambda within one standard error of {rule}"
    return [
        f"Cross-validation with {described_folds} searched (alpha, gamma) = "
        f"{listing(pairs, EVERY)} and {counted(n_lams, 'value')} of lambda for {rule}.",
        *[QUICK_SEARCH] * spec.is_quick,
    ]


def calibration(done: MethodsRecord) -> list[str]:
    if not done.spec.calibrate:
        return []
    alone = " The model without images got a curve of its own." * bool(done.data.covariates)
    return [
        "The linear prediction passed through a smooth, rising curve with four slopes, which were "
        f"fitted to the tuning folds' held-out predictions and shrunk towards 1.{alone}"
    ]


def intervals(coverage: float) -> str:
    return (
        f"{100 * coverage:g}% prediction intervals came from the quantiles of the tuning folds' "
        "held-out errors, scaled to their size at each prediction."
    )


def class_threshold(threshold: float | str | None) -> list[str]:
    if threshold == "balanced":
        return [
            "A subject was assigned to the class whose probability was highest relative to its "
            "share of the training subjects."
        ]
    return [f"A subject was called a case above a probability of {threshold}."] * bool(threshold)


def blend(done: MethodsRecord, where: str = "") -> str:
    return (
        "The blend averaged the coefficients of ridge regression, of a weighted ridge regression "
        f"and of each pair{' that was tried' * done.spec.is_quick}, all at their chosen lambdas. "
        "In the weighted ridge, each "
        f"{done.features.words.feature}'s penalty was divided by its correlation with the outcome "
        f"to the power of {CORRELATION_POWER}, as learnt in each training fold. {FIXED_PART:.0%} "
        "of the shares were fixed, with a third for each ridge and a third for the pairs, and the "
        f"rest minimised the {done.data.kind.words.error} of the tuning folds' predictions{where}."
    )
