import numpy as np
import pytest
from helpers import HOT, TWO_PEAK, lineshape, propagator

import homps
from homps_core.baths import noise

DT, STEPS, PATHS = 0.25, 8, 10000
TIMES = DT * np.arange(STEPS + 2)


def processes(spectrum, temperature, scheme):
    lines = noise.lines(spectrum, temperature, scheme, DT * STEPS, STEPS)
    return {name: noise.Process(*each, noise.Grid(0, DT, STEPS)) for name, each in lines.items()}


def paths_of(process, generators):
    return process.paths(noise.normals(generators, process.size)).conj()


def averaged(g):
    """The covariance of step averages at lags 0, 1, ..., from g = ∫∫α."""
    return np.r_[2 * g[1].real, np.diff(g, 2)][:STEPS] / DT**2


def assert_moment(a, b, expected):
    products = a * b[:, :1]
    assert np.all(np.abs(products.mean(axis=0) - expected) < 4.5 * products.std(axis=0) / PATHS**0.5 + 1e-9)


@pytest.fixture(scope="module")
def generators():
    return [noise.generator(3, i, 0) for i in range(PATHS)]


@pytest.mark.parametrize("scheme", ["standard", "minimal", "thermal", 0.3])
@pytest.mark.parametrize("spectrum", [homps.debye(0.6, 1.5), homps.ohmic(0.4, 2, 0.5)])
def test_sampled_noise_has_the_right_covariances(spectrum, scheme, generators):
    def covariance(density, temperature):
        return averaged(np.array([lineshape(density, temperature, t) for t in TIMES]))

    thermal, cold = covariance(spectrum, 0.8), covariance(spectrum, 0)
    paths = {name: paths_of(p, generators) for name, p in processes(spectrum, 0.8, scheme).items()}
    z = paths["density"]
    assert_moment(z, z.conj(), cold if scheme == "thermal" else thermal)
    csch = covariance(lambda w: spectrum(w) * 2 * np.exp(-w / 1.6) / -np.expm1(-w / 0.8), 0).real
    assert_moment(z, z, -csch * {"minimal": 1, 0.3: 0.7}.get(scheme, 0))
    if scheme == "thermal":
        occupied = covariance(lambda w: spectrum(w) * np.exp(-w / 0.8) / -np.expm1(-w / 0.8), 0)
        assert_moment(paths["thermal"], paths["thermal"].conj(), occupied)


def test_noise_of_explicit_exponentials_with_narrow_and_undamped_terms(generators):
    d, nu = np.array([0.5, 0.3, 0.2]), np.array([0.2 + 1j, 1e-5 - 2j, 0.7j])
    z = paths_of(processes(homps.exponentials(d, nu), 0, "standard")["terms"], generators)
    x = np.outer(TIMES, nu)
    assert_moment(z, z.conj(), averaged((np.exp(-x) - 1 + x) @ (d / nu**2)))
    assert_moment(z, z, 0)


@pytest.mark.parametrize("start", [0, 0.37])
def test_the_fft_sums_the_lines(start):
    omega, u, v = noise.lines(HOT, 2, "minimal", DT * STEPS, STEPS)["density"]
    z = noise.normals([noise.generator(0, 0)], len(omega))
    waves = np.diff(np.exp(1j * np.outer(start + TIMES[:-1], omega)), axis=0) / (1j * omega * DT)
    exact = (waves @ (u * z[:, 0].conj()) + waves.conj() @ (v * z[:, 0])) / np.sqrt(2)
    assert np.abs(noise.Process(omega, u, v, noise.Grid(start, DT, STEPS)).paths(z)[0] - exact).max() < 1e-5


def test_a_decays_noise_is_white_and_keeps_its_path_when_dt_is_refined(generators):
    coarse, fine = (noise.WhiteNoise(0.7, noise.Grid(0, DT / k, k * STEPS), 2) for k in (1, 3))
    z = noise.normals(generators, fine.size)
    paths = coarse.paths(z[: coarse.size])
    assert_moment(paths, paths.conj(), 0.7 / DT * np.eye(STEPS)[0])
    assert_moment(paths, paths, 0)
    assert np.allclose(fine.paths(z).reshape(PATHS, 2, -1).mean(axis=2), paths.reshape(PATHS, 2, -1).mean(axis=2))


@pytest.mark.parametrize(("spectrum", "temperature"), [(HOT, 2), (TWO_PEAK, 0)])
def test_a_path_depends_on_seed_index_and_bath_but_not_on_the_settings(spectrum, temperature):
    model = homps.chain(2, spectrum, temperature)

    def path(seed, index, **settings):
        return propagator(model, 5, 11, seed, **{"dt": 0.025, "modes": 1, "cutoff": 1e-2} | settings)(index).noise

    coarse = path(7, 3, n_max=3)
    gap = path(7, 3, dt=0.00625, modes=2, method="hops").reshape(200, 4, 2).mean(axis=1) - coarse
    assert np.abs(0.025 * gap.cumsum(axis=0)).max() < 0.003  # the added fast lines cancel in the integral
    others = [path(seed, index, n_max=3) for seed, index in ((3, 7), (8, 2), (7, 4))]
    for other in (*others, coarse[:, ::-1]):
        assert np.abs(other - coarse).max() > 0.5
