"""The small parts that the method in `homps` is made of. Nothing here is public.

`homps` imports this package first, so this is where a file of the user's that hides one of ours is noticed.
"""

import sys
from importlib.util import find_spec
from pathlib import Path

__version__ = "5.0.0"


def _refuse_hidden_modules() -> None:
    home = getattr(sys.modules.get("homps"), "__file__", None)
    for name in ("models", "fitting") if home else ():
        if name in sys.modules:
            origin = getattr(sys.modules[name], "__file__", None)
        else:
            origin = getattr(find_spec(name), "origin", None)
        if origin and Path(origin).resolve().parent != Path(str(home)).resolve().parent:
            raise ImportError(f"{origin} hides the module `{name}` of HOMPS; rename it, or run from another folder")


_refuse_hidden_modules()
