"""Remember the pilot's choices on disk, for as long as the problem and our own source stay the same."""

import hashlib
import inspect
import json
import os
from collections.abc import Callable
from contextlib import suppress
from dataclasses import asdict
from functools import cache
from pathlib import Path
from typing import Any

import fitting
import models
from homps_core import jit
from homps_run import disk
from homps_run.problem import Problem
from homps_run.settings import Rough, Settings


@cache
def _source(equation: Callable[..., Any]) -> str:
    files = [inspect.getfile(equation), inspect.getfile(models), inspect.getfile(fitting)]
    folders = [*sorted(Path(__file__).parent.glob("[!.]*.py")), *sorted(jit.CORE.glob("[!.]*.py"))]
    return hashlib.sha256(b"".join(Path(path).read_bytes() for path in [*files, *folders])).hexdigest()


def _encode(value: Any) -> Any:
    return {type(value).__name__: asdict(value)} if isinstance(value, Settings) else value.item()


def _decode(value: dict[str, Any]) -> Any:
    return next((kind(**value[kind.__name__]) for kind in (Settings, Rough) if kind.__name__ in value), value)


def remembered(problem: Problem, question: list[Any], answer: Callable[[], Any]) -> Any:
    """What `answer` returns, with tuples as lists. The folder is HOMPS_PILOTS, or else one beside the compiled code."""
    key = json.dumps([_source(problem.method.equation), problem.description, question], default=_encode)
    folder = Path(os.environ.get("HOMPS_PILOTS") or jit.cache_folder("homps-pilots") or os.devnull)
    path = folder / f"{hashlib.sha256(key.encode()).hexdigest()[:24]}.json"
    with suppress(OSError, ValueError):
        return json.loads(path.read_bytes(), object_hook=_decode)
    text = json.dumps(answer(), default=_encode)
    with suppress(OSError):
        folder.mkdir(parents=True, exist_ok=True)
        disk.write_atomically(path, lambda file: file.write(text.encode()))
    return json.loads(text, object_hook=_decode)
