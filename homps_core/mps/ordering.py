"""The order in which the system's sites stand in the MPS. Sites that are coupled strongly should stand close."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from homps_core.model import operators, states
from homps_core.model.operators import Operator
from homps_core.model.states import State

GAIN = 0.9  # The user's order stays, unless another shortens the couplings to this share.
MOST_SITES = 2000  # More sites than this that are coupled together keep the user's order.
TIE_BREAK = 1e-6  # A symmetric aggregate has several Fiedler vectors. So weak a coupling along the row picks one.


def order(hamiltonian: Operator, state: State) -> list[int]:
    """The sites along the row. One that nothing hops to, such as a vibration, follows the one it is coupled to."""
    n = len(state.dims)
    terms = zip(operators.strengths(hamiltonian), hamiltonian.terms, strict=True)
    pairs = [
        (f[1][0], f[0][0], strength, _moves(f[0][1]) and _moves(f[1][1])) for strength, (_, f) in terms if len(f) == 2
    ]
    later, earlier, strengths, hops = np.reshape(pairs, (-1, 4)).T
    places = later.astype(int), earlier.astype(int)
    hopping, other = (sparse.csr_array((strengths * (hops == wanted), places), (n, n)) for wanted in (True, False))
    hopping = hopping + hopping.T

    guests: dict[int, list[int]] = {}
    strongest = np.ravel(other.argmax(axis=1))
    for j in np.flatnonzero((hopping.sum(axis=1) == 0) & (other.sum(axis=1) > 0)).tolist():
        guests.setdefault(int(strongest[j]), []).append(j)

    def with_guests(j: int) -> list[int]:
        return [j, *(site for guest in guests.get(j, ()) for site in with_guests(guest))]

    _, groups = csgraph.connected_components(hopping > 0)
    hosts = np.arange(n)
    sizes = np.bincount(groups)
    for sites in (np.flatnonzero(groups == group) for group in np.flatnonzero((sizes > 2) & (sizes <= MOST_SITES))):
        hosts[sites] = sites[_fiedler(hopping[sites][:, sites].toarray())]
    placed = {guest for each in guests.values() for guest in each}
    found = [site for j in hosts.tolist() if j not in placed for site in with_guests(j)]
    can_move = found != list(range(n)) and all(reordered(tensors, found) for tensors in state.components)
    return found if can_move else list(range(n))


def _moves(matrix: np.ndarray) -> bool:
    return bool(np.count_nonzero(matrix) > np.count_nonzero(matrix.diagonal()))


def _fiedler(weights: np.ndarray) -> np.ndarray:
    """By the lowest mode of the graph's Laplacian, which minimises Σ weight × distance² for continuous positions."""
    given = np.arange(len(weights))
    if not np.triu(weights, 2).any():  # a line
        return given
    along = TIE_BREAK * weights.max() * np.diag(1 + given[1:] / len(given), 1)
    vector = np.linalg.eigh(csgraph.laplacian(weights + along + along.T))[1][:, 1]
    found = np.argsort(vector * np.sign(vector @ given or 1), kind="stable")

    def length(order: np.ndarray) -> float:
        return float(np.sum(weights[np.ix_(order, order)] * np.abs(np.subtract.outer(given, given))))

    return found if length(found) < GAIN * length(given) else given


def reordered(tensors: list[np.ndarray], order: Sequence[int]) -> list[np.ndarray] | None:
    """An MPS with its sites in this order. That is done for a product and for one exciton, and else gives None."""
    if list(order) == sorted(order) or all(len(tensor) == 1 for tensor in tensors):
        return [tensors[j] for j in order]
    before, after = [np.ones(1)], [np.ones(1)]  # the amplitudes for no excitation on either side of a site
    for left, right in zip(tensors, tensors[::-1], strict=True):
        before.append(before[-1] @ left[:, 0])
        after.append(right[:, 0] @ after[-1])
    amplitudes = np.array([before[j] @ tensors[j][:, 1:2].sum(axis=1) @ after[-2 - j] for j in order])
    if abs(np.linalg.norm(amplitudes) - 1) > states.NOTHING or min(tensor.shape[1] for tensor in tensors) < 2:
        return None
    (moved,) = states.one_exciton_state(amplitudes).components
    return [np.pad(new, ((0, 0), (0, tensors[j].shape[1] - 2), (0, 0))) for new, j in zip(moved, order, strict=True)]
