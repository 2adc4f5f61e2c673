"""What compiling takes, and what the hand-written vector loops gain.

    python -m benchmarks.kernels [first-figure] [loops]

"first-figure" is the wall time of `python run_sbm.py hot` with an empty cache, and needs an idle machine. "loops" times
the direct hierarchy beside a copy with one number in a register, and the MPS beside one that contracts with BLAS, for
which it needs the git history.
"""

import argparse
import os
import re
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from benchmarks import engines
from benchmarks.tables import heading, row

LANES = re.compile("^LANES = .*", re.MULTILINE)
WITH_BLAS = "a5b17be"  # a commit whose MPS is ours but for the contractions
DIRECT = ["sbm hot", "two-peak chain", "ring", "LHCII", "sheet of 15 x 15"]
MPS = [name for name in engines.ROWS if name.endswith("MPS")]


def beside_plain_loops(names: list[str]) -> None:
    """Both sides run at once on one core, as in `engines`."""
    with tempfile.TemporaryDirectory() as folder:
        copies = [Path(folder, name) for name in ("ours", "edited")]
        for copy in copies:
            shutil.copytree(engines.ROOT, copy, ignore=shutil.ignore_patterns(".*", "__pycache__", "tests", "docs"))
        path = copies[1] / "homps_core/compiled/simd.py"
        path.write_text(LANES.sub("LANES = 1", path.read_text(encoding="utf-8")), encoding="utf-8")
        sides = [engines.side(copy, copy) for copy in copies]
        heading("problem", "with vector loops, ms", "times slower without")
        for name in names:
            requests = [(side, {"cutoff": engines.ROWS[name].cutoff}) for side in sides]
            ours, theirs = np.mean([engines.ask(name, requests)[:, 0] for _ in range(engines.ROUNDS)], axis=0)
            row(name, 1e3 * ours, theirs / ours)
        for side in sides:
            side.communicate()


def loops() -> None:
    beside_plain_loops(DIRECT)
    engines.beside(WITH_BLAS, MPS)


def first_figure() -> None:
    heading("`run_sbm.py hot`", "wall seconds")
    with tempfile.TemporaryDirectory() as folder:
        for label in ("with an empty cache", "again"):
            command = [sys.executable, str(engines.ROOT / "run_sbm.py"), "hot"]
            started = time.perf_counter()
            subprocess.run(
                command, cwd=folder, env=os.environ | {"NUMBA_CACHE_DIR": folder}, capture_output=True, check=True
            )
            row(label, time.perf_counter() - started)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("parts", nargs="*", default=["first-figure", "loops"])
    args = parser.parse_args()
    if "first-figure" in args.parts:
        first_figure()
    if "loops" in args.parts:
        loops()


if __name__ == "__main__":
    main()
