"""Show where a workload's time goes, kernel by kernel. Needs Linux's `perf`.

python -m benchmarks.hotspots "chain two-peak"
"""

import argparse
import os
import re
import subprocess
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np

import homps
from benchmarks.problems import BENCHMARKS
from benchmarks.speed import workload
from homps_core.compiled import jit
from homps_core.mps import state as mps
from homps_run.parallel import Pool
from homps_run.problem import Problem
from homps_run.propagation import Propagation


def name_the_kernels() -> Path:
    """perf cannot see into code compiled at run time, unless this file tells it where each function lies."""
    kernel: Any = jit._dispatcher(homps.trajectory, mps.__name__)
    engine, names = kernel.targetctx.codegen()._engine._ee, {b"NRT_incref", b"NRT_decref"}
    for path in (jit._folder(homps.trajectory, mps.__name__) or Path()).glob("*/*trajectory*.nbc"):
        names.update(re.findall(rb"_ZN\w+", path.read_bytes()))
    found = sorted((at, name.decode()) for name in names if (at := engine.get_function_address(name.decode())))
    sizes = np.diff([at for at, _ in found], append=found[-1][0] + 30_000).clip(max=200_000)
    path = Path(f"/tmp/perf-{os.getpid()}.map")
    path.write_text(
        "".join(f"{at:x} {size:x} {re.split('B[0-9]v', n)[0]}\n" for (at, n), size in zip(found, sizes, strict=True))
    )
    return path


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("workload", choices=list(BENCHMARKS))
    case, settings = workload(parser.parse_args().workload)
    problem = Problem(homps.METHOD, *case)
    job = Propagation(problem, settings, problem.decompose(settings))
    stop = np.zeros(1, np.uint8)
    job(1, [0], stop)
    symbols = name_the_kernels()
    with Pool(1), tempfile.TemporaryDirectory() as folder:
        recorder = subprocess.Popen(["perf", "record", "-q", "-o", f"{folder}/data", "-p", str(os.getpid())])
        end, index = time.perf_counter() + 6, 0
        while time.perf_counter() < end:
            job(1, [index := index + 1], stop)
        recorder.terminate()
        recorder.wait()
        subprocess.run(
            ["perf", "report", "-q", "--stdio", "-i", f"{folder}/data", "--sort", "sym", "--percent-limit", "1"]
        )
    symbols.unlink()


if __name__ == "__main__":
    main()
