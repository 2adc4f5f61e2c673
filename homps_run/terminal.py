"""The drivers' side of the terminal: flags as people type them, and text that any encoding can show."""

import argparse
import codecs
import difflib
import re
import sys
import unicodedata
from collections.abc import Sequence
from typing import Any, NoReturn

SPELLINGS = {"−": "-", "±": "+-", "≈": "~", "≥": ">=", "≤": "<=", "†": "+", "ħ": "hbar", "⁻": "^-", "×": "x"}
NEGATIVE_NUMBER = re.compile(r"-(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")


def _spell_out(error: Any) -> tuple[str, int]:
    def spelled(character: str) -> str:
        name = unicodedata.name(character, "")
        if name.startswith("GREEK"):
            return name.split()[-1].title() if "CAPITAL" in name else name.split()[-1].lower().replace("mda", "mbda")
        return SPELLINGS.get(character) or unicodedata.normalize("NFKD", character).encode("ascii", "replace").decode()

    return "".join(map(spelled, error.object[error.start : error.end])), error.end


def tolerate_any_encoding() -> None:
    """Write omega where ω cannot be shown."""
    codecs.register_error("homps", _spell_out)
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="homps")


def whole(text: str) -> int:
    """An integer, which may be written as 1e4."""
    try:
        return int(text)
    except ValueError:
        if not float(text).is_integer():
            raise
        return int(float(text))


class Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise ValueError(message)

    def read(self, words: Sequence[str]) -> argparse.Namespace:
        known = {"--help", *re.findall(r"--[\w-]+", self.format_help())}
        for flag in (word.split("=")[0] for word in words if word.startswith("--")):
            if flag not in known | {"--"}:
                close = difflib.get_close_matches(flag.lower(), sorted(known), 1, cutoff=0.7)
                self.error(f"there is no flag {flag}; " + (f"did you mean {close[0]}?" if close else "see --help"))
        # argparse takes -1e-3 for a flag, unless it has a space in it.
        return self.parse_args([f" {word}" if NEGATIVE_NUMBER.fullmatch(word) else word for word in words])
