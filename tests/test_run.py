"""Statistics, checkpoints, shards and failures, through the Python interface."""

import errno
import os
import shutil
import signal
from concurrent.futures import ProcessPoolExecutor
from contextlib import nullcontext
from multiprocessing import get_context

import numpy as np
import pytest
from helpers import DATA, HOT, TWO_PEAK, propagator

import homps
from homps_core.setup.signals import Signals
from homps_run.sampling import parallel
from homps_run.sampling import run as sampling

MODEL = homps.spin_boson(0.5, 1, TWO_PEAK)
SETTINGS = {"dt": 0.1, "modes": 1, "n_max": 8, "cutoff": 1e-3}


def run(trajectories, model=MODEL, settings=SETTINGS, **options):
    return homps.solve(
        model, 2, trajectories, points=11, settings=homps.Settings(**settings), progress=False, **options
    )


def assert_same(a, b):
    assert a.done.tolist() == b.done.tolist()
    for name in a.names:
        assert np.abs(a.mean[name] - b.mean[name]).max() < 1e-12
        assert np.abs(a.error[name] - b.error[name]).max() < 1e-12


def test_running_statistics_are_numpys():
    result = run(120, seed=4)
    values = np.array([one.values["sz"] for one in map(propagator(MODEL, 2, 11, 4, **SETTINGS), range(120))])
    assert np.allclose(result.mean["sz"], values.mean(axis=0), rtol=0, atol=1e-14)
    assert np.allclose(result.error["sz"], values.std(axis=0, ddof=1) / 120**0.5, rtol=0, atol=1e-14)
    assert np.allclose(result.first(100)["sz"], values[:100].mean(axis=0))
    assert np.allclose(result.trajectory(2)["sz"], values[2])


def test_a_process_executor_gives_the_same_result():
    with ProcessPoolExecutor(2, mp_context=get_context("spawn")) as executor:
        assert_same(run(40, executor=executor), run(40, workers=1))


def test_resume_extends_a_run_and_keeps_its_seed(tmp_path):
    run(15, seed=9, checkpoint=tmp_path / "r.npz")
    assert_same(run(40, checkpoint=tmp_path / "r.npz", resume=True), run(40, seed=9))
    assert_same(homps.load(tmp_path / "r.npz"), run(40, seed=9))


@pytest.mark.parametrize(
    ("change", "named"),
    [
        ({"model": homps.spin_boson(0.6, 1, TWO_PEAK)}, "hamiltonian"),
        (
            {"model": homps.spin_boson(0.5, 1, homps.exponentials([0.5, 0.4], [0.2 + 1j, 0.2 + 2j]))},
            r"spectra\[0\]\[0\].d",
        ),
        ({"settings": SETTINGS | {"dt": 0.05}}, r"dt \(0.1 against 0.05\)"),
        ({"seed": 1}, "seed"),
    ],
)
def test_resume_refuses_another_problem(tmp_path, change, named):
    run(3, checkpoint=tmp_path / "r.npz")
    before = (tmp_path / "r.npz").read_bytes()
    with pytest.raises(ValueError, match=named):
        run(5, checkpoint=tmp_path / "r.npz", resume=True, **change)
    assert (tmp_path / "r.npz").read_bytes() == before


def test_a_new_run_moves_the_old_one_aside(tmp_path):
    for count in (2, 3, 4):
        run(count, checkpoint=tmp_path / "r.npz")
    assert [homps.load(tmp_path / p).trajectories for p in ("previous/1/r.npz", "previous/2/r.npz", "r.npz")] == [
        2,
        3,
        4,
    ]


def test_target_error_stops_at_the_same_place_for_any_workers():
    one, two = (run(None, target_error=0.03, workers=workers) for workers in (1, 2))
    assert_same(one, two)
    assert 0.024 < max(e.max() for e in one.error.values()) < 0.03


def test_merge_refuses_and_names(tmp_path):
    paths = [tmp_path / f"{i}.npz" for i in range(4)]
    for i in range(3):
        run(10, shard=(i, 3), checkpoint=paths[i])
    run(10, shard=(2, 3), seed=5, checkpoint=paths[3])
    with pytest.raises(ValueError, match="overlap"):
        homps.merge([paths[0], paths[1], paths[0]])
    with pytest.raises(ValueError, match="differ in seed"):
        homps.merge([paths[0], paths[3]])
    with pytest.warns(UserWarning, match="missing shards: 1/3"):
        homps.merge([paths[0], paths[2]]).save(tmp_path / "all.npz")
    assert_same(run(None, checkpoint=tmp_path / "all.npz", resume=True), run(10))


def test_unreadable_files_are_explained(tmp_path):
    path = tmp_path / "r.npz"
    run(2, checkpoint=path)
    whole, arrays = path.read_bytes(), dict(np.load(path))
    for spoil, message in (
        (lambda: path.write_bytes(whole[: len(whole) // 2]), "truncated"),
        (lambda: path.write_bytes(whole.replace(b'"seed"', b'"seeb"')), "damaged"),
        (lambda: path.write_text("t,sx\n"), "no .npz"),
        (lambda: np.savez(path, x=[1]), "another program"),
        (lambda: np.savez(path, **arrays | {"version": 6}), "version 6"),
    ):
        spoil()
        with pytest.raises(ValueError, match=message):
            run(4, checkpoint=path, resume=True)


def test_a_full_disk_leaves_the_checkpoint_whole(tmp_path, monkeypatch):
    run(5, checkpoint=tmp_path / "r.npz")

    def full(descriptor):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(homps.RunFailed, match="No space left"):
        run(10, checkpoint=tmp_path / "r.npz", resume=True)
    assert os.listdir(tmp_path) == ["r.npz"]
    assert_same(homps.load(tmp_path / "r.npz"), run(5))


def test_a_worker_that_raises_loses_nothing(tmp_path, monkeypatch):
    sound = homps.Propagator.batch

    def failing(self, indices, *arguments, **options):
        return 1 / 0 if 107 in indices else sound(self, indices, *arguments, **options)

    with monkeypatch.context() as patch:
        patch.setattr(sampling, "BATCH_WORK", 0)
        patch.setattr(homps.Propagator, "batch", failing)
        with pytest.raises(homps.RunFailed, match="ZeroDivisionError") as failure:
            run(120, workers=1, checkpoint=tmp_path / "r.npz")
    assert failure.value.result.trajectories == homps.load(tmp_path / "r.npz").trajectories >= 107
    assert_same(run(120, checkpoint=tmp_path / "r.npz", resume=True), run(120))


def test_a_diverged_trajectory_is_reported_and_not_averaged(monkeypatch):
    clean, draw = propagator(MODEL, 2, 11, **SETTINGS).batch([0, 1, 3]), Signals.draw

    def poison(bad):
        def poisoned(self, out, indices, fields=None):
            numbers = draw(self, out, indices, fields)
            out[np.isin(indices, bad)] *= 1e12
            return numbers

        monkeypatch.setattr(Signals, "draw", poisoned)

    poison([2])
    with pytest.warns(homps.AccuracyWarning, match="1 trajectories diverged"):
        result = run(4)
    assert (result.diverged.tolist(), result.trajectories) == ([2], 3)
    assert np.allclose(result.mean["sz"], clean.values[:, :, 2].real.mean(axis=0))
    poison(range(100, 1000, 5))
    with pytest.raises(homps.RunFailed, match="diverge"):
        run(1000)


@pytest.mark.skipif(not hasattr(os, "sched_setaffinity"), reason="no CPU affinity on this system")
def test_default_workers_follow_the_affinity(monkeypatch, unpatched=parallel.available_cores):
    monkeypatch.setattr(parallel, "available_cores", unpatched)
    allowed = os.sched_getaffinity(0)
    os.sched_setaffinity(0, {min(allowed)})
    try:
        assert parallel.Pool().workers == 1
    finally:
        os.sched_setaffinity(0, allowed)
    assert parallel.Pool().workers == len(allowed)


def test_a_passing_permission_error_is_retried(tmp_path, monkeypatch):
    sound, refusals = os.replace, [PermissionError(errno.EACCES, "in use")]

    def busy(source, target):
        if refusals:
            raise refusals.pop()
        sound(source, target)

    monkeypatch.setattr(os, "replace", busy)
    assert_same(run(5, checkpoint=tmp_path / "r.npz"), homps.load(tmp_path / "r.npz"))
    assert not refusals


def sigterm_is_default():
    return signal.getsignal(signal.SIGTERM) == signal.SIG_DFL


@pytest.mark.skipif(not hasattr(os, "fork"), reason="no fork on this system")
def test_forked_workers_do_not_inherit_our_handler():
    with ProcessPoolExecutor(1, mp_context=get_context("fork")) as executor:
        assert_same(run(4, executor=executor), run(4))
        assert executor.submit(sigterm_is_default).result()


def test_a_result_records_the_versions(tmp_path):
    run(2, checkpoint=tmp_path / "r.npz")
    (versions,) = homps.load(tmp_path / "r.npz").versions
    assert (versions["homps"], versions["numpy"]) == (homps.__version__, np.__version__)


@pytest.mark.parametrize("unit", [1e-15, 1, 1e15])
def test_resume_tells_problems_apart_in_any_unit(tmp_path, unit):
    def model(gap):
        return homps.Model(unit * (gap * homps.SZ + homps.SX) / 2, [1, 0])

    options = {"settings": homps.Settings(method="hops"), "checkpoint": tmp_path / "r.npz", "progress": False}
    homps.solve(model(1), 1 / unit, 1, **options)
    with pytest.raises(ValueError, match="hamiltonian"):
        homps.solve(model(1.01), 1 / unit, 2, resume=True, **options)


def test_the_users_notes_are_left_alone(tmp_path):
    notes = {"view": "mine", "aim": 1, "shards": 2, "unit": "meV"}
    options = {"checkpoint": tmp_path / "r.npz", "notes": notes, "resume": True, "progress": False}
    for _ in range(2):
        with pytest.warns(homps.AccuracyWarning, match="broadening="):
            homps.absorption(homps.chain(1, None), 1, **options)
    assert homps.load(tmp_path / "r.npz").notes == notes


@pytest.mark.parametrize("edited", [False, True])
def test_a_checkpoint_knows_its_equation_by_its_terms(tmp_path, monkeypatch, edited):
    released = homps.equation_of_motion

    def rewritten(*arguments):
        """The same terms in another order, and perhaps one of them changed."""
        G = released(*arguments)
        G.terms, G.fields = G.terms[::-1], G.fields[::-1]
        G.terms[0] = (G.terms[0][0] * (1.001 if edited else 1), G.terms[0][1])
        return G

    old = homps.spin_boson(0.5, 1, HOT, 2)
    shutil.copy(DATA / "version1.shard0.npz", tmp_path / "old.npz")
    run(4, shard=(0, 2), checkpoint=tmp_path / "r.npz")
    monkeypatch.setattr(homps, "equation_of_motion", rewritten)
    run(4, shard=(1, 2), checkpoint=tmp_path / "s.npz")
    for attempt in (
        lambda: homps.merge([tmp_path / "r.npz", tmp_path / "s.npz"]),
        lambda: run(6, checkpoint=tmp_path / "r.npz", resume=True),
        lambda: homps.solve(old, 1, points=6, checkpoint=tmp_path / "old.npz", resume=True, progress=False),
    ):
        with pytest.raises(ValueError, match="differs? .*in equation") if edited else nullcontext():
            attempt()
