"""A run is as right as it says, or it warns, or it stops. `benchmarks.honesty` draws many more problems."""

from hypothesis import given, settings
from hypothesis import strategies as st

from benchmarks import draws
from homps_run.results.sums import Sums


@settings(max_examples=16)
@given(st.integers(0, 2**32))
def test_a_run_is_honest(seed):
    label, outcome = draws.outcome(seed, 0.03)
    assert outcome in ("right", "warned", "stopped"), label


def test_a_solver_that_always_warns_is_not_taken_for_honest(monkeypatch):
    monkeypatch.setattr(Sums, "bias_warnings", ["lower dt=, cutoff= and n_max="])
    assert any("nothing was stated" in draws.outcome(seed, 0.1)[1] for seed in range(20))
