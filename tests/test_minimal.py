"""The example, which shares no line with the solver, against exp(−iHt), both engines and HEOM."""

import ast
import sys

import minimal_homps as minimal
import numpy as np
import pytest
from helpers import HOT, ROOT, assert_agrees, propagator, table
from scipy.linalg import expm

import fitting
import homps

pytestmark = pytest.mark.filterwarnings("ignore:the fits miss")  # the paper's one exponential leaves out a fast rest


def test_without_a_bath_the_exciton_follows_the_unitary_across_the_modes():
    d, nu, power = minimal.peaked_bath(np.array([1e-20]), np.array([1 + 1j]))
    energies, start = [0.3, -0.2, 0.5, 0, 0.1], np.eye(2)[[0, 1, 0, 0, 0]]
    h = [energy * minimal.NUMBER for energy in energies]
    problem = minimal.Problem(h, 0.8, start, minimal.NUMBER, d, nu, power, 1, 0.1, 30, 1e-6)
    matrix = np.diag(energies) + 0.8 * (np.eye(5, k=1) + np.eye(5, k=-1))
    exact = np.abs([expm(-0.1j * s * matrix)[:, 1] for s in range(31)]) ** 2
    assert np.abs(minimal.trajectory(problem, np.zeros((30, 5)))[:, :, 1, 1] - exact).max() < 1e-5


@pytest.mark.parametrize("engine", [{"method": "hops", "cutoff": 1e-5}, {"method": "mps", "cutoff": 1e-6}])
def test_both_engines_follow_it_on_the_same_noise(engine):
    spin = minimal.hot_spin()._replace(dt=0.02, steps=100)
    noise, fit = minimal.draw_noise(spin, np.random.default_rng(1)), fitting.Decomposition(spin.d, spin.nu)
    run = propagator(homps.spin_boson(1, 1, HOT, 2), 2, 101, fits=fit, dt=0.02, noise="standard", **engine)(0, noise)
    rho = run.psi[:, :, None] * run.psi[:, None].conj()
    assert np.abs(minimal.trajectory(spin, noise)[:, 0] - rho).max() < 5e-4

    chain = minimal.short_chain()._replace(dt=0.04, steps=30, cutoff=1e-4)
    noise = minimal.draw_noise(chain, np.random.default_rng(2))
    run = propagator(homps.chain(3, homps.exponentials(chain.d, chain.nu), start=0), 1.2, 31, dt=0.04, **engine)(
        0, noise
    )
    assert np.abs(minimal.trajectory(chain, noise)[:, :, 1, 1] - np.abs(run.psi) ** 2).max() < 5e-4


def test_the_noise_has_the_correlation_function_of_its_bath():
    chain, rng = minimal.short_chain(), np.random.default_rng(0)
    z = np.hstack([minimal.draw_noise(chain, rng) for _ in range(1000)]).conj()
    alpha = np.exp(-np.outer(chain.dt * np.arange(chain.steps), chain.nu)) @ chain.d
    assert np.abs(np.mean(z * z[0].conj(), axis=1) - alpha).max() < 0.07


def test_the_hot_spin_agrees_with_heom():
    mean, error = minimal.average(minimal.hot_spin()._replace(steps=25, n_max=20), minimal.SZ, 400)
    assert_agrees(mean[:, 0], error[:, 0], table("sbm_hot")[:26, 3], 0.035)


def test_it_imports_nothing_of_ours():
    nodes = list(ast.walk(ast.parse((ROOT / "examples/minimal_homps.py").read_text(encoding="utf-8"))))
    modules = [node.module for node in nodes if isinstance(node, ast.ImportFrom)]
    modules += [alias.name for node in nodes if isinstance(node, ast.Import) for alias in node.names]
    assert {name.split(".")[0] for name in modules} - sys.stdlib_module_names == {
        "numpy",
        "scipy",
        "numba",
        "matplotlib",
    }


@pytest.mark.parametrize(("arguments", "has_table"), [([], True), (["chain"], False)])
def test_it_draws_its_figure_with_or_without_the_table(arguments, has_table, tmp_path, monkeypatch, capsys):
    average = minimal.average
    monkeypatch.setattr(
        minimal, "average", lambda problem, observable, _: average(problem._replace(cutoff=0.03), observable, 2)
    )
    monkeypatch.chdir(tmp_path)
    if not has_table:
        monkeypatch.setattr(minimal, "__file__", str(tmp_path / "alone" / "minimal_homps.py"))
    minimal.main(arguments)
    labels = minimal.plt.gca().get_legend_handles_labels()[1]
    minimal.plt.close()
    assert ("HEOM" in labels) == has_table == ("no HEOM curve" not in capsys.readouterr().out)
    assert len(list(tmp_path.glob("*.png"))) == 1
