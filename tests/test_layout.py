"""Five modules at the top, imports that point one way, and code that a user can copy and edit."""

import ast
import re
import shutil
import subprocess
import tomllib

import numpy as np
import pytest
from helpers import QUICK, ROOT, python

import fitting
import homps
import models

TOP = ["fitting", "homps", "models", "run_chain", "run_sbm"]
RANK = {"homps_tables": 0, "homps_core": 1, "models": 2, "fitting": 3, "homps_run": 4, "homps": 5}
RANK |= {"run_sbm": 6, "run_chain": 6}
SOURCES = [*(ROOT / f"{name}.py" for name in TOP), *ROOT.glob("homps_core/*.py"), *ROOT.glob("homps_run/*.py")]


def test_the_top_level_holds_five_modules():
    """A script of the user's in the checkout is not tracked, and does not count."""
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["setuptools"]
    assert project["py-modules"] == TOP
    if (ROOT / ".git").exists() and shutil.which("git"):
        tracked = subprocess.run(["git", "ls-files", ":(glob)*.py"], cwd=ROOT, capture_output=True, text=True).stdout
        assert tracked.split() == [f"{name}.py" for name in TOP]


def test_imports_point_down_and_take_nothing_private():
    for path in SOURCES:
        home = path.relative_to(ROOT).parts[0].removesuffix(".py")
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import | ast.ImportFrom):
                modules = [node.module] if isinstance(node, ast.ImportFrom) else [alias.name for alias in node.names]
                for top in {module.split(".")[0] for module in modules} & RANK.keys():
                    assert top == home or RANK[top] < RANK[home], f"{path.name} imports {top}"
            if isinstance(node, ast.Attribute) and re.match("_[a-z]", node.attr):
                owner = ast.unparse(node.value)
                assert owner in ("self", "os") or node.attr in ("_replace", "_asdict", "_make", "_getvalue"), (
                    path.name,
                    node.attr,
                )


def test_the_public_names_exist():
    """Those of the releases so far, which are promised."""
    released = {
        fitting: "Decomposition fit fit_correlation matsubara pade",
        models: "LOWER NUMBER RAISE SIGMA_MINUS SIGMA_PLUS SX SY SZ Bath Decay Disorder Drive Model chain spin_boson",
        homps: """SX SY SZ SIGMA_PLUS SIGMA_MINUS LOWER RAISE NUMBER Operator on_site units Spectrum debye brownian
            ohmic lorentzian undamped exponentials from_function from_table read_spectral_density read_matrix
            read_vectors TABLES Model Bath Decay Drive Disorder product_state spin_boson chain Settings solve
            correlation absorption fluorescence sample check compare plot_fit Result Correlation Trajectories
            Budget load merge AccuracyWarning Interrupted RunFailed""",
    }
    for module, names in released.items():
        assert set(names.split()) <= set(module.__all__) <= set(dir(module))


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


def test_the_manuals_edit_of_the_equation(tmp_path):
    """It adds the counter-term λ L†L, which moves a molecule's line from ε − λ to ε."""
    patch = re.search(r"```diff\n(.*?)```", (ROOT / "docs/method.md").read_text(encoding="utf-8"), re.DOTALL)[1]
    before = "".join(line[1:] for line in patch.splitlines(keepends=True) if line[0] != "+")
    after = "".join(line[1:] for line in patch.splitlines(keepends=True))
    source = (ROOT / "homps.py").read_text(encoding="utf-8")
    assert source.count(before) == 1
    (tmp_path / "homps.py").write_text(source.replace(before, after), encoding="utf-8")
    for name in ("models.py", "fitting.py"):
        shutil.copy(ROOT / name, tmp_path)

    code = """if True:
        import homps
        bath = homps.Bath(homps.NUMBER, homps.exponentials(0.8, 0.3 + 1j))
        settings = homps.Settings(dt=0.05, n_max=5, cutoff=1e-6)
        result = homps.absorption(homps.Model(0 * homps.NUMBER, [1, 0], [bath]), 1, settings=settings, progress=False)
        print(result.correlation[-1])
    """
    found = complex(python("-c", code, cwd=tmp_path, NUMBA_DISABLE_JIT="1").stdout)
    d, nu = 0.8, 0.3 + 1j
    plain = np.exp(-d * (np.exp(-nu) - 1 + nu) / nu**2)
    shifted = plain * np.exp(1j * (d / nu).imag)
    assert abs(found - shifted) < 1e-3 and abs(shifted - plain) > 0.1
