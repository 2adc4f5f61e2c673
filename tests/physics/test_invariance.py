"""Three changes that must change nothing: a level that is never reached, equal parts for a whole, a fainter signal.

Energies, counts and scales are drawn over three decades or more, since a rule that is right at 1 can fail far from it.
"""

import numpy as np
import pytest
from helpers import random_hermitian
from hypothesis import example, given, settings
from hypothesis import strategies as st
from scipy.linalg import expm

import homps
from homps import NUMBER, Settings

LEVELS = 10  # of the mode in the dense answers
ENGINES = pytest.mark.parametrize("method", ["hops", "mps"])
seeds = st.integers(0, 2**32)
pytestmark = [
    pytest.mark.usefixtures("no_time_for_stated_settings"),
    pytest.mark.filterwarnings("ignore:C.t. has not died away", "ignore:the state is still relaxing"),
]


def decades(low, high):
    return st.floats(low, high).map(lambda exponent: 10**exponent)


def counts(most):
    return decades(0, np.log10(most)).map(round)


def how(method, **stated):
    return {"settings": Settings(method=method, **stated), "points": 5, "progress": False}


def without_noise(h, d, nu, start, times):
    """ψ⁰ of the linear equation without noise, with one mode on state 0, from the dense exponential."""
    b, first = np.diag(np.sqrt(np.arange(1, LEVELS)), 1), np.diag(np.eye(len(h))[0])
    generator = (
        np.kron(-1j * h, np.eye(LEVELS)) - nu * np.kron(np.eye(len(h)), b.T @ b) + d**0.5 * np.kron(first, b.T - b)
    )
    return np.array([(expm(t * generator) @ np.kron(start, np.eye(LEVELS)[0]))[::LEVELS] for t in times])


def line_shape(d, nu, t):
    return d * (np.exp(-nu * t) - 1 + nu * t) / nu**2


def one_mode(seed):
    """A dimer's matrix, and the d and ν of a mode that may be slow."""
    rng = np.random.default_rng(seed)
    return (
        random_hermitian(rng, 2),
        rng.uniform(0.2, 1),
        10 ** rng.uniform(-1.5, 0) + 1j * rng.normal() * rng.integers(2),
    )


def with_a_far_level(h, energy):
    return np.block([[h, np.array([[0], [0.01]])], [np.array([[0, 0.01, energy]])]])


@ENGINES
@settings(max_examples=4)
@given(seeds, decades(0.5, 3.5))
def test_a_far_level_leaves_the_absorption_as_it_is(method, seed, energy):
    h, d, nu = one_mode(seed)
    model = homps.chain(3, [homps.exponentials(d, nu), None, None], coupling=with_a_far_level(h, energy))
    result = homps.absorption(model, 1.5, [1, 0, 0], **how(method))
    assert np.abs(result.correlation - without_noise(h, d, nu, [1, 0], result.times)[:, 0]).max() < 0.003


@ENGINES
@settings(max_examples=3)
@given(seeds, decades(0.5, 3.5))
def test_a_far_level_leaves_the_populations_as_they_are(method, seed, energy):
    """The noise is the same with the level and without, and the dimer keeps all members."""
    h, d, nu = one_mode(seed)
    bath = homps.exponentials(d, nu)
    far = homps.chain(3, [bath, None, None], coupling=with_a_far_level(h, energy), start=0)
    found = homps.solve(far, 1.5, 2, **how(method))
    whole = homps.solve(homps.chain(2, [bath, None], coupling=h, start=0), 1.5, 2, **how("hops", dt=0.005, depth=12))
    assert np.abs(found.mean["p0"] - whole.mean["p0"]).max() < 0.01


@ENGINES
@settings(max_examples=3)
@given(counts(1000), st.floats(0.3, 1.5))
def test_a_state_in_equal_parts_takes_the_same_population(method, n, coupling):
    h = np.zeros((n + 1, n + 1))
    h[0, 1:] = h[1:, 0] = coupling / n**0.5
    result = homps.solve(homps.chain(n + 1, None, coupling=h, start=0, positions=range(n + 1)), 1, **how(method))
    assert np.abs(result.mean["p0"] - np.cos(coupling * result.times) ** 2).max() < 0.003


@ENGINES
@settings(max_examples=2)
@given(counts(1000), decades(-2.3, -1.5))
def test_a_molecule_in_equal_parts_absorbs_the_same(method, n, d):
    result = homps.absorption(homps.chain(n, homps.exponentials(d, 0.5), hopping=0), 2, **how(method))
    assert np.abs(result.correlation / n - np.exp(-line_shape(d, 0.5, result.times))).max() < 0.003


def in_parts(n, d, nu, state):
    baths = [homps.Bath(NUMBER, homps.exponentials(d / n, nu))] * n
    return homps.Model(0 * NUMBER, state, baths, observables={"coherence": homps.LOWER})


@ENGINES
@settings(max_examples=3)
@given(counts(1000), decades(-2.3, -1.7), st.floats(-1, 1))
def test_a_bath_in_equal_parts_gives_the_same_spectrum(method, n, d, frequency):
    nu = 0.5 + 1j * frequency
    result = homps.correlation(in_parts(n, d, nu, [1, 0]), homps.LOWER, homps.RAISE, 2, **how(method))
    assert np.abs(result.correlation - np.exp(-line_shape(d, nu, result.times))).max() < 0.003


@pytest.mark.parametrize("truncation", [{"method": "hops", "cutoff": 0.003}, {"cutoff": 1e-5}], ids=["hops", "mps"])
@settings(max_examples=3)
@given(counts(1000), seeds)
@example(1000, 0)
def test_a_bath_in_equal_parts_gives_the_same_trajectory(truncation, n, seed):
    """At a stated cutoff, and with each part given its share of one noise. That bath changes the coherence by 0.007."""
    whole = homps.propagator(in_parts(1, 0.01, 0.5, [1, 2]), 2, 3, Settings(method="hops", dt=0.1, depth=6))(seed)
    parts = homps.propagator(in_parts(n, 0.01, 0.5, [1, 2]), 2, 3, Settings(dt=0.1, **truncation))
    found = parts(0, np.repeat(whole.noise / n, n, axis=1))
    assert np.abs(found.values["coherence"] - whole.values["coherence"]).max() < 5e-4


@ENGINES
@settings(max_examples=3)
@given(decades(-4, -0.5), decades(-3, 3), st.floats(0.1, 0.6))
def test_a_fainter_fluorescence_has_the_same_shape(method, amplitude, dipole, d):
    """The bright molecule holds a small part of the exciton. The dark one has a bath too, which takes the members."""

    def emitted(start, mu, **stated):
        model = homps.chain(2, homps.exponentials(d, 0.5 + 1j), hopping=0, state=start)
        return homps.fluorescence(model, 2, [0, mu], 0, trajectories=2, **stated)

    faint = emitted([1, amplitude], dipole, **how(method))
    whole = emitted([1, amplitude], 1, **how("hops", dt=0.01, depth=10))
    assert np.abs(faint.correlation / dipole**2 - whole.correlation).max() < 0.01 * np.abs(whole.correlation).max()
    assert faint.correlation[0] == pytest.approx(dipole**2 * amplitude**2 / (1 + amplitude**2), rel=1e-6)


@ENGINES
@settings(max_examples=3)
@given(decades(-5, -2))
@example(1e-3)
def test_a_signal_that_a_weak_coupling_lets_through_is_found(method, hopping):
    result = homps.fluorescence(homps.chain(2, None, hopping=hopping, start=0), 10, [0, 1], 10, **how(method))
    exact = np.sin(10 * hopping) * np.sin((10 + result.times) * hopping)
    assert result.correlation == pytest.approx(exact, rel=0.005)


@ENGINES
@settings(max_examples=3)
@given(decades(-6, 6), seeds)
def test_a_scaled_observable_has_the_scaled_mean(method, scale, seed):
    h, d, nu = one_mode(seed)

    def mean(factor, **stated):
        model = homps.Model(
            h, [1, 0], [homps.Bath(NUMBER, homps.exponentials(d, nu))], observables={"o": factor * homps.SZ}
        )
        return homps.solve(model, 2, 4, **stated).mean["o"] / factor

    assert np.abs(mean(scale, **how(method)) - mean(1, **how("hops", dt=0.005, depth=12))).max() < 0.01


def test_many_links_below_the_cutoff_count_by_their_sum():
    h = np.zeros((1001, 1001))
    h[0, 1:] = h[1:, 0] = 0.8 / 1000**0.5
    found = homps.propagator(
        homps.chain(1001, None, coupling=h, start=0, positions=range(1001)),
        1,
        2,
        Settings(method="hops", dt=0.01, cutoff=0.1),
    )(0)
    assert found.values["p0"][-1] == pytest.approx(np.cos(0.8) ** 2, abs=0.002)


def test_a_weak_resonant_mode_is_found_beside_a_bath_that_takes_the_members():
    """Two spins apart. The first gives its quantum to a cavity, a thousand times more slowly than it oscillates."""
    cavity = homps.Bath(homps.LOWER, homps.exponentials(1e-6, 1j))
    other = homps.Bath(homps.SZ, homps.exponentials(1e-3, 1), site=1)
    h = homps.on_site(0, NUMBER) + homps.on_site(1, 0.3 * homps.SX)
    model = homps.Model(
        h, homps.product_state([[0, 1], [1, 0]]), [cavity, other], observables={"n": homps.on_site(0, NUMBER)}
    )
    result = homps.solve(model, 1000, 20, **how("auto"))
    assert np.all(np.abs(result.mean["n"] - np.cos(1e-3 * result.times) ** 2) < 4 * result.error["n"] + 0.005)
    assert result.error["n"].max() < 0.08
