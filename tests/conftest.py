import numpy as np
import pytest

from fsgl_cli import figures
from fsgl_cli.spaces.surface.painter import Views
from fsgl_cli.spaces.volume.painter import Anatomy
from tests.helpers import make_runs, make_study

SLOW = (
    "commands/test_compare", "commands/test_surface_options", "docs/test_guides",
    "execution/test_processes", "execution/test_results", "inference/test_calibration",
    "inference/test_localization", "pipeline/test_fixed_cost", "report/test_browser",
    "test_all_roles_mix",
)  # fmt: skip


def pytest_collection_modifyitems(items):
    for item in items:
        if any(name in item.nodeid for name in SLOW):
            item.add_marker("slow")


@pytest.fixture(autouse=True)
def _in_a_scratch_folder(tmp_path, monkeypatch, request):
    monkeypatch.chdir(tmp_path)
    if not request.node.get_closest_marker("figures"):
        monkeypatch.setattr(figures, "_draw", lambda *args: {"png": b"", "pdf": b""})
        for painter in (Anatomy, Views):
            monkeypatch.setattr(painter, "picture", lambda *args: {"png": b""})
            monkeypatch.setattr(painter, "viewer", lambda *args: "")


@pytest.fixture
def study():
    return make_study()


@pytest.fixture
def runs():
    return make_runs()


@pytest.fixture
def normal():
    return np.random.default_rng(0).standard_normal
