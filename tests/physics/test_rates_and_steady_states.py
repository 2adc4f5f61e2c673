"""Averages and slopes over the late times, and heat currents, against closed forms and HEOM."""

from dataclasses import replace

import numpy as np
import pytest
from helpers import propagator
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate

import homps
from benchmarks import aggregates
from homps import SX, SZ, AccuracyWarning, Settings

AUTO = {"settings": Settings(method="auto"), "progress": False}


def assert_right(estimate, exact, most_error):
    value, error, bias = estimate
    assert abs(value - exact) < 3 * error + np.minimum(bias, most_error * abs(exact)) and error < most_error * abs(
        exact
    )


def test_white_noise_gives_the_diffusion_constant_of_haken_and_strobl():
    """Coherences decay at the rate Γ, and D = 2V²/Γ."""
    rate, hopping = 4, 0.8
    model = replace(
        homps.chain(21, None, hopping=hopping), decays=[homps.Decay(homps.NUMBER, rate, j) for j in range(21)]
    )
    result = homps.solve(model, 5, 1500, points=11, after=1.5, **AUTO)
    assert_right(result.slope["msd"], 2 * 2 * hopping**2 / rate, 0.05)
    exact = 4 * hopping**2 / rate**2 * (rate * result.times - 1 + np.exp(-rate * result.times))
    assert np.all(np.abs(result.mean["msd"] - exact) <= 4 * result.error["msd"] + 0.02 * exact)


@settings(max_examples=4)
@given(st.floats(-7, -3.5), st.floats(-3, 3), st.floats(0.3, 3))
def test_a_weak_bath_gives_the_golden_rule_however_far_below_the_tolerance(log_eta, log_unit, temperature):
    eta, unit = 10**log_eta, 10**log_unit
    bath = homps.Bath(SX, homps.ohmic(eta, 2 * unit), temperature * unit)
    model = homps.Model(unit * SZ / 2, [1, 0], [bath], observables={"up": np.diag([1, 0])})
    result = homps.solve(model, 20 / unit, 1000, points=21, after=5 / unit, **AUTO)
    assert_right(result.slope["up"], -2 * eta * unit * np.exp(-1 / 2) / (1 - np.exp(-1 / temperature)), 0.06)


def test_a_weakly_coupled_dimer_transfers_at_foersters_rate():
    """The golden rule, with the line shape g(t) of the Debye bath from its Matsubara series."""
    lam, gamma, coupling = 0.5, 1.0, 0.01
    nu = np.r_[gamma, 2 * np.pi * np.arange(1, 2000)]
    d = np.r_[lam * gamma * (1 / np.tan(gamma / 2) - 1j), 4 * lam * gamma * nu[1:] / (nu[1:] ** 2 - gamma**2)]
    t = np.linspace(0, 12, 601)
    g = (np.exp(-np.outer(t, nu)) + np.outer(t, nu) - 1) @ (d / nu**2)
    overlap = np.exp(1j * (1 - 2 * lam) * t - 2 * g)  # the donor has relaxed, and the acceptor has not
    rate = 2 * coupling**2 * integrate.simpson(overlap.real, x=t)
    model = homps.chain(2, homps.debye(2 * lam, gamma), 1, hopping=coupling, energies=[1, 0], start=0)
    assert_right(homps.solve(model, 16, 2500, points=17, after=6, **AUTO).slope["p1"], rate, 0.05)


def test_a_rate_that_is_lost_in_the_bias_is_not_shown_as_one():
    """The golden rule gives 1.1e-6 per fs. At this cutoff the donor loses over fifty times as much."""
    model, coarse = aggregates.transfer(806.5, 1.613, 1613, 200), Settings(method="hops", cutoff=0.05)
    with pytest.warns(AccuracyWarning) as caught:
        result = homps.solve(model, 500, 300, after=100, settings=coarse, progress=False)
    assert any("the slope of donor is not resolved" in str(each.message) for each in caught)
    assert "slope of donor from t = 100: not resolved" in str(result)
    with pytest.warns(AccuracyWarning, match="not resolved"):
        value, error, bias = result.slope["donor"]
    assert 1e-5 < abs(value + 1.1e-6) < 3 * error + bias


def test_the_steady_state_of_a_dimer_is_that_of_heom():
    pytest.importorskip("qutip")
    model = homps.chain(2, homps.debye(1, 1), 1, energies=[1, 0], hopping=0.5, start=0, coherences=[(0, 1)])
    result, exact = (
        homps.solve(model, 60, points=31, after=30, target_error=0.01, **AUTO),
        homps.heom(model, 60, 31, tolerance=0.002),
    )
    assert_right(result.average["p0"], exact.mean["p0"][-1], 0.015)
    value, error, bias = result.average["c0_1"]
    assert abs(value - exact.mean["c0_1"][-1]) < 3 * abs(error) + bias < 0.02 and result.warnings == []


@pytest.mark.parametrize(
    ("engine", "count", "most_error"),
    [({"method": "hops", "cutoff": 0.02}, 400, 0.0013), ({"method": "mps", "cutoff": 0.002, "n_max": 3}, 40, 0.005)],
)
def test_the_steady_heat_current_is_that_of_heom(engine, count, most_error):
    h = 0.5 * SZ + 0.2 * SX
    baths = [homps.Bath(SX, homps.brownian(0.05, 2, 2), temperature) for temperature in (2, 0.5)]
    model = homps.Model(h, [1, 0], baths, observables={"flow": 1j * (SX @ h - h @ SX)})
    currents = []
    for run in map(propagator(model, 100, 501, dt=0.2, modes=3, noise="thermal", **engine), range(count)):
        force = -2 * (run.noise[:, :2] + run.shift.conj()).imag
        flow = (run.values["flow"][1:] + run.values["flow"][:-1]) / 2
        currents.append(np.mean((force * flow[:, None])[run.noise_times > 20], axis=0))
    error = np.std(currents, axis=0) / np.sqrt(count)
    assert np.all(np.abs(np.mean(currents, axis=0) - [0.0263, -0.0263]) < 3 * error) and error.max() < most_error
