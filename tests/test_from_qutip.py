"""QuTiP's objects keep their meaning, or are refused with the reason."""

from dataclasses import replace

import numpy as np
import pytest
from helpers import HOT, solve

import homps
from homps import SIGMA_MINUS, SZ

qutip = pytest.importorskip("qutip")
Environment = qutip.BosonicEnvironment
DRUDE = qutip.DrudeLorentzEnvironment(T=2, lam=0.25, gamma=0.25)


def test_an_environment_brings_its_convention_and_temperature():
    fixed = {"method": "hops", "depth": 5, "dt": 0.1, "modes": 1}
    theirs, ours = (solve(homps.spin_boson(1, 1, *bath), 2, 3, **fixed) for bath in ([DRUDE], [HOT, 2]))
    assert np.abs(theirs.mean["sz"] - ours.mean["sz"]).max() < 1e-4
    assert [bath.temperature for bath in homps.chain(2, DRUDE).baths] == [2, 2]
    with pytest.raises(ValueError, match="environment has T = 2"):
        homps.Bath(SZ, DRUDE, 0)

    times = np.array([0.5, 1, 3])
    for environment in (qutip.OhmicEnvironment(0.7, 0.3, 2, 1.5), DRUDE.approximate("pade", Nk=2)):
        bath = homps.Bath(SZ, environment)
        exact = environment.correlation_function(times)
        assert np.abs(bath.spectrum.correlation(times, bath.temperature, 0.005) - exact).max() < 1e-3


def test_warm_exponents_are_refused_for_a_non_hermitian_l_and_the_way_out_works():
    warm = qutip.DrudeLorentzEnvironment(T=1, lam=0.05, gamma=1)
    pade = warm.approximate("pade", Nk=2)
    unknown = qutip.ExponentialBosonicEnvironment(exponents=pade.exponents)
    for attempt in (
        lambda: homps.Bath(SIGMA_MINUS, pade),
        lambda: homps.Bath(SIGMA_MINUS, unknown),
        lambda: replace(homps.Bath(SZ, pade), operator=SIGMA_MINUS),
    ):
        with pytest.raises(ValueError, match="not Hermitian.*before approximate"):
            attempt()
    model = homps.Model(SZ / 2, [0, 1], [homps.Bath(SIGMA_MINUS, warm)])
    result = solve(model, 30, 200, 4, method="hops", modes=3, depth=2, dt=0.1, tolerance=0.05)
    assert result.rho[-1, 0, 0].real == pytest.approx(1 / (1 + np.e), abs=0.07)


def test_a_density_ends_at_wmax():
    bath = homps.Bath(SZ, Environment.from_spectral_density(lambda w: 0.3 * w * np.exp(-w), wMax=2, T=1))
    assert bath.spectrum.reorganization == pytest.approx(0.3 / np.pi * (1 - np.exp(-2)), rel=1e-6)


def test_a_table_ends_with_its_last_point():
    omega = np.linspace(0.01, 6, 60)
    bath = homps.Bath(SZ, Environment.from_spectral_density(0.3 * omega * np.exp(-omega), omega, T=1))
    assert bath.spectrum.reorganization == pytest.approx(0.3 / np.pi * (1 - np.exp(-6)), rel=1e-3)


@pytest.mark.parametrize("tabulated", [False, True])
def test_a_power_spectrum_needs_detailed_balance(tabulated):
    def environment(power, temperature):
        omega = np.linspace(-30, 30, 2000)
        given = (power(omega), omega) if tabulated else (power, None, 30)
        return Environment.from_power_spectrum(*given, T=temperature)

    true = qutip.OhmicEnvironment(0.7, 0.3, 2, 1).power_spectrum
    assert homps.Bath(SZ, environment(true, 0.7)).spectrum.reorganization == pytest.approx(0.6 / np.pi, rel=1e-3)
    for wrong in (environment(true, 1.0), environment(lambda w: np.exp(-(w**2)), 0.7)):
        with pytest.raises(ValueError, match="detailed balance"):
            homps.Bath(SZ, wrong)


def test_swapped_tensor_factors_are_refused():
    right, swapped = qutip.sigmaz() & qutip.num(3), qutip.num(3) & qutip.sigmaz()
    state = qutip.basis([2, 3], [0, 1])
    model = homps.Model(right, state, observables={"o": right})
    assert solve(model, 1, 1, method="hops").mean["o"] == pytest.approx(1)
    for attempt in (
        lambda: homps.Model(swapped, state),
        lambda: homps.Model(right, state.full(), [homps.Bath(swapped, HOT)]),
        lambda: replace(model, observables={"o": swapped}),
        lambda: replace(model, decays=[homps.Decay(swapped, 1)]),
        lambda: homps.correlation(model, right, swapped, 1),
        lambda: homps.Model(homps.on_site(0, np.eye(3)), state, dims=(3, 2)),
    ):
        with pytest.raises(ValueError, match=r"Qobj with dims \[\d, \d\]"):
            attempt()
    with pytest.raises(ValueError, match="superoperator"):
        homps.Model(qutip.spre(qutip.sigmaz()), [1, 0, 0, 0])


def test_an_environment_from_its_correlation_function():
    times = np.linspace(0, 30, 601)
    alpha = 0.4 * np.exp(-(0.5 + 1j) * times) + 0.2 * np.exp(-(1 + 2j) * times)
    bath = homps.Bath(SZ, Environment.from_correlation_function(alpha, times))
    assert np.abs(bath.spectrum.correlation(times[:60], bath.temperature, 0.005) - alpha[:60]).max() < 1e-3


@pytest.mark.parametrize(
    "hamiltonian",
    [
        lambda: [0.2 * qutip.sigmax(), [qutip.sigmax(), lambda t: t]],
        lambda: [0.2 * homps.SX, [homps.SX, lambda t, args: t]],
        lambda: qutip.QobjEvo([0.2 * qutip.sigmax(), [qutip.sigmax(), lambda t, a: a * t]], args={"a": 1}),
    ],
)
def test_a_hamiltonian_that_changes_in_time(hamiltonian):
    """H = (0.2 + t) σx turns the spin by 0.4 t + t²."""
    result = solve(homps.Model(hamiltonian(), [1, 0], observables={"sz": SZ}), 2, 1, method="hops")
    assert np.abs(result.mean["sz"] - np.cos(0.4 * result.times + result.times**2)).max() < 1e-3
