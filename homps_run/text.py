"""Text for a console that may lack Greek letters, such as one with the code page 1252."""

import codecs
import sys
import unicodedata
from typing import Any

SPELLINGS = {"−": "-", "±": "+-", "≈": "~", "≥": ">=", "≤": "<=", "†": "+", "ħ": "hbar", "⁻": "^-", "×": "x"}


def _spell_out(error: Any) -> tuple[str, int]:
    def spelled(character: str) -> str:
        name = unicodedata.name(character, "")
        if name.startswith("GREEK"):
            return name.split()[-1].title() if "CAPITAL" in name else name.split()[-1].lower().replace("mda", "mbda")
        return SPELLINGS.get(character) or unicodedata.normalize("NFKD", character).encode("ascii", "replace").decode()

    return "".join(map(spelled, error.object[error.start : error.end])), error.end


codecs.register_error("homps", _spell_out)


def printable(text: str) -> str:
    """With omega for ω, and so on, if the standard output cannot show that."""
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    return text.encode(encoding, "homps").decode(encoding)


def tolerate_any_encoding() -> None:
    """The same for all that a driver writes."""
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="homps")
