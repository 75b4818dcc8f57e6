import numpy as np
import pytest

from fsgl_cli.design.grouping import Grouping
from fsgl_cli.design.study_design import StudyDesign

RNG = np.random.default_rng
SITE, FAMILY = Grouping("site", np.arange(96) // 24), Grouping("family", np.arange(96) // 4)
PERSON = Grouping("person", np.arange(96) // 2)


def sources(design, y, draws=30):
    """For each permutation, whose outcome each subject gets."""
    exchange = design.exchange(y)
    own = exchange.collapsed(np.arange(len(y), dtype=float))
    return [exchange.expanded(exchange.shuffled(own, RNG(k))).astype(int) for k in range(draws)]


def shared_outcome(sets):
    return 3 * RNG(0).standard_normal(96)[sets.code] + RNG(1).standard_normal(96)


@pytest.mark.parametrize(
    "roles",
    [
        {"together": FAMILY, "within": SITE},
        {"together": SITE, "blocks": FAMILY},
        {"together": FAMILY, "given_folds": SITE},
        {"blocks": FAMILY, "sites": SITE},
    ],
    ids=lambda roles: "+".join(roles),
)
def test_families_move_whole_and_stay_in_their_site(roles):
    found = sources(StudyDesign.of(**roles), shared_outcome(FAMILY))
    for source in found:
        assert sorted(source) == list(range(96))
        assert np.array_equal(SITE.labels[source], SITE.labels)
        assert FAMILY.is_same_as(FAMILY.labels[source])
    assert np.any([FAMILY.labels[source] != FAMILY.labels for source in found], axis=0).all()


def test_people_stay_whole_inside_families_that_move():
    person = Grouping(
        "person",
        np.arange(96) // 4 * 2 + RNG(0).permuted(np.tile([0, 0, 0, 1], (24, 1)), axis=1).ravel(),
    )
    for source in sources(StudyDesign.of(together=FAMILY, blocks=person), shared_outcome(FAMILY)):
        assert FAMILY.is_same_as(FAMILY.labels[source])
        assert person.is_same_as(person.labels[source])


@pytest.mark.parametrize("role", ["together", "blocks", "within", "given_folds"])
def test_the_data_decide_between_whole_people_and_their_scans(role):
    design = StudyDesign.of(**{role: PERSON})
    assert design.exchange(1.0 * (PERSON.code % 2)).whole == "person"
    assert design.exchange(np.arange(96.0) % 2).within == ("person",)


def test_a_constant_outcome_moves_between_people_with_unlike_numbers_of_scans():
    person = Grouping("person", np.repeat(np.arange(12), np.arange(1, 13)))
    exchange = StudyDesign.of(together=person).exchange(1.0 * person.code)
    moved = exchange.expanded(exchange.shuffled(np.arange(12.0), RNG(0)))
    assert person.is_same_as(moved)
    assert (moved != person.code).any()
    assert np.exp(exchange.log_count(np.arange(12) % 2)) == pytest.approx(924)


@pytest.mark.parametrize("role", ["together", "blocks", "within", "given_folds"])
def test_any_option_that_names_people_keeps_them_whole_in_folds_and_samples(role):
    design, y = StudyDesign.of(**{role: PERSON}), RNG(0).standard_normal(96)
    for train, test in design.drawn_folds(np.arange(96), y, 5, 0):
        assert not {*PERSON.labels[train]} & {*PERSON.labels[test]}
    for counts in design.resampler(y).counts(5, RNG(0)):
        assert PERSON.is_constant(1.0 * counts)


def test_crossed_columns_are_both_kept_whole():
    twin = Grouping("twin", (np.arange(96) + 1) // 2 + 100 * (np.arange(96) // 8))
    assert StudyDesign.of(together=PERSON, blocks=twin).units.is_same_as(np.arange(96) // 8)


def test_a_few_sites_stay_fixed_while_their_families_are_drawn():
    resampler = StudyDesign.of(together=SITE, blocks=FAMILY).resampler(shared_outcome(FAMILY))
    assert (resampler.fixed, resampler.whole, resampler.degrees_of_freedom) == (
        ("site",),
        "family",
        20,
    )
    for counts in resampler.counts(5, RNG(0)):
        assert np.bincount(SITE.code, counts).tolist() == [24] * 4
        assert FAMILY.is_constant(1.0 * counts)
        assert counts.max() > 1
    assert StudyDesign.of(together=SITE).resampler(1.0 * (SITE.code % 2)).whole == "site"


def test_small_sets_move_whole_even_when_they_are_few():
    twins = Grouping("twins", np.arange(16) // 2)
    y = 3 * RNG(0).standard_normal(8)[twins.code] + RNG(1).standard_normal(16)
    assert StudyDesign.of(together=twins).exchange(y).whole == "twins"


def test_diagnoses_move_between_people_when_only_patients_have_two_scans():
    person = Grouping("person", np.repeat(np.arange(12), [2] * 6 + [1] * 6))
    exchange = StudyDesign.of(together=person).exchange(1.0 * (person.code < 6))
    assert np.exp(exchange.log_count(1.0 * (np.arange(12) < 6))) == pytest.approx(924)


def test_eight_people_with_many_scans_are_drawn_whole():
    person = Grouping("person", np.arange(96) // 12)
    assert StudyDesign.of(together=person).resampler(shared_outcome(person)).whole == "person"
