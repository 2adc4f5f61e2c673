"""Which code has computed a result."""

import hashlib
import platform
import re
from functools import cache
from pathlib import Path

import numba
import numpy as np
import scipy

import homps_core

CORE = Path(homps_core.__file__).parent
REMARKS = re.compile(r'"{3}.*?"{3}|#[^\n]*', re.DOTALL)
EDITED = (
    "homps.py or homps_core was edited between the parts of this run, and the means mix trajectories from both; "
    "if the edit changes them, begin the run again"
)


def versions() -> dict[str, str]:
    libraries = {module.__name__: module.__version__ for module in (np, scipy, numba)}
    return {"homps": homps_core.__version__, "source": _source(), "python": platform.python_version(), **libraries}


def is_edited(versions: list[dict[str, str]]) -> bool:
    """Whether one release took part with different sources."""
    sources = {(each["homps"], each["source"]) for each in versions if "source" in each}
    return len(sources) > len(dict(sources))


@cache
def _source() -> str:
    """A hash of the method's source, without its comments, docstrings and empty lines."""
    paths = [CORE.parent / "homps.py", *(path for path in CORE.rglob("*.py") if "__pycache__" not in path.parts)]
    texts = (REMARKS.sub("", path.read_text(encoding="utf-8")) for path in paths)
    files = sorted([line.rstrip() for line in text.splitlines() if line.strip()] for text in texts)
    return hashlib.sha256(ascii(files).encode()).hexdigest()[:12]
