"""Single trajectories: the MPS and direct HOPS against a dense integration written out here."""

import warnings
from dataclasses import replace
from functools import reduce

import numpy as np
import pytest
from helpers import (
    HOT,
    TWO_PEAK,
    dense,
    embed,
    populations,
    propagator,
    random_hermitian,
    random_matrix,
    solve,
)
from scipy.integrate import solve_ivp
from scipy.linalg import expm

import homps
from fitting import Decomposition

T_MAX, POINTS, N_MAX, DIMS = 1.0, 5, 2, (2, 3)
FITS = [
    Decomposition(np.array([0.4 - 0.2j, 0.1 + 0.15j]), np.array([0.7 + 1.1j, 1.5 - 0.4j]), 0.05 - 0.02j),
    Decomposition(np.array([0.3 + 0.1j]), np.array([0.4 - 0.8j]), 0.03j),
]
pytestmark = pytest.mark.usefixtures("no_time_for_stated_settings")


def smooth_noise(t):
    return np.array([0.7 * np.exp(1.3j * t) - 0.4j * np.cos(2.1 * t), 0.5j * np.exp(-0.9j * t) + 0.2 * t])


@pytest.fixture(scope="module")
def model():
    """Two unequal sites, complex H, a non-Hermitian and a Hermitian L, and an entangled start."""
    rng = np.random.default_rng(5)
    coupling = homps.on_site(0, random_matrix(rng, 2, 2)) * homps.on_site(1, random_matrix(rng, 3, 3)) * 0.2
    h = homps.on_site(0, random_hermitian(rng, 2)) + homps.on_site(1, random_hermitian(rng, 3))
    baths = [homps.Bath(random_matrix(rng, 2, 2) / 2, TWO_PEAK), homps.Bath(random_hermitian(rng, 3), TWO_PEAK, site=1)]
    start = random_matrix(rng, 6)
    return homps.Model(h + coupling + coupling.dagger(), start, baths, dims=DIMS), start / np.linalg.norm(start)


def plain_integration(model, start, linear):
    dims = (*DIMS, N_MAX + 1, N_MAX + 1, N_MAX + 1)
    h, size = dense(model.hamiltonian.terms, dims), (N_MAX + 1) ** 3
    couplings = [embed([(b.site, b.operator)], dims) for b in model.baths]
    lowering = [embed([(2 + k, np.diag(np.sqrt(np.arange(1, N_MAX + 1)), 1))], dims) for k in range(3)]
    modes = [(j, d, nu) for j, fit in enumerate(FITS) for d, nu in zip(fit.d, fit.nu, strict=True)]

    adjoints = [L.conj().T for L in couplings]

    def derivative(t, y):
        psi, m = y[:-3], y[-3:]
        zero = psi[::size]
        mean = [0 if linear else np.vdot(zero, L[::size, ::size] @ zero) / np.vdot(zero, zero) for L in couplings]
        out = -1j * (h @ psi)
        shifted = [dagger - np.conj(mu) * np.eye(len(h)) for dagger, mu in zip(adjoints, mean, strict=True)]
        for L, centred, fit, xi, mu in zip(couplings, shifted, FITS, smooth_noise(t), mean, strict=True):
            out += (xi + np.conj(fit.delta * mu)) * (L @ psi) - fit.delta * (centred @ (L @ psi))
        for (j, d, nu), b, memory in zip(modes, lowering, m, strict=True):
            L, root = couplings[j], abs(d) ** 0.5
            out += np.conj(memory) * (L @ psi) - nu * (b.T @ (b @ psi)) + d / root * (L @ (b.T @ psi))
            out -= root * (shifted[j] @ (b @ psi))
        return np.r_[out, [d * mean[j] - nu * memory for (j, d, nu), memory in zip(modes, m, strict=True)]]

    y = np.r_[np.kron(start, np.eye(size)[0]), 0, 0, 0]
    path = solve_ivp(derivative, (0, T_MAX), y, t_eval=np.linspace(0, T_MAX, POINTS), rtol=1e-11, atol=1e-13).y
    zero = path[:-3:size].T
    zero = zero if linear else zero / np.linalg.norm(zero, axis=1)[:, None]
    return np.einsum("ti,tj->tij", zero, zero.conj())


def compiled(model, steps, linear, **settings):
    """These exponentials are no fit of the model's baths, and the noise is none of theirs either."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "the fits miss")
        one = propagator(model, T_MAX, POINTS, fits=FITS, dt=T_MAX / steps, linear=linear, **settings)
    psi = one(0, smooth_noise((np.arange(steps) + 0.5) * T_MAX / steps).T).psi
    psi = psi[:, np.argsort(np.ravel_multi_index(one.basis.T, DIMS))]
    return np.einsum("ti,tj->tij", psi, psi.conj())


@pytest.mark.parametrize("linear", [False, True])
@pytest.mark.parametrize(
    "method",
    [{"cutoff": 1e-11}, {"cutoff": 1e-11, "two_site": True}, {"method": "hops"}, {"method": "hops", "cutoff": 1e-6}],
)
def test_trajectory_converges_to_dense_integration_as_dt_squared(model, linear, method):
    exact = plain_integration(*model, linear)
    errors = [np.abs(compiled(model[0], n, linear, n_max=N_MAX, **method) - exact).max() for n in (64, 128, 256)]
    assert errors[-1] < 1e-5
    assert np.divide(errors[:-1], errors[1:]) == pytest.approx([4, 4], abs=0.5)
    assert (abs(np.trace(exact[-1]) - 1) > 0.01) == linear  # so the linear case tests the norm too


def hopping_matrix(n, coupling):
    r = np.abs(np.subtract.outer(np.arange(n), np.arange(n)))
    return (r == 1) * 1.0 if coupling == "nearest" else np.where(r, 1 / np.maximum(r, 1) ** 3, 0)


def free_populations(h, start, times):
    """exp(−iHt) for one or two hard-core excitons."""
    n = len(h)
    states = [{j} for j in range(n)] if len(start) == 1 else [{j, k} for j in range(n) for k in range(j)]
    matrix = np.array([[h[min(a - b), min(b - a)] if len(a - b) == 1 else 0 for b in states] for a in states])
    energies, vectors = np.linalg.eigh(matrix)
    amplitudes = (np.exp(-1j * np.outer(times, energies)) * vectors[states.index(set(start))]) @ vectors.T
    return np.abs(amplitudes) ** 2 @ np.array([[j in s for j in range(n)] for s in states])


@pytest.mark.parametrize("coupling", ["nearest", "dipole"])
@pytest.mark.parametrize("start", [[10], [8, 11]])
@pytest.mark.parametrize(("settings", "limit"), [({}, 2e-3), ({"dt": 0.008, "cutoff": 1e-8, "n_max": 1}, 1e-4)])
def test_chain_without_coupling_follows_the_unitary(coupling, start, settings, limit):
    result = solve(homps.chain(21, homps.debye(0, 0.25), 2, coupling=coupling, start=start), 10, 1, 101, **settings)
    exact = free_populations(hopping_matrix(21, coupling), start, result.times)
    assert np.abs(populations(result) - exact).max() < limit
    assert np.abs(populations(result).sum(axis=1) - len(start)).max() < 1e-12


IDLE = homps.exponentials([1e-30] * 3, [1, 2 + 1j, 3])  # modes that stand between the molecules and do nothing


@pytest.mark.parametrize("hopping", [-0.7, 1e-3])
@pytest.mark.filterwarnings("ignore:a step of")
def test_dimer_with_modes_between_its_molecules_is_not_frozen(hopping):
    result = solve(
        homps.chain(2, IDLE, hopping=hopping, start=0), 3 / abs(hopping), 1, dt=min(0.02 / abs(hopping), 1.5)
    )
    assert np.abs(result.mean["p0"] - np.cos(hopping * result.times) ** 2).max() < 2e-3


@pytest.mark.parametrize("coupling", ["nearest", "dipole"])
def test_front_and_tails_cross_idle_modes(coupling):
    result = solve(homps.chain(41, IDLE, coupling=coupling, start=12), 3, 1, 4, dt=0.01, cutoff=1e-9, n_max=1)
    exact = free_populations(hopping_matrix(41, coupling), [12], result.times)
    assert np.allclose(populations(result), exact, rtol=0.05, atol=1e-9)


def test_three_site_term_across_modes_opens_its_bonds():
    flip = homps.on_site(0, homps.SX) * homps.on_site(2, homps.SY) * homps.on_site(3, homps.SX)
    baths = [homps.Bath(homps.NUMBER, IDLE, site=j) for j in range(4)]
    model = homps.Model(
        flip, homps.product_state([[1, 0]] * 4), baths, observables={"n": homps.on_site(2, homps.NUMBER)}
    )
    result = solve(model, 2, 1, dt=0.02, cutoff=1e-6, n_max=2)
    assert np.abs(result.mean["n"] - np.sin(result.times) ** 2).max() < 1e-3


@pytest.mark.filterwarnings("ignore:a step of")
def test_coherences_and_msd_of_a_spread_out_exciton():
    rng = np.random.default_rng(2)
    h, psi = random_hermitian(rng, 6), np.r_[0, random_matrix(rng, 3), 0, 0]
    model = homps.chain(6, IDLE, coupling=h, state=psi, coherences=[(0, 5), (3, 1)])
    psi /= np.linalg.norm(psi)
    for method in ({"cutoff": 1e-9, "n_max": 1}, {"method": "hops", "depth": 1, "tolerance": 1e-6}):
        result = solve(model, 2, 1, 5, dt=0.005, **method)
        c = np.array([expm(-1j * h * t) @ psi for t in result.times])
        assert np.abs(result.mean["c0_5"] - c[:, 0].conj() * c[:, 5]).max() < 1e-4
        assert np.abs(result.mean["c3_1"] - c[:, 3].conj() * c[:, 1]).max() < 1e-4
        assert (
            np.abs(result.mean["msd"] - abs(c) ** 2 @ (np.arange(6) - abs(psi) ** 2 @ np.arange(6)) ** 2).max() < 1e-3
        )


def test_mps_and_direct_hops_give_one_trajectory_on_a_chain():
    model = homps.chain(5, [HOT, None, homps.debye(0.2, 0.5), HOT, HOT], 2, coupling="dipole", start=[0, 2])
    mps = solve(model, 4, 2, dt=0.02, modes=1, n_max=6, cutoff=1e-6)
    direct = solve(model, 4, 2, dt=0.02, modes=1, method="hops", depth=6)
    assert np.abs(populations(mps) - populations(direct)).max() < 1e-3
    assert np.abs(populations(mps).sum(axis=1) - 2).max() < 1e-12


def test_one_site_updates_give_the_two_site_answer():
    model, settings = homps.chain(5, TWO_PEAK), {"dt": 0.05, "n_max": 3, "cutoff": 3e-5}
    mixed, pairs = (propagator(model, 2, 5, two_site=always, **settings).batch([0]) for always in (False, True))
    assert np.abs(mixed.values - pairs.values)[:, :, :5].max() < 5e-4
    assert pairs.logs[0, 0] > 1.5 * mixed.logs[0, 0]


@pytest.mark.parametrize("two_site", [False, True])
def test_either_update_follows_the_dense_exponential(two_site):
    rng, dims = np.random.default_rng(8), (2, 3, 2, 2, 3)
    h = sum(homps.on_site(j, random_hermitian(rng, d)) for j, d in enumerate(dims))
    for j, k in ((0, 1), (1, 2), (2, 3), (3, 4), (0, 3)):
        h += homps.on_site(j, random_hermitian(rng, dims[j])) * homps.on_site(k, random_hermitian(rng, dims[k]))
    vectors = [random_matrix(rng, d) for d in dims]
    seen = homps.on_site(1, random_hermitian(rng, 3)) * homps.on_site(4, random_hermitian(rng, 3))
    model = homps.Model(h, homps.product_state(vectors), observables={"o": seen})
    result = solve(model, 2, 1, 5, dt=0.01, cutoff=1e-8, n_max=1, two_site=two_site)
    start = reduce(np.kron, [v / np.linalg.norm(v) for v in vectors])
    states = [expm(-1j * t * dense(h.terms, dims)) @ start for t in result.times]
    assert np.abs(result.mean["o"] - [np.vdot(s, dense(seen.terms, dims) @ s) for s in states]).max() < 1e-4


def test_work_follows_the_exciton_and_not_the_chain():
    """Apart from drawing the noise, which on the MPS every molecule gets."""
    noise = np.random.default_rng(0).normal(size=(1, 10, 400)) + 0j
    short, long = (
        propagator(homps.chain(n, TWO_PEAK), 1, 3, dt=0.1, n_max=3, cutoff=1e-3).batch(
            [0], signals=noise[:, :, 200 - n // 2 : 200 + n // 2].copy()
        )
        for n in (40, 400)
    )
    assert long.logs[0, 0] < 1.5 * short.logs[0, 0]
    assert long.values[0, -1, :400].sum() == pytest.approx(1)


def test_bonds_are_held_at_a_fixed_maximum():
    with pytest.warns(homps.AccuracyWarning, match="max_bond="):
        result = solve(homps.chain(7, TWO_PEAK), 4, 2, dt=0.1, n_max=8, cutoff=0, max_bond=4)
    assert result.largest_bond[1:].tolist() == [4] * 20
    exact = solve(homps.chain(7, TWO_PEAK), 4, 2, dt=0.1, n_max=8, cutoff=1e-4)
    assert np.abs(populations(result) - populations(exact))[:4].max() < 0.01  # before the limit bites


def test_a_common_site_energy_changes_nothing():
    model = homps.chain(4, TWO_PEAK)
    raised = replace(model, hamiltonian=model.hamiltonian + sum(5e3 * homps.on_site(j, homps.NUMBER) for j in range(4)))
    assert len({solve(m, 2, 1, method="hops", cutoff=0.1).settings for m in (model, raised)}) == 1
    low, high = (populations(solve(m, 2, 1, dt=0.1, n_max=8, cutoff=1e-4)) for m in (model, raised))
    assert np.abs(low - high).max() < 1e-6


def test_stiff_modes_leave_an_error_that_falls_as_dt_squared(model, monkeypatch):
    """At the longest step, ν dt is 1.5."""
    stiff = [replace(FITS[0], d=FITS[0].d * [1, 40], nu=np.array([0.7 + 1.1j, 48 - 5j])), FITS[1]]
    monkeypatch.setitem(globals(), "FITS", stiff)
    exact = plain_integration(*model, False)
    direct = {"n_max": N_MAX, "method": "hops", "depth": 6, "tolerance": 1e-9}
    errors = [np.abs(compiled(model[0], n, False, **direct) - exact).max() for n in (32, 64, 128, 256)]
    assert errors[0] < 1e-3 and errors[1] < errors[0] / 3  # The longest step is not yet in the limit.
    assert np.divide(errors[1:-1], errors[2:]) == pytest.approx([4, 4], abs=0.4)


def scrambled(order, **more):
    """A chain with 1/r³ couplings and a gradient, whose molecule j stands at the place order[j]."""
    h = hopping_matrix(len(order), "dipole") + np.diag(0.1 * np.arange(len(order)))
    return homps.chain(len(order), TWO_PEAK, coupling=h[np.ix_(order, order)], coherences=[(0, 3)], **more)


@pytest.mark.parametrize("start", [{"start": [1, 4]}, {"state": [0.3, 0, 1j, 0.5, 0, -0.2]}])
def test_the_mps_orders_the_molecules_and_keeps_their_numbers(start):
    model = scrambled([3, 0, 5, 1, 4, 2], **start)
    mps, direct = (
        propagator(model, 1, 3, dt=0.02, **settings)(5)
        for settings in ({"cutoff": 1e-5}, {"method": "hops", "cutoff": 1e-3})
    )
    assert np.abs(mps.psi - direct.psi).max() < 2e-3 and np.array_equal(mps.noise, direct.noise)
    assert all(np.abs(mps.values[name] - direct.values[name]).max() < 2e-3 for name in ("p0", "p4", "c0_3"))


def test_molecules_in_a_random_order_cost_the_mps_no_more():
    order = np.random.default_rng(1).permutation(10)
    noise = np.random.default_rng(2).normal(size=(1, 20, 10)) + 0j
    work = [
        propagator(scrambled(each, start=list(each).index(5)), 2, 3, dt=0.1, cutoff=1e-3)
        .batch([0], signals=noise[:, :, each].copy())
        .logs[0, 0]
        for each in (order, np.arange(10))
    ]
    assert work[0] < 1.5 * work[1]
