import os
from unittest import mock

import pytest
from helpers import ROOT
from hypothesis import settings
from threadpoolctl import threadpool_limits

from homps_run.cli import driver
from homps_run.sampling import measurement, parallel

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")


LONG = tuple(line for line in (ROOT / "benchmarks/long_tests.txt").read_text().splitlines() if line.startswith("test"))
WITHOUT_THE_MPS = ["minimal", "hops", "jit", "mpo", "splitting", "noise", "readers", "heom"]


def pytest_itemcollected(item):
    if item.name.startswith(LONG):
        item.add_marker("long")


@pytest.hookimpl(trylast=True)
def pytest_collection_modifyitems(items):
    """Each worker starts on one half. The first compiles the MPS at once, and the second has other work meanwhile."""

    def of(names):
        return [item for name in names for item in items if item.path.stem == f"test_{name}"]

    first, second = of(["tdvp"]), of(WITHOUT_THE_MPS)
    others = first + [item for item in items if item not in first + second]
    items[:] = others[: len(items) // 2] + second + others[len(items) // 2 :]


@pytest.fixture(autouse=True, scope="session")
def one_blas_thread():
    with threadpool_limits(1):
        yield


@pytest.fixture(autouse=True, scope="session")
def no_windows():
    os.environ["MPLBACKEND"] = "Agg"


@pytest.fixture(autouse=True, scope="session")
def one_worker_unless_stated():
    """The tests themselves run side by side, so more threads would only wait for each other."""
    with mock.patch.object(parallel, "available_cores", return_value=1):
        yield


@pytest.fixture(autouse=True)
def figures_only_where_they_are_tested(request, monkeypatch):
    """A driver's figure takes longer than the run of most tests."""
    if not request.node.get_closest_marker("draws"):
        monkeypatch.setattr(driver, "_draw", lambda *_: False)


@pytest.fixture
def no_time_for_stated_settings(monkeypatch):
    """For a test of the curves. Measuring the bias of the settings that it states would add a third to its time."""
    usual = measurement._budget

    def budget(run, name, at_any_cost=False, *more):
        return usual(run, name, at_any_cost, *more) if at_any_cost or run.sums.is_open(name) else 0.0

    monkeypatch.setattr(measurement, "_budget", budget)


@pytest.fixture
def call(tmp_path, capsys, monkeypatch):
    """Run a driver in an empty folder; gives its status, stdout and stderr."""
    monkeypatch.chdir(tmp_path)

    def run(module, flags):
        return module.main(flags.split()), *capsys.readouterr()

    return run
