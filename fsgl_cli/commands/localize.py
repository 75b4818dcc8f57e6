"""`fsgl localize`: regions that bear on the outcome, with an error rate."""

from fsgl_cli.errors import about, counted
from fsgl_cli.inference.localization.ensemble import Ensemble
from fsgl_cli.inference.localization.significance import localize
from fsgl_cli.io.tables.table import table_bytes
from fsgl_cli.notices import collected, notify
from fsgl_cli.options.commands import Localize
from fsgl_cli.pipeline.recording import CommandContext, Summary, produce_folder
from fsgl_cli.report.map_tables import region_table
from fsgl_cli.report.methods.record import MethodsRecord
from fsgl_cli.spaces.features import level_stems
from fsgl_cli.study import specs
from fsgl_cli.study.inputs import Upstream
from fsgl_cli.study.loading import load_study
from fsgl_cli.study.plans.localization import LocalizePlan, plan_localize
from fsgl_cli.study.sources import sources_of


def _make(context: CommandContext, plan: LocalizePlan, options: Localize) -> list[str]:
    study, cohort = load_study(plan.inputs, options, context.run.jobs), plan.inputs.cohort
    data, features, spec = study.data, study.features, specs.for_study(plan.spec, study)
    names = plan.atlas.regions_of(features.union) if plan.atlas else None
    context.expect_report(features.union, has_classes=False)  # it draws no ROC curve
    with about(cohort.table.path):
        ensemble = Ensemble.of(data, plan.null, spec, options.random_seed)
    for level in ensemble.untestable_levels:
        notify(
            f"The class '{level}' could not be tested, because the covariates or the sets within "
            "which permutations stay explain it fully. Its empty map is no evidence."
        )
    found = localize(ensemble, len(features), options.permutations, context.run)
    context.computed()
    from fsgl_cli.report.pages.localization import LocalizeResult, localize_page

    if found.n_unconverged:
        notify(f"{counted(found.n_unconverged, 'fit')} did not converge. Raise --max-iter.")
    maps = {"regions": found.regions(options.level), "stability": found.stability}
    for stem, values in maps.items():
        for name, content in features.files(stem, values).items():
            context.write(name, content)
    table = region_table(features, found, options.level, names)
    context.write("regions.tsv", table.as_bytes())
    null = [{"permutation": k, "largest_mass": mass} for k, mass in enumerate(found.null, 1)]
    context.write("permutations.tsv", table_bytes(null))
    context.write("left_out.tsv", cohort.left_out_table())
    sources = sources_of(plan.inputs, options)
    done = MethodsRecord(data, features, spec, sources, frozenset(ensemble.steps), had_folds=False)
    page = localize_page(LocalizeResult(done, ensemble, found, table, study.map_checks), options)
    context.write_report(page)
    return page.summary


def run(options: Localize) -> Summary:
    with collected() as notices:
        plan = plan_localize(options, Upstream())
        assert plan.inputs.space is not None
        stems = level_stems("regions", plan.inputs.columns.kind.map_levels)
        images = [name for stem in stems for name in plan.inputs.space.file_names(stem)]
        return produce_folder(
            options,
            plan.files,
            ("regions.tsv", *images, "report.html"),
            lambda context: _make(context, plan, options),
            notices,
        )
