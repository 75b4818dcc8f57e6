"""The needed places, against exact posteriors, planted effects and simulated nulls."""

from dataclasses import replace
from itertools import combinations_with_replacement

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from scipy import ndimage, stats

from fsgl_cli import grid_edges
from fsgl_cli.design.grouping import Grouping
from fsgl_cli.design.study_design import StudyDesign
from fsgl_cli.inference.direct.significance import direct_test
from fsgl_cli.inference.localization import outlines, posterior, rotation, sampler
from fsgl_cli.inference.localization.credible import credible_regions
from fsgl_cli.inference.localization.independence import IndependentRows
from fsgl_cli.inference.localization.needed import needed_places
from fsgl_cli.inference.localization.outlines import Conditional, OutlinePrior, Tree, reshape
from fsgl_cli.inference.localization.patches import patches_of
from fsgl_cli.inference.localization.posterior import PatchModel
from tests.helpers import PUBLIC, needs_public_data
from tests.inference.test_direct import EDGES, dataset, noise, residual_maps

BLOCK = np.array([22, 23, 24, 32, 33, 34])  # of the 6 by 10 grid
SLICE = np.ones((16, 16), dtype=bool)


@pytest.fixture(autouse=True)
def few_chains(monkeypatch):
    monkeypatch.setattr(posterior, "MOST_CHAINS", 4)


def places_of(data, seed=0):
    maps = residual_maps(data)
    return needed_places(maps, direct_test(maps, 99), 0.05, seed)


def with_people(data, person, **roles):
    return replace(data, design=StudyDesign.of(person=Grouping("person", person), **roles))


def smooth_maps(n_subjects, rng):
    """Return smooth slices that share a strong global level, as maps of fALFF do."""
    fields = ndimage.gaussian_filter(rng.standard_normal((n_subjects, *SLICE.shape)), (0, 1.5, 1.5))
    return fields[:, SLICE] / fields.std() + 1.5 * rng.standard_normal((n_subjects, 1))


@pytest.fixture(params=["synthetic", pytest.param("sites", marks=needs_public_data)])
def slices(request):
    """Return 200 maps, their mask, and an outcome that is unrelated to them."""
    rng = np.random.default_rng(0)
    if request.param == "synthetic":
        return smooth_maps(200, rng), SLICE, rng.standard_normal(200)
    mask = nib.load(PUBLIC / "sites/mask.nii.gz").get_fdata() > 0
    X = nib.load(PUBLIC / "sites/maps.nii.gz").get_fdata()[mask].T
    return rng.permutation(X)[:200], mask, rng.standard_normal(200)


def test_the_chain_has_the_posterior_that_enumeration_gives(monkeypatch):
    """With three columns and two effects, every state's density can be written out in full."""
    monkeypatch.setattr(sampler, "MAX_EFFECTS", 2)
    monkeypatch.setattr(sampler, "EXPECTED_EFFECTS", 1.0)
    X, y = noise(24, 3, seed=2)
    X[:, 1] += X[:, 0]
    y = stats.zscore(y + 0.6 * X[:, 0])
    X = stats.zscore(X)
    gram = X @ X.T / 3
    single = [(1 - outlines.WHOLE_MASK_PRIOR) / 3] * 3 + [outlines.WHOLE_MASK_PRIOR]
    choices = [(1.0, np.zeros(24), None)]
    for patch, mean in enumerate([*X.T, X.mean(axis=1)]):
        for strength, chance in zip(sampler.WHITENING, sampler.FILTER_PRIOR, strict=True):
            filtered = np.linalg.solve(np.eye(24) + strength * gram, mean)
            choices.append((single[patch] * chance, stats.zscore(filtered), patch))
    exact = np.zeros(6)  # the sum of all, then the shares with each patch, and with a ridge term
    for first, second in combinations_with_replacement(choices, 2):
        prior = first[0] * second[0] * (1 if first is second else 2)
        effects = (
            np.outer(first[1], first[1]) + np.outer(second[1], second[1])
        ) * sampler.EFFECT_VARIANCE
        for ratio, chance in zip(sampler.RIDGE_RATIOS, sampler.RIDGE_PRIOR, strict=True):
            covariance = np.eye(24) + ratio * gram + effects
            squares = y @ np.linalg.solve(covariance, y)
            density = prior * chance * np.linalg.det(covariance) ** -0.5 * squares ** (-23 / 2)
            has_patch = [patch in (first[2], second[2]) for patch in range(4)]
            exact += density * np.array([1, *has_patch, ratio > 0])

    model = PatchModel.of(residual_maps(dataset(X, y)))
    chain = sampler.EffectSampler(model.problems[0], model.candidates)
    drawn = []
    for state in chain.chain(3000, 0, 0, np.random.default_rng(0)):
        patches = [effect.patches[0] for effect in state.effects]
        drawn.append([*(patch in patches for patch in range(4)), state.ridge > 0])
    np.testing.assert_allclose(np.mean(drawn, axis=0), exact[1:] / exact[0], atol=0.04)


def test_without_data_the_outlines_follow_their_prior(monkeypatch):
    monkeypatch.setattr(outlines, "MAX_PATCHES", 5)
    patches = patches_of(EDGES, 60)
    prior = OutlinePrior.of(patches)
    maps = noise(10)[0].T.astype(np.float32, order="C")
    ones = np.ones(10, dtype=np.float32)
    no_data = Conditional(ones, 0 * ones, ones[None], squares=100.0, penalty=1.0, dof=0.0)
    tree = Tree.of(0)
    rng = np.random.default_rng(0)
    counts = np.zeros(5)
    drawn = np.zeros(len(patches))
    for _ in range(4000):
        features, total = reshape(tree, prior, maps, no_data, 60, rng)
        own = tree.patches[tree.patches >= 0]
        counts[len(own) - 1] += 1 / 4000
        drawn[own] += 1 / 4000 / len(own)
    np.testing.assert_array_equal(features, np.unique(patches.members[own].indices))
    np.testing.assert_allclose(total, maps[features].sum(axis=0), atol=1e-4)
    expected = np.arange(1.0, 6) ** -outlines.COUNT_DECAY
    np.testing.assert_allclose(counts, expected / expected.sum(), atol=0.03)
    for scale in np.unique(patches.scale[:-1]):
        share = prior.single[patches.scale == scale].sum() / prior.single[:-1].sum()
        assert drawn[patches.scale == scale].sum() == pytest.approx(share, abs=0.03)


def test_reshaping_weighs_a_patch_as_the_draw_among_all_patches_does():
    X, y = noise(50)
    model = PatchModel.of(residual_maps(dataset(X, y + X[:, 7], edges=EDGES)))
    problem = model.problems[0]._replace(dof=35.0, design_effect=1.4)
    chain = sampler.EffectSampler(problem, model.candidates)
    others = sampler.State((chain.single(21), chain.single(400)), ridge=3)
    chances = chain.chances(others)
    for candidate in (24, 301, 452):
        effect = chain.single(candidate)
        given = chain.conditional(others, effect.filter)
        log_factor = outlines._log_likelihood(problem.maps[effect.features].sum(axis=0), given)
        log_odds = np.log(chances[1 + candidate] / chances[0])
        assert log_factor == pytest.approx(log_odds - chain._log_odds[candidate], abs=1e-3)


def test_many_subjects_keep_their_products_and_the_leading_eigenvalues(monkeypatch):
    monkeypatch.setattr(rotation, "MAX_COMPONENTS", 30)
    maps = smooth_maps(120, np.random.default_rng(0)).T.astype(np.float32, order="C")
    rotated = maps.copy()
    found = rotation.Rotation.of(maps)
    found.apply(rotated)
    np.testing.assert_allclose(rotated @ rotated.T, maps @ maps.T, atol=0.01)
    exact = np.linalg.eigvalsh(maps.T @ maps)[::-1]
    np.testing.assert_allclose(found.eigenvalues[:10], exact[:10] / exact.mean(), rtol=0.01)
    assert found.eigenvalues.mean() == pytest.approx(1)


@pytest.mark.parametrize("n_classes", [0, 2, 3])
def test_a_planted_block_is_found_exactly(n_classes):
    X, y = noise(300)
    X[:, 0] = 1.0  # a constant column shifts the numbers of the other features
    y = y - X[:, BLOCK].sum(axis=1)
    if n_classes:
        y = np.argsort(np.argsort(y)) * n_classes // len(y)
    places = places_of(dataset(X, y, edges=EDGES))
    expected = -1 * np.isin(np.arange(60), BLOCK)
    assert places.extent == "focal"
    assert all(region.probability > 0.95 for region in places.regions)
    if n_classes == 3:
        assert places.extents == ("focal", "none", "focal")
        expected = np.array([-expected, 0 * expected, expected])
    np.testing.assert_array_equal(places.signs, expected)
    assert np.abs(places.probability - expected).max() < 0.5


@pytest.mark.parametrize("groups", [None, np.arange(60) // 10])
def test_without_edges_single_columns_and_groups_are_found(groups):
    X, y = noise(400)
    needed = [3] if groups is None else list(range(20, 30))
    places = places_of(dataset(X, y + 2 * stats.zscore(X[:, needed].sum(axis=1)), groups=groups))
    assert np.flatnonzero(places.signs).tolist() == needed


def test_one_or_two_columns_are_enough():
    X, y = noise(100, 2)
    y = y + X[:, 0]
    assert places_of(dataset(X, y)).signs.tolist() == [1, 0]
    assert places_of(dataset(X[:, :1], y)).extent != "none"


def test_a_feature_that_only_follows_the_needed_one_is_not_needed():
    X, y = noise(300)
    X[:, 50] += X[:, 5]
    data = dataset(X, y + X[:, 5], edges=EDGES)
    assert direct_test(residual_maps(data), 99).related(0.05)[50] == 1
    assert np.flatnonzero(places_of(data).signs).tolist() == [5]


def test_a_focal_and_a_diffuse_effect_are_both():
    X, y = noise(400)
    diffuse = X @ noise(60, seed=1)[1] / np.sqrt(60)
    places = places_of(dataset(X, y + diffuse + 0.5 * X[:, BLOCK].sum(axis=1), edges=EDGES))
    assert places.extent == "both"
    assert places.signs[BLOCK].sum() >= 4


def test_the_seed_decides_the_result():
    X, y = noise()
    data = dataset(X, y + 0.3 * X[:, BLOCK].sum(axis=1), edges=EDGES)
    first = places_of(data, seed=1).probability
    np.testing.assert_array_equal(places_of(data, seed=1).probability, first)
    assert not np.array_equal(places_of(data, seed=2).probability, first)


def test_an_outcome_added_to_50_voxels_gives_no_negative_region(slices):
    X, mask, y = slices
    voxels = np.argwhere(mask)
    planted = np.argsort(np.linalg.norm(voxels - voxels[100], axis=1), kind="stable")[:50]
    X[:, planted] += 0.3 * X.std(axis=0).mean() * y[:, None]
    places = places_of(dataset(X, y, edges=grid_edges(mask)))
    (region,) = places.regions
    assert region.sign == 1 and places.extent == "focal"
    assert len(np.setxor1d(region.features, planted)) <= 10
    assert np.abs(np.delete(places.probability, planted)).mean() < 0.05


@pytest.mark.parametrize("strength", [0.4, 1.0])
def test_an_outcome_added_to_every_voxel_is_widespread(slices, strength):
    X, mask, y = slices
    X += strength * X.std(axis=0).mean() * y[:, None]
    places = places_of(dataset(X, y, edges=grid_edges(mask)))
    assert places.extent == "widespread" and not places.regions


def test_the_quietest_voxels_of_an_effect_that_is_everywhere_are_no_region():
    X, y = noise(150)
    X[:, [7, 40]] *= 0.2
    shifted = places_of(dataset(X + 0.1 * y[:, None], y, edges=EDGES))
    assert shifted.extent == "widespread" and not shifted.probability.any()
    X[:, 7] += 0.2 * y
    assert np.flatnonzero(places_of(dataset(X, y, edges=EDGES)).signs).tolist() == [7]


def test_a_fragment_joins_its_region_but_another_effect_does_not():
    effects = np.zeros((10, 60), dtype=np.int8)
    effects[:, [*BLOCK, 0]] = 1
    effects[:, 59] = 2
    effects[:, 9] = -3
    draws = posterior.PosteriorDraws(effects, np.ones(10), np.ones(10))
    regions = credible_regions(draws, EDGES)
    assert sorted(region.features.tolist() for region in regions) == [[0, *BLOCK], [9], [59]]


def test_chains_are_added_only_while_they_disagree(monkeypatch):
    monkeypatch.setattr(posterior, "FEWEST_CHAINS", 2)
    monkeypatch.setattr(posterior, "MOST_CHAINS", 6)
    X, y = noise(200, 3)
    model = PatchModel.of(residual_maps(dataset(X, y + X[:, 0])))

    def n_chains(error):
        monkeypatch.setattr(posterior, "SAMPLING_ERROR", error)
        draws = model.draws(model.problems[0], np.random.default_rng(0))
        return len(draws.effects) / posterior.N_SWEEPS

    assert (n_chains(0.2), n_chains(1e-4)) == (2, 6)


def test_unequal_spread_rarely_gives_a_region(monkeypatch):
    monkeypatch.setattr(posterior, "MOST_CHAINS", 1)
    y = 1.0 * (np.arange(100) < 15)
    n_alarms = 0
    for seed in range(30):
        X = noise(100, seed=seed)[0] * (1 + 2 * y[:, None])
        places = places_of(dataset(X, y, edges=EDGES))
        n_alarms += places.extent != "none" or bool(places.regions)
    assert n_alarms <= 4  # which a rate of 5% exceeds with a chance of 0.016


def test_repeating_each_scan_adds_no_confidence():
    X, y = noise(40)
    y = y + 0.35 * X[:, 5]
    person = np.repeat(np.arange(40), 6)
    repeated = dataset(X[person], y[person], edges=EDGES)
    once = places_of(dataset(X, y, edges=EDGES)).probability
    assert np.abs(places_of(repeated).probability - once).max() > 0.5
    np.testing.assert_allclose(places_of(with_people(repeated, person)).probability, once, atol=0.2)


def test_relatives_are_whitened():
    rng = np.random.default_rng(0)
    family = np.repeat(np.arange(1000), 2)
    y = rng.standard_normal(1000)[family] + rng.standard_normal(2000)
    data = dataset(noise(2000, 3)[0], y)
    data = replace(data, design=StudyDesign.of(family=Grouping("family", family)))
    whitened = IndependentRows.of(residual_maps(data)).outcomes[0]
    assert np.corrcoef(y[::2], y[1::2])[0, 1] > 0.45
    assert abs(np.corrcoef(whitened[::2], whitened[1::2])[0, 1]) < 0.02


def test_peoples_own_responses_raise_the_design_effect():
    person = np.repeat(np.arange(20), 30)
    X, y = noise(600)
    responses = noise(20, seed=1)[0][person] * y[:, None]
    plain, varied = [
        PatchModel.of(residual_maps(with_people(dataset(maps, y), person)))
        .problems[0]
        .design_effect
        for maps in (X, X + responses)
    ]
    # A slope's variance rises by the factor 1 + 30 * (1 / 2), where responses are half of it.
    assert plain < 1.2
    assert varied == pytest.approx(16, rel=0.25)


@needs_public_data
def test_nihss_is_related_to_real_lesions():
    folder = PUBLIC / "stroke"
    table = pd.read_csv(folder / "subjects.tsv", sep="\t").sample(300, random_state=0)
    mask = nib.load(folder / "mask.nii.gz").get_fdata() > 0
    X = np.array([np.asarray(nib.load(folder / name).dataobj)[mask] for name in table.image])
    places = places_of(dataset(X, table.nihss.to_numpy(), edges=grid_edges(mask)))
    assert places.extent != "none"
    assert all(region.sign == 1 for region in places.regions)


@pytest.mark.parametrize("n_features", [8, 200])
def test_the_leading_axes_of_many_subjects_are_those_of_an_svd(normal, monkeypatch, n_features):
    maps = 30 * normal((n_features, 5)) @ normal((5, 60)) + normal((n_features, 60))
    monkeypatch.setattr(rotation, "MAX_COMPONENTS", 20)
    monkeypatch.setattr(rotation, "ROWS_AT_ONCE", 64)
    found = rotation.Rotation.of(maps.astype(np.float32))
    squares = np.linalg.svd(maps, compute_uv=False) ** 2
    assert found.eigenvalues[:5] == pytest.approx(60 * squares[:5] / squares.sum(), rel=1e-4)
    rotated = maps.astype(np.float32)
    found.apply(rotated)
    assert np.sum(rotated[:, :5] ** 2, axis=0) == pytest.approx(squares[:5], rel=1e-4)


def test_maps_that_are_needed_no_more_are_whitened_in_place(normal):
    person = np.arange(40) // 2
    data = with_people(dataset(normal((40, 3000)), normal(20)[person]), person)
    maps = residual_maps(data)
    copied = IndependentRows.of(maps).values
    in_place = IndependentRows.of(replace(maps, may_be_overwritten=True)).values
    assert copied.shape == (3000, 20) and np.array_equal(in_place, copied)
    assert np.shares_memory(in_place, maps.values)


@pytest.mark.parametrize("max_components", [20, 1000])
def test_some_features_less_a_level_rotate_as_a_copy_of_them_does(
    normal, monkeypatch, max_components
):
    maps = (normal((200, 3)) @ normal((3, 40)) + normal((200, 40)) + normal(40)).astype(np.float32)
    monkeypatch.setattr(rotation, "MAX_COMPONENTS", max_components)
    monkeypatch.setattr(rotation, "ROWS_AT_ONCE", 64)
    before = maps.copy()
    features = np.arange(30, 170)
    level = maps[features].mean(axis=0)
    found = rotation.Rotation.of(maps, features, level)
    squares = np.linalg.svd(maps[features] - level, compute_uv=False) ** 2
    assert found.eigenvalues[:3] == pytest.approx(40 * squares[:3] / squares.sum(), rel=0.01)
    np.testing.assert_array_equal(maps, before)
