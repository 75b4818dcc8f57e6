"""How often the lengths of runs draw a warning, when they do and do not follow the outcome."""

import numpy as np

from benchmarks.calibration.prediction import PLANTED
from benchmarks.calibration.studies import THREE_CLASSES, TWO_CLASSES, Population, Row
from fsgl_cli.study.checks.run_lengths import length_caution
from fsgl_cli.study.checks.zeros import outcome_residuals

ROWS = [
    *(
        Row(name, outcome)
        for name in (
            "independent", "families", "12 families of 6", "4 visits", "within 4 visits",
            "3 sites", "40 sites", "8 new sites",
        )
        for outcome in ("score", TWO_CLASSES)
    ),
    Row("8 sites", THREE_CLASSES),
    Row("rare class", TWO_CLASSES),
]  # fmt: skip
RELATED = 1.0  # the outcome's effect on the loss of volumes, beside noise with a variance of 2


def warnings(row, seed):
    """Return whether unrelated lengths draw the warning, and whether related ones do.

    Each site has its own length, which is longer where the outcome is higher. Scrubbing then takes
    a skewed share of each run, which is alike within a person or family.
    """
    data = Population(row, 0 * PLANTED, [seed, 11]).draw()
    data.check_training()
    rng = np.random.default_rng(seed)
    n_rows = len(data.y)
    planned = np.full(n_rows, 200.0)
    if site := data.design.site:
        mean_outcome = np.bincount(site.code, data.y) / np.bincount(site.code)
        planned = np.geomspace(120, 1200, site.n_sets)[mean_outcome.argsort().argsort()][site.code]
    motion = rng.normal(size=n_rows) + rng.normal(size=n_rows)[data.design.unit_codes(data.rows)]
    outcome = outcome_residuals(data)[:, 0]

    def is_warned(motion):
        lengths = np.rint(planned / (1 + 0.15 * np.exp(0.6 * motion)))
        return length_caution(lengths, data) is not None

    return {
        "length_alarm": is_warned(motion),
        "length_found": is_warned(motion + RELATED * outcome / outcome.std()),
    }
