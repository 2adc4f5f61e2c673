"""Files of format versions 1 to 4. Those releases wrote all of them, and they are never regenerated."""

import shutil
from pathlib import Path

import numpy as np
import pytest
from helpers import DATA, HOT, TWO_PEAK, assert_agrees, populations, table

import homps
import run_chain
from homps import LOWER, NUMBER, RAISE, SX, SZ, Settings, on_site
from homps_run.results.result import sums_of


@pytest.mark.parametrize("name", ["version1", "version1.chain"])
def test_a_file_opens_whole_and_stays_whole_in_the_new_format(tmp_path, name):
    """From `run_sbm.py hot --t-max 1 --trajectories 60`, and the chain below; with the CSV files of those runs."""
    homps.load(DATA / f"{name}.npz").save(tmp_path / "new.npz")
    old = np.load(DATA / f"{name}.npz")
    for result in (homps.load(DATA / f"{name}.npz"), homps.load(tmp_path / "new.npz")):
        result.to_csv(tmp_path / "new.csv")
        now, then = (
            np.loadtxt(path, delimiter=",", skiprows=1) for path in (tmp_path / "new.csv", DATA / f"{name}.csv")
        )
        assert np.allclose(now, then, rtol=1e-14, atol=0)
        (level,) = sums_of(result).rungs
        assert all(np.array_equal(array, old[key]) for key, array in level.sums.items() if key in old)
        assert np.array_equal(level.own.squares[0], old["squares"])


@pytest.mark.draws
def test_a_drivers_file_is_redrawn_and_resumed(call):
    Path("results").mkdir()
    shutil.copy(DATA / "version1.chain.npz", "results/chain_debye.npz")
    status, out, _ = call(run_chain, "--redraw results/chain_debye.npz")
    assert status == 0 and "6 trajectories" in out and ".png" in out
    assert "6 trajectories" in call(run_chain, "debye --sites 3 --t-max 1 --resume")[1]
    assert call(run_chain, "debye --sites 3 --t-max 1 --resume --target-error 0.015")[0] == 0
    result = homps.load("results/chain_debye.npz")
    assert len(result.levels) == 1 and result.largest_error < 0.015


def test_shards_merge_with_each_other_and_with_new_ones(tmp_path):
    model = homps.spin_boson(0.5, 1, HOT, 2)
    options = {"points": 6, "seed": 4, "progress": False}
    options["settings"] = homps.Settings(dt=0.1, modes=1, n_max=8, cutoff=1e-3)
    whole = homps.solve(model, 1, 20, **options)
    homps.solve(model, 1, 20, shard=(1, 2), checkpoint=tmp_path / "new.npz", **options)
    shutil.copy(DATA / "version1.shard0.npz", tmp_path / "old.npz")
    for result in (
        homps.merge([DATA / "version1.shard0.npz", DATA / "version1.shard1.npz"]),
        homps.merge([DATA / "version1.shard0.npz", tmp_path / "new.npz"]),
        homps.solve(model, 1, checkpoint=tmp_path / "old.npz", resume=True, **options),
    ):
        assert result.trajectories == 20
        assert np.abs(result.mean["sz"] - whole.mean["sz"]).max() < 1e-9
        assert np.abs(result.error["sz"] - whole.error["sz"]).max() < 1e-9


def mixed_model(share=0.5):
    v, n = np.arange(1, 8) * np.exp(1j * np.arange(7)), np.diag(np.arange(7.0))
    return homps.Model(
        n / 3 + 0.3 * (np.eye(7, k=1) + np.eye(7, k=-1)),
        share * np.outer(v, v.conj()) / np.vdot(v, v) + (1 - share) * np.eye(7) / 7,
        [homps.Bath(n / 7, homps.from_function(lambda w: 0.2 * w * np.exp(-w)), 1)],
        drives=[homps.Drive(n, lambda t: 0.25)],
        observables={"n": n},
    )


def test_a_degenerate_state_resumes_whatever_its_stored_eigenvectors(tmp_path):
    shutil.copy(DATA / "version1.mixed.npz", tmp_path / "r.npz")
    options = {"points": 6, "settings": homps.Settings(method="hops"), "progress": False}
    with pytest.raises(ValueError, match="in state$"):
        homps.solve(mixed_model(0.501), 1, 30, checkpoint=tmp_path / "r.npz", resume=True, **options)
    assert homps.solve(mixed_model(), 1, 30, checkpoint=tmp_path / "r.npz", resume=True, **options).trajectories == 30


def test_a_degenerate_state_has_the_same_components_with_another_eigensolver(monkeypatch):
    ours, sound = mixed_model().state, np.linalg.eigh

    def turned(matrix):
        values, vectors = sound(matrix)
        if matrix.shape == (7, 7):
            vectors[:, :6] = vectors[:, :6] @ np.linalg.qr(np.random.default_rng(0).normal(size=(6, 6)))[0]
        return values, vectors

    monkeypatch.setattr(np.linalg, "eigh", turned)
    assert np.allclose(mixed_model().state.components, ours.components, rtol=0, atol=1e-12)


TRIMER = np.array([[5.4, -0.6, 0.1], [-0.6, 5.0, -0.5], [0.1, -0.5, 4.7]])
DIPOLES = np.array([[1.0, 0, 0], [0.6, 0.8, 0], [0.3, 0.4, 0.7]])
AGGREGATE = homps.chain(3, homps.debye(0.8, 1), 1, coupling=TRIMER, start=0)
HOP = on_site(1, RAISE) * on_site(0, LOWER)
VERSION_2 = {  # the call that made each file, but for its count of 30 or 40
    "trap": lambda **how: homps.solve(homps.chain(3, HOT, 2, start=0, decay=[0.1, 0.1, 0.6]), 3, points=7, **how),
    "mixed": lambda **how: homps.solve(
        homps.Model(SZ + SX, np.diag([0.3, 0.7]), [homps.Bath(SZ, HOT, 2)]), 2, points=5, **how
    ),
    "absorption": lambda **how: homps.absorption(AGGREGATE, 3, DIPOLES, points=31, **how),
    "fluorescence": lambda **how: homps.fluorescence(AGGREGATE, 3, DIPOLES, 6, points=31, **how),
    "correlation": lambda **how: homps.correlation(AGGREGATE, HOP, on_site(0, NUMBER), 3, 1.3, points=31, **how),
}


DIMER = homps.chain(2, homps.debye(0.2, 1), 1, energies=[5.4, 5], hopping=0.3)
VERSION_3 = {name: VERSION_2[name] for name in ("trap", "mixed", "absorption")} | {
    "pump-probe": lambda **how: homps.pump_probe(DIMER, 2, [1, 0.6], [0, 0.5], points=5, **how),
    "2d": lambda **how: homps.two_dimensional(DIMER, 2, [1, 0.6], [0.5], points=5, **how),
    "rough": lambda **how: homps.solve(homps.chain(3, TWO_PEAK, start=0), 3, points=7, **how),  # stopped on the ladder
}
VIBRATING = homps.chain(2, homps.debye(0.1, 1), 0.3, start=0, vibration=(0.2, 2))
VERSION_4 = VERSION_3 | {"vibration": lambda **how: homps.solve(VIBRATING, 2, points=5, **how)}
CALLS = {
    f"version{n}.{name}": call for n, of in enumerate((VERSION_2, VERSION_3, VERSION_4), 2) for name, call in of.items()
}


@pytest.mark.parametrize("name", [*CALLS, *(f"version{n}.{name}" for n in (2, 3, 4) for name in ("chain", "shards"))])
def test_a_later_file_opens_whole_and_stays_whole(tmp_path, name):
    paths = sorted(DATA.glob(f"{name.removesuffix('s')}*.npz"))
    old = homps.merge(paths)
    old.save(tmp_path / "new.npz")
    for result in (old, homps.load(tmp_path / "new.npz")):
        result.to_csv(tmp_path / "new.csv")
        now, then = (np.loadtxt(p, delimiter=",", skiprows=1) for p in (tmp_path / "new.csv", DATA / f"{name}.csv"))
        assert np.allclose(now, then, rtol=1e-13, atol=1e-16)
        assert result.bias == pytest.approx(tuple(np.load(paths[0]).get("bias", [np.nan] * 2)), nan_ok=True)
        assert ("rough result" in str(result)) == name.endswith("rough")


@pytest.mark.filterwarnings("ignore::homps.AccuracyWarning")
@pytest.mark.parametrize("name", [name for name in CALLS if name != "version4.rough"])
def test_a_later_file_resumes_at_its_settings_to_the_mean_of_a_new_run(tmp_path, name):
    shutil.copy(DATA / f"{name}.npz", tmp_path / "r.npz")
    before = homps.load(tmp_path / "r.npz")
    how = {"trajectories": 500, "progress": False}
    resumed = CALLS[name](settings=Settings(method="hops"), checkpoint=tmp_path / "r.npz", resume=True, **how)
    fresh = CALLS[name](settings=before.settings, seed=1, **how)
    assert resumed.trajectories == (1 if "absorption" in name else 500) and resumed.settings == before.settings
    resumed, fresh = sums_of(resumed), sums_of(fresh)
    error = np.sqrt(resumed.judged(resumed.variances()) + fresh.judged(fresh.variances()))
    size = resumed.sizes(1).max()
    assert_agrees(
        resumed.means()[:, resumed.columns.judged], error, fresh.means()[:, fresh.columns.judged], 0.06 * size
    )


def test_a_run_that_version_4_stopped_on_the_ladder_climbs_on(tmp_path):
    shutil.copy(DATA / "version4.rough.npz", tmp_path / "r.npz")
    result = VERSION_4["rough"](
        settings=Settings(method="hops"), checkpoint=tmp_path / "r.npz", resume=True, progress=False
    )
    assert result.warnings == [] and result.bias[0] < 0.01
    assert_agrees(populations(result), populations(result, "error"), table("chain3_two_peak")[:31:5, 1:], 0.005)


@pytest.mark.parametrize("version", [2, 3, 4])
def test_the_levels_of_an_earlier_release_grow_in_proportion_and_end_on_heom(tmp_path, version):
    merged = homps.merge(DATA.glob(f"version{version}.shard?.npz"))
    merged.save(tmp_path / "r.npz")
    options = {"points": 7, "checkpoint": tmp_path / "r.npz", "resume": True, "progress": False}
    result = homps.solve(homps.chain(3, TWO_PEAK, start=0), 3, target_error=0.008, **options)
    growth = [new.trajectories / old.trajectories for old, new in zip(merged.levels, result.levels, strict=True)]
    assert growth[0] == pytest.approx(growth[1], rel=0.02)
    assert_agrees(populations(result), populations(result, "error"), table("chain3_two_peak")[:31:5, 1:], 0.008)


@pytest.mark.draws
@pytest.mark.parametrize("version", [2, 3, 4])
def test_a_later_drivers_file_is_redrawn_and_resumed(call, version):
    Path("results").mkdir()
    shutil.copy(DATA / f"version{version}.chain.npz", "results/chain_debye.npz")
    assert ".png" in call(run_chain, "--redraw results/chain_debye.npz")[1]
    assert call(run_chain, "debye --sites 3 --t-max 1 --resume --target-error 0.01")[0] == 0
    assert homps.load("results/chain_debye.npz").largest_error < 0.01
