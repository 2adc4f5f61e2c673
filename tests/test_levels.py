"""Sampling on levels: the right mean, honest errors, and the same result however the run is split."""

from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import numpy as np
import pytest
from helpers import HOT, TWO_PEAK, assert_agrees, populations, table

import homps
from homps_run import levels, pool
from homps_run.averages import Level

MODEL = homps.chain(3, TWO_PEAK, start=0)
SETTINGS = homps.Settings(dt=0.1, n_max=8, cutoff=1e-3)


def run(target=0.012, **options):
    return homps.solve(MODEL, 3, points=11, settings=SETTINGS, target_error=target, progress=False, **options)


def counts(result):
    return [level.trajectories for level in result.levels]


def assert_same(a, b):
    assert counts(a) == counts(b)
    assert np.abs(populations(a) - populations(b)).max() < 1e-12
    assert np.abs(populations(a, "error") - populations(b, "error")).max() < 1e-12


@pytest.fixture(scope="module")
def result():
    return run()


def test_most_trajectories_are_cheap_and_the_top_level_is_the_users(result):
    assert result.levels[0].settings.method == "hops" and result.settings == SETTINGS
    assert counts(result)[0] > 5 * counts(result)[-1] and sum(counts(result)) == len(result.done)
    assert 0.0105 < result.largest_error < 0.012
    assert len(run(0.03, levels=False).levels) == 1


def test_the_correction_removes_the_cheap_levels_bias(monkeypatch, tmp_path):
    monkeypatch.setenv("HOMPS_PILOTS", str(tmp_path))
    monkeypatch.setattr(levels, "DEPTHS", (1,))
    monkeypatch.setattr(levels, "COARSENINGS", ())
    monkeypatch.setattr(levels, "WORTHWHILE", 10)
    result, exact = run(0.005), table("chain3_two_peak")[:31:3, 1:]
    assert np.abs(result.levels[0].moments.mean[:, :3] - exact).max() > 0.04
    assert_agrees(populations(result), populations(result, "error"), exact, 0.005)


def test_workers_and_executors_change_nothing(result):
    assert_same(run(workers=1), result)
    with ProcessPoolExecutor(1, mp_context=get_context("spawn")) as executor:
        assert_same(run(executor=executor), result)


def test_a_run_that_failed_halfway_resumes_to_the_same_result(result, tmp_path, monkeypatch):
    sound = Level.add

    def failing(level, batch):
        if level.trajectories > 0.5 * counts(result)[0]:
            raise MemoryError
        sound(level, batch)

    with monkeypatch.context() as patch, pytest.raises(homps.RunFailed):
        patch.setattr(Level, "add", failing)
        patch.setattr(pool, "BATCH_SECONDS", 0.002)
        run(checkpoint=tmp_path / "r.npz")
    assert 0 < homps.load(tmp_path / "r.npz").trajectories < result.trajectories
    assert_same(run(None, checkpoint=tmp_path / "r.npz", resume=True), result)
    assert np.load(tmp_path / "r.npz")["trajectories"].tolist() == counts(result)
    with pytest.raises(ValueError, match="several levels"):
        run(checkpoint=tmp_path / "r.npz", resume=True, levels=False)


def test_shards_take_their_counts_from_the_pilot_and_a_resume_tops_up(tmp_path):
    paths = [tmp_path / f"{i}.npz" for i in range(3)]
    for i, path in enumerate(paths):
        run(shard=(i, 3), checkpoint=path)
    merged = homps.merge(paths)
    assert_same(merged, run(shard=(0, 1)))
    assert len(merged.levels) > 1 and merged.largest_error < 0.016
    merged.save(tmp_path / "all.npz")
    assert run(0.009, checkpoint=tmp_path / "all.npz", resume=True).largest_error < 0.009


def test_a_number_of_trajectories_limits_all_levels_together(tmp_path):
    assert run(0.002, trajectories=1500, checkpoint=tmp_path / "r.npz").trajectories == 1500
    assert run(None, trajectories=1600, checkpoint=tmp_path / "r.npz", resume=True).trajectories == 1600
    assert counts(run(0.002, trajectories=30)) == [30]


def test_the_errors_match_the_scatter_over_seeds():
    """A short form of `benchmarks.honesty`."""
    model = homps.chain(3, HOT, 2, start=0)
    options = {"points": 5, "settings": homps.Settings(dt=0.25, modes=1, n_max=4, cutoff=2e-3), "progress": False}
    runs = [homps.solve(model, 4, target_error=0.02, seed=seed, workers=1, **options) for seed in range(50)]
    assert len(runs[0].levels) > 1
    scatter = np.var([populations(each)[1:] for each in runs], axis=0, ddof=1).mean()
    assert scatter**0.5 == pytest.approx(
        np.mean([populations(each, "error")[1:] ** 2 for each in runs]) ** 0.5, rel=0.15
    )
