import numpy as np
import pytest
from helpers import lineshape, solve
from scipy.integrate import quad
from scipy.special import gamma

import fitting
import homps


@pytest.mark.parametrize(
    ("spectrum", "expected"),
    [
        (homps.debye(0.7, 3), 0.35),
        (homps.brownian(0.4, 2, 4), 0.4),
        (homps.brownian(0.4, 2, 1e-4), 0.4),
        (homps.lorentzian(0.5, 2, 0.3), 0.5 * 2 / 4.09),
        (homps.ohmic(0.3, 2, 0.5) + homps.ohmic(0.3, 2, 3), 0.6 * (gamma(0.5) + gamma(3)) / np.pi),
        (homps.undamped(0.6, 3) + homps.exponentials(0.5, 0.3 + 2j), 0.2 + 0.5 * 2 / 4.09),
        (homps.from_function(lambda w: w if w < 2 else 0.0, features=[2]), 2 / np.pi),
        (homps.from_table([2, 1], [0, 1]), 2 * np.log(2) / np.pi),
    ],
)
def test_reorganization_energy(spectrum, expected):
    assert spectrum.reorganization == pytest.approx(expected, rel=1e-6)


HARD = {
    "cold Debye": (homps.debye(0.5, 5), 0.02, 7),
    "critical damping": (homps.brownian(0.3, 1, 2), 0.5, 6),
    "sub-Ohmic": (homps.ohmic(0.3, 2, 0.5), 0.5, 7),
    "two decades": (homps.lorentzian(0.01, 0.3, 0.02) + homps.lorentzian(30, 30, 1), 0, 7),
    "band edge": (homps.from_function(lambda w: 0.2 * np.sqrt(np.clip((w - 1) * (3 - w), 0, None))), 0, 6),
    "echo": (homps.from_function(lambda w: 0.1 * w * np.exp(-w / 2) * (1 + np.cos(6 * w))), 0, 14),
}


@pytest.mark.parametrize("name", HARD)
def test_fit_meets_its_tolerance_with_few_moderate_modes(name):
    spectrum, temperature, most = HARD[name]
    fit = fitting.fit(spectrum, temperature, 10, tolerance=3e-3)
    times = np.array([0.3, 1, 2.5, 6.5, 10])
    exact = np.array([lineshape(spectrum, temperature, t) for t in times])
    found = fit.delta * times + (np.exp(-np.outer(times, fit.nu)) - 1 + np.outer(times, fit.nu)) @ (fit.d / fit.nu**2)
    assert np.abs(found - exact).max() <= fit.time_error + 1e-4 <= 3.1e-3
    assert len(fit.d) <= most
    assert np.all(fit.nu.real > 0)
    assert np.abs(fit.d).sum() < 5 * abs(fit.d.sum())


def test_zero_needs_no_modes():
    for fit in (fitting.fit(homps.debye(0, 1), 1, 10), fitting.fit_correlation(lambda t: 0 * t, 10)):
        assert (len(fit.d), fit.delta, fit.error) == (0, 0, 0)


def test_a_purely_real_function_gets_its_own_rates_back():
    fit = fitting.fit_correlation(lambda t: np.exp(-0.3 * t) * np.cos(2 * t), 10, tolerance=1e-4)
    assert np.allclose(sorted(fit.nu, key=np.imag), [0.3 - 2j, 0.3 + 2j], atol=1e-4)
    assert np.allclose(fit.d, 0.5, atol=1e-4)


def test_matsubara_terms_are_the_textbook_ones():
    eta, width, beta = 0.5, 0.25, 0.5
    series, nu = fitting.matsubara(homps.debye(eta, width), 1 / beta, 30, 3), 2 * np.pi / beta * np.array([1, 2])
    drude = eta * width / 2 * (1 / np.tan(beta * width / 2) - 1j)
    assert np.allclose(series.d, np.r_[drude, 2 * eta * width * nu / (beta * (nu**2 - width**2))])
    minimal = fitting.matsubara(homps.debye(eta, width), 1 / beta, 30, 1, scheme="minimal")
    assert minimal.d[0] == pytest.approx(-eta * width / 2 * (np.tan(beta * width / 4) + 1j))
    assert minimal.delta == pytest.approx(-minimal.d[0].real / width)


@pytest.mark.parametrize("series", [fitting.pade, fitting.matsubara])
@pytest.mark.parametrize(
    ("scheme", "factor"), [("standard", lambda w: 1 / np.tanh(w)), ("minimal", lambda w: np.tanh(w / 2))]
)
def test_series_converge_to_the_correlation_function(series, scheme, factor):
    spectrum = homps.debye(0.4, 1.3)
    few, many = (series(spectrum, 0.5, 10, modes, scheme=scheme) for modes in (2, 12))
    real = quad(lambda w: float(spectrum(w + 1e-12)) * factor(w + 1e-12) / np.pi, 0, np.inf, weight="cos", wvar=0.7)[0]
    assert many(0.7) == pytest.approx(real - 0.26j * np.exp(-1.3 * 0.7), abs=1e-5)
    assert many.error < few.error / 10


def test_a_series_refuses_a_pole_on_the_drude_rate():
    with pytest.raises(ValueError, match="pole"):
        fitting.matsubara(homps.debye(0.5, 2 * np.pi), 1, 10, 3)


def test_the_plot_shows_the_fit_on_the_function():
    figure = homps.plot_fit(fitting.fit(homps.ohmic(0.3, 2) + homps.undamped(0.1, 1), 0.5, 10, tolerance=1e-4))
    true, _, fitted, _ = (line.get_ydata() for line in figure.axes[0].lines)
    assert np.abs(true - fitted).max() < 0.02 * np.abs(true).max()


def test_a_narrow_peak_far_above_the_band_is_fitted_with_steady_modes():
    """Complex weights would fit it with fewer modes, and the MPS would then diverge."""
    spectrum = homps.from_function(lambda w: 15 * w * np.exp(-(((w - 200) / 5) ** 2)))
    model = homps.Model(0 * homps.NUMBER, [1, 1], [homps.Bath(homps.NUMBER, spectrum)])
    result = solve(model, 1, 4, 11, dt=0.002, modes=6, n_max=12, cutoff=1e-5)
    exact = np.array([lineshape(spectrum, 0, t) for t in result.times[1:]])
    assert np.abs(result.decompositions[0].lineshape(result.times[1:]) - exact).max() < 0.02
    assert result.largest_bond.max() < 4 and result.warnings == []  # coherent states, which need no more


def test_a_narrow_peak_of_a_function_is_found():
    spectrum = homps.from_function(lambda w: np.exp(-w) * w + 1e3 * np.exp(-(((w - 37.3) / 0.01) ** 2)))
    assert spectrum.reorganization == pytest.approx(1 / np.pi + 10 / np.pi**0.5 / 37.3, rel=1e-6)


def test_the_plot_can_be_shown(monkeypatch):
    monkeypatch.setenv("DISPLAY", "none")  # without a display, Matplotlib keeps quiet
    with pytest.warns(UserWarning, match="non-interactive"):  # which only a figure of pyplot gets to say
        homps.plot_fit(fitting.fit(homps.debye(0.3, 2), 1, 3)).show()
