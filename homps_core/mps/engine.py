"""What the MPS needs from Python: its MPO, its initial state and its kicks."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from homps_core.model.operators import Operator
from homps_core.model.states import State
from homps_core.mps import expectation, mpo, ordering
from homps_core.mps.mpo import ROUNDING
from homps_core.mps.splitting import limits_for
from homps_core.mps.state import MpsPlan, Packed
from homps_core.path import last_state
from homps_core.path.equation import CONSTANT, Equation, Kick, Route

COMPRESSION = 0.01  # couplings are compressed to this share of cutoff/dt, as their error adds up over all steps


class MpsEngine:
    """Prepares the arrays of an MPS run. A bond keeps what holds more than `cutoff`, or will after one more step."""

    name = "mps"

    # A product state has no bonds to evolve in, so the first step is several sweeps, of these shares of dt. The empty
    # ones open the bonds from both sides, and the short ones let them fill.
    opening = np.array([0.0, 0.0, 0.125, 0.125, 0.25, 0.5])

    def __init__(
        self,
        equation: Equation,
        state: State,
        means: Sequence[Operator],
        observables: Sequence[Operator],
        kicks: Mapping[Route, Kick],
        basis: np.ndarray,
        settings: Any,
    ) -> None:
        row, dt, cutoff = equation.row, settings.dt, max(settings.cutoff, ROUNDING)
        built = mpo.build(equation.terms, row.dims, equation.fields, COMPRESSION * cutoff / dt, 1 / dt)
        largest_dims = np.array(row.dims)
        largest_dims[row.sites] = 0
        sites = np.array([*sorted(row.sites), len(row.dims)])
        limits = limits_for(cutoff, dt, settings.max_bond, settings.two_site, len(row.dims))
        rank = np.argsort(row.order).tolist()  # ψ⁰ is an MPS of the system's sites alone
        measured = (expectation.pack([each.renumbered(rank) for each in group]) for group in (means, observables))
        basis = np.ascontiguousarray(basis[:, row.order], int)
        self._plan = MpsPlan(
            built, next(measured), next(measured), basis, sites, largest_dims, _carriers(equation), limits
        )
        self.starts = [_start(equation, sites, ordering.reordered(each, row.order) or []) for each in state.components]
        self.bonds, self.labels = len(row.dims) - 1, last_state.labels(row)
        distinct = {kick for each in kicks.values() for kick in each.operators}
        tensors = {kick: mpo.dense(mpo.build(row.place(kick).terms, row.dims), row.dims) for kick in distinct}
        self._kicks = {route: [tensors[kick] for kick in each.operators] for route, each in kicks.items()}

    def plan(self, dt: float, route: Route) -> MpsPlan:
        return self._plan

    def fields_near(self, packed: Sequence[Packed]) -> None:
        """All fields are needed from the start."""

    def with_room(self, packed: Packed) -> Packed:
        """An MPS makes its own."""
        return packed

    def kicked(self, packed: Packed, route: Route, component: int, again: bool) -> Packed:
        """The state with the route's last kick applied to the whole hierarchy."""
        if not (kicks := self._kicks[route]):
            return packed
        tensors = []
        for tensor, w in zip(self.unpacked(packed).tensors, kicks[component % len(kicks)], strict=True):
            left, n, _ = tensor.shape
            tensors.append(np.einsum("wvmn,anb->wamvb", w[:, :, :n, :n], tensor).reshape(len(w) * left, n, -1))
        return _pack(tensors, 0, len(tensors) - 1, canonical=False)

    def unpacked(self, packed: Packed) -> last_state.MatrixProduct:
        pieces = np.split(packed.data, np.cumsum(packed.shapes.prod(axis=1))[:-1])
        return last_state.MatrixProduct(list(map(np.reshape, pieces, packed.shapes)), self.labels)


def _carriers(equation: Equation) -> np.ndarray:
    carriers = np.arange(len(equation.row.dims) + 1)
    for (_, factors), field in zip(equation.terms, equation.fields, strict=True):
        if field != CONSTANT:
            first, last = factors[0][0], factors[-1][0]
            carriers[first + 1 : last + 1] = np.minimum(carriers[first + 1 : last + 1], first)
    return carriers


def _pack(tensors: list[np.ndarray], low: int, high: int, canonical: bool) -> Packed:
    data = np.concatenate([tensor.ravel() for tensor in tensors], dtype=complex)
    return Packed(data, np.array([tensor.shape for tensor in tensors]), int(low), int(high), canonical)


def _start(equation: Equation, sites: np.ndarray, system: list[np.ndarray]) -> Packed:
    """The system's state with empty modes, and the least region that meets every term which acts on it."""
    tensors = []
    for tensor, modes in zip(system, np.diff(sites) - 1, strict=True):
        vacuum = np.einsum("ab,n->anb", np.eye(tensor.shape[2]), [1, 0])
        tensors += [tensor] + modes * [vacuum]

    def annihilates(position: int, matrix: np.ndarray) -> bool:
        return not np.any(matrix[:, : tensors[position].shape[1]] @ tensors[position])

    spans = [(f[0][0], f[-1][0]) for _, f in equation.terms if not any(annihilates(*factor) for factor in f)]
    spans += [(i, i) for i, tensor in enumerate(tensors) if tensor.shape[0] > 1 or tensor.shape[2] > 1]
    # An edge is looked at on every other step only, and a drive can act in between.
    driven = (f for (_, f), field in zip(equation.terms, equation.fields, strict=True) if field in equation.field.drive)
    spans += [(position, position) for factors in driven if len(factors) > 1 for position, _ in factors]
    marks = (min(end for _, end in spans), max(begin for begin, _ in spans)) if spans else (0, 0)
    first, last = np.searchsorted(sites, sorted(marks), "right") - 1
    return _pack(tensors, sites[first], sites[last + 1] - 1, canonical=True)
