"""Every code block of the manual runs. The tutorial and the commands run at a smaller size."""

import importlib
import re
import shlex
import sys
from functools import reduce
from pathlib import Path

import numpy as np
import pytest
from helpers import ROOT, table

import homps
import run_chain
import run_sbm
from homps_run.results.result import sums_of

PAGES = [path.relative_to(ROOT).as_posix() for path in (ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")))]
DRIVERS = {"run_sbm.py": run_sbm, "run_chain.py": run_chain, "homps-chain": run_chain}
pytestmark = pytest.mark.usefixtures("no_time_for_stated_settings")


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / page).read_text(encoding="utf-8"), re.DOTALL)


def run_python(page, smaller=()):
    names = {}
    for block in blocks(page, "python"):
        exec(reduce(lambda text, pair: text.replace(*pair), smaller, block), names)
        for value in names.values():
            if isinstance(value, homps.Result | homps.Correlation):
                assert np.isfinite(sums_of(value).means()).all() and value.warnings == []
        yield names


@pytest.fixture(autouse=True)
def empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_each_block_is_of_a_kind_that_is_run():
    """The diffs are applied by test_layout."""
    fences = [fence for page in PAGES for fence in re.findall(r"```(\w*)\n", (ROOT / page).read_text(encoding="utf-8"))]
    assert set(fences[::2]) == {"python", "sh", "diff"} and fences.count("diff") == 2
    with_python = {page for page in PAGES if blocks(page, "python")}
    assert with_python == {"README.md", "docs/recipes.md", "docs/spectra.md", "docs/tutorial.md"}


def test_the_readmes_example_is_short_and_agrees_with_heom():
    (block,) = blocks("README.md", "python")
    (names,) = run_python("README.md")
    assert len([line for line in block.splitlines() if line]) <= 8
    assert homps.compare(names["result"]).verdict == "agrees"
    assert Path("fmo.png").exists() and Path("fmo.csv").exists()


def test_the_tutorial_in_a_jupyter_kernel_shows_every_figure(monkeypatch):
    _, _, nbformat, nbclient = map(pytest.importorskip, ("qutip", "ipykernel", "nbformat", "nbclient"))
    monkeypatch.delenv("MPLBACKEND")
    monkeypatch.setenv("PYTHONPATH", str(ROOT))
    checks = """
assert abs(density.reorganization / units.cm - 35) < 0.1 and comparison.verdict == "agrees"
assert abs(spectrum.correlation[0] - 7) < 0.01 and result.warnings == spectrum.warnings == []"""
    shorter = [block.replace("500 * units.fs", "150 * units.fs") for block in blocks("docs/tutorial.md", "python")]
    cells = [nbformat.v4.new_code_cell(block) for block in [*shorter, checks]]
    notebook = nbclient.execute(nbformat.v4.new_notebook(cells=cells), timeout=240)
    shown = [sum("image/png" in output.get("data", {}) for output in cell.outputs) for cell in notebook.cells]
    assert shown == [0, 1, 1, 1, 0]


SMALLER = [
    ("after=200, target_error=0.01, settings=quick", "after=200, trajectories=200, settings=COARSE"),
    ("target_error=0.0005, settings=quick", "trajectories=1000, settings=COARSE"),
    ("COARSE", "homps.Settings(method='hops', dt=5, modes=2, cutoff=0.004)"),
    ("currents(2000,", "currents(50,"),
    ("currents(50, 0.1, 5, 0.003)", "currents(50, 0.2, 3, 0.005)"),
    ("np.arange(600, 3200, 500)", "np.array([1600])"),
    (
        "target_error=0.01, settings=quick",
        "trajectories=300, settings=homps.Settings(method='hops', dt=4, modes=2, cutoff=0.002)",
    ),
]


def test_the_recipes():
    blocks = [dict(names) for names in run_python("docs/recipes.md", SMALLER)]
    assert np.abs(blocks[0]["sz"] - table("sbm_hot")[:101, 3]).max() < 0.08
    trapping, annihilation = (names["result"] for names in blocks[4:6])
    lost = 1 - trapping.mean["trapped"][-1] - trapping.mean["excitons"][-1]
    assert abs(lost) < 4 * (trapping.error["trapped"][-1] + trapping.error["excitons"][-1])
    assert 0.1 < trapping.mean["trapped"][-1] < 0.4  # a pigment that holds about a fifth, for 2 ps
    assert 1 < annihilation.mean["excitons"][-1] < 1.6
    for block, printed in ((blocks[6], 16.3), (blocks[7], 0.163)):
        assert abs(block["value"] - printed) < 3 * block["error"] < 0.25 * printed
    transfer = blocks[9]
    assert abs(transfer["rates"][0] - transfer["marcus"].max()) < 4 * transfer["errors"][0] < 0.6 * transfer["rates"][0]


def test_the_dimers_spectra():
    (names,) = run_python("docs/spectra.md")
    assert names["result"].linear_dichroism.correlation[0] == pytest.approx(1 + 0.36 - 0.64 / 2)


@pytest.mark.draws
@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page, "sh")])
def test_the_commands(page, monkeypatch, capsys):
    script = "".join(blocks(page, "sh")).replace("\\\n", "").replace("$SLURM_ARRAY_TASK_ID", "0")
    commands = [shlex.split(part, comments=True) for line in script.splitlines() for part in line.split("&&")]
    for words in filter(None, commands):
        if words[:2] == ["pip", "install"] or words == ["python", "-m", "pytest"]:  # which brought us here
            continue
        if words[:2] == ["python", "-m"]:
            monkeypatch.setattr(sys, "argv", [words[2], "--help"])
            with pytest.raises(SystemExit, match="0"):
                importlib.import_module(words[2]).main()
            continue
        at = next(i for i, word in enumerate(words) if word in DRIVERS)
        flags = [
            str(path) for word in words[at + 1 :] for path in (sorted(Path().glob(word)) if "*" in word else [word])
        ]
        step = 1 if "cm-1" in flags else 0.05
        smaller = f"--t-max {4 * step} --points 3 --trajectories 4 --dt {step} --modes 2"
        smaller += " --depth 2" if "hops" in flags else " --n-max 4 --cutoff 1e-3"
        smaller += f" --wait 0 {2 * step}" * ("2d" in flags or "pump-probe" in flags)
        smaller += " --sites 5" * (page == "docs/results.md")
        assert DRIVERS[words[at]].main(flags + smaller.split()) == 0
        assert "could not be drawn" not in capsys.readouterr().err


def test_the_functions_that_the_method_page_names_exist():
    names = re.findall(r"`((?:homps\w*|models|fitting|run_\w+)\.[\w.]+)`", (ROOT / "docs/method.md").read_text("utf-8"))
    for name in {name for name in names if not name.endswith(".py")}:
        first, *rest = name.split(".")
        assert callable(reduce(getattr, rest, importlib.import_module(first)))
    assert len(names) > 15
