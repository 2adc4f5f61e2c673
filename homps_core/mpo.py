"""Turn a sum of products into a compact matrix product operator (the paper's Eq. 14).

At each bond the unfinished terms form a bipartite graph between their left and right parts, and a minimum vertex
cover picks the fewest channels that carry them all (Ren, Li, Jiang, Shuai, JCP 153, 084118). Where the graph's
weights have a lower rank still, as long-range couplings do, singular vectors take the cover's place.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from homps_core.operators import Term

START, DONE = 0, 1  # the channels of every bond that have only identities to their left, and to their right
INDICES = ["level", "left", "right", "row", "col"]  # level = max(row, col)
ENTRY = np.dtype([(name, "u4") for name in [*INDICES, "place", "field"]] + [("value", "c16")], align=True)


class Mpo(NamedTuple):
    """The non-zero elements W[left, right, row, col] = Σ value × fields[field] of each site, where fields[0] is 1.

    A site's entries are sorted so that those of its lowest levels come first, and `place` numbers the distinct ones.
    """

    entries: np.ndarray
    offsets: np.ndarray  # site i has entries[offsets[i] : offsets[i + 1]]
    widths: np.ndarray  # the number of channels at each bond; bond i is left of site i


def build(
    terms: Sequence[Term], dims: Sequence[int], fields: Sequence[tuple[int, np.ndarray]] = (), tolerance: float = 0.0
) -> Mpo:
    """The MPO of Σ terms + Σ_i f_i O_i, where fields[i − 1] = (site, O_i) and the numbers f_i are supplied later.

    Couplings are compressed by dropping singular values below `tolerance` at each bond.
    """
    matrices, tails, first_tail, coefficients = _catalogue(terms)
    tail_site, tail_matrix, tail_rest = tails.T
    blocks: list[list[np.ndarray]] = [[] for _ in dims]
    for index, (site, matrix) in enumerate(fields, 1):
        blocks[site].append(_entries(START, DONE, matrix, index))

    # Each unfinished term is a channel, a tail (the factors still to come) and a weight.
    channel, tail, weight = np.zeros(0, int), np.zeros(0, int), np.zeros(0, complex)
    widths, first_site = [2], tail_site[first_tail]
    for site, dim in enumerate(dims):
        new = np.flatnonzero(first_site == site)
        channel = np.concatenate([channel, np.full(len(new), START)])
        tail, weight = np.concatenate([tail, first_tail[new]]), np.concatenate([weight, coefficients[new]])
        here = tail_site[tail] == site
        matrices[0] = np.eye(dim)
        heads, row = np.unique(channel * len(matrices) + here * tail_matrix[tail], return_inverse=True)
        rests, column = np.unique(np.where(here, tail_rest[tail], tail), return_inverse=True)
        graph = sparse.coo_array((weight, (row, column)), (len(heads), len(rests)))

        # No term is done before the first site, and none starts after the last.
        links = {(START, START): matrices[0] * (site < len(dims) - 1), (DONE, DONE): matrices[0] * (site > 0)}
        carried, width = [(channel[:0], tail[:0], weight[:0])], 2
        for rows, left, columns, right in _channels(graph, rests == 0, tolerance):
            finished = rests[columns[0]] == 0
            for head, factor in zip(heads[rows], left, strict=True):
                link = (head // len(matrices), DONE if finished else width)
                links[link] = links.get(link, 0) + factor * matrices[head % len(matrices)]
            if not finished:
                carried.append((np.full(len(columns), width), rests[columns], right))
                width += 1
        channel, tail, weight = (np.concatenate(part) for part in zip(*carried, strict=True))
        blocks[site] += [_entries(*link, matrix, 0) for link, matrix in links.items()]
        widths.append(width)

    by_site = [np.sort(np.concatenate(b, dtype=ENTRY), order=INDICES) for b in blocks]
    for e in by_site:
        e["place"] = np.unique(e[INDICES], return_inverse=True)[1]
    return Mpo(np.concatenate(by_site, dtype=ENTRY), np.cumsum([0, *map(len, by_site)]), np.array(widths))


def _catalogue(terms: Sequence[Term]) -> tuple[list[np.ndarray], np.ndarray, np.ndarray, np.ndarray]:
    """Number the distinct matrices and tails. A tail is (site, matrix, next tail); number 0 is "nothing" for both."""
    matrices, numbers, tails, first = [np.eye(1)], dict[bytes, int](), {(-1, 0, 0): 0}, []
    for _, factors in terms:
        tail = 0
        for site, matrix in reversed(factors):
            number = numbers.setdefault((matrix + 0j).tobytes(), len(matrices))  # the sum also turns −0 into 0
            if number == len(matrices):
                matrices.append(matrix)
            tail = tails.setdefault((site, number, tail), len(tails))
        first.append(tail)
    return matrices, np.array(list(tails)), np.array(first, int), np.array([c for c, _ in terms], complex)


def _channels(graph: sparse.coo_array, finished: np.ndarray, tolerance: float) -> Iterator[tuple[np.ndarray, ...]]:
    """Write `graph` as a short sum of outer products, each given as (rows, their factors, columns, their factors)."""
    weights = graph.toarray()
    if finished.any():  # the empty tail has number 0, and so the first column
        yield np.flatnonzero(weights[:, 0]), weights[weights[:, 0] != 0, 0], np.zeros(1, int), np.ones(1)
        weights[:, 0] = 0
    for rows, columns in _components(weights != 0):
        block = weights[np.ix_(rows, columns)]
        by_row, by_column = _vertex_cover(block != 0)
        left = np.c_[np.eye(len(rows))[:, by_row], block[:, by_column] * ~by_row[:, None]]
        right = np.zeros((left.shape[1], len(columns)), complex)
        right[: by_row.sum()], right[np.arange(by_row.sum(), len(right)), by_column] = block[by_row], 1
        if len(right) > 1:
            u, s, vh = np.linalg.svd(block, full_matrices=False)
            rank = max(1, int(np.sum(s > max(tolerance, 1e-14 * s[0]))))
            if rank < len(right):
                left, right = u[:, :rank], s[:rank, None] * vh[:rank]
        for a, b in zip(left.T, right, strict=True):
            if a.any() and b.any():  # the strength travels on the right, where the next bond's SVD sees it
                norm = np.linalg.norm(a)
                yield rows[a != 0], a[a != 0] / norm, columns[b != 0], b[b != 0] * norm


def _components(linked: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """The connected parts of a bipartite graph. Kept apart, they never mix a† with a, so excitons stay conserved."""
    rows, columns = np.nonzero(linked)
    size = sum(linked.shape)
    edges = sparse.coo_array((np.ones(len(rows)), (rows, columns + len(linked))), (size, size))
    labels = csgraph.connected_components(edges, directed=False)[1] if len(rows) else rows
    for label in np.unique(labels[rows]):
        yield np.flatnonzero(labels[: len(linked)] == label), np.flatnonzero(labels[len(linked) :] == label)


def _vertex_cover(linked: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The fewest rows and columns that touch every edge, from a maximum matching (König's theorem)."""
    if len(linked) == 1:
        return np.ones(1, bool), np.zeros(linked.shape[1], bool)
    partner = csgraph.maximum_bipartite_matching(sparse.csr_array(linked), perm_type="column")
    reached = partner < 0
    while True:
        columns = linked[reached].any(axis=0)
        more = reached | columns[partner]
        if (more == reached).all():
            return ~reached, columns
        reached = more


def _entries(left: int, right: int, matrix: np.ndarray, field: int) -> np.ndarray:
    rows, columns = np.nonzero(matrix)
    entries = np.zeros(len(rows), ENTRY)
    entries["left"], entries["right"], entries["field"] = left, right, field
    entries["row"], entries["col"], entries["value"] = rows, columns, matrix[rows, columns]
    entries["level"] = np.maximum(rows, columns)
    return entries
