import io
import sys
import warnings
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from helpers import HOT, QUICK, ROOT, python, solve, table

import homps
import run_chain
import run_sbm
from homps import TABLES
from homps_run.cli import driver
from homps_run.cli import mpi as ranks
from homps_run.validation import compare


@pytest.mark.draws
def test_sbm_writes_its_files_and_redraws_them(call):
    status, out, _ = call(run_sbm, f"hot {QUICK} --trajectories 300")
    assert (status, out.split()[-1]) == (0, "agrees")
    assert "compared sx, sy, sz" in out
    csv, png = Path("results/sbm_hot.csv"), Path("results/sbm_hot.png")
    written = csv.read_text()
    assert written.splitlines()[0] == "t,sx,sx_err,sy,sy_err,sz,sz_err"
    assert len(written.splitlines()) == 22
    csv.unlink()
    png.unlink()
    assert call(run_sbm, "--redraw results/sbm_hot.npz")[0] == 0
    assert csv.read_text() == written
    assert png.read_bytes().startswith(b"\x89PNG")


def test_verdicts(call):
    status, out, _ = call(run_sbm, f"hot {QUICK} --trajectories 5")
    assert status == 0 and "too few trajectories to tell" in out
    status, out, err = call(run_sbm, f"hot {QUICK} --trajectories 200 --reference {TABLES / 'sbm_cold.csv'} --check")
    assert status == 1 and "DISAGREES" in out and "sampling error" in out and "previous" in err
    status, out, _ = call(run_sbm, f"hot {QUICK} --trajectories 5 --eta 0 --beta inf")
    assert status == 0 and "no shipped HEOM table" in out


@pytest.mark.parametrize(
    ("sigmas", "verdict"), [(3.9, "agrees"), (4.1, "too few"), (4.7, "too few"), (4.8, "DISAGREES")]
)
def test_a_narrow_miss_of_the_bound_is_undecided(sigmas, verdict):
    result = solve(homps.spin_boson(0.2, 1, HOT, 2), 2, 400, method="hops", dt=0.1, modes=1, depth=5)
    shifted = result.mean["sz"] + (0.005 + sigmas * result.error["sz"]) * (result.times > 0)
    assert compare.verdict(result, compare.Reference(result.times, {"sz": shifted})).verdict.startswith(verdict)


def test_resume_names_the_flag_that_differs(call):
    call(run_sbm, f"hot {QUICK} --trajectories 2")
    status, _, err = call(run_sbm, f"hot {QUICK} --resume --gamma 0.3")
    assert status == 2 and "--gamma (0.25 against 0.3)" in err


def test_fmo_in_wavenumbers(call):
    flags = "--units cm-1 --reorganization 35 --gamma 53 --temperature 300 --start 0 --t-max 200 --points 21"
    status, out, _ = call(
        run_chain, f"debye --hamiltonian fmo_hamiltonian.txt {flags} --trajectories 300 --method hops"
    )
    assert status == 0 and "fmo_300K.csv" in out and out.split()[-1] == "agrees"
    assert Path("results/chain_debye.csv").read_text().startswith("t,p0,p0_err,p1,")
    assert np.abs(homps.load("results/chain_debye.npz").mean["p0"] - table("fmo_300K")[:21, 1]).max() < 0.06
    assert homps.load("results/chain_debye.npz").settings.dt > 2  # fs, although the site energies are 2.3 rad/fs


def prepared(module, flags):
    """The model and the case."""
    return driver.prepare(module.DRIVER, module.DRIVER.read(flags.split()), "name")


@pytest.mark.parametrize(
    ("flags", "expected"),
    [
        ("hot --temperature 2 --reorganization 0.25", "sbm_hot.csv"),
        ("hot --gamma 5 --beta 50", "sbm_cold.csv"),
        ("hot --delta 1.001", None),
    ],
)
def test_a_shipped_table_is_used_only_for_its_physics(call, flags, expected):
    assert (prepared(run_sbm, flags)[1].notes["reference"] or {}).get("file") == expected


@pytest.mark.parametrize(
    ("flags", "reorganization"),
    [
        ("--bath brownian --frequency 2", 0.25),
        ("--bath ohmic --frequency 2 --exponent 3 --reorganization 0.7", 0.7),
        ("--bath ohmic --frequency 2", 1 / np.pi),
        ("--bath lorentzian --peak 1 0 2 --peak 2 1 1", 1.5),
        ("--bath exponentials --peak 2 1 1", 1),
        ("--spectral-density sd.txt", 2 * np.log(2) / np.pi),
    ],
)
def test_each_family_can_be_chosen(call, flags, reorganization):
    Path("sd.txt").write_text("1 1\n2 0\n")
    for module, case in ((run_sbm, "hot"), (run_chain, "debye")):
        bath = prepared(module, f"{case} {flags}")[0].baths[0]
        assert bath.spectrum.reorganization == pytest.approx(reorganization)


@pytest.mark.parametrize(
    ("module", "flags", "cause"),
    [
        (run_sbm, "--dt 0", "dt is 0"),
        (run_sbm, "--beta -1", "--beta is -1"),
        (run_sbm, "--eta nan", "--eta is nan"),
        (run_sbm, "--eta 1 --reorganization 1", "only one"),
        (run_sbm, "--out taken/results", "cannot write"),
        (run_sbm, "--frequency 3", "no effect"),
        (run_sbm, "--units cm-1", "give --epsilon"),
        (run_sbm, "hot --reference nowhere.csv", "cannot read"),
        (run_sbm, "--n-max two", "--n-max"),
        (run_sbm, "--tmax 5", "did you mean --t-max"),
        (run_sbm, "--trajectories 1.5", "--trajectories"),
        (run_chain, "--trap 21 1", "count from 0 to 20"),
        (run_chain, "--decay -1", "--decay is -1"),
        (run_chain, "--wait 3 --spectrum absorption", "no effect"),
        (run_chain, "--wait 3 4 --spectrum fluorescence", "one --wait"),
        (run_chain, "--wait 3 -1 --spectrum 2d", "none negative"),
        (run_chain, "--polarization magic --spectrum pump-probe", "directions"),
        (run_chain, "--polarization magic --spectrum absorption", "no effect"),
        (run_chain, "--axis 1 0 0 --spectrum 2d", "no effect"),
        (run_chain, "--start 21", "out of range"),
        (run_chain, "--start 3 3", "twice"),
        (run_chain, "two-peak --temperature 1", "no effect"),
        (run_chain, "--validate --hopping 2", "--hopping"),
    ],
)
def test_bad_input_gets_one_line(call, module, flags, cause):
    Path("taken").touch()
    status, _, err = call(module, flags)
    assert (status, len(err.splitlines())) == (2, 1) and cause in err


def test_paper_runs_every_trajectory_on_the_mps_and_the_default_says_where_they_ran(call):
    flags = "hot --t-max 1 --target-error 0.03"
    _, out, _ = call(run_sbm, flags)
    *direct, top = (level.trajectories for level in homps.load("results/sbm_hot.npz").levels)
    assert f"({' + '.join(map(str, direct))} on the direct hierarchy, {top} on the MPS)" in out
    _, out, _ = call(run_sbm, f"{flags} --paper")
    result = homps.load("results/sbm_hot.npz")
    assert (
        {each.settings.method for each in result.levels} == {each.coarse.method for each in result.history} == {"mps"}
    )
    assert "on the MPS" in out and "direct" not in out and call(run_sbm, f"{flags} --paper --resume")[0] == 0


def test_a_paper_run_that_began_on_the_direct_hierarchy_resumes(call):
    """As those of earlier releases did."""
    flags = "hot --t-max 1 --target-error 0.03"
    assert call(run_sbm, f"{flags} --modes 1 --n-max 39 --noise standard")[0] == 0
    assert call(run_sbm, f"{flags} --paper --resume")[0] == 0


def test_paper_takes_the_papers_settings(call):
    status, out, _ = call(run_sbm, "hot --paper --t-max 2 --dt 0.1 --cutoff 1e-3 --trajectories 300")
    settings = homps.load("results/sbm_hot.npz").settings
    assert (status, out.split()[-1]) == (0, "agrees")
    assert (settings.modes, settings.n_max, settings.noise) == (1, 39, "standard")


def test_validate_runs_on_levels_and_lists_its_verdicts(call, monkeypatch):
    for name in set(run_chain.DRIVER.tables) - {"chain5_debye", "chain3_trap"}:
        args = run_chain.DRIVER.read(["debye", "--validate", *run_chain.DRIVER.tables[name].split()])
        assert driver.prepare(run_chain.DRIVER, args, name)[1].notes["reference"]["file"] == f"{name}.csv"
        monkeypatch.delitem(run_chain.DRIVER.tables, name)
    status, out, _ = call(run_chain, "--validate --t-max 3")
    assert status == 0
    assert [(row.split()[0], row.split()[-1]) for row in out.splitlines()[-2:]] == [
        ("chain5_debye", "agrees"),
        ("chain3_trap", "agrees"),
    ]
    assert homps.load("results/chain5_debye.npz").settings.method == "mps"
    assert Path("results/chain3_trap.csv").read_text().split()[0].endswith("excitons,excitons_err,trapped,trapped_err")


def test_without_an_aim_a_driver_reaches_a_standard_error_of_0_005(call):
    for flag, levels in (("", True), ("--no-levels", False)):
        assert call(run_chain, f"two-peak --sites 3 --t-max 1 {flag}")[0] == 0
        result = homps.load("results/chain_two-peak.npz")
        assert 0.004 < result.largest_error < 0.005 and (len(result.levels) > 1) == levels


def test_disorder_dephases_a_dimer_as_the_average_over_its_gap_says(call):
    call(run_chain, "debye --sites 2 --start 0 --eta 0 --disorder 1.5 --t-max 2 --trajectories 2e3 --method hops")
    result, (x, weight) = homps.load("results/chain_debye.npz"), np.polynomial.hermite_e.hermegauss(60)
    rabi = np.hypot(1.5 * 2**0.5 * x / 2, 1)
    exact = np.sin(np.outer(result.times, rabi)) ** 2 / rabi**2 @ weight / weight.sum()
    assert np.max(np.abs(result.mean["p1"] - exact) - 4 * result.error["p1"]) < 0.005


def test_flags_as_people_type_them(call):
    model, case = prepared(run_sbm, "hot --trajectories 1e4 --epsilon -1e-3 --reorganisation 0.3 --two-site")
    assert (case.options()["trajectories"], case.settings.two_site) == (10_000, True)
    assert model.baths[0].spectrum.reorganization == pytest.approx(0.3)
    assert sum(c * m[0, 0] for c, ((_, m),) in model.hamiltonian.terms) == -1e-3


def test_peaks_are_echoed_by_name_and_messages_name_flags(call):
    _, _, err = call(
        run_sbm, "hot --bath exponentials --peak 0.5 0.2 1 --t-max 2 --dt 0.1 --cutoff 0.1 --n-max 8 --trajectories 2"
    )
    assert "weight 0.5, width 0.2, frequency 1" in err
    assert err.count("refine --cutoff or leave it out") == 1 and "cutoff=" not in err


def test_rates_in_wavenumbers():
    flags = "--units cm-1 --hopping 100 --reorganization 35 --gamma 53 --temperature 300 --t-max 100"
    model, _ = prepared(run_chain, f"debye --sites 3 --coupling ring --decay 1 --trap 2 5.31 --annihilation 2 {flags}")
    assert [1000 * decay.rate for decay in model.decays] == pytest.approx([0.1884, 0.1884, 1.1886] + 6 * [0.3767], 1e-3)


@pytest.mark.draws
def test_spectrum_in_wavenumbers(call):
    Path("mu.csv").write_text("site;x;y;z\n1;1,5;0;0\n2;1,5;0;0\n")
    flags = "--sites 2 --units cm-1 --energy 12000 --hopping -200 --reorganization 0 --gamma 53 --temperature 300"
    status, out, err = call(
        run_chain, f"debye {flags} --t-max 800 --spectrum absorption --dipoles mu.csv --broadening 40"
    )
    omega, intensity, _ = np.loadtxt("results/chain_debye_absorption.csv", delimiter=",", skiprows=1).T
    assert (status, "warning" in err, ".png" in out) == (0, False, True)
    assert np.abs(intensity - 4.5 * 40 / np.pi / ((omega - 11800) ** 2 + 40**2)).max() < 0.01 * intensity.max()


RUN = f"hot {QUICK} --trajectories 4"


@pytest.mark.parametrize("mpi", [None, SimpleNamespace(MPI=SimpleNamespace(COMM_WORLD=SimpleNamespace(size=1)))])
def test_tasks_that_mpi_does_not_join_need_their_own_shards(call, monkeypatch, mpi):
    monkeypatch.setenv("SLURM_STEP_NUM_TASKS", "2")
    monkeypatch.setitem(sys.modules, "mpi4py", mpi)
    for flags in (RUN, f"{RUN} --shard 0/1"):
        status, _, err = call(run_sbm, flags)
        assert status == 2 and "SLURM_STEP_NUM_TASKS is 2" in err and "--shard" in err
    assert call(run_sbm, f"{RUN} --shard 1/2")[0] == 0
    with pytest.raises(SystemExit, match="0"):
        run_sbm.main(["--help"])


@pytest.mark.parametrize("encoding", ["ascii", "cp1252"])
def test_a_terminal_without_greek(tmp_path, monkeypatch, encoding):
    monkeypatch.chdir(tmp_path)
    screen = io.TextIOWrapper(io.BytesIO(), encoding, write_through=True)
    monkeypatch.setattr(sys, "stdout", screen)
    with pytest.raises(SystemExit, match="0"):
        run_sbm.main(["--help"])
    assert run_sbm.main(f"{RUN} --t-max 0.3 --check --out β0.5".split()) == 0
    assert b"the bias epsilon" in screen.buffer.getvalue() and b"wrote beta0.5" in screen.buffer.getvalue()
    assert Path("β0.5/sbm_hot.csv").exists()


def test_the_figure_is_drawn_whatever_matplotlibs_set_up(tmp_path):
    (tmp_path / "matplotlibrc").write_text("text.usetex: True\n")
    done = python(ROOT / "run_sbm.py", *RUN.split(), cwd=tmp_path, MPLBACKEND="a_notebooks_backend")
    assert done.returncode == 0 and (tmp_path / "results/sbm_hot.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.draws
def test_a_figure_that_fails_leaves_a_warning_and_the_result(call, monkeypatch):
    monkeypatch.setattr(run_sbm, "title", None)
    status, out, err = call(run_sbm, RUN)
    assert status == 0 and "figure could not be drawn" in err and ".png" not in out
    assert homps.load("results/sbm_hot.npz").trajectories == 4


def test_mpi_is_not_started_where_no_rank_needs_another(call, monkeypatch):
    monkeypatch.setenv("SLURM_STEP_NUM_TASKS", "2")
    monkeypatch.setattr(ranks, "_world", None)
    with pytest.raises(SystemExit, match="0"):
        run_sbm.main(["--help"])
    for flags in (f"{RUN} --shard 0/2", f"{RUN} --shard 1/2", "--redraw results/sbm_hot.shard0of2.npz"):
        assert call(run_sbm, flags)[0] == 0
    assert call(run_sbm, "--merge results/sbm_hot.shard0of2.npz results/sbm_hot.shard1of2.npz")[0] == 0


@pytest.mark.parametrize(("kind", "name"), [("pump-probe", "T=20"), ("2d", "absorptive")])
@pytest.mark.draws
def test_third_order_spectra_in_wavenumbers(call, kind, name):
    """A molecule without a bath, with the case's name after the waits."""
    flags = "--sites 1 --units cm-1 --hopping 0 --energy 12000 --reorganization 0 --gamma 50 --temperature 77"
    status, out, _ = call(run_chain, f"{flags} --t-max 500 --broadening 60 --spectrum {kind} --wait 0 20 debye")
    rows = np.genfromtxt(f"results/chain_debye_{kind}.csv", delimiter=",", names=True, deletechars="")
    peak = rows[rows[name].argmax()]
    assert status == 0 and ".png" in out and peak[0 if kind == "pump-probe" else 2] == pytest.approx(12000)
    assert peak[name] == pytest.approx(2 / (60 * np.pi) ** (1 if kind == "pump-probe" else 2), rel=0.04)
    assert homps.load(f"results/chain_debye_{kind}.npz").waits.tolist() == [0, 20]


def test_a_broken_link_for_the_earlier_results_is_refused(call):
    call(run_sbm, f"hot {QUICK} --trajectories 2")
    try:
        Path("results/previous").symlink_to("nowhere")
    except OSError:
        pytest.skip("no symbolic links here")
    status, _, err = call(run_sbm, f"hot {QUICK} --trajectories 3")
    assert status == 2 and "broken link" in err and homps.load("results/sbm_hot.npz").trajectories == 2


@pytest.mark.filterwarnings("always")
def test_another_librarys_warning_is_given_once(call, monkeypatch):
    monkeypatch.setattr(driver, "_draw", lambda *_: any(warnings.warn("old", stacklevel=1) for _ in range(9)))
    assert call(run_sbm, f"{QUICK} --trajectories 2")[2].count("warning: old") == 1


def test_the_console_ends_with_what_matters_and_the_history_is_behind_a_flag(call):
    flags = "hot --t-max 2 --trajectories 300 --method hops"
    _, out, err = call(run_sbm, flags)
    settings, summary, verdict = out.splitlines()
    assert "--cutoff" in settings and "standard error" in summary and "bias up to" in summary and "agrees" in verdict
    assert len(err.splitlines()) == 1  # the flags of the case
    assert "pairs with cutoff=" in call(run_sbm, f"{flags} --history")[1]


def test_a_vibration_in_wavenumbers():
    flags = "--units cm-1 --hopping 400 --reorganization 35 --gamma 53 --temperature 77 --t-max 100"
    model, _ = prepared(run_chain, f"debye --sites 2 --vibration 0.5 1400 {flags}")
    assert model.dims == homps.chain(2, None, hopping=400, vibration=(0.5, 1400)).dims
    assert model.vibrations[0].frequency == pytest.approx(1400 * homps.units.cm)
