"""The `kernel` decorator: Numba compilation with a cache that any edit to any kernel invalidates."""

import hashlib
import os
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from filelock import FileLock

Function = TypeVar("Function", bound=Callable[..., Any])
HERE = Path(__file__).resolve().parent


def source_hash(*markers: bytes) -> str:
    """A digest of the modules beside this one that contain any of the `markers`."""
    sources = (path.read_bytes() for path in sorted(HERE.glob("[!.]*.py")))
    return hashlib.sha256(b"".join(s for s in sources if any(m in s for m in markers))).hexdigest()[:16]


def _cache_directory() -> Path:
    """The first writable place, in a folder named after the source of all kernels.

    Numba watches only the file that a function stands in, and so misses an edit to a kernel that it calls.
    """
    name = "homps-" + source_hash(b"@kernel", b"@leaf", b"njit")
    for root in (os.environ.get("NUMBA_CACHE_DIR"), HERE / "__pycache__", os.path.expanduser("~/.cache")):
        if root:
            try:
                Path(root, name).mkdir(parents=True, exist_ok=True)
                tempfile.TemporaryFile(dir=Path(root, name)).close()
                return Path(root, name)
            except OSError:
                continue
    return Path(tempfile.mkdtemp(prefix=name))


CACHE = _cache_directory()


def kernel(function: Function, allocates: bool = True) -> Function:
    """Compile `function` on first use. NaN and infinity keep their meaning, so that divergence shows."""
    config: Any = numba.config
    options: dict[str, Any] = {"fastmath": {"reassoc", "contract", "nsz"}, "error_model": "numpy", "_nrt": allocates}
    options["no_cfunc_wrapper"] = True
    saved, config.CACHE_DIR = config.CACHE_DIR, str(CACHE)
    try:
        return cast(Function, numba.njit(function, cache=True, nogil=True, **options))
    finally:
        config.CACHE_DIR = saved


def leaf(function: Function) -> Function:
    """A kernel that makes no new array, and so can do without reference counts, which dominate on small tensors.

    Use `kernel` instead if your edit allocates.
    """
    return kernel(function, allocates=False)


def call(function: Any, *arguments: Any) -> Any:
    """Call a kernel from Python. Processes that share the cache compile one at a time."""
    if not getattr(function, "overloads", True):  # no such attribute under NUMBA_DISABLE_JIT
        with FileLock(CACHE / "compile.lock"):
            function.compile(tuple(numba.typeof(a) for a in arguments))
    return function(*arguments)
