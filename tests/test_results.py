"""What a result does from Python: print, plot, write tables, and single trajectories."""

import csv
import io
import sys

import numpy as np
import pytest
from helpers import TWO_PEAK, solve
from matplotlib.figure import Figure

import homps

SETTINGS = {"dt": 0.1, "n_max": 8, "cutoff": 1e-3}
MODEL = homps.chain(3, TWO_PEAK, coherences=[(0, 1)])


@pytest.fixture(scope="module")
def result():
    return solve(MODEL, 1, 6, 6, **SETTINGS)


def test_printing_shows_a_table_and_the_warnings():
    with pytest.warns(homps.AccuracyWarning):
        result = solve(MODEL, 1, 6, 6, **SETTINGS | {"cutoff": 0.2})
    text = str(result)
    assert f"{result.mean['p1'][-1]:.3g} +- " in text and "warning: cutoff=0.2 leaves a bias" in text
    assert "cutoff=" in text and "--" not in text and len(text.splitlines()) < 15 and text.isascii()


def test_plot_draws_means_with_bands_on_given_axes(result):
    figure = Figure()
    axes = figure.subplots()
    assert result.plot(axes, ["p0", "p1"]) is figure
    assert np.array_equal(axes.lines[1].get_ydata(), result.mean["p1"])
    top = axes.collections[0].get_paths()[0].vertices[:, 1].max()
    assert top == pytest.approx(np.max(result.mean["p0"] + 2 * result.error["p0"]))
    assert len(result.plot().axes[0].lines) == 5  # three populations, and the coherence's two parts


def test_the_csv_and_the_plain_arrays_hold_the_means_and_errors(result, tmp_path):
    result.save(tmp_path / "a.csv")
    header, *rows = csv.reader((tmp_path / "a.csv").read_text().splitlines())
    assert header[:3] + header[-2:] == ["t", "p0", "p0_err", "c0_1_im", "c0_1_im_err"]
    assert np.array(rows, float)[:, -2] == pytest.approx(result.mean["c0_1"].imag)
    with pytest.raises(ValueError, match="name it .npz"):
        result.save(tmp_path / "a.png")

    result.save(tmp_path / "a.npz")
    arrays = np.load(tmp_path / "a.npz")
    column = list(arrays["names"]).index("p2")
    assert np.array_equal(arrays["error"][:, column], result.error["p2"])
    assert np.array_equal(arrays["mean"][:, column], result.mean["p2"])


def test_single_trajectories_are_those_that_solve_averages(result):
    single = homps.sample(MODEL, 1, 6, points=6, seed=1, settings=homps.Settings(**SETTINGS), progress=False)
    assert np.allclose(single.values["p0"].mean(axis=0), result.mean["p0"], rtol=0, atol=1e-14)
    assert single.noise.shape == (6, 10, 3)


def test_the_noise_is_the_one_that_drove_the_trajectory():
    """In pure dephasing, the linear equation gives ψ₁/ψ₀ = exp(∫ξ − g(t))."""
    d, nu = 0.3, 0.4 + 1j
    model = homps.Model(0 * homps.NUMBER, [1, 1], [homps.Bath(homps.NUMBER, homps.exponentials(d, nu))])
    settings = homps.Settings(method="hops", depth=8, dt=0.01, linear=True, tolerance=1e-6)
    single = homps.sample(model, 2, [7, 3], points=3, settings=settings, progress=False)
    exact = np.exp(0.01 * single.noise[:, :, 0].sum(axis=1) - d * (np.exp(-2 * nu) - 1 + 2 * nu) / nu**2) / 2
    assert np.abs(single.values["rho[1,0]"][:, -1] - exact).max() < 1e-5


def test_in_a_notebook_messages_are_no_errors(monkeypatch, capsys):
    cell = type("OutStream", (io.StringIO,), {"__module__": "ipykernel.iostream"})()
    monkeypatch.setattr(sys, "stdout", cell)
    homps.solve(MODEL, 1, 2, points=6, settings=homps.Settings(**SETTINGS))
    assert "n_max=8" in cell.getvalue() and "time left" in cell.getvalue() and not capsys.readouterr().err


def test_a_script_that_only_imports_jupyters_kernel_keeps_its_output_clean(monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "ipykernel", sys)
    homps.solve(MODEL, 1, 2, points=6, settings=homps.Settings(**SETTINGS))
    out, err = capsys.readouterr()
    assert "n_max=8" in err and not out


def test_a_result_prints_on_a_console_without_greek(monkeypatch):
    result = solve(homps.Model(homps.SX, [1, 0], observables={"σz": homps.SZ}), 1, 1, method="hops")
    console = io.TextIOWrapper(io.BytesIO(), "cp1252", write_through=True)
    monkeypatch.setattr(sys, "stdout", console)
    print(result)
    assert b"sigmaz" in console.buffer.getvalue()


def test_a_stated_tolerance_differs_from_the_same_by_default_in_a_file_too(tmp_path):
    usual, stated = homps.Settings(method="hops"), homps.Settings(method="hops", tolerance=0.005)
    assert usual != stated and len({usual, stated, homps.Settings(method="hops")}) == 2
    for settings in (usual, stated):
        result = homps.solve(homps.chain(2, None), 1, settings=settings, checkpoint=tmp_path / "r.npz", progress=False)
        assert homps.load(tmp_path / "r.npz").settings == result.settings
