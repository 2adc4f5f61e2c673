"""Expectation values in ψ⁰, the member of the hierarchy with no quanta, contracted straight from the MPS."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from homps_core.jit import kernel
from homps_core.operators import Factors
from homps_core.tensors import arrange, as_rows, as_tensor, in_basis, merge, scale


class Strings(NamedTuple):
    """Products of site operators, in nested ranges: a string has factors, and a factor has non-zero elements."""

    factors: np.ndarray  # string i has the factors from factors[i] to factors[i + 1]
    site: np.ndarray  # of each factor
    elements: np.ndarray  # factor f has the elements from elements[f] to elements[f + 1]
    row: np.ndarray
    col: np.ndarray
    value: np.ndarray


class Physical(NamedTuple):
    """ψ⁰ as a normalised MPS on the system sites, with legs (left, level, right)."""

    tensors: list[np.ndarray]
    kets: list[np.ndarray]  # each tensor with the overlap of all sites to its left multiplied in
    duals: list[np.ndarray]  # and with that of all sites to its right


def pack(strings: Sequence[Factors]) -> Strings:
    flat = [factor for string in strings for factor in string]
    places = [np.nonzero(matrix) for _, matrix in flat]
    return Strings(
        np.cumsum([0, *map(len, strings)]),
        np.array([site for site, _ in flat], int),
        np.cumsum([0] + [len(rows) for rows, _ in places]),
        np.array([i for rows, _ in places for i in rows], int),
        np.array([j for _, columns in places for j in columns], int),
        np.array([v for (_, matrix), place in zip(flat, places, strict=True) for v in matrix[place]], complex),
    )


@kernel
def overlap(bra: np.ndarray, ket: np.ndarray) -> np.ndarray:
    """Contract the left and level legs, leaving (bra's right, 1, ket's right)."""
    return in_basis(as_rows(bra), ket, 1, ket.shape[2])


@kernel
def project(psi: Physical, tensors: list[np.ndarray], sites: np.ndarray, low: int, high: int, mirror: bool) -> float:
    """Update ψ⁰ from tensors[low : high + 1], outside which the state is a product. Returns its former norm.

    sites[s] is the position of system site s, and the last entry of `sites` is the length of the row.
    """
    first = last = np.searchsorted(sites, low)
    while sites[last + 1] <= high:
        last += 1
    for s in range(first, last + 1):
        tensor = arrange(tensors[sites[s]], tensors[sites[s]].shape[1], mirror)
        for mode in range(sites[s] + 1, sites[s + 1]):
            tensor = merge(tensor, arrange(tensors[mode], 1, mirror))
        psi.tensors[s] = tensor
        psi.kets[s] = merge(overlap(psi.tensors[s - 1], psi.kets[s - 1]), tensor) if s > first else tensor
    bra, ket, total = psi.tensors[last], psi.kets[last], 0j
    for i in range(bra.size):
        total += np.conj(bra.flat[i]) * ket.flat[i]
    norm = np.sqrt(total.real)
    scale(bra, complex(1 / norm))
    if last > first:  # otherwise they are one array
        scale(ket, complex(1 / norm))
    psi.duals[last] = bra
    for s in range(last, first, -1):
        left, n, right = psi.tensors[s].shape
        turned = as_tensor(psi.tensors[s].reshape(left, n * right), n, right)
        psi.duals[s - 1] = merge(psi.tensors[s - 1], in_basis(psi.duals[s].reshape(left, n * right), turned, 1, left))
    return norm


@kernel
def expectations(psi: Physical, strings: Strings, out: np.ndarray) -> None:
    """Fill `out` with the expectation values of the first len(out) strings."""
    for i in range(len(out)):
        f, final = strings.factors[i], strings.factors[i + 1] - 1
        ket = psi.kets[strings.site[f]]
        for s in range(strings.site[f], strings.site[final]):
            if s == strings.site[f]:
                ket, f = _operate(strings, f, ket), f + 1
            ket = merge(overlap(psi.tensors[s], ket), psi.tensors[s + 1])
        dual, total = psi.duals[strings.site[final]], 0j
        for e in range(strings.elements[final], strings.elements[final + 1]):
            for a in range(ket.shape[0]):
                for b in range(ket.shape[2]):
                    total += strings.value[e] * np.conj(dual[a, strings.row[e], b]) * ket[a, strings.col[e], b]
        out[i] = total


@kernel
def _operate(strings: Strings, factor: int, ket: np.ndarray) -> np.ndarray:
    out = np.zeros(ket.shape, np.complex128)
    for e in range(strings.elements[factor], strings.elements[factor + 1]):
        for a in range(ket.shape[0]):
            for b in range(ket.shape[2]):
                out[a, strings.row[e], b] += strings.value[e] * ket[a, strings.col[e], b]
    return out
