"""Averages against closed forms and HEOM."""

import numpy as np
import pytest
from helpers import HOT, TWO_PEAK, assert_agrees, lineshape, populations, solve, table
from scipy.integrate import quad
from scipy.linalg import expm

import homps
from homps import LOWER, NUMBER, SX, SY, SZ

GRID = np.linspace(0, 8, 33)
FAMILIES = {
    "debye": homps.debye(0.5, 1),
    "brownian": homps.brownian(0.3, 1.5, 0.5),
    "critical": homps.brownian(0.3, 1, 2),
    "lorentzian": homps.lorentzian(0.5, 1.5, 0.3),
    "s=0.5": homps.ohmic(0.25, 1.5, 0.5),
    "s=1": homps.ohmic(0.5, 1.5),
    "s=3": homps.ohmic(0.9, 0.7, 3),
    "sum": homps.debye(0.2, 0.5) + homps.lorentzian(0.4, 2, 0.2),
    "function": homps.from_function(lambda w: 0.6 * w * np.exp(-(w**2) / 4)),
    "table": homps.from_table(GRID, 0.1 * GRID * (8 - GRID) * np.exp(-GRID / 2)),
}
pytestmark = pytest.mark.usefixtures("no_time_for_stated_settings")


def assert_dephases(spectrum, temperature, g, trajectories=2500, **settings):
    """With L = |1⟩⟨1| and H = 0.7 L, ρ₁₀ = exp(−0.7it − g(t))/2."""
    model = homps.Model(0.7 * NUMBER, [1, 1], [homps.Bath(NUMBER, spectrum, temperature)])
    result = solve(model, 4, trajectories, 9, **settings)
    exact = np.exp(-0.7j * result.times - np.array([g(t) for t in result.times])) / 2
    assert_agrees(result.rho[:, 1, 0], result.rho_error[:, 1, 0], exact, 0.012)
    assert np.abs(np.abs(exact) - 0.5).max() > 0.1


@pytest.mark.parametrize("temperature", [0, 0.7])
@pytest.mark.parametrize("family", FAMILIES)
def test_pure_dephasing(family, temperature):
    spectrum = FAMILIES[family]
    assert_dephases(
        spectrum,
        temperature,
        lambda t: lineshape(spectrum, temperature, t),
        method="hops",
        modes=4,
        depth=4,
        dt=0.1,
        tolerance=0.02,
    )


@pytest.mark.parametrize(("temperature", "noise"), [(0, "auto"), (1, "auto"), (1, "standard"), (1, "thermal")])
def test_pure_dephasing_by_an_undamped_mode(temperature, noise):
    coth = 1 / np.tanh(0.75 / temperature) if temperature else 1

    def g(t):
        return 0.5 / 1.5**2 * (coth * (1 - np.cos(1.5 * t)) + 1j * (np.sin(1.5 * t) - 1.5 * t))

    assert_dephases(homps.undamped(0.5, 1.5), temperature, g, noise=noise, dt=0.1, method="hops", depth=8)


@pytest.mark.parametrize("linear", [False, True])
def test_pure_dephasing_by_explicit_exponentials(linear):
    d, nu = np.array([0.2, 0.1]), np.array([0.4 + 1j, -2j])
    assert_dephases(
        homps.exponentials(d, nu),
        0,
        lambda t: np.sum(d * (np.exp(-nu * t) - 1 + nu * t) / nu**2),
        dt=0.1,
        cutoff=1e-4,
        n_max=12,
        linear=linear,
    )


def test_damped_jaynes_cummings():
    d, nu, gap = 0.8, 0.3 + 1.4j, 1.0
    result = solve(homps.Model(gap * NUMBER, [0.6, 0.8], [homps.Bath(LOWER, homps.exponentials(d, nu))]), 6, 3000)
    c = np.array([expm(t * np.array([[-1j * gap, -d], [1, -nu]]))[0, 0] for t in result.times])
    assert_agrees(result.rho[:, 1, 1], result.rho_error[:, 1, 1], 0.64 * abs(c) ** 2, 0.006)
    assert_agrees(result.rho[:, 1, 0], result.rho_error[:, 1, 0], 0.48 * c, 0.008)


def test_damped_oscillator_at_finite_temperature():
    """The Heisenberg equations are linear, so 1500 discrete bath modes can be solved exactly."""
    spectrum, temperature, a = homps.ohmic(0.4, 1.5), 0.8, np.diag(np.sqrt(np.arange(1, 10)), 1)
    model = homps.Model(
        1.2 * a.T @ a,
        np.eye(10)[0] + np.eye(10)[1],
        [homps.Bath(a, spectrum, temperature)],
        observables={"n": a.T @ a, "a": a},
    )
    result = solve(model, 5, 2000, 11, method="hops", modes=3, depth=3, dt=0.05, tolerance=0.05)
    w = (np.arange(1500) + 0.5) * 0.01
    h = np.diag(np.r_[1.2, w])
    h[0, 1:] = h[1:, 0] = np.sqrt(spectrum(w) * 0.01 / np.pi)
    energies, vectors = np.linalg.eigh(h)
    u = (np.exp(-1j * np.outer(result.times, energies)) * vectors[0]) @ vectors.T
    assert_agrees(result.mean["n"], result.error["n"], abs(u) ** 2 @ np.r_[0.5, 1 / np.expm1(w / temperature)], 0.012)
    assert_agrees(result.mean["a"], result.error["a"], u[:, 0] / 2, 0.02)


def bloch(result, part="mean"):
    return np.column_stack([getattr(result, part)[name] for name in ("sx", "sy", "sz")])


@pytest.mark.parametrize("noise", ["standard", "minimal", "thermal"])
def test_each_noise_scheme_gives_the_hot_heom_curve(noise):
    result = solve(
        homps.spin_boson(1, 1, HOT, 2),
        5,
        2500,
        51,
        noise=noise,
        method="hops",
        dt=0.05,
        **{
            "standard": {"modes": 1, "depth": 25},
            "minimal": {"modes": 1, "depth": 6},
            "thermal": {"modes": 3, "depth": 5},
        }[noise],
    )
    assert_agrees(bloch(result), bloch(result, "error"), table("sbm_hot")[:51, 1:], 0.015)


def test_cold_spin_boson():
    result = solve(
        homps.spin_boson(1, 1, homps.debye(0.5, 5), 0.02), 5, 1000, 51, dt=0.05, modes=3, cutoff=1e-4, n_max=9
    )
    assert_agrees(bloch(result), bloch(result, "error"), table("sbm_cold")[:51, 1:], 0.02)


@pytest.mark.parametrize("series", ["pade", "matsubara"])
def test_a_series_in_place_of_the_fit(series):
    result = solve(
        homps.spin_boson(1, 1, HOT, 2), 5, 2500, 51, decomposition=series, method="hops", modes=2, depth=5, dt=0.05
    )
    assert_agrees(bloch(result), bloch(result, "error"), table("sbm_hot")[:51, 1:], 0.015)
    assert result.decompositions[0].nu[0] == 0.25  # the Drude pole itself, which no fit hits exactly


def test_driven_spin_with_automatic_settings():
    model = homps.Model(
        (SZ + SY) / 2,
        [1, 1j],
        [homps.Bath(SZ, homps.debye(0.3, 1), 0.5)],
        drives=[homps.Drive(SX, lambda t: np.cos(1.5 * t))],
        observables={"sx": SX, "sy": SY, "sz": SZ},
    )
    result = solve(model, 5, 1200, 51)
    assert_agrees(bloch(result), bloch(result, "error"), table("sbm_driven")[:51, 1:], 0.02)


@pytest.mark.parametrize(
    ("name", "model"),
    [
        ("chain5_debye", homps.chain(5, HOT, 2)),
        ("chain5_debye_dipole", homps.chain(5, HOT, 2, coupling="dipole", start=0)),
        ("chain4_debye_two_excitons", homps.chain(4, HOT, 2, start=[0, 1])),
        ("chain3_two_peak", homps.chain(3, TWO_PEAK, start=0)),
    ],
)
def test_chains_against_heom(name, model):
    result = solve(model, 4, 300, 41, dt=0.1, modes=1, n_max=6, cutoff=1e-3)
    assert_agrees(populations(result), populations(result, "error"), table(name)[:41, 1:], 0.02)


def test_static_disorder_gives_gaussian_decay():
    model = homps.chain(2, None, hopping=0, state=[1, 1], disorder=[0.3, 0.4], coherences=[(0, 1)])
    result = solve(model, 5, 3000, dt=0.25, cutoff=1e-6, n_max=1)
    assert_agrees(result.mean["c0_1"], result.error["c0_1"], np.exp(-((0.5 * result.times) ** 2) / 2) / 2, 0.01)


@pytest.mark.parametrize("method", ["mps", "hops"])
def test_mixed_initial_state(method):
    rho, h = np.array([[0.7, 0.2j], [-0.2j, 0.3]]), SX + 0.4 * SY
    result = solve(homps.Model(h, rho), 2, 3000, method=method)
    exact = [expm(-1j * h * t) @ rho @ expm(1j * h * t) for t in result.times]
    assert_agrees(result.rho, result.rho_error, exact, 0.01)


@pytest.mark.parametrize(
    "pulse", [lambda t: 30.0 * (1.03 < t < 1.07), lambda t: np.exp(-((t - 2) ** 2)) * np.sin(9 * t + 1) ** 2]
)
def test_any_drive_turns_the_spin_by_its_area(pulse):
    result = solve(homps.Model(0 * SZ, [1, 0], drives=[homps.Drive(SX, pulse)], observables={"sz": SZ}), 4, 1, 5)
    areas = [quad(pulse, 0, t, points=[1.03, 1.07], limit=200)[0] for t in result.times]
    assert np.abs(result.mean["sz"] - np.cos(2 * np.array(areas))).max() < 1e-3
