import warnings

import numpy as np
import pytest
from helpers import HOT, TWO_PEAK

import fitting
import homps
from homps import LOWER, SX, SZ, Bath, Drive, Model, Settings, chain, on_site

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
        (lambda: Drive(SX, np.linspace(0, 1, 500)), r"an array of shape \(500,\); it must be a function"),
        (lambda: Model(np.diag([1, 2 - 0.1j]), [1, 0]), "diagonal entry 1 .* real.*homps.Decay"),
        (lambda: Model(on_site(0, np.diag([12000, 12000 - 0.01j])), [1, 0]), "homps.Decay"),
        (lambda: Model([[12410, -87.7], [-87.8, 12530]], [1, 0]), r"entry \(0, 1\) is -87.7"),
        (lambda: Model(SZ, np.diag([1.01, -0.01])), "more than rounding.*set that eigenvalue to zero"),
        (lambda: homps.solve(Model(2 * np.pi * 5e9 * SX, [1, 0], [Bath(SZ, HOT)]), 1e-4), r"1e\+06 osc.*rotating"),
        (lambda: homps.Decay(LOWER, -1), "rate is -1"),
        (lambda: chain(3, HOT, decay=[0, -1, 0]), "rate is -1"),
        (lambda: chain(3, HOT, decay=[1, 2]), "decay has shape"),
        (lambda: chain(3, HOT, annihilation=-2), "annihilation is -2"),
        (lambda: chain(3, HOT, positions=[0, 1]), "positions has shape"),
        (lambda: Model(SZ, [1, 0], decays=[homps.Decay(LOWER, 1, 3)]), r"decays\[0\] acts on site 3"),
        (lambda: Model(SZ, [1, 0], decays=[homps.Decay(np.eye(3), 1)]), r"decays\[0\] has shape"),
        (lambda: Bath(on_site(0, SZ), HOT, site=1), "names its own sites"),
        (lambda: homps.Disorder(on_site(0, LOWER) * on_site(1, SX), 1), "not Hermitian"),
        (lambda: chain(2, None, vibration=0.5), "give the pair"),
        (lambda: chain(2, None, vibration=(-1, 1)), "Huang-Rhys factor is -1"),
        (lambda: chain(2, None, vibration=(1, 0)), "frequency is 0"),
        (lambda: chain(2, None, 300, vibration=(1, 0.01)), "over 200 levels"),
        (lambda: homps.propagator(SPIN, 1, 3, Settings(cutoff=0.01)), "needs Settings with dt="),
        (lambda: homps.propagator(SPIN, 1, 3, Settings(dt=0.1)), "truncation"),
        (lambda: homps.solve(SPIN, 1, fits=[]), "one for each of the 1 baths"),
        (lambda: -1 * HOT, "factor is -1"),
        (lambda: homps.solve(SPIN, 1, checkpoint="run.csv"), "name it .npz"),
        (lambda: homps.absorption(chain(3, HOT), 1, [1, 2]), "dipoles has shape"),
        (lambda: homps.absorption(chain(3, HOT), 1, axis=[0, 0, 1]), "directions of the dipoles"),
        (lambda: homps.absorption(SPIN, 1), "ground state"),
        (lambda: homps.fluorescence(chain(3, HOT, start=()), 1), "cannot emit"),
        (lambda: homps.correlation(SPIN, SZ, SZ, 1, wait=-1), "wait is -1"),
        (lambda: homps.correlation(SPIN, np.eye(3), SZ, 1), "a has shape"),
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
    monkeypatch.setattr(homps.Propagator, "batch", None)
    with pytest.raises(ValueError, match=cause) as refusal:
        attempt()
    assert len(str(refusal.value).splitlines()) == 1


def test_raw_wavenumbers_are_pointed_out_before_any_work(monkeypatch):
    monkeypatch.setattr(fitting, "bath_target", None)
    with warnings.catch_warnings(), pytest.raises(UserWarning, match=r"about [\d,]{7,} steps.*homps.units"):
        warnings.simplefilter("error")
        homps.solve(chain(2, homps.debye(70, 53), 208, hopping=100), 1000)
