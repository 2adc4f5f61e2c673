"""Numba compilation: marks for the kernels, and a cache that only an edit to one of them invalidates.

A kernel is a plain function when Python calls it, and is compiled when another kernel does. `compiled` is the way in.
"""

import dis
import gc
import hashlib
import inspect
import os
import re
import sys
import tempfile
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cache, partial
from pathlib import Path
from pickle import UnpicklingError
from types import CodeType, SimpleNamespace
from typing import Any, TypeVar, cast

import numba
import numpy as np
from filelock import FileLock, Timeout
from llvmlite import binding
from numba.core.caching import CompileResultCacheImpl, FunctionCache
from numba.core.codegen import get_host_cpu_features
from numba.core.registry import CPUDispatcher
from numba.extending import overload

from homps_core.compiled import inner

config: Any = numba.config
Function = TypeVar("Function", bound=Callable[..., Any])
CORE = Path(__file__).resolve().parent.parent
LIBRARIES = {"numba", "llvmlite", "numpy", "scipy", *sys.stdlib_module_names}
INSIDE = ("_fields", "_field_defaults", "__annotations__", "__wrapped__")  # private, but they bear on the machine code
PLACES = re.compile("CACHE|THREAD|CUDA|DISABLE_JIT")  # in the names of Numba's settings
LOCK_SECONDS = 180  # several compilations long; a lock that is held for longer is taken to be stale

# NaN and infinity keep their meaning, so that divergence shows.
OPTIONS: dict[str, Any] = {"fastmath": {"reassoc", "contract", "nsz"}, "error_model": "numpy", "no_cfunc_wrapper": True}
# LLVM's higher settings make these kernels no quicker.
OPTIMISATION = 1
PIPELINE = inner.pipeline()

_compiling = threading.Lock()


@contextmanager
def _configured(**settings: Any) -> Iterator[None]:
    """Numba has these settings only for all code at once, so the user's are put back afterwards."""
    before = {name: getattr(config, name) for name in settings}
    vars(config).update(settings)
    try:
        yield
    finally:
        vars(config).update(before)


@contextmanager
def _without_collecting() -> Iterator[None]:
    """Compiling makes millions of objects that stay, and Python would search them for garbage again and again."""
    collects = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if collects:
            gc.enable()


class _Kernel(CPUDispatcher):
    """Compiled once for each signature, without the wrapper for Python, which would take longer than the kernel."""

    def __call__(self, *arguments: Any) -> Any:
        return self.py_func(*arguments)

    def get_call_template(self, types: Any, keywords: Any) -> Any:
        return super().get_call_template([numba.types.unliteral(kind) for kind in types], keywords)


def _register(function: Function, allocates: bool, inline: bool = False) -> Function:
    options = OPTIONS | {"nopython": True, "no_cpython_wrapper": True, "_nrt": allocates, "forceinline": inline}
    return cast(Function, _Kernel(function, targetoptions=options, pipeline_class=PIPELINE))


def kernel(function: Function) -> Function:
    """Let other kernels call `function`."""
    return _register(function, allocates=True)


def leaf(function: Function) -> Function:
    """A kernel that makes no new array, and so can do without reference counts, which dominate on small tensors.

    Use `kernel` instead if your edit allocates.
    """
    return _register(function, allocates=False)


def inlined(function: Function) -> Function:
    """A leaf that is copied into its caller. For a small tensor, passing a dozen arrays costs more than the work."""
    return _register(function, allocates=False, inline=True)


def by_type(**variants: tuple[type, Any]) -> Callable[..., Any]:
    """One name for each variant's kernel. The class of the first argument, a NamedTuple, picks at compile time."""

    def chosen(*arguments: Any) -> Any:
        return dict(variants.values())[type(arguments[0])](*arguments)

    def register(kind: type, choice: Any) -> None:
        options: Any = OPTIONS | {key: choice.targetoptions[key] for key in ("_nrt", "forceinline")}
        overload(chosen, jit_options=options | {"pipeline_class": PIPELINE}, strict=False)(
            lambda *types: choice.py_func if types[0].instance_class is kind else None
        )

    for kind, choice in variants.values():
        register(kind, choice)
    vars(chosen)["variants"] = variants
    return chosen


def _ingredients(value: Any, variant: str, seen: set[int]) -> Any:
    """All that this variant of `value` consists of or names, as far as the libraries.

    Comments, docstrings and line numbers are no part of it. What is of no known kind counts by its repr. If that
    differs from run to run, it costs a compilation and no more.
    """
    of = partial(_ingredients, variant=variant, seen=seen)
    if isinstance(value, dict):
        return of(list(value.items()))
    if isinstance(value, set | frozenset):
        return sorted(map(repr, value))
    if isinstance(value, list | tuple):
        return [of(item) for item in value]
    if isinstance(value, np.ndarray):
        return value.dtype, value.tolist()
    if isinstance(value, CodeType):
        arguments = value.co_varnames[: value.co_argcount]
        return arguments, [(each.opname, of(each.argval)) for each in _instructions(value)]
    if isinstance(value, property):
        return of(value.fget)
    if isinstance(value, CPUDispatcher):
        return of([value.py_func, value.targetoptions])
    if not callable(value) and not inspect.ismodule(value):
        return repr(value)
    name = getattr(value, "__module__", None), getattr(value, "__name__", None) or repr(value)
    if inspect.ismodule(value) or _is_library(name[0]) or id(value) in seen:
        return name
    seen.add(id(value))
    if not inspect.isfunction(value):  # a class, or a function in a wrapper
        parts = {key: part for key, part in getattr(value, "__dict__", {}).items() if key[0] != "_" or key in INSIDE}
        return name, of(parts)
    if "variants" in vars(value):
        return of(vars(value)["variants"].get(variant))
    closure = [cell.cell_contents for cell in value.__closure__ or ()]
    own = [value.__code__, value.__defaults__, value.__kwdefaults__, value.__annotations__, closure, vars(value)]
    used = [value.__globals__.get(name) for name in _names(value.__code__, "LOAD_GLOBAL")]
    return name, of([*own, *_with_members(used, _names(value.__code__, "LOAD_ATTR", "LOAD_METHOD"))])


@cache
def _instructions(code: CodeType) -> list[dis.Instruction]:
    return list(dis.get_instructions(code))


def _is_library(module: str | None) -> bool:
    return (module or "builtins").split(".")[0] in LIBRARIES


def _names(code: CodeType, *operations: str) -> list[str]:
    """The names that these operations take in `code`, and in the functions that it defines."""
    nested = [name for part in code.co_consts if isinstance(part, CodeType) for name in _names(part, *operations)]
    return [each.argval for each in _instructions(code) if each.opname in operations] + nested


def _with_members(values: list[Any], attributes: list[str]) -> list[Any]:
    """These values, and what the attributes stand for in each module that they lead to, as in `module.f`."""
    found, entered = list(values), set()
    for value in found:  # which grows
        if inspect.ismodule(value) and not _is_library(value.__name__) and value not in entered:
            entered.add(value)
            found += [vars(value)[name] for name in attributes if name in vars(value)]
    return found


def _is_warm(folder: Path) -> bool:
    with suppress(OSError):
        return any(os.access(path, os.R_OK) for path in folder.glob("*.nbc"))
    return False


def cache_folder(name: str) -> Path | None:
    """A folder of this name in the first place where it has compiled code or can be written to, if there is one."""
    for root in (os.environ.get("NUMBA_CACHE_DIR"), CORE / "__pycache__", os.path.expanduser("~/.cache")):
        if root:
            with suppress(OSError):
                if not _is_warm(Path(root, name)):
                    Path(root, name).mkdir(parents=True, exist_ok=True)
                    tempfile.TemporaryFile(dir=Path(root, name)).close()
                return Path(root, name)
    return None


def _compiler() -> list[Any]:
    """All that makes Numba compile the same source differently. Where and on how many threads it runs does not."""
    settings = {name: value for name, value in vars(config).items() if name.isupper() and not PLACES.search(name)}
    processor = [binding.get_host_cpu_name(), get_host_cpu_features()]
    return [OPTIONS, OPTIMISATION, settings, processor, numba.__version__, np.__version__, sys.version_info[:2]]


@cache
def _folder(function: Callable[..., Any], variant: str) -> Path | None:
    """Named after all that goes into the machine code, since Numba itself watches only the file of `function`."""
    ingredients = _ingredients([function, _compiler()], variant, set())
    return cache_folder(f"{variant}-{hashlib.sha256(repr(ingredients).encode()).hexdigest()[:16]}")


def is_cold(function: Callable[..., Any], variant: str) -> bool:
    """Whether the first call will have to compile, and not just load."""
    if config.DISABLE_JIT or _dispatcher(function, variant).overloads:
        return False
    folder = _folder(function, variant)
    return folder is None or not _is_warm(folder)


def can_keep(function: Callable[..., Any], variant: str) -> bool:
    """Whether there is a folder for the compiled code."""
    return _folder(function, variant) is not None


@contextmanager
def _taking_turns(folder: Path | None) -> Iterator[None]:
    """Spare other processes the same compilation. This only saves time, so any trouble with the lock is passed over."""
    with ExitStack() as held:
        if folder:
            lock = FileLock(folder / "compile.lock")
            with suppress(OSError, NotImplementedError):
                try:
                    held.enter_context(lock.acquire(timeout=1))
                except Timeout:
                    waiting = f"waiting up to {LOCK_SECONDS} s for another process to compile into {folder}"
                    print(waiting, file=sys.stderr)
                    held.enter_context(lock.acquire(timeout=LOCK_SECONDS))
        yield


class _Cache(FunctionCache):
    """Numba's cache, straight in a folder whose name stands for the source, so that no path or file time counts.

    A cache only saves time, so a damaged file or a full disk must not end the run.
    """

    def __init__(self, function: Callable[..., Any], folder: Path) -> None:
        locator = SimpleNamespace(
            get_cache_path=lambda: str(folder),
            ensure_cache_path=lambda: folder.mkdir(parents=True, exist_ok=True),
            get_source_stamp=lambda: 0,
            get_disambiguator=lambda: "0",
        )
        only = [SimpleNamespace(from_function=lambda *_: locator)]
        vars(self)["_impl_class"] = type("InOneFolder", (CompileResultCacheImpl,), {"_locator_classes": only})
        super().__init__(function)

    def load_overload(self, *arguments: Any) -> Any:
        try:
            return super().load_overload(*arguments)
        except (OSError, EOFError, UnpicklingError):
            print(f"the compiled code in {self.cache_path} is damaged; compiling again", file=sys.stderr)
            with suppress(OSError):
                self.flush()
            return None

    def save_overload(self, *arguments: Any) -> None:
        try:
            super().save_overload(*arguments)
        except (OSError, EOFError, UnpicklingError) as error:
            print(f"cannot keep the compiled code ({error}); set NUMBA_CACHE_DIR to another place", file=sys.stderr)


@cache
def _dispatcher(function: Callable[..., Any], variant: str) -> Any:
    dispatcher = numba.njit(function, nogil=True, **OPTIONS)
    if folder := _folder(function, variant):
        vars(dispatcher)["_cache"] = _Cache(function, folder)
    return dispatcher


def compiled(function: Callable[..., Any], variant: str, arguments: tuple[Any, ...]) -> Callable[..., Any]:
    """Machine code for `function` that runs without the GIL. `variant` is the name of the engine that it runs.

    It must be called with the types of these `arguments`. Checking them each time would outlast a short trajectory.
    """
    if config.DISABLE_JIT:
        return function
    signature = tuple(numba.typeof(argument) for argument in arguments)
    with _compiling, _taking_turns(_folder(function, variant) if is_cold(function, variant) else None):
        with _configured(OPT=min(config.OPT, OPTIMISATION)), _without_collecting():
            return _dispatcher(function, variant).compile(signature)
