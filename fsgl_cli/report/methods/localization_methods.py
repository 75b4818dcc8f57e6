"""The methods of the direct test, and of both ways to find regions."""

from fsgl_cli.errors import counted, listing
from fsgl_cli.inference.direct.significance import DirectTest
from fsgl_cli.inference.localization.credible import CREDIBLE
from fsgl_cli.inference.localization.ensemble import STRENGTHS, TOL, Ensemble
from fsgl_cli.inference.localization.marginal import LEAST_Z
from fsgl_cli.inference.localization.regions import CREDIT, FULL_VOTE, MAP_CUT, OWN_CUT
from fsgl_cli.inference.localization.significance import Localization
from fsgl_cli.model.dataset import Phenotypes
from fsgl_cli.report.methods import design_methods, model_methods
from fsgl_cli.report.methods.record import MethodsRecord
from fsgl_cli.report.methods.statements import Statement, statement
from fsgl_cli.spaces.features import Features


def direct_test(data: Phenotypes, test: DirectTest) -> list[Statement]:
    """State how the association was tested."""
    return [
        statement(
            "direct_test",
            "Association between the maps and {outcome} was tested without fitting a model, on "
            "{permutations}. The test combined two statistics: the outcome's largest correlation "
            "with any patch of neighbouring features, and the variance that ridge regression "
            "explains. The smaller of their p values was compared with that of each permutation.",
            outcome=data.kind.name,
            permutations=counted(test.n_permutations, "permutation"),
        ),
        design_methods.permutation(data, test.null),
        statement(
            "unequal_spread",
            "To allow for unequal variance, the statistics were also compared with null "
            "distributions that keep each subject's own spread, and the largest p was used.",
        ),
    ]


def related_places(record: MethodsRecord, level: float) -> list[Statement]:
    """State how single features and groups were tested."""
    words = record.features.words
    statements = [
        statement(
            "related_places",
            "Each {feature}'s t statistic was compared with the largest of each permutation"
            "{classes}, at a two-sided family-wise level of {level:g}.",
            feature=words.feature,
            classes=", over all classes" if record.features.levels else "",
            level=level,
        )
    ]
    if record.data.groups is not None:
        statements.append(
            statement(
                "related_groups",
                "Each group was tested in the same way, by its mean and by its best {feature}.",
                feature=words.feature,
            )
        )
    return statements


def needed_places(record: MethodsRecord) -> list[Statement]:
    """State how the patch model found regions."""
    features = record.features.words.features
    return [
        statement(
            "patch_model",
            "To find the places that are needed given the rest of the map, the outcome was "
            "modelled as the sum of a few effects of connected patches of {features}, a dense "
            "ridge term and noise, and the posterior was sampled by Markov chain Monte Carlo.",
            features=features,
        ),
        statement(
            "patch_regions",
            "Regions were connected {features} of one sign, outlined at the posterior probability "
            "that gave the best expected Dice overlap. Each held an effect with a probability of "
            "at least {credible:g}, and was itself associated with the outcome (z of at least "
            "{z:g}). If removing a few associated clusters left the maps without any association, "
            "and the rest of the map only cancelled their noise, those clusters were the regions. "
            "No region was reported if the test of association was not significant, or if the "
            "outcome shifted the whole map and no place differed from the map's own mean.",
            features=features,
            credible=CREDIBLE,
            z=LEAST_Z,
        ),
    ]


def _half_samples(record: MethodsRecord, ensemble: Ensemble) -> list[Statement]:
    """State how the halves were drawn, and what was fitted in each."""
    resampler = record.data.design.resampler(record.data.y)
    restrictions = ""
    if resampler.whole:
        restrictions += f", keeping each {resampler.whole} whole"
    if resampler.fixed:
        restrictions += f", within each {' and '.join(resampler.fixed)}"
    pairs = (f"({method.alpha:g}, {method.gamma:g})" for method in ensemble.methods)
    return [
        statement(
            "halves",
            "Subjects were split into halves {times}, at random and without regard to the "
            "outcome{restrictions}.",
            times=counted(len(ensemble.halves), "time"),
            restrictions=restrictions,
        ),
        statement(
            "half_sample_fits",
            "In each half, {outcome} was standardised and fitted by least squares with {penalty}, "
            "at (alpha, gamma) = {pairs} and a lambda of {weakest:g} to {strongest:g} times the "
            "root of the half's size, to a relative duality gap of {tolerance:g}.",
            outcome=record.data.kind.words.as_numbers,
            penalty=model_methods.penalty(record),
            pairs=listing(pairs, model_methods.EVERY),
            weakest=min(STRENGTHS),
            strongest=max(STRENGTHS),
            tolerance=TOL,
        ),
        *model_methods.groups(record),
    ]


def _stable_regions(features: Features, n_permutations: int, level: float) -> list[Statement]:
    """State how the half-sample fits became regions, and how those were tested."""
    words = features.words
    return [
        statement(
            "typical_height",
            "A map's typical height was its sum of squares over its sum of absolute values.",
        ),
        statement(
            "votes",
            "Each fit gave each {feature} a vote from -1 to 1, in proportion to its coefficient "
            "up to {full_vote:g} times the fit's typical height, and stability was the mean vote.",
            feature=words.feature,
            full_vote=FULL_VOTE,
        ),
        statement(
            "candidate_regions",
            "Candidate regions were connected {features} of one sign whose squared stability "
            "reached {map_cut:g} times its typical height over the map, and {cluster_cut:g} times "
            "that over their own cluster.",
            features=words.features,
            map_cut=MAP_CUT,
            cluster_cut=OWN_CUT,
        ),
        statement(
            "region_mass",
            "A region's mass summed the squared stability of its {features}, each weighted by its "
            "correlation with the outcome (zero if of the other sign) plus {credit:g} over the "
            "root of the number of subjects.",
            features=words.features,
            credit=CREDIT,
        ),
        statement(
            "region_test",
            "The whole procedure was repeated on {permutations}, and each mass was compared with "
            "the largest of each permutation{classes}, at a family-wise level of {level:g}.",
            permutations=counted(n_permutations, "permutation"),
            classes=", over all classes" if features.levels else "",
            level=level,
        ),
    ]


def stability(
    record: MethodsRecord, ensemble: Ensemble, localization: Localization, level: float
) -> list[Statement]:
    """State how the stability method found regions."""
    return [
        statement(
            "stability",
            "Regions were found by testing the stability of half-sample fits against permutations.",
        ),
        *_half_samples(record, ensemble),
        *_stable_regions(record.features, len(localization.null), level),
        design_methods.permutation(record.data, ensemble.null),
        *design_methods.stopping(localization.rule, localization.has_ended_early),
    ]
