"""One strong vibration on each molecule: in the system it is exact, and in the hierarchy it must not give a curve."""

from dataclasses import replace
from functools import reduce

import numpy as np
import pytest
from helpers import assert_agrees, lineshape, populations
from scipy import sparse
from scipy.linalg import expm
from scipy.sparse.linalg import expm_multiply

import homps
from homps import Settings

OMEGA, HOPPING = 1400 * homps.units.cm, 400 * homps.units.cm
AUTO = {"settings": Settings(method="auto"), "progress": False}
pytestmark = pytest.mark.filterwarnings("ignore:C.t. has not died away")


def holstein(n, s, t_max, points, levels, quanta=None):
    """The populations of a chain that starts on molecule 0, with these quanta in its vibrations."""
    b, one = sparse.diags_array(np.sqrt(np.arange(1, levels)), offsets=1), sparse.eye_array(levels)

    def term(electronic, j=None, vibrational=None):
        return reduce(sparse.kron, [sparse.csr_array(electronic), *(vibrational if k == j else one for k in range(n))])

    h = term(HOPPING * (np.eye(n, k=1) + np.eye(n, k=-1)))
    for j in range(n):
        h = h + OMEGA * (term(np.eye(n), j, b.T @ b) + s**0.5 * term(np.diag(np.eye(n)[j]), j, b + b.T))
    start = reduce(np.kron, [np.eye(n)[0], *np.eye(levels)[list(quanta or [0] * n)]])
    path = expm_multiply(-1j * h.tocsr(), start + 0j, start=0, stop=t_max, num=points)
    return np.sum(np.abs(path.reshape(points, n, -1)) ** 2, axis=2)


@pytest.mark.parametrize(
    ("n", "s", "t_max", "method"), [(2, 0.1, 500, "mps"), (2, 1, 500, "auto"), (3, 0.3, 150, "auto")]
)
def test_a_holstein_chain_follows_the_dense_exponential(n, s, t_max, method):
    model = homps.chain(n, None, hopping=HOPPING, start=0, vibration=(s, OMEGA))
    result = homps.solve(model, t_max, points=51, settings=Settings(method=method), progress=False)
    assert result.names == [*(f"p{j}" for j in range(n)), "msd"] and result.warnings == []
    assert np.abs(populations(result) - holstein(n, s, t_max, 51, model.dims[-1] + 6)).max() < 0.005


def test_a_warm_vibration_starts_thermal():
    p = 0.85 * 0.15 ** np.arange(5)
    model = homps.chain(2, None, OMEGA / np.log(1 / 0.15), hopping=HOPPING, start=0, vibration=(0.2, OMEGA))
    exact = sum(p[i] * p[j] * holstein(2, 0.2, 100, 11, 14, (i, j)) for i in range(5) for j in range(5 - i))
    assert np.abs(populations(homps.solve(model, 100, points=11, **AUTO)) - exact).max() < 0.005
    assert np.abs(holstein(2, 0.2, 100, 11, 14) - exact).max() > 0.02


@pytest.mark.parametrize(("s", "temperature"), [(0.5, 0), (1, 0.6)])
@pytest.mark.parametrize("in_the_system", [True, False])
def test_a_monomers_absorption_is_the_poisson_progression(s, temperature, in_the_system):
    """With a bath beside it. Without noise the hierarchy is stable, and the mode may be a bath too."""
    bath, mode = homps.debye(0.05, 0.5), homps.undamped(s, 1)
    model = (
        homps.chain(1, bath, temperature, vibration=(s, 1))
        if in_the_system
        else homps.chain(1, bath + mode, temperature)
    )
    result = homps.absorption(model, 20, points=21, **AUTO)
    t, n = result.times, 1 / np.expm1(1 / temperature) if temperature else 0
    g = s * ((n + 1) * (1 - np.exp(-1j * t)) + n * (1 - np.exp(1j * t)) - 1j * t)
    assert np.abs(result.correlation - np.exp(-g - [lineshape(bath, temperature, x) for x in t])).max() < 0.002


def test_a_decay_damps_the_vibration():
    model = homps.chain(1, None, vibration=(0.5, 1))
    b = np.diag(np.sqrt(np.arange(1, model.dims[1])), 1)
    result = homps.absorption(replace(model, decays=[homps.Decay(b, 0.4, site=1)]), 10, points=11, **AUTO)
    x = (0.2 + 1j) * result.times
    assert np.abs(result.correlation - np.exp(-0.5 * (np.exp(-x) - 1 + x) / (0.2 + 1j) ** 2)).max() < 0.002


def test_a_pump_probe_spectrum_and_the_trapped_yield_know_the_molecules_from_the_vibrations():
    result = homps.pump_probe(homps.chain(1, None, energies=9, vibration=(0.5, 1)), 4, waits=[1.3], points=5, **AUTO)
    g = np.vectorize(lambda t: 0.5 * (1 - np.exp(-1j * t) - 1j * t))
    t = result.times
    exact = np.exp(-9j * t) * (np.exp(-g(t)) + np.exp(-g(t).conj() + 2j * (g(1.3) - g(1.3 + t)).imag))
    assert np.abs(result.correlation[0] - exact).max() < 0.005

    model = homps.chain(2, None, start=0, decay=[0, 0.5], positions=[0, 2], vibration=(0.1, 2))
    result = homps.solve(model, 2, 200, points=5, **AUTO)
    assert_agrees(result.mean["trapped"] + result.mean["excitons"], 2 * result.error["trapped"], 1, 0.1)
    assert result.mean["msd"] == pytest.approx(4 * result.mean["p1"] / result.mean["excitons"])


@pytest.mark.parametrize("stated", [{}, {"dt": 1, "depth": 12}])
def test_a_hierarchy_that_runs_away_gives_no_curve(stated):
    model = homps.chain(2, homps.undamped(0.5 * OMEGA**2, OMEGA), 0, hopping=HOPPING, start=0)
    with pytest.raises(homps.RunFailed, match="vibration=") as failure:
        homps.solve(model, 500, settings=Settings(method="hops", **stated), progress=False)
    assert len(failure.value.result.done) < 100


def test_a_weak_vibration_is_right_in_the_hierarchy_too():
    model = homps.chain(2, homps.undamped(0.1 * OMEGA**2, OMEGA), 0, hopping=HOPPING, start=0)
    result = homps.solve(model, 200, points=21, target_error=0.02, **AUTO)
    assert_agrees(populations(result), populations(result, "error"), holstein(2, 0.1, 200, 21, 10), 0.02)


def test_a_mode_that_the_system_pumps_has_not_run_away():
    """The spin stays an eigenstate of L, and fills the slow mode with 16 quanta."""
    bath = homps.Bath(homps.SZ, homps.exponentials(0.04, 1e-3j))
    model = homps.Model(0 * homps.SZ, [1, 0], [bath], observables={"sz": homps.SZ})
    assert homps.solve(model, 20, 5, **AUTO).mean["sz"] == pytest.approx(1)


@pytest.mark.parametrize("stated", [{"method": "hops", "cutoff": 0.01}, {"cutoff": 1e-4, "extra_quanta": 3}])
def test_a_weak_vibration_in_resonance_gets_the_levels_that_it_fills(stated):
    warm = homps.chain(2, None, OMEGA, hopping=OMEGA / 2, start=0, vibration=(0.001, OMEGA))
    result = homps.solve(warm, 100 / OMEGA, points=21, settings=Settings(dt=0.5 / OMEGA, **stated), progress=False)

    # Only the modes' difference couples, with the factor 2S and the operator σz/2.
    b, thermal = np.diag(np.sqrt(np.arange(1, 20)), 1), np.exp(-np.arange(20)) * (1 - np.exp(-1))
    h = np.kron(homps.SX / 2, np.eye(20)) + np.kron(np.eye(2), b.T @ b) + 0.002**0.5 * np.kron(homps.SZ / 2, b + b.T)
    exact = [np.sum(np.abs(expm(-1j * OMEGA * t * h)[:20, :20]) ** 2 @ thermal) for t in result.times]
    assert np.abs(result.mean["p0"] - exact).max() < 0.005 and result.settings.extra_quanta and result.warnings == []


def test_too_few_stated_quanta_are_named():
    model = homps.chain(2, None, 1, hopping=0.5, start=0, vibration=(0.001, 1))
    with pytest.warns(homps.AccuracyWarning, match="extra_quanta=0 leaves a bias"):
        homps.solve(model, 200, settings=Settings(method="hops", extra_quanta=0), progress=False)


@pytest.mark.parametrize("s", [1, 3])
def test_a_nearly_cold_vibration_has_the_phase_of_the_closed_form(s):
    temperature = 300 * homps.units.K
    result = homps.absorption(homps.chain(1, None, temperature, vibration=(s, OMEGA)), 300, **AUTO)
    x, n = OMEGA * result.times, 1 / np.expm1(OMEGA / temperature)
    g = s * ((n + 1) * (1 - np.exp(-1j * x)) + n * (1 - np.exp(1j * x)) - 1j * x)
    assert np.abs(result.correlation - np.exp(-g)).max() < 0.005


def test_the_users_operators_on_a_vibration_grow_with_it():
    """The molecule stays excited, and displaces the mode to β(t). Three levels would not hold that."""
    model = homps.chain(1, None, vibration=(0.5, 1))
    few = model.vibrations[0]._replace(levels=3)
    b = np.diag(np.sqrt([1, 2]), 1)
    start, decays = homps.product_state([[0, 1], [1, 0, 0]]), [homps.Decay(b, 1e-12, 1)]
    seen = {"b": homps.on_site(1, b), "empty": homps.on_site(1, np.diag([1, 0, 0]))}
    model = homps.Model(few.terms(1), start, observables=seen, decays=decays, vibrations=[few])
    result = homps.solve(model, 4, 2, points=5, **AUTO)
    beta = 0.5**0.5 * (np.exp(-1j * result.times) - 1)
    assert np.abs(result.mean["b"] - beta).max() < 0.005
    assert np.abs(result.mean["empty"] - np.exp(-(np.abs(beta) ** 2))).max() < 0.005
    lowered = homps.on_site(1, b)
    found = homps.correlation(model, lowered.dagger(), lowered, 4, 3, points=5, trajectories=2, **AUTO).correlation
    assert np.abs(found - 0.5 * (np.exp(1j * (3 + result.times)) - 1) * (np.exp(-3j) - 1)).max() < 0.01
