import numpy as np
import pytest
from helpers import dense, random_matrix
from hypothesis import given
from hypothesis import strategies as st

import homps
from homps_core.mps import mpo


def contract(built, dims, fields):
    product = np.eye(2)[mpo.START].reshape(2, 1, 1)
    for i, d in enumerate(dims):
        w, e = np.zeros((*built.widths[i : i + 2], d, d), complex), built.entries[slice(*built.offsets[i : i + 2])]
        np.add.at(w, (e["left"], e["right"], e["row"], e["col"]), e["value"] * np.asarray(fields)[e["field"]])
        product = np.einsum("wab,wvcd->vacbd", product, w).reshape(w.shape[1], product.shape[1] * d, -1)
    return product[mpo.DONE]


@given(st.lists(st.integers(1, 3), min_size=1, max_size=5), st.integers(0, 25), st.integers(0, 2**32))
def test_mpo_equals_the_dense_sum_of_products(dims, count, seed):
    rng = np.random.default_rng(seed)
    stock = [[random_matrix(rng, d, d) for _ in range(2)] + [np.eye(d)] for d in dims]  # few, so that terms share them
    terms = []
    for _ in range(count):
        sites = sorted(rng.choice(len(dims), rng.integers(1, len(dims) + 1), replace=False))
        terms.append(
            (rng.choice([1, -1, 0, complex(*rng.normal(size=2))]), tuple((j, stock[j][rng.integers(3)]) for j in sites))
        )
    values, fields = [1, 0.3j, -2.0], rng.integers(3, size=count).tolist()
    expected = dense([(c * values[field], f) for (c, f), field in zip(terms, fields, strict=True)], dims)
    assert np.allclose(contract(mpo.build(terms, dims, fields, field_size=7.0), dims, values), expected, atol=1e-10)


@pytest.mark.parametrize("n", [4, 30, 200])
def test_nearest_neighbour_bond_does_not_grow(n):
    assert mpo.build(homps.chain(n, None).hamiltonian.terms, [2] * n).widths.max() == 4


def test_dipole_couplings_compress_to_a_tolerance():
    n = 100
    built = mpo.build(homps.chain(n, None, coupling="dipole").hamiltonian.terms, [2] * n, tolerance=1e-5)
    assert built.widths.max() <= 16
    row, found = np.eye(2)[mpo.START], []
    for i in range(n):  # ⟨site 10 excited| H |site i excited⟩
        w, e = np.zeros((*built.widths[i : i + 2], 2, 2), complex), built.entries[slice(*built.offsets[i : i + 2])]
        np.add.at(w, (e["left"], e["right"], e["row"], e["col"]), e["value"])
        found.append(row @ w[mpo.START :, mpo.DONE, 0, 1])
        row = row @ w[:, :, int(i == 10), 0]
    assert np.abs(found[11:] - 1 / np.arange(1, n - 10) ** 3).max() < 5e-5
