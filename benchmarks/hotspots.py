"""Show where a workload's time goes, kernel by kernel. Needs Linux's `perf`.

python -m benchmarks.hotspots LHCII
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
from threadpoolctl import threadpool_limits

import homps
from benchmarks import engines
from homps_core.compiled import jit


def name_the_kernels(engine_name: str) -> Path:
    """perf cannot see into code compiled at run time, unless this file tells it where each function lies."""
    kernel: Any = jit._dispatcher(homps.trajectory, engine_name)
    engine, names = kernel.targetctx.codegen()._engine._ee, {b"NRT_incref", b"NRT_decref"}
    for path in (jit._folder(homps.trajectory, engine_name) or Path()).glob("*.nbc"):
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
    parser.add_argument("workload", choices=list(engines.ROWS))
    name = parser.parse_args().workload
    job = engines.trajectories(name, cutoff=engines.ROWS[name].cutoff)
    job(range(1))
    symbols = name_the_kernels(engines.ROWS[name].common.get("method", "mps"))
    with threadpool_limits(1), tempfile.TemporaryDirectory() as folder:
        recorder = subprocess.Popen(["perf", "record", "-q", "-o", f"{folder}/data", "-p", str(os.getpid())])
        end, index = time.perf_counter() + 6, 0
        while time.perf_counter() < end:
            job(range(index, index := index + 4))
        recorder.terminate()
        recorder.wait()
        subprocess.run(
            ["perf", "report", "-q", "--stdio", "-i", f"{folder}/data", "--sort", "sym", "--percent-limit", "1"]
        )
    symbols.unlink()


if __name__ == "__main__":
    main()
