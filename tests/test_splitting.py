import numba
import numpy as np
import pytest
from helpers import random_matrix
from hypothesis import given
from hypothesis import strategies as st

from homps_core.compiled import linalg
from homps_core.mps import splitting
from homps_core.mps.splitting import Limits

# A kernel that Python calls runs as Python, so these make the compiled ones.
span = numba.njit(splitting.span.py_func)
split_last = numba.njit(splitting.split_last.py_func)
factor_ahead = numba.njit(splitting.factor_ahead.py_func)
merge = numba.njit(linalg.merge.py_func)


SHAPES = st.tuples(*[st.integers(1, 5)] * 3)


def graded(shape, seed):
    """A tensor whose singular values fall by a decade each."""
    rng, rows = np.random.default_rng(seed), shape[0] * shape[1]
    u, _, vh = np.linalg.svd(random_matrix(rng, rows, shape[2]), full_matrices=False)
    values = 10.0 ** -np.arange(len(vh))
    return np.ascontiguousarray((u * values @ vh).reshape(shape)), values


@given(SHAPES, st.integers(0, 2**32), st.sampled_from([3e-2, 3e-4, 1e-12]))
def test_splitting_is_isometric_and_loses_only_what_the_cutoff_allows(shape, seed, cutoff):
    theta, values = graded(shape, seed)
    limits, allowed = Limits(cutoff, 0.0, 0.0, 0.0, 0.0, 99), cutoff * 5 + 1e-14
    isometry, centre = split_last(theta, limits, np.zeros(3))
    rank = isometry.shape[2]
    assert np.allclose(np.einsum("ank,anl->kl", isometry.conj(), isometry), np.eye(rank), atol=1e-13)
    assert np.linalg.norm(np.einsum("ank,km->anm", isometry, centre[:, :, 0]) - theta) <= allowed
    assert rank <= np.sum(values > cutoff) + 1

    isometry, centre = factor_ahead(theta, 1, limits, np.zeros(3))
    assert np.linalg.norm(np.einsum("nk,bmk->nmb", centre[0], isometry) - theta) <= allowed


@given(SHAPES, st.integers(0, 2**32), st.integers(1, 3))
def test_splitting_respects_the_bond_limit(shape, seed, most):
    theta, values = graded(shape, seed)
    basis, rank, rest = span(theta, 1e-12, most)
    assert rank == min(most, len(values))
    held = basis[:rank].reshape(rank, -1)
    columns = theta.reshape(-1, shape[2])
    dropped = np.linalg.norm(columns - held.conj().T @ (held @ columns), axis=0).max()
    assert rest == pytest.approx(dropped, rel=1e-6, abs=1e-12)


@given(st.tuples(st.integers(1, 7), st.integers(1, 9), st.integers(1, 40)), st.integers(0, 2**32))
def test_the_vectorised_product_is_numpys(shape, seed):
    rng = np.random.default_rng(seed)
    a = random_matrix(rng, shape[0], 1, shape[1]) * rng.integers(2, size=shape[1])  # with zeros to skip
    b = random_matrix(rng, shape[1], 1, shape[2])
    assert np.allclose(merge(a, b)[:, 0], a[:, 0] @ b[:, 0], rtol=0, atol=1e-13)


def test_a_large_product_is_numpys():
    rng = np.random.default_rng(0)
    a, b = random_matrix(rng, 3, 1, 200), random_matrix(rng, 200, 1, 200)
    assert np.allclose(merge(a, b)[:, 0], a[:, 0] @ b[:, 0], rtol=0, atol=1e-11)
