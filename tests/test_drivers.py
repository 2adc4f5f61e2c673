import re
import tomllib
from pathlib import Path

import numpy as np
import pytest
from helpers import HOT, solve, table

import homps
import run_chain
import run_sbm
from homps_run import driver
from homps_run.reference import TABLES, compare

ROOT = Path(__file__).parent.parent
QUICK = "--t-max 2 --dt 0.1 --modes 1 --n-max 8 --cutoff 1e-3"


@pytest.fixture
def call(tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def run(module, flags):
        return module.main(flags.split()), *capsys.readouterr()

    return run


def test_sbm_writes_its_files_and_redraws_them(call):
    status, out, _ = call(run_sbm, f"hot {QUICK} --trajectories 300")
    assert (status, out.split()[-1]) == (0, "agrees")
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
    assert compare(result, result.times, {"sz": shifted}).verdict.startswith(verdict)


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


def physics(module, flags):
    args = module.DRIVER.parser.parse_args(flags.split())
    return driver.prepare(module.DRIVER, args, args.case, "name")


@pytest.mark.parametrize(
    ("flags", "expected"),
    [
        ("hot --temperature 2 --reorganization 0.25", "sbm_hot.csv"),
        ("hot --gamma 5 --beta 50", "sbm_cold.csv"),
        ("hot --delta 1.001", None),
    ],
)
def test_a_shipped_table_is_used_only_for_its_physics(call, flags, expected):
    assert (physics(run_sbm, flags).notes["reference"] or {}).get("file") == expected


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
        bath = physics(module, f"{case} {flags}").problem.model.baths[0]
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


def test_every_module_is_installed():
    listed = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["setuptools"]["py-modules"]
    assert sorted(listed) == sorted(path.stem for path in ROOT.glob("*.py"))


@pytest.mark.parametrize("page", ["README.md", "docs/recipes.md"])
def test_the_examples_in_the_docs_run(call, page):
    names = {}
    for block in re.findall(r"```python\n(.*?)```", (ROOT / page).read_text(), re.DOTALL):
        exec(block, names)
        assert all(np.isfinite(values).all() for values in names["result"].mean.values())
        assert names["result"].warnings == []
    assert names
