"""Two-time functions and spectra, against closed forms and HEOM."""

import numpy as np
import pytest
from helpers import assert_agrees, lindblad, lineshape, table
from scipy.integrate import simpson

import homps
from homps import LOWER, NUMBER, RAISE, SX, SZ, Settings, on_site, units

VIBRONIC = homps.brownian(1.5, 2, 0.4) + homps.debye(0.4, 1)
TRIMER = np.array([[5.4, -0.6, 0.1], [-0.6, 5.0, -0.5], [0.1, -0.5, 4.7]])
DIPOLES = np.array([[1.0, 0, 0], [0.6, 0.8, 0], [0.3, 0.4, 0.7]])
AGGREGATE = homps.chain(3, homps.debye(0.8, 1), 1, coupling=TRIMER, start=0)
pytestmark = pytest.mark.filterwarnings("ignore:C\\(t\\) has not died away", "ignore:the state is still relaxing")


def heom(name):
    return table(name)[:, 1:] @ [1, 1j]


@pytest.mark.parametrize(("temperature", "method"), [(0, "mps"), (0.8, "hops")])
def test_a_monomers_absorption_is_the_closed_form(temperature, method):
    model = homps.chain(1, VIBRONIC, temperature, energies=30)
    result = homps.absorption(model, 6, [2], points=13, broadening=1, settings=Settings(method=method), progress=False)
    g = np.array([lineshape(VIBRONIC, temperature, t) for t in result.times])
    assert np.abs(result.correlation / 4 - np.exp(-(30j + 1) * result.times - g)).max() < 1e-3
    assert result.correlation[0] == pytest.approx(4) and result.trajectories == 1 and not result.error.any()


def test_the_vibronic_progression_has_poisson_weights():
    model = homps.chain(1, homps.undamped(1.5 * 2**2, 2), energies=10)  # the Huang-Rhys factor is 1.5
    result = homps.absorption(model, 40, points=5, broadening=0.25, progress=False)
    n = np.arange(30)
    weights = np.exp(-1.5) * np.cumprod(np.r_[1, 1.5 / n[1:]])
    exact = 0.25 / np.pi / ((result.omega[:, None] - (7 + 2 * n)) ** 2 + 0.25**2) @ weights
    assert np.abs(result.intensity - exact).max() < 1e-3
    assert len(result.times) == 5  # which alone would fold the spectrum many times


def test_relaxed_fluorescence_is_the_mirror_image():
    spectrum = homps.brownian(0.5, 1.5, 1.5)
    model, options = homps.chain(1, spectrum, 0.5, energies=20), {"points": 21, "progress": False}
    emitted = homps.fluorescence(
        model, 4, wait=8.3, trajectories=1500, settings=Settings(method="hops", dt=0.1, modes=3, depth=5), **options
    )
    g = np.array([lineshape(spectrum, 0.5, t) for t in emitted.times])
    assert_agrees(emitted.correlation, emitted.error, np.exp(-1j * (20 - 2 * 0.5) * emitted.times - g.conj()), 0.03)
    assert not any("relaxing" in message for message in emitted.warnings)
    early = homps.fluorescence(model, 4, wait=0.5, trajectories=50, settings=emitted.settings, **options)
    assert any("still relaxing" in message for message in early.warnings)


def test_fluorescence_warns_of_an_exciton_that_is_still_moving():
    result = homps.fluorescence(homps.chain(2, None, start=0), 3, wait=1, progress=False)
    assert any("still relaxing" in message for message in result.warnings)


@pytest.mark.parametrize("spectrum", [homps.absorption, homps.fluorescence])
def test_a_bare_molecule_peaks_at_its_energy_at_no_cost(spectrum):
    low, high = (
        spectrum(homps.chain(1, None, energies=e * units.cm), 1000, broadening=30 * units.cm, progress=False)
        for e in (0, 12000)
    )
    assert high.omega[high.intensity.argmax()] / units.cm == pytest.approx(12000, abs=1e-6)
    assert simpson(high.intensity, x=high.omega) == pytest.approx(1, abs=1e-3)
    assert (high.settings, high.warnings) == (low.settings, [])


def test_a_function_that_has_not_died_away_is_left_alone_and_the_offer_works():
    model = homps.chain(2, None)
    with pytest.warns(homps.AccuracyWarning, match="has not died away.*broadening=") as caught:
        result = homps.absorption(model, 10, progress=False)
    assert np.abs(result.correlation - 2 * np.exp(-1j * result.times)).max() < 1e-3
    offer = float(str(caught[0].message).split("=")[-1])
    assert homps.absorption(model, 10, broadening=offer, progress=False).warnings == []
    wavenumbers = float(str(caught[0].message).split("(")[-1].split(" * units.cm")[0])
    assert wavenumbers * homps.units.cm == pytest.approx(offer, rel=0.05)
    assert float(str(result).split(" cm^-1")[0].split()[-1]) == pytest.approx(5309, rel=0.02)  # 1 rad/fs


@pytest.mark.parametrize("method", ["mps", "hops"])
def test_an_aggregates_absorption_against_heom(method):
    settings = Settings(method=method, modes=2, dt=0.05)
    result = homps.absorption(AGGREGATE, 5, DIPOLES, points=51, settings=settings, progress=False)
    assert np.abs(result.correlation - heom("trimer_absorption")[:51]).max() < 0.005
    assert result.correlation[0] == pytest.approx(np.sum(DIPOLES**2))


def fluorescence(**options):
    return homps.fluorescence(AGGREGATE, 3, DIPOLES, wait=6, points=31, progress=False, **options)


def correlation(**options):
    a, b = on_site(1, RAISE) * on_site(0, LOWER), on_site(0, NUMBER)
    return homps.correlation(AGGREGATE, a, b, 3, wait=1.3, points=31, progress=False, **options)


@pytest.mark.parametrize(("function", "most_error"), [(fluorescence, 0.03), (correlation, 0.01)])
def test_an_aggregates_sampled_functions_against_heom_and_on_both_engines(function, most_error):
    result = function(trajectories=2000, settings=Settings(method="hops", dt=0.1, modes=1, depth=3))
    assert_agrees(result.correlation, result.error, heom(f"trimer_{function.__name__}")[:31], most_error)
    mps = function(trajectories=1, settings=Settings(dt=0.02, modes=1, n_max=6, cutoff=1e-5))
    direct = function(trajectories=1, settings=Settings(dt=0.02, modes=1, method="hops", depth=7))
    assert np.abs(mps.correlation - direct.correlation).max() < 3e-3


def test_with_decay_alone_the_regression_theorem_holds():
    h, jump = SZ + 0.7 * SX, 0.6**0.5 * homps.SIGMA_MINUS
    model = homps.Model(h, [1, 0], decays=[homps.Decay(jump, 1)])
    result = homps.correlation(
        model, SX, SZ + SX, 3, 0.77, trajectories=3000, settings=Settings(method="hops", dt=0.03), progress=False
    )
    waited = lindblad(h, [jump], np.diag([1, 0]), [0.77])[0]
    exact = np.einsum("ij,tji->t", SX, lindblad(h, [jump], (SZ + SX) @ waited, result.times))
    assert_agrees(result.correlation, result.error, exact, 0.025)


def test_static_disorder_gives_a_gaussian_line_and_shards_of_it_merge(tmp_path):
    model = homps.chain(1, None, energies=3, disorder=0.5)
    for i in range(2):
        options = {"shard": (i, 2), "checkpoint": tmp_path / f"{i}.npz", "progress": False}
        homps.absorption(model, 10, trajectories=2000, settings=Settings(method="hops"), **options)
    result = homps.merge(tmp_path.glob("*.npz"))
    exact = np.exp(-2 * (result.omega - 3) ** 2) / (0.5 * np.pi) ** 0.5
    assert_agrees(result.intensity, result.intensity_error, exact, 0.04)
    assert homps.check(model, result).tighten is None

    result.to_csv(tmp_path / "a.csv", unit=0.5)
    omega, intensity, _ = np.loadtxt(tmp_path / "a.csv", delimiter=",", skiprows=1).T
    assert np.array([omega / 2, 2 * intensity]) == pytest.approx(np.array([result.omega, result.intensity]))
    assert np.isin(result.plot().axes[0].lines[0].get_ydata(), result.intensity).all()


@pytest.mark.parametrize("method", ["mps", "hops"])
def test_dichroism_is_the_sum_over_exciton_states(method):
    r = np.array([[0, 0, 0], [0.3, 0, 1], [1, 0.5, 2]])
    model = homps.chain(3, None, coupling=TRIMER, positions=r)
    result = homps.absorption(model, 3, DIPOLES, axis=[0, 0, 2], settings=Settings(method=method), progress=False)
    energies, states = np.linalg.eigh(TRIMER)
    electric, magnetic = states.T @ DIPOLES, states.T @ np.cross(r, DIPOLES)
    waves = np.exp(-1j * np.outer(result.times, energies))
    circular = 2 * np.sum(electric * magnetic, axis=1)
    linear = electric[:, 2] ** 2 - np.sum(electric[:, :2] ** 2, axis=1) / 2
    assert np.abs(result.circular_dichroism.correlation - waves @ circular).max() < 1e-3
    assert np.abs(result.linear_dichroism.correlation - waves @ linear).max() < 1e-3


def test_fluorescence_warns_of_a_symmetric_state_that_is_still_relaxing():
    model = homps.chain(2, homps.debye(0.3, 1), 0.5, state=[0.5**0.5] * 2)
    settings = Settings(method="hops", dt=0.1, modes=2, depth=3)
    for wait, relaxing in ((5, True), (80, False)):
        result = homps.fluorescence(model, 10, wait=wait, trajectories=200, settings=settings, progress=False)
        assert any("still relaxing" in message for message in result.warnings) == relaxing


def test_the_plot_of_a_noisy_spectrum_shows_its_band():
    model = homps.chain(1, None, energies=50, disorder=0.5)
    result = homps.absorption(
        model, 20, trajectories=3, broadening=0.2, settings=Settings(method="hops"), progress=False
    )
    low, high = result.plot().axes[0].get_xlim()
    assert 40 < low < result.omega[result.intensity.argmax()] < high < 60


@pytest.mark.parametrize("method", ["mps", "hops"])
@pytest.mark.parametrize("order", [[0, 1, 2, 3], [2, 3, 0, 1]])
def test_a_matrix_with_an_optical_block_needs_no_short_steps(method, order):
    """The trimer as one site, with its ground state anywhere, and a dipole that both raises and lowers."""
    h, mu = np.pad(TRIMER + 500 * np.eye(3), (1, 0)), np.zeros((4, 4))
    mu[0, 1:] = mu[1:, 0] = DIPOLES[:, 0]
    h, mu, ket = h[np.ix_(order, order)], mu[np.ix_(order, order)], np.eye(4)[:, order]
    model = homps.Model(h, ket[0], [homps.Bath(np.diag(ket[j]), homps.debye(0.8, 1), 1) for j in (1, 2, 3)])
    options = {"points": 11, "settings": Settings(method=method, modes=2), "progress": False}
    result, chain = (
        homps.correlation(model, mu, mu, 2, 0.3, **options),
        homps.absorption(AGGREGATE, 2, mu[order.index(0)] @ ket[1:].T, **options),
    )
    assert np.abs(result.correlation - np.exp(-500j * result.times) * chain.correlation).max() < 5e-3
    assert result.settings.dt > 0.005 and abs(result.omega[result.intensity.argmax()] - 505) < 2
