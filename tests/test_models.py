"""Input that people do give, and whose answer must be right and not only accepted."""

import math
import pickle
import warnings
from dataclasses import replace

import numpy as np
import pytest
from helpers import HOT, TWO_PEAK, assert_agrees, dense, lindblad, solve
from hypothesis import example, given, settings
from hypothesis import strategies as st
from scipy.linalg import expm

import homps
from homps import LOWER, SX, SY, SZ, units
from homps_run.results.description import describe

ONE = {"method": "hops", "depth": 1}
pytestmark = pytest.mark.usefixtures("no_time_for_stated_settings")


@pytest.mark.parametrize(("width", "breaks"), [(0.1, ()), (0.01, ()), (1e-5, [403.4, 403.40001])])
def test_a_narrow_pi_pulse_flips_the_spin(width, breaks):
    pulse = homps.Drive(SX, lambda t: np.pi / 2 / width * (403.4 < t < 403.4 + width), breaks=breaks)
    result = solve(homps.Model(0 * SZ, [1, 0], drives=[pulse], observables={"sz": SZ}), 1000, 1, 11, **ONE)
    assert np.abs(result.mean["sz"] - np.where(result.times > 403.4, -1, 1)).max() < 1e-4


def test_a_pulse_between_the_stored_samples_makes_another_problem():
    def model(area):
        return homps.Model(SZ, [1, 0], drives=[homps.Drive(SX, lambda t: area * 1e4 * (0.4003 < t < 0.4004))])

    with pytest.raises(ValueError, match="drives"):
        homps.check(model(2), solve(model(1), 1, 1, **ONE))


def test_rho_is_picked_by_name():
    model = homps.Model(SX + 0.3 * SY, [1, 0])
    result = solve(replace(model, observables={"sz": SZ} | model.observables | {"sx": SX}), 1, 1, **ONE)
    psi = expm(-1j * (SX + 0.3 * SY))[:, 0]
    assert np.abs(result.rho[-1] - np.outer(psi, psi.conj())).max() < 1e-4
    with pytest.raises(ValueError, match="whole of"):
        _ = solve(replace(model, observables=dict(list(model.observables.items())[:3])), 1, 1, **ONE).rho


def test_msd_follows_the_positions():
    """A square lattice separates, and each of its axes gives 2t²."""
    line, one = np.eye(9, k=1) + np.eye(9, k=-1), np.eye(9)
    lattice = np.kron(line, one) + np.kron(one, line)
    model = homps.chain(81, None, coupling=lattice, positions=list(np.ndindex(9, 9)))
    assert solve(model, 0.5, 1, 3, **ONE).mean["msd"][-1] == pytest.approx(1, abs=1e-3)
    for matrix in (lattice, np.roll(one, 1, 0) + np.roll(one, -1, 0)):
        with warnings.catch_warnings():
            warnings.simplefilter("error")
            result = solve(homps.chain(len(matrix), None, coupling=matrix, decay=0.1), 0.5, 1, 3, **ONE)
            assert result.mean["p0"][0] == result.error["p0"][0] == 0 and "excitons" in str(result)
        with pytest.warns(UserWarning, match="no line.*positions="):
            _ = result.mean["msd"]


def test_msd_and_trapped_follow_a_replaced_model():
    model = homps.chain(5, None, start=0, decay=[0, 0, 0, 0, 1])
    moved = replace(model, state=homps.chain(5, None, start=4).state, decays=[homps.Decay(2 * LOWER, 0.1, 3)])
    fresh = homps.chain(5, None, start=4, decay=[0, 0, 0, 0.4, 0])
    ours, theirs = (solve(each, 1, 1, dt=0.01, **ONE).mean for each in (moved, fresh))
    assert ours["msd"][0] == 0 and ours["trapped"][-1] == pytest.approx(1 - ours["excitons"][-1], abs=1e-4)
    assert ours["msd"] == pytest.approx(theirs["msd"])
    stretched = solve(replace(fresh, positions=3 * np.arange(5)), 1, 1, dt=0.01, **ONE)
    assert stretched.mean["msd"] == pytest.approx(9 * theirs["msd"])


def test_msd_is_per_exciton_when_a_drive_adds_some():
    model = replace(homps.chain(3, None, hopping=0, start=0), drives=[homps.Drive(SX, lambda t: 1, 2)])
    result = solve(model, 1, 1, **ONE)
    added = np.sin(result.times) ** 2
    assert result.mean["msd"] == pytest.approx(4 * added / (1 + added), abs=1e-3)


def test_hopping_leaves_the_diagonal_of_a_coupling_matrix_alone():
    model = homps.chain(2, None, coupling=[[1, 2], [2, 3]], hopping=0.5, energies=10)
    assert dense(model.hamiltonian.terms, (2, 2))[1:3, 1:3].tolist() == [[13, 1], [1, 11]]


def test_msd_on_a_ring_goes_the_short_way_round():
    result = solve(homps.chain(12, None, coupling="ring", start=0), 1, 1)
    assert result.mean["msd"][-1] == pytest.approx(2, abs=5e-3)


def test_sigma_minus_lowers_the_spin():
    d, nu = 0.8, 1 + 2j
    bath = homps.Bath(homps.SIGMA_MINUS, homps.exponentials(d, nu))
    result = solve(homps.Model(SZ, [1, 0], [bath], observables={"sz": SZ}), 3, 600, method="hops", depth=2, dt=0.05)
    upper = np.array([abs(expm(t * np.array([[-2j, -d], [1, -nu]]))[0, 0]) ** 2 for t in result.times])
    assert_agrees(result.mean["sz"], result.error["sz"], 2 * upper - 1, 0.03)
    assert np.array_equal(homps.SIGMA_PLUS @ homps.SIGMA_MINUS - homps.SIGMA_MINUS @ homps.SIGMA_PLUS, SZ)


BATHS = {
    "debye": lambda u: homps.debye(0.5 * u, u),
    "brownian": lambda u: homps.brownian(0.3 * u, 1.5 * u, 0.5 * u),
    "lorentzian": lambda u: homps.lorentzian(0.3 * u**2, u, 0.3 * u),
    "ohmic": lambda u: homps.ohmic(0.2, 3 * u, 0.7),
    "undamped": lambda u: homps.undamped(0.2 * u**2, 1.3 * u),
    "exponentials": lambda u: homps.exponentials(0.3 * u**2, (0.4 + 1j) * u),
    "table": lambda u: homps.from_table(u * np.arange(1, 5), u * np.array([0.2, 0.5, 0.1, 0])),
    "drude function": lambda u: homps.from_function(lambda w: 0.5 * u * u * w / (w**2 + u**2)),
    "scalar function": lambda u: homps.from_function(lambda w: 0.2 * w * math.exp(-w / (3 * u))),
}


def in_unit(kind, u):
    bath = homps.Bath(SZ, BATHS[kind](u), 0 if kind == "exponentials" else 0.7 * u)
    model = homps.Model(u * (SZ / 2 + SX), [1, 0], [bath], decays=[homps.Decay(LOWER, 0.1 * u)])
    return solve(model, 2 / u, 2, 5, dt=0.05 / u, modes=3, n_max=8, cutoff=1e-4).rho


@pytest.mark.parametrize("kind", BATHS)
def test_the_unit_does_not_matter(kind):
    expected = in_unit(kind, 1)

    @settings(max_examples=2)
    @given(st.floats(-15, 15))
    @example(-15)
    @example(15)
    def same_curves(exponent):
        assert np.abs(in_unit(kind, 10.0**exponent) - expected).max() < 5e-4

    same_curves()


def test_rounded_matrices_are_taken_for_the_nearest_valid_ones():
    v = np.array([1, 2j, -4]) / 21**0.5
    typed = np.outer(v, v.conj()).round(6) - 8e-8 * np.eye(3) + 1e-6 * np.eye(3, k=1)
    h = np.array([[1, 0.333333, 0], [0.333334, 0, 0.707107j], [0, -0.707106j, 2]])
    assert np.linalg.eigvalsh(typed)[0] < -1e-8
    for hamiltonian in (h, homps.on_site(0, h)):
        result = solve(homps.Model(hamiltonian, typed), 1, 5, 3, **ONE)
        assert np.abs(result.rho - lindblad(h, [0 * h], np.outer(v, v.conj()), result.times)).max() < 1e-4
    assert homps.Model(SZ, np.diag([1, -8e-8])).state.weights.tolist() == [1]


def test_unit_constants():
    """From the CODATA values: 1 eV is 8065.544 cm⁻¹, 241.7989 THz and 11604.52 K, and ħ is 0.6582120 eV fs."""
    found = [units.eV / units.cm, units.eV / units.THz, units.eV / units.K, 1 / (units.eV * units.fs)]
    assert found == pytest.approx([8065.544, 241.7989, 11604.52, 0.6582120], rel=1e-6)
    assert (units.ps / units.fs, units.eV / units.meV) == pytest.approx((1000, 1000))


def test_spectra_scale_and_sum():
    parts = [HOT, homps.undamped(0.6, 3), TWO_PEAK, homps.from_table([1, 2], [1, 0])]
    total = sum(part.reorganization for part in parts)
    assert (np.float64(2) * sum(parts)).reorganization == pytest.approx(2 * total)
    assert (2 * HOT).parts == homps.debye(1, 0.25).parts


def test_a_number_is_added_to_an_operator_as_a_multiple_of_one():
    n = homps.on_site(1, homps.NUMBER)
    model = replace(homps.chain(2, None, start=1), observables={"less": n - 0.3, "rest": 1 - n})
    result = solve(model, 1, 1, method="hops")
    assert result.mean["less"] == pytest.approx(np.cos(result.times) ** 2 - 0.3, abs=1e-3)
    assert result.mean["rest"] == pytest.approx(np.sin(result.times) ** 2, abs=1e-3)


def test_a_model_of_our_families_pickles():
    spectrum = homps.debye(0.1, 1) + 2 * homps.ohmic(0.1, 2) + homps.brownian(0.1, 1, 0.5) + homps.undamped(0.1, 1)
    spectrum += homps.lorentzian(0.1, 1, 0.2) + homps.from_table([1, 2], [0.1, 0]) + homps.exponentials(0.1, 1 + 1j)
    model = homps.chain(2, spectrum, 1, decay=[0, 0.1], disorder=0.1)
    assert model.baths[0].spectrum.reorganization > 0  # which fills its caches
    copy, omega = pickle.loads(pickle.dumps(model)), np.linspace(0.1, 3, 7)
    assert np.array_equal(copy.baths[0].spectrum(omega), spectrum(omega))
    assert describe(copy, 1, 3) == describe(model, 1, 3)


def test_a_number_for_the_coupling_points_to_the_hopping():
    with pytest.raises(ValueError, match="use hopping=0.3"):
        homps.chain(5, None, coupling=0.3)
