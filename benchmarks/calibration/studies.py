"""Simulated studies in which sites, families, people and age shape images and outcome alike."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from fsgl_cli import grid_edges
from fsgl_cli.design.grouping import Grouping, centred_within
from fsgl_cli.design.older_options import OlderOptions, translate
from fsgl_cli.design.roles import Roles
from fsgl_cli.design.study_design import StudyDesign
from fsgl_cli.model.covariates import Covariate
from fsgl_cli.model.dataset import Dataset, Phenotypes
from fsgl_cli.model.levels import Levels
from fsgl_cli.model.outcomes import KINDS, Grades, Transformed, classes_of
from fsgl_cli.model.outcomes.scales import LogScale, RankScale
from fsgl_cli.model.preparation.step import PreparationOptions
from fsgl_cli.model.rescaling import on_known_scale, on_learnt_scale
from fsgl_cli.model.within_person import as_changes, centre_within_people

EDGES = grid_edges(np.ones((6, 5)))
SITE_COUNTS = (3, 8, 20, 40)
VISIT_COUNTS = (2, 4, 8)


@dataclass(frozen=True)
class Design:
    """Who is in a study, which roles are declared, and what besides the effect shapes the data."""

    roles: Roles = Roles()
    older: OlderOptions = OlderOptions()
    n_people: int = 120
    n_sites: int = 0
    relatives: tuple = (1,)  # the sizes that a family can have
    visits: tuple = (1,)
    constant: bool = False  # a person's scans share one outcome
    discordant: bool = False  # each family has one case
    trends: bool = False  # each person's outcome and images drift over visits, independently
    responses: float = 0.0  # the spread of people's own responses to the outcome, which average 0
    cut: float = 0.0  # the score above which a scan is a case
    paces: bool = False  # over visits, each site's outcome and scanner drift at their own pace
    trial: bool = False  # in one arm, both outcome and images change faster with age
    movers: float = 0.0  # the share of people whose last scan is at another site
    cases_rescanned: bool = False  # everyone else has one scan
    effect: float = 1.0  # how much larger a planted effect is, where there is little to learn from
    floor: bool = False  # the score stays level in the younger half, and then rises steeply
    spline: bool = False  # the maps curve with age as the score does, and age acts as a spline
    fanning: float = 0.0  # how fast the spread of images and outcome alike grows with age
    case_spread: float = 1.0  # of the images of scans above the cut, over that of the others


FAMILY = Roles(family=("family",))
PERSON = Roles(person="person")
WITHIN = replace(PERSON, within_person=True)
SITE = Roles(site="site", site_is_covariate=True)
NEW = replace(SITE, new_sites=True)
SIBLINGS = (1, 2, 2, 3)


def _with(first, second):
    """Return the roles that either of these declares."""
    return replace(first, **{role: value for role, value in vars(second).items() if value})


TRIAL = "trial with two arms"
DESIGNS = {
    "independent": Design(),
    "families": Design(FAMILY, relatives=SIBLINGS),
    "1 to 3 scans, one outcome": Design(PERSON, n_people=90, visits=(1, 2, 3), constant=True),
    **{f"{k} visits": Design(PERSON, n_people=50, visits=(k,)) for k in VISIT_COUNTS},
    **{
        f"within {k} visits": Design(WITHIN, n_people=160 // k + 10, visits=(k,))
        for k in VISIT_COUNTS
    },
    **{f"{k} sites": Design(SITE, n_people=160, n_sites=k) for k in SITE_COUNTS},
    **{f"{k} new sites": Design(NEW, n_people=160, n_sites=k) for k in SITE_COUNTS},
    "families in 8 sites": Design(_with(FAMILY, SITE), n_people=160, n_sites=8, relatives=SIBLINGS),
    "families in 8 new sites": Design(
        _with(FAMILY, NEW), n_people=160, n_sites=8, relatives=SIBLINGS
    ),
    "discordant twins, 3 scans": Design(
        _with(FAMILY, PERSON),
        n_people=80,
        relatives=(2,),
        visits=(3,),
        constant=True,
        discordant=True,
        effect=2,
    ),
    "twins, 2 to 4 visits": Design(
        _with(FAMILY, PERSON), n_people=80, relatives=(2,), visits=(2, 3, 4)
    ),
    "people who change site": Design(
        _with(PERSON, SITE), n_people=70, n_sites=3, visits=(2, 3), movers=0.3
    ),
    "within people, 8 new sites": Design(
        _with(WITHIN, NEW), n_people=60, n_sites=8, visits=(2, 3, 4), movers=0.15
    ),
    "8 visits with trends": Design(PERSON, n_people=40, visits=(8,), trends=True, effect=2),
    "within 8 visits with trends": Design(WITHIN, n_people=30, visits=(8,), trends=True, effect=2),
    "within 6 people": Design(WITHIN, n_people=6, visits=(20,)),
    "only cases scanned twice": Design(PERSON, visits=(2,), constant=True, cases_rescanned=True),
    "spread grows with age": Design(fanning=0.4),
    "--keep-together family": Design(older=OlderOptions(("family",)), relatives=SIBLINGS),
    "--fold-column site": Design(older=OlderOptions(given_folds="site"), n_sites=4),
    "within people, own responses": Design(
        WITHIN, n_people=16, visits=(24,), responses=0.5, effect=2
    ),
    "own responses, rare class": Design(PERSON, n_people=24, visits=(16,), responses=0.5, cut=1.2),
    "within people, 4 sites that drift": Design(
        _with(WITHIN, SITE), n_people=64, n_sites=4, visits=(3, 4), paces=True
    ),
    TRIAL: Design(WITHIN, n_people=90, visits=(2,), trial=True),
}
CURVED = {
    "curves with age": Design(floor=True),
    "curves with age, 8 sites": Design(SITE, n_people=160, n_sites=8, floor=True),
    "curves with age, 8 new sites": Design(NEW, n_people=160, n_sites=8, floor=True),
}
SPLINES = {
    "spline of age": Design(floor=True, spline=True),
    "spline of age, 8 sites": Design(SITE, n_people=160, n_sites=8, floor=True, spline=True),
    "spline of age, 8 new sites": Design(NEW, n_people=160, n_sites=8, floor=True, spline=True),
}
FEW_UNITS = {
    "12 people": Design(n_people=12, effect=2),
    "4 families of 20": Design(FAMILY, n_people=80, relatives=(20,)),
    "8 families of 10": Design(FAMILY, n_people=80, relatives=(10,)),
    "12 families of 6": Design(FAMILY, n_people=72, relatives=(6,)),
    "10 pairs of twins": Design(FAMILY, n_people=20, relatives=(2,), effect=2),
    "8 people, 10 visits": Design(PERSON, n_people=8, visits=(10,), effect=2),
    "14 people, 4 scans, one outcome": Design(
        PERSON, n_people=14, visits=(4,), constant=True, effect=2
    ),
    "2 sites of about 15": Design(SITE, n_people=30, n_sites=2, effect=2),
    "30 sites of about 2": Design(SITE, n_people=64, n_sites=30, effect=2),
}
WIDE_CASES = {
    f"wide cases, {name}": replace(DESIGNS[name], cut=1.1, case_spread=3.0)
    for name in (
        "independent",
        "families",
        "8 sites",
        "1 to 3 scans, one outcome",
        "4 visits",
        "within 8 visits",
    )
}
RARE_CLASS = {
    "rare class": Design(cut=2.0, effect=2.5),
    "one case in ten": Design(cut=2.0),
    "one case in ten, families": Design(FAMILY, relatives=SIBLINGS, cut=2.0),
}
TWO_CLASSES = "2 classes"
THREE_CLASSES = "3 classes"
RANKS = "ranks of a skewed score"
LOGARITHMS = "logarithms of counts with zeros"
GRADES = "5 grades"


@dataclass(frozen=True)
class Row:
    """One row of a table: a design, a kind of outcome, and the options of the analysis."""

    design: str
    outcome: str = "score"
    age: bool = True  # as a covariate, and as a cause of images and outcome
    combat: bool = False

    @property
    def settings(self):
        """The preparation that the commands choose for this kind of outcome."""
        return PreparationOptions(
            remove_covariates=self.outcome not in (TWO_CLASSES, THREE_CLASSES)
        )


ROWS = [
    Row(name, outcome)
    for name, design in DESIGNS.items()
    for outcome in ("score", TWO_CLASSES)
    if (outcome == "score" or not design.fanning) and name != TRIAL
]
VARIED = [
    *(Row(name, age=False) for name in ("independent", "4 visits", "20 new sites")),
    *(Row(name, combat=True) for name in ("8 sites", "40 sites", "8 new sites")),
    Row("people who change site", TWO_CLASSES, combat=True),
    *(
        Row(name, THREE_CLASSES)
        for name in ("families", "within 4 visits", "8 sites", "8 new sites")
    ),
    *(Row(TRIAL, outcome) for outcome in ("score", TWO_CLASSES)),
]
SPLINE_ROWS = [*map(Row, SPLINES), Row("spline of age", TWO_CLASSES)]


class Scans(NamedTuple):
    """Each scan's family, person and site, as codes from 0."""

    family: np.ndarray
    person: np.ndarray
    site: np.ndarray

    @property
    def first(self):
        """The row of each scan's person's first scan."""
        return np.searchsorted(self.person, self.person)


class Sites(NamedTuple):
    """What each site does to the outcome and the maps."""

    level: np.ndarray  # added to the outcome
    offset: np.ndarray  # sites by voxels, added to the maps
    gain: np.ndarray  # of the maps' spread
    slope: np.ndarray  # of the planted effect


class Population:
    """A source of studies in which the outcome follows `X @ truth`.

    Sites are drawn anew for each study only if the claim is about new ones.
    """

    def __init__(self, row, truth, seed):
        self.row = row
        self.design = (DESIGNS | CURVED | SPLINES | FEW_UNITS | WIDE_CASES | RARE_CLASS)[row.design]
        self.truth = truth * self.design.effect
        self.rng = np.random.default_rng(seed)
        self.age_pattern = 0.5 + 0.3 * self._noise(1)[0]
        self.sites = self._sites(self.design.n_sites)
        self.kind = None  # of the first study, on whose scale the later draws are scored

    def _noise(self, n):
        return self.rng.standard_normal((n, len(self.truth)))

    def _sites(self, n):
        """Draw sites. One that raises the outcome also raises the maps, in every study."""
        if not n:
            return Sites(np.zeros(1), 0 * self._noise(1), np.ones(1), np.ones(1))
        level = self.rng.normal(0, 0.5, n)
        gain, slope = np.exp(self.rng.normal(0, 0.2, (2, n)))
        return Sites(level, 0.5 * self._noise(n) + level[:, None], gain, slope)

    def _scans(self, n_people, n_sites):
        design, rng = self.design, self.rng
        family = np.repeat(np.arange(n_people), rng.choice(design.relatives, n_people))[:n_people]
        person = np.repeat(np.arange(n_people), rng.choice(design.visits, n_people))
        shares = np.cumsum(np.resize([1.0, 2.0, 1.5], max(n_sites, 1)))
        site = np.searchsorted(shares / shares[-1], (family + 0.5) / (family[-1] + 1))[person]
        is_last_scan = np.diff(person, append=-1) != 0
        moves = (rng.random(n_people) < design.movers)[person] & is_last_scan
        site = np.where(moves, site ^ 1, site).clip(max=len(shares) - 1)
        return Scans(family[person], person, site)

    def _layers(self, draw, scans):
        """Return what a family, a person and a scan each add, with a variance of 1 in all."""
        n_scans = len(scans.person)
        layers = draw(n_scans)[scans.family], draw(n_scans)[scans.person], draw(n_scans)
        is_present = np.array([max(self.design.relatives) > 1, True, max(self.design.visits) > 1])
        shares = np.where(is_present, 1 / np.count_nonzero(is_present), 0.0)
        return [np.sqrt(share) * layer for share, layer in zip(shares, layers, strict=True)]

    def _ages(self, scans, sites):
        """Draw ages. The sites differ in age too, the other way round from their own effect."""
        of_family, of_scan, of_person = self.rng.standard_normal((3, len(scans.person)))
        if not self.row.age:
            return np.zeros(len(scans.person))
        age = of_family[scans.family] - 1.5 * sites.level[scans.site[scans.first]]
        if not self.design.constant:
            age += 0.5 * of_scan
        return age + 0.3 * of_person[scans.person]

    def _maps_and_score(self, scans, sites, age):
        """Draw the maps, as scans by voxels, and the score from which the outcome is made."""
        design, person, site = self.design, scans.person, scans.site
        spread = np.exp(design.fanning * age)
        images = self._layers(self._noise, scans)
        noise = self._layers(self.rng.standard_normal, scans)
        X = (
            sum(images) * (spread * sites.gain[site])[:, None]
            + sites.offset[site]
            + np.outer(age, self.age_pattern)
        )
        n_layers = 2 if design.constant else 3
        effect = sum(images[:n_layers]) @ self.truth * sites.slope[site]
        y = spread * (sum(noise[:n_layers]) + effect)
        y += 0.5 * age + sites.level[site]
        if design.roles.within_person:  # people's means go together whatever their changes do
            y += 2 * images[1][:, -1]
        if design.trends:
            visit = np.arange(len(y)) - scans.first - (max(design.visits) - 1) / 2
            X += 0.3 * visit[:, None] * self._noise(len(y))[person]
            y += 0.3 * visit * self.rng.standard_normal(len(y))[person]
        if design.paces:
            change = centred_within(age, person)
            X += 2 * change[:, None] * sites.offset[site]
            y += 4 * change * sites.level[site]
        if design.trial:
            treated = 2 * centred_within(age, person) * (person % 2)
            X += np.outer(treated, self.age_pattern)
            y += treated
        if design.floor:
            y += 3 * np.maximum(age, 0) - 0.5 * age
        if design.spline:
            X += np.outer(2 * np.maximum(age, 0), self.age_pattern)
        if design.responses:
            change = centred_within(y - 0.5 * age, person)[:, None]
            X += 0.5 * design.responses * change * self._noise(len(y))[person]
        X[y > design.cut] += (design.case_spread - 1) * sum(images)[y > design.cut]
        return X, y

    def _outcome(self, score, family):
        """Return the row's kind of outcome, and its values."""
        if self.design.discordant:
            score = centred_within(score, family)
        if self.row.outcome == THREE_CLASSES:
            classes = np.digitize(score, (-0.5, 0.5 + self.design.cut)).astype(float)
            return classes_of(Levels("y", ("a", "b", "c"))), classes
        if self.row.outcome == TWO_CLASSES:
            return KINDS["logistic"](), (score > self.design.cut).astype(float)
        if self.row.outcome == RANKS:
            return Transformed("y", RankScale()), np.exp(score)
        if self.row.outcome == LOGARITHMS:
            return Transformed("y", LogScale()), np.round(np.exp(1 + score))
        if self.row.outcome == GRADES:
            grades = np.digitize(score, (-1.0, 0.2, 1.0, 2.2)).astype(float)
            return Grades("y", tuple("abcde")), grades
        return KINDS["squared"](), score

    def _covariates(self, age, labels):
        covariates = []
        if self.row.age:
            covariates.append(Covariate("age", age, curved=self.design.spline))
        if self.design.roles.site_is_covariate:
            covariates.append(Covariate("site", labels["site"].astype(str)))
        if self.design.trial:
            covariates.append(Covariate("arm", labels["person"] % 2.0, time_invariant=True))
        return tuple(covariates)

    def _declared(self, labels, covariates):
        """Return the study's design, as the commands would read it from the options."""
        columns = {name: Grouping(name, values.astype(str)) for name, values in labels.items()}
        older = replace(self.design.older, sites="site" if self.row.combat else None)
        roles = translate(self.design.roles, older, [c.name for c in covariates], columns)[0]
        return StudyDesign(roles, {name: columns[name] for name in roles.columns})

    def draw(self, times=1.0, elsewhere=False):
        """Draw so many `times` the people of one study, perhaps at other sites than its own."""
        design = self.design
        is_new = design.roles.new_sites or elsewhere
        n_sites = design.n_sites
        sites = self.sites
        if is_new:
            n_sites *= max(round(times), 1)
            sites = self._sites(n_sites)
        scans = self._scans(2 * round(design.n_people * times / 2), n_sites)
        age = self._ages(scans, sites)
        X, score = self._maps_and_score(scans, sites, age)
        kept = np.ones(len(score), dtype=bool)
        if design.cases_rescanned:
            kept = (score > 0) | (scans.first == np.arange(len(score)))
        X = X[kept]
        kind, y = self._outcome(score[kept], scans.family[kept])
        labels = {name: code[kept] for name, code in scans._asdict().items()}
        first_new_site = 1000 * self.rng.integers(10**6)
        if is_new:
            labels["site"] += first_new_site
        covariates = self._covariates(age[kept], labels)
        declared = self._declared(labels, covariates)
        subjects = Phenotypes(y, np.arange(len(y)), self.kind or kind, covariates, declared)
        subjects = as_changes(on_known_scale(subjects) if self.kind else on_learnt_scale(subjects))
        self.kind = subjects.kind
        centre_within_people(X, subjects)
        return Dataset.of(X, subjects, edges=EDGES)

    def unrelated_column(self, data):
        """Draw a confound that has the study's structure, and no bearing on anything."""
        shared = 1.5 * self.rng.standard_normal(len(data.y))[data.design.unit_codes(data.rows)]
        return Covariate("motion", shared + self.rng.standard_normal(len(data.y)))
