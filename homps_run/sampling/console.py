"""What a run shows while it is under way: one line that is kept up to date, and a few messages."""

import inspect
import sys
import time
import warnings
from collections.abc import Callable
from typing import Any

SCREEN_SECONDS = 0.5  # between updates of the line,
LOG_SECONDS = 30  # and if it goes into a file, where each update is a new line
OURS = ("homps_run", "contextlib")  # modules that a warning is not blamed on


class Console:
    """`shown` is a bool, or a function that takes each message in place of the screen."""

    def __init__(self, shown: bool | Callable[[str], None]) -> None:
        self.shown = shown
        notebook = type(sys.stdout).__module__.startswith("ipykernel")
        self.stream = sys.stdout if notebook else sys.stderr  # a notebook paints stderr red
        self.live = notebook or self.stream.isatty()
        self._line: Any = None
        self._due = 0.0 if self.live else time.monotonic() + LOG_SECONDS

    def say(self, message: str) -> None:
        self.clear()
        if callable(self.shown):
            self.shown(message)
        elif self.shown:
            print(message, file=self.stream, flush=True)

    def show(self, text: Callable[[], str]) -> None:
        """Bring the line up to date, if it is time to."""
        if not self.shown or time.monotonic() < self._due:
            return
        self._due = time.monotonic() + (SCREEN_SECONDS if self.live else LOG_SECONDS)
        if not self.live:
            self.say(text())
        elif self._line is None:
            from tqdm import tqdm

            self._line = tqdm(desc=text(), file=self.stream, leave=False, bar_format="{desc}", dynamic_ncols=True)
        else:
            self._line.set_description_str(text())

    def warn(self, message: str, category: type[Warning]) -> None:
        """The warning is blamed on the first caller outside HOMPS."""
        self.clear()
        frame, level = inspect.currentframe(), 1
        while frame and frame.f_back and frame.f_globals.get("__name__", "").startswith(OURS):
            frame, level = frame.f_back, level + 1
        warnings.warn(message, category, stacklevel=level)

    def clear(self) -> None:
        if self._line is not None:
            self._line.close()
            self._line, self._due = None, 0.0


def duration(seconds: float) -> str:
    for unit, size in (("days", 86400), ("hours", 3600), ("minutes", 60)):
        if seconds > 2 * size:
            return f"{seconds / size:.0f} {unit}"
    return f"{max(seconds, 1):.0f} s"
