"""The joint report of a run follows the steps' typed results, whatever their sentences say."""

from dataclasses import replace
from pathlib import Path
from typing import get_args

import numpy as np
import pytest

from fsgl_cli.inference.paired import PairedDifference
from fsgl_cli.report import cautions
from fsgl_cli.report.blocks import Role, TextBlock, Topic
from fsgl_cli.report.methods.statements import statement
from fsgl_cli.report.page import Page, write_report
from fsgl_cli.report.pages.run import joint_page
from fsgl_cli.report.results import (
    Association,
    FoundRegion,
    Performance,
    Regions,
    RidgeBaseline,
    Verdict,
)
from fsgl_cli.report.subjects import ComparedWithin, SubjectCounts
from fsgl_cli.spaces.volume.space import Volume
from tests.helpers import fsgl

SUBJECTS = SubjectCounts(
    n_rows=40,
    n_people=40,
    n_units=40,
    unit_column=None,
    has_stated_roles=True,
    n_sites=2,
    are_sites_new=False,
)
PERFORMANCE = Performance(
    outcome="score",
    subjects=SUBJECTS,
    is_test_set=False,
    is_for_known_sites=False,
    loss="squared error",
    covariates=("age",),
    within=ComparedWithin("site", "sites"),
    is_error_within=True,
    error_removed=np.float64(0.3),
    interval=(0.1, 0.5),
    p=0.01,
    association=None,
    ranking_score="r",
    ranking=0.6,
    ranking_includes_covariates=False,
    ranking_without_maps=None,
    ridge=RidgeBaseline(0.25, is_calibrated=False, models_lead=PairedDifference(0.05, (-0.1, 0.2))),
    verdict=Verdict.YES,
    cautions=(),
)
REGIONS = Regions(
    outcome="score",
    high_end="a higher score",
    subjects=SUBJECTS,
    held_fixed=("age",),
    words=Volume.words,
    level=0.05,
    association=Association(0.001, 999, "moved subjects freely"),
    n_searched=200,
    n_related=9,
    largest_related=None,
    regions=(FoundRegion(None, True, "Left insula 60%", None),),
    n_features=np.int64(12),
    extent="focal",
    stability=None,
)
EVERY_CAUTION = (
    cautions.NoClearGain(are_related=True),
    cautions.GainFromLevel(0.02),
    cautions.GainBetweenLevels("diagnosis", 0.01),
    cautions.ShiftedPredictions(0.2, -0.1, has_sites=True),
    cautions.AbsentClasses(("cat",)),
    cautions.EmptyModel("voxels"),
    cautions.Confounded(("motion",), (0.4,)),
    cautions.FewNewSites(2, None),
    cautions.NoisyCovariate("motion", 0.7),
    cautions.NeedsCovariate("baseline"),
    cautions.UnmodelledCovariates(("age", "sex"), 0.2),
    cautions.DuplicatedMaps(20),
    cautions.RepeatedPeople(10),
    cautions.RecognisableSets("site"),
    cautions.ZerosFollowOutcome("4 voxels"),
    cautions.LengthFollowsOutcome(0.4),
    cautions.TestedOnTraining(3, "ID"),
    cautions.DividedSets("family"),
    cautions.UnlikeTraining("age"),
    cautions.NoCovariateModel(),
    cautions.UnevenTraining(("a", "b"), (80, 40)),
    cautions.UnevenReferences(0.1),
    cautions.CovariatesInOne("a", ("age",)),
    cautions.ReversedScores("published"),
)


def page_of(result, title="Step", topic=None):
    """Return a step's page whose sentences say nothing of its result."""
    page = Page(title, ["Caution: only a sentence."], result)
    page.section(title, topic)
    page.text(f"The details of {title}.")
    return page


def texts(section):
    return [block.text for block in section.blocks if isinstance(block, TextBlock)]


def save(name, data):
    Path(name).parent.mkdir(exist_ok=True)
    Path(name).write_bytes(data)


@pytest.mark.parametrize("result", [replace(PERFORMANCE, cautions=EVERY_CAUTION), REGIONS, None])
def test_a_page_comes_back_from_its_folder_unchanged(result):
    page = page_of(result, topic=Topic.TUNING)
    page.table([{"name": "a", "value": 1.5}], {"name": "Name", "value": "Value"}, "A table.")
    page.figure("plot", {"png": b"picture"}, "A plot.", Role.PREDICTIONS)
    page.viewer("viewer", "<p>A viewer.</p>")
    page.add_methods([statement("folds", "There were {n_folds} folds.", n_folds=5)])
    write_report(page, [], save)
    assert Page.load(Path()) == page


def test_every_caution_can_be_stored():
    with_a_clause = {value for value in vars(cautions).values() if hasattr(value, "clause")}
    with_a_clause = {each for each in with_a_clause if each.__module__ == cautions.__name__}
    assert with_a_clause == set(get_args(cautions.Caution)) == set(map(type, EVERY_CAUTION))
    assert len({caution.kind for caution in EVERY_CAUTION}) == len(EVERY_CAUTION)


def test_the_headline_and_the_answers_are_written_from_the_results():
    confounded = replace(PERFORMANCE, cautions=(cautions.Confounded(("motion",), (0.4,)),))
    joint, lines = joint_page({"evaluate": page_of(confounded), "localize": page_of(REGIONS)})
    assert joint.summary == [
        "In 40 people from 2 sites, the maps predicted score within sites with 30% less squared "
        "error than age alone (95% interval 10 to 50%; r = 0.60; p = 0.01).",
        "Caution: part of the prediction is explained by motion (40%).",
        "The link between the maps and score is focal: 9 voxels are related to it, and 1 region is "
        "needed, given the rest of the map.",
    ]
    verdict, _, where, _ = joint.answers
    assert texts(verdict)[0].startswith("Yes.")
    assert "The region lies in: Left insula 60%." in texts(where)
    assert lines[-1] == joint.summary[-1]


def test_a_region_of_low_probability_is_tentative():
    def said(*probabilities):
        found = tuple(FoundRegion(None, True, None, None, each) for each in probabilities)
        where = page_of(replace(REGIONS, regions=found))
        joint, _ = joint_page({"evaluate": page_of(PERFORMANCE), "localize": where})
        return " ".join([*joint.summary, *texts(joint.answers[2])])

    assert "1 region may be needed" in said(0.7) and "Region 1 is tentative" in said(0.7)
    assert "2 regions are needed" in said(0.95, 0.7) and "Region 2 is tentative" in said(0.95, 0.7)
    assert "tentative" not in said(0.85)


def test_a_test_set_gives_the_only_verdict():
    failed = replace(PERFORMANCE, is_test_set=True, verdict=Verdict.NOT_SHOWN)
    evaluate = page_of(PERFORMANCE)
    evaluate.text("Yes.", Role.VERDICT)
    joint, _ = joint_page({"evaluate": evaluate, "predict": page_of(failed)})
    verdict, cross_validation = texts(joint.answers[0])
    assert verdict.startswith("This study does not show") and verdict.endswith("the test set's.")
    assert cross_validation.startswith("In cross-validation: In 40 people")
    assert TextBlock("Yes.", Role.VERDICT) not in joint.blocks


def test_sections_are_ordered_and_merged_by_topic_and_not_by_heading():
    pages = {
        "compare": page_of(None, "Coefficient map"),
        "evaluate": page_of(None, "Second", Topic.NESTED_CROSS_VALIDATION),
        "fit": page_of(None, "First", Topic.COEFFICIENTS),
        "predict": page_of(None, "The first again", Topic.COEFFICIENTS),
    }
    joint, _ = joint_page(pages)
    assert [section.title for section in joint.sections] == ["First", "Second", "Coefficient map"]


def test_a_method_is_stated_again_only_if_its_facts_differ():
    evaluate = page_of(None)
    evaluate.add_methods(
        [statement("solver", "Gap {gap}.", gap=1), statement("folds", "{n} folds.", n=3)]
    )
    fit = page_of(None)
    fit.add_methods(
        [statement("solver", "A gap of {gap}.", gap=1), statement("folds", "{n} folds.", n=5)]
    )
    joint, _ = joint_page({"fit": fit, "evaluate": evaluate})
    opening = "The final model was fitted to all the training subjects."
    supplement = joint.for_the_paper["methods_supplement.txt"].decode()
    assert supplement == f"Gap 1. 3 folds.\n\n{opening} 5 folds.\n"


def test_steps_that_are_up_to_date_still_give_their_results(study):
    command = (
        "analyze --subjects subjects.tsv --outcome score --mask mask.nii.gz --groups groups.nii.gz "
        "--pair 0.2,0.8 --n-lambdas 3 --outer-folds 2 --folds 2 --permutations 0 --out all"
    )
    fsgl(command)
    report = Path("all/report.html")
    first = report.read_text()
    assert "Do the maps predict?" in first
    report.unlink()
    written = Path("all/evaluate/provenance.json").stat().st_mtime_ns
    fsgl(command)
    assert Path("all/evaluate/provenance.json").stat().st_mtime_ns == written
    assert report.read_text() == first


def test_a_caution_of_training_reaches_the_test_sets_verdict_and_the_places():
    noisy = cautions.NoisyCovariate("motion", 0.7)
    pages = {
        "predict": page_of(replace(PERFORMANCE, is_test_set=True)),
        "evaluate": page_of(replace(PERFORMANCE, cautions=(noisy,))),
        "localize": page_of(REGIONS),
    }
    joint, lines = joint_page(pages)
    verdict, _, where, _ = joint.answers
    assert f"Caution: {noisy.clause()}." in set(lines) & set(joint.summary)
    assert texts(verdict)[0].startswith("Perhaps.") and noisy.clause() in texts(verdict)[0]
    assert texts(where)[-1] == f"Caution: {noisy.clause()}. That holds for the places too."


@pytest.mark.parametrize(
    ("n_related", "words"), [(19, "is either widespread or too weak"), (20, "is widespread:")]
)
def test_few_related_features_are_not_called_widespread(n_related, words):
    regions = replace(REGIONS, extent="widespread", regions=(), n_related=n_related)
    _, lines = joint_page({"evaluate": page_of(PERFORMANCE), "localize": page_of(regions)})
    assert words in lines[-1]
