"""Each method takes maps and an outcome, and returns the sign of each voxel that it finds."""

import contextlib
import io
import warnings

import numpy as np
from sklearn.cluster import FeatureAgglomeration
from sklearn.feature_extraction.image import grid_to_graph

from fsgl_cli import FusedSparseGroupLassoCV, grid_edges
from fsgl_cli.inference.localization.ensemble import Ensemble
from fsgl_cli.inference.localization.significance import localize
from fsgl_cli.inference.null import PermutationNull
from fsgl_cli.model.dataset import Dataset
from fsgl_cli.model.spec import Method, ModelSpec
from fsgl_cli.study.plans.localization import ALPHA, GAMMA
from fsgl_cli.tasks import in_process

LEVEL = 0.05
VOXELWISE_PERMUTATIONS = 999
N_CLUSTERS, N_CLUSTERINGS = 200, 10


def ensemble_of(maps, y):
    data = Dataset(maps.X, y, np.arange(len(y)), edges=grid_edges(maps.mask))
    spec = ModelSpec((Method("fsgl", ALPHA, GAMMA),))
    return Ensemble.of(data, PermutationNull.of(data), spec, 0)


def localized(maps, y, permutations):
    return localize(ensemble_of(maps, y), maps.X.shape[1], permutations, in_process)


def fit(maps, y):
    """The support of the default model."""
    return np.sign(FusedSparseGroupLassoCV(edges=grid_edges(maps.mask)).fit(maps.X, y).coef_)


def voxelwise(maps, y):
    """Each voxel's correlation against the largest of each permutation."""
    rng, scaled = np.random.default_rng(0), (maps.X - maps.X.mean(axis=0)) / maps.X.std(axis=0)
    outcomes = np.array([y, *(rng.permutation(y) for _ in range(VOXELWISE_PERMUTATIONS))])
    products = outcomes.astype(scaled.dtype) @ scaled
    largest = np.sort(np.abs(products[1:]).max(axis=1))
    return np.sign(products[0]) * (np.abs(products[0]) > largest[-int(LEVEL * len(outcomes))])


def hidimstat(maps, y):
    """Its ensemble of clustered desparsified lassos, with Bonferroni's correction for clusters."""
    from hidimstat import DesparsifiedLasso, EnCluDL

    X = (maps.X - maps.X.mean(axis=0)) / maps.X.std(axis=0)
    X, y = X.astype(float), (y - y.mean()) / y.std()
    ward = FeatureAgglomeration(
        N_CLUSTERS, connectivity=grid_to_graph(*maps.mask.shape, mask=maps.mask)
    )
    with warnings.catch_warnings(action="ignore"), contextlib.redirect_stderr(io.StringIO()):
        model = EnCluDL(DesparsifiedLasso(), ward, N_CLUSTERINGS, random_state=0)
        model.fit_importance(X, y)
    # Its p values are two-sided already.
    return np.sign(model.importances_) * model.fwer_selection(LEVEL, n_tests=N_CLUSTERS)
