import os

import pytest
from hypothesis import settings
from threadpoolctl import threadpool_limits

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")


NEED_NO_ENGINE = {"heom", "jit", "fitting", "models", "mpo", "splitting", "tdvp", "signals", "readers"}


def pytest_collection_modifyitems(items):
    """Each worker starts on one half. The second gets the tests that can run while the first compiles the engines."""
    free = [item for item in items if item.path.stem.removeprefix("test_") in NEED_NO_ENGINE]
    others = [item for item in items if item not in free]
    items[:] = others[: len(items) // 2] + free + others[len(items) // 2 :]


@pytest.fixture(autouse=True, scope="session")
def one_blas_thread():
    with threadpool_limits(1):
        yield


@pytest.fixture(autouse=True, scope="session")
def no_windows():
    os.environ["MPLBACKEND"] = "Agg"


@pytest.fixture
def call(tmp_path, capsys, monkeypatch):
    """Run a driver in an empty folder; gives its status, stdout and stderr."""
    monkeypatch.chdir(tmp_path)

    def run(module, flags):
        return module.main(flags.split()), *capsys.readouterr()

    return run
