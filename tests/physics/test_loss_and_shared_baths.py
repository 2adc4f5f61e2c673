"""Operators on several sites, and decay: against HEOM and the dense master equation."""

from dataclasses import replace

import numpy as np
import pytest
from helpers import (
    HOT,
    TWO_PEAK,
    assert_agrees,
    dense,
    lindblad,
    populations,
    propagator,
    random_hermitian,
    random_matrix,
    solve,
)
from scipy.linalg import expm

import homps
from homps import LOWER, NUMBER, RAISE, SX, on_site
from homps_run.validation.shipped import SHIPPED

TABLES = ["chain3_correlated", "chain3_peierls", "chain3_trap", "chain4_annihilation"]
BOND = on_site(0, RAISE) * on_site(1, LOWER) + on_site(1, RAISE) * on_site(0, LOWER)
pytestmark = pytest.mark.usefixtures("no_time_for_stated_settings")


@pytest.mark.parametrize("name", TABLES)
def test_against_heom(name):
    result = homps.solve(
        SHIPPED[name](),
        4,
        1500,
        points=41,
        settings=homps.Settings(method="hops", dt=0.05, modes=2 if name == "chain3_correlated" else 1, depth=3),
        progress=False,
    )
    found = homps.compare(result)
    assert found.verdict == "agrees" and found.error < 0.012


@pytest.mark.parametrize("name", TABLES)
def test_both_engines_give_one_trajectory(name):
    mps = propagator(SHIPPED[name](), 2, 5, dt=0.02, modes=1, n_max=5, cutoff=1e-6).batch([0])
    direct = propagator(SHIPPED[name](), 2, 5, dt=0.02, modes=1, method="hops", depth=5).batch([0])
    assert np.abs(mps.values - direct.values).max() < 2e-3


@pytest.mark.parametrize("method", ["mps", "hops"])
def test_decay_without_a_bath_follows_the_master_equation(method):
    rng, dims = np.random.default_rng(3), (2, 3)
    h = on_site(0, random_hermitian(rng, 2)) * on_site(1, random_hermitian(rng, 3)) + on_site(0, SX)
    jumps = [
        on_site(0, LOWER) * on_site(1, random_matrix(rng, 3, 3) / 2) + on_site(1, np.eye(3, k=1)),
        on_site(0, RAISE),
    ]
    psi = random_matrix(rng, 6)
    model = homps.Model(h, psi, dims=dims, decays=[homps.Decay(jumps[0], 0.3), homps.Decay(RAISE, 0.5)])
    result = solve(model, 2, 1500, 6, method=method)
    scaled = [rate**0.5 * dense(jump.terms, dims) for rate, jump in zip((0.3, 0.5), jumps, strict=True)]
    exact = lindblad(dense(h.terms, dims), scaled, np.outer(psi, psi.conj()) / np.vdot(psi, psi), result.times)
    assert_agrees(result.rho, result.rho_error, exact, 0.007)


def test_decay_at_an_optical_frequency_needs_no_short_steps():
    model = homps.Model(500 * NUMBER, [1, 1], decays=[homps.Decay(LOWER, 0.5)])
    result = solve(model, 2, 2000, 11, method="hops")
    assert result.settings.dt >= 0.05
    assert_agrees(result.rho[:, 1, 0], result.rho_error[:, 1, 0], np.exp(-(500j + 0.25) * result.times) / 2, 0.01)


@pytest.mark.parametrize("method", [{"cutoff": 1e-6, "n_max": 12}, {"method": "hops", "depth": 4}])
def test_a_bath_on_the_number_of_excitons_leaves_the_populations_free(method):
    model = homps.chain(5, None, start=1)
    model = replace(model, baths=[homps.Bath(sum(on_site(j, NUMBER) for j in range(5)), TWO_PEAK)])
    result = solve(model, 2, 2, 5, dt=0.02, **method)
    exact = [abs(expm(-1j * t * (np.eye(5, k=1) + np.eye(5, k=-1)))[1]) ** 2 for t in result.times]
    assert np.abs(populations(result) - exact).max() < 1e-3


def test_a_warm_bath_with_a_non_hermitian_l_on_two_sites_is_that_on_the_merged_site():
    hop, h = on_site(0, RAISE) * on_site(1, LOWER) + 0.5 * on_site(1, LOWER), on_site(0, SX) + on_site(1, NUMBER)
    apart = homps.Model(h, [0, 1, 0, 0], [homps.Bath(hop, HOT, 1)], dims=(2, 2))
    merged = homps.Model(dense(h.terms, (2, 2)), [0, 1, 0, 0], [homps.Bath(dense(hop.terms, (2, 2)), HOT, 1)])
    ours, theirs = (solve(m, 2, 2, 5, dt=0.02, modes=3, n_max=5, cutoff=1e-6).rho for m in (apart, merged))
    assert np.abs(ours - theirs).max() < 2e-3


@pytest.mark.parametrize("method", ["mps", "hops"])
def test_one_laser_on_all_molecules_from_the_ground_state(method):
    laser = homps.Drive(sum(on_site(j, SX) for j in range(3)), np.cos)
    result = solve(
        replace(homps.chain(3, None, hopping=0, start=()), drives=[laser]), 2, 1, method=method, tolerance=1e-4
    )
    assert np.abs(result.mean["excitons"] - 3 * np.sin(np.sin(result.times)) ** 2).max() < 2e-3
    assert result.mean["msd"] == pytest.approx([0] + 20 * [2 / 3])


@pytest.mark.parametrize("start", [0, 1])
def test_disorder_in_a_coupling(start):
    """It is the only coupling, so nothing else moves the exciton."""
    model = replace(homps.chain(2, None, hopping=0, energies=1, start=start), disorder=[homps.Disorder(BOND, 0.4)])
    result = solve(model, 3, 1500, dt=0.15, cutoff=1e-5, n_max=1)
    exact = (1 + np.exp(-2 * (0.4 * result.times) ** 2)) / 2
    assert_agrees(result.mean[f"p{start}"], result.error[f"p{start}"], exact, 0.01)


@pytest.mark.parametrize("start", [0, 1])
@pytest.mark.parametrize("onset", [0, 0.3, 0.375])
def test_a_drive_in_a_coupling(start, onset):
    drive = homps.Drive(BOND, lambda t: 1.0 * (t >= onset))
    result = solve(replace(homps.chain(2, None, hopping=0, energies=1, start=start), drives=[drive]), 1.5, 1)
    assert np.abs(result.mean[f"p{start}"] - np.cos((result.times - onset).clip(0)) ** 2).max() < 1e-3


@pytest.mark.parametrize(("start", "end"), [(0, 1), (1, 0)])
def test_incoherent_hopping(start, end):
    """The second decay leads back, which makes neither a plain loss."""
    forth = on_site(end, RAISE) * on_site(start, LOWER)
    model = homps.chain(2, None, hopping=0, energies=1, start=start)
    for back in (0, 0.2):
        decays = [homps.Decay(forth, 1), homps.Decay(forth.dagger(), back)]
        result = solve(replace(model, decays=decays), 2, 1000, dt=0.02, cutoff=1e-5, n_max=1)
        exact = (back + np.exp(-(1 + back) * result.times)) / (1 + back)
        assert_agrees(result.mean[f"p{start}"], result.error[f"p{start}"], exact, 0.012)


def test_even_loss_leaves_the_msd_of_the_survivors_alone():
    result = solve(homps.chain(13, None, decay=0.8), 1.5, 500, 7, method="hops", depth=1, dt=0.05)
    assert np.abs(result.mean["excitons"] - np.exp(-0.8 * result.times)).max() < 1e-5 and result.trajectories == 1
    assert np.abs(result.mean["msd"] - 2 * result.times**2).max() < 0.01


def test_the_two_parts_of_the_msd_scatter_together():
    """A faint pump leads out of the ground state, so this loss keeps its noise."""
    decays = [homps.Decay(LOWER, 0.8, j) for j in range(13)] + [homps.Decay(RAISE, 1e-14)]
    result = solve(replace(homps.chain(13, None), decays=decays), 1.5, 30, 7, dt=0.05, cutoff=1e-5, n_max=1)
    assert np.abs(result.mean["msd"] - 2 * result.times**2).max() < 0.01
    assert result.error["msd"].max() < 0.001 * result.error["p6"].max()


@pytest.mark.parametrize("method", ["mps", "hops"])
def test_plain_loss_beside_a_bath_has_no_noise_of_its_own(method):
    model = homps.chain(1, TWO_PEAK, start=0, decay=0.008)
    result = solve(model, 1, 5, method=method)
    assert np.abs(result.mean["p0"] - np.exp(-0.008 * result.times)).max() < 1e-12
    assert not homps.sample(model, 1, settings=result.settings, progress=False).noise[:, :, 1].any()


@pytest.mark.parametrize("method", ["mps", "hops"])
def test_each_of_two_sinks_gets_its_share_beside_a_bath(method):
    """The bath only dephases, so the rates alone fix the populations."""
    ket = np.eye(4)
    decays = [
        homps.Decay(np.outer(ket[end], ket[start]), rate) for end, start, rate in ((2, 0, 1), (3, 0, 3), (3, 1, 1))
    ]
    model = homps.Model(np.diag([5, 4, 0, 1]), [1, 1, 0, 0], [homps.Bath(np.diag([1, 0, 0, 0]), HOT, 2)], decays=decays)
    result = solve(model, 1, 600, 6, method=method)
    first, second = np.exp(-np.outer([4, 1], result.times)) / 2
    exact = np.column_stack([first, second, (0.5 - first) / 4, 1 - first - second - (0.5 - first) / 4])
    assert_agrees(*(np.einsum("tii->ti", rho).real for rho in (result.rho, result.rho_error)), exact, 0.003)


def test_the_trap_takes_its_share_beside_even_loss():
    result = solve(homps.chain(2, None, hopping=0, start=1, decay=[0.2, 0.8]), 3, 2000, 3, method="hops", dt=0.03)
    assert_agrees(result.mean["trapped"], result.error["trapped"], 0.75 * -np.expm1(-0.8 * result.times), 0.02)
