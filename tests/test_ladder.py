"""The ladder: the right mean, an honest bias and error, and the same result however the run is split or stopped."""

import warnings
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import numpy as np
import pytest
from helpers import HOT, TWO_PEAK, assert_agrees, populations, solve, table

import homps
from homps import Settings
from homps_core import memory
from homps_core.setup import defaults
from homps_run.results.result import sums_of
from homps_run.sampling import corrections, ladder, measurement
from homps_run.sampling import counts as counting
from homps_run.sampling.corrections import Correction
from homps_run.sampling.run import Run

MODEL = homps.chain(3, TWO_PEAK, start=0)
EXACT = table("chain3_two_peak")[:31:3, 1:]
STATED = Settings(dt=0.1, n_max=8, cutoff=1e-3)


def run(target=0.012, settings=None, **options):
    return homps.solve(MODEL, 3, points=11, settings=settings, target_error=target, **{"progress": False} | options)


def counts(result):
    return [level.trajectories for level in result.levels]


def assert_same(a, b):
    assert counts(a) == counts(b) and a.settings == b.settings
    assert np.abs(populations(a) - populations(b)).max() < 1e-12
    assert np.abs(populations(a, "error") - populations(b, "error")).max() < 1e-12
    assert a.bias == pytest.approx(b.bias)


@pytest.fixture(scope="module")
def result():
    return run(workers=2)


def test_most_trajectories_are_cheap_and_the_mps_is_on_top(result):
    assert result.levels[0].settings.method == "hops" and result.settings.method == "mps" and result.bonds.max() > 2
    assert counts(result)[0] > max(5 * counts(result)[-1], sum(counts(result)[1:]))
    assert sum(counts(result)) == len(result.done)
    assert result.largest_error < 0.012 and result.warnings == []
    assert_agrees(populations(result), populations(result, "error"), EXACT, 0.012)
    assert len(run(0.03, levels=False).levels) == 1


def test_auto_ends_on_the_direct_hierarchy_where_that_is_cheap():
    result = run(0.005, Settings(method="auto"))
    assert result.settings.method == "hops" and 0.0045 < result.largest_error < 0.005
    assert np.abs(populations(result) - EXACT).max() < result.bias[0] + 3 * result.largest_error < 0.03


@pytest.mark.parametrize("limit", [1e3, 1e5])
def test_the_mps_takes_over_where_the_direct_hierarchy_does_not_fit(monkeypatch, limit):
    """From the first level on, or from a later one."""
    monkeypatch.setattr(memory, "available_memory", lambda: limit)
    result = run(0.03, Settings(method="auto", tolerance=0.001))
    assert result.settings.method == "mps" and result.warnings == result.unmeasured == []
    assert_agrees(populations(result), populations(result, "error"), EXACT, 0.03)


def test_a_direct_hierarchy_that_cannot_grow_says_what_it_leaves(monkeypatch):
    monkeypatch.setattr(memory, "available_memory", lambda: 1e5)
    with pytest.warns(homps.AccuracyWarning, match="the bias of cutoff= cannot be measured.*GB"):
        result = homps.absorption(MODEL, 3, broadening=2, settings=Settings(method="hops"), progress=False)
    assert np.isnan(result.bias[0]) and result.unmeasured == ["cutoff"]


@pytest.mark.parametrize("method", ["auto", "mps"])
def test_a_run_ends_below_a_level_that_takes_too_long_and_states_what_that_leaves(monkeypatch, method):
    """The first cutoff is 0.9. The limit lets a ninth of it through, and no less."""
    monkeypatch.setattr(defaults, "DIRECT_CUTOFF", 0.9)
    unlimited = run(0.01, Settings(method="auto"))
    monkeypatch.setattr(
        measurement, "LONGEST", next(each.cost for each in unlimited.history if each.fine.cutoff == 0.033)
    )
    with pytest.warns(homps.AccuracyWarning) as caught:
        result = run(0.01, Settings(method=method))
    said = " ".join(str(each.message) for each in caught)
    assert f"cutoff={result.settings.cutoff:g} leaves a bias" in said and "states no tolerance=" in said
    assert ("without the MPS" in said) == (method == "mps") and result.settings.cutoff > unlimited.settings.cutoff
    assert np.abs(populations(result) - EXACT).max() < 2 * result.bias[0] + 3 * result.largest_error
    assert run(0.01, Settings(method="auto", tolerance=0.005)).settings.brief() == unlimited.settings.brief()


def test_auto_takes_the_mps_where_that_is_cheaper(monkeypatch):
    """Spins that are not coupled stay a product, whose members are all products of theirs."""
    monkeypatch.setattr(ladder, "COSTLY", 0)
    baths = [homps.Bath(homps.SZ, homps.exponentials(0.3, 0.5 + 1j), site=j) for j in range(6)]
    h, seen = sum(homps.on_site(j, homps.SX) for j in range(6)), {"sz": homps.on_site(2, homps.SZ)}
    model = homps.Model(h, homps.product_state([[1, 0]] * 6), baths, observables=seen)
    assert solve(model, 2, 1, 3, method="auto", dt=0.1).settings.method == "mps"
    assert run(0.03, Settings(method="auto")).settings.method == "hops"


@pytest.mark.parametrize(("at_first", "at_length", "is_refined"), [(6, 3, False), (6, 6, True), (9, 3, True)])
def test_a_few_pairs_do_not_decide_a_close_call(monkeypatch, at_first, at_length, is_refined):
    """The bias in thousandths, at a tolerance of 5. Eight pairs have an error of 1.1, and show it to be real."""

    def between(sums, coarse, fine, least_size):
        gap = (at_first if fine.count == 8 else at_length) / 1000 * (fine.settings.dt < 0.1 < coarse.settings.dt)
        return Correction(*(np.full(sums.means().shape, x) for x in (gap, 0.003 / fine.count**0.5, 1.0)), fine.count)

    monkeypatch.setattr(corrections.Correction, "between", between)
    monkeypatch.setattr(corrections, "removed_share", lambda *_: 1.0)
    monkeypatch.setattr(corrections, "FALSE_ALARM", 3)
    monkeypatch.setattr(measurement, "_fewest", lambda run: 8)
    first, *_ = (each for each in run(0.01, Settings(method="auto")).history if each.setting == "dt")
    assert first.is_coarse == is_refined and (first.pairs == 8) == (at_first == 9)


@pytest.mark.parametrize(("gap", "pairs"), [(0.004, 8), (0.04, 16)])
def test_costly_pairs_are_doubled_only_if_their_noise_may_hide_a_large_bias(monkeypatch, gap, pairs):
    def between(sums, coarse, fine, least_size):
        sizes = (gap, 2 * gap, 1.0) if fine.settings.dt < coarse.settings.dt else (0.0, 0.0, 1.0)
        return Correction(*(np.full(sums.means().shape, x) for x in sizes), fine.count)

    monkeypatch.setattr(corrections.Correction, "between", between)
    monkeypatch.setattr(measurement, "_budget", lambda *_: 0.0)
    monkeypatch.setattr(measurement, "BRIEF", 0)
    with warnings.catch_warnings(action="ignore"):
        result = run(0.01, Settings(method="auto"))
    assert next(each.pairs for each in result.history if each.setting == "dt") == pairs


def test_an_mps_that_misses_the_direct_hierarchy_is_tried_at_a_finer_cutoff(monkeypatch):
    monkeypatch.setattr(defaults, "MPS_CUTOFF", 0.01)
    result = run()
    (tried,) = (each for each in result.history if each.setting == "method")
    assert tried.fine.cutoff < 0.0035 and tried.fine == result.settings and not tried.is_coarse
    assert_agrees(populations(result), populations(result, "error"), EXACT, 0.012)


def test_each_turn_moves_up_or_measures_something_new(result):
    tried = [(each.setting, each.coarse) for each in result.history]
    assert len(set(tried)) == len(tried) > 3
    direct = [each.coarse for each in result.history]
    assert all(a.dt >= b.dt and a.cutoff >= b.cutoff for a, b in zip(direct, direct[1:], strict=False))


def test_a_default_run_says_once_what_auto_would_take(monkeypatch):
    monkeypatch.setattr(ladder, "NOTICEABLE", 5e7)
    said = []
    run(None, trajectories=400, progress=said.append)
    assert len(said) == 1 and "with method='auto' it would take about" in said[0]


def test_the_corrections_remove_the_lowest_levels_bias(monkeypatch):
    monkeypatch.setattr(counting, "cheapest", lambda run: run.rungs)
    monkeypatch.setattr(defaults, "DIRECT_CUTOFF", 0.6)
    result = run(0.005, Settings(method="auto"))
    assert np.abs(sums_of(result).rungs[0].own.mean[:, :3] - EXACT).max() > 0.04
    assert_agrees(populations(result), populations(result, "error"), EXACT, 0.005)


def test_stated_settings_stay_as_they_are():
    assert run(0.05, STATED).settings == STATED
    deep = Settings(method="hops", dt=0.1, depth=5)
    assert run(0.05, deep).settings == deep
    result = solve(homps.spin_boson(1, 1, HOT, 2), 2, 1, dt=0.03, cutoff=2e-4)
    assert (result.settings.dt, result.settings.cutoff, result.automatic) == (0.025, 2e-4, ["modes", "n_max"])
    assert Settings(method="auto", depth=3).method == "hops" and Settings(method="auto", cutoff=0.1).method == "mps"


@pytest.mark.parametrize("count", [3, 700])
def test_a_count_means_so_many_at_the_top_settings(count):
    chosen = run(None, Settings(method="auto"), trajectories=count)
    stated = run(None, chosen.settings, trajectories=count)
    assert counts(chosen) == [count] and np.abs(populations(chosen) - populations(stated)).max() < 1e-12


@pytest.mark.parametrize("method", ["mps", "hops"])
def test_automatic_settings_leave_a_bias_within_the_tolerance(method):
    model = homps.spin_boson(0.4, 0.8, homps.exponentials(0.6, 0.3 + 0.8j))
    chosen = solve(model, 5, 300, method=method, tolerance=0.002)
    tight = solve(model, 5, 300, method="hops", dt=0.005, depth=30, tolerance=1e-5)
    assert max(np.abs(chosen.mean[name] - tight.mean[name]).max() for name in chosen.names) < 0.002
    assert chosen.warnings == []


def test_a_sharp_peak_far_above_the_temperature_gets_thermal_noise():
    model = homps.chain(2, homps.undamped(5, 5), 0.7, energies=[4.8, 0], hopping=0.4, start=0)
    result = solve(model, 5, 1, 11, tolerance=0.05)
    assert (result.settings.noise, result.automatic[-1]) == ("thermal", "noise")


@pytest.mark.parametrize("stated", [{}, {"dt": 0.5, "modes": 1, "cutoff": 1e-3}])
def test_a_weakly_damped_vibration_gets_no_more_levels_than_it_needs(stated):
    """With 40 levels, errors fill them all and the bonds triple."""
    vibration = homps.brownian(0.2, 1, 0.007)
    model = homps.chain(2, vibration, 0.14, hopping=0.07, energies=[0.97, 0], start=0)
    result = solve(model, 50, 2, tolerance=0.05, **stated)
    deep = solve(
        model, 50, 2, method="hops", depth=10, dt=0.05, modes=result.settings.modes, noise=result.settings.noise
    )
    assert result.settings.n_max < 20 and result.bonds.max() < 15
    assert np.abs(populations(result) - populations(deep)).max() < 0.05


@pytest.mark.filterwarnings("ignore:C.t. has not died away")
@pytest.mark.parametrize("shard", [None, (0, 1)])
def test_a_modest_limit_is_checked_even_if_all_else_is_stated(shard):
    """The mode swings out to 16 quanta, and the coherence then returns in full. A shard cannot climb later."""
    model, stated = homps.chain(1, homps.exponentials(4, 1j)), Settings(dt=0.02, cutoff=1e-6)
    result = homps.absorption(model, 6.5, settings=stated, shard=shard, progress=False)
    t = result.times
    assert np.abs(result.correlation - np.exp(4 * (np.exp(-1j * t) - 1 + 1j * t))).max() < 0.005


def test_the_limit_of_the_levels_rises_when_they_fill_even_for_a_shard(monkeypatch):
    monkeypatch.setattr(defaults, "AMPLE_N_MAX", 10)
    model, stated = (
        homps.spin_boson(1, 1, HOT, 2),
        Settings(noise="standard", modes=1, cutoff=1e-4, tolerance=0.02),
    )
    result = homps.solve(model, 10, 4, points=11, settings=stated, shard=(0, 1), progress=False)
    deep = solve(model, 10, 4, 11, 0, method="hops", depth=50, dt=0.02, modes=1, noise="standard")
    assert result.settings.n_max > 10 and np.abs(result.mean["sz"] - deep.mean["sz"]).max() < 0.02


def test_the_bias_is_printed_and_stored(result, tmp_path):
    result.save(tmp_path / "r.npz")
    assert homps.load(tmp_path / "r.npz").bias == result.bias == tuple(np.load(tmp_path / "r.npz")["bias"])
    assert f"bias up to {result.bias[0]:.2g} +- " in str(result)
    assert 0 < run(None, STATED, trajectories=2).bias[0] < 0.005


def test_workers_and_executors_change_nothing(result):
    assert_same(run(workers=1), result)
    with ProcessPoolExecutor(1, mp_context=get_context("spawn")) as executor:
        assert_same(run(executor=executor), result)


def assert_is_the_best_estimate(result):
    """It errs no more than its own top level does alone, and no more than it says."""
    sums = sums_of(result)
    assert result.largest_error <= np.sqrt(sums.judged(sums.rungs[-1].own.variance).max()) + 1e-12
    if not result.unmeasured:
        assert np.abs(populations(result) - EXACT).max() < result.bias[0] + 4 * result.largest_error


def test_a_run_that_is_stopped_on_many_levels_leaves_out_those_that_only_add_noise(monkeypatch):
    sound = ladder.step_up

    def stopping(run, name):
        sound(run, name)
        if len(run.sums.rungs) == 3:
            stopped.append(run.sums.largest_error)
            raise KeyboardInterrupt

    stopped = []
    monkeypatch.setattr(defaults, "DIRECT_CUTOFF", 0.6)
    monkeypatch.setattr(ladder, "step_up", stopping)
    with pytest.raises(homps.Interrupted) as stop:
        run(0.002)
    assert stop.value.result.largest_error < stopped[0] / 2
    assert_is_the_best_estimate(stop.value.result)


def test_a_run_that_is_stopped_after_every_stage_climbs_on_to_the_same_result(result, tmp_path, monkeypatch):
    sound, stops = Run.fill, []

    def stopping(self, pairs, *shard, **limit):
        lacking = any(level.count < level.wanted for level, _ in pairs)
        sound(self, pairs, *shard, **limit)
        if lacking and self.sums.trajectories > 1:
            raise KeyboardInterrupt

    monkeypatch.setattr(Run, "fill", stopping)
    for _ in range(100):
        try:
            resumed = run(checkpoint=tmp_path / "r.npz", resume=True)
            break
        except homps.Interrupted as stop:
            assert stop.result.trajectories == homps.load(tmp_path / "r.npz").trajectories > 0
            stops.append(stop)
    assert "while it chose the settings" in str(stops[0]) and "chose" not in str(stops[-1])
    assert 0 < stops[0].result.largest_error < 0.2 and "rough result" in stops[0].result.warnings[0]
    assert_same(resumed, result)
    for stop in stops:
        assert_is_the_best_estimate(stop.result)
    assert not np.isnan([stop.result.bias[0] for stop in stops[3:]]).all()
    assert list(map(str, resumed.history)) == list(map(str, result.history))
    with pytest.raises(ValueError, match="several levels"):
        run(checkpoint=tmp_path / "r.npz", resume=True, levels=False)


def test_a_time_limit_returns_what_there_is(result, tmp_path):
    with pytest.warns(homps.AccuracyWarning) as caught:
        rough = run(1e-5, time_limit=1, checkpoint=tmp_path / "r.npz")
    assert "time limit" in str(caught[-1].message)
    assert rough.trajectories == homps.load(tmp_path / "r.npz").trajectories and "resume=" in str(caught[-1].message)


def test_a_smaller_target_on_resuming_climbs_further(tmp_path):
    options = {"settings": Settings(method="auto"), "checkpoint": tmp_path / "r.npz", "resume": True, "points": 3}
    model = homps.spin_boson(0, 1, homps.debye(0.05, 2), 0.2)
    coarse, fine = (homps.solve(model, 0.6, target_error=e, progress=False, **options) for e in (0.01, 3e-4))
    assert fine.settings.tolerance == 3e-4 and fine.bias[0] < min(coarse.bias[0], 6e-4)


def test_shards_agree_on_the_ladder_and_a_resume_tops_up(tmp_path):
    paths = [tmp_path / f"{i}.npz" for i in range(3)]
    for i, path in enumerate(paths):
        run(shard=(i, 3), checkpoint=path)
    merged = homps.merge(paths)
    assert_same(merged, run(shard=(0, 1)))
    assert len(merged.levels) > 1 and merged.largest_error < 0.016
    merged.save(tmp_path / "all.npz")
    assert run(0.009, checkpoint=tmp_path / "all.npz", resume=True).largest_error < 0.009


def test_a_number_of_trajectories_limits_all_levels_together(tmp_path):
    capped = Settings(tolerance=0.005)
    assert run(0.002, capped, trajectories=1500, checkpoint=tmp_path / "r.npz").trajectories == 1500
    assert run(None, capped, trajectories=1600, checkpoint=tmp_path / "r.npz", resume=True).trajectories == 1600
    assert counts(run(0.002, capped, trajectories=30)) == [30]


def test_the_errors_match_the_scatter_over_seeds(monkeypatch):
    """A short form of `benchmarks.honesty`."""
    monkeypatch.setattr(defaults, "DIRECT_CUTOFF", 0.5)
    monkeypatch.setattr(measurement, "BRIEF", 1e6)
    monkeypatch.setattr(counting, "cheapest", lambda sums: sums.rungs)
    options = {"points": 5, "settings": Settings(method="hops", dt=0.125, tolerance=0.03), "progress": False}
    runs = [homps.solve(MODEL, 3, target_error=0.02, seed=seed, workers=1, **options) for seed in range(50)]
    assert np.mean([len(each.levels) > 1 for each in runs]) > 0.5
    scatter = np.var([populations(each)[1:] for each in runs], axis=0, ddof=1).mean()
    reported = np.mean([populations(each, "error")[1:] ** 2 for each in runs])
    assert scatter**0.5 == pytest.approx(reported**0.5, rel=0.15)


def test_the_time_limit_covers_the_first_trajectory():
    """Either engine would take many minutes for it."""
    with pytest.warns(homps.AccuracyWarning, match="rough|time limit") as caught:
        result = homps.solve(homps.chain(30, TWO_PEAK), 5000, time_limit=1, progress=False)
    assert result.trajectories == 0 and "time limit" in str(caught[-1].message)
    assert not any("resum" in str(each.message) for each in caught)  # as there is no checkpoint


@pytest.mark.parametrize("level", [0, -1])
@pytest.mark.filterwarnings("ignore:.* trajectories diverged")
def test_a_trajectory_that_diverges_on_any_level_takes_nothing_from_the_trace(monkeypatch, level):
    sound = homps.Propagator.batch

    def poisoned(self, indices, *rest, **more):
        batch = sound(self, indices, *rest, **more)
        lost = (batch.indices % 10**8 == 5) & (self.settings.method == "mps" if level else self.settings.cutoff == 0.1)
        batch.values[lost] = np.nan
        return batch._replace(finite=batch.finite & ~lost)

    monkeypatch.setattr(homps.Propagator, "batch", poisoned)
    monkeypatch.setattr(counting, "cheapest", lambda sums: sums.rungs)
    found = run(0.02)
    assert len(sums_of(found).rungs[level].sums["diverged"]) == 1 < len(found.levels)
    assert np.abs(populations(found).sum(axis=1) - 1).max() < 1e-12
    assert populations(found)[0] == pytest.approx([1, 0, 0], abs=1e-12)
    assert_agrees(populations(found), populations(found, "error"), EXACT, 0.02)


@pytest.mark.parametrize(("target", "count"), [(0.002, None), (None, 200)])
def test_the_direct_result_stays_if_the_mps_diverges_later(monkeypatch, target, count):
    """Its first 64 trajectories pass, so it is on top when the others fail."""
    sound = homps.Propagator.batch

    def poisoned(self, indices, *rest, **more):
        batch = sound(self, indices, *rest, **more)
        late = (self.settings.method == "mps") & (len(passed) >= 64)
        passed.extend(batch.indices if self.settings.method == "mps" else [])
        return batch._replace(finite=batch.finite & (not late))

    passed = []
    monkeypatch.setattr(homps.Propagator, "batch", poisoned)
    monkeypatch.setattr(counting, "needed", lambda sums, levels: np.full(len(levels), 200.0))
    monkeypatch.setattr(counting, "cheapest", lambda sums: sums.rungs)
    with pytest.warns(homps.AccuracyWarning, match="the MPS, which this run therefore ends without, diverges"):
        result = run(target, Settings(tolerance=0.005), trajectories=count)
    assert result.settings.method == "hops" and len(passed) > 64 and not len(result.diverged)
    assert_agrees(populations(result), populations(result, "error"), EXACT, 0.03)
