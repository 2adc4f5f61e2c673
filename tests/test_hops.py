"""The direct hierarchy: its members, its exponentials, and its limits."""

import numpy as np
import pytest
from helpers import TWO_PEAK, random_matrix, solve
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse
from scipy.linalg import expm

import homps
from homps_core import memory
from homps_core.direct import engine, step, terms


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
