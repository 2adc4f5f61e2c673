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


CM = homps.units.cm
VIBRONIC = np.array([0.05 * (1400 * CM) ** 2, (150 * CM) ** 2]), np.array([1e-3 + 1400j * CM, 1 / 300])


def vibronic(t):
    return np.exp(-np.multiply.outer(t, VIBRONIC[1])) @ VIBRONIC[0]


def tabulated(times):
    return Environment.from_correlation_function(vibronic(np.abs(times)).round(10), times)


@pytest.mark.parametrize(
    "environment",
    [
        lambda: tabulated(np.arange(20_001.0)),
        lambda: tabulated(np.arange(-3000.0, 3001, 5)),
        lambda: tabulated(np.r_[0:50:0.5, 50:5000:1]),
        lambda: Environment.from_correlation_function(vibronic, tMax=20_000),
    ],
)
def test_a_correlation_function_keeps_its_sharp_mode_and_its_two_terms(environment):
    d, nu = np.transpose(sorted(homps.Bath(SZ, environment()).spectrum.terms, key=lambda term: -term[1].imag))
    assert d == pytest.approx(VIBRONIC[0], rel=1e-3) and nu == pytest.approx(VIBRONIC[1], rel=1e-3)


def test_the_correlation_function_of_an_ohmic_bath():
    """At T = 0, g(t) = (η/π) [ln(1 + iω_c t) − iω_c t]."""
    times = np.linspace(0, 15, 1000)
    environment = Environment.from_correlation_function(0.3 * 4 / np.pi / (1 + 2j * times) ** 2, times)
    result = homps.absorption(homps.chain(1, environment), 10, settings=homps.Settings(method="hops"), progress=False)
    g = 0.3 / np.pi * (np.log(1 + 2j * result.times) - 2j * result.times)
    assert np.abs(result.correlation - np.exp(-g)).max() < 0.003


def test_a_noisy_correlation_function_is_refused():
    times = np.linspace(0, 15, 300)
    noisy = np.exp(-times) + np.random.default_rng(0).normal(0, 0.01, 300)
    with pytest.raises(ValueError, match="remove its noise"):
        homps.Bath(SZ, Environment.from_correlation_function(noisy, times))


def test_exponents_that_cancel_are_dropped_and_a_run_that_kept_them_resumes(tmp_path):
    d, nu = np.array([0.4, 0.2]), np.array([0.5 + 1j, 1 + 2j])
    both = [*nu, *nu.conj()]
    apart = qutip.ExponentialBosonicEnvironment([*d / 2, *d / 2], both, [*d / 2j, *-d / 2j], both, combine=False)
    assert np.allclose(homps.Bath(SZ, apart).spectrum.terms, np.c_[d, nu])

    eight = homps.exponentials(*np.transpose([(term.coefficient, term.exponent) for term in apart.exponents]))
    how = {"settings": homps.Settings(method="hops", dt=0.1, depth=2), "checkpoint": tmp_path / "r.npz"}
    homps.solve(homps.spin_boson(1, 1, eight), 1, 2, progress=False, **how)
    assert homps.solve(homps.spin_boson(1, 1, apart), 1, 4, resume=True, progress=False, **how).trajectories == 4
    with pytest.raises(ValueError, match="differs.*spectra"):
        homps.solve(homps.spin_boson(1, 1, homps.Bath(SZ, apart).spectrum * 1.01), 1, resume=True, **how)


def test_a_bare_operator_with_its_coefficient():
    result = solve(homps.Model([qutip.sigmax(), lambda t: t], [1, 0], observables={"sz": SZ}), 2, 1, method="hops")
    assert np.abs(result.mean["sz"] - np.cos(result.times**2)).max() < 1e-3


@pytest.mark.parametrize(
    "hamiltonian",
    [
        lambda: [0.2 * qutip.sigmax(), [qutip.sigmax(), lambda t: t]],
        lambda: [0.2 * homps.SX, [homps.SX, lambda t, args: t]],
        lambda: qutip.QobjEvo([0.2 * qutip.sigmax(), [qutip.sigmax(), lambda t, a: a * t]], args={"a": 1}),
        lambda: [0.2 * qutip.sigmax(), qutip.QobjEvo([qutip.sigmax(), lambda t, a: a * t], args={"a": 1})],
    ],
)
def test_a_hamiltonian_that_changes_in_time(hamiltonian):
    """H = (0.2 + t) σx turns the spin by 0.4 t + t²."""
    result = solve(homps.Model(hamiltonian(), [1, 0], observables={"sz": SZ}), 2, 1, method="hops")
    assert np.abs(result.mean["sz"] - np.cos(0.4 * result.times + result.times**2)).max() < 1e-3


def test_a_coefficient_that_lacks_an_argument_is_refused_by_name():
    with pytest.raises(ValueError, match="also needs w.*args="):
        homps.Model([qutip.sigmaz(), [qutip.sigmax(), lambda t, w: np.cos(w * t)]], [1, 0])


def test_a_qutip_that_is_too_old_is_named(monkeypatch):
    monkeypatch.setattr(qutip, "__version__", "5.0.4")
    with pytest.raises(ValueError, match="5.0.4 is too old.*needs 5.3"):
        homps.heom(homps.spin_boson(1, 1, HOT, 2), 1)


def test_a_run_beyond_the_end_of_a_correlation_function_warns_unless_that_has_died_away():
    times = np.linspace(0, 3, 300)
    ohmic, short = (
        Environment.from_correlation_function(a, times) for a in (0.4 / (1 + 2j * times) ** 2, np.exp(-5 * times))
    )
    with pytest.warns(homps.AccuracyWarning, match="given up to t = 3.*longer table"):
        homps.propagator(homps.chain(1, ohmic), 60, 2, homps.Settings(method="hops", dt=0.1, depth=1))
    result = homps.absorption(homps.chain(1, short), 60, settings=homps.Settings(method="hops"), progress=False)
    g = (np.exp(-5 * result.times) - 1 + 5 * result.times) / 25
    assert result.warnings == [] and np.abs(result.correlation - np.exp(-g)).max() < 0.003
