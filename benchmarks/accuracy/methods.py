"""Each method's predictions for the test subjects: scores, or each class's probability."""

from dataclasses import replace

import numpy as np
from nilearn.decoding import Decoder
from nilearn.masking import unmask
from scipy.special import expit
from sklearn.linear_model import LogisticRegression, RidgeCV
from sklearn.metrics import log_loss
from sklearn.preprocessing import StandardScaler

from fsgl_cli import grid_edges
from fsgl_cli.connectivity import ward
from fsgl_cli.design.grouping import Grouping
from fsgl_cli.design.study_design import StudyDesign
from fsgl_cli.model.comparators.decoders import Lattice
from fsgl_cli.model.comparators.peers import fit_peer
from fsgl_cli.model.dataset import Dataset
from fsgl_cli.model.levels import Levels
from fsgl_cli.model.outcomes import Continuous, SeveralClasses, TwoClasses
from fsgl_cli.model.outcomes.several_classes import log_probabilities
from fsgl_cli.model.spec import ELASTIC_NET, ModelSpec, methods_of, pairs_of
from fsgl_cli.model.tuning.training import prepare, train
from fsgl_cli.tasks import in_process

N_FOLDS = 5
N_GROUPS = 50
LEAST_GROUP_SIZE = 15  # on average; a single slice gets fewer groups


def ward_groups(X):
    """Return each voxel's group, as `fsgl cluster-groups` approximates them on a large mask."""
    n_voxels = X.shape[1]
    sketch = ward.Sketch(n_voxels)
    sketch.add(StandardScaler().fit_transform(X))
    n_groups = min(N_GROUPS, n_voxels // LEAST_GROUP_SIZE)
    return ward.cluster(sketch, np.ones(n_voxels, dtype=bool), n_groups, None, 0)


def _kind_of_outcome(n_classes):
    if n_classes > 2:
        return SeveralClasses(Levels("y", tuple(str(level) for level in range(n_classes))))
    return TwoClasses() if n_classes else Continuous()


class Contest:
    """The methods on one split. Every method that is tuned on folds gets the same ones.

    Each returns a dict of its models' predictions, which are (n_test,) for a score and
    (n_test, n_classes) for classes.
    """

    def __init__(self, training, test, seed, grouped):
        self.training = training
        self.test = test
        self.seed = seed
        self.inside = training.mask.get_fdata() > 0
        design = StudyDesign()
        if training.together is not None:
            design = StudyDesign.of(family=Grouping("sets", training.together))
        y = training.y.astype(float)
        rows = np.arange(len(y))
        kind = _kind_of_outcome(training.n_classes)
        self.data = Dataset(training.X, y, rows, kind, design=design)
        self.folds = self.data.folds(N_FOLDS, seed)
        self.groups = ward_groups(training.X) if grouped else None

    def _predicted(self, model):
        score = self.test.X @ model.weights(self.test.X.shape[1]).T + model.intercept
        if self.test.n_classes > 2:
            return np.exp(log_probabilities(score.T)).T
        return expit(np.column_stack([-score, score])) if self.test.n_classes else score

    def fsgl(self, blend):
        """Predict as `fsgl fit` does by default, and with `blend` also as --blend does."""
        methods = methods_of(pairs_of((), (), self.groups is not None), adaptive=False)
        data = replace(self.data, groups=self.groups, edges=grid_edges(self.inside))
        trained = train(data, ModelSpec(methods, blend=blend), self.folds)
        assert trained.converged
        predictions = {"sparse fit": self._predicted(trained.sparse.model)}
        if blend:
            predictions["blend"] = self._predicted(trained.model)
        return predictions

    def elastic_net(self):
        """Predict with the elastic net of `fsgl compare`."""
        trained = train(self.data, ModelSpec((ELASTIC_NET,)), self.folds)
        return {"elastic net": self._predicted(trained.model)}

    def frem(self):
        """Predict with FREM, as `fsgl compare --peers frem` does."""
        setup = prepare(self.data, ModelSpec(()), self.folds)
        lattice = Lattice(np.argwhere(self.inside), self.training.mask.affine)
        fit = fit_peer("frem", setup, lattice, self.folds, self.seed, in_process)
        return {"FREM": self._predicted(fit.model)}

    def _standardised(self):
        scaler = StandardScaler().fit(self.training.X.astype(float))
        X = scaler.transform(self.training.X.astype(float))
        X_test = scaler.transform(self.test.X.astype(float))
        return X, X_test

    def ridge(self):
        """Predict with scikit-learn's ridge, tuned by leave-one-out or for classes on the folds."""
        X, X_test = self._standardised()
        y = self.training.y
        penalties = X.shape[1] * np.logspace(3, -4, 36)
        if not self.test.n_classes:
            return {"ridge": RidgeCV(penalties).fit(X, y).predict(X_test)}
        # An L2 penalty ignores rotations, and the subjects span fewer dimensions than the voxels.
        values, vectors = np.linalg.eigh(X @ X.T)
        kept = values > 1e-10 * values[-1]
        basis = X.T @ (vectors[:, kept] / np.sqrt(values[kept]))
        X = X @ basis
        X_test = X_test @ basis
        penalties = penalties[::2]
        errors = np.zeros(len(penalties))
        for rows, held_out in self.folds:
            model = LogisticRegression(max_iter=1000, warm_start=True)
            for k, penalty in enumerate(penalties):
                model.set_params(C=1 / penalty).fit(X[rows], y[rows])
                probabilities = model.predict_proba(X[held_out])
                errors[k] += log_loss(y[held_out], probabilities, normalize=False)
        model = LogisticRegression(C=1 / penalties[errors.argmin()], max_iter=1000)
        return {"ridge": model.fit(X, y).predict_proba(X_test)}

    def decoder(self):
        """Predict with nilearn's default decoder, which gives a class and no probabilities."""
        X, X_test = self._standardised()
        mask = self.training.mask
        model = Decoder(mask=mask, cv=self.folds, standardize=False)
        model.fit(unmask(X, mask), self.training.y)
        return {"Decoder": model.predict(X_test).astype(int)}
