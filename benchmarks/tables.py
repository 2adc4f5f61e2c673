"""Print Markdown tables, and time a call."""

import time
from collections.abc import Callable
from typing import Any, TypeVar

import homps

Value = TypeVar("Value")


def row(*cells: Any) -> None:
    print("| " + " | ".join(f"{c:.3g}" if isinstance(c, float) else str(c) for c in cells) + " |", flush=True)


def heading(*cells: str) -> None:
    print()
    row(*cells)
    print("|---" * len(cells) + "|")


def timed(function: Callable[..., Value], *arguments: Any, **options: Any) -> tuple[Value, float]:
    """The value and the CPU seconds of a call."""
    started = time.process_time()
    value = function(*arguments, **options)
    return value, time.process_time() - started


def compile_both() -> None:
    """So that no timing includes the compilation."""
    homps.solve(homps.chain(2, None), 1, progress=False)
