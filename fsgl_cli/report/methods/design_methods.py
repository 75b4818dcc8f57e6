"""Statements and phrases of the methods that follow from the study design."""

from fsgl_cli.design.exchangeability import ExchangeabilityBlocks
from fsgl_cli.design.resampling import Resampler
from fsgl_cli.errors import in_prose
from fsgl_cli.inference.headline import Scoring
from fsgl_cli.inference.held_out import HeldOut
from fsgl_cli.inference.jackknife import HIDDEN_GAIN, MOST_LEFT_OUT
from fsgl_cli.inference.null import PermutationNull
from fsgl_cli.inference.outer_folds import NestedCV
from fsgl_cli.inference.stopping import ENOUGH, NEVER, StoppingRule
from fsgl_cli.model.dataset import Phenotypes
from fsgl_cli.report.methods.statements import Statement, statement
from fsgl_cli.report.subjects import ComparedWithin

CROSS_VALIDATED_SCORES = statement(
    "cross_validated_scores",
    "The intervals of the other scores, and those of single sites, came from the same jackknife, "
    "and were widened alike. They were computed on the scale of the "
    "logarithm for errors, of Fisher's z for r, and of log odds for the AUC and accuracies.",
)
SPARSE_ALONE = statement(
    "sparse_alone",
    "The sparse fit with the lowest tuning error in each outer fold was also scored by itself.",
)


def centring(centred: list[str]) -> Statement:
    """State what was centred within each person, such as the maps and the outcome."""
    return statement(
        "centring",
        "Each person's {centred} were centred on their mean over that person's scans.",
        centred=in_prose(centred),
    )


def _within_person(data: Phenotypes) -> list[Statement]:
    centred = ["maps"]
    if data.kind.has_residuals:
        centred.append("outcome")
    if data.covariates:
        centred.append("covariates")
    statements = [centring(centred)]
    time_invariant = [covariate.name for covariate in data.covariates if covariate.time_invariant]
    if time_invariant:
        statements.append(
            statement(
                "time_invariant_covariates",
                "The other covariates' slopes could differ with {covariates}.",
                covariates=in_prose(time_invariant),
            )
        )
    if data.nuisance_columns(data.rows).size > data.coded_covariates(data.rows).size:
        statements.append(
            statement(
                "slopes_by_site",
                "In scores and tests, each site had its own slopes on the covariates.",
            )
        )
    return statements


def roles(data: Phenotypes) -> list[Statement]:
    """State what the roles do to the model itself."""
    if data.design.roles.within_person:
        return _within_person(data)
    sites_are_in_loss = data.kind.has_covariates_in_loss and data.design.roles.site_is_covariate
    if data.kind.is_discrete and sites_are_in_loss:
        return [
            statement(
                "pseudo_observations",
                "If a site's training subjects lacked a class, one artificial subject of that "
                "class was added, with the site's mean map, so that the site's intercept stayed "
                "finite.",
            )
        ]
    return []


def folds(data: Phenotypes, count: int, drawn: bool = False, stratified: bool = True) -> str:
    """Return a phrase such as '5 folds (stratified on the outcome)'.

    `drawn` folds ignore the user's own column of folds.
    """
    design = data.design
    site = design.stated(design.site)
    if design.given_folds and not drawn:
        how = f"given by {design.given_folds.name}"
    elif site and not design.roles.new_sites:
        conjunction = "and" if stratified else "but not on"
        how = f"stratified on {site.name} {conjunction} the outcome"
    elif stratified:
        how = "stratified on the outcome"
    else:
        how = "drawn without regard to the outcome"
    if design.kept_whole:
        undivided = " and each ".join(sets.name for sets in design.kept_whole)
        how += f", keeping each {undivided} whole"
    return f"{count} folds ({how})"


def tuning_error(data: Phenotypes) -> str:
    """Return the name of the error that tuning minimised, as in 'deviance within each site'."""
    error = data.kind.words.error
    if data.design.tuned_within(data.y, data.rows) is None:
        return error
    roles = data.design.roles
    column = roles.person if roles.within_person else roles.site
    return f"{error} within each {column}"


def permutation_scheme(exchange: ExchangeabilityBlocks) -> str:
    """Return what the permutations did, as in 'moved each family whole, within each site'."""
    within = f"within each {' and '.join(exchange.within)}" if exchange.within else ""
    # With sign flips, the last stage is the flip, which is described below.
    stages = exchange.stages[:-1] if exchange.flipped else exchange.stages
    moves = []
    for parent, stage in zip([None, *stages], stages, strict=False):
        if parent and stage.column:
            moves.append(f"moved each {stage.column} whole within each {parent.column}")
        elif parent:
            moves.append(f"shuffled the rows within each {parent.column}")
        elif stage.column and within:
            moves.append(f"moved each {stage.column} whole, {within}")
        elif stage.column:
            moves.append(f"moved each {stage.column} whole")
        elif within:
            moves.append(f"stayed {within}")
        else:
            moves.append("moved subjects freely")
    if exchange.flipped:
        if not moves:
            moves.append(f"stayed {within}")
        if exchange.relabels:
            flip = "exchanged the names of the classes that a person had"
        else:
            flip = "changed the sign of the deviations from each person's mean"
        moves.append(f"{flip}, at random for each {exchange.flipped.name}")
    return ", and ".join(moves)


def permuted(data: Phenotypes) -> str:
    """Return what a permutation test moves, as in 'outcomes'."""
    return data.kind.words.permuted if data.covariates else "outcomes"


def permutation(data: Phenotypes, null: PermutationNull) -> Statement:
    """State what was permuted, and how."""
    scheme = permutation_scheme(null.exchange)
    if len(null.exchange.stages) > 1:
        scheme += " (Winkler et al. 2015)"
    rescaling = ""
    if null.spread:
        rescaling = (
            f" The residuals' spread changed with {' and '.join(null.spread.covariates)}, so they "
            "were divided by their fitted scale before each permutation, and multiplied after it."
        )
    return statement(
        "permutation",
        "The test permuted the {permuted}. Permutations {scheme}.{rescaling}",
        permuted=permuted(data),
        scheme=scheme,
        rescaling=rescaling,
    )


def stopping(rule: StoppingRule, has_ended_early: bool) -> list[Statement]:
    """State the rule for ending the permutations early, if there was one."""
    if rule == NEVER:
        return []
    return [
        statement(
            "stopping",
            "The test {ended} once {enough} permutations had done as well as the real outcome, "
            "with {enough} over the number done as its p (Besag and Clifford 1991){proviso}.",
            ended="ended" if has_ended_early else "would have ended",
            enough=ENOUGH,
            proviso="" if has_ended_early else f", provided that this was above {rule.level:g}",
        )
    ]


def headline(scoring: Scoring) -> list[Statement]:
    """State how the error removed and r or the AUC were computed."""
    words = scoring.data.kind.words
    statements = [
        statement(
            "error_removed",
            "The error removed is 1 - E1 / E0, where E1 is the model's {error} and E0 is that of "
            "a model {reference}.",
            error=words.error,
            reference="of the covariates alone" if scoring.data.covariates else "with no maps",
        )
    ]
    within = ComparedWithin.of(scoring)
    if within is None:
        return statements
    if scoring.is_within:
        statements.append(
            statement(
                "errors_within_sets",
                "Both errors were taken after fitting an intercept for each {column}{slopes} to "
                "the scored subjects.",
                column=within.column,
                slopes=" and the covariates' slopes" if scoring.within.columns.size else "",
            )
        )
    statements.append(
        statement(
            "ranking_within_sets",
            "The {score} was taken {within}, and {pooled}.",
            score=words.ranking,
            within=within.in_words(),
            pooled=words.ranking_over_sets,
        )
    )
    return statements


def subtracted_for_ranking(nested: NestedCV) -> str:
    """Return what each fold's predictions lose before r or the AUC pools them, if anything."""
    if nested.data.design.has_known_site_levels:
        return "the mean prediction of the fold's training subjects at the same site"
    return "" if nested.folds.stratified else "the intercept of its fold's model"


def ranking_over_folds(nested: NestedCV) -> list[Statement]:
    """State how the folds' predictions were made comparable for r or the AUC, if they were."""
    subtracted = subtracted_for_ranking(nested)
    if not subtracted:
        return []
    return [
        statement(
            "ranking_over_folds",
            "For the cross-validated {score}, {subtracted} was first subtracted from each "
            "prediction. Holding out high outcomes lowers a fold's predictions, which would "
            "otherwise bias the pooled score downwards.",
            score=nested.data.kind.words.ranking,
            subtracted=subtracted,
        )
    ]


def has_jackknife_groups(scoring: Scoring) -> bool:
    """Return whether there are so many units that most scores leave out random groups of them."""
    return scoring.jackknife(refitted=False).n_units > MOST_LEFT_OUT


def jackknife_groups(scoring: Scoring) -> list[Statement]:
    """State that the jackknife left out random groups, if it did."""
    if not has_jackknife_groups(scoring):
        return []
    return [
        statement(
            "jackknife_groups",
            "Except for the error removed and the calibration, a jackknife over more than {most} "
            "independent subjects left out each of {most} random groups of them.",
            most=MOST_LEFT_OUT,
        )
    ]


def jackknifed_sets(scoring: Scoring) -> str:
    """Return what a jackknife leaves out, as in 'the sets of family'."""
    units = scoring.design.units
    site = scoring.design.site
    over = f"the sets of {units.name}" if units else "subjects"
    if site and scoring.jackknife(False).site is not None:
        over = f"the sets of {site.name}, or over {over} if that was wider"
    return over


def _jackknife(scoring: Scoring) -> str:
    """Return what the interval of the error removed came from."""
    return f"Student's t and a jackknife of log(E1 / E0) over {jackknifed_sets(scoring)}"


def cross_validated_interval(scoring: Scoring) -> Statement:
    """State how the interval of the error removed was computed in cross-validation."""
    return statement(
        "cross_validated_interval",
        "The 95% interval of the error removed came from {jackknife}. It was widened in three "
        "ways. The variance was multiplied by 1 + (E1 / E0)², because folds share training "
        "subjects (Bates et al. 2024). A margin of {margin:g} / n for n independent subjects was "
        "added in quadrature, because a model that selects nothing has no variance but may have "
        "missed a small gain. The upper end was raised, because the final model has more training "
        "subjects than a fold's.",
        jackknife=_jackknife(scoring),
        margin=HIDDEN_GAIN,
    )


def resampling(resampler: Resampler) -> Statement:
    """State what the bootstrap drew."""
    strata = ""
    if resampler.fixed:
        fixed = " and ".join(resampler.fixed)
        strata = (
            f" within each {fixed}, whose sets were too few to resample; what they give holds for "
            f"these sets of {fixed} only"
        )
    return statement(
        "resampling",
        "Bootstrap samples drew {units} ({n_units:,}) with replacement{strata}.",
        units=f"whole sets of {resampler.whole}" if resampler.whole else "subjects",
        n_units=resampler.n_units,
        strata=strata,
    )


def _held_out_intervals(held_out: HeldOut, n_draws: int) -> list[Statement]:
    if not held_out.intervals:
        return []
    return [
        statement(
            "held_out_interval",
            "The 95% interval of the error removed came from {jackknife}.",
            jackknife=_jackknife(held_out.scoring),
        ),
        statement(
            "bootstrap_intervals",
            "The same jackknife gave the intervals of single sites, and of any score that was "
            "taken within sets, given the covariates, for one class, for a diagnosis or in the "
            "units of a transformed outcome. Other scores have Student's t intervals with "
            "{degrees_of_freedom:,} degrees of freedom, from the standard error over {n_draws:,} "
            "bootstrap samples of the test set.",
            degrees_of_freedom=held_out.resampler.degrees_of_freedom,
            n_draws=n_draws,
        ),
        *jackknife_groups(held_out.scoring),
        resampling(held_out.resampler),
    ]


def _held_out_p(held_out: HeldOut) -> list[Statement]:
    test = held_out.tested
    if test:
        if test.flipped:
            source = f"random changes of the sign of its part within each {test.flipped}"
        else:
            source = f"permutations that {permutation_scheme(test.exchange)}"
        return [
            statement(
                "correlation_p",
                "The two-sided p value of the correlation came from {source}.",
                source=source,
            )
        ]
    if held_out.scores.get("partial_p") is not None:
        return [
            statement(
                "partial_p",
                "The two-sided p value is that of the prediction's slope given the covariates, "
                "with the HC3 standard error.",
            )
        ]
    return []


def jackknife_for_few_sites() -> Statement:
    """State that a test set's table of scores does not take the bootstrap's intervals."""
    return statement(
        "jackknife_for_few_sites",
        "With so few new sites, all reported intervals came from the jackknife, which allows for "
        "other sites. Those of the bootstrap are only in metrics.json.",
    )


def held_out_scoring(held_out: HeldOut, n_draws: int) -> list[Statement]:
    """State how a test set was scored, with `n_draws` bootstrap samples for the intervals."""
    return [
        *headline(held_out.scoring),
        *_held_out_intervals(held_out, n_draws),
        *_held_out_p(held_out),
    ]
