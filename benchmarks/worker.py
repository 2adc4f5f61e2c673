"""Answer the requests of `benchmarks.answer`, with whichever release of HOMPS comes first on the path.

A request is a line of JSON with the workload's name and the arguments of `solve`, and so is each reply.
"""

import json
import sys
import time
import warnings

import numpy as np

import homps
from benchmarks.problems import BENCHMARKS


def main() -> None:
    warnings.simplefilter("ignore")
    for line in sys.stdin:
        options = json.loads(line)
        model, t_max, points = BENCHMARKS[options.pop("workload")]()
        settings = homps.Settings(**options.pop("settings", {}))
        cpu, wall = time.process_time(), time.perf_counter()
        result = homps.solve(model, t_max, points=points, settings=settings, progress=False, **options)
        reply = {"cpu": time.process_time() - cpu, "wall": time.perf_counter() - wall}
        names = [name for name in result.names if name != "msd"]
        levels = getattr(result, "levels", [result])
        described = {
            "mean": [result.mean[name].tolist() for name in names],
            "error": float(np.max([result.error[name] for name in names])),
            "settings": vars(result.settings),
            "levels": [[level.trajectories, vars(level.settings)] for level in levels],
        }
        print(json.dumps(reply | described), flush=True)


if __name__ == "__main__":
    main()
