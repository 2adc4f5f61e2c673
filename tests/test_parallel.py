"""Real processes: any way of splitting or killing a run gives the same numbers."""

import importlib.util
import os
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
from helpers import ROOT

import homps
import run_chain
import run_sbm
from homps_core import memory
from homps_run.sampling import parallel

RUN = "hot --t-max 10 --points 21 --trajectories 1500 --seed 3 --tolerance 0.05".split()
SBM = [sys.executable, str(ROOT / "run_sbm.py"), *RUN]
MPIEXEC = shutil.which("mpiexec", path=os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]]))
needs_signals = pytest.mark.skipif(os.name != "posix", reason="signals and file locks are those of POSIX")
pytestmark = pytest.mark.usefixtures("no_time_for_stated_settings")


def finish(*command):
    subprocess.run([str(word) for word in command], check=True, capture_output=True, timeout=240)


def start(module, seconds, *arguments):
    """A driver that saves every `seconds`."""
    code = f"import {module}, homps_run.sampling.run as e; e.CHECKPOINT_SECONDS = {seconds}; exit({module}.main())"
    return subprocess.Popen(
        [sys.executable, "-c", code, *map(str, arguments)], cwd=ROOT, stderr=subprocess.PIPE, text=True
    )


def wait_for(process, path, trajectories):
    while not (path.exists() and homps.load(path).trajectories >= trajectories):
        assert process.poll() is None, process.stderr.read()
        time.sleep(0.01)


@pytest.fixture(scope="module")
def assert_whole(tmp_path_factory):
    out = tmp_path_factory.mktemp("one_worker")
    assert run_sbm.main([*RUN, "--workers", 1, "--out", out]) == 0
    expected = np.loadtxt(out / "sbm_hot.csv", delimiter=",", skiprows=1)

    def check(folder):
        assert np.abs(np.loadtxt(folder / "sbm_hot.csv", delimiter=",", skiprows=1) - expected).max() < 1e-12
        assert homps.load(folder / "sbm_hot.npz").trajectories == 1500

    return check


def test_two_workers(assert_whole, tmp_path):
    assert run_sbm.main([*RUN, "--workers", 2, "--out", tmp_path]) == 0
    assert_whole(tmp_path)


needs_mpi = pytest.mark.skipif(
    not os.environ.get("CI") and not (MPIEXEC and importlib.util.find_spec("mpi4py")), reason="needs MPI"
)


@needs_mpi
@pytest.mark.parametrize("launcher", [[], ["-m", "mpi4py.futures"]])
def test_two_mpi_ranks(assert_whole, tmp_path, launcher):
    finish(MPIEXEC, "-n", 2, SBM[0], *launcher, *SBM[1:], "--out", tmp_path)
    assert_whole(tmp_path)
    assert not (tmp_path / "previous").exists()  # one run, not one on each rank


@needs_mpi
def test_mpi_ranks_with_a_shard_each(assert_whole, tmp_path):
    first, second = (["-n", 1, *SBM, "--out", tmp_path, "--shard", f"{i}/2"] for i in range(2))
    finish(MPIEXEC, *first, ":", *second)
    run_sbm.main(["--merge", *tmp_path.glob("*.shard*.npz"), "--out", tmp_path])
    assert_whole(tmp_path)


def test_three_merged_shards(assert_whole, tmp_path):
    assert [run_sbm.main([*RUN, "--shard", f"{i}/3", "--out", tmp_path]) for i in range(3)] == [0, 0, 0]
    run_sbm.main(["--merge", *tmp_path.glob("*.shard*.npz"), "--out", tmp_path])
    assert_whole(tmp_path)


@needs_signals
@pytest.mark.parametrize("name", ["SIGKILL", "SIGTERM"])
def test_killed_and_resumed(assert_whole, tmp_path, name):
    number = getattr(signal, name)
    process = start("run_sbm", 0, *RUN, "--workers", 1, "--out", tmp_path)
    wait_for(process, tmp_path / "sbm_hot.npz", 1)
    process.send_signal(number)
    message = process.communicate()[1]
    assert 0 < homps.load(tmp_path / "sbm_hot.npz").trajectories < 1500
    assert number == signal.SIGKILL or "--resume" in message
    assert run_sbm.main([*RUN, "--resume", "--out", tmp_path]) == 0
    assert_whole(tmp_path)


@needs_signals
def test_ctrl_c_ends_a_trajectory_that_would_take_hours(tmp_path):
    flags = "two-peak --t-max 500 --points 11 --dt 0.05 --modes 2 --n-max 20 --cutoff 1e-7 --trajectories 9".split()
    process = start("run_chain", 30, *flags, "--out", tmp_path)
    try:
        wait_for(process, tmp_path / "chain_two-peak.npz", 0)
        time.sleep(1)
        process.send_signal(signal.SIGINT)
        assert "--resume" in process.communicate(timeout=60)[1]
        assert process.returncode == 130
    finally:
        process.kill()


@needs_signals
def test_sigterm_during_the_climb_ends_as_documented(tmp_path):
    process = start("run_chain", 30, "two-peak", "--out", tmp_path)
    try:
        wait_for(process, tmp_path / "chain_two-peak.npz", 1)
        process.terminate()
        assert "--resume" in process.communicate(timeout=60)[1]
        assert process.returncode == 130
    finally:
        process.kill()


@needs_signals
def test_a_second_run_into_the_same_file_is_refused(call):
    flags = "two-peak --t-max 500 --points 11 --dt 0.05 --modes 2 --n-max 20 --cutoff 1e-7 --trajectories 9 --resume"
    process = start("run_chain", 30, *flags.split(), "--out", Path("results").resolve())
    try:
        wait_for(process, Path("results/chain_two-peak.npz"), 0)
        status, _, err = call(run_chain, flags)
        assert status == 2 and "another run is writing" in err
    finally:
        process.kill()


@pytest.mark.parametrize(
    ("line", "files", "cores"),
    [
        ("0::/job/step", {"job/cpu.max": "150000 100000", "job/step/cpu.max": "max 100000"}, 2),
        ("3:cpu,cpuacct:/", {"cpu,cpuacct/cpu.cfs_quota_us": "300000", "cpu,cpuacct/cpu.cfs_period_us": "100000"}, 3),
        ("3:cpu:/", {"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "100000"}, 64),
    ],
)
def test_the_workers_heed_a_cpu_quota(tmp_path, monkeypatch, line, files, cores, unpatched=parallel.available_cores):
    for name, text in (files | {"membership": line}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    monkeypatch.setattr(memory, "CGROUPS", tmp_path)
    monkeypatch.setattr(memory, "MEMBERSHIP", tmp_path / "membership")
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: set(range(64)), raising=False)
    assert unpatched() == cores


@pytest.mark.parametrize(("name", "value"), [("MPI_LOCALNRANKS", "16"), ("SLURM_STEP_TASKS_PER_NODE", "16(x32),3")])
def test_the_tasks_on_a_node_share_its_memory(monkeypatch, name, value):
    monkeypatch.setattr(memory, "_process_limits", list)
    alone = memory.available_memory()
    monkeypatch.setenv(name, value)
    assert memory.available_memory() == alone / 16
