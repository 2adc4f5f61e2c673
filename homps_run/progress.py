"""Tell the user what is going on, in a terminal, a log file or a notebook."""

import sys
import warnings
from collections.abc import Callable
from typing import Any

LOG_SECONDS = 30  # between updates of a bar that goes into a file


class Progress:
    """`shown` is a bool, or a function that takes each message in place of the screen."""

    def __init__(self, shown: bool | Callable[[str], None]) -> None:
        self.shown = shown
        self.notebook = "ipykernel" in sys.modules
        self.stream = sys.stdout if self.notebook else sys.stderr  # a notebook paints stderr red
        self._passing: Any = None

    def say(self, message: str) -> None:
        if self._passing is not None:
            self._passing.clear()
        if callable(self.shown):
            self.shown(message)
        elif self.shown:
            print(message, file=self.stream, flush=True)

    def bar(self, layout: str, passing: bool = False, **options: Any) -> Any:
        """A `passing` bar makes room for messages, leaves no trace, and stays out of log files."""
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # without ipywidgets, a notebook gets the plain bar and a complaint
            from tqdm.auto import tqdm
        logged = not self.notebook and not self.stream.isatty()
        if logged:
            options |= {"mininterval": LOG_SECONDS, "maxinterval": LOG_SECONDS, "delay": LOG_SECONDS}
        hidden = not self.shown or (passing and logged)
        bar = tqdm(file=self.stream, disable=hidden, leave=not passing, bar_format=layout, miniters=0, **options)
        self._passing = bar if passing else None
        return bar


def duration(seconds: float) -> str:
    for unit, size in (("days", 86400), ("hours", 3600), ("minutes", 60)):
        if seconds > 2 * size:
            return f"{seconds / size:.0f} {unit}"
    return f"{max(seconds, 1):.0f} s"
