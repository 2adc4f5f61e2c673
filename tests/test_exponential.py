"""Both ways to exp(hA), held against SciPy's."""

import numpy as np
from helpers import random_matrix
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import expm

from homps_core import exponential

SEEDS = st.integers(0, 2**32)


def drawn(seed, members, n, copies, h):
    """The rows of a matrix with gaps, some vectors, and what they should become."""
    rng = np.random.default_rng(seed)
    a = random_matrix(rng, n, n) * (np.eye(n) + rng.random((n, n)) > 0.3)
    rows = [[j for j in np.roll(np.arange(n), -i) if a[i, j]] for i in range(n)]
    starts, columns = np.cumsum([0, *map(len, rows)]), np.concatenate(rows)
    values = np.concatenate([a[i, row] for i, row in enumerate(rows)])
    vectors = random_matrix(rng, members, n, copies)
    return a, starts, columns, values, vectors, expm(h * a) @ vectors


@given(SEEDS, st.integers(1, 7), st.integers(1, 4), st.sampled_from([1, 3, 5]), st.floats(0, 1))
def test_the_series(seed, members, n, copies, h):
    _, starts, columns, values, vectors, exact = drawn(seed, members, n, copies, h)
    room = np.full((3, exponential.CHUNK, n), np.nan, complex)
    exponential.series(vectors, copies, starts, columns, values, h, 1e-12, room)
    assert np.abs(vectors - exact).max() < 1e-10 * np.abs(exact).max()


@given(SEEDS, st.integers(1, 3), st.integers(1, 3), st.floats(0, 3))
def test_two_states_are_turned_or_else_left_alone(seed, members, copies, h):
    a, starts, _, values, vectors, exact = drawn(seed, members, 2, copies, h)
    before = vectors.copy()
    done = exponential.two_states(vectors, copies, starts, values, h, 1e-12)
    assert done == (h * abs(np.diff(np.linalg.eigvals(a))[0]) / 2 < exponential.SERIES_PHASE)
    assert np.abs(vectors - (exact if done else before)).max() < 1e-10 * np.abs(exact).max()
