"""The cache of compiled code."""

import errno
import shutil
import zipfile
from concurrent.futures import ThreadPoolExecutor
from types import ModuleType
from typing import NamedTuple

import filelock
import numba
import numpy as np
import pytest
from helpers import ROOT, python
from numba.core.caching import IndexDataCacheFile

import homps
from homps_core.compiled import inner, jit
from homps_run.sampling import compiling, parallel


def double(x):
    return 2 * x


@pytest.fixture
def cache(tmp_path, monkeypatch):
    """A variant of `double` with an empty cache."""
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    return tmp_path.name


def test_a_stale_lock_is_named_and_passed_over_and_a_warm_cache_needs_none(cache, monkeypatch, capsys):
    monkeypatch.setattr(jit, "LOCK_SECONDS", 0.01)
    with filelock.FileLock(jit._folder(double, cache) / "compile.lock"), ThreadPoolExecutor(1) as other:
        assert other.submit(jit.compiled, double, cache, (1,)).result()(4) == 8
    assert "waiting up to 0.01 s for another process to compile" in capsys.readouterr().err
    jit._dispatcher.cache_clear()
    monkeypatch.setattr(jit, "FileLock", None)
    assert jit.compiled(double, cache, (1,))(5) == 10


def test_a_file_system_without_locks(cache, monkeypatch):
    def unsupported(*_, **__):
        raise NotImplementedError

    monkeypatch.setattr(filelock.FileLock, "acquire", unsupported)
    assert jit.compiled(double, cache, (1,))(4) == 8


def test_a_cache_that_cannot_be_written_costs_only_time(cache, monkeypatch, capsys):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(IndexDataCacheFile, "save", full)
    assert jit.compiled(double, cache, (1,))(4) == 8
    assert "cannot keep the compiled code" in capsys.readouterr().err
    monkeypatch.setattr(jit.tempfile, "TemporaryFile", lambda dir: full())  # nor can any folder be
    assert jit.is_cold(double, "nowhere") and jit.compiled(double, "nowhere", (1,))(5) == 10


def test_a_damaged_cache_is_replaced(cache, capsys):
    jit.compiled(double, cache, (1,))
    for path in jit._folder(double, cache).glob("*.nb?"):
        path.write_bytes(path.read_bytes()[:20])
    for complains in (True, False):
        jit._dispatcher.cache_clear()
        assert jit.compiled(double, cache, (1,))(4) == 8
        assert ("damaged" in capsys.readouterr().err) == complains


@pytest.mark.parametrize(
    ("owner", "name"), [(numba, "__version__"), (numba.config, "CPU_NAME"), (numba.config, "BOUNDSCHECK")]
)
def test_another_processor_or_numba_or_option_finds_the_cache_cold(cache, monkeypatch, owner, name):
    jit.compiled(double, cache, (1,))
    for cold in (False, True):
        jit._dispatcher.cache_clear()
        jit._folder.cache_clear()
        assert jit.is_cold(double, cache) == cold
        monkeypatch.setattr(owner, name, "generic")


def test_only_an_edit_to_a_kernel_or_its_constant_compiles_anew_and_then_takes_effect(tmp_path):
    core = tmp_path / "homps_core"
    (core / "compiled").mkdir(parents=True)
    for module in (jit, inner):
        shutil.copy(module.__file__, core / "compiled")
    (core / "__init__.py").touch()
    code = """if True:
        import outer
        from homps_core.compiled import jit
        print(jit.is_cold(outer.f, ""), jit.compiled(outer.f, "", (2,))(2), end=" ")
        print(len(jit._dispatcher(outer.f, "").stats.cache_hits))
    """
    for remark, constant, formula, printed in (
        ("", 3, "N * x", "True 6 0"),
        ("# a comment\ndef plain(): return 7\n", 3, "N * x  # and another", "False 6 1"),
        ("", 5, "N * x", "True 10 0"),
        ("", 5, "N + x", "True 7 0"),
    ):
        (tmp_path / "outer.py").write_text(f"{remark}from homps_core import inner\ndef f(x):\n    return inner.g(x)\n")
        kernel = f"from homps_core.compiled.jit import leaf\nN = {constant}\n@leaf\ndef g(x):\n    return {formula}\n"
        (core / "inner.py").write_text(remark + kernel)
        assert python("-B", "-c", code, cwd=tmp_path, NUMBA_CACHE_DIR="").stdout.strip() == printed


EDITS = {
    "a default argument": "@jit.leaf\ndef g(x, y={}): return x * y\ndef f(x): return g(x)",
    "a kernel in another module": "@jit.leaf\ndef g(x): return x * {}\nother.g = g\ndef f(x): return other.g(x)",
    "a constant in another module": "other.N = {}\ndef f(x): return x * other.N",
    "a type": "T = np.int{}\ndef f(x): return T(x)",
    "a closure": "def make(n): return jit.leaf(lambda x: n * x)\ng = make({})\ndef f(x): return g(x)",
    "the fields of a tuple": "class T(NamedTuple):\n    x{}: int\ndef f(x): return T(x)[0]",
    "an argument's fields": "class T(NamedTuple):\n    x{}: int\nclass U(NamedTuple):\n    t: T\ndef f(u: U): pass",
    "an option": "@numba.njit(boundscheck={} > 20)\ndef g(x): return x\ndef f(x): return g(x)",
}


@pytest.mark.parametrize("source", EDITS.values(), ids=EDITS)
def test_each_kind_of_edit_has_another_cache(cache, source):
    def folder(number):
        names = {"__name__": "study", "jit": jit, "np": np, "numba": numba, "other": ModuleType("other")}
        names["NamedTuple"] = NamedTuple
        exec(source.format(number), names)
        return jit._folder(names["f"], cache)

    assert folder(16) == folder(16) != folder(32)


def test_the_cache_can_be_zipped(cache, tmp_path):
    jit.compiled(double, cache, (1,))
    shutil.make_archive(tmp_path / "all", "zip", jit._folder(double, cache))
    assert any(name.endswith(".nbc") for name in zipfile.ZipFile(tmp_path / "all.zip").namelist())


@pytest.mark.parametrize("change", ["read-only", "moved"])
def test_a_warm_cache_is_used_wherever_it_is_and_without_writing(cache, tmp_path, monkeypatch, change):
    def refused(*_, **__):
        raise PermissionError

    jit.compiled(double, cache, (1,))
    if change == "moved":
        shutil.move(jit._folder(double, cache), tmp_path / "elsewhere" / jit._folder(double, cache).name)
        monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "elsewhere"))
    else:
        monkeypatch.setattr(jit.tempfile, "TemporaryFile", refused)
    jit._dispatcher.cache_clear()
    jit._folder.cache_clear()
    assert not jit.is_cold(double, cache) and jit.compiled(double, cache, (1,))(4) == 8
    assert len(jit._dispatcher(double, cache).stats.cache_hits) == 1


def test_an_engine_keeps_its_cache_through_any_edit_but_of_its_own_kernels(tmp_path):
    code = "import homps; print(*(homps.jit._folder(homps.trajectory, name).name for name in ('mps', 'hops')))"
    source = (ROOT / "homps.py").read_text(encoding="utf-8")
    for name in ("models.py", "fitting.py"):
        shutil.copy(ROOT / name, tmp_path)
    ours = [jit._folder(homps.trajectory, name).name for name in ("mps", "hops")]
    for edits, same in (
        ({"G.add(-nu *": "G.add(-2 * nu *", "Eq. 10, on either engine.": "Eq. 10.", "-dt,": "-2 * dt,"}, [False, True]),
        ({"selection.EVERY": "3", "Replace `tensor` by": "Turn `tensor` into"}, [True, False]),
    ):
        edited = source
        for old, new in edits.items():
            assert old in source
            edited = edited.replace(old, new)
        (tmp_path / "homps.py").write_text(edited, encoding="utf-8")
        theirs = python("-B", "-c", code, cwd=tmp_path, NUMBA_CACHE_DIR=str(tmp_path)).stdout.split()
        assert [a == b for a, b in zip(ours, theirs, strict=True)] == same


@pytest.mark.parametrize("is_as_expected", [True, False])
def test_inner_kernels_get_no_machine_code_unless_numba_has_changed(cache, monkeypatch, is_as_expected):
    if not is_as_expected:
        monkeypatch.setitem(inner.EXPECTED, (numba.core.codegen, "JITCodeLibrary", "finalize"), {"renamed"})
    monkeypatch.setattr(jit, "PIPELINE", inner.pipeline())
    kernel = jit.kernel(lambda n: np.ones(n).sum())
    assert jit.compiled(lambda n: 2 * kernel(n), cache, (1,))(3) == 6
    (compiled,) = kernel.overloads.values()
    assert (compiled.library.get_pointer_to_function(compiled.fndesc.mangled_name) == 0) == is_as_expected


@pytest.mark.parametrize("work", ["open('compiled', 'w')", "raise SystemExit(1)"])
def test_a_default_run_waits_for_a_second_process_to_compile_the_mps_and_can_do_without(tmp_path, monkeypatch, work):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(parallel, "available_cores", lambda: 2)
    monkeypatch.setattr(jit, "is_cold", lambda _, name: name == "mps")
    monkeypatch.setattr(compiling, "ONE_TRAJECTORY", f"import time; time.sleep(0.5); {work}")
    result = homps.solve(homps.chain(2, None), 1, points=3, progress=False)
    assert result.settings.method == "mps" and (tmp_path / "compiled").exists() == work.startswith("open")


def test_the_second_process_compiles_what_any_model_needs_and_ends_with_the_run(monkeypatch):
    exec(compiling.ONE_TRAJECTORY)
    homps.propagator(homps.spin_boson(1, 1, homps.debye(1, 1), 1), 1, 2, homps.Settings(dt=0.1, cutoff=0.01))(0)
    assert len(jit._dispatcher(homps.trajectory, "mps").overloads) == 1
    monkeypatch.setattr(jit, "is_cold", lambda *_: True)
    monkeypatch.setattr(compiling, "ONE_TRAJECTORY", "import time; time.sleep(100)")
    with compiling.mps_meanwhile(True) as process:
        assert process.poll() is None
    assert process.poll() is not None


def test_a_breakpoint_in_the_sweep_fires(tmp_path):
    """As the manual says: without compilation, under pdb."""
    (tmp_path / "study.py").write_text(
        "import homps\nhomps.solve(homps.chain(2, None), 0.1, points=2, settings=homps.Settings(dt=0.1))\n"
    )
    commands = ["import homps", "break homps.sweep.py_func", "continue", "p whole_step", "quit"]
    done = python(
        "-m", "pdb", *(word for c in commands for word in ("-c", c)), "study.py", cwd=tmp_path, NUMBA_DISABLE_JIT="1"
    )
    assert "0.1" in done.stdout.splitlines()
