"""Do the error bars of runs that a target stops match the scatter of their means over many seeds?

python -m benchmarks.honesty [--seeds 200]
"""

import argparse
import warnings

import numpy as np

import homps
from benchmarks.problems import HOT
from benchmarks.tables import heading, row

PEAK = homps.exponentials([0.5, 0.5], [0.2 + 1j, 0.2 + 2j])
CASES = {  # model, t_max, observable, target, levels
    "hot spin": (homps.spin_boson(1, 1, HOT, 2), 8, "sz", 0.015, True),
    "two-peak dimer": (homps.chain(2, PEAK, start=0), 4, "p0", 0.015, True),
    "hot spin, one level": (homps.spin_boson(1, 1, HOT, 2), 4, "sz", 0.05, False),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--seeds", type=int, default=200)
    seeds = range(parser.parse_args().seeds)
    warnings.simplefilter("ignore", homps.AccuracyWarning)
    heading("problem", "mean counts", "scatter / error, over all times", "least and greatest at one time")
    for label, (model, t_max, name, target, levels) in CASES.items():
        runs = [
            homps.solve(model, t_max, points=9, target_error=target, levels=levels, seed=seed, progress=False)
            for seed in seeds
        ]
        scatter = np.var([run.mean[name][1:] for run in runs], axis=0, ddof=1)
        reported = np.mean([run.error[name][1:] ** 2 for run in runs], axis=0)
        counts = np.mean([[level.trajectories for level in run.levels] for run in runs], axis=0)
        ratios = np.sqrt(scatter / reported)
        overall = np.sqrt(scatter.sum() / reported.sum())
        row(label, " + ".join(f"{n:.0f}" for n in counts), overall, f"{ratios.min():.2f}, {ratios.max():.2f}")


if __name__ == "__main__":
    main()
