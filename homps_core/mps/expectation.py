"""Expectation values in ψ⁰, the member of the hierarchy with no quanta, contracted straight from the MPS."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from homps_core.compiled.jit import kernel
from homps_core.compiled.linalg import (
    arrange,
    as_columns,
    as_rows,
    clear,
    copy_into,
    empty,
    in_basis,
    inner,
    merge,
    scale,
)
from homps_core.model.operators import Operator

STRING = np.dtype([("operator", "i8"), ("first", "i8"), ("last", "i8"), ("coefficient", "c16")])
FACTOR = np.dtype([("site", "i8"), ("start", "i8"), ("stop", "i8")])
MATRIX_ELEMENT = np.dtype([("row", "i8"), ("col", "i8"), ("value", "c16")])


class Strings(NamedTuple):
    """Operators in nested ranges. An operator is a sum of strings, a string has factors, and a factor has elements."""

    strings: np.ndarray
    factors: np.ndarray
    elements: np.ndarray


class Physical(NamedTuple):
    """ψ⁰ as a normalised MPS on the system sites, with legs (left, level, right)."""

    tensors: list[np.ndarray]
    kets: list[np.ndarray]  # each tensor with the overlap of all sites to its left multiplied in
    duals: list[np.ndarray]  # and with that of all sites to its right


def pack(operators: Sequence[Operator]) -> Strings:
    strings: list[tuple] = []
    factors: list[tuple] = []
    elements: list[tuple] = []
    for number, operator in enumerate(operators):
        for coefficient, product in operator.terms:
            strings.append((number, len(factors), len(factors) + len(product) - 1, coefficient))
            for site, matrix in product:
                start = len(elements)
                elements += [(row, col, matrix[row, col]) for row, col in np.argwhere(matrix)]
                factors.append((site, start, len(elements)))
    return Strings(np.array(strings, STRING), np.array(factors, FACTOR), np.array(elements, MATRIX_ELEMENT))


@kernel
def overlap(bra: np.ndarray, ket: np.ndarray) -> np.ndarray:
    """Contract the left and level legs, leaving (bra's right, 1, ket's right)."""
    return in_basis(as_rows(bra), ket, 1, ket.shape[2])


@kernel
def project(psi: Physical, tensors: list[np.ndarray], sites: np.ndarray, low: int, high: int, mirror: bool) -> float:
    """Update ψ⁰ from tensors[low : high + 1], outside which the state is a product. Returns its former norm.

    sites[s] is the position of system site s, and the last entry of `sites` is the length of the row.
    """
    first = 0
    while sites[first] < low:
        first += 1
    last = first
    while sites[last + 1] <= high:
        last += 1
    for s in range(first, last + 1):
        tensor = arrange(tensors[sites[s]], tensors[sites[s]].shape[1], mirror)
        for mode in range(sites[s] + 1, sites[s + 1]):
            tensor = merge(tensor, arrange(tensors[mode], 1, mirror))
        psi.tensors[s] = tensor
        psi.kets[s] = merge(overlap(psi.tensors[s - 1], psi.kets[s - 1]), tensor) if s > first else tensor

    norm = np.sqrt(inner(psi.tensors[last], psi.kets[last]).real)
    scale(psi.tensors[last], 1 / norm)
    if last > first:  # otherwise they are one array
        scale(psi.kets[last], 1 / norm)

    psi.duals[last] = psi.tensors[last]
    for s in range(last, first, -1):
        ahead = in_basis(psi.duals[s], as_columns(psi.tensors[s]), 1, len(psi.tensors[s]))
        psi.duals[s - 1] = merge(psi.tensors[s - 1], ahead)
    return norm


@kernel
def expectations(psi: Physical, packed: Strings, out: np.ndarray) -> None:
    """Fill `out` with the expectation value of each operator, unless it is empty."""
    clear(out)
    for string in packed.strings if len(out) else packed.strings[:0]:
        f = string["first"]
        final = packed.factors[string["last"]]
        ket = psi.kets[packed.factors[f]["site"]]
        for s in range(packed.factors[f]["site"], final["site"]):
            if s == packed.factors[f]["site"]:
                ket = _operate(packed.factors[f], packed.elements, ket)
                f += 1
            ket = merge(overlap(psi.tensors[s], ket), psi.tensors[s + 1])
        dual = psi.duals[final["site"]]
        total = 0j
        for i in range(final["start"], final["stop"]):
            e = packed.elements[i]
            for a in range(ket.shape[0]):
                for b in range(ket.shape[2]):
                    total += e["value"] * np.conj(dual[a, e["row"], b]) * ket[a, e["col"], b]
        out[string["operator"]] += string["coefficient"] * total


@kernel
def amplitudes(psi: Physical, basis: np.ndarray, out: np.ndarray) -> None:
    """Fill `out` with the amplitudes of these product states."""
    for i in range(len(basis)):
        product = empty(1, 1, 1)
        product[0, 0, 0] = 1
        for s in range(basis.shape[1]):
            tensor = merge(product, psi.tensors[s])
            product = empty(1, 1, tensor.shape[2])
            copy_into(tensor[0, basis[i, s]], product)
        out[i] = product[0, 0, 0]


@kernel
def _operate(factor: np.void, elements: np.ndarray, ket: np.ndarray) -> np.ndarray:
    left, n, right = ket.shape
    out = empty(left, n, right)
    clear(out)
    for i in range(factor["start"], factor["stop"]):
        e = elements[i]
        for a in range(left):
            for b in range(right):
                out[a, e["row"], b] += e["value"] * ket[a, e["col"], b]
    return out
