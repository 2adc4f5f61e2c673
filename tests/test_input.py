import numpy as np
import pytest
from helpers import HOT, TWO_PEAK

import homps
from homps import LOWER, SX, SZ, Bath, Drive, Model, Settings, chain, on_site
from homps_core import propagator

SPIN = homps.spin_boson(1, 1, HOT, 2)


@pytest.mark.parametrize(
    ("attempt", "cause"),
    [
        (lambda: Settings(dt=0), "dt is 0"),
        (lambda: Settings(n_max=0), "n_max is 0"),
        (lambda: Settings(cutoff=np.nan), "cutoff is nan"),
        (lambda: Settings(depth=3), "depth has no effect"),
        (lambda: Settings(noise="pink"), "noise is 'pink'"),
        (lambda: Bath(SZ, HOT, -1), "temperature is -1"),
        (lambda: Bath(SZ, TWO_PEAK, 1), "no effect"),
        (lambda: homps.debye(np.nan, 1), "eta is nan"),
        (lambda: homps.debye(1, 0), "gamma is 0"),
        (lambda: homps.exponentials([1], [-0.1 + 1j]), "Re ν < 0"),
        (lambda: homps.exponentials([1, 2], [1]), "shapes"),
        (lambda: homps.from_function(lambda w: w), "diverges"),
        (lambda: homps.from_function(lambda w: np.sin(w) * np.exp(-w)), "negative at"),
        (lambda: Model(LOWER, [1, 0]), "not Hermitian"),
        (lambda: Model(on_site(0, LOWER) * on_site(1, SX), [1, 0, 0, 0], dims=[2, 2]), "not Hermitian"),
        (lambda: Model(SZ * np.nan, [1, 0]), "NaN"),
        (lambda: Model(SZ, [0, 0]), "is zero"),
        (lambda: Model(SZ, [1, 0, 0]), "3 levels"),
        (lambda: Model(SZ, [[1, 1], [1, 0]]), "negative eigenvalue"),
        (lambda: Model(SZ, [1, 0], [Bath(np.eye(3), HOT)]), r"baths\[0\] has shape"),
        (lambda: Model(SZ, [1, 0], [Bath(SZ, HOT, site=1)]), "site 1"),
        (lambda: chain(4, HOT, start=4), "out of range"),
        (lambda: chain(4, HOT, start=-1), "start site is -1"),
        (lambda: chain(4, HOT, start=[1, 1]), "twice"),
        (lambda: chain(2, HOT, coupling=[[0, 1], [2, 0]]), "coupling matrix is not Hermitian"),
        (lambda: homps.solve(SPIN, 0), "t_max is 0"),
        (lambda: homps.solve(SPIN, 1, 0), "trajectories is 0"),
        (lambda: homps.solve(SPIN, 1, seed=-1), "seed is -1"),
        (lambda: homps.solve(SPIN, 1, shard=(2, 2)), "shard 2/2"),
        (lambda: homps.solve(SPIN, 1, resume=True), "without a checkpoint"),
        (lambda: homps.solve(SPIN, 1, settings=Settings(dt=1e-9)), "steps"),
        (lambda: homps.solve(Model(SZ, [1, 0], drives=[Drive(LOWER, np.cos)]), 1), "drive.*not Hermitian"),
        (lambda: homps.solve(Model(SZ, [1, 0], drives=[Drive(SX, lambda t: np.nan)]), 1), "NaN"),
        (
            lambda: homps.solve(Model(SZ, [1, 0], [Bath(LOWER, HOT, 1)]), 1, settings=Settings(noise="minimal")),
            "thermal",
        ),
        (lambda: homps.solve(homps.spin_boson(1, 1, homps.exponentials(-1, 1)), 5), "negative part"),
    ],
)
def test_bad_input_is_named_before_any_trajectory(attempt, cause, monkeypatch):
    monkeypatch.setattr(propagator.Propagator, "run", None)
    with pytest.raises(ValueError, match=cause):
        attempt()
