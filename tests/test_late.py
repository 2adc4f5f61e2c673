"""Averages and slopes: their values and errors, what is said of them, and their way through files and drivers."""

import csv
import shutil
import warnings
from dataclasses import replace

import numpy as np
import pytest
from helpers import DATA, HOT, QUICK
from hypothesis import given, settings
from hypothesis import strategies as st

import homps
import run_chain
import run_sbm
from homps import NUMBER, SZ, AccuracyWarning, Settings
from homps_core.setup import defaults
from homps_run.sampling import counts, measurement

SPIN = replace(homps.spin_boson(1, 1, HOT, 2), observables={"sz": SZ, "lower": homps.SIGMA_MINUS})
STATED = {"points": 11, "settings": Settings(method="hops", dt=0.2, modes=2, cutoff=0.01), "progress": False}
pytestmark = pytest.mark.filterwarnings("ignore::homps.AccuracyWarning")


def numbers(result):
    return np.array([list(part.values()) for part in (result.average, result.slope)])


@settings(max_examples=8)
@given(st.floats(0, 0.8), st.floats(-3, 3))
def test_they_are_the_mean_and_the_error_of_a_fit_to_each_trajectory(share, log_unit):
    unit = 10**log_unit
    model = replace(
        homps.spin_boson(unit, unit, homps.debye(unit / 2, unit / 4), 2 * unit), observables=SPIN.observables
    )
    how = STATED | {"settings": replace(STATED["settings"], dt=0.2 / unit)}
    result, single = (
        homps.solve(model, 2 / unit, 9, after=2 * share / unit, **how),
        homps.sample(model, 2 / unit, 9, **how),
    )
    late = np.linspace(0, 1, 11) >= share - 1e-9
    for name, values in single.values.items():
        slopes = np.polyfit(single.times[late], values[:, late].T, 1)[0]
        for (value, error, _), each in (
            (result.average[name], values[:, late].mean(axis=1)),
            (result.slope[name], slopes),
        ):
            assert value == pytest.approx(each.mean(), rel=1e-9)
            assert error == pytest.approx((each.real.std(ddof=1) + 1j * each.imag.std(ddof=1)) / 3, rel=1e-9)


@pytest.mark.parametrize("levels", [1, 2])
def test_their_errors_match_the_scatter_over_a_hundred_seeds(levels, monkeypatch):
    """The msd of a chain with a trap is a ratio of two means."""
    monkeypatch.setattr(measurement, "BRIEF", 0)
    monkeypatch.setattr(measurement, "PATIENT", 0)
    monkeypatch.setattr(defaults, "DIRECT_CUTOFF", 0.5)
    monkeypatch.setattr(counts, "cheapest", lambda sums: sums.rungs)
    model = homps.chain(3, homps.exponentials(0.3, 1 + 1j), start=0, decay=[0, 0, 0.6])
    stated = Settings(method="hops", dt=0.25, cutoff=0.01 if levels == 1 else None)
    how = {"points": 7, "after": 1, "target_error": 0.03, "settings": stated, "progress": False}
    results = [homps.solve(model, 3, seed=seed, **how) for seed in range(100)]
    assert np.median([len(result.levels) for result in results]) >= levels
    values, errors, _ = np.moveaxis([numbers(result) for result in results], -1, 0)
    ratios = values.std(axis=0, ddof=1) / np.sqrt(np.mean(errors**2, axis=0))
    assert 0.78 < ratios.min() and ratios.max() < 1.22  # three times the uncertainty of a scatter from 100


def test_a_curve_is_flat_or_straight_only_once_it_is():
    """A level that empties into another, without noise."""

    def run(rate, after):
        model = homps.Model(
            0 * SZ, [0, 1], decays=[homps.Decay(homps.LOWER, rate)], observables={"left": np.eye(2) - NUMBER}
        )
        return homps.solve(model, 10, after=after, settings=Settings(method="hops"), progress=False)

    with pytest.warns(AccuracyWarning) as caught:
        bent = run(0.3, 1)
    assert [str(each.message).split(":")[0] for each in caught] == ["left is not yet flat", "left is not yet straight"]
    flat, straight = run(3, 5), run(1e-5, 5)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert flat.average["left"].value == pytest.approx(1, abs=1e-6) and flat.warnings == straight.warnings == []
        assert straight.slope["left"].value == pytest.approx(1e-5, rel=1e-3)
        with pytest.raises(AccuracyWarning, match="not yet straight"):
            bent.slope["left"]
        with pytest.raises(AccuracyWarning, match="not yet flat"):
            bent.average["left"]


def test_they_survive_saving_resuming_and_merging(tmp_path):
    whole, path = homps.solve(SPIN, 2, 40, after=1, **STATED), tmp_path / "run.npz"
    homps.solve(SPIN, 2, 15, after=1, checkpoint=path, **STATED)
    with pytest.raises(ValueError, match=r"after \(1.0 against 0.6\)"):
        homps.solve(SPIN, 2, 40, after=0.6, checkpoint=path, resume=True, **STATED)
    resumed = homps.solve(SPIN, 2, 40, checkpoint=path, resume=True, **STATED)
    parts = [tmp_path / f"{i}.npz" for i in range(3)]
    for part, shard, after in zip(parts, (0, 1, 1), (1, 1, None), strict=True):
        homps.solve(SPIN, 2, 40, after=after, shard=(shard, 2), checkpoint=part, **STATED)
    for other in (resumed, homps.load(path), homps.merge(parts[:2])):
        assert np.allclose(numbers(other), numbers(whole), rtol=1e-9) and other.after == 1
    assert np.array_equal([np.load(path)[kind] for kind in ("average", "slope")], numbers(resumed))
    with pytest.raises(ValueError, match="differ in after"):
        homps.merge(parts[::2])


def test_an_earlier_file_has_none_and_cannot_gain_them(call, tmp_path):
    with pytest.raises(ValueError, match="after="):
        _ = homps.load(DATA / "version4.chain.npz").slope
    shutil.copy(DATA / "version1.chain.npz", tmp_path / "chain_debye.npz")
    status, _, err = call(run_chain, "debye --sites 3 --t-max 1 --resume --after 0.5 --out .")
    assert status == 2 and "differs from this one in after" in err


def test_a_driver_prints_and_exports_them(call):
    _, out, _ = call(run_chain, f"debye --sites 3 {QUICK} --trajectories 20 --after 1")
    result = homps.load("results/chain_debye.npz")
    assert f"average of msd from t = 1: {result.average['msd']}" in out and "slope of p1" in out
    assert np.loadtxt("results/chain_debye.csv", delimiter=",", skiprows=1).shape == (21, 7)
    with open("results/chain_debye.csv") as file:
        rows = {(row[0], row[1]): row[3:6] for row in csv.reader(file)}
    assert np.array_equal(np.array(rows["# slope", "msd"], float), result.slope["msd"], equal_nan=True)


@pytest.mark.parametrize("after", [-1, 1.7, 5, np.nan, "late"])
def test_a_bad_time_is_refused(after):
    with pytest.raises(ValueError, match="after"):
        homps.solve(SPIN, 2, after=after, **STATED)


def test_a_spectrum_and_a_driver_refuse_it_before_any_work(call):
    with pytest.raises(ValueError, match="a spectrum has none"):
        homps.absorption(homps.chain(1, HOT, 2), 2, after=1)
    assert call(run_sbm, "--after 31")[0] == call(run_chain, "--spectrum absorption --after 1")[0] == 2


def test_the_msd_is_printed_and_the_summary_only_once(capsys):
    result = homps.solve(homps.chain(9, HOT, 2), 1, 5, **STATED | {"progress": True})
    print(result)
    shown = "".join(capsys.readouterr())
    assert shown.count(result.summary()) == 1 and " msd\n" in shown


def test_a_cutoff_that_only_the_msd_shows_is_named():
    """A far molecule gets a small population, which is all of the msd."""
    model = homps.chain(2, homps.debye(1, 1), 1, hopping=0.002, start=0, positions=[0, 300])
    with pytest.warns(AccuracyWarning, match="cutoff=0.05 leaves a bias .* in the msd"):
        result = homps.solve(model, 10, 300, settings=Settings(method="hops", cutoff=0.05), progress=False)
    assert result.bias[0] < 0.005 and result.msd_bias > 0.1 * result.mean["msd"][-1]


def test_a_rate_that_rests_on_hops_that_were_not_seen_is_not_resolved():
    """Under standard noise, each decade of a small population gives as much to its mean."""
    model = homps.chain(2, [None, homps.exponentials(0.5, 1)], hopping=0.01, start=0)
    for seed in range(5):
        result = homps.solve(model, 16, 200, after=8, seed=seed, **STATED)
        assert "slope of p1 from t = 8: not resolved" in str(result)
