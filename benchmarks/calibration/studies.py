"""Simulated studies in which sites, families, people and age shape images and outcome alike."""

from dataclasses import dataclass
from itertools import product

import numpy as np

from fsgl_cli.design.grouping import Grouping
from fsgl_cli.design.study_design import StudyDesign
from fsgl_cli.model.covariates import Covariate
from fsgl_cli.model.dataset import Dataset
from fsgl_cli.model.levels import Levels
from fsgl_cli.model.outcomes import KINDS, classes_of
from fsgl_cli.model.preparation.step import Settings

SITE_SHARES = np.array([0.2, 0.25, 0.25, 0.3])


@dataclass(frozen=True)
class Design:
    """`roles` maps the study design's roles, which the options fill, to "site" or "unit"."""

    roles: dict
    sizes: tuple = (1,)  # of families, or of a person's scans
    has_sites: bool = False
    site_is_covariate: bool = False
    shared: float = 0.0  # the part of the outcome's noise variance that a unit shares
    trends: bool = False  # each person's outcome and images drift over visits, independently
    cases_rescanned: bool = False  # everyone else has one scan
    fanning: float = 0.0  # how fast the spread of images and outcome alike grows with age


DESIGNS = {
    "independent": Design({}),
    "sites as a covariate": Design({}, has_sites=True, site_is_covariate=True),
    "sites as folds": Design({"given_folds": "site"}, has_sites=True),
    "families": Design({"together": "unit"}, (1, 2, 2, 3), shared=0.6),
    "families in sites": Design({"blocks": "unit", "given_folds": "site"}, (2,), True, shared=0.6),
    "scans, outcome between people": Design({"together": "unit"}, (1, 2, 3), shared=1.0),
    "scans, outcome within people": Design({"together": "unit"}, (3,), shared=0.1),
}
AWKWARD_DESIGNS = {
    "visits with personal trends": Design({"together": "unit"}, (4,), shared=0.1, trends=True),
    "only cases scanned twice": Design({"together": "unit"}, (2,), shared=1, cases_rescanned=True),
    "spread grows with age": Design({}, fanning=0.4),
    "families, spread grows with age": Design(
        {"together": "unit"}, (1, 2, 2, 3), shared=0.6, fanning=0.4
    ),
}
THREE_CLASSES = "logistic, 3 classes"
ADJUSTMENTS = ("none", "covariates", "both", "harmonize")  # each adds to the one before


@dataclass(frozen=True)
class Row:
    design: str
    loss: str
    adjustment: str

    @property
    def settings(self):
        both = self.adjustment in ("both", "harmonize")
        return Settings(remove_covariates=both and self.loss == "squared")


ROWS = [
    Row(*row)
    for row in product(DESIGNS, ("squared", "logistic"), ADJUSTMENTS)
    if row[1:] != ("logistic", "both")  # the same model as with covariates
]


class Population:
    """Its sites are fixed, and each draw has new subjects. The outcome follows `X @ truth`."""

    def __init__(self, row, truth, seed, noise=None):
        self.row, self.truth, self.design = row, truth, (DESIGNS | AWKWARD_DESIGNS)[row.design]
        self.rng = rng = np.random.default_rng(seed)
        self.noise = noise or (lambda n: rng.standard_normal((n, len(truth))))
        self.has_sites = self.design.has_sites or row.adjustment == "harmonize"
        # A site that raises the outcome also raises the images, in every study.
        self.site_level = self.has_sites * rng.permutation([-0.6, -0.2, 0.2, 0.6])
        self.site_images = self.has_sites * 0.5 * self.noise(4) + self.site_level[:, None]
        self.site_gain = np.exp(self.has_sites * rng.normal(0, 0.2, 4))
        self.age_pattern = 0.5 + 0.3 * self.noise(1)[0]

    def _units(self, n):
        sizes = self.rng.choice(self.design.sizes, n)
        unit = np.repeat(np.arange(n), sizes)[:n]
        return unit, np.searchsorted(np.cumsum(SITE_SHARES), unit / (unit[-1] + 1), "right")

    def _outcome(self, score):
        if self.row.loss == THREE_CLASSES:
            return classes_of(Levels("y", ("a", "b", "c"))), 1.0 * np.digitize(score, (-0.5, 0.5))
        return KINDS[self.row.loss](), 1.0 * (score > 0) if self.row.loss == "logistic" else score

    def draw(self, n):
        rng, design, (unit, site) = self.rng, self.design, self._units(n)
        clustered, constant = max(design.sizes) > 1, design.shared == 1
        of_unit = self.noise(unit[-1] + 1)[unit]
        own = (0.8 * of_unit + 0.6 * self.noise(n)) if clustered else of_unit
        # The sites differ in age too, the other way round from their own effect.
        age = rng.standard_normal(n)[unit] - 1.5 * self.site_level[site]
        age = (age + 0.5 * rng.standard_normal(n) * (not constant)) * (
            self.row.adjustment != "none"
        )
        spread = np.exp(design.fanning * age)
        own = own * spread[:, None]
        X = own * self.site_gain[site, None] + self.site_images[site]
        X += np.outer(age, self.age_pattern)
        shared, apart = rng.standard_normal(n)[unit], rng.standard_normal(n)
        y = spread * (np.sqrt(design.shared) * shared + np.sqrt(1 - design.shared) * apart)
        y += (of_unit if constant else own) @ self.truth + 0.5 * age + self.site_level[site]
        if design.trends:
            visit = np.arange(n) - np.searchsorted(unit, unit) - 1.5
            X += 0.6 * visit[:, None] * self.noise(n)[unit]
            y += 0.6 * visit * rng.standard_normal(n)[unit]
        if design.cases_rescanned:
            kept = (y > 0) | (np.diff(unit, prepend=-1) > 0)
            X, y, age, unit, site = (values[kept] for values in (X, y, age, unit, site))
        kind, y = self._outcome(y)
        labels = {"unit": unit, "site": np.array(list("ABCD"))[site]}
        covariates = [Covariate("age", age)] * (self.row.adjustment != "none")
        covariates += [Covariate("site", labels["site"])] * design.site_is_covariate
        roles = design.roles | ({"sites": "site"} if self.row.adjustment == "harmonize" else {})
        declared = StudyDesign.of(**{r: Grouping(name, labels[name]) for r, name in roles.items()})
        return Dataset(X, y, np.arange(len(y)), kind, tuple(covariates), declared)

    def unrelated_column(self, data):
        """A confound that has the study's structure, and no bearing on anything."""
        units, n = data.design.units, len(data.y)
        shared = 0 if units is None else 1.5 * self.rng.standard_normal(n)[units.code]
        return Covariate("motion", shared + self.rng.standard_normal(n))
