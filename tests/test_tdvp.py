"""The compiled sweep against a dense exponential."""

from functools import reduce
from unittest import mock

import numpy as np
import pytest
from helpers import dense, propagator, random_hermitian, random_matrix
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import expm

import homps
from homps import on_site
from homps_core.compiled import linalg, simd

DIMS = (2, 3, 2, 2)


@pytest.mark.parametrize("two_site", [False, True])
def test_the_sweep_follows_the_dense_exponential(two_site):
    """Four sites and one mode, on the linear equation without noise."""
    rng = np.random.default_rng(4)
    h = sum(
        on_site(j, random_hermitian(rng, DIMS[j])) * on_site(k, random_hermitian(rng, DIMS[k]))
        for j, k in ((0, 1), (1, 2), (2, 3), (0, 3))
    )
    d, nu = 0.5, 0.4 + 1j
    b = np.diag(np.sqrt([1, 2, 3]), 1)
    coupling, vectors = random_matrix(rng, 2, 2) / 2, [random_matrix(rng, n) for n in DIMS]
    seen = on_site(1, random_hermitian(rng, 3))
    model = homps.Model(
        h,
        homps.product_state(vectors),
        [homps.Bath(coupling, homps.exponentials(d, nu), site=3)],
        observables={"o": seen},
    )
    one = propagator(model, 0.8, 2, dt=0.01, n_max=3, cutoff=1e-10, linear=True, two_site=two_site)

    links = on_site(3, coupling) * on_site(4, b.T) - on_site(3, coupling.conj().T) * on_site(4, b)
    generator, dims = -1j * h - nu * on_site(4, b.T @ b) + d**0.5 * links, (*DIMS, 4)
    start = reduce(np.kron, [*(v / np.linalg.norm(v) for v in vectors), np.eye(4)[0]])
    psi = expm(0.8 * dense(generator.terms, dims)) @ start
    expected = np.vdot(psi[::4], dense(seen.terms, DIMS) @ psi[::4])
    assert abs(one(0, np.zeros((80, 1))).values["o"][-1] - expected) < 1e-5


@pytest.mark.parametrize("lanes", [2, 4])
@given(st.tuples(st.integers(1, 4), st.integers(1, 5), st.integers(1, 35)), st.floats(0, 1), st.integers(0, 2**32))
def test_a_product_skips_zeros_and_writes_only_the_beginning_of_its_array(lanes, shape, zeros, seed):
    """For the registers of either kind of processor, with elements of very different sizes."""
    rng, (rows, depth, columns) = np.random.default_rng(seed), shape
    a = random_matrix(rng, rows + 1, depth) * 10 ** rng.uniform(-30, 3, (rows + 1, 1))
    a[rng.random(a.shape) < zeros] = 0
    a.real[rng.random(a.shape) < 0.2] = 0
    b, out = random_matrix(rng, depth, columns), np.ones((rows + 1, columns), complex)
    with mock.patch.object(simd, "LANES", lanes), mock.patch.object(linalg, "LANES", lanes):
        linalg.matmul(a, b, out, shape)
    assert np.all(np.abs(out - a @ b)[:rows] <= 1e-14 * (np.abs(a) @ np.abs(b))[:rows]) and np.all(out[rows] == 1)
