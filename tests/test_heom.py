"""`homps.heom` against the shipped tables and closed forms, and the ways in which a result is held against it."""

import sys
from dataclasses import replace

import numpy as np
import pytest
from helpers import HOT, QUICK, TWO_PEAK, lindblad

import homps
import run_sbm
from homps import SIGMA_MINUS, SX, SZ
from homps_run.reference import SHIPPED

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


def test_pure_dephasing_by_a_cold_ohmic_bath():
    """At T = 0 the coherence is (1 + ω_c² t²)^(−2η/π)."""
    model = homps.Model(0 * SZ, [0.5**0.5] * 2, [homps.Bath(SZ, homps.ohmic(0.3, 2), 0)], observables={"sx": SX})
    found = heom(model, 3, 16)
    assert np.abs(found.mean["sx"] - (1 + 4 * found.times**2) ** (-0.6 / np.pi)).max() < 0.002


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
