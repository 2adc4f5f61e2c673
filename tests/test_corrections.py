"""The error budget, and the warnings about settings that the user stated."""

import warnings

import numpy as np
import pytest
from helpers import HOT, TWO_PEAK, lineshape, solve

import homps
from homps_run.sampling import measurement
from homps_run.sampling.corrections import Correction

SPIN = homps.spin_boson(1, 1, homps.debye(0.5, 3), 0.1)
DIMER = homps.chain(3, homps.exponentials(0.8, 0.2 + 1j), start=0)


@pytest.fixture(autouse=True)
def short_comparisons(monkeypatch):
    monkeypatch.setattr(measurement, "PATIENT", 4e9)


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


def test_check_refuses_another_models_result():
    with pytest.raises(ValueError, match="hamiltonian"):
        homps.check(homps.spin_boson(1, 2, TWO_PEAK), solve(homps.spin_boson(1, 1, TWO_PEAK), 1, 2, method="hops"))


def test_noise_is_not_taken_for_bias():
    """Eight trajectories of which one flips, against eight that are all shifted by less."""
    for gaps, is_bias in (([0.34] + [0.001] * 7, False), (0.01 + 0.001 * np.arange(8), True)):
        error = np.std(gaps, ddof=1, keepdims=True) / 8**0.5
        assert Correction(np.mean(gaps, keepdims=True), error, np.ones(1), 8).exceeds(0.004) == is_bias


def test_the_ladders_choice_raises_no_warning_when_it_is_passed_back():
    model = homps.spin_boson(1, 1, HOT, 2)
    chosen = solve(model, 10, 50, 101, method="hops")
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        homps.solve(model, 10, 50, settings=chosen.settings, progress=False)


CM, K = homps.units.cm, homps.units.K
MONOMER = homps.debye(200 * CM, 53 * CM)


@pytest.mark.filterwarnings("ignore:C.t. has not died away")
@pytest.mark.parametrize(
    ("kelvin", "name", "stated"), [(300, "n_max", {"method": "auto", "n_max": 3}), (77, "max_bond", {"max_bond": 1})]
)
def test_the_bias_covers_a_stated_cap(kelvin, name, stated):
    with pytest.warns(homps.AccuracyWarning, match=f"{name}="):
        result = homps.absorption(
            homps.chain(1, MONOMER, kelvin * K), 200, settings=homps.Settings(**stated), progress=False
        )
    exact = np.exp([-lineshape(MONOMER, kelvin * K, t) for t in result.times[::5]])
    assert 0.1 < np.abs(result.correlation[::5] - exact).max() < 2 * result.bias[0]


def test_a_setting_that_is_too_costly_to_measure_is_named_and_leaves_no_figure(monkeypatch):
    monkeypatch.setattr(measurement, "BRIEF", 0)
    result = solve(DIMER, 4, 2, method="hops", dt=0.1)
    assert result.unmeasured == ["dt"] and np.isnan(result.bias[0])
    assert "from cutoff alone, and not measured for dt" in str(result)


def test_a_cutoff_that_freezes_both_levels_is_not_taken_for_converged():
    """An exciton on all molecules at once gives each member of the first tier too little weight."""
    bath, n = homps.exponentials(0.02, 1.0), 300
    model = homps.chain(n, bath, hopping=0)
    result = homps.absorption(model, 6, points=7, settings=homps.Settings(method="hops"), progress=False, broadening=1)
    t = result.times
    assert np.abs(result.correlation / n - np.exp(-t - 0.02 * (np.exp(-t) - 1 + t))).max() < 0.002
    assert result.history[1].fine.cutoff < result.history[1].coarse.cutoff / 4  # a third of it kept no more


def test_the_noise_of_a_large_map_is_not_taken_for_bias():
    """18 pairs at 6000 times. The bias is certain at one of them, but small, and all others have only noise."""
    alarms = 0
    for seed in range(20):
        differences = np.random.default_rng(seed).normal(0, 0.02, (18, 6000))
        differences[:, 0] = 0.003
        error = differences.std(axis=0, ddof=1) / 18**0.5
        alarms += Correction(differences.mean(axis=0), error, np.ones_like(error), 18).exceeds(0.005)
    assert alarms < 10  # a fifth is expected, counting both signs
