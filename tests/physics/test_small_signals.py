"""Rare events and small signals, which an error bar or an absolute tolerance can miss."""

from dataclasses import replace

import numpy as np
import pytest
from helpers import HOT, TWO_PEAK, assert_agrees, solve
from scipy import special
from scipy.integrate import solve_ivp
from scipy.linalg import expm

import homps
from homps import NUMBER, SX, SZ, Settings

DIRECT = Settings(method="hops")


def test_a_mixed_state_adds_no_sampling_error():
    result = homps.solve(homps.Model(SZ, np.diag([0.01, 0.99])), 1, target_error=0.002, progress=False)
    assert np.abs(result.rho - np.diag([0.01, 0.99])).max() < 1e-12 and result.trajectories == 2

    dephased = homps.Model(SZ, np.diag([0.01, 0.99]), [homps.Bath(SZ, HOT, 2)])
    result = solve(dephased, 1, 100, method="hops")
    assert np.abs(result.rho - np.diag([0.01, 0.99])).max() < 1e-12 and result.trajectories == 100
    assert result.first(100)["rho[0,0]"] == pytest.approx(0.01)


def test_a_mixture_is_the_weighted_sum_of_its_components_with_their_errors():
    def run(state, count):
        model = homps.Model(0.3 * SX, state, [homps.Bath(NUMBER, TWO_PEAK)], observables={"sz": SZ})
        return solve(model, 1.5, count, 4, method="hops", dt=0.1, depth=4, seed=count)

    mixed, up, down = run(np.diag([0.2, 0.8]), 10000), run([1, 0], 2000), run([0, 1], 8000)
    expected = np.hypot(0.2 * up.error["sz"], 0.8 * down.error["sz"])
    assert mixed.error["sz"][1:] == pytest.approx(expected[1:], rel=0.25)
    assert_agrees(mixed.mean["sz"], 2**0.5 * expected, 0.2 * up.mean["sz"] + 0.8 * down.mean["sz"], 0.004)


def test_a_target_waits_for_the_tails_of_a_slow_decay():
    """Pumping leads back, so the decays keep their noise. With 50 trajectories, 1.3% of the seeds miss by 3 errors."""
    decays = [homps.Decay(homps.LOWER, 0.008), homps.Decay(homps.RAISE, 1e-9)]
    model = homps.Model(0 * NUMBER, [0, 1], decays=decays, observables={"n": NUMBER})
    options = {"points": 2, "settings": replace(DIRECT, dt=0.5, depth=1), "workers": 1, "progress": False}
    runs = [homps.solve(model, 1, target_error=0.005, seed=seed, **options) for seed in range(40)]
    misses = [abs(run.mean["n"][1] - np.exp(-0.008)) / run.error["n"][1] for run in runs]
    assert np.median([run.trajectories for run in runs]) > 150 and np.sqrt(np.mean(np.square(misses))) < 1.3


def test_a_small_target_tightens_the_tolerance_unless_that_is_stated():
    model = homps.chain(2, homps.debye(1, 0.5), 1, coupling=[[0, 0.05], [0.05, 4]], start=0)
    result = homps.solve(model, 2, points=5, target_error=3e-5, settings=DIRECT, progress=False)
    assert result.settings.tolerance == 3e-5
    heom = [0.000e00, 4.287e-04, 6.276e-04, 4.761e-04, 4.659e-04]
    assert_agrees(1e3 * result.mean["p1"], 1e3 * result.error["p1"], 1e3 * np.array(heom), 0.03)
    stated = homps.solve(model, 1, 60, target_error=1e-3, settings=replace(DIRECT, tolerance=0.005), progress=False)
    assert stated.settings.tolerance == 0.005


@pytest.mark.filterwarnings("ignore:C\\(t\\) has not died away", "ignore:the state is still relaxing")
def test_a_faint_fluorescence_is_judged_by_its_own_size():
    def emitted(decay):
        model = homps.chain(1, homps.debye(0.5, 1), 1, start=0, decay=decay)
        return homps.fluorescence(model, 4, wait=14, points=9, trajectories=500, settings=DIRECT, progress=False)

    faint, bright = emitted(0.5), emitted(0)
    assert faint.correlation[0] == pytest.approx(np.exp(-7), rel=1e-6)
    undamped = faint.correlation * np.exp(7 + 0.25 * faint.times)
    assert np.abs(undamped - bright.correlation).max() < 0.02  # on the same noise


def test_a_small_observable_is_judged_by_its_norm():
    model = homps.spin_boson(0.4, 0.8, homps.exponentials(0.6, 0.3 + 0.8j))
    large, small = (solve(replace(model, observables={"o": f * SZ}), 5, 50, method="hops") for f in (1, 1e-6))
    assert np.abs(1e6 * small.mean["o"] - large.mean["o"]).max() < 1e-9


@pytest.mark.parametrize("weights", [[0.3, 0.7], [0.1, 0.2, 0.3, 0.4]])
def test_where_a_trajectory_starts_does_not_depend_on_how_many_there_are(weights):
    levels = np.diag(np.arange(len(weights)))
    model = homps.Model(0 * levels, np.diag(weights), [homps.Bath(levels, HOT, 2)], observables={"n": levels})
    how = {"points": 2, "settings": replace(DIRECT, dt=0.5, modes=1, depth=2), "progress": False}
    starts = homps.sample(model, 1, 12, **how).values["n"][:, 0]
    for count in (1, 2, 3, 5):
        assert np.array_equal(homps.sample(model, 1, count, **how).values["n"][:, 0], starts[:count])
        result = homps.solve(model, 1, count, **how)
        assert result.trajectory(0)["n"][0] == starts[0] and result.trajectories == max(count, len(weights))
        assert result.mean["n"] == pytest.approx(np.dot(weights, levels.diagonal()))
        assert np.isfinite(result.error["n"]).all()


def test_a_weak_resonant_tone_is_not_lost_in_a_long_step():
    h, operator = np.diag([0, 0, 60.0]), np.array([[0, 1, 0.008], [1, 0, 0], [0.008, 0, 0]])

    def f(t):
        return 1 + 0.4 * np.cos(61 * t)

    def change(t, u):
        return (-1j * (h + f(t) * operator) @ u.reshape(3, 3)).ravel()

    period = solve_ivp(change, (0, 2 * np.pi / 61), np.eye(3).ravel() + 0j, rtol=1e-10, atol=1e-12).y[:, -1]
    exact = np.abs(np.linalg.matrix_power(period.reshape(3, 3), 2000)[:, 0]) ** 2
    model = homps.Model(h, [1, 0, 0], drives=[homps.Drive(operator, f)])
    result = homps.solve(model, 2000 * 2 * np.pi / 61, points=2, settings=Settings(method="auto"), progress=False)
    assert exact[2] > 0.02 and np.abs(result.rho[-1].diagonal() - exact).max() < 0.002


def test_a_fast_tone_with_little_of_the_power_still_shifts_the_levels():
    """Far off resonance, A cos ωt σx scales σz by the Bessel function J₀(2A/ω)."""
    model = homps.Model(SZ, [1, 0], drives=[homps.Drive(SX, lambda t: 3 + np.cos(50 * t))], observables={"sz": SZ})
    result = homps.solve(model, 50 * np.pi, points=2, settings=DIRECT, progress=False)
    psi = expm(-50j * np.pi * (special.j0(2 / 50) * SZ + 3 * SX))[:, 0]
    assert abs(result.mean["sz"][-1] - np.vdot(psi, SZ @ psi)) < 0.005
