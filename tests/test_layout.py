"""Five modules at the top, imports that point one way, and code that a user can copy and edit."""

import ast
import os
import re
import shutil
import subprocess
import textwrap
import tomllib
from functools import cache

import numpy as np
import pytest
from helpers import QUICK, ROOT, TWO_PEAK, python

import fitting
import homps
import models
from homps_run.results import provenance

TOP = ["fitting", "homps", "models", "run_chain", "run_sbm"]
# `homps` names the public functions of `homps_run` too, and loads them when they are first used.
RANKS = ["homps_tables", "homps_core", *(f"homps_core.{name}" for name in ("compiled", "baths", "model")), "fitting"]
RANKS += ["models", *(f"homps_core.{name}" for name in ("path", "direct", "mps", "setup")), "homps"]
RANKS += [f"homps_run.{name}" for name in ("text", "readers", "results", "sampling", "spectra", "validation", "cli")]
RANKS += ["run_sbm", "run_chain"]
SOURCES = [*(ROOT / f"{name}.py" for name in TOP), *ROOT.glob("homps_core/**/*.py"), *ROOT.glob("homps_run/**/*.py")]
SOURCES = [path for path in SOURCES if "__pycache__" not in path.parts]


def rank(module):
    return max((i for i, name in enumerate(RANKS) if f"{module}.".startswith(f"{name}.")), default=-1)


def test_the_top_level_holds_five_modules():
    """A script of the user's in the checkout is not tracked, and does not count."""
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["setuptools"]
    assert project["py-modules"] == TOP
    if (ROOT / ".git").exists() and shutil.which("git"):
        tracked = subprocess.run(["git", "ls-files", ":(glob)*.py"], cwd=ROOT, capture_output=True, text=True).stdout
        assert tracked.split() == [f"{name}.py" for name in TOP]


def test_imports_point_down():
    for path in SOURCES:
        home = ".".join(path.relative_to(ROOT).with_suffix("").parts)
        for node in ast.parse(path.read_text(encoding="utf-8")).body:
            if isinstance(node, ast.Import | ast.ImportFrom):
                prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
                assert all(rank(prefix + alias.name) <= rank(home) for alias in node.names), (home, ast.unparse(node))


def test_the_public_names_exist():
    """Those of the releases so far, which are promised."""
    released = {
        fitting: "Decomposition fit fit_correlation matsubara pade",
        models: "LOWER NUMBER RAISE SIGMA_MINUS SIGMA_PLUS SX SY SZ Bath Decay Disorder Drive Model chain spin_boson",
        homps: """SX SY SZ SIGMA_PLUS SIGMA_MINUS LOWER RAISE NUMBER Operator on_site units Spectrum debye brownian
            ohmic lorentzian undamped exponentials from_function from_table read_spectral_density read_matrix
            read_vectors TABLES Model Bath Decay Drive Disorder product_state spin_boson chain Settings solve
            correlation absorption fluorescence sample check compare plot_fit Result Correlation Trajectories
            Budget load merge AccuracyWarning Interrupted RunFailed pump_probe two_dimensional PumpProbe
            TwoDimensional heom propagator Trajectory""",
    }
    for module, names in released.items():
        assert set(names.split()) <= set(module.__all__) <= set(dir(module))
        assert all(hasattr(module, name) for name in module.__all__)


def test_the_users_files_do_not_get_in_the_way_unless_they_hide_ours(tmp_path):
    for name in ("sweep", "noise", "settings", "spectra", "models"):
        (tmp_path / f"{name}.py").write_text("raise SystemExit('the wrong module')")
    (tmp_path / "results").mkdir()
    last_line = python("-c", "import homps", cwd=tmp_path).stderr.splitlines()[-1]
    assert re.fullmatch(r"ImportError: .*models\.py hides the module `models` of HOMPS; rename it.*", last_line)
    (tmp_path / "models.py").unlink()
    assert python("-c", "import run_chain", cwd=tmp_path).returncode == 0


def test_an_edited_copy_of_a_driver_runs_elsewhere(tmp_path):
    source = (ROOT / "run_sbm.py").read_text(encoding="utf-8")
    edited = source.replace('("delta") * SX', '("delta") * SY').replace(
        "    t = result.times\n", "    t = 2 * result.times\n"
    )
    assert edited.count("* SY") == edited.count("2 * result.times") == 1
    (tmp_path / "my_study.py").write_text(edited, encoding="utf-8")
    done = python("my_study.py", "hot", *QUICK.split(), "--trajectories", 60, cwd=tmp_path)
    assert done.returncode == 0 and ".png" in done.stdout and "no shipped HEOM table" in done.stdout
    assert homps.load(tmp_path / "results/sbm_hot.npz").mean["sx"][1] == pytest.approx(0.2, abs=0.01)  # 2Δt


def with_the_manuals_edit(folder, file, code):
    """Apply the diff that the manual gives for this file to a copy of the project, and run some code there."""
    manual = (ROOT / "docs/method.md").read_text(encoding="utf-8")
    patch = re.search(rf"```diff\n--- {file}\n(.*?)```", manual, re.DOTALL)[1].splitlines(keepends=True)
    before, after = ("".join(line[1:] for line in patch if line[0] != sign) for sign in "+-")
    for name in ("homps.py", "models.py", "fitting.py"):
        shutil.copy(ROOT / name, folder)
    shutil.copytree(ROOT / "homps_core", folder / "homps_core", ignore=shutil.ignore_patterns("__pycache__"))
    source = (folder / file).read_text(encoding="utf-8")
    assert source.count(before) == 1
    (folder / file).write_text(source.replace(before, after), encoding="utf-8")
    cache = os.environ.get("NUMBA_CACHE_DIR") or str(ROOT / "homps_core/__pycache__")  # no such edit compiles anything
    done = python("-c", f"import homps, numpy as np\n{textwrap.dedent(code)}", cwd=folder, NUMBA_CACHE_DIR=cache)
    assert done.returncode == 0, done.stderr
    return complex(done.stdout)


def test_the_manuals_new_term(tmp_path):
    """It adds the counter-term λ L†L, which moves a molecule's line from ε − λ to ε."""
    code = """
        model = homps.chain(1, homps.exponentials(0.8, 0.3 + 1j))
        print(homps.absorption(model, 1, settings=homps.Settings(method="hops"), progress=False).correlation[-1])
    """
    d, nu = 0.8, 0.3 + 1j
    usual = np.exp(-d * (np.exp(-nu) - 1 + nu) / nu**2)
    shifted = usual * np.exp(1j * (d / nu).imag)
    assert abs(with_the_manuals_edit(tmp_path, "homps.py", code) - shifted) < 1e-3 < 0.1 < abs(shifted - usual)


def test_the_manuals_new_noise_scheme(tmp_path):
    code = """
        bath = homps.Bath(homps.NUMBER, homps.undamped(0.1, 1), 0.8)
        model = homps.Model(0 * homps.NUMBER, [1, 1], [bath], observables={"c": 2 * homps.LOWER})
        settings = homps.Settings(method="hops", noise="maximal", dt=0.1, depth=8)
        print(homps.solve(model, 2, 6000, points=2, settings=settings, progress=False).mean["c"][-1])
    """
    g = 0.1 * ((1 - np.cos(2)) / np.tanh(1 / 1.6) + 1j * (np.sin(2) - 2))
    assert abs(with_the_manuals_edit(tmp_path, "homps_core/baths/noise.py", code) - np.exp(-g)) < 0.025


def test_resuming_and_merging_warn_of_an_edited_kernel_and_not_of_a_comment(tmp_path, monkeypatch):
    shutil.copytree(ROOT / "homps_core", tmp_path / "homps_core", ignore=shutil.ignore_patterns("__pycache__"))
    source, settings = (ROOT / "homps.py").read_text(encoding="utf-8"), homps.Settings(method="hops", dt=0.5, depth=1)

    def run(name, count, old, new, **more):
        assert old in source
        (tmp_path / "homps.py").write_text(source.replace(old, new), encoding="utf-8")
        monkeypatch.setattr(provenance, "_source", cache(provenance._source.__wrapped__))
        model, path = homps.chain(1, TWO_PEAK), tmp_path / name
        return homps.solve(
            model, 1, count, points=3, settings=settings, checkpoint=path, resume=True, progress=False, **more
        )

    run("0.npz", 4, "", "", shard=(0, 2))
    monkeypatch.setattr(provenance, "CORE", tmp_path / "homps_core")
    assert run("0.npz", 6, "Eq. 10, on either engine.", "On either engine.", shard=(0, 2)).warnings == []
    run("1.npz", 6, "(1 / 12)", "(1 / 13)", shard=(1, 2))
    with pytest.warns(homps.AccuracyWarning, match="edited"):
        assert homps.merge([tmp_path / "0.npz", tmp_path / "1.npz"]).trajectories == 6
    with pytest.warns(homps.AccuracyWarning, match="edited"):
        assert run("0.npz", 8, "(1 / 12)", "(1 / 13)").trajectories == 8
