"""The whole method as one function, in a loop of the user's own."""

import pickle
from dataclasses import replace
from functools import reduce

import numpy as np
import pytest
from helpers import HOT, TWO_PEAK, propagator, python, random_hermitian, random_matrix
from scipy.linalg import expm

import fitting
import homps
from homps import SIGMA_MINUS, SX, SZ, Settings
from homps_core.compiled import simd

ENGINES = [{"method": "hops", "cutoff": 0.003}, {"method": "mps", "cutoff": 1e-4}]
SPIN = homps.spin_boson(1, 1, HOT, 2)


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize(
    "model",
    [SPIN, replace(homps.chain(3, HOT, 2, disorder=0.3, decay=0.1), state=np.diag([0, 0.6, 0.4, 0, 0, 0, 0, 0]))],
)
def test_the_mean_of_a_loop_is_that_of_solve(engine, model):
    """For a mixed start, solve weighs the mean of each pure state, and a loop does so only in the long run."""
    settings, name = Settings(dt=0.1, modes=2, **engine), next(iter(model.observables))
    one = homps.propagator(model, 2, 11, settings, seed=3)
    runs = np.array([one(i).values[name] for i in range(20)])
    single = homps.sample(model, 2, 20, points=11, settings=settings, seed=3, progress=False)
    assert np.abs(runs - single.values[name]).max() < 1e-12
    if model is SPIN:
        result = homps.solve(model, 2, 20, points=11, settings=settings, seed=3, progress=False)
        assert np.abs(runs.mean(axis=0) - result.mean[name]).max() < 1e-12


@pytest.mark.parametrize("engine", ENGINES)
def test_psi_is_the_wave_function_with_its_phase_and_its_loss(engine):
    rng = np.random.default_rng(4)
    h, start = random_hermitian(rng, 4) + 30 * np.eye(4), random_matrix(rng, 4)
    model = homps.chain(4, None, coupling=h, state=start, decay=0.4)
    run = propagator(model, 2, 5, dt=0.01, **engine)(0)
    exact = [expm((-1j * h - 0.2 * np.eye(4)) * t) @ start / np.linalg.norm(start) for t in run.times]
    assert np.abs(run.psi - exact).max() < 1e-3 and np.array_equal(run.basis, np.eye(4))


def test_a_large_system_gives_no_psi():
    model = homps.chain(20, None, start=[3, 8, 12, 16])
    assert propagator(model, 0.2, 2, dt=0.1, cutoff=1e-3)(0).psi is None


@pytest.mark.parametrize("engine", ENGINES)
def test_it_pickles_even_with_a_lambda_and_takes_its_own_noise_back(engine):
    model = homps.Model(SZ, [1, 0], [homps.Bath(SIGMA_MINUS, HOT, 2)], drives=[homps.Drive(SX, lambda t: np.cos(t))])
    one = propagator(model, 1, 3, dt=0.1, modes=1, **engine)
    run, copy = pickle.loads(pickle.dumps(one(4))), pickle.loads(pickle.dumps(one))
    assert run.noise.shape == (10, 2)  # ξ, and the thermal noise y
    assert np.abs(copy(0, run.noise).psi - run.psi).max() < 1e-12 < 0.01 < np.abs(copy(0).psi - run.psi).max()
    with pytest.raises(ValueError, match=r"must be \(10, 2\)"):
        one(0, run.noise[:, :1])


@pytest.mark.parametrize("scheme", ["standard", "minimal", "thermal"])
def test_a_fit_of_the_users_gets_the_noise_that_it_was_made_for(scheme, tmp_path):
    fit = fitting.fit(HOT, 2, 2, scheme=scheme, tolerance=0.003)
    plain = fitting.Decomposition(fit.d, fit.nu, fit.delta)
    assert propagator(SPIN, 2, 5, fits=plain, dt=0.1, **ENGINES[0]).settings.noise == scheme.replace("minimal", "auto")
    options = {"points": 21, "settings": Settings(method="hops"), "checkpoint": tmp_path / "r.npz", "progress": False}
    result = homps.solve(SPIN, 2, 600, fits=[fit], **options)
    assert result.decompositions[0] is fit and homps.compare(result).verdict == "agrees"
    assert homps.check(SPIN, homps.load(tmp_path / "r.npz")).tighten is None
    with pytest.raises(ValueError, match="in fits"):
        homps.solve(SPIN, 2, 700, resume=True, **options)


def test_a_fit_for_another_noise_or_another_bath_does_not_pass():
    with pytest.raises(ValueError, match="are for noise=standard"):
        propagator(SPIN, 2, 5, fits=fitting.fit(HOT, 2, 2), dt=0.1, cutoff=0.01, noise="minimal")
    with pytest.warns(homps.AccuracyWarning, match="miss the line shape"):
        propagator(homps.spin_boson(1, 1, TWO_PEAK), 2, 5, fits=fitting.fit(HOT, 2, 2), dt=0.1, cutoff=0.01)


def test_the_method_imports_nothing_of_the_run():
    code = """if True:
        import sys, homps
        model = homps.spin_boson(1, 1, homps.debye(0.5, 0.25), 2)
        homps.propagator(model, 1, 3, homps.Settings(method="hops", dt=0.1, cutoff=0.01))(0)
        print(*sorted({name.split(".")[0] for name in sys.modules}))
    """
    loaded = set(python("-c", code).stdout.split())
    ours = {"homps", "models", "fitting", "homps_core", "homps_run", "homps_tables", "run_sbm", "run_chain"}
    assert loaded & ours == {"homps", "models", "fitting", "homps_core"} and not loaded & {"matplotlib", "tqdm"}


def test_a_pickled_propagator_gives_the_same_values_and_counts_with_wider_registers(tmp_path):
    """The other processor is played by plain Python, with four numbers in a register or else with two."""
    model = homps.chain(5, TWO_PEAK, state=[1, 0, 1j, 0, 1])
    one = homps.propagator(model, 0.8, 3, homps.Settings(method="hops", dt=0.1, cutoff=0.05))
    (tmp_path / "one").write_bytes(pickle.dumps(one))
    code = "import pickle; b = pickle.load(open('one', 'rb')).batch([3]); pickle.dump(b, open('batch', 'wb'))"
    features = "+avx512f" if simd.LANES == 2 else ""
    done = python("-c", code, cwd=tmp_path, NUMBA_DISABLE_JIT="1", NUMBA_CPU_FEATURES=features)
    assert done.returncode == 0, done.stderr
    ours, theirs = one.batch([3]), pickle.loads((tmp_path / "batch").read_bytes())
    assert np.abs(ours.values - theirs.values).max() < 1e-12 and theirs.logs == pytest.approx(ours.logs, rel=1e-12)


def test_the_shift_is_the_memory_of_a_constant_l():
    """With L = 1 throughout, m = ∫₀ᵗ α_h."""
    model = homps.Model(0 * SZ, [1, 0], [homps.Bath(homps.NUMBER, HOT, 2), homps.Bath(SZ, HOT, 2)])
    one = propagator(model, 4, 3, method="hops", dt=0.02, modes=2, cutoff=0.01)
    run, fit = one(0), one.decompositions[1]
    exact = fit.delta + (1 - np.exp(-np.outer(run.noise_times, fit.nu))) @ (fit.d / fit.nu)
    assert np.abs(run.shift - np.c_[0 * exact, exact]).max() < 1e-3 * np.abs(exact).max()


@pytest.mark.parametrize("linear", [False, True])
def test_the_last_state_is_one_hierarchy_on_both_engines(linear):
    """With a rotating frame, loss, and sites that the MPS holds in another order."""
    h = 20 * np.eye(3) + [[0, 0, 1], [0, 0.3, 0.8], [1, 0.8, 0]]
    bath = homps.exponentials(0.3, 0.5 + 1j)
    model = homps.chain(3, [bath, None, 0.5 * bath], coupling=h, start=0, decay=0.2)
    direct, mps = (
        propagator(model, 1, 3, dt=0.01, linear=linear, cutoff=1e-5, method=method)(1) for method in ("hops", "mps")
    )
    members, (tensors, labels) = direct.state, mps.state
    assert np.abs(members.amplitudes[0] - direct.psi[-1] @ (direct.basis @ members.basis.T)).max() < 1e-12
    assert [label[1] for label in labels if label[0] == "site"] != [0, 1, 2]

    psi = reduce(lambda a, b: np.tensordot(a, b, 1), tensors)[0, ..., 0]
    for quanta, amplitudes in zip(members.quanta, members.amplitudes, strict=True):
        for levels, amplitude in zip(members.basis, amplitudes, strict=True):
            of = dict(zip(members.labels, quanta, strict=True)) | {("site", j): n for j, n in enumerate(levels)}
            place = tuple(of[label] for label in labels)
            assert abs((psi[place] if np.all(np.less(place, psi.shape)) else 0) - amplitude) < 1e-3
    assert np.abs(members.amplitudes[1:]).max() > 0.1

    for bond, values in enumerate(mps.state.schmidt_values(), 1):
        exact = np.linalg.svd(psi.reshape(np.prod(psi.shape[:bond]), -1), compute_uv=False) / np.linalg.norm(psi)
        assert np.abs(values - exact[: len(values)]).max() < 1e-10


def test_the_direct_hierarchy_says_that_it_has_no_bonds():
    settings = Settings(method="hops", dt=0.1, modes=2, cutoff=0.003)
    result, single = (run(SPIN, 1, 2, settings=settings, progress=False) for run in (homps.solve, homps.sample))
    for each in (result, single, homps.propagator(SPIN, 1, 3, settings)(0)):
        with pytest.warns(UserWarning, match="no bonds"):
            assert each.bonds.size == 0
