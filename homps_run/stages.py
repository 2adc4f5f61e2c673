"""A run as a list of stages, each a kick followed by a stretch of time, and the legs in which a trajectory takes them.

`solve` has one stage, a two-time function has two, and a third-order response has three. The next stage sets out from
each of a stage's stops and each of its kicks, so the legs form a tree. All of them see one path of the noise.
"""

from collections.abc import Iterator, Sequence
from itertools import product
from typing import NamedTuple

import numpy as np

from homps_core.equation import Kick, Route
from homps_core.operators import Operator
from homps_core.signals import Grid

ROUNDING = 1e-9  # A stretch that is longer than whole steps by this share takes no further step.


class Stage(NamedTuple):
    """Each of the `kicks` opens a branch. It is no operator, one, or one for each component of the initial state."""

    kicks: Sequence[Sequence[Operator]] = ((),)
    stops: Sequence[float] = ()  # the rising times after the kick; the last stage has the output times instead
    repeated: bool = False  # whether the kick comes again at each stop, and the next stage only after the last


def routes(stages: Sequence[Stage]) -> dict[Route, Kick]:
    """Every way through the branches, the shorter ones first, with the kick that it takes last."""
    found = {}
    for depth, stage in enumerate(stages, 1):
        for route in product(*(range(len(each.kicks)) for each in stages[:depth])):
            found[route] = Kick(stage.kicks[route[-1]], stage.repeated, depth == len(stages))
    return found


class Leg(NamedTuple):
    route: Route
    again: bool  # whether it goes on from the latest stop of its own stage, and not of the stage before
    kicked: bool
    dt: float
    steps: slice  # among the steps of all grids, which the signals have one after the other

    @property
    def length(self) -> int:
        return int(self.steps.stop - self.steps.start)


class Timetable:
    """The legs in the order in which they are run, and the grids of time that they lie on."""

    def __init__(self, stages: Sequence[Stage], t_max: float, steps: int) -> None:
        self.stages, self.t_max, self.dt = stages, t_max, t_max / steps
        self.grids: dict[Grid, slice] = {}
        self.steps = 0
        self.legs = list(self._legs((), 0.0))

    def _stretch(self, start: float, length: float) -> tuple[float, slice]:
        steps = int(np.ceil(length / self.dt * (1 - ROUNDING)))
        if not steps:
            return self.dt, slice(0, 0)
        grid = Grid(start, length / steps, steps)
        if grid not in self.grids:
            self.grids[grid] = slice(self.steps, self.steps + steps)
            self.steps += steps
        return grid.dt, self.grids[grid]

    def _legs(self, before: Route, clock: float) -> Iterator[Leg]:
        stage = self.stages[len(before)]
        for branch in range(len(stage.kicks)):
            route = (*before, branch)
            if len(route) == len(self.stages):
                yield Leg(route, False, True, *self._stretch(clock, self.t_max))
            elif stage.repeated:  # whose stops lie on one grid
                dt, steps = self._stretch(clock, stage.stops[-1])
                ends = [steps.start + round(stop / dt) for stop in (0, *stage.stops)]
                for i, (begin, end) in enumerate(zip(ends, [*ends[1:], ends[-1]], strict=True)):
                    yield Leg(route, i > 0, True, dt, slice(begin, end))
                yield from self._legs(route, clock + stage.stops[-1])
            else:
                for i, stop in enumerate(stage.stops):
                    reached = stage.stops[i - 1] if i else 0.0
                    yield Leg(route, i > 0, i == 0, *self._stretch(clock + reached, stop - reached))
                    yield from self._legs(route, clock + stop)
