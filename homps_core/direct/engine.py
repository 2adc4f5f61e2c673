"""What the direct hierarchy needs from Python: its matrices, its kicks, and more room or noise when it asks."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from homps_core import memory
from homps_core.direct import terms
from homps_core.direct.hierarchy import MEMBER, MODE, QUANTA, ROOM, SIZES, DirectPlan, Rule, Stored
from homps_core.direct.selection import AHEAD, EVERY, gain
from homps_core.direct.terms import DIAGONAL, OFF_DIAGONAL, SPREADING, Table, Terms
from homps_core.model.operators import Operator
from homps_core.model.states import State
from homps_core.path import last_state
from homps_core.path.equation import Equation, Kick, Route, rings, swing
from homps_core.path.sector import Sector, TooLarge, from_levels, reached, to_levels

NO_LIMIT = 2**30
FIRST_ROOM = (16, 32, 256)  # members, quanta and amplitudes; the first must be a power of 2
BYTES = (80, 40, 56)  # that each of those takes, in all the arrays of a trajectory
NOISE_AHEAD = 24  # baths are drawn together, since each wait for noise costs about as much as half of them
MANY_ELEMENTS = 10**8  # in a product of sparse matrices
ROUNDING = 1e-10  # the tolerance of a series if there is no cutoff
SERIES = 4.0  # times the cutoff² is the last term for exp(hB), so that it errs less than a member that is dropped
TURN = 0.01  # times the cutoff is what the errors in exp(hA) may add up to


class Space(NamedTuple):
    """The equation among the states that the system can reach after some kicks."""

    sector: Sector
    terms: Terms
    means: np.ndarray
    observables: np.ndarray
    kicks: list[list[Any]]  # the sparse matrices that lead here from the stage before, and then any from here


class DirectEngine:
    """Prepares the arrays of a direct run. It raises TooLarge where a trajectory would outgrow the memory."""

    name = "hops"
    opening = np.ones(1)
    bonds = 0

    def __init__(
        self,
        equation: Equation,
        state: State,
        means: Sequence[Operator],
        observables: Sequence[Operator],
        kicks: Mapping[Route, Kick],
        basis: np.ndarray,
        settings: Any,
        duration: float,
    ) -> None:
        limits = settings.depth or NO_LIMIT, settings.n_max or NO_LIMIT
        most_crowding = max(len(equation.field.noise) / terms.MANY, 1.0)
        self.rule = Rule(settings.cutoff or 0.0, 0.0, duration, most_crowding, *limits)
        self.basis = basis
        self.labels = [label for label in last_state.labels(equation.row) if label[0] == "mode"]
        self.fields = equation.field.mean.stop
        self.near: sparse.csr_array | None = None
        self.workers = 1  # the trajectories that share this process's memory
        self.room: tuple[int, ...] = FIRST_ROOM  # the most that a trajectory has needed so far

        moves = equation.moves()
        sectors: dict[Route, Sector] = {(): reached(state, moves)}
        self.starts = [self._stored(sectors[()].vector(tensors)[None]) for tensors in state.components]
        self.spaces: dict[Route, Space] = {}
        for route, kick in kicks.items():
            sector = sectors[route] = sectors[route[:-1]].kicked(kick, moves)
            origins = [sectors[route[:-1]], sector][: 1 + kick.repeated]
            matrices = [[sector.matrix(operator, origin).tocsr() for operator in kick.operators] for origin in origins]
            probes = terms.probes(sector, means), terms.probes(sector, observables if kick.last else ())
            self.spaces[route] = Space(sector, terms.sort_terms(equation, sector), *probes, matrices)
            if not self.rule.cutoff:  # then it is known now how large the hierarchy will be
                members = count(len(np.unique(self.spaces[route].terms.raising["label"])), *limits)
                self._refuse_beyond_memory((members, members, members * len(sector)))

    def _stored(self, psi: np.ndarray, before: Stored | None = None) -> Stored:
        """From a row for each member and a column for each state of the system."""
        states = np.flatnonzero(psi.any(axis=0))
        states = states if len(states) else np.zeros(1, int)
        members, quanta = (before.members, before.quanta) if before else (np.zeros(1, MEMBER), np.zeros(0, QUANTA))
        rows = np.ascontiguousarray(psi[:, states], complex)
        sizes = np.zeros(1, SIZES)
        sizes["members"], sizes["states"] = rows.shape
        room = before.sizes.item()[-len(ROOM) :] if before else self.room
        sizes["most_members"], sizes["most_quanta"], amplitudes = room
        sizes["most_amplitudes"] = max(amplitudes, rows.size)
        return Stored(rows.ravel(), states, members, quanta, sizes)

    def _refuse_beyond_memory(self, room: Sequence[float]) -> None:
        allowed = memory.available_memory() / 2 / self.workers
        if (needed := np.dot(room, BYTES)) > allowed or max(room[:2]) >= 2**31:
            raise TooLarge(
                f"the hierarchy has members for {needed / 1e9:.3g} GB, where {allowed / 1e9:.3g} GB are allowed",
                "raise cutoff=, run fewer workers=, take a strong sharp mode into the system (vibration=), or ",
            )

    def plan(self, dt: float, route: Route) -> DirectPlan:
        sector, exact, means, observables, _ = self.spaces[route]
        rule = self.rule._replace(state_share=min(EVERY * dt / self.rule.duration, 0.1))
        stepped = terms.over_a_step(exact, dt, len(sector))
        tolerance = max(TURN * rule.cutoff, ROUNDING) * dt / rule.duration
        table, half, whole = terms.table(stepped, means, observables, len(sector), dt, AHEAD, tolerance)

        if len(self.spaces) == 1:
            self.near = self._neighbourhood(table, len(sector))

        modes = np.zeros(len(exact.nu), MODE)
        modes["key"] = np.random.default_rng(0).integers(2**64, size=len(modes), dtype=np.uint64)
        modes["decay"], modes["frequency"] = stepped.nu.real.clip(0), np.abs(stepped.nu)
        modes["damping"] = np.exp(-stepped.nu * dt / 2)

        up = stepped.raising
        np.maximum.at(modes["displacement"], up["label"], np.abs(up["value"]) ** 2)
        modes["displacement"] *= rings(exact.nu) * swing(exact.nu, rule.duration) ** 2
        couplings, fed = np.abs(up["value"]), modes[up["label"]]
        weights = couplings**2 * gain(couplings, fed["decay"], fed["frequency"], rule.duration)
        by_state = sparse.csr_array((weights, (up["col"], up["label"])), (len(sector), len(modes))).tocoo()
        np.maximum.at(modes["crowding"], by_state.col, terms.crowding(by_state.row, by_state.data))
        feeds = np.zeros((len(sector), 2))
        most = modes["crowding"] * np.bincount(up["label"], minlength=len(modes))  # all of a mode's elements may add up
        np.maximum.at(feeds[:, 0], up["col"], weights * most[up["label"]])
        np.add.at(feeds[:, 1], up["col"], weights)
        tolerance = max(SERIES * rule.cutoff**2, ROUNDING)
        columns = np.argsort(sector.numbers(from_levels(self.basis)))
        lifted, shifts = np.unique(stepped.lifts["label"]).astype(int), terms.joined([stepped.shifts, stepped.lifts])
        shifts["label"][len(stepped.shifts) :] += len(modes)
        return DirectPlan(table, half, whole, modes, shifts, lifted, feeds, columns, rule, dt, tolerance)

    def _neighbourhood(self, table: Table, n: int) -> sparse.csr_array:
        """As (state, field): the fields that act on a state, or on the states nearest to it."""
        starts, elements = table
        varying = elements[starts[DIAGONAL * n] : starts[(OFF_DIAGONAL + 1) * n]]
        moves = elements[starts[SPREADING * n] :]
        near = sparse.csr_array((np.ones(len(varying), bool), (varying["col"], varying["field"])), (n, self.fields))
        move = sparse.csr_array((np.ones(len(moves), bool), (moves["col"], moves["row"])), (n, n))
        before = 0
        while before < near.nnz < NOISE_AHEAD * n and near.nnz * move.nnz < MANY_ELEMENTS * n:
            before, near = near.nnz, near + move @ near
        return near

    def fields_near(self, stored: Sequence[Stored]) -> np.ndarray | None:
        """The fields that trajectories in these states need next. None stands for all, as a kick can lead anywhere."""
        if self.near is None:
            return None
        return self.near[np.concatenate([each.states for each in stored])].indices

    def lacks_room(self, stored: Stored) -> bool:
        """Whether that is what a trajectory waits for."""
        return not stored.sizes["until_choice"][0]

    def with_room(self, stored: Stored) -> Stored:
        """The state with sizes of its own: all the room that it asks for, and that earlier trajectories have needed."""
        sizes = stored.sizes.item()
        room = tuple(map(max, sizes[-len(ROOM) :], self.room))
        if room != self.room:
            self._refuse_beyond_memory(room)
            self.room = room
        return Stored(*stored[:-1], np.array([(*sizes[: -len(ROOM)], *room)], SIZES))

    def kicked(self, stored: Stored, route: Route, component: int, again: bool) -> Stored:
        """The state with the route's last kick applied to the whole hierarchy."""
        if not (kicks := self.spaces[route].kicks[again]):
            return stored
        kick = kicks[component % len(kicks)]
        columns = np.zeros((kick.shape[1], len(stored.members)), complex)
        columns[stored.states] = stored.psi.reshape(len(stored.members), -1).T[: len(stored.states)]
        return self._stored((kick @ columns).T, stored)

    def unpacked(self, stored: Stored) -> last_state.Members:
        """The state at the end of the last route."""
        *_, space = self.spaces.values()
        members, occupied = stored.members, stored.quanta
        quanta = np.zeros((len(members), len(self.labels)), np.int16)
        owners = np.repeat(np.arange(len(members)), members["last"] - members["first"])
        quanta[owners, occupied["mode"]] = occupied["count"]
        amplitudes = stored.psi.reshape(len(members), -1)[:, : len(stored.states)]
        basis = to_levels(space.sector.states[stored.states], self.basis.shape[1])
        return last_state.Members(amplitudes, quanta, basis, self.labels)


def count(modes: int, depth: int, n_max: int) -> float:
    """How many members have Σ n_k ≤ depth and n_k ≤ n_max."""
    if depth == NO_LIMIT:
        return min((n_max + 1) ** modes, 1e300)
    by_tier = np.ones(1)
    for _ in range(modes):
        by_tier = np.convolve(by_tier, np.ones(min(n_max, depth) + 1))[: depth + 1]
    return float(by_tier.sum())
