import warnings

import numpy as np
import pytest
from helpers import HOT, TWO_PEAK, solve

import homps
from homps_run import convergence, pilot, trials

SPIN = homps.spin_boson(1, 1, homps.debye(0.5, 3), 0.1)
DIMER = homps.chain(3, homps.exponentials(0.8, 0.2 + 1j), start=0)


@pytest.fixture(autouse=True)
def short_pilot(monkeypatch):
    monkeypatch.setattr(convergence, "CHECK_WORK", 2e9)


@pytest.mark.filterwarnings("ignore::homps.AccuracyWarning")
@pytest.mark.parametrize(
    ("model", "coarse", "culprit"),
    [
        (DIMER, {"dt": 0.5}, "dt"),
        (SPIN, {"modes": 1}, "modes"),
        (DIMER, {"n_max": 1}, "n_max"),
        (DIMER, {"cutoff": 0.1}, "cutoff"),
        (DIMER, {"max_bond": 2}, "max_bond"),
        (DIMER, {"method": "hops", "depth": 1, "n_max": None, "cutoff": None}, "depth"),
        (DIMER, {}, None),
    ],
)
def test_check_names_the_coarse_setting(model, coarse, culprit):
    result = solve(model, 4, 4, 9, **{"dt": 0.04, "modes": 3, "n_max": 10, "cutoff": 5e-5} | coarse)
    budget = homps.check(model, result)
    assert budget.tighten == culprit
    assert (f"tighten {culprit}=" if culprit else "within the tolerance") in str(budget)


@pytest.mark.parametrize(
    ("model", "settings", "flag"),
    [
        (DIMER, {"n_max": 1}, "n_max="),
        (DIMER, {"max_bond": 2}, "max_bond="),
        (DIMER, {"cutoff": 0.1}, "cutoff="),
        (DIMER, {"dt": 0.4}, "dt="),
        (homps.spin_boson(1, 1, homps.debye(1, 5), 0.02), {"modes": 1}, "modes="),
        (DIMER, {"method": "hops", "depth": 1, "n_max": None, "cutoff": None}, "depth="),
    ],
)
def test_a_coarse_setting_warns_and_names_its_argument(model, settings, flag):
    with pytest.warns(homps.AccuracyWarning, match=flag):
        result = solve(model, 8, 2, **{"dt": 0.1, "modes": 3, "n_max": 10, "cutoff": 1e-4} | settings)
    assert any(flag in message for message in result.warnings)


@pytest.mark.parametrize("method", ["mps", "hops"])
def test_automatic_settings_leave_a_bias_within_the_tolerance(method):
    model = homps.spin_boson(0.4, 0.8, homps.exponentials(0.6, 0.3 + 0.8j))
    chosen = solve(model, 5, 300, method=method, tolerance=0.002)
    tight = solve(model, 5, 300, method="hops", dt=0.005, depth=30, tolerance=1e-5)
    assert max(np.abs(chosen.mean[name] - tight.mean[name]).max() for name in chosen.names) < 0.002
    assert chosen.warnings == []


def test_a_pilot_that_runs_out_of_refinements_says_so(monkeypatch):
    monkeypatch.setitem(pilot.MAX_REFINEMENTS, "depth", 1)
    with pytest.warns(homps.AccuracyWarning, match=r"could not confirm.*depth=2 \(bias 0\.\d+ \+- "):
        solve(DIMER, 7, 1, method="hops")


def test_given_settings_are_kept():
    result = solve(homps.spin_boson(1, 1, HOT, 2), 2, 1, dt=0.03, cutoff=2e-4)
    assert (result.settings.dt, result.settings.cutoff, result.automatic) == (0.025, 2e-4, ["n_max", "modes"])


def test_check_refuses_another_models_result():
    with pytest.raises(ValueError, match="hamiltonian"):
        homps.check(homps.spin_boson(1, 2, TWO_PEAK), solve(homps.spin_boson(1, 1, TWO_PEAK), 1, 2))


def test_noise_is_not_taken_for_bias():
    """Eight trajectories of which one flips, against eight that are all shifted by less."""
    for gaps, is_bias in (([0.34] + [0.001] * 7, False), (0.01 + 0.001 * np.arange(8), True)):
        change = convergence.Change(np.mean(gaps, keepdims=True), np.std(gaps, ddof=1, keepdims=True) / 8**0.5, 8)
        assert change.exceeds(0.004) == is_bias


def test_the_pilot_settles_dt_first_and_forecasts_the_run():
    said = []
    homps.solve(homps.spin_boson(0.3, 1, HOT, 2), 3, 200, points=7, progress=said.append)
    assert next(line for line in said if line.startswith("pilot")).startswith("pilot: refining dt=")
    assert said[-1].startswith("expected time: about")


def test_the_pilots_work_is_bounded(monkeypatch):
    monkeypatch.setattr(trials, "LONGEST_TRAJECTORY", 2e6)
    with pytest.warns(homps.AccuracyWarning, match=r"tested only up to t = [0-4]\b"):
        solve(DIMER, 6, 1, 61)


def test_a_sharp_peak_far_above_the_temperature_gets_thermal_noise():
    model = homps.chain(2, homps.undamped(5, 5), 0.7, energies=[4.8, 0], hopping=0.4, start=0)
    result = solve(model, 5, 1, 11, tolerance=0.05)
    assert (result.settings.noise, result.automatic[-1]) == ("thermal", "noise")


@pytest.mark.parametrize("remembered", [True, False])
def test_the_pilots_choice_raises_no_warning_when_it_is_passed_back(remembered, monkeypatch, tmp_path):
    model = homps.spin_boson(1, 1, HOT, 2)
    chosen = solve(model, 10, 50, 101, method="hops")
    assert chosen.mean_log(1) > chosen.settings.tolerance  # the top level is in use
    if not remembered:
        monkeypatch.setenv("HOMPS_PILOTS", str(tmp_path))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        homps.solve(model, 10, 50, settings=chosen.settings, progress=False)
