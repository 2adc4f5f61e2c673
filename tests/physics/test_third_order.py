"""Pump-probe and two-dimensional spectra, against closed forms, the master equation and HEOM."""

from dataclasses import replace

import numpy as np
import pytest
from helpers import HOT, assert_agrees, dense, lineshape, table
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.linalg import expm

import homps
from homps import LOWER, NUMBER, RAISE, SX, Settings, on_site
from homps_run.results.result import sums_of

CM = homps.units.cm
DIMER = homps.chain(2, homps.debye(0.5, 1), 1, coupling=[[5.6, -0.5], [-0.5, 4.6]])
DIPOLES = np.array([[1.0, 0, 0], [0.3, 0.8, 0]])
PAIRINGS = {"parallel": (2, 2), "perpendicular": (4, -1), "magic": (10 / 3, 0)}  # in thirtieths
QUICK = {"settings": Settings(method="hops", dt=0.25, modes=1, depth=1), "points": 4, "progress": False}
pytestmark = [
    pytest.mark.usefixtures("no_time_for_stated_settings"),
    pytest.mark.filterwarnings(
        "ignore:C\\(t\\) has not died away", "ignore:the band is wider", "ignore:the spectrum reaches the ends"
    ),
]


def responses(result, suffix=""):
    return np.array([getattr(result, name + suffix) for name in ("rephasing", "nonrephasing")])


def by_master_equation(model, dipoles, polarization, times, waits):
    """Three nested commutators, and the isotropic average as a sum over the pairings of four axes."""
    dims, one = model.dims, np.eye(2 ** len(model.dims))
    jumps = [decay.rate**0.5 * dense(decay.placed.terms, dims) for decay in model.decays]
    effective = -1j * dense(model.hamiltonian.terms, dims) - sum(jump.conj().T @ jump for jump in jumps) / 2
    generator = np.kron(effective, one) + np.kron(one, effective.conj()) + sum(np.kron(j, j.conj()) for j in jumps)
    steps, waiting = (np.array([expm(generator * t) for t in each]) for each in (times, waits))
    up = np.array([sum(m * dense(on_site(j, RAISE).terms, dims) for j, m in enumerate(mu)) for mu in dipoles.T])
    raising, lowering = (
        np.array([np.kron(m, one) - np.kron(one, m.T) for m in each]) for each in (up, up.swapaxes(1, 2))
    )

    pairs = np.einsum("ab,cd->abcd", *2 * [np.eye(len(up))])
    alike, unlike = PAIRINGS[polarization] if len(up) == 3 else (30, 0)
    weights = (alike * pairs + unlike * (pairs.transpose(0, 2, 1, 3) + pairs.transpose(0, 2, 3, 1))) / 30
    windows = np.einsum("dx,uxy,cyz->cduz", up.reshape(len(up), -1), steps, raising)
    found = []
    for first, second in ((lowering, raising), (raising, lowering)):
        doorways = np.einsum("wvx,bxy,tyz,az->abwtv", waiting, second, steps, first[:, :, 0], optimize=True)
        found.append(np.einsum("abcd,abwtv,cduv->wtu", weights, doorways, windows, optimize=True))
    return np.array(found)


@settings(max_examples=10)
@given(st.integers(0, 999), st.integers(1, 3), st.sampled_from([None, *PAIRINGS]), st.sampled_from(["hops", "mps"]))
def test_bare_molecules_follow_the_commutators(seed, sites, polarization, method):
    rng = np.random.default_rng(seed)
    h, dipoles = rng.normal(size=(sites, sites)) / 2, rng.normal(size=(sites, 3 if polarization else 1))
    model = homps.chain(sites, None, coupling=h + h.T, energies=300)
    waits, polarization = [rng.uniform(0.1, 1), 0, 1.5][: rng.integers(1, 4)], polarization or "parallel"
    fine = Settings(method="hops", dt=0.02, depth=1) if method == "hops" else Settings(dt=0.02, cutoff=1e-7)
    options = {"points": 3, "broadening": 0.3, "polarization": polarization, "settings": fine, "progress": False}
    maps, row = (
        function(model, 0.6, dipoles, waits, **options) for function in (homps.two_dimensional, homps.pump_probe)
    )
    exact = by_master_equation(model, dipoles, polarization, maps.times, waits)
    exact *= np.exp(-0.3 * np.add.outer(maps.times, maps.times))
    assert np.abs(responses(maps) - exact).max() < 2e-3 * np.abs(exact).max()
    assert np.abs(row.correlation - exact[0, :, 0]).max() < 2e-3 * np.abs(exact).max()
    assert maps.exact and not maps.absorptive_error.any()


def test_a_bare_molecule_gives_the_lorentzian_product_at_no_cost():
    low, high = (
        homps.two_dimensional(homps.chain(1, None, energies=e), 16, [2], broadening=0.5, progress=False)
        for e in (0, 900)
    )
    t1, t3 = np.meshgrid(high.times, high.times, indexing="ij")
    assert high.rephasing[0] == pytest.approx(32 * np.exp(900j * (t1 - t3) - 0.5 * (t1 + t3)), abs=1e-6)
    assert high.nonrephasing[0] == pytest.approx(32 * np.exp(-(900j + 0.5) * (t1 + t3)), abs=1e-6)
    line = 0.5 / np.pi / ((high.omega - 900) ** 2 + 0.25)
    assert np.abs(high.absorptive[0] - 32 * np.outer(line, line)).max() < 0.03 * high.absorptive.max()
    assert (high.settings, high.warnings, high.trajectories) == (low.settings, [], 1)


@pytest.mark.parametrize("sites", [1, 2])
def test_molecules_on_which_no_term_acts_are_only_bleached(sites):
    model = homps.chain(sites, None, hopping=0)
    result = homps.pump_probe(model, 1, None, [0, 1], settings=Settings(method="hops"), progress=False)
    assert result.correlation == pytest.approx(2 * sites)


def test_a_monomer_has_the_echo_and_the_stokes_shift_of_the_closed_form():
    spectrum, waits = homps.brownian(0.6, 1.5, 1.5), [0, 2.3]
    stated = Settings(method="hops", dt=0.1, modes=3, depth=4)
    result = homps.two_dimensional(
        homps.chain(1, spectrum, 0.7, energies=20),
        1.6,
        None,
        waits,
        points=5,
        trajectories=3000,
        settings=stated,
        progress=False,
    )
    times = np.unique(np.add.outer(0.4 * np.arange(9), waits).round(9))
    known = {t: lineshape(spectrum, 0.7, t) for t in times}
    g = np.vectorize(lambda t: known[round(t, 9)])
    w, t1, t3 = np.meshgrid(waits, result.times, result.times, indexing="ij")
    g1, g2, g3, g12, g23, g123 = g(t1), g(w), g(t3), g(t1 + w), g(w + t3), g(t1 + w + t3)
    # Mukamel, Principles of Nonlinear Optical Spectroscopy, chapter 8: emission, then the bleach
    echo = np.exp(-g3.conj() - g1.conj() + g2 - g23 - g12.conj() + g123.conj())
    echo += np.exp(-g3 - g1.conj() + g2.conj() - g23.conj() - g12.conj() + g123.conj())
    decay = np.exp(-g3.conj() - g1 - g2.conj() + g23.conj() + g12 - g123) + np.exp(-g3 - g1 - g2 + g23 + g12 - g123)
    exact = np.array([echo * np.exp(20j * (t1 - t3)), decay * np.exp(-20j * (t1 + t3))])
    assert_agrees(responses(result), responses(result, "_error"), exact, 0.04)
    assert abs(exact[0, 0, 3, 3]) > abs(exact[1, 0, 3, 3]) + 0.3


def test_static_disorder_leaves_a_full_echo():
    model = homps.chain(1, None, energies=7, disorder=1)
    result = homps.two_dimensional(
        model, 3, points=7, trajectories=600, settings=Settings(method="hops"), progress=False
    )
    t1, t3 = np.meshgrid(result.times, result.times, indexing="ij")
    exact = [2 * np.exp(-7j * t - t**2 / 2) for t in (t3 - t1, t3 + t1)]
    assert_agrees(responses(result)[:, 0], responses(result, "_error")[:, 0], exact, 0.1)
    assert result.rephasing[0].diagonal() == pytest.approx(2, abs=1e-3)


def test_uncoupled_molecules_add_up_and_have_no_cross_peak():
    def run(energies):
        model = homps.chain(len(energies), homps.debye(0.2, 1), 1, hopping=0, energies=energies)
        stated = Settings(method="hops", dt=0.125, modes=1, depth=2)
        options = {"points": 21, "broadening": 0.6, "trajectories": 150, "settings": stated, "progress": False}
        return homps.two_dimensional(model, 5, None, [1], **options)

    both, *single = run([47, 53]), run([47]), run([53])
    error = np.linalg.norm([responses(each, "_error") for each in (both, *single)], axis=0)
    assert_agrees(responses(both), error, sum(map(responses, single)), 0.15)
    red, blue = (np.abs(both.omega - energy) < 1 for energy in (47, 53))
    peaks = np.array([[np.abs(both.absorptive[0][np.ix_(a, b)]).max() for a in (red, blue)] for b in (red, blue)])
    assert max(peaks[0, 1], peaks[1, 0]) < 0.06 * peaks.diagonal().min()  # which the Lorentzian wings account for


def test_a_dimer_against_heom():
    exact = table("dimer_2d")[:, 3:].copy().view(complex).T.reshape(2, 3, 15, 15)[:, :, ::2, ::2]
    options = {"settings": Settings(method="hops", dt=0.125, modes=2, depth=2), "points": 8, "progress": False}
    maps = homps.two_dimensional(DIMER, 3.5, DIPOLES, [0, 1.1, 4], trajectories=1000, **options)
    assert_agrees(responses(maps), responses(maps, "_error"), exact, 0.03)
    row = homps.pump_probe(DIMER, 3.5, DIPOLES, [0, 1.1, 4], trajectories=2200, **options)
    assert_agrees(row.correlation, row.error, exact[0, :, 0], 0.02)
    spacing = maps.omega[1] - maps.omega[0]
    assert maps.absorptive.sum(axis=(1, 2)) * spacing**2 == pytest.approx(maps.rephasing[:, 0, 0].real)


def test_decay_refills_the_bleach_and_annihilation_widens_the_pair():
    model = homps.chain(2, None, energies=[9, 10], hopping=0.4, decay=[0.2, 0.9], annihilation=0.7)
    options = {"settings": Settings(method="hops", dt=0.04), "trajectories": 1500, "points": 3, "progress": False}
    maps, row = (
        function(model, 1, [1, 0.6], [0.3, 1.5], **options) for function in (homps.two_dimensional, homps.pump_probe)
    )
    exact = by_master_equation(model, np.array([[1], [0.6]]), "parallel", maps.times, maps.waits)
    assert_agrees(responses(maps), responses(maps, "_error"), exact, 0.09)
    assert_agrees(row.correlation, row.error, exact[0, :, 0], 0.09)


@pytest.mark.parametrize(("function", "name"), [(homps.two_dimensional, "absorptive"), (homps.pump_probe, "intensity")])
@settings(max_examples=3)
@given(st.sampled_from([0, 0.4]), st.sampled_from([0, 0.3]), st.sampled_from(list(PAIRINGS)), st.integers(0, 99))
def test_the_engines_agree_on_one_trajectory(function, name, disorder, decay, polarization, seed):
    model = homps.chain(2, homps.exponentials(0.4, 0.5 + 1j), energies=[5, 6], disorder=disorder, decay=decay)
    options = {"points": 3, "polarization": polarization, "trajectories": 1, "seed": seed, "progress": False}
    mps, direct = (
        getattr(function(model, 0.8, DIPOLES + 0.2, [0.33, 1], settings=stated, **options), name)
        for stated in (Settings(dt=0.02, n_max=6, cutoff=1e-5), Settings(dt=0.02, method="hops", depth=6))
    )
    assert np.abs(mps - direct).max() < 5e-3 * np.abs(direct).max()


@pytest.mark.parametrize("function", [homps.two_dimensional, homps.pump_probe])
def test_shards_merge_and_a_run_resumes_and_is_checked(function, tmp_path):
    def run(count, **options):
        return function(DIMER, 3, DIPOLES, [2, 0], trajectories=count, **QUICK, **options)

    whole = run(40)
    for i in range(2):
        run(30, shard=(i, 2), checkpoint=tmp_path / f"{i}.npz")
    homps.merge(tmp_path.glob("*.npz")).save(tmp_path / "both.npz")
    run(40, checkpoint=tmp_path / "both.npz", resume=True)
    stored = homps.load(tmp_path / "both.npz")
    assert type(stored) is type(whole) and stored.waits.tolist() == [2, 0] and "T=2" in str(stored)
    ours, theirs = sums_of(stored), sums_of(whole)
    assert ours.means() == pytest.approx(theirs.means()) and ours.variances() == pytest.approx(theirs.variances())
    assert homps.check(DIMER, stored).tighten in ("depth", "modes", "dt")
    with pytest.raises(ValueError, match="polarization"):
        run(50, checkpoint=tmp_path / "both.npz", resume=True, polarization="magic")


def test_the_maps_tables_and_figure(tmp_path):
    result = homps.two_dimensional(DIMER, 3, None, [0, 2], trajectories=20, **QUICK)
    result.to_csv(tmp_path / "a.csv", unit=0.5)
    rows = np.genfromtxt(tmp_path / "a.csv", delimiter=",", names=True).reshape(2, 8, 8)
    assert tuple(rows[1, 2, 5])[:4] == pytest.approx((2, *2 * result.omega[[2, 5]], result.absorptive[1, 2, 5] / 4))
    result.to_csv(tmp_path / "a.csv", in_time=True)
    rows = np.genfromtxt(tmp_path / "a.csv", delimiter=",", names=True).reshape(2, 4, 4)
    assert rows["nonrephasing_im_err"] == pytest.approx(result.nonrephasing_error.imag) and rows[0, 1, 3]["t3"] == 3
    *panels, _ = result.plot().axes
    assert [panel.get_title() for panel in panels] == ["T = 0", "T = 2"]
    assert all(panel.get_xlim() == panel.get_ylim() and panel.get_aspect() == 1 for panel in panels)


def test_a_long_wait_leaves_the_grid_as_fine():
    model, stated = homps.chain(1, homps.debye(8, 0.5), 3), Settings(method="hops", dt=0.05, modes=1, depth=1)
    short, long = (
        homps.pump_probe(model, 6, None, w, trajectories=1, settings=stated, progress=False) for w in (0, 40)
    )
    assert len(short.times) == len(long.times) > 33


def test_too_few_points_for_the_band_are_named():
    with pytest.warns(homps.AccuracyWarning, match="band is wider than the grid.*points="):
        homps.two_dimensional(homps.chain(2, None, energies=[0, 10], hopping=0), 8, points=6, progress=False)


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ({}, {"waits": [1, -1]}, "none negative"),
        ({}, {"waits": [1e9]}, "check its unit"),
        ({}, {"waits": []}, "one or more"),
        ({}, {"waits": [1, 1.0]}, "twice"),
        ({}, {"polarization": "crossed"}, "one of parallel"),
        ({}, {"polarization": "magic"}, "directions"),
        ({}, {"points": 202}, "fewer points"),
        ({"hamiltonian": on_site(0, NUMBER + SX)}, {}, "conserve the number"),
        ({"baths": [homps.Bath(LOWER, HOT, 0)]}, {}, "conserve the number"),
        ({"decays": [homps.Decay(RAISE, 1)]}, {}, "each decay"),
        ({"drives": [homps.Drive(NUMBER, np.cos)]}, {}, "drive"),
    ],
)
def test_what_has_no_such_spectrum_is_refused(change, options, message):
    with pytest.raises(ValueError, match=message):
        homps.two_dimensional(replace(DIMER, **change), 3, **options)


@pytest.mark.parametrize(
    ("energies", "bath"),
    [([12000, 12000, 12000, 13600], None), ([12000], homps.undamped(0.3 * (1400 * CM) ** 2, 1400 * CM))],
)
def test_a_map_warns_of_a_line_or_a_sideband_beyond_its_grid(energies, bath):
    model = homps.chain(len(energies), bath, hopping=0, energies=np.array(energies) * CM)
    how = {"trajectories": 1, "settings": homps.Settings(method="hops", dt=2, depth=1), "progress": False}
    with pytest.warns(homps.AccuracyWarning, match=r"folded back; give points=\d+"):
        (advice,) = (w for w in homps.two_dimensional(model, 550, points=32, **how).warnings if "points=" in w)
    enough = homps.two_dimensional(model, 550, points=int(advice.split("=")[-1]), **how)
    assert enough.omega[-1] > 13350 * CM and not any("band is wider" in w for w in enough.warnings)


def test_shards_that_lack_some_orientations_merge_to_numbers_and_say_what_is_missing(tmp_path):
    model, dipoles = homps.chain(1, None), [[1, 2, 3]]
    how = {"points": 4, "settings": homps.Settings(method="hops"), "progress": False}
    paths = [tmp_path / f"{i}.npz" for i in range(3)]
    for i, path in enumerate(paths):
        homps.two_dimensional(model, 1, dipoles, shard=(i, 3), checkpoint=path, **how)
    with pytest.warns(UserWarning, match="missing shards: 2/3"):
        part = homps.merge(paths[:2])
    assert np.isfinite(part.absorptive).all() and any("33% of the weight" in w for w in part.warnings)
    assert homps.merge(paths).rephasing[0, 0, 0] == pytest.approx(2 * 14**2 / 5)
