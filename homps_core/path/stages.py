"""A trajectory as a list of stages, each a kick on the whole hierarchy followed by a stretch of time.

Populations have one stage, a two-time function has two, and a third-order response has three. The next stage sets out
from each of a stage's kicks and each of its stops, so a trajectory branches. All branches see one path of the noise.
"""

from collections.abc import Callable, Iterator, Sequence
from itertools import product
from typing import NamedTuple, TypeVar

import numpy as np

from homps_core.baths.noise import Grid
from homps_core.model.operators import Operator
from homps_core.path.equation import Kick, Route

ROUNDING = 1e-9  # A stretch that is longer than whole steps by this share takes no further step.

State = TypeVar("State")


class Stage(NamedTuple):
    """Each of the `kicks` opens a branch. It is no operator, one, or one for each component of the initial state."""

    kicks: Sequence[Sequence[Operator]] = ((),)
    stops: Sequence[float] = ()  # the rising times after the kick; the last stage runs to t_max instead
    repeated: bool = False  # whether the kick comes again at each stop, and the next stage only after the last


def routes(stages: Sequence[Stage]) -> dict[Route, Kick]:
    """Every way through the kicks, the shorter ones first, with the kick that it takes last."""
    found = {}
    for depth, stage in enumerate(stages, 1):
        for route in product(*(range(len(each.kicks)) for each in stages[:depth])):
            found[route] = Kick(stage.kicks[route[-1]], stage.repeated, depth == len(stages))
    return found


class Timetable:
    """The grids of time on which the stages lie. The signals hold the steps of all grids, one after the other."""

    def __init__(self, stages: Sequence[Stage], t_max: float, steps: int) -> None:
        self.stages, self.t_max, self.dt = stages, t_max, t_max / steps
        self.grids: dict[Grid, slice] = {}
        self.steps = 0
        self.stretches: list[tuple[Route, float, slice]] = []  # each one's route, dt and steps, in their order
        self.branches = len(
            list(self.follow(None, lambda *_: None, lambda _, *stretch: self.stretches.append(stretch)))
        )

    def _grid(self, start: float, length: float) -> tuple[float, slice]:
        steps = int(np.ceil(length / self.dt * (1 - ROUNDING)))
        grid = Grid(start, length / steps, steps)
        if grid not in self.grids:
            self.grids[grid] = slice(self.steps, self.steps + steps)
            self.steps += steps
        return grid.dt, self.grids[grid]

    def follow(
        self,
        start: State,
        kicked: Callable[[State, Route, bool], State],
        advanced: Callable[[State, Route, float, slice], State],
        before: Route = (),
        clock: float = 0.0,
    ) -> Iterator[State]:
        """Take a state through the stages that come after the route `before`, and yield the end of each branch."""
        stage = self.stages[len(before)]
        for route in ((*before, kick) for kick in range(len(stage.kicks))):
            state = kicked(start, route, False)
            if len(route) == len(self.stages):
                yield advanced(state, route, *self._grid(clock, self.t_max))
            elif stage.repeated:  # whose stops lie on one grid
                dt, steps = self._grid(clock, stage.stops[-1])
                ends = [steps.start + round(stop / dt) for stop in (0, *stage.stops)]
                for stretch in map(slice, ends, ends[1:]):
                    state = kicked(advanced(state, route, dt, stretch), route, True)
                yield from self.follow(state, kicked, advanced, route, clock + stage.stops[-1])
            else:
                for reached, stop in zip((0.0, *stage.stops), stage.stops, strict=False):
                    if stop > reached:
                        state = advanced(state, route, *self._grid(clock + reached, stop - reached))
                    yield from self.follow(state, kicked, advanced, route, clock + stop)
