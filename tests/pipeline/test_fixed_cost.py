"""What a fit loads, and that work done side by side changes no file."""

import io
import subprocess
import sys

import numpy as np
import pytest
from matplotlib.image import imread

from fsgl_cli.figures import DPI, panels, rendered
from tests.helpers import FIT, contents

SCRIPT = """
import sys
from fsgl_cli.cli.main import main
main(sys.argv[1:], standalone_mode=False)
print("Loaded:", *sys.modules)
"""
SLOW = {"nilearn", "sklearn", "pandas", "scipy.stats", "matplotlib.pyplot", "distributed"}


def modules_loaded_by(command):
    done = subprocess.run(
        [sys.executable, "-c", SCRIPT, *command.split()], capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    return set(done.stdout.split("Loaded:")[1].split())


def test_a_regression_needs_no_slow_library_and_is_the_same_on_any_number_of_cores(study):
    for jobs in (1, 3):
        loaded = modules_loaded_by(f"{FIT} --jobs {jobs} --out {jobs}")
        assert not loaded & SLOW
        assert not loaded & {"fsgl_cli.spaces.surface", "fsgl_cli.io.surfaces"}
    assert len([name for name in contents("1") if "figures" in str(name)]) > 8
    assert contents("1") == contents("3")


def test_classes_load_scikit_learn_but_not_nilearn(study):
    loaded = modules_loaded_by(f"{FIT} --diagnosis dx --positive ill --jobs 2 --out out")
    assert "sklearn" in loaded and "nilearn" not in loaded


@pytest.mark.figures
def test_a_png_has_the_pixels_that_matplotlib_would_save():
    figure, (axes,) = panels(height=1.5)
    axes.scatter(*np.random.default_rng(0).random((2, 50)), c=range(50))
    ours, theirs = io.BytesIO(rendered(figure)["png"]), io.BytesIO()
    figure.savefig(theirs, format="png", dpi=DPI)
    np.testing.assert_array_equal(imread(ours), imread(io.BytesIO(theirs.getvalue())))
