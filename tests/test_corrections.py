"""The error budget, and the warnings about settings that the user stated."""

import warnings

import numpy as np
import pytest
from helpers import HOT, TWO_PEAK, solve

import homps
from homps_run import corrections
from homps_run.corrections import Correction

SPIN = homps.spin_boson(1, 1, homps.debye(0.5, 3), 0.1)
DIMER = homps.chain(3, homps.exponentials(0.8, 0.2 + 1j), start=0)


@pytest.fixture(autouse=True)
def short_comparisons(monkeypatch):
    monkeypatch.setattr(corrections, "PATIENT", 4e9)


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
    assert chosen.levels[0].mean_log(1) > chosen.settings.tolerance / 10  # the top level is in use
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        homps.solve(model, 10, 50, settings=chosen.settings, progress=False)
