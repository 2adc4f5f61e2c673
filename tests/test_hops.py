"""The direct hierarchy: its members, its two ways to exp(hA), and its limits."""

import numpy as np
import pytest
from helpers import TWO_PEAK, never, solve

import homps
from homps_core import hierarchy, hops
from homps_run import spectroscopy
from homps_run.problem import Problem
from homps_run.propagation import Propagation


@pytest.mark.parametrize(("modes", "depth", "n_max"), [(0, 2, 2), (1, 5, 5), (4, 3, 3), (3, 7, 2), (5, 4, 1)])
def test_the_members_and_their_links(modes, depth, n_max):
    rates = np.outer((depth + 1.0) ** np.arange(modes), np.arange(n_max + 1))  # so that a rate spells out its member
    members = hierarchy.members(rates + 0j, depth)
    vectors = [n for n in np.ndindex(*[n_max + 1] * modes) if sum(n) <= depth]
    assert sorted(members.rates.real) == sorted(np.dot(n, rates[:, 1]) for n in vectors)
    assert hierarchy.count(modes, depth, n_max) == len(vectors)
    for member, mode in np.ndindex(members.above.shape):
        quanta = members.rates[member].real // rates[mode, 1] % (depth + 1)
        assert members.roots[member, mode] == (quanta < n_max) * np.sqrt(quanta + 1)
        if quanta < n_max:
            assert members.rates[members.above[member, mode]] == members.rates[member] + rates[mode, 1]


@pytest.mark.parametrize("with_copies", [False, True])
def test_the_dense_and_the_sparse_way_of_the_split_step_agree(with_copies):
    if with_copies:
        model = homps.chain(2, TWO_PEAK, energies=[0.4, 0])
        asked = spectroscopy.third_order("2d", model, [1, 0.6], [0.3], "parallel") | {"broadening": 0}
        problem = spectroscopy.problem_for(homps.METHOD, model, asked, 2, 6)
    else:
        problem = Problem(homps.METHOD, homps.chain(6, TWO_PEAK, start=[1, 3], coupling="dipole"), 2, 5)
    settings = homps.Settings(dt=0.1, method="hops", depth=2)
    prepared = Propagation(problem, settings, problem.decompose(settings))
    assert {call.plan.copies for call in prepared.calls} == {7 if with_copies else 1}
    runs = []
    for way in (False, True):
        prepared.calls = [call._replace(plan=call.plan._replace(dense=way, tolerance=1e-13)) for call in prepared.calls]
        runs.append(prepared(0, [0], never()).values)
    assert np.abs(runs[0] - runs[1]).max() < 1e-10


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
    monkeypatch.setattr(hops, "CGROUPS", tmp_path)
    monkeypatch.setattr(hops, "MEMBERSHIP", tmp_path / "membership")
    with pytest.raises(ValueError, match="too many for direct HOPS"):
        solve(homps.chain(21, TWO_PEAK), 1, 1, method="hops", depth=4)


def test_the_memory_guard_heeds_ulimit(monkeypatch):
    resource = pytest.importorskip("resource")
    limits = {resource.RLIMIT_AS: (10**8, 10**8)}
    monkeypatch.setattr(resource, "getrlimit", lambda kind: limits.get(kind, (resource.RLIM_INFINITY,) * 2))
    with pytest.raises(ValueError, match="too many for direct HOPS"):
        solve(homps.chain(21, TWO_PEAK), 1, 1, method="hops", depth=3)
