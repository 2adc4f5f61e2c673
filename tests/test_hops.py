"""The direct hierarchy: its members, its exponentials, and its limits."""

import tracemalloc
from functools import reduce

import numpy as np
import pytest
from helpers import HOT, TWO_PEAK, dense, populations, propagator, random_matrix, solve
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse
from scipy.linalg import expm
from scipy.sparse import csgraph

import homps
from homps import NUMBER, SX, SY, SZ
from homps_core import memory
from homps_core.direct import engine, step, terms
from homps_core.path import sector
from homps_core.setup.problem import Problem

pytestmark = pytest.mark.usefixtures("no_time_for_stated_settings")


@pytest.mark.parametrize(("modes", "depth", "n_max"), [(0, 2, 2), (1, 5, 5), (4, 3, 3), (3, 7, 2), (5, 4, 1)])
def test_the_count_of_members(modes, depth, n_max):
    assert engine.count(modes, depth, n_max) == sum(sum(n) <= depth for n in np.ndindex(*[n_max + 1] * modes))


@given(st.integers(0, 2**32), st.integers(1, 20), st.sampled_from([1, 2, 5, 90]), st.floats(0, 2))
def test_the_exponential_of_the_systems_matrix_is_scipys(seed, members, n, h):
    """The largest matrix is so sparse that its series is not multiplied out."""
    rng = np.random.default_rng(seed)
    a = h * random_matrix(rng, n, n) * (rng.random((n, n)) < 3 / n) / (1 + 20 * (n > 5))
    matrix, series = terms.exponential(sparse.csr_array(a), 1e-12)
    rows = matrix.tocoo()
    table = terms.Table(matrix.indptr, terms.elements(rows.col, rows.row, 0, 0, rows.data))
    psi = np.pad(random_matrix(rng, members, n), ((0, 0), (0, -n % step.LANES)))
    exact = psi[:, :n] @ expm(a).T
    step.turn(psi.ravel(), n, table, 0, series, np.full(3 * n * step.CHUNK, np.nan, complex))
    assert np.abs(psi[:, :n] - exact).max() < 1e-10 * np.abs(exact).max()


def test_direct_hops_refuses_a_hierarchy_beyond_memory():
    with pytest.raises(ValueError, match="GB.*method=mps"):
        solve(homps.chain(21, TWO_PEAK), 1, 1, method="hops", depth=12)


@pytest.mark.parametrize(
    ("line", "file"), [("0::/job/step", "job/memory.max"), ("4:memory:/job/step", "memory/job/memory.limit_in_bytes")]
)
def test_the_memory_guard_heeds_a_cgroup(tmp_path, monkeypatch, line, file):
    (tmp_path / file).parent.mkdir(parents=True)
    (tmp_path / file).write_text("50000000\n")
    (tmp_path / "membership").write_text(line + "\n")
    monkeypatch.setattr(memory, "CGROUPS", tmp_path)
    monkeypatch.setattr(memory, "MEMBERSHIP", tmp_path / "membership")
    with pytest.raises(ValueError, match="too many for direct HOPS"):
        solve(homps.chain(21, TWO_PEAK), 1, 1, method="hops", depth=4)


def test_the_memory_guard_heeds_ulimit(monkeypatch):
    resource = pytest.importorskip("resource")
    limits = {resource.RLIMIT_AS: (10**8, 10**8)}
    monkeypatch.setattr(resource, "getrlimit", lambda kind: limits.get(kind, (resource.RLIM_INFINITY,) * 2))
    with pytest.raises(ValueError, match="too many for direct HOPS"):
        solve(homps.chain(21, TWO_PEAK), 1, 1, method="hops", depth=3)


def test_a_hierarchy_that_outgrows_the_memory_names_the_way_out_and_loses_nothing(tmp_path, monkeypatch):
    model, stated = homps.chain(9, TWO_PEAK), homps.Settings(method="hops", dt=0.1, cutoff=0.01)
    options = {"settings": stated, "checkpoint": tmp_path / "r.npz", "resume": True, "progress": False}
    homps.solve(model, 3, 3, **options)
    monkeypatch.setattr(memory, "available_memory", lambda: 1e5)
    with pytest.raises(homps.RunFailed, match="GB.*raise cutoff=.*method=mps") as failure:
        homps.solve(model, 3, 9, **options)
    assert failure.value.result.trajectories == homps.load(tmp_path / "r.npz").trajectories == 3


def test_a_trajectory_does_not_depend_on_those_before_it_or_on_when_its_noise_is_drawn():
    """The first one makes the arrays grow, and each waits several times for the noise of further baths."""
    fresh, used = (
        propagator(homps.chain(80, HOT, 2, disorder=0.2), 8, 9, method="hops", dt=0.1, modes=1, cutoff=0.01)
        for _ in range(2)
    )
    used.batch(range(4))
    first = fresh(7)
    assert np.array_equal(first.psi, used(7).psi)
    assert np.abs(first.psi - used(7, first.noise).psi).max() < 1e-12
    assert first.psi[-1, 30] != 0 and not first.psi[:, 0].any()


def test_the_work_follows_what_is_occupied():
    def work(side):
        row = np.eye(side, k=1) + np.eye(side, k=-1)
        h, centre = np.kron(row, np.eye(side)) + np.kron(np.eye(side), row), side // 2 * (side + 1)
        model = homps.chain(side**2, HOT, 2, coupling=h, start=centre)
        return propagator(model, 1, 2, method="hops", dt=0.02, modes=1, cutoff=0.03).batch(range(4)).logs[:, 0].sum()

    assert work(26) < 1.3 * work(15)


VIBRATION = homps.exponentials([0.5, 0.3], [1j, 0.2 + 3j])


@pytest.mark.parametrize("dt", [0.05, 1.0, 3.0])
def test_pure_dephasing_is_exact_at_any_step(dt):
    """On the trajectory without noise, whose coherence is exp(−g)."""
    model = homps.Model(0 * NUMBER, [1, 1], [homps.Bath(NUMBER, VIBRATION)])
    one = propagator(model, 12, 5, method="hops", dt=dt, depth=16, linear=True)
    run = one(0, np.zeros((round(12 / dt), 1)))
    d, nu = np.transpose(VIBRATION.terms)
    x = np.outer(run.times, nu)
    assert np.abs(run.psi[:, 1] / run.psi[:, 0] - np.exp(-(np.exp(-x) - 1 + x) @ (d / nu**2))).max() < 1e-6


@pytest.mark.parametrize("truncation", [{"depth": 12}, {"depth": 40}, {"cutoff": 1e-6}])
def test_halving_the_step_quarters_the_error_whatever_the_truncation(truncation):
    """A strong, fast vibration, for which the hierarchy without noise is a plain Schrödinger equation."""
    b, one = np.diag(np.sqrt(np.arange(1, 30)), 1), np.eye(30)
    h = np.kron(0.6 * SX + 0.2 * SY, one) + 4 * np.kron(np.eye(2), b.T @ b) + 2 * np.kron(SZ, b + b.T)
    exact = (expm(-4j * h) @ np.kron([1, 0], one[0]))[::30]
    model = homps.Model(0.6 * SX + 0.2 * SY, [1, 0], [homps.Bath(SZ, homps.undamped(4, 4))])
    errors = []
    for steps in (16, 32, 64, 128):
        run = propagator(model, 4, 2, method="hops", dt=4 / steps, linear=True, **truncation)(0, np.zeros((steps, 1)))
        errors.append(np.abs(run.psi[-1] - exact).max())
    assert errors[1] < errors[0] / 4  # At a radian of the mode in a step, the fourth order still shows.
    assert np.divide(errors[1:-1], errors[2:]) == pytest.approx([4, 4], abs=0.2)


def test_a_long_step_on_a_deep_hierarchy_stays_stable():
    model = homps.spin_boson(1, 1, HOT, 2)
    long, short = (
        propagator(model, 6, 7, method="hops", dt=dt, modes=1, noise="standard", depth=60).batch(range(40)).values
        for dt in (0.25, 0.025)
    )
    assert np.abs((long - short).mean(axis=0)).max() < 0.1


@pytest.mark.filterwarnings("ignore::homps.AccuracyWarning")
def test_the_members_of_a_sharp_mode_are_there_before_it_swings_out():
    """Between two choices it goes from rest to its turning point. The right answer has all members up to a depth."""
    bath = homps.Bath(NUMBER, homps.exponentials(0.5, 0.003 + 1j))
    model = homps.Model(0 * NUMBER, [1, 1], [bath], observables={"coherence": homps.LOWER})
    chosen, whole = (
        homps.propagator(model, 100, 21, homps.Settings(method="hops", dt=0.25, **truncation)).batch(range(60)).values
        for truncation in ({"cutoff": 1e-3}, {"depth": 30})
    )
    assert np.abs(chosen - whole).max() < 3e-3


def test_a_cap_holds_under_a_cutoff():
    model = homps.chain(3, TWO_PEAK)
    free, capped, whole = (
        populations(solve(model, 3, 2, method="hops", dt=0.1, **truncation))
        for truncation in ({"cutoff": 1e-4}, {"cutoff": 1e-4, "depth": 2}, {"depth": 2})
    )
    assert np.abs(capped - whole).max() < 1e-3 < 0.01 < np.abs(free - whole).max()


def test_terms_in_b_and_in_its_adjoint_need_not_match(monkeypatch):
    """As after an edit of the equation. The right answer is the dense exponential, with 5 levels and no noise."""
    d, nu, usual = 0.4, 0.5 + 1j, homps.equation_of_motion

    def edited(model, fits, *rest):
        G = usual(model, fits, *rest)
        for b in G.row.lowering(0):
            G.add(0.3 * G.row.place(homps.on_site(0, homps.SX)) * b.dagger())
            G.add(G.row.place(homps.on_site(0, 0.2j * homps.LOWER + 0.1 * homps.NUMBER)) * b)
        return G

    monkeypatch.setattr(homps, "equation_of_motion", edited)
    model = homps.Model(homps.SY, [0.6, 0.8], [homps.Bath(homps.NUMBER, homps.exponentials(d, nu))])
    found = propagator(model, 2, 2, method="hops", dt=0.002, depth=4, linear=True)(0, np.zeros((1000, 1))).psi[-1]
    b = np.diag(np.sqrt(np.arange(1, 5)), 1)
    generator = np.kron(-1j * homps.SY, np.eye(5)) - np.kron(np.eye(2), nu * b.T @ b)
    generator += np.kron(d**0.5 * homps.NUMBER + 0.3 * homps.SX, b.T)
    generator += np.kron((0.1 - d**0.5) * homps.NUMBER + 0.2j * homps.LOWER, b)
    exact = expm(2 * generator) @ np.kron([0.6, 0.8], np.eye(5)[0])
    assert np.abs(found - exact[::5]).max() < 1e-5


@given(st.integers(0, 2**32))
def test_the_reached_states_and_their_matrix_are_those_of_the_dense_operator(seed):
    rng = np.random.default_rng(seed)
    dims = rng.integers(2, 5, rng.integers(1, 5)).tolist()

    def factor(site):
        return homps.on_site(site, random_matrix(rng, *[dims[site]] * 2) * (rng.random([dims[site]] * 2) < 0.3))

    products = (map(factor, rng.permutation(len(dims))[: rng.integers(1, 4)]) for _ in range(rng.integers(1, 6)))
    operator = sum(reduce(lambda a, b: a * b, factors) for factors in products)
    start = [rng.integers(d) for d in dims]
    state = homps.product_state([np.eye(d)[level] for d, level in zip(dims, start, strict=True)])
    found = sector.reached(state, [factors for _, factors in operator.terms])

    matrix = dense(operator.terms, dims)
    exact = csgraph.breadth_first_order(matrix.T != 0, np.ravel_multi_index(start, dims), return_predecessors=False)
    numbers = np.ravel_multi_index(sector.to_levels(found.states, len(dims)).T, dims)
    assert sorted(numbers) == sorted(exact)
    assert np.allclose(found.matrix(operator).toarray(), matrix[np.ix_(numbers, numbers)], rtol=0, atol=1e-12)


def test_the_memory_of_the_set_up_grows_as_the_couplings():
    def peak(sites):
        tracemalloc.start()
        model = homps.chain(sites, TWO_PEAK, energies=5 + np.arange(sites) % 2)
        problem, settings = (
            Problem(homps.equation_of_motion, model, 1, 2),
            homps.Settings(method="hops", dt=1, cutoff=0.1),
        )
        homps.Propagator(problem, settings, problem.decompose(settings), 0)
        most = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return most

    assert peak(200) < 5 * peak(50)


@pytest.mark.parametrize(
    ("attempt", "limit"),
    [
        (lambda: homps.solve(homps.chain(100, HOT, 2), 50_000), "200,000 for this model"),
        (lambda: homps.chain(10**6, HOT), "50,000"),
        (lambda: homps.chain(5000, HOT, coupling="dipole"), "1,000,000"),
        (lambda: homps.chain(1100, HOT, coupling=np.ones((1100, 1100))), "1,000,000"),
    ],
)
def test_a_size_beyond_the_limits_is_refused(attempt, limit):
    with pytest.raises(ValueError, match=limit):
        attempt()
