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

from homps_core.model.operators import Term

START, DONE = 0, 1  # the channels of every bond that have only identities to their left, and to their right
ROUNDING = 1e-14  # the relative size below which a singular value or a difference of sums means nothing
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
    terms: Sequence[Term],
    dims: Sequence[int],
    fields: Sequence[int] | None = None,
    tolerance: float = 0.0,
    field_size: float = 1.0,
) -> Mpo:
    """The MPO of Σ_i f[fields[i]] terms[i], where the numbers f are supplied later and f[0] is 1.

    Couplings are compressed by dropping singular values below `tolerance` at each bond. For that comparison, the
    other f count as being of the order of `field_size`.
    """
    factors, tails, first_tail = _catalogue(terms, fields or [0] * len(terms), field_size)
    coefficients = np.array([c for c, _ in terms], complex) * np.where(fields or 0, field_size, 1)
    tail_site, tail_factor, tail_rest = tails.T
    first_site = tail_site[first_tail]

    # Each unfinished term is a channel, a tail (the factors still to come) and a weight.
    channel, tail, weight = np.zeros(0, int), np.zeros(0, int), np.zeros(0, complex)
    widths, by_site = [2], []
    for site, dim in enumerate(dims):
        new = np.flatnonzero(first_site == site)
        channel = np.concatenate([channel, np.full(len(new), START)])
        tail = np.concatenate([tail, first_tail[new]])
        weight = np.concatenate([weight, coefficients[new]])
        here = tail_site[tail] == site
        factors[0] = np.eye(dim), 0
        heads, row = np.unique(channel * len(factors) + here * tail_factor[tail], return_inverse=True)
        rests, column = np.unique(np.where(here, tail_rest[tail], tail), return_inverse=True)
        graph = sparse.coo_array((weight, (row, column)), (len(heads), len(rests)))

        # No term is done before the first site, and none starts after the last.
        links = {(START, START, 0): np.eye(dim) * (site < len(dims) - 1), (DONE, DONE, 0): np.eye(dim) * (site > 0)}
        carried = [(channel[:0], tail[:0], weight[:0])]
        width = 2
        for rows, left, columns, right in _channels(graph, rests == 0, tolerance):
            finished = rests[columns[0]] == 0
            for head, share in zip(heads[rows], left, strict=True):
                matrix, field = factors[head % len(factors)]
                link = (head // len(factors), DONE if finished else width, field)
                links[link] = links.get(link, 0) + share * matrix
            if not finished:
                carried.append((np.full(len(columns), width), rests[columns], right))
                width += 1
        channel, tail, weight = (np.concatenate(part) for part in zip(*carried, strict=True))
        widths.append(width)

        entries = np.concatenate([_entries(*link, matrix) for link, matrix in links.items()], dtype=ENTRY)
        entries.sort(order=INDICES)
        entries["place"] = np.unique(entries[INDICES], return_inverse=True)[1]
        by_site.append(entries)
    return Mpo(np.concatenate(by_site, dtype=ENTRY), np.cumsum([0, *map(len, by_site)]), np.array(widths))


def dense(built: Mpo, dims: Sequence[int]) -> list[np.ndarray]:
    """The tensors W[left, right, row, col] of an MPO without fields, with outer bonds of dimension 1."""
    tensors = []
    for site, dim in enumerate(dims):
        entries = built.entries[built.offsets[site] : built.offsets[site + 1]]
        tensor = np.zeros((*built.widths[site : site + 2], dim, dim), complex)
        tensor[entries["left"], entries["right"], entries["row"], entries["col"]] = entries["value"]
        tensors.append(tensor)
    tensors[0] = tensors[0][[START]]
    tensors[-1] = tensors[-1][:, [DONE]]
    return tensors


def _catalogue(
    terms: Sequence[Term], fields: Sequence[int], field_size: float
) -> tuple[list[tuple[np.ndarray, int]], np.ndarray, np.ndarray]:
    """Number the distinct factors (matrix, field) and tails (site, factor, next tail); 0 is "nothing" for both.

    The first factor of a term carries its field. Returns the factors, the tails, and the tail that each term is.
    """
    factors = [(np.eye(1), 0)]
    numbers: dict[tuple[bytes, int], int] = {}
    tails = {(-1, 0, 0): 0}
    first = []
    for (_, product), field in zip(terms, fields, strict=True):
        tail = 0
        for site, matrix in reversed(product):
            carried = field if site == product[0][0] else 0
            number = numbers.setdefault(((matrix + 0j).tobytes(), carried), len(factors))  # the sum turns −0 into 0
            if number == len(factors):
                factors.append((matrix / field_size if carried else matrix, carried))
            tail = tails.setdefault((site, number, tail), len(tails))
        first.append(tail)
    return factors, np.array(list(tails)), np.array(first, int)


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
        right[: by_row.sum()] = block[by_row]
        right[np.arange(by_row.sum(), len(right)), by_column] = 1
        if len(right) > 1:
            u, s, vh = np.linalg.svd(block, full_matrices=False)
            rank = max(1, int(np.sum(s > max(tolerance, ROUNDING * s[0]))))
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


def _entries(left: int, right: int, field: int, matrix: np.ndarray) -> np.ndarray:
    rows, columns = np.nonzero(matrix)
    entries = np.zeros(len(rows), ENTRY)
    entries["left"], entries["right"], entries["field"] = left, right, field
    entries["row"], entries["col"], entries["value"] = rows, columns, matrix[rows, columns]
    entries["level"] = np.maximum(rows, columns)
    return entries
