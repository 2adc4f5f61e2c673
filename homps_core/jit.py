"""Numba compilation: marks for the kernels, and a cache that any edit to any of them invalidates.

A kernel is a plain function when Python calls it, and is compiled when another kernel does. `compiled` is the way in.
"""

import hashlib
import inspect
import os
import sys
import tempfile
import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cache
from pathlib import Path
from pickle import UnpicklingError
from typing import Any, TypeVar, cast

import numba
from filelock import FileLock, Timeout
from llvmlite import binding
from numba.core.caching import FunctionCache
from numba.core.codegen import get_host_cpu_features
from numba.core.registry import CPUDispatcher
from numba.extending import overload

config: Any = numba.config
Function = TypeVar("Function", bound=Callable[..., Any])
CORE = Path(__file__).resolve().parent
LOCK_SECONDS = 180  # several compilations long; a lock that is held for longer is taken to be stale

# NaN and infinity keep their meaning, so that divergence shows.
OPTIONS: dict[str, Any] = {"fastmath": {"reassoc", "contract", "nsz"}, "error_model": "numpy", "no_cfunc_wrapper": True}

# LLVM optimises a function again in each of its callers. The loops that matter are in leaves, so the rest gets less.
LEAF_LEVEL = config.OPT
GLUE_LEVEL = type(LEAF_LEVEL)(min(LEAF_LEVEL, 1))

_compiling = threading.Lock()


@contextmanager
def _configured(**values: Any) -> Iterator[None]:
    """Change Numba's configuration for our own code alone."""
    saved = {name: getattr(config, name) for name in values}
    vars(config).update(values)
    try:
        yield
    finally:
        vars(config).update(saved)


class _Kernel(CPUDispatcher):
    """Compiled once for each signature, without the wrapper for Python, which would take longer than the kernel."""

    def __call__(self, *arguments: Any) -> Any:
        return self.py_func(*arguments)

    def get_call_template(self, types: Any, keywords: Any) -> Any:
        with _configured(OPT=GLUE_LEVEL if self.targetoptions["_nrt"] else LEAF_LEVEL):
            return super().get_call_template([numba.types.unliteral(kind) for kind in types], keywords)


def _register(function: Function, allocates: bool, inline: bool = False) -> Function:
    options = OPTIONS | {"nopython": True, "no_cpython_wrapper": True, "_nrt": allocates, "forceinline": inline}
    return cast(Function, _Kernel(function, targetoptions=options))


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


def by_type(choices: dict[type, Any]) -> Callable[..., Any]:
    """One name for several kernels. The class of the first argument, a NamedTuple, picks one at compile time."""

    def chosen(*arguments: Any) -> Any:
        return choices[type(arguments[0])](*arguments)

    def register(kind: type, choice: Any) -> None:
        options: Any = OPTIONS | {key: choice.targetoptions[key] for key in ("_nrt", "forceinline")}
        overload(chosen, jit_options=options, strict=False)(
            lambda *types: choice.py_func if types[0].instance_class is kind else None
        )

    for kind, choice in choices.items():
        register(kind, choice)
    return chosen


def source_hash(files: Iterable[Path]) -> str:
    """A digest of these source files and of this package."""
    sources = [path.read_bytes() for path in [*files, *sorted(CORE.glob("[!.]*.py"))]]
    return hashlib.sha256(b"".join(sources)).hexdigest()[:16]


def cache_folder(name: str) -> Path | None:
    """A folder of this name in the first place that can be written to, if there is one."""
    for root in (os.environ.get("NUMBA_CACHE_DIR"), CORE / "__pycache__", os.path.expanduser("~/.cache")):
        if root:
            with suppress(OSError):
                Path(root, name).mkdir(parents=True, exist_ok=True)
                tempfile.TemporaryFile(dir=Path(root, name)).close()
                return Path(root, name)
    return None


def _machine() -> list[Any]:
    """All that makes Numba compile the same source anew."""
    processor = [binding.get_host_cpu_name(), get_host_cpu_features(), config.CPU_NAME, config.CPU_FEATURES]
    return [*processor, numba.__version__, sys.version_info[:2]]


@cache
def _folder(function: Callable[..., Any], variant: str) -> Path | None:
    """Numba watches only the file that a function stands in, so the folder's name has to follow all else."""
    ingredients = [source_hash([Path(inspect.getfile(function))]), _machine()]
    return cache_folder(f"homps-{variant}-{hashlib.sha256(repr(ingredients).encode()).hexdigest()[:16]}")


def is_cold(function: Callable[..., Any], variant: str) -> bool:
    """Whether the first call will have to compile, and not just load."""
    if config.DISABLE_JIT or _dispatcher(function, variant).overloads:
        return False
    folder = _folder(function, variant)
    return folder is None or not any(folder.glob("*/*.nbc"))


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
    """A cache only saves time, so a damaged file or a full disk must not end the run."""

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
        with _configured(CACHE_DIR=str(folder)), suppress(OSError, RuntimeError):
            vars(dispatcher)["_cache"] = _Cache(function)
    return dispatcher


def compiled(function: Callable[..., Any], variant: str, arguments: tuple[Any, ...]) -> Callable[..., Any]:
    """Machine code for `function` that runs without the GIL. Each `variant` has a cache of its own.

    It must be called with the types of these `arguments`. Checking them each time would outlast a short trajectory.
    """
    if config.DISABLE_JIT:
        return function
    signature = tuple(numba.typeof(argument) for argument in arguments)
    with _compiling, _configured(OPT=GLUE_LEVEL):
        with _taking_turns(_folder(function, variant) if is_cold(function, variant) else None):
            return _dispatcher(function, variant).compile(signature)
