"""Strong, slow baths: mixed noise and displaced modes, and the rule that chooses them."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from helpers import HOT, assert_agrees, lineshape, propagator, random_hermitian, solve, table
from hypothesis import given, settings
from hypothesis import strategies as st

import homps
import homps_run.sampling.solve
from benchmarks import aggregates, strong
from homps import NUMBER, SX, SZ, Settings
from homps_core.setup import problem
from homps_core.setup.problem import Problem

ENGINES = [{"method": "hops", "cutoff": 0.003}, {"method": "mps", "cutoff": 3e-4}]
SLOW = homps.debye(4, 0.1)  # λ/γ = 20
pytestmark = pytest.mark.usefixtures("no_time_for_stated_settings")


@pytest.fixture(params=[0, np.inf], ids=["all displaced", "none displaced"])
def displacement(request, monkeypatch):
    monkeypatch.setattr(problem, "DISPLACED_ABOVE", request.param)


@settings(max_examples=8)
@given(st.integers(0, 2**32), st.floats(-3, 0), st.floats(-2, 1), st.floats(-3, 3))
def test_displacing_the_modes_leaves_the_trajectory_as_it_is(seed, share, gamma, unit):
    """On two sites, with one L that is not diagonal and one that both share."""
    rng, unit = np.random.default_rng(seed), 10**unit
    first, second = (homps.on_site(j, random_hermitian(rng, 2)) for j in range(2))
    h = unit * (first * second + homps.on_site(0, SX) + homps.on_site(1, random_hermitian(rng, 2)))
    bath = homps.debye(0.5 * unit, 10**gamma * unit)
    baths = [homps.Bath(operator, bath, 0.7 * unit) for operator in (first, second + homps.on_site(0, NUMBER))]
    model = homps.Model(h, [1, 0, 1j, 1], baths, dims=(2, 2))

    def rho(above, **truncation):
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(problem, "DISPLACED_ABOVE", above)
            one = propagator(model, 1.5 / unit, 3, dt=0.005 / unit, modes=1, noise=10**share, **truncation)
        return one.batch([0]).values

    exact = rho(np.inf, method="hops", depth=12)
    assert np.abs(rho(0, method="hops", cutoff=1e-3) - exact).max() < 2e-3
    assert np.abs(rho(0, method="mps", cutoff=1e-6) - exact).max() < 2e-3


@pytest.mark.parametrize(("engine", "share"), [(0, 0.03), (0, 0.6), (1, 0.25), (1, 1.0)])
def test_pure_dephasing_follows_its_closed_form(displacement, engine, share):
    model = homps.Model(0 * NUMBER, [1, 1], [homps.Bath(NUMBER, SLOW, 0.5)])
    result = solve(model, 1.5, 1500, 4, dt=0.125, modes=1, noise=share, **ENGINES[engine])
    exact = np.exp([-lineshape(SLOW, 0.5, t) for t in result.times]) / 2
    assert_agrees(result.rho[:, 1, 0], result.rho_error[:, 1, 0], exact, 0.012)


@pytest.mark.parametrize(("engine", "share"), [(0, 0.1), (1, 0.4)])
def test_the_hot_spin_follows_heom(displacement, engine, share):
    result = solve(homps.spin_boson(1, 1, HOT, 2), 5, 1000, 11, dt=0.1, modes=1, noise=share, **ENGINES[engine])
    assert_agrees(result.mean["sz"], result.error["sz"], table("sbm_hot")[:51:5, 3], 0.025)


def test_the_strong_dimer_follows_heom_and_its_pairs_stay_together():
    coarse, fine = (
        propagator(aggregates.strong_dimer(), 400, 5, method="hops", dt=5, modes=2, cutoff=cutoff).batch(range(count))
        for cutoff, count in ((0.002, 400), (5e-4, 20))
    )
    p0 = coarse.values[:, :, 0].real
    assert_agrees(p0.mean(axis=0), p0.std(axis=0) / 20, strong.heom("strong-dimer")[:5], 0.025)
    assert np.median(np.abs(p0[:20] - fine.values[:, :, 0]).max(axis=1)) < 0.001


def test_a_transfer_follows_heom_with_error_bars_that_match_its_scatter(monkeypatch):
    """A short form of `benchmarks.strong marcus --seeds`. All seeds share one fit, which takes longer than a run."""
    monkeypatch.setattr(homps_run.sampling.solve, "Problem", cache(Problem))
    model, stated = strong.CASES["marcus"].model(), Settings(method="hops", dt=10 / 3, modes=2, cutoff=0.001)
    runs = [homps.solve(model, 600, 50, points=4, settings=stated, seed=seed, progress=False) for seed in range(30)]
    means, errors = (np.array([getattr(run, part)["donor"] for run in runs]) for part in ("mean", "error"))
    reported = np.sqrt(np.mean(errors**2, axis=0))
    assert np.linalg.norm(means.std(axis=0, ddof=1)) == pytest.approx(np.linalg.norm(reported), rel=0.25)
    assert_agrees(means.mean(axis=0), reported / 30**0.5, strong.heom("marcus")[:4], 0.007)


@pytest.mark.filterwarnings("ignore:the state is still relaxing")
def test_the_fluorescence_of_a_molecule_has_the_stokes_shift_of_the_closed_form():
    model, wait = homps.chain(1, SLOW, 1, start=0), 40
    stated = Settings(method="hops", dt=0.125, modes=1, cutoff=0.003)
    result = homps.fluorescence(model, 2, wait=wait, points=9, trajectories=600, settings=stated, progress=False)
    t = result.times
    phase = 2 * (2 * t - 20 * np.exp(-0.1 * wait) * -np.expm1(-0.1 * t))  # −2 Im [g(wait + t) − g(wait)]
    exact = np.exp(1j * phase - np.conj([lineshape(SLOW, 1, x) for x in t]))
    assert result.settings.noise == "mixed"
    assert_agrees(result.correlation, result.error, exact, 0.05)
    assert result.omega[result.intensity.argmax()] == pytest.approx(-4, abs=0.4)  # 2λ below the absorption


def shares(model, t_max=100):
    return Problem(homps.equation_of_motion, model, t_max, 2).standard_shares


GRID = np.geomspace(1e-3, 30, 200)


@pytest.mark.parametrize(
    ("spectrum", "temperature", "share"),
    [
        (SLOW, 1, 0.1),
        (SLOW, 0.2, 0.25),
        (SLOW, 0.01, 0.4),
        (SLOW, 0, 0),
        (homps.debye(0.4, 0.1), 1, 0),
        (SLOW + homps.brownian(1, 20, 1), 1, 0.1),
        (homps.from_table(GRID, SLOW(GRID)), 1, 0.1),
        (homps.brownian(2, 1, 10), 0.2, 0.25),
        (homps.brownian(2, 1, 0.02), 1, 0),
        (homps.ohmic(60, 0.1, 3), 5, 0.1),
    ],
)
@pytest.mark.parametrize("unit", [1, 1e-4])
def test_the_rule_mixes_the_strong_slow_densities(spectrum, temperature, share, unit):
    scaled = homps.from_function(lambda w: unit * spectrum(w / unit), unit * np.array(spectrum.features[:1]))
    assert shares(homps.chain(1, scaled, unit * temperature), 100 / unit) == pytest.approx([share], abs=0.011)


@pytest.mark.parametrize(("hopping", "share"), [(0.9, 0.1), (1.1, 0)])
def test_a_bath_that_is_weaker_than_every_coupling_is_not_mixed(hopping, share):
    assert shares(homps.chain(2, SLOW, 1, hopping=hopping * SLOW.reorganization)) == [share, share]


def test_the_rule_goes_bath_by_bath_and_by_the_size_of_l():
    assert shares(homps.chain(3, [HOT, SLOW, HOT], 1)) == [0, 0.1, 0]
    model, weak = homps.chain(2, None, hopping=0.1), homps.debye(0.4, 0.1)
    shared = 2 * (homps.on_site(0, NUMBER) - homps.on_site(1, NUMBER))
    assert shares(replace(model, baths=[homps.Bath(shared, weak, 1), homps.Bath(homps.LOWER, SLOW, 1)])) == [0.1, 0]
    for weaker in (homps.spin_boson(1, 1, HOT, 2), aggregates.ring(), aggregates.lhcii(), aggregates.line(3)):
        assert not any(shares(weaker, 1000))


def test_a_stated_scheme_stays_and_a_stored_run_keeps_its_own(tmp_path):
    model = homps.spin_boson(0, 1, SLOW, 1)
    stated = Settings(method="hops", dt=0.1, modes=1, depth=4)
    how = {"points": 2, "resume": True, "progress": False}
    assert homps.solve(model, 2, 2, settings=stated, checkpoint=tmp_path / "a.npz", **how).settings.noise == "mixed"
    assert homps.solve(model, 2, 4, checkpoint=tmp_path / "a.npz", settings=stated, **how).settings.noise == "mixed"
    minimal = solve(model, 2, 4, 2, 0, **stated.stated() | {"noise": "minimal"})
    assert np.array_equal(minimal.mean["sz"], solve(model, 2, 4, 2, 0, **stated.stated() | {"noise": 0}).mean["sz"])

    with pytest.MonkeyPatch.context() as earlier:  # as a release without mixed noise began it
        earlier.setattr(problem, "share_for", lambda *_: 0.0)
        homps.solve(model, 2, 2, settings=stated, checkpoint=tmp_path / "b.npz", **how)
    resumed = homps.solve(model, 2, 4, settings=stated, checkpoint=tmp_path / "b.npz", **how)
    assert resumed.mean["sz"] == pytest.approx(minimal.mean["sz"], abs=1e-12)


@pytest.mark.parametrize(
    ("bath", "cause"),
    [
        (homps.Bath(SZ, SLOW, 1), "strong, slow bath"),
        (homps.Bath(SZ, homps.undamped(1, 2)), "vibration="),
        (homps.Bath(SZ, homps.debye(0.1, 2), 1), "no mode of the baths"),
    ],
)
def test_a_divergence_names_the_cause_that_applies(bath, cause):
    one = propagator(homps.Model(SX, [1, 0], [bath]), 2, 2, method="hops", dt=0.1, modes=1, depth=2, noise="minimal")
    with pytest.raises(ArithmeticError, match=cause):
        one(0, np.full((20, 1), 1e12))
