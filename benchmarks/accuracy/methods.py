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
N_GROUPS, LEAST_GROUP_SIZE = 50, 15  # on average; a single slice gets fewer groups


def ward_groups(X):
    """From the training maps, as `fsgl cluster-groups` approximates them on a large mask."""
    sketch, n_voxels = ward.Sketch(X.shape[1]), X.shape[1]
    sketch.add(StandardScaler().fit_transform(X))
    n_groups = min(N_GROUPS, n_voxels // LEAST_GROUP_SIZE)
    return ward.cluster(sketch, np.ones(n_voxels, dtype=bool), n_groups, None, 0)


class Contest:
    """One split. Every method that is tuned on folds gets the same ones."""

    def __init__(self, training, test, seed, grouped):
        self.training, self.test, self.seed = training, test, seed
        self.inside, n_classes = training.mask.get_fdata() > 0, training.n_classes
        if n_classes > 2:
            kind = SeveralClasses(Levels("y", tuple(map(str, range(n_classes)))))
        else:
            kind = TwoClasses() if n_classes else Continuous()
        sets = None if training.together is None else Grouping("sets", training.together)
        y, rows = training.y.astype(float), np.arange(len(training.y))
        design = StudyDesign.of(family=sets) if sets else StudyDesign()
        self.data = Dataset(training.X, y, rows, kind, design=design)
        self.folds = self.data.folds(N_FOLDS, seed)
        self.groups = ward_groups(training.X) if grouped else None

    def _predicted(self, model):
        score = self.test.X @ model.weights(self.test.X.shape[1]).T + model.intercept
        if self.test.n_classes > 2:
            return np.exp(log_probabilities(score.T)).T
        return expit(np.column_stack([-score, score])) if self.test.n_classes else score

    def fsgl(self, blend):
        """What `fsgl fit` does by default. A blend holds the default fit too."""
        methods = methods_of(pairs_of((), (), self.groups is not None), adaptive=False)
        data = replace(self.data, groups=self.groups, edges=grid_edges(self.inside))
        trained = train(data, ModelSpec(methods, blend=blend), self.folds)
        assert trained.converged
        found = {"default": self._predicted(trained.sparse.model)}
        return found | ({"blend": self._predicted(trained.model)} if blend else {})

    def elastic_net(self):
        trained = train(self.data, ModelSpec((ELASTIC_NET,)), self.folds)
        return {"elastic net": self._predicted(trained.model)}

    def frem(self):
        """As in `fsgl compare --peers frem`."""
        setup = prepare(self.data, ModelSpec(()), self.folds)
        lattice = Lattice(np.argwhere(self.inside), self.training.mask.affine)
        fit = fit_peer("frem", setup, lattice, self.folds, self.seed, in_process)
        return {"FREM": self._predicted(fit.model)}

    def _standardised(self):
        scaler = StandardScaler().fit(self.training.X.astype(float))
        return (scaler.transform(part.X.astype(float)) for part in (self.training, self.test))

    def ridge(self):
        """scikit-learn's: by leave-one-out, or for classes multinomial and tuned on the folds."""
        (X, new), y = self._standardised(), self.training.y
        penalties = X.shape[1] * np.logspace(3, -4, 36)
        if not self.test.n_classes:
            return {"ridge": RidgeCV(penalties).fit(X, y).predict(new)}
        # An L2 penalty ignores rotations, and the subjects span fewer dimensions than the voxels.
        values, vectors = np.linalg.eigh(X @ X.T)
        kept = values > 1e-10 * values[-1]
        basis = X.T @ (vectors[:, kept] / np.sqrt(values[kept]))
        X, new = X @ basis, new @ basis
        errors, penalties = np.zeros(18), penalties[::2]
        for rows, held_out in self.folds:
            model = LogisticRegression(max_iter=1000, warm_start=True)
            for k, penalty in enumerate(penalties):
                model.set_params(C=1 / penalty).fit(X[rows], y[rows])
                found = model.predict_proba(X[held_out])
                errors[k] += log_loss(y[held_out], found, normalize=False)
        model = LogisticRegression(C=1 / penalties[errors.argmin()], max_iter=1000)
        return {"ridge": model.fit(X, y).predict_proba(new)}

    def decoder(self):
        """nilearn's default decoder, which gives a class and no probabilities."""
        (X, new), mask = self._standardised(), self.training.mask
        model = Decoder(mask=mask, cv=self.folds, standardize=False)
        return {"Decoder": model.fit(unmask(X, mask), self.training.y).predict(new).astype(int)}
