"""Launchers, terminals, Matplotlib's set-up, memory limits and locks, as users meet them."""

import errno
import io
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from types import SimpleNamespace

import filelock
import numba
import pytest
from helpers import QUICK, ROOT, TWO_PEAK, python, solve
from numba.core.caching import IndexDataCacheFile

import homps
import run_sbm
from homps_core import jit, memory
from homps_run import launch

RUN = f"hot {QUICK} --trajectories 4"


@pytest.mark.parametrize("mpi", [None, SimpleNamespace(MPI=SimpleNamespace(COMM_WORLD=SimpleNamespace(size=1)))])
def test_tasks_that_mpi_does_not_join_need_their_own_shards(call, monkeypatch, mpi):
    monkeypatch.setenv("SLURM_STEP_NUM_TASKS", "2")
    monkeypatch.setitem(sys.modules, "mpi4py", mpi)
    for flags in (RUN, f"{RUN} --shard 0/1"):
        status, _, err = call(run_sbm, flags)
        assert status == 2 and "SLURM_STEP_NUM_TASKS is 2" in err and "--shard" in err
    assert call(run_sbm, f"{RUN} --shard 1/2")[0] == 0
    with pytest.raises(SystemExit, match="0"):
        run_sbm.main(["--help"])


@pytest.mark.parametrize("encoding", ["ascii", "cp1252"])
def test_a_terminal_without_greek(tmp_path, monkeypatch, encoding):
    monkeypatch.chdir(tmp_path)
    screen = io.TextIOWrapper(io.BytesIO(), encoding, write_through=True)
    monkeypatch.setattr(sys, "stdout", screen)
    with pytest.raises(SystemExit, match="0"):
        run_sbm.main(["--help"])
    assert run_sbm.main(f"{RUN} --t-max 0.3 --check --out β0.5".split()) == 0
    assert b"the bias epsilon" in screen.buffer.getvalue() and b"wrote beta0.5" in screen.buffer.getvalue()
    assert Path("β0.5/sbm_hot.csv").exists()


def test_the_figure_is_drawn_whatever_matplotlibs_set_up(tmp_path):
    (tmp_path / "matplotlibrc").write_text("text.usetex: True\n")
    done = python(ROOT / "run_sbm.py", *RUN.split(), cwd=tmp_path, MPLBACKEND="a_notebooks_backend")
    assert done.returncode == 0 and (tmp_path / "results/sbm_hot.png").read_bytes().startswith(b"\x89PNG")


def test_a_figure_that_fails_leaves_a_warning_and_the_result(call, monkeypatch):
    monkeypatch.setattr(run_sbm, "title", None)
    status, out, err = call(run_sbm, RUN)
    assert status == 0 and "figure could not be drawn" in err and ".png" not in out
    assert homps.load("results/sbm_hot.npz").trajectories == 4


@pytest.mark.parametrize(
    ("line", "file"), [("0::/job/step", "job/memory.max"), ("4:memory:/job/step", "memory/job/memory.limit_in_bytes")]
)
def test_the_memory_guard_heeds_a_cgroup(tmp_path, monkeypatch, line, file):
    (tmp_path / file).parent.mkdir(parents=True)
    (tmp_path / file).write_text("50000000\n")
    (tmp_path / "membership").write_text(line + "\n")
    monkeypatch.setattr(memory, "CGROUPS", tmp_path)
    monkeypatch.setattr(memory, "MEMBERSHIP", tmp_path / "membership")
    with pytest.raises(ValueError, match="too many for direct HOPS"):
        solve(homps.chain(21, TWO_PEAK), 1, 1, method="hops", depth=4)


def test_the_memory_guard_heeds_ulimit(monkeypatch):
    resource = pytest.importorskip("resource")
    limits = {resource.RLIMIT_AS: (10**8, 10**8)}
    monkeypatch.setattr(resource, "getrlimit", lambda kind: limits.get(kind, (resource.RLIM_INFINITY,) * 2))
    with pytest.raises(ValueError, match="too many for direct HOPS"):
        solve(homps.chain(21, TWO_PEAK), 1, 1, method="hops", depth=3)


def double(x):
    return 2 * x


@pytest.fixture
def cache(tmp_path, monkeypatch):
    """A variant of `double` with an empty cache."""
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    return tmp_path.name


def test_a_stale_lock_is_named_and_passed_over_and_a_warm_cache_needs_none(cache, monkeypatch, capsys):
    monkeypatch.setattr(jit, "LOCK_SECONDS", 0.01)
    with filelock.FileLock(jit._folder(double, cache) / "compile.lock"), ThreadPoolExecutor(1) as other:
        assert other.submit(jit.compiled, double, cache, (1,)).result()(4) == 8
    assert "waiting up to 0.01 s for another process to compile" in capsys.readouterr().err
    jit._dispatcher.cache_clear()
    monkeypatch.setattr(jit, "FileLock", None)
    assert jit.compiled(double, cache, (1,))(5) == 10


def test_a_file_system_without_locks(cache, monkeypatch):
    def unsupported(*_, **__):
        raise NotImplementedError

    monkeypatch.setattr(filelock.FileLock, "acquire", unsupported)
    assert jit.compiled(double, cache, (1,))(4) == 8


def test_a_cache_that_cannot_be_written_costs_only_time(cache, monkeypatch, capsys):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(IndexDataCacheFile, "save", full)
    assert jit.compiled(double, cache, (1,))(4) == 8
    assert "cannot keep the compiled code" in capsys.readouterr().err
    monkeypatch.setattr(jit.tempfile, "TemporaryFile", lambda dir: full())  # nor can any folder be
    assert jit.is_cold(double, "nowhere") and jit.compiled(double, "nowhere", (1,))(5) == 10


def test_a_damaged_cache_is_replaced(cache, capsys):
    jit.compiled(double, cache, (1,))
    for path in jit._folder(double, cache).glob("*/*.nb?"):
        path.write_bytes(path.read_bytes()[:20])
    for complains in (True, False):
        jit._dispatcher.cache_clear()
        assert jit.compiled(double, cache, (1,))(4) == 8
        assert ("damaged" in capsys.readouterr().err) == complains


@pytest.mark.parametrize(("owner", "name"), [(numba, "__version__"), (numba.config, "CPU_NAME")])
def test_another_processor_or_numba_finds_the_cache_cold(cache, monkeypatch, owner, name):
    jit.compiled(double, cache, (1,))
    for cold in (False, True):
        jit._dispatcher.cache_clear()
        jit._folder.cache_clear()
        assert jit.is_cold(double, cache) == cold
        monkeypatch.setattr(owner, name, "generic")


def test_mpi_is_not_started_where_no_rank_needs_another(call, monkeypatch):
    monkeypatch.setenv("SLURM_STEP_NUM_TASKS", "2")
    monkeypatch.setattr(launch, "_world", None)
    with pytest.raises(SystemExit, match="0"):
        run_sbm.main(["--help"])
    for flags in (f"{RUN} --shard 0/2", f"{RUN} --shard 1/2", "--redraw results/sbm_hot.shard0of2.npz"):
        assert call(run_sbm, flags)[0] == 0
    assert call(run_sbm, "--merge results/sbm_hot.shard0of2.npz results/sbm_hot.shard1of2.npz")[0] == 0
