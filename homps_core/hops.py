"""Direct HOPS: the paper's Eq. 7 with Σ n_k ≤ depth, as one sparse matrix on (hierarchy index, system state).

The system states are those that the equation can reach from the initial state, so a chain is solved in the sector
of its number of excitons.
"""

import os
from collections.abc import Sequence
from itertools import combinations_with_replacement, groupby
from typing import NamedTuple

import numpy as np
from scipy import sparse

from homps_core import jit
from homps_core.equation import Equation, Feedback, update_fields
from homps_core.jit import kernel, leaf
from homps_core.operators import Factors, State
from homps_core.tensors import conclude, next_term, norm2, scale

MAX_STATES = 100_000
BYTES_PER_ELEMENT = 150  # of the sparse generator, at the peak of its assembly


class TooLarge(ValueError):
    def __init__(self, reason: str) -> None:
        super().__init__(f"{reason}, too many for direct HOPS; use the MPS (--method mps)")


class Plan(NamedTuple):
    """G in compressed rows. Its data are `constant`, plus gain × fields[field] at each `place`."""

    pointers: np.ndarray
    columns: np.ndarray
    constant: np.ndarray
    place: np.ndarray
    field: np.ndarray
    gain: np.ndarray
    probes: np.ndarray  # (string, row, column) of each element of the measured products, sorted by string
    probe_values: np.ndarray
    feedback: Feedback
    field_count: int
    dt: float
    linear: bool
    tolerance: float


class Sector:
    """The product states that the `moves` connect to the `seeds`, each a row of site levels."""

    def __init__(self, seeds: np.ndarray, moves: Sequence[Factors]) -> None:
        self.index: dict[bytes, int] = {}
        moves = [f for f in moves if any(np.any(m - np.diag(m.diagonal())) for _, m in f)]
        found, layers = seeds, []
        while fresh := {state.tobytes(): state for state in found if state.tobytes() not in self.index}:
            self.index.update({key: i for i, key in enumerate(fresh, len(self.index))})
            if len(self.index) > MAX_STATES:
                raise TooLarge(f"the system reaches more than {MAX_STATES} states")
            layers.append(np.array(list(fresh.values())))
            found = np.concatenate([seeds[:0]] + [self._apply(f, layers[-1])[0] for f in moves])
        self.states = np.concatenate(layers)

    @staticmethod
    def _apply(factors: Factors, states: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        source, value = np.arange(len(states)), np.ones(len(states), complex)
        for site, matrix in factors:
            level, which = np.nonzero(matrix[:, states[:, site]])
            source, value, states = source[which], value[which] * matrix[level, states[which, site]], states[which]
            states[:, site] = level
        return states, source, value

    def elements(self, factors: Factors) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Rows, columns and values of a product of site operators."""
        if not factors:
            return np.arange(len(self.states)), np.arange(len(self.states)), np.ones(len(self.states))
        targets, source, value = self._apply(factors, self.states)
        row = np.array([self.index.get(state.tobytes(), -1) for state in targets], int)
        return row[row >= 0], source[row >= 0], value[row >= 0]


def _amplitudes(tensors: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """The product states that an MPS contains, and their amplitudes."""
    states, partial = np.zeros((1, 0), np.int16), np.ones((1, 1))
    for tensor in tensors:
        grown = np.einsum("sa,anb->snb", partial, tensor)
        which, level = np.nonzero(np.abs(grown).max(axis=2) > 1e-14)
        if len(which) > MAX_STATES:
            raise TooLarge(f"the initial state has more than {MAX_STATES} components")
        states, partial = np.c_[states[which], level.astype(np.int16)], grown[which, level]
    return states, partial[:, 0]


def _ladders(modes: int, depth: int, n_max: int) -> tuple[int, list[np.ndarray]]:
    """The number of hierarchy indices, and for each mode the rows (index, index with one quantum fewer, n)."""
    index: dict[tuple[int, ...], int] = {}
    steps: list[list[tuple[int, int, int]]] = [[] for _ in range(modes)]
    for total in range(min(depth, modes * n_max) + 1):
        for quanta in combinations_with_replacement(range(modes), total):  # the mode of each quantum
            counts = [(k, len(list(run))) for k, run in groupby(quanta)]
            if all(n <= n_max for _, n in counts):
                index[quanta] = len(index)
                for k, n in counts:
                    at = quanta.index(k)
                    steps[k].append((index[quanta], index[quanta[:at] + quanta[at + 1 :]], n))
    return len(index), [np.array(s).T for s in steps]


def _refuse_if_too_large(modes: int, depth: int, states: int, system_elements: int) -> None:
    members = float(np.prod(1 + modes / np.arange(1.0, depth + 1)))
    elements = members * (system_elements + 5 * states * modes * depth / (modes + depth))
    memory = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") if hasattr(os, "sysconf") else 8e9
    if elements * BYTES_PER_ELEMENT > memory / 2:
        needs = f"{members * states:.3g} equations and about {elements * BYTES_PER_ELEMENT / 1e9:.3g} GB"
        raise TooLarge(f"depth {depth} with {modes} modes needs {needs}")


class Engine:
    """Propagates the hierarchy as one vector."""

    bonds = 0

    def __init__(
        self,
        equation: Equation,
        state: State,
        strings: Sequence[Factors],
        dt: float,
        linear: bool,
        depth: int,
        tolerance: float,
    ) -> None:
        site_of = {position: s for s, position in enumerate(equation.sites)}
        mode_of = {p: k for k, p in enumerate(p for p in range(len(equation.dims)) if p not in site_of)}
        terms = [(0, c, f) for c, f in equation.terms if c]
        terms += [(field, 1.0, (factor,)) for field, factor in enumerate(equation.operators, 1)]
        on_system = [tuple((site_of[p], m) for p, m in f if p in site_of) for _, _, f in terms]
        on_mode = [[(mode_of[p], m) for p, m in f if p in mode_of] for _, _, f in terms]

        initial = [_amplitudes(tensors) for tensors in state.components]
        sector = Sector(np.concatenate([states for states, _ in initial]), on_system)
        size, parts = len(sector.states), [sector.elements(factors) for factors in on_system]
        _refuse_if_too_large(
            len(mode_of), depth, size, sum(len(p[0]) for p, m in zip(parts, on_mode, strict=True) if not m)
        )
        members, ladders = _ladders(len(mode_of), depth, max((equation.dims[p] - 1 for p in mode_of), default=1))

        pieces = [(np.zeros(1, int), np.zeros(1, int), np.zeros(1, complex), np.zeros(1, int))]
        for (field, coefficient, _), (row, column, value), mode in zip(terms, parts, on_mode, strict=True):
            to, source, factor = np.arange(members), np.arange(members), np.ones(members)
            for k, matrix in mode:  # b†b, b† or b
                upper, lower, n = ladders[k]
                to, source = np.r_[upper, upper, lower], np.r_[upper, lower, upper]
                factor = np.r_[matrix[n, n], matrix[n, n - 1], matrix[n - 1, n]]
                to, source, factor = to[factor != 0], source[factor != 0], factor[factor != 0]
            values = coefficient * np.outer(factor, value).ravel()
            pieces.append(
                (
                    np.add.outer(to * size, row).ravel(),
                    np.add.outer(source * size, column).ravel(),
                    values,
                    np.full(len(values), field),
                )
            )
        rows, columns, values, fields = (np.concatenate(piece) for piece in zip(*pieces, strict=True))
        total = members * size
        keys, place = np.unique(rows * total + columns, return_inverse=True)
        constant = sparse.coo_array((values * (fields == 0), (place, 0 * place))).toarray().ravel()

        measured = [sector.elements(factors) for factors in strings]
        probes = np.concatenate([np.c_[np.full(len(r), i), r, c] for i, (r, c, _) in enumerate(measured)])
        self.plan = Plan(
            np.searchsorted(keys // total, np.arange(total + 1)).astype(np.uint64),
            (keys % total).astype(np.uint32),
            constant,
            place[fields > 0].astype(np.uint64),
            fields[fields > 0].astype(np.uint32),
            values[fields > 0],
            np.ascontiguousarray(probes),
            np.concatenate([v for _, _, v in measured]),
            equation.feedback,
            1 + len(equation.operators),
            dt,
            linear,
            tolerance,
        )
        self.starts = np.zeros((len(initial), size), complex)
        for vector, (states, amplitudes) in zip(self.starts, initial, strict=True):
            vector[[sector.index[s.tobytes()] for s in states]] = amplitudes
        levels = np.zeros(members, int)
        for upper, _, n in ladders:
            levels[upper] += n
        self.deepest = size * int(np.searchsorted(levels, levels.max() or 1))  # where the last tier begins

    def run(
        self,
        component: int,
        signals: np.ndarray,
        values: np.ndarray,
        bonds: np.ndarray,
        log: np.ndarray,
        stop: np.ndarray,
    ) -> bool:
        return bool(jit.call(trajectory, self.plan, self.starts[component], self.deepest, signals, values, log, stop))


@leaf
def exponentiate(plan: Plan, data: np.ndarray, x: np.ndarray, scratch: np.ndarray, stop: np.ndarray) -> int:
    """Replace x by exp(dt G) x, by a Taylor series around the mean of G; returns the number of products with G."""
    term, image, total = scratch[0], scratch[1], scratch[2]
    pieces, finished, terms = 1, 0, 0
    while finished < pieces and not stop[0]:
        h, start, mean, latest = plan.dt / pieces, norm2(x), 0j, 0.0
        for i in range(len(x)):
            total[i] = term[i] = x[i]
        for order in range(1, 40):
            for i in range(len(x)):
                z = 0j
                for e in range(plan.pointers[i], plan.pointers[i + 1]):
                    z += data[e] * term[plan.columns[e]]
                image[i] = z
            if order == 1:
                for i in range(len(x)):
                    mean += np.conj(x[i]) * image[i]
                mean *= 1 / start
            latest, terms = next_term(term, image, total, mean, h / order), terms + 1
            if not plan.tolerance**2 < latest < 1e3 * start or stop[0]:
                break
        pieces, finished = conclude(x, total, h * mean, latest <= plan.tolerance**2, pieces, finished)
    return terms


@leaf
def expectations(plan: Plan, x: np.ndarray, out: np.ndarray) -> None:
    for i in range(len(out)):
        out[i] = 0
    for e in range(len(plan.probes)):
        if plan.probes[e, 0] >= len(out):
            break
        out[plan.probes[e, 0]] += np.conj(x[plan.probes[e, 1]]) * plan.probe_values[e] * x[plan.probes[e, 2]]


@kernel
def trajectory(
    plan: Plan,
    start: np.ndarray,
    deepest: int,
    signals: np.ndarray,
    values: np.ndarray,
    log: np.ndarray,
    stop: np.ndarray,
) -> bool:
    """Fill values (output, string), and the log as the MPS does. False if it diverged, or if stop[0] was set."""
    baths, size = len(plan.feedback.friction), len(plan.pointers) - 1
    means, history = np.zeros(baths, np.complex128), np.zeros((baths, 3), np.complex128)
    memory, fields = np.zeros(len(plan.feedback.bath), np.complex128), np.zeros(plan.field_count, np.complex128)
    x, scratch, data = np.zeros(size, np.complex128), np.empty((3, size), np.complex128), plan.constant.copy()
    for i in range(len(start)):
        x[i] = start[i]
    weight, stride = 1.0, len(signals) // (len(values) - 1)

    for step in range(len(signals) + 1):
        norm = np.sqrt(norm2(x[: len(start)]))
        scale(x, complex(1 / norm))
        weight *= norm**2 if plan.linear else 1.0
        if not (norm2(x) < 1e18 and weight < np.inf) or stop[0]:  # written so that NaN fails too
            return False
        log[1] = max(log[1], norm2(x[deepest:]))
        if step % stride == 0:
            expectations(plan, x, values[step // stride])
            for i in range(values.shape[1] if plan.linear else 0):
                values[step // stride, i] *= weight
        if step == len(signals):
            break

        expectations(plan, x, means)
        update_fields(plan.feedback, step, signals, means, history, memory, fields)
        for e in range(len(data)):
            data[e] = plan.constant[e]
        for e in range(len(plan.place)):
            data[plan.place[e]] += plan.gain[e] * fields[plan.field[e]]
        log[0] += len(data) * exponentiate(plan, data, x, scratch, stop)
    return True
