"""Print Markdown tables, and time a call."""

import os
import tempfile
import time
from collections.abc import Callable
from typing import Any, TypeVar

Value = TypeVar("Value")


def row(*cells: Any) -> None:
    print("| " + " | ".join(f"{c:.3g}" if isinstance(c, float) else str(c) for c in cells) + " |", flush=True)


def heading(*cells: str) -> None:
    print()
    row(*cells)
    print("|---" * len(cells) + "|")


def timed(function: Callable[..., Value], *arguments: Any, **options: Any) -> tuple[Value, float]:
    """The value and the CPU seconds of a call, in which no pilot is remembered."""
    with tempfile.TemporaryDirectory() as pilots:
        os.environ["HOMPS_PILOTS"] = pilots
        started = time.process_time()
        value = function(*arguments, **options)
        seconds = time.process_time() - started
        del os.environ["HOMPS_PILOTS"]
    return value, seconds
