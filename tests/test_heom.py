"""`homps.heom` against the shipped tables and closed forms, and the ways in which a result is held against it."""

import sys
from dataclasses import replace

import numpy as np
import pytest
from helpers import HOT, QUICK, TWO_PEAK, lindblad, lineshape
from hypothesis import example, given, settings
from hypothesis import strategies as st
from scipy.interpolate import interp1d

import homps
import run_sbm
from homps import NUMBER, SIGMA_MINUS, SX, SY, SZ
from homps_run import validation
from homps_run.validation.shipped import SHIPPED

pytest.importorskip("qutip")


def heom(model, t_max, points, **options):
    return homps.heom(model, t_max, points, progress=False, **options)


@pytest.mark.parametrize("name", ["sbm_hot", "sbm_cold", "sbm_driven", "chain3_trap", "chain3_two_peak"])
def test_the_start_of_a_shipped_table(name):
    """`benchmarks.validate --tables` takes all of them, to their ends."""
    rows = np.genfromtxt(homps.TABLES / f"{name}.csv", delimiter=",", names=True, skip_header=1)
    rows = rows[rows["t"] <= 2]
    found = heom(SHIPPED[name](), rows["t"][-1], len(rows))
    gaps = [found.mean[column] - rows[column] for column in rows.dtype.names[1:]]
    assert found.change < 0.001 and np.abs(gaps).max() < 0.002


def one_over_f(strength, x, unit):
    omega = np.geomspace(1e-4, 10 * x, 300)
    return homps.from_table(unit * omega, unit * strength * np.tanh(omega / 2) / omega)


FAMILIES = {  # from a strength, a shape of the order of 1, and the unit of energy
    "debye": lambda a, x, u: homps.debye(2 * a * u, x**2 * u),
    "brownian": lambda a, x, u: homps.brownian(a * u, 2 * u, x**3 * u),
    "lorentzian": lambda a, x, u: homps.lorentzian(2 * a * u**2, 2 * x * u, 0.2 * u),
    "ohmic": lambda a, x, u: homps.ohmic(a, 5 * u, x),
    "1/f": one_over_f,
    "sum": lambda a, x, u: homps.debye(a * u, 0.1 * u) + homps.ohmic(a, x * u, 3),
}


@settings(max_examples=20)
@given(
    st.sampled_from(list(FAMILIES)),
    st.floats(0.02, 0.15),
    st.floats(0.4, 2.5),
    st.sampled_from([0, 0.2, 1]),
    st.sampled_from([1e-8, 1e-3, 1, 1e13]),
    st.sampled_from([1e-6, 1, 1e4]),
)
@example("ohmic", 0.1, 0.25, 0, 1, 1)  # slow modes
@example("1/f", 0.08, 1, 1, 1e-7, 1)
@example("debye", 0.1, (2 * np.pi) ** 0.5, 1, 1e13, 1)  # the Drude pole meets a Matsubara frequency
def test_pure_dephasing_follows_its_closed_form(family, strength, shape, temperature, unit, size):
    """In any unit of energy, and however the strength is shared between L and S."""
    bath = homps.Bath(size * NUMBER, FAMILIES[family](strength, shape, unit) / size**2, temperature * unit)
    found = heom(homps.Model(0 * NUMBER, [1, 1], [bath], observables={"sx": SX, "sy": SY}), 2 / unit, 5)
    g = np.array([lineshape(FAMILIES[family](strength, shape, 1), temperature, t) for t in found.times * unit])
    assert found.change <= 0.001 and np.abs(found.mean["sx"] + 1j * found.mean["sy"] - np.exp(-g)).max() < 0.002


@pytest.mark.parametrize("unit", [1e-15, 1e13])
def test_a_drive_and_a_decay_in_another_unit_and_only_within_the_window(unit):
    drive = homps.Drive(unit * SX, interp1d([0, 2.3 / unit], [0.7, 0.7]))
    model = homps.Model(unit * SZ, [1, 0], drives=[drive], decays=[homps.Decay(SIGMA_MINUS, 0.5 * unit)])
    found = heom(model, 2.3 / unit, 6)
    exact = lindblad(SZ + 0.7 * SX, [0.5**0.5 * SIGMA_MINUS], np.diag([1, 0]), found.times * unit)
    assert np.abs(found.mean["rho[0,1]"] - exact[:, 0, 1]).max() < 1e-5


def test_a_system_that_can_reach_only_one_state():
    assert heom(homps.spin_boson(1, 0, HOT, 2), 3, 4).mean["sz"] == pytest.approx(1)
    assert heom(homps.chain(1, TWO_PEAK), 3, 4).mean["p0"] == pytest.approx(1)


def test_a_hierarchy_that_is_out_of_reach_says_so(monkeypatch):
    monkeypatch.setattr(validation.heom, "MOST_DEPTH", 4)
    with pytest.warns(homps.AccuracyWarning, match="has not converged"):
        assert heom(homps.spin_boson(1, 1, HOT, 2), 3, 4).change > 0.01


@pytest.mark.parametrize("delta", [5, 5 * np.pi])
def test_a_fast_oscillation_is_compared_only_where_it_is_known(delta, tmp_path):
    """At the second frequency, 101 points see no oscillation at all."""
    model = homps.spin_boson(0, delta, homps.debye(0, 1), 1)
    result, reference = homps.solve(model, 20, points=81, progress=False), heom(model, 20, 101)
    found = homps.compare(result, reference)
    assert found.verdict == "agrees" and len(found.times) == 81
    reference.to_csv(tmp_path / "heom.csv")
    assert homps.compare(result, tmp_path / "heom.csv").verdict == "agrees"
    heom(model, 20, 98).to_csv(tmp_path / "heom.csv")
    assert homps.compare(result, tmp_path / "heom.csv").verdict == "too few common times to tell"


def test_a_short_reference_names_its_span_and_cannot_agree():
    model = homps.spin_boson(0, 1, homps.debye(0, 1), 1)
    result = homps.solve(model, 20, points=201, progress=False)
    found = homps.compare(result, heom(model, 0.6, 7))
    assert found.verdict == "too few common times to tell" and "from t = 0 to 0.6" in str(found)
    assert homps.compare(result, heom(replace(model, hamiltonian=2 * SX), 0.6, 7)).verdict == "DISAGREES"


def test_a_mixed_start_with_a_decay_and_no_bath():
    rho = np.array([[0.7, 0.2j], [-0.2j, 0.3]])
    found = heom(homps.Model(SX, rho, decays=[homps.Decay(SIGMA_MINUS, 0.5)], observables={"sz": SZ}), 2, 11)
    exact = lindblad(SX, [0.5**0.5 * SIGMA_MINUS], rho, found.times)
    assert np.abs(found.mean["sz"] - (exact[:, 0, 0] - exact[:, 1, 1])).max() < 1e-5


def test_a_result_is_compared_and_drawn_with_it(tmp_path):
    model = homps.chain(2, homps.debye(0.4, 0.7), 1.5, energies=[0.6, 0], start=0)
    result = homps.solve(model, 2, 600, points=11, settings=homps.Settings(method="auto"), progress=False)
    reference = heom(model, 2, 11)
    reference.to_csv(tmp_path / "heom.csv")
    assert homps.compare(result, reference).verdict == homps.compare(result, tmp_path / "heom.csv").verdict == "agrees"
    doubled = replace(model, baths=[replace(bath, spectrum=2 * bath.spectrum) for bath in model.baths])
    assert homps.compare(result, heom(doubled, 2, 11)).verdict == "DISAGREES"

    dots = [line for line in result.plot(reference=reference).axes[0].lines if line.get_marker() == "."]
    assert np.array_equal(dots[0].get_ydata(), reference.mean["p0"])
    assert np.array_equal(reference.plot().axes[0].lines[0].get_ydata(), reference.mean["p0"])


def test_the_driver_makes_its_own_reference(call):
    status, out, err = call(run_sbm, f"hot {QUICK} --epsilon 0.3 --trajectories 300 --reference heom")
    assert status == 0 and "against HEOM" in out and "agrees" in out and "equations at depth" in out + err


def test_refusals_come_at_once_with_the_way_out(monkeypatch):
    with pytest.raises(ValueError, match="equations at depth 5.*homps.check"):
        heom(homps.chain(21, TWO_PEAK), 10, 11)
    with pytest.raises(ValueError, match="static disorder; check one realisation"):
        heom(homps.chain(2, HOT, 2, disorder=0.1), 1, 11)
    with pytest.raises(ValueError, match="Hermitian L"):
        heom(homps.Model(SZ, [1, 0], [homps.Bath(SIGMA_MINUS, HOT, 2)]), 1, 11)
    monkeypatch.setitem(sys.modules, "qutip.solver.heom", None)
    with pytest.raises(ValueError, match="pip install qutip"):
        heom(homps.chain(2, HOT, 2), 1, 11)
