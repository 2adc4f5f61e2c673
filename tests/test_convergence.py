import numpy as np
import pytest
from helpers import HOT, TWO_PEAK, solve

import homps
from homps_run import convergence

SPIN = homps.spin_boson(1, 1, homps.debye(0.5, 3), 0.1)
DIMER = homps.chain(3, homps.exponentials(0.8, 0.2 + 1j), start=0)


@pytest.fixture(autouse=True)
def short_pilot(monkeypatch):
    monkeypatch.setattr(convergence, "BUDGET", 1e9)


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
    assert ("tighten --" + culprit.replace("_", "-") if culprit else "within the tolerance") in str(budget)


@pytest.mark.parametrize(
    ("model", "settings", "flag"),
    [
        (DIMER, {"n_max": 1}, "--n-max"),
        (DIMER, {"max_bond": 2}, "--max-bond"),
        (DIMER, {"cutoff": 0.1}, "--cutoff"),
        (DIMER, {"dt": 0.4}, "--dt"),
        (homps.spin_boson(1, 1, homps.debye(1, 5), 0.02), {"modes": 1}, "--modes"),
        (DIMER, {"method": "hops", "depth": 1, "n_max": None, "cutoff": None}, "--depth"),
    ],
)
def test_a_coarse_setting_warns_and_names_its_flag(model, settings, flag):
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
    monkeypatch.setitem(convergence.MAX_REFINEMENTS, "depth", 1)
    with pytest.warns(homps.AccuracyWarning, match="did not converge in --depth"):
        solve(DIMER, 7, 1, method="hops")


def test_given_settings_are_kept():
    result = solve(homps.spin_boson(1, 1, HOT, 2), 2, 1, dt=0.03, cutoff=2e-4)
    assert (result.settings.dt, result.settings.cutoff, result.automatic) == (0.025, 2e-4, ["n_max", "modes"])


def test_check_refuses_another_models_result():
    with pytest.raises(ValueError, match="hamiltonian"):
        homps.check(homps.spin_boson(1, 2, TWO_PEAK), solve(homps.spin_boson(1, 1, TWO_PEAK), 1, 2))
